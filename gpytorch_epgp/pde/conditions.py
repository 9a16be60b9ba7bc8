"""Conditions as they are typed: a linear equation, and the place where it holds."""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import sympy
from sympy import Expr

from ..regions import Box, Region, Slit
from ..regions.base import RESERVED_NAMES
from .errors import EquationError
from .forms import rationalise
from .formulas import FormulaReader
from .materials import Material
from .names import Names
from .tokens import quote, split_outside_brackets
from .totals import ConditionReader

_INEQUALITY = r"(<=|>=|[<>≤≥])"
_EXAMPLES = 'as in "u = 0 at x = 1", "u_n = 0 on boundary" or "f = 1 inside"'


@dataclass(frozen=True)
class Place:
    """Where a condition holds. With none of the first three attributes, it is the whole region.

    Attributes:
        fixed: Pairs of a column and its exact value.
        part: The name of a part of the boundary.
        surface: A function of place that is zero on the part of the boundary meant.
        limits: Functions of place that are not negative there.
        strict: Those of them that are positive, so that a face on which one vanishes is left out.
    """

    fixed: tuple[tuple[int, Expr], ...] = ()
    part: str | None = None
    surface: Expr | None = None
    limits: tuple[Expr, ...] = ()
    strict: tuple[Expr, ...] = ()


@dataclass(frozen=True)
class Condition:
    """`operator(∂) u = values` at `place`. Both may be complex, and depend on the place and the normal.

    Attributes:
        operator: For each row, one polynomial in the frequencies for each real field.
        lengths: The parameters that the place depends on.
        totals: If there are any, the integral of `operator(∂) u - values` over the place has these values.
        is_uniform: Whether that difference is only the same all over the place, and need not be zero.
        beyond: For a jump, what is added to both sides from before the face, where its normal points.
    """

    operator: tuple[tuple[Expr, ...], ...]
    values: tuple[Expr, ...]
    place: Place
    text: str = field(compare=False)
    lengths: frozenset[sympy.Symbol] = field(compare=False)
    totals: tuple[Expr, ...] = ()
    is_uniform: bool = False
    beyond: "Condition | None" = None

    @property
    def is_pointwise(self) -> bool:
        return not (self.totals or self.is_uniform)

    def has(self, *symbols: sympy.Symbol) -> bool:
        own = itertools.chain(self.values, self.totals, *self.operator)
        return any(each.has(*symbols) for each in own) or bool(self.beyond and self.beyond.has(*symbols))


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


def mentions_complex(conditions: Sequence[str], names: Names) -> bool:
    """Whether a condition has an imaginary unit, which makes the fields complex."""
    return any(FormulaReader(_split(text)[0], names.with_normal()).mentions_complex() for text in conditions)


def read_conditions(
    texts: Sequence[str], names: Names, region: Region | None, materials: Sequence[Material] = ()
) -> Iterator[Condition]:
    """One condition for each place that each text lists."""
    for text in texts:
        equation, where, limits = _split(text)
        reader = ConditionReader(equation, names.with_normal())
        rows, totals, is_uniform = reader.equations()  # A misspelt name is the likelier cause of no field.
        if not any(map(reader.mentions_field, reader.sides)):
            raise EquationError(
                f"{quote(text)} has no field in it. The fields are {', '.join(names.fields)}."
            )
        found = _at_places(rows, where, limits, text, names, region, materials if reader.beyond else ())
        if reader.beyond:
            _check_jump(found, reader.jump_factors, region, materials)
            operator, values = zip(*reader.beyond, strict=True)
            found = [replace(each, beyond=replace(each, operator=operator, values=values)) for each in found]
        if (totals or is_uniform) and len(found) > 1:
            raise EquationError(
                f"{quote(text)} could mean each place or all of them together. Write one condition for each, "
                'or name them as one place, such as "on holes" or "on boundary for x < 1".'
            )
        yield from (replace(each, totals=totals, is_uniform=is_uniform) for each in found)


