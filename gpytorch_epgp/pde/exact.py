"""Choosing the conditions that a closed form can meet, values and all."""

import contextlib
import math
from collections.abc import Sequence

from sympy import Add

from ..regions import Region
from .errors import EquationError
from .forms import Form
from .names import Names
from .particular import Particular
from .walls import Flat, WallsAndPeriods

_MOST_UNKNOWNS = 120  # A longer search costs more than meeting the conditions numerically does.


def exactly_met(
    rows: Sequence[Form],
    flats: Sequence[Flat],
    periods: WallsAndPeriods,
    names: Names,
    region: Region | None,
    start_leads: bool,
) -> tuple[list[Flat], Particular]:
    """A solution that meets all `flats`; or else those in space, the unmixed, the homogeneous, or none.

    If `start_leads`, those in space give way to those in time.
    """
    homogeneous = [flat for flat in flats if flat.is_homogeneous]
    lateral = [flat for flat in flats if flat.plane[0] != names.time]
    # Robin's and other mixed conditions are seldom walls, so they are not worth another side's value.
    unmixed = [f for f in flats if all(len(Add.make_args(sum(row.operator.values()))) == 1 for row in f.rows)]
    unmixed *= any(flat not in homogeneous for flat in unmixed)
    choices = [
        [*flats],
        [f for f in flats if f in lateral or f in homogeneous],
        lateral,
        unmixed,
        homogeneous,
    ]
    if start_leads:
        starts = [flat for flat in flats if flat not in lateral]
        choices = [[*flats], [flat for flat in flats if flat in starts or flat in homogeneous], starts]
    for number, choice in enumerate(choices):
        if choice and choice not in choices[:number]:
            with contextlib.suppress(EquationError):
                is_plain = region is None and choice == homogeneous
                limit = () if is_plain else (_MOST_UNKNOWNS,)
                found = Particular(rows, periods.with_walls(choice, names), names, *limit)
                if is_plain or _suits_infinity(found, names, region):
                    return choice, found
    return [], Particular(rows, periods.with_walls([], names), names)


def _suits_infinity(solution: Particular, names: Names, region: Region | None) -> bool:
    """Whether it is sure to stay bounded where the region is not, and to bring no wave in."""
    if region is None:
        return True
    for axis, name in enumerate(names.coords):
        ends = region.bounds().get(name, (-math.inf, math.inf))
        for side in (
            s for s, end in zip((-1, 1), ends, strict=True) if math.isinf(end) and axis != names.time
        ):
            for exponent, vector in solution.waves.items():
                rate = side * complex(exponent[axis].xreplace(names.point))
                grows = rate.real > 0 or (
                    rate.real == 0 and any(e.has(names.positions[axis]) for e in vector)
                )
                may_come_in = (
                    names.is_complex and names.time is None and rate.imag and any(map(math.isfinite, ends))
                )
                if grows or may_come_in:
                    return False
    return True
