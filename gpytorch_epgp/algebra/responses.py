"""The field of a point source, as derivatives of the fundamental solutions of quadrics.

The solution of A(∂) u = b delta is A^-1 b, with each 1 / q^m of its partial fractions read as that of q^m.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence

import sympy
from sympy import Expr, Symbol

from .sources import Source, quadric_factors, quadric_of


class NoFundamentalSolution(ValueError):
    """The equations have no response to this source, or none in closed form."""


def point_response(
    matrix: sympy.MatrixBase,
    strengths: Sequence[Expr],
    space: Sequence[Symbol],
    rate: Symbol | None,
    values: Mapping[Symbol, Expr],
) -> list[Source]:
    """Sources with one multiplier each, whose sum solves `matrix` u = `strengths` delta in `space`."""
    solution = _solution(matrix, sympy.Matrix(strengths))
    denominator = sympy.lcm([sympy.denom(entry) for entry in solution])
    powers = _quadric_powers(denominator, space)
    product = sympy.Mul(*(quadric**power for quadric, power in powers.items()))
    numerators = [sympy.cancel(entry * product) for entry in solution]
    if not powers or any(sympy.denom(each).has(*space) for each in numerators):
        raise NoFundamentalSolution("is not built from Laplace's, Helmholtz's, the heat or the wave operator")
    found = []
    for polynomial, power, weight in _partial_fractions(powers, space):
        if (quadric := quadric_of(polynomial, space, rate, values)) is None:
            raise NoFundamentalSolution("is not elliptic in the coordinates that delta names")
        found.append(Source(quadric, power, (tuple(sympy.cancel(weight * n) for n in numerators),), False))
    return found


def _solution(matrix: sympy.MatrixBase, right: sympy.Matrix) -> list[Expr]:
    """Any fields that the equations leave free are zero."""
    joined = matrix.row_join(right).to_DM().to_field()
    reduced, pivots = joined.rref()
    if matrix.cols in pivots:
        raise NoFundamentalSolution("has equations that contradict this source")
    column, solution = reduced.to_Matrix()[:, -1], [sympy.S.Zero] * matrix.cols
    for row, field in enumerate(pivots):
        solution[field] = sympy.cancel(column[row])
    return solution


def _quadric_powers(denominator: Expr, space: Sequence[Symbol]) -> dict[Expr, int]:
    """Monic quadrics, with powers, whose product is a multiple of `denominator` if any is."""
    x, powers = space[0], dict[Expr, int]()
    if len(space) == 1 and sympy.degree(denominator, x) != 2:
        # On a line quadrics factor further, so they are found as roots in x^2.
        is_even = sympy.expand(denominator - denominator.xreplace({x: -x})) == 0
        even = sympy.Poly(denominator * (1 if is_even else denominator.xreplace({x: -x})), x)
        roots = sympy.roots(even.all_coeffs()[::2], cubics=False, quartics=False)
        return {x**2 - root: power for root, power in roots.items() if root.is_rational_function()}
    factors = [(denominator, 1)] if len(space) == 1 else sympy.factor_list(denominator)[1]
    for factor, power in factors:
        powers |= dict.fromkeys(quadric_factors(factor, space), power)
    return powers


def _partial_fractions(
    powers: Mapping[Expr, int], space: Sequence[Symbol]
) -> Iterator[tuple[Expr, int, Expr]]:
    """Each (q, m, c) of the sum of c / q^m that is one over the product of `powers`."""
    own = sympy.Dummy()
    for quadric, power in powers.items():
        gaps = {sympy.cancel(other - quadric): count for other, count in powers.items() if other != quadric}
        if any(gap.has(*space) for gap in gaps):
            raise NoFundamentalSolution("has operators of different anisotropy or drift")
        rest = sympy.Mul(*((own + gap) ** -count for gap, count in gaps.items()))
        for lower in range(power):
            if (weight := rest.diff(own, lower).xreplace({own: sympy.S.Zero}) / math.factorial(lower)) != 0:
                yield quadric, power - lower, weight
