"""Meeting the conditions alone: growing a dictionary until they hold at fresh points."""

from __future__ import annotations

import copy
import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..bases.feature_map import feature_table
from ..guards import checks_together
from ..kernels import SolutionMean
from ..linalg.blocks import gram
from ..linalg.ridge import Ridge
from ..spectral.tensors import from_bits
from .collocation import Collocation, root_mean_square
from .discretisation import FRESH_SHARE, Discretisation
from .task import Tick

_MOST_ROUNDS = 24
# Without a tolerance, a dictionary of F features is content with _TOLERANCE * (F / _CHEAP)^_EASING.
_TOLERANCE, _CHEAP, _EASING, _LOOSEST = 1e-9, 400, 7.0, 1e-4
_LEAST_NOISE, _FIRST_NOISE, _NOISE_SHARE = 1e-12, 1e-5, 1e-3  # Relative deviations; the last of the misfit.
_RIDGE_SHARE = 0.1  # A ridge that explains this share of the misfit is tried smaller.
_OPENING_WAVES = 600  # With fewer, sampled sides would seem to leave no wave open.
# Once there is a fit at all, two rounds in a row must not leave more of the misfit than this share, or than
# this power of the growth in features.
_LEAST_GAIN, _LEAST_ORDER = 0.8, 0.8
_SMALL_PART = 1e-3  # A misfit is judged against the targets, or against this share of what cancelled in them.
_MANY_FEATURES = 1200  # With more, Cholesky and corrections take the place of QR, at a larger ridge.
_CORRECTIONS = 2
_PROBES = 200


class Solution(NamedTuple):
    """The posterior of the weights, if each row has the deviation `noise`.

    Attributes:
        weights: Their mean (F,).
        misfit: The root mean square of what they leave of the targets.
    """

    ridge: Ridge
    weights: Tensor
    noise: float
    misfit: float

    @property
    def weight_size(self) -> float:
        """How many times larger the weights are than the prior expects, or 1."""
        count = max(1, min(len(self.ridge.residual), len(self.weights)))
        return max(1.0, float((self.weights / self.ridge.deviations).norm()) / math.sqrt(count))

    def root_times(self, columns: Tensor) -> Tensor:
        """A root (F, F) of the weights' covariance, times `columns`."""
        return self.ridge.root_times(columns) * self.ridge.deviations.unsqueeze(-1)


class Problem:
    """The `rows` of the conditions, for weights with these prior `variances`."""

    def __init__(self, rows: Collocation, variances: Tensor) -> None:
        self.rows, self.variances = rows, variances
        self.is_large = len(variances) > _MANY_FEATURES and len(rows) > 0

    @cached_property
    def gram(self) -> Tensor:
        return gram(self.rows.matrix)

    @cached_property
    def least_noise(self) -> float:
        """The ridge stays above what rounding does to a Gram matrix."""
        if not self.is_large:
            return 0.0
        deviations = self.variances.sqrt()
        norm = float((self.gram.abs() @ deviations * deviations).max())
        return math.sqrt(norm * torch.finfo(deviations.dtype).eps)

    def solve(self, noise: float) -> Solution:
        rows, noise = self.rows, max(noise, self.least_noise)
        arguments = (rows.matrix, rows.targets, self.variances, self.variances.new_tensor([noise**2]))
        if self.is_large:
            ridge = Ridge(*arguments, self.gram / noise**2, max_condition=math.inf, by_features=True)
        else:
            ridge = Ridge(*arguments, max_condition=0, by_features=True)
        weights = ridge.corrected_weights(_CORRECTIONS * self.is_large) * ridge.deviations
        return Solution(ridge, weights, noise, rows.misfit(weights))


class Attempt(NamedTuple):
    """One dictionary's fit.

    Attributes:
        amplitude: The field's size, in units of the dictionary's default prior.
        reference: What misfits are shares of.
        misfit: The share by which the `fresh` rows are missed.
        fields: The solution's at the refinement's probes, in their own units.
    """

    problem: Problem
    fresh: Collocation
    solution: Solution
    amplitude: float
    reference: float
    misfit: float
    fields: Tensor


