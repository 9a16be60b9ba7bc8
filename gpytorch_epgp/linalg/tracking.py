"""Noticing what happens to the modules behind a cached factorisation."""

from __future__ import annotations

import weakref
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..guards import holds
from ..internals import unwrapped


class Transient:
    """Becomes None in a deep copy or a pickle."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()


class Snapshot(Transient):
    """The values of some tensors. Version counters would miss changes made through `.data`."""

    kinds: list[Any] = []  # One from an older pickle has none, and matches nothing.

    def __init__(self, tensors: Sequence[Tensor]) -> None:
        self.kinds, self.values = _kinds(tensors), [unwrapped(each).detach().clone() for each in tensors]

    def matches(self, tensors: Sequence[Tensor]) -> bool:
        if self.kinds != _kinds(tensors):
            return False
        pairs = [(old, unwrapped(new)) for old, new in zip(self.values, tensors, strict=True)]
        if all(old.is_cpu for old, _ in pairs):  # Any other device is asked only once.
            return all(torch.equal(*pair) for pair in pairs)
        same = [(old == new).all() for old, new in pairs]
        return holds(torch.stack([each.to(same[0].device) for each in same]))


def _kinds(tensors: Sequence[Tensor]) -> list[Any]:
    # Tensors made in inference mode cannot enter a graph later.
    return [torch.is_inference_mode_enabled(), *((unwrapped(t).shape, t.dtype, t.device) for t in tensors)]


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
    originals. A strategy that followed those would go wrong as soon as either model changed. One
    with copies of its own would miss changes to the new model; and without a strategy, the new model would
    refuse a second fantasy.
    """
    vars(module)["_copy_watcher"] = _CopyWatcher(module)


def latest_copy(module: nn.Module) -> Any:
    """The deep copy last made of a watched module, or else None."""
    watcher = vars(module).get("_copy_watcher")
    return watcher.latest() if watcher is not None and watcher.latest is not None else None
