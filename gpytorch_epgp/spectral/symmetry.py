"""Walls that a reflection satisfies, and the frequencies that slabs and periods allow."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import sympy as sp

from ..pde import PDESystem, Wall
from .measures import Lattice
from .multipliers import Row, rows_of
from .polynomials import terms_of

GENERAL_WAY = (
    "fit(system, ...) meets any condition at points of the boundary, and model.as_prior() then gives a mean "
    "and a kernel that meet it. Or leave the condition out, and give it as data."
)


class ConditionError(ValueError):
    """A kernel cannot build in a condition or a period."""


@dataclass(frozen=True)
class Mirror:
    """Solutions are replaced by f(x) + signs * f(x reflected in the plane where `axis` is `position`)."""

    axis: int
    position: float
    signs: tuple[int, ...]


def field_signs(system: PDESystem, wall: Wall) -> tuple[int, ...] | None:
    """Signs, if any, under which the reflection in `wall` keeps the system and negates the conditions."""
    count = len(system.fields)
    kept = rows_of(system.matrix)
    kept += [row for other in system.walls if other.axis != wall.axis for row in rows_of(other.operator)]
    # Each link (a, b, p) asks for sign[a] * sign[b] = p. Node `count` has the sign +1.
    links = []
    for row in kept:
        terms = _term_parities(row, system.frequencies, wall.axis)
        links += [(terms[0][0], field, terms[0][1] * parity) for field, parity in terms[1:]]
    for row in rows_of(wall.operator):
        links += [
            (count, field, -parity) for field, parity in _term_parities(row, system.frequencies, wall.axis)
        ]
    signs = {count: 1}
    for _ in range(count):
        for first, second, product in links:
            if (first in signs) != (second in signs):
                known, unknown = (first, second) if first in signs else (second, first)
                signs[unknown] = signs[known] * product
    # A field that no condition reaches has no sign: either one would add a condition of its own.
    if len(signs) <= count or any(signs[a] * signs[b] != product for a, b, product in links):
        return None
    return tuple(signs[field] for field in range(count))


def _term_parities(row: Row, frequencies: Sequence[sp.Symbol], axis: int) -> list[tuple[int, int]]:
    return [
        (field, (-1) ** powers[axis])
        for field, entry in enumerate(row)
        for powers in terms_of(entry, frequencies)
    ]


def slab_lattice(first: Mirror, second: Mirror) -> Lattice | None:
    """The frequencies at which symmetry in one mirror gives symmetry in a parallel one, if there are any."""
    products = {a * b for a, b in zip(first.signs, second.signs, strict=True)}
    if len(products) > 1:
        return None
    return Lattice(
        math.pi / abs(second.position - first.position), 0.0 if products == {1} else 0.5, signed=False
    )


def split_by_parity(
    row: Row, frequencies: Sequence[sp.Symbol], mirrors: Sequence[Mirror]
) -> dict[tuple[int, ...], Row]:
    """`row` as a sum of rows that are each even (1) or odd (-1) in every mirror."""
    if not mirrors:
        return {(): row}
    parts: dict[tuple[int, ...], list[sp.Expr]] = {}
    for field, entry in enumerate(row):
        for powers, coefficient in terms_of(entry, frequencies).items():
            parity = tuple(mirror.signs[field] * (-1) ** powers[mirror.axis] for mirror in mirrors)
            term = coefficient * sp.Mul(*(z**power for z, power in zip(frequencies, powers, strict=True)))
            parts.setdefault(parity, [sp.Integer(0)] * len(row))[field] += term
    return {parity: tuple(part) for parity, part in parts.items()}
