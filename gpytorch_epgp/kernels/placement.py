"""Building modules under a default device."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch

Constructor = TypeVar("Constructor", bound=Callable[..., None])


def built_on_host(constructor: Constructor) -> Constructor:
    """Run `__init__` on the CPU, and then move the module to the default device.

    Building a kernel probes its equations with many small tensors, whose values steer SymPy.
    """

    @functools.wraps(constructor)
    def build(module: torch.nn.Module, *args: Any, **kwargs: Any) -> None:
        if (device := torch.get_default_device()).type == "cpu":
            constructor(module, *args, **kwargs)
            return
        with torch.device("cpu"):
            constructor(module, *args, **kwargs)
        module.to(device)

    return cast(Constructor, build)
