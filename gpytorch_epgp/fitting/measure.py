"""Learning a `MeasureKernel`: draw nodes, take Newton steps on their variances, and draw again."""

from __future__ import annotations

import copy
import math

import torch
from torch import Tensor

from ..bases.families import Family
from ..kernels import MeasureKernel
from ..linalg.curvature import marginal_covariance
from ..observations.measurements import Observations
from ..observations.noise import neighbour_correlation
from .newton import MeasureLoss, minimise
from .parameters import PARAMETER_NOISE, PARAMETER_ROWS, scan_parameters
from .task import LEAST_NOISE, NOISE_SCATTER, Fitted, Task

# The first two rounds, as most rows, most features and tolerance in nats. Later ones grow by `_GROWTH`.
_ROUNDS, _GROWTH, _TOLERANCE = ((200, 1000, 1.0), (500, 2000, 0.5)), 4, 0.3
_OFFSET_ROUNDS = 4  # Repeats of the second round, in which the groups' own deviations settle.
_SETTLED = 10.0  # A round on all rows that gains fewer nats needs no other after it.
_FIRST_NOISE, _VISIBLE_NOISE = (
    1e-3,
    1e-8,
)  # Relative variances: at the start, and the least that hides detail.
# Later rounds have so many features per row, within a range, if their Gram matrix takes no more work.
_FEATURES_PER_ROW, _FEATURES, _GRAM_WORK = 10, (1500, 4608), 3e11
_STEPS, _ROUND_WORK = (3, 8), 4e10  # A round's range of steps, and the multiplications that choose in it.
# The last draw is factored only once, for prediction, so it can be richer. These are as above.
_LAST_RICHNESS, _LAST_PER_ROW, _LAST_FEATURES, _LAST_WORK = 2.0, 24, (2000, 10_000), 2.5e10
# Error bars allow for variances exp(base + gain * uncertainty) times the learned ones, up to a limit. The
# base stands for what no smooth measure has, such as a kink in one place. The tuning families set all three.
_EXCESS_BASE, _EXCESS_GAIN, _EXCESS_LIMIT = 0.3, 2.0, 2.5


