"""Integrals over places, and totals and unknown constants as conditions, against exact values."""

import math

import numpy as np
import pytest
import torch

from gpytorch_epgp import (
    ConditionWarning,
    EquationError,
    FieldGP,
    PDESystem,
    SEPGPKernel,
    fit,
    load,
    save,
    systems,
)
from gpytorch_epgp.regions import Ball, Box, Polygon

pytestmark = pytest.mark.filterwarnings("error::gpytorch_epgp.FitWarning")
PI, SQUARE = math.pi, Box(x=(-1, 1), y=(-1, 1))
RING = Ball(x=0, y=0, radius=2, name="rim") - Ball(x=0, y=0, radius=0.5, name="pipe")
CUBE = Box(x=(-1, 1), y=(-1, 1), z=(-1, 1))


def assert_exact(found, exact, within=1e-6):
    mean, std = found
    assert np.all(abs(mean - exact) <= np.minimum(3 * std + 1e-12, within * max(np.max(np.abs(exact)), 1)))


def laplace(region, conditions, **options):
    return PDESystem("Δu = 0", region.coords, "u", region=region, conditions=conditions, **options)


@pytest.mark.parametrize(
    ("region", "text", "exact"),
    [
        (RING, "1 inside", 3.75 * PI),
        (RING, "x*nx + y*ny on pipe", -PI / 2),
        (RING, "abs(x) on rim for y > 0", 8),
        (RING, "1 at x = 0.3", 2 * (math.sqrt(3.91) - 0.4)),
        (RING, "ny at y = 2*x", 3 / math.sqrt(5)),
        (RING, "x*nx at x^2 + y^2 = 1", PI),
        (RING, "1 inside for (x - 1)^2 + y^2 < 0.04", 0.04 * PI),
        (SQUARE - Ball(x=0.31, y=0.17, radius=1e-3), "1e6 inside", 4e6 - PI),
        (SQUARE - Ball(x=1, y=0, radius=0.5), "1 on boundary", 7 + PI / 2),
        (SQUARE - Box(x=(0, 1), y=(0, 1)), "nx at x = 0", 1),
        (SQUARE - Box(x=(0, 1), y=(0, 1)), "y at x = 0 for y < 0", -0.5),
        (SQUARE, "step(x - 0.123) at y = -1, 1", 2 * 0.877),
        (Polygon([(0, 0), (3, 1), (1, 1.2), (0.5, 4)]), "1 inside", 3),
        (CUBE - Ball(x=0.1, y=0, z=0.2, radius=0.5), "1 inside", 8 - PI / 6),
        (CUBE - Ball(x=0.1, y=0, z=0.2, radius=0.5), "1 at z = 0.5", 4 - 0.16 * PI),
        (CUBE - Ball(x=0, y=0, radius=0.5), "x*nx + y*ny + z*nz on boundary", 3 * (8 - PI / 2)),
        (CUBE, "1 at x + y + z = 0", 3 * math.sqrt(3)),
        (Ball(x=0, y=0, z=0, radius=2), "1 on boundary for z > 0.7", 4 * PI * 1.3),
        (Box(), "1 inside for 0 < x < 10 and 0 < y < x", 50),
        (Box(), "ny at y = x for 0 < y < 1", 1),
        (Box(z=(0, None)), "1 at z = 0 for x^2 + y^2 < 4", 4 * PI),
    ],
)
def test_areas_and_volumes(region, text, exact):
    system = systems.free(3 if "z" in region.coords else 2, region=region)
    inside = (x := 2 * torch.rand(50, len(system.coords)) - 0.5)[region.contains(x, system.coords)][:2]
    model = FieldGP(inside, torch.rand(2), SEPGPKernel(system, 1)).eval()
    assert_exact(model.integral(text), exact, 1e-7)


