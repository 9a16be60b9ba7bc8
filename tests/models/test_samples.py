"""Function samples have the model's moments, and solve the equations."""

import math
import pickle

import gpytorch
import pytest
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel

from gpytorch_epgp import (
    EPGPKernel,
    FieldGP,
    PDESystem,
    fit,
    pde_residual,
    sample_posterior,
    sample_prior,
    systems,
)
from gpytorch_epgp.linalg import ExactPredictionStrategy
from tests.compat.cases import (
    FLOW,
    HEAT,
    KERNELS,
    Exact,
    Variational,
    close,
    every_kernel,
    exact_model,
    outputs_of,
    shuffle,
    truth,
    vector_kernels,
    with_index,
)
from tests.contract import relative_residual

DRAWS = {"num_samples": 3000, "num_frequencies": 256}
FORCED = PDESystem("u_t - u_xx = 3*sin(x)", coords="x t")


def check_moments(values, mean, covariance, slack=0.0):
    """Within five standard errors, and `slack` for the quadrature."""
    values, deviation = values.flatten(1), covariance.diagonal().sqrt()
    error = 5 / math.sqrt(len(values))
    assert ((values.mean(0) - mean.flatten()).abs() <= error * deviation).all()
    assert ((values.T.cov() - covariance).abs() <= (1.42 * error + slack) * deviation.outer(deviation)).all()


def check_posterior(model, new):
    posterior = model.eval()(new)
    values = sample_posterior(model, **DRAWS)(new)
    assert values.shape[1:] == posterior.mean.shape
    check_moments(values, posterior.mean, posterior.covariance_matrix, 0.03)


CLOSED = {
    "heat in a box": lambda: EPGPKernel(HEAT, shift=1.0, domain=[(0, 1), (-0.3, 2)]),
    "tied wave": lambda: EPGPKernel(systems.wave(1), tie_branches=True),
    "light cone": lambda: EPGPKernel(systems.wave(3, c=2), outputs=["u", "u_t"]),
    "circle": lambda: EPGPKernel(systems.helmholtz(2, k=3)),
    "sphere": lambda: EPGPKernel(systems.helmholtz(3, k=3)),
    "walls": lambda: EPGPKernel(systems.heat(1, conditions=["u = 0 at x = 0", "u = 0 at x = 2"])),
}


@pytest.mark.parametrize("make", (KERNELS | CLOSED).values(), ids=KERNELS | CLOSED)
def test_prior_samples(make):
    kernel = shuffle(make())
    x = torch.rand(4, len(kernel.system.coords))
    check_moments(sample_prior(kernel, **DRAWS)(x), torch.zeros(1), kernel(x).to_dense(), 0.03)
    features = sample_prior(kernel).features(x)
    close(features @ features.T, kernel(x).to_dense(), 0.03)
    if kernel.outputs == kernel.system.fields:
        assert relative_residual(kernel.system, sample_prior(kernel), x) < 1e-10


@every_kernel
@pytest.mark.parametrize("is_sum", [False, True])
def test_posterior_samples(make, is_sum):
    kernel = make()
    other = KERNELS["finite scalar" if kernel.num_outputs == 1 else "finite vector"]()
    model = exact_model(ScaleKernel(kernel) + shuffle(ScaleKernel(other)) if is_sum else kernel, 8, 0.02)
    model.train_targets.view(-1)[3] = math.nan
    model.eval().prediction_strategy = ExactPredictionStrategy.from_model(model)
    check_posterior(model, torch.rand(4, 2) * 1.5)
    assert relative_residual(kernel.system, sample_posterior(model), torch.rand(6, 2)) < 1e-10


@vector_kernels
def test_correlated_noise(make):
    likelihood, x = gpytorch.likelihoods.MultitaskGaussianLikelihood(2, rank=1), torch.rand(8, 2)
    check_posterior(Exact(x, truth(x, 2), make(), likelihood=likelihood), torch.rand(3, 2))


@every_kernel
def test_svgp_samples(make):
    kernel = make(indexed=True)
    points, new = (with_index(torch.rand(count, 2), kernel.num_outputs) for count in (5, 3))
    model = Variational(points, kernel)
    model(new)
    shuffle(model.variational_strategy._variational_distribution)
    check_posterior(model, new)


@every_kernel
def test_a_batch_of_models(make):
    kernel, x, new = shuffle(make(batch_shape=torch.Size([2]))), torch.rand(6, 2), torch.rand(3, 2)
    model = Exact(x, truth(x, outputs_of(kernel)), kernel, 0.02).eval()
    values, posterior = sample_posterior(model, **DRAWS)(new), model(new)
    check_moments(values[:, 1], posterior.mean[1], posterior.covariance_matrix[1], 0.03)
    assert sample_prior(kernel, 5)(new).shape == (5, *posterior.mean.shape)


@pytest.mark.parametrize("count", [None, 16])
def test_samples_include_the_mean(count):
    x = torch.rand(10, 2)
    model = FieldGP(x, 3 * x[:, 0].sin(), EPGPKernel(FORCED, count))
    model.noise = 1e-3
    check_posterior(model, torch.rand(4, 2))
    for samples in (model.sample_functions(2), sample_prior(model.covar_module, 2)):
        assert pde_residual(samples, x).relative < 1e-10


def test_samples_of_a_fit_without_noise_pass_through_the_data():
    x = torch.rand(30, 2)
    for kernel in (KERNELS["closed vector"](), FLOW):
        samples = fit(kernel, x, truth(x, 2), progress=False).sample_functions(3)
        close(samples(x.numpy()), truth(x, 2).expand(3, -1, -1), 1e-4)


@every_kernel
def test_samples_are_seeded_frozen_and_the_same_everywhere(make):
    torch.set_default_dtype(torch.float32)
    model, x = exact_model(make()), torch.rand(5, 2)
    state = torch.get_rng_state()
    samples = sample_posterior(model, 2, generator=3)
    values = samples(x)
    assert (
        torch.equal(torch.get_rng_state(), state) and model.training and model.covar_module.dtype == x.dtype
    )
    assert torch.equal(sample_posterior(model, 2, generator=torch.Generator().manual_seed(3))(x), values)
    assert not torch.equal(sample_posterior(model, 2, generator=4)(x), values)
    shuffle(model).train_inputs[0].zero_()
    close(samples(x[:1]), values[:, :1])
    close(samples(x.expand(3, 5, 2))[:, 2], values)
    close(pickle.loads(pickle.dumps(samples))(x), values)


def test_what_cannot_be_sampled():
    class Rescaled(Exact):
        def forward(self, x):
            return super().forward(2 * x)

    kernel, x = EPGPKernel(HEAT), torch.rand(4, 2)
    for other in (RBFKernel(), kernel * kernel, kernel + RBFKernel()):
        with pytest.raises(TypeError, match="need not solve"):
            sample_posterior(exact_model(other))
    with pytest.raises(TypeError, match="hand its inputs"):
        sample_posterior(Rescaled(x, truth(x), kernel))
    with pytest.raises(TypeError, match="use sample_prior"):
        sample_posterior(kernel)
    with pytest.raises(ValueError, match="num_samples"):
        sample_prior(kernel, 0)
    with pytest.raises(ValueError, match="2 columns"):
        sample_prior(kernel)(torch.rand(4, 3))
