"""Noetherian multipliers of an associated prime P.

D(x, z) exp(<x, z>) solves A(d/dx) u = 0 on the variety exactly when A(z + d/dx) D lies in P. For D of bounded
degree in the positions transversal to the variety, that is the kernel of a matrix over K[z] / P.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import TypeAlias

from .groebner import GroebnerBasis
from .modules import multiples, pruned, pruned_by_level, relations, saturation
from .primes import Prime
from .rings import Exponents, Poly, Ring, Vector

# The coefficient of each monomial in the positions, in each field.
Multiplier: TypeAlias = dict[tuple[Exponents, int], Poly]


def apply(rows: Sequence[Vector], multiplier: Multiplier) -> Multiplier:
    """A(z + d/dx) D, by Leibniz's rule, for the matrix A with these rows."""
    result: Multiplier = {}
    for (powers, field), coefficient in multiplier.items():
        for i, row in enumerate(rows):
            if field not in row:
                continue
            parts: list[tuple[Exponents, Poly]] = [((), row[field])]
            for variable, power in enumerate(powers):
                expanded = []
                for left, f in parts:
                    for order in range(power + 1):
                        expanded.append(((*left, power - order), f * math.comb(power, order)))
                        if order == power or not (f := f.diff(f.ring.gens[variable])):
                            break
                parts = expanded
            for left, f in parts:
                result[left, i] = f * coefficient + result.get((left, i), 0)
    return {key: f for key, f in result.items() if f}


def failing_rows(rows: Sequence[Vector], prime: Prime, multiplier: Multiplier) -> list[int]:
    """The equations that the multiplier does not solve on the prime's variety."""
    return sorted({row for (_, row), f in apply(rows, multiplier).items() if f not in prime})


class Span:
    """A span of multipliers over the residue field of a prime.

    It is taken exactly, on the fibre over one pseudo-random point with large integer coordinates. Vectors
    that are independent there are independent.
    """

    def __init__(self, ring: Ring, prime: Prime) -> None:
        self._prime = prime
        self._basis = GroebnerBasis(ring.over(prime.size.free_sets[0], specialised=True))
        self._positions: dict[tuple[Exponents, int], int] = {}

    def _vector(self, multiplier: Multiplier) -> Vector:
        for key in multiplier:
            if key not in self._positions:
                self._positions[key] = len(self._positions)
                self._basis.extend(multiples(self._prime.generators, [self._positions[key]]))
        return {self._positions[key]: f for key, f in multiplier.items()}

    def __contains__(self, multiplier: Multiplier) -> bool:
        return self._vector(multiplier) in self._basis

    def add(self, multiplier: Multiplier) -> bool:
        """Add a multiplier, and say whether the span grew."""
        if multiplier in self:
            return False
        self._basis.extend([self._vector(multiplier)])
        return True


def find_multipliers(
    ring: Ring, rows: Sequence[Vector], width: int, prime: Prime, multiplicity: int, primes: Iterable[Prime]
) -> tuple[list[Multiplier], list[Multiplier]]:
    """The multipliers and the generators of `prime`, one of the associated `primes`."""
    transversal = _transversal_variables(ring, prime)
    below = [other for other in primes if prime.strictly_contains(other)]
    if width == 1 and len(transversal) == 1 and not below:
        powers = [{(m, 0): ring.flat.one} for m in _monomials(ring, transversal, multiplicity - 1)]
        return powers, powers

    witnesses = _witnesses(ring, rows, width, prime, below) if below else None
    for degree in itertools.count():
        solutions = _solutions(ring, rows, width, prime, _monomials(ring, transversal, degree))
        if witnesses is None and multiplicity == 1:
            return solutions[:1], solutions
        if len(solutions) < multiplicity:
            continue
        span, chosen = Span(ring, prime), []
        for solution in solutions:
            if span.add(solution if witnesses is None else apply(witnesses, solution)):
                chosen.append(solution)
            if len(chosen) == multiplicity:
                break
        if len(chosen) == multiplicity:
            break
    if witnesses is None:
        return chosen, solutions
    span = Span(ring, prime)
    for solution in chosen:
        span.add(solution)
    return chosen, [solution for solution in solutions if solution in span]


def _transversal_variables(ring: Ring, prime: Prime) -> list[int]:
    if len(prime.generators) != 1:
        return [i for i in ring.variables if i not in prime.size.free_sets[0]]
    # A direction is tangent where the derivative along it vanishes, so take the one of least degree.
    degrees = {i: ring.degree(prime.generators[0].diff(ring.flat.gens[i])) for i in reversed(ring.variables)}
    return [min((i for i in degrees if degrees[i] >= 0), key=degrees.__getitem__)]


def _monomials(ring: Ring, variables: Sequence[int], degree: int) -> list[Exponents]:
    return [
        tuple(map(factors.count, ring.variables))
        for d in range(degree + 1)
        for factors in itertools.combinations_with_replacement(variables, d)
    ]


def _solutions(
    ring: Ring, rows: Sequence[Vector], width: int, prime: Prime, monomials: Sequence[Exponents]
) -> list[Multiplier]:
    """Generators over K[z] / P of the solutions with these monomials in x, lowest degrees first."""
    unknowns = list(itertools.product(monomials, range(width)))
    equations: dict[tuple[Exponents, int], int] = {}
    images = [
        {equations.setdefault(key, len(equations)): f for key, f in apply(rows, {u: ring.flat.one}).items()}
        for u in unknowns
    ]
    zero = multiples(prime.generators, range(len(unknowns)))
    modulo = multiples(prime.generators, range(len(equations)))
    kernel = relations(ring, images, modulo, known=zero, blocks=[sum(m) for m, _ in unknowns])
    return kernel_generators(ring, prime, kernel, unknowns)


def kernel_generators(
    ring: Ring, prime: Prime, kernel: Sequence[Vector], unknowns: Sequence[tuple[Exponents, int]]
) -> list[Multiplier]:
    """Few generators of low degree for a module over K[z] / P, whose positions stand for `unknowns`."""

    def level(vector: Vector) -> tuple[int, int]:
        return max((sum(unknowns[i][0]), ring.degree(f)) for i, f in vector.items())

    kernel, zero = sorted(kernel, key=level), multiples(prime.generators, range(len(unknowns)))
    if prime.size.dimension == 0:
        kernel = pruned(ring, kernel, zero)
    else:
        kernel = pruned_by_level(ring, (list(group) for _, group in itertools.groupby(kernel, level)), zero)
    return [{unknowns[i]: f for i, f in vector.items()} for vector in kernel]


def _witnesses(
    ring: Ring, rows: Sequence[Vector], width: int, prime: Prime, below: Sequence[Prime]
) -> list[Vector]:
    """Equations that, among the solutions on an embedded prime, hold just for those of the primes below."""
    sums = (sum(base**i * f for i, f in enumerate(prime.generators)) for base in itertools.count(1))
    candidates = itertools.chain(prime.generators, sums)
    separator = next(f for f in candidates if not any(f in other for other in below))
    basis = GroebnerBasis(ring, rows)
    return [vector for vector in saturation(ring, rows, width, separator) if vector not in basis]
