"""Exact checks of components that share no code with the solver."""

import itertools
import math

import sympy
from sympy import QQ
from sympy.polys.groebnertools import groebner
from sympy.polys.matrices import DomainMatrix
from sympy.polys.rings import PolyRing


def specialise(value, frequencies, positions=()):
    """Give each parameter an unremarkable value that depends only on its name."""
    parameters = value.free_symbols - {*frequencies, *positions}
    return value.xreplace({p: sympy.Rational(sum(map(ord, p.name)) ** 2 + 14, 1009) for p in parameters})


def reduced_basis(ideal, frequencies):
    if not ideal:
        return ()
    return tuple(
        f.monic().as_expr() for f in sympy.groebner(ideal, *frequencies, order="grevlex", field=True).polys
    )


def signature(components):
    return {
        (reduced_basis(c.ideal, c.frequencies), c.dimension, c.degree, c.multiplicity) for c in components
    }


def _remainder(component):
    ring = PolyRing(component.frequencies + component.positions, QQ, "grevlex")

    def convert(e):
        return ring(specialise(e, component.frequencies, component.positions))

    basis = groebner([convert(f) for f in component.ideal], ring)
    return ring, convert, lambda f: f.rem(basis) if basis and f else f


def _differentiate(f, exponents):
    """The derivative of f(x, z) exp(<x, z>), without the exponential."""
    gens, n = f.ring.gens, len(exponents)
    for i, count in enumerate(exponents):
        for _ in range(count):
            f = gens[i] * f + f.diff(gens[n + i])
    return f


def solves(matrix, component):
    ring, convert, remainder = _remainder(component)
    n = len(component.frequencies)
    return not any(
        remainder(
            sum(
                (
                    _differentiate(convert(entry), monomial[:n]) * c
                    for operator, entry in zip(row, multiplier, strict=True)
                    for monomial, c in convert(operator).items()
                ),
                ring.zero,
            )
        )
        for multiplier in {*component.multipliers, *component.generators}
        for row in matrix.tolist()
    )


def _exponents(n, order):
    return [e for e in itertools.product(range(order + 1), repeat=n) if sum(e) <= order]


def spanned_jets(components, order, which="multipliers"):
    """The dimension spanned by the Taylor polynomials of D(x, z) exp(<x, z>), as z runs over each variety.

    Standard monomials are independent functions on a variety, so each one's coefficients give one row.
    """
    rows, columns = {}, {}
    for component in components:
        _, convert, remainder = _remainder(component)
        n = len(component.frequencies)
        for number, multiplier in enumerate(getattr(component, which)):
            for (field, entry), e in itertools.product(enumerate(multiplier), _exponents(n, order)):
                for monomial, c in remainder(_differentiate(convert(entry), e)).items():
                    if not any(monomial[n:]):
                        row = rows.setdefault((component.ideal, number, monomial), {})
                        row[columns.setdefault((field, e), len(columns))] = c
    return DomainMatrix(dict(enumerate(rows.values())), (len(rows), len(columns)), QQ).rank()


def solution_jets(matrix, frequencies, order):
    """The same dimension for all solutions: standard monomials, with one more variable per field."""
    fields = sympy.symbols(f"field:{matrix.cols}")
    ring = PolyRing(frequencies + fields, QQ, "grevlex")
    rows = specialise(matrix, frequencies) * sympy.Matrix(fields)
    squares = map(math.prod, itertools.combinations_with_replacement(fields, 2))
    leads = [f.LM for f in groebner([ring(f) for f in (*rows, *squares) if f.expand() != 0], ring)]
    units = [tuple(int(i == j) for i in range(matrix.cols)) for j in range(matrix.cols)]
    return sum(
        not any(all(a <= b for a, b in zip(lead, e + unit, strict=True)) for lead in leads)
        for e in _exponents(len(frequencies), order)
        for unit in units
    )
