"""A system's sources at the poles of a mesh, as bases of real features."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np
import sympy as sp
import torch
from torch import Tensor, nn

from ..algebra import Source, find_sources
from ..geometry import Layout, Mesh, Poles
from ..geometry.regularity import COARSE
from ..geometry.window import crossing_time
from ..internals import LoadingHooks
from ..spectral.frame import Context
from ..spectral.fundamental import Fundamental
from ..spectral.rings import Ring
from ..spectral.symmetry import Mirror
from ..spectral.tensors import from_bits, nonzero, resize_buffers, to_bits
from .feature_map import Basis
from .pieces import Piece, pieces_of

_PERIOD = 1.6  # Of the sources' common period, in durations. Waves get two crossings more.
_RAY_ANGLE, _RAY_RATIO = 0.7 * math.pi, 2.5  # Frequencies that die out hold the layer of a sudden start.
_PROBES = 24
_MULTIPOLES = (1, 2)
_CHUNK_ENTRIES = 2**17  # Of points times poles. So many stay in the cache.


@dataclass(frozen=True)
class _Features:
    fundamental: Fundamental
    is_relative: bool

    def __call__(self, x: Tensor, index: Tensor | None, *tensors: Tensor) -> Tensor:
        nodes, params, shifts, length, gains = (each.double() for each in tensors)
        pieces, step = [], max(1, _CHUNK_ENTRIES // len(nodes))
        for number, piece in enumerate(x.split(step, -2)):
            values = self.fundamental(piece, nodes, params, shifts, length)
            if index is not None:
                own = index[..., number * step : (number + 1) * step, None, None, None]
                values = values.gather(-3, own.expand(*values.shape[:-3], 1, *values.shape[-2:]))
            values = (values - values[..., :1] if self.is_relative else values) * gains[..., None, None, :, :]
            parts = [values.real, values.imag][: self.fundamental.parts] if values.is_complex() else [values]
            pieces.append(parts[0] if len(parts) == 1 else torch.cat(parts, -2))
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces, -4)


class PlacedSource(LoadingHooks, nn.Module):
    """One kind of source at M nodes, each scaled to give fields of about their typical size.

    With `is_relative` the source at the first node is taken from every other, which leaves them bounded.
    An `order` above zero makes it a multipole, which stands only in the middle of holes. With `is_net` it
    stands once behind each shape, and gives the net flux that relative sources lack.
    """

    order, is_net = 0, False
    piece: Piece | None = None  # That to which it is confined.

    node_bits: Tensor
    shift_bits: Tensor
    gain_bits: Tensor
    label_bits: Tensor
    length_bits: Tensor

    def __init__(
        self, fundamental: Fundamental, is_relative: bool, order: int = 0, is_net: bool = False
    ) -> None:
        super().__init__()
        self.is_net = is_net
        self.fundamental, self.is_relative, self.order = fundamental, is_relative, order
        for name in ("node", "shift", "gain", "label", "length"):
            self.register_buffer(f"{name}_bits", torch.zeros(0, dtype=torch.long))

    def confined_to(self, piece: Piece) -> PlacedSource:
        twin = PlacedSource(self.fundamental, self.is_relative, self.order, self.is_net)
        twin.piece = piece
        return twin

    @property
    def is_at_every_pole(self) -> bool:
        return not (self.order or self.is_net)

    @property
    def labels(self) -> Tensor:
        """(3, M): each node's size as a share of the region, its prior variance, and its shape."""
        return from_bits(self.label_bits)

    def basis(self, amplitudes: Tensor, context: Context) -> Basis:
        nodes, shifts, length = map(from_bits, (self.node_bits, self.shift_bits, self.length_bits))
        tensors = (
            nodes,
            (context if self.piece is None else self.piece.context(context)).params,
            shifts,
            length,
            from_bits(self.gain_bits) * amplitudes.unsqueeze(-2),
        )
        basis = Basis(
            _Features(self.fundamental, self.is_relative), tensors, self.fundamental.width, len(nodes)
        )
        return basis if self.piece is None else self.piece.confined(basis)

    def place(self, poles: Poles, rates: np.ndarray, layout: Layout, context: Context) -> Placement:
        """Put a node at each pole and each frequency in time."""
        context = context if self.piece is None else self.piece.context(context)
        like, count, size = context.unit, len(poles.sizes), len(layout.space)
        poles, rates = poles.select(np.tile(np.arange(count), len(rates))), np.repeat(rates, count)
        start = 0.0 if layout.time is None else layout.window[0, layout.time]
        times, length = np.full(len(rates), start), like.new_tensor(layout.length)
        if self.fundamental.exponent > 0:
            length = length / 16  # Else r^2 log r would be mostly r^2.
        gaps = np.linalg.norm(poles.anchors - poles.points, axis=1, keepdims=True)
        if self.fundamental.is_pulse:
            gaps = poles.sizes[:, None] * layout.length
            geometry = self.fundamental.geometry([like.new_zeros(()), *context.params.unbind(-1)]).real
            rank = len(self.fundamental.space)
            widest = float(geometry[: rank**2].view(rank, rank).diagonal().max())
            times = times - widest * gaps[:, 0] ** 2 / 4 / float(geometry[-1])
        nodes = like.new_tensor(np.column_stack([poles.points, times, rates.real, rates.imag]))
        steps = np.cos(np.outer([1.0, 2.0, 3.0], 1.3 + np.arange(size)))[:, None] * 0.3 * gaps
        inside = np.repeat(_inner_points(layout, self.piece, poles)[:, None], len(nodes), 1)
        places = np.concatenate([poles.anchors + steps, inside])
        probes = like.new_tensor(layout.with_time(places.reshape(-1, size), start)).view(
            *places.shape[:2], -1
        )
        values, exponents = self.fundamental.applied(
            self.fundamental.tables[0], probes.unbind(-1), nodes, context.params, length
        )
        exponents = torch.zeros_like(probes[..., 0]) if exponents is None else exponents.real
        shifts = exponents.amax(0)
        sizes = (values.abs() * (exponents - shifts).exp()[:, None, None]).nan_to_num(0, 0)
        # Beside its pole, a source of finite energy is only as large as the field's regularity allows.
        allowed = like.new_tensor(np.minimum(poles.sizes / COARSE, 1) ** poles.regularities)
        peaks = sizes.amax(0).maximum(sizes[: len(steps)].amax(0) / allowed)
        # The field that is least singular sets the size: a Stokeslet's velocity, and not its pressure.
        peaks = (peaks / context.field_scale[:, None, None]).masked_fill(peaks == 0, math.inf).amin(0)
        slowness = 1 / (1 + np.abs(rates) * layout.duration / (2 * math.pi))
        labels = [
            np.minimum(poles.sizes, slowness) if rates.any() else poles.sizes,
            poles.variances * slowness,
        ]
        self.node_bits, self.shift_bits, self.length_bits = to_bits(nodes), to_bits(shifts), to_bits(length)
        self.gain_bits = to_bits(1 / nonzero(peaks))
        self.label_bits = to_bits(like.new_tensor(np.stack([*labels, poles.shapes])))
        return Placement(self, poles, rates)

    def before_loading(self, state_dict: dict[str, Tensor], prefix: str) -> None:
        buffers = dict(self.named_buffers(recurse=False))
        for name in buffers if not self.is_at_every_pole and prefix + "node_bits" not in state_dict else ():
            if name.endswith("_bits"):  # Earlier formats lack these kinds.
                state_dict[prefix + name] = buffers[name].new_zeros(0)
        resize_buffers(self, list(buffers), state_dict, prefix)


