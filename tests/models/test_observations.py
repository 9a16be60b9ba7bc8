"""Observing some quantities, and predicting others."""

import math

import pytest
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel

from gpytorch_epgp import EPGPKernel, FieldGP, PDESystem, fit, systems
from tests.compat.cases import FLOW, HEAT, close, every_kernel, shuffle, truth, with_index
from tests.contract import Derivatives


def test_b_from_e_alone_up_to_a_static_field():
    def fields(x):
        wave, zero = (2 * (x[:, 2] - x[:, 3])).cos(), torch.zeros(len(x))
        return torch.stack([wave, zero, zero, zero, wave, zero + 5], -1)

    x, new = torch.rand(50, 4), torch.rand(10, 4)
    model = fit(systems.maxwell(), x, fields(x)[:, :3], outputs=["Ex", "Ey", "Ez"], progress=False)
    later = new + torch.tensor([0, 0, 0, 1.0]) * (0.5 - new[:, 3:])
    now, then = (model.predict(points, ["Bx", "By", "Bz"]).mean for points in (new, later))
    close(then - now, (fields(later) - fields(new))[:, 3:], 1e-2)
    # The static Bz = 5 leaves no trace in E.
    assert (now[:, 2] - 5).abs().min() > 1


@pytest.mark.parametrize("count", [None, 48])
def test_a_wave_from_its_initial_values(count):
    def pulse(x):
        return (-4 * (x[:, 0] - x[:, 1]) ** 2).exp()

    x = torch.stack([torch.linspace(-2, 2, 30), torch.zeros(30)], -1)
    y = torch.stack([pulse(x), 8 * x[:, 0] * pulse(x)], -1)
    model = fit(EPGPKernel(systems.wave(1), count, outputs=["u", "u_t"]), x, y, progress=False)
    new = torch.rand(20, 2)
    close(model.predict(new).mean, pulse(new), 1e-3)


def test_nan_and_an_index_column_say_the_same():
    x, new = torch.rand(30, 2), torch.rand(6, 2)
    y = truth(x, 2) + 1e-3 * torch.randn(30, 2)
    y[:12, 0] = y[18:, 1] = math.nan
    seen = ~y.flatten().isnan()
    wide = fit(EPGPKernel(FLOW), x, y, progress=False)
    long = fit(EPGPKernel(FLOW, indexed=True), with_index(x)[seen], y.flatten()[seen], progress=False)
    close(wide(new).mean, truth(new, 2), 1e-2)
    close(long(with_index(new)).mean, wide(new).mean.flatten(), 1e-3)
    close(long.predict(new).mean.flatten(), long(with_index(new)).mean, 1e-7)
    noisy, latent = long.likelihood(long(with_index(new))), long(with_index(new))
    close(noisy.variance - latent.variance, long.noise.repeat(6), 1e-6)


def test_fit_takes_a_system_with_an_index_column():
    x, index, new = torch.rand(40, 2), torch.arange(40) % 2, torch.rand(6, 2)
    y = truth(x) * torch.where(index == 0, 1.0, -1.2)
    model = fit(
        HEAT, torch.cat([x, index[:, None]], 1), y, outputs=["u", "u_t"], indexed=True, progress=False
    )
    close(model.predict(new, "u_xx").mean, -4 * truth(new), 1e-3)


@every_kernel
@pytest.mark.parametrize("is_sum", [False, True])
def test_predicted_derivatives_are_those_of_the_posterior(make, is_sum):
    kernel, x, new = make(), torch.rand(10, 2), torch.rand(4, 2)
    model = FieldGP(x, truth(x, kernel.num_outputs), ScaleKernel(kernel) + make() if is_sum else kernel)
    model.noise = 1e-3
    shuffle(model).eval()
    close(model.predict(new).mean, model(new).mean)
    close(model.predict(new).covariance_matrix, model(new).covariance_matrix, 1e-7)
    derivatives = Derivatives(lambda x: model(x).mean, new)
    expected = torch.stack([derivatives(0, (2, 0)), derivatives(0, (1, 0)) + 2 * derivatives(0, ())], -1)
    close(model.predict(new, ["u_xx", "u_x + 2*u"]).mean, expected, 1e-8)


@pytest.mark.parametrize("walls", [None, ["u = 0 at x = 0"]])
def test_predictions_include_the_source(walls):
    system = PDESystem("u_t - k*u_xx = sin(x)", coords="x t", params={"k": 0.5}, conditions=walls)
    x = torch.rand(10, 2)
    model = FieldGP(x, truth(x), EPGPKernel(system, learn="k")).eval()
    model.covar_module.params["k"] = 2.0
    close(model.predict(x, "u_t - k*u_xx").mean, x[:, 0].sin())
    close(model.predict(x).mean, model(x).mean)


def test_what_cannot_be_predicted():
    x = torch.rand(5, 2)
    model = FieldGP(x, truth(x), EPGPKernel(HEAT))
    for points, outputs, cause in [
        (x, "w", '"w"'),
        (x, "u*u_x", "linear"),
        (x, [], "empty"),
        (x[:, :1], "u", "columns"),
    ]:
        with pytest.raises(ValueError, match=cause):
            model.predict(points, outputs)
    with pytest.raises(TypeError, match="RBFKernel"):
        FieldGP(x, truth(x), EPGPKernel(HEAT) + RBFKernel()).predict(x)
