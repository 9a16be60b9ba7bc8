"""Limits on the order and size of a system, and on the solver's time."""

from __future__ import annotations

import ctypes
import math
import numbers
import threading
from collections.abc import Callable
from typing import TypeVar

MAX_ORDER = 32
MAX_COORDINATES = 16
MAX_FIELDS = 64
MAX_EQUATIONS = 256
MAX_TERMS = 20_000
MAX_DEGREE = 256  # In frequencies and parameters together, for every backend.
DEFAULT_TIME_LIMITS = {"sympy": 60.0, "macaulay2": 600.0}

Result = TypeVar("Result")


class SolverLimitError(ValueError):
    """A system is too large for the solver, or took it too long."""


class _Interrupt(BaseException):
    """Not an Exception, so that no handler inside SymPy swallows it."""


def check_size(what: str, size: int, limit: int) -> None:
    """Refuse a system whose `what` exceeds the SymPy backend's limit."""
    if size > limit:
        raise SolverLimitError(
            f"The system's {what} is {size}, above the SymPy solver's limit of {limit}. "
            'Use backend="macaulay2".'
        )


def checked_time_limit(time_limit: float | None, backend: str) -> float:
    """The limit in seconds; None stands for the backend's default."""
    if time_limit is None:
        return DEFAULT_TIME_LIMITS[backend]
    if isinstance(time_limit, bool) or not isinstance(time_limit, numbers.Real) or not time_limit > 0:
        raise ValueError(f"time_limit must be a positive number of seconds or None, not {time_limit!r}.")
    return float(time_limit)


def run_within(seconds: float, work: Callable[[], Result], remedy: str) -> Result:
    """Run `work` in the calling thread, and interrupt it after `seconds`.

    A watchdog raises an exception in this thread through the interpreter. Unlike a signal, that works in
    any thread; unlike polling, it also stops SymPy's own loops.
    """
    if math.isinf(seconds):
        return work()
    thread = ctypes.c_ulong(threading.get_ident())
    raise_in_thread = ctypes.pythonapi.PyThreadState_SetAsyncExc
    finished, guard = threading.Event(), threading.Lock()
    running = True

    def watch() -> None:
        wait = min(seconds, threading.TIMEOUT_MAX)
        while not finished.wait(wait):
            with guard:
                if not running:
                    return
                raise_in_thread(thread, ctypes.py_object(_Interrupt))
            wait = 1.0  # Again, since Python drops an exception that lands in a finaliser.

    watchdog = threading.Thread(target=watch, name="solver time limit", daemon=True)
    try:
        with guard:
            watchdog.start()
        try:
            return work()
        finally:
            with guard:
                running = False
            # An interrupt that is already on its way lands in this call, inside the handler below.
            finished.set()
    except _Interrupt:
        running = False
        finished.set()
        raise SolverLimitError(f"The solver did not finish within {seconds:g} s. {remedy}") from None
