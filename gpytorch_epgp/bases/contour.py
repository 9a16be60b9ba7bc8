r"""Diffusion from rest, as a sum over complex rates s on a hyperbola (Weideman and Trefethen, 2007).

    u(x, t) = Re sum_k sum_j exp(s_k (t - t_j)) sum_m a_kmj G(x - pole_km; s_k), for t > t_j

Each term solves the equation, and their sum vanishes at each switching time t_j.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..internals import LoadingHooks
from ..spectral.frame import Context
from ..spectral.fundamental import Fundamental
from ..spectral.tensors import from_bits, resize_buffers, to_bits
from .feature_map import Basis, chosen_outputs
from .pieces import Piece

NEGLIGIBLE = 36.0  # A term that has decayed by so many e-folds is not computed.
_CHUNK_ENTRIES = 2**17
_BUFFERS = ("node_bits", "shift_bits", "weight_bits", "time_bits", "segments")


class Hyperbola(NamedTuple):
    """The `rates` (K,) in the upper half plane, and the `weights` (K,) of the Bromwich integral on them."""

    rates: np.ndarray
    weights: np.ndarray


def hyperbola(earliest: float, latest: float, tolerance: float) -> Hyperbola:
    """The one with fewest rates that has this relative error for all times between the two."""
    angles = np.linspace(math.pi / 4, math.pi / 2, 200)[1:-1]
    spans = (math.pi - 2 * angles) * latest / earliest + 4 * angles - math.pi
    spans = np.arccosh(spans / (4 * angles - math.pi) / np.sin(angles))
    gains = (math.pi**2 - 2 * math.pi * angles) / spans
    angle, span = angles[gains.argmax()], spans[gains.argmax()]
    count = math.ceil(-math.log(tolerance) / gains.max())
    step, size = span / count, (4 * math.pi * angle - math.pi**2) / span * count / latest
    phases = 1j * step * (np.arange(count) + 0.5) - angle
    return Hyperbola(size * (1 + np.sin(phases)), step / math.pi * size * np.cos(phases))


class RateSources(NamedTuple):
    """The sources of some rates in one piece, rate by rate: `Fundamental`'s nodes, and their anchors."""

    first_rate: int
    num_rates: int
    piece: int
    nodes: Tensor
    anchors: Tensor

    def shifts(self, fundamental: Fundamental, params: Tensor) -> Tensor:
        """The logarithm of each one's size at its anchor. It can be -1e5, so it must follow the `params`."""
        columns, one = self.anchors.unsqueeze(0).unbind(-1), self.nodes.new_ones(())
        _, exponents = fundamental.applied(fundamental.tables[0], columns, self.nodes, params, one)
        assert exponents is not None
        return exponents.real[0]


class Amplitudes(NamedTuple):
    """The complex `weights` (nodes, J) of the switches at `times` (J,), for sources less their `shifts`."""

    weights: Tensor
    times: Tensor
    shifts: Tensor


