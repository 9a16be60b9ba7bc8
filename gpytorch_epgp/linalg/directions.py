"""The variances of a posterior, from the few directions of its weights that the data inform."""

from __future__ import annotations

import torch
from torch import Tensor

# Information, as a share of the prior's, that may be left out. Variances grow by at most twice this share.
_NEGLIGIBLE = 5e-4
_BLOCK = 96


class InformedDirections:
    """For standard normal weights that are read by `rows` (N, F) with unit noise.

    The weights' covariance is S = I - V diag(1 - d) V^T, where V (F, r) holds the right singular vectors that
    matter, and d = 1 / (1 + sigma^2).

    Args:
        basis: If given, the rows are `rows @ basis.T`, and this has orthonormal columns.
        excess: As in `WeightPosterior`.
    """

    def __init__(self, rows: Tensor, basis: Tensor | None, excess: Tensor | None) -> None:
        _, strengths, vectors = torch.linalg.svd(_combined(rows), full_matrices=False)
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


def _combined(rows: Tensor) -> Tensor:
    """Fewer rows with all but the same Gram matrix, by the randomised range finder of Halko and others."""
    if min(rows.shape) <= 2 * _BLOCK:
        return rows
    generator, rest, found = torch.Generator().manual_seed(0), rows.clone(), []
    for _ in range(0, min(rows.shape), _BLOCK):
        probes = torch.randn(rows.shape[1], _BLOCK, generator=generator, device="cpu").to(rows)
        combinations = torch.linalg.qr(rest @ probes).Q
        found.append(combinations.T @ rest)
        if rest.addmm_(combinations, found[-1], alpha=-1).norm() ** 2 < _NEGLIGIBLE:
            return torch.cat(found)
    return rows
