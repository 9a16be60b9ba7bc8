"""Radial derivatives D^n f, with D = (1/r) d/dr, of f = J0(r) in two dimensions and sin(r)/r in three.

With nu = dim/2 - 1, D^n f is a constant times (-1)^n J_(nu+n)(r) / r^(nu+n). PyTorch has no Bessel
function above order one, and its J0 and J1 keep only about half the digits of float64.
These functions give values alone: `radial` supplies the gradients.
"""

import math
from functools import lru_cache

import torch
from torch import Tensor

_ANCHORS_PER_UNIT = 64
# So many terms reach round-off.
_TAYLOR_TERMS = {torch.float64: 7, torch.float32: 4}
_HANKEL_TERMS = {torch.float64: 14, torch.float32: 6}


def far_radius(highest: int) -> int:
    """Beyond this, Hankel's expansion reaches round-off and recurrence upward in n is stable."""
    return max(32, highest)


def near_derivatives(r: Tensor, dim: int, highest: int) -> list[Tensor]:
    """D^n f for n = 0, ..., highest, valid for r up to `far_radius`."""
    terms = _TAYLOR_TERMS[r.dtype]
    anchors = _anchor_table(dim, highest)[: terms + bool(highest)].to(r)
    index = (r * _ANCHORS_PER_UNIT).nan_to_num().clamp(max=anchors.shape[1] - 1).round()
    anchor = index / _ANCHORS_PER_UNIT
    step = (r - anchor) * (r + anchor) / 2
    index = index.long()
    rows = [row.index_select(0, index) for row in anchors]

    def taylor(derivatives: list[Tensor]) -> Tensor:
        total = derivatives[-1]
        for k in range(len(derivatives) - 1, 0, -1):
            total = torch.addcmul(derivatives[k - 1], step, total, value=1 / k)
        return total

    values = [taylor(rows[:terms])]
    if highest > 0:
        above, r_squared = taylor(rows[1:]), r * r
        for n in range(highest, 0, -1):
            values.append(_step_down(values[-1], above, r_squared, 2 * n + dim - 2))
            above = values[-2]
    return values[::-1]


def far_derivatives(r: Tensor, dim: int, highest: int) -> list[Tensor]:
    """r^n D^n f for n = 0, ..., highest, valid for r from `far_radius`."""
    inverse, cos, sin = 1 / r, r.cos(), r.sin()
    if dim == 3:
        values = [sin * inverse, (cos - sin * inverse) * inverse]
    else:
        # Expanding cos(r - pi/4) keeps the digits that the subtraction would lose at large r.
        size = (inverse / math.pi).sqrt()
        cos, sin = (cos + sin) * size, (sin - cos) * size
        (p0, q0), (p1, q1) = _hankel(0, inverse), _hankel(1, inverse)
        values = [p0 * cos - q0 * sin, -p1 * sin - q1 * cos]
    for n in range(1, highest):
        values.append(torch.addcmul(-values[n - 1], inverse, values[n], value=-(2 * n + dim - 2)))
    return values[: highest + 1]


def _step_down(current: Tensor, above: Tensor, r_squared: Tensor, factor: int) -> Tensor:
    """Helmholtz's equation, D^(n-1) f = -(2n + dim - 2) D^n f - r^2 D^(n+1) f, which is stable downward."""
    return torch.addcmul(-factor * current, r_squared, above, value=-1)


def _hankel(order: int, inverse: Tensor) -> tuple[Tensor, Tensor]:
    """The series P and Q in 1/r of Hankel's expansion of J_order."""
    coefficients = [1.0]
    for k in range(1, _HANKEL_TERMS[inverse.dtype]):
        coefficients.append(coefficients[-1] * (4 * order**2 - (2 * k - 1) ** 2) / (8 * k))
    variable = -inverse * inverse
    p, q = torch.zeros_like(inverse), torch.zeros_like(inverse)
    for even, odd in zip(coefficients[-2::-2], coefficients[::-2], strict=True):
        p.mul_(variable).add_(even)
        q.mul_(variable).add_(odd)
    return p, q * inverse


@lru_cache(maxsize=64)
def _anchor_table(dim: int, highest: int) -> Tensor:
    """D^n f for n = highest and as many more as a series needs (rows) at equally spaced radii (columns).

    D^n f(r) = D^n f(0) 0F1(; dim/2 + n; -r^2/4). The power series is summed at an order so high that it does
    not cancel, and the recurrence of 0F1 brings the order down.
    """
    radius = far_radius(highest)
    r = torch.arange(radius * _ANCHORS_PER_UNIT + 1, dtype=torch.float64, device="cpu") / _ANCHORS_PER_UNIT
    z = -r * r / 4

    def series(n: int) -> Tensor:
        total = torch.ones_like(z)
        for k in range(20, 0, -1):
            total = 1 + total * z / (k * (dim / 2 + n + k - 1))
        return total

    start = radius**2 // 4
    current, above = series(start), series(start + 1)
    rows = []
    for n in range(start, highest - 1, -1):
        if n <= highest + _TAYLOR_TERMS[torch.float64]:
            rows.append(current * math.prod(-1 / (dim + 2 * k) for k in range(n)))
        if n > highest:
            current, above = current + above * z / ((dim / 2 + n) * (dim / 2 + n - 1)), current
    return torch.stack(rows[::-1])