class MeasureFit:
    """A measure after the first two rounds, on `data`. `finish` does the rest.

    Attributes:
        leading: The family with most of the degrees of freedom, if one has.
        nodes: Each family's nodes in those rounds.
    """

    def __init__(self, kernel: MeasureKernel, task: Task) -> None:
        self.kernel, self.task, self.mean = kernel, task, task.prepare(kernel)
        task.add_constants(kernel, self.mean)
        spread = self._spread(min(len(task.data.x), _ROUNDS[-1][0]))

        def redraw() -> None:
            sampler = kernel.sampler(spread, task.seed)
            kernel.draw(sampler, 2 * PARAMETER_ROWS, PARAMETER_ROWS, PARAMETER_NOISE)

        for _ in range(min(2, len(kernel.params.trainable()))):
            if not scan_parameters(kernel, self.mean, task, redraw):
                break
            kernel.adopt_units(self.mean.residual(task.data))
        self.sampler, self.scatter = kernel.sampler(spread, task.seed), NOISE_SCATTER
        self.log_noise = torch.full_like(task.sizes, math.log(_FIRST_NOISE))
        self.leading: Family | None = None
        self.nodes: dict[Family, list[Tensor]] = {}
        has_offsets = task.errors is not None and bool(task.errors.labels)
        for rows, features, tolerance in _ROUNDS + _ROUNDS[-1:] * _OFFSET_ROUNDS * has_offsets:
            self._round(task.data.at_most(rows), features, tolerance)
            self._review()

    @property
    def noise(self) -> float:
        """The geometric mean of the measurements' relative noise variances."""
        return math.exp(float(self.point.noise.log()[self.data.outputs].mean()))

    def finish(self) -> Fitted:
        """Go on to all the data, and find what the measure and the parameters leave uncertain."""
        kernel, data, rows = self.kernel, self.task.data, len(self.task.data.values)
        while (more := _GROWTH * len(self.data.values)) < min(rows / 2, _FEATURES[1]):
            self._round(data.at_most(more), min(_most_features(more), 2 * _most_features(rows)), _TOLERANCE)
        if rows > len(self.data.values) or self.gain > _SETTLED or self.task.errors is not None:
            self._round(data, _most_features(rows), _TOLERANCE)
        has_room = 2 * self.width < _most_features(rows) and self.task.errors is None
        if rows > 2 * _ROUNDS[-1][0] and self.noise > _VISIBLE_NOISE and has_room:
            self._look_finer()
        most = min(max(_LAST_PER_ROW * rows, _LAST_FEATURES[0]), _LAST_FEATURES[1], _LAST_WORK / rows**2)
        if most > _most_features(rows):
            kernel.draw(self.sampler, most, rows, float(self.point.noise.min()), _LAST_RICHNESS)
        covariances = self.loss.coefficient_covariances(self.hessian)
        uncertainty = _EXCESS_GAIN * kernel.density().uncertainty(kernel.coefficients, covariances)
        kernel.set_excess((_EXCESS_BASE + _EXCESS_LIMIT * (uncertainty / _EXCESS_LIMIT).tanh()).expm1())
        places = list(range(len(self.hessian) - len(kernel.params.trainable()), len(self.hessian)))
        noise = self.point.noise * self.task.sizes.square()
        covariance = marginal_covariance(self.hessian, places)
        return Fitted(
            kernel, self.mean, noise, self.point.loss, covariance, self.task.errors, self.point.ridge
        )

    def _spread(self, points: int) -> float:
        """A third of Nyquist's limit, for so many scattered points."""
        return points ** (1 / max(2, *(family.dimension for family in self.kernel.families))) / 2

    def _look_finer(self) -> None:
        """Start afresh at the scale of all the data. What a part of it took for noise has no nodes left."""
        before, state, data = dict(vars(self)), copy.deepcopy(self.kernel.state_dict()), self.task.data
        self.sampler = self.kernel.sampler(self._spread(len(data.x)), self.task.seed)
        self._round(data, _most_features(len(data.values)) / 2, _TOLERANCE)
        if self.point.loss < before["point"].loss - _SETTLED:
            self._round(data, _most_features(len(data.values)), _TOLERANCE)
        else:
            vars(self).update(before)
            self.kernel.load_state_dict(state)

    def _round(self, data: Observations, most_features: float, tolerance: float) -> None:
        kernel, noise, rows = self.kernel, self.task.noise(self.log_noise), len(data.values)
        kernel.draw(self.sampler, most_features, rows, float(noise.min()) + LEAST_NOISE)
        # On a large set a family's parameters would cost a pass at each step, and are known well enough.
        own = [] if self.leading is None or rows > most_features else [*self.leading.parameters()]
        own += [] if self.task.errors is None else self.task.errors.parameters()
        parameters = [*(each for each in own if each.requires_grad), *kernel.params.trainable().values()]
        self.data, self.loss = data, MeasureLoss(kernel, self.mean, self.task, data, parameters, self.scatter)
        self.width = width = sum(family.width * len(nodes) for family, nodes, _ in kernel.drawn())
        work = min(rows, width) ** 2 * (max(rows, width) if parameters else width)
        steps = min(max(int(_ROUND_WORK / work), _STEPS[0]), _STEPS[1])
        self.point, self.hessian, self.gain = minimise(self.loss, self.log_noise, steps, tolerance)
        self.log_noise = self.loss.assign(self.point.vector)

    def _review(self) -> None:
        """Note what the round means for the next one."""
        kernel, ridge, outputs = self.kernel, self.point.ridge, self.data.outputs
        self.leading, start = None, 0
        for family, nodes, _ in kernel.drawn():
            freedom = ridge.resolution[start : (start := start + family.width * len(nodes))].sum()
            self.nodes.setdefault(family, []).append(nodes)
            if freedom > ridge.resolution.sum() / 2:
                self.leading = family
            elif family.is_hypothesis and not all(each.is_hypothesis for each in kernel.families):
                self.sampler.drop(family)
        if (errors := self.task.errors) is not None:
            errors.reweight((ridge.weights.square() + 1 - ridge.resolution)[-errors.width :])
        if len(outputs.unique()) > 1:
            # An output earns more noise than the others only if what is left of it looks like noise. Else
            # data that breaks the equations would be fitted in some outputs, and written off in the rest.
            noisiest = outputs == outputs[self.point.noise[outputs].argmax()]
            points = (self.data.sites / kernel.space.frame.unit)[noisiest]
            correlation = min(max(neighbour_correlation(points, ridge.residual[noisiest]), 0.0), 0.9)
            self.scatter = NOISE_SCATTER * (1 - correlation) ** 2


def _most_features(rows: int) -> float:
    return min(max(_FEATURES_PER_ROW * rows, _FEATURES[0]), _FEATURES[1], math.sqrt(_GRAM_WORK / rows))
