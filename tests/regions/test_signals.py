"""Measurements on regions whose signal could be taken for noise, or for a fault of the equation."""

import numpy as np
import pytest
import torch
from gpytorch.priors import LogNormalPrior
from numpy import cos, exp, hypot, log, pi, sin
from scipy import special
from scipy.optimize import brentq

from benchmarks.baselines.quick_rbf import QuickRBF
from gpytorch_epgp import PDESystem, UndeterminedParameterWarning, fit, systems
from gpytorch_epgp.regions import Ball, Box
from tests.regions.helpers import RING, error_and_coverage, laplace, points_in

pytestmark = pytest.mark.filterwarnings("error::gpytorch_epgp.FitWarning")


def noise(shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def in_time(places, times):
    return np.column_stack([np.repeat(places, len(times), 0), np.tile(times, len(places))])


@pytest.mark.parametrize("seed", range(3))
def test_tiny_wells_are_not_called_noise(seed):
    def head(x, y):
        return log(hypot(x - 600, y - 900)) + log(hypot(x - 1400, y - 1200))

    wells = Box(x=(0, 2000), y=(0, 2000)) - Ball(x=600, y=900, radius=0.2) - Ball(x=1400, y=1200, radius=0.2)
    x, new = np.split(np.random.default_rng(seed).uniform(0, 2000, (340, 2)), [40])
    size = head(*new.T).std()
    mean, _ = fit(laplace(wells), x, head(*x.T) + 0.01 * size * noise(40, seed)).mean_and_std(new)
    assert np.sqrt(np.mean((mean - head(*new.T)) ** 2)) < 0.01 * size


def test_the_dictionary_grows_for_measurements_where_zero_meets_the_conditions():
    region = Box(x=(-1, 1), y=(-1, 1)) - Box(x=(-0.05, 0.05), y=(-0.4, 0.4))
    flow = fit(laplace(region, "u_n = 0 on holes", "u = x on outside"), tolerance=1e-4)
    system = laplace(region, "u_n = 0 on holes")
    x, new = np.split(points_in(system, [(-1, 1)] * 2, 340), [40])
    mean, _ = fit(system, x, flow.mean_and_std(x)[0] + 0.01 * noise(40)).mean_and_std(new)
    assert np.sqrt(np.mean((mean - flow.mean_and_std(new)[0]) ** 2)) < 0.012


def test_microphones_on_a_rigid_sphere():
    k, radius = 36.6, 0.042

    def hankel(n, z, derivative=False):
        return special.spherical_jn(n, z, derivative) + 1j * special.spherical_yn(n, z, derivative)

    def pressure(directions):
        n = np.arange(20)[:, None]
        scattered = special.spherical_jn(n, k * radius, True) / hankel(n, k * radius, True)
        radial = special.spherical_jn(n, k * radius) - scattered * hankel(n, k * radius)
        return ((2 * n + 1) * 1j**n * radial * special.eval_legendre(n, directions @ [0.6, 0, 0.8])).sum(0)

    def spiral(count):
        z, turn = 1 - (2 * np.arange(count) + 1) / count, np.arange(count) * pi * (3 - 5**0.5)
        return np.column_stack([np.sqrt(1 - z**2) * cos(turn), np.sqrt(1 - z**2) * sin(turn), z])

    shell = Ball(x=0, y=0, z=0, radius=0.12) - Ball(x=0, y=0, z=0, radius=radius)
    system = systems.helmholtz(3, k=k, region=shell, conditions="u_n = 0 on holes")
    model = fit(system, radius * spiral(32), pressure(spiral(32)) + 0.01 * noise(64).view(complex))
    mean, _ = model.mean_and_std(radius * spiral(200))
    assert np.sqrt(np.mean(abs(mean - pressure(spiral(200))) ** 2)) < 0.013


def test_a_quenched_disc_whose_surface_is_not_stated():
    brackets = zip([1e-9, *special.jn_zeros(1, 99)], special.jn_zeros(0, 100), strict=True)
    roots = np.array([brentq(lambda k: k * special.j1(k) - special.j0(k), *each) for each in brackets])
    weights = 2 / roots * special.j1(roots) / (special.j0(roots) ** 2 + special.j1(roots) ** 2)

    def temperature(x, y, t):
        modes = special.j0(np.outer(hypot(x, y), roots) / 0.05) * exp(-np.outer(t, roots**2) * 1e-5 / 0.05**2)
        return 20 + 780 * modes @ weights

    system = systems.heat(2, kappa=1e-5, region=Ball(x=0, y=0, radius=0.05), conditions="u = 800 at t = 0")
    new = points_in(system, [(-0.05, 0.05), (-0.05, 0.05), (8, 120)])
    x = in_time(new[-6:, :2], np.linspace(8, 120, 15))
    y = temperature(*x.T) + 2 * noise(90, seed=1)
    error, covered = error_and_coverage(fit(system, x, y), new, temperature)
    plain = QuickRBF(torch.from_numpy(x), torch.from_numpy(y)).predict(torch.from_numpy(new))[0].flatten()
    truth = temperature(*new.T)
    assert covered > 0.8 and error < np.linalg.norm(plain.numpy() - truth) / np.linalg.norm(truth)


def test_the_error_bar_of_a_diffusivity_holds_it_around_a_well():
    radii, angles = np.array([30, 60, 90, 120.0]), np.array([4.0, 1.7, 0.3, 0.1])
    x = in_time(np.column_stack([radii * cos(angles), radii * sin(angles)]), np.geomspace(0.01, 0.33, 20))
    y = 0.1273 * special.exp1((x[:, 0] ** 2 + x[:, 1] ** 2) / 1e7 / x[:, 2]) + 0.005 * noise(80)
    system = PDESystem("s_t = D*Δs", "x y t", "s", {"D": 1.5e6}, region=Box() - Ball(x=0, y=0, radius=0.2))
    with pytest.warns(UndeterminedParameterWarning):  # Without a start, few records say little of D.
        model = fit(system, x, y, learn=["D"])
    assert abs(model.params["D"] - 2.5e6) < 2 * model.param_errors["D"]


def test_the_same_on_a_square():
    region = Box(x=(-5, 5), y=(-5, 5)) - Ball(x=0, y=0, radius=0.1)
    system = PDESystem("s_t = D*Δs", "x y t", "s", {"D": 2}, region=region)
    x = in_time(np.random.default_rng(0).uniform(-3, 3, (8, 2)), np.linspace(0.2, 3, 15))
    y = special.exp1((x[:, 0] ** 2 + x[:, 1] ** 2) / 4 / x[:, 2]) / (4 * pi) + 0.002 * noise(120)
    model = fit(system, x, y, learn=["D"])
    assert abs(model.params["D"] - 1) < 3 * model.param_errors["D"] < 0.5


def test_particle_tracks_around_a_sphere_raise_no_warning():
    def flow(*coordinates):
        points = np.stack(coordinates, -1)
        r = np.linalg.norm(points, axis=1, keepdims=True)
        return [1.0, 0, 0] * (1 - 0.75 / r - 0.25 / r**3) + points * points[:, :1] * 0.75 * (r**-5 - r**-3)

    region = Box(x=(-4, 4), y=(-4, 4), z=(-4, 4)) - Ball(x=0, y=0, z=0, radius=1)
    system = systems.stokes(3, region=region, conditions="u = v = w = 0 on holes")
    places = [np.column_stack([np.full(8, -3.5), np.random.default_rng(0).uniform(-1.5, 1.5, (8, 2))])]
    for _ in range(110):
        places.append(places[-1] + 0.06 * flow(*places[-1].T))
    x = np.vstack(places[::10])
    model = fit(system, x, flow(*x.T) + 0.004 * noise(x.shape), outputs=["u", "v", "w"])
    new = points_in(system, [(-3, 3), (-2, 2), (-2, 2)], 100)
    assert error_and_coverage(model, new, flow, ["u", "v", "w"])[0] < 0.02


@pytest.mark.parametrize("ambient", [0, 0.2, 284])
def test_a_field_around_a_body_tends_to_zero_or_to_what_the_readings_show(ambient):
    system = systems.laplace(3, region=Box() - Ball(x=0, y=0, z=0, radius=0.5))
    x = points_in(system, [(-2, 2)] * 3, 60)
    model = fit(system, x, ambient + 3 / np.linalg.norm(x, axis=1) + 0.01 * noise(60))
    far, _ = model.mean_and_std([[0, 0, 1e6]])
    assert far == pytest.approx(ambient, abs=0.03 if ambient else 1e-4)


@pytest.mark.parametrize(("count", "sharpness"), [(12, 20), (20, 20), (15, 60)])
def test_a_measured_source_cannot_disagree_with_the_equation(count, sharpness):
    steps = (np.arange(count) + 0.5) / count
    x = np.stack(np.meshgrid(steps, steps), -1).reshape(-1, 2)
    bump = exp(-sharpness * ((x[:, 0] - 0.4) ** 2 + (x[:, 1] - 0.55) ** 2))
    system = PDESystem("Δu = f", "x y", "u f", conditions="u = 0 on boundary", region=Box(x=(0, 1), y=(0, 1)))
    assert fit(system, x, bump, outputs="f").mean_and_std(x, "f")[0] == pytest.approx(bump, abs=0.02)


@pytest.fixture
def ring():
    x = points_in(laplace(RING), [(-2, 2)] * 2, 96)
    return x, log(hypot(*x.T)) + x[:, 0] + 0.01 * noise(96)


def test_one_bad_sensor_on_a_region_does_not_discredit_the_others(ring):
    (x, y), sensors = ring, np.arange(96) % 8
    model = fit(laplace(RING), x, y + 2.0 * (sensors == 3), groups=sensors)
    offsets = np.array([float(model.offsets[number]) for number in range(8)])
    assert abs(offsets[3] - 2) < 0.02 and abs(np.delete(offsets, 3)).max() < 0.02


def test_a_prior_on_the_variance_acts_on_a_region(ring):
    model = fit(laplace(RING, "u = log(2) + x on rim"), *ring, variance_prior=LogNormalPrior(log(50), 0.01))
    assert model.covar_module.variance.item() == pytest.approx(50, rel=0.05)