def _inner_points(layout: Layout, piece: Piece | None, poles: Poles) -> np.ndarray:
    """Some (N, space) at which sources must be no larger than the field."""
    if piece is None:
        return layout.interior(_PROBES)[:, layout.space]
    points = layout.interior(_PROBES * piece.partition.count)[:, layout.space]
    return np.vstack([points[piece.partition(points) == piece.number][:_PROBES], poles.anchors[:1]])


class Placement(NamedTuple):
    """The pole and the frequency in time of each node of one kind of source."""

    kind: PlacedSource
    poles: Poles
    rates: np.ndarray


class Sources(nn.ModuleList):
    """All the kinds of sources that the system of `layout` has, with their images in `mirrors`."""

    def __init__(
        self, layout: Layout, outputs: sp.MatrixBase, mirrors: Sequence[Mirror], has_multipoles: bool = False
    ) -> None:
        system, fundamental = layout.system, fundamental_of(layout, outputs, mirrors)
        kinds, multipoles, net = [], [], []
        for source in sources_of(layout):
            growth = _growth(source, layout)
            kinds.append(PlacedSource(fundamental(_differentiated(source, layout, growth)), growth >= 0))
            if source.quadric.diffusivity is not None and source.power == 1:
                kinds.append(PlacedSource(fundamental(source, is_pulse=True), False))
            for order in _MULTIPOLES if has_multipoles and system.radius is None else ():
                derived = _differentiated(source, layout, max(growth, 0) + order)
                multipoles.append(PlacedSource(fundamental(derived), False, order))
            if growth == 0 and (vectors := _cancelled_by_images(source, layout, mirrors)):
                net.append(
                    PlacedSource(fundamental(replace(source, multipliers=vectors)), False, is_net=True)
                )
        kinds += multipoles + net
        super().__init__([each.confined_to(piece) for piece in pieces_of(layout) for each in kinds] or kinds)

    def __iter__(self) -> Iterator[PlacedSource]:
        return cast(Iterator[PlacedSource], super().__iter__())

    @property
    def placed(self) -> list[PlacedSource]:
        """The kinds that have nodes."""
        return [each for each in self if len(each.node_bits)]

    @torch.no_grad()
    def place(
        self, mesh: Mesh, num_rates: int, context: Context, most_features: float = math.inf
    ) -> list[Placement]:
        """Put sources at the poles of `mesh`, with about `num_rates` frequencies in time at each.

        If they would be more than `most_features`, the finest poles are left out.
        """
        rates, all_poles = time_rates(mesh.layout, num_rates), list(map(mesh.poles, mesh.pieces))
        count = self.width * len(rates) * sum(len(poles.sizes) for poles in all_poles)
        placements: list[Placement] = []
        for piece, poles in enumerate(all_poles):
            if count > max(most_features, 0):
                kept = max(1, int(len(poles.sizes) * most_features / count))
                poles = poles.select(np.argsort(-poles.variances, kind="stable")[:kept])
            placements += self._place_in(piece, mesh, poles, rates, context)
        return placements

    def _place_in(
        self, piece: int, mesh: Mesh, poles: Poles, rates: np.ndarray, context: Context
    ) -> Iterator[Placement]:
        layout, kinds = mesh.layout, self.in_piece(piece)
        centres = mesh.hole_centres(piece) if any(each.order for each in kinds) else poles
        for each in kinds:
            own, own_rates = centres if each.order else poles, rates
            if each.order == 1:
                own = Poles.joined(
                    [centres, poles.select((poles.shapes < 0) & (poles.regularities > 0))], len(layout.space)
                )
            if each.is_net:
                shapes, first = np.unique(poles.shapes, return_index=True)
                own = poles.select(first[shapes >= 0])
            if each.fundamental.is_pulse:
                own, own_rates = mesh.pulses(piece), np.zeros(1, complex)
            if len(own.sizes):
                yield each.place(own, own_rates, layout, context)

    def in_piece(self, number: int) -> list[PlacedSource]:
        return [each for each in self if each.piece is None or each.piece.number == number]

    @property
    def width(self) -> int:
        """The solutions at one pole behind the boundary, for one frequency in time."""
        lasting = [each for each in self.in_piece(0) if not each.fundamental.is_pulse]
        return sum(each.fundamental.width for each in lasting if each.is_at_every_pole)


