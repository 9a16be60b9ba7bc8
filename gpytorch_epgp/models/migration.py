"""Loading the `state_dict` of one `fit(system, ...)` into the model of another, whose kernel may differ.

A state names neither its charts nor whether its branches are tied. So each kernel that `fit` chooses, or
chose in format 1, is tried, and of those that take the state the one that best explains the data is kept.
"""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Iterator, Mapping
from typing import Any

from torch import Tensor

from ..kernels import EPGPKernel, MeasureKernel, SEPGPKernel, SolutionKernel
from ..pde import PDESystem

Options = dict[str, Any]


def kernels_for(
    present: SolutionKernel, options: Options, state: Mapping[str, Tensor], rows: int
) -> Iterator[SolutionKernel]:
    """Kernels that have taken a kernel's `state`, for a fit to `rows` measurements with these `options`."""
    for kernel in _candidates(present, options, state, rows):
        kernel.params = copy.deepcopy(present.params)
        with contextlib.suppress(RuntimeError):
            kernel.to(present.raw_variance).load_state_dict(dict(state))
            yield kernel


def _candidates(
    present: SolutionKernel, options: Options, state: Mapping[str, Tensor], rows: int
) -> Iterator[SolutionKernel]:
    system, count = present.system, options.get("num_frequencies")
    options = {name: value for name, value in options.items() if name not in ("num_frequencies", "families")}
    yield copy.deepcopy(present)
    if "raw_coefficients" in state:
        yield MeasureKernel(system, count, spread=None, **options)
        return
    for variant in _variants(system, options):
        try:
            if "counts" in state:
                yield SEPGPKernel(system, 1, seed=0, **variant)
            else:
                variant |= {"shift": "raw_shift" in state, "learn_tails": "raw_tails" in state}
                probe, is_finite = EPGPKernel(system, 1, **variant), "quadratures.0.node_bits" in state
                yield EPGPKernel(
                    system, (count or _format1_count(probe, rows)) if is_finite else None, **variant
                )
        except ValueError:  # Not every system has tied branches.
            continue


def _variants(system: PDESystem, options: Options) -> Iterator[Options]:
    yield dict(options)
    if not options.get("tie_branches"):
        yield options | {"tie_branches": True}
        if not options.get("charts"):
            yield options | {"charts": "all"}
            every: Options = options | {"charts": "all"}
            sheets = SEPGPKernel(system, 1, seed=0, **every).sheets
            for axes in dict.fromkeys(sheet.chart.axes for sheet in sheets if sheet.dimension):
                yield options | {"charts": [[system.coords[axis] for axis in axes if axis is not None]]}


def _format1_count(kernel: EPGPKernel, rows: int) -> int:
    """The frequencies per sheet that `fit` chose in format 1. Between walls the state does not show it."""
    features = min(max(4 * rows, 768), 2048) if rows <= 20_000 else 1024 if rows <= 200_000 else 512
    sheets = [sheet for sheet in kernel.sheets if sheet.dimension]
    count = features // max(1, sum(len(sheet.parts) * sheet.table.rank for sheet in sheets))
    return max(32, min(count, 160 if all(sheet.dimension == 1 for sheet in sheets) else 1200))
