"""Periods, and the conditions that lie on whole planes, where they can be met exactly."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr

from ..regions import Region
from ..regions.base import ROUNDING
from .conditions import Condition, Wall
from .equations import exact_matrix, field_rows
from .errors import EquationError
from .forms import Form
from .names import Names
from .printing import as_text
from .reader import STEP, Reader
from .tokens import quote

Plane = tuple[int, float]  # A column, and its value.


class Flat(NamedTuple):
    """Condition `number` on one plane, with constant coefficients and an exponential polynomial as its value.

    Attributes:
        place: The exact position.
        rows: What it sets to zero.
        is_whole: Whether the condition has no other places than such planes.
    """

    number: int
    plane: Plane
    place: Expr
    rows: list[Form]
    text: str
    is_whole: bool

    @property
    def is_homogeneous(self) -> bool:
        return not any(row.known for row in self.rows)


class WallsAndPeriods(NamedTuple):
    """The walls and periods of a system, with irrational numbers as they are.

    Attributes:
        walls: Sorted by axis and position.
        positions: The exact position of each wall.
        rows: What each wall sets to zero, with its values.
        periods: The period of each periodic axis.
        lengths: The parameters that positions and periods depend on.
    """

    walls: tuple[Wall, ...]
    positions: tuple[Expr, ...]
    rows: tuple[list[Form], ...]
    periods: dict[int, Expr]
    lengths: frozenset[sympy.Symbol]

    def with_walls(self, flats: Sequence[Flat], names: Names) -> "WallsAndPeriods":
        """The same periods, and the walls of `flats`."""
        planes: dict[Plane, tuple[Expr, list[Form], list[str]]] = {}
        for flat in flats:
            _, merged, texts = planes.setdefault(flat.plane, (flat.place, [], []))
            merged += [row for row in flat.rows if row not in merged]
            texts.append(flat.text)
        found = [(key, *planes[key]) for key in sorted(planes) if planes[key][1]]
        return self._replace(
            walls=tuple(
                Wall(*key, exact_matrix(rows, names), "; ".join(texts)) for key, _, rows, texts in found
            ),
            positions=tuple(place for _, place, _, _ in found),
            rows=tuple(rows for _, _, rows, _ in found),
        )


def read_periods(
    periodic: Mapping[str, str], conditions: Sequence[Condition], names: Names
) -> WallsAndPeriods:
    """A boundary without walls."""
    periods = {names.coords.index(name): _period(name, text, names) for name, text in periodic.items()}
    lengths = [*(each.free_symbols for each in periods.values()), *(each.lengths for each in conditions)]
    exact = {axis: periods[axis].xreplace(names.point) for axis in sorted(periods)}
    return WallsAndPeriods((), (), (), exact, frozenset().union(*lengths))


def _period(name: str, text: str, names: Names) -> Expr:
    period = Reader(text, names).expression().polynomial()
    if period is None or period.has(*names.positions) or not period.xreplace(names.point).is_positive:
        raise EquationError(f'The period of {name} must be a positive number, such as "2*pi"; got {text}.')
    return period


def flat_conditions(
    conditions: Sequence[Condition], region: Region | None, periodic: Sequence[int], names: Names
) -> Iterator[Flat]:
    """The parts of `conditions` that lie on a whole side of the region."""
    sides, others = _sides(conditions, region, names)
    for number, condition in enumerate(conditions):
        place, planes = condition.place, []
        if len(place.fixed) == 1:
            axis, value = place.fixed[0]
            planes = [(plane, value) for plane in sides if is_same_plane(plane, (axis, float(value)), sides)]
            _check_touches(condition, region, names)
        elif place.part:
            planes = [
                (plane, sympy.Rational(repr(plane[1]))) for plane in sides if place.part in sides[plane][1]
            ]
        found = [
            (plane, value, _rows(condition, plane[0], sides[plane][0], names))
            for plane, value in planes
            if not place.limits and (plane[0] not in periodic)
        ]
        is_whole = place.part not in others and all(rows is not None for *_, rows in found)
        for plane, value, rows in found:
            if rows is not None:
                yield Flat(number, plane, value, rows, condition.text, is_whole)


def is_same_plane(first: Plane, second: Plane, all_planes: Sequence[Plane] | Mapping[Plane, object]) -> bool:
    """Whether two planes differ only by rounding, compared with the distances between `all_planes`."""
    positions = [position for axis, position in all_planes if axis == first[0]] or [first[1]]
    width = (max(positions) - min(positions)) or abs(first[1]) * 1e-3
    return first[0] == second[0] and abs(first[1] - second[1]) <= ROUNDING * width


def _sides(
    conditions: Sequence[Condition], region: Region | None, names: Names
) -> tuple[dict[Plane, tuple[int, frozenset[str]]], set[str]]:
    """The planes that bound the region, each with its outward sign and names; and the names of other faces.

    Along a coordinate that the region leaves open, the conditions' own planes bound it. The sign of a
    single one is not known, and zero.
    """
    sides: dict[Plane, tuple[int, frozenset[str]]] = {}
    others, bounds = set[str](), region.bounds() if region else {}
    for axis, name in enumerate(names.coords):
        low, high = bounds.get(name, (-math.inf, math.inf))
        own = [float(c.place.fixed[0][1]) for c in conditions if [k for k, _ in c.place.fixed] == [axis]]
        if own and math.isinf(low) and math.isinf(high) and not (region and region.marks().get(name)):
            sides |= {(axis, p): ((p == max(own)) - (p == min(own)), frozenset[str]()) for p in own}
    if region is not None:
        marks = [region.marks().get(name) or [0.0] for name in names.coords]
        box = np.array([[min(m) - 1 - abs(min(m)), max(m) + 1 + abs(max(m))] for m in marks]).T
        for face in region.faces(names.coords, box):
            plane = face.plane
            own_names = frozenset[str]() if plane and plane[0] == names.time else face.names
            if plane and face.kind == "side" and plane[1] == bounds[names.coords[plane[0]]][plane[2] > 0]:
                earlier = sides.get(plane[:2], (0, own_names))[1]
                sides[plane[:2]] = (plane[2], own_names & earlier)
                others |= own_names ^ earlier  # These name only a part of the plane.
            else:
                others |= own_names
    return sides, others


def _check_touches(condition: Condition, region: Region | None, names: Names) -> None:
    (axis, value), name = condition.place.fixed[0], names.coords[condition.place.fixed[0][0]]
    low, high = (region.bounds() if region else {}).get(name, (-math.inf, math.inf))
    ends = [(axis, end) for end in (low, high) if math.isfinite(end)]
    if not low <= float(value) <= high and not any(
        is_same_plane(e, (axis, float(value)), ends) for e in ends
    ):
        raise EquationError(
            f"{quote(condition.text)} lies outside the region, where {name} runs from {low:g} to {high:g}."
        )


def _rows(condition: Condition, axis: int, sign: int, names: Names) -> list[Form] | None:
    """The condition on a plane with this outward `sign`, if it has the form of the system's equations."""
    if not condition.is_pointwise or condition.beyond or (not sign and condition.has(*names.normals)):
        return None
    normal = {symbol: sympy.Integer(sign * (k == axis)) for k, symbol in enumerate(names.normals)}
    spellings, rows = dict(zip(names.positions, names.coords, strict=True)), []
    for operator, value in zip(condition.operator, condition.values, strict=True):
        entries = [entry.xreplace(normal) for entry in operator]
        if any(entry.has(*names.positions) for entry in entries):
            return None
        try:
            forms = [Reader(as_text(e, names), names, operators=True).expression() for e in entries]
            known = Reader(as_text(-value.xreplace(normal), names, spellings), names).expression().known
        except EquationError:
            return None
        if any(each.has(STEP) for each in known.values()):
            return None
        form = Form({j: sympy.Add(*each.known.values()) for j, each in enumerate(forms)}, known)
        form = Form(
            {j: entry for j, entry in form.operator.items() if entry != 0} or {0: sympy.S.Zero}, known
        )
        rows += [row for row in field_rows(form, condition.text, names) if not row.is_zero]
    return rows
