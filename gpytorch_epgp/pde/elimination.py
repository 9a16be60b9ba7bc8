"""Sparse linear systems whose entries hold parameters or irrational numbers."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import sympy
from sympy import Expr
from sympy.polys.constructor import construct_domain

DIGITS = 60
# A sum this much smaller than its terms is zero: 3.141592653589793 is pi as far as a float can tell.
_CANCELLED = 1e-15


def numerical_value(value: Expr) -> Expr:
    """A number to `DIGITS` digits; exactly zero if its terms cancel to the accuracy of a float."""
    terms = [term.evalf(DIGITS) for term in sympy.Add.make_args(sympy.expand(value))]
    total = sympy.Add(*terms)
    return total if abs(total) > _CANCELLED * sum(map(abs, terms)) else sympy.S.Zero


def solve_sparse(rows: Sequence[dict[int, Expr]], count: int) -> dict[int, Expr] | None:
    """The solution of `sum(row[j] * c[j]) + row[count] = 0` that uses the earliest unknowns, if any.

    Arithmetic is exact, unless the entries are numbers and some are irrational: then it has `DIGITS` digits.
    """
    entries = list({entry for row in rows for entry in row.values()})
    gaussian = all(e.is_number and all(part.is_Rational for part in e.as_real_imag()) for e in entries)
    subtract: Callable[[Any, Any], Any] = operator.sub
    if gaussian or not all(entry.is_number for entry in entries):
        domain, elements = construct_domain(entries, field=True)
    else:
        domain, subtract = sympy.polys.domains.ComplexField(dps=DIGITS), _subtract_rounded
        elements = [domain.from_sympy(numerical_value(entry)) for entry in entries]
    element = dict(zip(entries, elements, strict=True))

    pivots: dict[int, dict[int, Any]] = {}
    for given in rows:
        row = {j: element[entry] for j, entry in given.items() if element[entry]}
        while row and (first := min(row)) in pivots:
            factor = row.pop(first)
            for j, entry in pivots[first].items():
                row[j] = subtract(row.get(j, domain.zero), factor * entry)
                if not row[j]:
                    del row[j]
        if row:
            if first == count:
                return None
            factor = row.pop(first)
            pivots[first] = {j: entry / factor for j, entry in row.items()}

    values = {count: domain.one}
    for first in sorted(pivots, reverse=True):
        total = domain.zero
        for j, entry in pivots[first].items():
            if j in values:
                total = subtract(total, entry * values[j])
        if total:
            values[first] = total
    return {j: domain.to_sympy(value) for j, value in values.items() if j != count}


def _subtract_rounded(left: Any, right: Any) -> Any:
    difference = left - right
    return difference if abs(difference) > _CANCELLED * abs(left) else 0 * difference
