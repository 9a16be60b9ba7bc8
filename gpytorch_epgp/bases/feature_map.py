"""The root of a finite kernel, in the cheapest form that its size and structure allow."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from linear_operator import LinearOperator
from torch import Tensor

from ..internals import is_transformed
from ..linalg import MixedFeatures, StreamedFeatures
from ..observations.columns import Columns
from ..observations.rows import Rows
from ..spectral.features import ModeLayout, Modes, basis_functions, mode_features
from ..spectral.tensors import nonzero

# Matrices with more entries than this are evaluated in chunks.
STREAMING_SIZE = 2**24
_TABLE_ENTRIES = 2**22


class Basis(NamedTuple):
    """`width` real solutions at each of `size` nodes.

    Attributes:
        evaluate: A pure, picklable function of the coordinates (..., N, n), the output index (..., N) or
            None, and the `tensors`. It gives (..., N, outputs, width, size), with one output if indexed.
        tensors: All that the solutions depend on. Gradients reach these alone.
    """

    evaluate: Callable[..., Tensor]
    tensors: tuple[Tensor, ...]
    width: int
    size: int

    @classmethod
    def of(cls, modes: Modes, origin: Tensor) -> Basis:
        return cls(_Waves(modes.layout), (origin, *modes[1:]), modes.mixing.shape[-1], modes.mixing.shape[-4])


@dataclass(frozen=True)
class _Waves:
    layout: ModeLayout

    def __call__(self, x: Tensor, index: Tensor | None, origin: Tensor, *tensors: Tensor) -> Tensor:
        return mode_features((x - origin).to(tensors[0].dtype), Modes(self.layout, *tensors), index)

    def unmixed(self, x: Tensor, origin: Tensor, *tensors: Tensor) -> Tensor:
        offsets = (x - origin).to(tensors[0].dtype)
        return torch.stack(basis_functions(offsets, Modes(self.layout, *tensors)), -1)


def in_single_precision(basis: Basis) -> Basis:
    """Exponentials that are evaluated in float32, once the origin is subtracted. Other bases stay."""
    if (waves := wave_modes(basis)) is None:
        return basis
    origin, modes = waves
    if not all(modes.layout.imaginary):
        # A large exponential times a small amplitude would overflow, so the amplitude joins the exponent.
        sizes = nonzero(modes.mixing.detach().abs().amax((-3, -2, -1)))[..., None, None]
        axes = torch.arange(len(modes.layout.imaginary), device=sizes.device)
        support = modes.support - sizes.log() * (axes == modes.layout.imaginary.index(False))
        modes = modes._replace(support=support, mixing=modes.mixing / sizes.unsqueeze(-1))
    return basis._replace(tensors=(origin, *(each.float() for each in modes[1:])))


def wave_modes(basis: Basis) -> tuple[Tensor, Modes] | None:
    """The origin and the modes of a basis of exponentials."""
    if not isinstance(basis.evaluate, _Waves):
        return None
    return basis.tensors[0], Modes(basis.evaluate.layout, *basis.tensors[1:])


def is_node_major(bases: Sequence[Basis], columns: Columns) -> bool:
    """Whether the features of a kernel's root run node by node. Else the nodes vary fastest."""
    return _shares_basis([(each.evaluate, each.tensors) for each in bases], columns)


def _shares_basis(parts: Sequence[tuple[Callable[..., Tensor], Sequence[Tensor]]], columns: Columns) -> bool:
    """Whether several outputs mix few basis functions, whose Gram matrix is then the cheaper one."""
    if columns.rows_per_input == 1 or not all(isinstance(each, _Waves) for each, _ in parts):
        return False
    (functions, _, features), *others = {tensors[-1].shape[-3:] for _, tensors in parts}
    return not others and functions <= features


def by_basis(tensors: tuple[Tensor, ...], counts: Sequence[int]) -> list[tuple[Tensor, ...]]:
    """Each basis's own, of the `tensors` of several that have `counts` each."""
    spans = itertools.pairwise(itertools.accumulate(counts, initial=0))
    return [tensors[start:end] for start, end in spans]


