"""Differentiable roots of polynomials in one variable."""

from __future__ import annotations

import torch
from torch import Tensor

from .tensors import nonzero, safe_sqrt

# In a polynomial scaled to roots of unit size, a slope below this is a double root up to rounding.
_BRANCH_POINT_SLOPE = 1e-7


def polynomial_roots(coefficients: Tensor) -> Tensor:
    """The roots (..., degree) of the polynomials with `coefficients` (..., degree + 1), highest power first.

    Gradients follow the implicit function theorem, and are zero at branch points, where the true ones are
    infinite.
    """
    monic = coefficients[..., 1:] / nonzero(coefficients[..., :1])
    if monic.shape[-1] == 1:
        return -monic
    if monic.shape[-1] == 2:
        return _quadratic_roots(monic[..., 0] / 2, monic[..., 1])
    return _companion_roots(monic)


def _quadratic_roots(half_linear: Tensor, constant: Tensor) -> Tensor:
    radical = safe_sqrt(half_linear * half_linear - constant)
    # The root in which nothing cancels gives the other through their product.
    larger = -half_linear - torch.where((half_linear.conj() * radical).real < 0, -radical, radical)
    return torch.stack([larger, constant / nonzero(larger)], -1)


def _companion_roots(monic: Tensor) -> Tensor:
    degree = monic.shape[-1]
    orders = torch.arange(1, degree + 1, device=monic.device, dtype=torch.float64)
    size = nonzero((monic.detach().abs() ** (1 / orders)).amax(-1, keepdim=True))
    scaled = monic / size**orders
    frozen = torch.nan_to_num(scaled.detach(), nan=0.0, posinf=0.0, neginf=0.0)
    shift = torch.eye(degree - 1, degree, dtype=monic.dtype, device=monic.device)
    roots = torch.linalg.eigvals(
        torch.cat([-frozen.unsqueeze(-2), shift.expand(*monic.shape[:-1], -1, -1)], -2)
    )
    for polynomial in (frozen, scaled):  # Only the last Newton step carries the gradient.
        roots = _newton_step(polynomial, roots)
    return roots * size


def _newton_step(monic: Tensor, roots: Tensor) -> Tensor:
    value, slope = torch.ones_like(roots), torch.zeros_like(roots)
    slope_size, value_size = slope.real, value.real
    for coefficient in monic.unsqueeze(-1).unbind(-2):
        slope, slope_size = slope * roots + value.detach(), slope_size * roots.abs() + value_size
        value, value_size = value * roots + coefficient, value_size * roots.abs() + coefficient.detach().abs()
    simple = slope.abs() > _BRANCH_POINT_SLOPE * slope_size
    return roots - value * simple / nonzero(slope)
