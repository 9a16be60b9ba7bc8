"""Choosing a kernel for a system, by the evidence of the data."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from typing import Any

from ..kernels import EPGPKernel, SEPGPKernel, SolutionKernel
from ..pde import PDESystem
from .evidence import Evidence
from .training import Job, descend, make_pursuit, prepare, scatter, start, train, train_smooth

_SHARED_OPTIONS = set(inspect.signature(SolutionKernel.__init__).parameters)
_SPARSE_OPTIONS = {"complex_frequencies", "frequency_prior"}
# A closed form is dense, and beyond this many measurements too slow to choose unasked.
_DENSE_ROWS = 4000
_FINALISTS = 3
# Learned frequencies are overconfident, so they must win by this many nats.
_SPARSE_HANDICAP = 5.0
# Random restarts are tried on this few measurements, if a smooth measure still loses this many nats on each.
_FEW_ROWS, _UNEXPLAINED = range(12, 101), 0.7
_RESTART_SPREADS = (1.5, 2.5, 1.0)


def first_kernel(system: PDESystem, options: dict[str, Any]) -> SolutionKernel:
    """The kernel that `options` describe; building it checks them."""
    is_sparse = _SPARSE_OPTIONS & set(options) or isinstance(options.get("num_frequencies"), list | tuple)
    return SEPGPKernel(system, **options) if is_sparse else EPGPKernel(system, **options)


def select(first: SolutionKernel, options: dict[str, Any], job: Job) -> Evidence:
    """Train the kernels that `options` leave open, and return the one with the best evidence."""
    if not isinstance(first, EPGPKernel) or not any(sheet.dimension for sheet in first.sheets):
        return train(first, job)
    if first.params.learned or not set(options) <= _SHARED_OPTIONS | {"num_frequencies"}:
        return _best_smooth(first, options, job)[0]
    search = _SparseSearch(first, options, job)
    if not search.pursuit.is_exact:
        smooth, loss = _best_smooth(first, options, job)
        search.pursuit.run(20, rival=loss)
        rows = len(job.working.values)
        if rows in _FEW_ROWS and loss > _UNEXPLAINED * rows:
            search.restart()
        pursuit = search.pursuit
        if not pursuit.is_exact and not (pursuit.is_trustworthy and pursuit.loss < loss - _SPARSE_HANDICAP):
            return smooth
    search.pursuit.install(search.evidence, search.kernel, resize=True)
    return search.evidence


class _SparseSearch:
    """A pursuit on every chart that may hold the field's frequencies, and the kernel for its result."""

    def __init__(self, first: EPGPKernel, options: dict[str, Any], job: Job) -> None:
        is_wide = first.space.growth.has_real_parts and not options.get("tie_branches")
        settings = ({"charts": "all"} if is_wide else {}) | options | {"num_frequencies": 1}
        self.kernel, self.job = SEPGPKernel(first.system, **settings), job
        self.evidence = prepare(self.kernel, job)
        most = options.get("num_frequencies") or len(job.working.values)
        limits = [most if sheet.dimension else 1 for sheet in self.kernel.sheets]
        self.pursuit = make_pursuit(self.evidence, self.kernel, job, limits)
        self.pursuit.run(8)

    def restart(self) -> None:
        """With very few measurements the first picks are often wrong, so try from random frequencies."""
        sheets = self.kernel.sheets
        if not any(None in sheet.lattices for sheet in sheets):
            return
        for spread in _RESTART_SPREADS:
            if self.pursuit.is_exact:
                break
            count = max(8, 48 // len(sheets))
            kernel = SEPGPKernel(self.kernel.system, **(self.kernel.options | {"num_frequencies": count}))
            evidence = prepare(kernel, self.job)
            kernel.set_spread(spread)
            scatter(evidence, kernel, self.job, 200)
            self.pursuit.adopt(kernel)


def _best_smooth(first: EPGPKernel, options: dict[str, Any], job: Job) -> tuple[Evidence, float]:
    """Successive halving: scan every candidate, train the best few briefly, and the close ones to the end."""
    ranked = []
    for kernel in _smooth_kernels(first, options, job):
        evidence = prepare(kernel, job)
        ranked.append((start(evidence, job), evidence))
    rows = len(job.small.values)
    for margin, steps in ((0.5 * rows + 150, 12), (0.1 * rows, 80)):
        ranked.sort(key=lambda entry: entry[0])
        close = [evidence for loss, evidence in ranked[:_FINALISTS] if not loss > ranked[0][0] + margin]
        ranked = [(descend(evidence, job, job.small, steps), evidence) for evidence in close]
    evidence = min(ranked, key=lambda entry: entry[0])[1]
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
