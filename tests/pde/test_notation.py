"""Equations as textbooks, papers and other programs write them."""

import contextlib
import random

import pytest
import sympy

from gpytorch_epgp import EquationError, PDESystem, systems

HEAT = PDESystem("u_t = kappa*u_xx", "x t", params={"kappa": 2})
FIELDS = "Ex Ey Ez Bx By Bz"


@pytest.mark.parametrize(
    "text",
    [
        r"\partial_t u = \kappa \nabla^2 u",
        r"$$\frac{\partial u}{\partial t} = \kappa\,\frac{\partial^{2} u}{\partial x^{2}}.$$",
        r"\begin{equation} \dot{u} &= \kappa \Delta u, \label{heat} \end{equation}",
        r"\frac{\partial}{\partial t} u = \frac{2\kappa}{2} \left( \partial_x^2 u \right)",
        r"\frac{\mathrm{d} u}{\mathrm{d} t} = \kappa u_{xx}",
        "D[u[x, t], t] == kappa D[u[x, t], {x, 2}]",
        "D[u, t] == kappa*Laplacian[u, {x}]",
        "Derivative[0, 1][u][x, t] == kappa Derivative[2, 0][u][x, t]",
        "d_dt(u) = kappa*d2_dx2(u)",
        "u_t = κΔu.",
        "∂u(x,t)/∂t = div(kappa*grad(u))",
        "(∂_t - κ∇²)u = 0",
    ],
)
def test_heat(text):
    assert PDESystem(text, "x t", "u", {"kappa": 2}) == HEAT


@pytest.mark.parametrize(
    ("text", "coords", "plain"),
    [
        ("∂u/∂t = ∂²u/∂x²", "x t", "u_t = u_xx"),
        ("Δu = 0", "x y", "u_xx + u_yy = 0"),
        ("du/dt = -u", None, "u_t = -u"),
        (r"\ddot{x} = -x", None, "x_tt = -x"),
        ("(∇² + 4)u = 0", "x y", "u_xx + u_yy + 4*u = 0"),
        ("y''[x] + y'(x) == -y[x]", "x", "y_xx + y_x = -y"),
        ("T'' = -T", "x", "T_xx = -T"),
    ],
)
def test_a_single_field_is_inferred(text, coords, plain):
    assert PDESystem(text, coords) == PDESystem(plain, coords)


@pytest.mark.parametrize(
    "text",
    [
        "div(E) = 0; div(B) = 0; curl(E) = -B_t; c^2*curl(B) = E_t",
        r"\nabla\cdot\mathbf{E} = 0 \\ \nabla \cdot \vec B = 0 \\ "
        r"∇×E = -\frac{\partial \mathbf{B}}{\partial t} \\ c^2 ∇×B = ∂E/∂t",
    ],
)
@pytest.mark.parametrize("coords", ["x y z t", "t z y x"])
def test_maxwell_in_four_lines(text, coords):
    typed = PDESystem(text, coords, FIELDS, {"c": 1})
    assert set(map(tuple, typed.matrix.tolist())) == set(map(tuple, systems.maxwell().matrix.tolist()))


def test_vectors_in_flows_outputs_and_conditions():
    assert PDESystem("mu*Δu = ∇p; ∇·u = 0", "x y", "u v p", {"mu": 1}) == systems.stokes(2)
    drift = {"vx": 1, "vy": 1, "kappa": 1}
    for text in ("u_t + v·∇u = kappa*Δu", "u_t + (v·∇)u = kappa*Δu", "u_t + dot(v, grad(u)) = kappa*Δu"):
        assert PDESystem(text, "x y t", "u", drift) == systems.advection_diffusion(2)
    assert systems.maxwell().operator("curl(E)")[0, :] == systems.maxwell().operator("Ez_y - Ey_z")
    assert systems.maxwell(conditions="n×E = 0 at z = 0, 1").walls[1].operator.rank() == 2
    assert PDESystem("iħ ψ_t = (∇² + ħ²)ψ", "x t", "ψ", {"hbar": 2}) == PDESystem(
        "i*hbar*ψ_t = ψ_xx + hbar^2*ψ", "x t", "ψ", {"hbar": 2}
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("u_t = 0.1 u_xx    (2.3)", "equation's number"),
        ("u_t = 0.1 u_xx [12]", "equation's number"),
        ("u_t = 1.2 × 10−7 u_xx", "power of ten"),
        ("u_t = grad(u)", "scalars and vectors"),
        ("div(u) = 0", "scalars and vectors"),
        ("u_t = (Δ + 1)", "nothing to act on"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(EquationError, match=message):
        PDESystem(text, "x t", "u")


def test_latin_letters_come_apart_only_in_latex():
    assert PDESystem(r"u_t = \sin(kx)", "x t", params={"k": 2}) == PDESystem(
        "u_t = sin(k*x)", "x t", params={"k": 2}
    )
    with pytest.raises(EquationError, match="Unknown name"):
        PDESystem("u_t = sin(kx)", "x t", params={"k": 2})


def test_repr_shows_the_reading():
    assert repr(PDESystem("(∂_t - Δ)u = 1", "x t", "u")).endswith("# u_t - u_xx = 1")


def _power(n):
    return f"^{{{n}}}" * (n > 1)


NOTATIONS = [
    lambda orders: "u_" + "".join(x * n for x, n in orders),
    lambda orders: f"diff(u, {', '.join(f'{x}, {n}' for x, n in orders)})",
    lambda orders: f"D[u[x, t], {', '.join(f'{{{x}, {n}}}' for x, n in orders)}]",
    lambda orders: "".join(f"d_d{x}(" * n for x, n in orders) + "u" + ")" * sum(n for _, n in orders),
    lambda orders: "".join(rf"\partial_{x}{_power(n)} " for x, n in orders) + "u",
    lambda orders: (
        rf"\frac{{\partial{_power(sum(n for _, n in orders))} u}}{{"
        + " ".join(rf"\partial {x}{_power(n)}" for x, n in orders)
        + "}"
    ),
]


@pytest.mark.parametrize("seed", range(20))
def test_random_operators_read_back_and_random_edits_never_crash(seed):
    generator, terms = random.Random(seed), []
    for _ in range(3):
        orders = [(x, generator.randint(1, 3)) for x in generator.sample("xt", generator.randint(1, 2))]
        terms.append((generator.randint(1, 9), orders))
    expected = sum(c * sympy.Mul(*(sympy.Symbol(x) ** n for x, n in orders)) for c, orders in terms)
    for notation in NOTATIONS:
        text = " + ".join(f"{c} {notation(orders)}" for c, orders in terms) + " = 0"
        assert PDESystem(text, "x t", "u").matrix[0] == expected
        for _ in range(15):
            at = generator.randrange(len(text))
            edited = (
                text[:at]
                + generator.choice(["", *"()[]{}^_/,∂∇Δ·×\\d2uκ= "])
                + text[at + generator.randint(0, 3) :]
            )
            with contextlib.suppress(EquationError):
                assert PDESystem(edited, "x t", "u").matrix.rows
