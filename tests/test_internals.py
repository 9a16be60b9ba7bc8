"""Each private name of torch, GPyTorch and linear_operator that `internals.py` relies on.

A failure here means that one of those libraries has changed: adapt `gpytorch_epgp/internals.py`.
"""

import ast
import importlib
import inspect
import re
from pathlib import Path

import gpytorch
import pytest
import torch
from gpytorch.priors import LogNormalPrior
from linear_operator import LinearOperator

from gpytorch_epgp import internals

from .compat.cases import Variational, exact_model

PACKAGE = Path(internals.__file__).parent


def private_names(path):
    """Those that a file reads, defines, imports or looks up by name."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        is_import = isinstance(node, ast.ImportFrom) and not node.level
        names = [getattr(node, field, None) for field in ("attr", "name")]
        if isinstance(node, ast.Call) and re.search("[gs]etattr$|hasattr$|\\.get$", ast.unparse(node.func)):
            names += [getattr(argument, "value", None) for argument in node.args]
        for name in names + (node.module.split(".") if is_import else []):
            if isinstance(name, str) and re.fullmatch(r"_[A-Za-z]\w*", name):
                yield name


def is_transformed_in(transform):
    seen = []
    transform(lambda x: seen.append(internals.is_transformed()) or x.sum())(torch.ones(2))
    return seen == [True] and not internals.is_transformed()


def forward_mode():
    with torch.autograd.forward_ad.dual_level():
        return internals.is_transformed()


def unwrapping():
    shapes = []
    torch.vmap(lambda x: shapes.append(internals.unwrapped(x).shape) or x)(torch.ones(2, 3))
    return shapes == [(2, 3)]


def view():
    whole = torch.ones(3)
    return internals.view_base(whole[1:]) is whole and internals.view_base(whole) is None


def loading():
    class Part(internals.LoadingHooks, torch.nn.Linear):
        def before_loading(self, state_dict, prefix):
            seen.append(prefix)

        def after_loading(self):
            seen.append(float(self.bias.detach()))

    seen, whole = [], torch.nn.Sequential(Part(1, 1))
    whole.load_state_dict(whole.state_dict() | {"0.bias": torch.ones(1)})
    return seen == ["0.", 1.0]


def prior():
    model = exact_model(gpytorch.kernels.RBFKernel()).eval()
    return internals.training_prior(model).lazy_covariance_matrix.kernel is model.covar_module


def log_priors():
    model = exact_model(gpytorch.kernels.RBFKernel(lengthscale_prior=LogNormalPrior(0.0, 1.0)))
    mll, kernel = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model), model.covar_module
    return internals.with_log_priors(mll, torch.zeros(()), ()) == kernel.lengthscale_prior.log_prob(
        kernel.lengthscale
    )


def interleaving():
    normal = gpytorch.distributions.MultitaskMultivariateNormal
    return all(
        internals.is_interleaved(normal(torch.ones(2, 2), torch.eye(4), interleaved=each)) is each
        for each in (True, False)
    )


def transforms():
    owners = (
        gpytorch.constraints.Positive(torch.exp, torch.log),
        LogNormalPrior(0.0, 1.0, transform=torch.exp),
    )
    return all(internals.transform_of(each) is torch.exp for each in owners)


def outputscale():
    base = gpytorch.kernels.RBFKernel(lengthscale_prior=LogNormalPrior(0.0, 1.0))
    priors = gpytorch.kernels.ScaleKernel(base, LogNormalPrior(0.0, 1.0)).named_priors()
    return [internals.reads_outputscale(closure) for *_, closure, _ in priors] == [True, False]


def memoising():
    model = Variational(torch.rand(3, 2), gpytorch.kernels.RBFKernel())
    model(torch.rand(2, 2))
    return bool(internals.memoised(model.variational_strategy))


def noise():
    class Doubled(internals.NoiseHook, gpytorch.likelihoods.GaussianLikelihood):
        def noise_covariance(self, shape, *params, **kwargs):
            return 2 * super().noise_covariance(shape, *params, **kwargs)

    likelihood, normal = Doubled(), gpytorch.distributions.MultivariateNormal(torch.zeros(2), torch.eye(2))
    return torch.allclose(likelihood(normal).variance, 1 + 2 * likelihood.noise)


def arguments():
    operator = internals.OperatorHooks(matrix := torch.eye(2), size=3)
    return operator.arguments[0] is matrix and operator.keywords == {"size": 3}


BEHAVIOURS = {
    "_C": lambda: is_transformed_in(torch.vmap),
    "_are_functorch_transforms_active": lambda: is_transformed_in(torch.func.grad),
    "_current_level": forward_mode,
    "_functorch": unwrapping,
    "_base": view,
    "_load_from_state_dict": loading,
    "_get_train_prior_distribution": prior,
    "_add_other_terms": log_priors,
    "_interleaved": interleaving,
    "_transform": transforms,
    "_outputscale_param": outputscale,
    "_memoize_cache": memoising,
    "_shaped_noise_covar": noise,
    "_args": arguments,
    "_kwargs": arguments,
}
HOOKS = {
    name: hook
    for kind in (internals.OperatorHooks, internals.CovarianceHooks)
    for name, hook in vars(kind).items()
    if re.match("_[a-z]", name) and inspect.isfunction(hook)
}


@pytest.mark.parametrize("name", BEHAVIOURS)
def test_a_private_name_means_what_it_did(name):
    assert BEHAVIOURS[name](), f"{name} has changed its meaning."


@pytest.mark.parametrize("name", HOOKS)
def test_linear_operator_has_the_hook(name):
    """`tests/linalg/test_contract.py` checks what they give."""
    assert hasattr(LinearOperator, name), f"LinearOperator.{name} is gone."
    theirs, ours = (
        list(inspect.signature(f).parameters) for f in (getattr(LinearOperator, name), HOOKS[name])
    )
    assert theirs == ours, f"LinearOperator.{name} now takes {theirs}."


def test_each_has_a_test():
    assert set(private_names(PACKAGE / "internals.py")) == {*BEHAVIOURS, *HOOKS}


OTHER_FILES = [path for path in PACKAGE.rglob("*.py") if path.name != "internals.py"]


def test_no_other_module_reads_one():
    """Any other private name is one that its own package defines, or a named tuple's or SymPy's."""
    defined = {"_replace", "_asdict", "_fields", "_print", "_copy_watcher"}
    for path in OTHER_FILES:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.FunctionDef | ast.ClassDef) or isinstance(
                getattr(node, "ctx", 0), ast.Store
            ):
                defined |= {getattr(node, field, None) for field in ("name", "attr", "id")}
    assert not defined & {*BEHAVIOURS}
    assert {
        name: path.name for path in OTHER_FILES for name in private_names(path) if name not in defined
    } == {}


def test_no_other_module_overrides_one():
    names = (".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts) for path in OTHER_FILES)
    modules = [importlib.import_module(name.removesuffix(".__init__")) for name in names]
    kinds = [
        k for m in modules for k in vars(m).values() if inspect.isclass(k) and k.__module__ == m.__name__
    ]
    assert len(kinds) > 100
    for kind in kinds:
        bases = [b for b in kind.__mro__ if re.match(r"(torch|gpytorch|linear_operator)\.", b.__module__)]
        own = {
            name
            for name, value in vars(kind).items()
            if re.match("_[a-z]", name) and inspect.isfunction(value)
        }
        assert not own & {name for base in bases for name in vars(base)}, kind
