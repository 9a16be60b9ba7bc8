"""The portions of any place that is to be integrated over: on the boundary, through the region, or in it."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import sympy
from numpy import ndarray

from ..pde import Condition, PDESystem
from ..regions import Ball
from ..regions.faces import Face, Slant
from .cubature import gauss_rule
from .layout import Layout
from .patches import Patch, fixed_in_space, patches_under
from .portions import Portion
from .spots import find_spots
from .window import core_box

_MARGIN = 0.25  # Of the core. A place that reaches into this has no end.
_FIRST_HALVINGS = {1: 3, 2: 1}  # By dimension.


class Extent:
    """The place of any `condition`, the system's or not, for a field known around `seen` (P, n).

    Attributes:
        limits: The box (2, n) that its inequalities give, which may be infinite.
    """

    def __init__(self, system: PDESystem, condition: Condition, seen: ndarray) -> None:
        self.system, self.condition = system, condition
        self.limits = _box_of_limits(system, condition)
        self._surface = (
            None if condition.place.surface is None else _polynomial(system, condition.place.surface)
        )
        fixed = np.full((1, len(system.coords)), math.nan)
        for axis, value in condition.place.fixed:
            fixed[0, axis] = float(value)
        wanted = np.vstack([seen, fixed, self.limits, _box_of_ball(self._surface, len(system.coords))])
        self.layout = layout = Layout(system, core_box(system, wanted))
        if layout.clock != layout.time:
            raise ValueError(
                "This region changes with time, and has no integrals. Use Sensors with your own points."
            )
        widths = np.diff(layout.core, axis=0)
        layout.window = np.where(layout.is_cut, layout.core + _MARGIN * widths * [[-1], [1]], layout.window)
        for axis in map(system.coords.index, system.periodic):
            if np.isfinite(self.limits[:, axis]).all():
                layout.window[:, axis] = self.limits[:, axis]

    def portions(self, times: tuple[float, float]) -> list[Portion]:
        """Those of the boundary; or if there are none but slits, those of the cut through the region."""
        layout, place = self.layout, self.condition.place
        found = self._kept(patches_under(layout, self.condition), times, is_cut=False)
        if all(each.face.kind == "slit" for each in found) and place.part is None:  # A cut goes past a slit.
            found = self._kept([Patch(face, []) for face in self._cuts()], times, is_cut=True)
        if not found:
            raise ValueError(f'The place of "{self.condition.text}" is no part of {layout.region}.')
        return found

    def _kept(self, patches: list[Patch], times: tuple[float, float], is_cut: bool) -> list[Portion]:
        """The portions that hold any points."""
        layout, found = self.layout, []
        balls = [
            _box_of_ball(_polynomial(self.system, each), len(self.limits.T))
            for each in self.condition.place.limits
        ]
        boxes = [box[:, layout.space] for box in (self.limits, layout.core, *balls)]
        for patch in patches:
            for _ in range(_FIRST_HALVINGS.get(patch.face.dimension, 0)):
                patch.split(patch.is_leaf)
            for spot in list(find_spots(layout, patch)):
                spot.resolve()
            portion = Portion(layout, patch, self.condition, times, is_cut, boxes)
            if len(points := gauss_rule(portion, portion.first_cells(), 2)[0].points):
                check_bounded(layout, points, self.condition.text)
                found.append(portion)
        return found

    def _cuts(self) -> list[Face]:
        """The normal of a cut points to where the left side of its equation is the larger."""
        layout, fixed = self.layout, fixed_in_space(self.layout, self.condition)
        if self.condition.place.surface is None:
            normal = np.array([len(fixed) == 1 and axis == fixed[0][0] for axis in layout.space], dtype=float)
            return [replace(layout.cut(fixed), normal=normal)]
        window, surface = layout.window[:, layout.space], self._surface
        is_moving = surface is not None and layout.time is not None and surface.degree(layout.time) > 0
        if surface is not None and not is_moving and surface.total_degree() == 1:
            slopes = np.array([float(surface.coeff_monomial(surface.gens[axis])) for axis in layout.space])
            return [_slant(slopes, float(surface.coeff_monomial(1)), window)]
        if not is_moving and (ball := _ball(surface)) is not None:
            centre, radius, sign = ball
            shape = Ball(radius=radius, name=None, **{self.system.coords[k]: c for k, c in centre.items()})
            return [replace(face, sign=sign) for face in shape.faces(layout.names, window)]
        raise ValueError(
            f'The place of "{self.condition.text}" is no part of the boundary. A cut through the region must '
            "be a plane, a circle, a cylinder or a sphere."
        )


def check_bounded(layout: Layout, points: ndarray, text: str) -> None:
    """Refuse a place that has `points` (P, n) beyond the core, on a side where the region goes on."""
    margin = 1e-9 * np.diff(layout.core, axis=0)[0]
    is_beyond = np.stack([points.min(0) < layout.core[0] - margin, points.max(0) > layout.core[1] + margin])
    for axis in np.flatnonzero((is_beyond & layout.is_cut).any(0)):
        if axis != layout.time:
            name = layout.system.coords[axis]
            raise ValueError(
                f'The place of "{text}" has no end along {name}. Bound it, as in "for 0 < {name} < 1".'
            )


def _polynomial(system: PDESystem, formula: sympy.Expr) -> sympy.Poly | None:
    """`formula` in the coordinates, if it is a polynomial of a low degree."""
    formula, positions = formula.xreplace(system.names.point), system.names.positions
    is_low = all(power.exp in (1, 2) or not power.has(*positions) for power in formula.atoms(sympy.Pow))
    return sympy.Poly(formula, *positions) if is_low and formula.is_polynomial(*positions) else None


def _ball(polynomial: sympy.Poly | None) -> tuple[dict[int, float], float, int] | None:
    """The centre by axis, the radius, and the sign outside, if the polynomial vanishes on a sphere."""
    if polynomial is None or polynomial.total_degree() != 2:
        return None
    axes = [axis for axis in range(len(polynomial.gens)) if polynomial.degree(axis) > 0]
    factor = polynomial.coeff_monomial(polynomial.gens[axes[0]] ** 2)
    if factor == 0:
        return None
    centre = {axis: -polynomial.coeff_monomial(polynomial.gens[axis]) / factor / 2 for axis in axes}
    squares = sum((polynomial.gens[axis] - value) ** 2 for axis, value in centre.items())
    square = sympy.expand(squares - polynomial.as_expr() / factor)
    if not square.is_positive:
        return None
    return {axis: float(value) for axis, value in centre.items()}, math.sqrt(square), int(sympy.sign(factor))


def _box_of_ball(polynomial: sympy.Poly | None, size: int) -> ndarray:
    box = np.outer([-math.inf, math.inf], np.ones(size))
    if (ball := _ball(polynomial)) is not None:
        for axis, middle in ball[0].items():
            box[:, axis] = middle - ball[1], middle + ball[1]
    return box


def _box_of_limits(system: PDESystem, condition: Condition) -> ndarray:
    """The box (2, n) that the limits give as far as they are planes or balls, with any plane of the place."""
    size, place = len(system.coords), condition.place
    limits = [_polynomial(system, each) for each in place.limits]
    balls = [_box_of_ball(each, size) for each in limits if (ball := _ball(each)) and ball[2] < 0]
    boxes = np.stack([_box_of_ball(None, size), *balls])
    box = np.stack([boxes[:, 0].max(0), boxes[:, 1].min(0)])
    surface = None if place.surface is None else _polynomial(system, place.surface)
    planes = [each for each in (*limits, surface, None if surface is None else -surface) if each is not None]
    planes = [each for each in planes if each.total_degree() == 1]
    rows = np.array([[float(each.coeff_monomial(m)) for m in (*each.gens, 1)] for each in planes]).reshape(
        -1, size + 1
    )
    # Each plane bounds one coordinate once the others are bounded.
    for *slopes, offset in np.tile(rows, (size, 1)).tolist():
        highest = [max(slope * ends) if slope else 0.0 for slope, ends in zip(slopes, box.T, strict=True)]
        for axis in np.flatnonzero(slopes):
            end = -(offset + sum(np.delete(highest, axis))) / slopes[axis]
            side = int(slopes[axis] < 0)
            box[side, axis] = (min if side else max)(box[side, axis], end)
    return box


def _slant(slopes: ndarray, offset: float, window: ndarray) -> Face:
    """The plane `slopes @ x + offset = 0`, over the `window` of all coordinates but its steepest."""
    widths = window[1] - window[0]
    height = int(np.abs(slopes * widths).argmax())
    corner, steps = window[0].copy(), np.delete(np.diag(widths), height, 0)
    corner[height] -= (slopes @ corner + offset) / slopes[height]
    steps[:, height] = -steps @ slopes / slopes[height]
    surface = Slant(corner, steps, slopes / np.linalg.norm(slopes))
    return Face(window, np.zeros(len(slopes)), frozenset(), surface, tuple(range(len(slopes))))
