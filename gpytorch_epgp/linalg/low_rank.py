"""Covariances of finitely many features."""

from __future__ import annotations

from typing import Any

import torch
from linear_operator import operators, to_dense
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..guards import holds
from ..internals import is_transformed
from . import dense, evidence
from .features import Features, Root, scaled, select_rows, side_by_side, transposed_times
from .operators import ExactDenseOperator, ExactOperator, as_exact
from .streamed_features import StreamedFeatures, combine_rows, map_rows
from .structured import Index, broadcast, expand_batch, same_index, tile


class LowRankProduct(ExactOperator):
    """`left @ right^T`."""

    def __init__(self, *roots: Root) -> None:
        if not all(isinstance(root, Tensor | Features) and root.dim() >= 2 for root in roots):
            raise ValueError("A root must be a tensor (..., rows, F), MixedFeatures or StreamedFeatures.")
        super().__init__(*roots)
        self.left, self.right = roots[0], roots[-1]
        left, right = self.left.shape, self.right.shape
        if left[-1] != right[-1]:
            raise ValueError(f"The roots must have equally many features, got {left[-1]} and {right[-1]}.")
        self._full_shape = broadcast(left[:-2], right[:-2]) + (left[-2], right[-2])

    def full_shape(self) -> torch.Size:
        return self._full_shape

    def to_dense(self) -> Tensor:
        right = to_dense(self.right)
        return (right if self.left is self.right else self.left) @ right.mT

    def times(self, rhs: Tensor) -> Tensor:
        return self.left @ transposed_times(self.right, rhs)

    def diagonal_entries(self) -> Tensor:
        if self.left is not self.right:
            return to_dense(combine_rows(self.left, self.right, _row_products, 1)).squeeze(-1)
        if isinstance(self.left, StreamedFeatures):
            return self.left._collect(_row_squares).squeeze(-1)
        return _row_squares(self.left).squeeze(-1)

    def entries(self, rows: Tensor, columns: Tensor, *batch_indices: Tensor) -> Tensor:
        left, right = (to_dense(expand_batch(root, self.batch_shape)) for root in (self.left, self.right))
        return (left[(*batch_indices, rows)] * right[(*batch_indices, columns)]).sum(-1)

    def transposed(self) -> ExactOperator:
        return type(self)(*reversed(self.arguments))

    def _select(self, rows: Index, columns: Index) -> ExactOperator:
        if self.left is self.right and same_index(rows, columns, self.shape[-1]):
            return LowRankOperator(select_rows(self.left, rows))
        return LowRankProduct(select_rows(self.left, rows), select_rows(self.right, columns))

    def times_constant(self, factor: Tensor) -> ExactOperator:
        if holds(factor > 0):
            return type(self)(*(scaled(root, factor.sqrt()) for root in self.arguments))
        return LowRankProduct(scaled(self.left, factor), self.right)

    def _plus(self, other: ExactOperator) -> ExactOperator:
        if not isinstance(other, LowRankProduct):
            return super()._plus(other)
        width = self.left.shape[-1] + other.left.shape[-1]
        left = combine_rows(self.left, other.left, side_by_side, width)
        if isinstance(self, LowRankOperator) and isinstance(other, LowRankOperator):
            return LowRankOperator(left)
        return LowRankProduct(left, combine_rows(self.right, other.right, side_by_side, width))

    def _as_rows(self) -> Root:
        right = to_dense(self.right).mT
        return map_rows(self.left, torch.matmul, right, batched=right.dim() > 2, width=self.shape[-1])