@dataclass(frozen=True)
class FeatureMap:
    """Features as a pure function of the inputs and of all the bases' tensors, `counts` for each."""

    functions: tuple[Callable[..., Tensor], ...]
    counts: tuple[int, ...]
    columns: Columns
    dtype: torch.dtype

    def __call__(self, x: Tensor, *tensors: Tensor) -> Tensor | MixedFeatures:
        coordinates, index = self.columns.split(x)
        parts = list(zip(self.functions, by_basis(tensors, self.counts), strict=True))
        if _shares_basis(parts, self.columns):
            waves = [(each, own) for each, own in parts if isinstance(each, _Waves)]
            basis = _joined([each.unmixed(coordinates, *own) for each, own in waves], -2)
            mixing = _joined([own[-1] for _, own in waves], -4)
            batch = torch.broadcast_shapes(basis.shape[:-3], mixing.shape[:-4])
            basis, mixing = basis.expand(*batch, -1, -1, -1), mixing.expand(*batch, -1, -1, -1, -1)
            return MixedFeatures(basis.to(self.dtype), mixing.to(self.dtype))
        blocks = [each(coordinates, index, *own).flatten(-2).flatten(-3, -2) for each, own in parts]
        return _joined(blocks, -1).to(self.dtype)


def _joined(blocks: Sequence[Tensor], dim: int) -> Tensor:
    if len(blocks) == 1:
        return blocks[0]
    leading = torch.broadcast_shapes(*(block.shape[:dim] for block in blocks))
    return torch.cat([block.expand(*leading, *block.shape[dim:]) for block in blocks], dim)


def feature_root(
    x: Tensor, bases: Sequence[Basis], columns: Columns, dtype: torch.dtype, is_batched: bool
) -> Tensor | LinearOperator:
    """The features (..., N * rows per input, F) of all `bases`. `is_batched` says whether those are."""
    functions, counts = zip(*((basis.evaluate, len(basis.tensors)) for basis in bases), strict=True)
    evaluate = FeatureMap(functions, counts, columns, dtype)
    tensors = [tensor for basis in bases for tensor in basis.tensors]
    count, rows = sum(basis.width * basis.size for basis in bases), columns.rows_per_input
    if not is_batched and x.dim() == 2 and not is_transformed() and len(x) * rows * count > STREAMING_SIZE:
        return StreamedFeatures(
            x.to(dtype), *tensors, evaluate=evaluate, num_outputs=rows, num_features=count
        )
    return evaluate(x, *tensors)


def row_features(bases: Sequence[Basis], rows: Rows) -> Tensor:
    """The features (N, F) of `bases` at `rows`, node by node. Few points are held at a time."""
    return features_and_sizes(bases, rows, None)[0]


def features_and_sizes(bases: Sequence[Basis], rows: Rows, variances: Tensor | None) -> tuple[Tensor, Tensor]:
    """`row_features`, and the deviation (N,) that each row would have if its terms did not cancel.

    That is for weights with the `variances` (F,). Without them it is zero.
    """
    count = sum(basis.size * basis.width for basis in bases)
    step = inputs_at_a_time(count, rows.columns)
    if len(rows.x) <= step:
        features, squares = _features_and_squares(bases, rows, variances)
        return features, squares.sqrt()
    features, squares = rows.values.new_zeros(len(rows), count), torch.zeros_like(rows.values)
    for numbers, part in rows.by_inputs(step):
        for whole, own in zip(
            (features, squares), _features_and_squares(bases, part, variances), strict=True
        ):
            whole.index_add_(0, numbers, own)
    return features, squares.sqrt()


def _features_and_squares(
    bases: Sequence[Basis], rows: Rows, variances: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The table of all outputs is far larger than the rows, so only those are put in order."""
    coordinates, index = rows.columns.split(rows.x)
    features = rows.values.new_empty(len(rows), sum(basis.size * basis.width for basis in bases))
    squares, end = rows.values.new_zeros(len(rows.x) * rows.columns.rows_per_input), 0
    for basis in bases:
        span, shape = slice(end, end := end + basis.size * basis.width), (basis.size, basis.width)
        table = basis.evaluate(coordinates, index, *basis.tensors).flatten(-2).flatten(0, 1).contiguous()
        features[:, span].unflatten(1, shape).copy_(rows.of(table).unflatten(1, shape[::-1]).mT)
        if variances is not None:
            squares += table.square() @ variances[span].view(shape).T.flatten()
    if variances is None:
        return features, torch.zeros_like(rows.values)
    return features, rows.sums(rows.terms(squares.sqrt()).square())


def inputs_at_a_time(num_features: int, columns: Columns) -> int:
    return max(_TABLE_ENTRIES // max(num_features, 1) // columns.rows_per_input, 1)


def chosen_outputs(values: Tensor, index: Tensor | None) -> Tensor:
    """Of features (..., N, outputs, width, size), the one output that an `index` (..., N) names."""
    if index is None:
        return values
    return values.gather(-3, index[..., None, None, None].expand(*values.shape[:-3], 1, *values.shape[-2:]))
