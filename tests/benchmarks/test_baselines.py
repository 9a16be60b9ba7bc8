import math
from functools import partial

import pytest
import torch
from torch.testing import assert_close

from benchmarks import problems
from benchmarks.baselines import PINN, RBFGP, RFFGP, LiteralEPGP
from benchmarks.baselines.literal import KINDS
from benchmarks.baselines.residuals import Residuals
from benchmarks.baselines.varieties import maxwell_multipliers

COVERED = [
    partial(problems.wave_pulse, speed=0.7),
    partial(problems.wave_pulse, dim=3),
    problems.maxwell_dipole_pulse,
    problems.laplace_point_source,
    partial(problems.laplace_point_source, dim=3),
    problems.helmholtz_point_source,
    problems.heat_1d,
]


def relative_error(model):
    x, y = model.problem.x_test[::7], model.problem.y_test[::7]
    prediction = model.predict(x)
    assert prediction.shape == y.shape
    return (prediction - y).norm() / y.norm()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("make_problem", COVERED)
def test_literal_features_solve_the_equations_and_training_lowers_the_loss(make_problem, kind):
    problem = make_problem(15)
    model = LiteralEPGP(problem, kind=kind, num_frequencies=12, variance=0.5, frequency_lr=1e-3)
    first = model.step()
    assert model.train(5).step() < first
    weights = torch.randn(12, dtype=torch.complex128)
    residuals = Residuals(problem)(lambda x: (weights @ model.features(x)).real, problem.x)
    assert residuals.abs().max() < 1e-11 * model.features(problem.x).abs().max()


def test_maxwell_multipliers_are_the_papers_six():
    x, y, z, t = 2.0, 3.0, 6.0, 7.0
    paper = [
        [x * z, y * z, z * z - t * t, y * t, -x * t, 0],
        [-y * y - z * z, x * y, x * z, 0, z * t, -y * t],
        [x * y, y * y - t * t, y * z, -z * t, 0, x * t],
        [-y * t, x * t, 0, x * z, y * z, z * z - t * t],
        [z * t, 0, -x * t, x * y, y * y - t * t, y * z],
        [0, -z * t, y * t, -y * y - z * z, x * y, x * z],
    ]
    ours = maxwell_multipliers(torch.tensor([x, y, z, t]).expand(1, 6, 4))[0]
    assert sorted(ours.tolist()) == sorted(paper)


@pytest.mark.parametrize("factor_data", [False, True])
def test_literal_loss_and_mean_match_a_dense_solve(factor_data):
    problem = problems.maxwell_dipole_pulse(3)
    model = LiteralEPGP(problem, num_frequencies=24, noise=0.01, factor_data=factor_data)
    phi, y = model.features(problem.x), problem.y.flatten() + 0j
    covariance = phi.mH @ phi / 24 + 0.01 * torch.eye(18)
    solved = torch.linalg.solve(covariance, y)
    assert_close(model.loss(), ((y @ solved).real + covariance.slogdet()[1]) / 2)
    x = problem.x_test[:5]
    assert_close(model.predict(x), (model.features(x).mH @ phi @ solved / 24).real.reshape(5, 6))


@pytest.mark.parametrize("tied", [True, False])
def test_only_tied_waves_are_even_in_time(tied):
    problem = problems.wave_pulse(20)
    model = LiteralEPGP(problem, num_frequencies=16, tie_branches=tied)
    mirrored = model.predict(problem.x * torch.tensor([1, 1, -1]))
    assert torch.allclose(model.predict(problem.x), mirrored) == tied


def test_a_failed_factorisation_stops_training_at_the_last_good_parameters():
    problem = problems.laplace_point_source(20)
    model = LiteralEPGP(problem, frequency_lr=1e4)
    before = model.predict(problem.x)
    assert "Cholesky" in model.train().stopped
    assert_close(model.predict(problem.x), before)


def test_literal_refuses_other_systems():
    with pytest.raises(ValueError, match="No literal baseline"):
        LiteralEPGP(problems.stokes())


def test_pinn_learns_with_adam_then_lbfgs():
    model = PINN(problems.stokes(30), depth=2, width=16, collocation_points=30, adam_steps=5, lbfgs_steps=60)
    assert relative_error(model.train()) < 0.25
    assert model.steps_taken == 65


@pytest.mark.parametrize("make_model", [RBFGP, partial(RFFGP, num_frequencies=32, steps=50)])
def test_stock_models_fit_and_report_variances_in_the_units_of_the_data(make_model):
    torch.set_default_dtype(torch.float32)
    problem = problems.stokes(80, noise=0.03)
    model = make_model(problem).train()
    assert relative_error(model) < 0.15
    noise = 0.03 * problem.y_test.square().mean().sqrt()
    x = problem.x_test[:50]
    learned = (model.variance(x) - model.variance(x, with_noise=False)).sqrt()
    assert (learned / noise).log().abs().max() < math.log(1.5)
