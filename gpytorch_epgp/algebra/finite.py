"""Ideals with finitely many zeros: minimal polynomials, and the split into primes."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

from .groebner import GroebnerBasis
from .modules import multiples, size
from .rings import Poly, Ring, Vector, cofactors, integer_ring, without_content


def linear_forms(ring: Ring) -> Iterator[Poly]:
    """The variables, then an endless run of combinations, of which all but finitely many separate points."""
    variables = [ring.flat.gens[i] for i in reversed(ring.variables)]
    yield from variables
    for base in itertools.count(1):
        yield sum(base**i * variable for i, variable in enumerate(variables))


class Powers:
    """The span over K of the powers of an element, modulo an ideal with finitely many zeros.

    Attributes:
        minimal: The coefficients of the element's minimal polynomial, by exponent.
    """

    def __init__(self, ideal: GroebnerBasis, element: Poly) -> None:
        self._ideal = ideal
        self._rows: list[tuple[object, dict]] = []
        one = ideal.ring.flat.one
        # Position 1 records the factor by which reduction has scaled the power.
        power: Vector = {0: one, 1: one}
        for exponent in itertools.count():
            power = ideal.reduce(power)
            row = self._eliminate(power, exponent)
            monomials = [key for key in row if isinstance(key, tuple)]
            if not monomials:
                self.minimal = self._combination(row)
                return
            self._rows.append((min(monomials), row))
            power[0] = power[0] * element

    def express(self, f: Poly) -> tuple[dict[int, Poly], Poly]:
        """Coefficients c and a denominator d with d * f = sum(c[i] * element**i); the powers must span."""
        row = self._eliminate(self._ideal.reduce({0: f, 1: f.ring.one}), -1)
        combination = self._combination(row)
        return combination, -combination.pop(-1)

    def _eliminate(self, vector: Vector, label: int) -> dict:
        """A row of coefficients keyed by monomials, and by the labels of what has been combined into it."""
        ring = self._ideal.ring
        row: dict = ring.split(vector.get(0, ring.flat.zero))
        (row[label],) = ring.split(vector[1]).values()
        for pivot, other in self._rows:
            if pivot in row:
                a, b = row[pivot], other[pivot]
                if not isinstance(a, int):
                    _, a, b = cofactors(a, b)
                row = {key: b * row.get(key, 0) - a * other.get(key, 0) for key in row | other}
                row = without_content({key: c for key, c in row.items() if c})
        return row

    def _combination(self, row: dict) -> dict[int, Poly]:
        ring = self._ideal.ring
        return {label: ring.join({(0,) * len(ring.variables): c}) for label, c in row.items()}


def maximal_ideals(ideal: GroebnerBasis) -> Iterator[tuple[GroebnerBasis, int]]:
    """The primes over an ideal with finitely many zeros, each with the ideal's length there."""
    ring, total = ideal.ring, size(ideal).degree
    if total == 0:
        return
    generators = ideal.vectors()
    if total == 1 or _has_irreducible_fibre(ideal, generators, total):
        yield ideal, 1
        return
    radical = GroebnerBasis(ring, generators)
    for form in linear_forms(ring):
        factors = _minimal_factors(ideal, form)
        if len(factors) > 1:
            for f, _, exponent in factors:
                yield from maximal_ideals(GroebnerBasis(ring, generators + multiples([f**exponent])))
            return
        ((f, degree, _),) = factors
        radical.extend(multiples([f]))
        # The quotient is a field once the powers of one element with irreducible minimal polynomial fill it.
        if size(radical).degree == degree:
            yield radical, total // degree
            return


def _has_irreducible_fibre(ideal: GroebnerBasis, generators: list[Vector], total: int) -> bool:
    """A cheap proof that the ideal is maximal: it stays so when the field's generators take values."""
    ring = ideal.ring.over((), specialised=True)
    # The basis specialises to a basis only if it keeps its leading terms.
    if not ring.constants or not all(ring.split(ideal.ring.leading_coefficient(g[0])) for g in generators):
        return False
    form = next(itertools.islice(linear_forms(ring), len(ring.variables) + 1, None))
    minimal = Powers(GroebnerBasis(ring, generators), form).minimal
    polynomial = integer_ring(1).from_dict({(e,): c.LC for e, c in minimal.items()})
    return [f.degree() for f, _ in polynomial.factor_list()[1]] == [total]


def _minimal_factors(ideal: GroebnerBasis, form: Poly) -> list[tuple[Poly, int, int]]:
    """Each factor of the minimal polynomial of `form`: its value at `form`, its degree and its exponent."""
    flat = ideal.ring.flat
    extended = Ring(integer_ring(flat.ngens + 1), [flat.ngens])
    minimal = Powers(ideal, form).minimal
    polynomial = extended.join({(e,): c for e, c in minimal.items()})
    factors = []
    for factor, exponent in extended.factors(polynomial):
        value = sum(flat.dtype(c) * form**e for (e,), c in extended.split(factor).items())
        factors.append((value, extended.degree(factor), exponent))
    return factors
