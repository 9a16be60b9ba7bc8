"""Heavy-tailed noise: each reading is either good or an outlier, and the fit decides which."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..checks.held_out import BLOCK_ROWS, HeldOut, are_outliers, gross_values, spreads_of
from ..observations.measurements import Observations
from .task import Fitted

_MOST_FITS = 6


def entries(data: Observations, chosen: Tensor, like: Observations) -> Tensor:
    """The `chosen` measurements of some rows of the data `like`, as a mask of its `y`."""
    mask = torch.zeros_like(like.y, dtype=torch.bool)
    mask[data.points[chosen], 0 if data.columns.indexed else data.outputs[chosen]] = True
    return mask


def train_robustly(data: Observations, train: Callable[[Observations], Fitted]) -> tuple[Fitted, Tensor]:
    """Fit and sort the readings in turn, until the same ones are left out. Returns those as a mask of `y`."""
    excluded, tried = entries(data, gross_values(data), data), []
    while True:
        kept = data.without(excluded)
        fitted = train(kept)
        tried.append(excluded)
        model, kept = fitted.model(kept), kept.at_most(excluded.numel())
        spreads, found = spreads_of(model, kept), torch.zeros_like(excluded)
        for block in kept.blocks(BLOCK_ROWS):
            found |= entries(block, HeldOut(model, block).outliers(spreads), data)
        if excluded.any():
            doubted = data.without(~excluded).at_most(excluded.numel())
            groups = None if fitted.errors is None else fitted.errors.groups_of(doubted.numbers)
            readings = model.likelihood(model.posterior_at(doubted.x, groups))
            mean, deviations = (v.flatten()[doubted.observed] for v in (readings.mean, readings.stddev))
            found |= entries(
                doubted, are_outliers(doubted.values - mean, deviations, spreads[doubted.outputs]), data
            )
        if len(tried) == _MOST_FITS or any(torch.equal(found, each) for each in tried):
            return fitted, excluded
        excluded = found
