"""The variances of a posterior, from the few directions of its weights that matter."""

from __future__ import annotations

import torch
from torch import Tensor

from .ranges import leading_rows

# Information, as a share of the prior's, that may be left out. Variances grow by at most twice this share.
_NEGLIGIBLE = 5e-4
_FEW_ROWS = 192
_PROBES = 16
_SPARE_SHARE = 3e-4  # Of a sampled point's variance, which a `VisibleRoot` may leave out.
# So many probes put a remainder of 2% of a variance below this share only once in 30,000 times.
_DOUBTFUL_SHARE = 3e-3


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


class VisibleRoot:
    """A `root` (F, K) of the weights' covariance, cut down to what points like a `sample` (N, F) can see.

    Attributes:
        weights: Those combinations (F, r) of its columns, and then random ones that measure the remainder.
    """

    def __init__(self, root: Tensor, sample: Tensor) -> None:
        seen = torch.nn.functional.normalize(sample @ root, dim=1, eps=1e-300)
        basis, _ = leading_rows(seen.T, lambda squares: squares.amax(-1) < _SPARE_SHARE)
        generator = torch.Generator().manual_seed(1)
        probes = torch.randn(root.shape[1], _PROBES, generator=generator, device="cpu").to(root)
        self.weights = root @ torch.cat([basis.T, (probes - basis.T @ (basis @ probes)) / _PROBES**0.5], 1)

    @staticmethod
    def variances(sums: Tensor) -> tuple[Tensor, Tensor]:
        """Those (...) from `features @ weights`, and which of them may be more than 2% off."""
        squares = sums.square()
        variances = squares.sum(-1)
        return variances, squares[..., -_PROBES:].sum(-1) > _DOUBTFUL_SHARE * variances
