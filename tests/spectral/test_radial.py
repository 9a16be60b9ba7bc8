import itertools
import math

import mpmath as mp
import numpy as np
import pytest
import torch
from scipy.special import eval_legendre
from torch.testing import assert_close

from gpytorch_epgp.spectral.radial import sphere_derivatives, wave_derivatives

KERNELS = [(sphere_derivatives, 2), (sphere_derivatives, 3), (wave_derivatives, 4)]


def orders_of(total, dim):
    return [order for order in itertools.product(range(total + 1), repeat=dim) if sum(order) == total]


def points_at(radii, dim):
    """One random direction and one axis per radius; the chain rule cancels most on the axes."""
    radii = torch.as_tensor(radii)[:, None]
    directions = torch.nn.functional.normalize(torch.randn(len(radii), dim), dim=-1)
    return torch.cat([radii * directions, radii * torch.eye(dim)[0]])


def circle_rule(size):
    angle = torch.arange(size) * 2 * math.pi / size
    return torch.stack([angle.cos(), angle.sin()], -1), torch.full((size,), 1 / size)


def sphere_rule(size):
    ring, ring_weights = circle_rule(2 * size)
    height = np.polynomial.legendre.leggauss(size)[0]
    weights = 1 / sum((2 * k + 1) * eval_legendre(k, height) ** 2 for k in range(size))
    height, weights = torch.tensor(height), torch.tensor(weights)
    horizontal = (1 - height**2).sqrt()[:, None, None] * ring
    nodes = torch.cat([horizontal, height[:, None, None].expand(-1, len(ring), 1)], -1)
    return nodes.flatten(0, 1), torch.outer(weights, ring_weights).flatten()


