"""The residual is right for functions whose residual is known, and small for the models."""

import pytest
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel

from gpytorch_epgp import EPGPKernel, FieldGP, PDESystem, pde_residual, sample_prior, systems
from tests.compat.cases import FLOW, HEAT, Exact, close, every_kernel, exact_model, truth, vector_kernels

FORCED = PDESystem("u_t - k*u_xx = x*t + sin(x)", coords="x t", params={"k": 0.5})


def test_a_known_residual():
    x = torch.rand(600, 2)
    a, t = x.unbind(1)
    found = pde_residual(lambda x: x[:, 0] ** 3 * x[:, 1], x, FORCED)
    terms = torch.stack([a**3, -3 * a * t, -a * t - a.sin()])
    close(found.values, terms.sum(0).unsqueeze(-1))
    close(found.absolute, terms.sum(0).abs().max().reshape(1))
    close(found.relative, found.absolute / terms.abs().max())


def test_each_equation_has_its_own_residual():
    system = PDESystem(["u_x + v_y = 0", "u_y = v_x"], coords="x y", fields="u v")
    found = pde_residual(lambda x: torch.stack([x[:, 1], 3 * x[:, 0]], -1), [[0, 1], [2, 3]], system)
    close(found.absolute, torch.tensor([0.0, 2.0]))
    close(found.relative, torch.tensor([0.0, 2 / 3]))


def test_an_equation_of_one_term():
    system, x = PDESystem("u_xy = 0", coords="x y"), torch.rand(9, 2) * 1e-3
    assert pde_residual(lambda x: (x[:, 0].exp() + x[:, 1]).log().exp(), x, system).relative < 1e-10
    assert pde_residual(lambda x: 300 + x[:, 0] * x[:, 1], x, system).relative == 1


@every_kernel
def test_exact_models(make):
    model = exact_model(ScaleKernel(make()))
    with torch.no_grad():
        assert pde_residual(model, torch.rand(9, 2)).relative < 1e-11
    assert model.training and all(parameter.grad is None for parameter in model.parameters())


def test_a_stock_model_is_far_from_solving_the_equation():
    model, x = exact_model(RBFKernel(), 10), torch.rand(9, 2)
    found = pde_residual(model, x, HEAT)
    assert found.relative > 0.05
    model.eval()
    dx, dt = 1e-3 * torch.eye(2)
    u = [model(x + step).mean for step in (dt, -dt, dx, 0, -dx)]
    close(found.values[:, 0], (u[0] - u[1]) / 2e-3 - 0.3 * (u[2] - 2 * u[3] + u[4]) / 1e-6, 1e-4)
    with pytest.raises(ValueError, match="Pass system="):
        pde_residual(model, x)


def test_a_model_large_enough_to_be_streamed():
    x = torch.rand(9000, 2)
    model = FieldGP(x, truth(x), EPGPKernel(HEAT, 8))
    assert pde_residual(model, x[:600]).relative < 1e-10


def test_learned_parameters_are_used():
    x = torch.rand(12, 2)
    model = FieldGP(x, truth(x), EPGPKernel(FORCED, learn="k"))
    model.covar_module.params["k"] = 2.0
    assert pde_residual(model, x).relative < 1e-11
    assert pde_residual(model, x, FORCED).relative > 0.1


@vector_kernels
@pytest.mark.parametrize("outputs", [["v", "u_x", "u"], ["u + v", "u - 2*v"], ["u_y", "v"]])
def test_outputs_that_are_not_the_fields(make, outputs):
    x = torch.rand(8, 2)
    model = FieldGP(x, torch.randn(8, len(outputs)), make(outputs=outputs))
    assert pde_residual(model, x).relative < 1e-11
    other = PDESystem("u_x = v_y", coords=FLOW.coords, fields=FLOW.fields)
    close(pde_residual(model, x, other).values, model.predict(x, "u_x - v_y").mean.unsqueeze(-1))


def test_what_has_no_residual():
    x = torch.rand(5, 2)
    for subject, system, cause in [
        (Exact(x, truth(x), EPGPKernel(HEAT, outputs="u_x")), None, "Add the fields"),
        (sample_prior(EPGPKernel(HEAT) + EPGPKernel(systems.heat(1))), None, "differ"),
        (lambda x: truth(x).detach(), HEAT, "detached"),
        (lambda x: truth(x), FLOW, "Expected 2 values"),
        (lambda x: truth(x), systems.heat(2), "3 columns"),
        (exact_model(EPGPKernel(HEAT)), FLOW, "coordinates"),
    ]:
        with pytest.raises(ValueError, match=cause):
            pde_residual(subject, x, system)
