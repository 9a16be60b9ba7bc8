"""Training one given kernel."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, field

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..kernels import EPGPKernel, SEPGPKernel, SolutionKernel, SolutionMean
from ..kernels.data_scales import SCAN_ROWS, profile_evidence
from ..kernels.inputs import Observations
from ..spectral.tensors import nonzero
from .atoms import AtomBasis
from .evidence import LEAST_NOISE, Evidence
from .field_gp import solution_kernels
from .inverse import scan_parameters, standard_errors
from .optimise import Tick, adam, affordable_steps, anneal, lbfgs
from .pursuit import Pursuit

# Models are compared, and first trained, on this many measurements.
WORKING_ROWS = 2500
# Multiplications to spend on one stage of training: several seconds on a laptop.
_STAGE_WORK = 1e11
# While frequencies drift, the noise variance stays above this share of the signal's.
_DRIFT_NOISE = 1e-4
# With fewer points a learned constant would explain the data away, and leave no error bars.
_POINTS_FOR_A_MEAN = 5


@dataclass
class Job:
    """The data of one `fit`, at the three sizes that its stages work on."""

    data: Observations
    known_noise: Tensor | None
    tick: Tick
    sizes: Tensor | None = None
    errors: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.working = self.data.at_most(WORKING_ROWS)
        self.small = self.working.at_most(SCAN_ROWS)

    def tolerance(self, data: Observations) -> float:
        return 0.05 + 3e-4 * len(data.values)


def prepare(kernel: Kernel, job: Job) -> Evidence:
    """Give `kernel` a mean, and the units of the data less that mean."""
    kernel.to(job.data.x)
    parts = solution_kernels(kernel)
    mean = SolutionMean(parts[0], constant=len(job.small.x.unique(dim=0)) >= _POINTS_FOR_A_MEAN).to(
        job.data.x
    )
    evidence = Evidence(kernel, mean, job.data.x.new_ones(job.data.columns.num_outputs), job.known_noise)
    readings = mean.constant_outputs()
    with torch.no_grad():
        data = evidence.residual(job.data)
        if readings is not None:
            # Rows are weighed by their own spread, so that the fit does not depend on the outputs' units.
            centres = data.per_output(data.values).nan_to_num(0)
            spreads = data.per_output((data.values - centres[data.outputs]).square()).sqrt()
            weights = (1 / (spreads + 1e-9 * centres.abs())).nan_to_num(0, 0)
            # A mean that chance could explain starts from zero, where fields of waves have it.
            counts = data.outputs.bincount(minlength=len(centres))
            centres = centres * (centres.abs() * counts.sqrt() > 3 * spreads).any()
            mean.place_constant(torch.linalg.pinv((readings * weights).T) @ (centres * weights))
            data = evidence.residual(job.data)
        if not data.values.any():  # The mean explains everything, and leaves only rounding to model.
            data = Observations(data.x, 1e-8 * job.data.y, data.columns)
        sizes = [part.adopt_units(data) for part in parts][0]
        # All candidates of a job measure their loss in the same units.
        job.sizes = evidence.sizes = sizes if job.sizes is None else job.sizes
        if readings is not None:
            mean.place_constant(mean.constant, 1 / nonzero((readings / job.sizes).norm(dim=1)))
    return evidence


def start(evidence: Evidence, job: Job) -> float:
    """Choose starting frequencies, variances, noise and PDE parameters by scanning; return the loss there."""
    parts = solution_kernels(evidence.kernel)
    for part in parts:
        profile = part.scan_spread(evidence.residual(job.small), evidence.sizes)
        job.tick()
        if part.params.learned:
            # A wrong parameter makes the data look like noise, which says nothing about the spread.
            fewer = job.small.at_most(300)
            for _ in range(2):
                before = part.params.stacked().detach()
                scan_parameters(evidence, part, fewer, job.tick)
                profile = part.scan_spread(evidence.residual(job.small), evidence.sizes)
                if torch.allclose(before, part.params.stacked(), rtol=0.11, atol=0):
                    break
    if evidence.kernel is not parts[0]:
        with torch.no_grad():
            covariance = evidence.kernel(job.small.x).to_dense()
            profile = profile_evidence(covariance, evidence.residual(job.small), evidence.sizes)
    evidence.set_noise(profile.noise)
    evidence.tether(
        [raw for part in parts if isinstance(part, EPGPKernel) for raw in (part.raw_scale, part.raw_variance)]
    )
    return profile.loss


def descend(evidence: Evidence, job: Job, data: Observations, most: int = 80) -> float:
    """Train on `data` from where `evidence` stands, as far as the work allowed for one stage goes."""
    loss = evidence.value(data)
    steps = affordable_steps(evidence, _STAGE_WORK, most)
    if steps < 2 and math.isfinite(loss):
        return loss
    return lbfgs(evidence, data, steps, job.tolerance(data), job.tick)


def train_smooth(evidence: Evidence, job: Job) -> float:
    """Continue on the working set after training on the small one; return the loss there."""
    if job.working is not job.small:
        return descend(evidence, job, job.working)
    return evidence.value(job.working)


def make_pursuit(evidence: Evidence, kernel: SEPGPKernel, job: Job, limits: list[int]) -> Pursuit:
    with torch.no_grad():
        readings = evidence.mean.constant_outputs()
        basis = AtomBasis(kernel, evidence.residual(job.working), evidence.sizes, readings)
        return Pursuit(basis, limits, None if readings is None else evidence.mean.constant, job.tick)


def scatter(evidence: Evidence, kernel: SEPGPKernel, job: Job, steps: int) -> None:
    """Let randomly drawn frequencies drift together, which finds what picking them one by one can miss."""
    evidence.floor = _DRIFT_NOISE
    evidence.set_noise(0.1)
    # With few measurements, a free constant or an output written off as noise would soak up the signal.
    held = [p for p in (evidence.log_ratios, *evidence.mean.parameters()) if p.requires_grad]
    for parameter in held:
        parameter.requires_grad_(False)
    evidence.value(job.working)
    adam(evidence, job.working, affordable_steps(evidence, _STAGE_WORK, steps), job.tick)
    for parameter in held:
        parameter.requires_grad_(True)


def train_sparse(evidence: Evidence, kernel: SEPGPKernel, job: Job) -> None:
    """Train learned frequencies: by pursuit if a few explain the data, and else by descent."""
    if kernel.params.learned:
        _borrow_parameters(kernel, job)
    pursuit = make_pursuit(evidence, kernel, job, kernel.options["num_frequencies"])
    is_free = kernel.raw_frequencies.requires_grad
    if is_free:
        pursuit.run(12)
    if not pursuit.is_exact:
        kernel.scan_spread(evidence.residual(job.small), evidence.sizes)
        scatter(evidence, kernel, job, 300)
        if is_free and len(job.working.values) <= SCAN_ROWS:
            pursuit.adopt(kernel)
    floor = _DRIFT_NOISE
    if pursuit.best is not None and pursuit.is_trustworthy and pursuit.best.atoms.noise < 1e-3 * floor:
        pursuit.install(evidence, kernel, resize=False)
        floor = max(pursuit.best.atoms.noise, LEAST_NOISE)
    if not pursuit.is_exact:
        evidence.value(job.working)
        steps = affordable_steps(evidence, _STAGE_WORK, 200)
        anneal(evidence, job.working, floor, steps, job.tolerance(job.working), job.tick)


def _borrow_parameters(kernel: SEPGPKernel, job: Job) -> None:
    """Find the PDE's parameters, and their errors, with an EPGP kernel: its evidence has far fewer optima."""
    shared = {key: value for key, value in kernel.options.items() if "frequencies" not in key}
    smooth = EPGPKernel(kernel.system, **shared)
    smooth.params = copy.deepcopy(kernel.params)
    evidence = prepare(smooth, job)
    start(evidence, job)
    descend(evidence, job, job.small)
    job.errors = standard_errors(evidence, smooth, job.small, job.tick)
    kernel.params.load_state_dict(smooth.params.state_dict())


