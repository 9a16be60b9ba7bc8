import json
import math
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import sympy
import torch
from sympy import Matrix, Rational

from gpytorch_epgp.pde import EquationError, PDESystem

CORPUS = json.loads((Path(__file__).parents[1] / "data" / "pde_corpus.json").read_text())
x, y, t, k = sympy.symbols("x y t k")


def read(text, **options):
    return PDESystem(text, **{"coords": "x t", "fields": "u", "params": {"k": 2}, **options})


@pytest.mark.parametrize("entry", CORPUS, ids=lambda entry: entry["name"])
def test_corpus_matrix_equals_sympy_reading(entry):
    system = PDESystem(entry["equations"], entry["coords"], entry["fields"])
    fields = sympy.symbols(entry["fields"], seq=True)
    rows = []
    for equation in entry["equations"]:
        left, right = map(sympy.sympify, equation.split("="))
        parts = {s: sympy.Mul(*map(sympy.Symbol, _factors(s.name))) for s in (left - right).free_symbols}
        rows.append([(left - right).xreplace(parts).diff(field) for field in fields])
    assert system.matrix == Matrix(rows).expand()


def _factors(name):
    field, _, subscript = name.partition("_")
    return [field, *subscript]


@pytest.mark.parametrize(
    "text",
    [
        "u_t = k^2*u_xx/10",
        "u_t==0.1*k**2*u_xx",
        "  u_t - 1e-1 * k ^ 2 * u_{xx}",
        "u_{t} − .1·k²·u_{x,x} = 0",
        "uₜ = 1/10 k^2 uₓₓ".replace("1/10", "(1/10)"),
        "u_t = k(k)u_x_x*10^-1",
        "u_t = k^2/10 u_xx",
        "u_t = 10⁻¹k^{2} Δu",
        "u_t = k^2*laplacian(u)/10",
        "u_t = k^2*∇²u/10",
        "∂u/∂t = k^2/10 * ∂²u/∂x²",
        "du/dt = k^2/10 * d^2u/dx^2",
        "∂_t u = k^2/10 * ∂x² u",
        "diff(u(x, t), t) = diff(k^2*u, x, 2)/10",
        "u_t = (k^2*[u_x/10])_x",
        "(u_t\n - k^2*u_xx/10)",
        "2u_t - u_t = --sqrt(0.01)*k*k*u_xx;",
    ],
)
def test_spellings(text):
    assert read(text).matrix == Matrix([[t - k**2 * x**2 / 10]])


@pytest.mark.parametrize(
    "name", ["lambda", "E", "I", "i", "gamma", "S", "N", "pi", "κ", "µ", "c_0", "Δt", "exp"]
)
def test_any_name_can_be_declared(name):
    system = read(f"u_t = {name}*u_xx", params={name: 2})
    assert system.matrix == Matrix([[t - sympy.Symbol(name) * x**2]])
    assert system.params == {name: 2.0}


def test_long_names():
    x1, x12, theta = sympy.symbols("x1 x12 theta")
    system = PDESystem(
        "E_x_x1x12 + E_y_{theta theta} = u1_theta + E_x", "x1, x12, theta", ["E_x", "E_y", "u1"]
    )
    assert system.matrix == Matrix([[x1 * x12 - 1, theta**2, -theta]])
    assert PDESystem("u_{x,x} = diff(u, xx)", "x xx", "u").matrix == Matrix([[x**2 - sympy.Symbol("xx")]])
    assert PDESystem("u'' + 2u' = u", "t", "u").matrix == Matrix([[t**2 + 2 * t - 1]])


def test_several_equations():
    system = PDESystem("u_x = v_y = 0\nu_y = -v_x; u", "x y", "u v")
    assert system.matrix == Matrix([[x, 0], [0, y], [y, x], [1, 0]])


