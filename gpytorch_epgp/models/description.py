"""Kernels, constraints and priors as plain data, and back. The values of parameters are in the state."""

from __future__ import annotations

from typing import Any

import torch
from gpytorch import constraints, priors
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, ScaleKernel
from gpytorch.utils.transforms import inv_sigmoid, inv_softplus
from torch import nn

from ..internals import reads_outputscale, transform_of
from ..kernels.epgp import EPGPKernel
from ..kernels.measure import MeasureKernel
from ..kernels.measure_prior import MeasurePrior
from ..kernels.region import RegionKernel
from ..kernels.response import ResponseKernel
from ..kernels.sepgp import SEPGPKernel
from ..kernels.source import SourceKernel
from ..kernels.strategy import ExactProductKernel, SumKernel
from ..pde import PDESystem

Description = dict[str, Any]

_LEAVES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (EPGPKernel, MeasureKernel, RegionKernel, ResponseKernel, SEPGPKernel, SourceKernel)
}
_COMBINATIONS = {
    "AdditiveKernel": AdditiveKernel,
    "ProductKernel": ExactProductKernel,
    "SumKernel": SumKernel,
}
# The arguments of each class, which are also its attributes.
_PRIORS = {
    "NormalPrior": ("loc", "scale"),
    "LogNormalPrior": ("loc", "scale"),
    "HalfNormalPrior": ("scale",),
    "HalfCauchyPrior": ("scale",),
    "HorseshoePrior": ("scale",),
    "GammaPrior": ("concentration", "rate"),
    "UniformPrior": ("low", "high"),
    "SmoothedBoxPrior": ("a", "b", "sigma"),
}
_CONSTRAINTS = {
    "Interval": ("lower_bound", "upper_bound"),
    "GreaterThan": ("lower_bound",),
    "LessThan": ("upper_bound",),
    "Positive": (),
}
_TRANSFORMS = {
    "exp": (torch.exp, torch.log),
    "sigmoid": (torch.sigmoid, inv_sigmoid),
    "softplus": (constraints.constraints.softplus, inv_softplus),
    "none": (None, None),
}


def cannot_save(what: str) -> ValueError:
    return ValueError(
        f"save cannot describe {what}. Store model.state_dict(), and rebuild the model in your own code."
    )


def describe_kernel(kernel: Any) -> Description:
    """What `build_kernel` needs."""
    name, found = type(kernel).__name__, _hyperpriors(kernel)
    if type(kernel) in (ProductKernel, *_COMBINATIONS.values()):
        name = "ProductKernel" if isinstance(kernel, ProductKernel) else name  # Both give the same prior.
        return {"type": name, "kernels": [describe_kernel(part) for part in kernel.kernels]}
    if type(kernel) is ScaleKernel:
        return {"type": name, "kernel": describe_kernel(kernel.base_kernel), **found}
    if type(kernel) is not _LEAVES.get(name):
        raise cannot_save(f"a {name}")
    return {
        "type": name,
        "system": kernel.system.to_dict(),
        "options": dict(kernel.options),
        "params": _hyperpriors(kernel.params),
        **found,
    }


def build_kernel(description: Description) -> Kernel:
    """A kernel of the described structure, which awaits its state."""
    name = description["type"]
    if name in _COMBINATIONS:
        return _COMBINATIONS[name](*map(build_kernel, description["kernels"]))
    arguments = {f"{key}_prior": _prior(value) for key, value in description["priors"].items()}
    arguments |= {f"{key}_constraint": build_constraint(v) for key, v in description["constraints"].items()}
    if name == "ScaleKernel":
        return ScaleKernel(build_kernel(description["kernel"]), **arguments)
    if "frequencies_prior" in arguments:
        arguments["frequency_prior"] = arguments.pop("frequencies_prior")
    params = description["params"]
    return _LEAVES[name](
        PDESystem.from_dict(description["system"]),
        **(description["options"] | _LEAVES[name].rebuilding_options),
        **arguments,
        param_priors={key: _prior(value) for key, value in params["priors"].items()},
        param_constraints={key: build_constraint(value) for key, value in params["constraints"].items()},
    )


def _hyperpriors(module: Any) -> Description:
    """The priors and constraints of `module` itself, by the name of what they act on."""
    found: Description = {"priors": {}, "constraints": {}}
    for name, owner, prior, closure, _ in module.named_priors():
        if owner is not module or type(prior) is MeasurePrior:  # The kernel makes that one itself.
            continue
        # Any other closure is the user's code.
        own = getattr(getattr(closure, "__self__", None), "name", None)
        own = "outputscale" if reads_outputscale(closure) else own
        if name.replace("·", ".") != f"{own}_prior":
            raise cannot_save(f"the prior {name!r}, which was not given to a constructor")
        found["priors"][own] = _describe_prior(prior)
    for name, child in module.named_children():
        if isinstance(child, constraints.Interval):
            found["constraints"][name.removeprefix("raw_").removesuffix("_constraint").replace("·", ".")] = (
                describe_constraint(child)
            )
    return found


def _describe_prior(prior: Any) -> Description:
    name = type(prior).__name__
    if name not in _PRIORS or type(prior) is not getattr(priors, name) or transform_of(prior) is not None:
        raise cannot_save(f"this {name}; it knows {', '.join(_PRIORS)}, without a transform")
    return {"type": name, "arguments": [getattr(prior, key).detach().cpu().clone() for key in _PRIORS[name]]}


def _prior(description: Description) -> priors.Prior:
    if description["type"] not in _PRIORS:
        raise KeyError(description["type"])
    return getattr(priors, description["type"])(*(value.clone() for value in description["arguments"]))


def describe_constraint(constraint: Any) -> Description:
    name, transform = type(constraint).__name__, transform_of(constraint)
    kinds = [kind for kind, (function, _) in _TRANSFORMS.items() if function is transform]
    # A copy of a model holds a copy of GPyTorch's Softplus module.
    if type(transform) is nn.Softplus and (transform.beta, transform.threshold) == (1, 20):
        kinds = ["softplus"]
    if name not in _CONSTRAINTS or type(constraint) is not getattr(constraints, name) or not kinds:
        raise cannot_save(
            f"this {name}; it knows GPyTorch's constraints with the transforms {list(_TRANSFORMS)}"
        )
    bounds = [getattr(constraint, key).detach().cpu().clone() for key in _CONSTRAINTS[name]]
    return {"type": name, "bounds": bounds, "transform": kinds[0]}


def build_constraint(description: Description) -> constraints.Interval:
    keys, (transform, inverse) = _CONSTRAINTS[description["type"]], _TRANSFORMS[description["transform"]]
    constraint = getattr(constraints, description["type"])(
        *description["bounds"], transform=transform, inv_transform=inverse
    )
    for key, bound in zip(
        keys, description["bounds"], strict=True
    ):  # They were rounded to the default dtype.
        setattr(constraint, key, bound.clone())
    return constraint
