"""Smooth pieces of a boundary, as images of a unit cube."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, Literal, Protocol

import numpy as np
from numpy import ndarray


class Surface(Protocol):
    """A map from points (M, dimension) of a cube to points and unit normals in some of the coordinates."""

    @property
    def dimension(self) -> int: ...

    def __call__(self, cube: ndarray) -> tuple[ndarray, ndarray]: ...

    def stretch(self, cube: ndarray) -> ndarray | float:
        """Its length or area for each unit of the cube's."""


@dataclass(frozen=True, eq=False)
class Segment:
    """A straight edge, with the region on its left."""

    start: ndarray
    end: ndarray
    dimension = 1

    def __call__(self, cube: ndarray) -> tuple[ndarray, ndarray]:
        step = self.end - self.start
        normal = np.array([step[1], -step[0]]) / np.hypot(*step)
        return self.start + cube * step, np.tile(normal, (len(cube), 1))

    def stretch(self, cube: ndarray) -> float:
        return float(np.hypot(*(self.end - self.start)))


@dataclass(frozen=True, eq=False)
class Slant:
    """A piece of any plane: a `corner`, and the `steps` (dimension, dimension + 1) along its sides."""

    corner: ndarray
    steps: ndarray
    normal: ndarray

    @property
    def dimension(self) -> int:
        return len(self.steps)

    def __call__(self, cube: ndarray) -> tuple[ndarray, ndarray]:
        return self.corner + cube @ self.steps, np.tile(self.normal, (len(cube), 1))

    def stretch(self, cube: ndarray) -> float:
        return math.sqrt(np.linalg.det(self.steps @ self.steps.T))


@dataclass(frozen=True, eq=False)
class Circle:
    """With a `radius` for each axis, it is an ellipse."""

    centre: ndarray
    radius: float | ndarray
    dimension = 1

    def __call__(self, cube: ndarray) -> tuple[ndarray, ndarray]:
        directions = self._directions(cube)
        return self.centre + self.radius * directions, _normals(directions, self.radius)

    def stretch(self, cube: ndarray) -> ndarray:
        return 2 * math.pi * _dilation(self._directions(cube), self.radius)

    def _directions(self, cube: ndarray) -> ndarray:
        return np.hstack([np.cos(2 * math.pi * cube), np.sin(2 * math.pi * cube)])


@dataclass(frozen=True, eq=False)
class Cap:
    """The part of a sphere, or an ellipsoid, that lies over one side of a cube."""

    centre: ndarray
    radius: float | ndarray
    axis: int
    side: int

    @property
    def dimension(self) -> int:
        return len(self.centre) - 1

    def __call__(self, cube: ndarray) -> tuple[ndarray, ndarray]:
        directions = self._directions(cube)
        return self.centre + self.radius * directions, _normals(directions, self.radius)

    def stretch(self, cube: ndarray) -> ndarray:
        squares = np.tan((cube - 0.5) * math.pi / 2) ** 2
        on_sphere = (math.pi / 2 * (1 + squares)).prod(1) / (1 + squares.sum(1)) ** (len(self.centre) / 2)
        return on_sphere * _dilation(self._directions(cube), self.radius)

    def _directions(self, cube: ndarray) -> ndarray:
        on_cube = np.insert(np.tan((cube - 0.5) * math.pi / 2), self.axis, self.side, axis=1)
        return on_cube / np.linalg.norm(on_cube, axis=1, keepdims=True)


def _normals(directions: ndarray, radii: float | ndarray) -> ndarray:
    """Those of an ellipsoid, at the images of points of the unit sphere."""
    if np.ndim(radii) == 0:
        return directions
    return directions / radii / np.linalg.norm(directions / radii, axis=1, keepdims=True)


def _dilation(directions: ndarray, radii: float | ndarray) -> ndarray:
    """The area of an ellipsoid for each unit of the sphere's."""
    return np.broadcast_to(radii, directions.shape[1]).prod() * np.linalg.norm(directions / radii, axis=1)


