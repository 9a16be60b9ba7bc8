import math

import pytest
import sympy
from sympy import cos, cosh, exp, pi, sin, sinh

from gpytorch_epgp.algebra import position_symbols
from gpytorch_epgp.pde import EquationError, PDESystem

x, t, k = sympy.symbols("x t k")
u, v = sympy.Function("u")(x, t), sympy.Function("v")(x, t)
HEAT, WAVE = u.diff(t) - u.diff(x, 2), u.diff(t, 2) - u.diff(x, 2)
ENDS = "u = 0 at x = 0, 1"


def solution(system, outputs=None):
    """The complex functions whose real parts are the solution."""
    rename = dict(zip(position_symbols(system.frequencies), system.frequencies, strict=True))
    rows = [
        [
            c.xreplace(rename) * exp(sum(map(sympy.Mul, term.exponent, system.frequencies)))
            for c in term.coefficients
        ]
        for term in system.particular_solution(outputs)
    ]
    return [sum(column) for column in zip(*rows, strict=True)]


def value(expression, **point):
    return complex(expression.subs({"x": 0.3, "t": 0.7, "k": 1.3} | point)).real


@pytest.mark.parametrize(
    ("equations", "options"),
    [
        ([HEAT - sin(2 * x) * exp(-t) - x**2], {}),
        ([HEAT - x * exp(-t) * sin(x)], {}),
        ([WAVE - cos(x - t + 1) - sinh(x) * cosh(t)], {}),
        ([WAVE - sin(x) ** 2 * t - 2**x], {}),
        ([u.diff(t) - k * u.diff(x, 2) - sin(pi * x) * cos(k * t) / k], {}),
        ([u.diff(x, 2) + 2 * u - sin(sympy.sqrt(2) * x)], {}),
        ([u.diff(x, 2) + pi**2 * u - k * sin(pi * x)], {}),
        ([u.diff(x) - 2 * x * t, u.diff(t) - x**2], {}),
        ([u.diff(t) - v.diff(x) - exp(x + t), v.diff(t) - u.diff(x) - t], {}),
        ([HEAT - 1], {"conditions": ENDS}),
        ([HEAT - x * t], {"conditions": ENDS}),
        ([HEAT - sin(pi * x)], {"conditions": [ENDS, "u = 0 at t = 0"]}),
        ([HEAT - sin(t) - exp(x)], {"conditions": ENDS}),
        ([HEAT - 1], {"conditions": "u_x = 0 at x = 0, 1"}),
        ([HEAT - sin(x)], {"conditions": f"u = 0 at x = 0, {math.pi}; u = 0 at t = 0"}),
        (
            [u.diff(t) - k * u.diff(x, 2) - sin(pi * x) - 1],
            {"conditions": "u = 0 at x = 0; u + u_x = 0 at x = 1"},
        ),
        ([WAVE - sin(x) * cos(t)], {"conditions": "u = u_t = 0 at t = 0", "periodic": {"x": 2 * math.pi}}),
        ([HEAT - 1], {"periodic": {"x": 1}}),
    ],
)
def test_solution_satisfies_equations_and_conditions(equations, options):
    system = PDESystem(equations, params={"k": 2}, **options)
    assert system.has_source
    fields = solution(system)
    for equation in equations:
        assert abs(value(equation.subs(dict(zip((u, v), fields, strict=False))).doit())) < 1e-12
    for wall in system.walls:
        for entry in wall.operator:
            terms = sympy.Poly(entry, x, t).terms()
            applied = sum(c * fields[0].diff((x, m), (t, n)) for (m, n), c in terms)
            assert abs(value(applied, **{system.coords[wall.axis]: wall.position})) < 1e-12
    for period in system.periodic.values():
        assert value(fields[0], x=0.3 + period) == pytest.approx(value(fields[0]), abs=1e-12)
    for term in system.particular_solution():
        for part in (*term.exponent, *term.coefficients):
            assert not part.atoms(sympy.Float, sympy.Function, sympy.NumberSymbol)


def test_outputs_and_lengths():
    system = PDESystem("u_t - u_xx = sin(pi*x/L)", "x t", params={"L": 2}, conditions="u = 0 at x = 0, L")
    exact = 4 / pi**2 * sin(pi * x / 2)
    found = solution(system, ["u", "L*u_x"])
    assert list(map(value, found)) == pytest.approx([value(exact), value(2 * exact.diff(x))], rel=1e-14)


def test_box_starting_from_rest():
    walls = "u = 0 at x = 0, 1; u = 0 at y = 0, 1; u = 0 at t = 0"
    (found,) = solution(PDESystem("u_t - k*Δu = sin(pi*x)*sin(pi*y)*cos(t)", "x y t", "u", {"k": 2}, walls))
    rate = 2 * pi**2 * k
    exact = sin(pi * x) * (rate * cos(t) + sin(t) - rate * exp(-rate * t)) / (1 + rate**2)
    assert value(found, y=0.5, t=0.02) == pytest.approx(value(exact, t=0.02), rel=1e-12)


def test_complex_source():
    real, imaginary = solution(PDESystem("i*u_t + u_xx = exp(i*x)", "x t"))
    assert (value(real), value(imaginary)) == pytest.approx((-math.cos(0.3), -math.sin(0.3)))


def test_no_source():
    system = PDESystem("u_t = sin(t)^2 + cos(t)^2 - 1")
    assert not system.has_source
    assert system.particular_solution() == ()


@pytest.mark.parametrize(("frequency", "text"), [(1, "1"), (math.pi, "pi")])
def test_resonant_parameter_is_refused_until_fixed(frequency, text):
    system = PDESystem(f"u_tt + k^2*u = cos({text}*t)", params={"k": frequency})
    with pytest.raises(EquationError, match="pole at k = "):
        system.particular_solution()
    (found,) = solution(system.substitute())
    assert value(found) == pytest.approx(0.7 * math.sin(frequency * 0.7) / (2 * frequency))


@pytest.mark.parametrize(
    ("equations", "options", "message"),
    [
        ("u_x = t; u_t = 0", {}, "incompatible"),
        ("u_t - u_xx = 1", {"conditions": [ENDS, "u = 0 at t = 0"]}, "meets the conditions"),
        ("u_t - u_xx = x", {"periodic": {"x": 1}}, "does not have period"),
        ("u_t - u_xx = sin(x)", {"periodic": {"x": 6.28}}, "does not have period"),
        ("u_t - k*u_xx = exp(-t)", {"conditions": ENDS}, "not a rational function of k"),
        ("u_x - u_xx/1000 = 1; u_t = 0", {"conditions": ENDS}, "range of a float"),
    ],
)
def test_refusals(equations, options, message):
    with pytest.raises(EquationError, match=message):
        PDESystem(equations, "x t", "u", {"k": 2}, **options).particular_solution()
