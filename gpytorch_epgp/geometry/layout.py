"""A system's region as geometry: its section in space, its faces, and the window in which they are used."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy import ndarray

from ..algebra import quadrics
from ..pde import PDESystem
from ..pde.materials import material_numbers
from ..regions import Box, Region
from ..regions.faces import Face
from .partition import Partition, face_points, inner_points, joined_faces
from .window import plane_positions, region_bounds, time_axis, travel

_MARGIN, _WIDEST_MARGIN = 0.25, 4.0  # Around the core where the region goes on, in its widths.
_FAR = {2: 3e4, 3: 30.0}  # By dimension: a steady field feels its boundary this many widths away.
_BESIDE = 1e-14  # Of the region's size: the step from a face to where its one side is read.
_HAIR = 1e-12  # Of the region's size: the step that tells the two sides of a face apart.


def open_sides(system: PDESystem) -> ndarray:
    """The sides (2, n) toward which solutions must stay bounded: where a given region has no end in space."""
    if system.region is None:
        return np.zeros((2, len(system.coords)), dtype=bool)
    is_open, marks, time = np.isinf(region_bounds(system)), system.region.marks(), time_axis(system)
    for axis, name in enumerate(system.coords):
        if axis == time or name in system.periodic or (plane_positions(system, axis) and not marks.get(name)):
            is_open[:, axis] = False
    return is_open


class Layout:
    """The region of `system` around the box `core` (2, n). Conditions' planes close what it leaves open.

    With `is_whole`, the window holds all places from which much can reach the core, however far they are.

    Attributes:
        time: The column of time, if there is one and the region does not change with it.
        space: The other columns. Faces and points are in these.
        window: The box (2, n) in which conditions are sampled.
        is_cut: The sides (2, n) of the window beyond which the region goes on.
        length: The longest side of the core in space.
        quadrics: Those of each variety of positive dimension, which has sources if it has any.
    """

    def __init__(self, system: PDESystem, core: ndarray, is_whole: bool = False) -> None:
        self.system, self.core, self.region = system, core, system.region or Box()
        self.clock, self.is_open = time_axis(system), open_sides(system)
        is_moving = self.clock is not None and self.region.changes_along(system.coords[self.clock])
        self.time = None if is_moving else self.clock
        self.space = [axis for axis in range(len(system.coords)) if axis != self.time]
        self.length = float(max(np.diff(core, axis=0)[0, self.space], default=1.0))
        components = [each for each in system.cartesian[2] if each.dimension or len(system.coords) == 1]
        is_plain = not is_moving and not system.periodic
        self.quadrics = [quadrics(each, self.time, system.names.point) * is_plain for each in components]
        self.window, self.is_cut = core.copy(), np.isinf(region_bounds(system))
        for axis, name in enumerate(system.coords):
            if not self.region.marks().get(name):
                self.is_cut[:, axis] = ~np.isin(core[:, axis], plane_positions(system, axis))
            if name in system.periodic:
                self.window[1, axis], self.is_cut[:, axis] = core[0, axis] + system.periodic[name], False
            elif axis != self.clock:
                self.window[:, axis] += self.is_cut[:, axis] * [-1, 1] * self._margin(axis, is_whole)
        if system.radius is not None and self.window[0, system.radius.axis] <= 0:
            self.window[0, system.radius.axis], self.is_cut[0, system.radius.axis] = 0, False
        self.names = [system.coords[axis] for axis in self.space]
        self.hair = _HAIR * self.length + 16 * np.finfo(float).eps * np.abs(core[:, self.space]).max(
            initial=0
        )

    @property
    def duration(self) -> float:
        return 0.0 if self.clock is None else float(np.diff(self.core[:, self.clock])[0])

    @property
    def is_snapshot(self) -> bool:
        """Whether the window has no extent in time."""
        return self.time is None or bool(self.window[0, self.time] == self.window[1, self.time])

    @property
    def shown(self) -> ndarray:
        """A box (2, n) for pictures: the core, and some of what lies around it."""
        middle = self.core.mean(0)
        return np.where(self.is_open, middle + 3 * (self.core - middle), self.core)

    @property
    def has_sources(self) -> bool:
        return any(self.quadrics)

    @property
    def diffuses(self) -> bool:
        return any(each.diffusivity is not None for factors in self.quadrics for each in factors)

    @property
    def oscillates(self) -> bool:
        return any(each.oscillates for factors in self.quadrics for each in factors)

    @property
    def is_steady_and_open(self) -> bool:
        return self.clock is None and bool(self.is_open.any())

    def _margin(self, axis: int, is_whole: bool) -> float:
        width = float(np.diff(self.core[:, axis])[0])
        if self.clock is not None:
            distance = travel(self.system, self.clock, axis, self.duration)
            margin = min(max(distance, _MARGIN * width), _WIDEST_MARGIN * width)
            return max(margin, distance / (2 if self.diffuses else 1)) if is_whole else margin
        reaches_far = self.is_steady_and_open and self.has_sources and not self.oscillates
        return self.length * (_FAR.get(len(self.space), _MARGIN) if reaches_far else _MARGIN)

    def depth(self, points: ndarray) -> ndarray:
        """Positive at the points (N, space) inside the region, and negative outside."""
        if not self.space:
            return np.ones(len(points))
        is_closed = ~self.is_open[:, self.space]
        ends = np.where(is_closed, self.window[:, self.space], [[-np.inf], [np.inf]])
        return np.minimum(
            self._depth_in(self.region, points), np.minimum(points - ends[0], ends[1] - points).min(1)
        )

    def _depth_in(self, region: Region, points: ndarray) -> ndarray:
        return region.depth(dict(zip(self.names, points.T, strict=True)), dict.fromkeys(self.names, 1.0))

    @cached_property
    def partition(self) -> Partition:
        """The region's pieces. Without materials and slits there is one."""
        core = self.core[:, self.space]
        parts = [inner_points(np.clip(core.mean(0) + 3 * (core - core.mean(0)), *self.window[:, self.space]))]
        for points, normals in map(face_points, self.faces() if self.system.has_pieces else ()):
            parts += [points - 1e3 * self.hair * normals, points + 1e3 * self.hair * normals]
        points = np.vstack(parts)
        points = points[self.depth(points) > self.hair] if self.system.has_pieces else points[:1]
        return Partition(
            self.system, self.names, points, self._step(np.zeros((1, len(self.space))))[0, 0] / 4
        )

    def outer_pieces(self) -> list[int]:
        """Those that reach the corners of the window."""
        corners = np.array(list(itertools.product(*self.window[:, self.space].T)))
        return np.unique(self.partition(corners)).tolist()

    def beside(self, points: ndarray, normals: ndarray, side: int) -> ndarray:
        """Points (N, space) of a face, moved just behind it (-1) or before it (1) if the sides can differ."""
        return points + side * self._step(points) * normals if self.system.has_pieces else points

    def _step(self, points: ndarray) -> ndarray:
        largest = np.abs(points).max(
            1, keepdims=True, initial=np.abs(self.core[:, self.space]).max(initial=0)
        )
        return _BESIDE * self.length + 16 * np.finfo(float).eps * largest

    def holds(self, face: Face, points: ndarray, normals: ndarray) -> ndarray:
        """Which of these points of `face` lie on the boundary or, for a cut, in the region."""
        hair = self.hair + 16 * np.finfo(float).eps * np.abs(points).max(1, keepdims=True, initial=0)
        if face.is_cut:
            return self.depth(points) >= -1e6 * self.hair * (face.dimension < len(self.space))
        behind, before = points - hair * normals, points + hair * normals
        holds = (self.depth(behind) > 0) & (self.depth(before) * (-1 if face.kind == "side" else 1) > 0)
        for region, side in face.covers:
            holds &= self._depth_in(region, points + side * hair * normals) < 0
        if face.is_joined:
            inner, outer = (material_numbers(self.system.materials, self.names, p) for p in (behind, before))
            holds &= self.depth(points) > hair[:, 0] / 2  # Else it lies on a slit.
            holds &= (
                inner == outer
                if face.kind == "seam"
                else (inner == face.between[0]) & (outer == face.between[1])
            )
        return holds

    def faces(self) -> list[Face]:
        """Those of the region, the window's own where it closes the region, and those between pieces."""
        window, marks = self.window[:, self.space], self.region.marks()
        found = self.region.faces(self.names, window) if self.space else []
        for face in Box(**dict(zip(self.names, window.T, strict=True))).faces(self.names, window):
            axis, _, sign = face.plane or (0, 0, 0)
            if not marks.get(self.names[axis]) and not self.is_open[int(sign > 0), self.space[axis]]:
                found.append(replace(face, names=frozenset()))
        axes = [face.plane and self.space[face.plane[0]] for face in found]
        found = [
            replace(face, names=frozenset())
            if axis is not None and axis == self.clock or self._is_axis(face)
            else face
            for face, axis in zip(found, axes, strict=True)
            if axis is None or self.system.coords[axis] not in self.system.periodic
        ]
        return [*found, *joined_faces(self.system, self.names, window, 1e3 * self.hair)]

    @property
    def axis_planes(self) -> list[tuple[int, float]]:
        """The axis of a round body, which is no boundary, as a column and its value; or nothing."""
        return [] if self.system.radius is None else [(self.system.radius.axis, 0.0)]

    def _is_axis(self, face: Face) -> bool:
        return face.plane is not None and (self.space[face.plane[0]], face.plane[1]) in self.axis_planes

    def cut(self, fixed: Sequence[tuple[int, float]]) -> Face:
        """The part of the window in which some columns of space have these values."""
        box = self.window.copy()
        for axis, value in fixed:
            box[:, axis] = value
        return Face(box[:, self.space], np.zeros(len(self.space)))

    def with_time(self, points: ndarray, times: ndarray | float) -> ndarray:
        """Points (N, space) in all the system's columns."""
        return points if self.time is None else np.insert(points, self.time, times, axis=1)

    def interior(self, count: int) -> ndarray:
        """Up to `count` points (N, n) of the region in its core, or around the core if that is a hole."""
        generator, middle = np.random.default_rng(0), self.core.mean(0)
        for growth in (1, 3):
            box = np.clip(middle + growth * (self.core - middle), *self.window)
            points = generator.uniform(box[0], box[1], (100 * count, len(middle)))
            if len(points := points[self.depth(points[:, self.space]) > 0]) >= count:
                break
        if not len(points):
            raise ValueError(f"The region {self.region} is empty, or too thin to find a point in it.")
        return points[:count]
