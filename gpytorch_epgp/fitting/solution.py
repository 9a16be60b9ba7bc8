"""The weights of a dictionary, given rows of conditions."""

from __future__ import annotations

import copy
import math
from typing import Any

import torch
from torch import Tensor

from ..linalg import dense
from ..linalg.blocks import gram
from ..linalg.least_squares import Design
from .rows import Rows

_MANY_FEATURES = 1200  # With more, Cholesky and corrections take the place of QR, at a larger ridge.
_CORRECTIONS = 3


class Solution:
    """The posterior of weights with the prior deviations `deviations` (F,), in units of the dictionary's.

    `noise` is the deviation that each row is given, in the units of its targets. With `is_smooth` the root
    is accurate enough to take differences of.

    Attributes:
        weights: The mean (F,).
        misfit: The norm of what is left of the targets.
        is_at_floor: Whether rounding called for more noise than was asked for.
        strain: How much larger the weights are than the prior expects, or 1.
    """

    def __init__(self, rows: Rows, deviations: Tensor, noise: float, is_smooth: bool = False) -> None:
        self.rows, self.deviations = rows, deviations
        is_large = len(deviations) > _MANY_FEATURES and len(rows.targets) > 0 and not is_smooth
        self._gram = gram(rows.matrix * deviations) if is_large else None
        self._solve(noise)

    def with_noise(self, noise: float) -> Solution:
        twin = copy.copy(self)
        twin._solve(noise)
        return twin

    def _solve(self, noise: float) -> None:
        rows, deviations, count = self.rows, self.deviations, len(self.rows.targets)
        scale = math.sqrt(count) / noise
        if self._gram is None:
            design = Design(rows.matrix * deviations, deviations.new_tensor([scale]))
            factor, solved = design.fit(rows.targets[:, None] * scale, 0)
            self.lower, weights = factor.lower * factor.lower.diagonal().sign(), solved[:, 0]
        else:
            # The ridge stays above what rounding does to the Gram matrix.
            bound = float(self._gram.abs().sum(1).max()) * torch.finfo(deviations.dtype).eps
            scale, weights = min(scale, bound**-0.5), torch.zeros_like(deviations)
            while (found := self._cholesky(scale)).info:
                scale /= 3
            self.lower = found.L
            for _ in range(_CORRECTIONS):
                moments = (rows.targets - rows.matrix @ (weights * deviations)) @ rows.matrix * deviations
                weights += torch.cholesky_solve((scale**2 * moments - weights)[:, None], self.lower)[:, 0]
        self.noise, self.weights = math.sqrt(count) / scale if count else noise, weights * deviations
        self.is_at_floor, self.misfit = self.noise > 1.01 * noise, rows.misfit(self.weights)
        self.strain = max(1.0, float(weights.norm()) / math.sqrt(max(1, min(count, len(weights)))))

    def _cholesky(self, scale: float) -> Any:
        assert self._gram is not None
        matrix = self._gram * scale**2
        matrix.diagonal().add_(1)
        return torch.linalg.cholesky_ex(matrix)

    def root(self, columns: Tensor | None = None) -> Tensor:
        """A root (F, F) of the covariance, or its product with `columns`."""
        columns = dense.identity(len(self.lower), self.lower) if columns is None else columns
        return dense.solve_upper(self.lower, columns) * self.deviations.unsqueeze(-1)

    def projected(self, features: Tensor) -> Tensor:
        """`features` (N, F) times the root."""
        return dense.solve_lower(self.lower, (features * self.deviations).T).T
