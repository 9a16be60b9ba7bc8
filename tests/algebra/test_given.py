"""Components that the user supplies."""

import pytest
import sympy
from sympy import Matrix

from gpytorch_epgp.algebra import checked_components, decompose, position_symbols
from tests.algebra.oracles import signature
from tests.algebra.systems import CORPUS, operator, t, x

a = sympy.Symbol("a")
X, T = position_symbols((x, t))
WAVE = Matrix([[0], [t**2 - x**2]])


@pytest.mark.parametrize(
    "case", [case for case in CORPUS if case["components"]], ids=lambda case: case["name"]
)
def test_the_solvers_own_answer_is_accepted(case):
    matrix, frequencies = operator(case)
    solved = decompose(matrix, frequencies)
    checked = checked_components(matrix, frequencies, [(c.ideal, c.multipliers) for c in solved])
    assert signature(checked) == signature(solved)
    assert [c.generators for c in checked] == [c.multipliers for c in solved]


def test_parameters_denominators_and_bare_scalars():
    (line,) = checked_components(Matrix([[(t - a * x) ** 2]]), (x, t), [([t / a - x], [0.5, X / a])])
    assert (line.dimension, line.degree, line.multiplicity) == (1, 1, 2)
    assert line.multipliers == ((sympy.S.Half,), (X / a,))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([], "non-empty list of pairs"),
        ([([x - t],)], "Expected a pair"),
        ([([x - t], [])], "Expected a pair"),
        ([(["x - t"], [[1]])], "neither a SymPy expression"),
        ([([x - t], [[1]]), ([x - 2 * t], [[1]])], "Component 2: Multiplier 1 does not solve equation 2"),
        ([([x - t], [[1], [X]])], "Multiplier 2 does not solve"),
        ([([x - t], [[1, 0]])], "2 entries for 1 fields"),
        ([([x - t], [[1], [x]])], "multiplier 2 is zero or a combination"),
        ([([x - t], [[x - t]])], "multiplier 1 is zero"),
        ([([x**2 - t**2], [[1]])], "not prime"),
        ([([(x - t) ** 2], [[1]])], "not prime"),
        ([([x, x - 1], [[1]])], "no zeros"),
        ([([x - X], [[1]])], "depends on a position"),
        ([([x - a], [[1]])], "a is neither a coordinate nor a parameter"),
        ([([x - t], [[1 / x]])], "Cannot use"),
        ([([x - t], [[1]]), ([2 * t - 2 * x], [[1]])], "given twice"),
    ],
)
def test_mistakes_are_named(given, message):
    with pytest.raises(ValueError, match=message):
        checked_components(WAVE, (x, t), given)
