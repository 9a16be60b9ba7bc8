"""The points at which conditions are imposed, and the fresh ones at which they are checked."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from .cubature import Rule
from .mesh import Mesh
from .patches import Patch, time_range, within_limits

_STEPS = np.sqrt([2.0, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47, 53]) % 1  # Of an even sequence.
_EARLY = 0.05  # Of the duration. Before it, times are spread evenly in their logarithm too.


class Sites(NamedTuple):
    """N points (N, n) at which one condition is imposed, with the outward normals there.

    Attributes:
        areas: The share of the boundary that each stands for.
        scales: The size of the detail that it resolves, as a share of the region's length.
        owners: The cell or corner that answers for a misfit there.
        smallness, regularities: That of its shape, and that of the field there.
        beyond: For a jump, the points just before the face. `points` then lie just behind it.
        rule: What a total sums over, or the one point that an unknown constant is taken from.
    """

    points: ndarray
    normals: ndarray
    areas: ndarray
    scales: ndarray
    owners: ndarray
    smallness: ndarray
    regularities: ndarray
    beyond: ndarray
    rule: Rule | None = None

    @classmethod
    def joined(cls, parts: Sequence[Sites]) -> Sites:
        arrays: list[Any] = list(map(np.concatenate, zip(*(part[:-1] for part in parts), strict=True)))
        return cls(*arrays)

    @property
    def num_terms(self) -> float:
        """How many points of equal weight each site's row amounts to."""
        return 1.0 if self.rule is None else self.rule.weights.sum() ** 2 / np.square(self.rule.weights).sum()

    def select(self, index: ndarray) -> Sites:
        arrays: list[Any] = [each[index] for each in self[:-1]]
        return Sites(*arrays)._replace(rule=self.rule)


class PointDensity(NamedTuple):
    """How many points to take.

    Attributes:
        total: For solutions that reach everywhere. They are spread by area, measured in `units` (n,).
        per_cell: For each cell, and each pole of a corner.
        per_history: The factor on that for a condition that holds over time.
        earliest: The shortest time after the start that is resolved, as a share of the duration.
    """

    total: float
    units: ndarray
    per_cell: float
    per_history: float
    earliest: float


def sample_sites(mesh: Mesh, density: PointDensity, generator: np.random.Generator) -> dict[int, Sites]:
    """Points for each condition that the mesh has, by its number."""
    layout, found = mesh.layout, dict[int, list[Sites]]()
    pairs = [(patch, number) for patch in mesh.patches for number in patch.conditions]
    areas = [_areas(mesh, patch, number, density.units) for patch, number in pairs]
    regularities = np.array(
        [mesh.regularity] * mesh.owners()[-1] + [each.regularity for each in mesh.corners]
    )
    total = sum(each.sum() for each in areas)
    for (patch, number), own in zip(pairs, areas, strict=True):
        condition = layout.system.conditions[number]
        start, end = time_range(layout, condition)
        parts = [_in_cells(mesh, patch, own / total, end > start, density, generator)]
        parts += [] if end > start else _near_corners(mesh, patch, own.sum() / total, density, generator)
        cube, shares, scales, owners = map(np.concatenate, zip(*parts, strict=True))
        points, normals = patch.face.at(cube[:, : patch.face.dimension])
        times = start + (end - start) * cube[:, -1] if end > start else start
        is_start = (
            patch.face.is_cut and layout.time is not None and start == end == layout.window[0, layout.time]
        )
        sites = Sites(
            layout.with_time(layout.beside(points, normals, -1), times),
            layout.with_time(normals, -1.0 * is_start),
            shares,
            scales,
            owners,
            np.full(len(owners), patch.smallness),
            regularities[owners],
            layout.with_time(layout.beside(points, normals, 1), times),
        )
        if condition.has(*layout.system.names.normals) and not sites.normals.any():
            raise ValueError(
                f'"{condition.text}" has a normal, but lies on no side of the region. Give region=.'
            )
        kept = layout.holds(patch.face, points, normals) & within_limits(layout, condition, sites.points)
        found.setdefault(number, []).append(sites.select(kept))
    return {number: Sites.joined(parts) for number, parts in found.items()}


