"""Point, line and plane sources: the terms of a right-hand side that hold `delta`."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import sympy
from sympy import Expr

from .errors import EquationError
from .forms import Form
from .names import Names
from .reader import DELTA, STEP

_FORM = (
    'Write a source as in "Q*delta(x - a, y - b)", with a constant Q. It may have the factor '
    '"step(t - t1)", "step(t - t1)*step(t2 - t)", "delta(t - t1)" or an exponential, sine or cosine of time.'
)


class PointSource(NamedTuple):
    """`strengths` times delta(x_axis - place) for each of `places`, times a function of time.

    Attributes:
        strengths: One for each real equation.
        places: Pairs of a column and an expression in the parameters.
        rate: Without a `start`, the function of time is exp(rate * t).
        start: The time at which it is switched on; or at which it is released, if `is_instant`.
    """

    strengths: tuple[Expr, ...]
    places: tuple[tuple[int, Expr], ...]
    rate: Expr
    start: Expr | None
    is_instant: bool


def split_off_sources(
    rows: Sequence[Form], names: Names, first_time: Expr | None
) -> tuple[list[Form], tuple[PointSource, ...]]:
    """The `rows` without their point sources, and those. Steady ones start at any `first_time`."""
    kept, found = [], dict[PointSource, list[Expr]]()
    for number, row in enumerate(rows):
        known = {}
        for exponent, value in row.known.items():
            terms = sympy.Add.make_args(value)
            if smooth := [term for term in terms if not term.has(DELTA, STEP)]:
                known[exponent] = sympy.Add(*smooth)
            for term in (term for term in terms if term.has(DELTA, STEP)):
                for strength, source in _sources(-term, exponent, names, first_time):
                    found.setdefault(source, [sympy.S.Zero] * len(rows))[number] += strength
        kept.append(Form(row.operator, known))
    sources = (source._replace(strengths=tuple(strengths)) for source, strengths in found.items())
    return kept, tuple(source for source in sources if any(source.strengths))


def _sources(
    term: Expr, exponent: Sequence[Expr], names: Names, first_time: Expr | None
) -> Iterator[tuple[Expr, PointSource]]:
    """One for each time at which `term` is switched, with its strength."""
    strength, places, switches = sympy.S.One, dict[int, Expr](), list[tuple[Expr, bool]]()
    for factor in sympy.Mul.make_args(term):
        if factor.func not in (DELTA, STEP):
            strength *= factor
            continue
        for axis, slope, place in (_zero_of(argument, names) for argument in factor.args):
            if factor.func == DELTA and axis not in places:
                places[axis], strength = place, strength / abs(slope)
            elif factor.func == STEP and axis == names.time:
                switches.append((place, bool(slope > 0)))
            else:
                raise _refusal(term, names)
    rate = sympy.S.Zero if names.time is None else exponent[names.time]
    instant = None if names.time is None else places.pop(names.time, None)
    varies = strength.has(DELTA, STEP, *names.positions) or sum(each != 0 for each in exponent) > (rate != 0)
    if varies or not places or bool(switches) + (rate != 0) + (instant is not None) > 1:
        raise _refusal(term, names)

    def value(time: Expr) -> float:
        return float(time.xreplace(names.point))

    source = PointSource((), tuple(sorted(places.items())), rate, instant, instant is not None)
    if instant is not None or rate != 0:
        yield strength, source
        return
    start = max((time for time, is_on in switches if is_on), key=value, default=first_time)
    end = min((time for time, is_on in switches if not is_on), key=value, default=None)
    if start is None or end is None or value(start) < value(end):
        yield strength, source._replace(start=start)
        yield from [(-strength, source._replace(start=end))] * (end is not None)


def _zero_of(argument: Expr, names: Names) -> tuple[int, Expr, Expr]:
    """The one coordinate that `argument` depends on, its slope, and where it vanishes."""
    axes = [axis for axis, position in enumerate(names.positions) if argument.has(position)]
    slope = argument.diff(names.positions[axes[0]]) if len(axes) == 1 else sympy.S.NaN
    if not slope.is_real or not slope.is_number or argument.has(sympy.I, DELTA, STEP):
        raise EquationError(
            f'Each argument of delta and step must be one coordinate less a place, such as "x - a". {_FORM}'
        )
    return axes[0], slope, -argument.xreplace({names.positions[axes[0]]: sympy.S.Zero}) / slope


def _refusal(term: Expr, names: Names) -> EquationError:
    text = term.xreplace(dict(zip(names.positions, names.frequencies, strict=True)))
    return EquationError(
        f'The term "{text}" is no point, line or plane source. {_FORM} Make any other source one more field, '
        'as in "u_t - u_xx = f" with fields="u f".'
    )


def source_sum(sources: Sequence[PointSource], row: int, names: Names) -> Expr:
    """Those of one equation, as they would be typed."""
    total, coords = sympy.S.Zero, names.frequencies
    for source in sources:
        factors = [DELTA(*(coords[axis] - place for axis, place in source.places))]
        if names.time is not None and source.start is not None:
            factors.append((DELTA if source.is_instant else STEP)(coords[names.time] - source.start))
        elif names.time is not None:
            factors.append(sympy.exp(source.rate * coords[names.time]))
        total += sympy.Mul(source.strengths[row], *factors)
    return total


def place_parameters(sources: Sequence[PointSource], names: Names) -> dict[str, int]:
    """The parameters that say where or when a source is, each with its column."""
    pairs = itertools.chain.from_iterable(
        [*source.places, (names.time, source.start or sympy.S.Zero)] for source in sources
    )
    return {symbol.name: axis for axis, place in pairs if axis is not None for symbol in place.free_symbols}