def test_functions_of_numbers_become_rationals():
    value = read("(pi^2 + sqrt(2) - cos(1)/log(3) + 2^0.3)*u").matrix[0]
    assert value.is_Rational
    expected = math.pi**2 + math.sqrt(2) - math.cos(1) / math.log(3) + 2**0.3
    assert float(value) == pytest.approx(expected, rel=1e-15)
    assert sympy.factor_list(read("u_xx - 2*pi*u_x + pi^2*u").matrix[0])[1][0][1] == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("u_t + u * u_x = 0", '"u * u_x" is nonlinear'),
        ("u_t = sin(u)", '"sin(u)" is nonlinear'),
        ("u_t = u² + 1", '"u²" is nonlinear'),
        ("u_t = 1/u", '"1/u" is nonlinear'),
        ("u_t = x*u_xx", '"x*u_xx" has a variable coefficient'),
        ("u_t = u_x/x", '"u_x/x" has a variable coefficient'),
        ("u_t = sqrt(x)*u", '"sqrt(x)*u" has a variable coefficient'),
        ("u_t = exp(t) u", '"exp(t) u" has a variable coefficient'),
        ("u_t = D*u_xx", 'Unknown name "D"'),
        ("u_t = E*u_xx", 'Unknown name "E"'),
        ("u_t = u_yy", 'Unknown name "u_yy"'),
        ("u_t = sqrt(k)*u", '"sqrt(k)" is not a rational function'),
        ("u_t = k^0.5*u", '"k^0.5" is not a rational function'),
        ("u_t = u/(k - 2)", "divides by zero at k = 2"),
        ("u_t = u/0", "divides by zero"),
        ("u_t = u_xx/2k", "ambiguous"),
        ("u_t = ∂x k u", "differentiates a constant"),
        ("u_t = sqrt(-2)*u", "not a finite real"),
        ("u_t = log(0)*u", "not a finite real"),
        ("u_t = exp(-x^2)", "one more field"),
        ("u_t = 1/x", "one more field"),
        ("u_t = k(x)", "constant, not a function"),
        ("u(0, t) = 0", "arguments"),
        ("u' = 0", "prime"),
        ("u_t = u_xx\n + u", "continue"),
        ("u_t = (u", 'expected ")"'),
        ("u_t = ", "at the end"),
        ("u_t = 0,1*u", "Cannot read"),
        ("u_t < 0", "Unexpected '<'"),
        ("k = 2", "no field"),
        ("", "no equation"),
        ("__import__('os').getcwd()", "Unexpected"),
        ("9^9^9*u", "too large"),
        ("1e999999999*u", "too large"),
        ("1e400*u", "too large"),
        ("exp(exp(exp(9)))*u", "too large"),
        ("((k^64)^64)*u", "too large"),
        ("u = (x + t + k + pi + 1)^60", "too large"),
        ("u_" + "x" * 65, "too large"),
        pytest.param("(" * 500 + "u" + ")" * 500, "nested", id="parentheses"),
        pytest.param("-" * 5000 + "u", "nested", id="signs"),
    ],
)
def test_refusals_name_the_cause(text, message):
    with pytest.raises(EquationError) as error:
        read(text)
    assert message in str(error.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coords": "x xx t"}, "ambiguous"),
        ({"coords": None}, "Give coords="),
        ({"coords": {"x", "t"}}, "in order"),
        ({"coords": "x x t"}, "twice"),
        ({"fields": "u u_x"}, "ambiguous"),
        ({"fields": "u 2v"}, "not a name"),
        ({"params": {"t": 1}}, "twice"),
        ({"params": ["k"]}, "must map"),
        ({"backend": "maple"}, "backend"),
        ({"time_limit": 0}, "time_limit"),
        *(
            ({"params": {"k": value}}, "finite real")
            for value in (
                math.nan,
                math.inf,
                complex(1, math.inf),
                "1",
                None,
                True,
                [1],
                np.ones(2),
                torch.ones(1),
                k,
            )
        ),
    ],
)
def test_bad_declarations(options, message):
    with pytest.raises(EquationError, match=message):
        read("u_t = u_xx", **options)


@pytest.mark.parametrize(
    "value", [0.1, Fraction(1, 10), np.float64(0.1), np.array(0.1), torch.tensor(0.1, dtype=torch.float64)]
)
def test_parameter_values_are_exact(value):
    assert read("k*u", params={"k": value}).substitute().matrix[0] == Rational(1, 10)


def test_only_a_single_name_is_inferred():
    assert PDESystem("f_tt + f = 0").coords == ("t",)
    assert PDESystem("T_t = c_x*T_xx", "x t", params={"c_x": 1}).fields == ("T",)
    with pytest.raises(EquationError, match="Give fields="):
        PDESystem("u_x = v_y", "x y")
    with pytest.raises(EquationError, match="which of the coordinates"):
        PDESystem("Δu = 0", "r theta", "u")


def test_sympy_equations():
    a, b = sympy.symbols("t x", real=True)
    u, v = sympy.Function("u")(a, b), sympy.Function("v")(a, b)
    equations = [
        sympy.Eq(v.diff(a), 0.1 * k * u.diff(b, 2, a)),
        sympy.Derivative(u + 2 * v, b) - sympy.sin(b),
    ]
    system = PDESystem(equations, params={k: 3})
    assert system == PDESystem("v_t = k*u_xxt/10; u_x + 2*v_x = sin(x)", "t x", "u v", {"k": 3})
    assert PDESystem(equations, [b, a], [v, u], {k: 3}).matrix[1, :] == Matrix([[2 * x, x]])
    assert PDESystem(sympy.I * u.diff(a) + u.diff(b, 2)).fields == ("re(u)", "im(u)")
    for bad, message in [
        (u * u.diff(b), "nonlinear"),
        (u - u.subs(b, 0), "all the coordinates"),
        (sympy.Symbol("j") * u, "Unknown symbol"),
        (u == v, "sympy.Eq"),
    ]:
        with pytest.raises(EquationError, match=message):
            PDESystem(bad, "t x")


@pytest.mark.parametrize(
    "matrix",
    [
        [["x^2 - k*t", 0.5]],
        [["dx*d_x - k dt", "1/2"]],
        [["∂x² - k*∂_t", Fraction(1, 2)]],
        Matrix([[x**2 - k * sympy.Symbol("∂t"), Rational(1, 2)]]),
    ],
)
def test_from_matrix(matrix):
    assert PDESystem.from_matrix(matrix, "x t", "u v", {"k": 2}) == read("u_xx - k*u_t + v/2", fields="u v")


@pytest.mark.parametrize(
    "matrix",
    [[["1/dx"]], [["sin(x)"]], [["u_x"]], [["x"], ["x", "t"]], ["x"], [], [["x", "t"]], [[math.nan]]],
)
def test_bad_matrices(matrix):
    with pytest.raises(EquationError):
        PDESystem.from_matrix(matrix, "x t", "u")


@pytest.mark.parametrize("text", ["i*u_t + u_xx", "I u_t = -u_xx", "1j*u_t + u_xx", "u_xx - u_t/j"])
def test_complex_coefficients_split(text):
    system = read(text, conditions="u = 0 at x = 0; im(u_x) = 0 at x = 1")
    assert system.fields == ("re(u)", "im(u)")
    assert system.matrix == Matrix([[x**2, -t], [t, x**2]])
    assert system.operator(system.fields) == sympy.eye(2)
    assert system.operator(["re(u_x)", "u/(1 + i)"]) == Matrix([[2 * x, 0], [1, 1], [-1, 1]]) / 2
    assert [wall.operator for wall in system.walls] == [sympy.eye(2), Matrix([[0, x]])]
