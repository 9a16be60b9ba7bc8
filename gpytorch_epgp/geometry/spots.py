"""Small spots on which a condition differs from its surroundings, found from its formulas."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy
from numpy import ndarray

from ..pde import Condition
from ..pde.enclosures import confining_part, enclose
from ..pde.formulas import evaluate
from .layout import Layout
from .patches import Patch, time_range
from .window import formula_variables

_SAMPLES, _LEVELS, _MOST_BOXES = 16, 16, 512  # In a box; halvings of each side; and boxes at one level.
_MOST_DIMENSIONS = 3
_UNSEEN = 4.0  # A box is searched if its bounds are so many times wider than what its samples show,
_VISIBLE = 1e-2  # and wider than this share of all that any sample has shown.
_SMALL = 0.03  # A spot covers less than this share of its cell.
_MOST_POINTS = 64


class Spot(NamedTuple):
    """Points in one spot of a condition: in the unit cube of a patch, and at some times.

    Attributes:
        size: About its width in space.
    """

    patch: Patch
    condition: int
    cube: ndarray
    times: ndarray
    size: float

    def resolve(self) -> None:
        """Split the patch's cells until they are smaller than it."""
        while self.patch.split(self.patch.holding(self.cube) & (self.patch.sizes > self.size / 2)):
            pass


class _Samples(NamedTuple):
    cube: ndarray  # With time last, if the condition lasts.
    values: ndarray
    volumes: ndarray
    cells: ndarray


def find_spots(layout: Layout, patch: Patch) -> Iterator[Spot]:
    """Those that are small beside the present cells of `patch`."""
    dimension = patch.face.dimension
    for number in patch.conditions if dimension <= _MOST_DIMENSIONS else ():
        condition = layout.system.conditions[number]
        start, end = time_range(layout, condition)
        for formula in _formulas(layout, condition) if dimension or end > start else ():
            samples = _search(layout, patch, formula, (start, end))
            for cell, chosen, share in _outstanding(samples):
                cube = samples.cube[chosen][:: 1 + len(chosen) // _MOST_POINTS]
                times = start + (end - start) * cube[:, -1]
                spans = np.ptp(samples.cube[chosen, :dimension], axis=0) / (patch.upper - patch.lower)[cell]
                narrowest = share ** (1 / cube.shape[1])
                width = max((spans * patch.lengths[cell]).max(initial=0), narrowest * patch.sizes[cell])
                yield Spot(patch, number, cube[:, :dimension], times, width)


def _formulas(layout: Layout, condition: Condition) -> Iterator[sympy.Expr]:
    limits = sympy.Mul(*map(sympy.Function("step"), condition.place.limits))
    for formula in itertools.chain([limits], condition.values, *condition.operator):
        if (part := confining_part(formula, layout.system.names.positions)) is not None:
            yield part


def _search(layout: Layout, patch: Patch, formula: sympy.Expr, times: tuple[float, float]) -> _Samples:
    """Halve the boxes in which the formula may hide something, and sample all that remain."""
    cells, lasts = np.flatnonzero(patch.is_leaf), int(times[1] > times[0])
    lower = np.pad(patch.lower[cells], ((0, 0), (0, lasts)))
    upper = np.pad(patch.upper[cells], ((0, 0), (0, lasts)), constant_values=1)
    dimension, generator = lower.shape[1], np.random.default_rng(0)
    lattice = np.array(list(itertools.product((0, 0.5, 1), repeat=dimension)))
    found, least, largest = [], np.inf, -np.inf

    def points_at(cube: ndarray) -> ndarray:
        flat = cube.reshape(-1, dimension)
        places = patch.face.at(flat[:, : patch.face.dimension])[0]
        return layout.with_time(places, times[0] + (times[1] - times[0]) * flat[:, -1])

    for level in range(_LEVELS * dimension):
        cube = lower[:, None] + generator.random((_SAMPLES, dimension)) * (upper - lower)[:, None]
        variables = formula_variables(layout.system, points_at(cube))
        variables |= dict.fromkeys(layout.system.names.normals, 1.0)
        values = np.nan_to_num(np.real(evaluate(formula, variables)), posinf=0, neginf=0)
        values = np.broadcast_to(values, len(cube) * _SAMPLES).reshape(len(cube), _SAMPLES)
        least, largest = min(least, values.min()), max(largest, values.max())

        corners = points_at(lower[:, None] + lattice * (upper - lower)[:, None])
        bounds = _width_of_bounds(layout, formula, corners.reshape(len(lower), len(lattice), -1))
        seen = np.ptp(np.quantile(values, [0.1, 0.9], axis=1), axis=0)
        is_open = bounds > _UNSEEN * seen + _VISIBLE * (largest - least)
        is_open[np.argsort(-bounds * is_open, kind="stable")[_MOST_BOXES // 2 :]] = False
        is_open &= level + 1 < _LEVELS * dimension

        volumes = np.repeat((upper - lower)[~is_open].prod(1) / _SAMPLES, _SAMPLES)
        done = cube[~is_open].reshape(-1, dimension), values[~is_open].ravel()
        found.append((*done, volumes, np.repeat(cells[~is_open], _SAMPLES)))
        if not is_open.any():
            break
        lower, upper = _halves(lower[is_open], upper[is_open], level % dimension)
        cells = np.tile(cells[is_open], 2)
    return _Samples(*map(np.concatenate, zip(*found, strict=True)))


def _width_of_bounds(layout: Layout, formula: sympy.Expr, corners: ndarray) -> ndarray:
    """That on the box around each set of `corners` (boxes, corners, n)."""
    low, high = (formula_variables(layout.system, each) for each in (corners.min(1), corners.max(1)))
    bounds = enclose(formula, {symbol: (low[symbol], high[symbol]) for symbol in low})
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.broadcast_to(bounds[1] - bounds[0], len(corners)), posinf=1e300)


def _halves(lower: ndarray, upper: ndarray, axis: int) -> tuple[ndarray, ndarray]:
    second_lower, first_upper = lower.copy(), upper.copy()
    second_lower[:, axis] = first_upper[:, axis] = (lower[:, axis] + upper[:, axis]) / 2
    return np.vstack([lower, second_lower]), np.vstack([first_upper, upper])


def _outstanding(samples: _Samples) -> Iterator[tuple[int, ndarray, float]]:
    """Each cell with a spot, the samples in that spot, and the share of the cell that they cover."""
    for cell in np.unique(samples.cells):
        own = np.flatnonzero(samples.cells == cell)
        own = own[np.argsort(samples.values[own])]
        values, shares = samples.values[own], samples.volumes[own] / samples.volumes[own].sum()
        heights = np.abs(values - values[np.searchsorted(shares.cumsum(), 0.5)])
        is_high = heights > heights.max() / 2
        if heights.max() > _VISIBLE * np.ptp(samples.values) and shares[is_high].sum() < _SMALL:
            yield int(cell), own[is_high], float(shares[is_high].sum())
