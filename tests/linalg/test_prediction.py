import copy
import io
import pickle

import gpytorch
import pytest
import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from linear_operator import to_dense

from tests.linalg import toys
from tests.linalg.toys import Toy, assert_close, assert_predicts

pytestmark = pytest.mark.usefixtures("small_chunks")
every_kind = pytest.mark.parametrize("kind", toys.KINDS)


@every_kind
@pytest.mark.parametrize(("train", "test"), [((), ()), ((2,), ()), ((), (2,)), ((2,), (3, 1))])
def test_matches_dense(kind, train, test):
    model = toys.make_model(kind, batch=train).eval()
    x = torch.rand(*test, 17, 2)
    assert_predicts(model, x)
    with gpytorch.settings.fast_pred_var(), gpytorch.settings.max_cholesky_size(0):
        assert_predicts(model, x)
    with gpytorch.settings.skip_posterior_variances():
        posterior = model(x)
    assert_close(posterior.loc, model(x).loc)
    assert not posterior.lazy_covariance_matrix.diagonal().any()


@every_kind
def test_missing_labels(kind):
    model, x = toys.make_model(kind, batch=(2,)).eval(), torch.rand(6, 2)
    model.train_targets[torch.rand_like(model.train_targets) < 0.4] = torch.nan
    posterior = model(x)
    for i in range(2):
        one = toys.Model(model.train_inputs[0][i], model.train_targets[i], model.kernel, model.likelihood)
        assert_predicts(one.eval(), x)
        assert_close(posterior.mean[i], one(x).mean)
        assert_close(posterior.variance[i], one(x).variance)


@pytest.mark.parametrize("kind", ["features", "wide", "dense"])
def test_nothing_observed_gives_the_prior(kind):
    model, x = toys.make_model(kind).eval(), torch.rand(6, 2)
    model.train_targets[:] = torch.nan
    assert_close(model(x).covariance_matrix, toys.matrix(model.kernel, x, x))


@pytest.mark.filterwarnings("ignore:The input matches")
@pytest.mark.parametrize("kind", ["features", "wide", "streamed", "dense"])
def test_noise_spanning_decades(kind):
    with gpytorch.settings.min_fixed_noise(double_value=0):
        likelihood = FixedNoiseGaussianLikelihood(torch.logspace(-12, 2, 30)[torch.randperm(30)])
    model = toys.make_model(kind, noise=0.0, likelihood=likelihood).eval()
    x = torch.rand(20, 2)
    mean, covariance = toys.dense_posterior(model, x)
    assert_close(model(x).mean, mean, 1e-8)
    torch.testing.assert_close(model(x).covariance_matrix, covariance, rtol=1e-6, atol=1e-12)
    variance = model(*model.train_inputs).lazy_covariance_matrix.diagonal()
    assert (variance >= 0).all()
    assert (variance <= likelihood.noise + 1e-14).all()


@every_kind
def test_third_derivatives_in_the_test_inputs(kind):
    model, x = toys.make_model(kind).eval(), torch.rand(25, 2, requires_grad=True)
    posterior, (mean, covariance) = model(x), toys.dense_posterior(model, x)
    values = [posterior.mean.sum() + posterior.variance.sum(), mean.sum() + covariance.trace()]
    for _ in range(3):
        values = [torch.autograd.grad(value.sum(), x, create_graph=True)[0] for value in values]
        assert_close(*values, 1e-7)


@every_kind
def test_parameter_gradients_when_caches_are_attached(kind):
    model, x = toys.make_model(kind).eval(), torch.rand(5, 2)
    assert torch.autograd.grad(model(x).mean.sum(), model.likelihood.raw_noise, allow_unused=True) == (None,)
    mean, covariance = toys.dense_posterior(model, x)
    expected = toys.gradient(mean.sum() + covariance.trace(), model)
    with gpytorch.settings.detach_test_caches(False):
        for _ in range(2):
            posterior = model(x)
            assert_close(toys.gradient(posterior.mean + posterior.variance, model), expected, 1e-7)


@every_kind
def test_no_stale_cache(kind):
    model, x = toys.make_model(gpytorch.kernels.ScaleKernel(Toy(kind))).eval(), torch.rand(5, 2)
    model(x)
    for parameter in [*model.kernel.parameters(), *model.likelihood.parameters()]:
        parameter.data += 0.1
        assert_predicts(model, x)
    cache = model.prediction_strategy._cache
    model(x)
    assert model.prediction_strategy._cache is cache


def test_gradients_after_inference_mode():
    model, x = toys.make_model("features").eval(), torch.rand(3, 2, requires_grad=True)
    with torch.inference_mode():
        model(x)
    means = model(x).mean, toys.dense_posterior(model, x)[0]
    assert_close(*(torch.autograd.grad(mean.sum(), x)[0] for mean in means))


def test_infinite_labels_are_refused():
    model = toys.make_model("features").eval()
    model.train_targets[0] = torch.inf
    with pytest.raises(ValueError, match="infinite"):
        model(torch.rand(3, 2))


