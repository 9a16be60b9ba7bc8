"""The weights of a dictionary, given rows of conditions."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ...linalg import dense
from ...linalg.least_squares import Design
from .rows import Rows

_MAX_CONDITION = 3e14  # Up to here Cholesky and one correction do. Beyond, QR does.


class Solution:
    """The posterior of weights with the prior deviations `deviations` (F,), in units of the dictionary's.

    `noise` is the deviation that each row is given, in the units of its targets.

    Attributes:
        weights: The mean (F,).
        misfit: The norm of what is left of the targets.
        strain: How much larger they are than the prior expects, or 1.
    """

    def __init__(self, rows: Rows, deviations: Tensor, noise: float) -> None:
        self.deviations, self.noise, count = deviations, noise, len(rows.targets)
        scale = math.sqrt(count) / noise
        design, values = (
            Design(rows.matrix * deviations, deviations.new_tensor([scale])),
            rows.targets[:, None] * scale,
        )
        is_mild = scale**2 * float(deviations.max()) ** 2 < _MAX_CONDITION
        factor, weights = design.fit(values, _MAX_CONDITION * is_mild)
        if factor.safe and count:
            weights = design.refine(values, factor, weights, 0)[0]
        self.lower = factor.lower * factor.lower.diagonal().sign()
        self.weights = weights[:, 0] * deviations
        self.misfit = rows.misfit(self.weights)
        self.strain = max(1.0, float(weights.norm()) / math.sqrt(max(1, min(count, len(weights)))))

    def root(self, columns: Tensor | None = None) -> Tensor:
        """A root (F, F) of the covariance, or its product with `columns`."""
        columns = torch.eye(len(self.lower)).to(self.lower) if columns is None else columns
        return dense.solve_upper(self.lower, columns) * self.deviations.unsqueeze(-1)

    def projected(self, features: Tensor) -> Tensor:
        """`features` (N, F) times the root."""
        return dense.solve_lower(self.lower, (features * self.deviations).T).T
