"""Small tensor helpers shared by the spectral code, which always computes in float64."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn


def to_bits(values: Any) -> Tensor:
    """Store float64 values as integers: `.to(device)` moves such a buffer, and `.float()` cannot round it."""
    values = values.double() if torch.is_tensor(values) else torch.as_tensor(values, dtype=torch.float64)
    return values.clone().contiguous().view(torch.int64)


def from_bits(bits: Tensor) -> Tensor:
    # A trace cannot hold a view with another dtype.
    return torch.view_copy(bits, torch.float64) if torch.jit.is_tracing() else bits.view(torch.float64)


def resize_buffers(module: nn.Module, names: Sequence[str], state: Mapping[str, Tensor], prefix: str) -> None:
    """Give these buffers the sizes that they have in `state`, so that it can be loaded."""
    for name in names:
        if prefix + name in state:
            setattr(module, name, torch.empty_like(state[prefix + name], device=getattr(module, name).device))


def nonzero(values: Tensor) -> Tensor:
    """`values` with ones for its zeros, so that dividing by it leaves no NaN in any gradient."""
    return values.masked_fill(values == 0, 1)


def exponential(values: Tensor) -> Tensor:
    """`values.exp()`. torch's own is several times slower for complex values."""
    if not values.is_complex():
        return values.exp()
    size, phase = values.real.contiguous().exp(), values.imag.contiguous()
    return torch.complex(size * phase.cos(), size * phase.sin())


def safe_sqrt(values: Tensor) -> Tensor:
    """The square root, with gradient zero where the true one is infinite."""
    return torch.where(values == 0, torch.zeros_like(values), nonzero(values).sqrt())


def orthonormal_columns(matrix: Tensor, rank: int, tolerance: float, metric: Tensor | None = None) -> Tensor:
    """`rank` orthonormal combinations of the columns of `matrix` (..., rows, columns), by Gram-Schmidt.

    Unlike QR and SVD this has finite gradients where the rank drops: a column shorter than `tolerance` comes
    back as zero. `metric` (..., rows, 1) weighs the rows in the inner product.
    """

    def inner(left: Tensor, right: Tensor) -> Tensor:
        product = left.conj() * right
        return (product if metric is None else product * metric).sum(-2, keepdim=True)

    # Columns often tie in length. Rounding must not pick among them, or the basis would jump about.
    preference = 1 - 1e-6 * torch.arange(matrix.shape[-1], device=matrix.device, dtype=torch.float64)
    found: list[Tensor] = []
    for step in range(rank):
        column = matrix
        if matrix.shape[-1] > 1:
            pivot = (inner(matrix.detach(), matrix.detach()).real * preference).argmax(-1, keepdim=True)
            column = matrix.gather(-1, pivot.expand(*matrix.shape[:-1], 1))
        for earlier in found:  # A second pass removes what cancellation left of the first.
            column = column - earlier * inner(earlier, column)
        length = inner(column, column).real
        kept = length > tolerance**2
        found.append(column * (torch.where(kept, length, 1.0).rsqrt() * kept))
        if step + 1 < rank:
            matrix = matrix - found[-1] * inner(found[-1], matrix)
    return torch.cat(found, -1)
