"""The posterior given noisy rows, over the weights of features or over function values."""

from __future__ import annotations

from typing import Any

import torch
from linear_operator import to_dense
from torch import Tensor

from ..guards import holds
from . import dense
from .directions import InformedDirections
from .features import Root
from .least_squares import SOLVING_CONDITION, Design
from .low_rank import LowRankOperator
from .operators import ExactOperator
from .streamed_features import map_rows
from .structured import ALL, Index, broadcast, expand_batch, same_index, tile

_MOST_ENTRIES = 2**25


class WeightPosterior:
    """The posterior of standard normal weights `w`, given `values = root @ w + noise` where `seen`.

    If the weights' true variances are `1 + excess`, the mean's error has the covariance S + S excess S,
    where S is that of the posterior. With an `excess` (F,), that is the covariance reported.
    """

    def __init__(
        self,
        root: Root,
        noise: Tensor,
        values: Tensor,
        seen: Tensor | None,
        group: Any,
        excess: Tensor | None,
    ) -> None:
        self.excess = excess
        rows, width = root.shape[-2:]
        scale = noise.rsqrt() if seen is None else tile(noise.rsqrt(), rows) * seen
        values = values * tile(scale, rows)
        # Leading batch dimensions of the values alone, such as fantasies, share one factorisation.
        extra = values.shape[: max(values.dim() - max(root.dim() - 1, scale.dim()), 0)]
        values = values.reshape(extra.numel(), *values.shape[len(extra) :]).movedim(0, -1)
        batch = broadcast(root.shape[:-2], values.shape[:-2])
        root, scale = expand_batch(root, batch), expand_batch(scale, batch, 1)
        self.basis = self.narrow_root = None
        if width > rows and group is None and not torch.is_grad_enabled():
            # The data inform only the span of the rows; outside it the prior stands.
            self.basis, upper = torch.linalg.qr(to_dense(root).double().mT)
            root = self.narrow_root = upper.mT
        design, values = Design(root, scale, group), expand_batch(values, batch)
        self.rows = root, scale
        factor, mean = design.fit(values, SOLVING_CONDITION)
        if factor.condition > 1e5:  # the mean has fewer than 11 digits
            mean, _ = design.refine(values, factor, mean, max_condition=0)
        identity = dense.identity(root.shape[-1], mean)
        self.inner = dense.solve_upper(factor.lower, identity)
        if self.basis is not None:
            mean, self.inner = self.basis @ mean, (self.inner - identity) @ self.basis.mT
        self.mean = mean.movedim(-1, 0).reshape(*extra, *batch, width)

    def root(self) -> Tensor:
        """A (..., F, F) root of the weights' covariance; (..., F, 2 F) with an excess."""
        identity = dense.identity(self.mean.shape[-1], self.inner)
        root = self.inner if self.basis is None else identity + self.basis @ self.inner
        return root if self.excess is None else torch.cat([root, root @ root.mT * self.excess.sqrt()], -1)

    def predict(self, features: Root) -> Tensor:
        return (features @ self.mean.to(features.dtype).unsqueeze(-1)).squeeze(-1)

    def variances(self, features: Tensor) -> Tensor:
        """The diagonal of `covariance`, for a matrix of features."""
        factors = [self.inner] if self.basis is None else [self.basis, self.inner]
        if self.excess is None:
            return _times_root(features, *factors).square().sum(-1)
        return _with_excess(features, self.excess.sqrt(), *factors).square().sum(-1)

    def informed_directions(self) -> InformedDirections | None:
        """A quicker source of `variances`, unless the rows are too many to hold."""
        root, scale = self.rows
        if root.shape.numel() > _MOST_ENTRIES:
            return None
        rows = to_dense(root) * tile(scale, root.shape[-2]).unsqueeze(-1)
        return InformedDirections(rows, self.basis, self.excess)

    def covariance(self, features: Root) -> ExactOperator:
        inner, batched = self.inner.to(features.dtype), self.inner.dim() > 2
        factors = [inner] if self.basis is None else [self.basis.to(inner), inner]
        if self.excess is None:
            return LowRankOperator(map_rows(features, _times_root, *factors, batched=batched))
        deviations, width = self.excess.sqrt().to(inner), 2 * len(self.excess)
        return LowRankOperator(
            map_rows(features, _with_excess, deviations, *factors, batched=batched, width=width)
        )