@dataclass(frozen=True, eq=False)
class Face:
    """A `surface` in the columns `axes`, times a box in the other columns. Parts may lie off the region.

    Attributes:
        box: (2, n). A column whose two ends agree is fixed.
        normal: The outward normal (n,) if there is no surface. It is zero for a cut through the region.
        names: Those under which conditions can refer to it.
        sign: -1 if the surface's own normals point into the region.
        span: The part of the cube's first coordinate that is used.
        kind: Only a "side" has the region on one side. A "slit" is one face of a cut; the field is joined
            across an "interface" between two materials, and across a "seam" inside one.
        between: For an interface, the numbers of the materials behind and before it.
        covers: Pairs of a region and a side (1 is along the normal): it is no face where that side is inside.
    """

    box: ndarray
    normal: ndarray
    names: frozenset[str] = frozenset()
    surface: Surface | None = None
    axes: tuple[int, ...] = ()
    sign: int = 1
    span: tuple[float, float] = (0.0, 1.0)
    kind: Literal["side", "slit", "interface", "seam"] = "side"
    between: tuple[int, int] = (0, 0)
    covers: tuple[tuple[Any, int], ...] = ()

    @property
    def is_joined(self) -> bool:
        return self.kind in ("interface", "seam")

    @property
    def free(self) -> list[int]:
        """The columns that run along the box."""
        return [k for k, (low, high) in enumerate(self.box.T) if k not in self.axes and low < high]

    @property
    def dimension(self) -> int:
        return len(self.free) + (self.surface.dimension if self.surface else 0)

    @property
    def is_cut(self) -> bool:
        return self.surface is None and not self.normal.any()

    @property
    def plane(self) -> tuple[int, float, int] | None:
        """The column that is constant on it, its value there, and the sign of the outward normal."""
        if isinstance(self.surface, Circle | Cap) or self.is_cut:
            return None
        (point,), (normal,) = self.at(np.zeros((1, self.dimension)))
        (axis, *others) = np.flatnonzero(normal)
        return None if others else (int(axis), float(point[axis]), int(np.sign(normal[axis])))

    def at(self, cube: ndarray) -> tuple[ndarray, ndarray]:
        """The points and the outward normals (M, n) for points (M, dimension) of the unit cube."""
        cube, own = cube.copy(), self.surface.dimension if self.surface else 0
        cube[:, :1] = self.span[0] + cube[:, :1] * (self.span[1] - self.span[0])
        points, normals = np.tile(self.box[0], (len(cube), 1)), np.tile(self.normal, (len(cube), 1))
        points[:, self.free] += cube[:, own:] * (self.box[1] - self.box[0])[self.free]
        if self.surface:
            points[:, self.axes], normals[:, self.axes] = self.surface(cube[:, :own])
        return points, self.sign * normals

    def stretch(self, cube: ndarray) -> ndarray:
        """Its length, area or volume (M,) for each unit of the cube's, at points (M, dimension) of that."""
        width = self.span[1] - self.span[0]
        stretch = np.full(len(cube), width * (self.box[1] - self.box[0])[self.free].prod())
        if self.surface is None:
            return stretch
        own = cube[:, : self.surface.dimension].copy()
        own[:, :1] = self.span[0] + own[:, :1] * width
        return stretch * self.surface.stretch(own)

    def extents(self, lower: ndarray, upper: ndarray, units: ndarray | float = 1.0) -> ndarray:
        """The lengths (M, dimension), through their middles, of the images of M boxes of the cube."""
        lengths = np.zeros(lower.shape)
        for k in range(self.dimension):
            steps = np.repeat((lower + upper)[None] / 2, 5, 0)
            steps[..., k] = np.linspace(lower[:, k], upper[:, k], 5)
            points = self.at(steps.reshape(-1, self.dimension))[0].reshape(5, len(lower), -1)
            lengths[:, k] = np.linalg.norm(np.diff(points, axis=0) / units, axis=-1).sum(0)
        return lengths

    def measure(self, units: ndarray | float = 1.0) -> float:
        """About its length, area or volume."""
        ones = np.ones((1, self.dimension))
        return float(self.extents(0 * ones, ones, units).prod())

    def part(self, start: float, end: float) -> Face:
        """The piece between two values of the cube's first coordinate."""
        low, width = self.span[0], self.span[1] - self.span[0]
        return replace(self, span=(low + start * width, low + end * width))

    def reversed(self) -> Face:
        """The same piece as the boundary of a hole."""
        covers = tuple((region, -side) for region, side in self.covers)
        return replace(self, sign=-self.sign, names=self.names ^ {"outside", "holes"}, covers=covers)

    def hidden_by(self, region: Any, side: int) -> Face:
        return replace(self, covers=(*self.covers, (region, side)))
