"""Training a kernel by its evidence."""

from __future__ import annotations

import math

import torch
from torch.nn.utils import parameters_to_vector

from ..kernels import EPGPKernel, SEPGPKernel
from ..kernels.data_scales import profile_evidence
from ..kernels.hyperparameters import set_constrained
from ..kernels.initialisation import scan_spread
from ..kernels.inputs import Observations
from .evidence import LEAST_NOISE, Evidence
from .field_gp import solution_kernels
from .inverse import scan_parameters, standard_errors
from .job import Job
from .optimise import adam, anneal, assign, lbfgs

# Multiplications to spend on one stage of training. Counting them, and not seconds, keeps fits repeatable.
_STAGE_WORK = 1e11
# While frequencies drift, the noise variance stays above this share of the signal's.
DRIFT_NOISE = 1e-4
_PARAMETER_SCAN_ROWS = 300


def start(evidence: Evidence, job: Job) -> float:
    """Choose starting frequencies, variances, noise and PDE parameters by scanning; return the loss there."""
    parts = solution_kernels(evidence.kernel)
    for part in parts:
        profile = scan_spread(part, evidence.residual(job.small), evidence.sizes)
        job.tick()
        # A wrong parameter makes the data look like noise, which says nothing about the spread: so twice.
        for _ in range(2 if part.params.learned else 0):
            before = part.params.stacked().detach()
            scan_parameters(evidence, part, job.small.at_most(_PARAMETER_SCAN_ROWS), job.tick)
            profile = scan_spread(part, evidence.residual(job.small), evidence.sizes)
            if torch.allclose(before, part.params.stacked(), rtol=0.11, atol=0):
                break
    if evidence.kernel is not parts[0]:
        with torch.no_grad():
            covariance = evidence.kernel(job.small.x).to_dense()
            profile = profile_evidence(covariance, evidence.residual(job.small), evidence.sizes)
    evidence.set_noise(profile.noise)
    smooth = [part for part in parts if isinstance(part, EPGPKernel)]
    evidence.tether([raw for part in smooth for raw in (part.raw_scale, part.raw_variance)])
    evidence.tether([part.raw_tails for part in smooth if part.has_tails], together=False)
    evidence.tether([part.raw_shift for part in smooth if part.has_shift], together=False)
    return profile.loss


def descend(evidence: Evidence, job: Job, data: Observations, most: int = 80) -> float:
    """Train on `data` from where `evidence` stands, as far as one stage's work goes; return the loss."""
    loss = _lift_noise(evidence, data) if data is job.small else evidence.value(data)
    steps = _affordable_steps(evidence, most)
    if steps < 2 and math.isfinite(loss):
        return loss
    return lbfgs(evidence, data, steps, _tolerance(data), job.tick)


def reach_further(evidence: Evidence, kernel: EPGPKernel, job: Job, loss: float) -> None:
    """On nearly noise-free data, try the same measure on points that reach twice as far, while that gains.

    What lies beyond the last frozen point passes for noise, and descent cannot see past that.
    """
    for _ in range(2 if kernel.has_tails and kernel.raw_scale.requires_grad else 0):
        if not 1e3 * LEAST_NOISE < evidence.relative_noise < 1e-8 or _affordable_steps(evidence, 200) < 200:
            return
        before = parameters_to_vector(evidence.trainable()).detach()
        set_constrained(kernel, "scale", 2 * kernel.scale, clamp=True)
        kernel.raw_tails.data[..., 0] += math.log(4) * kernel.raw_tails.data[..., 1].exp()
        evidence.set_noise(1e-4 * evidence.relative_noise)
        loss, previous = descend(evidence, job, job.small), loss
        if not loss < previous:
            assign(evidence, before)
        if not loss < previous - 3:
            return


def widen(evidence: Evidence, job: Job) -> float:
    """Continue on the working set after training on the small one; return the loss there."""
    return evidence.value(job.working) if job.working is job.small else descend(evidence, job, job.working)


def drift(evidence: Evidence, job: Job, most: int) -> None:
    """Let randomly drawn frequencies move together, which finds what picking them one by one can miss."""
    evidence.floor = DRIFT_NOISE
    evidence.set_noise(0.1)
    # With few measurements, a free constant or an output written off as noise would soak up the signal.
    held = [p for p in (evidence.log_ratios, *evidence.mean.parameters()) if p.requires_grad]
    for parameter in held:
        parameter.requires_grad_(False)
    evidence.value(job.working)
    adam(evidence, job.working, _affordable_steps(evidence, most), job.tick)
    for parameter in held:
        parameter.requires_grad_(True)


def converge(evidence: Evidence, job: Job, floor: float) -> None:
    """Train learned frequencies under a noise floor that falls from `floor`."""
    evidence.value(job.working)
    anneal(evidence, job.working, floor, _affordable_steps(evidence, 200), _tolerance(job.working), job.tick)


def train(evidence: Evidence, job: Job) -> None:
    """Start and train an `EPGPKernel`, or any GPyTorch kernel that holds one of the two kernels."""
    start(evidence, job)
    if any(isinstance(part, SEPGPKernel) for part in solution_kernels(evidence.kernel)):
        drift(evidence, job, 200)
        converge(evidence, job, DRIFT_NOISE)
    else:
        descend(evidence, job, job.small)
        widen(evidence, job)


def finish(evidence: Evidence, job: Job) -> None:
    """Adapt to all the data, and find the standard errors of learned parameters if they are not known yet."""
    kernel, data = solution_kernels(evidence.kernel)[0], job.working
    if len(job.data.values) > len(data.values):
        # One evaluation on a million points is too dear to make just to learn its cost.
        evidence.value(data)
        growth = len(job.data.values) / len(data.values)
        if _affordable_steps(evidence, 1000) >= 2 * growth:
            descend(evidence, job, job.data, most=20)
            data = job.data if _affordable_steps(evidence, 20) == 20 else data
    if kernel.params.learned and not job.errors:
        lbfgs(evidence, data, 30, 1e-3, job.tick)
        job.errors = standard_errors(evidence, kernel, data, job.tick)


def _lift_noise(evidence: Evidence, data: Observations) -> float:
    """Move to a higher noise if that is better: far below its optimum the loss is too flat to descend."""
    current = float(evidence.log_noise.detach())
    losses = {current: evidence.value(data)}
    for level in (-16.0, -12.0, -9.0, -7.0, -5.0) if evidence.log_noise.requires_grad else ():
        if level > current + 2 and max(losses.values()) < min(losses.values()) + 1:
            evidence.log_noise.data.fill_(level)
            losses[level] = evidence.value(data)
    best = min(losses, key=losses.__getitem__)
    evidence.log_noise.data.fill_(best)
    return losses[best]


def _affordable_steps(evidence: Evidence, most: int) -> int:
    """How many evaluations like the last one fit into one stage."""
    return min(most, int(_STAGE_WORK / max(evidence.cost, 1.0)))


def _tolerance(data: Observations) -> float:
    return 0.05 + 3e-4 * len(data.values)
