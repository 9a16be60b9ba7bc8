"""Systems beyond the corpus, generators, printing and bad input."""

from dataclasses import replace

import pytest
import sympy
from sympy import Matrix, Rational

from gpytorch_epgp.algebra import decompose, position_symbols
from tests.algebra import systems
from tests.algebra.oracles import solution_jets, solves, spanned_jets
from tests.algebra.systems import CURL, GRAD, KINDS, LAPLACIAN, random_system, t, x, y, z

a, b, c, d, e, f = sympy.symbols("a b c d e f")
SPACETIME = (x, y, z, t)
# The matrix, and the dimension, degree and multiplicity of each component.
PHYSICS = {
    "lossy_maxwell": (systems.maxwell(a, b, c), [(3, 2, 2)]),
    "maxwell_in_si_units": (systems.maxwell(Rational(1, 299792458**2)), [(3, 2, 2)]),
    "elastodynamics": (systems.elastodynamics(a, b, c), [(3, 2, 1), (3, 2, 2)]),
    "stokes": (systems.stokes(a), [(3, 2, 3)]),
    "unsteady_stokes": (systems.stokes(a, b), [(3, 2, 1), (3, 2, 2)]),
    "thermoelasticity": (systems.thermoelasticity(a, b, c, d, e, f), [(3, 2, 2), (3, 4, 1)]),
    "schroedinger": (systems.real_form([[sympy.I * t + LAPLACIAN / (2 * a) - b]]), [(3, 4, 1)]),
    "dirac": (systems.dirac(a), [(3, 2, 4)]),
    "long_decimals": (
        systems.elastodynamics(Rational("1.2345678901234567e11"), 7, Rational(17186**2, 10**10)),
        [(3, 2, 1), (3, 2, 2)],
    ),
    "two_equations": (Matrix([t**2 - a * LAPLACIAN, LAPLACIAN + b]), [(2, 4, 1)]),
    "embedded_line": (Matrix([(x - a) ** 2, (x - a) * (y - b * t), z]), [(2, 1, 1), (1, 1, 1)]),
}


def shapes(components):
    return sorted(((k.dimension, k.degree, k.multiplicity) for k in components), key=lambda s: (-s[0], s))


@pytest.mark.parametrize("name", PHYSICS)
def test_physics_with_parameters(name):
    matrix, expected = PHYSICS[name]
    components = decompose(matrix, SPACETIME)
    assert shapes(components) == expected
    assert all(solves(matrix, k) for k in components)
    assert spanned_jets(components, 2) == solution_jets(matrix, SPACETIME, 2)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("kind", KINDS)
def test_random_systems_are_sound_and_complete(kind, seed):
    matrix, frequencies = random_system(kind, seed)
    components = decompose(matrix, frequencies)
    assert all(solves(matrix, k) for k in components)
    assert spanned_jets(components, 4) == solution_jets(matrix, frequencies, 4)


def test_oracles_notice_wrong_and_missing_multipliers():
    matrix = Matrix([x**2, x * y])
    line, point = decompose(matrix, (x, y))
    assert not solves(matrix, replace(line, multipliers=point.multipliers))
    assert spanned_jets([line], 2) < solution_jets(matrix, (x, y), 2)


def test_points_that_no_coordinate_separates():
    assert shapes(decompose(Matrix([x**2 - 2, y**2 - 2]), (x, y))) == [(0, 2, 1), (0, 2, 1)]
    assert shapes(decompose(Matrix([(x**2 - 2) ** 2, y**2 - 3]), (x, y))) == [(0, 4, 2)]
    assert shapes(decompose(Matrix([x**2 - a, y**2 - a]), (x, y))) == [(0, 2, 1), (0, 2, 1)]


@pytest.mark.parametrize(
    "matrix", [sympy.zeros(0, 2), sympy.zeros(2, 2), Matrix([[(x + 1) ** 2 - x**2 - 2 * x - 1, 0]])]
)
def test_no_equations(matrix):
    (component,) = decompose(matrix, (x, y))
    assert (component.ideal, component.dimension) == ((), 2)
    assert component.multipliers == ((1, 0), (0, 1))


