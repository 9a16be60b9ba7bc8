"""Meeting the conditions alone: growing a dictionary until they hold at fresh points."""

from __future__ import annotations

import copy
import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..geometry import Sites
from ..guards import checks_together
from ..kernels import SolutionMean
from ..spectral.tensors import from_bits
from .boundary_problem import LEAST_DEVIATION, Problem, Solution
from .collocation import Collocation, root_mean_square
from .discretisation import Discretisation
from .task import Tick

_MOST_ROUNDS = 24
# Without a tolerance, a dictionary of F features is content with _TOLERANCE * (F / _CHEAP)^_EASING.
_TOLERANCE, _CHEAP, _EASING, _LOOSEST = 1e-9, 400, 7.0, 1e-4
_FIRST_NOISE, _NOISE_SHARE = 1e-5, 1e-3  # Relative deviations; the last of the misfit.
_OPENING_WAVES = 600  # With fewer, sampled sides would seem to leave no wave open.
# Once there is a fit at all, two rounds in a row must not leave more of the misfit than this share, or than
# this power of the growth in features.
_LEAST_GAIN, _LEAST_ORDER = 0.8, 0.8
_SMALL_PART = 1e-3  # A misfit is judged against the targets, or against this share of what cancelled in them.
_ROUGH = 1e-2  # A larger misfit is in fine detail if the field changes by less than this share of it.
_BOUNDARY_EXCESS = 5.0  # Misfits are shares of at most so many times the field's variation inside.
_PROBES, _KEPT_ENTRIES = 200, 1e7
_AMPLY = 0.1  # A ridge that leaves this share of the tolerance is small enough.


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
        misfit: The least of all attempts. The kernel is left with that one's dictionary.
        has_rows: Whether any condition is met at points.
        rival: The misfit and the fields of the second best, if there was one.
        is_met: Whether the misfit came down to the tolerance.
    """

    def __init__(self, grid: Discretisation, tolerance: float | None, tick: Tick) -> None:
        self.grid, self.kernel, self.tolerance = grid, grid.kernel, tolerance
        self.mean = SolutionMean(self.kernel, constant=False).to(self.kernel.raw_variance)
        self.probes = self.kernel.raw_variance.new_tensor(grid.layout.interior(_PROBES))
        if grid.grows_band and grid.passing_waves > 1:
            grid.widen(_OPENING_WAVES)
        self._refine(tick)

    def _refine(self, tick: Tick) -> None:
        progress, noise, state = Progress(self.tolerance), _FIRST_NOISE, {}
        history: list[tuple[float, Tensor]] = []
        for _ in range(_MOST_ROUNDS):
            tick()
            self.grid.place()
            trial = (self.grid.sites(), self.grid.fresh_sites(), noise)
            found = self._attempt(*trial)
            change = root_mean_square((found.fields - history[-1][1]).flatten()) if history else math.inf
            is_detail = found.misfit > _ROUGH and change < _ROUGH * found.misfit * found.reference
            history.append((found.misfit, found.fields))
            if len(history) == 1 or found.misfit < self.misfit:
                self.misfit: float = found.misfit
                self.best, self._best_trial, self.has_rows = found, trial, len(found.problem.rows) > 0
                state = copy.deepcopy(self.kernel.state_dict())

            target = progress.target(self.kernel.dictionary_size)
            self.is_met = found.misfit <= target
            if progress.is_over(found.misfit, target, self.grid, is_detail) or not self._grow(found):
                break
            noise = min(_NOISE_SHARE * found.misfit, found.solution.noise / found.reference)
            noise = max(noise, LEAST_DEVIATION)
            del found
            self.free_memory()
        self.kernel.load_state_dict(state)
        history.sort(key=lambda pair: pair[0])
        self.rival = history[1] if len(history) > 1 else None

    @cached_property
    def best(self) -> Attempt:
        """The attempt with the least misfit."""
        return self._attempt(*self._best_trial)

    def free_memory(self) -> None:
        """Let go of the best attempt if it is large. It is then made again when it is asked for."""
        if "best" in vars(self) and self.best.problem.rows.matrix.numel() > _KEPT_ENTRIES:
            del self.best

    @checks_together()
    def probed_features(self) -> Tensor:
        """The dictionary's fields (probes, fields, F) at the probes, each in its natural size."""
        tables = [each.evaluate(self.probes, None, *each.tensors) for each in self.kernel.dictionary()]
        return torch.cat([self._natural(each.mT.flatten(-2)) for each in tables], -1)

    def _natural(self, outputs: Tensor) -> Tensor:
        scale = self.kernel.space.frame.field_scale
        return outputs[:, : len(scale)] / scale.unsqueeze(-1)

    def _attempt(self, sites: dict[int, Sites], fresh_sites: dict[int, Sites], noise: float) -> Attempt:
        kernel, grid = self.kernel, self.grid
        rows, fresh = Collocation(kernel, self.mean, sites), Collocation(kernel, self.mean, fresh_sites)
        if grid.layout.is_steady_and_open and len(rows) and (count := kernel.num_constants):
            # A constant that no condition sees is left out, so that the field tends to zero.
            columns = rows.matrix[:, -count:].unflatten(1, (grid.layout.partition.count, -1))
            deviations = from_bits(kernel.constant_bits).view(columns.shape[1:])
            is_seen = columns.sum(1).abs().amax(0) > 1e-12 * (1 + columns.abs().amax((0, 1)))
            deviations[grid.layout.outer_pieces()] *= is_seen & (deviations > 0).all(0)
        known = self._natural(self.mean(self.probes).reshape(len(self.probes), -1, 1))
        on_boundary = root_mean_square(rows.sizes / rows.emphasis)
        amplitude = max(on_boundary, root_mean_square(known.flatten())) or 1.0
        reference = max(_varying_part(rows, kernel.num_constants), _SMALL_PART * amplitude)
        problem = Problem(rows, amplitude**2 * kernel.default_variances())
        solution = problem.with_least_ridge(fresh, noise, _AMPLY * (self.tolerance or 0), reference)
        fields = self.probed_features() @ solution.weights
        # What a small shape does to the field is far less than its own values.
        inside = float((fields + known[..., 0]).std(0).nan_to_num(0).max())
        reference = max(min(reference, _BOUNDARY_EXCESS * inside), _SMALL_PART * amplitude)
        misfit = fresh.misfit(solution.weights) / reference
        return Attempt(problem, fresh, solution, amplitude, reference, misfit, fields)

    def _grow(self, found: Attempt) -> bool:
        grid, room = self.grid, self.grid.room
        is_finer = grid.refine(found.fresh, found.solution.weights, found.solution.misfit)
        if room > 1 and grid.grows_band:
            grid.widen(min(room, 2.0) * grid.num_waves)
            return True
        return is_finer


