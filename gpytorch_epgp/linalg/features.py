"""Feature matrices: the roots of low-rank covariances."""

from __future__ import annotations

import torch
from linear_operator import to_dense
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from .structured import Index, Structured, broadcast, expand_batch, is_all


class Features(Structured):
    """A (..., rows, F) feature matrix that is cheaper to use than to form."""

    num_outputs: int

    def _scaled(self, factor: Tensor) -> Root:
        raise NotImplementedError

    def _rows(self, index: Index) -> Root:
        raise NotImplementedError

    def _select(self, rows: Index, columns: Index) -> Root:
        root = select_rows(self, rows)
        return root if is_all(columns, self.shape[-1]) else to_dense(root)[..., columns]

    def transposed(self) -> DenseLinearOperator:
        return DenseLinearOperator(self.to_dense().mT)

    def _whole_points(self, index: Index) -> slice | None:
        """The points whose rows are exactly `index`, if it is such a slice."""
        if isinstance(index, slice):
            start, stop, step = index.indices(self.shape[-2])
            if step == 1 and start % self.num_outputs == 0 and stop % self.num_outputs == 0:
                return slice(start // self.num_outputs, stop // self.num_outputs)
        return None


Root = Tensor | Features


class MixedFeatures(Features):
    """Features of a vector field whose outputs share one scalar basis.

    `Phi[(i, o), (m, k)] = sum_b basis[i, m, b] * mixing[m, b, o, k]`, with rows point-major and columns
    m-major. While the noise depends on the output alone, the marginal likelihood and its gradient come from
    the Gram matrix of the basis, and `Phi` is never formed.

    Args:
        basis: (..., n, M, b).
        mixing: (..., M, b, outputs, f).

    Example:
        >>> MixedFeatures(torch.randn(100, 8, 2), torch.randn(8, 2, 6, 4)).shape
        torch.Size([600, 32])
    """

    _event_dims = (3, 4)

    def __init__(self, basis: Tensor, mixing: Tensor) -> None:
        if basis.dim() < 3 or mixing.dim() < 4 or basis.shape[-2:] != mixing.shape[-4:-2]:
            raise ValueError(
                "Expected basis (..., n, M, b) and mixing (..., M, b, outputs, f), "
                f"got {tuple(basis.shape)} and {tuple(mixing.shape)}."
            )
        super().__init__(basis, mixing)
        self.basis, self.mixing = basis, mixing
        self.num_outputs = mixing.shape[-2]

    def full_shape(self) -> torch.Size:
        batch = broadcast(self.basis.shape[:-3], self.mixing.shape[:-4])
        points, groups = self.basis.shape[-3:-1]
        return torch.Size((*batch, points * self.num_outputs, groups * self.mixing.shape[-1]))

    def to_dense(self) -> Tensor:
        return torch.einsum("...imb,...mbok->...iomk", self.basis, self.mixing).flatten(-2).flatten(-3, -2)

    def _coefficients(self, weights: Tensor) -> Tensor:
        """The (..., M * b, outputs * columns) matrix that the basis is multiplied by, for given weights."""
        groups, width, outputs, count = self.mixing.shape[-4:]
        product = self.mixing.flatten(-3, -2) @ weights.unflatten(-2, (groups, count))
        return product.reshape(*product.shape[:-3], groups * width, outputs * weights.shape[-1])

    def _moments(self, values: Tensor) -> Tensor:
        """The basis applied to (..., rows, columns) values, as (..., M, b * outputs, columns)."""
        points, groups, width = self.basis.shape[-3:]
        by_point = values.unflatten(-2, (points, self.num_outputs)).flatten(-2)
        product = self.basis.flatten(-2).mT @ by_point
        return product.reshape(*product.shape[:-2], groups, width * self.num_outputs, values.shape[-1])

    def times(self, rhs: Tensor) -> Tensor:
        product = self.basis.flatten(-2) @ self._coefficients(rhs)
        return product.unflatten(-1, (self.num_outputs, rhs.shape[-1])).flatten(-3, -2)

    def transposed_times(self, rhs: Tensor) -> Tensor:
        return (self.mixing.flatten(-3, -2).mT @ self._moments(rhs)).flatten(-3, -2)

    def _scaled(self, factor: Tensor) -> Root:
        return MixedFeatures(self.basis, self.mixing * factor[..., None, None, None, None])

    def _rows(self, index: Index) -> Root:
        points = self._whole_points(index)
        if points is None:
            return self.to_dense()[..., index, :]
        return MixedFeatures(self.basis[..., points, :, :], self.mixing)


def select_rows(root: Root, index: Index) -> Root:
    """`root[..., index, :]`, structured where it can be."""
    if is_all(index, root.shape[-2]):
        return root
    return root[..., index, :] if isinstance(root, Tensor) else root._rows(index)


def scaled(root: Root, factor: Tensor) -> Root:
    """`root` times one constant per batch entry."""
    return root * factor[..., None, None] if isinstance(root, Tensor) else root._scaled(factor)


def transposed_times(root: Root, rhs: Tensor) -> Tensor:
    """`root.mT @ rhs`, without forming the root."""
    return root.mT @ rhs if isinstance(root, Tensor) else root.transposed_times(rhs)


def side_by_side(first: Root, second: Root) -> Root:
    """The columns of `first`, then those of `second`."""
    batch = broadcast(first.shape[:-2], second.shape[:-2])
    first, second = expand_batch(first, batch), expand_batch(second, batch)
    if (
        isinstance(first, MixedFeatures)
        and isinstance(second, MixedFeatures)
        and first.mixing.shape[-3:] == second.mixing.shape[-3:]
    ):
        return MixedFeatures(
            torch.cat([expand_batch(root.basis, batch, 3) for root in (first, second)], -2),
            torch.cat([expand_batch(root.mixing, batch, 4) for root in (first, second)], -4),
        )
    return torch.cat([to_dense(first), to_dense(second)], -1)
