"""Polynomials with integer coefficients, read as polynomials in some variables over a field of the rest."""

from __future__ import annotations

import math
import random
from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any, TypeAlias

from sympy import ZZ, Symbol
from sympy.polys.polyerrors import HeuristicGCDFailed
from sympy.polys.rings import PolyElement, PolyRing

Poly: TypeAlias = PolyElement
Exponents: TypeAlias = tuple[int, ...]
Vector: TypeAlias = dict[int, Poly]  # The non-zero entries, by position.


@lru_cache(maxsize=64)
def integer_ring(size: int) -> PolyRing:
    """Z[v0, v1, ...]. The algebra never sees the user's names."""
    return PolyRing([Symbol(f"v{i}") for i in range(size)], ZZ)


class Ring:
    """K[z]: `variables` indexes z among the generators of `flat`, and the others generate the field K.

    Elements are those of `flat`, so each stands for itself up to a denominator in K. With `specialised`,
    the generators of K take fixed large pseudo-random values instead.
    """

    def __init__(self, flat: PolyRing, variables: Iterable[int], *, specialised: bool = False) -> None:
        self.flat = flat
        self.variables = tuple(variables)
        self.constants = tuple(i for i in range(flat.ngens) if i not in self.variables)
        self._field = integer_ring(len(self.constants)) if self.constants and not specialised else None
        draw = random.Random(0)
        self._values = [draw.randrange(2**30, 2**31) for _ in self.constants]

    def over(self, free: Iterable[int], *, specialised: bool = False) -> Ring:
        """The ring in which the variables `free` have joined the field."""
        return Ring(self.flat, sorted(set(self.variables) - set(free)), specialised=specialised)

    def split(self, f: Poly) -> dict[Exponents, Any]:
        """The coefficient of each monomial in the variables: an int, or a polynomial if K is not Q."""
        if not self.constants:
            return {monomial: int(c) for monomial, c in f.items()}
        groups: dict[Exponents, dict[Exponents, Any]] = defaultdict(dict)
        for monomial, c in f.items():
            inner = tuple(monomial[i] for i in self.constants)
            groups[tuple(monomial[i] for i in self.variables)][inner] = c
        if self._field is not None:
            return {outer: self._field.dtype(group) for outer, group in groups.items()}
        values = {
            outer: sum(int(c) * math.prod(map(pow, self._values, inner)) for inner, c in group.items())
            for outer, group in groups.items()
        }
        return {outer: value for outer, value in values.items() if value}

    def join(self, coefficients: Mapping[Exponents, Any]) -> Poly:
        """The inverse of `split`."""
        places = [(self.variables + self.constants).index(i) for i in range(self.flat.ngens)]
        terms = {}
        for outer, coefficient in coefficients.items():
            parts = {(0,) * len(self.constants): ZZ(coefficient)} if self._field is None else coefficient
            for inner, c in parts.items():
                exponents = outer + inner
                terms[tuple(exponents[place] for place in places)] = c
        return self.flat.dtype(terms)

    def degree(self, f: Poly) -> int:
        """Total degree in the variables; -1 for zero."""
        return max((sum(monomial[i] for i in self.variables) for monomial in f), default=-1)

    def leading_coefficient(self, f: Poly) -> Poly:
        """The coefficient in K of the leading monomial in degree reverse lexicographic order."""
        coefficients = self.split(f)
        lead = max(coefficients, key=lambda m: (sum(m), [-e for e in reversed(m)]))
        return self.join({(0,) * len(lead): coefficients[lead]})

    def factors(self, f: Poly) -> list[tuple[Poly, int]]:
        """The irreducible factors of `f` over K, with their exponents."""
        if self.degree(f) < 1:
            return []
        f = self.join(without_content(self.split(f)))
        if self.degree(f) == 1:
            return [(f, 1)]
        return [(g, e) for g, e in f.factor_list()[1] if self.degree(g) > 0]


def cofactors(f: Poly, g: Poly) -> tuple[Poly, Poly, Poly]:
    """The greatest common divisor h of two non-zero polynomials, f / h and g / h."""
    one = f.ring.one
    if f == one or g == one:
        return one, f, g
    if f == g:
        return f, one, one
    try:
        return f.cofactors(g)
    except HeuristicGCDFailed:
        return f.ring.dmp_inner_gcd(f, g)


def without_content(terms: dict[Any, Any]) -> dict[Any, Any]:
    """Divide non-zero ints, or non-zero polynomials, by their greatest common divisor."""
    values = list(terms.values())
    if not values:
        return terms
    if isinstance(values[0], int):
        common = math.gcd(*values)
        return terms if common == 1 else {key: c // common for key, c in terms.items()}
    divisor, *rest = sorted(values, key=len)
    for value in rest:
        divisor = cofactors(divisor, value)[0]
    return terms if divisor == 1 else {key: c.exquo(divisor) for key, c in terms.items()}
