"""Choosing a kernel for a system, by the evidence of the data."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from typing import Any

import torch

from ..kernels import EPGPKernel, SEPGPKernel, SolutionKernel
from ..pde import PDESystem
from .evidence import Evidence
from .training import Job, descend, make_pursuit, prepare, start, train, train_smooth

_SHARED_OPTIONS = set(inspect.signature(SolutionKernel.__init__).parameters)
_SPARSE_OPTIONS = {"complex_frequencies", "frequency_prior"}
# A closed form is dense, and beyond this many measurements too slow to choose unasked.
_DENSE_ROWS = 4000
_FINALISTS = 3
# Learned frequencies are overconfident, so they must win by this many nats.
_SPARSE_HANDICAP = 5.0
_MOST_ATOMS = 300


def first_kernel(system: PDESystem, options: dict[str, Any]) -> SolutionKernel:
    """The kernel that `options` describe; building it checks them."""
    is_sparse = _SPARSE_OPTIONS & set(options) or isinstance(options.get("num_frequencies"), list | tuple)
    return SEPGPKernel(system, **options) if is_sparse else EPGPKernel(system, **options)


def select(first: SolutionKernel, options: dict[str, Any], job: Job) -> Evidence:
    """Train the kernels that `options` leave open, and return the one with the best evidence."""
    if not isinstance(first, EPGPKernel) or not any(sheet.dimension for sheet in first.sheets):
        return train(first, job)
    pursuit = None
    if not first.params.learned and set(options) <= _SHARED_OPTIONS | {"num_frequencies"}:
        sparse, sparse_evidence, pursuit = _begin_pursuit(first, options, job)
    if pursuit is None or not pursuit.is_exact:
        evidence, loss = _best_smooth(first, options, job)
        if pursuit is None:
            return evidence
        if len(evidence.kernel.sheets[0].terms) > 1 and "tie_branches" not in options:
            sparse, sparse_evidence, pursuit = _begin_pursuit(first, options | {"tie_branches": True}, job)
        with torch.no_grad():
            pursuit.run(40, rival=loss)
        if not pursuit.is_exact and pursuit.loss > loss - _SPARSE_HANDICAP:
            return evidence
    pursuit.install(sparse_evidence, sparse, resize=True)
    return sparse_evidence


def _begin_pursuit(first: EPGPKernel, options: dict[str, Any], job: Job) -> Any:
    most = options.get("num_frequencies") or _MOST_ATOMS
    charts = (
        {"charts": "all"} if first.space.growth.has_real_parts and not options.get("tie_branches") else {}
    )
    kernel = SEPGPKernel(first.system, **(charts | options | {"num_frequencies": 1}))
    evidence = prepare(kernel, job)
    pursuit = make_pursuit(evidence, kernel, job, [most if sheet.dimension else 1 for sheet in kernel.sheets])
    with torch.no_grad():
        pursuit.run(10)
    return kernel, evidence, pursuit


def _best_smooth(first: EPGPKernel, options: dict[str, Any], job: Job) -> tuple[Evidence, float]:
    started = []
    for kernel in _smooth_kernels(first, options, job):
        evidence = prepare(kernel, job)
        started.append((start(evidence, job), evidence))
    started.sort(key=lambda entry: entry[0])
    trained = [(descend(evidence, job, job.small), evidence) for _, evidence in started[:_FINALISTS]]
    evidence = min(trained, key=lambda entry: entry[0])[1]
    return evidence, train_smooth(evidence, job)


def _smooth_kernels(first: EPGPKernel, options: dict[str, Any], job: Job) -> Iterator[EPGPKernel]:
    """The closed form, each useful choice of charts, and waves released from rest."""
    rows, system, growth = len(job.data.values), first.system, first.space.growth
    is_dense = first.has_closed_form and rows <= _DENSE_ROWS
    if is_dense:
        yield first
    variants: list[dict[str, Any]] = []
    if not is_dense or not all(sheet.chart.is_polynomial for sheet in first.sheets):
        variants.append({})
    if "charts" not in options and growth.has_real_parts and not options.get("tie_branches"):
        every = EPGPKernel(system, **(options | {"charts": "all", "num_frequencies": 1}))
        charts = list(dict.fromkeys(sheet.chart.axes for sheet in every.sheets if sheet.dimension))
        if len(charts) > 1:
            variants.append({"charts": "all"})
            if len(system.components) == 1:
                variants += [
                    {"charts": [[system.coords[a] for a in axes]]} for axes in charts[1:] if None not in axes
                ]
    if "tie_branches" not in options and _may_start_from_rest(first, job):
        variants.append({"tie_branches": True})
    for variant in variants:
        settings = options | variant
        if options.get("num_frequencies") is None:
            settings["num_frequencies"] = _count(
                EPGPKernel(system, **(settings | {"num_frequencies": 1})), rows
            )
        yield EPGPKernel(system, **settings)


def _may_start_from_rest(kernel: EPGPKernel, job: Job) -> bool:
    """Whether the kernel describes scalar waves, and the data starts at about time zero."""
    space, chart = kernel.space, kernel.sheets[0].chart
    solved = [axis for axis in range(len(kernel.system.coords)) if axis not in chart.axes]
    if space.growth.has_real_parts or len(kernel.system.fields) > 1 or chart.degree != 2 or len(solved) != 1:
        return False
    if space.boundary.scattering_wall is not None or solved[0] in space.boundary.anchors:
        return False
    earliest, latest = job.data.coordinates[:, solved[0]].aminmax()
    return bool(earliest.abs() <= 0.1 * (latest - earliest))


def _count(kernel: EPGPKernel, rows: int) -> int:
    """Frequencies per sheet: more features than measurements while that is cheap."""
    features = min(max(4 * rows, 768), 2048) if rows <= 20_000 else 1024 if rows <= 200_000 else 512
    sheets = [sheet for sheet in kernel.sheets if sheet.dimension]
    count = features // sum(len(sheet.parts) * sheet.table.rank for sheet in sheets)
    is_line = all(sheet.dimension == 1 for sheet in sheets)
    return max(32, min(count, 160 if is_line else 1200))
