"""Cells along the boundary, each with a pole behind it, refined where the conditions are missed."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray
from scipy.spatial import KDTree

from .corners import Corner, find_corners
from .layout import Layout
from .patches import Patch, find_patches
from .regularity import least_regularity
from .spots import find_spots

_ANCHORS_AT_ONCE = 16  # Their distances to the outline stay in the cache.
_DEPTH = 2.0  # A pole lies this many of its cell's sizes away, where the outside has room.
_LEAF_DEPTH = 4.0  # The same without the poles of coarser cells.
_DEEPEST = 100.0  # In the region's lengths.
_PULSE_WIDTH = 1.8  # In its cell's sizes.
_FIRST_CELLS = 4  # Along the longest side of the region, and half as many across a small shape.
_NARROW_LEVELS = 4
_FAR_CELL = 0.7  # Beyond the core, cells grow to this share of their distance from it.
_CORNER_POWER = 0.25  # The prior variance of a corner's pole goes as this power of its distance.
_GRADING, _GRADING_PASSES = 5.0, 12
_OUTLINE_POINTS = 1500
_SMALL_HOLE = 0.5  # Of the region.


class Poles(NamedTuple):
    """M points (M, space) outside the region, or centres of pulses; each stands for a cell of a given size.

    Attributes:
        anchors: A point of the boundary near each.
        sizes: As a share of the region's length. For a pulse it is the width.
        variances: Before any data is seen.
        shapes: The shape that each belongs to, or -1 for the corners.
        owners: The number of its cell or corner, as `Mesh.refine` takes them.
        regularities: That of the field near each.
    """

    points: ndarray
    anchors: ndarray
    sizes: ndarray
    variances: ndarray
    shapes: ndarray
    owners: ndarray
    regularities: ndarray

    @classmethod
    def joined(cls, parts: Sequence[Poles], dimension: int) -> Poles:
        none = cls(*np.zeros((2, 0, dimension)), *np.zeros((5, 0)))
        return cls(*map(np.concatenate, zip(none, *parts, strict=True)))

    def select(self, index: ndarray) -> Poles:
        return Poles(*(each[index] for each in self))


class Mesh:
    """The patches and corners of a layout.

    Args:
        mirrors: The planes, as a column and its value, in which every source has an image.
        has_sources: Whether poles are wanted. Without them the cells only spread the boundary points.
    """

    def __init__(self, layout: Layout, mirrors: Sequence[tuple[int, float]], has_sources: bool) -> None:
        self.layout, self.has_sources = layout, has_sources
        self.regularity = least_regularity(layout.system) if has_sources and layout.is_snapshot else 0
        planes = [*mirrors, *layout.axis_planes] if has_sources else []
        self.mirrors = [(layout.space.index(axis), position) for axis, position in planes]
        self.pieces = range(layout.partition.count)
        self._leaves: dict[int, tuple[Any, ...]] = {}
        has_pulses, size = has_sources and layout.diffuses and not layout.is_snapshot, len(layout.space)
        self.patches = [
            patch
            for patch in find_patches(layout, has_pulses)
            if patch.conditions or (has_sources and not self._is_mirror(patch))
        ]
        self.starts = [p for p in self.patches if has_pulses and p.face.dimension == size]
        self.sides = [p for p in self.patches if has_sources and not p.face.is_cut and not self._is_mirror(p)]
        edges = self.starts if size == 1 else self.sides if size == 2 and layout.is_snapshot else []
        self.corners: list[Corner] = find_corners(layout, edges, self._depth)
        for patch in self.patches:
            self._first_cells(patch)
        if layout.system.has_pieces and size == 2:
            self._grade_toward_corners()
        self.spots = [spot for patch in self.patches for spot in find_spots(layout, patch)]
        for spot in self.spots:
            spot.resolve()
        if self.spots:
            self._grade()
        for _ in range(_NARROW_LEVELS if self.sides and size == 2 and layout.is_snapshot else 0):
            # Where the outside is narrow, poles lie close, and larger cells would have too few points.
            for piece, outline in enumerate(list(map(self._outline, self.pieces))):
                for patch, anchors, normals, is_own in self._cells_around(piece):
                    patch.split(is_own & (patch.sizes > _reach(anchors, normals, outline, 1e4 * layout.hair)))

    @property
    def num_cells(self) -> int:
        """Those that stand for a source."""
        return sum(len(patch.sizes) * (1 + patch.face.is_joined) for patch in [*self.sides, *self.starts])

    def _is_mirror(self, patch: Patch) -> bool:
        plane = patch.face.plane
        return plane is not None and any(
            plane[0] == axis and abs(plane[1] - position) <= 1e-6 * self.layout.length
            for axis, position in self.mirrors
        )

    def _first_cells(self, patch: Patch) -> None:
        core, dimension = self.layout.core[:, self.layout.space], patch.face.dimension
        size = self.layout.length / (_FIRST_CELLS if dimension < 2 else 2 if dimension < 4 else 1)
        if patch.face.surface and len(self.layout.space) == 2:
            normals = patch.face.at(np.linspace(0, 1, 9)[:, None])[1]
            turn = np.linalg.norm(np.diff(normals, axis=0), axis=1).sum()
            size = min(size, patch.sizes[0] / max(1, 2 * turn))
        while True:
            points = patch.centres()[0]
            gaps = np.linalg.norm(points - np.clip(points, *core), axis=1) - patch.sizes / 2
            if not patch.split(patch.sizes > 1.01 * np.maximum(size, _FAR_CELL * gaps)):
                return

    def _grade_toward_corners(self) -> None:
        """Have cells take over where a corner's own poles end, which is soon beside a short edge."""
        for corner, patch in itertools.product(self.corners, self.sides):
            while True:
                gaps = np.linalg.norm(patch.centres()[0] - corner.point, axis=1)
                if not patch.split(patch.sizes > np.maximum(gaps, 2 * corner.length)):
                    break

    def _grade(self) -> None:
        """Split the cells of a surface that are far larger than their neighbours.

        Beside a small cell's pole, a large cell has too few points. Along an edge there are points enough.
        """
        patches = [patch for patch in self.sides if patch.face.dimension == 2]
        for _ in range(_GRADING_PASSES if patches else 0):
            centres = np.vstack([patch.centres()[0][patch.is_leaf] for patch in patches])
            sizes = np.concatenate([patch.sizes[patch.is_leaf] for patch in patches])
            tree, changed = KDTree(centres), False
            for patch in patches:
                near = tree.query_ball_point(patch.centres()[0], patch.sizes * patch.is_leaf)
                smallest = np.array([sizes[numbers].min(initial=np.inf) for numbers in near])
                changed |= patch.split(patch.sizes > _GRADING * smallest)
            if not changed:
                return

    def approach(self, points: ndarray, most_cells: int) -> None:
        """Split the cells that measurements at `points` (N, space) can tell apart."""
        tree = KDTree(np.unique(points, axis=0))
        for share in 2.0 ** np.arange(3, -2.1, -0.5):
            for patch in [*self.sides, *(each for each in self.starts if not each.conditions)]:
                gaps = tree.query(patch.centres()[0], [min(2, tree.n)])[0][:, 0]
                chosen = (patch.sizes > share * gaps) & patch.is_leaf
                if self.num_cells + chosen.sum() * 2**patch.face.dimension <= most_cells:
                    patch.split(chosen)

    def _depth(self, points: ndarray, piece: int) -> ndarray:
        """That of a piece and its images together. A point on a mirror is moved off it."""
        points, middle = points.copy(), self.layout.core[:, self.layout.space].mean(0)
        for axis, position in self.mirrors:
            side = np.sign(middle[axis] - position)
            points[:, axis] = position + side * np.abs(points[:, axis] - position) + side * self.layout.hair
        return np.where(self.layout.partition(points) == piece, self.layout.depth(points), -np.inf)

    def _is_behind(self, piece: int, points: ndarray, normals: ndarray) -> ndarray:
        return self.layout.partition(self.layout.beside(points, normals, -1)) == piece

    def _cells_around(self, piece: int) -> Iterator[tuple[Patch, ndarray, ndarray, ndarray]]:
        """Each patch that borders a piece: its cells' middles, the normals out of it, and which cells do."""
        for patch in self.sides:
            for sign in (1, -1)[: 1 + patch.face.is_joined]:
                anchors, normals = patch.centres()
                if (is_own := self._is_behind(piece, anchors, sign * normals)).any():
                    yield patch, anchors, sign * normals, is_own

    def _outline(self, piece: int) -> ndarray:
        """Points all over a piece's boundary and its images, closer together where the cells are small."""
        generator, parts = np.random.default_rng(0), []
        repeats = -(-_OUTLINE_POINTS // sum(len(patch.sizes) for patch in self.sides))
        for patch in self.sides:
            lower, upper = (np.repeat(each, repeats, 0) for each in (patch.lower, patch.upper))
            points, normals = patch.face.at(generator.uniform(lower, upper))
            is_own = self._is_behind(piece, points, normals)
            is_own |= patch.face.is_joined and self._is_behind(piece, points, -normals)
            parts.append(points[is_own & self.layout.holds(patch.face, points, normals)])
        outline = np.vstack([*parts, *(corner.point for corner in self.corners if piece in corner.wedges)])
        for axis, position in self.mirrors:
            image = outline.copy()
            image[:, axis] = 2 * position - image[:, axis]
            outline = np.vstack([outline, image])
        return outline

    def poles(self, piece: int = 0) -> Poles:
        """One behind each cell of a piece's boundary, coarse ones included; and those of the corners."""
        layout, size = self.layout, len(self.layout.space)
        if not self.sides:
            return Poles.joined([], size)
        outline, parts = self._outline(piece), []
        for patch, anchors, normals, is_own in self._cells_around(piece):
            sizes = patch.sizes if size > 1 else np.full(len(anchors), 1e-3 * layout.length)
            reach = _reach(anchors, normals, outline, 1e4 * layout.hair)
            depths = -reach * np.expm1(-_DEPTH * sizes / reach)
            shares = sizes / layout.length if size > 1 else np.ones(len(anchors))
            own = Poles(
                anchors + depths[:, None] * normals,
                anchors,
                shares,
                np.minimum(shares / patch.smallness, 1) ** size,
                *self._labels(patch, len(anchors)),
            )
            parts.append(own.select(is_own & (layout.holds(patch.face, *patch.centres()) | ~patch.is_leaf)))
        tree = KDTree(outline)
        for corner in (each for each in self.corners if piece in each.wedges):
            gaps = tree.query(corner.poles(piece))[0]
            is_clear = gaps > 0.3 * corner.distances() * min(corner.wedges[piece].opening, 1)
            parts.append(self._of_corner(corner, piece).select(is_clear))
        poles = Poles.joined(parts, size)
        return poles.select(self._depth(poles.points, piece) < 0)

    def leaf_poles(self, piece: int, wavenumber: float) -> tuple[ndarray, ndarray]:
        """The points and the anchors of those of the finest cells, deeper by wavenumber * size^2."""
        owners = self.owners()
        if self._leaves.get(piece, (None,))[0] != (state := (owners, [each.root for each in self.corners])):
            poles = self.poles(piece)
            is_leaf = np.concatenate([*(patch.is_leaf for patch in self.patches), [True] * len(self.corners)])
            poles = poles.select(is_leaf[poles.owners.astype(int)] > 0)
            depths = np.linalg.norm(poles.points - poles.anchors, axis=1)
            normals = (poles.points - poles.anchors) / depths[:, None]
            reach = _reach(poles.anchors, normals, self._outline(piece), 1e4 * self.layout.hair)
            self._leaves[piece] = state, poles, depths, normals, reach
        _, poles, depths, normals, reach = self._leaves[piece]
        if len(self.layout.space) > 1:
            sizes = poles.sizes * self.layout.length
            wanted = np.minimum(_LEAF_DEPTH * sizes + wavenumber * sizes**2, _DEEPEST * self.layout.length)
            depths = np.where(
                poles.shapes < 0, depths, np.maximum(depths, -reach * np.expm1(-wanted / reach))
            )
        return poles.anchors + depths[:, None] * normals, poles.anchors

    def pulses(self, piece: int = 0) -> Poles:
        """One on each cell of the region at the first time; and in one dimension those of the corners."""
        parts = [self._of_corner(corner, piece) for corner in self.corners if len(corner.point) == 1]
        for patch in self.starts:
            points, shares = patch.centres()[0], _PULSE_WIDTH * patch.sizes / self.layout.length
            parts.append(
                Poles(points, points, shares, np.minimum(shares, 1), *self._labels(patch, len(points)))
            )
        pulses = Poles.joined(parts, len(self.layout.space))
        widths, axes = pulses.sizes[:, None] * self.layout.length, np.eye(len(self.layout.space))
        reaches = [
            self.layout.partition(pulses.points + widths * step) == piece for step in (0, *axes, *-axes)
        ]
        return pulses.select(np.any(reaches, axis=0))

    def _of_corner(self, corner: Corner, piece: int) -> Poles:
        shares = corner.distances() / self.layout.length
        anchors = np.tile(corner.point, (len(shares), 1))
        labels = np.outer([-1, self.owners()[-1] + self.corners.index(corner), corner.regularity], shares**0)
        return Poles(corner.poles(piece), anchors, shares, 0.1 * shares**_CORNER_POWER, *labels)

    def _labels(self, patch: Patch, count: int) -> ndarray:
        """The shape, the owner and the regularity of each of a patch's first cells."""
        cells = self.owners()[self.patches.index(patch)] + np.arange(count)
        return np.stack(np.broadcast_arrays(patch.shape, cells, self.regularity))

    def patch_numbers(self, owners: ndarray) -> ndarray:
        """That of the patch of each cell. Those of the corners follow the patches'."""
        starts = [*self.owners()[:-1], *range(self.owners()[-1], self.owners()[-1] + len(self.corners))]
        return np.searchsorted(starts, owners, side="right") - 1

    def hole_centres(self, piece: int = 0) -> Poles:
        """One in the middle of each hole. From afar, a small hole shows only its first multipoles."""
        holes, parts = dict[int, list[Patch]](), []
        for patch in self.sides if len(self.layout.space) > 1 else ():
            if "holes" in patch.face.names and patch.face.kind == "side":
                holes.setdefault(patch.shape, []).append(patch)
        for patches in holes.values():
            outline = np.vstack([patch.outline() for patch in patches])
            centre = (outline.min(0, keepdims=True) + outline.max(0, keepdims=True)) / 2
            distances = np.linalg.norm(outline - centre, axis=1)
            anchor = outline[distances < 1.01 * distances.min()][:1]  # On a circle, rounding would choose.
            size = np.ptp(outline, axis=0).max(keepdims=True) / self.layout.length
            parts.append(Poles(centre, anchor, size, np.ones(1), *self._labels(patches[0], 1)))
        poles = Poles.joined(parts, len(self.layout.space))
        gaps = np.linalg.norm(poles.anchors - poles.points, axis=1)
        is_own = self.layout.partition(poles.anchors) == piece
        is_clear = np.all([self._depth(poles.points, each) < -0.5 * gaps for each in self.pieces], axis=0)
        return poles.select(is_own & is_clear & (poles.sizes < _SMALL_HOLE))

    def owners(self) -> list[int]:
        """Where the numbers of each patch's cells start, and then those of the corners."""
        return list(itertools.accumulate((len(patch.sizes) for patch in self.patches), initial=0))

    def refine(self, chosen: ndarray) -> bool:
        """Split the cells, and add to the corners, that are `chosen` by number. Says if any changed."""
        starts = self.owners()
        changed = [
            patch.split(chosen[a:b]) for patch, a, b in zip(self.patches, starts, starts[1:], strict=False)
        ]
        changed += [
            each.refine() for each, flag in zip(self.corners, chosen[starts[-1] :], strict=True) if flag
        ]
        self._grade()
        return any(changed)


def _reach(anchors: ndarray, normals: ndarray, outline: ndarray, hair: float) -> ndarray:
    """The radius of the largest ball that touches the boundary at each anchor, and holds none of it."""
    reach, by_axis = np.empty(len(anchors)), outline.T.copy()
    for start in range(0, len(anchors), _ANCHORS_AT_ONCE):
        rows = slice(start, start + _ANCHORS_AT_ONCE)
        offsets = [along - anchors[rows, axis, None] for axis, along in enumerate(by_axis)]
        heights = sum(along * normals[rows, axis, None] for axis, along in enumerate(offsets))
        radii = sum(along * along for along in offsets) / np.maximum(2 * heights, hair)
        reach[rows] = np.where(heights > hair, radii, 1e100).min(1)
    return reach
