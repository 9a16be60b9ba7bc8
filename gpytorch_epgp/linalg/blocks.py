"""Rows of a feature matrix divided by the noise's standard deviation: `W = diag(scale) Phi`.

Each kind of block gives its share of `A = I + W^T W` and the closed-form gradient
`d/dW = W A^-1 * d_logdet - residual @ weights^T` of the marginal likelihood.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from linear_operator import to_dense
from torch import Tensor

from ..internals import is_transformed
from .features import MixedFeatures, Root
from .structured import tile


@dataclass
class Factor:
    """`A = lower @ lower^T`. When `A` is not `safe`, products with its explicit inverse lose all accuracy."""

    lower: Tensor
    safe: bool
    condition: float = 0.0  # an upper estimate, where `safe`

    @cached_property
    def inverse(self) -> Tensor:
        return torch.cholesky_inverse(self.lower)

    def halves(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """`rows L^-T` and `rows A^-1`."""
        half = torch.linalg.solve_triangular(self.lower.mT, rows, upper=True, left=False)
        return half, torch.linalg.solve_triangular(self.lower, half, upper=False, left=False)


def gram(matrix: Tensor) -> Tensor:
    """`matrix^T matrix`, skipping most of the redundant triangle when that pays."""
    rows, width = matrix.shape[-2:]
    if min(rows, width) < 192:
        return matrix.mT @ matrix
    if matrix.requires_grad or is_transformed():
        left, right = matrix.tensor_split(2, -1)
        corner = right.mT @ left
        return torch.cat([torch.cat([gram(left), corner.mT], -1), torch.cat([corner, gram(right)], -1)], -2)
    whole, step = matrix.new_empty(*matrix.shape[:-2], width, width), max(128, width // 12)
    for start in range(0, width, step):
        strip = matrix[..., start : start + step].mT @ matrix[..., start:]
        whole[..., start:, start : start + step], whole[..., start : start + step, start:] = strip.mT, strip
    return whole


class DenseBlock:
    """Features (..., rows, F) and a scale (..., 1) or (..., rows)."""

    def __init__(self, features: Tensor, scale: Tensor) -> None:
        self.tensors = (features,)
        self.features, self.scale = features, scale.unsqueeze(-1)

    def gram(self) -> Tensor:
        if self.scale.shape[-2] == 1:
            return gram(self.features) * self.scale.square()
        return gram(self.features * self.scale)

    def times(self, weights: Tensor) -> Tensor:
        return self.features @ weights * self.scale

    def transposed_times(self, values: Tensor) -> Tensor:
        return self.features.mT @ (values * self.scale)

    def least_squares(self, values: Tensor) -> Tensor:
        """Rows `[W, values]`, or fewer that have the same normal equations."""
        return torch.cat([self.features * self.scale, values], -1)

    def gradients(
        self, factor: Factor, d_logdet: Tensor, residual: Tensor, weights: Tensor, noise_needed: bool
    ) -> tuple[list[Tensor], Tensor | None]:
        """Gradients of `tensors`, and leverages `diag(W A^-1 W^T)`, right when summed over equal noise."""
        if factor.safe:
            product = self.features @ factor.inverse
            pair = product, self.features
        else:
            half, product = factor.halves(self.features)
            pair = half, half
        precision = self.scale.square()
        leverage = None
        if noise_needed and self.scale.shape[-2] == 1:
            total = torch.einsum("...ij,...ij->...", *pair)
            leverage = total.unsqueeze(-1) * precision[..., 0] / max(residual.shape[-2], 1)
        elif noise_needed:
            leverage = torch.linalg.vecdot(*pair) * precision[..., 0]
        product *= precision * d_logdet[..., None, None]
        if product.dim() == 2:
            return [product.addmm_(residual * self.scale, weights.mT, alpha=-1)], leverage
        return [product.sub_((residual * self.scale) @ weights.mT)], leverage


class MixedBlock:
    """Mixed features and a scale that depends on the output alone. Methods are as in `DenseBlock`."""

    def __init__(self, features: MixedFeatures, scale: Tensor) -> None:
        self.tensors = features.basis, features.mixing
        self.outputs = features.num_outputs
        self.by_row = scale.shape[-1] > self.outputs
        self.scale = scale[..., None, None, : self.outputs, None]
        self.basis, self.mixing = features.basis.flatten(-2), features.mixing * self.scale
        self.whitened = MixedFeatures(features.basis, self.mixing)
        self.times, self.transposed_times = self.whitened.times, self.whitened.transposed_times

    def _mix(self, basis: Tensor) -> Tensor:
        return MixedFeatures(basis.unflatten(-1, self.mixing.shape[-4:-2]), self.mixing).to_dense()

    @cached_property
    def _half_gram(self) -> Tensor:
        """`basis^T W` as (..., M, b * outputs, F)."""
        return self._mix(gram(self.basis)).unflatten(-2, (self.mixing.shape[-4], -1))

    @cached_property
    def _compressed(self) -> tuple[Tensor, Tensor, Tensor]:
        """`basis = Q R` and the features of `R`, which stand for all the points in at most M * b."""
        orthogonal, upper = torch.linalg.qr(self.basis)
        return orthogonal, upper, self._mix(upper)

    def gram(self) -> Tensor:
        return (self.mixing.flatten(-3, -2).mT @ self._half_gram).flatten(-3, -2)

    def least_squares(self, values: Tensor) -> Tensor:
        if torch.is_grad_enabled():  # the basis may be singular, and then its QR has no derivative
            return torch.cat([self._mix(self.basis), values], -1)
        orthogonal, _, rows = self._compressed
        values = orthogonal.mT @ self._by_point(values)
        return torch.cat([rows, values.unflatten(-1, (self.outputs, -1)).flatten(-3, -2)], -1)

    def _by_point(self, values: Tensor) -> Tensor:
        return values.unflatten(-2, (self.basis.shape[-2], self.outputs)).flatten(-2)

    def gradients(
        self, factor: Factor, d_logdet: Tensor, residual: Tensor, weights: Tensor, noise_needed: bool
    ) -> tuple[list[Tensor], Tensor | None]:
        groups, width, outputs, count = self.mixing.shape[-4:]
        by_row = noise_needed and self.by_row
        # In either branch W A^-1 is `points @ product`, with `product` shaped (..., j, outputs, M, f).
        if factor.safe:
            points, inverse = self.basis, factor.inverse.unflatten(-2, (groups, count))
            product = (self.mixing.flatten(-3, -2) @ inverse).flatten(-3, -2)
            product = product.unflatten(-1, (groups, count)).unflatten(-3, (-1, outputs))
            d_mixing = (self._half_gram @ inverse.mT).unflatten(-2, (width, outputs))
            leverage = (d_mixing * self.mixing).sum((-4, -3, -1))
            if by_row:
                forms = torch.einsum("...jomk,...mbok->...ojmb", product, self.mixing).flatten(-2)
        else:
            points, upper, rows = self._compressed
            half, product = factor.halves(rows)
            product = product.unflatten(-1, (groups, count)).unflatten(-3, (-1, outputs))
            d_mixing = torch.einsum("...jmb,...jomk->...mbok", upper.unflatten(-1, (groups, width)), product)
            half = half.unflatten(-2, (-1, outputs)).transpose(-3, -2)
            leverage = half.square().sum((-2, -1))
            if by_row:
                forms = half @ half.mT
        if by_row:
            stacked = points.unsqueeze(-3)
            leverage = torch.linalg.vecdot(stacked @ forms, stacked).mT.flatten(-2)
        else:
            leverage = tile(leverage / max(points.shape[-2], 1), residual.shape[-2])
        d_points = torch.einsum("...jomk,...mbok->...jmb", product, self.mixing).flatten(-2)
        d_basis = points @ (d_points * d_logdet[..., None, None])
        d_basis -= self._by_point(residual) @ self.whitened._coefficients(weights).mT
        outer = self.whitened._moments(residual) @ weights.unflatten(-2, (groups, count)).mT
        d_mixing = d_mixing * d_logdet[..., None, None, None, None] - outer.unflatten(-2, (width, outputs))
        return [d_basis.unflatten(-1, (groups, width)), d_mixing * self.scale], leverage


Block = DenseBlock | MixedBlock


def make_block(root: Root, scale: Tensor) -> Block:
    """The float64 block of a root held in memory. `scale` (..., period) repeats along the rows."""
    root = root if root.dtype == torch.float64 else root.to(torch.float64)
    if isinstance(root, MixedFeatures) and root.shape[-2] and _by_output(scale, root.num_outputs):
        return MixedBlock(root, scale)
    return DenseBlock(to_dense(root), scale if scale.shape[-1] == 1 else tile(scale, root.shape[-2]))


def _by_output(scale: Tensor, outputs: int) -> bool:
    period = scale.shape[-1]
    if period in (1, outputs):
        return True
    if period % outputs or (scale.requires_grad and torch.is_grad_enabled()):
        return False
    return torch.equal(scale, tile(scale[..., :outputs], period))
