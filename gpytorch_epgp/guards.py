"""Checks on the values of tensors.

To read a value, the host waits until the device has caught up. So checks inside loops are gathered, and read
together at the end. Under `vmap` they see the whole batch. A trace holds none.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from .internals import unwrapped

Failure = Callable[[], Exception]

_gathered: ContextVar[list[tuple[Tensor, Failure]] | None] = ContextVar("gathered checks", default=None)


def holds(condition: Tensor) -> bool:
    """Whether `condition` is true everywhere, for a choice of what to compute. On the meta device it is."""
    return condition.is_meta or bool(unwrapped(condition).all())


def violated(condition: Tensor) -> bool:
    """Whether `condition` is false anywhere, for an error that cannot wait."""
    return not torch.jit.is_tracing() and not holds(condition)


def require(condition: Tensor, failure: Failure) -> None:
    """Raise `failure()` if `condition` is false anywhere: now, or at the end of `checks_together`."""
    if (gathered := _gathered.get()) is not None:
        gathered.append((unwrapped(condition.all()), failure))
    elif violated(condition):
        raise failure()


@contextmanager
def checks_together() -> Iterator[None]:
    """Read all that `require` is given at once. A failure replaces any error that came after it."""
    if _gathered.get() is not None:
        yield
        return
    gathered: list[tuple[Tensor, Failure]] = []
    token = _gathered.set(gathered)
    try:
        yield
    finally:
        _gathered.reset(token)
        if gathered and violated(torch.cat([condition.flatten() for condition, _ in gathered])):
            raise next(failure for condition, failure in gathered if violated(condition))() from None
