"""Tracing and `torch.func`, against plain evaluation and plain autograd."""

import copy
import io

import gpytorch
import pytest
import torch
from torch import func

from gpytorch_epgp import EPGPKernel, FieldGP, SourceKernel, fit, systems
from gpytorch_epgp.regions import Ball, Box

from ..regions.helpers import laplace
from . import cases
from .cases import HEAT, Variational, close, evidence, exact_model, outputs_of, shuffle, truth

pytestmark = pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:`torch.jit.")

OUTSIDE = Box() - Ball(x=-1, y=0, radius=0.5)
KERNELS = cases.KERNELS | {
    "learned": lambda: EPGPKernel(HEAT, learn="kappa", shift=True) + EPGPKernel(HEAT, 8),
    "sphere": lambda: EPGPKernel(systems.helmholtz(2, k=30)),
    "sources": lambda: SourceKernel(laplace(OUTSIDE), 20),
}
every_kernel = pytest.mark.parametrize("make", KERNELS.values(), ids=KERNELS)


class Moments(torch.nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model.eval()

    def forward(self, x):
        posterior = self.model(x)
        return torch.stack([posterior.mean, posterior.variance], -1)


class Evidence(Moments):
    def forward(self):
        return evidence(self.model)


def field_model(kernel):
    x = torch.rand(20, 2)
    return FieldGP(x, truth(x, outputs_of(kernel)), kernel)


@torch.no_grad()
def check_trace(model, points):
    """As GPyTorch's manual does it; then saved, loaded, and run on another number of points."""
    moments, file, x, new = Moments(model), io.BytesIO(), torch.rand(5, 2), torch.rand(points, 2)
    with gpytorch.settings.fast_pred_var(), gpytorch.settings.trace_mode():
        moments(x)
        torch.jit.save(torch.jit.trace(moments, x), file)
    file.seek(0)
    close(torch.jit.load(file)(new), moments(new), 1e-7)


@every_kernel
@pytest.mark.parametrize("build", [exact_model, field_model])
def test_a_traced_model(make, build):
    check_trace(build(make()), 9)


def test_a_trace_has_gradients_in_its_inputs():
    x = torch.rand(20, 2)
    moments = Moments(fit(HEAT, x, truth(x) + 0.01 * torch.randn(20)))
    moments(x)
    traced, new = torch.jit.trace(moments, x), torch.rand(4, 2)
    close(*(torch.autograd.functional.jacobian(each, new) for each in (traced, moments)), 1e-7)


@torch.no_grad()
def test_a_trace_takes_no_stale_factorisation():
    moments, x = Moments(field_model(EPGPKernel(HEAT))), torch.rand(5, 2)
    moments(x)
    moments.model.covar_module.scale = 3.0
    close(torch.jit.trace(moments, x, check_trace=False)(x), Moments(copy.deepcopy(moments.model))(x), 1e-7)


@cases.scalar_kernels
def test_a_traced_variational_model(make):
    model = Variational(torch.rand(6, 2), make())
    model(torch.rand(3, 2))
    check_trace(shuffle(model), 5)


@pytest.mark.parametrize("region", [None, OUTSIDE])
def test_what_fit_returns(region):
    x = torch.rand(20, 2)
    model = fit(laplace(region), x, (x - x.new_tensor([-1, 0])).norm(dim=1).log() + 0.01 * torch.randn(20))
    check_trace(model, 9)
    model.requires_grad_(False).predict(x, "u_x")
    slopes = torch.jit.trace(lambda x: model.predict(x, "u_x").variance, x[:3])
    close(slopes(x), model.predict(x, "u_x").variance, 1e-7)
    sample, batch = model.sample_functions(), torch.rand(3, 4, 2)
    close(torch.vmap(sample)(batch), sample(batch), 1e-7)
    close(torch.vmap(Moments(model))(batch), Moments(model)(batch), 1e-7)


@every_kernel
def test_vmap_of_a_kernel_a_model_and_a_sample(make):
    model, x = field_model(make()), torch.rand(3, 4, 2)
    kernel = model.covar_module
    for each in (lambda x: kernel(x).to_dense(), lambda x: kernel(x, diag=True), Moments(model)):
        close(torch.vmap(each)(x), each(x))
    sample = model.sample_functions(2)
    close(torch.vmap(sample, out_dims=1)(x), sample(x))


def test_a_sample_solves_its_equation_under_vmap():
    sample = field_model(EPGPKernel(HEAT)).sample_functions()

    def value(point):
        return sample(point[None])[0]

    x = torch.rand(6, 2)
    close(torch.vmap(func.grad(value))(x)[:, 1], 0.3 * torch.vmap(func.hessian(value))(x)[:, 0, 0], 1e-8)


def test_vmap_keeps_the_checks():
    kernel, x = EPGPKernel(HEAT), torch.rand(3, 4, 2)
    x[1, 2, 1] = -1e3
    with pytest.raises(ValueError, match="does not converge"):
        torch.vmap(lambda x: kernel(x).to_dense())(x)


@every_kernel
@pytest.mark.parametrize("jacobian", [func.jacrev, func.jacfwd])
def test_jacobians_of_a_posterior(make, jacobian):
    moments, x = Moments(exact_model(make())), torch.rand(3, 2)
    close(jacobian(moments)(x), torch.autograd.functional.jacobian(moments, x), 1e-7)


@every_kernel
def test_the_evidence_as_a_function_of_its_parameters(make):
    module = Evidence(exact_model(make()))
    values = {name: each for name, each in module.named_parameters() if each.requires_grad}

    def loss(values):
        return func.functional_call(module, values, ())

    gradients = func.grad(loss)(values).values(), torch.autograd.grad(module(), [*values.values()])
    close(*(torch.cat([each.flatten() for each in own]) for own in gradients), 1e-6)
    moved = {name: each.detach() + 0.1 for name, each in values.items()}
    pairs = {name: torch.stack([values[name].detach(), moved[name]]) for name in values}
    close(torch.vmap(loss)(pairs), torch.stack([loss(values), loss(moved)]), 1e-7)
