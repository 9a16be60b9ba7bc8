"""Associated primes of N = K[z]^k / M, with their arithmetic multiplicities.

By local duality, the associated primes of codimension c are the primes of that codimension in the support of
Ext^c(N, K[z]), and the multiplicity of each is the length of Ext^c there. So only primes of top dimension
are ever needed, and no redundant component arises.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import reduce

from sympy.polys.matrices import DomainMatrix

from .finite import maximal_ideals
from .groebner import GroebnerBasis
from .modules import columns, multiples, pruned, relations, saturation, size
from .rings import Poly, Ring, Vector, cofactors


class Prime:
    """A prime ideal of K[z], held as its reduced Gröbner basis."""

    def __init__(self, ring: Ring, generators: Sequence[Poly]) -> None:
        self.basis = GroebnerBasis(ring, multiples(generators))
        self.size = size(self.basis)
        self.generators = tuple(
            vector[0] if ring.leading_coefficient(vector[0]).LC > 0 else -vector[0]
            for vector in self.basis.vectors()
        )

    def __contains__(self, f: Poly) -> bool:
        return {0: f} in self.basis

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prime) and self.generators == other.generators

    def __hash__(self) -> int:
        return hash(tuple(frozenset(f.items()) for f in self.generators))

    def strictly_contains(self, other: Prime) -> bool:
        """Whether this prime's variety is embedded in the other's."""
        return self.size.dimension < other.size.dimension and all(f in self for f in other.generators)


def associated_primes(ring: Ring, rows: Sequence[Vector], width: int) -> dict[Prime, int]:
    """Each associated prime of the quotient by `rows`, with its multiplicity."""
    count = len(ring.variables)
    if len(rows) == width and (determinant := _determinant(ring, rows)):
        return {Prime(ring, [f]): exponent for f, exponent in ring.factors(determinant)}

    basis = GroebnerBasis(ring, rows)
    dimension = size(basis, width).dimension
    primes = top_primes(basis, width, dimension)
    codimension = count - dimension
    # With the fewest rows that its codimension allows, the quotient is Cohen-Macaulay (Buchsbaum-Rim).
    if dimension <= 0 or (codimension > 0 and len(rows) == width + codimension - 1):
        return primes

    current = pruned(ring, sorted(rows, key=lambda row: max(map(ring.degree, row.values()))))
    for c in range(1, count + 1):
        if not current:
            break
        following = pruned(ring, relations(ring, current))
        if c > codimension:
            boundaries, rank = columns(current, width), len(current)
            if following:
                cycles = pruned(ring, relations(ring, columns(following, rank)), boundaries)
                boundaries, rank = relations(ring, cycles, boundaries) if cycles else [], len(cycles)
            primes |= top_primes(GroebnerBasis(ring, boundaries), rank, count - c)
        current, width = following, len(current)
    return primes


def top_primes(basis: GroebnerBasis, width: int, dimension: int) -> dict[Prime, int]:
    """The primes of `dimension`, with their lengths, of a quotient whose dimension is at most that."""
    ring, total = basis.ring, size(basis, width)
    if dimension < 0 or total.dimension < dimension:
        return {}
    if dimension == len(ring.variables):
        return {Prime(ring, []): total.degree}
    lengths: dict[Prime, int] = {}
    vectors = basis.vectors()
    # Lengths add up along the filtration by unit vectors, whose quotients are cyclic.
    for position in range(width):
        ideal = [c[0] for c in relations(ring, [{position: ring.flat.one}], vectors)]
        for prime, length in _primes_of_ideal(ring, ideal, dimension):
            lengths[prime] = lengths.get(prime, 0) + length
        if _degree(lengths) == total.degree:
            return lengths
        vectors = [{j: f for j, f in vector.items() if j != position} for vector in vectors]
    raise ArithmeticError("The degrees of the components do not add up to the degree of the system.")


def _primes_of_ideal(ring: Ring, ideal: Sequence[Poly], dimension: int) -> Iterator[tuple[Prime, int]]:
    if dimension == len(ring.variables) - 1:
        divisor = reduce(lambda f, g: cofactors(f, g)[0], ideal)
        yield from ((Prime(ring, [f]), exponent) for f, exponent in ring.factors(divisor))
        return
    total = size(GroebnerBasis(ring, multiples(ideal)))
    if total.dimension < dimension:
        return
    lengths: dict[Prime, int] = {}
    for free in total.free_sets:
        for maximal, length in maximal_ideals(GroebnerBasis(ring.over(free), multiples(ideal))):
            lengths[_contraction(ring, maximal, ideal)] = length
        if _degree(lengths) == total.degree:
            break
    yield from lengths.items()


def _contraction(ring: Ring, maximal: GroebnerBasis, known: Sequence[Poly]) -> Prime:
    """The polynomials of `ring` in a maximal ideal over a larger field; `known` are some of them."""
    vectors = maximal.vectors()
    denominators = [maximal.ring.leading_coefficient(vector[0]) for vector in vectors]
    vectors += multiples(known)
    for f in dict.fromkeys(f for denominator in denominators for f, _ in ring.factors(denominator)):
        vectors = saturation(ring, vectors, 1, f)
    return Prime(ring, [vector[0] for vector in vectors])


def _degree(lengths: dict[Prime, int]) -> int:
    return sum(prime.size.degree * length for prime, length in lengths.items())


def _determinant(ring: Ring, rows: Sequence[Vector]) -> Poly:
    entries = {i: dict(row) for i, row in enumerate(rows)}
    return DomainMatrix(entries, (len(rows), len(rows)), ring.flat.to_domain()).det()
