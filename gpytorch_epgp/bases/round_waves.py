"""The exponentials of a radial equation, in which Bessel functions of the radius stand for exp(z r)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import sympy as sp
import torch
from torch import Tensor

from ..spectral.frame import Context
from ..spectral.polynomials import RationalFunctions, terms_of
from ..spectral.round_functions import round_derivatives
from ..spectral.tensors import nonzero
from .families import Exponentials, Extent, Family, Nodes
from .feature_map import Basis, chosen_outputs


class RoundWaves(Family):
    """Those of one sheet. One that falls with the radius is K, unless the region holds the axis."""

    def __init__(self, plane: Exponentials, kernel: Any) -> None:
        super().__init__()
        system = kernel.general_system
        self.plane, self.radius = plane, system.radius
        self.dimension, self.width = plane.dimension, 2 * len(system.fields)
        self.share, self.is_evanescent, self.variety = plane.share, plane.is_evanescent, plane.variety
        self.innermost = (
            0.0 if system.region is None else system.region.bounds()[system.coords[system.radius.axis]][0]
        )
        own = system.frequencies[system.radius.axis]
        tables = [terms_of(entry, [own]) for entry in kernel.output_matrix]
        self.highest = max(power for table in tables for (power,) in table)
        entries = [table.get((power,), 0) for table in tables for power in range(self.highest + 1)]
        variables = [*system.frequencies, *map(sp.Symbol, system.params)]
        self.outputs = RationalFunctions(entries, variables, (*kernel.output_matrix.shape, self.highest + 1))

    @classmethod
    def of(cls, kernel: Any) -> Sequence[Family]:
        return [cls(each, kernel) for each in Exponentials.of(kernel) if isinstance(each, Exponentials)]

    def nodes(self, cube: Tensor, extent: Extent) -> Nodes:
        return self.plane.nodes(cube, extent)

    def exponents(self, nodes: Tensor, context: Context) -> Tensor:
        return self.plane.exponents(nodes, context)

    def basis(self, nodes: Tensor, amplitudes: Tensor, context: Context) -> Basis:
        exponents, axis = self.exponents(nodes, context), self.radius.axis
        rates = exponents[:, axis]
        is_flipped = (rates.real < 0) | ((rates.real == 0) & (rates.imag < 0))
        is_singular = is_flipped & (self.innermost > 0)
        rates = torch.where(is_flipped, -rates, rates)
        others = exponents.index_fill(1, nodes.new_tensor([axis]).long(), 0)
        outputs = self.outputs([*exponents.unbind(-1), *context.params.unbind(-1)])

        # Each is about one where it is largest: K and waves at the inner radius, and else at the outer one.
        outermost = (context.origin + context.upper)[axis]
        ends = torch.stack([torch.full_like(outermost, self.innermost), outermost]).unsqueeze(-1)
        shifts = rates.real.detach() * torch.where(is_singular, -ends[0], ends[1])
        values, slopes = round_derivatives(
            ends, rates.detach(), self.radius.dimension, is_singular, shifts, 2
        )
        sizes = (values.abs() + (slopes / nonzero(rates.detach())).abs()).amax(0)
        outputs = outputs * (amplitudes / nonzero(sizes))[:, None, None, None]
        tensors = (*map(torch.view_as_real, (rates, others, outputs)), shifts, context.support(others))
        return Basis(
            _Features(axis, self.radius.dimension),
            (*tensors, is_singular.double(), context.origin),
            self.width,
            len(nodes),
        )


@dataclass(frozen=True)
class _Features:
    axis: int
    dimension: int

    def __call__(self, x: Tensor, index: Tensor | None, *tensors: Tensor) -> Tensor:
        rates, others, outputs = (torch.view_as_complex(each.double().contiguous()) for each in tensors[:3])
        shifts, support, is_singular, origin = (each.double() for each in tensors[3:])
        radii = x[..., self.axis, None]
        derivatives = round_derivatives(
            radii, rates, self.dimension, is_singular > 0, shifts, outputs.shape[-1]
        )
        waves = ((x - origin).to(others.dtype) @ others.T - support).exp()
        values = torch.einsum(
            "...mk,mofk->...ofm", torch.stack(derivatives, -1) * waves.unsqueeze(-1), outputs
        )
        return chosen_outputs(torch.cat([values.real, values.imag], -2), index)
