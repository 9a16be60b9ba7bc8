"""Keeping learned inducing points where the kernel can be evaluated.

The variational bound does not depend on the size of an inducing value. So nothing in it stops a point from
drifting out of the box, to where growing solutions overflow or the kernel's integral diverges.
"""

from __future__ import annotations

from functools import partial

import torch
from torch import Tensor, nn

from ..internals import is_transformed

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


@torch.no_grad()
def turn_back_strays(x: Tensor, variances: Tensor, box: Tensor, allowance: float) -> None:
    """Have the gradient of `x` lead strays back. All other gradients stay exact.

    Args:
        x: Inputs (..., M + B, columns): M inducing points, and then a batch.
        variances: The prior's (..., M) at the inducing points.
        box: The domain (2, n). A stray is outside both it and the batch's box, and has too large a variance.
    """
    count = variances.shape[-1]
    points, batch = x[..., :count, : box.shape[1]], x[..., count:, : box.shape[1]]
    low = batch.amin(-2, keepdim=True).minimum(box[0].to(x))
    high = batch.amax(-2, keepdim=True).maximum(box[1].to(x))
    outward = (points - points.clamp(low, high)).sign()
    largest_inside = variances.masked_fill(outward.any(-1), 0).amax(-1, keepdim=True)
    is_stray = (variances > allowance * largest_inside) & (largest_inside > 0)
    outward = (outward * is_stray.unsqueeze(-1)).sum_to_size(points.shape).sign()
    x.register_hook(partial(_turned, outward))


def _turned(outward: Tensor, gradient: Tensor) -> Tensor:
    """A stray returns as quickly as the quickest inducing point moves, whatever the scale of the loss."""
    count, size = outward.shape[-2:]
    own = gradient[..., :count, :size]
    inward = outward * own.abs().amax(-2, keepdim=True)
    turned = gradient.clone()
    turned[..., :count, :size] = torch.where(outward == 0, own, inward)
    return turned
