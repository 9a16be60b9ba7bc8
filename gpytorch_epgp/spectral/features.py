"""Real features of exponential-polynomial solutions at given inputs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..guards import require
from ..internals import is_transformed
from .polynomials import Powers, monomial
from .tensors import nonzero

# Features are squared in the kernel. float64 ends at exp(709), and float32 at exp(88).
_LARGEST_EXPONENT, _LARGEST_IN_FLOAT32 = 300.0, 36.0

CLAMP_ADVICE = "Learned inducing points can drift there: clamp them to the data's box after each step."

Pair = tuple[Tensor, Tensor | None]  # Real and imaginary part; None stands for zero.


class OutOfRangeError(ValueError):
    """An input or a hyperparameter lies where the kernel diverges, overflows or is not defined."""


def require_in_range(condition: Tensor, message: str) -> None:
    require(condition, lambda: OutOfRangeError(message))


class Shape(NamedTuple):
    """x^powers times exp(<x, z>), made even (1) or odd (-1) in each mirror as `parities` says."""

    powers: Powers
    parities: tuple[int, ...]


@dataclass(frozen=True)
class ModeLayout:
    """What the tensors of `Modes` mean.

    Attributes:
        shapes: The functions of x that each point z of a mode contributes.
        mirrored: The axes of the mirrors.
        imaginary: By axis, whether no exponent has a real part.
        is_plain: Each point of a mode gives the cosine and the sine, times one amplitude.
    """

    shapes: tuple[Shape, ...]
    mirrored: tuple[int, ...]
    imaginary: tuple[bool, ...]
    is_plain: bool

    @property
    def is_real(self) -> bool:
        """Whether the basis functions are real: products of sines and cosines."""
        return len(self.mirrored) == len(self.imaginary) and all(self.imaginary)


class Modes(NamedTuple):
    """M solutions of T points each, as real tensors. Each mode gives f features."""

    layout: ModeLayout
    rates: Tensor  # (..., M, T, n): Re z
    frequencies: Tensor  # (..., M, T, n): Im z
    support: Tensor  # (..., M, T, n): the supporting function, by axis
    mixing: Tensor  # (..., M, b, outputs, f): features from the b basis functions

    @property
    def num_features(self) -> int:
        return self.mixing.shape[-4] * self.mixing.shape[-1]


def real_mixing(coefficients: Tensor, layout: ModeLayout, parts: Sequence[int]) -> Tensor:
    """The mixing for complex `coefficients` (..., M, T, shapes, outputs, columns).

    `parts` lists which of the real (0) and imaginary (1) part of each column become features.
    """
    if layout.mirrored:
        # The basis holds sin(wx) where the odd part of exp(iwx) is i sin(wx).
        phases = [
            1j
            ** sum(
                p < 0 and layout.imaginary[a] for a, p in zip(layout.mirrored, shape.parities, strict=True)
            )
            for shape in layout.shapes
        ]
        coefficients = coefficients * coefficients.new_tensor(phases)[:, None, None]
    real, imag = coefficients.real, coefficients.imag
    from_real = torch.cat([(real, imag)[part] for part in parts], -1)
    if layout.is_real:
        return from_real.flatten(-4, -3)
    from_imag = torch.cat([(-imag, real)[part] for part in parts], -1)
    return torch.stack([from_real, from_imag], -3).flatten(-5, -3)


def basis_functions(x: Tensor, modes: Modes) -> list[Tensor]:
    """The b basis functions of each mode at `x` (..., N, n), relative to the origin: each (..., N, M)."""
    layout, functions = modes.layout, []
    others = [axis for axis in range(x.shape[-1]) if axis not in layout.mirrored]
    for term in range(modes.rates.shape[-2]):
        common = _exponential(x, modes, term, others) if others else None
        factors: dict[tuple[int, int], Pair] = {}
        for shape in layout.shapes:
            value = common
            for axis, parity in zip(layout.mirrored, shape.parities, strict=True):
                if (axis, parity) not in factors:
                    if layout.imaginary[axis]:
                        phase = x[..., axis : axis + 1] * modes.frequencies[..., term, axis].unsqueeze(-2)
                        factors[axis, parity] = (phase.cos() if parity > 0 else phase.sin(), None)
                    else:
                        (a, b), (c, d) = (_exponential(y, modes, term, [axis]) for y in (x, -x))
                        assert b is not None and d is not None
                        factors[axis, parity] = ((a + parity * c) / 2, (b + parity * d) / 2)
                value = factors[axis, parity] if value is None else _product(value, factors[axis, parity])
            assert value is not None
            if any(shape.powers):
                factor = monomial(x, shape.powers)
                value = _product(value, (factor.unsqueeze(-1), None))
            functions += [part for part in value if part is not None]
    return functions


def _exponential(x: Tensor, modes: Modes, term: int, axes: list[int]) -> Pair:
    """The factor (..., N, M) that the `axes` contribute to exp(<x, z>) at each mode's point `term`."""
    x = x[..., axes]
    phase = x @ modes.frequencies[..., term, :][..., axes].mT
    if all(modes.layout.imaginary[axis] for axis in axes):
        return phase.cos(), phase.sin()
    size = _envelope(x, modes.rates[..., term, :][..., axes], modes.support[..., term, :][..., axes])
    return size * phase.cos(), size * phase.sin()


