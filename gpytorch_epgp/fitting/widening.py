"""Error bars that allow for the errors of whole held-out sensors, or blocks of neighbours."""

from __future__ import annotations

import math

import torch
from scipy.special import chdtri
from torch import Tensor

from ..checks.held_out import BLOCK_ROWS, CHANCE, HeldOut
from ..checks.sampling import sampling_of
from ..kernels import ResponseKernel
from ..kernels.composite import solution_kernels
from ..models.field_gp import FieldGP
from ..models.predictors import moved, parameter_steps
from ..observations.measurements import Observations
from .task import Fitted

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

    if len(covariance) and (not kernel.is_conditioned or isinstance(kernel, ResponseKernel)):
        model.set_param_covariance(fitted.covariance)
        steps, freedom = parameter_steps(fitted.covariance), int(sampling.groups.max())
        scatters = steps.new_tensor([_jackknife(model, some, sampling.groups, k) for k in range(len(steps))])
        is_wider = scatters > max(
            excess, chdtri(freedom, CHANCE) / freedom if excess == 1 and fitted.errors is None else 0
        )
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


def widened_toward(fitted: Fitted, rival: Fitted) -> Fitted:
    """`fitted`, with parameters' errors that reach the values of a `rival` which the data do not rule out."""
    ours, theirs = (solution_kernels(each.kernel)[0].params for each in (fitted, rival))
    names = ours.fitted(len(fitted.covariance))
    shift = fitted.covariance.new_tensor([(theirs.raw(name) - ours.raw(name)).item() for name in names])
    return fitted._replace(covariance=fitted.covariance + shift.outer(shift))


def _jackknife(model: FieldGP, data: Observations, groups: Tensor, number: int) -> float:
    """The jackknife's variance of the raw parameters along one of the model's steps, in squares of that.

    Without each group in turn, the estimate is the lowest point of a parabola through three losses.
    """
    assert model.param_steps is not None
    step, count = model.param_steps[:, number], model.param_steps.shape[1]
    models = moved(model, count + number, -step), model, moved(model, number, step)
    if None in models:
        return 0.0
    lower, middle, upper = (_losses_without(HeldOut(each, data), groups) for each in models)
    estimates = (lower - upper) / 2 / (lower - 2 * middle + upper).clamp_min(_LEAST_CURVATURE)
    return (len(estimates) - 1) * float(estimates.var(correction=0))


def _losses_without(held_out: HeldOut, groups: Tensor) -> Tensor:
    """The negative log evidence (groups,) of all other groups."""
    return torch.stack([held_out.loss - held_out.loss_of(groups == each) for each in groups.unique()])
