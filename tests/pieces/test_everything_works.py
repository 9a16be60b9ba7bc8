"""Each new kind of system, fitted to measurements with a learned parameter, has all that a model has."""

import copy
import functools
import pickle
from typing import NamedTuple

import gpytorch
import matplotlib
import numpy as np
import pytest
import torch
from matplotlib import pyplot
from scipy import special

from gpytorch_epgp import FieldGP, PDESystem, Sensors, fit, fit_batch, load, pde_residual, plot, save
from gpytorch_epgp.regions import Ball, Box, Slit

pytestmark = pytest.mark.filterwarnings("error::gpytorch_epgp.FitWarning")
NOISE = 0.01


class Kind(NamedTuple):
    system: PDESystem
    truth: object
    box: list
    learned: dict
    integral: tuple


def layers():
    known = ["T = 1 at x = 0", "T = 0 at x = 2"]
    foam = {Box(x=(1, 2), name="foam"): {"k": 0.2}}
    system = PDESystem("(k*T_x)_x = 0", "x", "T", {"k": 1}, known, region=Box(x=(0, 2)), materials=foam)
    return Kind(
        system,
        lambda x: np.minimum(1 - x / 4, 1.5 - 0.75 * x),
        [(0, 2)],
        {"foam.k": 1 / 3},
        ("T inside", 1.25),
    )


def inclusion():
    def truth(x, y):
        return x * (1 - 0.5 * np.minimum(0.25 / (x**2 + y**2), 1))

    core, disc = {Ball(x=0, y=0, radius=0.5, name="core"): {"k": 2}}, Ball(x=0, y=0, radius=1)
    system = PDESystem("div(k*grad(T)) = 0", "x y", "T", {"k": 1}, region=disc, materials=core)
    return Kind(system, truth, [(-0.7, 0.7)] * 2, {"core.k": 3}, ("k*T_n at x = 0 for -0.5 < y < 0.5", 1.5))


def hidden_source():
    def truth(x, y):
        return (np.log(np.hypot(x + 0.6, y + 0.2)) - np.log(np.hypot(x - 0.6, y + 0.2))) / np.pi

    params, land = {"Q": 1, "a": 0.4, "b": 0.1}, Box(x=(0, None))
    system = PDESystem("Δs = -Q*delta(x - a, y - b)", "x y", "s", params, "s = 0 at x = 0", region=land)
    flux = "s_n at (x - 0.6)^2 + y^2 = 0.25"
    return Kind(system, truth, [(0, 1.5), (-1, 1)], {"Q": 2, "a": 0.6, "b": -0.2}, (flux, -2))


def slit():
    def truth(x, y):
        return np.sign(x) * np.sqrt((x + 1j * y) ** 2 + 0.25).real

    region = Box(x=(-1, 1), y=(-1, 1)) - Slit([(0, -0.5), (0, 0.5)], name="wall")
    system = PDESystem("Δh = 0", "x y", "h", conditions="h_n = 0 on wall", region=region)
    return Kind(system, truth, [(-1, 1)] * 2, {}, ("h*nx on wall", -np.pi / 4))


def round_rod():
    def truth(r, t):
        return special.j0(2 * r) * np.exp(-1.2 * t) + 0.5 * special.j0(4 * r) * np.exp(-4.8 * t)

    system = PDESystem("u_t = D*(u_rr + u_r/r)", "r t", "u", {"D": 0.5}, region=Box(r=(0, 1), t=(0, 1)))
    total = np.pi * (special.j1(2) * np.exp(-0.6) + special.j1(4) * np.exp(-2.4) / 4)
    return Kind(system, truth, [(0.01, 1), (0, 1)], {"D": 0.3}, ("u inside at t = 0.5", total))


def sudden_start():
    known, ground = ["u = 0 at t = 0", "u = 1 at x = 0"], Box(x=(0, None), t=(0, 1))
    system = PDESystem("u_t = D*u_xx", "x t", "u", {"D": 0.5}, known, region=ground)
    flux = ("u_n at x = 0 for 0.25 < t < 1", 1 / np.sqrt(0.3 * np.pi))
    return Kind(
        system, lambda x, t: special.erfc(x / np.sqrt(1.2 * t)), [(0, 1), (0.01, 1)], {"D": 0.3}, flux
    )


