"""Feature matrices too large to hold, evaluated a chunk of points at a time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import torch
from linear_operator import to_dense
from torch import Tensor

from ..internals import is_transformed
from . import chunks
from .features import Features, MixedFeatures, Root, scaled, transposed_times
from .structured import BatchMap, Index, rebatch

Evaluate = Callable[..., Root]


class StreamedFeatures(Features):
    """A feature matrix whose rows are `evaluate(x[chunk], *tensors)`, formed only a chunk at a time.

    Sums, scaling and row selection stay streamed. Batch operations form the whole matrix.

    Args:
        x: (n, d) floating-point inputs.
        tensors: Everything else the features depend on. Gradients reach `x` and these alone.
        evaluate: A pure, picklable function giving a (points * num_outputs, num_features) tensor or
            `MixedFeatures`, rows point-major.
        num_outputs: Rows per point.
        num_features: Columns.

    Example:
        >>> x, weights = torch.randn(1000, 2), torch.randn(2, 8)
        >>> StreamedFeatures(x, weights, evaluate=torch.matmul, num_outputs=1, num_features=8).shape
        torch.Size([1000, 8])
    """

    def __init__(
        self, x: Tensor, *tensors: Tensor, evaluate: Evaluate, num_outputs: int = 1, num_features: int
    ) -> None:
        if x.dim() != 2:
            raise ValueError(f"Streaming needs unbatched (n, d) inputs, got shape {tuple(x.shape)}.")
        super().__init__(x, *tensors, evaluate=evaluate, num_outputs=num_outputs, num_features=num_features)
        self.x, self.tensors, self.function = x, tensors, evaluate
        self.num_outputs, self.num_features = num_outputs, num_features

    def full_shape(self) -> torch.Size:
        return torch.Size((len(self.x) * self.num_outputs, self.num_features))

    def _step(self, min_rows: int = 0) -> int:
        """Points per chunk."""
        rows = max(chunks.CHUNK_ENTRIES // max(self.num_features, 1), min_rows)
        return max(rows // self.num_outputs, 1)

    def _block(self, x: Tensor, *tensors: Tensor) -> Root:
        block = self.function(x, *tensors)
        expected = (len(x) * self.num_outputs, self.num_features)
        if block.shape != expected:
            raise ValueError(f"`evaluate` must return shape {expected}, got {tuple(block.shape)}.")
        return block

    def _collect(self, function: Callable[..., Tensor], *extras: Tensor) -> Tensor:
        """`function(block, *extras)` for all blocks, stacked along the rows."""
        count = len(self.tensors)

        def by_point(x: Tensor, *tensors: Tensor) -> Tensor:
            rows = function(self._block(x, *tensors[:count]), *tensors[count:])
            return rows.movedim(-2, 0).unflatten(0, (len(x), self.num_outputs))

        result = chunks.map_chunks(by_point, [self.x], [*self.tensors, *extras], self._step())
        return result.flatten(0, 1).movedim(0, -2).contiguous()

    def to_dense(self) -> Tensor:
        return self._collect(to_dense)

    def times(self, rhs: Tensor) -> Tensor:
        return self._collect(torch.matmul, rhs)

    def transposed_times(self, rhs: Tensor) -> Tensor:
        def part(x: Tensor, values: Tensor, *tensors: Tensor) -> Tensor:
            return transposed_times(self._block(x, *tensors), values.flatten(0, 1).movedim(0, -2))

        by_point = rhs.movedim(-2, 0).unflatten(0, (len(self.x), self.num_outputs))
        return chunks.map_chunks(part, [self.x, by_point], self.tensors, self._step(), add=True)

    def rebatched(self, batch_shape: Sequence[int], change: BatchMap) -> Tensor:
        return rebatch(self.to_dense(), batch_shape, change)

    def _with(self, x: Tensor, *extras: Tensor, **changes: object) -> StreamedFeatures:
        return StreamedFeatures(x, *self.tensors, *extras, **{**self.keywords, **changes})

    def _scaled(self, factor: Tensor) -> Root:
        return map_rows(self, scaled, factor, batched=factor.dim() > 0)

    def _rows(self, index: Index) -> StreamedFeatures:
        points = index if self.num_outputs == 1 else self._whole_points(index)
        if points is not None:
            return self._with(self.x[points])
        evaluate = partial(_picked, self.function, self.num_outputs)
        return self._with(tag_rows(self.x, self.num_outputs, index), evaluate=evaluate, num_outputs=1)


def as_streamed(root: Root) -> StreamedFeatures:
    """View an unbatched root as a stream."""
    if isinstance(root, StreamedFeatures):
        return root
    width = root.shape[-1]
    if isinstance(root, MixedFeatures):
        x, outputs = root.basis.flatten(-2), root.num_outputs
        return StreamedFeatures(x, root.mixing, evaluate=_mixed, num_outputs=outputs, num_features=width)
    return StreamedFeatures(to_dense(root), evaluate=to_dense, num_features=width)


def map_rows(
    root: Root, function: Evaluate, *extras: Tensor, batched: bool, width: int | None = None
) -> Root:
    """`function(root, *extras)` for a function that treats each row alone; lazy unless there are batches."""
    if batched or root.dim() > 2 or is_transformed():
        return function(to_dense(root) if isinstance(root, StreamedFeatures) else root, *extras)
    stream = as_streamed(root)
    evaluate = partial(_then, stream.function, len(stream.tensors), function)
    width = stream.num_features if width is None else width
    return stream._with(stream.x, *extras, evaluate=evaluate, num_features=width)


def combine_rows(first: Root, second: Root, function: Evaluate, width: int) -> Root:
    """`function(first, second)` for a function that treats each row alone; streamed if either root is."""
    roots = first, second
    if not any(isinstance(root, StreamedFeatures) for root in roots):
        return function(*roots)
    if first.dim() > 2 or second.dim() > 2:
        return function(*map(to_dense, roots))
    one, two = map(as_streamed, roots)
    if one.num_outputs != two.num_outputs:
        every = torch.arange(one.shape[0], device=one.device)
        one, two = one._rows(every), two._rows(every)
    evaluate = partial(_both, one.function, two.function, one.x.shape[1], len(one.tensors), function)
    return one._with(torch.cat([one.x, two.x], 1), *two.tensors, evaluate=evaluate, num_features=width)


def tag_rows(x: Tensor, num_outputs: int, index: Index) -> Tensor:
    """One input per selected row: its point, followed by the point's number and the output's."""
    rows = torch.arange(len(x) * num_outputs, device=x.device)[index]
    points = rows // num_outputs
    return torch.cat([x[points], torch.stack([points, rows % num_outputs], 1).to(x.dtype)], 1)


def untag_rows(tagged: Tensor, num_outputs: int) -> tuple[Tensor, Tensor]:
    """The points behind tagged rows, neighbours sharing one, and where each row is among their outputs."""
    starts = torch.ones(len(tagged), dtype=torch.bool, device=tagged.device)
    starts[1:] = (tagged[1:, :-1] != tagged[:-1, :-1]).any(1)
    return tagged[starts, :-2], (starts.cumsum(0) - 1) * num_outputs + tagged[:, -1].long()


# Derived streams are partial applications of these functions, because closures do not pickle.


def _mixed(basis: Tensor, mixing: Tensor) -> Root:
    return MixedFeatures(basis.unflatten(-1, mixing.shape[:2]), mixing)


def _picked(evaluate: Evaluate, num_outputs: int, tagged: Tensor, *tensors: Tensor) -> Root:
    x, rows = untag_rows(tagged, num_outputs)
    return to_dense(evaluate(x, *tensors))[rows]


def _then(evaluate: Evaluate, count: int, function: Evaluate, x: Tensor, *tensors: Tensor) -> Root:
    return function(evaluate(x, *tensors[:count]), *tensors[count:])


def _both(
    one: Evaluate, two: Evaluate, columns: int, count: int, function: Evaluate, x: Tensor, *tensors: Tensor
) -> Root:
    return function(one(x[:, :columns], *tensors[:count]), two(x[:, columns:], *tensors[count:]))
