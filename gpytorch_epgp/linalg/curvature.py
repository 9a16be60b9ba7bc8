"""The curvature of a loss, and the uncertainty that it implies."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from . import dense
from .descent import Evaluate

_OPEN_PRECISION = 0.1  # A variable that the loss leaves open is still taken to lie within a few units.
_LEAST_PRECISION = 1e-12


def numerical_hessian(evaluate: Evaluate, point: Tensor, wanted: Sequence[int]) -> Tensor:
    """By differences of gradients, whose steps shrink to the standard error where that is smaller.

    Variables that are not `wanted`, and have no slope at all, are taken not to act.
    """
    centre, hessian = evaluate(point)[1], point.new_zeros(len(point), len(point))
    for k, direction in enumerate(dense.identity(len(point), point)):
        step = 1e-2
        for _ in range(4 if centre is not None and (centre[k] != 0 or k in wanted) else 0):
            upper, lower = (evaluate(point + sign * step * direction)[1] for sign in (1, -1))
            if upper is not None and lower is not None:
                hessian[k] = (upper - lower) / (2 * step)
                if abs(hessian[k, k]) * step**2 < 1:
                    break
            step = min(step / 10, 0.5 / math.sqrt(abs(hessian[k, k]) + 1))
    return (hessian + hessian.T) / 2


def marginal_covariance(hessian: Tensor, places: list[int]) -> Tensor:
    """The covariance of the variables at `places`, with all others free to follow them."""
    if not places:
        return hessian[:0, :0]
    others = [k for k in range(len(hessian)) if k not in places]
    values, vectors = torch.linalg.eigh(hessian[others][:, others])
    # Where the loss clearly curves down, the others have no optimum that could follow.
    vectors = vectors * (values > -_OPEN_PRECISION)
    coupling = hessian[places][:, others] @ vectors / (values.abs() + _OPEN_PRECISION).sqrt()
    values, vectors = torch.linalg.eigh(hessian[places][:, places] - coupling @ coupling.T)
    return vectors / values.clamp_min(_LEAST_PRECISION) @ vectors.T
