"""Kernels, plain GPyTorch models and a dense reference, shared by the compatibility tests."""

import math

import gpytorch
import pytest
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.likelihoods import GaussianLikelihood, MultitaskGaussianLikelihood

from gpytorch_epgp import EPGPKernel, FieldGP, MeasureKernel, SEPGPKernel, systems

HEAT, FLOW = systems.heat(1, kappa=0.3), systems.divergence_free(2)

KERNELS = {
    "closed scalar": lambda **options: EPGPKernel(HEAT, scale=2.0, **options),
    "closed vector": lambda **options: EPGPKernel(FLOW, scale=2.0, **options),
    "finite scalar": lambda **options: EPGPKernel(HEAT, 12, scale=2.0, **options),
    "finite vector": lambda **options: SEPGPKernel(FLOW, 12, **options),
    "measure scalar": lambda **options: MeasureKernel(HEAT, 12, domain=[(0, 1)] * 2, **options),
    "measure vector": lambda **options: MeasureKernel(FLOW, 40, **options),
}
every_kernel = pytest.mark.parametrize("make", KERNELS.values(), ids=KERNELS)
scalar_kernels = pytest.mark.parametrize("make", list(KERNELS.values())[::2], ids=list(KERNELS)[::2])
vector_kernels = pytest.mark.parametrize("make", list(KERNELS.values())[1::2], ids=list(KERNELS)[1::2])


def truth(x, outputs=1):
    """A solution of HEAT, or with two outputs of FLOW."""
    a, b = x[..., 0], x[..., 1]
    if outputs == 1:
        return (2 * a).sin() * (-1.2 * b).exp()
    return torch.stack([a.sin() * b.cos(), -a.cos() * b.sin()], -1)


def outputs_of(kernel):
    return kernel.num_outputs_per_input(None, None)


def with_index(x, outputs=2):
    """Each point once per output, in the order of a flattened (N, outputs)."""
    index = torch.arange(outputs).repeat(len(x)).unsqueeze(-1)
    return torch.cat([x.repeat_interleave(outputs, 0), index], -1)


def shuffle(module):
    with torch.no_grad():
        for parameter in module.parameters():
            parameter += 0.2 * torch.randn_like(parameter)
    return module


def close(actual, expected, tolerance=1e-9):
    assert actual.shape == expected.shape
    assert (actual - expected).abs().max() <= tolerance * expected.abs().max()


class Exact(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel, noise=1e-3, likelihood=None, mean=None):
        count, tiny = outputs_of(kernel), gpytorch.constraints.GreaterThan(1e-12)
        if likelihood is None and count == 1:
            likelihood = GaussianLikelihood(noise_constraint=tiny)
            likelihood.noise = noise
        elif likelihood is None:
            likelihood = MultitaskGaussianLikelihood(count, noise_constraint=tiny, has_global_noise=False)
            likelihood.task_noises = torch.full((count,), noise)
        super().__init__(x, y, likelihood)
        self.covar_module, self.mean_module, self.count = kernel, mean, count

    def forward(self, x):
        covariance = self.covar_module(x)
        mean = torch.zeros(covariance.shape[:-1], dtype=self.covar_module.dtype, device=x.device)
        if self.count == 1:
            return MultivariateNormal(mean if self.mean_module is None else self.mean_module(x), covariance)
        return MultitaskMultivariateNormal(mean.unflatten(-1, (-1, self.count)), covariance)


class Variational(gpytorch.models.ApproximateGP):
    def __init__(self, points, kernel, belief=gpytorch.variational.CholeskyVariationalDistribution):
        super().__init__(gpytorch.variational.VariationalStrategy(self, points, belief(len(points))))
        self.covar_module = kernel

    def forward(self, x):
        return MultivariateNormal(x.new_zeros(x.shape[:-1]), self.covar_module(x))


def exact_model(kernel, points=20, noise=1e-3):
    x = torch.rand(points, 2)
    return Exact(x, truth(x, outputs_of(kernel)), kernel, noise)


def field_model(x, y, kernel, noise=1e-3):
    model = FieldGP(x, y, kernel)
    model.noise = noise
    return model


def evidence(model):
    """The total log marginal likelihood, as a plain loop computes it."""
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model.train())
    return mll(model(*model.train_inputs), model.train_targets) * model.train_targets.numel()


def train(model, steps=10, rate=0.1):
    optimiser, losses = torch.optim.Adam(model.parameters(), rate), []
    for _ in range(steps):
        optimiser.zero_grad()
        loss = -evidence(model).sum()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    assert losses[-1] < losses[0]
    return model.eval()


def dense_reference(kernel, x, y, noise, new):
    """The log marginal likelihood with a measure's prior, and the posterior at `new`, by Cholesky."""
    y = y.flatten()
    seen, noise = ~y.isnan(), torch.as_tensor(noise).flatten()
    matrix = kernel(x).to_dense() + noise.repeat(len(y) // len(noise)).diag()
    lower = torch.linalg.cholesky(matrix[seen][:, seen])
    white = torch.linalg.solve_triangular(lower, y[seen, None], upper=False)
    total = -white.square().sum() / 2 - lower.diagonal().log().sum() - len(white) * math.log(2 * math.pi) / 2
    measures = [each for each in kernel.modules() if isinstance(each, MeasureKernel)]
    total = total + sum(each.offsets_prior.log_prob(each.offsets) for each in measures)
    with torch.no_grad():
        cross = torch.linalg.solve_triangular(lower, kernel(x, new).to_dense()[seen], upper=False)
        return total, (cross.T @ white)[:, 0], kernel(new).to_dense().diagonal() - cross.square().sum(0)


def check_posterior(model, noise, tolerance=1e-6):
    new = torch.rand(7, model.train_inputs[0].shape[-1])
    with torch.no_grad():
        _, mean, variance = dense_reference(
            model.covar_module, *model.train_inputs, model.train_targets, noise, new
        )
        posterior = model.eval()(new)
        close(posterior.mean.flatten(), mean, tolerance)
        close(posterior.lazy_covariance_matrix.diagonal(), variance, 100 * tolerance)
