"""Multipliers that are constant along chosen coordinates, as walls and periods need them."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterable, Sequence

import sympy as sp

from ..algebra import Component, fibration
from .charts import coordinate_forms


def free_axes(
    component: Component, among: Iterable[int], required: Sequence[int] = ()
) -> tuple[int, ...] | None:
    """The first axes `among` those given that make a chart and include the `required` ones, if any do."""
    size = len(component.frequencies)
    for axes in itertools.combinations(among, component.dimension):
        if set(required) <= set(axes) and fibration(component, coordinate_forms(axes, size)):
            return axes
    return None


def vanish_on(component: Component, polynomials: Sequence[sp.Expr]) -> bool:
    """Whether all `polynomials` are zero on the component's variety, for generic parameters."""
    if not polynomials or not component.ideal:
        return not any(polynomials)
    params = sorted(sp.Tuple(*component.ideal, *polynomials).free_symbols - {*component.frequencies}, key=str)
    domain = sp.QQ.frac_field(*params) if params else sp.QQ
    basis = sp.groebner(component.ideal, *component.frequencies, order="grevlex", domain=domain)
    return all(map(basis.contains, polynomials))


def constant_along(component: Component, free: Sequence[int]) -> Component:
    """The same solutions, with multipliers that do not hold the coordinates of the chart `free`.

    Solutions are closed under d, the multiplier's derivative by a free coordinate, and under T, the
    solution's derivative by that coordinate's frequency. As dT - Td = 1, d annuls sum_n (-T)^n d^n / n!.
    """
    x = component.positions
    if not free or not sp.Matrix(component.generators).has(*(x[axis] for axis in free)):
        return component
    tangents = _tangents(component, free)

    def projected(multipliers: Sequence[Sequence[sp.Expr]]) -> tuple[tuple[sp.Expr, ...], ...]:
        found = []
        for multiplier in multipliers:
            for axis, tangent in zip(free, tangents, strict=True):
                multiplier = [_project(entry, x[axis], tangent, component) for entry in multiplier]
            found.append(_primitive(multiplier, x))
        return tuple(dict.fromkeys(multiplier for multiplier in found if any(multiplier)))

    return dataclasses.replace(
        component, multipliers=projected(component.multipliers), generators=projected(component.generators)
    )


def _tangents(component: Component, free: Sequence[int]) -> list[list[sp.Expr]]:
    """The derivatives of a point of the variety by each free frequency."""
    z = component.frequencies
    units = sp.eye(len(z))[list(free), :]
    for equations in itertools.combinations(component.ideal, len(z) - len(free)):
        jacobian = units.col_join(sp.Matrix(equations).jacobian(z))
        determinant = sp.expand(jacobian.det())
        if not vanish_on(component, [determinant]):
            return (jacobian.adjugate().T / determinant).tolist()[: len(free)]
    raise AssertionError("A prime ideal is smooth at a generic point of its variety.")


def _project(
    entry: sp.Expr, position: sp.Symbol, tangent: Sequence[sp.Expr], component: Component
) -> sp.Expr:
    derivatives = [sp.sympify(entry)]
    while derivatives[-1].has(position):
        derivatives.append(sp.cancel(derivatives[-1].diff(position)))
    total = derivatives.pop()
    while derivatives:  # Horner's rule.
        steps = zip(tangent, component.positions, component.frequencies, strict=True)
        moved = sum(speed * (x * total + total.diff(z)) for speed, x, z in steps)
        total = sp.cancel(derivatives[-1] - moved / len(derivatives))
        derivatives.pop()
    return total


def _primitive(multiplier: Sequence[sp.Expr], positions: Sequence[sp.Symbol]) -> tuple[sp.Expr, ...]:
    """The polynomial multiple of `multiplier` whose coefficients, by monomial in x, have no common factor."""
    denominator = sp.lcm_list([sp.denom(sp.cancel(entry)) for entry in multiplier])
    entries = [sp.cancel(entry * denominator) for entry in multiplier]
    common = sp.gcd_list([c for entry in entries for c in sp.Poly(entry, *positions).coeffs()])
    return tuple(sp.expand(sp.cancel(entry / (common or 1))) for entry in entries)
