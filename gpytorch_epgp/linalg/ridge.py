"""One ridge regression, with everything that second-order training asks of it."""

from __future__ import annotations

import copy
import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from . import dense
from .evidence import FeatureSide, factorised
from .least_squares import TRAINING_CONDITION, Design


class Ridge:
    """The model `values = features @ w + e`, with `w ~ N(0, diag(variances))` and `e ~ N(0, diag(noise))`.

    Results are in units of the deviations: with `W = noise^-1/2 features variances^1/2`, the values have
    the covariance `K = I + W W^T`. It is factored as the covariance operators do it, so any noise works.

    Args:
        features: (rows, F), in float64.
        values: (rows,).
        variances: (F,).
        noise: (rows,) or (1,).
        gram: `features^T noise^-1 features`, if it is known. It is overwritten.
        max_condition: Beyond this condition number, QR takes the place of Cholesky. With zero, at once.

    Attributes:
        loss: The negative log evidence, in nats.
        misfit: `values^T K^-1 values`.
        residual: The posterior mean of `e`.
    """

    def __init__(
        self,
        features: Tensor,
        values: Tensor,
        variances: Tensor,
        noise: Tensor,
        gram: Tensor | None = None,
        max_condition: float = TRAINING_CONDITION,
    ) -> None:
        self.deviations, self.scale = variances.sqrt(), noise.rsqrt()
        design = Design(features * self.deviations, self.scale)
        if gram is not None:
            design.gram = gram.mul_(self.deviations).mul_(self.deviations.unsqueeze(-1))
        self._block: Any = design.block
        self._side = factorised(design, values.unsqueeze(-1), max_condition)
        self._size = 1.0  # Of all deviations, relative to those that were factored.
        self.used_qr = not self._side.factor.safe
        self._read_side()

    def _read_side(self) -> None:
        self._lower, self.residual = self._side.factor.lower, self._side.residual.squeeze(-1)
        self.misfit, count = float(self._side.quad), len(self.residual)
        log_determinant = dense.log_determinant(self._lower) - 2 * count * self.scale.log().mean()
        self.loss = (self.misfit + float(log_determinant) + count * math.log(2 * math.pi)) / 2

    def scaled(self, factor: float) -> Ridge:
        """The regression with the variances and the noise times `factor`. It shares the factorisation."""
        twin, size = copy.copy(self), math.sqrt(factor)
        twin.deviations, twin.scale, twin._size = self.deviations * size, self.scale / size, self._size * size
        twin.residual, twin.misfit = self.residual / size, self.misfit / factor
        twin.loss += (twin.misfit - self.misfit + len(self.residual) * math.log(factor)) / 2
        return twin

    def leading(self, count: int) -> Ridge | None:
        """The regression on the first `count` rows, if the factorisation of all holds it."""
        if isinstance(self._side, FeatureSide) or self._size != 1:
            return None
        twin = Ridge.__new__(Ridge)
        twin.deviations, twin.scale, twin._size = self.deviations, self.scale[:count], 1.0
        twin.used_qr, twin._side = self.used_qr, self._side.leading(count)
        twin._whitened_design = self._whitened_design[:count]
        twin._read_side()
        return twin

    @property
    def weights(self) -> Tensor:
        """The posterior mean (F,) of `w`."""
        if isinstance(self._side, FeatureSide):
            return self._side.weights.squeeze(-1) / self._size
        return self._whitened_design.mT @ self._side.half.squeeze(-1) / self._size

    @cached_property
    def weight_root(self) -> Tensor:
        """A root (F, F) of the posterior covariance of `w`, if there are no fewer rows than features."""
        assert isinstance(self._side, FeatureSide)
        return dense.solve_upper(self._lower, dense.identity(len(self._lower), self._lower))

    @cached_property
    def resolution(self) -> Tensor:
        """The share (F,) of each weight's prior variance that the data removes: `diag(W^T K^-1 W)`."""
        if not isinstance(self._side, FeatureSide):
            return torch.linalg.vector_norm(self._whitened_design, dim=0).square()
        return (1 - self._side.factor.inverse.diagonal()).clamp_min(0)

    @cached_property
    def leverages(self) -> Tensor:
        """How far (rows,) each fitted value follows its own measurement: `1 - diag(K^-1)`."""
        if not isinstance(self._side, FeatureSide):
            return 1 - self._side.factor.inverse.diagonal()
        return self._half(self._block.features).square().sum(0) * (self.scale * self._size).square()

    def whiten(self, columns: Tensor) -> Tensor:
        """A matrix whose Gram matrix is `U^T K^-1 U`, for `columns` U (rows, k) in the units of `values`."""
        columns = columns * self.scale.unsqueeze(-1)
        if not isinstance(self._side, FeatureSide):
            return dense.solve_lower(self._lower, columns)
        weights = torch.cholesky_solve(self._block.transposed_times(columns), self._lower)
        return torch.cat([columns - self._block.times(weights), weights])

    def solve(self, columns: Tensor) -> Tensor:
        """The weights (F, k) that other values `columns` (rows, k) would get, in their own units."""
        columns = columns * self.scale.unsqueeze(-1)
        if isinstance(self._side, FeatureSide):
            weights = torch.cholesky_solve(self._block.transposed_times(columns), self._lower)
        else:
            weights = self._whitened_design.mT @ dense.solve_lower(self._lower, columns)
        return weights * self.deviations.unsqueeze(-1)

    def misfit_slope(self, features: Tensor, values: Tensor, columns: slice) -> Tensor:
        """The derivative of `misfit`, given those of `values` and of these `columns` of the features."""
        change = values - features @ (self.weights * self.deviations)[columns]
        return 2 * self.residual @ (change * self.scale)

    def slope(self, features: Tensor, values: Tensor, columns: slice) -> Tensor:
        """The same for `loss`."""
        change = features * self.deviations[columns] * self.scale.unsqueeze(-1)
        if isinstance(self._side, FeatureSide):
            trace = (self._solved_design[:, columns] * change).sum()
        else:
            trace = (self._whitened_design[:, columns] * dense.solve_lower(self._lower, change)).sum()
        return trace + self.misfit_slope(features, values, columns) / 2

    def _half(self, features: Tensor) -> Tensor:
        return dense.solve_lower(self._lower, features.mT)

    @cached_property
    def _whitened_design(self) -> Tensor:
        assert not isinstance(self._side, FeatureSide)
        whitened = self._side.whitened.mT
        return torch.linalg.solve_triangular(self._lower.mT, whitened, upper=True, left=False).mT

    @cached_property
    def _solved_design(self) -> Tensor:
        """`K^-1 W`."""
        return self._side.factor.halves(self._block.features)[1] * (self.scale * self._size).unsqueeze(-1)
