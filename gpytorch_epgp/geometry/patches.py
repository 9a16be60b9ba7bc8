"""The pieces of the boundary on which everything is smooth, and the conditions that hold on each."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy
from numpy import ndarray
from scipy.sparse.csgraph import connected_components

from ..pde import Condition
from ..pde.formulas import evaluate
from ..pde.walls import is_same_plane
from ..regions.faces import Face
from .layout import Layout
from .partition import face_points
from .window import formula_variables

_SEARCH_POINTS, _BISECTIONS = 400, 46
_SMALL_SHAPE = 0.1  # Of the region. A smaller shape counts for as much as one of this size.
_SHORTEST = 1e-9  # Of an edge. A shorter piece is rounding.


@dataclass(eq=False)
class Patch:
    """A face with the numbers of its conditions, and a tree of cells, which are boxes of its unit cube.

    Attributes:
        shape: Patches of one shape share a number.
        smallness: The size of that shape, as a share of what counts as small; or 1 if it is not.
        lower, upper: (cells, dimension).
        lengths: The sides (cells, dimension) of each cell in space.
    """

    face: Face
    conditions: list[int]
    shape: int = 0
    smallness: float = 1.0

    def __post_init__(self) -> None:
        self.lower, self.upper = np.zeros((1, self.face.dimension)), np.ones((1, self.face.dimension))
        self.lengths, self.is_leaf = self.face.extents(self.lower, self.upper), np.ones(1, dtype=bool)

    @property
    def sizes(self) -> ndarray:
        return self.lengths.max(1, initial=0)

    def centres(self) -> tuple[ndarray, ndarray]:
        """The middle of each cell, and the normal there."""
        return self.face.at((self.lower + self.upper) / 2)

    def outline(self) -> ndarray:
        """Points of a grid all over it, its edges included."""
        steps = np.linspace(0, 1, {1: 17, 2: 5}.get(self.face.dimension, 3))
        return self.face.at(np.array(list(itertools.product(steps, repeat=self.face.dimension))))[0]

    def holding(self, cube: ndarray) -> ndarray:
        """Which cells hold any of these points of the cube."""
        is_inside = (self.lower[:, None] <= cube) & (cube <= self.upper[:, None])
        return np.asarray(np.asarray(is_inside.all(-1)).any(1))

    def split(self, chosen: ndarray) -> bool:
        """Halve the `chosen` leaves along their longer sides. Says whether there were any."""
        chosen = chosen & self.is_leaf & (self.sizes > 0)
        if not chosen.any():
            return False
        lower, upper = self.lower[chosen], self.upper[chosen]
        is_long = self.lengths[chosen] > 0.7 * self.sizes[chosen, None]
        for axis in range(self.face.dimension):
            own, middle = is_long[:, axis], (lower[:, axis] + upper[:, axis]) / 2
            second_lower, second_upper = lower[own], upper[own]
            second_lower[:, axis] = upper[own, axis] = middle[own]
            lower, upper = np.vstack([lower, second_lower]), np.vstack([upper, second_upper])
            is_long = np.vstack([is_long, is_long[own]])
        self.lower, self.upper = np.vstack([self.lower, lower]), np.vstack([self.upper, upper])
        self.lengths = np.vstack([self.lengths, self.face.extents(lower, upper)])
        self.is_leaf = np.concatenate([self.is_leaf & ~chosen, np.ones(len(lower), dtype=bool)])
        return True


def find_patches(layout: Layout, has_start: bool) -> list[Patch]:
    """The boundary, and the cuts that conditions hold on. With `has_start`, the region itself is one."""
    system, faces = layout.system, layout.faces()
    placed: dict[Face, list[int]] = {face: [] for face in faces if len(_samples(layout, face))}
    cuts: dict[tuple[tuple[int, float], ...], list[int]] = {(): []} if has_start else {}
    for number, condition in enumerate(system.conditions):
        exact = [flat.plane for flat in system.built_in if flat.number == number]
        fixed = fixed_in_space(layout, condition)
        own = [face for face in placed if _lies_on(layout, face, condition, fixed)]
        for face in own:
            placed[face] += [] if any(_is_in(layout, face, plane) for plane in exact) else [number]
        if not own and not exact and not condition.place.part and condition.place.surface is None:
            cuts.setdefault(fixed, []).append(number)
    placed |= {layout.cut(fixed): numbers for fixed, numbers in cuts.items()}
    patches = [
        Patch(piece, numbers)
        for face, all_numbers in placed.items()
        for piece in _pieces(layout, face, [system.conditions[k] for k in all_numbers])
        for points in [_samples(layout, piece)]
        for numbers in [[k for k in all_numbers if _ever_applies(layout, system.conditions[k], points)]]
        if len(points)
    ]
    _number_shapes(patches, layout)
    found = {k for patch in patches for k in patch.conditions} | {flat.number for flat in system.built_in}
    for number, condition in enumerate(system.conditions[: system.num_stated]):
        if number not in found:
            raise ValueError(f'"{condition.text}" holds nowhere: its place is no part of {layout.region}.')
    for number, material in enumerate(system.materials, 1):
        if number not in layout.partition.materials:
            raise ValueError(f"No part of the region is of the material {material.name}, {material.shape}.")
    return patches


def patches_under(layout: Layout, condition: Condition) -> list[Patch]:
    """Those of the boundary on which any `condition` lies, with the numbers of the system's own there."""
    found, others = [], layout.system.conditions
    for face in layout.faces():
        if _lies_on(layout, face, condition, fixed_in_space(layout, condition), True) and len(
            _samples(layout, face)
        ):
            numbers = [
                k for k, c in enumerate(others) if _lies_on(layout, face, c, fixed_in_space(layout, c))
            ]
            for piece in _pieces(layout, face, [condition, *(others[k] for k in numbers)]):
                points = _samples(layout, piece)
                if len(points) and not any(
                    vanishes(layout, condition, f, points) for f in condition.place.strict
                ):
                    found.append(Patch(piece, numbers))
    return found