def test_stokes_drag_on_a_sphere():
    ball = Ball(x=0, y=0, z=0, radius=0.01, name="ball")
    known = ["u = 0.3 on ball", "v = 0 on ball", "w = 0 on ball"]
    model = fit(systems.stokes(3, mu=1.5, region=Box() - ball, conditions=known))
    traction = "(2*mu*u_x - p)*nx + mu*(u_y + v_x)*ny + mu*(u_z + w_x)*nz"
    mean, std = model.integral(f"{traction} on ball")
    assert abs(mean - 6 * PI * 1.5 * 0.01 * 0.3) < min(3 * std, 1e-6 * mean)


def two_spheres(conditions):
    spheres = [Ball(x=x, y=0, z=0, radius=1, name=name) for x, name in ((-2, "left"), (2, "right"))]
    return fit(laplace(Box() - spheres[0] - spheres[1], conditions))


def test_the_capacitance_of_two_spheres_and_one_that_floats():
    beta, terms = math.acosh(2), np.arange(1, 60)
    own = 4 * PI * math.sinh(beta) * (1 / np.sinh((2 * terms - 1) * beta)).sum()
    mutual = -4 * PI * math.sinh(beta) * (1 / np.sinh(2 * terms * beta)).sum()
    grounded = two_spheres(["u = 1 on left", "u = 0 on right"])
    assert_exact(grounded.integral("u_n on left"), own)
    assert_exact(grounded.integral("u_n on right"), mutual)
    floating = two_spheres(["u = 1 on left", "u = constant on right", "integral(u_n) = 0 on right"])
    assert floating.mean_and_std([[3.0, 0, 0]])[0] == pytest.approx(-mutual / own, abs=1e-6)


def test_a_pipe_that_gives_a_known_heat(tmp_path):
    known = ["u = 20 on rim", "u = constant on pipe", "k*integral(u_n) = 5 on pipe"]
    region = Ball(x=0, y=0, radius=2, name="rim") - Ball(x=0.8, y=0, radius=0.5, name="pipe")
    save(fit(laplace(region, known, params={"k": 0.04})), tmp_path / "pipe.pt")
    model, resistance = load(tmp_path / "pipe.pt"), math.acosh((4 + 0.25 - 0.64) / 2) / (2 * PI * 0.04)
    assert model.mean_and_std([[0.3, 0]])[0] == pytest.approx(20 + 5 * resistance, rel=1e-8)
    assert_exact(model.integral("k*u_n on rim"), -5, 1e-8)
    assert_exact(model.integral("grad(u) inside"), np.zeros(2))  # Each boundary has one value.
    with pytest.warns(ConditionWarning):
        fit(laplace(region, [*known[1:], "integral(u_n) = 5 on rim", "u = constant on rim"], params={"k": 1}))


def test_a_flux_beside_singular_corners():
    """A quarter turn swaps the electrodes and the insulated parts, so the conductance is one."""
    known = [
        "u = 0 on boundary for x < 0, y < 0",
        "u = 1 on boundary for x > 0, y > 0",
        "u_n = 0 on boundary for x*y < 0",
    ]
    model = fit(laplace(SQUARE, known))
    assert_exact(model.integral("u_n on boundary for x > 0, y > 0"), 1, 2e-5)
    assert_exact(model.integral("u_n at x + y = 0"), 1, 2e-5)


def test_totals_and_integrals_in_time():
    rod = Box(x=(0, 1), t=(0, 2))
    known = ["u = 1 + cos(pi*x) at t = 0", "u_n = 0 at x = 0", "integral(u) = 1 inside"]
    model, times = fit(systems.heat(1, kappa=0.1, region=rod, conditions=known)), np.array([0.5, 1.5])
    decay = np.exp(-0.1 * PI**2 * times)
    assert_exact(model.integral("u inside for x < 0.5", times), 0.5 + decay / PI, 1e-4)
    assert_exact(model.integral("kappa*u_n at x = 0.5 at t = 1.5"), -0.1 * PI * decay[1], 1e-4)
    assert_exact(model.integral("kappa*u_n at x = 0.5 for 0.5 < t < 1.5"), np.diff(decay)[0] / PI, 1e-4)
    for text, options in (("u inside", {}), ("u at t = 1", {"times": 1}), ("u inside", {"times": 3})):
        with pytest.raises(ValueError, match="when|from 0 to 2"):
            model.integral(text, **options)


