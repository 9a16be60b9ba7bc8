"""The entry point: decompose an operator matrix into components."""

from __future__ import annotations

import math
import threading
from collections import OrderedDict
from collections.abc import Sequence

import sympy
from sympy import Expr, Symbol

from . import limits, macaulay2
from .component import Components
from .expressions import Variables, check_degrees, checked_operator, degree_bound
from .multipliers import failing_rows, find_multipliers
from .primes import associated_primes

_CACHE_SIZE = 256
_cache: OrderedDict[tuple[object, ...], Components] = OrderedDict()
_cache_lock = threading.Lock()


def decompose(
    matrix: sympy.MatrixBase,
    frequencies: Sequence[Symbol],
    *,
    backend: str = "sympy",
    time_limit: float | None = None,
) -> Components:
    """Find the varieties and multipliers of the system ``A(d/dx) u = 0``.

    By the Ehrenpreis-Palamodov theorem, the functions ``D(x, z) exp(<x, z>)``, with ``z`` on a component's
    variety and ``D`` among its multipliers, span a dense subspace of the smooth solutions on a convex domain.

    Args:
        matrix: ``A``, of shape equations x fields. Entries are polynomial in `frequencies` and rational in
            any other symbols, which are generic parameters.
        frequencies: One symbol per coordinate, standing for the derivative along it.
        backend: ``"sympy"``, or ``"macaulay2"`` to run that program's ``solvePDE``.
        time_limit: In seconds. The default is 60 for SymPy and 600 for Macaulay2.

    Returns:
        One component per associated prime over the rationals, highest dimension first. Every multiplier has
        been checked by substitution. Results are memoised.

    Raises:
        SolverLimitError: If the system is too large, or the time runs out.

    Example:
        >>> x, t = sympy.symbols("x t")
        >>> [c.ideal for c in decompose(sympy.Matrix([[t**2 - x**2]]), (x, t))]
        [(-t + x,), (t + x,)]
    """
    if backend not in ("sympy", "macaulay2"):
        raise ValueError(f'backend must be "sympy" or "macaulay2", not {backend!r}.')
    seconds = limits.checked_time_limit(time_limit, backend)
    matrix, frequencies = checked_operator(matrix, frequencies)
    key = (matrix, frequencies, backend)
    with _cache_lock:
        if key in _cache:
            _cache.move_to_end(key)
            return _cache[key]

    remedy = "Raise time_limit."
    if backend == "sympy":
        _check_limits(matrix, frequencies)
        remedy += ' For heavy systems use backend="macaulay2".'
    components = limits.run_within(seconds, lambda: _solve(matrix, frequencies, backend), remedy)
    with _cache_lock:
        _cache[key] = components
        if len(_cache) > _CACHE_SIZE:
            _cache.popitem(last=False)
    return components


def _solve(matrix: sympy.MatrixBase, frequencies: Sequence[Symbol], backend: str) -> Components:
    names = Variables(frequencies, matrix.free_symbols)
    ring, width = names.ring, matrix.cols
    rows = [row for row in names.rows(matrix) if row]
    if backend == "macaulay2":
        found = macaulay2.solve(ring, rows, width)
    else:
        primes = associated_primes(ring, rows, width)
        found = {p: find_multipliers(ring, rows, width, p, count, primes) for p, count in primes.items()}

    components = []
    for prime, (multipliers, generators) in found.items():
        for multiplier in generators + [m for m in multipliers if m not in generators]:
            if failing_rows(rows, prime, multiplier):
                raise ArithmeticError(
                    f'A multiplier from backend="{backend}" does not solve the system. Try the other backend.'
                )
        components.append(names.component(prime, multipliers, generators, width))
    return Components(sorted(components, key=lambda c: (-c.dimension, c.degree, str(c.ideal))))


def _check_limits(matrix: sympy.MatrixBase, frequencies: Sequence[Symbol]) -> None:
    limits.check_size("number of coordinates", len(frequencies), limits.MAX_COORDINATES)
    limits.check_size("number of fields", matrix.cols, limits.MAX_FIELDS)
    limits.check_size("number of equations", matrix.rows, limits.MAX_EQUATIONS)
    entries = matrix.values()
    order = max((degree_bound(entry, set(frequencies)) for entry in entries), default=0)
    limits.check_size("order", order, limits.MAX_ORDER)
    check_degrees(entries)
    limits.check_size("number of terms", sum(map(_terms, entries)), limits.MAX_TERMS)


def _terms(e: Expr) -> int:
    """A bound on the number of terms, found without expanding."""
    if e.is_Pow and e.exp.is_Integer:
        bound = math.comb(_terms(e.base) + abs(int(e.exp)) - 1, abs(int(e.exp)))
    elif e.is_Mul or e.is_Add:
        bound = (math.prod if e.is_Mul else sum)(map(_terms, e.args))
    else:
        return 1
    symbols = e.free_symbols
    return (
        min(bound, math.comb(degree_bound(e, symbols) + len(symbols), len(symbols))) if bound > 1 else bound
    )
