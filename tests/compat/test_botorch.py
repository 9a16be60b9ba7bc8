"""`as_botorch` and the pathwise samplers, against dense algebra, autograd and `FieldGP.update`."""

import copy
import functools
import importlib
import pickle
import sys

import pytest
import torch
from botorch import acquisition
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.exceptions import InputDataWarning, UnsupportedError
from botorch.generation import MaxPosteriorSampling
from botorch.models import SingleTaskGP, SingleTaskVariationalGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import (
    MatheronPath,
    draw_kernel_feature_paths,
    draw_matheron_paths,
    get_matheron_path_model,
)
from gpytorch.kernels import ScaleKernel

from gpytorch_epgp import (
    EPGPKernel,
    FieldGP,
    PDESystem,
    SEPGPKernel,
    SolutionMean,
    SumKernel,
    fit,
    pde_residual,
    systems,
)
from gpytorch_epgp.botorch import as_botorch
from gpytorch_epgp.kernels.composite import solution_kernels
from gpytorch_epgp.observations.reading_errors import ReadingErrors
from gpytorch_epgp.regions import Box
from tests.compat.cases import FLOW, HEAT, KERNELS, close, shuffle, truth, with_index

pytestmark = [
    pytest.mark.usefixtures("botorch"),
    pytest.mark.filterwarnings("ignore::gpytorch_epgp.FitWarning"),
    pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning"),
]

PLATE = systems.laplace(2, region=Box(x=(0, 1), y=(0, 1)), conditions="u = exp(-x^2) at y = 0")
BOUNDS = torch.tensor([[0.0, 0], [1, 1]], dtype=torch.float64)
DRAWS = 4000


def noisy(x, outputs=1):
    y = truth(x, outputs)
    return y + 0.03 * torch.randn_like(y)


def untrained(x, y, kernel, noise=1e-3, **options):
    model = FieldGP(x, y, kernel, **options).eval()
    model.noise = noise
    return model


def with_discrepancy(x, kernel):
    errors = ReadingErrors(kernel.columns, None, 8)
    return untrained(x, noisy(x, kernel.num_outputs), kernel, errors=errors)


MODELS = {
    "measure": lambda x: fit(KERNELS["measure scalar"](), x, noisy(x)),
    "tiny vector": lambda x: fit(FLOW, x, 1e-9 * noisy(x, 2)),
    "closed vector": lambda x: untrained(x, noisy(x, 2), KERNELS["closed vector"](), [1e-3, 4e-3]),
    "sum": lambda x: untrained(x, noisy(x), ScaleKernel(EPGPKernel(HEAT)) + SEPGPKernel(HEAT, 4)),
    "indexed": lambda x: untrained(
        with_index(x), noisy(x, 2).flatten(), KERNELS["finite vector"](indexed=True), [1e-3, 4e-3]
    ),
    "complex": lambda x: untrained(x, noisy(x) * (1 + 2j), EPGPKernel(HEAT.as_complex(), 8)),
    "learned, uneven noise": lambda x: fit(HEAT, x, noisy(x), learn="kappa", noise_std=0.02 + x[:, 0] / 20),
    "region": lambda x: fit(
        PLATE, x, (x[:, 1] ** 2 - x[:, 0] ** 2).exp() * (2 * x.prod(1)).cos(), noise=1e-3
    ),
    "discrepancy": lambda x: with_discrepancy(x, KERNELS["finite vector"]()),
    "closed discrepancy": lambda x: with_discrepancy(x, KERNELS["closed scalar"]()),
    "groups": lambda x: fit(HEAT, x, noisy(x) + torch.arange(12) % 3 / 5, groups=torch.arange(12) % 3),
}


@functools.cache
def fitted(name):
    with torch.random.fork_rng():
        torch.manual_seed(1)
        return MODELS[name](torch.rand(12, 2))


def models(*left_out):
    return pytest.mark.parametrize("name", [name for name in MODELS if not any(s in name for s in left_out)])


def points(model, *shape):
    x = torch.rand(*shape, 2)
    return torch.cat([x, torch.randint(2, (*shape, 1))], -1) if model.columns.indexed else x


