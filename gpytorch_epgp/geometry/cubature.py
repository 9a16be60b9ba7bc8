"""Gauss's rule on cells that a boundary may cut, and its refinement for a given function.

A cut cell is integrated axis by axis, between the places where the boundary crosses (Saye, 2015).
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .portions import Cells, Portion, halved

_SEARCH_POINTS, _BISECTIONS = {1: 65, 2: 9}, 44  # Along a cell's axis, by dimension; and to find a crossing.
_INSET = 1e-9  # A cell's sides may lie on the boundary, so it is searched this far inside them.
_ORDERS = {1: (8, 12), 2: (6, 8), 3: (4, 6)}  # By dimension: a rule, and a better one that judges it.
_BULK = 0.9  # The cells that hold this share of the error are halved.
_MOST_ROUNDS = 60


class Rule(NamedTuple):
    """An integral as a sum over `points` (P, n), which have `normals`, with `weights` (P,)."""

    points: ndarray
    normals: ndarray
    weights: ndarray

    @classmethod
    def joined(cls, parts: Sequence[Rule]) -> Rule:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def gauss_rule(portion: Portion, cells: Cells, order: int) -> tuple[Rule, ndarray]:
    """The rule with `order` points along each axis of each part of a cell, and each point's cell (P,)."""
    lower, upper = cells
    axes, is_cut = _axes(portion, cells)
    places = axes.argsort(1)

    def cube(owners: ndarray, shares: ndarray) -> ndarray:
        """From shares (M, dimension) of a cell's sides, in the order of its `axes`."""
        return lower[owners] + np.take_along_axis(shares, places[owners], 1) * (upper - lower)[owners]

    nodes, sizes = np.polynomial.legendre.leggauss(order)
    owners, shares, weights = np.arange(len(lower)), np.zeros(lower.shape), (upper - lower).prod(1)
    for level in range(portion.dimension):
        lines, starts, ends = _intervals(portion, cube, owners, shares, level, is_cut[owners])
        owners, shares = owners[lines].repeat(order), shares[lines].repeat(order, 0)
        shares[:, level] = (starts[:, None] + np.outer(ends - starts, (nodes + 1) / 2)).ravel()
        weights = np.outer(weights[lines] * (ends - starts), sizes / 2).ravel()
    points = cube(owners, shares)
    counts = portion.signs(points)[0]
    points = points[counts]
    return Rule(*portion.behind(points), weights[counts] * portion.stretch(points)), owners[counts]


def _search_grid(dimension: int) -> ndarray:
    return np.linspace(_INSET, 1 - _INSET, _SEARCH_POINTS.get(dimension, 5))


def _axes(portion: Portion, cells: Cells) -> tuple[ndarray, ndarray]:
    """Each cell's axes (C, dimension), with the one most across the boundary last; and whether it is cut."""
    (lower, upper), size = cells, portion.dimension
    if not size or not len(lower):
        return np.zeros(lower.shape, dtype=int), np.zeros(len(lower), dtype=bool)
    ticks = _search_grid(size)
    grid = np.array(list(itertools.product(ticks, repeat=size)))
    signs = portion.signs((lower[:, None] + grid * (upper - lower)[:, None]).reshape(-1, size))
    signs = signs.reshape(len(signs), len(lower), *[len(ticks)] * size)
    changes = [
        np.diff(signs, axis=2 + axis).reshape(*signs.shape[:2], -1).sum((0, 2)) for axis in range(size)
    ]
    return np.argsort(np.stack(changes, 1), 1, kind="stable"), np.any(changes, axis=0)


