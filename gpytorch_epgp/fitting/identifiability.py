"""Whether measurements can tell plane waves apart. Where they cannot, a pursuit picks one, and is sure."""

from __future__ import annotations

import torch

from ..kernels import SolutionKernel
from ..observations.measurements import Observations
from ..spectral.charts import Chart, coordinate_forms
from ..spectral.tensors import nonzero
from .atom_basis import ROUNDING
from .atoms import AtomFit
from .task import Fitted, Task

_SAME_FREQUENCY = 1e-2  # In radians per half of the box.
_HARMLESS = 3e-3  # Two models that differ by this share of the signal agree, however narrow their error bars.


def is_identified(fit: AtomFit) -> bool:
    """Whether the data determines each frequency of `fit`, and has no alias for it."""
    basis, frequencies = fit.basis, fit.atoms.frequencies.items()
    if not all(basis.below_nyquist(number, raw).all() for number, raw in frequencies):
        return False
    # A few fixed sensors are fitted exactly by waves from almost any directions, however long they record:
    # at one frequency in time, each tells only an amplitude and a phase.
    points, unknowns, data = [], [], basis.data
    for (number, raw), block in zip(frequencies, fit.blocks, strict=True):
        free = 1j * basis.sheets[number].allowed(raw * basis.units[number])
        points.append(
            basis.sheets[number].points(free, basis.context.params)[:, 0].abs() * basis.context.unit
        )
        unknowns += [block.shape[3] + max(len(basis.free[number]) - 1, 0)] * len(raw)
    sites = torch.cat([data.sites, data.outputs.unsqueeze(-1)], 1)
    for axis, sizes in enumerate(torch.cat(points).T if sites.shape[1] > 2 else ()):
        lines = len(sites.index_fill(1, torch.tensor(axis, device=sites.device), 0).unique(dim=0))
        sharing = (sizes - sizes.unsqueeze(-1)).abs() < _SAME_FREQUENCY
        if (sharing * sizes.new_tensor(unknowns)).sum(1).max() >= 2 * lines and lines < len(sites):
            return False
    curvature = fit.frequency_precision
    lengths = curvature.diagonal().sqrt()
    moves = (lengths.square() * fit.atoms.noise > 1e-14 * len(sites)).all()  # Beyond the slopes' own error.
    return bool(moves and (torch.linalg.eigvalsh(curvature / lengths.outer(lengths)) > 1e-11).all())


def tells_branches_apart(kernel: SolutionKernel, data: Observations) -> bool:
    """Whether solutions of one frequency differ in the data. One snapshot does not say how a wave runs."""
    centred = data.coordinates - data.coordinates[0]
    size, widths = centred.shape[1], centred.abs().amax(0)
    flat_directions = size - int(torch.linalg.matrix_rank(centred / nonzero(widths), rtol=ROUNDING))
    flat_axes = set((widths == 0).nonzero().flatten().tolist())
    if flat_directions != 1 or not flat_axes:
        return not flat_directions
    forms, unknowns = coordinate_forms(sorted(set(range(size)) - flat_axes), size), 0.0
    for component in kernel.system.substitute().components:
        chart = Chart.on(component, forms, [])
        if chart is None and component.dimension >= len(forms):
            return False
        unknowns += component.multiplicity * (1 if chart is None else chart.degree)
    is_mirrored = flat_axes <= set(kernel.space.boundary.mirrored)
    return len(data.outputs.unique()) >= unknowns / (2 if is_mirrored else 1)


def agree_between_points(sparse: Fitted, smooth: Fitted, data: Observations, task: Task) -> bool:
    """Whether the sparse mean lies inside the measure's error bars where nothing was measured.

    Where the equation holds only roughly, learned frequencies can bend to each sensor and go wild between.
    """
    x = data.midpoints(200, task.seed)
    model, sizes = smooth.model(data), task.sizes[x[:, -1].long()] if data.columns.indexed else task.sizes
    expected = model.likelihood(model.posterior_at(x))
    gap = sparse.model(data).posterior_at(x).mean - expected.mean
    return bool((gap.square() / (expected.variance + (_HARMLESS * sizes).square())).mean() < 4)
