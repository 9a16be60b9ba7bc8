"""The part of the LinearOperator contract that features and covariances share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from linear_operator import LinearOperator, to_linear_operator
from torch import Tensor

from ..internals import OperatorHooks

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
    return item.rebatched(batch_shape, change)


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


class Structured(OperatorHooks):
    """Derives batch operations and indexing from `rebatched` and `_select`."""

    # How many trailing dimensions of each constructor argument are not batch dimensions.
    _event_dims: tuple[int, ...] = (2, 2)

    def rebatched(self, batch_shape: Sequence[int], change: BatchMap) -> Any:
        pairs = zip(self.arguments, self._event_dims, strict=False)
        return type(self)(*(rebatch(arg, batch_shape, change, dims) for arg, dims in pairs))

    def _select(self, rows: Index, columns: Index) -> Any:
        raise NotImplementedError

    def repeat(self, *sizes: Any) -> Any:
        stock = LinearOperator.repeat(self, *sizes)  # checks the arguments
        if stock is self:
            return self
        counts = sizes[:-2]
        padded = (1,) * (len(counts) - self.batch_dim) + tuple(self.batch_shape)
        return to_linear_operator(
            self.rebatched(padded, lambda t: t.repeat(*counts, *[1] * (t.dim() - len(counts))))
        )

    def sliced(self, rows: Index, columns: Index, *batch_indices: Any) -> Any:
        result = self
        if not all(map(is_all, batch_indices, self.batch_shape)):
            result = self.rebatched(self.batch_shape, lambda tensor: tensor[batch_indices])
        if is_all(rows, self.shape[-2]) and is_all(columns, self.shape[-1]):
            return result
        return to_linear_operator(result._select(rows, columns))

    def matmul(self, other: Any) -> Any:
        # Plain autograd, because the stock product can be differentiated only once.
        if not isinstance(other, Tensor):
            return LinearOperator.matmul(self, other)
        if other.shape[-min(other.dim(), 2)] != self.shape[-1]:
            raise RuntimeError(f"Cannot multiply shapes {tuple(self.shape)} and {tuple(other.shape)}.")
        return self.times(other.unsqueeze(-1)).squeeze(-1) if other.dim() == 1 else self.times(other)

    def to(self, *args: Any, **kwargs: Any) -> Any:
        # The stock method would also turn a stream's integer tensors into floats.
        like = torch.empty(0, dtype=self.dtype, device=self.device).to(*args, **kwargs)
        parts = (t.to(like if t.is_floating_point() else like.device) for t in self.representation())
        return self.representation_tree()(*parts)

    def evaluate_kernel(self) -> Any:
        return self
