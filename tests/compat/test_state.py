"""Fantasies, copies, state dicts, caches, priors and constraints."""

import copy
import io
import pickle

import pytest
import torch
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.kernels import MultitaskKernel, ScaleKernel
from gpytorch.priors import GammaPrior, LogNormalPrior, NormalPrior, UniformPrior

from gpytorch_epgp import EPGPKernel, FieldGP, PDESystem, SEPGPKernel, SolutionMean, SumKernel, systems
from tests.compat.cases import (
    HEAT,
    Exact,
    check_posterior,
    close,
    dense_reference,
    every_kernel,
    evidence,
    exact_model,
    field_model,
    outputs_of,
    shuffle,
    train,
    truth,
)

FORCED = PDESystem("u_t - k*u_xx = sin(x)", coords="x t", params={"k": 0.5})


def through_torch(model):
    torch.save(model, buffer := io.BytesIO())
    return torch.load(io.BytesIO(buffer.getvalue()), weights_only=False)


@every_kernel
@pytest.mark.parametrize("build", [Exact, field_model])
@pytest.mark.parametrize("is_sum", [False, True])
def test_two_fantasy_updates_equal_a_rebuilt_model(make, build, is_sum):
    kernel, x, new = make() + make() if is_sum else ScaleKernel(make()), torch.rand(20, 2), torch.rand(6, 2)
    y = truth(x, outputs_of(kernel))
    first = build(x[:10], y[:10], kernel).eval()
    before = first(new).mean
    model = first.get_fantasy_model(x[10:15], y[10:15]).get_fantasy_model(x[15:], y[15:])
    rebuilt = build(x, y, kernel).eval()(new)
    close(model(new).mean, rebuilt.mean)
    close(model(new).covariance_matrix, rebuilt.covariance_matrix, 1e-7)
    close(first(new).mean, before)


def test_sumkernel_gives_a_multitask_kernel_its_fantasies():
    kernel, x, new = SumKernel(MultitaskKernel(EPGPKernel(HEAT), 2)), torch.rand(10, 2), torch.rand(3, 2)
    model = Exact(x[:5], x[:5].sin(), kernel).eval()
    model(new)
    close(model.get_fantasy_model(x[5:], x[5:].sin())(new).mean, Exact(x, x.sin(), kernel).eval()(new).mean)


@every_kernel
@pytest.mark.parametrize("build", [Exact, field_model])
def test_copies_after_training_and_after_predicting(make, build):
    kernel, x, new = make(), torch.rand(12, 2), torch.rand(4, 2)
    model = train(build(x, truth(x, outputs_of(kernel)), kernel), 3)
    copiers = [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m)), through_torch]
    twins = [copier(model) for copier in copiers]
    expected = model(new)
    twins += [copier(model) for copier in copiers]
    mean, variance = expected.mean, expected.variance
    shuffle(model)
    for twin in twins:
        close(twin(new).mean, mean)
        close(twin(new).variance, variance)


@every_kernel
def test_a_state_dict_replaces_all_that_another_model_has_cached(make):
    model, new = exact_model(make()), torch.rand(4, 2)
    model.covar_module.initialize_from_data(*model.train_inputs, model.train_targets)
    torch.manual_seed(5)
    other = Exact(*model.train_inputs, model.train_targets, shuffle(make()), 0.1).eval()
    other(new)
    other.load_state_dict(model.state_dict())
    assert torch.equal(other(new).mean, model.eval()(new).mean)


@pytest.mark.parametrize("counts", [[2, 4], [7, 0]])
def test_a_state_dict_brings_its_numbers_of_points(counts):
    source, target = shuffle(SEPGPKernel(systems.wave(1), counts)), SEPGPKernel(systems.wave(1), [3, 3])
    target.load_state_dict(source.state_dict())
    x = torch.rand(5, 2)
    assert torch.equal(target(x).to_dense(), source(x).to_dense())
    with pytest.raises(RuntimeError, match="2 sheets, but this kernel has 1"):
        SEPGPKernel(systems.wave(1), 3, tie_branches=True).load_state_dict(source.state_dict())


