"""The engine with rows that are given, against dense algebra."""

import math

import pytest
import torch
from torch.distributions import MultivariateNormal

from gpytorch_epgp import MeasureKernel, systems
from gpytorch_epgp.fitting import evidence as evidence_module
from gpytorch_epgp.fitting.evidence import Evidence, Given
from gpytorch_epgp.fitting.regression import Model
from gpytorch_epgp.fitting.task import Request
from gpytorch_epgp.fitting.variances import Spectrum
from gpytorch_epgp.linalg.ridge import Ridge
from gpytorch_epgp.observations.columns import Columns
from gpytorch_epgp.observations.measurements import Observations
from gpytorch_epgp.observations.rows import Rows
from tests.models.fields import heat_pulse

LOG_NOISE = torch.tensor([-4.0, -5.0], dtype=torch.float64)


@pytest.fixture(params=[4, 30], ids=["tall", "wide"])
def evidence(request):
    kernel = MeasureKernel(systems.heat(1, kappa=0.2), request.param, learn="kappa")
    x, edge = torch.rand(40, 2), torch.rand(6, 2) * torch.tensor([0, 1])
    data = Observations.of(x, heat_pulse(x) + 0.1 * torch.randn(40), kernel.columns)
    with torch.no_grad():
        task, mean = Request(data, None, 0, lambda: None, None).task_for(kernel)
        kernel.set_spread(3.0)
        known = Rows.measured(Observations.of(edge, heat_pulse(edge), kernel.columns), task.sizes)
        given = Given(
            Model(kernel, mean, lambda: known), 1e-4, 1e-2, torch.full((kernel.dictionary_size,), 1e9), 6
        )
        measured = Model(kernel, mean, lambda: Rows.measured(data, task.sizes))
        return Evidence(measured, Spectrum(kernel), task, [kernel.params.raw("kappa")], given)


@torch.no_grad()
def test_the_loss_is_that_of_the_measurements_given_the_conditions(evidence, monkeypatch):
    monkeypatch.setattr(evidence_module, "_SURPRISE_COST", 0.0)
    monkeypatch.setattr(evidence, "_penalty", lambda log_noise: 0.0)
    point = evidence.at(evidence.vector(LOG_NOISE))
    kernel, mean, size = evidence.measured.kernel, evidence.measured.mean, evidence.task.sizes
    parts = [evidence.given.model.rows(), evidence.measured.rows()]
    x = torch.cat([part.x for part in parts])
    values = torch.cat([part.values for part in parts]) - mean(x) / size
    noise = torch.tensor([1e-4 + math.exp(-5)] * 6 + [math.exp(-4)] * 40)
    covariance = kernel(x).to_dense() / size**2 + noise.diag()
    joint, alone = (
        MultivariateNormal(0 * values[:n], covariance[:n, :n]).log_prob(values[:n]) for n in (46, 6)
    )
    assert point.loss == pytest.approx(float(alone - joint), abs=1e-6)


@torch.no_grad()
def test_its_gradient_is_that_of_central_differences(evidence):
    vector = evidence.vector(LOG_NOISE)
    gradient = evidence.derivatives(evidence.at(vector))[0]
    steps = 1e-5 * torch.eye(len(vector))
    differences = [
        (evidence.at(vector + step).loss - evidence.at(vector - step).loss) / 2e-5 for step in steps
    ]
    assert torch.allclose(gradient, torch.tensor(differences), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("max_condition", [0, 1e10])
def test_leading_rows_have_a_regression_of_their_own(max_condition):
    features, values, variances, noise = torch.randn(12, 30), torch.randn(12), torch.rand(30), torch.rand(12)
    leading = Ridge(features, values, variances, noise, None, max_condition).leading(5)
    covariance = features[:5] * variances @ features[:5].T + noise[:5].diag()
    assert leading.loss == pytest.approx(
        -MultivariateNormal(torch.zeros(5), covariance).log_prob(values[:5]).item()
    )
    others = torch.randn(5, 2)
    expected = variances[:, None] * features[:5].T @ torch.linalg.solve(covariance, others)
    assert torch.allclose(leading.solve(others), expected)


def random_rows(points, count, terms):
    """Rows of two outputs, and their matrix."""
    entries, weights = torch.randint(2 * points, (count, terms)), torch.randn(count, terms)
    arguments = torch.rand(points, 2), entries, weights, torch.randn(count)
    rows = Rows.of_table(Columns(("x", "t"), 2, False), *arguments, torch.zeros(count).long())
    return rows, torch.zeros(count, 2 * points).scatter_add(1, entries, weights)


def test_rows_are_a_sparse_matrix_when_joined_and_in_chunks():
    def table(x):
        return torch.stack([x.sin(), x.exp()], -1).flatten(0, 1)

    (first, upper), (second, lower) = random_rows(5, 7, 1), random_rows(4, 6, 3)
    rows = Rows.joined([first, second])
    expected = torch.block_diag(upper, lower) @ table(rows.x)
    assert torch.allclose(torch.cat([chunk.of(table(chunk.x)) for chunk in rows.chunks(4)]), expected)
    assert torch.allclose(rows.less(rows.x.sin()).values, rows.values - expected[:, 0])
