"""Polygons, with or without holes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy import ndarray

from .base import Bounds, Columns, Region, names_of
from .faces import Face, Segment

_MOST_CORNERS = 2000
_STRAIGHT = 1e-14  # Of the largest coordinate. By so much rounding may move a point off its side.


class Polygon(Region):
    """The inside of a closed chain of edges. Along further coordinates it is a prism.

    Args:
        corners: The corners (N, 2) in order, either way round; or anything with `__geo_interface__`, such
            as Shapely's polygon, whose holes are kept.
        coords: The two coordinates of a corner.
        name: What conditions call its boundary.
        holes: The corners of each hole.

    Example:
        >>> Polygon([(0, 0), (1, 0), (0, 1)], coords="x y").contains([[0.2, 0.2], [0.6, 0.6]]).tolist()
        [True, False]
    """

    def __init__(
        self,
        corners: Any,
        coords: str | Sequence[str] = "x y",
        *,
        name: str | None = None,
        holes: Sequence[Any] = (),
    ) -> None:
        self._names, self.coords = self._take_name(name), names_of(coords)
        if len(set(self.coords)) != 2 or len(self.coords) != 2:
            raise ValueError(f'A polygon has two coordinates, as in coords="x y"; got {coords!r}.')
        self._rings = [_ring(each, is_hole=k > 0) for k, each in enumerate([*_given_rings(corners), *holes])]
        self._starts = np.vstack(self._rings)
        self._ends = np.vstack([np.roll(ring, -1, 0) for ring in self._rings])
        if len(self._starts) > _MOST_CORNERS:
            raise ValueError(f"The polygon has more than {_MOST_CORNERS} corners. Simplify it.")
        steps = self._ends - self._starts
        sides = [_cross(steps[:, None], each - self._starts[:, None]) for each in (self._starts, self._ends)]
        rounding = _STRAIGHT * np.abs(self._starts).max() * np.hypot(*steps.T)[:, None]
        straddles = (sides[0] * sides[1] < 0) & (np.minimum(*map(np.abs, sides)) > rounding)
        if (straddles & straddles.T).any():
            raise ValueError("The polygon's edges cross. List its corners in order along the boundary.")
        self._check_holes()
        turns = _cross(steps, np.roll(steps, -1, 0))
        self.is_convex = len(self._rings) == 1 and bool(
            (turns >= -(rounding + np.roll(rounding, -1))[:, 0]).all()
        )

    def _check_holes(self) -> None:
        """Edges do not cross, so a hole lies wholly inside another ring, or wholly outside."""
        rings = [Polygon(ring, self.coords) for ring in self._rings] if len(self._rings) > 1 else []
        for number, hole in enumerate(self._rings[1:], 1):
            others = (ring for k, ring in enumerate(rings) if k not in (0, number))
            if not rings[0].contains(hole).all() or any(ring.contains(hole).all() for ring in others):
                raise ValueError(
                    f"Hole {number - 1} of the polygon lies outside its outline, or inside another "
                    "hole. Check "
                    "its corners, or leave it out."
                )

    def depth(self, columns: Columns, units: Mapping[str, float]) -> ndarray:
        points = np.stack([columns[name] for name in self.coords], -1)
        distances, is_inside = np.full(len(points), np.inf), np.zeros(len(points), dtype=bool)
        for start, end in zip(self._starts, self._ends, strict=True):
            step, offsets = end - start, points - start
            along = np.clip(offsets @ step / (step @ step), 0, 1)
            distances = np.minimum(distances, np.hypot(*(offsets - along[:, None] * step).T))
            is_level = (start[1] > points[:, 1]) != (end[1] > points[:, 1])
            is_inside ^= is_level & ((_cross(step, offsets) > 0) == (step[1] > 0))
        return np.where(is_inside, distances, -distances) / max(units[name] for name in self.coords)

    def bounds(self) -> Bounds:
        return {n: (float(c.min()), float(c.max())) for n, c in zip(self.coords, self._starts.T, strict=True)}

    def faces(self, coords: Sequence[str], box: ndarray) -> list[Face]:
        axes = tuple(map(list(coords).index, self.coords))
        edges = map(Segment, self._starts, self._ends)
        faces = [Face(box, np.zeros(len(coords)), self._names, edge, axes) for edge in edges]
        count = len(self._rings[0])
        return faces[:count] + [replace(face.reversed(), sign=1) for face in faces[count:]]

    def arguments(self) -> dict[str, Any]:
        corners, *holes = (ring.tolist() for ring in self._rings)
        return {"corners": corners, "coords": " ".join(self.coords), "name": self.name, "holes": holes}


def _given_rings(corners: Any) -> list[Any]:
    shape = getattr(corners, "__geo_interface__", corners)
    if not isinstance(shape, Mapping):
        return [corners]
    for members in ("features", "geometries"):
        shape = shape[members][0] if len(shape.get(members, ())) == 1 else shape
        shape = shape.get("geometry") or shape
    parts: Any = (
        shape.get("coordinates") if shape.get("type") == "MultiPolygon" else [shape.get("coordinates")]
    )
    if shape.get("type") not in ("Polygon", "MultiPolygon") or len(parts) != 1 or not parts[0]:
        raise ValueError(
            f"Polygon needs one polygon, but got a {shape.get('type')}. Pass one part at a time."
        )
    return [[point[:2] for point in ring] for ring in parts[0]]


def _ring(corners: Any, is_hole: bool) -> ndarray:
    """Distinct corners, in the order that has the region on the left."""
    problem = ValueError("A polygon needs three or more corners, each two finite numbers, around some area.")
    try:
        ring = np.array(corners, dtype=float)
    except (TypeError, ValueError):
        raise problem from None
    if ring.ndim != 2 or ring.shape[1] != 2 or not np.isfinite(ring).all():
        raise problem
    ring = ring[(ring != np.roll(ring, -1, 0)).any(1)]
    turns = _cross(ring - ring[:1], np.roll(ring, -1, 0) - ring[:1])
    if not turns.any():
        raise problem
    return ring if (turns.sum() > 0) != is_hole else ring[::-1]


def _cross(first: ndarray, second: ndarray) -> ndarray:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]
