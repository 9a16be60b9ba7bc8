"""The kernels in GPyTorch's and BoTorch's own model classes."""

import gpytorch
import pytest
import torch
from gpytorch import variational
from gpytorch.kernels import InducingPointKernel, LCMKernel, MultitaskKernel, ScaleKernel
from gpytorch.likelihoods import BernoulliLikelihood, GaussianLikelihood, MultitaskGaussianLikelihood

from gpytorch_epgp import SolutionMean, pde_residual
from tests.compat.cases import (
    HEAT,
    KERNELS,
    Exact,
    Variational,
    check_posterior,
    close,
    dense_reference,
    every_kernel,
    evidence,
    exact_model,
    outputs_of,
    scalar_kernels,
    shuffle,
    train,
    truth,
    vector_kernels,
    with_index,
)
from tests.contract import relative_residual


def indexed_data(kernel, points):
    x = torch.rand(points, 2)
    return with_index(x, kernel.num_outputs), truth(x, kernel.num_outputs).flatten()


@every_kernel
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_plain_loop(make, dtype):
    torch.set_default_dtype(dtype)
    model, new = train(exact_model(ScaleKernel(make()), 40, 1e-2), 25, 0.2), torch.rand(9, 2)
    posterior = model(new)
    assert posterior.mean.dtype == posterior.variance.dtype == posterior.rsample().dtype == dtype
    close(posterior.mean, truth(new, model.count), 0.05)
    close(model.double()(new.double()).mean, posterior.mean.double(), 1e-3)


@every_kernel
def test_float32_at_tiny_noise_is_right_or_asks_for_float64(make):
    model, new = exact_model(make(), 200, 1e-9).eval(), torch.rand(9, 2)
    expected = model(new).mean
    try:
        mean = model.float()(new.float()).mean
    except RuntimeError as error:
        assert "float64" in str(error)
    else:
        close(mean.double(), expected, 1e-2)


@every_kernel
def test_a_batch_of_exact_models(make):
    kernel, x, new = shuffle(make(batch_shape=torch.Size([3]))), torch.rand(3, 15, 2), torch.rand(4, 2)
    model = Exact(x, truth(x, outputs_of(kernel)), kernel)
    total, mean, variance = dense_reference(kernel[1], x[1], model.train_targets[1], 1e-3, new)
    close(evidence(model)[1] / 3, total)
    close(model.eval()(new).mean[1].flatten(), mean)
    close(model(new).variance[1].flatten(), variance, 1e-7)


@vector_kernels
def test_noise_that_is_correlated_between_outputs(make):
    kernel, x, new = make(), torch.rand(15, 2), torch.rand(4, 2)
    likelihood = MultitaskGaussianLikelihood(2, rank=1)
    model = Exact(x, truth(x, 2), kernel, likelihood=likelihood).eval()
    noise = torch.kron(torch.eye(15), likelihood.task_noise_covar + likelihood.noise * torch.eye(2))
    solved = torch.linalg.solve(kernel(x).to_dense() + noise, truth(x, 2).flatten())
    close(model(new).mean.flatten(), kernel(new, x).to_dense() @ solved)


@every_kernel
def test_svgp_with_minibatches_solves_the_pde(make):
    kernel = make(indexed=True)
    (x, y), points = indexed_data(kernel, 100), indexed_data(kernel, 30)[0]  # There are 24 features.
    model, likelihood = Variational(points, ScaleKernel(kernel)), GaussianLikelihood()
    likelihood.noise = 0.02
    elbo = gpytorch.mlls.VariationalELBO(likelihood, model, len(y))
    optimiser = torch.optim.Adam(elbo.parameters(), 0.05)
    for _ in range(60):
        batch = torch.randperm(len(y))[:50]
        optimiser.zero_grad()
        (-elbo(model(x[batch]), y[batch])).backward()
        optimiser.step()
        model.variational_strategy.inducing_points.data[:, 1].clamp_(min=0)  # Heat cannot run backwards.
    learned = model.variational_strategy.inducing_points
    assert torch.equal(learned[:, -1], points[:, -1]) and not torch.equal(learned[:, 0], points[:, 0])
    assert (model.eval()(x).mean - y).std() < 0.25 * y.std()
    field = lambda x: model(with_index(x, kernel.num_outputs)).mean  # noqa: E731
    assert relative_residual(kernel.system, field, torch.rand(9, 2)) < 1e-9
    assert pde_residual(model, torch.rand(9, 2)).relative < 1e-9


@every_kernel
def test_one_natural_gradient_step_gives_the_exact_posterior(make):
    kernel = make(indexed=True)
    (x, y), new = indexed_data(kernel, 30), indexed_data(kernel, 5)[0]
    model, likelihood = (
        Variational(x, kernel, variational.NaturalVariationalDistribution),
        GaussianLikelihood(),
    )
    likelihood.noise = 0.01
    optimiser = gpytorch.optim.NGD(model.variational_parameters(), len(y), 1.0)
    (-gpytorch.mlls.VariationalELBO(likelihood, model, len(y))(model(x), y)).backward()
    optimiser.step()
    _, mean, variance = dense_reference(kernel, x, y, 0.01, new)
    close(model.eval()(new).mean, mean, 1e-3)
    close(model(new).variance, variance, 1e-2)