def fixed_in_space(layout: Layout, condition: Condition) -> tuple[tuple[int, float], ...]:
    return tuple((axis, float(value)) for axis, value in condition.place.fixed if axis != layout.time)


def within_limits(layout: Layout, condition: Condition, points: ndarray) -> ndarray:
    """Which `points` (N, n) meet the condition's inequalities."""
    variables = formula_variables(layout.system, points)
    signs = [np.broadcast_to(evaluate(f, variables) >= 0, len(points)) for f in condition.place.limits]
    return np.all([np.ones(len(points), dtype=bool), *signs], axis=0)


def time_range(layout: Layout, condition: Condition) -> tuple[float, float]:
    """When it holds."""
    if layout.time is None:
        return 0.0, 0.0
    fixed = dict(condition.place.fixed).get(layout.time)
    start, end = layout.window[:, layout.time] if fixed is None else (float(fixed),) * 2
    return start, end


def _ever_applies(layout: Layout, condition: Condition, points: ndarray) -> bool:
    times = np.random.default_rng(0).uniform(*time_range(layout, condition), _SEARCH_POINTS)
    points = np.resize(points, (_SEARCH_POINTS, points.shape[1]))
    if any(vanishes(layout, condition, formula, points) for formula in condition.place.strict):
        return False
    return len(points) > 0 and bool(within_limits(layout, condition, layout.with_time(points, times)).any())


def _samples(layout: Layout, face: Face) -> ndarray:
    """Some points of the face that belong to the region."""
    points, normals = face.at(np.random.default_rng(0).random((_SEARCH_POINTS, face.dimension)))
    if face.is_joined:
        points, normals = face_points(face)
    return points[layout.holds(face, points, normals)]


def _number_shapes(patches: Sequence[Patch], layout: Layout) -> None:
    """Patches are of one shape if they answer to the same names, and their boxes touch."""
    if not patches:
        return
    outlines = [patch.outline() for patch in patches]
    low, high = np.array([each.min(0) for each in outlines]), np.array([each.max(0) for each in outlines])
    kinds = [(patch.face.names, patch.face.is_cut) for patch in patches]
    numbers = np.array([kinds.index(kind) for kind in kinds])
    touches = (low[:, None] <= high + 1e4 * layout.hair).all(-1)
    shapes = connected_components(touches & touches.T & (numbers[:, None] == numbers))[1]
    for patch, shape in zip(patches, shapes, strict=True):
        width = (high[shapes == shape].max(0) - low[shapes == shape].min(0)).max(initial=0)
        patch.shape, patch.smallness = int(shape), min(width / layout.length / _SMALL_SHAPE, 1.0) or 1.0


def _is_in(layout: Layout, face: Face, plane: tuple[int, float]) -> bool:
    ends = [(plane[0], float(end)) for end in layout.core[:, plane[0]]]
    return face.plane is not None and is_same_plane((layout.space[face.plane[0]], face.plane[1]), plane, ends)


def _lies_on(
    layout: Layout,
    face: Face,
    condition: Condition,
    fixed: Sequence[tuple[int, float]],
    is_integrand: bool = False,
) -> bool:
    if face.is_joined or condition.beyond is not None:
        is_wanted = face.kind != "side" and (condition.beyond is not None or is_integrand)
        return is_wanted and condition.place.part in face.names
    if condition.place.surface is None:
        return condition.place.part in face.names or (len(fixed) == 1 and _is_in(layout, face, fixed[0]))
    points, normals = face.at(np.random.default_rng(0).random((16, face.dimension)))
    on, off = (
        np.abs(evaluate(condition.place.surface, _variables(layout, condition, points + step * normals)))
        for step in (0, 1e-2 * layout.length)
    )
    return bool(np.all(on < 1e-3 * off))


