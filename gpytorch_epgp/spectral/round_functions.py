"""The round solutions of Δu = z² u in d dimensions, with their derivatives in the radius r.

With nu = d / 2 - 1 and w = z r, they are I_nu(w) / w^nu, which is regular on the axis, and K_nu(w) / w^nu.
"""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

_SMALLEST = 1e-30  # An argument that stands for zero.


def round_derivatives(
    radii: Tensor, rates: Tensor, dimension: int, is_singular: Tensor, shifts: Tensor, count: int
) -> list[Tensor]:
    """The function, times exp(-shifts), and its next `count` - 1 derivatives. The tensors broadcast."""
    w, is_singular, shifts = torch.broadcast_tensors(radii * rates, is_singular, shifts)
    signs = 1 - 2 * is_singular.double()
    functions = [
        signs**k * _Bessel.apply(w, dimension / 2 - 1 + k, is_singular, shifts) for k in range(count)
    ]

    # The slope of each of these functions is w times the next. A term is a power of w, and a function.
    terms, found, factor = Counter({(0, 0): 1}), [], torch.ones_like(rates)
    for _ in range(count):
        parts = [c * functions[k] * (w**power if power else 1) for (power, k), c in terms.items()]
        found.append(factor * sum(parts[1:], parts[0]))
        slopes = Counter[tuple[int, int]]()
        for (power, k), c in terms.items():
            slopes[power + 1, k + 1] += c
            slopes[power - 1, k] += c * power
        terms, factor = +slopes, factor * rates
    return found


class _Bessel(torch.autograd.Function):
    """exp(-shifts) I(w) / w^order, or with K where `is_singular`. SciPy computes it, on the CPU."""

    @staticmethod
    def forward(w: Tensor, order: float, is_singular: Tensor, shifts: Tensor) -> Tensor:
        z, shift = w.detach().resolve_conj().cpu().numpy(), shifts.cpu().numpy()
        z, chosen = np.where(z == 0, _SMALLEST, z), is_singular.cpu().numpy()
        values, inner, outer = np.empty_like(z), z[chosen], z[~chosen]
        values[chosen] = special.kve(order, inner) * np.exp(-inner - shift[chosen])
        values[~chosen] = special.ive(order, outer) * np.exp(np.abs(outer.real) - shift[~chosen])
        return torch.from_numpy(values / z**order if order else values).to(w)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.order = inputs[1]
        ctx.save_for_backward(inputs[0], *inputs[2:])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        w, is_singular, shifts = ctx.saved_tensors
        slope = torch.where(is_singular, -w, w) * _Bessel.apply(w, ctx.order + 1, is_singular, shifts)
        return gradient * slope.conj(), None, None, None
