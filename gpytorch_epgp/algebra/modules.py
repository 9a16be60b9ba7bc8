"""Operations on submodules of K[z]^k, each given by a list of generating vectors."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from .groebner import Basis
from .rings import Exponents, Poly, Ring, Vector


def multiples(ideal: Sequence[Poly], positions: Iterable[int] = (0,)) -> list[Vector]:
    """Generators of the vectors whose entries at `positions` lie in `ideal`."""
    return [{position: f} for position in positions for f in ideal]


def columns(rows: Sequence[Vector], width: int) -> list[Vector]:
    """The columns of the matrix with these rows."""
    return [{i: row[j] for i, row in enumerate(rows) if j in row} for j in range(width)]


def relations(
    ring: Ring,
    vectors: Sequence[Vector],
    modulo: Sequence[Vector] = (),
    *,
    known: Sequence[Vector] = (),
    blocks: Sequence[int] | None = None,
) -> list[Vector]:
    """A Gröbner basis of all c such that sum(c[i] * vectors[i]) lies in the module `modulo`.

    `known` are relations known beforehand, which keep the others small. `blocks` orders the positions of c.
    """
    count = len(vectors)
    order = dict(enumerate(blocks or ()))
    top = max(order.values(), default=0) + 1

    def shifted(vector: Vector) -> Vector:
        order.update({count + position: top for position in vector})
        return {count + position: entry for position, entry in vector.items()}

    tagged = [shifted(vector) | {i: ring.flat.one} for i, vector in enumerate(vectors)]
    return Basis(ring, [*known, *map(shifted, modulo), *tagged], order).vectors(below_block=top)


def pruned(ring: Ring, vectors: Iterable[Vector], modulo: Sequence[Vector] = ()) -> list[Vector]:
    """The vectors that the earlier ones, with `modulo`, do not generate."""
    basis = Basis(ring, modulo)
    kept: list[Vector] = []
    for vector in vectors:
        if vector in basis:
            continue
        basis.extend(kept[-1:])  # Late, since the last and largest vector need never enter.
        if vector not in basis:
            kept.append(vector)
    return kept


def saturation(ring: Ring, vectors: Sequence[Vector], width: int, f: Poly) -> list[Vector]:
    """All v such that some power of `f` times v lies in the module."""
    while True:
        basis = Basis(ring, vectors)
        vectors = basis.vectors()
        quotient = relations(ring, multiples([f], range(width)), vectors, known=vectors)
        if all(vector in basis for vector in quotient):
            return vectors
        vectors = quotient


@dataclass(frozen=True)
class Size:
    """The size of a quotient K[z]^k / M, read from the leading terms of M.

    Attributes:
        dimension: Its Krull dimension; -1 if it is zero.
        degree: The sum of degree times length over its primes of that dimension.
        free_sets: Sets of variables, of which at least one is independent modulo each of those primes.
    """

    dimension: int
    degree: int
    free_sets: tuple[tuple[int, ...], ...]


def size(basis: Basis, width: int = 1) -> Size:
    """The size of the quotient by the module of `basis`, whose order must have one block."""
    variables = basis.ring.variables
    leads = [basis.leads(position) for position in range(width)]
    leads = [monomials for monomials in leads if all(map(any, monomials))]
    for codimension in range(len(variables) + 1 if leads else 0):
        counts: dict[tuple[int, ...], int] = defaultdict(int)
        for bound in itertools.combinations(range(len(variables)), codimension):
            for monomials in leads:
                if all(any(m[i] for i in bound) for m in monomials):
                    free = tuple(v for i, v in enumerate(variables) if i not in bound)
                    counts[free] += _count_standard([tuple(m[i] for i in bound) for m in monomials])
        if counts:
            return Size(len(variables) - codimension, sum(counts.values()), tuple(counts))
    return Size(-1, 0, ())


def _count_standard(leads: Sequence[Exponents]) -> int:
    """The number of monomials, which must be finite, that none of `leads` divides."""
    if not leads:
        return 1
    bound = min(m[0] for m in leads if not any(m[1:]))
    return sum(_count_standard([m[1:] for m in leads if m[0] <= e]) for e in range(bound))
