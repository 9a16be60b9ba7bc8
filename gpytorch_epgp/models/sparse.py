"""Training learned frequencies: of a given `SEPGPKernel`, or as few as a system's data needs."""

from __future__ import annotations

import copy
from typing import Any

import torch

from ..kernels import EPGPKernel, SEPGPKernel, SolutionKernel
from ..kernels.data_scales import SCAN_ROWS
from ..kernels.initialisation import scan_spread
from ..kernels.parameters import PDEParameters
from ..pde import PDESystem
from ..spectral.charts import Chart, coordinate_forms
from .atoms import AtomBasis
from .evidence import LEAST_NOISE, Evidence
from .inverse import standard_errors
from .job import Job
from .pursuit import Pursuit
from .training import DRIFT_NOISE, converge, descend, drift, start

_RESTART_SPREADS = (1.5, 2.5, 1.0)
_RESTART_FREQUENCIES = 48


def train_sparse(evidence: Evidence, kernel: SEPGPKernel, job: Job) -> None:
    """Train a given kernel: by pursuit if a few frequencies explain the data, and else by descent."""
    if kernel.params.learned:
        _borrow_parameters(kernel, job)
    pursuit = _pursuit(evidence, kernel, job, kernel.options["num_frequencies"])
    is_free = kernel.raw_frequencies.requires_grad
    if is_free:
        pursuit.run(12)
    if not pursuit.is_exact:
        scan_spread(kernel, evidence.residual(job.small), evidence.sizes)
        drift(evidence, job, 300)
        if is_free and len(job.working.values) <= SCAN_ROWS:
            pursuit.adopt(kernel)
    floor = DRIFT_NOISE
    if pursuit.best is not None and pursuit.is_trustworthy and pursuit.best.atoms.noise < 1e-3 * floor:
        pursuit.install(evidence, kernel, resize=False)
        floor = max(pursuit.best.atoms.noise, LEAST_NOISE)
    if not (pursuit.is_exact and pursuit.is_trustworthy):
        converge(evidence, job, floor)


class SparseSearch:
    """A pursuit of a system's frequencies, and the kernel that takes its result."""

    def __init__(self, system: PDESystem, options: dict[str, Any], job: Job) -> None:
        self.system, self.options, self.job = system, options, job

    def begin(self, params: PDEParameters) -> None:
        """Start afresh at these values of the PDE's parameters, and make the first few picks."""
        self.kernel = self._kernel(params, 1)
        self.evidence = self.job.prepare(self.kernel)
        most = self.options.get("num_frequencies") or len(self.job.working.values)
        limits = [most if sheet.dimension else 1 for sheet in self.kernel.sheets]
        self.pursuit = _pursuit(self.evidence, self.kernel, self.job, limits)
        self.pursuit.run(8)

    def beats(self, loss: float) -> bool:
        return self.pursuit.is_trustworthy and (self.pursuit.is_exact or self.pursuit.loss < loss)

    def refine_parameters(self) -> dict[str, float]:
        """Train the PDE's parameters with the frequencies, pursue again there, and return their errors."""
        assert self.pursuit.best is not None
        loss, noise = self.pursuit.loss, self.pursuit.best.atoms.noise
        self.pursuit.install(self.evidence, self.kernel, resize=True, blur=False)
        converge(self.evidence, self.job, max(1e-2 * noise, LEAST_NOISE))
        errors = standard_errors(self.evidence, self.kernel, self.job.working, self.job.tick)
        self.begin(self.kernel.params)
        self.pursuit.run(20, rival=loss)
        return errors

    def restart(self) -> None:
        """With very few measurements the first picks are often wrong, so try from random frequencies."""
        sheets = self.kernel.sheets
        for spread in _RESTART_SPREADS if any(None in sheet.lattices for sheet in sheets) else ():
            if not self.pursuit.is_exact:
                count = max(8, _RESTART_FREQUENCIES // len(sheets))
                kernel = self._kernel(self.kernel.params, count)
                evidence = self.job.prepare(kernel)
                kernel.set_spread(spread)
                drift(evidence, self.job, 200)
                self.pursuit.adopt(kernel)

    def result(self) -> Evidence:
        self.pursuit.install(self.evidence, self.kernel, resize=True, blur=not self.pursuit.is_exact)
        return self.evidence

    def _kernel(self, params: PDEParameters, count: int) -> SEPGPKernel:
        options = {key: value for key, value in self.options.items() if key != "num_frequencies"}
        kernel = SEPGPKernel(self.system, count, **options).to(self.job.data.x)
        kernel.params.load_state_dict(params.state_dict())
        return kernel


def tells_branches_apart(kernel: SolutionKernel, job: Job) -> bool:
    """Whether different solutions of one frequency look different in the data.

    On a plane they may not: one snapshot of a wave does not say which way it runs. A pursuit would pick a
    way, and be sure of it.
    """
    if not job.flat_directions:
        return True
    if job.flat_directions > 1 or not job.flat_axes:
        return False
    system = kernel.system.substitute()
    forms = coordinate_forms(sorted(set(range(len(system.coords))) - job.flat_axes), len(system.coords))
    unknowns = 0.0
    for component in system.components:
        chart = Chart.on(component, forms, [])
        if chart is None and component.dimension >= len(forms):
            return False
        unknowns += component.multiplicity * (1 if chart is None else chart.degree)
    if job.flat_axes <= set(kernel.space.boundary.mirrored):
        unknowns /= 2
    return len(job.working.outputs.unique()) >= unknowns


@torch.no_grad()
def _pursuit(evidence: Evidence, kernel: SEPGPKernel, job: Job, limits: list[int]) -> Pursuit:
    readings = evidence.mean.constant_outputs()
    basis = AtomBasis(kernel, evidence.residual(job.working), evidence.sizes, readings)
    return Pursuit(basis, limits, None if readings is None else evidence.mean.constant, job.tick)


def _borrow_parameters(kernel: SEPGPKernel, job: Job) -> None:
    """Find the PDE's parameters, and their errors, with an EPGP kernel: its evidence has far fewer optima."""
    shared = {key: value for key, value in kernel.options.items() if "frequencies" not in key}
    smooth = EPGPKernel(kernel.system, **shared)
    smooth.params = copy.deepcopy(kernel.params)
    evidence = job.prepare(smooth)
    start(evidence, job)
    descend(evidence, job, job.small)
    job.errors = standard_errors(evidence, smooth, job.small, job.tick)
    kernel.params.load_state_dict(smooth.params.state_dict())