def points(kind, count, seed):
    return np.random.default_rng(seed).uniform(*np.transpose(kind.box), (count, len(kind.box)))


def refit(kind, seed=0):
    x = points(kind, 60, seed)
    y = kind.truth(*x.T) + np.random.default_rng(seed).normal(0, NOISE, len(x))
    return fit(kind.system, x, y, learn=list(kind.learned))


@functools.cache
def fitted(make):
    return make(), refit(make())


@pytest.mark.parametrize("make", [layers, inclusion, hidden_source, slit, round_rod, sudden_start])
def test_a_model_of_this_kind(make, tmp_path):
    kind, model = fitted(make)
    x = points(kind, 50, 1)
    mean, std = model.mean_and_std(x)
    assert np.abs(mean - kind.truth(*x.T)).mean() < NOISE
    assert np.mean(np.abs(mean - kind.truth(*x.T)) < 3 * std) > 0.9
    for name, value in kind.learned.items():
        assert abs(model.params[name] - value) < 3.5 * model.param_errors[name] < abs(value)
    total, deviation = model.integral(kind.integral[0])
    assert abs(total - kind.integral[1]) < 3.5 * deviation + 1e-9 < 0.3 * abs(total)
    assert pde_residual(model, x).relative.max() < 1e-6

    save(model, tmp_path / "model.pt")
    restated = copy.deepcopy(model)
    restated.load_state_dict(model.state_dict())
    for twin in (load(tmp_path / "model.pt"), pickle.loads(pickle.dumps(model)), restated):
        np.testing.assert_allclose(twin.mean_and_std(x), (mean, std), rtol=1e-6, atol=1e-9)

    differences = Sensors(np.stack([x[:25], x[25:]], 1), np.tile([[1.0], [-1.0]], (25, 1, 1)))
    np.testing.assert_allclose(model.mean_and_std(differences)[0], mean[:25] - mean[25:], atol=1e-8)

    inputs = torch.as_tensor(x)
    with torch.no_grad():
        samples, posterior = model.sample_functions(200, generator=0)(inputs), model(inputs)
        np.testing.assert_allclose(samples.std(0), posterior.stddev, rtol=0.4, atol=1e-6)
        np.testing.assert_allclose(samples.mean(0), mean, atol=0.5 * std.max() + 1e-9)
        prior_mean, kernel = model.as_prior()
        own = FieldGP(model.train_inputs[0], model.train_targets, kernel, prior_mean).eval()
        own.noise = model.noise
        np.testing.assert_allclose(own(inputs).mean, mean, atol=1e-6)
    assert isinstance(kernel, gpytorch.kernels.Kernel)

    matplotlib.use("Agg")
    axes = plot.mean(model, resolution=12)
    assert axes.has_data()
    pyplot.close("all")


@pytest.mark.parametrize("make", [layers, hidden_source, sudden_start])
def test_sensors_as_measurements(make):
    kind = make()
    starts, ends = points(kind, 40, 2), points(kind, 40, 3)
    sensors = Sensors(np.stack([starts, ends], 1), np.full((40, 2, 1), 0.5))
    y = (kind.truth(*starts.T) + kind.truth(*ends.T)) / 2 + np.random.default_rng(0).normal(0, NOISE, 40)
    model = fit(kind.system, sensors, y, learn=list(kind.learned))
    for name, value in kind.learned.items():
        assert abs(model.params[name] - value) < 3.5 * model.param_errors[name] < abs(value)


@pytest.mark.parametrize("make", [layers, round_rod, hidden_source])
def test_a_batch_is_refused(make):
    kind = make()
    with pytest.raises(ValueError, match="fit"):
        fit_batch(kind.system, points(kind, 10, 0), np.ones((3, 10)))
