"""Descent on a loss that need not exist everywhere, as where a factorisation fails."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

Evaluate = Callable[[Tensor], tuple[float, Tensor | None]]  # The loss and its gradient, or infinity and None.

# The variables are logarithms or phases, so a longer step leaves the region that the gradient describes.
_LONGEST_STEP = 2.0


def lbfgs(evaluate: Evaluate, point: Tensor, steps: int, tolerance: float) -> Tensor:
    """Descend for about `steps` evaluations, or until five steps gain less than `tolerance`.

    torch's L-BFGS neither limits the step nor backs away from a point where the loss does not exist.
    """
    loss, gradient = evaluate(point)
    history: deque[tuple[Tensor, Tensor]] = deque(maxlen=40)
    losses, evaluations = [loss], 0
    while gradient is not None and evaluations < steps and gradient.any():
        direction = -_inverse_hessian_times(gradient, history)
        direction *= min(1.0, (_LONGEST_STEP if history else 0.5) / float(direction.abs().max()))
        for _ in range(8 if len(history) < 2 else 5):
            new_loss, new_gradient = evaluate(point + direction)
            evaluations += 1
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
    return point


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


def adam(evaluate: Evaluate, point: Tensor, steps: int) -> Tensor:
    """The best point of a walk whose steps are long enough to go from one local optimum to the next."""
    best, point = (math.inf, point), point.clone().requires_grad_()
    optimiser = torch.optim.Adam([point], lr=0.1)
    for _ in range(steps):
        loss, point.grad = evaluate(point.detach())
        if point.grad is None:
            break
        best = min(best, (loss, point.detach().clone()), key=lambda entry: entry[0])
        optimiser.step()
    return best[1]
