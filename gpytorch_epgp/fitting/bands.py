"""Learning how much of each octave of detail a field has, from measurements and given its conditions."""

from __future__ import annotations

import itertools
import math
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor, nn

from ..linalg.dense import identity
from ..linalg.ridge import Ridge
from ..observations.profile import NOISE_AVERSION
from .rows import Rows
from .task import LEAST_NOISE, NOISE_SCATTER, NUMERICAL_FAILURES, Task

# Prior deviations of a log variance: its level and its slope and bend per octave; each group's own level
# and slope; and each band's own share.
_LEVEL, _SLOPE, _BEND, _GROUP_LEVEL, _GROUP_SLOPE, _BAND = 5.0, 3.0, 0.7, 4.0, 1.5, 1.0
_FLOOR = 1e-3  # A band keeps this share of the variance that the conditions use of it.
_UPDATES = 8
_VISIBLE = 0.1  # Combinations of conditions with a lower ratio of signal to noise say nothing.
_STARTS = ((0.0, 0.0), (6.0, 0.0), (6.0, 8.0))  # Levels and slacks, tried with each of these log noises.
_LOG_NOISES = (-3.0, -9.0, -16.0, -26.0)
# The dictionary may meet the conditions less well for the measured field than for the one it was refined on.
# So their noise variance may grow by so many e-folds, each at this cost in nats.
_MOST_SLACK, _SLACK_COST = 10.0, 0.3
_LOG_RANGE = 40.0
_MAX_CONDITION = 1e11


class Constraints(NamedTuple):
    """Orthonormal rows (r, F), their values and their noise variances, which say what all conditions do."""

    matrix: Tensor
    values: Tensor
    noise: Tensor

    @classmethod
    def of(cls, rows: Rows, amplitude: float, noise: float) -> Constraints:
        """For weights in units of `amplitude`."""
        width, scale = rows.matrix.shape[1], amplitude * math.sqrt(len(rows.targets)) / noise
        upper = torch.linalg.qr(torch.cat([rows.matrix, rows.targets[:, None] / amplitude], 1), "r").R[:width]
        left, sizes, right = torch.linalg.svd(upper[:, :width], full_matrices=False)
        kept = sizes * scale > _VISIBLE
        return cls(right[kept], (left.T @ upper[:, width] / sizes)[kept], (sizes[kept] * scale) ** -2)


