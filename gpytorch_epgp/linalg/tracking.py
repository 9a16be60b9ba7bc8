"""Noticing what happens to the modules behind a cached factorisation."""

from __future__ import annotations

import weakref
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn


class Snapshot:
    """The values of some tensors. Version counters would miss changes made through `.data`."""

    def __init__(self, tensors: Sequence[Tensor]) -> None:
        self.values = [tensor.detach().clone() for tensor in tensors]

    def matches(self, tensors: Sequence[Tensor]) -> bool:
        return len(tensors) == len(self.values) and all(
            old.dtype == new.dtype and old.device == new.device and torch.equal(old, new)
            for old, new in zip(self.values, tensors, strict=True)
        )


class Transient:
    """Becomes None in a deep copy or a pickle."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()


class _CopyWatcher(Transient):
    def __init__(self, module: nn.Module) -> None:
        self.owner = id(module)
        self.latest: weakref.ref[nn.Module] | None = None

    def __deepcopy__(self, memo: dict[int, Any]) -> None:
        if self.owner in memo:
            self.latest = weakref.ref(memo[self.owner])


def watch_copies(module: nn.Module) -> None:
    """Remember the next deep copies of a module.

    `ExactGP.get_fantasy_model` copies the kernel and the likelihood but shows the strategy only the
    originals. A strategy that followed those would go wrong as soon as either model changed.
    """
    vars(module)["_copy_watcher"] = _CopyWatcher(module)


def latest_copy(module: nn.Module) -> Any:
    """The deep copy last made of a watched module, or else None."""
    watcher = vars(module).get("_copy_watcher")
    return watcher.latest() if watcher is not None and watcher.latest is not None else None
