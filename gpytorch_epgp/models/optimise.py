"""Minimising the evidence: L-BFGS that survives failed factorisations, under a falling noise floor."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from ..kernels.inputs import Observations
from .evidence import LEAST_NOISE, Evidence

Tick = Callable[[], object]  # Called once per evaluation, for the progress bar.

# Raw parameters are logarithms or phases, so a longer step leaves the region that the gradient describes.
_LONGEST_STEP = 2.0


def assign(evidence: Evidence, point: Tensor) -> None:
    parameters = evidence.trainable()
    for parameter, values in zip(parameters, point.split([p.numel() for p in parameters]), strict=True):
        parameter.data.copy_(values.view_as(parameter))


def make_feasible(evidence: Evidence, data: Observations) -> tuple[float, Tensor | None]:
    """Raise the noise floor until the evidence can be computed; return it with its gradient."""
    while True:
        loss, gradient = evidence.value_and_gradient(data)
        if gradient is not None or evidence.floor >= 1:
            return loss, gradient
        evidence.raise_floor()


def lbfgs(evidence: Evidence, data: Observations, steps: int, tolerance: float, tick: Tick) -> float:
    """Descend for about `steps` evaluations, or until five steps gain less than `tolerance`; return the loss.

    torch's L-BFGS neither limits the step nor backs away from a point where the loss does not exist.
    """
    if not evidence.trainable():
        return evidence.value(data)
    loss, gradient = make_feasible(evidence, data)
    point = parameters_to_vector(evidence.trainable()).detach()
    history: deque[tuple[Tensor, Tensor]] = deque(maxlen=40)
    losses, evaluations = [loss], 0
    while gradient is not None and evaluations < steps and gradient.any():
        direction = -_inverse_hessian_times(gradient, history)
        direction *= min(1.0, (_LONGEST_STEP if history else 0.5) / float(direction.abs().max()))
        for _ in range(8 if len(history) < 2 else 5):
            assign(evidence, point + direction)
            new_loss, new_gradient = evidence.value_and_gradient(data)
            evaluations += 1
            tick()
            slope = float(gradient @ direction)
            if new_gradient is not None and new_loss <= loss + 1e-4 * slope:
                break
            direction *= min(0.5, max(0.05, -slope / (2 * (new_loss - loss - slope) + 1e-300)))
        else:
            if len(history) < 2:
                break
            history.clear()
            losses.append(loss)
            continue
        change = new_gradient - gradient
        if change @ direction > 1e-10 * change.norm() * direction.norm():
            history.append((direction, change))
        else:  # The loss curves downwards here, and old curvature would only keep the steps short.
            history.clear()
        point, loss, gradient = point + direction, new_loss, new_gradient
        losses.append(loss)
        if len(losses) > 5 and losses[-6] - loss < tolerance:
            break
    assign(evidence, point)
    return loss


def _inverse_hessian_times(gradient: Tensor, history: deque[tuple[Tensor, Tensor]]) -> Tensor:
    result, weights = gradient.clone(), []
    for step, change in reversed(history):
        weights.append((step @ result) / (step @ change))
        result -= weights[-1] * change
    if history:
        result *= (history[-1][0] @ history[-1][1]) / history[-1][1].square().sum()
    for (step, change), weight in zip(history, reversed(weights), strict=True):
        result += step * (weight - (change @ result) / (step @ change))
    return result


def adam(evidence: Evidence, data: Observations, steps: int, tick: Tick) -> None:
    """Steps that are long enough to carry learned frequencies from one local optimum to the next."""
    point = parameters_to_vector(evidence.trainable()).detach().requires_grad_()
    optimiser = torch.optim.Adam([point], lr=0.1)
    best = (math.inf, point.detach().clone())
    for _ in range(steps):
        loss, point.grad = evidence.value_and_gradient(data)
        tick()
        if point.grad is None:
            break
        best = min(best, (loss, point.detach().clone()), key=lambda entry: entry[0])
        optimiser.step()
        assign(evidence, point.detach())
    assign(evidence, best[1])


def anneal(
    evidence: Evidence, data: Observations, floor: float, steps: int, tolerance: float, tick: Tick
) -> float:
    """L-BFGS under a noise floor that starts at `floor`, and falls for as long as the noise follows it.

    At low noise the evidence has narrow valleys, which are easier to follow than to find.
    """
    while True:
        evidence.floor = floor
        evidence.set_noise(max(math.exp(min(float(evidence.log_noise.detach()), 10)), floor))
        loss = lbfgs(evidence, data, steps, tolerance, tick)
        used = float((evidence.used_noise / evidence.sizes.square()).min())
        if floor <= LEAST_NOISE or evidence.floor > floor or used > 30 * floor:
            return loss
        evidence.set_noise(used / 10)
        floor = max(floor * 1e-4, LEAST_NOISE)
