"""A smooth positive function at many points, from its values at few, by Chebyshev series on cells."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

_NODES = 20  # Along each axis of a cell.
_TAIL = 2  # The sizes of so many last orders bound the error.
_LEAST_GAIN = 3  # A cell needs so many times more points than nodes, which bounds the work lost on failures.
_PROBE_BINS = 6


def interpolated(
    function: Callable[[Tensor], Tensor], points: Tensor, suspects: Tensor, tolerance: float
) -> Tensor:
    """The values (N, K) of `function` at `points` (N, n), each to the relative `tolerance`.

    A point at which a cell's series is not that good passes to the cell's halves, and at last to the function
    itself. A narrow dip could hide between the nodes, so each series is also tried at the `suspects` (P, n).
    """
    cells, found, direct = [torch.arange(len(points), device=points.device)], [], []
    while cells:
        numbers = cells.pop()
        own = points[numbers]
        cell = _Cell(*own.aminmax(dim=0))
        if len(numbers) < _LEAST_GAIN * _NODES ** len(cell.axes) or not cell.axes:
            direct.append(numbers)
            continue
        errors = cell.fit(function, suspects)
        if (errors < tolerance * cell.largest).all():
            values = cell.series(own)
            is_good = (errors < tolerance * values).all(1)
            found.append((numbers[is_good], values[is_good]))
            numbers, own = numbers[~is_good], own[~is_good]
        halves = cell.bins(own, 2)
        cells += [numbers[halves == half] for half in halves.bincount().nonzero()[:, 0]]
    if direct:
        found.append((torch.cat(direct), function(points[torch.cat(direct)])))
    numbers, values = map(torch.cat, zip(*found, strict=True))
    return torch.empty_like(values).index_copy_(0, numbers, values)


class _Cell:
    """The box between two corners (n,). It is flat along all but its `axes`."""

    def __init__(self, low: Tensor, high: Tensor) -> None:
        self.low, self.high = low, high
        self.axes: list[int] = (high > low).nonzero()[:, 0].tolist()

    def shares(self, points: Tensor) -> Tensor:
        """Where (N, axes) the points lie between the corners, from 0 to 1."""
        return (points - self.low)[:, self.axes] / (self.high - self.low)[self.axes]

    def bins(self, points: Tensor, count: int) -> Tensor:
        """The number (N,) of each point's part, if each axis is cut into `count`."""
        digits = (count * self.shares(points)).long().clamp(0, count - 1)
        return (digits * count ** torch.arange(len(self.axes), device=points.device)).sum(1)

    def fit(self, function: Callable[[Tensor], Tensor], suspects: Tensor) -> Tensor:
        """Find the series of each of the function's K values, and return bounds (K,) on their errors."""
        size, orders = len(self.axes), torch.arange(_NODES).to(self.low)
        angles = math.pi * (orders + 0.5) / _NODES
        shares = torch.cartesian_prod(*[(1 + angles.cos()) / 2] * size).view(-1, size)
        nodes = self.low.repeat(len(shares), 1)
        nodes[:, self.axes] += shares * (self.high - self.low)[self.axes]
        probes = self._probes(suspects)
        values, probed = function(torch.cat([nodes, probes])).split([len(nodes), len(probes)])

        transform = orders.outer(angles).cos() * (1 + (orders > 0)).unsqueeze(-1) / _NODES
        self.largest, self.coefficients = values.amax(0), values.unflatten(0, [_NODES] * size)
        for _ in self.axes:
            self.coefficients = torch.tensordot(transform, self.coefficients, ([1], [size - 1]))
        sizes = self.coefficients.abs()
        sizes[(slice(-_TAIL),) * size] = 0
        misses = (self.series(probes) - probed).abs()
        return torch.cat([sizes.flatten(0, -2).sum(0, keepdim=True), misses]).amax(0)

    def _probes(self, suspects: Tensor) -> Tensor:
        """The nearest points in the cell to the suspects: in each of its parts, that of the nearest one."""
        if not len(suspects):
            return suspects
        nearest = suspects.clamp(self.low, self.high)
        spans = suspects.amax(0).maximum(self.high) - suspects.amin(0).minimum(self.low)
        nearest = nearest[((suspects - nearest) / spans).nan_to_num(0).norm(dim=1).argsort()]
        bins, ranks = self.bins(nearest, _PROBE_BINS), torch.arange(len(nearest), device=nearest.device)
        firsts = ranks.new_full((_PROBE_BINS ** len(self.axes),), len(ranks))
        firsts = firsts.scatter_reduce(0, bins, ranks, "amin")
        return nearest[firsts[firsts < len(ranks)]]

    def series(self, points: Tensor) -> Tensor:
        """Its values (N, K)."""
        x = (2 * self.shares(points) - 1).T.contiguous()
        polynomials, twice = x.new_ones(_NODES, *x.shape), 2 * x
        polynomials[1] = x
        for order in range(2, _NODES):
            torch.mul(twice, polynomials[order - 1], out=polynomials[order]).sub_(polynomials[order - 2])
        first, *others = polynomials.unbind(1)
        values = self.coefficients.flatten(1).T @ first
        for along in others:
            values = (values.unflatten(0, (_NODES, -1)) * along.unsqueeze(1)).sum(0)
        return values.T
