"""Keeping learned inducing points where the kernel can be evaluated.

The variational bound does not depend on the size of an inducing value. So nothing in it stops a point from
drifting out of the box, to where growing solutions overflow or the kernel's integral diverges.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import torch
from linear_operator import LinearOperator
from torch import Tensor, nn

from ..internals import is_transformed
from ..spectral.features import OutOfRangeError

# How many times the largest variance inside the box a point outside may have. Exponentials leave much room.
# A closed form has a pole, which its variance shows only just before it.
ALLOWED_GROWTH, ALLOWED_BEFORE_POLE = 100.0, 1.05


def starts_with_parameter(x: Tensor, count: int) -> bool:
    """Whether the inputs `x` were made from a parameter of `count` points, as a variational strategy does."""
    node = None if is_transformed() else x.grad_fn
    while node is not None and node.next_functions:
        node = node.next_functions[0][0]
    source = getattr(node, "variable", None)
    return isinstance(source, nn.Parameter) and source.shape[-2:-1] == (count,)


def restrained_covariance(
    evaluate: Callable[[], LinearOperator], x: Tensor, count: int, box: Tensor, allowance: float
) -> LinearOperator:
    """The covariance of the inducing points, with a gradient that leads strays back. All others stay exact.

    A stray is outside both the domain and the batch's box, and has too large a variance. One long step can
    carry a point to where the kernel has no value. All points outside then count as strays, and as lying on
    the edge for this step.

    Args:
        evaluate: Gives that covariance from `x`.
        x: Inputs (..., M + B, columns), made anew in each step: M inducing points, and then a batch.
        count: M.
        box: The domain (2, n).
        allowance: How many times the largest variance inside a point outside may have.
    """
    coordinates = x.data[..., : box.shape[1]]
    points, batch = coordinates[..., :count, :], coordinates[..., count:, :]
    low = batch.amin(-2, keepdim=True).minimum(box[0].to(x))
    high = batch.amax(-2, keepdim=True).maximum(box[1].to(x))
    nearest = points.clamp(low, high)
    outward = (points - nearest).sign()
    try:
        covariance = evaluate()
    except OutOfRangeError:
        points.copy_(nearest)
        covariance = evaluate()
    else:
        outward = _of_strays(outward, covariance, allowance)
    x.register_hook(partial(_turned, outward))
    return covariance


@torch.no_grad()
def _of_strays(outward: Tensor, covariance: LinearOperator, allowance: float) -> Tensor:
    """`outward`, with zeros for the points whose variance is harmless."""
    variances = covariance.diagonal()
    largest_inside = variances.masked_fill(outward.any(-1), 0).amax(-1, keepdim=True)
    is_stray = (variances > allowance * largest_inside) & (largest_inside > 0)
    return (outward * is_stray.unsqueeze(-1)).sum_to_size(outward.shape).sign()


def _turned(outward: Tensor, gradient: Tensor) -> Tensor:
    """A stray returns as quickly as the quickest inducing point moves, whatever the scale of the loss."""
    count, size = outward.shape[-2:]
    own = gradient[..., :count, :size]
    inward = outward * own.abs().amax(-2, keepdim=True)
    turned = gradient.clone()
    turned[..., :count, :size] = torch.where(outward == 0, own, inward)
    return turned
