"""Error bars that allow for the errors of whole held-out sensors, or blocks of neighbours."""

from __future__ import annotations

import copy
import math

import torch
from scipy.special import chdtri
from torch import Tensor

from ..checks.held_out import BLOCK_ROWS, CHANCE, HeldOut
from ..checks.sampling import sampling_of
from ..kernels.composite import solution_kernels
from ..models.field_gp import FieldGP
from ..models.predictors import parameter_steps
from ..observations.measurements import Observations
from .task import NUMERICAL_FAILURES, Fitted

_LEAST_CURVATURE = 0.1  # The other groups are taken to hold this share of the information, at least.


def widened(fitted: Fitted, data: Observations) -> tuple[Fitted, list[str]]:
    """`fitted`, with all variances raised by one factor if they fall short; and notes that say so.

    Readings of one sensor share errors, so the evidence counts them as more than they are. The factor makes
    the held-out errors as large as their deviations, in the mean square. It leaves the mean as it is.
    """
    kernel, some = solution_kernels(fitted.kernel)[0], data.at_most(BLOCK_ROWS)
    sampling = sampling_of(some, kernel)
    if sampling.groups is None:
        return fitted, []
    model, notes = fitted.model(data), []
    excess, chance = HeldOut(model, some).excess(sampling.groups)
    excess = excess if chance < CHANCE else 1.0
    covariance = excess * fitted.covariance

    if len(covariance) and not kernel.is_conditioned:
        steps, freedom = parameter_steps(fitted.covariance), int(sampling.groups.max())
        scatters = steps.new_tensor([_jackknife(model, some, sampling.groups, step) for step in steps.T])
        is_wider = scatters > max(excess, chdtri(freedom, CHANCE) / freedom if excess == 1 else 0)
        if is_wider.any():
            covariance = covariance + steps * (scatters - excess) * is_wider @ steps.T
            notes.append(
                f"The parameters' errors are widened to how far they move without each {sampling.name}. "
                "widen=False turns that off."
            )

    if excess != 1:
        kernel.variance = excess * kernel.variance
        if fitted.errors is not None:
            fitted.errors.widen(math.sqrt(excess))
        notes.append(
            f"The noise and all error bars are widened {excess**0.5:.3g} times, to hold the errors of each "
            f"{sampling.name} when it is held out. widen=False turns that off."
        )
    return fitted._replace(noise=excess * fitted.noise, covariance=covariance), notes


def _jackknife(model: FieldGP, data: Observations, groups: Tensor, step: Tensor) -> float:
    """The jackknife's variance of the raw parameters along `step`, in squares of that.

    Without each group in turn, the estimate is the lowest point of a parabola through three losses.
    """
    try:
        lower, middle, upper = (_losses_without(model, data, groups, sign * step) for sign in (-1, 0, 1))
    except NUMERICAL_FAILURES:
        return 0.0
    estimates = (lower - upper) / 2 / (lower - 2 * middle + upper).clamp_min(_LEAST_CURVATURE)
    return (len(estimates) - 1) * float(estimates.var(correction=0))


def _losses_without(model: FieldGP, data: Observations, groups: Tensor, change: Tensor) -> Tensor:
    """The negative log evidence (groups,) of all other groups, once the raw parameters get `change`."""
    moved = copy.deepcopy(model)
    params = solution_kernels(moved.covar_module)[0].params
    for raw, own in zip(params.trainable().values(), change, strict=True):
        raw += own
    held_out = HeldOut(moved, data)
    return torch.stack([held_out.loss - held_out.loss_of(groups == each) for each in groups.unique()])