class Refinement:
    """Refines `grid` until its dictionary meets the conditions.

    Args:
        tolerance: The misfit to reach, or None to weigh it against the work.

    Attributes:
        probes: Points inside the region.
        best: The attempt with the least misfit, whose dictionary the kernel is left with.
        rival_fields: Those of the second best at the probes, if there was one.
    """

    def __init__(self, grid: Discretisation, tolerance: float | None, tick: Tick) -> None:
        self.grid, self.kernel, self.tolerance = grid, grid.kernel, tolerance
        self.mean = SolutionMean(self.kernel, constant=False).to(self.kernel.raw_variance)
        self.probes = self.kernel.raw_variance.new_tensor(grid.layout.interior(_PROBES))
        if grid.grows_band and grid.passing_waves > 1:
            grid.widen(_OPENING_WAVES)
        progress, noise, state = Progress(tolerance), _FIRST_NOISE, {}
        history: list[tuple[float, Tensor]] = []
        for _ in range(_MOST_ROUNDS):
            tick()
            found = self._attempt(noise)
            history.append((found.misfit, found.fields))
            if len(history) == 1 or found.misfit < self.best.misfit:
                self.best: Attempt = found
                state = copy.deepcopy(self.kernel.state_dict())
            if progress.is_over(found.misfit, grid) or not self._grow(found):
                break
            noise = max(
                min(_NOISE_SHARE * found.misfit, found.solution.noise / found.reference), _LEAST_NOISE
            )
        self.kernel.load_state_dict(state)
        history.sort(key=lambda pair: pair[0])
        self.rival_fields = history[1][1] if len(history) > 1 else None

    @checks_together()
    def probed_features(self) -> Tensor:
        """The dictionary's fields (probes, fields, F) at the probes, each in its natural size."""
        table = feature_table(self.kernel.dictionary(), self.probes, self.kernel.columns)
        return self._natural(table.unflatten(0, (len(self.probes), -1)))

    def _natural(self, outputs: Tensor) -> Tensor:
        scale = self.kernel.space.frame.field_scale
        return outputs[:, : len(scale)] / scale.unsqueeze(-1)

    def _attempt(self, noise: float) -> Attempt:
        kernel, grid = self.kernel, self.grid
        grid.place()
        rows = Collocation(kernel, self.mean, grid.sites())
        fresh = Collocation(kernel, self.mean, grid.sites(FRESH_SHARE))
        if grid.layout.is_steady_and_open and len(rows) and (count := kernel.num_constants):
            # A constant that no condition sees is left out, so that the field tends to zero.
            from_bits(kernel.constant_bits).mul_(rows.matrix[:, -count:].abs().amax(0) > 1e-12)
        known = self._natural(self.mean(self.probes).reshape(len(self.probes), -1, 1))
        amplitude = max(root_mean_square(rows.sizes), root_mean_square(known.flatten())) or 1.0
        reference = max(_varying_part(rows, kernel.num_constants), _SMALL_PART * amplitude)
        problem = Problem(rows, amplitude**2 * kernel.default_variances())
        solution = _least_ridge(problem, fresh, noise * reference, _LEAST_NOISE * reference)
        misfit = fresh.misfit(solution.weights) / reference
        fields = self.probed_features() @ solution.weights
        return Attempt(problem, fresh, solution, amplitude, reference, misfit, fields)

    def _grow(self, found: Attempt) -> bool:
        grid, room = self.grid, self.grid.room
        is_finer = grid.refine(found.fresh, found.solution.weights, found.solution.misfit)
        if room > 1 and grid.grows_band:
            grid.widen(min(room, 2.0) * grid.num_waves)
            return True
        return is_finer


class Progress:
    """Says when a misfit is small enough, or when more work gains too little.

    Without a `tolerance`, it is content with a misfit that rises from `least` with the dictionary's size.
    """

    def __init__(self, tolerance: float | None, least: float = _TOLERANCE) -> None:
        self.tolerance, self.least = tolerance, least
        self.best, self.size, self.idle_rounds = math.inf, 0, 0

    def is_over(self, misfit: float, grid: Discretisation) -> bool:
        size = grid.kernel.dictionary_size
        gains_little = misfit > self.best * min(_LEAST_GAIN, (self.size / size) ** _LEAST_ORDER)
        has_begun = misfit < 0.3 or (size > 1.5 * _CHEAP and not grid.grows_band)
        is_idle = gains_little and has_begun and size > _CHEAP / 2
        self.idle_rounds = self.idle_rounds + 1 if is_idle else 0
        self.best, self.size = min(self.best, misfit), size
        eased = min(_TOLERANCE * (size / _CHEAP) ** _EASING, _LOOSEST)
        return misfit <= (self.tolerance or max(eased, self.least)) or self.idle_rounds >= 2


def _least_ridge(problem: Problem, fresh: Collocation, noise: float, least: float) -> Solution:
    """Where the ridge, and not the dictionary, sets the misfit, a smaller one may do better."""
    solution = problem.solve(noise)
    while solution.noise > max(least, problem.least_noise):
        if solution.weight_size * solution.noise <= _RIDGE_SHARE * solution.misfit:
            break
        closer = problem.solve(max(solution.noise / 100, least))
        if fresh.misfit(closer.weights) > _LEAST_GAIN * fresh.misfit(solution.weights):
            break
        solution = closer
    return solution


def _varying_part(rows: Collocation, num_constants: int) -> float:
    """The size of the targets less what constants explain."""
    constants = rows.matrix[:, rows.matrix.shape[1] - num_constants :]
    return root_mean_square(rows.targets - constants @ (torch.linalg.pinv(constants) @ rows.targets))
