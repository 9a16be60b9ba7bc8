"""`fit(system)` against closed forms, series and published values."""

import numpy as np
import pytest
import torch
from numpy import cos, exp, hypot, pi, sin

from benchmarks.problems import series
from gpytorch_epgp import (
    ConditionWarning,
    EPGPKernel,
    ExtrapolationWarning,
    MeasureKernel,
    OpenFieldWarning,
    PDESystem,
    SEPGPKernel,
    fit,
    pde_residual,
    systems,
)
from gpytorch_epgp.regions import Ball, Box, Polygon
from tests.regions.helpers import ELASTIC, L_SHAPE, RING, error_and_coverage, laplace, points_in

pytestmark = pytest.mark.filterwarnings("error::gpytorch_epgp.FitWarning")

PLATE = [
    "u = 100 at y = 0",
    "u_n = 0 at x = 0",
    "52*u_n + 750*u = 0 at x = 0.6",
    "52*u_n + 750*u = 0 at y = 1",
]
ROD = ["u = 100 at x = 0", "u = 0 at x = 1", "u = 0 at t = 0"]
HOLES = Box(x=(-0.5, 0.5), y=(-0.5, 0.5))
for a, b in [(-0.3, -0.3), (-0.3, 0.3), (0.3, -0.3), (0.3, 0.3)]:
    HOLES = HOLES - Ball(x=a, y=b, radius=0.1)


@pytest.mark.parametrize(
    ("system", "point", "value", "digits"),
    [
        (laplace(Box(x=(0, 0.6), y=(0, 1)), *PLATE), [0.6, 0.2], 18.2538, 4),
        (laplace(None, *PLATE), [0.6, 0.2], 18.2538, 4),
        (systems.heat(1, region=Box(x=(0, 1)), conditions=ROD), [0.5, 0.1], 26.28, 2),
        (
            PDESystem("-Δu = 1", "x y", "u", conditions="u = 0 on boundary", region=L_SHAPE),
            [-0.5, -0.5],
            0.131053,
            6,
        ),
        (laplace(HOLES, "u = 1 on outside", "u = 0 on holes"), [0, 0], 0.233585, 6),
    ],
    ids=["plate", "plate without a region", "rod", "L-shape", "four holes"],
)
def test_published_values(system, point, value, digits):
    assert round(fit(system)([point]).mean.item(), digits) == value


def corner(x, y):
    return hypot(x, y) ** (2 / 3) * cos(2 / 3 * np.arctan2(x - y, -x - y))


def sudden(x, t):
    k = np.arange(1, 4000, 2)[:, None] * pi
    return (4 / k * sin(k * x) * exp(-(k**2) * t)).sum(0)


def couette(x, y):
    return np.stack([-y, x], -1) * (4 / (x**2 + y**2) - 1)[:, None] / 15


