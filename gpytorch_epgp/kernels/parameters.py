"""The parameters of the PDE, as a kernel holds them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import gpytorch
import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

from ..guards import violated
from ..internals import LoadingHooks
from ..spectral.features import OutOfRangeError
from ..spectral.tensors import from_bits, to_bits
from .draws import Followers, assign, detached, is_random, make_room
from .hyperparameters import (
    add_constrained,
    add_prior,
    broadcast_value,
    constrained,
    log_priors,
    set_constrained,
)


@dataclass(frozen=True)
class _Item:
    name: str

    def get(self, module: PDEParameters) -> Tensor:
        return module[self.name]

    def set(self, module: PDEParameters, value: Tensor) -> None:
        make_room(module, f"raw_{_key(self.name)}", value)
        module[self.name] = value
        module.followers.lead(module)


class PDEParameters(LoadingHooks, gpytorch.Module):
    """A mapping from each parameter's name to its value, a tensor. Learned ones can be assigned.

    Without a constraint, a learned parameter is `start * exp(raw)` and so keeps its sign; one that starts
    at zero is `raw` itself. With a constraint it is `constraint.transform(raw)`. The place of a source is
    `start + stride * raw`, where the stride is half the box.

    Args:
        symbolic: Those that the kernel's formulas take as arguments, the `learned` ones among them.
        places: For each parameter that says where a source is, its column.

    Example:
        >>> kernel = EPGPKernel(systems.heat(1, kappa=0.1), learn=["kappa"])
        >>> kernel.params["kappa"] = 0.2
    """

    start_bits: Tensor
    stride_bits: Tensor

    def __init__(
        self,
        values: Mapping[str, float],
        learned: Sequence[str],
        batch_shape: torch.Size,
        priors: Mapping[str, Prior],
        constraints: Mapping[str, Interval],
        symbolic: Sequence[str] | None = None,
        places: Mapping[str, int] | None = None,
    ) -> None:
        super().__init__()
        for name in [*priors, *constraints]:
            if name not in learned:
                raise ValueError(
                    f"{name!r} has a prior or a constraint but is not learned. Add it to learn=."
                )
        self.names, self.learned, self.bounded = tuple(values), tuple(learned), tuple(constraints)
        self.followers = Followers()
        self.symbolic = self.learned if symbolic is None else tuple(symbolic)
        self.places = {name: axis for name, axis in (places or {}).items() if name in learned}
        self.from_zero = tuple(name for name in learned if values[name] == 0 or name in self.places)
        if self.places:
            self.register_buffer("stride_bits", to_bits([1.0] * len(self.places)))
        self.register_buffer("start_bits", to_bits(list(values.values())))
        for name in learned:
            if name in constraints:
                add_constrained(self, _key(name), tuple(batch_shape), constraints[name], None)
                self[name] = values[name]
            else:
                self.register_parameter(f"raw_{_key(name)}", torch.nn.Parameter(torch.zeros(batch_shape)))
            add_prior(self, _key(name), priors.get(name), _Item(name))

    def __setstate__(self, state: dict[str, Any]) -> None:
        earlier = {"followers": Followers(), "symbolic": state["learned"], "places": {}}
        super().__setstate__(earlier | state)  # Older pickles lack these.

    def local_load_samples(self, samples_dict: dict[str, Tensor], memo: set[Prior], prefix: str) -> None:
        super().local_load_samples(detached(samples_dict), memo, prefix)

    def __getitem__(self, name: str) -> Tensor:
        if name not in self.names:
            raise KeyError(f"{name!r} is not a parameter of the system, which has {list(self.names)}.")
        if name in self.bounded:
            return constrained(self, _key(name))
        start = from_bits(self.start_bits)[self.names.index(name)].clone()
        if name not in self.learned:
            return start
        raw = self.raw(name).double()
        return start + self.stride(name) * raw if name in self.from_zero else start * raw.exp()

    def __setitem__(self, name: str, value: Tensor | float) -> None:
        current = self[name]
        if name not in self.learned:
            raise ValueError(
                f"{name!r} is built into this kernel. Make a new one from system.with_params({name}=...), "
                "or list it in learn= (and freeze it with requires_grad_(False) to keep it from training)."
            )
        if is_random(self):
            self.followers.lead(self)
        if name in self.bounded:
            set_constrained(self, _key(name), value)
            return
        value, start = (
            broadcast_value(name, value, current),
            from_bits(self.start_bits)[self.names.index(name)],
        )
        raw = (value - start) / self.stride(name) if name in self.from_zero else (value / start).log()
        if violated(raw.isfinite()):
            raise OutOfRangeError(
                f"{name!r} keeps the sign that it started with. To let it change, give it a constraint."
            )
        assign(self, f"raw_{_key(name)}", raw)

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def keys(self) -> tuple[str, ...]:
        return self.names

    def values(self) -> list[Tensor]:
        return [self[name] for name in self.names]

    def items(self) -> list[tuple[str, Tensor]]:
        return [(name, self[name]) for name in self.names]

    def raw(self, name: str) -> Tensor:
        """The unconstrained parameter behind a learned value."""
        return getattr(self, f"raw_{_key(name)}")

    def stride(self, name: str) -> Tensor | float:
        """The change, for one unit of its raw value, of a parameter that may change its sign."""
        return (
            from_bits(self.stride_bits)[list(self.places).index(name)].clone() if name in self.places else 1.0
        )

    def adopt_box(self, box: Tensor) -> None:
        """Take the strides from a box (2, n), and keep the values."""
        for number, (name, axis) in enumerate(self.places.items()):
            value, half_width = self[name].detach(), (box[1, axis] - box[0, axis]) / 2
            from_bits(self.stride_bits)[number] = (
                half_width if half_width > 0 else (box[1] - box[0]).max() / 2
            )
            self[name] = value

    def trainable(self) -> dict[str, Tensor]:
        """The raw parameters that are learned and not frozen, by name."""
        return {name: self.raw(name) for name in self.learned if self.raw(name).requires_grad}

    def fitted(self, count: int) -> list[str]:
        """The names of the `count` parameters that a fit has learned, even if it froze them afterwards."""
        return list(self.learned if count == len(self.learned) else self.trainable())

    def log_prior(self) -> float:
        """It is minus infinity where a prior rules a value out."""
        try:
            return float(log_priors(self))
        except OutOfRangeError:
            return -math.inf

    def stacked(self) -> Tensor:
        """The symbolic values (..., p), in float64."""
        if not self.symbolic:
            return from_bits(self.start_bits)[:0]
        return torch.stack(torch.broadcast_tensors(*(self[name] for name in self.symbolic)), -1)

    def extra_repr(self) -> str:
        if self.start_bits.is_meta:
            return ", ".join(self.names)
        return ", ".join(f"{name}={value.tolist()}" for name, value in self.items())

    def before_loading(self, state_dict: dict[str, Tensor], prefix: str) -> None:
        stored = state_dict.get(prefix + "start_bits")
        if stored is not None and stored.shape == self.start_bits.shape and not self.start_bits.is_meta:
            pairs = zip(
                self.names, from_bits(stored).tolist(), from_bits(self.start_bits).tolist(), strict=True
            )
            for name, theirs, mine in pairs:
                if theirs != mine and (
                    name not in self.learned or (0 in (theirs, mine) and name not in self.places)
                ):
                    raise RuntimeError(
                        f"The state was saved from a system with {name} = {theirs}, but this kernel has "
                        f"{name} = {mine}. Build it from system.with_params({name}={theirs})."
                    )


def _key(name: str) -> str:
    """Modules cannot hold a name with a dot, as a material's parameter has."""
    return name.replace(".", "·")


def assign_scalars(parameters: Sequence[Tensor], values: Sequence[Tensor] | Tensor) -> None:
    for parameter, value in zip(parameters, values, strict=True):
        parameter.data.copy_(value)


def log_prior_derivatives(
    log_prior: Callable[[], float], parameters: Sequence[Tensor], like: Tensor
) -> Tensor:
    """The slope and the curvature (2, len) of `-log_prior` in each of these scalars. None bends down."""
    values, step = like.new_zeros(len(parameters), 3), 1e-4
    for row, parameter in zip(values, parameters, strict=True):
        before = parameter.detach().clone()
        for k, offset in enumerate((-step, step, 0.0)):
            parameter.data.copy_(before + offset)
            row[k] = -log_prior()
    lower, upper, here = values.T
    slope, curvature = (upper - lower) / (2 * step), (upper + lower - 2 * here) / step**2
    return torch.stack([slope, curvature.clamp_min(0)]).nan_to_num(0, 0, 0)  # At the edge of a prior.
