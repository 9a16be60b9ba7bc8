"""Learning a prior in rounds: draw a dictionary, take Newton steps on its variances, and draw again."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..bases.families import Family
from ..kernels import MeasureKernel, SolutionMean
from ..kernels.parameters import assign_scalars
from ..observations.measurements import Observations
from ..observations.noise import neighbour_correlation
from ..observations.rows import Rows
from .dictionary import Dictionary
from .evidence import Evidence, Point
from .newton import Optimum, minimise
from .profiles import profiles
from .regression import Model
from .task import LEAST_NOISE, NOISE_SCATTER, Fitted

# The first two rounds, as most rows, most features and tolerance in nats. Later ones grow by `_GROWTH`.
_ROUNDS, _GROWTH, _TOLERANCE = ((200, 1000, 1.0), (500, 2000, 0.5)), 4, 0.3
_OFFSET_ROUNDS = 4  # Repeats of the second round, in which the groups' own deviations settle.
_SETTLED = 10.0  # A round on all rows that gains fewer nats needs no other after it.
_LOWER, _MOST_MOVES = 1.0, 3  # The nats that are worth moving the parameters for, and how often.
# While a round gains this many nats for each row, the noise is still falling. It is followed so often.
_FALLING, _FALLING_ROUNDS = 0.5, 3
_FIRST_NOISE = 1e-3  # A relative variance.
_VISIBLE_NOISE = 1e-8  # The least that hides detail.
# Later rounds have so many features per row, within a range, if their Gram matrix takes no more work.
_FEATURES_PER_ROW, _FEATURES, _GRAM_WORK = 10, (1500, 4608), 3e11
_TABLE_ENTRIES = 2.5e7  # A round holds about eight tables of its features.
_STEPS, _ROUND_WORK = (3, 8), 4e10  # A round's range of steps, and the multiplications that choose in it.


class Round(NamedTuple):
    """The optimum of one draw of a dictionary, on some of the data."""

    dictionary: Dictionary
    data: Observations
    optimum: Optimum


class Search:
    """A prior after the first two rounds. `finish` does the rest.

    Attributes:
        last: The round that the search stands at.
        leading: The family with most of the degrees of freedom, if one has.
        nodes: Each family's nodes in those rounds.
    """

    def __init__(self, dictionary: Dictionary) -> None:
        self.task = task = dictionary.task
        self.scatter = NOISE_SCATTER
        self.leading: Family | None = None
        self.nodes: dict[Family, list[Tensor]] = {}
        spread = dictionary.spread_for(min(len(task.data.x), _ROUNDS[-1][0]))
        dictionary.find_parameters(spread)
        dictionary.reset(spread)
        has_offsets = task.errors is not None and bool(task.errors.labels)
        log_noise = torch.full_like(task.sizes, math.log(_FIRST_NOISE))
        for rows, features, tolerance in _ROUNDS + _ROUNDS[-1:] * _OFFSET_ROUNDS * has_offsets:
            self.last = self._round(dictionary, log_noise, task.data.at_most(rows), features, tolerance)
            self._review()
            log_noise = self.last.optimum.log_noise

    @property
    def kernel(self) -> MeasureKernel:
        return self.last.dictionary.kernel

    @property
    def mean(self) -> SolutionMean:
        return self.last.dictionary.mean

    @property
    def data(self) -> Observations:
        return self.last.data

    @property
    def point(self) -> Point:
        return self.last.optimum.point

    @property
    def loss(self) -> float:
        """That of the last round in the data's own units, in which searches with other sizes compare."""
        return self.point.loss + float(self.task.sizes.log()[self.data.outputs].sum())

    @property
    def noise(self) -> float:
        """The geometric mean of the measurements' relative noise variances."""
        return math.exp(float(self.point.noise.log()[self.data.outputs].mean()))

    def finish(self) -> Fitted:
        """Go on to all the data, and find what the variances and the parameters leave uncertain."""
        task, rows = self.task, len(self.task.data.values)
        most = self._most_features(rows)
        self._settle(_ROUNDS[-1][1])
        while (more := _GROWTH * len(self.data.values)) < min(rows / 2, _FEATURES[1]):
            self._go_on(task.data.at_most(more), min(self._most_features(more), 2 * most))
        if rows > len(self.data.values) or self.last.optimum.gain > _SETTLED or task.errors is not None:
            self._go_on(task.data, most)
        if self._has_room() and self.noise > _VISIBLE_NOISE:
            self._look_finer()
        for _ in range(_FALLING_ROUNDS):
            is_falling = self.noise <= _VISIBLE_NOISE and self.last.optimum.gain > _FALLING * rows
            if is_falling and (self._has_room() or rows <= _ROUNDS[0][0]):
                self._go_on(task.data, most)
        self._settle(most)
        covariance = self._parameter_covariance() * self._student_factor()
        (dictionary, _, optimum), noise = self.last, self.point.noise[: len(task.sizes)]
        mean = dictionary.finish(optimum, covariance, most)
        return Fitted(
            self.kernel, mean, noise * task.sizes.square(), self.point.loss, covariance, task.errors
        )

    def _most_features(self, rows: int) -> float:
        """For so many rows. A round's table has a block for each parameter, and a root for each output."""
        wanted = min(max(_FEATURES_PER_ROW * rows, _FEATURES[0]), _FEATURES[1], math.sqrt(_GRAM_WORK / rows))
        widest = max(_TABLE_ENTRIES / rows, math.sqrt(_TABLE_ENTRIES / len(self.task.sizes)))
        return min(wanted, widest / (1 + len(self.kernel.params.trainable())))

    def _has_room(self) -> bool:
        """Whether a large set has so far used under half of the features that it may have."""
        rows, features = len(self.task.data.values), int(self.point.rows.widths.sum())
        is_large = rows > 2 * _ROUNDS[-1][0]
        return is_large and 2 * features < self._most_features(rows) and self.task.errors is None

    def _parameter_covariance(self) -> Tensor:
        """That of the raw parameters. If their profiles lead to a lower optimum, the search moves there."""
        most = self._most_features(len(self.data.values))
        for _ in range(_MOST_MOVES):
            covariance, lowest = profiles(self.last.optimum)
            if lowest.point.loss > self.point.loss - _LOWER:
                return covariance
            lowest.evidence.assign(lowest.point.vector)
            self.last = self.last._replace(optimum=lowest)
            self._go_on(self.data, most)
            self._settle(most)
        return profiles(self.last.optimum).covariance

    def _student_factor(self) -> float:
        """By this a noise that is learned from the same few readings raises the parameters' variances."""
        count, fitted = len(self.data.values), len(self.kernel.params.trainable())
        return 1.0 if self.task.known_noise is not None else count / max(count - fitted - 2, 1)

    def _go_on(self, data: Observations, most_features: float) -> None:
        dictionary, log_noise = self.last.dictionary, self.last.optimum.log_noise
        del self.last  # Two rounds would take twice the memory.
        self.last = self._round(dictionary, log_noise, data, most_features)

    def _settle(self, most_features: float) -> None:
        while not self.last.dictionary.is_settled:
            self._go_on(self.data, most_features)

    def _look_finer(self) -> None:
        """Start afresh at the scale of all the data. What a part of it took for noise has no nodes left."""
        data, optimum, dictionary = self.data, self.last.optimum, self.last.dictionary.copy()
        dictionary.reset(dictionary.spread_for(len(data.x)))
        rival = self._round(dictionary, optimum.log_noise, data, self._most_features(len(data.values)) / 2)
        if rival.optimum.point.loss < self.point.loss - _SETTLED:
            self.last = rival
            del rival, optimum
            self._go_on(data, self._most_features(len(data.values)))
        else:
            assign_scalars(optimum.evidence.parameters, optimum.parameters)

    def _round(
        self,
        dictionary: Dictionary,
        log_noise: Tensor,
        data: Observations,
        most_features: float,
        tolerance: float = _TOLERANCE,
    ) -> Round:
        task, kernel, rows = self.task, dictionary.kernel, Rows.measured(data, self.task.sizes)
        log_noise = log_noise[: len(task.sizes)]
        variances = dictionary.draw(
            most_features, len(rows), float(task.noise(log_noise).min()) + LEAST_NOISE
        )
        if (given := dictionary.given) is not None:
            log_noise = torch.cat([log_noise, log_noise.new_tensor([math.log(given.first_noise)])])
        # On a large set a family's parameters would cost a pass at each step, and are known well enough.
        is_leading = self.leading in kernel.families and len(rows) <= most_features
        own = [*self.leading.parameters()] if self.leading and is_leading else []
        own += [] if task.errors is None else task.errors.parameters()
        parameters = [*(each for each in own if each.requires_grad), *kernel.params.trainable().values()]
        measured = Model(kernel, dictionary.mean, lambda: rows, task.errors)
        evidence = Evidence(measured, variances, task, parameters, given, self.scatter)
        width = kernel.dictionary_size
        count = len(rows) + (0 if given is None else min(given.num_rows, width) // 2)
        work = min(count, width) ** 2 * (max(count, width) if parameters else width)
        steps = min(max(int(_ROUND_WORK / work), _STEPS[0]), _STEPS[1])
        optimum = minimise(evidence, log_noise, steps, min(tolerance, dictionary.tolerance))
        dictionary.refine(optimum)
        return Round(dictionary, data, optimum)

    def _review(self) -> None:
        """Note what the last round means for the next one."""
        ridge, errors = self.point.ridge, self.task.errors
        self._weigh_families()
        if errors is not None:
            errors.reweight((ridge.weights.square() + 1 - ridge.resolution)[-errors.width :])
        if len(self.data.outputs.unique()) > 1:
            self.scatter = NOISE_SCATTER * (1 - self._correlation()) ** 2

    def _weigh_families(self) -> None:
        kernel, resolution = self.kernel, self.point.resolution
        self.leading, start = None, 0
        for family, nodes, _ in kernel.drawn():
            end = start + family.width * len(nodes)
            self.nodes.setdefault(family, []).append(nodes)
            if resolution[start:end].sum() > resolution.sum() / 2:
                self.leading = family
            elif family.is_hypothesis and not all(each.is_hypothesis for each in kernel.families):
                self.last.dictionary.sampler.drop(family)
            start = end

    def _correlation(self) -> float:
        """That between neighbours, of what is left of the noisiest output.

        An output earns more noise than the others only if that looks like noise. Else data that breaks the
        equations would be fitted in some outputs, and written off in the rest.
        """
        outputs, point = self.data.outputs, self.point
        noisiest = outputs == outputs[point.noise[outputs].argmax()]
        points = (self.data.sites / self.kernel.space.frame.unit)[noisiest]
        correlation = neighbour_correlation(points, point.ridge.residual[point.num_given :][noisiest])
        return min(max(correlation, 0.0), 0.9)
