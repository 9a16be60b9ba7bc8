"""The solutions that a search draws anew for each round, on a convex region without sampled conditions."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Sequence
from typing import TypeVar

import torch
from torch import Tensor

from ..bases.sampler import Lines
from ..kernels import MeasureKernel, SolutionMean
from .evidence import Given
from .newton import Optimum
from .parameters import PARAMETER_NOISE, PARAMETER_ROWS, rough_loss, scan_parameters
from .task import Task
from .variances import Normalised, Spectrum, Variances

Self = TypeVar("Self", bound="Dictionary")

# The last draw is factored only once, for prediction, so it can have more nodes: this many times the usual
# number, with so many features per row, within a range, if their Gram matrix takes no more work.
_LAST_OVERSAMPLING, _LAST_PER_ROW, _LAST_FEATURES, _LAST_WORK = 2.0, 24, (2000, 10_000), 2.5e10
_STRETCH = 0.25  # One draw serves a scan over so much of a raw parameter, which is about a logarithm.
_AVERAGING_LIMIT = 4.0  # In e-folds of a variance. Beyond, Laplace's approximation means little.
_AVERAGING_SHARES, _AVERAGING_COST = (1.0, 0.5, 0.25), 6.0  # The latter in nats.
# Error bars allow for variances exp(base + gain * uncertainty) times the learned ones, up to a limit. The
# base stands for what no smooth measure has, such as a kink in one place. The tuning families set all three.
_WIDENING_BASE, _WIDENING_GAIN, _WIDENING_LIMIT = 0.2, 1.0, 1.0


class Dictionary:
    """The exponentials of `kernel`, drawn where the present measure and the data call for them.

    Attributes:
        given: The conditions that the last draw does not meet by itself.
        is_settled: Whether `refine` has found the last draw fine enough.
        tolerance: Newton steps go on at least while they gain so many nats.
    """

    given: Given | None = None
    is_settled = True
    tolerance = math.inf

    def __init__(
        self, kernel: MeasureKernel, mean: SolutionMean, task: Task, lines: Sequence[Lines] = ()
    ) -> None:
        self.kernel, self.mean, self.task, self.lines = kernel, mean, task, lines
        self.add_constants()

    def add_constants(self) -> None:
        self.task.add_constants(self.kernel, self.mean)

    def spread_for(self, points: int) -> float:
        """A third of Nyquist's limit, for so many scattered points."""
        return points ** (1 / max(2, *(family.dimension for family in self.kernel.families))) / 2

    def reset(self, spread: float) -> None:
        """Forget the measure, and start from one that falls off at this `spread`."""
        self.sampler = self.kernel.sampler(spread, self.task.seed)

    def copy(self: Self) -> Self:
        """One to try another start on. It shares the task and the equation's parameters."""
        shared = (self.task, self.kernel.params, *self.kernel.params.parameters())
        return copy.deepcopy(self, {id(each): each for each in shared})

    def find_parameters(self, spread: float) -> None:
        """Move the equation's parameters to where the search should start."""
        shaping, params = self.kernel.shaping_parameters(), self.kernel.params

        @functools.lru_cache(maxsize=1)
        def draw_for(*stretches: int) -> None:
            self.reset(spread)
            self.kernel.draw(self.sampler, 2 * PARAMETER_ROWS, PARAMETER_ROWS, PARAMETER_NOISE)

        def loss() -> float:
            draw_for(*(round(float(params.raw(name)) / _STRETCH) for name in shaping))
            return rough_loss(self.kernel, self.mean, self.task)

        for _ in range(min(2, len(self.kernel.params.trainable()))):
            if not scan_parameters(self.kernel.params, loss, self.task.tick):
                break
            self.kernel.adopt_units(self.task.variation(self.mean))
            draw_for.cache_clear()

    def draw(self, most_features: float, rows: int, noise: float) -> Variances:
        """Draw for `rows` measurements of this `noise` variance, and return the model of the variances."""
        is_line = self.kernel.draw(self.sampler, most_features, rows, noise, lines=self.lines)
        self.spectrum = Spectrum(self.kernel, is_line=is_line)
        return self.constrained(self.spectrum)

    def constrained(self, variances: Variances) -> Variances:
        return Normalised(variances, self.kernel) if Normalised.is_needed(self.kernel) else variances

    def refine(self, optimum: Optimum) -> None:
        """Prepare the next draw for what a round has found."""
        if self.lines:
            self.spectrum.settle()
        if isinstance(variances := optimum.evidence.variances, Normalised):
            variances.settle()

    def finish(self, optimum: Optimum, covariance: Tensor, most_features: float) -> SolutionMean:
        """Make the kernel ready to predict, and return its mean.

        `covariance` is that of the raw parameters. Rounds had `most_features` at most.
        """
        kernel, rows = self.kernel, len(self.task.data.values)
        most = min(max(_LAST_PER_ROW * rows, _LAST_FEATURES[0]), _LAST_FEATURES[1], _LAST_WORK / rows**2)
        noise, is_line = float(optimum.point.noise.min()), self.spectrum.is_line
        of_coefficients = optimum.coefficient_covariance()
        share = averaging_share(optimum, optimum.evidence.variances.jacobian().uncertainty(of_coefficients))
        if most > most_features:
            is_line = kernel.draw(self.sampler, most, rows, noise, _LAST_OVERSAMPLING, self.lines)
        variances = self.constrained(Spectrum(kernel, self.spectrum.sectors, is_line))
        uncertainty = variances.jacobian().uncertainty(of_coefficients)
        kernel.scale_variances(share * averaging(uncertainty))
        if isinstance(variances, Normalised):
            Normalised(Spectrum(kernel, self.spectrum.sectors), kernel).settle()
        is_new = ~torch.isin(kernel.node_groups, self.spectrum.sectors)
        kernel.set_excess(widening(uncertainty.masked_fill(is_new, math.inf)))
        return self.mean


def averaging(uncertainty: Tensor) -> Tensor:
    """The logarithm of a variance's mean less that of its mode, for this variance of its logarithm.

    The evidence is flat where the data cannot see a scale, and its mode there is far too low to predict with.
    """
    return _saturated(uncertainty, _AVERAGING_LIMIT)


def averaging_share(optimum: Optimum, uncertainty: Tensor) -> float:
    """How much of `averaging` the measurements allow. They can bound a variance that they cannot measure."""
    raised = averaging(uncertainty)
    for share in _AVERAGING_SHARES:
        if optimum.evidence.cost_of(optimum.point, share * raised) < _AVERAGING_COST:
            return share
    return 0.0


def widening(uncertainty: Tensor) -> Tensor:
    """The share by which a variance may exceed the learned one, for this variance of its logarithm."""
    return (_WIDENING_BASE + _saturated(_WIDENING_GAIN * uncertainty, _WIDENING_LIMIT)).expm1()


def _saturated(uncertainty: Tensor, limit: float) -> Tensor:
    """`uncertainty` where it is small, and `limit` where it is large or unknown."""
    return limit * (uncertainty.nan_to_num(math.inf).clamp_min(0) / limit).tanh()