def _areas(mesh: Mesh, patch: Patch, number: int, units: ndarray) -> ndarray:
    """That of each leaf, in time too. Cells far outside the core count no more than those in it."""
    layout = mesh.layout
    start, end = time_range(layout, layout.system.conditions[number])
    extents = patch.face.extents(patch.lower, patch.upper, units[layout.space])
    duration = (end - start) / units[layout.time] if end > start else 1.0
    shrunk = np.minimum(1, layout.length / np.maximum(patch.lengths, layout.hair))
    return (extents * shrunk).prod(1) * duration * patch.is_leaf


def _in_cells(
    mesh: Mesh,
    patch: Patch,
    areas: ndarray,
    has_history: bool,
    density: PointDensity,
    generator: np.random.Generator,
) -> tuple[ndarray, ndarray, ndarray, ndarray]:
    """Points of the cube, with time last; their shares of the area, their scales and their owners."""
    dimension = patch.face.dimension + has_history
    counts = density.total * areas + density.per_cell * (density.per_history if has_history else 1)
    counts = (np.ceil(counts).astype(int) if dimension else 1) * patch.is_leaf
    cells = np.repeat(np.arange(len(counts)), counts)
    ranks = np.arange(len(cells)) - (np.cumsum(counts) - counts)[cells]
    shifts = generator.random((len(counts), max(dimension, 1)))[cells]
    even = np.column_stack(
        [
            (ranks + shifts[:, 0]) / counts[cells],
            ranks[:, None] * _STEPS[: max(dimension - 1, 0)] + shifts[:, 1:],
        ]
    )
    even %= 1
    shares = areas[cells] / counts[cells]
    scales = (patch.sizes[cells] / mesh.layout.length) if patch.face.dimension else np.ones(len(cells))
    if has_history:
        # Time takes the first, most even coordinate. Its start and its end get more points.
        times, slopes = _graded(even[:, 0], density.earliest)
        even, shares = np.column_stack([even[:, 1:], times]), shares * slopes
    own = slice(patch.face.dimension)
    even[:, own] = patch.lower[cells] + even[:, own] * (patch.upper - patch.lower)[cells]
    return even[:, :dimension], shares, scales, cells + mesh.owners()[mesh.patches.index(patch)]


def _graded(even: ndarray, earliest: float) -> tuple[ndarray, ndarray]:
    """A map of the unit interval onto itself that crowds points toward its ends, and the map's slope."""
    grid = np.unique([0, *np.geomspace(min(earliest, _EARLY) / 4, _EARLY, 200), *np.linspace(_EARLY, 1, 200)])
    middles = (grid[1:] + grid[:-1]) / 2
    heights = 1 + 0.1 / np.sqrt(middles * (1 - middles)) + _EARLY * (earliest < _EARLY) / (middles + earliest)
    totals = np.concatenate([[0], np.cumsum(heights * np.diff(grid))])
    times = np.interp(even * totals[-1], totals, grid)
    return times, totals[-1] / np.interp(times, middles, heights)


def _near_corners(
    mesh: Mesh, patch: Patch, area: float, density: PointDensity, generator: np.random.Generator
) -> Iterator[tuple[ndarray, ndarray, ndarray, ndarray]]:
    for number, corner in enumerate(mesh.corners, mesh.owners()[-1]):
        for end in (end for each, end in corner.ends if each is patch):
            distances = corner.distances(0.6 * density.per_cell, generator.random())
            distances = np.concatenate([distances[:1] * [0.03, 0.3], distances]) * generator.uniform(0.8, 1)
            along, length = distances / patch.sizes[0], min(patch.sizes[0], 4 * mesh.layout.length)
            shares = area * np.gradient(distances) / length
            cube = (1 - along if end else along)[:, None]
            yield cube, shares, distances / mesh.layout.length, np.full(len(along), number)