def test_parameters_are_generic():
    assert decompose(Matrix([x - a, x - b]), (x,)) == ()
    assert decompose(Matrix([[a]]), (x,)) == ()
    assert [k.ideal for k in decompose(Matrix([[a * x / (a + b) - a]]), (x,))] == [(x - a - b,)]


def test_floats_are_read_as_decimals():
    assert decompose(Matrix([[x - 0.1]]), (x,))[0].ideal == (10 * x - 1,)
    assert (
        decompose(Matrix([[x - 0.12345678901234568]]), (x,))[0]
        .ideal[0]
        .subs(x, Rational("0.12345678901234568"))
        == 0
    )


def gram(component, point):
    generators = Matrix(component.generators).T.subs(dict(zip(component.frequencies, point, strict=True)))
    return generators * generators.T


@pytest.mark.parametrize("speed", [1, Rational(1, 3), 299792458])
@pytest.mark.parametrize("time_first", [False, True])
def test_maxwell_generators_are_rotation_invariant(speed, time_first):
    def ordered(space, time):
        return (time, *space) if time_first else (*space, time)

    (cone,) = decompose(systems.maxwell(Rational(1, speed**2)), ordered((x, y, z), t))
    turn = Matrix([[1, -4, 8], [8, 4, 1], [-4, 7, 4]]) / 9
    k, both = Matrix([2, 3, 6]), sympy.diag(turn, turn)
    before = gram(cone, ordered(k, 7 * speed))
    assert len(cone.generators) == 6
    assert before.rank() == 2
    assert gram(cone, ordered(turn * k, 7 * speed)) == both * before * both.T


def test_generators_with_lower_order_terms_are_rotation_invariant():
    _, waves = decompose(Matrix([[t, x, y], [x, t, -1], [y, 1, t]]), (x, y, t))
    turn, time = sympy.diag(1, Matrix([[3, -4], [4, 3]]) / 5), 2 * sympy.sqrt(6)
    assert (gram(waves, (3, 4, time)) - turn * gram(waves, (5, 0, time)) * turn.T).expand().is_zero_matrix


def test_generators_of_curl_and_divergence_free_fields():
    assert gram(decompose(CURL, (x, y, z))[0], (x, y, z)) == GRAD * GRAD.T
    assert gram(decompose(GRAD.T, (x, y, z))[0], (x, y, z)) == CURL * CURL.T


def test_generators_of_an_embedded_component_have_its_rank():
    _, line = decompose(Matrix([[x * y, x**2, 0], [0, 0, 1]]), (x, y, z))
    assert (line.multiplicity, Matrix(line.generators).subs({x: 0, y: 5, z: 7}).rank()) == (1, 1)


def test_printing():
    components = decompose(Matrix([[(x**2 - t) ** 2]]), (x, t))
    assert "ideal=<-∂t + ∂x**2>" in str(components)
    assert "multipliers=[1, t]" in repr(components[0])
    assert r"\partial_{x}^{2}" in components._repr_latex_()
    assert "@" not in components[0]._repr_latex_()
    nothing = decompose(Matrix([[1]]), (x,))
    assert "only solution is zero" in repr(nothing)
    assert "only solution is zero" in nothing._repr_latex_()


def test_results_are_memoised():
    assert decompose(Matrix([[x - 5]]), (x,)) is decompose(Matrix([[x - 5]]), [x], time_limit=3)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (1 / x, "Cannot use 1/x"),
        (sympy.sin(x), "Cannot use sin"),
        (x + sympy.sqrt(2), "a parameter"),
        (x + sympy.I, "Cannot use I"),
        (x * sympy.nan, "Cannot use nan"),
        (x * position_symbols([x])[0], "must be constant"),
        (sympy.Symbol("x", real=True), "same assumptions"),
    ],
)
def test_bad_entries(entry, message):
    with pytest.raises(ValueError, match=message):
        decompose(Matrix([[entry]]), (x,))


def test_bad_arguments():
    with pytest.raises(ValueError, match="backend must be"):
        decompose(Matrix([[x]]), (x,), backend="singular")
    with pytest.raises(ValueError, match="repeat a name"):
        decompose(Matrix([[x]]), (x, x))
    with pytest.raises(ValueError, match="no columns"):
        decompose(sympy.zeros(1, 0), (x,))
    with pytest.raises(TypeError, match="SymPy matrix"):
        decompose("x", (x,))
