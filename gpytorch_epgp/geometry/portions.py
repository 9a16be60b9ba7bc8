"""A patch as something to integrate over: the image of a cube, of which only a part may count."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from numpy import ndarray

from ..pde import Condition
from ..pde.formulas import evaluate
from ..regions.faces import Cap, Circle, Segment
from .layout import Layout
from .patches import Patch, switches_of, vanishes
from .window import formula_variables

_END_RATIO, _END_LEVELS = (
    4.0,
    18,
)  # Cells shrink so toward the ends of an edge, where a field may be singular.

Cells = tuple[ndarray, ndarray]  # The lower and the upper corners (C, dimension) of boxes in the cube.


class Portion:
    """The part of `patch` that lies in the region and within the limits of `condition`, between two `times`.

    Time is the cube's last coordinate, if the two differ.

    Args:
        is_cut: Whether it passes through the region, and is no part of its boundary.
        boxes: Further boxes (2, space), besides those of the region's shapes, at which its extent changes.
    """

    def __init__(
        self,
        layout: Layout,
        patch: Patch,
        condition: Condition,
        times: tuple[float, float],
        is_cut: bool,
        boxes: Sequence[ndarray] = (),
    ) -> None:
        self.layout, self.patch, self.face, self.times = layout, patch, patch.face, times
        self.is_cut, self.boxes, self.lasts = is_cut, boxes, times[1] > times[0]
        self.dimension = patch.face.dimension + self.lasts
        # Rounding would decide the sign of a limit on which the whole patch lies.
        limits = condition.place.limits
        self.limits = [each for each in limits if not vanishes(layout, condition, each, patch.outline())]
        self.kinks = [each for each in switches_of(condition) if each not in limits]

    def at(self, cube: ndarray) -> tuple[ndarray, ndarray]:
        """The points and the normals (M, n), in all the system's columns."""
        points, normals = self.face.at(cube[:, : self.face.dimension])
        times = self.times[0] + (self.times[1] - self.times[0]) * cube[:, -1] if self.lasts else self.times[0]
        return self.layout.with_time(points, times), self.layout.with_time(normals, 0.0)

    def behind(self, cube: ndarray) -> tuple[ndarray, ndarray]:
        """The same, with the points on the face's inner side."""
        (points, normals), space = self.at(cube), self.layout.space
        points[:, space] = self.layout.beside(points[:, space], normals[:, space], -1)
        return points, normals

    def stretch(self, cube: ndarray) -> ndarray:
        duration = self.times[1] - self.times[0] if self.lasts else 1.0
        stretch = self.face.stretch(cube[:, : self.face.dimension]) * duration
        if (radius := self.layout.system.radius) is not None:  # Each point stands for a ring or a sphere.
            stretch = (
                stretch
                * 2
                * np.pi
                * (radius.dimension - 1)
                * self.at(cube)[0][:, radius.axis] ** (radius.dimension - 1)
            )
        return stretch

    def signs(self, cube: ndarray) -> ndarray:
        """(k, M): whether each point counts, and then all else that can change abruptly."""
        layout, (points, normals) = self.layout, self.at(cube)
        places, directions = points[:, layout.space], normals[:, layout.space]
        holds = (
            layout.depth(places) > -layout.hair
            if self.is_cut
            else layout.holds(self.face, places, directions)
        )
        variables = formula_variables(layout.system, points)
        variables |= dict(zip(layout.system.names.normals, normals.T, strict=True))
        limits, kinks = (
            [np.broadcast_to(np.real(evaluate(each, variables)) >= 0, len(points)) for each in formulas]
            for formulas in (self.limits, self.kinks)
        )
        if layout.system.has_pieces:
            pieces = layout.partition(layout.beside(places, directions, -1))
            kinks += [pieces == piece for piece in range(layout.partition.count)]
        return np.stack([np.all([holds, *limits], axis=0), *kinks, *limits])

    def first_cells(self) -> Cells:
        """The patch's own, cut so that no shape can hide inside one."""
        patch, face = self.patch, self.face
        cells = patch.lower[patch.is_leaf], patch.upper[patch.is_leaf]
        if face.dimension and not isinstance(face.surface, Circle | Cap):
            for box in (*_boxes(self.layout), *self.boxes):
                cells = self._cut_at(cells, box)
        is_closed = isinstance(face.surface, Circle) and face.span == (0.0, 1.0)
        if face.dimension == 1 and not is_closed and not self.is_cut:
            near = _END_RATIO ** -np.arange(1.0, _END_LEVELS + 1)
            ends = np.unique(np.concatenate([cells[0][:, 0], cells[1][:, 0], near, 1 - near]))[:, None]
            cells = ends[:-1], ends[1:]
        if not self.lasts:
            return cells
        return np.pad(cells[0], ((0, 0), (0, 1))), np.pad(cells[1], ((0, 0), (0, 1)), constant_values=1)

    def _cut_at(self, cells: Cells, box: ndarray) -> Cells:
        """The cells of a flat face, with those that meet `box` cut at its sides and through its middle."""
        corners = self.face.at(np.vstack([np.zeros(self.face.dimension), np.eye(self.face.dimension)]))[0]
        origin, steps = corners[0], corners[1:] - corners[0]
        for column in np.flatnonzero((steps != 0).sum(0) == 1):
            axis = int(np.abs(steps[:, column]).argmax())
            for position in (*box[:, column], sum(box[:, column].tolist()) / 2):
                lower, upper = cells
                share = (position - origin[column]) / steps[axis, column]
                middles, halves = origin + (lower + upper) / 2 @ steps, (upper - lower) / 2 @ np.abs(steps)
                meets = ((middles + halves >= box[0]) & (middles - halves <= box[1])).all(1)
                is_cut = meets & (lower[:, axis] + 1e-12 < share) & (share < upper[:, axis] - 1e-12)
                cells = split(cells, is_cut, axis, share)
        return cells


def split(cells: Cells, chosen: ndarray, axis: int, places: ndarray | float) -> Cells:
    """The `chosen` cells cut in two across `axis`. The upper parts come last."""
    lower, upper = cells[0][chosen], cells[1].copy()
    lower[:, axis] = upper[chosen, axis] = places
    return np.vstack([cells[0], lower]), np.vstack([upper, cells[1][chosen]])


def halved(cells: Cells) -> Cells:
    """Each cell cut through its middle along every axis."""
    for axis in range(cells[0].shape[1]):
        cells = split(cells, np.ones(len(cells[0]), dtype=bool), axis, (cells[0] + cells[1])[:, axis] / 2)
    return cells


def _boxes(layout: Layout) -> Iterator[ndarray]:
    """Those of the region's shapes, and of the edges of its polygons."""
    whole = layout.window[:, layout.space]
    regions = [layout.region, *(material.shape for material in layout.system.materials)]
    for shape in (shape for region in regions for shape in region.shapes()):
        yield np.array([shape.bounds().get(name, (-np.inf, np.inf)) for name in layout.names]).T
        for face in shape.faces(layout.names, whole):
            if isinstance(face.surface, Segment):
                box = whole.copy()
                box[:, face.axes] = np.sort([face.surface.start, face.surface.end], axis=0)
                yield box
