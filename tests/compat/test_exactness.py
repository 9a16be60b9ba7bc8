"""At noise 1e-6, on both sides of the 800 rows at which GPyTorch turns to conjugate gradients."""

import math

import gpytorch
import pytest
import torch
from gpytorch.kernels import LCMKernel, MaternKernel, MultitaskKernel, RBFKernel, ScaleKernel
from linear_operator.utils.warnings import NumericalWarning

from gpytorch_epgp import EPGPKernel, ExactProductKernel, SEPGPKernel, SumKernel, fit
from gpytorch_epgp.linalg import ExactPredictionStrategy, LowRankOperator
from tests.compat.cases import (
    HEAT,
    KERNELS,
    Exact,
    check_posterior,
    close,
    dense_reference,
    every_kernel,
    evidence,
    exact_model,
    outputs_of,
    shuffle,
    truth,
)

FORMS = {
    "alone": lambda make: make(),
    "scaled": lambda make: ScaleKernel(make()),
    "summed": lambda make: shuffle(make()) + ScaleKernel(make()),
}
SIZES = [(name, form, rows) for name in KERNELS for form in FORMS for rows in (799, 801)]
SIZES += [
    ("closed vector", "summed", 3000),
    ("finite scalar", "alone", 3000),
    ("finite vector", "scaled", 3000),
]


def noise_of(model):
    return model.likelihood.noise if model.count == 1 else model.likelihood.task_noises


def check_exact(model):
    new, parameters = torch.rand(7, 2), [p for p in model.parameters() if p.requires_grad]
    reference = dense_reference(
        model.covar_module, *model.train_inputs, model.train_targets, noise_of(model), new
    )
    totals = [evidence(model), reference[0]]
    close(*totals, 1e-6)
    close(
        *(torch.cat([g.flatten() for g in torch.autograd.grad(total, parameters)]) for total in totals), 1e-4
    )
    with torch.no_grad():
        posterior = model.eval()(new)
        close(posterior.mean.flatten(), reference[1], 1e-6)
        close(posterior.lazy_covariance_matrix.diagonal(), reference[2], 1e-4)


@pytest.mark.parametrize(("name", "form", "rows"), SIZES)
def test_default_settings_match_cholesky(name, form, rows):
    kernel = FORMS[form](KERNELS[name])
    # Two outputs give an even number of rows, on the same side of 800.
    points = rows if outputs_of(kernel) == 1 else rows // 2 + (rows == 801)
    check_exact(exact_model(kernel, points, 1e-6))