def train(kernel: Kernel, job: Job) -> Evidence:
    """Initialise and train any kernel that holds an EPGP or S-EPGP kernel."""
    sparse = [part for part in solution_kernels(kernel) if isinstance(part, SEPGPKernel)]
    for part in sparse:
        part.reseed()
    evidence = prepare(kernel, job)
    if isinstance(kernel, SEPGPKernel):
        train_sparse(evidence, kernel, job)
        return evidence
    start(evidence, job)
    if sparse:
        evidence.floor = _DRIFT_NOISE
        adam(evidence, job.small, 200, job.tick)
        anneal(evidence, job.working, _DRIFT_NOISE, 100, job.tolerance(job.working), job.tick)
    else:
        descend(evidence, job, job.small)
        train_smooth(evidence, job)
    return evidence


def finish(evidence: Evidence, job: Job) -> None:
    """Adapt to all the data, and find the standard errors of learned parameters."""
    kernel: SolutionKernel = solution_kernels(evidence.kernel)[0]
    data = job.working
    if len(job.data.values) > len(data.values):
        descend(evidence, job, job.data, most=20)
        data = job.data if affordable_steps(evidence, _STAGE_WORK, 20) == 20 else data
    if kernel.params.learned and not isinstance(kernel, SEPGPKernel):
        lbfgs(evidence, data, 30, 1e-3, job.tick)
        job.errors = standard_errors(evidence, kernel, data, job.tick)
