"""Learning how much of each octave of detail a field has, from measurements and given its conditions."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor, nn

from ...kernels.data_scales import NOISE_AVERSION
from ...linalg.ridge import Ridge
from ..fitting.task import LEAST_NOISE, NOISE_SCATTER, NUMERICAL_FAILURES, Task
from .rows import Rows

# Prior deviations of a log variance: its level and its slope and bend per octave; each group's own level
# and slope; and each band's own share.
_LEVEL, _SLOPE, _BEND, _GROUP_LEVEL, _GROUP_SLOPE, _BAND = 5.0, 3.0, 0.7, 4.0, 1.5, 1.0
_FLOOR = 1e-3  # A band keeps this share of the variance that the conditions use of it.
_UPDATES = 8
_VISIBLE = 0.1  # Combinations of conditions with a lower ratio of signal to noise say nothing.
_LEVELS, _LOG_NOISES = (0.0, 7.0, 14.0), (-3.0, -9.0, -16.0, -26.0)  # Tried for a start.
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
    """

    def __init__(self, labels: Tensor, task: Task) -> None:
        keys, self.members = torch.stack([labels[0].round(), labels[2]], 1).unique(dim=0, return_inverse=True)
        octaves, groups = (
            keys[:, :1],
            nn.functional.one_hot(keys[:, 1].unique(return_inverse=True)[1]).to(keys),
        )
        shared = [_LEVEL * torch.ones_like(octaves), _SLOPE * octaves, _BEND * octaves.square() / 2]
        own = [_GROUP_LEVEL * groups, _GROUP_SLOPE * groups * octaves, _BAND * torch.eye(len(keys)).to(keys)]
        self.design, self.task = torch.cat(shared + own, 1), task
        self.base, self.floors = torch.ones_like(keys[:, 0]), torch.zeros_like(keys[:, 0])
        self.coefficients = torch.zeros_like(self.design[0])
        self.log_noise = torch.full_like(task.sizes, _LOG_NOISES[0])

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
        count, size = len(constraints.values), len(self.coefficients)
        matrix, targets = torch.cat([constraints.matrix, features]), torch.cat([constraints.values, values])
        members = nn.functional.one_hot(outputs, len(self.log_noise)).to(values)
        # In these units each unknown has about the same curvature.
        units = torch.cat([torch.full_like(self.coefficients, 0.3), (2 / members.sum(0).clamp_min(2)).sqrt()])

        def loss(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            self.task.tick()
            self.coefficients, self.log_noise = (values.new_tensor(scaled) * units).split(
                [size, len(members.T)]
            )
            variances, noise = self.variances, self.noise
            try:
                joint = Ridge(
                    matrix,
                    targets,
                    variances,
                    torch.cat([constraints.noise, noise[outputs]]),
                    None,
                    _MAX_CONDITION,
                )
                total, excess = joint.loss, joint.resolution - joint.weights.square()
                if count:
                    alone = Ridge(*constraints[:2], variances, constraints.noise, None, _MAX_CONDITION)
                    total, excess = total - alone.loss, excess - alone.resolution + alone.weights.square()
            except NUMERICAL_FAILURES:
                return math.inf, 0 * scaled
            by_band = self.members.bincount(excess / variances) * self._learned / 2
            spare = (1 - joint.leverages - joint.residual.square())[count:] @ members / 2
            by_noise = (
                spare * self.log_noise.exp() / noise * ~self.task.exact * (self.task.known_noise is None)
            )
            by_noise += self.task.noise_precision(NOISE_SCATTER) @ self.log_noise
            by_noise += NOISE_AVERSION * self.log_noise.sigmoid() / len(noise)
            total += float(self.coefficients.square().sum() / 2 + self.task.noise_penalty(self.log_noise))
            return total, (
                torch.cat([by_band @ self.design + self.coefficients, by_noise]) * units
            ).cpu().numpy()

        starts = [(torch.cat([self.coefficients, self.log_noise]) / units).cpu().numpy()]
        noises = _LOG_NOISES if self.task.known_noise is None else _LOG_NOISES[:1]
        for level, log_noise in itertools.product(_LEVELS, noises) if not self.coefficients.any() else ():
            start = np.concatenate([[level / _LEVEL], np.zeros(size - 1), np.full(len(members.T), log_noise)])
            starts.append(start / units.cpu().numpy())
        bounds = [(None, None)] * size + [
            (math.log(LEAST_NOISE) / unit, 5 / unit) for unit in units[size:].tolist()
        ]
        start = min(starts, key=lambda each: loss(each)[0])
        offset = loss(start)[0] - 1e3  # SciPy's tolerance is relative, and so becomes one in nats.

        def shifted(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            total, gradient = loss(scaled)
            return total - offset, gradient

        options = {"maxfun": steps, "ftol": 1e-5, "gtol": 0.02, "maxcor": 30}
        best = minimize(shifted, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
        self.coefficients, self.log_noise = (values.new_tensor(best) * units).split([size, len(members.T)])