def agree(posterior, expected, tolerance=1e-7):
    close(posterior.mean.flatten(), expected.mean.flatten(), tolerance)
    close(posterior.variance.flatten(), expected.variance.flatten(), tolerance)
    close(posterior.covariance_matrix, expected.covariance_matrix, tolerance)


def check_draws(draws, mean, covariance):
    """Each moment of `draws` (DRAWS, rows) is within five standard errors."""
    deviations, error = covariance.diagonal().sqrt(), 5 / len(draws) ** 0.5
    assert ((draws.mean(0) - mean.flatten()).abs() < error * deviations).all()
    assert ((draws.T.cov() - covariance).abs() < 2**0.5 * error * deviations.outer(deviations)).all()


@models()
def test_a_batch_of_posteriors_is_the_models_own(name):
    model = fitted(name)
    x = points(model, 2, 3, 4)
    for is_noisy in (False, True):
        posterior = as_botorch(model).posterior(x, observation_noise=is_noisy)
        expected = model.likelihood(model(x[1, 2])) if is_noisy else model(x[1, 2])
        assert posterior.rsample(torch.Size([5])).shape == (5, 2, 3, 4, model.columns.rows_per_input)
        close(posterior.mean[1, 2].flatten(), expected.mean.flatten())
        close(posterior.variance[1, 2].flatten(), expected.variance.flatten(), 1e-7)
        close(posterior.covariance_matrix[1, 2], expected.covariance_matrix, 1e-7)


def test_outputs_noise_and_transforms_in_tiny_units():
    model, x, noise = fitted("tiny vector"), torch.rand(3, 2), 1e-21 * torch.rand(3, 2)
    with pytest.warns(InputDataWarning, match="ScalarizedPosteriorTransform"):
        adapter = as_botorch(model)
    covariance, weights = model(x).covariance_matrix, torch.tensor([2.0, -1.0])
    second = adapter.posterior(x, [1], observation_noise=noise)
    close(second.mean, model(x).mean[:, 1:])
    close(second.covariance_matrix, covariance[1::2, 1::2] + noise[:, 1].diag())
    close(adapter.subset_output([1, 0]).posterior(x).variance, model(x).variance.flip(-1))
    mixing = torch.block_diag(*[weights] * 3)
    mixed = adapter.posterior(x, posterior_transform=ScalarizedPosteriorTransform(weights))
    close(mixed.variance[:, 0], (mixing @ covariance @ mixing.T).diagonal())
    bound = acquisition.UpperConfidenceBound(adapter, 4.0, ScalarizedPosteriorTransform(1e9 * weights))
    close(bound(x.unsqueeze(1)), 1e9 * (mixed.mean + 2 * mixed.variance.sqrt())[:, 0])


@models("groups")
def test_fantasies_are_the_model_with_the_data_appended(name):
    model = fitted(name)
    x, new = points(model, 2, 3), points(model, 4)
    sampler = SobolQMCNormalSampler(torch.Size([5]), seed=0)
    y = sampler(as_botorch(model).posterior(x, observation_noise=True))
    fantasy, updated = as_botorch(model).fantasize(x, sampler), copy.deepcopy(model).update(x[1], y[3, 1])
    assert fantasy.batch_shape == (5, 2)
    for inputs, is_noisy in ((new, False), (new.expand(5, 2, -1, -1), False), (new, True)):
        posterior = fantasy.posterior(inputs, observation_noise=is_noisy)
        expected = updated.likelihood(updated(new)) if is_noisy else updated(new)
        close(posterior.mean[3, 1].flatten(), expected.mean.flatten(), 1e-6)
        close(posterior.covariance_matrix[3, 1], expected.covariance_matrix, 1e-6)


def test_conditioning_twice_with_gaps_and_own_noise_is_dense_conditioning():
    model, x, noise = fitted("closed vector"), torch.rand(44, 2), 0.01 * torch.rand(4, 2)
    y = noisy(x[:4], 2)
    y[0, 1] = y[2:, 0] = torch.nan
    first = as_botorch(model).condition_on_observations(x[:2], y[:2], noise[:2])
    second = first.subset_output([1]).condition_on_observations(x[2:4], y[2:, 1:], noise[2:, 1:])
    mean, covariance = model(x).mean.flatten(), model(x).covariance_matrix
    seen = y.flatten().isfinite().nonzero()[:, 0]
    cross = covariance[9::2, seen]
    gain = cross @ (covariance[seen][:, seen] + noise.flatten()[seen].diag()).inverse()
    posterior = second.posterior(x[4:])
    close(posterior.mean[:, 0], mean[9::2] + gain @ (y.flatten()[seen] - mean[seen]))
    close(posterior.covariance_matrix, covariance[9::2, 9::2] - gain @ cross.T)