def time_rates(layout: Layout, count: int) -> np.ndarray:
    """The complex frequencies in time of the sources at each pole."""
    if layout.time is None:
        return np.zeros(1, complex)
    crossings = [crossing_time(layout.system, layout.time, axis, layout.length) for axis in layout.space]
    period = _PERIOD * layout.duration + (
        0 if layout.diffuses else 2 * min([*crossings, 4 * layout.duration])
    )
    rates = 2j * math.pi * (np.arange(round(count * period / _PERIOD / layout.duration)) + 0.5) / period
    if layout.diffuses and len(layout.space) > 1:
        rays = _RAY_RATIO ** np.arange(1, count + 1) * np.exp(1j * _RAY_ANGLE) / layout.duration
        rates = np.concatenate([rates, rays])
    return np.concatenate([rates, rates.conj()]) if layout.system.names.is_complex else rates


def fundamental_of(
    layout: Layout, outputs: sp.MatrixBase, mirrors: Sequence[Mirror]
) -> Callable[..., Fundamental]:
    """What makes the solutions of any source of the layout's system."""
    system = layout.system
    return partial(
        Fundamental if system.radius is None else partial(Ring, system.radius),
        frequencies=system.cartesian[1],
        time=layout.time,
        params=[sp.Symbol(name) for name in system.params],
        outputs=outputs,
        mirrors=mirrors,
        outgoing=-1 if system.outgoing == "exp(-ikr)" else 1,
    )


def sources_of(layout: Layout) -> Iterator[Source]:
    (matrix, _, components), names = layout.system.cartesian, layout.system.names
    for component in components if layout.has_sources else ():
        yield from find_sources(matrix, component, layout.time, names.point, names.is_complex)


def _growth(source: Source, layout: Layout) -> int:
    """The power of the distance at which its solutions grow, if that matters; else -1. A logarithm is 0."""
    if not layout.is_steady_and_open or source.quadric.screening != 0:
        return -1
    if (radius := layout.system.radius) is not None:  # The derivative of a ring is not round.
        return min(2 * source.power - len(layout.space) - radius.dimension + 1, 0)
    entries = [entry for vector in source.multipliers for entry in vector if entry != 0]
    order = min(min(map(sum, sp.Poly(entry, *layout.system.frequencies).monoms())) for entry in entries)
    return 2 * source.power - len(layout.space) - order


def _cancelled_by_images(
    source: Source, layout: Layout, mirrors: Sequence[Mirror]
) -> tuple[tuple[sp.Expr, ...], ...]:
    """The multipliers whose logarithm an image cancels far away, as a river's does for a well."""
    frequencies = layout.system.frequencies

    def is_odd(vector: Sequence[sp.Expr], mirror: Mirror) -> bool:
        flip = {frequencies[mirror.axis]: -frequencies[mirror.axis]}
        return all(
            sp.expand(each + sign * each.xreplace(flip)) == 0
            for each, sign in zip(vector, mirror.signs, strict=True)
        )

    return tuple(vector for vector in source.multipliers if any(is_odd(vector, mirror) for mirror in mirrors))


def _differentiated(source: Source, layout: Layout, order: int) -> Source:
    factors = itertools.combinations_with_replacement(layout.system.frequencies, max(order, 0))
    vectors = [tuple(sp.Mul(*own) * entry for entry in v) for own in factors for v in source.multipliers]
    return replace(source, multipliers=tuple(vectors))
