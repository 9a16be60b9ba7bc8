import copy
import json
import math
import pickle
from fractions import Fraction

import pytest
import sympy
from sympy import Matrix, Rational

from gpytorch_epgp.algebra import position_symbols
from gpytorch_epgp.pde import EquationError, PDESystem

x, t, k, h = sympy.symbols("x t k h")


@pytest.fixture
def rod():
    return PDESystem(
        "u_t = k*u_xx + h*sin(x)",
        "x t",
        "u",
        {"k": 0.1, "h": Fraction(1, 3), "L": 2},
        ["u + h*u_x = 0 at x = L", "u_t = 0 at t = 0", "u = 0 at x = -pi", "u_xx = 0 at x=2"],
    )


def test_walls_are_merged_and_sorted(rod):
    assert [(wall.axis, wall.position, wall.operator) for wall in rod.walls] == [
        (0, -math.pi, Matrix([[1]])),
        (0, 2.0, Matrix([[1 + h * x], [x**2]])),
        (1, 0.0, Matrix([[t]])),
    ]
    walls = PDESystem("a_t = b_x", "x t", "a b", conditions="a = b = 0 at x = 0 and x = 1").walls
    assert [(wall.position, wall.operator) for wall in walls] == [(0, sympy.eye(2)), (1, sympy.eye(2))]


def test_periods():
    system = PDESystem("u_t = u_xx", "x t", periodic={"t": 3, "x": "2*pi"})
    assert system.periodic == {"x": 2 * math.pi, "t": 3.0}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"conditions": "u = 0 at x = t"}, "not a plane.*region="),
        ({"conditions": "u = 0 at x^2 + t^2 = 1"}, "not a plane"),
        ({"conditions": "u = 0 at x^2 = 1"}, "not a plane"),
        ({"conditions": "u = 0 at x > 1"}, "names no wall"),
        ({"conditions": "u = 0 at x = 0, t = 0"}, "intersection"),
        ({"conditions": "u = 0"}, "names no wall"),
        ({"periodic": {"y": 1}}, "not a coordinate"),
        ({"periodic": {"x": 0}}, "positive"),
        ({"periodic": {"x": "t"}}, "positive"),
        ({"periodic": {"x": math.inf}}, "finite"),
    ],
)
def test_bad_boundaries(options, message):
    with pytest.raises(EquationError, match=message):
        PDESystem("u_t = u_xx", "x t", **options)


def test_operator(rod):
    assert rod.operator(["u", "k*u_x/h"]) == Matrix([[1], [k * x / h]])
    for bad in ("u + 1", "u = 0", "u*u", "v", "2", []):
        with pytest.raises(EquationError):
            rod.operator(bad)


def test_substitute(rod):
    fixed = rod.substitute(keep=["k"])
    assert fixed.params == {"k": 0.1}
    assert fixed.operator("h*k*u") == Matrix([[k / 3]])
    assert fixed.walls[1].operator[0] == 1 + x / 3
    assert fixed.substitute().matrix == Matrix([[t - x**2 * Rational(1, 10)]])
    assert rod.params.keys() == {"k", "h", "L"}
    with pytest.raises(EquationError, match="cannot be learned"):
        rod.substitute(keep=["L"])
    with pytest.raises(EquationError, match="not a parameter"):
        fixed.substitute(keep="h")


def test_with_params(rod):
    assert [wall.position for wall in rod.with_params(L=3).walls] == [-math.pi, 2, 3, 0]
    assert rod.with_params(k=2) != rod
    assert rod.with_params(k=2).with_params(k=0.1) == rod
    with pytest.raises(EquationError, match="not a parameter"):
        rod.with_params(c=1)
    with pytest.raises(EquationError, match="divides by zero at k = 0"):
        PDESystem("u_t = u/k", params={"k": 1}).with_params(k=0)


def test_immutable(rod):
    with pytest.raises(AttributeError):
        rod.coords = ("t", "x")
    with pytest.raises(TypeError):
        rod.params["k"] = 1
    rod.to_dict()["conditions"].clear()
    assert len(rod.to_dict()["conditions"]) == 4


def test_round_trips(rod):
    matrix = PDESystem.from_matrix([[sympy.I * t + x**2 / 3]], "x t", periodic={"x": 2 * sympy.pi})
    given = PDESystem("u_xx = 0", components=[([x], [1, "pos(x)"])], time_limit=5)
    for system in (rod, rod.substitute("k"), matrix, given):
        stored = PDESystem.from_dict(json.loads(json.dumps(system.to_dict())))
        for clone in (stored, pickle.loads(pickle.dumps(system)), copy.deepcopy(system)):
            assert clone == system
            assert hash(clone) == hash(system)
            assert clone.to_dict() == system.to_dict()


def test_version_1_stays_readable():
    stored = {
        "version": 1,
        "equations": ["u_t = k*u_xx - h*u"],
        "matrix": None,
        "coords": ["x", "t"],
        "fields": ["u"],
        "params": {"k": "0.1", "h": "1/3"},
        "substituted": ["h"],
        "conditions": ["u_t = 0 at t = 0"],
        "periodic": {"x": "2*pi"},
        "components": None,
        "backend": "sympy",
        "time_limit": None,
    }
    system = PDESystem.from_dict(stored)
    assert system.matrix == Matrix([[t - k * x**2 + Rational(1, 3)]])
    assert system.to_dict() == stored
    for change in ({"version": 5}, {"params": {"k": "print(1)", "h": "1"}}, {"matrix": [["x"]]}, {"x": 1}):
        with pytest.raises(EquationError):
            PDESystem.from_dict(stored | change)


def test_printing():
    system = PDESystem("u_t = kappa*u_xx + sin(x)", "x t", "u", {"kappa": 0.1}, "u = 0 at x = pi")
    assert eval(repr(system)) == system
    latex = system._repr_latex_()
    assert r"- \kappa \partial_{x}^{2} u + \partial_{t} u &= \sin{\left(x \right)}" in latex
    assert r"\text{at } x = \pi" in latex


def test_components_are_generic_and_cached():
    system = PDESystem("u_tt = k^2*u_xx", "x t", params={"k": 0})
    assert [c.multiplicity for c in system.components] == [1, 1]
    assert system.components is system.components
    assert [c.multiplicity for c in system.substitute().components] == [2]


def test_given_components_are_checked():
    (position,) = position_symbols([x])
    equation = "u_xx - 2*k*u_x + k^2*u"
    system = PDESystem(equation, params={"k": 2}, components=[([x - k], [[1], [position]])])
    (component,) = system.substitute().components
    assert (component.ideal, component.multipliers) == ((x - 2,), ((1,), (position,)))
    assert PDESystem(equation, params={"k": 2}, components=system.components).components[0].multiplicity == 2
    with pytest.raises(ValueError):
        _ = PDESystem(equation, params={"k": 2}, components=[(["x + k"], [[1]])]).components