DISC, OUTSIDE = Ball(x=0, y=0, radius=1), Box() - Ball(x=0, y=0, radius=1)
STRESS = "(2*u_x + v_y)*nx + (u_y + v_x)/2*ny", "(u_y + v_x)/2*nx + (u_x + 2*v_y)*ny"
BENT = "(x^2 + y^2)*log(x^2 + y^2)"
# The system, the box of the test points, the solution, and the largest relative error.
EXACT = {
    "corner": (
        laplace(L_SHAPE, "u = (x^2 + y^2)^(1/3)*cos(2/3*atan2(x - y, -x - y)) on boundary"),
        [(-1, 1)] * 2, corner, 1e-8,
    ),
    "jumps": (
        laplace(DISC, "u = 1 on boundary for y > 0", "u = -1 on boundary for y < 0"),
        [(-1, 1)] * 2, lambda x, y: 2 / pi * np.arctan2(2 * y, 1 - x**2 - y**2), 1e-6,
    ),
    "sudden start": (
        systems.heat(1, region=Box(x=(0, 1), t=(0, 0.2)), conditions=["u = 0 on boundary", "u = 1 at t = 0"]),
        [(0, 1), (1e-4, 0.2)], sudden, 1e-4,
    ),
    "scattering": (
        systems.helmholtz(2, k=2, region=OUTSIDE, conditions="(u + exp(i*k*x))_n = 0 on boundary"),
        [(-9, 9)] * 2, series.hard_disc(2, 1), 1e-8,
    ),
    "bounded outside a disc": (
        laplace(OUTSIDE, "u = 1 + x on boundary"), [(-50, 50)] * 2, lambda x, y: 1 + x / (x**2 + y**2), 1e-8,
    ),
    "zero far from a disc": (
        laplace(OUTSIDE, "u_n = -nx on boundary"), [(-50, 50)] * 2, lambda x, y: x / (x**2 + y**2), 1e-8,
    ),
    "zero far from a ball": (
        systems.laplace(3, region=Box() - Ball(x=0, y=0, z=0, radius=1), conditions="u = 1 on boundary"),
        [(-9, 9)] * 3, lambda *x: 1 / np.linalg.norm(x, axis=0), 1e-7,
    ),
    "half plane": (
        laplace(Box(y=(0, None)), "u = 1/(1 + x^2) at y = 0"),
        [(-9, 9), (0, 9)], lambda x, y: (1 + y) / (x**2 + (1 + y) ** 2), 1e-6,
    ),
    "slanted side": (
        laplace(Polygon([(0, 0), (1, 1), (0, 1)]), "u_n = 0 at x = y", "u = x*y at x = 0", "u = x at y = 1"),
        [(0, 1)] * 2, lambda x, y: x * y, 1e-8,
    ),
    "millimetres, far from the origin": (
        laplace(Ball(x=4e5, y=0, radius=200) - Ball(x=4e5, y=0, radius=50),
                "u = 0 on holes", "u = 1e-9 on outside"),
        [(4e5 - 200, 4e5 + 200), (-200, 200)],
        lambda x, y: 1e-9 * np.log(hypot(x - 4e5, y) / 50) / np.log(4), 1e-7,
    ),
    "clamped ring": (
        systems.biharmonic(2, region=RING, conditions=f"u - {BENT} = (u - {BENT})_n = 0 on boundary"),
        [(-2, 2)] * 2, lambda x, y: (x**2 + y**2) * np.log(x**2 + y**2), 1e-7,
    ),
    "pressed ring": (
        PDESystem(ELASTIC, "x y", "u v", region=RING, conditions=[
            f"{STRESS[0]} = -4*nx on core", f"{STRESS[1]} = -4*ny on core", "u - x/4 = v - y/4 = 0 on rim"]),
        [(-2, 2)] * 2, lambda x, y: np.stack([x, y], -1) / (x**2 + y**2)[:, None], 1e-7,
    ),
    "a pulse on the whole line": (
        systems.heat(1, region=Box(t=(0, 1)), conditions="u = exp(-10*x^2) at t = 0"),
        [(-2, 2), (0, 1)], lambda x, t: exp(-10 * x**2 / (1 + 40 * t)) / (1 + 40 * t) ** 0.5, 1e-7,
    ),
    "only one solution": (
        PDESystem("u_t = 0.5*u_xx + cos(4*x)", "x t",
                  conditions=["u_x = 0 at x = 0, pi/4", "u = 0 at t = 0"]),
        [(0, pi / 4), (0, 0.2)], lambda x, t: cos(4 * x) * (1 - exp(-8 * t)) / 8, 1e-13,
    ),
    "clamped beam": (
        PDESystem("u_xxxx = 24", conditions="u = u_x = 0 at x = 0, 1"),
        [(0, 1)],
        lambda x: (x - x**2) ** 2, 1e-13,
    ),
    "walls with advection": (
        PDESystem("u_t + u_x = 0.2*u_xx", "x t", region=Box(x=(0, 1), t=(0, 1)), conditions=[
            "u = 0 on boundary", "u = exp(2.5*x)*sin(pi*x) at t = 0"]),
        [(0, 1)] * 2, lambda x, t: exp(2.5 * x - (1.25 + 0.2 * pi**2) * t) * sin(pi * x), 1e-9,
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", EXACT)
def test_closed_forms_are_met_and_covered(name):
    system, box, truth, tolerance = EXACT[name]
    error, covered = error_and_coverage(fit(system), points_in(system, box), truth)
    assert error < tolerance and covered > 0.9


def test_stokes_flow_says_that_its_pressure_is_open_until_it_is_pinned():
    sides = ["u + y = v - x = 0 on core", "u = v = 0 on rim"]
    with pytest.warns(OpenFieldWarning, match="leave p open"):
        fit(systems.stokes(2, region=RING, conditions=sides))
    system = systems.stokes(2, region=RING, conditions=[*sides, "p = 0 at (x, y) = (1, 0)"])
    model, x = fit(system), points_in(system, [(-2, 2)] * 2)
    assert error_and_coverage(model, x, couette, ["u", "v"])[0] < 1e-7
    assert pde_residual(model, x[:9]).relative.max() < 1e-6


def test_what_can_hold_exactly_does_and_the_summary_says_so():
    region = Box(x=(0, 2), y=(0, 2)) - Ball(x=1, y=1, radius=0.3)
    model = fit(laplace(region, "u = 5 at x = 0", "u = 5 at y = 0, 2", "u_n = 0 at x = 2", "u = 1 on holes"))
    assert (model([[0, 0.37], [0, 1.9]]).mean - 5).abs().max() < 1e-13
    findings = [check.finding for check in model.summary().checks]
    assert findings[0] == '"u = 5 at x = 0" holds exactly.' and "fresh points" in findings[3]


def test_a_value_stays_exact_beside_robin_conditions():
    assert (fit(laplace(None, *PLATE))([[0.1, 0], [0.5, 0]]).mean - 100).abs().max() < 1e-12


def test_contradicting_and_missing_conditions_warn():
    with pytest.warns(ConditionWarning, match="missed by"):
        fit(laplace(DISC, "u_n = 1 on boundary", "u = 0 at (x, y) = (0, 0)"))
    with pytest.warns(OpenFieldWarning):
        model = fit(laplace(RING, "u = 1 on rim"))
    assert model([[0.6, 0]]).stddev > 1e3 * model([[2.0, 0]]).stddev


def test_a_drum_without_a_starting_velocity_is_open_though_zero_meets_its_conditions():
    with pytest.warns(OpenFieldWarning):
        model = fit(systems.wave(2, region=DISC, conditions=["u = 0 on boundary", "u = 0 at t = 0"]))
    assert model([[0.1, 0, 0.5]]).stddev > 1e-2


def test_points_outside_are_refused_and_those_beyond_the_window_warn():
    model = fit(
        systems.heat(1, region=Box(x=(0, 1)), conditions=["u = x/(1 + t) on boundary", "u = x at t = 0"])
    )
    for call in (model, model.predict):
        with pytest.raises(ValueError, match=r"1 of the 2 points lie outside.*row 1"):
            call([[0.5, 0.1], [1.01, 0.1]])
    with pytest.warns(ExtrapolationWarning, match="Bound t"):
        model([[0.5, 50.0]])
    with pytest.raises(ValueError, match="measurements lie outside"):
        fit(laplace(RING), torch.zeros(3, 2), torch.ones(3))


@pytest.mark.parametrize(
    ("system", "options", "message"),
    [
        (systems.laplace(2), {}, "nothing to fit"),
        (laplace(DISC, "u = log(x) on boundary"), {}, "no finite value"),
        (laplace(DISC, "u = 1 on boundary for x > 2"), {}, "holds nowhere"),
        (laplace(DISC, "u = 1 on boundary"), {"tolerance": 2}, "between 0 and 1"),
        (laplace(DISC, "u = 1 on boundary"), {"noise": 1}, "need measurements"),
        (systems.heat(1, conditions="u = tanh(x) at t = 0"), {}, "domain="),
    ],
)
def test_refusals(system, options, message):
    with pytest.raises(ValueError, match=message):
        fit(system, **options)


@pytest.mark.parametrize("kind", [EPGPKernel, SEPGPKernel, MeasureKernel])
@pytest.mark.parametrize("condition", ["u = 1 at x = -1", "u = 0 on boundary", "u = 0 at x = -1 for y < 0"])
def test_a_bare_kernel_never_ignores_a_condition(kind, condition):
    with pytest.raises(ValueError, match="as_prior"):
        kind(laplace(L_SHAPE, condition))
