"""Covariances of weighted sums, each over its own consecutive rows of another covariance."""

from __future__ import annotations

from functools import partial

import torch
from linear_operator import to_dense
from torch import Tensor

from . import chunks
from .features import Root, transposed_times
from .low_rank import LowRankOperator, LowRankProduct
from .operators import ExactOperator
from .streamed_features import Evaluate, StreamedFeatures, map_rows
from .structured import Index, broadcast

_DIAGONAL_ROWS = 256  # Of a dense covariance, formed at a time for the variances of their sums.
_INNER_CHUNKS = 4  # The terms of so many chunks' entries are formed at a time.


def weighted_sums(covariance: ExactOperator, left: Tensor, right: Tensor) -> ExactOperator:
    """`L @ covariance @ R^T`. Row i of L has the weights `left[i]` (..., N, T) in the columns from i T on."""
    if not isinstance(covariance, LowRankProduct):
        return WeightedSums(covariance, left, right)
    if isinstance(covariance, LowRankOperator) and (left is right or _are_same(left, right)):
        return LowRankOperator(summed_rows(covariance.root, left))
    return LowRankProduct(summed_rows(covariance.left, left), summed_rows(covariance.right, right))


def _are_same(left: Tensor, right: Tensor) -> bool:
    return not (left.requires_grad or right.requires_grad or left.is_meta) and torch.equal(left, right)


def summed_rows(root: Root, weights: Tensor) -> Root:
    """`L @ root`. A stream stays one."""
    if not isinstance(root, StreamedFeatures) or weights.dim() > 2:
        return _sums(to_dense(root), weights)
    step = max(_INNER_CHUNKS * chunks.CHUNK_ENTRIES // (weights.shape[-1] * root.num_features), 1)
    evaluate = partial(_streamed_sums, root.function, weights.shape[-1], root.x.shape[-1], step)
    x = torch.cat([root.x.reshape(len(weights), -1), weights.to(root.x)], 1)
    return StreamedFeatures(x, *root.tensors, evaluate=evaluate, num_features=root.num_features)


def variances_of_sums(covariance: ExactOperator, weights: Tensor) -> Tensor:
    """Those (k,) of the sums of all rows, with each column of `weights` (rows, k)."""
    if isinstance(covariance, LowRankOperator):
        return transposed_times(covariance.root, weights).square().sum(0)
    return (weights * covariance.times(weights)).sum(0).clamp_min(0)


class WeightedSums(ExactOperator):
    """`weighted_sums` of a covariance without low rank, formed only when it is needed."""

    _event_dims = (2, 2, 2)

    def __init__(self, terms: ExactOperator, left: Tensor, right: Tensor) -> None:
        super().__init__(terms, left, right)
        self.terms, self.left, self.right = terms, left, right

    def full_shape(self) -> torch.Size:
        batch = broadcast(*(each.shape[:-2] for each in (self.terms, self.left, self.right)))
        return batch + (self.left.shape[-2], self.right.shape[-2])

    def _as_rows(self) -> Root:
        rows = summed_rows(self.terms._as_rows(), self.left)
        return map_rows(rows, _summed_columns, self.right, batched=self.right.dim() > 2, width=self.shape[-1])

    def to_dense(self) -> Tensor:
        return to_dense(self._as_rows())

    def times(self, rhs: Tensor) -> Tensor:
        spread = (self.right.unsqueeze(-1) * rhs.unsqueeze(-2)).flatten(-3, -2)
        return _sums(self.terms.times(spread), self.left)

    def diagonal_entries(self) -> Tensor:
        spans = chunks.spans(self.shape[-1], max(_DIAGONAL_ROWS // self.left.shape[-1], 1))
        return torch.cat(
            [self._select(each, each).to_dense().diagonal(dim1=-2, dim2=-1) for each in spans], -1
        )

    def transposed(self) -> ExactOperator:
        return WeightedSums(self.terms.mT, self.right, self.left)

    def _select(self, rows: Index, columns: Index) -> ExactOperator:
        terms = self.terms._select(_terms_of(self.left, rows), _terms_of(self.right, columns))
        return WeightedSums(terms, self.left[..., rows, :], self.right[..., columns, :])

    def times_constant(self, factor: Tensor) -> ExactOperator:
        return WeightedSums(self.terms, self.left * factor[..., None, None], self.right)


def _terms_of(weights: Tensor, index: Index) -> Index:
    """The rows of the terms of some sums."""
    count, terms = weights.shape[-2:]
    if isinstance(index, slice) and index.indices(count)[2] == 1:
        return slice(*(terms * end for end in index.indices(count)[:2]))
    return torch.arange(count * terms, device=weights.device).view(count, terms)[index].flatten()


def _sums(table: Tensor, weights: Tensor) -> Tensor:
    return (weights.unsqueeze(-2).to(table) @ table.unflatten(-2, weights.shape[-2:])).squeeze(-2)


def _summed_columns(table: Root, weights: Tensor) -> Tensor:
    return (to_dense(table).unflatten(-1, weights.shape[-2:]) * weights.unsqueeze(-3)).sum(-1)


def _streamed_sums(
    evaluate: Evaluate, terms: int, width: int, step: int, x: Tensor, *tensors: Tensor
) -> Tensor:
    """Each row of `x` holds the inputs of its terms, each `width` wide, and then their weights."""
    parts = [
        _sums(to_dense(evaluate(own[:, :-terms].reshape(-1, width), *tensors)), own[:, -terms:])
        for own in x.split(step)
    ]
    return parts[0] if len(parts) == 1 else torch.cat(parts)
