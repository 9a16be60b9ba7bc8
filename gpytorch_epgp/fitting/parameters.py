"""Learned parameters of the PDE: escaping local optima, and saying how well the data determines them."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Callable
from functools import cache, partial
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from ..categories import UndeterminedParameterWarning
from ..kernels import SolutionKernel, SolutionMean
from ..kernels.parameters import PDEParameters
from ..linalg.curvature import marginal_covariance, numerical_hessian
from ..linalg.descent import lbfgs
from ..observations.measurements import Observations
from .objective import Objective
from .task import NUMERICAL_FAILURES, Task, Tick

# The scan covers a factor of 4 either way, finely enough for a wave that crosses the box several times.
_SCAN_RANGE, _SCAN_STEP, _LEAST_STEPS = 1.4, 0.05, 4
_DEEP, _RIPPLE = 30.0, 5.0  # In nats: what makes a valley, and what the draws alone may change.
PARAMETER_ROWS = 250
PARAMETER_NOISE = 3e-3  # Pretending this much noise widens the evidence's valleys.
# Below this relative noise variance, rounding spoils differences. Errors found at it are upper bounds.
CURVATURE_NOISE = 1e-9
_OPEN_VARIANCE = 1e6  # A raw parameter of more variance is not determined at all.


def scan_parameters(
    params: PDEParameters, loss: Callable[[], float], tick: Tick, most_evaluations: float = math.inf
) -> bool:
    """Move each parameter in turn to the one of many values with the least `loss`. Says if any went far."""
    steps = int(max(min(round(_SCAN_RANGE / _SCAN_STEP), most_evaluations / 2), _LEAST_STEPS))

    def loss_at(raw: Tensor, start: float, step: int) -> float:
        raw.fill_(start + step * _SCAN_RANGE / steps)
        tick()
        try:
            return loss() - params.log_prior()
        except NUMERICAL_FAILURES:
            return math.inf

    moved = False
    for raw in params.trainable().values():
        start = float(raw)
        best = lowest_step(partial(loss_at, raw, start), steps)
        raw.fill_(start + best * _SCAN_RANGE / steps)
        moved |= abs(best) > 2
    return moved


def lowest_step(loss: Callable[[int], float], steps: int) -> int:
    """The whole number from -`steps` to `steps` with the least `loss`.

    A few of them show a wide valley, whose floor is then found by halving. Else all are tried: a wave that
    crosses the box many times has a needle in a plain, and on a grid its aliases have others.
    """
    loss, every = cache(loss), range(-steps, steps + 1)
    coarse = sorted({round(k * steps / _LEAST_STEPS) for k in range(-_LEAST_STEPS, _LEAST_STEPS + 1)})
    if _is_one_valley([loss(step) for step in coarse]):
        best, stride = min(coarse, key=loss), math.ceil(steps / _LEAST_STEPS)
        while stride := stride // 2:
            best = min((step for step in (best - stride, best, best + stride) if step in every), key=loss)
    else:
        best = min(every, key=loss)
    return best if loss(best) < loss(0) - 1 else 0  # Less than a nat is no reason to leave the user's guess.


def _is_one_valley(losses: list[float]) -> bool:
    """Whether they fall to one lowest point and rise after it, and a second point is deep too."""
    lowest, second, *_, highest = sorted(losses)
    bottom = losses.index(lowest)
    outward = [*pairwise(losses[bottom:]), *pairwise(losses[bottom::-1])]
    is_single = all(outer > inner - _RIPPLE for inner, outer in outward)
    return is_single and second + _DEEP < highest < math.inf


def rough_loss(kernel: SolutionKernel, mean: SolutionMean, task: Task) -> float:
    """That of some of the data under `kernel` as it stands, at its best size and noise."""
    return kernel.profile(mean.residual(task.data.at_most(PARAMETER_ROWS)), task.sizes, PARAMETER_NOISE).loss


def numerical_covariance(objective: Objective, kernel: SolutionKernel, data: Observations) -> Tensor:
    """That of the raw parameters, once they have been brought to the very optimum."""
    if not kernel.params.trainable():
        return data.x.new_zeros(0, 0)
    objective.minimise(lbfgs, data, 30, 1e-3)
    objective, kernel = copy.deepcopy((objective, kernel), {id(objective.task): objective.task})
    if objective.relative_noise < CURVATURE_NOISE:
        objective.floor = CURVATURE_NOISE
        objective.minimise(lbfgs, data, 40, 1e-2)
    owners = [id(parameter) for parameter in objective.trainable() for _ in range(parameter.numel())]
    places = [owners.index(id(raw)) for raw in kernel.params.trainable().values()]
    point = parameters_to_vector(objective.trainable())
    return marginal_covariance(numerical_hessian(partial(objective.evaluate, data), point, places), places)


def standard_errors(kernel: SolutionKernel, covariance: Tensor) -> dict[str, float]:
    """The errors by name, for the raw parameters' `covariance`. Warns of those that are large."""
    errors = {}
    params = copy.deepcopy(kernel.params).requires_grad_(True)
    for name, variance in zip(kernel.params.fitted(len(covariance)), covariance.diag().tolist(), strict=True):
        with torch.enable_grad():
            (slope,) = torch.autograd.grad(params[name], params.raw(name))
        value = float(kernel.params[name])
        error = abs(float(slope)) * math.sqrt(variance) if variance < _OPEN_VARIANCE else math.inf
        errors[name] = error
        if not error < 0.5 * max(abs(value), float(params.stride(name)) * (name in params.from_zero)):
            warnings.warn(
                f"The data does not determine {name}: it is {value:.3g} with standard error {error:.3g}. "
                "Measure where it acts (at several times, say), fix another parameter, or give a prior.",
                UndeterminedParameterWarning,
                stacklevel=3,
            )
    return errors
