"""Varieties and multipliers that the user supplies."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import sympy
from sympy import Expr, Symbol

from . import limits
from .component import Component, Components, position_symbols
from .expressions import Variables, check_degrees, check_names, checked_operator, decimal
from .multipliers import Multiplier, Span, failing_rows
from .primes import Prime, top_primes


def checked_components(
    matrix: sympy.MatrixBase,
    frequencies: Sequence[Symbol],
    given: Sequence[tuple[Sequence[Expr], Sequence[Sequence[Expr]]]],
    *,
    time_limit: float | None = None,
) -> Components:
    """Turn known varieties and multipliers into components, after checking them.

    Each ideal must be prime over the rationals, and its multipliers must be independent and solve the system.
    They need not give all solutions.

    Args:
        matrix: The operator matrix, as for `decompose`.
        frequencies: One symbol per coordinate.
        given: Pairs of an ideal's generators and its multipliers. A multiplier has one polynomial per field,
            in `frequencies` and `position_symbols(frequencies)`. With one field, the polynomial alone serves.
        time_limit: In seconds; 60 by default.

    Returns:
        The components, in the given order and with the given multipliers.

    Example:
        >>> x, t = sympy.symbols("x t")
        >>> (rightward,) = checked_components(sympy.Matrix([[t**2 - x**2]]), (x, t), [([x + t], [[1]])])
    """
    seconds = limits.checked_time_limit(time_limit, "sympy")
    matrix, frequencies = checked_operator(matrix, frequencies)
    if not _is_list(given) or len(given) == 0:
        raise ValueError("components must be a non-empty list of pairs (ideal, multipliers).")

    def check_all() -> Components:
        components: list[Component] = []
        for number, pair in enumerate(given, start=1):
            try:
                component = _checked(matrix, frequencies, pair)
                if any(component.ideal == other.ideal for other in components):
                    raise ValueError("Its ideal is given twice; list all of its multipliers in one pair.")
            except ValueError as error:
                raise type(error)(f"Component {number}: {error}") from None
            components.append(component)
        return Components(components)

    return limits.run_within(seconds, check_all, 'Raise time_limit, or use backend="macaulay2".')


def _is_list(value: Any) -> bool:
    return isinstance(value, Sequence | sympy.MatrixBase | sympy.Tuple) and not isinstance(value, str)


def _expressions(values: Any) -> tuple[Expr, ...]:
    values = list(values) if _is_list(values) else [values]
    for value in values:
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
        if not isinstance(value, Expr) and not is_number:
            raise ValueError(f"{value!r} is neither a SymPy expression nor a finite real number.")
    exact = [value if isinstance(value, Expr) else sympy.Rational(str(value)) for value in values]
    check_degrees(exact)
    return tuple(e.xreplace({f: decimal(f) for f in e.atoms(sympy.Float)}) for e in exact)


def _checked(matrix: sympy.MatrixBase, frequencies: tuple[Symbol, ...], pair: Any) -> Component:
    if not _is_list(pair) or len(pair) != 2 or not _is_list(pair[1]) or len(pair[1]) == 0:
        raise ValueError("Expected a pair (ideal, multipliers) with a non-empty list of multipliers.")
    ideal, vectors = _expressions(pair[0]), tuple(map(_expressions, pair[1]))
    positions = position_symbols(frequencies)
    symbols = sympy.Tuple(*ideal, *vectors).free_symbols
    check_names(symbols, frequencies)
    if unknown := symbols - matrix.free_symbols - {*frequencies, *positions}:
        raise ValueError(f"{min(map(str, unknown))} is neither a coordinate nor a parameter of the system.")
    if any(f.has(*positions) for f in ideal):
        raise ValueError("The ideal depends on a position; write it in the frequencies alone.")

    names = Variables(frequencies, matrix.free_symbols)
    prime = _prime(names, ideal)
    rows, span = names.rows(matrix), Span(names.ring, prime)
    for number, entries in enumerate(vectors, start=1):
        if len(entries) != matrix.cols:
            raise ValueError(f"Multiplier {number} has {len(entries)} entries for {matrix.cols} fields.")
        multiplier = _multiplier(names, entries)
        if failing := failing_rows(rows, prime, multiplier):
            raise ValueError(f"Multiplier {number} does not solve equation {failing[0] + 1} on the variety.")
        if not span.add(multiplier):
            raise ValueError(
                f"On the variety, multiplier {number} is zero or a combination of the earlier ones; drop it."
            )
    expanded = tuple(tuple(entry.expand() for entry in entries) for entries in vectors)
    variety = names.component(prime, [], [], matrix.cols)
    return replace(variety, multiplicity=len(expanded), multipliers=expanded, generators=expanded)


def _prime(names: Variables, ideal: Sequence[Expr]) -> Prime:
    candidate = Prime(names.ring, list(names.vector(ideal).values()))
    if candidate.size.dimension < 0:
        raise ValueError("The ideal has no zeros. For the whole space, give an empty list.")
    primes = list(top_primes(candidate.basis, 1, candidate.size.dimension))
    if primes != [candidate]:
        parts = " and ".join(str([names.expression(f) for f in prime.generators]) for prime in primes)
        raise ValueError(
            f"The ideal is not prime over the rationals. Give each prime, such as {parts}, its own pair."
        )
    return candidate


def _multiplier(names: Variables, entries: Sequence[Expr]) -> Multiplier:
    n = len(names.variables)
    extended = Variables(position_symbols(names.variables) + names.variables, names.parameters)
    terms: dict[Any, dict] = {}
    for field, f in extended.vector(entries).items():
        for monomial, c in f.items():
            terms.setdefault((monomial[:n], field), {})[monomial[n:]] = c
    return {key: names.ring.flat.dtype(f) for key, f in terms.items()}