def quadrature(nodes, weights, delta, orders):
    """Derivatives, all of one total order, of the weighted sum of cos(w.delta)."""
    total = sum(orders[0])
    waves = (torch.sin if total % 2 else torch.cos)(delta @ nodes.T) * (-1) ** ((total + 1) // 2)
    return (waves * weights) @ torch.stack([(nodes ** torch.tensor(o)).prod(-1) for o in orders], -1)


def assert_accurate(actual, expected, tolerance):
    """The error is measured against each derivative's largest value."""
    assert ((actual - expected).abs().amax(0) / expected.abs().amax(0)).max() < tolerance


@pytest.mark.parametrize("total", [0, 1, 2, 3, 4, 7, 8, 10])
@pytest.mark.parametrize("dim", [2, 3])
def test_sphere_matches_quadrature(dim, total):
    delta = points_at([0, 1e-200, 1e-9, 1e-3, 31.999, 32, *torch.linspace(0.1, 45, 50)], dim)
    orders = orders_of(total, dim)
    rule = circle_rule(128) if dim == 2 else sphere_rule(52)
    assert_accurate(sphere_derivatives(delta, orders), quadrature(*rule, delta, orders), 1e-13)


@pytest.mark.parametrize("total", [0, 1, 4])
def test_wave_matches_quadrature_over_the_cone(total):
    directions, weights = sphere_rule(20)
    k = torch.arange(-40, 41) / 4
    nodes = k[:, None, None] * torch.nn.functional.pad(directions, (0, 1), value=1.0)
    weights = torch.outer(k**2 * torch.exp(-(k**2) / 2) / (4 * math.sqrt(2 * math.pi)), weights)
    space = points_at([0, 1e-9, 0.05, 0.3, 0.9, 1.1, 2, 3], 3)
    delta = torch.cat([space, torch.randn(len(space), 1)], -1)
    orders = orders_of(total, 4)
    expected = quadrature(nodes.flatten(0, 1), weights.flatten(), delta, orders)
    assert_accurate(wave_derivatives(delta, orders), expected, 1e-12)


def precise(function, delta, order):
    """A central difference with a step of 1e-10, in 110 digits."""
    values = []
    with mp.workdps(110):
        step = mp.mpf("1e-10")
        for row in delta.tolist():
            total = 0
            for index in itertools.product(*(range(a + 1) for a in order)):
                point = [x + (a / 2 - i) * step for x, a, i in zip(row, order, index, strict=True)]
                total += (-1) ** sum(index) * math.prod(map(math.comb, order, index)) * function(*point)
            values.append(float(total / step ** sum(order)))
    return torch.tensor(values)[:, None]


def precise_wave(x, y, z, t):
    r = mp.sqrt(x * x + y * y + z * z)
    return mp.exp(-(r * r + t * t) / 2) * (mp.cosh(r * t) - t * (mp.sinh(r * t) / r if r else t))


@pytest.mark.parametrize(
    "order",
    [(0, 0, 0, 0), (1, 0, 0, 0), (2, 0, 0, 1), (4, 0, 0, 0), (0, 0, 0, 8), (8, 0, 0, 0), (3, 2, 1, 2)],
)
def test_wave_matches_high_precision_differences(order):
    radii = [0, 1e-200, 1e-8, 1e-3, 9, 500]
    radii += [r + side for r in (0.1, 0.25, 0.5, 1, 1.5, 2, 3) for side in (-1e-9, 1e-9)]
    space = points_at(radii, 3)
    t = torch.randn(len(space), 1) + space.norm(dim=-1, keepdim=True)
    delta = torch.cat([torch.cat([space, t], -1), torch.zeros(1, 4)])
    assert_accurate(wave_derivatives(delta, [order]), precise(precise_wave, delta, order), 1e-13)


def test_sphere_matches_high_precision_differences_far_away():
    delta = points_at([1, 20, 33, 100, 1e4], 2)
    for order in [(0, 0), (3, 2)]:
        expected = precise(lambda x, y: mp.besselj(0, mp.hypot(x, y)), delta, order)
        assert_close(sphere_derivatives(delta, [order]), expected, atol=3e-14, rtol=0)


@pytest.mark.parametrize(("function", "dim"), KERNELS)
def test_gradients_match_finite_differences_at_zero_and_elsewhere(function, dim):
    delta = points_at([0, 0.4, 2.5, 40], dim)[:5].requires_grad_()
    orders = [(0,) * dim, *orders_of(2, dim)[:2], (0,) * dim]
    assert torch.autograd.gradcheck(lambda d: function(d, orders), delta)
    assert torch.autograd.gradgradcheck(lambda d: function(d, orders), delta)


@pytest.mark.parametrize(
    ("function", "dim", "moment"), [(*KERNELS[0], 35 / 128), (*KERNELS[1], 1 / 9), (*KERNELS[2], 105)]
)
def test_eighth_derivative_by_autograd_at_zero_is_the_spectral_moment(function, dim, moment):
    delta = torch.zeros(dim, requires_grad=True)
    value = function(delta, [(0,) * dim])[0]
    for _ in range(8):
        value = torch.autograd.grad(value, delta, create_graph=True)[0][0]
    assert value.item() == pytest.approx(moment, rel=1e-13)


@pytest.mark.parametrize(("function", "dim"), KERNELS)
def test_large_batches_and_function_transforms_agree_with_single_rows(function, dim):
    delta = torch.randn(3, 12000, dim, requires_grad=True)
    orders = orders_of(1, dim)
    values = function(delta, orders)
    assert_close(values[2, -5:], function(delta[2, -5:], orders))
    (gradient,) = torch.autograd.grad(values.sum(), delta)
    jacobians = torch.vmap(torch.func.jacrev(lambda d: function(d, orders)))(delta[2, -5:])
    assert_close(gradient[2, -5:], jacobians.sum(1))


@pytest.mark.parametrize(("function", "dim"), KERNELS)
def test_float32_meta_empty_and_nan(function, dim):
    orders = orders_of(4, dim)
    delta = points_at([0, *torch.linspace(0.01, 4, 30), 50, 1e12], dim).float()
    assert_accurate(function(delta, orders), function(delta.double(), orders), 1e-4)
    assert function(delta, orders).dtype == torch.float32
    assert function(delta[:0], orders).shape == (0, len(orders))
    delta[1, 0] = math.nan
    assert function(delta, orders).isnan().any(-1).nonzero().tolist() == [[1]]
    meta = torch.empty(2, 3, dim, device="meta", requires_grad=True)
    assert torch.autograd.grad(function(meta, orders).sum(), meta)[0].is_meta


@pytest.mark.parametrize("dim", [2, 3])
def test_the_shorter_series_of_float32_reach_its_rounding(dim):
    orders, delta = orders_of(2, dim), torch.zeros(5000, dim, dtype=torch.float32)
    delta[:, 0] = torch.linspace(0, 60, 5000)
    misses = sphere_derivatives(delta, orders) - sphere_derivatives(delta.double(), orders)
    assert misses.abs().max() < 1e-6


def test_bad_arguments_name_the_cause():
    with pytest.raises(ValueError, match="4 columns"):
        wave_derivatives(torch.zeros(3), [(0, 0, 0)])
    with pytest.raises(ValueError, match="2 or 3 columns"):
        sphere_derivatives(torch.zeros(4), [(0, 0, 0, 0)])
    with pytest.raises(ValueError, match="non-negative"):
        sphere_derivatives(torch.zeros(2), [(0, -1)])
    with pytest.raises(TypeError, match="float32 or float64"):
        sphere_derivatives(torch.zeros(2, dtype=torch.long), [(0, 0)])
