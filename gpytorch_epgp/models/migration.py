"""Loading the `state_dict` of one `fit(system, ...)` into the model of another, whose kernel may differ.

A state names neither its charts nor whether its branches are tied. So each kernel that `fit` chooses, or
chose in format 1, is tried, and of those that take the state the one that best explains the data is kept.
"""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from ..kernels import EPGPKernel, MeasureKernel, SEPGPKernel, SolutionKernel, SolutionMean
from ..observations.profile import SCAN_ROWS
from ..pde import PDESystem
from ..spectral.features import OutOfRangeError

Options = dict[str, Any]


def model_for(model: Any, state: Mapping[str, Tensor], build: Callable[..., Any]) -> Any:
    """A model from `build` with another kernel than the `FieldGP`'s, if `state` needs one; else None."""
    present = model.covar_module
    own = {k.removeprefix("covar_module."): v for k, v in state.items() if k.startswith("covar_module.")}
    shape = getattr(own.get("raw_coefficients"), "shape", None)
    if isinstance(present, MeasureKernel) and shape == present.raw_coefficients.shape:
        return None
    x, y, losses = model.train_inputs[0], model.train_targets, {}
    for kernel in _kernels_for(present, model.fit_options, own, int(y.isfinite().sum())):
        mean = SolutionMean(kernel, "mean_module.raw_constant" in state)
        other = build(
            model.measured, None, kernel, mean, copy.deepcopy(model.errors), model.measured.noise_scales
        )
        with contextlib.suppress(RuntimeError, OutOfRangeError):
            other.to(x).load_state_dict(dict(state))
            losses[other] = _loss(other)
    best = min(losses, key=losses.__getitem__, default=model)
    is_same = type(best.covar_module) is type(present) and best.covar_module.options == present.options
    return None if is_same else best


@torch.no_grad()
def _loss(model: Any) -> float:
    """Twice the negative log evidence of some of the data, up to a constant."""
    data = model.measured.at_most(SCAN_ROWS)
    covariance = data.covariance(model.covar_module)
    residual = model.mean_module.residual(data).values.unsqueeze(-1)
    noisy = covariance.add_diagonal(model.noise[data.outputs])
    return float(sum(noisy.inv_quad_logdet(residual, logdet=True)))


def _kernels_for(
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
