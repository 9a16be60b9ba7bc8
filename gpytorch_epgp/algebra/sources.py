"""Sources: the solutions v(∂) G of a system, where G is a fundamental solution of one scalar operator.

If a variety is the hypersurface p = 0, and A v is a multiple of p^m, then v(∂) G solves A(∂) u = 0 wherever
p(∂)^m G = 0. The vectors v are the variety's multipliers, written without positions. G is known in closed
form if p is an elliptic quadric in space at every frequency in time.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import sympy
from sympy import Expr, Symbol

from .component import Component
from .expressions import Variables
from .limits import checked_time_limit, run_within
from .modules import columns, multiples, pruned_by_level, relations
from .rings import Vector

Multiplier = tuple[Expr, ...]
_Values = tuple[tuple[Symbol, Expr], ...]


@dataclass(frozen=True)
class Quadric:
    """The operator (∂ - drift)' A (∂ - drift) - screening in space. Time's frequency is a parameter of it.

    Attributes:
        metric: The inverse of A, which is real and positive definite.
        diffusivity: D, if the screening is (frequency in time) / D plus a constant, with D positive.
        oscillates: Whether, without time, its fundamental solution is a wave.
    """

    polynomial: Expr
    metric: sympy.ImmutableMatrix
    drift: tuple[Expr, ...]
    screening: Expr
    diffusivity: Expr | None
    oscillates: bool


@dataclass(frozen=True)
class Source:
    """The solutions v(∂) G for v in `multipliers`, where `quadric`(∂)^power G = 0. They may be complex.

    Attributes:
        is_holomorphic: Whether each pair of real fields is the real and the imaginary part of v(∂) G.
    """

    quadric: Quadric
    power: int
    multipliers: tuple[Multiplier, ...]
    is_holomorphic: bool


def quadrics(component: Component, time: int | None, values: Mapping[Symbol, Expr]) -> list[Quadric]:
    """Those whose product is the variety's equation, at these `values` of the parameters; or none."""
    return list(_quadrics(component, time, tuple(values.items())))


@lru_cache(maxsize=256)  # One fit asks again for each of its kernels and meshes.
def _quadrics(component: Component, time: int | None, values: _Values) -> list[Quadric]:
    space = [z for axis, z in enumerate(component.frequencies) if axis != time]
    if len(component.ideal) != 1 or not space:
        return []
    rate = None if time is None else component.frequencies[time]
    factors = quadric_factors(component.ideal[0], space)
    found = [quadric_of(factor, space, rate, dict(values)) for factor in factors]
    return [each for each in found if each] if all(found) else []


def find_sources(
    matrix: sympy.ImmutableMatrix,
    component: Component,
    time: int | None,
    values: Mapping[Symbol, Expr],
    is_complex: bool,
) -> list[Source]:
    """The sources of one variety of `matrix`. With `is_complex`, fields are real and imaginary parts."""
    return list(_sources(matrix, component, time, tuple(values.items()), is_complex))


@lru_cache(maxsize=256)
def _sources(
    matrix: sympy.ImmutableMatrix, component: Component, time: int | None, values: _Values, is_complex: bool
) -> list[Source]:
    factors = _quadrics(component, time, values)
    if not factors:
        return []
    frequencies, found = component.frequencies, []
    for power, vectors in enumerate(_multipliers(matrix, component), 1):
        is_holomorphic = is_complex and all(_solves(matrix, _turned(v), component, power) for v in vectors)
        if is_holomorphic:
            vectors = [tuple(a - sympy.I * b for a, b in zip(v, _turned(v), strict=True)) for v in vectors]
        for quadric in factors:
            first = next(z for axis, z in enumerate(frequencies) if axis != time)
            divisor = sympy.expand(quadric.polynomial**power)
            reduced = [tuple(_remainder(entry, divisor, first) for entry in v) for v in vectors]
            if kept := _independent(reduced, frequencies, dict(values)):
                found.append(Source(quadric, power, kept, is_holomorphic))
    return found


