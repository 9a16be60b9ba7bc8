"""Sources of radial equations: the mean of a Cartesian one over a ring, or a sphere, around the axis."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..pde.radial import Radius
from .fundamental import Fundamental, OutputTable
from .round_functions import round_derivatives
from .tensors import exponential

_DECAYED = 36.0  # In e-folds.
_SHARES, _WEIGHTS = (
    (each + offset) / 2 for each, offset in zip(np.polynomial.legendre.leggauss(36), (1, 0), strict=True)
)


class Ring(Fundamental):
    """A `Fundamental` whose last frequencies are the hidden ones of `radius`. Nodes and points lack those.

    The mean is Gauss's rule in the angle, whose points a sinh map crowds toward the nearest part of the ring.
    """

    def __init__(self, radius: Radius, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.radius = radius

    def applied(
        self, table: OutputTable, columns: Sequence[Tensor], nodes: Tensor, params: Tensor, length: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        hidden = self.radius.dimension - 1
        size = len(self.space) - hidden
        if size == 1 and self.is_screened and self.power == 1 and not self.is_pulse:
            return self._in_closed_form(table, columns, nodes, params)
        nodes = torch.cat([nodes[..., :size], nn.functional.pad(nodes[..., size:], (hidden, 0))], -1)
        are_pairs = columns[0].dim() == nodes.dim() == 2 and params.dim() == 1 and columns[0].numel() > 0
        if self.is_screened and not self.is_pulse and are_pairs:
            return self._where_near(table, columns, nodes, params, length)
        return self._mean(table, columns, nodes, params, length)

    def _where_near(
        self, table: OutputTable, columns: Sequence[Tensor], nodes: Tensor, params: Tensor, length: Tensor
    ) -> tuple[Tensor, Tensor]:
        """`_mean`, but zero where a screened source has decayed to rounding. That is mostly everywhere."""
        in_plane = [*columns, *[torch.zeros_like(columns[0])] * (self.radius.dimension - 1)]
        values, exponents = super().applied(table, in_plane, nodes, params, length)
        assert exponents is not None
        decays = exponents.real.detach()
        points, rings = (decays > decays.amax(0) - _DECAYED).nonzero().T
        pairs = [column.expand_as(decays)[points, rings].unsqueeze(0) for column in columns]
        means, nearest = self._mean(table, pairs, nodes[rings], params, length)
        assert nearest is not None
        whole = torch.zeros_like(values).movedim(-1, 1).index_put((points, rings), means[0].movedim(-1, 0))
        return whole.movedim(1, -1), decays.index_put((points, rings), nearest[0])

    def _mean(
        self, table: OutputTable, columns: Sequence[Tensor], nodes: Tensor, params: Tensor, length: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        """That over each ring, for `nodes` that have the hidden coordinates."""
        axis, hidden = self.radius.axis, self.radius.dimension - 1
        size = len(self.space) - hidden
        own, ring = columns[axis], nodes[..., self.space.index(axis)]
        with torch.no_grad():
            width = self._width(columns, nodes, params, size)
            narrowness = (width / (own * ring).abs().sqrt()).clamp(1e-14, 1e3)
        span = (math.pi / narrowness).asinh()
        shares, weights = (span.new_tensor(each).view(-1, *[1] * span.dim()) for each in (_SHARES, _WEIGHTS))
        angles = narrowness * (shares * span).sinh()
        weights = weights * narrowness * span * (shares * span).cosh()
        weights = weights * (angles.sin() / 2 if hidden == 2 else 1 / math.pi)

        turned = [*columns, ring * angles.sin(), *[torch.zeros_like(ring)] * (hidden - 1)]
        turned[axis] = own + 2 * ring * (angles / 2).sin().square()
        values, exponents = super().applied(table, turned, nodes, params, length)
        if exponents is None:
            return (values * weights[..., None, None, :]).sum(0), None
        exponents = exponents.expand(*weights.shape)
        nearest = exponents.real.amax(0).detach()
        return (values * (weights * exponential(exponents - nearest))[..., None, None, :]).sum(0), nearest

    def _in_closed_form(
        self, table: OutputTable, columns: Sequence[Tensor], nodes: Tensor, params: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Without other coordinates it is, but for a factor, Bessel's I inside the ring and K outside."""
        rates = torch.complex(nodes[..., -2], nodes[..., -1])
        variables, radii = [rates, *params[..., None, None, :].unbind(-1)], columns[self.radius.axis]
        root = self._root(self.geometry(variables)[..., -2], variables)
        is_outside = radii > nodes[..., 0]
        shifts = (torch.where(is_outside, -radii, radii) * root.real).detach()
        derivatives = round_derivatives(
            radii, root, self.radius.dimension, is_outside, shifts, table.highest + 1
        )
        values = table.combined(lambda powers: derivatives[powers[0] if powers else 0], variables, False)
        # Counted from the ring, they stay in range when a parameter changes.
        exponents = -(radii - nodes[..., 0]).abs().detach() * root.real.detach()
        if self.time is not None:
            exponents = exponents + rates * (columns[self.time] - nodes[..., 1])
        return values.real if self.is_real else values, exponents

    def _width(self, columns: Sequence[Tensor], nodes: Tensor, params: Tensor, size: int) -> Tensor:
        """That of the part of the ring which matters most at each point."""
        rate = torch.complex(nodes[..., -2], nodes[..., -1])
        geometry = self.geometry([rate, *params[..., None, None, :].unbind(-1)])
        if self.is_pulse:
            assert self.time is not None
            return (4 * geometry[..., -1].real * (columns[self.time] - nodes[..., -3])).abs().sqrt()
        squares = [(columns[axis] - nodes[..., k]).square() for k, axis in enumerate(self.space[:size])]
        distance = sum(squares[1:], squares[0]).sqrt()
        return distance / (1 + distance * geometry[..., -2].sqrt().real).sqrt()
