"""Fibrations, checked by substitution and against SymPy's own count of a fibre's points."""

import itertools

import pytest
import sympy
from sympy import Matrix

from gpytorch_epgp.algebra import decompose, fibration
from tests.algebra.oracles import solution_jets
from tests.algebra.systems import t, x, y, z

a = sympy.Symbol("a")
VARIETIES = {
    "space": ([0], (x, y)),
    "heat": ([t - a * x**2], (x, t)),
    "plane": ([t], (x, y, t)),
    "cone": ([x**2 + y**2 - t**2], (x, y, t)),
    "hyperbola": ([x * y - 1], (x, y)),
    "quintic": ([t**5 - t + 1], (t,)),
    "line": ([x, y - 2], (x, y, z)),
    "twisted_cubic": ([x**2 - y, x * y - z], (x, y, z)),
    "poles": ([x * y - a, y * z**2 - x - 1], (x, y, z)),
    "four_points": ([x**2 - 2, y**2 - 3], (x, y)),
    "helmholtz_in_time": ([x**2 + y**2 + 4, t**2 + a], (x, y, t)),
}


def all_forms(n, d):
    units = sympy.eye(n).tolist()
    yield from itertools.combinations(units, d)
    yield [[(i + 2) ** j * (-1) ** (i * j) + 1 for j in range(n)] for i in range(d)]


@pytest.mark.parametrize("name", VARIETIES)
def test_roots_correspond_to_the_points_of_a_fibre(name):
    ideal, frequencies = VARIETIES[name]
    (component,) = decompose(Matrix(ideal), frequencies)
    values = [sympy.Rational(17 + 6 * i, 13) for i in range(component.dimension)]
    for forms in all_forms(len(frequencies), component.dimension):
        cuts = [Matrix(form).dot(frequencies) - s for form, s in zip(forms, values, strict=True)]
        equations = Matrix([*ideal, *cuts]).subs(a, 5)
        count = solution_jets(equations, frequencies, 6)
        result = fibration(component, forms)
        if count == 0:
            assert result is None
            continue
        at = {a: 5, **dict(zip(result.free, values, strict=True))}
        polynomial = sympy.Poly(result.polynomial.subs(at), result.root)
        point = [entry.subs(at) for entry in result.point]
        residuals = equations.subs(dict(zip(frequencies, point, strict=True)))
        assert all(sympy.Poly(r, result.root).rem(polynomial).is_zero for r in residuals)
        points = {tuple(complex(entry.subs(result.root, r)) for entry in point) for r in polynomial.nroots()}
        assert polynomial.is_sqf
        assert len(points) == polynomial.degree() == count


def test_the_root_is_the_coordinate_that_needs_no_denominator():
    (curve,) = decompose(Matrix([x**2 - y, x * y - z]), (x, y, z))
    result = fibration(curve, [[0, 0, 1]])
    (s,), root = result.free, result.root
    assert (result.polynomial, result.point) == (root**3 - s, (root, root**2, s))


def test_dependent_and_misshapen_forms():
    (cone,) = decompose(Matrix([x**2 + y**2 - t**2]), (x, y, t))
    assert fibration(cone, [[1, 2, 0], [2, 4, 0]]) is None
    assert fibration(decompose(Matrix([x - t]), (x, t))[0], [[1, -1]]) is None
    with pytest.raises(ValueError, match="2 x 3"):
        fibration(cone, [[1, 0, 0]])
