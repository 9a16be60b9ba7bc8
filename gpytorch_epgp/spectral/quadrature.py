"""The frozen points of one sheet, which follow a Gaussian's scale and shift."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from .measures import gaussian_nodes, lattice_nodes
from .sheet import Sheet
from .tensors import from_bits, to_bits


def default_count(sheet: Sheet) -> int:
    return 1024 if any(sheet.lattices) else (1, 96, 384, 512)[min(sheet.dimension, 3)]


class Quadrature(nn.Module):
    """At most `count` frequencies: quasi-random where they are continuous, times the lowest discrete ones.

    Args:
        sheet: The sheet.
        count: The number of frequencies.
        symmetric: Whether the measure is even, so that frequencies with the same solutions are counted once.
    """

    node_bits: Tensor
    log_weight_bits: Tensor

    def __init__(self, sheet: Sheet, count: int, symmetric: bool) -> None:
        super().__init__()
        self.continuous = [k for k, lattice in enumerate(sheet.lattices) if lattice is None]
        self.discrete = [k for k, lattice in enumerate(sheet.lattices) if lattice is not None]
        self.lattices = [lattice for lattice in sheet.lattices if lattice is not None]
        own = max(1, round(count ** (len(self.continuous) / max(sheet.dimension, 1))))
        self.lattice_limit = max(1, count // own)
        halved = [self.continuous.index(k) for k in sheet.halved if symmetric]
        nodes, log_weights = gaussian_nodes(own, len(self.continuous), halved)
        self.register_buffer("node_bits", to_bits(nodes))
        self.register_buffer("log_weight_bits", to_bits(log_weights))

    def forward(
        self, scale: Tensor, shift: Tensor | None, tails: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Frequencies (..., M, d) and their log weights (..., M), for `scale` and `shift` (..., d).

        With `tails` (..., 2) = (a, q), the density at r deviations is exp(-a ((1 + r^2)^q - 1) / 2q).
        """
        frequencies, log_weights = self._gaussian(scale, shift)
        if tails is None:
            return frequencies, log_weights
        centred = frequencies if shift is None else frequencies - shift.unsqueeze(-2)
        squares = (centred / scale.unsqueeze(-2)).square().sum(-1)
        steepness, power = tails.unsqueeze(-1).unbind(-2)
        fall = steepness * (power * squares.log1p()).expm1() / power
        return frequencies, (log_weights + (squares - fall) / 2).log_softmax(-1)

    def _gaussian(self, scale: Tensor, shift: Tensor | None) -> tuple[Tensor, Tensor]:
        scale = scale.unsqueeze(-2)
        shift = torch.zeros_like(scale) if shift is None else shift.unsqueeze(-2)
        nodes, log_weights = from_bits(self.node_bits), from_bits(self.log_weight_bits)
        if not self.discrete:
            return shift + scale * nodes, log_weights
        reach = (scale + shift.abs() / 4)[..., self.discrete].detach().reshape(-1, len(self.discrete)).amax(0)
        lattice = lattice_nodes(self.lattices, reach, self.lattice_limit)
        distance = ((lattice - shift[..., self.discrete]) / scale[..., self.discrete]).square().sum(-1)
        log_weights = ((-0.5 * distance).log_softmax(-1).unsqueeze(-1) + log_weights).flatten(-2)
        if not self.continuous:
            return lattice, log_weights
        spread = shift[..., self.continuous] + scale[..., self.continuous] * nodes
        columns = dict(zip(self.discrete, lattice.unsqueeze(-2).unbind(-1), strict=True))
        columns |= dict(zip(self.continuous, spread.unsqueeze(-3).unbind(-1), strict=True))
        grid = torch.broadcast_tensors(*(columns[k] for k in sorted(columns)))
        return torch.stack(grid, -1).flatten(-3, -2), log_weights
