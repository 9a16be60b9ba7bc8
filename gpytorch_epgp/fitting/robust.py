"""Heavy-tailed noise: each reading is either good or an outlier, and the fit decides which."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..checks.held_out import BLOCK_ROWS, HeldOut, are_outliers
from ..observations.measurements import Observations
from .task import Fitted, Task

_GROSS = 100.0  # A value this many times further from the median than nine in ten is suspect before any fit.
_MOST_FITS = 6


def gross_values(data: Observations) -> Tensor:
    """Which measurements, such as fill values, are so large that they would set the scale of everything."""
    found = torch.zeros_like(data.outputs, dtype=torch.bool)
    for output in data.outputs.unique():
        own = data.outputs == output
        distances = (data.values[own] - data.values[own].median()).abs()
        typical = distances.kthvalue(math.ceil(0.8 * len(distances))).values
        found[own] = (distances > _GROSS * typical) & (typical > 0)
    return found


def spreads_of(fitted: Fitted, task: Task) -> Tensor:
    """The deviation of each output's data less the mean, or its typical size where the data has none."""
    spreads = fitted.mean.residual(task.data).spreads()
    return torch.where(spreads > 1e-6 * task.sizes, spreads, task.sizes)


def without(data: Observations, excluded: Tensor) -> Observations:
    """`data` with NaN for the `excluded` entries of `y`."""
    return replace(data, y=data.y.masked_fill(excluded, math.nan))


def entries(data: Observations, chosen: Tensor, like: Observations) -> Tensor:
    """The `chosen` measurements of some rows of the data `like`, as a mask of its `y`."""
    mask = torch.zeros_like(like.y, dtype=torch.bool)
    mask[data.points[chosen], 0 if data.columns.indexed else data.outputs[chosen]] = True
    return mask


def train_robustly(
    data: Observations, train: Callable[[Observations], tuple[Fitted, Task]]
) -> tuple[Fitted, Task, Tensor]:
    """Fit and sort the readings in turn, until the same ones are left out. Returns those as a mask of `y`."""
    excluded, tried = entries(data, gross_values(data), data), []
    while True:
        fitted, task = train(without(data, excluded))
        tried.append(excluded)
        spreads, found = spreads_of(fitted, task), torch.zeros_like(excluded)
        for block in task.data.blocks(BLOCK_ROWS):
            found |= entries(block, HeldOut(fitted, block, task.sizes).outliers(spreads), data)
        if excluded.any():
            doubted = without(data, ~excluded).at_most(excluded.numel())
            model = fitted.model(without(data, excluded))
            groups = None if fitted.errors is None else fitted.errors.groups_of(doubted)
            readings = model.likelihood(model.posterior_at(doubted.x, groups))
            mean, deviations = (v.flatten()[doubted.observed] for v in (readings.mean, readings.stddev))
            found |= entries(
                doubted, are_outliers(doubted.values - mean, deviations, spreads[doubted.outputs]), data
            )
        if len(tried) == _MOST_FITS or any(torch.equal(found, each) for each in tried):
            return fitted, task, excluded
        excluded = found
