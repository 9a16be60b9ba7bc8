"""The Macdonald functions K of complex arguments, which torch lacks, with derivatives of every order."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

_MANY = 2000
_TABLE_STEP, _TABLE_DEGREE = 0.05, 5  # In the logarithm of the modulus. The error is about 1e-14.


def scaled_macdonald(z: Tensor, order: int) -> Tensor:
    """exp(z) K(z) of the order 0 or 1. SciPy computes it, on the CPU."""
    return _Scaled.apply(z, order)


class _Scaled(torch.autograd.Function):
    @staticmethod
    def forward(z: Tensor, order: int) -> Tensor:
        if z.is_meta:
            return torch.empty_like(z)
        return torch.from_numpy(_values(z.detach().resolve_conj().cpu().numpy(), order)).to(z)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, int], output: Tensor) -> None:
        ctx.order = inputs[1]
        ctx.save_for_backward(inputs[0])
        ctx.save_for_forward(inputs[0])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient * _slope(ctx.saved_tensors[0], ctx.order).conj(), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        return tangent * _slope(ctx.saved_tensors[0], ctx.order)

    @staticmethod
    def vmap(_: Any, in_dims: tuple[int, None], z: Tensor, order: int) -> tuple[Tensor, int]:
        return scaled_macdonald(z, order), in_dims[0]


def _slope(z: Tensor, order: int) -> Tensor:
    zeroth, first = scaled_macdonald(z, 0), scaled_macdonald(z, 1)
    return first - zeroth - first / z if order else zeroth - first


def _values(z: np.ndarray, order: int) -> np.ndarray:
    """The arguments of one source, which are a column of `z`, lie on a ray. Few rays serve all sources."""
    if not z.imag.any():
        return (special.k1e if order else special.k0e)(z.real)
    if z.size < _MANY:
        return _one_by_one(z, order)
    table = z.reshape(-1, z.shape[-1])
    angles, rays = np.unique(np.angle(table[0]).round(12), return_inverse=True)
    if z.size < _MANY * len(angles):
        return _one_by_one(z, order)
    values = np.empty_like(table)
    for ray in range(len(angles)):
        columns = rays == ray if len(angles) > 1 else slice(None)
        own = table[:, columns]
        values[:, columns] = (_along_ray if _lie_on_a_ray(own) else _one_by_one)(own, order)
    return values.reshape(z.shape)


def _one_by_one(z: np.ndarray, order: int) -> np.ndarray:
    """On the imaginary axis, the real Bessel functions are several times as quick."""
    if z.real.any():
        return special.kve(order, z)
    size = np.abs(z.imag)
    bessel, neumann = (special.j1(size), special.y1(size)) if order else (special.j0(size), special.y0(size))
    real, imaginary = (-bessel, -neumann) if order else (-neumann, bessel)
    return math.pi / 2 * (real - 1j * np.sign(z.imag) * imaginary) * np.exp(z)


def _lie_on_a_ray(z: np.ndarray) -> bool:
    """Whether they do, in the right half of the plane."""
    turned = z * z.flat[0].conjugate()
    are_on_it = (np.abs(turned.imag) < 1e-14 * turned.real) & (turned.real < np.inf)
    return bool(z.flat[0].real >= 0 and are_on_it.all())


def _along_ray(z: np.ndarray, order: int) -> np.ndarray:
    """From a polynomial on each short stretch, which is ten times as quick as SciPy's function."""
    direction = z.flat[0] / abs(z.flat[0])
    places = np.log((z * direction.conjugate()).real) / _TABLE_STEP
    first, last = math.floor(places.min()), math.floor(places.max())
    nodes = np.polynomial.chebyshev.chebpts1(_TABLE_DEGREE + 1) / 2
    moduli = np.exp(_TABLE_STEP * (np.arange(first, last + 1) + 0.5 + nodes[:, None]))
    table = np.linalg.solve(np.vander(nodes), special.kve(order, moduli * direction))
    stretches = (places - first).astype(np.intp)
    offsets = (places - (first + 0.5) - stretches).astype(complex)
    total = table[0].take(stretches)
    for coefficients in table[1:]:
        total *= offsets
        total += coefficients.take(stretches)
    return total
