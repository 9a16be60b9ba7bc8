"""Regions and conditions together with measurements."""

import pickle

import matplotlib
import numpy as np
import pytest
import torch
from numpy import cos, exp, pi, sin
from scipy.optimize import brentq

from benchmarks.problems.series import dipole
from gpytorch_epgp import FitWarning, MissingSourcesWarning, PDESystem, fit, load, plot, save, systems
from gpytorch_epgp.regions import Ball, Box
from tests.compat.cases import Exact, train
from tests.regions.helpers import RING, error_and_coverage, laplace, points_in

pytestmark = pytest.mark.filterwarnings("error::gpytorch_epgp.FitWarning")


def noisy_fit(system, box, truth, count, noise, draw=0, **options):
    x, new = np.split(points_in(system, box, count + 300), [count])
    y = truth(*x.T)
    return fit(system, x, y + noise * np.random.default_rng(draw).normal(size=y.shape), **options), new


def ring(x, y):
    return np.log(np.hypot(x, y) / 2) + x * (1 - 4 / (x**2 + y**2)) / 10


RATE = brentq(lambda k: k * np.tan(k / 2) - 2, 0.1, 3.1)
BEAM = brentq(lambda k: cos(k) * np.cosh(k) - 1, 4, 5)
UNIT = [(0, 1)] * 2
CASES = {
    "dipole": (
        systems.magnetostatic(3, region=Box() - Ball(x=0, y=0, z=0, radius=0.5)),
        [(-1.5, 1.5)] * 3,
        dipole,
    ),
    "ring": (laplace(RING), [(-2, 2)] * 2, ring),
    "ring with one side stated": (laplace(RING, "u = 0 on rim"), [(-2, 2)] * 2, ring),
    "Robin on both sides": (
        PDESystem("u_t = 0.1*u_xx", "x t", conditions="u_n + 2*u = 0 at x = 0, 1"),
        UNIT,
        lambda x, t: cos(RATE * (x - 0.5)) * exp(-0.1 * RATE**2 * t),
    ),
    "walls with advection": (
        PDESystem("u_t + u_x = 0.2*u_xx", "x t", conditions="u = 0 at x = 0, 1"),
        UNIT,
        lambda x, t: exp(2.5 * x - (1.25 + 0.2 * pi**2) * t) * sin(pi * x),
    ),
    "clamped at both ends": (
        PDESystem("u_tt + 0.01*u_xxxx = 0", "x t", conditions="u = u_x = 0 at x = 0, 1"),
        UNIT,
        lambda x, t: (
            (cos(BEAM * (x - 0.5)) - np.cosh(BEAM * (x - 0.5)) * cos(BEAM / 2) / np.cosh(BEAM / 2))
            * cos(0.1 * BEAM**2 * t + 0.3)
        ),
    ),
    "a wall with a value": (
        systems.heat(1, conditions="u = 2 at x = 0"),
        UNIT,
        lambda x, t: 2 + 3 * sin(2 * x) * exp(-4 * t),
    ),
    "exceptional solutions": (
        systems.curl_free(3, conditions="u = 0 at z = 0"),
        [(0, 1)] * 3,
        lambda x, y, z: np.stack([z * cos(x), cos(2 * y), sin(x)], -1),
    ),
}


# The errors of a single mode move together, so one draw of the noise says little about its error bars.
DRAWS = {"clamped at both ends": 3}


@pytest.mark.parametrize("name", CASES)
def test_measurements_decide_what_is_not_stated(name):
    system, box, truth = CASES[name]
    fits = (noisy_fit(system, box, truth, 80, 0.01, draw) for draw in range(DRAWS.get(name, 1)))
    errors, covered = np.transpose([error_and_coverage(model, new, truth) for model, new in fits])
    assert errors.max() < 0.03 and covered.mean() > 0.8


def test_the_field_above_a_survey_decays():
    def anomaly(x, y, z):
        return (z + 1) / (x**2 + y**2 + (z + 1) ** 2) ** 1.5

    model, _ = noisy_fit(
        systems.laplace(3, region=Box(z=(0, None))), [(-4, 4), (-4, 4), (0, 0.1)], anomaly, 300, 1e-3
    )
    above = np.array([[0, 0, 1.0], [0, 0, 3.0]])
    assert np.abs(model.predict(above).mean.detach().numpy() - anomaly(*above.T)).max() < 0.02


def test_a_parameter_of_the_equation_is_learned_when_only_one_solution_is_left():
    system = PDESystem(
        "u_t = k*u_xx + cos(4*x)", "x t", "u", {"k": 0.2}, ["u_x = 0 at x = 0, pi/4", "u = 0 at t = 0"]
    )
    model, _ = noisy_fit(
        system, [(0, pi / 4), (0, 0.5)], lambda x, t: cos(4 * x) * (1 - exp(-8 * t)) / 8, 30, 1e-3, learn="k"
    )
    assert abs(model.params["k"] - 0.5) < 3 * model.param_errors["k"] < 0.02


