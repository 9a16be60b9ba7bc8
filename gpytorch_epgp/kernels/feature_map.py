"""The root of a finite kernel, in the cheapest form that its size and structure allow."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from linear_operator import LinearOperator
from torch import Tensor

from ..linalg import MixedFeatures, StreamedFeatures
from ..spectral.features import Layout, Modes, basis_functions, mode_features
from .inputs import Columns

# Matrices with more entries than this are evaluated in chunks.
STREAMING_SIZE = 2**24


@dataclass(frozen=True)
class FeatureMap:
    """Features as a pure function of the inputs, the origin and the tensors of each sheet's modes."""

    layouts: tuple[Layout, ...]
    columns: Columns
    dtype: torch.dtype

    def __call__(self, x: Tensor, origin: Tensor, *tensors: Tensor) -> Tensor | MixedFeatures:
        coordinates, index = self.columns.split(x)
        coordinates = coordinates - origin
        sheets = [Modes(layout, *tensors[4 * k : 4 * k + 4]) for k, layout in enumerate(self.layouts)]
        if self._shares_basis(sheets):
            basis = _joined([torch.stack(basis_functions(coordinates, modes), -1) for modes in sheets], -2)
            mixing = _joined([modes.mixing for modes in sheets], -4)
            mixing = mixing.expand(*basis.shape[:-3], *mixing.shape[-4:])
            return MixedFeatures(basis.to(self.dtype), mixing.to(self.dtype))
        blocks = [mode_features(coordinates, modes, index).flatten(-2).flatten(-3, -2) for modes in sheets]
        return _joined(blocks, -1).to(self.dtype)

    def _shares_basis(self, sheets: Sequence[Modes]) -> bool:
        """Whether several outputs mix few basis functions, whose Gram matrix is then the cheaper one."""
        functions, outputs, features = sheets[0].mixing.shape[-3:]
        alike = all(modes.mixing.shape[-3:] == (functions, outputs, features) for modes in sheets)
        return alike and self.columns.rows_per_input > 1 and functions <= features


def _joined(blocks: Sequence[Tensor], dim: int) -> Tensor:
    if len(blocks) == 1:
        return blocks[0]
    leading = torch.broadcast_shapes(*(block.shape[:dim] for block in blocks))
    return torch.cat([block.expand(*leading, *block.shape[dim:]) for block in blocks], dim)


def feature_root(
    x: Tensor, origin: Tensor, sheets: Sequence[Modes], columns: Columns, dtype: torch.dtype
) -> Tensor | LinearOperator:
    """The features (..., N * rows per input, F) of all `sheets`."""
    evaluate = FeatureMap(tuple(modes.layout for modes in sheets), columns, dtype)
    tensors = [tensor for modes in sheets for tensor in modes[1:]]
    count = sum(modes.num_features for modes in sheets)
    is_batched = x.dim() > 2 or any(modes.mixing.dim() > 4 for modes in sheets)
    if not is_batched and len(x) * columns.rows_per_input * count > STREAMING_SIZE:
        return StreamedFeatures(
            x.to(dtype),
            origin,
            *tensors,
            evaluate=evaluate,
            num_outputs=columns.rows_per_input,
            num_features=count,
        )
    return evaluate(x, origin, *tensors)
