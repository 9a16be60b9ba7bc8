"""Heavy-tailed noise: each reading is either good or an outlier, and the fit decides which."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..checks.held_out import BLOCK_ROWS, HeldOut, are_outliers, gross_values, spreads_of
from ..checks.sampling import sampling_of
from ..kernels.composite import solution_kernels
from ..observations.measurements import Observations
from .task import Fitted

_MOST_FITS = 6
_VOUCHED = 0.5  # The share of its error that the other suspects leave a suspect. It is 1 for outliers.


def entries(data: Observations, chosen: Tensor, like: Observations) -> Tensor:
    """The `chosen` measurements of some rows of the data `like`, as a mask of its `y`."""
    mask = torch.zeros_like(like.y, dtype=torch.bool)
    mask[data.points[chosen], 0 if data.columns.indexed else data.outputs[chosen]] = True
    return mask


def train_robustly(
    data: Observations,
    train: Callable[[Observations], Fitted],
    spares_features: bool = False,
    plain: Fitted | None = None,
) -> tuple[Fitted, Tensor]:
    """Fit and sort the readings in turn, until the same ones are left out. Returns those as a mask of `y`.

    Args:
        spares_features: Whether to go back to the first fit if the suspects turn out to predict one another.
        plain: The fit to all the data, if there is one.
    """
    gross = entries(data, gross_values(data), data)
    first = plain if plain is not None and not gross.any() else train(data.without(gross))
    fitted, excluded, tried = first, gross, [gross]
    while True:
        found = _outliers(fitted, data, excluded)
        if spares_features and _predict_one_another(first, data.without(gross), found):
            return first, gross
        if len(tried) == _MOST_FITS or any(torch.equal(found, each) for each in tried):
            return fitted, excluded
        fitted, excluded = train(data.without(found)), found
        tried.append(found)


def _outliers(fitted: Fitted, data: Observations, excluded: Tensor) -> Tensor:
    """The readings, `excluded` or not, that a fit without the excluded ones contradicts."""
    kept = data.without(excluded)
    model, kept = fitted.model(kept), kept.at_most(excluded.numel())
    spreads, found = spreads_of(model, kept), torch.zeros_like(excluded)
    for block in kept.blocks(BLOCK_ROWS):
        found |= entries(block, HeldOut(model, block).outliers(spreads), data)
    if not excluded.any():
        return found
    doubted = data.without(~excluded).at_most(excluded.numel())
    groups = None if fitted.errors is None else fitted.errors.groups_of(doubted.numbers)
    readings = model.likelihood(model.posterior_at(doubted.x, groups))
    mean, deviations = (v.flatten()[doubted.observed] for v in (readings.mean, readings.stddev))
    are_contradicted = are_outliers(doubted.values - mean, deviations, spreads[doubted.outputs])
    return found | entries(doubted, are_contradicted, data)


def _predict_one_another(fitted: Fitted, data: Observations, suspects: Tensor) -> bool:
    """Outliers are independent. Readings that vouch for each other are a feature, such as a step.

    A sensor or a line cannot vouch for itself.
    """
    some = data.at_most(BLOCK_ROWS)
    members = suspects[some.numbers].flatten()[some.observed]
    if not members.any():
        return False
    held_out = HeldOut(fitted.model(data), some)
    groups = sampling_of(some, solution_kernels(fitted.kernel)[0]).groups
    with_the_others = held_out.errors(groups)[0][members]
    return bool((with_the_others / held_out.errors_of(members)).abs().median() < _VOUCHED)
