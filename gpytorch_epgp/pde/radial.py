"""Scalar equations of round bodies, in which u_rr + (d - 1) u_r / r is the Laplacian in d dimensions."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import sympy
from sympy import Expr

from ..regions import Box, Region
from .conditions import Condition
from .errors import EquationError
from .forms import Form
from .formulas import FormulaReader
from .names import Names
from .printing import as_text
from .reader import Reader


class Radius(NamedTuple):
    """The column that is the distance from an axis (`dimension` 2) or from a centre (3)."""

    axis: int
    dimension: int

    def hidden(self) -> tuple[sympy.Symbol, ...]:
        """The frequencies of the other Cartesian coordinates."""
        return tuple(sympy.Symbol(f"hidden({number})") for number in range(1, self.dimension))

    def lifted(self, matrix: sympy.MatrixBase, names: Names) -> sympy.ImmutableMatrix:
        """The Cartesian operator. In `matrix`, the square of the radius's frequency is the Laplacian."""
        own = names.frequencies[self.axis]
        length = sympy.sqrt(own**2 + sum(each**2 for each in self.hidden()))
        return sympy.ImmutableMatrix(matrix.xreplace({own: length}).applyfunc(sympy.expand))

    def written_out(self, entry: Expr, names: Names) -> Expr:
        """An entry of that matrix, as a polynomial in the true derivative along the radius."""
        frequency, position = names.frequencies[self.axis], names.positions[self.axis]

        def along(operator: Expr) -> Expr:
            return operator.diff(position) + frequency * operator

        total, power = sympy.S.Zero, sympy.S.One
        for coefficient in sympy.Poly(entry, frequency).all_coeffs()[::-2]:
            total += coefficient * power
            power = along(along(power)) + (self.dimension - 1) * along(power) / position
        return sympy.expand(total)

    def averaged(self, polynomial: Expr, names: Names) -> Expr:
        """The mean over all directions of a polynomial in one Cartesian coordinate."""
        position, total = names.positions[self.axis], sympy.S.Zero
        for (power,), coefficient in sympy.Poly(polynomial, position).terms():
            share = sympy.rf(sympy.S.Half, power // 2) / sympy.rf(
                sympy.Rational(self.dimension, 2), power // 2
            )
            total += 0 if power % 2 else share * coefficient * position**power
        return total


def read_radial(text: str, names: Names) -> tuple[Radius, Form] | None:
    """The radius and the form of an equation with variable coefficients, if it is that of a round body."""
    try:
        ((operator, value),) = FormulaReader(text, names).rows()
    except ValueError:
        return None
    entry = sympy.expand(operator[0])
    axes = [axis for axis, position in enumerate(names.positions) if entry.has(position)]
    if len(names.fields) != 1 or len(axes) != 1 or axes[0] == names.time:
        return None
    frequency, position = names.frequencies[axes[0]], names.positions[axes[0]]
    leading = sympy.Poly(entry, frequency).LC()
    weight = leading.as_independent(position, as_Add=False)[1]
    entry, value = sympy.expand(entry / weight), sympy.expand(value / weight)
    flat = sympy.Add(*(term for term in sympy.Add.make_args(entry) if not term.has(position)))
    for radius in (Radius(axes[0], 2), Radius(axes[0], 3)):
        if flat.has(frequency) and sympy.expand(radius.written_out(flat, names) - entry) == 0:
            if value.has(position):
                raise EquationError(
                    f"The right-hand side of a radial equation cannot depend on {frequency}. Subtract a "
                    "solution for it, or write the equation in x and y."
                )
            spellings = dict(zip(names.positions, names.coords, strict=True))
            known = Reader(as_text(-value, names, spellings), names).expression().known
            polynomial = Reader(as_text(flat, names), names, operators=True)
            return radius, polynomial.field(0).scaled(polynomial.expression().polynomial()) + Form({}, known)
    return None


def radial_region(
    region: Region | None, conditions: Sequence[Condition], radius: Radius, names: Names
) -> Region | None:
    """`region` without negative radii. If it does not bound the radius, the conditions' own radii do."""
    name = names.coords[radius.axis]
    if region is not None and region.marks().get(name):
        half: dict[str, Any] = {name: (0, None)}
        return region if region.bounds()[name][0] >= 0 else region & Box(**half)
    radii = sorted(
        {float(value) for each in conditions for axis, value in each.place.fixed if axis == radius.axis}
    )
    if not any(radii):
        half = {name: (0, None)}
        return None if region is None else region & Box(**half)
    shell: dict[str, Any] = {name: (radii[0] if len(radii) > 1 else 0, radii[-1])}
    return Box(**shell) if region is None else region & Box(**shell)
