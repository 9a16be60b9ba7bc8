"""Learned parameters are found from a wrong start, with standard errors that mean what they say."""

import math

import numpy as np
import pytest
import torch
from gpytorch.priors import NormalPrior, UniformPrior

from benchmarks import problems
from gpytorch_epgp import EPGPKernel, PDESystem, SEPGPKernel, UndeterminedParameterWarning, fit, systems
from tests.models.fields import heat_pulse, system_of

pytestmark = pytest.mark.filterwarnings("error::gpytorch_epgp.UndeterminedParameterWarning")


def assert_found(model, name, truth, precision):
    value, error = model.covar_module.params[name].item(), model.param_errors[name]
    assert abs(value - truth) < 4 * error
    assert error < precision * truth


def noisy(y):
    return y + 0.01 * y.std() * torch.randn_like(y)


@pytest.mark.parametrize("start", [0.5, 2.0])
def test_wave_speed(start):
    problem = problems.wave_pulse(150, noise=0.01)
    assert_found(fit(system_of(problem, c=start), problem.x, problem.y, learn=["c"]), "c", 1.0, 0.01)


def test_diffusivity():
    x = torch.rand(80, 2)
    assert_found(
        fit(systems.heat(1, kappa=0.2), x, noisy(heat_pulse(x)), learn=["kappa"]), "kappa", 0.1, 0.03
    )


@pytest.mark.parametrize("kernel", [None, EPGPKernel])
def test_a_prior_that_rules_values_out(kernel):
    x = torch.rand(60, 2)
    y = noisy(heat_pulse(x))

    def fitted(start):
        system = systems.heat(1, kappa=start)
        options = {"learn": ["kappa"], "param_priors": {"kappa": UniformPrior(0.09, 0.15)}}
        return fit(system, x, y, **options) if kernel is None else fit(kernel(system, **options), x, y)

    assert_found(fitted(0.14), "kappa", 0.1, 0.03)
    with pytest.raises(ValueError, match=r"kappa_prior.* rules out \[0.2\]. Start inside"):
        fitted(0.2)


@pytest.mark.parametrize("start", [6.0, 24.0])
def test_wavenumber(start):
    x, angles = torch.rand(100, 2), torch.rand(7) * 2 * math.pi
    y = torch.cos(12 * x @ torch.stack([angles.cos(), angles.sin()]) + torch.randn(7)).sum(1)
    assert_found(fit(systems.helmholtz(2, k=start), x, noisy(y), learn=["k"]), "k", 12.0, 0.005)


def test_damping_and_frequency_together():
    t = torch.rand(60) * 20
    system = PDESystem("u_tt + g*u_t + w^2*u = 0", params={"g": 0.15, "w": 6.0})
    model = fit(
        system, t, noisy(torch.exp(-0.15 * t) * torch.cos(math.sqrt(9 - 0.15**2) * t)), learn=["g", "w"]
    )
    assert_found(model, "g", 0.3, 0.02)
    assert_found(model, "w", 3.0, 0.002)


@pytest.mark.parametrize("field", [heat_pulse, lambda x: torch.sin(3 * x[:, 0]) * torch.exp(-0.9 * x[:, 1])])
def test_noise_free_data_gives_a_small_error_and_no_warning(field):
    x = torch.rand(40, 2)
    assert_found(fit(systems.heat(1, kappa=0.05), x, field(x), learn=["kappa"]), "kappa", 0.1, 1e-3)


def test_a_parameter_of_the_source():
    t = torch.rand(30) * 5
    model = fit(PDESystem("u_t + u = a*sin(t)", params={"a": 1}), t, noisy(t.sin() - t.cos()), learn=["a"])
    assert_found(model, "a", 2.0, 0.02)


def test_a_few_plane_waves_pin_the_speed_down():
    x = torch.rand(150, 3)
    y = noisy(torch.sin(x @ torch.tensor([6.0, 8, -15])) + torch.cos(4 * x[:, 0] - 6 * x[:, 2]))
    model = fit(systems.wave(2, c=3), x, y, learn=["c"])
    assert isinstance(model.covar_module, SEPGPKernel)
    assert_found(model, "c", 1.5, 1e-3)


def test_with_learned_frequencies():
    x = torch.rand(80, 2)
    y = noisy(torch.sin(5 * (x[:, 0] - 0.7 * x[:, 1])))
    assert_found(fit(SEPGPKernel(systems.wave(1, c=1.4), 4, learn=["c"]), x, y), "c", 0.7, 0.01)


def test_the_standard_error_matches_least_squares():
    t, deviation = torch.linspace(0, 3, 200), 0.01
    y = 2 * torch.exp(-0.8 * t) + deviation * torch.randn(200)
    model = fit(PDESystem("u_t = -a*u", params={"a": 0.4}), t, y, learn=["a"], noise=deviation**2)
    jacobian = torch.stack([-2 * t * torch.exp(-0.8 * t), torch.exp(-0.8 * t)], 1)
    expected = deviation * torch.linalg.inv(jacobian.T @ jacobian)[0, 0].sqrt()
    assert model.param_errors["a"] == pytest.approx(expected.item(), rel=0.05)


def test_one_snapshot_does_not_determine_the_diffusivity():
    x = torch.stack([torch.rand(40), torch.zeros(40)], 1)
    with pytest.warns(UndeterminedParameterWarning, match="kappa"):
        fit(systems.heat(1), x, noisy(heat_pulse(x)), learn=["kappa"])


def test_two_parameters_that_act_as_one_are_undetermined():
    x = torch.rand(50, 2)
    system = PDESystem("rho*u_t = k*u_xx", coords="x t", params={"rho": 2, "k": 0.3})
    with pytest.warns(UndeterminedParameterWarning):
        fit(system, x, noisy(heat_pulse(x)), learn=["rho", "k"], charts=["x"])


def test_a_prior_determines_what_the_data_cannot():
    x = torch.stack([torch.rand(40), torch.zeros(40)], 1)
    priors = {"kappa": NormalPrior(0.5, 0.05)}
    model = fit(systems.heat(1), x, noisy(heat_pulse(x)), learn=["kappa"], param_priors=priors, charts=["x"])
    assert model.covar_module.params["kappa"].item() == pytest.approx(0.5, rel=0.01)
    assert model.param_errors["kappa"] == pytest.approx(0.05, rel=0.05)


@pytest.mark.parametrize(("seed", "phases"), [(2, (0.3, 1, 2)), (3, (0, 0, 0)), (6, (1.3, -1, 0.4))])
def test_three_standing_modes_tell_a_stiffness(seed, phases):
    generator = np.random.default_rng(seed)
    points = generator.uniform([0, 0], [0.8, 0.1], (200, 2))
    x, t = points.T
    modes = zip(np.arange(1, 4) * math.pi / 0.8, (1e-3, 4e-4, 1.5e-4), phases, strict=True)
    w = sum(size * np.sin(k * x) * np.cos(19.3**0.5 * k**2 * t + phase) for k, size, phase in modes)
    beam = PDESystem("w_tt + b*w_xxxx = 0", coords="x t", params={"b": 10})
    assert_found(fit(beam, points, generator.normal(w, 1e-5), learn=["b"]), "b", 19.3, 0.01)