def test_the_error_bar_of_a_flux_holds_that_of_a_learned_conductivity():
    x = 0.6 + 0.7 * torch.rand(30, 2) * torch.tensor([1.0, 0.5])
    x = x * torch.randint(2, (30, 2)).mul(2).sub(1)
    known = ["u = 0 on rim", "u = constant on pipe", "integral(k*u_n) = 5 on pipe"]
    y = 5 / (2 * PI * 0.3) * (2 / x.norm(dim=1)).log() + 0.02 * torch.randn(30)
    model = fit(laplace(RING, known, params={"k": 0.5}), x, y, learn="k")
    k, error = model.params["k"], model.param_errors["k"]
    assert abs(k - 0.3) < 3 * error < 0.01
    assert model.integral("u_n on pipe")[1] == pytest.approx(5 / k**2 * error, rel=0.1)
    assert model.integral("k*u_n on pipe") == pytest.approx((5, 0), abs=2e-3)


def test_a_complex_field():
    system = systems.helmholtz(
        3, k=2, region=Box() - Ball(x=0, y=0, z=0, radius=1), conditions="u = exp(2*i) on boundary"
    )
    assert_exact(fit(system).integral("u_n on boundary"), -4 * PI * (2j - 1) * np.exp(2j))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("u^2 inside", "nonlinear"),
        ("u", "names no"),
        ("u = 1 on pipe", 'without "="'),
        ("u at x = 1", "no end along y"),
        ("u inside", "no end"),
        ("u at y = sin(x) for 0 < x < 1", "a plane, a circle"),
        ("u_n inside for x^2 + y^2 < 4", "no surface"),
        ("u on pipe for x > 3", "no part"),
    ],
)
def test_bad_integrals(text, message):
    system = systems.laplace(2, region=Box() - Ball(x=0, y=0, radius=0.5, name="pipe"))
    with pytest.raises(ValueError, match=message):
        FieldGP(1 + torch.rand(3, 2), torch.rand(3), SEPGPKernel(system, 1)).eval().integral(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("integral(u_n) = u on pipe", "inside the integral"),
        ("x*integral(u_n) = 1 on pipe", "inside the integral"),
        ("integral(u_n) = constant on pipe", "must be known"),
        ("u = x*constant on pipe", "stand alone"),
        ("u = constant on pipe, rim", "each place or all"),
    ],
)
def test_bad_totals(text, message):
    with pytest.raises(EquationError, match=message):
        laplace(RING, text)


def test_a_well_beside_a_river_draws_all_its_water_from_it():
    region = Box(x=(0, None)) - Ball(x=200, y=0, radius=50, name="well")
    known = ["u = 0 at x = 0", "u = constant on well", "integral(u_n) = 3 on well"]
    model, focus = fit(systems.laplace(2, region=region, conditions=known)), math.sqrt(200**2 - 50**2)
    assert model.mean_and_std([[100, 0]])[0] == pytest.approx(
        3 / (2 * PI) * math.log((focus + 100) / (focus - 100)), rel=1e-7
    )
    assert_exact(model.integral("u_n at x = 0 for -100 < y < 100"), -6 / PI * math.atan(100 / focus))
    x = torch.tensor([260.0, -200]) + 400 * torch.rand(20, 2)
    y = ((x + torch.tensor([focus, 0])).norm(dim=1) / (x - torch.tensor([focus, 0])).norm(dim=1)).log()
    measured = fit(systems.laplace(2, region=region, conditions=known[0]), x, y + 1e-3 * torch.randn(20))
    assert_exact(measured.integral("u_n on well"), 2 * PI, 0.02)