class LowRankOperator(LowRankProduct):
    """The covariance `root @ root^T`.

    With diagonal noise added, solves and log determinants factor the smaller of the features and the rows,
    in float64: by Cholesky when that is well conditioned and by QR otherwise, so any positive noise works.

    Args:
        root: A (..., rows, F) tensor, `MixedFeatures` or `StreamedFeatures`.

    Example:
        >>> covariance = LowRankOperator(torch.randn(5000, 20)).add_jitter(1e-12)
        >>> quad, logdet = covariance.inv_quad_logdet(torch.randn(5000, 1), logdet=True)
    """

    def __init__(self, root: Root) -> None:
        super().__init__(root)
        self.root = root

    def _is_regular(self, noise: Tensor | None) -> bool:
        """Whether all the noise is positive. Raises if the matrix is singular by its shape alone."""
        noiseless = self.shape[-1] if noise is None else 0
        if noise is not None:
            if holds(noise > 0):
                return True
            dense.require_finite(noise)
            noiseless = int((tile(noise, self.shape[-1]) <= 0).sum(-1).max())
        if noiseless > self.root.shape[-1]:
            raise NotPSDError(
                f"A covariance of {self.root.shape[-1]} features is singular on {noiseless} rows without "
                "noise. Add positive noise, through the likelihood or `add_jitter`."
            )
        return False

    def _noisy_evidence(self, noise: Tensor | None, rhs: Tensor) -> tuple[Tensor, Tensor]:
        if self._is_regular(noise) and noise is not None:
            return evidence.evidence(self.root, noise, rhs)
        return super()._noisy_evidence(noise, rhs)

    def _noisy_solve(self, noise: Tensor | None, rhs: Tensor) -> Tensor:
        if self._is_regular(noise) and noise is not None:
            return evidence.solve(self.root, noise, rhs)
        return super()._noisy_solve(noise, rhs)

    def _noisy_cholesky(self, noise: Tensor | None) -> Tensor:
        if not self._is_regular(noise) or noise is None:
            return super()._noisy_cholesky(noise)
        root = to_dense(self.root).double()
        if holds(root.square().sum(-1) < 1e10 * tile(noise, self.shape[-1])):
            return dense.cholesky(LowRankOperator(root)._noisy_matrix(noise), torch.float64)
        stacked = to_dense(side_by_side(root, torch.diag_embed(tile(noise, self.shape[-1]).sqrt())))
        dense.require_finite(stacked)
        lower = torch.linalg.qr(stacked.mT).R.mT
        return lower * dense.diagonal(lower).sign().unsqueeze(-2)

    def _noisy_root(self, noise: Tensor | None) -> Any:
        if noise is not None:
            return super()._noisy_root(noise)
        rows, width = self.root.shape[-2:]
        if rows <= width:
            try:
                return self._noisy_cholesky(None)
            except NotPSDError:
                return dense.triangular_root(to_dense(self.root).double())
        lower = dense.triangular_root(to_dense(self.root).double())
        return LowRankProduct(lower, torch.eye(rows, width, dtype=lower.dtype, device=lower.device))

    def _sample(self, count: int) -> Tensor:
        return self.root @ self._normal(self.root.shape[-1], count)


def low_rank_product(left_root: Root, right_root: Root) -> ExactOperator:
    """The cross-covariance `left_root @ right_root^T`, of roots (..., rows, F) and (..., columns, F).

    Example:
        >>> low_rank_product(torch.randn(100, 8), torch.randn(30, 8)).shape
        torch.Size([100, 30])
    """
    return LowRankProduct(left_root, right_root)


@as_exact.register
def _(covariance: operators.RootLinearOperator) -> ExactOperator:
    if type(covariance) in (operators.RootLinearOperator, operators.LowRankRootLinearOperator):
        return LowRankOperator(covariance.root.to_dense())
    return ExactDenseOperator(covariance.to_dense())  # A subclass may mean another product by its root.


@as_exact.register
def _(covariance: operators.MatmulLinearOperator) -> ExactOperator:
    return LowRankProduct(covariance.left_linear_op.to_dense(), covariance.right_linear_op.to_dense().mT)


def _row_products(left: Root, right: Root) -> Tensor:
    return (to_dense(left) * to_dense(right)).sum(-1, keepdim=True)


def _row_squares(root: Root) -> Tensor:
    root = to_dense(root)
    if is_transformed():  # These have no rule for a custom backward pass.
        return root.square().sum(-1, keepdim=True)
    return _RowSquares.apply(root)


class _RowSquares(torch.autograd.Function):
    """Autograd's own rules would make four tables of the root's size, and this makes one."""

    @staticmethod
    def forward(ctx: Any, root: Tensor) -> Tensor:
        ctx.save_for_backward(root)
        return torch.linalg.vector_norm(root, dim=-1, keepdim=True).square()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return 2 * gradient * ctx.saved_tensors[0]