class Progress:
    """Says when a misfit is small enough, or when more work gains too little."""

    def __init__(self, tolerance: float | None) -> None:
        self.tolerance = tolerance
        self.best, self.size, self.idle_rounds = math.inf, 0, 0

    def target(self, size: float, least: float = _TOLERANCE, loosest: float = _LOOSEST) -> float:
        """The misfit to reach. Without a tolerance it rises with the dictionary's size, between limits."""
        eased = _TOLERANCE * (size / _CHEAP) ** _EASING
        return self.tolerance or max(min(eased, loosest), least)

    def is_over(self, misfit: float, target: float, grid: Discretisation, is_detail: bool = False) -> bool:
        """With `is_detail`, the misfit is in such fine detail that the field no longer changes."""
        size = grid.kernel.dictionary_size
        gains_little = misfit > self.best * min(_LEAST_GAIN, (self.size / size) ** _LEAST_ORDER)
        has_begun = misfit < 0.3 or (size > 1.5 * _CHEAP and not grid.grows_band)
        is_idle = (gains_little or is_detail) and has_begun and size > _CHEAP / 2
        self.idle_rounds = self.idle_rounds + 1 if is_idle else 0
        self.best, self.size = min(self.best, misfit), size
        return misfit <= target or self.idle_rounds >= 2


def _varying_part(rows: Collocation, num_constants: int) -> float:
    """The size of the targets less what constants explain."""
    constants = rows.matrix[:, rows.matrix.shape[1] - num_constants :] / rows.emphasis.unsqueeze(-1)
    targets = rows.targets / rows.emphasis
    return root_mean_square(targets - constants @ (torch.linalg.pinv(constants) @ targets))
