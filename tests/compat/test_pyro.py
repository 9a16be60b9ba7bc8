"""Fully Bayesian fitting with Pyro, against finite differences and a posterior on a grid."""

import copy
import math
from functools import partial

import pytest
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import ScaleKernel
from gpytorch.priors import LogNormalPrior, NormalPrior

from gpytorch_epgp import (
    EPGPKernel,
    MeasureKernel,
    PDESystem,
    SEPGPKernel,
    SolutionMean,
    SourceKernel,
    fit,
    systems,
)
from gpytorch_epgp.regions import Ball, Box
from gpytorch_epgp.spectral.density import BLOCKS

from ..regions.helpers import RING, laplace
from .cases import FLOW, HEAT, Exact, close, dense_reference, field_model, outputs_of, truth

pyro = pytest.importorskip("pyro")

HEATED = PDESystem("u_t = kappa*u_xx + sin(2*x)", "x t", params={"kappa": 0.3})
DRIFT = PDESystem("u_t + v*u_x = 0.3*u_xx", "x t", params={"v": 0})
OUTSIDE = systems.helmholtz(2, region=Box() - Ball(x=-1, y=0, radius=0.5))


def positive():
    return LogNormalPrior(-0.5, 0.3)


def learning(name="kappa"):
    return {"learn": name, "param_priors": {name: positive()}}


def both():
    return {"scale_prior": positive(), "variance_prior": positive()}


def scaled(kernel):
    return ScaleKernel(kernel, outputscale_prior=positive())


def with_own_closures():
    kernel = EPGPKernel(HEATED, learn="kappa")
    kernel.register_prior("scale_prior", positive(), "scale")
    kernel.params.register_prior(
        "kappa_prior", positive(), lambda m: m["kappa"], lambda m, v: m.__setitem__("kappa", v)
    )
    return kernel


KERNELS = {
    "own closures": with_own_closures,
    "closed": lambda: EPGPKernel(HEAT, shift=True, shift_prior=NormalPrior(0, 1), **both(), **learning()),
    "finite": lambda: scaled(EPGPKernel(HEAT, 12, **both(), **learning())),
    "vector": lambda: SEPGPKernel(FLOW, 3, frequency_prior=NormalPrior(0, 2), variance_prior=positive()),
    "measure": lambda: MeasureKernel(HEAT, 12, domain=[(0, 1)] * 2, variance_prior=positive(), **learning()),
    "sphere": lambda: EPGPKernel(systems.helmholtz(2), **learning("k")),
    "sources": lambda: SourceKernel(OUTSIDE, 20, **both(), **learning("k")),
    "walls": lambda: EPGPKernel(systems.wave(1, conditions="u = 0 at x = 0, 1"), 8, **learning("c")),
    "bounded": lambda: EPGPKernel(HEAT, param_constraints={"kappa": Interval(0, 9)}, **learning()),
    "from zero": lambda: EPGPKernel(DRIFT, **learning("v")),
    "right-hand side": lambda: scaled(EPGPKernel(HEATED, **learning())),
    "sum": lambda: EPGPKernel(HEATED, 8, **learning()) + scaled(EPGPKernel(HEAT, **both())),
    "product": lambda: EPGPKernel(HEAT, 8, **both()) * scaled(EPGPKernel(HEAT, 8, **learning())),
}
every_kernel = pytest.mark.parametrize("make", KERNELS.values(), ids=KERNELS)


def first_mean(kernel):
    return SolutionMean(next(each for each in kernel.modules() if hasattr(each, "general_system")))


def plain_model(x, y, kernel):
    return Exact(x, y, kernel, 0.01, mean=first_mean(kernel))


every_model = pytest.mark.parametrize(
    "build", [plain_model, partial(field_model, noise=0.01)], ids=["plain", "field"]
)


def model_of(kernel, build=plain_model):
    x = torch.rand(15, 2)
    return build(x, truth(x, outputs_of(kernel)), kernel)


def program(model):
    drawn = model.pyro_sample_from_prior()
    pyro.sample("y", drawn.likelihood(drawn(*model.train_inputs)), obs=model.train_targets)


def prior_draw(model):
    nodes = pyro.poutine.trace(program).get_trace(model).nodes
    values = {name: nodes[name]["value"].detach() for name, *_ in model.named_priors()}
    return {name: value / 20 if "offsets" in name else value for name, value in values.items()}


