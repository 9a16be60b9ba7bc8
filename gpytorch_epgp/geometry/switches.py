"""The times at which the values of conditions jump, or have a kink."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import sympy
from numpy import ndarray

from ..pde import Condition
from ..pde.formulas import evaluate
from .layout import Layout
from .patches import switches_of

_SEARCH_POINTS, _BISECTIONS = 20_000, 52


def switching_times(layout: Layout, conditions: Sequence[Condition], params: Mapping[str, float]) -> ndarray:
    """The start of the core, and then each time in it at which a function of time alone changes its sign."""
    assert layout.time is not None
    positions, (start, end) = layout.system.names.positions, layout.core[:, layout.time]
    clock, values = positions[layout.time], {sympy.Symbol(name): value for name, value in params.items()}
    found = [start]
    for formula in {each for condition in conditions for each in switches_of(condition)}:
        if formula.free_symbols - set(values) != {clock}:
            continue

        def is_positive(times: ndarray, formula: sympy.Expr = formula) -> ndarray:
            return np.real(evaluate(formula, values | {clock: times})) > 0

        grid = np.linspace(start, end, _SEARCH_POINTS) + 1e-12 * (end - start)
        changes = np.flatnonzero(np.diff(is_positive(grid)))
        lower, upper = grid[changes], grid[changes + 1]
        for _ in range(_BISECTIONS * bool(len(changes))):
            middle = (lower + upper) / 2
            is_before = is_positive(middle) == is_positive(grid[changes])
            lower, upper = np.where(is_before, middle, lower), np.where(is_before, upper, middle)
        found += upper[upper < end].tolist()
    times = np.sort(found)
    return times[np.diff(times, prepend=-np.inf) > 1e-11 * (end - start)]
