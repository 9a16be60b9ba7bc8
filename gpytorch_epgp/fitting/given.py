"""Training a kernel that the user chose, by descent on its evidence."""

from __future__ import annotations

import math
from functools import partial

from gpytorch.kernels import Kernel
from torch import Tensor

from ..kernels import EPGPKernel, SEPGPKernel, SolutionKernel, SolutionMean
from ..kernels.composite import solution_kernels
from ..linalg.descent import adam, lbfgs
from ..observations.measurements import Observations
from ..observations.profile import SCAN_ROWS, profile_of
from .objective import Objective
from .parameters import numerical_covariance, rough_loss, scan_parameters
from .task import LEAST_NOISE, Fitted, Task

# Multiplications to spend on one stage of training. Counting them, and not seconds, keeps fits repeatable.
_STAGE_WORK = 1e11
WORKING_ROWS = 2500  # Most steps are taken on this many measurements, and the affordable rest on all.
EXPLORING_NOISE = 1e-4  # While frequencies wander, the relative noise variance stays above this.
_TOLERANCE, _TOLERANCE_PER_ROW = 0.05, 3e-4  # In nats.
_LOG_NOISES = (-16.0, -12.0, -9.0, -7.0, -5.0)  # Tried where the loss is flat in the noise.


def train(kernel: Kernel, mean: SolutionMean, task: Task) -> Fitted:
    """Scan for a start, and descend. The kernel is one of this package's, or any that holds one."""
    objective, parts = Objective(kernel, mean, task), solution_kernels(kernel)
    small = task.data.at_most(SCAN_ROWS)
    for part in parts:
        profile = part.scan_spread(objective.mean.residual(small), task.sizes)
        # A wrong parameter makes the data look like noise, which says nothing about the spread: so twice.
        for _ in range(2 if part.params.learned else 0):
            moved = scan_parameters(part.params, partial(rough_loss, part, mean, task), task.tick)
            profile = part.scan_spread(objective.mean.residual(small), task.sizes)
            if not moved:
                break
    if kernel is not parts[0]:
        profile = profile_of(small.covariance(kernel).to_dense(), mean.residual(small), task.sizes)
    objective.set_noise(profile.noise)
    for part in parts:
        if isinstance(part, EPGPKernel):
            objective.add_cauchy_priors([part.raw_scale, part.raw_variance], free_mean=True)
            shape = [getattr(part, name) for name in ("raw_tails", "raw_shift") if hasattr(part, name)]
            objective.add_cauchy_priors(shape, free_mean=False)
    if any(isinstance(part, SEPGPKernel) for part in parts):
        explore(objective, task, 200)
        converge(objective, task, EXPLORING_NOISE)
    else:
        _lift_noise(objective, small)
        _descend(objective, small, 80)
        if len(small.values) < len(task.data.values):
            _descend(objective, task.data.at_most(WORKING_ROWS), 80)
    return finish(objective, task)


def explore(objective: Objective, task: Task, most: int) -> None:
    """Let randomly drawn frequencies move together, which finds what picking them one by one can miss."""
    objective.floor, data = EXPLORING_NOISE, task.data.at_most(WORKING_ROWS)
    objective.set_noise(0.1)
    # With few measurements, a free constant or an output written off as noise would soak up the signal.
    held = [p for p in (objective.log_ratios, *objective.mean.parameters()) if p.requires_grad]
    for parameter in held:
        parameter.requires_grad_(False)
    objective.minimise(adam, data, _affordable_steps(objective, data, most))
    for parameter in held:
        parameter.requires_grad_(True)


def converge(objective: Objective, task: Task, floor: float) -> None:
    """Train learned frequencies under a noise floor that falls from `floor`, while the noise follows it.

    At low noise the evidence has narrow valleys, which are easier to follow than to find.
    """
    while True:
        objective.floor = floor
        objective.set_noise(max(math.exp(min(float(objective.log_noise), 10)), floor))
        _descend(objective, task.data.at_most(WORKING_ROWS), 200)
        if floor <= LEAST_NOISE or objective.floor > floor or objective.relative_noise > 30 * floor:
            return
        objective.set_noise(objective.relative_noise / 10)
        floor = max(floor * EXPLORING_NOISE, LEAST_NOISE)


def finish(objective: Objective, task: Task, covariance: Tensor | None = None) -> Fitted:
    """Adapt to all the data, and find the `covariance` of the equation's parameters if it is not known."""
    kernel, data = solution_kernels(objective.kernel)[0], task.data.at_most(WORKING_ROWS)
    growth = len(task.data.values) / len(data.values)
    if growth > 1 and (steps := _affordable_steps(objective, data, 1000) / growth) >= 2:
        _descend(objective, task.data, 20)
        data = task.data if steps >= 20 else data
    if covariance is None:
        covariance = numerical_covariance(objective, kernel, data)
    loss = objective.feasible_loss(task.data)
    if math.isinf(loss):
        objective(task.data)  # Raises the failure itself, if there is one.
        raise RuntimeError("The evidence is not finite at any noise. Check the equation's parameters.")
    if isinstance(objective.kernel, SolutionKernel):
        task.add_constants(kernel, objective.mean)
    return Fitted(objective.kernel, objective.mean, objective.used_noise, loss, covariance, task.errors)


def _descend(objective: Objective, data: Observations, most: int) -> None:
    if (steps := _affordable_steps(objective, data, most)) >= 2:
        objective.minimise(lbfgs, data, steps, _TOLERANCE + _TOLERANCE_PER_ROW * len(data.values))


def _lift_noise(objective: Objective, data: Observations) -> None:
    """Move to a higher noise if that is better: far below its optimum the loss is too flat to descend."""
    current = float(objective.log_noise)
    losses = {current: objective.evaluate(data)[0]}
    for level in _LOG_NOISES if objective.log_noise.requires_grad else ():
        if level > current + 2 and max(losses.values()) < min(losses.values()) + 1:
            objective.log_noise.fill_(level)
            losses[level] = objective.evaluate(data)[0]
    objective.log_noise.fill_(min(losses, key=losses.__getitem__))


def _affordable_steps(objective: Objective, data: Observations, most: int) -> int:
    objective.feasible_loss(data)
    return min(most, int(_STAGE_WORK / max(objective.cost, 1.0)))