def _intervals(
    portion: Portion,
    cube: Callable[[ndarray, ndarray], ndarray],
    owners: ndarray,
    shares: ndarray,
    level: int,
    is_cut: ndarray,
) -> tuple[ndarray, ndarray, ndarray]:
    """The parts of the next axis through each partial point: that point's number, their starts and ends.

    They end where the boundary crosses any edge of the cell's remaining axes.
    """
    size, ticks = portion.dimension, _search_grid(portion.dimension)
    corners = np.array(list(itertools.product(ticks[[0, -1]], repeat=size - level - 1)))
    lines = np.flatnonzero(is_cut).repeat(len(corners))
    edges = shares[lines]
    edges[:, level + 1 :] = np.tile(corners, (is_cut.sum(), 1))

    def signs(chosen: ndarray, along: ndarray) -> ndarray:
        points = edges[chosen]
        points[:, level] = along
        return portion.signs(cube(owners[lines[chosen]], points))

    crossed, crossings = lines[:0], ticks[:0]
    if len(lines):
        found = signs(np.arange(len(lines)).repeat(len(ticks)), np.tile(ticks, len(lines)))
        found = found.reshape(len(found), len(lines), len(ticks))
        kinds, chosen, steps = np.nonzero(np.diff(found))
        before, after = ticks[steps], ticks[steps + 1]
        for _ in range(_BISECTIONS if len(chosen) else 0):
            middle = (before + after) / 2
            is_before = signs(chosen, middle)[kinds, np.arange(len(kinds))] == found[kinds, chosen, steps]
            before, after = np.where(is_before, middle, before), np.where(is_before, after, middle)
        crossed, crossings = lines[chosen], after
    every = np.arange(len(owners))
    numbers = np.concatenate([every, every, crossed])
    ends = np.concatenate([np.zeros(len(every)), np.ones(len(every)), crossings])
    order = np.lexsort([ends, numbers])
    numbers, ends = numbers[order], ends[order]
    is_part = (np.diff(numbers) == 0) & (np.diff(ends) > 0)
    return numbers[:-1][is_part], ends[:-1][is_part], ends[1:][is_part]


class _Estimates(NamedTuple):
    """For each cell (C, k) of a portion: the error of its integral, and the integral of the modulus."""

    lower: ndarray
    upper: ndarray
    errors: ndarray
    sizes: ndarray


class AdaptiveRule:
    """A rule on `portions` for a `function`, which gives values (P, k) at the points of a rule.

    Attributes:
        evaluations: The number of points at which it has been evaluated.
    """

    def __init__(self, portions: Sequence[Portion], function: Callable[[Rule], ndarray]) -> None:
        self.portions, self.function, self.evaluations = portions, function, 0
        self._estimates = self._estimate([portion.first_cells() for portion in portions])

    @property
    def error(self) -> ndarray:
        """An estimate (k,) of the rule's."""
        return np.concatenate([each.errors for each in self._estimates]).sum(0)

    @property
    def size(self) -> ndarray:
        """The integral (k,) of the function's modulus."""
        return np.concatenate([each.sizes for each in self._estimates]).sum(0)

    def rule(self) -> Rule:
        pairs = zip(self.portions, self._estimates, strict=True)
        return Rule.joined([gauss_rule(portion, own[:2], _orders(portion)[1])[0] for portion, own in pairs])

    def refine(self, target: ndarray, most_evaluations: float) -> None:
        """Halve cells until the error is below `target` (k,), or the evaluations are spent."""
        growth = max((2 * _orders(portion)[1]) ** portion.dimension for portion in self.portions) * 1.5
        for _ in range(_MOST_ROUNDS):
            shares = [(each.errors / np.maximum(target, 1e-300)).max(1) for each in self._estimates]
            ordered = np.sort(np.concatenate(shares))[::-1]
            affordable = int((most_evaluations - self.evaluations) / growth / 2)
            if (self.error <= target).all() or affordable < 1:
                return
            least = ordered[min(np.searchsorted(ordered.cumsum(), _BULK * ordered.sum()), affordable - 1)]
            pairs = list(zip(self._estimates, (own >= least for own in shares), strict=True))
            finer = self._estimate([halved((old.lower[chosen], old.upper[chosen])) for old, chosen in pairs])
            self._estimates = [
                _Estimates(*(np.concatenate([a[~chosen], b]) for a, b in zip(old, new, strict=True)))
                for (old, chosen), new in zip(pairs, finer, strict=True)
            ]

    def _estimate(self, all_cells: Sequence[Cells]) -> list[_Estimates]:
        """For some cells of each portion, by one call of the function."""
        pairs = zip(self.portions, all_cells, strict=True)
        rules = [gauss_rule(portion, cells, order) for portion, cells in pairs for order in _orders(portion)]
        whole = Rule.joined([rule for rule, _ in rules])
        self.evaluations += len(whole.weights)
        terms = self.function(whole) * whole.weights[:, None]
        parts = iter(zip(np.split(terms, np.cumsum([len(own) for _, own in rules])[:-1]), rules, strict=True))
        found = []
        for lower, upper in all_cells:
            (rough, (_, rough_owners)), (fine, (_, owners)) = next(parts), next(parts)
            gaps, sizes = np.zeros((2, len(lower), terms.shape[1]))
            np.add.at(gaps, owners, fine)
            np.subtract.at(gaps, rough_owners, rough)
            np.add.at(sizes, owners, np.abs(fine))
            found.append(_Estimates(lower, upper, np.abs(gaps), sizes))
        return found


def _orders(portion: Portion) -> tuple[int, int]:
    return _ORDERS.get(portion.dimension, (3, 4))
