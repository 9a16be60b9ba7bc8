"""The pieces of a region: the connected parts in which the field is smooth, between materials and seams."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy import ndarray
from scipy.sparse.csgraph import connected_components

from ..pde import PDESystem
from ..pde.interfaces import SEAMS
from ..pde.materials import material_numbers
from ..regions import Box, Polygon, Region
from ..regions.faces import Face
from ..regions.pockets import Pocket

_FACE_POINTS, _INNER_POINTS = 400, 4000
_MOST_EDGES = 12  # A convex polygon with more edges is taken to part the region no more than a disc does.


class Partition:
    """Tells the piece of each point, from the sides that it lies on of some planes and shapes.

    Two such signatures belong to one piece if they have the same material and pockets, and one border lies
    between them. So the two sides of a layer are two pieces.

    Args:
        points: Some (N, space) all over the region, and beside all faces.
        rounding: Points so near to a shape's border count as inside it.

    Attributes:
        materials: The number of each piece's material, or 0 outside all of them.
    """

    def __init__(self, system: PDESystem, names: Sequence[str], points: ndarray, rounding: float) -> None:
        self.names, self.rounding = list(names), rounding
        shapes = [shape for material in system.materials for shape in material.shape.shapes()]
        self.borders: list[Region | Pocket | _HalfPlane] = [
            *system.pockets,
            *(border for shape in shapes for border in _borders(shape)),
        ]
        sides = self._sides(points)
        changes = sides != sides[:1]
        distinct = list({column.tobytes(): k for k, column in enumerate(changes.T) if column.any()}.values())
        self.borders, sides = [self.borders[k] for k in distinct], sides[:, distinct]
        first = [number for _, number in sorted({row.tobytes(): k for k, row in enumerate(sides)}.items())]
        self.signatures = sides[first]

        materials = material_numbers(system.materials, names, points[first])
        kinds = np.column_stack([materials, *(self._holds(each, points[first]) for each in system.pockets)])
        are_alike = (kinds[:, None] == kinds).all(-1)
        are_adjacent = (self.signatures[:, None] != self.signatures).sum(-1) == 1
        self.count, self.pieces = connected_components(are_alike & are_adjacent)
        self.materials = [int(materials[self.pieces == piece][0]) for piece in range(self.count)]

    def __call__(self, points: ndarray) -> ndarray:
        """The piece (N,) of each of `points` (N, space). Outside the region it is the most similar one."""
        sides = self._sides(points).astype(float)
        agreements = sides @ self.signatures.T + (1 - sides) @ ~self.signatures.T
        return self.pieces[agreements.argmax(1)]

    def _sides(self, points: ndarray) -> ndarray:
        return np.column_stack([np.ones(len(points), bool), *(self._holds(b, points) for b in self.borders)])[
            :, 1:
        ]

    def _holds(self, border: Region | Pocket | _HalfPlane, points: ndarray) -> ndarray:
        columns = dict(zip(self.names, points.T, strict=True))
        return border.depth(columns, dict.fromkeys(self.names, 1.0)) >= -self.rounding


class _HalfPlane:
    """The side of an edge on which its polygon lies."""

    def __init__(self, coords: Sequence[str], start: ndarray, end: ndarray) -> None:
        self.coords, self.start = coords, start
        self.inward = np.array([start[1] - end[1], end[0] - start[0]]) / np.hypot(*(end - start))

    def depth(self, columns: dict[str, ndarray], units: dict[str, float]) -> ndarray:
        return (np.stack([columns[name] for name in self.coords], -1) - self.start) @ self.inward


def _borders(shape: Region) -> Iterator[Region | _HalfPlane]:
    if isinstance(shape, Box):
        for name, (low, high) in shape.bounds().items():
            halves = [{name: (low, None)}] * math.isfinite(low) + [{name: (None, high)}] * math.isfinite(high)
            yield from (Box(name=None, **half) for half in halves)
    elif isinstance(shape, Polygon) and shape.is_convex and len(shape.arguments()["corners"]) <= _MOST_EDGES:
        corners = np.array(shape.arguments()["corners"])
        yield from (_HalfPlane(shape.coords, *ends) for ends in itertools.pairwise([*corners, corners[0]]))
    else:
        yield shape


def joined_faces(system: PDESystem, names: Sequence[str], window: ndarray, hair: float) -> Iterator[Face]:
    """The seams, and the interfaces. Each is named after the material whose conditions hold on it.

    That is the later of its two, unless only the earlier one has a stated jump.
    """
    for pocket in system.pockets:
        yield replace(pocket.seam(names, window), names=frozenset([SEAMS]))
    labels = ["", *(material.name for material in system.materials)]
    texts = {each.place.part for each in system.conditions[: system.num_stated] if each.beyond is not None}
    for number, material in enumerate(system.materials, 1):
        for face in material.shape.faces(names, window):
            points, normals = face_points(face)
            before = material_numbers(system.materials, names, points + hair * normals)
            for other in np.unique(before[before < number]).tolist():
                own, between = face, (number, other)
                if labels[other] in texts and material.name not in texts:
                    own, between = face.reversed(), (other, number)
                yield replace(own, names=frozenset([labels[between[0]]]), kind="interface", between=between)


def face_points(face: Face) -> tuple[ndarray, ndarray]:
    """Points all over a face, and closer together toward its middle and its sides; and the normals."""
    generator = np.random.default_rng(0)
    even = generator.random((_FACE_POINTS, face.dimension))
    steps = 10 ** generator.uniform(-6, 0, even.shape) * generator.choice([-0.5, 0.5], even.shape)
    return face.at(np.vstack([even, (steps + generator.choice([0, 0.5], even.shape)) % 1]))


def inner_points(box: ndarray) -> ndarray:
    return np.random.default_rng(0).uniform(box[0], box[1], (_INNER_POINTS, box.shape[1]))
