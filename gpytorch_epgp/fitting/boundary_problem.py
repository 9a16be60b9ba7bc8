"""The weights with which one dictionary meets the conditions at its boundary points."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg import dense
from ..linalg.blocks import gram
from ..linalg.least_squares import Design
from .collocation import Collocation

LEAST_DEVIATION = 1e-12  # Of a row's noise, relative to the field.
_RIDGE_SHARE = 0.1  # A ridge that explains this share of the misfit is tried smaller,
_LEAST_GAIN = 0.8  # and the smaller one must leave at most this share of it.
_MANY_FEATURES = 1200  # With more, Cholesky and corrections take the place of QR, at a larger ridge.
_USEFUL_NOISE = 1e-2  # Cholesky serves only if its rounding is below this share of the field.
_SAFE_MARGIN = 10.0  # At so many times its rounding, Cholesky is as good as QR.
_CORRECTIONS, _QR_WORK = 2, 6e10  # The latter in multiplications.


class Solution(NamedTuple):
    """The posterior of weights with the prior `deviations` (F,), if each row has the deviation `noise`.

    Attributes:
        lower: The Cholesky factor of the precision of `weights / deviations`.
        weights: Their mean (F,).
        misfit: The root mean square of what they leave of the targets.
        weight_size: How many times larger they are than the prior expects, or 1.
    """

    deviations: Tensor
    noise: float
    lower: Tensor
    weights: Tensor
    misfit: float
    weight_size: float

    def root_times(self, columns: Tensor) -> Tensor:
        """A root (F, F) of the weights' covariance, times `columns`."""
        return dense.solve_upper(self.lower, columns).mul_(self.deviations.unsqueeze(-1))

    def times_root(self, rows: Tensor) -> Tensor:
        """`rows` times that root."""
        return dense.solve_lower(self.lower, (rows * self.deviations).T).T


class Problem:
    """The `rows` of the conditions, for weights with these prior `variances`."""

    def __init__(self, rows: Collocation, variances: Tensor) -> None:
        self.rows, self.deviations = rows, variances.sqrt()
        self.is_large = len(variances) > _MANY_FEATURES and len(rows) > 0
        self.can_afford_qr = len(rows) * len(variances) ** 2 <= _QR_WORK

    @cached_property
    def gram(self) -> Tensor:
        """That of the features times their deviations."""
        return gram(self.rows.matrix).mul_(self.deviations).mul_(self.deviations.unsqueeze(-1))

    @cached_property
    def compressed(self) -> tuple[Tensor, Tensor]:
        """At most F + 1 rows and targets with the same misfits, which make each further solution cheap."""
        table = torch.column_stack([self.rows.matrix, self.rows.targets])
        if len(table) > table.shape[1]:
            table = torch.linalg.qr(table, "r").R
        return table[:, :-1] * self.deviations, table[:, -1:]

    @cached_property
    def rounding(self) -> float:
        """The noise that rounding in the Gram matrix amounts to. A small problem has a bound without it."""
        if self.is_large or not self.can_afford_qr:
            size = math.sqrt(float(torch.linalg.matrix_norm(self.gram, math.inf)))
        else:
            size = _SAFE_MARGIN * float((self.rows.matrix * self.deviations).norm())
        return size * math.sqrt(torch.finfo(self.deviations.dtype).eps)

    def solve(self, noise: float) -> Solution:
        """By Cholesky if that resolves `noise`, and else by QR. If that is too much work, at more noise."""
        if self.can_afford_qr and noise < self.rounding:
            lower, normal = self._by_qr(noise)
        else:
            noise = max(noise, self.rounding)
            lower, normal = self._by_cholesky(noise)
        weights, count = normal * self.deviations, max(1, min(len(self.rows), len(normal)))
        size = max(1.0, float(normal.norm()) / math.sqrt(count))
        return Solution(self.deviations, noise, lower, weights, self.rows.misfit(weights), size)

    def with_least_ridge(self, fresh: Collocation, noise: float, enough: float, reference: float) -> Solution:
        """Where the ridge, and not the dictionary, sets the misfit, a smaller one may do better.

        The first `noise`, and the misfit that is small `enough`, are shares of the `reference`.
        """
        noise *= reference
        if self.is_large and self.rounding < _USEFUL_NOISE * reference:
            noise = max(noise, self.rounding)  # Cholesky is three times as quick.
        least = LEAST_DEVIATION * reference if self.can_afford_qr else self.rounding
        solution = self.solve(noise)
        while (
            solution.noise > least and solution.weight_size * solution.noise > _RIDGE_SHARE * solution.misfit
        ):
            if (misfit := fresh.misfit(solution.weights)) < enough * reference:
                break
            closer = self.solve(max(solution.noise / 100, least))
            if fresh.misfit(closer.weights) > _LEAST_GAIN * misfit:
                break
            solution = closer
        return solution

    def _by_qr(self, noise: float) -> tuple[Tensor, Tensor]:
        """The factor, and the weights in units of their deviations."""
        features, targets = self.compressed
        factor, normal = Design(features, targets.new_tensor([1 / noise])).fit(targets / noise, 0)
        return factor.lower, normal[:, 0]

    def _by_cholesky(self, noise: float) -> tuple[Tensor, Tensor]:
        """The same. Iterative refinement wins back what it loses at low noise."""
        lower = (self.gram / noise**2).T
        dense.require_finite(lower.diagonal().add_(1))
        failure = lower.new_zeros((), dtype=torch.int32)
        torch.linalg.cholesky_ex(lower, out=(lower, failure))  # In place: it may be a tenth of all memory.
        if failure:
            return self._by_qr(noise)
        normal = torch.zeros_like(self.deviations)
        for _ in range(1 + _CORRECTIONS):
            pull = (
                self.rows.residual(normal * self.deviations) @ self.rows.matrix * self.deviations / noise**2
            )
            normal += dense.solve_upper(lower, dense.solve_lower(lower, (pull - normal).unsqueeze(-1)))[:, 0]
        return lower, normal