def _envelope(x: Tensor, rates: Tensor, support: Tensor) -> Tensor:
    growth = x @ rates.mT - support.sum(-1).unsqueeze(-2)
    require_no_overflow(growth)
    return growth.exp()


def require_no_overflow(growth: Tensor) -> None:
    if growth.numel():
        require_in_range(
            growth.detach().amax()
            < (_LARGEST_IN_FLOAT32 if growth.dtype == torch.float32 else _LARGEST_EXPONENT),
            "The kernel's solutions overflow at these inputs, which lie far outside its domain. Pass a "
            "domain= that holds all inputs, or call initialize_from_data. " + CLAMP_ADVICE,
        )


def _product(first: Pair, second: Pair) -> Pair:
    (a, b), (c, d) = first, second
    if b is None:
        return a * c, None if d is None else a * d
    if d is None:
        return a * c, b * c
    return a * c - b * d, a * d + b * c


class _PlainWave(torch.autograd.Function):
    """amplitude * exp(<x, rates> - support) * (cos, sin)(<x, frequencies>) as (N, 2, M), with few tables.

    Without `rates` there is no exponential. The gradient needs no trigonometry.
    """

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, amplitude: Tensor, frequencies: Tensor, rates: Tensor | None, support: Tensor
    ) -> Tensor:
        waves, phase = x.new_empty(len(x), 2, len(amplitude)), x @ frequencies.T
        torch.cos(phase, out=waves[:, 0])
        torch.sin(phase, out=waves[:, 1])
        if rates is None:
            waves *= amplitude
        else:
            growth = torch.addmm(-support, x, rates.T, out=phase)
            require_no_overflow(growth)
            # Below this a square underflows anyway, and `exp` would take six times as long.
            growth.clamp_(min=math.log(torch.finfo(growth.dtype).tiny) / 2)
            waves *= growth.exp_().mul_(amplitude).unsqueeze(1)
        ctx.save_for_backward(waves, x, amplitude, frequencies, rates)
        return waves

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        waves, x, amplitude, frequencies, rates = ctx.saved_tensors
        (cos, sin), (d_cos, d_sin) = waves.unbind(1), gradient.unbind(1)
        d_phase = (d_sin * cos).addcmul_(d_cos, sin, value=-1)
        d_growth = (d_cos * cos).addcmul_(d_sin, sin)
        total, needs = d_growth.sum(0), ctx.needs_input_grad
        d_x = d_phase @ frequencies if needs[0] else None
        if needs[0] and rates is not None:
            d_x = d_x + d_growth @ rates
        d_frequencies = (x.T @ d_phase).T if needs[2] else None
        d_rates = (x.T @ d_growth).T if needs[3] else None
        return d_x, total / nonzero(amplitude), d_frequencies, d_rates, None if rates is None else -total


def _plain_wave(x: Tensor, modes: Modes, term: int) -> Tensor:
    amplitude = modes.mixing[..., 2 * term, 0, 0]
    # Transforms such as forward mode are left to autograd's own rules.
    if x.dim() == 2 and amplitude.dim() == 1 and modes.rates.dim() == 3 and not is_transformed():
        rates = None if all(modes.layout.imaginary) else modes.rates[:, term]
        return _PlainWave.apply(
            x, amplitude, modes.frequencies[:, term], rates, modes.support[:, term].sum(-1)
        )
    cos, sin = _exponential(x, modes, term, list(range(x.shape[-1])))
    assert sin is not None
    return torch.stack([cos, sin], -2) * amplitude.unsqueeze(-2).unsqueeze(-2)


def mode_features(x: Tensor, modes: Modes, index: Tensor | None = None) -> Tensor:
    """The features (..., N, outputs, f, M), or (..., N, 1, f, M) for each input's output `index`."""
    if modes.layout.is_plain:
        waves = [_plain_wave(x, modes, term) for term in range(modes.rates.shape[-2])]
        return sum(waves[1:], waves[0]).unsqueeze(-3)
    functions = basis_functions(x, modes)
    mixing = modes.mixing.movedim(-4, -1).unsqueeze(-5)
    if index is None and len(functions) > 2:
        return torch.einsum("...nbm,...mbof->...nofm", torch.stack(functions, -2), modes.mixing)
    total = None
    for function, weights in zip(functions, mixing.unbind(-4), strict=True):
        if index is not None:
            chosen = index.unsqueeze(-1) == torch.arange(weights.shape[-3], device=index.device)
            weights = (chosen.to(weights.dtype) @ weights.squeeze(-4).flatten(-2)).unflatten(
                -1, weights.shape[-2:]
            )
            weights = weights.unsqueeze(-3)
        term = function[..., None, None, :] * weights
        total = term if total is None else total + term
    assert total is not None
    return total
