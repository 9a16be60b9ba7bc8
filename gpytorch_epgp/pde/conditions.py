"""Conditions on flat walls, and periods."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import sympy

from .equations import exact_matrix, field_rows
from .errors import EquationError
from .forms import Form, rationalise
from .names import Names
from .reader import NotExponential, Reader
from .tokens import quote, split_outside_brackets

_AS_DATA = (
    "Give the boundary values as data instead, on any shape; normal derivatives too, with outputs= "
    '(as in outputs=["u", "u_x"]).'
)


@dataclass(frozen=True)
class Wall:
    """All conditions on one plane: `operator(∂) u = 0` where coordinate `axis` equals `position`.

    Attributes:
        axis: The column of the coordinate that is constant on the wall.
        position: Its value there.
        operator: rows x fields, polynomial in the frequencies and rational in the parameters.
        text: The conditions as typed.
    """

    axis: int
    position: float
    operator: sympy.ImmutableMatrix
    text: str = field(compare=False)


class Boundary(NamedTuple):
    """The walls and periods of a system, with irrational numbers as they are.

    Attributes:
        walls: Sorted by axis and position.
        positions: The exact position of each wall.
        periods: The period of each periodic axis.
        lengths: The parameters that positions and periods depend on.
    """

    walls: tuple[Wall, ...]
    positions: tuple[sympy.Expr, ...]
    periods: dict[int, sympy.Expr]
    lengths: frozenset[sympy.Symbol]


def read_boundary(conditions: Sequence[str], periodic: Mapping[str, str], names: Names) -> Boundary:
    """The walls of conditions such as "u_x = 0 at x = 1", and the periods."""
    periods = {names.coords.index(name): _period(name, text, names) for name, text in periodic.items()}
    lengths = {symbol for period in periods.values() for symbol in period.free_symbols}
    planes: dict[tuple[int, float], tuple[sympy.Expr, list[Form], list[str]]] = {}
    for text in conditions:
        match = re.fullmatch(r"(.+)(?:\s(?:at|on)\s|@)(.+)", text, re.DOTALL)
        if match is None:
            raise EquationError(
                f'The condition {quote(text)} names no wall. Write it as in "u = 0 at x = 1".'
            )
        rows = _rows(match[1], text, names)
        for axis, place in _places(match[2], text, names):
            if axis in periods:
                raise EquationError(
                    f"{quote(text)} puts a wall on {names.coords[axis]}, which is periodic. Keep one of them."
                )
            lengths |= place.free_symbols
            place = place.xreplace(names.point)
            _, merged, texts = planes.setdefault((axis, float(place)), (place, [], []))
            merged += [row for row in rows if row not in merged]
            texts.append(text)
    found = [(key, *planes[key]) for key in sorted(planes) if planes[key][1]]
    return Boundary(
        tuple(Wall(*key, exact_matrix(rows, names), "; ".join(texts)) for key, _, rows, texts in found),
        tuple(place for _, place, _, _ in found),
        {axis: periods[axis].xreplace(names.point) for axis in sorted(periods)},
        frozenset(lengths),
    )


def _rows(equation: str, text: str, names: Names) -> list[Form]:
    inhomogeneous = EquationError(f"The condition {quote(text)} is not homogeneous. {_AS_DATA}")
    try:
        forms = Reader(equation, names).differences()
    except NotExponential:
        raise inhomogeneous from None
    if any(form.known for form in forms):
        raise inhomogeneous
    return [row for form in forms for row in field_rows(form, text, names) if not row.is_zero]


def _places(where: str, text: str, names: Names) -> list[tuple[int, sympy.Expr]]:
    """The planes of "x = 0", "x = 0, 1" or "x = 0 and x = 1"."""
    not_flat = EquationError(
        f"The wall of {quote(text)} is not a plane on which one coordinate is constant, as in "
        f'"at x = 1". {_AS_DATA}'
    )
    places: list[tuple[int, sympy.Expr]] = []
    for piece in split_outside_brackets(re.sub(r"\sand\s", ",", where), ","):
        if places and "=" not in piece:
            piece = f"{names.coords[places[0][0]]} = {piece}"
        if "=" not in piece or re.search("[<>≤≥|]", piece):
            raise not_flat
        try:
            form, *others = Reader(piece, names).differences()
        except NotExponential:
            raise not_flat from None
        plane = form.polynomial()
        if others or plane is None or plane.has(sympy.I):
            raise not_flat
        axes = [axis for axis, x in enumerate(names.positions) if plane.has(x)]
        if len(axes) != 1:
            raise not_flat
        if places and axes[0] != places[0][0]:
            raise EquationError(
                f"{quote(text)} could mean two walls or their intersection. Write one condition for each "
                "wall; give values on an edge or at a point as data."
            )
        x = names.positions[axes[0]]
        slope = plane.diff(x)
        if slope.has(x) or rationalise(slope.xreplace(names.point)) == 0:
            raise not_flat
        places.append((axes[0], -plane.xreplace({x: sympy.S.Zero}) / slope))
    if not places:
        raise not_flat
    return places


def _period(name: str, text: str, names: Names) -> sympy.Expr:
    period = Reader(text, names).expression().polynomial()
    if period is None or period.has(*names.positions) or not period.xreplace(names.point).is_positive:
        raise EquationError(f'The period of {name} must be a positive number, such as "2*pi"; got {text}.')
    return period
