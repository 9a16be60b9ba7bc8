"""The frequencies along a wall at which its conditions say less than they do elsewhere."""

from __future__ import annotations

from collections.abc import Sequence

import sympy
from sympy import Expr, Symbol

from .solver import decompose

_SECONDS = 10.0


def exceptional_varieties(
    matrix: sympy.MatrixBase, conditions: sympy.MatrixBase, frequencies: Sequence[Symbol], axis: int
) -> list[tuple[Expr, ...]]:
    """The ideals, in the frequencies along a wall across `axis`, of solutions that generic ones miss.

    The fields and their first normal derivatives on the wall obey a system in the other coordinates. These
    are the varieties that `conditions` add to that system.
    """
    normal, tangents = frequencies[axis], [z for k, z in enumerate(frequencies) if k != axis]
    if not tangents:
        return []

    def order(row: Sequence[Expr]) -> int:
        return max(0, *(sympy.degree(entry, normal) for entry in row))

    highest = max(map(order, [*matrix.tolist(), *conditions.tolist()]))

    def traces(row: Sequence[Expr]) -> list[Expr]:
        return [sympy.expand(entry).coeff(normal, k) for entry in row for k in range(highest + 1)]

    equations = [
        traces([entry * normal**k for entry in row])
        for row in matrix.tolist()
        for k in range(highest - order(row) + 1)
    ]
    before = {each.ideal for each in decompose(sympy.Matrix(equations), tangents, time_limit=_SECONDS)}
    after = decompose(
        sympy.Matrix([*equations, *map(traces, conditions.tolist())]), tangents, time_limit=_SECONDS
    )
    return [each.ideal for each in after if each.ideal and each.ideal not in before]
