"""`Ridge` and the descents, against dense algebra and autograd."""

import math

import pytest
import torch

from gpytorch_epgp.linalg.curvature import marginal_covariance, numerical_hessian
from gpytorch_epgp.linalg.descent import adam, lbfgs
from gpytorch_epgp.linalg.ridge import Ridge


def loss_of(features, values, variances, noise):
    covariance = features * variances @ features.T + noise.diag()
    return -torch.distributions.MultivariateNormal(0 * values, covariance).log_prob(values)


@pytest.mark.parametrize("shape", [(12, 30), (30, 12)])
@pytest.mark.parametrize("max_condition", [0, 1e10])
@pytest.mark.parametrize("factor", [1.0, 7.0])
def test_every_result_matches_dense_algebra(shape, max_condition, factor):
    features, values = torch.randn(shape, requires_grad=True), torch.randn(shape[0], requires_grad=True)
    variances, noise = torch.rand(shape[1]) + 0.1, torch.rand(shape[0]) + 0.1
    loss = loss_of(features, values, variances, noise)
    slopes = torch.autograd.grad(loss, [features, values])
    features, values = features.detach(), values.detach()
    ridge = Ridge(features, values, variances / factor, noise / factor, None, max_condition).scaled(factor)
    design, white = features * variances.sqrt() / noise.sqrt()[:, None], values / noise.sqrt()
    inverse, columns = torch.linalg.inv(torch.eye(shape[0]) + design @ design.T), torch.randn(shape[0], 3)
    assert ridge.loss == pytest.approx(loss.item())
    assert torch.allclose(ridge.residual, inverse @ white)
    assert torch.allclose(ridge.weights, design.T @ inverse @ white)
    assert torch.allclose(ridge.resolution, (design.T @ inverse @ design).diag())
    assert torch.allclose(ridge.leverages, 1 - inverse.diag())
    whitened, scaled = ridge.whiten(columns), columns / noise.sqrt()[:, None]
    assert torch.allclose(whitened.T @ whitened, scaled.T @ inverse @ scaled)
    expected = (slopes[0][:, 2:5] * columns).sum() + slopes[1] @ columns[:, 0]
    assert torch.allclose(ridge.slope(columns, columns[:, 0], slice(2, 5)), expected)


def test_noise_free_weights_are_exact_to_rounding():
    features, weights = torch.linspace(0, 1, 60)[:, None] ** torch.arange(7), torch.randn(7)
    ridge = Ridge(features, features @ weights, torch.ones(7), torch.tensor([1e-22]))
    assert torch.allclose(ridge.weights, weights, rtol=0, atol=1e-9)


def valley(point):
    """Rosenbrock's function, which here does not exist beyond a fence."""
    if point[0] > 1.2:
        return math.inf, None
    point = point.detach().requires_grad_()
    loss = (1 - point[0]) ** 2 + 10 * (point[1] - point[0] ** 2) ** 2
    return loss.item(), torch.autograd.grad(loss, point)[0]


def test_descents_find_the_minimum_beside_a_fence():
    start = torch.tensor([-1.0, 2.0])
    assert torch.allclose(lbfgs(valley, start, 200, 1e-14), torch.ones(2), atol=1e-5)
    assert valley(adam(valley, start, 300))[0] < 0.01


def test_curvature_gives_the_marginal_covariance():
    hessian = numerical_hessian(valley, torch.ones(2), [0, 1])
    assert torch.allclose(hessian, torch.tensor([[82.0, -40], [-40, 20]]), rtol=1e-3)
    assert marginal_covariance(100 * hessian, [0]).item() == pytest.approx(0.005, rel=0.01)


def test_a_variable_at_a_saddle_does_not_follow():
    hessian = torch.tensor([[100.0, 5, 30], [5, 1e3, 0], [30, 0, -1]])
    held = torch.linalg.inv(hessian[:2, :2])[0, 0].item()
    assert marginal_covariance(hessian, [0]).item() == pytest.approx(held, rel=1e-3)
