"""Sums of exponential solutions on a grid, where each is a product of one factor for each axis."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .features import Modes, require_no_overflow

_LEAST_GAIN = 8  # A lattice is used if it has so many times more points than lines.
_MOST_GAPS = 4  # And if it has at most so many crossings for each point.
_LINES_AT_ONCE = 512


class Lattice(NamedTuple):
    """N points as crossings of P `places` (P, n) with V `values` of the coordinate `axis`.

    `numbers` (N,) holds each point's crossing, as V * place + value.
    """

    axis: int
    places: Tensor
    values: Tensor
    numbers: Tensor


def lattice_of(points: Tensor) -> Lattice | None:
    """That of `points` (N, n), if they fill much of one, in any order."""
    most_lines, ticks, codes = len(points) // _LEAST_GAIN, [], []
    for column in points.T.cpu().numpy():
        ticks.append(np.unique(column))
        if len(ticks[-1]) > most_lines:
            return None
        codes.append(ticks[-1].searchsorted(column))
    axis = int(np.argmax(list(map(len, ticks))))
    count, place_codes = 1, np.zeros(len(points), dtype=int)
    for other in set(range(len(ticks))) - {axis}:
        place_codes = place_codes * len(ticks[other]) + codes[other]
        is_used = np.bincount(place_codes) > 0
        count, place_codes = int(is_used.sum()), (is_used.cumsum() - 1)[place_codes]
        if count > most_lines or count * len(ticks[axis]) > _MOST_GAPS * len(points):
            return None
    examples = np.empty(count, dtype=int)
    examples[place_codes] = np.arange(len(points))
    numbers = torch.as_tensor(place_codes * len(ticks[axis]) + codes[axis], device=points.device)
    return Lattice(axis, points[examples.tolist()], points.new_tensor(ticks[axis]), numbers)


def lattice_sum(lattice: Lattice, origin: Tensor, modes: Modes, coefficients: Tensor) -> Tensor:
    """The sums (N, S) of the `basis_functions`, with `coefficients` (M, b, S)."""
    origin, axis = origin.flatten(), lattice.axis
    if modes.layout.is_real:
        weights = torch.complex(coefficients, 0 * coefficients)
    else:
        weights = torch.complex(coefficients[:, ::2], -coefficients[:, 1::2])
    weights = weights.flatten(0, 1).T
    lines = []
    for places in (lattice.places - origin).split(_LINES_AT_ONCE):
        across = weights.new_ones(len(places), weights.shape[1])
        for other in set(range(len(origin))) - {axis}:
            ticks, numbers = places[:, other].unique(return_inverse=True)
            across = across * _factors(ticks, other, modes)[numbers]
        blocks = []
        for values in (lattice.values - origin[axis]).split(_LINES_AT_ONCE):
            # The real part of a product of complex matrices is one product of real ones.
            along = torch.view_as_real(_factors(values, axis, modes).conj().resolve_conj()).flatten(1)
            sums = [torch.view_as_real(across * each).flatten(1) @ along.T for each in weights]
            blocks.append(torch.stack(sums, -1))
        lines.append(torch.cat(blocks, 1))
    return torch.cat(lines).flatten(0, 1)[lattice.numbers]


def _factors(values: Tensor, axis: int, modes: Modes) -> Tensor:
    """The complex factors (V, M * T * shapes) that one axis contributes at its `values` (V,)."""
    layout, x = modes.layout, values[:, None, None]
    phase = x * modes.frequencies[..., axis]
    cos, sin = phase.cos(), phase.sin()

    def exponential(sign: int) -> Tensor:
        if layout.imaginary[axis]:
            return torch.complex(cos, sign * sin)
        growth = sign * x * modes.rates[..., axis] - modes.support[..., axis]
        require_no_overflow(growth * len(layout.imaginary))
        size = growth.exp()
        return torch.complex(size * cos, sign * size * sin)

    factors = []
    for shape in layout.shapes:
        parity = dict(zip(layout.mirrored, shape.parities, strict=True)).get(axis)
        if parity is None:
            factor = exponential(1)
        elif layout.imaginary[axis]:
            factor = torch.complex(cos if parity > 0 else sin, 0 * cos)
        else:
            factor = (exponential(1) + parity * exponential(-1)) / 2
        factors.append(factor * x ** shape.powers[axis] if shape.powers[axis] else factor)
    return torch.stack(factors, -1).flatten(1)
