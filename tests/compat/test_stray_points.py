"""Learned inducing points that leave the data's box are turned back, and nothing else changes."""

import gpytorch
import pytest
import torch

from benchmarks.experiments.variational import StockSVGP
from gpytorch_epgp import EPGPKernel, MeasureKernel, SEPGPKernel, systems
from gpytorch_epgp.spectral.features import OutOfRangeError


def svgp_with_a_point_at(kernel, point):
    """Its first inducing point is there, and its data fills the unit square."""
    x = torch.rand(60, 2)
    y = (3 * x[:, 0]).sin() * (-x[:, 1]).exp()
    model = StockSVGP(kernel.initialize_from_data(x, y), x, y, 6).double()
    model.variational_strategy.inducing_points.data[0] = torch.tensor(point)
    model(x)  # The first call draws the variational mean.
    model.variational_strategy._variational_distribution.variational_mean.data.normal_()
    return model, x, y


def gradients_by_name(model, x, y):
    model.zero_grad()
    model.variational_strategy._clear_cache()
    (-gpytorch.mlls.VariationalELBO(model.likelihood, model, len(y))(model(x), y)).backward()
    return {name: each.grad.clone() for name, each in model.named_parameters()}


@pytest.mark.parametrize(
    "kernel, point, outward",
    [
        (lambda: SEPGPKernel(systems.laplace(2), 16), [-2.5, 3.5], [-1, 1]),
        (lambda: MeasureKernel(systems.heat(1), 32), [0.5, -0.5], [0, -1]),
        (lambda: EPGPKernel(systems.heat(1, kappa=0.1)), [0.5, -0.2], [0, -1]),
        (lambda: SEPGPKernel(systems.laplace(2), 16), [1.02, 1.02], [0, 0]),
        (lambda: EPGPKernel(systems.wave(1)), [3.0, -2.0], [0, 0]),
    ],
    ids=["growing", "measure", "pole", "harmless", "stationary"],
)
def test_only_a_stray_inducing_point_has_its_gradient_turned(kernel, point, outward):
    model, x, y = svgp_with_a_point_at(kernel(), point)
    found = gradients_by_name(model, x, y)
    model.covar_module.eval()
    expected, name = gradients_by_name(model, x, y), "variational_strategy.inducing_points"
    outward, quickest = torch.tensor(outward), expected[name].abs().amax(0)
    expected[name][0] = torch.where(outward == 0, expected[name][0], outward * quickest)
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-7)


def test_a_gradient_in_plain_inputs_is_exact_far_outside_the_domain():
    kernel = SEPGPKernel(systems.laplace(2), 3, domain={"x": (0, 1), "y": (0, 1)})
    x = torch.tensor([[4.0, 4.0], [0.5, 0.5], [0.2, 0.3]], requires_grad=True)
    (found,) = torch.autograd.grad(kernel(x + 0)[..., :2, :2].to_dense().sum(), x)
    torch.testing.assert_close(found, torch.autograd.grad(kernel(x[:2]).to_dense().sum(), x)[0])


def test_a_stock_loop_brings_a_stray_back():
    model, x, y = svgp_with_a_point_at(SEPGPKernel(systems.laplace(2), 16), [-2.5, 3.5])
    steps = model.float().steps()
    model.data = x.float(), y.float()
    for _ in range(20):
        next(steps)
    assert (model.variational_strategy.inducing_points[0] - 0.5).abs().max() < 2.7


@pytest.mark.parametrize(
    "kernel", [lambda: EPGPKernel(systems.heat(1)), lambda: MeasureKernel(systems.heat(1), 32)]
)
def test_a_point_where_the_kernel_has_no_value_counts_as_on_the_edge_and_is_turned_back(kernel):
    model, x, y = svgp_with_a_point_at(kernel(), [0.5, 0.5])
    points, name = model.variational_strategy.inducing_points, "variational_strategy.inducing_points"
    points.data[0, 1] = model.covar_module.space.frame.box[0, 1]
    expected = gradients_by_name(model, x, y)
    expected[name][0, 1] = -expected[name][:, 1].abs().max()
    points.data[0, 1] = -1e3
    torch.testing.assert_close(gradients_by_name(model, x, y), expected)
    assert points[0, 1] == -1e3
    with pytest.raises(OutOfRangeError, match="clamp"):
        model.eval()(x)


def test_a_batch_where_the_kernel_has_no_value_is_refused():
    model, x, y = svgp_with_a_point_at(EPGPKernel(systems.heat(1)), [0.5, 0.5])
    x[0, 1] = -1e3
    with pytest.raises(OutOfRangeError, match="does not converge"):
        gradients_by_name(model, x, y)
