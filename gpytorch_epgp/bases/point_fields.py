"""The known field of a system's point, line and plane sources, with their images in any mirrors."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp
import torch
from torch import Tensor, nn

from ..algebra import Source
from ..algebra.responses import NoFundamentalSolution, point_response
from ..pde import EquationError, PDESystem
from ..pde.point_sources import PointSource
from ..spectral.fundamental import Fundamental
from ..spectral.polynomials import RationalFunctions
from ..spectral.symmetry import Mirror

# A switched source is a sum of pulses, at the ages age / (1 + exp(-v)) for even steps of v in this range.
_AGE_RANGE, _AGE_STEP, _DRIFTING_STEP = (-42.0, 26.0), 0.4, 0.08
_CHUNK_ENTRIES = 2**17
_BESIDE = 1e-5  # As a share of the region.


class PointField(nn.Module):
    """The `outputs` (outputs, fields) of the field of one `source`. The system's parameters are symbols.

    With `is_transformed`, a switched source gives the Laplace transform of its field instead.
    """

    def __init__(
        self,
        system: PDESystem,
        source: PointSource,
        outputs: sp.MatrixBase,
        mirrors: Sequence[Mirror],
        is_transformed: bool = False,
    ) -> None:
        super().__init__()
        names, params = system.names, [sp.Symbol(name) for name in system.params]
        time: Any = names.time
        self.time = time
        self.is_instant = source.is_instant
        self.is_switched = source.start is not None
        self.columns: list[int] = [axis for axis, _ in source.places] + [self.time] * self.is_switched
        frequencies = [system.frequencies[axis] for axis in self.columns]
        fixed = {each: sp.S.Zero for each in system.frequencies if each not in frequencies}
        if self.time is not None and not self.is_switched:
            fixed[system.frequencies[self.time]] = source.rate

        space, rate = frequencies[: len(source.places)], frequencies[-1] if self.is_switched else None
        matrix, strengths = _as_complex(system.matrix.xreplace(fixed), source.strengths, names.is_complex)
        try:
            parts = point_response(matrix, strengths, space, rate, names.point)
        except NoFundamentalSolution as error:
            raise EquationError(
                f"The field of a point source is not known for this system: it {error}. Make the source a "
                "small hole with a condition on it, or one more field."
            ) from None
        if self.is_switched and not all(_is_plain_diffusion(part, rate) for part in parts):
            raise EquationError(
                "Only a source of diffusion can be switched or released. For waves, fit each frequency."
            )
        if names.is_complex:
            vectors = [
                tuple(c * entry for entry in part.multipliers[0] for c in (1, -sp.I)) for part in parts
            ]
            parts = [replace(part, multipliers=(own,)) for part, own in zip(parts, vectors, strict=True)]

        turning = complex(source.rate.xreplace(names.point)).imag
        outgoing = -int(math.copysign(1, turning)) if turning else -1 if system.outgoing == "exp(-ikr)" else 1
        images = [replace(each, axis=self.columns.index(each.axis)) for each in mirrors]
        arguments = (
            frequencies,
            len(space) if self.is_switched else None,
            params,
            outputs.xreplace(fixed),
            images,
        )
        is_pulse = self.is_switched and not is_transformed
        self.parts: Any = nn.ModuleList(Fundamental(part, *arguments, outgoing, is_pulse) for part in parts)
        node = [*(place for _, place in source.places), source.start or 0, source.rate]
        self.node = RationalFunctions(node, params)

    def forward(self, x: Tensor, params: Tensor) -> Tensor:
        """The outputs (..., N, outputs) at the points (..., N, n), for `params` (..., p)."""
        place, start, rate = self._node(params)
        if not self.is_switched:
            values = self._sum(x, place, start, torch.zeros_like(rate), params)[..., 0]
            return (values if self.time is None else values * (rate * x[..., self.time, None]).exp()).real
        if self.is_instant:
            return self._sum(x, place, start, rate, params)[..., 0].real
        step = _DRIFTING_STEP if any(part.has_drift for part in self.parts) else _AGE_STEP
        steps = torch.arange(*_AGE_RANGE, step, dtype=torch.float64, device=x.device)
        shares, weights = steps.sigmoid(), step * steps.sigmoid() * (-steps).sigmoid()
        sums = []
        for own in x.split(max(_CHUNK_ENTRIES // len(steps), 1), -2):
            ages = (own[..., self.time, None] - start).clamp_min(0)
            is_time = torch.arange(x.shape[-1], device=x.device) == self.time
            earlier = torch.where(is_time, (ages * shares).unsqueeze(-1), own.unsqueeze(-2))
            pulses = self._sum(earlier.flatten(-3, -2), place, 0 * start, rate, params)[..., 0].real
            sums.append(ages * (weights @ pulses.unflatten(-2, (-1, len(steps)))))
        return torch.cat(sums, -2)

    def transform(self, x: Tensor, params: Tensor, rates: Tensor) -> Tensor:
        """Its Laplace transform (N, outputs, K) at the `rates` (K,), with time counted from its start."""
        place, start, _ = self._node(params)
        is_time = torch.arange(x.shape[-1], device=x.device) == self.time
        values = self._sum(x.masked_fill(is_time, 0), place, 0 * start, rates, params)
        return values if self.is_instant else values / rates

    def start(self, params: Tensor) -> float:
        return float(self._node(params)[1])

    def _node(self, params: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        node = self.node(params[..., None, None, :].unbind(-1))
        node = node if node.dim() > 1 else node[None, None]
        return node[..., :-2].real, node[..., -2].real, node[..., -1]

    def _sum(self, x: Tensor, place: Tensor, start: Tensor, rates: Tensor, params: Tensor) -> Tensor:
        columns = torch.broadcast_tensors(*place.unbind(-1), start, rates.real, rates.imag)
        nodes, one = torch.stack(columns, -1), x.new_ones(())
        terms = [
            part(x[..., self.columns], nodes, params, 0 * one, one)[..., 0, :]
            * part.strength(nodes, params).unsqueeze(-2)
            for part in self.parts
        ]
        return sum(terms[1:], terms[0])


def can_reflect(system: PDESystem, mirrors: Sequence[Mirror]) -> bool:
    """Whether each source has an image in each mirror. A line that passes through one has none."""
    pairs = itertools.product(system.point_sources, mirrors)
    return all(mirror.axis in dict(source.places) for source, mirror in pairs)


def source_places(system: PDESystem) -> list[dict[int, float]]:
    """Where each source is, by the axes that it names."""
    point = system.names.point
    return [{axis: float(at.xreplace(point)) for axis, at in each.places} for each in system.point_sources]


def check_off_boundary(system: PDESystem, mirrors: Sequence[Mirror]) -> None:
    """Only a part of a source on the boundary would enter the region. Its image in a mirror is the rest."""
    if system.region is None or not system.conditions:
        return
    space = [axis for axis in range(len(system.coords)) if axis != system.names.time]
    bounds = system.region.bounds()
    ends = np.array([bounds.get(name, (-math.inf, math.inf)) for name in system.coords])
    for place in source_places(system):
        if set(place) != set(space):
            continue
        point = np.array([place.get(axis, np.clip(0.0, *own)) for axis, own in enumerate(ends)])
        size = max(np.abs(ends[space][np.isfinite(ends[space])]).max(initial=0), np.abs(point[space]).max())
        free = [axis for axis in space if (axis, place[axis]) not in [(m.axis, m.position) for m in mirrors]]
        steps = _BESIDE * (size or 1.0) * np.eye(len(point))[free]
        is_inside = system.region.contains(np.vstack([point, point + steps, point - steps]), system.coords)
        if is_inside[0] and not is_inside.all():
            raise EquationError(
                f"The source at {tuple(place.values())} lies on the boundary, so it is unclear how much of "
                "it enters the region. Move it inside a little, or state it as a flux on a small patch."
            )


def _as_complex(
    matrix: sp.MatrixBase, strengths: Sequence[sp.Expr], is_complex: bool
) -> tuple[sp.MatrixBase, list[sp.Expr]]:
    """The equations for complex fields, from those for their real and imaginary parts."""
    if not is_complex:
        return matrix, list(strengths)
    if matrix.rows % 2 or matrix[::2, ::2] != matrix[1::2, 1::2] or matrix[::2, 1::2] != -matrix[1::2, ::2]:
        raise EquationError(
            "With a point source, complex equations cannot hold re, im or conj. Split the field."
        )
    pairs = zip(strengths[::2], strengths[1::2], strict=True)
    return matrix[::2, ::2] + sp.I * matrix[1::2, ::2], [real + sp.I * imaginary for real, imaginary in pairs]


def _is_plain_diffusion(part: Source, rate: sp.Symbol | None) -> bool:
    is_polynomial = not any(sp.denom(entry).has(rate) for entry in part.multipliers[0])
    return part.quadric.diffusivity is not None and part.power == 1 and is_polynomial