@every_kernel
def test_svgp_classifies_in_float32(make):
    torch.set_default_dtype(torch.float32)
    kernel = make(indexed=True)
    x, y = indexed_data(kernel, 80)
    model, labels = Variational(indexed_data(kernel, 12)[0], ScaleKernel(kernel)), (y > y.median()).float()
    elbo = gpytorch.mlls.VariationalELBO(BernoulliLikelihood(), model, len(y))
    optimiser = torch.optim.Adam(elbo.parameters(), 0.05)
    for _ in range(40):
        optimiser.zero_grad()
        (-elbo(model(x), labels)).backward()
        optimiser.step()
        model.variational_strategy.inducing_points.data[:, 1].clamp_(min=0)
    assert ((model.eval()(x).mean > 0) == labels).float().mean() > 0.75


@every_kernel
@pytest.mark.filterwarnings("ignore:A not p.d.")
def test_sgpr(make):
    kernel, likelihood = make(indexed=True), GaussianLikelihood()
    likelihood.noise = 0.01
    (x, y), new = indexed_data(kernel, 60), indexed_data(kernel, 5)[0]
    sparse = InducingPointKernel(kernel, indexed_data(kernel, 40)[0], likelihood)
    model = Exact(x, y, sparse, likelihood=likelihood)
    total, mean, variance = dense_reference(kernel, x, y, 0.01, new)
    close(evidence(model), total, 1e-2)
    close(model.eval()(new).mean, mean, 1e-2)
    close(model(new).variance, variance, 5e-2)
    with gpytorch.settings.sgpr_diagonal_correction(False):
        assert pde_residual(train(model, 5, 0.01), torch.rand(9, 2)).relative < 1e-7


@scalar_kernels
@pytest.mark.parametrize(
    "wrap", [lambda make: MultitaskKernel(make(), 2), lambda make: LCMKernel([make(), make()], 2)]
)
def test_multitask_and_lcm_kernels(make, wrap):
    x = torch.rand(20, 2)
    model = train(Exact(x, truth(x).unsqueeze(-1) * torch.tensor([1.0, -2.0]), wrap(make), 1e-2), 5)
    noise = model.likelihood.task_noises
    close(evidence(model), dense_reference(model.covar_module, x, model.train_targets, noise, x)[0])
    check_posterior(model, noise)
    assert pde_residual(lambda x: model(x).mean.T, torch.rand(9, 2), HEAT).relative < 1e-9


@vector_kernels
@pytest.mark.filterwarnings("ignore:A not p.d.")
def test_sgpr_with_interleaved_outputs(make):
    kernel, likelihood, x, new = make(), MultitaskGaussianLikelihood(2), torch.rand(30, 2), torch.rand(5, 2)
    sparse = InducingPointKernel(kernel, torch.rand(25, 2), likelihood)
    model = Exact(x, truth(x, 2), sparse, likelihood=likelihood)
    total, mean, _ = dense_reference(kernel, x, truth(x, 2), likelihood.task_noises + likelihood.noise, new)
    close(evidence(model), total, 1e-3)
    close(model.eval()(new).mean.flatten(), mean, 1e-2)


@scalar_kernels
def test_variational_lmc(make):
    class Latent(gpytorch.models.ApproximateGP):
        def __init__(self, batch):
            belief = variational.CholeskyVariationalDistribution(10, batch_shape=batch)
            strategy = variational.VariationalStrategy(self, torch.rand(2, 10, 2), belief, False)
            super().__init__(variational.LMCVariationalStrategy(strategy, num_tasks=3, num_latents=2))
            self.covar_module = make(batch_shape=batch)
            self.mean_module = SolutionMean(self.covar_module)

        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))

    x, model, losses = torch.rand(30, 2), Latent(torch.Size([2])), []
    elbo = gpytorch.mlls.VariationalELBO(MultitaskGaussianLikelihood(3), model, 30)
    optimiser = torch.optim.Adam(elbo.parameters(), 0.05)
    for _ in range(10):
        optimiser.zero_grad()
        losses.append(-elbo(model(x), truth(x).unsqueeze(-1) * torch.tensor([1.0, -2.0, 0.5])))
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < losses[0]
    model.eval()
    assert pde_residual(lambda x: model(x).mean.T, torch.rand(9, 2), HEAT).relative < 1e-9


@every_kernel
def test_botorch_finds_the_maximum(make, botorch):
    kernel = make(indexed=True)
    x, y = indexed_data(kernel, 15)
    y = y.unsqueeze(-1) + 0.01 * torch.randn(len(y), 1)
    model = botorch.models.SingleTaskGP(
        x, y, covar_module=kernel, mean_module=SolutionMean(kernel), outcome_transform=None
    )
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    botorch.fit_gpytorch_mll(mll, optimizer_kwargs={"options": {"maxiter": 25}})
    assert pde_residual(model, torch.rand(5, 2)).relative < 1e-9
    best = y[x[:, -1] == 0].max()
    for count, acquisition in enumerate(
        [
            botorch.acquisition.LogExpectedImprovement(model, best),
            botorch.acquisition.qLogNoisyExpectedImprovement(model, x[x[:, -1] == 0]),
        ],
        1,
    ):
        bounds = torch.tensor([[0.0, 0, 0], [1, 1, 0]])
        found, _ = botorch.optim.optimize_acqf(
            acquisition,
            bounds,
            count,
            2,
            16,
            options={"maxiter": 15},
            retry_on_optimization_warning=False,
            fixed_features={2: 0.0},
        )
        assert truth(found, kernel.num_outputs).reshape(count, -1)[:, 0].max() > best


def test_botorchs_default_transform_is_refused_by_the_residual(botorch):
    x = torch.rand(9, 2)
    model = botorch.models.SingleTaskGP(x, truth(x).unsqueeze(-1), covar_module=KERNELS["closed scalar"]())
    with pytest.raises(ValueError, match="outcome_transform=None"):
        pde_residual(model, x)