def _check_jump(
    conditions: Sequence[Condition],
    factors: Sequence[Expr],
    region: Region | None,
    materials: Sequence[Material],
) -> None:
    slits = [each.name for each in region.shapes() if isinstance(each, Slit) and each.name] if region else []
    parts, text = [*(each.name for each in materials), *slits], quote(conditions[0].text)
    if any(each.place.part not in parts for each in conditions):
        known = f"Here they are {', '.join(parts)}." if parts else "Give materials=, or a Slit with a name."
        raise EquationError(f'A jump lies on a material or a slit, as in "on foam", unlike {text}. {known}')
    varying = [sympy.Symbol(name) for each in materials for name in each.changed]
    if any(factor.has(*varying) for factor in factors):
        raise EquationError(f"In {text}, a factor of the jump differs between its sides. Move it inside.")


def read_integrand(
    text: str, names: Names, region: Region | None, materials: Sequence[Material] = ()
) -> tuple[list[Condition], float | None]:
    """The expression of "k*u_n on pipe at t = 2", as a condition for each place; and the time."""
    body, time = text, None
    if names.time is not None:
        pattern = (
            rf"(?:\s+at\s|\s+and\s|,)\s*{names.coords[names.time]}\s*=(.+?)(?=\s(?:at|on|for|inside)\b|$)"
        )
        if match := re.search(pattern, text):
            value = _function(f"{match[1]} = 0", text, names).xreplace(names.point)
            if not value.is_number:
                raise EquationError(
                    f"The time in {quote(text)} must be one number. For several, pass times=."
                )
            rest, time = text[match.end() :], float(value)
            has_place = re.search(r"\s(?:at|on|inside|everywhere)\b", text[: match.start()] + rest)
            body = text[: match.start()] + ("" if has_place else " inside") + rest
    expression, where, limits = _split(body)
    reader = FormulaReader(expression, names.with_normal())
    if len(reader.components[0]) > 1:
        raise EquationError(f'{quote(text)} must be an expression and a place, without "=" in the first.')
    return _at_places(reader.rows(), where, limits, text, names, region or Box(), materials), time


def _at_places(
    rows: Sequence[tuple[tuple[Expr, ...], Expr]],
    where: Sequence[str],
    limits: Sequence[str],
    text: str,
    names: Names,
    region: Region | None,
    materials: Sequence[Material],
) -> list[Condition]:
    operator, values = zip(*rows, strict=True)
    bounds = [bound for each in limits for bound in _limits(each, text, names)]
    strict, found = tuple(function for function, is_strict in bounds if is_strict), []
    for place in _places(where, text, names, region, materials):
        place = replace(place, limits=tuple(function for function, _ in bounds), strict=strict)
        formulas = [*(value for _, value in place.fixed), *place.limits, place.surface or sympy.S.Zero]
        lengths = frozenset(s for each in formulas for s in each.free_symbols if s in names.point)
        place = replace(place, fixed=tuple((k, value.xreplace(names.point)) for k, value in place.fixed))
        found.append(Condition(operator, values, place, text, lengths))
    return found


def _split(text: str) -> tuple[str, list[str], list[str]]:
    """The equation, the places, and the inequalities."""
    body, *limits = re.split(r"\s(?:for|where|if)\s", text, maxsplit=1)
    if match := re.fullmatch(r"(.+)\s(?:inside|everywhere)\s*", body, re.DOTALL):
        return match[1], [], [piece for each in limits for piece in _listed(each)]
    match = re.fullmatch(r"(.+)(?:\s(?:at|on)\s|@)(.+)", body, re.DOTALL)
    pieces = [piece for each in ([match[2]] if match else []) + limits for piece in _listed(each)]
    places = [piece for piece in pieces if not re.search(_INEQUALITY, piece)]
    if match is None or not places:
        raise EquationError(
            f"The condition {quote(text)} names no wall or other place. Write it {_EXAMPLES}."
        )
    return match[1], places, [piece for piece in pieces if piece not in places]