def test_a_state_dict_of_other_constants_is_refused():
    with pytest.raises(RuntimeError, match="kappa = 0.3"):
        EPGPKernel(systems.heat(1)).load_state_dict(EPGPKernel(HEAT).state_dict())


@pytest.mark.parametrize("count", [None, 12])
def test_predictions_follow_a_pde_parameter(count):
    model = exact_model(EPGPKernel(HEAT, count, learn="kappa")).eval()
    model(torch.rand(3, 2))
    model.covar_module.params["kappa"] = 0.9
    check_posterior(model, 1e-3)
    x = torch.rand(4, 2)
    close(model.covar_module(x).to_dense(), EPGPKernel(HEAT.with_params(kappa=0.9), count)(x).to_dense())


def test_no_stale_particular_solution():
    kernel, x, new = EPGPKernel(FORCED, learn="k"), torch.rand(12, 2), torch.rand(4, 2)
    ours, plain = field_model(x, truth(x), kernel), Exact(x, truth(x), kernel, mean=SolutionMean(kernel))
    ours.eval()(new), plain.eval()(new)
    kernel.params["k"] = 2.0
    expected = field_model(x, truth(x), EPGPKernel(FORCED.with_params(k=2))).eval()(new).mean
    close(ours(new).mean, expected)
    with pytest.raises(RuntimeError, match=r"model.train\(\)"):
        plain(new)
    close(plain.train().eval()(new).mean, expected)


def with_priors(kind, **options):
    options |= {
        "learn": "kappa",
        "param_priors": {"kappa": UniformPrior(0.1, 0.9)},
        "param_constraints": {"kappa": Interval(0.1, 0.9)},
        "variance_prior": GammaPrior(20.0, 20.0),
        "variance_constraint": GreaterThan(0.01),
    }
    if kind == "learned":
        return SEPGPKernel(HEAT, 4, frequency_prior=NormalPrior(0.0, 2.0), **options)
    options |= {"scale_prior": LogNormalPrior(0.5, 0.1), "scale_constraint": Interval(0.5, 4.0)}
    return EPGPKernel(HEAT, shift=True, shift_prior=NormalPrior(0.0, 1.0), **options)


@pytest.mark.parametrize("kind", ["gaussian", "learned"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_priors_and_constraints(kind, dtype):
    torch.set_default_dtype(dtype)
    model = through_torch(copy.deepcopy(exact_model(with_priors(kind), noise=0.1)))
    kernel, total = model.covar_module, 0
    for name, module, prior, closure, _ in kernel.named_priors():
        torch.manual_seed(1)
        module.sample_from_prior(name.rpartition(".")[2])
        torch.manual_seed(1)
        close(closure(module), prior.sample().double().expand_as(closure(module)), 1e-5)
        total = total + prior.log_prob(closure(module)).sum()
    assert len(list(kernel.named_priors())) == (3 if kind == "learned" else 4)
    x = model.train_inputs[0]
    close(evidence(model), total + dense_reference(kernel, x, model.train_targets, 0.1, x)[0], 1e-4)
    train(model, 5, 0.02)
    with pytest.raises(ValueError, match="inside its constraint"):
        kernel.params["kappa"] = 2.0
    assert 0.1 < kernel.params["kappa"] < 0.9


@pytest.mark.parametrize("kind", ["gaussian", "learned"])
def test_priors_in_a_batch(kind):
    kernel, x = shuffle(with_priors(kind, batch_shape=torch.Size([2]))), torch.rand(9, 2)
    close(evidence(Exact(x, truth(x), kernel))[1], evidence(Exact(x, truth(x), kernel[1])))


def test_a_field_model_with_a_forward_of_its_own():
    class Stretched(FieldGP):
        def forward(self, x):
            return super().forward(2 * x)

    kernel, x, new = EPGPKernel(HEAT), torch.rand(10, 2), torch.rand(4, 2)
    close(
        Stretched(x, truth(x), kernel).eval()(new).mean, FieldGP(2 * x, truth(x), kernel).eval()(2 * new).mean
    )
