"""Conditions alone give the physical field: of finite energy, decaying, and with every small load on it."""

import warnings

import numpy as np
import pytest
from numpy import cos, exp, pi
from scipy import special

from gpytorch_epgp import FitWarning, PDESystem, fit
from gpytorch_epgp.regions import Ball, Box, Polygon
from tests.regions.helpers import L_SHAPE

# Loose tolerances keep these quick, and make the error bars wide.
pytestmark = pytest.mark.filterwarnings("ignore::gpytorch_epgp.OpenFieldWarning")

CANTILEVER = [
    "w = w_x = 0 at x = 0",
    "w_xx + 0.3*w_yy = w_xxx + 1.7*w_xyy = 0 at x = 1",
    "w_yy + 0.3*w_xx = w_yyy + 1.7*w_xxy = 0 at y = 0, 1",
]
FREE_CORNERS = ["w_xy = 0 at (x, y) = (1, 0)", "w_xy = 0 at (x, y) = (1, 1)"]


def plate(region, conditions):
    return PDESystem("Δ²w = 1", "x y", "w", conditions=conditions, region=region)


@pytest.mark.filterwarnings("ignore::gpytorch_epgp.ConditionWarning")
@pytest.mark.parametrize(
    ("flux", "spectrum"),
    [
        (
            "4e5*step(0.0025 - abs(x - 0.04))*step(0.0025 - abs(y - 0.05))",
            lambda k: np.sinc(k * 0.0025 / pi),
        ),
        ("10/(2*pi*1e-6)*exp(-((x - 0.04)^2 + (y - 0.05)^2)/2e-6)", lambda k: exp(-(k**2) * 1e-6 / 2)),
    ],
    ids=["square", "Gaussian"],
)
def test_ten_watts_on_a_small_spot_heat_a_block(flux, spectrum):
    sides = ["T = 20 at z = 0", "T_n = 0 at x = 0, 0.1", "T_n = 0 at y = 0, 0.1"]
    block = Box(x=(0, 0.1), y=(0, 0.1), z=(0, 0.02))
    system = PDESystem(
        "ΔT = 0", "x y z", "T", conditions=[*sides, f"50*T_n = {flux} at z = 0.02"], region=block
    )
    k = np.arange(1500) * pi / 0.1
    along, radii = np.where(k > 0, 20, 10) * spectrum(k), np.hypot(k[:, None], k) + 1e-9
    terms = np.outer(along * cos(0.04 * k) ** 2, along * cos(0.05 * k) ** 2) * np.tanh(0.02 * radii) / radii
    rise = 10 / 50 * terms.sum()
    mean, std = fit(system, tolerance=0.1).mean_and_std([[0.04, 0.05, 0.02]])
    assert abs(mean - 20 - rise) < min(0.03 * rise, 3 * std)


@pytest.mark.parametrize("seed", [0, 1])
def test_no_source_absorbs_the_conditions_at_a_plates_free_corners(seed):
    model = fit(plate(Box(x=(0, 1), y=(0, 1)), CANTILEVER + FREE_CORNERS), seed=seed, tolerance=1e-3)
    assert model.mean_and_std([[1, 0.5]])[0] == pytest.approx(0.129, abs=5e-4)


def test_without_those_conditions_the_plate_is_right_or_warns():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        mean, _ = fit(plate(Box(x=(0, 1), y=(0, 1)), CANTILEVER)).mean_and_std([[1, 0.5]])
    assert abs(mean - 0.129) < 5e-4 or any(issubclass(each.category, FitWarning) for each in caught)


def test_a_simply_supported_l_has_finite_energy():
    """Two Poisson problems in turn give 0.0165, with infinite energy at the inner corner."""
    model = fit(plate(L_SHAPE, ["w = 0 on boundary", "Δw = 0 on boundary"]), tolerance=1e-3)
    assert model.mean_and_std([[-0.25, -0.25]])[0] == pytest.approx(0.0076, abs=1e-4)


def test_a_hot_cylinder_in_a_flow_has_a_wake():
    outside = Box() - Ball(x=0, y=0, radius=1)
    model = fit(PDESystem("20*T_x = ΔT", "x y", "T", conditions="T = 1 on boundary", region=outside))
    points, n = np.array([[-1.1, 0], [0, 1.3], [3, 0], [20, 1.0]]), np.arange(60)[:, None]
    radii, angles = np.hypot(*points.T), np.arctan2(points[:, 1], points[:, 0])
    weights = (2 - (n == 0)) * (-1.0) ** n * special.iv(n, 10) / special.kv(n, 10)
    series = exp(10 * points[:, 0]) * (weights * special.kv(n, 10 * radii) * cos(n * angles)).sum(0)
    assert model.mean_and_std(points)[0] == pytest.approx(series, abs=1e-4)


def test_a_well_that_starts_suddenly_follows_theis():
    known = ["1e-2*s_n = 0.02/(2*pi*0.15) on boundary", "s = 0 at t = 0"]
    aquifer = Box(t=(0, 86400)) - Ball(x=0, y=0, radius=0.15)
    system = PDESystem("1e-4*s_t = 1e-2*Δs", "x y t", "s", conditions=known, region=aquifer)
    model = fit(system, domain={"x": (-300, 300), "y": (-300, 300)})
    assert all(check.passed for check in model.report.checks)
    times = np.array([600, 86400])
    mean, _ = model.mean_and_std({"x": 30, "y": 0, "t": times})
    assert mean == pytest.approx(0.02 / (4 * pi * 1e-2) * special.exp1(30**2 / 400 / times), rel=1e-4)


def test_a_strict_limit_leaves_out_the_end_faces_of_cooks_membrane():
    sxx, syy, sxy = "(1.125*u_x + 0.375*v_y)", "(0.375*u_x + 1.125*v_y)", "(0.375*(u_y + v_x))"
    known = [
        "u = v = 0 at x = 0",
        f"{sxx} = {sxy} - 1/16 = 0 at x = 48",
        f"{sxx}*nx + {sxy}*ny = {sxy}*nx + {syy}*ny = 0 on boundary for 0 < x < 48",
    ]
    equations = [f"{sxx}_x + {sxy}_y = 0", f"{sxy}_x + {syy}_y = 0"]
    shape = Polygon([(0, 0), (48, 44), (48, 60), (0, 44)])
    model = fit(PDESystem(equations, "x y", "u v", conditions=known, region=shape), tolerance=1e-3)
    assert model.mean_and_std([[48, 52]], "v")[0] == pytest.approx(23.97, abs=0.05)
