"""Gröbner bases of modules over K[z], where K is a field of rational functions.

SymPy's own routines keep fractions and treat a module as an ideal in more variables. This is Buchberger's
algorithm with the sugar strategy and the Gebauer-Möller criteria, free of fractions, on packed terms.
"""

from __future__ import annotations

import bisect
import heapq
import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from .limits import SolverLimitError
from .rings import Exponents, Ring, Vector, cofactors, without_content

# A term is one integer with 16-bit fields: block, degree, _TOP - exponent (last variable first), position.
# Comparing integers is then the term order, and multiplying by a monomial is an addition.
_BITS = 16
_MASK = (1 << _BITS) - 1
_TOP = _MASK >> 1

_Packed = dict[int, Any]


@dataclass(eq=False)
class _Element:
    terms: _Packed
    lead: int
    exponents: Exponents
    sugar: int
    cost: int
    is_scalar: bool


class GroebnerBasis:
    """A Gröbner basis that can be extended.

    Terms are ordered by the block of their position, then by degree reverse lexicographic order, then by
    position. A higher block is eliminated first; the default block is 0.
    """

    def __init__(
        self, ring: Ring, vectors: Iterable[Vector] = (), blocks: Mapping[int, int] | None = None
    ) -> None:
        self.ring = ring
        self._blocks = blocks or {}
        self._shifts = [_BITS * (i + 1) for i in range(len(ring.variables))]
        self._degree_shift = _BITS * (len(ring.variables) + 1)
        self._guards = sum((_TOP + 1) << shift for shift in self._shifts)
        self._reducers: dict[int, list[_Element]] = defaultdict(list)
        self._minimal: dict[int, list[_Element]] = defaultdict(list)
        self._pairs: dict[int, dict[tuple[_Element, _Element], int]] = defaultdict(dict)
        self._queue: list[tuple[int, int, int, Any]] = []
        self._ticket = itertools.count()
        self.extend(vectors)

    def extend(self, vectors: Iterable[Vector]) -> None:
        """Add generators and complete the basis."""
        for vector in vectors:
            if terms := self._pack(vector):
                sugar = max(map(self._degree, terms))
                heapq.heappush(self._queue, (sugar, max(terms), next(self._ticket), terms))
        while self._queue:
            sugar, lead, _, task = heapq.heappop(self._queue)
            if isinstance(task, tuple):
                if self._pairs[lead & _MASK].pop(task, None) is None:
                    continue
                first, second = task
                task = {term + lead - first.lead: c for term, c in first.terms.items()}
                _cancel(task, lead, second)
            if terms := self._reduce(task):
                self._insert(terms, sugar)

    def reduce(self, vector: Vector) -> Vector:
        """The normal form of `vector`, up to a factor in K."""
        return self._unpack(self._reduce(self._pack(vector)))

    def __contains__(self, vector: Vector) -> bool:
        return not self._reduce(self._pack(vector), lead_only=True)

    def vectors(self, below_block: int | None = None) -> list[Vector]:
        """The reduced basis in increasing order, or its part that lies below a block."""
        elements = sorted(itertools.chain(*self._minimal.values()), key=lambda element: element.lead)
        if below_block is not None:
            elements = [e for e in elements if self._blocks.get(e.lead & _MASK, 0) < below_block]
        return [self._unpack(self._reduce(dict(e.terms), keep=e.lead)) for e in elements]

    def leads(self, position: int = 0) -> list[Exponents]:
        """Exponents of the minimal leading terms at a position."""
        return [element.exponents for element in self._minimal[position]]

    def _term(self, exponents: Exponents, position: int) -> int:
        head = (self._blocks.get(position, 0) << _BITS) + sum(exponents)
        body = sum((_TOP - e) << shift for e, shift in zip(exponents, self._shifts, strict=True))
        return (head << self._degree_shift) + body + position

    def _exponents(self, term: int) -> Exponents:
        return tuple(_TOP - (term >> shift & _MASK) for shift in self._shifts)

    def _degree(self, term: int) -> int:
        return term >> self._degree_shift & _MASK

    def _divides(self, divisor: int, term: int) -> bool:
        return ((divisor | self._guards) - term) & self._guards == self._guards

    def _pack(self, vector: Vector) -> _Packed:
        return {
            self._term(exponents, position): c
            for position, entry in vector.items()
            for exponents, c in self.ring.split(entry).items()
        }

    def _unpack(self, terms: _Packed) -> Vector:
        entries: dict[int, dict[Exponents, Any]] = defaultdict(dict)
        for term, c in terms.items():
            entries[term & _MASK][self._exponents(term)] = c
        return {position: self.ring.join(entry) for position, entry in entries.items()}

    def _reduce(self, terms: _Packed, *, keep: int = -1, lead_only: bool = False) -> _Packed:
        """Reduce `terms` in place, leaving the term `keep` alone."""
        done: _Packed = {}
        guards, scalings = self._guards, 0
        while terms:
            term = max(terms)
            for reducer in self._reducers[term & _MASK] if term != keep else ():
                if ((reducer.lead | guards) - term) & guards == guards:
                    break
            else:
                if lead_only:
                    return terms
                done[term] = terms.pop(term)
                continue
            scale = _cancel(terms, term, reducer)
            if scale != 1:
                done = {t: scale * c for t, c in done.items()}
                scalings += 1
                if scalings % 8 == 0:
                    terms = without_content(terms | done)
                    done = {t: terms.pop(t) for t in done}
        return without_content(done)

    def _insert(self, terms: _Packed, sugar: int) -> None:
        if sugar > _TOP // 2:  # A product of two terms would overflow its fields.
            raise SolverLimitError(f'The degrees grew beyond {_TOP // 2}. Use backend="macaulay2".')
        lead = max(terms)
        position = lead & _MASK
        new = _Element(
            terms,
            lead,
            self._exponents(lead),
            sugar=max(sugar, *map(self._degree, terms)),
            cost=sum(c.bit_length() + 64 if isinstance(c, int) else len(c) for c in terms.values()),
            is_scalar=all(term & _MASK == position for term in terms),
        )
        self._update_pairs(new, position)
        self._minimal[position] = [e for e in self._minimal[position] if not self._divides(lead, e.lead)]
        self._minimal[position].append(new)
        bisect.insort(self._reducers[position], new, key=lambda element: element.cost)

    def _update_pairs(self, new: _Element, position: int) -> None:
        def lcm(other: _Element) -> int:
            return self._term(tuple(map(max, new.exponents, other.exponents)), position)

        pairs = self._pairs[position]
        for pair, term in list(pairs.items()):
            if self._divides(new.lead, term) and term != lcm(pair[0]) and term != lcm(pair[1]):
                del pairs[pair]
        kept: list[int] = []
        for term, old in sorted(((lcm(e), e) for e in self._minimal[position]), key=lambda item: item[0]):
            if any(self._divides(other, term) for other in kept):
                continue
            kept.append(term)
            # Coprime leading terms make a pair redundant only between multiples of one unit vector.
            if new.is_scalar and old.is_scalar and not any(map(min, new.exponents, old.exponents)):
                continue
            sugar = self._degree(term) + max(e.sugar - sum(e.exponents) for e in (new, old))
            pairs[new, old] = term
            heapq.heappush(self._queue, (sugar, term, next(self._ticket), (new, old)))


def _cancel(terms: _Packed, term: int, reducer: _Element) -> Any:
    """Remove `term` by a multiple of `reducer`, in place. Returns the factor that `terms` was scaled by."""
    ours, theirs = terms[term], reducer.terms[reducer.lead]
    if isinstance(ours, int):
        common = math.gcd(ours, theirs)
        factor, scale = ours // common, theirs // common
    else:
        _, factor, scale = cofactors(ours, theirs)
    if scale == -1:
        factor, scale = -factor, 1
    if scale != 1:
        for t in terms:
            terms[t] = terms[t] * scale
    shift, factor = term - reducer.lead, -factor
    for t, c in reducer.terms.items():
        t += shift
        if t not in terms:
            terms[t] = factor * c
        elif total := terms[t] + factor * c:
            terms[t] = total
        else:
            del terms[t]
    return scale