def _listed(text: str) -> list[str]:
    return split_outside_brackets(re.sub(r"\sand\s", ",", text), ",")


def _places(
    pieces: Sequence[str], text: str, names: Names, region: Region | None, materials: Sequence[Material]
) -> list[Place]:
    """Those of "x = 0, 1", "x = 0 and x = 1", "(x, y) = (0, 0)", "x = y" or "pipe, outside"."""
    parts = [*RESERVED_NAMES, *(shape.name for shape in region.shapes() if shape.name)] if region else []
    parts += [each.name for each in materials]
    places: list[Place] = []
    for piece in pieces:
        piece, planes = piece.removeprefix("the "), [p.fixed[0][0] for p in places if len(p.fixed) == 1]
        if piece in parts:
            places.append(Place(part=piece))
        elif point := re.fullmatch(r"\((.+,.+)\)\s*=\s*\((.+)\)", piece):
            left, right = map(_listed, point.groups())
            fixed = [
                _plane(_function(f"{a} = {b}", text, names), names) for a, b in zip(left, right, strict=False)
            ]
            if len(left) != len(right) or len({each[0] for each in fixed if each}) < len(left):
                raise EquationError(f'In {quote(text)}, write a point as in "at (x, y) = (0, 1)".')
            places.append(Place(tuple(filter(None, fixed))))
        elif "=" in piece or planes:
            surface = _function(
                piece if "=" in piece else f"{names.coords[planes[0]]} = {piece}", text, names
            )
            plane = _plane(surface, names)
            if plane and planes and plane[0] != planes[0]:
                raise EquationError(
                    f"{quote(text)} could mean two walls or their intersection. Write one condition for each "
                    'wall, and a point as in "at (x, y) = (0, 1)".'
                )
            if not plane and (region is None or not surface.has(*names.positions)):
                raise EquationError(
                    f"The wall of {quote(text)} is not a plane on which one coordinate is constant. Any "
                    "other must be a part of the boundary of region=."
                )
            places.append(Place((plane,)) if plane else Place(surface=surface))
        else:
            remedy = (
                f"Its parts are {', '.join(parts)}; name others with name=." if region else "Give region=."
            )
            raise EquationError(
                f"{quote(piece)} in {quote(text)} is no part of the region's boundary. {remedy}"
            )
    return places or [Place()]


def _function(equation: str, text: str, names: Names) -> Expr:
    """The real function of place that `equation` sets to zero."""
    (operator, value), *others = FormulaReader(equation, names).rows()
    if others or any(operator) or value.has(sympy.I):
        raise EquationError(
            f"The place of {quote(text)} must be real, and in terms of the coordinates alone."
        )
    return -value


def _plane(surface: Expr, names: Names) -> tuple[int, Expr] | None:
    axes = [axis for axis, x in enumerate(names.positions) if surface.has(x)]
    if len(axes) != 1:
        return None
    x = names.positions[axes[0]]
    slope = surface.diff(x)
    if slope.has(x) or rationalise(slope.xreplace(names.point)) == 0:
        return None
    return axes[0], -surface.xreplace({x: sympy.S.Zero}) / slope


def _limits(piece: str, text: str, names: Names) -> Iterator[tuple[Expr, bool]]:
    """The functions that "0 < x <= 1" says are not negative, and whether it says that they are positive."""
    parts = re.split(_INEQUALITY, piece)
    if len(parts) < 3:
        raise EquationError(f'{quote(piece)} in {quote(text)} must be an inequality, as in "x < 1".')
    for left, sign, right in zip(parts[::2], parts[1::2], parts[2::2], strict=False):
        yield _function(f"{left} = {right}", text, names) * (1 if sign[0] in ">≥" else -1), sign in "<>"