class Bands:
    """The log variances of the features, which each band of one group and octave shares; and the log noise.

    Args:
        labels: (3, F), as `RegionKernel.labels` gives them.

    Attributes:
        log_slack: The log of the factor on the noise variance of the conditions.
    """

    def __init__(self, labels: Tensor, task: Task) -> None:
        keys, self.members = torch.stack([labels[0].round(), labels[2]], 1).unique(dim=0, return_inverse=True)
        octaves = keys[:, :1]
        groups = nn.functional.one_hot(keys[:, 1].unique(return_inverse=True)[1]).to(keys)
        shared = [_LEVEL * torch.ones_like(octaves), _SLOPE * octaves, _BEND * octaves.square() / 2]
        own = [_GROUP_LEVEL * groups, _GROUP_SLOPE * groups * octaves, _BAND * identity(len(keys), keys)]
        self.design, self.task = torch.cat(shared + own, 1), task
        self.base, self.floors = torch.ones_like(keys[:, 0]), torch.zeros_like(keys[:, 0])
        self.coefficients = torch.zeros_like(self.design[0])
        self.log_noise, self.log_slack = torch.full_like(task.sizes, _LOG_NOISES[0]), keys.new_zeros(1)

    @property
    def variances(self) -> Tensor:
        """(F,)."""
        return (self._learned + self.floors)[self.members]

    @property
    def noise(self) -> Tensor:
        """The outputs' relative variances."""
        return self.task.noise(self.log_noise) + LEAST_NOISE

    @property
    def _learned(self) -> Tensor:
        return self.base * (self.design @ self.coefficients).clamp(-_LOG_RANGE, _LOG_RANGE).exp()

    def make_room(self, constraints: Constraints) -> None:
        """Raise the bands that the conditions need more of, by MacKay's update.

        A strained band would have the others help it out, and so bend the field where nothing is stated.
        """
        for _ in range(_UPDATES):
            alone = Ridge(*constraints[:2], self.base[self.members], constraints.noise, None, _MAX_CONDITION)
            used = self.base * self.members.bincount(alone.weights.square())
            self.base = (used / self.members.bincount(alone.resolution).clamp_min(1)).clamp_min(1)
        self.floors = _FLOOR * used / self.members.bincount()

    def learn(
        self, constraints: Constraints, features: Tensor, values: Tensor, outputs: Tensor, steps: int
    ) -> None:
        """Maximise the evidence of the measurements (`features`, `values`), given the constraints."""
        matrix, targets = torch.cat([constraints.matrix, features]), torch.cat([constraints.values, values])
        members = nn.functional.one_hot(outputs, len(self.log_noise)).to(values)
        # In these units each unknown has about the same curvature.
        per_noise = (2 / members.sum(0).clamp_min(2)).sqrt()
        sizes = [len(self.coefficients), len(members.T), 1]
        units = torch.cat([torch.full_like(self.coefficients, 0.3), per_noise, values.new_ones(1)])

        def assign(scaled: np.ndarray) -> None:
            self.coefficients, self.log_noise, self.log_slack = (values.new_tensor(scaled) * units).split(
                sizes
            )

        @cache
        def loss(scaled: tuple[float, ...]) -> tuple[float, np.ndarray]:
            self.task.tick()
            assign(np.array(scaled))
            try:
                total, gradient = self._evidence(constraints, matrix, targets, members)
            except NUMERICAL_FAILURES:
                return math.inf, np.zeros(len(scaled))
            return total, (gradient * units).cpu().numpy()

        starts = [torch.cat([self.coefficients, self.log_noise, self.log_slack])]
        noises = _LOG_NOISES if self.task.known_noise is None else _LOG_NOISES[:1]
        kinds = _STARTS[: 2 + bool(len(constraints.values))] if not self.coefficients.any() else ()
        for (level, slack), log_noise in itertools.product(kinds, noises):
            rest = [0.0] * (sizes[0] - 1) + [log_noise] * sizes[1]
            starts.append(values.new_tensor([level / _LEVEL, *rest, slack]))
        start = min((tuple((each / units).tolist()) for each in starts), key=lambda each: loss(each)[0])
        offset = loss(start)[0] - 1e3  # SciPy's tolerance is relative, and so becomes one in nats.

        def shifted(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            total, gradient = loss(tuple(scaled))
            return total - offset, gradient

        noise_bounds = [(math.log(LEAST_NOISE) / unit, 5 / unit) for unit in per_noise.tolist()]
        bounds = [(None, None)] * sizes[0] + noise_bounds + [(0, _MOST_SLACK)]
        options = {"maxfun": steps, "ftol": 1e-5, "gtol": 0.02, "maxcor": 30}
        assign(minimize(shifted, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x)

    def _evidence(
        self, constraints: Constraints, matrix: Tensor, targets: Tensor, members: Tensor
    ) -> tuple[float, Tensor]:
        """The loss and its gradient. `matrix` and `targets` have the constraints first, then the data."""
        task, variances, noise, count = self.task, self.variances, self.noise, len(constraints.values)
        loosened = constraints.noise * self.log_slack.exp()
        joint = Ridge(
            matrix, targets, variances, torch.cat([loosened, members @ noise]), None, _MAX_CONDITION
        )
        total, excess = joint.loss, joint.resolution - joint.weights.square()
        spare = (1 - joint.leverages - joint.residual.square()) / 2
        by_slack = spare[:count].sum() + _SLACK_COST
        if count:
            alone = Ridge(*constraints[:2], variances, loosened, None, _MAX_CONDITION)
            total, excess = total - alone.loss, excess - alone.resolution + alone.weights.square()
            by_slack -= (1 - alone.leverages - alone.residual.square()).sum() / 2
        by_band = self.members.bincount(excess / variances) * self._learned / 2
        by_noise = (
            spare[count:] @ members * self.log_noise.exp() / noise * ~task.exact * (task.known_noise is None)
        )
        by_noise += task.noise_precision(NOISE_SCATTER) @ self.log_noise
        by_noise += NOISE_AVERSION * self.log_noise.sigmoid() / len(noise)
        penalty = self.coefficients.square().sum() / 2 + task.noise_penalty(self.log_noise)
        total += float(penalty + _SLACK_COST * self.log_slack)
        return total, torch.cat([by_band @ self.design + self.coefficients, by_noise, by_slack[None]])