class Response(LoadingHooks, nn.Module):
    """That sum, for one scalar source. Its features are the real and the imaginary part of each rate's term.

    The `Amplitudes` have a first axis for the fitted parameters, and then for each step from them.
    """

    node_bits: Tensor
    shift_bits: Tensor
    weight_bits: Tensor
    time_bits: Tensor
    segments: Tensor  # (S, 4): the first three of each `RateSources`, and its number of nodes

    def __init__(self, fundamental: Fundamental | None, pieces: Sequence[Piece]) -> None:
        super().__init__()
        self.fundamental, self.pieces = fundamental, pieces
        for name in _BUFFERS:
            self.register_buffer(name, torch.zeros(0, dtype=torch.long))

    @property
    def num_rates(self) -> int:
        return int(self.segments[-1, :2].sum()) if len(self.segments) else 0

    def place(self, poles: Sequence[RateSources]) -> None:
        self.node_bits = to_bits(torch.cat([each.nodes for each in poles]))
        self.segments = self.node_bits.new_tensor([[*each[:3], len(each.nodes)] for each in poles])

    def set_amplitudes(self, steps: Sequence[Amplitudes]) -> None:
        weights, times, shifts = map(torch.stack, zip(*steps, strict=True))
        self.weight_bits = to_bits(torch.view_as_real(weights))
        self.time_bits, self.shift_bits = to_bits(times), to_bits(shifts)

    def follow_step(self, number: int) -> None:
        if self.num_rates:
            self.weight_bits, self.time_bits = self.weight_bits[number + 1 :], self.time_bits[number + 1 :]
            self.shift_bits = self.shift_bits[number + 1 :]

    def basis(self, context: Context) -> Basis:
        assert self.fundamental is not None
        terms = _Terms(self.fundamental, tuple(self.pieces), tuple(map(tuple, self.segments.tolist())))
        tensors = map(from_bits, (self.node_bits, self.shift_bits[0], self.weight_bits[0], self.time_bits[0]))
        return Basis(terms, (context.params, *tensors), 1, 2 * self.num_rates)

    def before_loading(self, state_dict: dict[str, Tensor], prefix: str) -> None:
        resize_buffers(self, _BUFFERS, state_dict, prefix)


def source_values(
    fundamental: Fundamental, x: Tensor, nodes: Tensor, shifts: Tensor, params: Tensor
) -> Tensor:
    """The complex outputs (N, outputs, M) of sources at the points `x`, whatever their time."""
    assert fundamental.time is not None
    x, one = x.index_fill(1, x.new_tensor([fundamental.time]).long(), 0), x.new_ones(())
    chunks = x.split(max(_CHUNK_ENTRIES // len(nodes), 1))
    return torch.cat([fundamental(each, nodes, params, shifts, one)[..., 0, :] for each in chunks])


@dataclass(frozen=True)
class _Terms:
    fundamental: Fundamental
    pieces: tuple[Piece, ...]
    segments: tuple[tuple[int, ...], ...]

    def __call__(self, x: Tensor, index: Tensor | None, *tensors: Tensor) -> Tensor:
        params, nodes, shifts, weights, times = (each.double() for each in tensors)
        flat, weights = x.reshape(-1, x.shape[-1]), torch.view_as_complex(weights)
        ages, counts = flat[:, self.fundamental.time, None] - times, [count for *_, count in self.segments]
        youngest = ages.detach().masked_fill(ages <= 0, math.inf).amin(1)
        members = [piece.holds(flat) for piece in self.pieces]
        shape = (len(flat), self.fundamental.tables[1].shape[0])
        terms = {first: weights.new_zeros(*shape, count) for first, count, *_ in self.segments}
        parts = zip(self.segments, *(each.split(counts) for each in (nodes, shifts, weights)), strict=True)
        for (first, count, piece, _), own_nodes, own_shifts, own_weights in parts:
            rates = torch.complex(*own_nodes.unflatten(0, (count, -1))[:, 0, -2:].T)
            matters = youngest.isfinite() & (rates[0].real * youngest > -NEGLIGIBLE)
            if not len(rows := (matters & members[piece] if members else matters).nonzero()[:, 0]):
                continue
            own_params = params[self.pieces[piece].slots] if members else params
            values = source_values(self.fundamental, flat[rows], own_nodes, own_shifts, own_params)
            by_switch = torch.einsum(
                "nokm,kmj->nokj", values.unflatten(-1, (count, -1)), own_weights.unflatten(0, (count, -1))
            )
            own_ages = ages[rows, None, None, :]
            factors = (rates.unsqueeze(-1) * own_ages.clamp_min(0)).exp() * (own_ages > 0)
            terms[first] = terms[first].index_add(0, rows, (by_switch * factors).sum(-1))
        stacked = torch.cat(list(terms.values()), -1).unflatten(0, x.shape[:-1])
        return chosen_outputs(torch.cat([stacked.real, stacked.imag], -1).unsqueeze(-2), index)
