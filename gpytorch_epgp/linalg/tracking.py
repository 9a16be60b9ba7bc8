"""Noticing what happens to the modules behind a cached factorisation."""

from __future__ import annotations

import weakref
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..internals import unwrapped


class Transient:
    """Becomes None in a deep copy or a pickle."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()


class Snapshot(Transient):
    """The values of some tensors. Version counters would miss changes made through `.data`."""

    kinds: list[Any] = []  # One from an older pickle has none, and matches nothing.

    def __init__(self, tensors: Sequence[Tensor]) -> None:
        self.kinds, self.values = _kinds(tensors), _joined(tensors)

    def matches(self, tensors: Sequence[Tensor]) -> bool:
        if torch.jit.is_tracing():  # What was computed before becomes a constant of the trace.
            return True
        return self.kinds == _kinds(tensors) and all(map(torch.equal, self.values, _joined(tensors)))


def _kinds(tensors: Sequence[Tensor]) -> list[Any]:
    # Tensors made in inference mode cannot enter a graph later.
    return [torch.is_inference_mode_enabled(), *((t.shape, t.dtype, t.device) for t in tensors)]


def _joined(tensors: Sequence[Tensor]) -> list[Tensor]:
    """One vector for each dtype and device, since each comparison makes the host wait."""
    groups: dict[Any, list[Tensor]] = {}
    for tensor in tensors:
        groups.setdefault((tensor.dtype, tensor.device), []).append(unwrapped(tensor).detach().flatten())
    return [torch.cat(group) for group in groups.values()]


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
