"""Heavy-tailed noise: each reading is either good or an outlier, and the fit decides which."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..checks.held_out import BLOCK_ROWS, HeldOut, are_outliers, gross_values, spreads_of
from ..checks.sampling import sampling_of
from ..kernels.composite import solution_kernels
from ..models.field_gp import FieldGP
from ..observations.measurements import Observations
from .task import Fitted

_MOST_FITS = 6
# The share of its error that a suspect keeps once the other suspects are known: 1 for an outlier, to within
# the second number. Below the first, they vouch for it.
_VOUCHED, _ALONE = 0.5, 0.2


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
        spares_features: Whether to keep suspects that predict one another.
        plain: The fit to all the data, if there is one.
    """
    gross = entries(data, gross_values(data), data)
    first = plain if plain is not None and not gross.any() else train(data.without(gross))
    fitted, excluded, tried = first, gross, [gross]
    while True:
        found = _outliers(fitted, data, excluded)
        if spares_features:
            found = _without_features(first, data.without(gross), found & ~gross) | found & gross
        if torch.equal(found, gross) and spares_features:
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


def _without_features(fitted: Fitted, data: Observations, suspects: Tensor) -> Tensor:
    """Outliers are independent. If most `suspects` vouch for each other, they lie on a pulse or a step.

    Then only those remain that stand alone, and only if they make up most of the held-out error.
    """
    model, measured = fitted.model(data), data.at_most(suspects.numel())
    _, shares = _vouching(model, measured.at_most(BLOCK_ROWS), suspects)
    if not shares.nanmedian() < _VOUCHED:
        return suspects
    spreads, lone, lead = spreads_of(model, measured), torch.zeros_like(suspects), 0.0
    for block in measured.blocks(BLOCK_ROWS):
        errors, shares = _vouching(model, block, suspects)
        is_lone, squares = (shares - 1).abs() < _ALONE, (errors / spreads[block.outputs]).square()
        lone |= entries(block, is_lone, data)
        lead += float(squares[is_lone].sum() - squares[~is_lone].sum())
    return lone & (lead > 0)


def _vouching(model: FieldGP, data: Observations, suspects: Tensor) -> tuple[Tensor, Tensor]:
    """The held-out errors; and for `suspects`, their shares of the errors without any suspect, or else NaN.

    A sensor or a line cannot vouch for itself.
    """
    members, held_out = suspects[data.numbers].flatten()[data.observed], HeldOut(model, data)
    errors, _ = held_out.errors(sampling_of(data, solution_kernels(model.covar_module)[0]).groups)
    shares = torch.full_like(errors, torch.nan)
    shares[members] = errors[members] / held_out.errors_of(members)
    return errors, shares
