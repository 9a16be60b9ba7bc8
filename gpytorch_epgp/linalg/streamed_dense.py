"""Dense covariances whose entries are formed only when needed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from . import chunks
from .operators import ExactDenseOperator, ExactOperator
from .streamed_features import StreamedFeatures, tag_rows, untag_rows
from .structured import BatchMap, Index

Evaluate = Callable[..., Tensor]


class StreamedDense(ExactOperator):
    """An `ExactDenseOperator` that forms its entries on demand, a chunk of rows at a time.

    Diagonals, matrix products, sums, scaling and slices never form the whole matrix. Factorisations,
    elementwise products and batch operations do.

    Args:
        x1: (n, d) floating-point inputs of the rows.
        x2: (m, d) inputs of the columns.
        tensors: Everything else the entries depend on. Gradients reach `x1`, `x2` and these alone.
        evaluate: A pure, picklable `evaluate(x1, x2, diag, *tensors)` giving the
            (n * num_outputs, m * num_outputs) block, point-major, or if `diag` its diagonal.
        num_outputs: Rows and columns per point.

    Example:
        >>> def linear(x1, x2, diag):
        ...     return (x1 * x2).sum(-1) if diag else x1 @ x2.T
        >>> x = torch.randn(100_000, 2)
        >>> StreamedDense(x, x, evaluate=linear).diagonal().shape
        torch.Size([100000])
    """

    def __init__(
        self, x1: Tensor, x2: Tensor, *tensors: Tensor, evaluate: Evaluate, num_outputs: int = 1
    ) -> None:
        if x1.dim() != 2 or x2.dim() != 2:
            shapes = f"{tuple(x1.shape)} and {tuple(x2.shape)}"
            raise ValueError(f"Streaming needs unbatched (n, d) inputs, got shapes {shapes}.")
        super().__init__(x1, x2, *tensors, evaluate=evaluate, num_outputs=num_outputs)
        self.x1, self.x2, self.tensors = x1, x2, tensors
        self.function, self.num_outputs = evaluate, num_outputs

    def full_shape(self) -> torch.Size:
        return torch.Size((len(self.x1) * self.num_outputs, len(self.x2) * self.num_outputs))

    def _as_rows(self) -> StreamedFeatures:
        return StreamedFeatures(
            self.x1,
            self.x2,
            *self.tensors,
            evaluate=partial(_rows, self.function),
            num_outputs=self.num_outputs,
            num_features=self.shape[-1],
        )

    def to_dense(self) -> Tensor:
        return self._as_rows().to_dense()

    def times(self, rhs: Tensor) -> Tensor:
        return self._as_rows().times(rhs)

    def diagonal_entries(self) -> Tensor:
        def by_point(x1: Tensor, x2: Tensor, *tensors: Tensor) -> Tensor:
            return self.function(x1, x2, True, *tensors).reshape(len(x1), self.num_outputs)

        # Room for a kernel that forms each point's whole block, with temporaries.
        step = max(chunks.CHUNK_ENTRIES // (16 * self.num_outputs**2), 1)
        return chunks.map_chunks(by_point, [self.x1, self.x2], self.tensors, step).flatten()

    def _with(self, x1: Tensor, x2: Tensor, *extras: Tensor, **changes: object) -> StreamedDense:
        return StreamedDense(x1, x2, *self.tensors, *extras, **{**self.keywords, **changes})

    def transposed(self) -> ExactOperator:
        return self._with(self.x2, self.x1, evaluate=partial(_transposed, self.function))

    def rebatched(self, batch_shape: Sequence[int], change: BatchMap) -> ExactOperator:
        return ExactDenseOperator(self.to_dense()).rebatched(batch_shape, change)

    def times_constant(self, factor: Tensor) -> ExactOperator:
        if factor.dim():
            return ExactDenseOperator(self.to_dense()).times_constant(factor)
        return self._with(self.x1, self.x2, factor, evaluate=partial(_scaled, self.function))

    def _select(self, rows: Index, columns: Index) -> ExactOperator:
        outputs = self.num_outputs
        if outputs == 1:
            return self._with(self.x1[rows], self.x2[columns])
        x1, x2 = tag_rows(self.x1, outputs, rows), tag_rows(self.x2, outputs, columns)
        return self._with(x1, x2, evaluate=partial(_picked, self.function, outputs), num_outputs=1)


def _rows(evaluate: Evaluate, x1: Tensor, x2: Tensor, *tensors: Tensor) -> Tensor:
    return evaluate(x1, x2, False, *tensors)


def _transposed(evaluate: Evaluate, x1: Tensor, x2: Tensor, diag: bool, *tensors: Tensor) -> Tensor:
    block = evaluate(x2, x1, diag, *tensors)
    return block if diag else block.mT


def _scaled(evaluate: Evaluate, x1: Tensor, x2: Tensor, diag: bool, *tensors: Tensor) -> Tensor:
    return evaluate(x1, x2, diag, *tensors[:-1]) * tensors[-1]


def _picked(evaluate: Evaluate, outputs: int, x1: Tensor, x2: Tensor, diag: bool, *tensors: Tensor) -> Tensor:
    if not diag:
        (x1, rows), (x2, columns) = untag_rows(x1, outputs), untag_rows(x2, outputs)
        return evaluate(x1, x2, False, *tensors)[rows][:, columns]
    if torch.equal(x1[:, -1], x2[:, -1]):
        diagonal = evaluate(x1[:, :-2], x2[:, :-2], True, *tensors).reshape(len(x1), outputs)
        return diagonal.gather(1, x1[:, -1:].long()).squeeze(1)
    # Entries between different outputs are not on the kernel's own diagonal.
    pairs = zip(x1.split(128), x2.split(128), strict=True)
    return torch.cat([_picked(evaluate, outputs, a, b, False, *tensors).diagonal() for a, b in pairs])
