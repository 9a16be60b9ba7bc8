"""Boxes, balls and ellipses."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy import ndarray

from .base import Bounds, Columns, Region, clipped, finite
from .faces import Cap, Circle, Face, Surface


class Box(Region):
    """The points with `low <= coordinate <= high` for each coordinate named. `Box()` is all of space.

    Args:
        name: What conditions call its boundary.
        **ranges: `(low, high)` by coordinate. `None` leaves a side, or the coordinate, unbounded.

    Example:
        >>> Box(x=(0, 1), z=(0, None)).contains([[0.5, 9.0], [0.5, -1.0]]).tolist()
        [True, False]
    """

    def __init__(self, *, name: str | None = None, **ranges: Any) -> None:
        self._names, self.coords = self._take_name(name), tuple(ranges)
        self._ranges = {coordinate: _range(coordinate, ends) for coordinate, ends in ranges.items()}

    def depth(self, columns: Columns, units: Mapping[str, float]) -> ndarray:
        depth = np.full(len(next(iter(columns.values()))), math.inf)
        for name, (low, high) in self._ranges.items():
            if name in columns:
                depth = np.minimum(depth, np.minimum(columns[name] - low, high - columns[name]) / units[name])
        return depth

    def bounds(self) -> Bounds:
        return dict(self._ranges)

    def changes_along(self, name: str) -> bool:
        return False

    def faces(self, coords: Sequence[str], box: ndarray) -> list[Face]:
        own, found = clipped(box, coords, self._ranges), []
        for axis, name in enumerate(coords if (own[0] < own[1]).all() else ()):
            for side, position in zip((-1, 1), self._ranges.get(name, ()), strict=False):
                if box[0, axis] <= position <= box[1, axis]:
                    flat = own.copy()
                    flat[:, axis] = position
                    found.append(Face(flat, side * np.eye(len(coords))[axis], self._names))
        return found

    def arguments(self) -> dict[str, Any]:
        ends = {k: [v if math.isfinite(v) else None for v in pair] for k, pair in self._ranges.items()}
        return ends | {"name": self.name}


class Ball(Region):
    """The points within `radius` of a centre: a disc, a ball, or a cylinder along the coordinates left out.

    Args:
        radius: In the coordinates' unit.
        name: What conditions call its boundary.
        **centre: The centre's value in each coordinate.

    Example:
        >>> Ball(x=0, y=0, radius=1).contains([[0.6, 0.8], [1.0, 1.0]]).tolist()
        [True, False]
    """

    def __init__(self, *, radius: float, name: str | None = None, **centre: float) -> None:
        self._names, self.coords = self._take_name(name), tuple(centre)
        self._centre = np.array([finite(value, f"The centre's {key}") for key, value in centre.items()])
        self._radius = finite(radius, "radius")
        if not centre or self._radius <= 0:
            raise ValueError("A ball needs a centre and a positive radius, as in Ball(x=0, y=0, radius=1).")

    def depth(self, columns: Columns, units: Mapping[str, float]) -> ndarray:
        squares = sum((columns[name] - c) ** 2 for name, c in zip(self.coords, self._centre, strict=True))
        return (self._radius - np.sqrt(squares)) / max(units[name] for name in self.coords)

    def bounds(self) -> Bounds:
        pairs = zip(self.coords, self._centre.tolist(), strict=True)
        return {name: (centre - self._radius, centre + self._radius) for name, centre in pairs}

    def faces(self, coords: Sequence[str], box: ndarray) -> list[Face]:
        return _round_faces(self, self._radius, coords, box)

    def arguments(self) -> dict[str, Any]:
        centre = dict(zip(self.coords, self._centre.tolist(), strict=True))
        return centre | {"radius": self._radius, "name": self.name}


class Ellipse(Region):
    """An ellipse, or an ellipsoid, whose axes run along the coordinates.

    Args:
        radii: Half its width along each coordinate, in the order in which the centre names them.
        name: What conditions call its boundary.
        **centre: The centre's value in each coordinate.

    Example:
        >>> Ellipse(x=0, y=0, radii=(3, 1)).contains([[2.9, 0.0], [0.0, 1.1]]).tolist()
        [True, False]
    """

    def __init__(self, *, radii: Sequence[float], name: str | None = None, **centre: float) -> None:
        self._names, self.coords = self._take_name(name), tuple(centre)
        self._centre = np.array([finite(value, f"The centre's {key}") for key, value in centre.items()])
        self._radii = np.array([finite(each, "A radius") for each in (radii if np.ndim(radii) == 1 else ())])
        if not centre or len(self._radii) != len(centre) or (self._radii <= 0).any():
            raise ValueError(
                "An ellipse needs a centre, and a positive radius for each of its coordinates, as in "
                "Ellipse(x=0, y=0, radii=(3, 1))."
            )

    def depth(self, columns: Columns, units: Mapping[str, float]) -> ndarray:
        scaled = (np.stack([columns[name] for name in self.coords], -1) - self._centre) / self._radii
        level, slope = np.linalg.norm(scaled, axis=-1), np.linalg.norm(scaled / self._radii, axis=-1)
        radius = np.divide(level, slope, out=np.full_like(level, self._radii.min()), where=slope > 0)
        return (1 - level) * radius / max(units[name] for name in self.coords)

    def bounds(self) -> Bounds:
        ends = zip((self._centre - self._radii).tolist(), (self._centre + self._radii).tolist(), strict=True)
        return dict(zip(self.coords, ends, strict=True))

    def faces(self, coords: Sequence[str], box: ndarray) -> list[Face]:
        return _round_faces(self, self._radii, coords, box)

    def arguments(self) -> dict[str, Any]:
        centre = dict(zip(self.coords, self._centre.tolist(), strict=True))
        return centre | {"radii": self._radii.tolist(), "name": self.name}


def _round_faces(
    shape: Ball | Ellipse, radius: float | ndarray, coords: Sequence[str], box: ndarray
) -> list[Face]:
    size, axes = len(shape.coords), tuple(map(list(coords).index, shape.coords))
    if size == 1:
        return Box(name=shape.name, **shape.bounds()).faces(coords, box)
    surfaces: list[Surface] = [Circle(shape._centre, radius)]
    if size > 2:
        surfaces = [Cap(shape._centre, radius, k, side) for k in range(size) for side in (-1, 1)]
    return [Face(box, np.zeros(len(coords)), shape._names, each, axes) for each in surfaces]


def _range(name: str, ends: Any) -> tuple[float, float]:
    ends = (None, None) if ends is None else ends
    if isinstance(ends, str) or not hasattr(ends, "__len__") or len(ends) != 2:
        raise ValueError(f"{name} must be a pair (low, high), with None for an open side; got {ends!r}.")
    low, high = (
        far if end is None or end == far else finite(end, f"An end of {name}")
        for end, far in zip(ends, (-math.inf, math.inf), strict=True)
    )
    if not low < high:
        raise ValueError(f"{name} must be (low, high) with low < high; got {ends!r}.")
    return low, high
