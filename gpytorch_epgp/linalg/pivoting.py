"""Choosing columns that span a matrix. torch has no factorisation with pivots, so SciPy's run on the CPU."""

from __future__ import annotations

import torch
from scipy import linalg
from torch import Tensor

from .blocks import gram

_GRAM_ROUNDING = 3e-8  # Of the longest column: what is shorter is lost in a Gram matrix.


def independent_columns(matrix: Tensor, least: float) -> Tensor:
    """The numbers of some columns, from whose span no other is further than `least`."""
    if _GRAM_ROUNDING * float(matrix.norm(dim=0).max()) < least:
        _, order, rank, _ = linalg.lapack.dpstrf(gram(matrix).cpu().numpy(), tol=least**2)
        chosen = order[: min(rank, len(matrix))] - 1
    else:
        short = torch.linalg.qr(matrix, "r").R if len(matrix) > 2 * matrix.shape[1] else matrix
        upper, order = linalg.qr(short.cpu().numpy(), mode="r", pivoting=True, check_finite=False)
        chosen = order[: (abs(upper.diagonal()) > least).sum()]
    return torch.as_tensor(chosen, dtype=torch.long, device=matrix.device)
