"""How many boundary points a dictionary needs."""

from __future__ import annotations

import math

import numpy as np

from ..geometry import Mesh, PointDensity, Sites, sample_sites
from ..kernels import RegionKernel

POINTS_PER_CELL = 4.0
_POINTS_PER_FEATURE, _LEAST_POINTS = 1.6, 300
_MOST_ENTRIES = 9e7  # Of the matrix of rows.


def site_density(kernel: RegionKernel, mesh: Mesh, waves: int, rates: np.ndarray) -> PointDensity:
    """That for the kernel's sources, with these frequencies in time, and for `waves` exponentials."""
    layout, system, placed = mesh.layout, mesh.layout.system, kernel.sources.placed
    counts = [sum(len(system.conditions[k].values) for k in patch.conditions) for patch in mesh.patches]
    rows = min(filter(None, counts), default=1) * (1 + system.names.is_complex)
    lasting = [each for each in placed if layout.time is not None and not each.fundamental.is_pulse]
    width = sum(each.fundamental.width for each in placed if each not in lasting)
    per_cell = POINTS_PER_CELL * max(1, width / rows / 1.5)
    histories = sum(each.fundamental.width for each in lasting) * len(rates) / rows
    total = _POINTS_PER_FEATURE * (waves / rows + 0.3 * sum(len(each.node_bits) for each in lasting))
    finest = min((float(each.labels[0].min()) for each in placed if each.fundamental.is_pulse), default=1.0)
    earliest = min(finest**2 / 30, 1 / (1 + np.abs(rates).max() * layout.duration))
    per_history = max(1, 3 * histories / per_cell) * (1 + (earliest < 1e-3) * 0.05 * -math.log(earliest))
    units = kernel.space.frame.unit.cpu().numpy()
    return PointDensity(
        max(total, _LEAST_POINTS), units, per_cell, per_history, earliest if layout.diffuses else 1
    )


def boundary_points(
    kernel: RegionKernel,
    mesh: Mesh,
    density: PointDensity,
    share: float,
    oversampling: float,
    generator: np.random.Generator,
) -> dict[int, Sites]:
    """This `share` of the points, thinned evenly if their rows would not fit in memory."""
    system, factor = mesh.layout.system, share * oversampling
    sites = sample_sites(
        mesh, density._replace(total=factor * density.total, per_cell=factor * density.per_cell), generator
    )
    rows = sum(len(own.areas) * len(system.conditions[k].values) for k, own in sites.items())
    entries = rows * (1 + system.names.is_complex) * kernel.labels().shape[1]
    for number, own in sites.items() if entries > share * _MOST_ENTRIES else ():
        count = math.ceil(share * _MOST_ENTRIES / entries * len(own.areas))
        kept = generator.permutation(len(own.areas))[:count]
        sites[number] = own.select(kept)
    return sites