def test_a_new_reading_has_an_offset_of_its_own():
    model, x, new = fitted("groups"), torch.rand(2, 2), torch.rand(4, 2)
    errors = model.errors
    noise = model.noise + errors.deviations("offset").square() * errors.scales.square().mean()
    assert noise > 2 * model.noise
    wider = FieldGP(
        torch.cat([model.train_inputs[0], x]),
        torch.cat([model.train_targets, truth(x)]),
        model.covar_module,
        model.mean_module,
        copy.deepcopy(errors),
        torch.cat([torch.ones(12), (noise / model.noise).sqrt().expand(2)]).detach().unsqueeze(-1),
    ).eval()
    wider.noise, wider.errors.groups = model.noise, torch.cat([errors.groups, torch.tensor([-1, -1])])
    agree(as_botorch(model).condition_on_observations(x, truth(x)[:, None]).posterior(new), wider(new))


def test_a_model_without_measurements_needs_the_noise():
    model, x, new = fit(PLATE), torch.rand(2, 2), torch.rand(4, 2)
    agree(as_botorch(model).posterior(new), model(new))
    with pytest.raises(ValueError, match="noise="):
        as_botorch(model).posterior(new, observation_noise=True)
    conditioned = as_botorch(model, noise=1e-4).condition_on_observations(x, x[:, :1])
    agree(conditioned.posterior(new), model.update(x, x[:, 0], noise=1e-4)(new), 1e-6)
    with pytest.raises(ValueError, match="outside the region"):
        conditioned.posterior(new + 1)


def test_no_readings_and_exact_readings_at_one_point():
    adapter, x = as_botorch(fitted("measure")), torch.rand(1, 2)
    nothing = adapter.fantasize(torch.rand(3, 0, 2), SobolQMCNormalSampler(torch.Size([2])))
    close(nothing.posterior(x).variance, adapter.posterior(x).variance.expand(2, 3, 1, 1))
    assert len(nothing.posterior(x).rsample().unique()) == 6
    twice = adapter.condition_on_observations(x.repeat(2, 1), torch.ones(2, 1), torch.zeros(1)).posterior(x)
    close(twice.mean, torch.ones(1, 1))
    assert twice.variance < 1e-9 * adapter.posterior(x).variance


@models("indexed", "complex", "groups")
def test_integrated_variance_and_its_gradient(name):
    model, x, grid = fitted(name), 0.1 + 0.8 * torch.rand(3, 2, 2), torch.rand(70, 2)
    weights = torch.ones(model.columns.num_outputs)
    score = acquisition.qNegIntegratedPosteriorVariance(
        as_botorch(model), grid, posterior_transform=ScalarizedPosteriorTransform(weights)
    )
    updated = copy.deepcopy(model).update(x[1], torch.zeros(2, len(weights)))
    close(score(x)[1], -updated(grid.unsqueeze(1)).covariance_matrix.sum((1, 2)).mean(), 1e-6)
    step = 1e-5 * torch.randn_like(x)
    (gradient,) = torch.autograd.grad(score(x.requires_grad_()).sum(), x)
    close((gradient * step).sum((1, 2)), (score(x + step) - score(x - step)) / 2, 1e-3)


ACQUISITIONS = {
    "UCB": lambda model, x: acquisition.UpperConfidenceBound(model, 0.1),
    "qLogEI": lambda model, x: acquisition.qLogExpectedImprovement(model, truth(x).max()),
    "qLogNEI": lambda model, x: acquisition.qLogNoisyExpectedImprovement(model, x),
    "Thompson": lambda model, x: PathwiseThompsonSampling(model),
}


@pytest.mark.parametrize("make", ACQUISITIONS.values(), ids=ACQUISITIONS)
def test_an_acquisition_function_finds_higher_values(make):
    model = fitted("measure")
    found, _ = optimize_acqf(make(as_botorch(model), model.train_inputs[0]), BOUNDS, 1, 2, 16)
    assert truth(found) > truth(model.train_inputs[0]).max()


