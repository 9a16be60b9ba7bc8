"""Between SymPy expressions and the solver's polynomials."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import reduce

import sympy
from sympy import Expr, Symbol

from .component import Component, position_symbols
from .limits import MAX_DEGREE, SolverLimitError
from .multipliers import Multiplier
from .primes import Prime
from .rings import Poly, Ring, Vector, cofactors, integer_ring


def checked_operator(
    matrix: sympy.MatrixBase, frequencies: Sequence[Symbol]
) -> tuple[sympy.ImmutableMatrix, tuple[Symbol, ...]]:
    """The arguments in hashable form, after a check of their types and shapes."""
    frequencies = tuple(frequencies)
    if not frequencies or not all(isinstance(z, Symbol) for z in frequencies):
        raise ValueError(f"frequencies must hold one SymPy symbol per coordinate, not {frequencies!r}.")
    if len({z.name for z in frequencies}) < len(frequencies):
        raise ValueError(f"The frequencies {frequencies} repeat a name; give each coordinate its own.")
    if not isinstance(matrix, sympy.MatrixBase):
        raise TypeError(f"The operator must be a SymPy matrix, not {type(matrix).__name__}.")
    if matrix.cols == 0:
        raise ValueError("The operator matrix has no columns; it needs one per field.")
    check_names(matrix.free_symbols, frequencies)
    if matrix.free_symbols & set(position_symbols(frequencies)):
        raise ValueError("The operator matrix depends on a position; its coefficients must be constant.")
    return sympy.ImmutableMatrix(matrix), frequencies


def decimal(value: sympy.Float) -> Expr:
    """The decimal that a float was typed as. SymPy's own printing keeps only 15 of a double's digits."""
    return sympy.Rational(repr(float(value)) if sympy.Float(float(value)) == value else str(value))


def check_names(symbols: Iterable[Symbol], frequencies: Sequence[Symbol]) -> None:
    """Refuse a symbol that looks like a frequency but would be taken for a parameter."""
    for symbol in set(symbols) - set(frequencies):
        if any(str(symbol) == z.name for z in frequencies):
            raise ValueError(f"Two different symbols are named {symbol}; give both the same assumptions.")


def degree_bound(e: Expr, variables: set[Symbol]) -> int:
    """A bound on the total degree, found without expanding."""
    if e.is_Pow and e.exp.is_Integer:
        return degree_bound(e.base, variables) * abs(int(e.exp))
    degrees = [degree_bound(argument, variables) for argument in e.args]
    return sum(degrees) if e.is_Mul else max(degrees, default=int(e in variables))


def check_degrees(entries: Iterable[Expr]) -> None:
    """Refuse powers whose arithmetic would take single steps too long for the time limit to interrupt."""
    degree = max((degree_bound(entry, entry.free_symbols) for entry in entries), default=0)
    if degree > MAX_DEGREE:
        raise SolverLimitError(
            f"An expression has degree {degree} in derivatives and parameters, above the limit of "
            f"{MAX_DEGREE} for every backend. Give a high power of a parameter a name of its own."
        )


class Variables:
    """Named generators of a ring: the polynomial `variables`, then the parameters among `symbols`."""

    def __init__(self, variables: Sequence[Symbol], symbols: Iterable[Symbol]) -> None:
        self.variables = tuple(variables)
        self.parameters = tuple(sorted(set(symbols) - set(variables), key=sympy.default_sort_key))
        self.symbols = self.variables + self.parameters
        self.ring = Ring(integer_ring(len(self.symbols)), range(len(self.variables)))
        self._generators = dict(zip(self.symbols, self.ring.flat.gens, strict=True))

    def vector(self, entries: Iterable[Expr]) -> Vector:
        """The entries times their common denominator."""
        fractions = {j: self._fraction(entry) for j, entry in enumerate(entries) if entry != 0}
        common = reduce(_lcm, (d for _, d in fractions.values()), self.ring.flat.one)
        return {j: n * common.exquo(d) for j, (n, d) in fractions.items() if n}

    def rows(self, matrix: sympy.MatrixBase) -> list[Vector]:
        """One vector per row, zero rows included."""
        check_degrees(matrix.values())
        return [self.vector(row) for row in matrix.tolist()]

    def _fraction(self, e: Expr) -> tuple[Poly, Poly]:
        flat = self.ring.flat
        if e in self._generators:
            return self._generators[e], flat.one
        if e.is_Float:
            e = decimal(e)
        if e.is_Rational:
            return flat(e.p), flat(e.q)
        if e.is_Add or e.is_Mul:
            parts = [self._fraction(argument) for argument in e.args]
            if e.is_Mul:
                return math.prod(n for n, _ in parts), math.prod(d for _, d in parts)
            common = reduce(_lcm, (d for _, d in parts))
            return sum(n if d == common else n * common.exquo(d) for n, d in parts), common
        if e.is_Pow and e.exp.is_Integer:
            n, d = self._fraction(e.base)
            if e.exp > 0:
                return n ** int(e.exp), d ** int(e.exp)
            if self.ring.degree(n) == 0:
                return d ** int(-e.exp), n ** int(-e.exp)
        raise ValueError(
            f"Cannot use {e}: the solver needs polynomials in the derivatives, whose coefficients are "
            "rational numbers or ratios of polynomials in parameters. Make any other constant a parameter."
        )

    def expression(self, f: Poly) -> Expr:
        """A polynomial as an expanded expression."""
        return f.as_expr(*self.symbols)

    def component(
        self, prime: Prime, multipliers: Sequence[Multiplier], generators: Sequence[Multiplier], width: int
    ) -> Component:
        """The public form of a prime and its multipliers."""
        return Component(
            frequencies=self.variables,
            positions=position_symbols(self.variables),
            ideal=tuple(map(self.expression, prime.generators)),
            dimension=prime.size.dimension,
            degree=prime.size.degree,
            multiplicity=len(multipliers),
            multipliers=tuple(self._entries(m, prime, width) for m in multipliers),
            generators=tuple(self._entries(m, prime, width) for m in generators),
        )

    def _entries(self, multiplier: Multiplier, prime: Prime, width: int) -> tuple[Expr, ...]:
        symbols = position_symbols(self.variables) + self.symbols
        scale = self._scale(multiplier, prime)
        terms: list[list[Expr]] = [[] for _ in range(width)]
        for (powers, field), f in multiplier.items():
            for monomial, c in f.items():
                factors = (s**e for s, e in zip(symbols, powers + monomial, strict=True) if e)
                terms[field].append(sympy.Mul(sympy.Rational(int(c), scale), *factors))
        return tuple(sympy.Add(*entry) for entry in terms)

    def _scale(self, multiplier: Multiplier, prime: Prime) -> int:
        """The largest coefficient, signed so that the first field comes out positive.

        Monomials that the ideal can rewrite are passed over where possible. Their coefficients depend on the
        order of the coordinates, and would scale generators unequally that a symmetry exchanges.
        """
        count = len(self.variables)
        movable = {m[:count] for f in prime.generators for m in f if any(m[:count])}
        terms = [term for f in multiplier.values() for term in f.items()]
        fixed = [c for m, c in terms if not any(all(map(int.__le__, d, m)) for d in movable)]
        largest = int(max(map(abs, fixed or [c for _, c in terms])))
        first = multiplier[min(multiplier, key=lambda key: (key[1], -sum(key[0]), key[0]))]
        return largest if first.LC > 0 else -largest


def _lcm(f: Poly, g: Poly) -> Poly:
    return f * cofactors(f, g)[2]
