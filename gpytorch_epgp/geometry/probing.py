"""Boundary points for checking conditions. They owe nothing to the points at which those were imposed."""

from __future__ import annotations

import numpy as np

from .layout import Layout
from .mesh import Mesh
from .patches import within_limits
from .sampling import PointDensity, Sites, sample_sites
from .spots import Spot
from .totals import with_rules

_POINTS, _POINTS_PER_CELL, _POINTS_OVER_TIME = 600, 2.0, 3.0
_EARLIEST = 1e-4  # Of the duration.
_END_LEVELS = 20  # Cells halve so often toward the ends of an edge.
_SEED = 2**31


def probe_sites(layout: Layout) -> dict[int, list[Sites]]:
    """For each condition that is not exact, by its number: points on each shape, and in each small spot."""
    mesh = Mesh(layout, [], has_sources=False)
    for patch in (each for each in mesh.patches if each.face.dimension == 1):
        for _ in range(_END_LEVELS):
            patch.split((patch.lower[:, 0] == 0) | (patch.upper[:, 0] == 1))
    widths = np.diff(layout.core, axis=0)[0]
    units = np.where(np.arange(len(widths)) == layout.time, widths, layout.length)
    density = PointDensity(_POINTS, units, _POINTS_PER_CELL, _POINTS_OVER_TIME, _EARLIEST)
    shapes = np.concatenate([[], *(np.full(len(patch.sizes), patch.shape) for patch in mesh.patches)])
    found = {}
    for number, sites in with_rules(
        mesh, sample_sites(mesh, density, np.random.default_rng(_SEED)), 3
    ).items():
        own = shapes[sites.owners]
        found[number] = [sites.select(own == shape) for shape in np.unique(own)]
    for spot in mesh.spots:
        if layout.system.conditions[spot.condition].is_pointwise and len(
            (sites := _spot_sites(layout, spot)).areas
        ):
            found.setdefault(spot.condition, []).append(sites)
    return found


def _spot_sites(layout: Layout, spot: Spot) -> Sites:
    points, normals = spot.patch.face.at(spot.cube)
    ones = np.ones(len(points))
    sites = Sites(
        layout.with_time(layout.beside(points, normals, -1), spot.times),
        layout.with_time(normals, 0.0),
        ones,
        ones,
        0 * ones,
        ones,
        0 * ones,
        layout.with_time(layout.beside(points, normals, 1), spot.times),
    )
    is_within = within_limits(layout, layout.system.conditions[spot.condition], sites.points)
    return sites.select(layout.holds(spot.patch.face, points, normals) & is_within)
