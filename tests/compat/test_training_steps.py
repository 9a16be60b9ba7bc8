"""The shortcuts of a training step change neither its loss nor its gradients."""

import copy

import gpytorch
import pytest
import torch

from benchmarks.experiments.variational import StockSVGP
from gpytorch_epgp import EPGPKernel, MeasureKernel, SEPGPKernel, systems

CASES = {
    "waves": lambda: EPGPKernel(systems.wave(2), 32),
    "growing": lambda: SEPGPKernel(systems.laplace(3), 16),
    "walls": lambda: EPGPKernel(systems.heat(2, conditions="u = 0 at x = 0"), 32),
    "moments": lambda: EPGPKernel(systems.heat(2, kappa=0.1)),
    "sphere": lambda: EPGPKernel(systems.helmholtz(3, k=4), learn="k"),
    "measure": lambda: MeasureKernel(systems.heat(2, kappa=0.1), 64),
}


def loss_and_gradients(model, x, y):
    loss = gpytorch.mlls.VariationalELBO(model.likelihood, model, len(y))(model(x), y)
    learned = [each for each in model.parameters() if each.requires_grad]
    gradients = torch.autograd.grad(loss, learned, allow_unused=True, materialize_grads=True)
    return torch.cat([loss.view(1), *(each.flatten() for each in gradients)])


@pytest.mark.parametrize("name", CASES)
def test_a_float32_step_is_that_of_plain_float64(name):
    x = torch.rand(40, 3, dtype=torch.float32)
    y = (3 * x[:, 0]).sin() * x[:, 1]
    model = StockSVGP(CASES[name]().initialize_from_data(x, y), x, y, 6).float()
    model.variational_strategy.jitter_val = 1e-3
    next(model.steps())
    model.variational_strategy._clear_cache()
    plain = copy.deepcopy(model).double()
    plain.covar_module.eval()  # It then takes no shortcut.
    found, expected = loss_and_gradients(model, x, y), loss_and_gradients(plain, x.double(), y.double())
    assert (found - expected).norm() < 1e-3 * expected.norm()


def test_the_blocks_of_a_covariance_share_their_features(monkeypatch):
    kernel, x, calls = SEPGPKernel(systems.divergence_free(2), 8), torch.rand(7, 2), []
    whole, modes = kernel(x).to_dense(), kernel.modes
    monkeypatch.setattr(kernel, "modes", lambda context: calls.append(1) or modes(context))
    lazy = kernel(x)
    torch.testing.assert_close(lazy[..., :4, 4:].to_dense(), whole[:4, 4:])
    torch.testing.assert_close(lazy[..., 3:, 3:].diagonal(), whole.diagonal()[3:])
    assert len(calls) == 1


@pytest.mark.parametrize("is_training", [True, False])
def test_a_closed_form_pairs_no_two_rows_of_a_batch(is_training):
    x, kernel, sizes = torch.rand(50, 2, dtype=torch.float32), EPGPKernel(systems.wave(1)), []
    model = StockSVGP(kernel, x, x[:, 0], 6).train(is_training)
    kernel.integrals.register_forward_hook(lambda _, inputs, output: sizes.append(output.numel()))
    assert model(x).variance.shape == (50,)
    assert sum(sizes) == 6 * 56 + 50 and len(sizes) == (2 if is_training else 3)


@pytest.mark.parametrize("system", [systems.wave(1), systems.laplace(2)], ids=["waves", "growing"])
def test_shared_blocks_have_first_and_second_derivatives(system):
    kernel = SEPGPKernel(system, 3)

    def blocks(x):
        lazy = kernel(x)
        return lazy[..., :2, :2].to_dense(), lazy[..., :2, 2:].to_dense(), lazy[..., 2:, 2:].diagonal()

    x = torch.rand(5, 2, requires_grad=True)
    assert torch.autograd.gradcheck(blocks, x) and torch.autograd.gradgradcheck(blocks, x)


def test_steep_solutions_of_small_variance_do_not_overflow():
    kernel = SEPGPKernel(systems.heat(1), 2).float()
    kernel.frequencies, kernel.variance = torch.tensor([[1.0], [10.0]]), 1.0
    kernel.raw_variance.data[1] = -190.0
    x = torch.tensor([[0.3, -0.95], [0.1, 0.0]], dtype=torch.float32)
    found, expected = kernel(x).to_dense(), kernel.eval()(x).to_dense()
    assert expected[0, 0] > 1.1 * torch.tensor(1.9).exp()
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("system", [systems.helmholtz(2, k=25), systems.heat(1, kappa=0.05)])
def test_a_measure_without_a_domain_is_of_order_one_on_the_unit_box(system):
    variances = MeasureKernel(system)(torch.rand(200, 2), diag=True)
    assert 1e-3 < variances.min() < variances.max() < 1e2


def test_a_float32_step_far_outside_the_domain_says_what_to_do():
    kernel = SEPGPKernel(systems.laplace(2), domain={"x": (0, 1), "y": (0, 1)}).float()
    with pytest.raises(ValueError, match="clamp them"):
        kernel(torch.tensor([[6.0, 6.0]], dtype=torch.float32)).to_dense()


@pytest.mark.parametrize("system", [systems.laplace(2), systems.heat(1)], ids=["finite", "closed form"])
def test_a_float32_svgp_with_a_large_prior_predicts_its_prior(system):
    x = torch.rand(200, 2, dtype=torch.float32)
    kernel = EPGPKernel(system).float()
    kernel.variance = 1e6
    model = StockSVGP(kernel, x, x[:, 0], 64).eval()
    torch.testing.assert_close(model(x).variance, kernel(x, diag=True), rtol=1e-3, atol=0)


@pytest.mark.parametrize("system", [systems.laplace(2), systems.biharmonic(2)], ids=["potential", "plate"])
@pytest.mark.parametrize("spread", [0.5, 1.0, 2.0])
def test_the_float32_covariance_of_smooth_solutions_is_definite_with_any_jitter(system, spread):
    x = torch.rand(512, 2, dtype=torch.float32)
    kernel = EPGPKernel(system).float().initialize_from_data(x, x[:, 0] + 5)
    kernel.set_spread(spread)
    for count in (32, 128, 256):
        covariance = kernel(x)[..., :count, :count].add_jitter(1e-30).to_dense()
        assert torch.linalg.eigvalsh(covariance.double())[0] > 0
