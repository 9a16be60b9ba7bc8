"""A few combinations of rows that hold all of a matrix, by the range finder of Halko and others."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

_FIRST_BLOCK, _LARGEST_BLOCK = 48, 128


def leading_rows(matrix: Tensor, is_negligible: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
    """Orthonormal rows `basis` (r, N), and `basis @ matrix`.

    `is_negligible` says whether (...) a remainder may be dropped, given its columns' squares (..., F).
    """
    generator, rest = torch.Generator().manual_seed(0), matrix.clone()
    basis, found, squares = matrix.new_zeros(0, len(matrix)), [matrix[:0]], _column_squares(matrix)
    while (room := min(matrix.shape) - len(basis)) and not is_negligible(squares):
        size = min(_FIRST_BLOCK + len(basis) // 2, _LARGEST_BLOCK, room)
        probes = torch.randn(rest.shape[1], size, generator=generator, dtype=torch.float32, device="cpu")
        block = torch.linalg.qr(rest @ probes.to(rest)).Q
        if len(basis):  # Rounding has left some of the earlier directions.
            block = torch.linalg.qr(block - basis.T @ (basis @ block)).Q
        basis = torch.cat([basis, block.T])
        found.append(block.T @ rest)
        squares = _column_squares(rest.addmm_(block, found[-1], alpha=-1))
    # The last block may have gone further than is needed.
    spare = is_negligible(squares + found[-1].flip(0).square().cumsum(0))
    count = len(basis) - int(spare.sum())
    return basis[:count], torch.cat(found)[:count]


def _column_squares(matrix: Tensor) -> Tensor:
    return sum((part.square().sum(0) for part in matrix.split(_LARGEST_BLOCK)), matrix[:0].sum(0))
