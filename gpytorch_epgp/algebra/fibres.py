"""A variety as a finite cover of the space of its free frequencies."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import sympy
from sympy import QQ, Expr, Symbol
from sympy.polys.matrices import DomainMatrix

from .component import Component
from .expressions import Variables
from .finite import Powers, linear_forms
from .groebner import GroebnerBasis
from .modules import multiples, size
from .rings import Poly, Ring, cofactors

_ROOT = Symbol("@root")


@dataclass(frozen=True)
class Fibration:
    """The points of a variety over given values of its free frequencies.

    Attributes:
        free: The free frequencies ``s``.
        root: The unknown of `polynomial`.
        polynomial: Squarefree, in `root`, `free` and the parameters. For generic ``s`` its roots correspond
            one to one to the points of the fibre.
        point: The frequencies ``z``, as polynomials in `root` whose coefficients are rational in `free` and
            the parameters.
    """

    free: tuple[Symbol, ...]
    root: Symbol
    polynomial: Expr
    point: tuple[Expr, ...]


def fibration(component: Component, forms: Sequence[Sequence[int]]) -> Fibration | None:
    """Solve a component's ideal for ``z``, given the free frequencies ``s = forms @ z``.

    Args:
        component: A component of dimension d in n coordinates.
        forms: A d x n integer matrix.

    Returns:
        The fibration, or None if the forms are not algebraically independent on the variety.

    Example:
        >>> x, t = sympy.symbols("x t")
        >>> (heat,) = decompose(sympy.Matrix([[t - x**2]]), (x, t))
        >>> over_time = fibration(heat, [[0, 1]])
        >>> over_time.polynomial, over_time.point
        (@root**2 - @s0, (@root, @s0))
    """
    n, d = len(component.frequencies), component.dimension
    if len(forms) != d or any(len(form) != n for form in forms):
        raise ValueError(f"forms must be a {d} x {n} matrix: one row per dimension of the variety.")
    change = _change_of_coordinates(tuple(tuple(map(operator.index, form)) for form in forms), n)
    if change is None:
        return None
    numerators, denominator = change
    names, ideal = _polynomials(component.frequencies, component.ideal)

    # From here the ring's variables are the new coordinates: the d forms, then n - d of the old ones.
    gens = names.ring.flat.gens
    scaled: list[Poly] = [sum(c * gens[j] for j, c in enumerate(row) if c) for row in numerators]
    ideal = tuple(_substitute(names.ring, f, scaled, denominator) for f in ideal)
    free = tuple(Symbol(f"@s{i}") for i in range(d))
    symbols = free + (_ROOT,) * (n - d) + names.parameters
    ring = names.ring.over(range(d))
    if n - d <= 1:
        if ideal and ring.degree(ideal[0]) < 1:
            return None
        point = tuple(z.as_expr(*symbols) / denominator for z in scaled)
        return Fibration(free, _ROOT, ideal[0].as_expr(*symbols) if ideal else _ROOT, point)

    fibre = GroebnerBasis(ring, multiples(ideal))
    count = size(fibre).degree
    if count == 0:
        return None
    powers = _primitive_element(fibre, count, scaled)

    def in_root(coefficients: dict[int, Poly], divisor: Poly) -> Expr:
        terms = []
        for exponent, c in coefficients.items():
            _, top, bottom = cofactors(c, divisor)
            terms.append(top.as_expr(*symbols) / bottom.as_expr(*symbols) * _ROOT**exponent)
        return sympy.Add(*terms)

    point = tuple(in_root(c, divisor * denominator) for c, divisor in map(powers.express, scaled))
    sign = ring.flat(1 if powers.minimal[count].LC > 0 else -1)
    return Fibration(free, _ROOT, in_root(powers.minimal, sign).expand() if count > 1 else _ROOT, point)


def _primitive_element(fibre: GroebnerBasis, count: int, coordinates: Sequence[Poly]) -> Powers:
    """The powers of an element that separates the fibre: if it can be, the coordinate with fewest poles."""

    def poles(powers: Powers) -> tuple[int, int]:
        divisors = [powers.express(z)[1] for z in coordinates]
        return sum(max(map(sum, f)) for f in divisors), max(map(sum, powers.minimal[count]))

    ring = fibre.ring
    spans = (Powers(fibre, z.primitive()[1]) for z in coordinates if ring.degree(z) > 0)
    if separating := [powers for powers in spans if max(powers.minimal) == count]:
        return min(separating, key=poles)
    spans = (Powers(fibre, f) for f in itertools.islice(linear_forms(ring), len(ring.variables), None))
    return next(powers for powers in spans if max(powers.minimal) == count)


@lru_cache(maxsize=64)
def _polynomials(
    frequencies: tuple[Symbol, ...], ideal: tuple[Expr, ...]
) -> tuple[Variables, tuple[Poly, ...]]:
    names = Variables(frequencies, sympy.Tuple(*ideal).free_symbols)
    return names, tuple(names.vector([f])[0] for f in ideal)


@lru_cache(maxsize=1024)
def _change_of_coordinates(forms: tuple[tuple[int, ...], ...], n: int) -> tuple[list[list[int]], int] | None:
    """Complete the forms by coordinates and invert: integer rows and their denominator, if independent."""
    rows = [[QQ(c) for c in form] for form in forms]
    pivots = DomainMatrix(rows, (len(rows), n), QQ).rref()[1]
    if len(pivots) < len(rows):
        return None
    rows += [[QQ(int(i == j)) for i in range(n)] for j in range(n) if j not in pivots]
    inverse = DomainMatrix(rows, (n, n), QQ).inv().to_list()
    denominator = math.lcm(*(int(c.denominator) for row in inverse for c in row))
    return [[int((c * denominator).numerator) for c in row] for row in inverse], denominator


def _substitute(ring: Ring, f: Poly, numerators: Sequence[Poly], denominator: int) -> Poly:
    """A constant multiple of f(numerators / denominator)."""
    n, degree = len(numerators), ring.degree(f)
    total = ring.flat.zero
    for monomial, c in f.items():
        term = ring.flat.dtype({(0,) * n + monomial[n:]: c * denominator ** (degree - sum(monomial[:n]))})
        total += math.prod((z**e for z, e in zip(numerators, monomial, strict=False) if e), start=term)
    return total.primitive()[1]