def test_a_parameter_of_a_condition_is_learned_and_stays_frozen(tmp_path):
    def truth(x, y):
        return 1 - np.log(np.hypot(x, y) / 0.5) * 3 / (0.5 + 3 * np.log(4))

    system = laplace(RING, "u = 1 on core", "u_n + h*u = 0 on rim", params={"h": 1})
    model, new = noisy_fit(system, [(-2, 2)] * 2, truth, 30, 0.01, learn="h")
    assert abs(model.params["h"] - 3) < 3 * model.param_errors["h"] < 1
    save(model, tmp_path / "ring.pt")
    assert error_and_coverage(load(tmp_path / "ring.pt"), new, truth)[1] > 0.9
    model.covar_module.params["h"] = 5.0
    with pytest.raises(ValueError, match="fit again"):
        model(new)


@pytest.mark.parametrize("modulus", ["77611", "77611.94029850747"])
def test_elasticity_that_rounding_made_anisotropic_says_so(modulus):
    """With 52000/0.67 it is isotropic. The first value leaves it no sources, and the second too few."""
    along, across, shear = f"{modulus}*(u_x + 0.33*v_y)", f"{modulus}*(v_y + 0.33*u_x)", "26000*(u_y + v_x)"
    equations = [f"({along})_x + ({shear})_y = 0", f"({shear})_x + ({across})_y = 0"]
    conditions = [f"{along}*nx + {shear}*ny = 0 on holes", f"{shear}*nx + {across}*ny = 0 on holes"]
    plate = Box(x=(-2, 2), y=(-2, 2)) - Ball(x=0, y=0, radius=0.5)
    system = PDESystem(equations, "x y", "u v", region=plate, conditions=conditions)
    with pytest.warns(FitWarning) as caught:
        noisy_fit(system, [(-2, 2)] * 2, lambda x, y: np.stack([x + x / (x**2 + y**2), -y], -1), 150, 0.002)
    assert any(each.category is MissingSourcesWarning and "E and nu" in str(each.message) for each in caught)


def test_a_system_without_sources_warns_on_a_ring():
    with pytest.warns(MissingSourcesWarning):
        noisy_fit(
            systems.divergence_free(2, region=RING),
            [(-2, 2)] * 2,
            lambda x, y: np.stack([-y, x], -1),
            30,
            0.01,
        )


@pytest.fixture(scope="module")
def half_stated():
    with pytest.warns(UserWarning, match="open"):
        return fit(laplace(RING, "u = 1 + x on rim"))


def test_as_prior_carries_the_conditions_into_a_plain_model(half_stated):
    mean, kernel = half_stated.as_prior()
    x = torch.from_numpy(points_in(kernel.system, [(-2, 2)] * 2, 70))
    y = 1 + x[:, 0] + torch.from_numpy(ring(*x.numpy().T))
    model = train(Exact(x[:50], y[:50], kernel, 1e-6, mean=mean), 3)
    rim = 2 * torch.tensor([[0.6, 0.8], [-1.0, 0.0]])
    assert (model(rim).mean - 1 - rim[:, 0]).abs().max() < 1e-5
    assert (model(x[50:]).mean - y[50:]).abs().max() < 0.01
    assert half_stated.covar_module.variance.item() == 1


def test_files_pickles_and_samples_keep_the_region_and_the_conditions(half_stated, tmp_path):
    save(half_stated, tmp_path / "ring.pt")
    x = torch.tensor([[0.0, 2.0], [1.0, 0.0]])
    for clone in (load(tmp_path / "ring.pt"), pickle.loads(pickle.dumps(half_stated))):
        assert torch.allclose(clone(x).mean, half_stated(x).mean) and str(clone.summary()) == str(
            half_stated.summary()
        )
        assert clone.covar_module.system == half_stated.covar_module.system
    samples = half_stated.sample_functions(20, generator=0)(x)
    assert (samples[:, 0] - 1).abs().max() < 1e-5 and samples[:, 1].std() > 1e-2


def test_plots_blank_the_hole_and_draw_the_boundary(half_stated):
    matplotlib.use("Agg")
    mesh, outline = plot.mean(half_stated, resolution=21).collections
    assert mesh.get_array().mask[10, 10] and not mesh.get_array().mask[10, 16]
    radii = np.hypot(*outline.get_paths()[0].vertices.T)
    assert np.minimum(abs(radii - 2), abs(radii - 0.5)).max() < 0.02 and np.ptp(radii) > 1
    matplotlib.pyplot.close("all")


def test_mixed_conditions_on_an_ellipse_can_be_given_as_data():
    angles = (torch.arange(24) + 0.5) * 2 * torch.pi / 24
    circle, axes = torch.stack([angles.cos(), angles.sin()], -1), torch.tensor([1.0, 0.5])
    points, normals = circle * axes, torch.nn.functional.normalize(circle / axes)
    x, y = points.unbind(-1)
    slopes = (torch.stack([3 * x**2 - 3 * y**2, -6 * x * y], -1) * normals).sum(-1)
    is_neumann = x > 0
    outputs = ["u"] + [f"{nx}*u_x + {ny}*u_y" for nx, ny in normals[is_neumann].tolist()]
    rows = torch.column_stack([points, torch.where(is_neumann, is_neumann.cumsum(0), 0)])
    values = torch.where(is_neumann, slopes, x**3 - 3 * x * y**2)
    model = fit(systems.laplace(2), rows, values, outputs=outputs, indexed=True, noise=0)
    assert (model.predict(points / 2).mean - (x**3 - 3 * x * y**2) / 8).abs().max() < 1e-3