@every_kernel
def test_fast_pred_var_leaves_a_sum_exact(make):
    model = exact_model(FORMS["summed"](make), 801 // outputs_of(make()) + 1, 1e-6)
    with gpytorch.settings.fast_pred_var():
        check_posterior(model, 1e-6)


def test_a_sum_that_starts_with_a_stock_kernel_needs_sumkernel():
    terms = [ScaleKernel(KERNELS[name]()) for name in ("finite scalar", "closed scalar")]
    check_exact(exact_model(SumKernel(terms[0]) + terms[1], 801, 1e-6))
    model, new = exact_model(terms[0] + terms[1], 801, 1e-6), torch.rand(7, 2)
    total, mean, _ = dense_reference(model.covar_module, *model.train_inputs, model.train_targets, 1e-6, new)
    close(evidence(model), total, 1e-6)
    with gpytorch.settings.skip_posterior_variances():
        close(model.eval()(new).mean, mean, 1e-6)
    with gpytorch.settings.fast_computations(False, False, False):
        check_posterior(model, 1e-6)


def test_multitask_is_exact_and_lcm_needs_the_line():
    make, x = KERNELS["finite scalar"], torch.rand(401, 2)
    y = truth(x).unsqueeze(-1) * torch.tensor([1.0, -2.0])
    model = Exact(x, y, MultitaskKernel(make(), 2), 1e-6)
    close(evidence(model), dense_reference(model.covar_module, x, y, 1e-6, x[:1])[0], 1e-6)
    check_posterior(model, 1e-6)
    with gpytorch.settings.fast_computations(False, False, False):
        check_exact(Exact(x, y, LCMKernel([make(), make()], 2), 1e-6))


def test_a_closed_form_plus_a_finite_kernel():
    check_exact(exact_model(KERNELS["finite scalar"]() + KERNELS["closed scalar"](), 801, 1e-6))


@pytest.mark.parametrize("name", ["finite scalar", "finite vector"])
def test_finite_sums_stay_low_rank(name):
    covariance = FORMS["summed"](KERNELS[name])(torch.rand(500, 2)).evaluate_kernel()
    assert isinstance(covariance, LowRankOperator) and covariance.root.shape[-1] == 48


STOCK = {
    "sum": lambda kernel: ScaleKernel(MaternKernel()) + kernel,
    "product": lambda kernel: RBFKernel() * kernel,
}


@pytest.mark.parametrize("combine", STOCK.values(), ids=STOCK)
def test_one_line_makes_a_loop_with_a_stock_kernel_exact(combine):
    with gpytorch.settings.fast_computations(False, False, False):
        check_exact(exact_model(combine(KERNELS["finite scalar"]()), 801, 1e-6))


@pytest.mark.parametrize("name", [*KERNELS, "stock sum"])
def test_one_line_makes_a_masked_loop_exact(name):
    kernel = KERNELS[name]() if name in KERNELS else STOCK["sum"](KERNELS["finite scalar"]())
    model = exact_model(kernel, 900 // outputs_of(kernel), 1e-6)
    model.train_targets.view(-1)[::13] = math.nan
    expected = dense_reference(kernel, *model.train_inputs, model.train_targets, 1e-6, torch.rand(1, 2))[0]
    with (
        gpytorch.settings.fast_computations(False, False, False),
        gpytorch.settings.observation_nan_policy("mask"),
    ):
        total = evidence(model)
    close(total, expected, 1e-6)
    if name not in KERNELS:
        model.eval().prediction_strategy = ExactPredictionStrategy.from_model(model)
    check_posterior(model, 1e-6)


@pytest.mark.parametrize("combine", STOCK.values(), ids=STOCK)
def test_fit_is_exact_with_a_stock_kernel_and_nan(combine):
    x = torch.rand(830, 2)
    y = truth(x) + 1e-3 * torch.randn(830)
    y[::40] = math.nan
    kernel = combine(KERNELS["finite scalar"]())
    model = fit(kernel, x, y, noise=1e-6, progress=False)
    new = torch.rand(7, 2)
    with torch.no_grad():
        _, mean, variance = dense_reference(model.covar_module, x, y - model.mean_module(x), model.noise, new)
        close(model(new).mean, mean + model.mean_module(new), 1e-6)
        close(model(new).variance, variance, 1e-3)
        close(model(new).mean, truth(new), 3e-3)


@every_kernel
def test_predictions_do_not_depend_on_their_company_or_on_settings(make):
    model, new = exact_model(make(), 30, 1e-6).eval(), torch.rand(1000, 2)
    with torch.no_grad():
        whole = model(new)
        for count in (1, 51):
            close(model(new[:count]).mean, whole.mean[:count])
            close(model(new[:count]).variance, whole.variance[:count], 1e-6)
        with gpytorch.settings.fast_pred_var():
            close(model.train().eval()(new).variance, whole.variance)
        with gpytorch.settings.skip_posterior_variances():
            close(model.train().eval()(new).mean, whole.mean)
        close(model(new).variance, whole.variance)


@every_kernel
@pytest.mark.filterwarnings("ignore:The input matches")
def test_fixed_noise_that_spans_decades(make):
    kernel, x = make(indexed=True), torch.rand(60, 2)
    index = torch.randint(kernel.num_outputs, (60, 1))
    y = truth(x, kernel.num_outputs).reshape(60, -1).gather(1, index)[:, 0]
    x, noise = torch.cat([x, index], 1), torch.logspace(-10, 2, 60)
    with gpytorch.settings.min_fixed_noise(double_value=0.0):
        likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise)
    model = Exact(x, y, kernel, likelihood=likelihood)
    total, mean, _ = dense_reference(kernel, x, y, noise, x)
    close(evidence(model), total, 1e-5)
    posterior = model.eval()(x)
    close(posterior.mean, mean, 1e-5)
    variance = posterior.lazy_covariance_matrix.diagonal()
    assert (variance >= 0).all() and (variance <= 1.01 * noise).all()


def test_variances_by_conjugate_gradients_come_with_a_warning():
    model = exact_model(
        ScaleKernel(KERNELS["finite scalar"]()) + ScaleKernel(KERNELS["finite scalar"]()), 801, 1e-2
    )
    with torch.no_grad(), pytest.warns(NumericalWarning, match="SumKernel"):
        model.eval()(torch.rand(3, 2))


PRODUCTS = {
    "finite": lambda: EPGPKernel(HEAT, 12, scale=2.0) * SEPGPKernel(HEAT, 6),
    "scaled": lambda: ScaleKernel(EPGPKernel(HEAT) * ScaleKernel(SEPGPKernel(HEAT, 6))),
    "of sums": lambda: (EPGPKernel(HEAT, 8) + EPGPKernel(HEAT)) * EPGPKernel(HEAT, 4) * SEPGPKernel(HEAT, 2),
    "in a sum": lambda: EPGPKernel(HEAT, 4) * SEPGPKernel(HEAT, 2) + ScaleKernel(EPGPKernel(HEAT)),
    "stock first": lambda: ExactProductKernel(gpytorch.kernels.LinearKernel(), EPGPKernel(HEAT, 12)),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("make", PRODUCTS.values(), ids=PRODUCTS)
def test_products_are_exact(make):
    model = exact_model(make(), 801, 1e-4)
    x, y = *model.train_inputs, model.train_targets
    close(evidence(model), dense_reference(model.covar_module, x, y, 1e-4, x[:1])[0], 1e-8)
    check_posterior(model, 1e-4)


def test_a_product_multiplies_its_factors():
    first, second, x = EPGPKernel(HEAT, 12), SEPGPKernel(HEAT, 6), torch.rand(5, 2)
    expected = first(x).to_dense() * second(x).to_dense()
    close((first * second)(x, x[:3]).to_dense(), expected[:, :3])
    close((first * second)(x, diag=True), expected.diagonal())


WRAPPED = {
    "product": lambda: ScaleKernel(EPGPKernel(HEAT, 12)) * ScaleKernel(SEPGPKernel(HEAT, 6)),
    "sum": lambda: ScaleKernel(MaternKernel()) + EPGPKernel(HEAT, 12),
    "tasks": lambda: LCMKernel([EPGPKernel(HEAT, 12), EPGPKernel(HEAT)], 2),
}


@pytest.mark.parametrize("make", WRAPPED.values(), ids=WRAPPED)
def test_sumkernel_makes_a_stock_combination_exact_also_with_missing_values(make):
    kernel = SumKernel(make())
    model = exact_model(kernel, 820 // outputs_of(kernel), 1e-6)
    x, y = *model.train_inputs, model.train_targets
    close(evidence(model), dense_reference(kernel, x, y, 1e-6, x[:1])[0], 1e-6)
    y[::90] = math.nan
    check_posterior(model, 1e-6)