def test_knowledge_gradient_and_posterior_sampling():
    model, x = fitted("sum"), torch.rand(2, 4, 2)
    adapter, sampler = as_botorch(model), SobolQMCNormalSampler(torch.Size([3]), seed=0)
    score = acquisition.qKnowledgeGradient(adapter, 3, sampler)
    y = sampler(adapter.posterior(x[:, :1], observation_noise=True))[:, 1]
    means = [copy.deepcopy(model).update(x[1, :1], y[k])(x[1, k + 1 : k + 2]).mean for k in range(3)]
    close(score(x)[1], torch.cat(means).mean())
    _, best = optimize_acqf(score, BOUNDS, 1, 2, 8, options={"maxiter": 10, "num_inner_restarts": 2})
    assert best > score(x).max()
    assert truth(MaxPosteriorSampling(adapter)(torch.rand(200, 2), 3)).min() > 0.7


def test_the_model_and_its_copy_do_not_touch_each_other():
    model, x = copy.deepcopy(fitted("measure")).train(), torch.rand(3, 2)
    state, seed, adapter = copy.deepcopy(model.state_dict()), torch.get_rng_state(), as_botorch(model)
    expected = adapter.posterior(x)
    acquisition.UpperConfidenceBound(adapter, 1.0)(x[:1].float())  # It casts its modules to float32.
    assert model.training and model.likelihood.raw_noise.requires_grad
    assert torch.equal(seed, torch.get_rng_state())
    torch.testing.assert_close(model.state_dict(), state, rtol=0, atol=0)
    shuffle(model)
    agree(adapter.posterior(x), expected, 1e-14)
    agree(pickle.loads(pickle.dumps(adapter)).posterior(x), expected, 1e-12)


@pytest.mark.parametrize("name", MODELS)
def test_paths_have_the_posteriors_moments(name):
    model = fitted(name)
    adapters, x = [as_botorch(model)], points(model, 3)
    if "discrepancy" not in name:
        y = adapters[0].posterior(x[:2], observation_noise=True).rsample()[0]
        adapters.append(adapters[0].condition_on_observations(x[:2], y))
    for adapter in adapters:
        draws, posterior = get_matheron_path_model(adapter, torch.Size([DRAWS]))(x), adapter.posterior(x)
        check_draws(draws.flatten(1), posterior.mean, posterior.covariance_matrix)


@pytest.mark.parametrize("name", ["tiny vector", "closed vector", "sum", "complex", "region"])
def test_paths_solve_the_equations_after_new_readings(name):
    model, x = fitted(name), torch.rand(5, 2)
    fantasy = as_botorch(model).condition_on_observations(x[:2], 2 * model(x[:2]).mean.view(2, -1))
    system = solution_kernels(model.covar_module)[0].system
    assert pde_residual(get_matheron_path_model(fantasy), x[2:], system=system).relative.max() < 1e-7


def test_paths_broadcast_with_inputs_and_fantasies():
    x, at = torch.rand(4, 1, 3, 2), torch.rand(2, 1, 2)
    y = torch.randn(2, 1, 2)
    fantasy = as_botorch(fitted("closed vector")).condition_on_observations(at, y, torch.zeros(1))
    paths = draw_matheron_paths(fantasy, torch.Size([4]))
    assert paths(x[0, 0]).shape == paths(x.unsqueeze(-3)).shape == (4, 2, 2, 3)
    close(paths(x.unsqueeze(-3))[2], paths(x[2, 0])[2])
    close(paths(at.unsqueeze(-3)), y.mT.expand(4, -1, -1, -1), 1e-6)
    with pytest.raises(ValueError, match="unsqueeze"):
        paths(at)


def test_prior_paths_have_the_priors_moments():
    model, x = fitted("tiny vector"), torch.rand(3, 2)
    draws = draw_kernel_feature_paths(as_botorch(model), torch.Size([DRAWS]))(x)
    check_draws(draws.mT.flatten(1), model.mean_module(x), model.covar_module(x).to_dense())