class ValuePosterior:
    """The posterior given `values` of covariance `noisy`, of which rows `kept` and then `seen` count."""

    def __init__(self, noisy: ExactOperator, values: Tensor, kept: Index, seen: Tensor | None) -> None:
        signal, noise = noisy._split()
        self.kept = kept
        if seen is None:
            self.seen = values.new_ones(1)
            self.lower = signal._noisy_cholesky(noise)
        else:
            self.seen = seen.double()
            matrix = signal._noisy_matrix(noise) * self.seen.unsqueeze(-1) * self.seen.unsqueeze(-2)
            self.lower = dense.cholesky(matrix + torch.diag_embed(1 - self.seen), noisy.dtype)
        self.coefficients = self.solve(values.unsqueeze(-1))

    def solve(self, rhs: Tensor) -> Tensor:
        return dense.solve_upper(self.lower, dense.solve_lower(self.lower, rhs * self.seen.unsqueeze(-1)))

    def _observed(self, cross: ExactOperator) -> ExactOperator:
        return cross if self.kept is ALL else cross._select(ALL, self.kept)

    def predict(self, cross: ExactOperator) -> Tensor:
        return (self._observed(cross) @ self.coefficients.to(cross.dtype)).squeeze(-1)

    def covariance(self, prior: ExactOperator, cross: ExactOperator) -> ExactOperator:
        rows = self._observed(cross)._as_rows()
        explained = map_rows(rows, _whitened, self.lower, self.seen, batched=self.lower.dim() > 2)
        return Conditioned(prior, LowRankOperator(explained))


class Conditioned(ExactOperator):
    """A prior covariance less the part that the data explain. Rounding cannot make a variance negative."""

    def __init__(self, prior: ExactOperator, explained: ExactOperator) -> None:
        super().__init__(prior, explained)
        self.prior, self.explained = prior, explained

    def full_shape(self) -> torch.Size:
        return broadcast(self.prior.shape, self.explained.shape)

    def diagonal_entries(self) -> Tensor:
        return (self.prior.diagonal_entries() - self.explained.diagonal_entries()).clamp_min(0)

    def to_dense(self) -> Tensor:
        matrix = self.prior.to_dense() - self.explained.to_dense()
        return matrix - torch.diag_embed(dense.diagonal(matrix).clamp_max(0))

    def times(self, rhs: Tensor) -> Tensor:
        return self.prior.times(rhs) - self.explained.times(rhs)

    def transposed(self) -> ExactOperator:
        return Conditioned(self.prior.mT, self.explained.mT)

    def _select(self, rows: Index, columns: Index) -> ExactOperator:
        prior, explained = self.prior._select(rows, columns), self.explained._select(rows, columns)
        return (
            Conditioned(prior, explained) if same_index(rows, columns, self.shape[-1]) else prior - explained
        )

    def times_constant(self, factor: Tensor) -> ExactOperator:
        prior, explained = self.prior.times_constant(factor), self.explained.times_constant(factor)
        return Conditioned(prior, explained) if holds(factor > 0) else prior - explained


def _times_root(features: Root, *factors: Tensor) -> Tensor:
    """The root is one matrix, or the identity plus the product of two."""
    if len(factors) == 1:
        return features @ factors[0]
    features = to_dense(features)
    return features + features @ factors[0] @ factors[1]


def _with_excess(features: Root, deviations: Tensor, *factors: Tensor) -> Tensor:
    half = _times_root(features, *factors)
    return torch.cat([half, _times_root(half, *(each.mT for each in reversed(factors))) * deviations], -1)


def _whitened(cross: Root, lower: Tensor, seen: Tensor) -> Tensor:
    rows = to_dense(cross).double() * seen.unsqueeze(-2)
    return torch.linalg.solve_triangular(lower.mT, rows, upper=True, left=False).to(cross.dtype)
