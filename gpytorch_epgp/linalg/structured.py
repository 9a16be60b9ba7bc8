"""The part of the LinearOperator contract that features and covariances share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from linear_operator import LinearOperator, to_linear_operator
from torch import Tensor

Index = slice | Tensor
BatchMap = Callable[[Tensor], Tensor]
ALL = slice(None)


def is_all(index: Any, size: int) -> bool:
    """Whether an index is a slice that keeps everything."""
    return isinstance(index, slice) and index.indices(size) == (0, size, 1)


def same_index(first: Index, second: Index, size: int) -> bool:
    """Whether two indices are known to pick the same entries."""
    if isinstance(first, slice) and isinstance(second, slice):
        return first.indices(size) == second.indices(size)
    return isinstance(first, Tensor) and isinstance(second, Tensor) and torch.equal(first, second)


def tile(values: Tensor, size: int) -> Tensor:
    """Repeat (..., period) values along the last dimension to (..., size)."""
    period = values.shape[-1]
    if period in (1, size):
        return values.expand(*values.shape[:-1], size)
    return values.tile(size // period)


def rebatch(item: Any, batch_shape: Sequence[int], change: BatchMap, event_dims: int = 2) -> Any:
    """Broadcast a tensor or an operator to `batch_shape`, then apply `change` to its leading dimensions."""
    if isinstance(item, Tensor):
        return change(item.expand(*batch_shape, *item.shape[item.dim() - event_dims :]))
    return item._rebatch(batch_shape, change)


def expand_batch(item: Any, batch_shape: Sequence[int], event_dims: int = 2) -> Any:
    """Broadcast a tensor or an operator to `batch_shape`."""
    if tuple(item.shape[:-event_dims]) == tuple(batch_shape):
        return item
    return rebatch(item, batch_shape, lambda tensor: tensor, event_dims)


def broadcast(*shapes: Sequence[int]) -> torch.Size:
    """`torch.broadcast_shapes`, without its overhead in the usual case of equal shapes."""
    if all(shape == shapes[0] for shape in shapes):
        return torch.Size(shapes[0])
    return torch.broadcast_shapes(*shapes)


class Structured(LinearOperator):
    """Derives batch operations and indexing from `_rebatch` and `_select`."""

    # How many trailing dimensions of each constructor argument are not batch dimensions.
    _event_dims: tuple[int, ...] = (2, 2)

    def _check_args(self, *args: Any, **kwargs: Any) -> None:
        return None

    def _rebatch(self, batch_shape: Sequence[int], change: BatchMap) -> Any:
        pairs = zip(self._args, self._event_dims, strict=False)
        return type(self)(*(rebatch(arg, batch_shape, change, dims) for arg, dims in pairs))

    def _select(self, rows: Index, columns: Index) -> Any:
        raise NotImplementedError

    def _expand_batch(self, batch_shape: Sequence[int]) -> Any:
        return to_linear_operator(expand_batch(self, batch_shape))

    def _unsqueeze_batch(self, dim: int) -> Any:
        return to_linear_operator(self._rebatch(self.batch_shape, lambda tensor: tensor.unsqueeze(dim)))

    def _permute_batch(self, *dims: int) -> Any:
        return self._rebatch(self.batch_shape, lambda t: t.permute(*dims, *range(len(dims), t.dim())))

    def repeat(self, *sizes: Any) -> Any:
        stock = LinearOperator.repeat(self, *sizes)  # checks the arguments
        if stock is self:
            return self
        counts = sizes[:-2]
        padded = (1,) * (len(counts) - self.batch_dim) + tuple(self.batch_shape)
        return to_linear_operator(
            self._rebatch(padded, lambda t: t.repeat(*counts, *[1] * (t.dim() - len(counts))))
        )

    def _getitem(self, row_index: Index, col_index: Index, *batch_indices: Any) -> Any:
        result = self
        if not all(map(is_all, batch_indices, self.batch_shape)):
            result = self._rebatch(self.batch_shape, lambda tensor: tensor[batch_indices])
        if is_all(row_index, self.shape[-2]) and is_all(col_index, self.shape[-1]):
            return result
        return to_linear_operator(result._select(row_index, col_index))

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        return self.to_dense()[(*batch_indices, row_index, col_index)]

    def _bilinear_derivative(self, left_vecs: Tensor, right_vecs: Tensor) -> tuple[Tensor | None, ...]:
        return LinearOperator._bilinear_derivative(self, left_vecs, right_vecs)

    def matmul(self, other: Any) -> Any:
        # Plain autograd, because the stock product can be differentiated only once.
        if not isinstance(other, Tensor):
            return LinearOperator.matmul(self, other)
        if other.shape[-min(other.dim(), 2)] != self.shape[-1]:
            raise RuntimeError(f"Cannot multiply shapes {tuple(self.shape)} and {tuple(other.shape)}.")
        return self._matmul(other)

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self._times(rhs.unsqueeze(-1)).squeeze(-1) if rhs.dim() == 1 else self._times(rhs)

    def _times(self, rhs: Tensor) -> Tensor:
        return self.to_dense() @ rhs

    def to(self, *args: Any, **kwargs: Any) -> Any:
        # The stock method would also turn a stream's integer tensors into floats.
        like = torch.empty(0, dtype=self.dtype, device=self.device).to(*args, **kwargs)
        parts = (t.to(like if t.is_floating_point() else like.device) for t in self.representation())
        return self.representation_tree()(*parts)

    def evaluate_kernel(self) -> Any:
        return self