def log_likelihood(model, values):
    trace = pyro.poutine.trace(pyro.condition(program, values)).get_trace(model)
    return trace.nodes["y"]["fn"].log_prob(model.train_targets)


def with_values(model, values):
    """A copy, with its hyperparameters assigned as a user would."""
    twin = copy.deepcopy(model)
    for name, module, *_ in twin.named_priors():
        own = name.rpartition(".")[2].removesuffix("_prior")
        (module.__setitem__ if name.split(".")[-2] == "params" else module.__setattr__)(own, values[name])
    return twin


def by_cholesky(model, values):
    twin = with_values(model, values)
    prior = twin.forward(*twin.train_inputs)
    matrix = prior.covariance_matrix + 0.01 * torch.eye(len(prior.loc))
    return torch.distributions.MultivariateNormal(prior.loc, matrix).log_prob(twin.train_targets.flatten())


@every_kernel
@every_model
def test_gradients_are_finite_differences(make, build):
    model = model_of(make(), build)
    state, values = copy.deepcopy(model.state_dict()), prior_draw(model)
    leaves = {name: value.clone().requires_grad_() for name, value in values.items()}
    found = log_likelihood(model, leaves)
    close(found, by_cholesky(model, values))
    for (name, value), gradient in zip(
        values.items(), torch.autograd.grad(found, [*leaves.values()]), strict=True
    ):
        step = 1e-5 * torch.randn_like(value)
        ahead, behind = (by_cholesky(model, values | {name: value + sign * step}) for sign in (1, -1))
        close((gradient * step).sum(), (ahead - behind) / 2, 1e-4)
    assert all(torch.equal(value, state[name]) for name, value in model.state_dict().items())
    assert len([*model.parameters()]) == len([*model_of(make(), build).parameters()])


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:`torch.jit.trace")
def test_a_compiled_chain_is_refused():
    """With stock kernels it runs on uninitialised memory."""
    chain = pyro.infer.MCMC(pyro.infer.NUTS(program, jit_compile=True), 1, disable_progbar=True)
    with pytest.raises(RuntimeError, match="jit_compile=False"):
        chain.run(model_of(KERNELS["closed"]()))


@pytest.mark.parametrize("count", [None, 16])
@pytest.mark.parametrize("wild", [60.0, 800.0])
def test_a_wild_step_is_a_divergence(count, wild):
    model = model_of(EPGPKernel(HEAT, count, variance_prior=positive()))
    start, potential, *_ = pyro.infer.mcmc.util.initialize_model(program, (model,))
    _, energy = pyro.ops.integrator.potential_grad(potential, {n: v + wild for n, v in start.items()})
    assert energy.isnan() or (wild < 100 and count and energy > 1000)


def test_a_mean_follows_its_own_kernel_and_not_the_original_of_that():
    first = EPGPKernel(HEATED, **learning())
    second, x = copy.deepcopy(first), torch.rand(5, 2)
    drawn = Exact(x, truth(x), first + second, mean=SolutionMean(second)).pyro_sample_from_prior()
    other, own = (each.params["kappa"] for each in drawn.covar_module.kernels)
    assert drawn.mean_module.kernel.params["kappa"] == own != other


def test_two_draws_keep_their_own_means():
    model = model_of(EPGPKernel(HEATED, **learning()))
    draws = [model.pyro_sample_from_prior() for _ in range(2)]
    kappas = [each.covar_module.params["kappa"] for each in draws]
    assert kappas[0] != kappas[1]
    assert [each.mean_module.kernel.params["kappa"] for each in draws] == kappas


@every_kernel
@every_model
def test_loaded_samples_are_a_batch(make, build):
    model, new = model_of(make(), build), torch.rand(4, 2)
    draws = [prior_draw(model) for _ in range(3)]
    expected = [with_values(model, each).eval()(new) for each in draws]
    model.pyro_load_from_samples({name: torch.stack([each[name] for each in draws]) for name in draws[0]})
    for x in (new, new.expand(3, -1, -1)):
        posterior = model.eval()(x)
        close(posterior.mean, torch.stack([each.mean for each in expected]), 1e-7)
        close(posterior.variance, torch.stack([each.variance for each in expected]), 1e-6)


def test_a_kernel_with_conditions_takes_samples_of_its_variance():
    ring = laplace(RING, "u = 0 on rim")
    x = 0.5 + torch.rand(12, 2) / 2
    model = fit(ring, x, (x.norm(dim=1) / 2).log(), noise_std=0.01, tolerance=1e-3).train()
    model.covar_module.register_prior("variance_prior", positive(), "variance")
    draws = [prior_draw(model) for _ in range(2)]
    expected = torch.stack([with_values(model, each).eval()(x[:3]).variance for each in draws])
    model.pyro_load_from_samples({name: torch.stack([each[name] for each in draws]) for name in draws[0]})
    close(model.eval()(x[:3]).variance, expected, 1e-6)
    with pytest.raises(ValueError, match="batch"):
        model.predict(x)


def test_the_prior_of_a_measure_draws_from_its_density():
    kernel = MeasureKernel(HEAT, 12)
    prior = kernel.offsets_prior.expand(kernel.offsets.shape)
    draws = prior.sample((4000,))
    # The amplitude is a block of one, with Student's t: its upper quartile at 3 degrees of freedom is 0.765.
    assert draws[:, 0, 0].abs().median() == pytest.approx(0.765 * BLOCKS["amplitude"].shared, rel=0.07)
    # Stein's identity, for all blocks: the mean of x d(log p)/dx is -1.
    (slopes,) = torch.autograd.grad(prior.log_prob(draws.requires_grad_()).sum(), draws)
    assert ((draws * slopes).mean(0) + 1).abs().max() < 0.1


@pytest.fixture
def diffusion():
    """A model with a prior on kappa alone, and the mean and the deviation of log kappa on a grid."""
    x = torch.rand(30, 2)
    kernel = EPGPKernel(HEAT, scale=2.0, learn="kappa", param_priors={"kappa": LogNormalPrior(0.0, 1.0)})
    model, grid, logs = (
        Exact(x, truth(x) + 0.03 * torch.randn(30), kernel, 1e-3),
        torch.linspace(-4, 2, 120),
        [],
    )
    for value in grid:
        kernel.params["kappa"] = value.exp()
        logs.append(dense_reference(kernel, x, model.train_targets, 1e-3, x[:1])[0].detach() - value**2 / 2)
    weights = torch.stack(logs).softmax(0)
    mean, deviation = weights @ grid, (weights @ (grid - weights @ grid) ** 2).sqrt()
    assert deviation < 0.4 and abs(mean - math.log(0.3)) < 0.6  # Far from the prior.
    pyro.clear_param_store()
    return model, mean, deviation


def test_nuts_finds_the_posterior_on_a_grid(diffusion):
    model, mean, deviation = diffusion
    chain = pyro.infer.MCMC(pyro.infer.NUTS(program), num_samples=150, warmup_steps=40, disable_progbar=True)
    chain.run(model)
    model.pyro_load_from_samples(chain.get_samples())
    logs = model.covar_module.params["kappa"].log()
    assert abs(logs.mean() - mean) < 0.4 * deviation and 0.7 < logs.std() / deviation < 1.3
    assert model.eval()(torch.rand(4, 2)).mean.shape == (150, 4)


@pytest.mark.parametrize("has_cause", [False, True])
def test_an_unrelated_error_in_nuts_stays_the_users_own(diffusion, has_cause):
    """Pyro asks our handler about every error, once one of our kernels has run under it."""
    calls = []

    def broken():
        pyro.sample("a", pyro.distributions.Normal(0.0, 1.0))
        calls.append(None)
        if len(calls) > 8:
            exec("raise ZeroDivisionError from cause", {"cause": OSError() if has_cause else None})

    pyro.infer.MCMC(pyro.infer.NUTS(program), 1, 1, disable_progbar=True).run(diffusion[0])
    with pytest.raises(ZeroDivisionError):
        pyro.infer.MCMC(pyro.infer.NUTS(broken), 20, 20, disable_progbar=True).run()


def test_svi_finds_its_mode(diffusion):
    model, mean, deviation = diffusion
    guide = pyro.infer.autoguide.AutoDelta(program)
    svi = pyro.infer.SVI(program, guide, pyro.optim.Adam({"lr": 0.1}), pyro.infer.Trace_ELBO())
    for _ in range(80):
        svi.step(model)
    assert abs(guide.median()["covar_module.params.kappa_prior"].log() - mean) < deviation
