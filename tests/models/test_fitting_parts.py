"""The parts of `fit`, each on its own."""

import math

import pytest
import torch
from gpytorch.priors import NormalPrior

from gpytorch_epgp import MeasureKernel, PDESystem, fit, systems
from gpytorch_epgp.fitting.atom_basis import AtomBasis
from gpytorch_epgp.fitting.evidence import Evidence
from gpytorch_epgp.fitting.identifiability import tells_branches_apart
from gpytorch_epgp.fitting.newton import minimise
from gpytorch_epgp.fitting.objective import Objective
from gpytorch_epgp.fitting.pursuit import Pursuit, Rival
from gpytorch_epgp.fitting.regression import Model
from gpytorch_epgp.fitting.task import Request
from gpytorch_epgp.fitting.variances import Spectrum
from gpytorch_epgp.kernels.measure import _RAW_UNIT
from gpytorch_epgp.observations.measurements import Observations
from gpytorch_epgp.observations.noise import neighbour_correlation
from gpytorch_epgp.observations.rows import Rows
from tests.models.fields import heat_pulse


def prepared(kernel, x, y):
    request = Request(Observations.of(x, y, kernel.columns), None, 0, lambda: None, None)
    with torch.no_grad():
        return request.task_for(kernel)


def measure_loss(points, count):
    system = PDESystem("u_t - kappa*u_xx = sin(x)", coords="x t", params={"kappa": 0.2})
    priors = {"kappa": NormalPrior(0.1, 0.05)}
    kernel = MeasureKernel(system, count, outputs=["u", "u_x"], learn="kappa", param_priors=priors)
    x = torch.rand(points, 2)
    task, mean = prepared(kernel, x, torch.stack([heat_pulse(x), x[:, 0]], 1) + 0.1 * torch.randn(points, 2))
    kernel.set_spread(3.0)
    measured = Model(kernel, mean, lambda: Rows.measured(task.data, task.sizes))
    with torch.no_grad():
        return Evidence(measured, Spectrum(kernel), task, [kernel.params.raw("kappa")])


@pytest.mark.parametrize(
    ("points", "count"), [(15, 30), (60, 8), (700, 8)], ids=["wide", "tall", "compressed"]
)
def test_the_loss_and_its_gradient_are_those_of_autograd(points, count):
    loss, log_noise = measure_loss(points, count), torch.tensor([-2.0, -3.0])
    kernel = loss.measured.kernel
    objective = Objective(kernel, loss.measured.mean, loss.task)
    with torch.no_grad():
        point = loss.at(loss.vector(log_noise))
        gradient = loss.derivatives(point)[0]
        objective.log_ratios.copy_(log_noise)
    expected = objective(loss.task.data)
    slopes = torch.autograd.grad(expected, [kernel.raw_coefficients, objective.log_ratios, *loss.parameters])
    assert point.loss == pytest.approx(expected.item(), abs=1e-5)
    expected = torch.cat([slopes[0][loss.variances.rows].flatten() / _RAW_UNIT, slopes[1], slopes[2][None]])
    assert torch.allclose(gradient, expected, rtol=1e-3, atol=1e-4)


@torch.no_grad()
def test_a_few_newton_steps_are_nearly_as_good_as_many():
    loss = measure_loss(60, 40)
    _, few, _, gain = minimise(loss, torch.tensor([-7.0, -7.0]), 10, 0.1)
    _, many, hessian, _ = minimise(loss, loss.assign(few.vector), 100, 1e-4)
    assert gain > 10 and few.loss - 3 < many.loss <= few.loss
    assert (torch.linalg.eigvalsh(hessian) > 0).all()


def pursuit_of(x, y):
    kernel = MeasureKernel(systems.wave(1))
    task, mean = prepared(kernel, x, y)
    basis = AtomBasis(kernel, mean, task.data, task.sizes, 0.0)
    dictionary = {number: torch.linspace(0.3, 15, 40)[:, None] for number in range(len(kernel.sheets))}
    return Pursuit(basis, dictionary, [9] * len(dictionary), task.tick)


@torch.no_grad()
def test_the_pursuit_finds_frequencies_to_rounding():
    x = torch.rand(60, 2)
    pursuit = pursuit_of(x, torch.sin(7 * (x[:, 0] - x[:, 1])) + 0.3 * torch.cos(19 * x.sum(1)))
    pursuit.run()
    found = [(raw * pursuit.basis.units[n]).abs().item() for n, raw in pursuit.best.atoms.frequencies.items()]
    assert pursuit.is_exact and pursuit.is_trustworthy and sorted(found) == pytest.approx([7, 19], abs=1e-10)


@torch.no_grad()
def test_the_pursuit_gives_up_soon_against_a_good_rival():
    x = torch.rand(200, 2)
    y = (x[:, 0] - x[:, 1]).abs() + 0.01 * torch.randn(200)
    alone, opposed = pursuit_of(x, y), pursuit_of(x, y)
    alone.run()
    opposed.run(Rival(alone.loss - 200, alone.best.atoms.noise, 20.0))
    assert opposed.fit.atoms.count <= 2 < alone.fit.atoms.count


def test_one_snapshot_tells_heat_but_not_waves():
    x = torch.rand(20, 2) * torch.tensor([1, 0])
    for system, is_told in [(systems.heat(1), True), (systems.wave(1), False)]:
        kernel = MeasureKernel(system)
        assert tells_branches_apart(kernel, Observations.of(x, x[:, 0], kernel.columns)) == is_told


def test_neighbours_tell_structure_from_noise():
    x = torch.rand(400, 2)
    assert neighbour_correlation(x, torch.sin(9 * x[:, 0])) > 0.9
    assert neighbour_correlation(x, torch.randn(400)) < 0.2


def test_outputs_keep_their_own_noise_but_none_is_written_off_for_a_wrong_equation():
    angle = torch.linspace(0, 2 * math.pi, 120)
    x = torch.stack([angle.cos(), angle.sin()], 1) * (1 + 0.3 * torch.sin(5 * angle))[:, None]
    flow, noise = torch.stack([x[:, 1].sin(), x[:, 0].cos()], 1), torch.randn(120, 2)
    unequal = fit(systems.divergence_free(2), x, flow + noise * torch.tensor([0.003, 0.1])).noise.sqrt()
    assert unequal.tolist() == pytest.approx([0.003, 0.1], rel=0.3)
    wrong = fit(systems.magnetostatic(2), x, flow + x**2 + 0.003 * noise).noise.sqrt()
    assert wrong.max() < 3 * wrong.min()
