"""Choosing a kernel for a system, by the evidence of the data."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from typing import Any

import torch

from ..kernels import EPGPKernel, SEPGPKernel, SolutionKernel
from ..pde import PDESystem
from .evidence import Evidence
from .job import Job
from .sparse import SparseSearch, tells_branches_apart
from .training import descend, reach_further, start, widen

Options = dict[str, Any]

_SHARED_OPTIONS = {*inspect.signature(SolutionKernel.__init__).parameters, "num_frequencies"}
_SPARSE_OPTIONS = {"complex_frequencies", "frequency_prior"}
# A closed form is dense, and beyond this many measurements too slow to choose unasked.
_DENSE_ROWS = 4000
# Fewer sensors are fitted by one narrow beam, wherever the waves really come from.
_ENOUGH_SENSORS = 20
# Two models that differ by this share of the signal agree, however narrow their error bars.
_HARMLESS = 3e-3
_FINALISTS = 3
# Each round takes the candidates within so many nats of the best, and trains them for so many evaluations.
_ROUNDS = ((450, 15), (150, 80))
# Learned frequencies and tied branches claim more certainty, so they must win by this many nats.
_HANDICAP = 5.0
# Random restarts are tried on this few measurements, if a smooth measure still loses this many nats on each.
_FEW_ROWS, _UNEXPLAINED = range(12, 101), 0.7


def first_kernel(system: PDESystem, options: Options) -> SolutionKernel:
    """The kernel that `options` describe; building it checks them."""
    is_sparse = _SPARSE_OPTIONS & set(options) or isinstance(options.get("num_frequencies"), list | tuple)
    return SEPGPKernel(system, **options) if is_sparse else EPGPKernel(system, **options)


def select(first: EPGPKernel, options: Options, job: Job) -> Evidence:
    """Train the kernels that `options` leave open, and return the one with the best evidence."""
    charts = _chart_choices(first, options, job)
    is_open = any(sheet.dimension for sheet in first.sheets) and set(options) <= _SHARED_OPTIONS
    if not is_open or not tells_branches_apart(first, job):
        return _best_smooth(first, options, charts, job)[0]
    search, rows = SparseSearch(first.system, options | charts[-1], job), len(job.working.values)
    if not first.params.learned:
        search.begin(first.params)
        if search.pursuit.is_exact and search.pursuit.is_trustworthy:
            return search.result()
    smooth, winner, loss = _best_smooth(first, options, charts, job)
    is_at_rest = winner.options["tie_branches"] and not first.options["tie_branches"]
    if is_at_rest:
        search = SparseSearch(first.system, options | {"tie_branches": True}, job)
    if is_at_rest or first.params.learned:
        search.begin(winner.params)
    search.pursuit.run(20, rival=loss)
    if rows in _FEW_ROWS and loss > _UNEXPLAINED * rows:
        search.restart()
    errors = search.refine_parameters() if first.params.learned and search.beats(loss - _HANDICAP) else {}
    if search.beats(loss - _HANDICAP):
        sparse = search.result()
        is_decisive = job.is_scattered and search.pursuit.loss < loss - rows
        if search.pursuit.is_exact or is_decisive or _agree_between_points(sparse, smooth, job):
            job.errors = errors
            return sparse
    return smooth


@torch.no_grad()
def _agree_between_points(sparse: Evidence, smooth: Evidence, job: Job) -> bool:
    """Whether the sparse mean lies inside the smooth model's error bars where nothing was measured.

    Where the equation holds only roughly, learned frequencies can bend to each sensor and go wild between.
    """
    data, size = job.working, len(job.data.columns.coords)
    first, second = data.x[torch.randint(len(data.x), (2, 200))]
    x = torch.cat([torch.lerp(first, second, torch.rand(200, 1).to(first))[:, :size], first[:, size:]], 1)
    wary, bold = job.model(smooth, data), job.model(sparse, data)
    expected = wary.likelihood(wary(x))
    sizes = smooth.sizes[x[:, -1].long()] if data.columns.indexed else smooth.sizes
    allowed = expected.variance + (_HARMLESS * sizes).square()
    return bool(((bold(x).mean - expected.mean).square() / allowed).mean() < 4)


def _chart_choices(first: EPGPKernel, options: Options, job: Job) -> list[Options]:
    """The `charts` options worth trying, the widest last. The empty one stands for the default chart."""
    system, default = first.system, first.sheets[0].chart.axes
    if options.get("charts") or options.get("tie_branches") or not first.space.growth.has_real_parts:
        return [{}]
    every = _finite(system, options | {"charts": "all"}, 1)
    found = list(dict.fromkeys(sheet.chart.axes for sheet in every.sheets if sheet.dimension))
    singles: dict[tuple[int | None, ...], Options] = {default: {}}
    for axes in found if len(system.components) == 1 else ():
        names = [system.coords[axis] for axis in axes if axis is not None]
        if axes != default and len(names) == len(axes):
            singles[axes] = {"charts": [names]}
    if job.flat_axes:  # The data says nothing about frequencies along such an axis, so they must not be free.
        return [choice for axes, choice in singles.items() if not job.flat_axes & set(axes)] or [{}]
    return [*singles.values(), {"charts": "all"}] if len(found) > 1 else [{}]


def _best_smooth(
    first: EPGPKernel, options: Options, charts: list[Options], job: Job
) -> tuple[Evidence, EPGPKernel, float]:
    """Successive halving: scan every candidate, train the best few briefly, and the close ones to the end."""
    kernels = {job.prepare(kernel): kernel for kernel in _smooth_kernels(first, options, charts, job)}
    handicaps = {each: _handicap(kernel) for each, kernel in kernels.items()}
    losses = {each: start(each, job) + handicap for each, handicap in handicaps.items()}
    for margin, steps in _ROUNDS:
        ranked = sorted(losses, key=losses.__getitem__)[:_FINALISTS]
        close = [each for each in ranked if not losses[each] > losses[ranked[0]] + margin]
        losses = {each: descend(each, job, job.small, steps) + handicaps[each] for each in close}
    best = min(losses, key=losses.__getitem__)
    reach_further(best, kernels[best], job, losses[best] - handicaps[best])
    return best, kernels[best], widen(best, job)


def _handicap(kernel: EPGPKernel) -> float:
    """In a near tie the closed form wins: it has fewer hyperparameters, and stays wary far from the data."""
    return _HANDICAP * (kernel.options["tie_branches"] + (not kernel.has_closed_form) / 2)


def _smooth_kernels(
    first: EPGPKernel, options: Options, charts: list[Options], job: Job
) -> Iterator[EPGPKernel]:
    """The closed form, each choice of charts, and waves released from rest."""
    rows, variants = len(job.data.values), list(charts)
    if not any(sheet.dimension for sheet in first.sheets):
        yield first
        return
    if first.has_closed_form and rows <= _DENSE_ROWS and {} in variants:
        yield first
    if "tie_branches" not in options and _may_start_from_rest(first, job):
        variants.append({"tie_branches": True})
    for variant in variants:
        probe = _finite(first.system, options | variant, 1)
        # Where opposite frequencies give the same solutions, a shift would start on a saddle.
        has_directions = not any(sheet.halved or any(sheet.lattices) for sheet in probe.sheets)
        has_few = job.num_sensors < _ENOUGH_SENSORS
        # Tails could crowd the weight onto a few frozen points, and so onto a few directions.
        is_rigid = has_few and not job.is_scattered and any(sheet.dimension > 1 for sheet in probe.sheets)
        settings = {"learn_tails": not is_rigid, "shift": has_directions and not has_few} | options | variant
        yield _finite(first.system, settings, options.get("num_frequencies") or _count(probe, rows))


def _finite(system: PDESystem, options: Options, count: int) -> EPGPKernel:
    return EPGPKernel(system, count, **{k: v for k, v in options.items() if k != "num_frequencies"})


def _may_start_from_rest(kernel: EPGPKernel, job: Job) -> bool:
    """Whether the kernel describes scalar waves, and the data starts at about time zero and goes on."""
    space, chart = kernel.space, kernel.sheets[0].chart
    solved = [axis for axis in range(len(kernel.system.coords)) if axis not in chart.axes]
    if space.growth.has_real_parts or len(kernel.system.fields) > 1 or chart.degree != 2 or len(solved) != 1:
        return False
    if space.boundary.scattering_wall is not None or solved[0] in space.boundary.anchors:
        return False
    earliest, latest = job.data.coordinates[:, solved[0]].aminmax()
    return bool(earliest.abs() < 0.1 * (latest - earliest))


def _count(kernel: EPGPKernel, rows: int) -> int:
    """Frequencies per sheet: more features than measurements while that is cheap."""
    features = min(max(4 * rows, 768), 2048) if rows <= 20_000 else 1024 if rows <= 200_000 else 512
    sheets = [sheet for sheet in kernel.sheets if sheet.dimension]
    count = features // sum(len(sheet.parts) * sheet.table.rank for sheet in sheets)
    is_line = all(sheet.dimension == 1 for sheet in sheets)
    return max(32, min(count, 160 if is_line else 1200))