SOURCED = PDESystem("u_t - 0.3*u_xx = sin(x)", coords="x t")
STOCK_KERNELS = {
    "closed": lambda: EPGPKernel(SOURCED, scale=2.0),
    "scaled": lambda: shuffle(ScaleKernel(SEPGPKernel(SOURCED, 6))),
    "sum": lambda: shuffle(SumKernel(ScaleKernel(EPGPKernel(SOURCED, 6)), SEPGPKernel(SOURCED, 3))),
    "fitted measure": lambda: fitted("measure").as_prior()[1],
}


@pytest.mark.parametrize("kind", [SingleTaskGP, SingleTaskVariationalGP])
@pytest.mark.parametrize("make", STOCK_KERNELS.values(), ids=STOCK_KERNELS)
def test_paths_of_stock_models(make, kind):
    kernel, x, new = make(), torch.rand(12, 2), torch.rand(3, 2)
    first = solution_kernels(kernel)[0]
    mean = SolutionMean(first)
    model = kind(x, noisy(x)[:, None], covar_module=kernel, mean_module=mean, outcome_transform=None)
    if kind is SingleTaskVariationalGP:
        model.posterior(new)  # The first call resets the variational parameters.
        model.model.variational_strategy.variational_distribution.mean.data.normal_()
    posterior = model.posterior(new)
    for draw, moments in (
        (draw_matheron_paths, (posterior.mean, posterior.covariance_matrix)),
        (draw_kernel_feature_paths, (mean(new), kernel(new).to_dense())),
    ):
        check_draws(draw(model, torch.Size([DRAWS]))(new), *moments)
        assert pde_residual(draw(model, torch.Size()), new, system=first.system).relative < 1e-8


def test_paths_of_a_stock_model_with_two_outputs():
    x, new, kernel = torch.rand(12, 2), torch.rand(3, 2), EPGPKernel(HEAT, 6, batch_shape=[2])
    y = torch.stack([noisy(x), -2 * noisy(x)], -1)
    model = SingleTaskGP(x, y, covar_module=shuffle(kernel), outcome_transform=None)
    draws, posterior = get_matheron_path_model(model, torch.Size([DRAWS]))(new), model.posterior(new)
    check_draws(draws.mT.flatten(1), posterior.mean.T, posterior.covariance_matrix)


def test_other_kernels_keep_botorchs_own_paths():
    x = torch.rand(9, 2)
    assert isinstance(draw_matheron_paths(SingleTaskGP(x, x[:, :1]), torch.Size([2])), MatheronPath)


def test_mistakes_are_named():
    adapter, x = as_botorch(fitted("discrepancy")), torch.rand(3, 2)
    gaps, one = torch.ones(2, 3, 2), torch.Size([1])
    gaps[0, 0, 0] = torch.nan
    batch = copy.deepcopy(fitted("sum"))
    batch.set_train_data(x, gaps[..., 1], strict=False)
    standardised = SingleTaskGP(x, x[:, :1], covar_module=EPGPKernel(HEAT))
    for error, message, mistake in [
        (TypeError, "FieldGP", lambda: as_botorch(standardised)),
        (ValueError, "not a batch", lambda: as_botorch(batch)),
        (ValueError, "negative", lambda: as_botorch(fitted("sum"), noise=-1.0)),
        (ValueError, "2 columns", lambda: adapter.posterior(torch.rand(3, 3))),
        (ValueError, "points, columns", lambda: adapter.posterior(x[0])),
        (ValueError, "among 0 to 1", lambda: adapter.posterior(x, [2])),
        (ValueError, "broadcast", lambda: adapter.posterior(x, observation_noise=torch.ones(3))),
        (ValueError, "Y must hold", lambda: adapter.condition_on_observations(x, x[:, :1])),
        (ValueError, "same places", lambda: adapter.condition_on_observations(x, gaps)),
        (ValueError, "outcome_transform=None", lambda: draw_matheron_paths(standardised, one)),
        (UnsupportedError, "prior_sampler", lambda: draw_matheron_paths(adapter, one, prior_sampler=print)),
        (
            UnsupportedError,
            "update",
            lambda: draw_matheron_paths(adapter.condition_on_observations(x, x), one),
        ),
    ]:
        with pytest.raises(error, match=message):
            mistake()


def test_the_absence_of_botorch_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "botorch", None)
    with pytest.raises(ImportError, match="botorch extra"):
        importlib.reload(sys.modules["gpytorch_epgp.botorch"])