def _variables(layout: Layout, condition: Condition, points: ndarray) -> dict[sympy.Symbol, ndarray | float]:
    return formula_variables(layout.system, layout.with_time(points, sum(time_range(layout, condition)) / 2))


def _pieces(layout: Layout, face: Face, conditions: Sequence[Condition]) -> list[Face]:
    """A face, cut where a condition ends or a value has a jump or a kink; an edge also where it leaves the
    boundary. A rectangle is cut only along its sides.
    """
    normals = layout.system.names.normals
    switches = [(each, f) for each in conditions for f in switches_of(each) if not f.has(*normals)]
    switches = [(each, f) for each, f in switches if not vanishes(layout, each, f, _samples(layout, face))]
    if face.dimension == 1:
        ends = _switching_places(layout, face, switches, is_edge=True)
        return [face.part(a, b) if b - a < 1 else face for a, b in ends]
    if face.dimension != 2 or face.surface or face.is_cut:
        return [face]
    boxes = [face.box]
    for axis in face.free:
        others = [layout.system.names.positions[layout.space[k]] for k in face.free if k != axis]
        line, (low, high) = np.tile(face.box.mean(0), (2, 1)), face.box[:, axis]
        line[:, axis] = low, high
        own = [(each, f) for each, f in switches if not f.has(*others)]
        if len(ends := _switching_places(layout, replace(face, box=line), own, is_edge=False)) > 1:
            is_axis, ranges = np.arange(len(line[0])) == axis, low + (high - low) * np.array(ends)
            boxes = [np.where(is_axis, each[:, None], box) for box in boxes for each in ranges]
    return [replace(face, box=box) for box in boxes]


def _switching_places(
    layout: Layout, line: Face, switches: Sequence[tuple[Condition, sympy.Expr]], is_edge: bool
) -> list[tuple[float, float]]:
    """The ranges along `line` between which some switch changes its sign."""

    def signs(cube: ndarray) -> ndarray:
        points, normals = line.at(cube[:, None])
        own = [np.real(evaluate(f, _variables(layout, each, points))) + 0 * cube > 0 for each, f in switches]
        for side in (-1, 1) if layout.system.has_pieces else ():
            pieces = layout.partition(layout.beside(points, normals, side if line.is_joined else -1))
            own += [pieces == piece for piece in range(layout.partition.count)]
        return np.stack([layout.holds(line, points, normals) | (not is_edge), *own])

    # A very long edge has its features in the core, so that gets a grid of its own.
    (start, end), grid = line.at(np.array([[0.0], [1.0]]))[0], np.linspace(1e-7, 1 - 1e-7, _SEARCH_POINTS)
    if line.free:
        low, high = layout.core[:, layout.space[line.free[0]]]
        inner = np.linspace(low, high, _SEARCH_POINTS) - start[line.free[0]]
        grid = np.unique(np.clip([*grid, *inner / (end - start)[line.free[0]]], grid[0], grid[-1]))
    found = signs(grid)
    kinds, places = np.nonzero(found[:, 1:] != found[:, :-1])
    lower, upper = grid[places], grid[places + 1]
    for _ in range(_BISECTIONS * bool(len(places))):
        middle = (lower + upper) / 2
        is_before = signs(middle)[kinds, np.arange(len(kinds))] == found[kinds, places]
        lower, upper = np.where(is_before, middle, lower), np.where(is_before, upper, middle)
    ends = itertools.pairwise([0.0, *np.unique(upper), 1.0])
    return [(a, b) for a, b in ends if b - a > _SHORTEST]


def vanishes(layout: Layout, condition: Condition, formula: sympy.Expr, points: ndarray) -> bool:
    """Whether `formula` is zero at all `points` (N, space), but for rounding."""
    step = 1e-2 * layout.length * np.cos(np.arange(len(layout.space)))
    on, off = (np.abs(evaluate(formula, _variables(layout, condition, points + s))) for s in (0, step))
    return bool(np.all(on < 1e-7 * off))


def switches_of(condition: Condition) -> Iterator[sympy.Expr]:
    """Functions that change their sign wherever the condition is not smooth."""
    yield from condition.place.limits
    others = () if condition.beyond is None else condition.beyond.values
    for formula in itertools.chain(condition.values, others, *condition.operator):
        for call in formula.atoms(sympy.Function):
            if call.func.__name__ in ("abs", "sign", "step", "atan2"):
                yield call.args[0]
            elif call.func.__name__ in ("min", "max"):
                yield call.args[0] - call.args[1]
