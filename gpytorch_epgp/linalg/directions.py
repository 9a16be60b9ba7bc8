"""The variances of a posterior, from the few directions of its weights that the data inform."""

from __future__ import annotations

import torch
from torch import Tensor

from .ranges import leading_rows

# Information, as a share of the prior's, that may be left out. Variances grow by at most twice this share.
_NEGLIGIBLE = 5e-4
_FEW_ROWS = 192


class InformedDirections:
    """For standard normal weights that are read by `rows` (N, F) with unit noise.

    The weights' covariance is S = I - V diag(1 - d) V^T, where V (F, r) holds the right singular vectors that
    matter, and d = 1 / (1 + sigma^2).

    Args:
        basis: If given, the rows are `rows @ basis.T`, and this has orthonormal columns.
        excess: As in `WeightPosterior`.
    """

    def __init__(self, rows: Tensor, basis: Tensor | None, excess: Tensor | None) -> None:
        if min(rows.shape) > _FEW_ROWS:
            _, rows = leading_rows(rows, lambda squares: squares.sum(-1) < _NEGLIGIBLE)
        _, strengths, vectors = torch.linalg.svd(rows, full_matrices=False)
        matters = strengths.square() > _NEGLIGIBLE
        squares, vectors = strengths[matters].square(), vectors[matters].T
        self.vectors = (vectors if basis is None else basis @ vectors).contiguous()
        self.explained = (self.vectors * (squares / (1 + squares))).T.contiguous()
        self.shares = squares / (1 + squares).square()
        self.factors = self.vectors.new_ones(len(self.vectors)) + (0 if excess is None else excess)

    def variances(self, features: Tensor) -> Tensor:
        """The diagonal (N,) of Phi (S + S excess S) Phi^T. It is a sum of squares, so nothing cancels."""
        along = features @ self.vectors
        left = torch.addmm(features, along, self.explained, alpha=-1)
        return left.square_() @ self.factors + along.square_() @ self.shares
