"""Constrained parameters with priors, in GPyTorch's manner."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import gpytorch
import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.priors import Prior
from torch import Tensor

from ..guards import violated
from ..spectral.features import OutOfRangeError
from .draws import assign, make_room


@dataclass(frozen=True)
class Attribute:
    """The closures that `register_prior` takes, in a form that pickles."""

    name: str

    @property
    def raw_name(self) -> str:
        return "raw_coefficients" if self.name == "offsets" else f"raw_{self.name}"

    def get(self, module: Any) -> Tensor:
        return getattr(module, self.name)

    def set(self, module: Any, value: Tensor) -> None:
        make_room(module, self.raw_name, value)
        setattr(module, self.name, value)


def add_prior(module: gpytorch.Module, name: str, prior: Prior | None, closures: Any = None) -> None:
    if prior is None:
        return
    if not isinstance(prior, Prior):
        raise TypeError(f"The prior of {name} must be a gpytorch.priors.Prior, not {type(prior).__name__}.")
    closures = closures or Attribute(name)
    module.register_prior(f"{name}_prior", prior, closures.get, closures.set)


def log_priors(module: gpytorch.Module) -> Tensor | float:
    """The sum of those of `module` and its parts, or an error where one rules a value out."""
    terms = (log_prior(name, prior, get(owner)) for name, owner, prior, get, _ in module.named_priors())
    return sum(terms, 0.0)


def log_prior(name: str, prior: Prior, value: Tensor) -> Tensor:
    try:
        return prior.log_prob(value).sum()
    except ValueError as error:
        raise OutOfRangeError(
            f"{name.rpartition('.')[2]}, {prior}, rules out {value.flatten()[:4].tolist()}. "
            "Start inside the prior's range, and give the same range as a constraint."
        ) from error


def logarithmic() -> Interval:
    """Positive by way of exp, so that a step of the optimiser means the same in any units."""
    return Positive(transform=torch.exp, inv_transform=torch.log)


def add_constrained(
    module: gpytorch.Module,
    name: str,
    shape: tuple[int, ...],
    constraint: Interval | None,
    prior: Prior | None,
) -> None:
    """Register `raw_<name>` with its constraint (positive by default) and its prior."""
    if constraint is not None and not isinstance(constraint, Interval):
        raise TypeError(f"The constraint of {name} must come from gpytorch.constraints, not {constraint!r}.")
    module.register_parameter(f"raw_{name}", torch.nn.Parameter(torch.zeros(shape)))
    module.register_constraint(f"raw_{name}", (constraint or logarithmic()).to(torch.get_default_device()))
    add_prior(module, name, prior)


def constrained(module: gpytorch.Module, name: str) -> Tensor:
    """The value of a parameter that `add_constrained` registered, in float64."""
    return getattr(module, f"raw_{name}_constraint").transform(getattr(module, f"raw_{name}").double())


def set_constrained(module: gpytorch.Module, name: str, value: Any, clamp: bool = False) -> None:
    """Set such a parameter. A value outside the constraint is an error, or with `clamp` moves just inside."""
    raw, constraint = getattr(module, f"raw_{name}"), getattr(module, f"raw_{name}_constraint")
    value = broadcast_value(name, value, raw)
    lower, upper = constraint.lower_bound.double(), constraint.upper_bound.double()
    if clamp:
        inside = (
            torch.where((upper - lower).isfinite(), upper - lower, 1 + lower.abs().minimum(upper.abs())) / 100
        )
        value = torch.where(
            value <= lower, lower + inside, torch.where(value >= upper, upper - inside, value)
        )
    if violated((value > lower) & (value < upper)):
        raise OutOfRangeError(
            f"{name} must lie inside its constraint {constraint}, but got {value.flatten()[:4].tolist()}."
        )
    assign(module, f"raw_{name}", constraint.inverse_transform(value))


def broadcast_value(name: str, value: Any, like: Tensor) -> Tensor:
    value = value if torch.is_tensor(value) else torch.as_tensor(value, dtype=torch.float64)
    value = value.to(like.device, torch.float64)
    if violated(value.isfinite()):
        raise OutOfRangeError(f"{name} must be finite.")
    try:
        return value.expand(like.shape)
    except RuntimeError:
        raise ValueError(f"{name} has the shape {tuple(like.shape)}, but got {tuple(value.shape)}.") from None
