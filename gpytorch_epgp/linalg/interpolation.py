"""A smooth function at many points, from its values at few, by Chebyshev series on cells."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .chebyshev import Cell, Series, coefficients_along, node_shares

Function = Callable[[Tensor], Tensor]

_NODES = (20, 96)  # A cell must have room for the first count along each axis, and never takes more.
_LEAST_GAIN = 3  # A cell needs so many times more points than nodes, which bounds the work lost on failures.
_LINES = (0.01, 0.45, 0.99)  # Where lines cross the other axes. Solutions that decay are rough at a face.
_SMALL = 0.05  # This share of the values on a line may be too small to meet the tolerance.
_SAFETY = 2  # Beside a feature that the nodes do not resolve, errors are so many times the last orders.
_PROBE_BINS = 6


def interpolated(function: Function, points: Tensor, suspects: Tensor, tolerance: float) -> Tensor:
    """The values (N, K) of `function` at `points` (N, n), each to the relative `tolerance`.

    A point at which a cell's series is not that good passes to the cell's halves, and at last to the function
    itself. A narrow dip could hide between the nodes, so each series is also tried at the `suspects` (P, n).
    """
    cells, found, direct = [torch.arange(len(points), device=points.device)], [], []
    while cells:
        numbers = cells.pop()
        own = points[numbers]
        cell = Cell(*own.T.contiguous().aminmax(dim=1))
        most = int((len(own) / _LEAST_GAIN) ** (1 / len(cell.axes))) if cell.axes else 0
        if most < _NODES[0]:
            direct.append(numbers)
            continue
        if counts := _node_counts(function, cell, min(most, _NODES[1]), tolerance):
            series, errors = _fitted(function, cell, counts, _probes(cell, suspects))
            values = series(own)
            is_bad = ~(errors[series.nearest_nodes(own)] <= tolerance * values.abs()).all(1)
            found.append((numbers, values))  # Later values replace the bad ones.
            numbers, own = numbers[is_bad], own[is_bad]
        halves = cell.bins(own, 2)
        cells += [numbers[halves == half] for half in halves.bincount().nonzero()[:, 0]]
    if direct:
        found.append((torch.cat(direct), function(points[torch.cat(direct)])))
    result = points.new_empty(len(points), found[0][1].shape[1])
    for numbers, values in found:
        result[numbers] = values
    return result


def _tail(count: int) -> int:
    """The sizes of so many last orders, of `count`, bound the error."""
    return 2 + count // 8


def _node_counts(function: Function, cell: Cell, most: int, tolerance: float) -> list[int] | None:
    """How many nodes each axis needs, as a few lines along it show. None if `most` serve none of them."""
    size = len(cell.axes)
    shares = cell.low.new_tensor(_LINES)[:, None, None].repeat(size, 1, most, size)
    for axis in range(size):
        shares[axis, :, :, axis] = node_shares(most, shares)
    values = function(cell.points(shares.view(-1, size))).unflatten(0, shares.shape[:3])
    allowed = tolerance / _SAFETY / size * values.abs().quantile(_SMALL, dim=2, keepdim=True)
    sizes = coefficients_along(values, 2).abs()
    tails = sizes.unfold(2, _tail(most), 1).sum(-1)
    is_large = ~(tails <= allowed).all(3)
    if is_large[..., -1].all(1).any():
        return None
    is_needed = is_large.any(1)
    needed = (is_needed * torch.arange(1, is_needed.shape[1] + 1, device=values.device)).amax(1)
    return [min(max(count, 1) + _tail(count + _tail(most)), most) for count in needed.tolist()]


def _fitted(function: Function, cell: Cell, counts: list[int], probes: Tensor) -> tuple[Series, Tensor]:
    """The series of the function's K values, and bounds (nodes, K) on its errors around each node."""
    values = function(cell.nodes(counts)).unflatten(0, counts)
    series, errors = Series(cell, values), _error_bounds(values).flatten(0, -2)
    if len(probes):
        misses = (series(probes) - function(probes)).abs()
        is_unexpected = ~(misses <= errors[series.nearest_nodes(probes)])
        errors = errors.maximum((misses * is_unexpected).amax(0))
    return series, errors


def _error_bounds(values: Tensor) -> Tensor:
    """Those of the series through `values` (*counts, K), from its last orders along each set of axes.

    What is rough along one axis spoils only its own lines. What is rough along several spreads over them all.
    """
    tails = [values]
    for axis, count in enumerate(values.shape[:-1]):
        tails += [coefficients_along(each, axis).narrow(axis, -_tail(count), _tail(count)) for each in tails]
    errors = torch.zeros_like(values)
    for tail in tails[1:]:
        axes = [axis for axis, count in enumerate(values.shape) if tail.shape[axis] < count]
        errors += _SAFETY * tail.abs().sum(axes, keepdim=True)
    for axis, count in enumerate(values.shape[:-1]):  # A tail can be zero at a node, and not beside it.
        beside = torch.arange(count, device=errors.device)
        before, after = (errors.index_select(axis, (beside + k).clamp(0, count - 1)) for k in (-1, 1))
        errors = errors.maximum(before).maximum(after)
    return errors


def _probes(cell: Cell, suspects: Tensor) -> Tensor:
    """The nearest points in the cell to the suspects: in each of its parts, that of the nearest one."""
    if not len(suspects):
        return suspects
    nearest = suspects.clamp(cell.low, cell.high)
    spans = suspects.amax(0).maximum(cell.high) - suspects.amin(0).minimum(cell.low)
    nearest = nearest[((suspects - nearest) / spans).nan_to_num(0).norm(dim=1).argsort()]
    bins, ranks = cell.bins(nearest, _PROBE_BINS), torch.arange(len(nearest), device=nearest.device)
    firsts = ranks.new_full((_PROBE_BINS ** len(cell.axes),), len(ranks))
    firsts = firsts.scatter_reduce(0, bins, ranks, "amin")
    return nearest[firsts[firsts < len(ranks)]]
