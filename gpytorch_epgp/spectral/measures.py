"""Frozen nodes and weights that stand for a measure on the free frequencies."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

_CUT_OFF = 8.5  # Lattice points further out, in standard deviations, weigh less than float64 resolves.


class Lattice(NamedTuple):
    """The frequencies (k + offset) * spacing that walls or a period allow: k >= 0, or any k if `signed`."""

    spacing: float
    offset: float
    signed: bool

    def nearest(self, frequencies: Tensor) -> Tensor:
        return ((frequencies / self.spacing - self.offset).round() + self.offset) * self.spacing


def unit_cube_nodes(count: int, dimension: int) -> Tensor:
    """Even points (count, dimension): midpoints along the first axis, a Kronecker sequence beyond."""
    ratio = 2.0
    for _ in range(50):  # The generalised golden ratio: the root of r^dimension = r + 1.
        ratio = (1 + ratio) ** (1 / max(dimension, 2))
    index = torch.arange(count, dtype=torch.float64).unsqueeze(-1)
    steps = ratio ** -torch.arange(1, max(dimension, 1), dtype=torch.float64)
    margin = 0.25 / max(count, 1)
    others = ((0.5 + (index + 1) * steps) % 1).clamp(margin, 1 - margin)
    return torch.cat([(index + 0.5) / count, others], -1)[:, :dimension]


def gaussian_nodes(count: int, dimension: int, halved: Sequence[int] = ()) -> tuple[Tensor, Tensor]:
    """Nodes (count, dimension) and log weights (count,) for the standard normal distribution.

    The nodes follow a wider normal distribution, and the weights correct for it: smooth fields are fitted to
    many digits only if the tails are there. Along the `halved` axes nodes are positive, for even integrands.
    """
    cube = unit_cube_nodes(count, dimension)
    for axis in halved:
        cube[:, axis] = (1 + cube[:, axis]) / 2
    # Few nodes cannot afford to visit the tails.
    width = 1 + min(1.0, math.log2(count) / 6) * (1.0, 1.0, 0.7, 0.4, 0.25)[min(dimension, 4)]
    nodes = width * torch.special.ndtri(cube)
    return nodes, (-0.5 * (1 - width**-2) * nodes.square().sum(-1)).log_softmax(0)


def hemisphere_nodes(count: int, dimension: int) -> Tensor:
    """The first coordinates (count, dimension) of even points on a half circle (1) or a hemisphere (2)."""
    cube = unit_cube_nodes(count, dimension)
    if dimension == 1:
        return torch.cos(math.pi * cube)
    angle = 2 * math.pi * cube[:, 1:]
    return (1 - cube[:, :1] ** 2).sqrt() * torch.cat([angle.cos(), angle.sin()], -1)


def lattice_nodes(lattices: Sequence[Lattice], scale: Tensor, limit: int) -> Tensor:
    """The points (at most `limit`, len(lattices)) that a Gaussian with deviations `scale` weighs most."""
    steps = [2.0] * len(lattices)
    if not scale.is_meta:
        steps = [size / lattice.spacing for size, lattice in zip(scale.tolist(), lattices, strict=True)]
    radius = _CUT_OFF
    while math.prod(radius * step + 2 for step in steps) > 4 ** len(steps) * limit:
        radius *= 0.8
    axes = []
    for lattice, step in zip(lattices, steps, strict=True):
        last = int(radius * step) + 1
        axes.append(
            torch.arange(-last if lattice.signed else 0, last + 1, dtype=torch.float64, device="cpu")
            + lattice.offset
        )
    grid = torch.cartesian_prod(*axes).reshape(-1, len(axes))
    distance, order = (grid / grid.new_tensor(steps)).square().sum(-1).sort(stable=True)
    # The lowest point of all may be one that the walls forbid, so some beyond it always stay.
    first = min(2 ** len(axes), len(distance) - 1)
    count = min(limit, max(first + 1, int((distance <= _CUT_OFF**2).sum())))
    return (grid[order[:count]] * grid.new_tensor([lattice.spacing for lattice in lattices])).to(scale.device)
