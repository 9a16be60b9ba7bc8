"""Hyperparameters that a sampler such as Pyro has drawn: with their gradients, and shared with the mean."""

from __future__ import annotations

import sys
import threading
import traceback
import weakref
from typing import Any

import torch
from gpytorch.module import RandomModuleMixin
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor, nn

from ..internals import is_transformed
from ..spectral.features import OutOfRangeError

_FAILURES = (NotPSDError, NanError, OutOfRangeError)


def is_random(module: nn.Module) -> bool:
    """Whether this is the copy that `pyro_sample_from_prior` makes, where GPyTorch has marked it as one."""
    return isinstance(module, RandomModuleMixin)


def make_room(module: nn.Module, raw_name: str, value: Any) -> None:
    """If `value` is part of a graph, turn the parameter into a buffer. A parameter would cut the graph."""
    if torch.jit.is_tracing():
        raise RuntimeError(
            "Priors cannot be sampled inside a trace: GPyTorch copies the model, and the trace loses the "
            "copy's buffers. Pass jit_compile=False, or use an ELBO without Jit."
        )
    is_drawn = isinstance(value, Tensor) and (value.requires_grad or is_transformed())
    if is_drawn and isinstance(raw := getattr(module, raw_name), nn.Parameter):
        delattr(module, raw_name)
        module.register_buffer(raw_name, raw.detach())
        if integrator := sys.modules.get("pyro.ops.integrator"):
            integrator.register_exception_handler(__name__, _is_divergence, warn_on_overwrite=False)


def _is_divergence(error: BaseException) -> bool:
    """Whether a wild step has left this package's range. NUTS then turns back, and does not stop."""
    error = error.__cause__ or error  # Pyro wraps a ValueError in another.
    modules = [frame.f_globals.get("__name__") for frame, _ in traceback.walk_tb(error.__traceback__)]
    return isinstance(error, _FAILURES) and bool(modules) and str(modules[-1]).startswith("gpytorch_epgp.")


def assign(module: nn.Module, raw_name: str, value: Tensor) -> None:
    """Copy `value` into a parameter; or put it, with its graph, where `make_room` has been."""
    if is_random(module):  # The setter may have been called by a user's own closure.
        make_room(module, raw_name, value)
    raw = getattr(module, raw_name)
    if isinstance(raw, nn.Parameter):
        raw.detach().copy_(value.detach())
    else:
        setattr(module, raw_name, value.to(raw).expand(raw.shape))


def detached(samples: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name: value.detach() for name, value in samples.items()}


class Followers(threading.local):
    """The private kernels of means, which wait for the next draw of a kernel's PDE parameters.

    `pyro_sample_from_prior` copies each part of a model by itself, which leaves a `SolutionMean` with a
    kernel that is not the model's. So all copies of the parameters share this object.
    """

    def __init__(self) -> None:
        self.waiting: weakref.WeakSet[nn.Module] = weakref.WeakSet()

    def lead(self, params: nn.Module) -> None:
        while self.waiting:
            self.waiting.pop().params = params

    def __deepcopy__(self, memo: dict[int, Any]) -> Followers:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Followers, ()