def test_feature_count_and_fixed_noise_may_change():
    model = toys.make_model("features", likelihood=FixedNoiseGaussianLikelihood(torch.rand(30))).eval()
    x = torch.rand(5, 2)
    model(x)
    model.kernel.values[0].data = torch.randn(7, 2)
    assert_predicts(model, x)
    model.likelihood.noise = torch.rand(30)
    assert_predicts(model, x)


@every_kind
def test_copies_after_predicting(kind):
    model, x = toys.make_model(kind).eval(), torch.rand(5, 2)
    posterior, file = model(x), io.BytesIO()
    torch.save(model, file)
    file.seek(0)
    for twin in (
        copy.deepcopy(model),
        pickle.loads(pickle.dumps(model)),
        torch.load(file, weights_only=False),
    ):
        assert_close(twin(x).variance, posterior.variance)
    assert_close(pickle.loads(pickle.dumps(posterior)).variance, posterior.variance)


@pytest.mark.parametrize("batch", [(), (4,)])
@pytest.mark.parametrize("kind", [*toys.KINDS, "fixed noise"])
def test_fantasies_equal_a_rebuilt_model(kind, batch):
    fixed = kind == "fixed noise"
    likelihood = FixedNoiseGaussianLikelihood(torch.rand(30) + 0.01) if fixed else None
    model = original = toys.make_model("features" if fixed else kind, likelihood=likelihood).eval()
    x, shape = torch.rand(6, 2), (*batch, 5, *model.train_targets.shape[1:])
    model(x)
    for _ in range(2):
        extra = {"noise": torch.rand(5) + 0.01} if fixed else {}
        model = model.get_fantasy_model(torch.rand(5, 2), torch.randn(shape), **extra)
    assert model.train_inputs[0].shape == (*batch, 40, 2)
    # The two models are independent: each follows its own parameters.
    for changed in (original, model):
        for parameter in [*changed.kernel.parameters(), *changed.likelihood.parameters()]:
            parameter.data += 0.1
        assert_predicts(model, x)
        assert_predicts(original, x)


@pytest.mark.parametrize("kind", ["features", "wide", "streamed_mixed"])
def test_weight_posterior(kind):
    model, x = toys.make_model(kind).eval(), torch.rand(6, 2)
    model(x)
    mean, root = model.prediction_strategy.weight_posterior()
    features = to_dense(model.kernel(x).evaluate_kernel().root)
    expected = toys.dense_posterior(model, x)
    assert_close(features @ mean + model.offset, expected[0])
    assert_close(features @ root @ root.T @ features.T, expected[1])


def test_solves_skip_missing_rows():
    model, x = toys.make_model("dense_field").eval(), torch.rand(6, 2)
    model.train_targets[::3, 1] = torch.nan
    model(x)
    cross = toys.matrix(model.kernel, x, model.train_inputs[0])
    mean, covariance = toys.dense_posterior(model, x)
    assert_close(cross @ model.prediction_strategy.mean_cache + model.offset, mean)
    assert_close(
        toys.matrix(model.kernel, x, x) - cross @ model.prediction_strategy.solve(cross.T), covariance
    )
    with pytest.raises(ValueError, match="low-rank"):
        model.prediction_strategy.weight_posterior()


@pytest.mark.parametrize("kind", ["mixed", "dense_field"])
def test_stock_strategy_is_exact_under_the_multitask_likelihood(kind):
    model = toys.make_model(Toy(kind) + Toy("mixed"), noise=1e-4).eval()
    with gpytorch.settings.fast_pred_var(), gpytorch.settings.max_cholesky_size(0):
        assert_predicts(model, torch.rand(5, 2), 1e-7)


@pytest.mark.parametrize("kind", ["features", "wide", "dense"])
def test_botorch_fantasies_and_acquisition(kind):
    botorch = pytest.importorskip("botorch")
    x, candidates = torch.rand(20, 2), torch.rand(3, 2, 2, requires_grad=True)
    y = x.sum(-1, keepdim=True).mul(3).sin()

    def build(x, y):
        return botorch.models.SingleTaskGP(x, y, covar_module=kernel, outcome_transform=None).eval()

    kernel, sampler = Toy(kind), botorch.sampling.SobolQMCNormalSampler(torch.Size([4]), seed=0)
    model = build(x, y)
    fantasy = model.fantasize(candidates, sampler)
    rebuilt = build(fantasy.train_inputs[0][2, 1].detach(), fantasy.train_targets[2, 1, :, None].detach())
    assert_close(fantasy.posterior(x / 2).mean[2, 1], rebuilt.posterior(x / 2).mean)
    assert_close(fantasy.posterior(x / 2).variance[2, 1], rebuilt.posterior(x / 2).variance)
    improvement = botorch.acquisition.qLogNoisyExpectedImprovement(model, x[:4], sampler=sampler)
    knowledge = botorch.acquisition.qKnowledgeGradient(model, num_fantasies=1)
    for acquisition in (improvement, knowledge):
        assert torch.autograd.gradcheck(acquisition, candidates, rtol=1e-3, atol=1e-4)