def quadric_factors(polynomial: Expr, space: Sequence[Symbol]) -> list[Expr]:
    """A quadric as it is, and a quartic Q^2 + r^2 as Q + i r and Q - i r. Each is monic in `space[0]`."""
    coefficients = sympy.Poly(polynomial, space[0]).all_coeffs()
    if len(coefficients) not in (3, 5) or coefficients[0].has(*space):
        return []
    monic = sympy.expand(polynomial / coefficients[0])
    if len(coefficients) == 3:
        return [monic]
    linear, constant = (each / coefficients[0] / 2 for each in coefficients[1:3])
    real = space[0] ** 2 + linear * space[0] + constant - linear**2 / 2
    top, bottom = sympy.fraction(sympy.cancel(monic - real**2))
    number, powers = sympy.factor_list(top * bottom)
    if any(power % 2 for _, power in powers):
        return []
    root = sympy.sqrt(number) * sympy.Mul(*(base ** (power // 2) for base, power in powers)) / bottom
    return [sympy.expand(real + sign * sympy.I * root) for sign in (1, -1)]


def quadric_of(
    polynomial: Expr, space: Sequence[Symbol], rate: Symbol | None, values: Mapping[Symbol, Expr]
) -> Quadric | None:
    form = sympy.hessian(polynomial, space) / 2
    numbers = form.xreplace(values)
    if numbers.free_symbols or numbers.has(sympy.I) or not numbers.is_positive_definite:
        return None
    origin, metric = dict.fromkeys(space, sympy.S.Zero), form.inv()
    drift = -metric * sympy.Matrix([polynomial.diff(z).xreplace(origin) for z in space]) / 2
    screening = sympy.cancel((drift.T * form * drift)[0] - polynomial.xreplace(origin))
    slope = sympy.S.Zero if rate is None or drift.has(rate) else screening.diff(rate)
    diffusivity = 1 / slope if slope.xreplace(values).is_positive else None
    oscillates = rate is None and not sympy.expand(screening.xreplace(values)).is_nonnegative
    return Quadric(
        polynomial, sympy.ImmutableMatrix(metric), tuple(drift), screening, diffusivity, oscillates
    )


@lru_cache(maxsize=64)
def _multipliers(matrix: sympy.ImmutableMatrix, component: Component) -> list[list[Multiplier]]:
    """For m = 1, 2, ..., generators of the v with A v = 0 modulo p^m that lower powers do not give."""
    names = Variables(component.frequencies, matrix.free_symbols)
    ring, fields, prime = names.ring, range(matrix.cols), names.vector(component.ideal)[0]
    rows = [row for row in names.rows(matrix) if row]

    def degree(vector: Vector) -> int:
        return max(map(ring.degree, vector.values()))

    def levels() -> Iterator[list[Multiplier]]:
        known = multiples([prime], fields)
        for power in range(1, component.multiplicity + 1):
            modulo = multiples([prime**power], range(len(rows)))
            vectors = sorted(relations(ring, columns(rows, matrix.cols), modulo, known=known), key=degree)
            new = pruned_by_level(ring, (list(v) for _, v in itertools.groupby(vectors, degree)), known)
            if not new:
                return
            yield [tuple(names.expression(v[j]) if j in v else sympy.S.Zero for j in fields) for v in new]
            known = [{j: prime * entry for j, entry in v.items()} for v in known + new]

    return run_within(checked_time_limit(None, "sympy"), lambda: list(levels()), "Simplify the system.")


def _turned(vector: Multiplier) -> Multiplier:
    """Real and imaginary parts, after each complex field is multiplied by i."""
    return tuple(entry for re, im in zip(vector[::2], vector[1::2], strict=True) for entry in (-im, re))


def _solves(matrix: sympy.MatrixBase, vector: Multiplier, component: Component, power: int) -> bool:
    divisor = component.ideal[0] ** power
    return not any(
        sympy.denom(sympy.cancel(entry / divisor)).has(*component.frequencies)
        for entry in matrix * sympy.Matrix(vector)
    )


def _remainder(entry: Expr, divisor: Expr, variable: Symbol) -> Expr:
    """`entry` modulo a `divisor` that is monic in `variable`."""
    entry, order = sympy.expand(entry), sympy.degree(divisor, variable)
    while (degree := sympy.degree(entry, variable)) >= order:
        entry = sympy.expand(entry - entry.coeff(variable, degree) * variable ** (degree - order) * divisor)
    return entry


def _independent(
    vectors: Sequence[Multiplier], frequencies: Sequence[Symbol], values: Mapping[Symbol, Expr]
) -> tuple[Multiplier, ...]:
    """Those that are no combination of earlier ones with complex numbers as coefficients."""
    tables = [
        {
            (j, m): complex(c)
            for j, e in enumerate(v)
            for m, c in sympy.Poly(e.xreplace(values), *frequencies).terms()
        }
        for v in vectors
    ]
    keys = list({key for table in tables for key in table})
    rows = np.array([[table.get(key, 0) for key in keys] for table in tables])
    rows /= np.maximum(np.abs(rows).max(0), 1e-300)
    kept: list[int] = []
    for number in range(len(vectors)):
        if np.linalg.matrix_rank(rows[[*kept, number]], 1e-9) > len(kept):
            kept.append(number)
    return tuple(vectors[number] for number in kept)
