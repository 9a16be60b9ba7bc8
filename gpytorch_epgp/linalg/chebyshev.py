"""Chebyshev series on a box."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

_CHUNK_ENTRIES = 2**16  # So many stay in a processor's cache.
_LEAST_POINTS = 256


class Cell:
    """The box between two corners (n,). It is flat along all but its `axes`."""

    def __init__(self, low: Tensor, high: Tensor) -> None:
        self.low, self.high = low, high
        self.axes: list[int] = (high > low).nonzero()[:, 0].tolist()

    def shares(self, points: Tensor) -> Tensor:
        """Where (N, axes) the points lie between the corners, from 0 to 1."""
        return ((points - self.low) / (self.high - self.low))[:, self.axes]

    def points(self, shares: Tensor) -> Tensor:
        """The inverse of `shares`."""
        points = self.low.repeat(len(shares), 1)
        points[:, self.axes] += shares * (self.high - self.low)[self.axes]
        return points

    def bins(self, points: Tensor, count: int) -> Tensor:
        """The number (N,) of each point's part, if each axis is cut into `count`."""
        digits = (count * self.shares(points)).long().clamp(0, count - 1)
        return (digits * count ** torch.arange(len(self.axes), device=points.device)).sum(1)

    def nodes(self, counts: Sequence[int]) -> Tensor:
        """The grid (prod(counts), n) on which a series with so many orders along each axis is fitted."""
        shares = torch.cartesian_prod(*(node_shares(count, self.low) for count in counts))
        return self.points(shares.view(-1, len(counts)))


def node_shares(count: int, like: Tensor) -> Tensor:
    """Chebyshev's nodes (count,) from 1 to 0. They include the ends, where a thin layer could else hide."""
    return (1 + _angles(count, like).cos()) / 2


def _angles(count: int, like: Tensor) -> Tensor:
    return math.pi * torch.arange(count).to(like) / (count - 1)


def coefficients_along(values: Tensor, axis: int) -> Tensor:
    """Those of the series through `values`, which stand at the nodes along this `axis`."""
    count = values.shape[axis]
    orders = torch.arange(count).to(values)
    transform = orders.outer(_angles(count, values)).cos() * (2 / (count - 1))
    transform[[0, -1]] /= 2
    transform[:, [0, -1]] /= 2
    return (values.movedim(axis, -1) @ transform.T).movedim(-1, axis)


class Series:
    """That through the `values` (*counts, K) at the nodes of a `cell`."""

    def __init__(self, cell: Cell, values: Tensor) -> None:
        self.cell, self.counts, self.coefficients = cell, values.shape[:-1], values
        for axis in range(len(self.counts)):
            self.coefficients = coefficients_along(self.coefficients, axis)

    def nearest_nodes(self, points: Tensor) -> Tensor:
        """The number (N,) of one for each point."""
        turns = (2 * self.cell.shares(points).T.contiguous() - 1).clamp_(-1, 1).acos_() / math.pi
        numbers = torch.zeros_like(turns[0], dtype=torch.long)
        for along, count in zip(turns, self.counts, strict=True):
            numbers = count * numbers + ((count - 1) * along).round_().long()
        return numbers

    def __call__(self, points: Tensor) -> Tensor:
        """Its values (N, K)."""
        by_first = self.coefficients.flatten(1).T
        step = max(_CHUNK_ENTRIES // max(by_first.shape), _LEAST_POINTS)
        chunks = []
        for x in (2 * self.cell.shares(points) - 1).T.contiguous().split(step, 1):
            first, *others = map(_polynomials, x, self.counts)
            values = by_first @ first
            for along in others:
                values = values.unflatten(0, (len(along), -1)).mul_(along.unsqueeze(1)).sum(0)
            chunks.append(values)
        return torch.cat(chunks, 1).T


def _polynomials(x: Tensor, count: int) -> Tensor:
    """The first few (count, N) at `x`. With T(m + k) = 2 T(m) T(k) - T(m - k), each step doubles them."""
    table = x.new_empty(count, len(x))
    table[0], table[1], top = 1, x, 1
    while (more := min(top, count - 1 - top)) > 0:
        lower = table[top - more : top].flip(0).neg_()
        torch.addcmul(lower, table[top], table[1 : more + 1], value=2, out=table[top + 1 : top + 1 + more])
        top += more
    return table
