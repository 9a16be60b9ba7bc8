"""How the data were taken, which decides what must be held out to ask a user's question of a fit."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels import SolutionKernel
from ..observations.measurements import Observations

_LEAST_GROUPS = 3
_LEAST_REPEATS = 5  # A fixed sensor is read at so many times, on average.
_SAME_PLACE = 1e-5  # In the units of the frame.
_PROBES = 256
_GAP_OF_LINES = 2.0  # Among scattered points, a new place is as far from the nearest as they are themselves.
_BLOCK_SIDE = 4.0  # In gaps. The points of a stretch are on average a quarter of its length from its ends.


class Sampling(NamedTuple):
    """What is held out in turn, as a word; and the group of each value, or None if each stands alone."""

    name: str
    groups: Tensor | None


def sampling_of(data: Observations, kernel: SolutionKernel) -> Sampling:
    """Fixed sensors, blocks along lines or tracks, or single measurements. The rows' order plays no part."""
    unit, time = kernel.space.frame.unit, kernel.system.names.time
    points = (data.sites - data.sites.amin(0)) / unit
    distinct = points.unique(dim=0)
    if time is not None and len(unit) > 1:
        space = [axis for axis in range(len(unit)) if axis != time]
        places, sensors = points[:, space].unique(dim=0, return_inverse=True)
        if _LEAST_GROUPS <= len(places) <= len(distinct) / _LEAST_REPEATS:
            return Sampling("sensor", sensors)
    gap, spacing = _gap(distinct), _spacing(distinct)
    if gap > _GAP_OF_LINES * spacing:
        cells, blocks = (points / (_BLOCK_SIDE * gap)).floor().unique(dim=0, return_inverse=True)
        if len(cells) >= _LEAST_GROUPS:
            return Sampling("block of neighbours", blocks)
    return Sampling("measurement", None)


def _spacing(points: Tensor) -> float:
    """The median distance of a point from its nearest neighbour."""
    distances = torch.cdist(points, points)
    return float(distances.masked_fill(distances < _SAME_PLACE, math.inf).amin(1).median())


def _gap(points: Tensor) -> float:
    """The median distance from the nearest point, of places that lie between the points."""
    generator = torch.Generator().manual_seed(0)
    first, second = points[torch.randint(len(points), (2, _PROBES), generator=generator, device="cpu")]
    # Not the middles, which on evenly spaced lines often lie on another line.
    shares = torch.linspace(0.25, 0.75, _PROBES).to(points).unsqueeze(-1)
    return float(torch.cdist(first.lerp(second, shares), points).amin(1).median())
