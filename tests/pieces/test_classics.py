"""Materials, slits, point sources and sudden diffusion, against textbook solutions."""

import numpy as np
import pytest
from scipy import special

from benchmarks.problems import classics
from gpytorch_epgp import ConditionWarning, PDESystem, fit
from gpytorch_epgp.regions import Ball, Box, Ellipse

pytestmark = pytest.mark.filterwarnings("error::gpytorch_epgp.FitWarning")

LOOSER = {"centre_crack": 3e-4, "quenched_bar": 1e-5, "elliptic_membrane": 6e-4}


@pytest.mark.parametrize("make", classics.CLASSICS)
def test_classic(make):
    problem = make()
    error, covered = problem.errors(fit(problem.system))
    assert error < LOOSER.get(make.__name__, 1e-6)
    assert covered >= 0.95 or make is classics.elliptic_membrane  # Its reference is rounded.


def test_a_corner_between_very_different_materials_warns():
    problem = classics.chequerboard(100)
    with pytest.warns(ConditionWarning):
        model = fit(problem.system)
    assert problem.errors(model)[1] == 1


def test_a_thin_hole_has_the_flow_of_its_ellipse():
    region = Box() - Ellipse(x=0, y=0, radii=(0.02, 1))
    model = fit(PDESystem("Δh = 0", "x y", "h", conditions="(h + x)_n = 0 on holes", region=region))
    z = np.array([0.03 + 0.2j, 0.001 + 1.001j, 1 - 1j])
    exact = (1.02 / (1 - 0.02**2) * (np.sqrt(z**2 + 1 - 0.02**2) - z)).real
    np.testing.assert_allclose(model.mean_and_std({"x": z.real, "y": z.imag})[0], exact, atol=1e-5)


def test_a_point_load_on_a_clamped_plate():
    known, disc = ["w = 0 on boundary", "w_n = 0 on boundary"], Ball(x=0, y=0, radius=2)
    model = fit(PDESystem("3*Δ²w = 5*delta(x, y)", "x y", "w", conditions=known, region=disc))
    r = np.array([0, 0.3, 1.5])
    exact = 5 / (48 * np.pi) * (4 - r**2 + 2 * special.xlogy(r**2, r / 2))
    np.testing.assert_allclose(model.mean_and_std({"x": r, "y": 0})[0], exact, atol=1e-9)


def test_a_contact_resistance_takes_the_place_of_continuity():
    known = ["T = 1 at x = 0", "T = 0 at x = 2", "jump(T) = R*k*T_n on foam"]
    foam = {Box(x=(1, 2), name="foam"): {"k": 0.5}}
    wall = PDESystem(
        "(k*T_x)_x = 0", "x", "T", {"k": 2, "R": 1.5}, known, region=Box(x=(0, 2)), materials=foam
    )
    model = fit(wall)
    np.testing.assert_allclose(model.mean_and_std([0.5, 1.5])[0], [1 - 0.25 / 4, 1 / 4], atol=1e-9)
    assert "jump(k*T_n) = 0 on foam" in str(model.summary())


def test_a_ball_of_another_conductivity():
    core, known = {Ball(x=0, y=0, z=0, radius=0.5): {"k": 4}}, "T = x*(1 - 0.0625) on boundary"
    whole = Ball(x=0, y=0, z=0, radius=1)
    system = PDESystem("div(k*grad(T)) = 0", "x y z", "T", {"k": 1}, known, region=whole, materials=core)
    mean, _ = fit(system, tolerance=1e-3).mean_and_std([[0.2, 0.1, 0], [0.8, 0, 0]])
    np.testing.assert_allclose(mean, [0.1, 0.8 - 0.0625 / 0.64], atol=1e-3)


def test_an_axisymmetric_cylinder():
    known = [
        "u = besselj(0, 2*r) at z = 0",
        "u = besselj(0, 2*r)*exp(-2) at z = 1",
        "u = besselj(0, 2)*exp(-2*z) at r = 1",
    ]
    model = fit(
        PDESystem("u_rr + u_r/r + u_zz = 0", "r z", "u", conditions=known, region=Box(r=(0, 1), z=(0, 1)))
    )
    r = np.array([0, 0.4, 0.9])
    np.testing.assert_allclose(model.mean_and_std({"r": r, "z": 0.5})[0], special.j0(2 * r) / np.e, atol=1e-8)
    volume, _ = model.integral("1 inside")
    assert volume == pytest.approx(np.pi)


def test_two_discs_together_and_what_they_share():
    left, right = Ball(x=-0.5, y=0, radius=1), Ball(x=0.5, y=0, radius=1)
    lens = 2 * np.pi / 3 - np.sqrt(3) / 2
    for region, area in ((left | right, 2 * np.pi - lens), (left & right, lens)):
        model = fit(
            PDESystem("Δu = 0", "x y", "u", conditions="u = exp(x)*cos(y) on boundary", region=region)
        )
        assert model.mean_and_std([[0.2, 0.3]])[0] == pytest.approx(np.exp(0.2) * np.cos(0.3), abs=1e-7)
        assert model.integral("1 inside")[0] == pytest.approx(area, rel=1e-6)
