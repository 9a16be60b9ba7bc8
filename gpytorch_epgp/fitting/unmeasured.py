"""The error bars of a field that its conditions alone give."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..linalg.dense import identity
from ..linalg.ridge import Ridge
from .boundary_problem import Solution
from .collocation import root_mean_square
from .refinement import Attempt, Refinement

_SKETCH = 64  # Random columns that stand for the error of a field that is determined.
_OPEN = 1e-3  # A posterior deviation of this share of the prior's is more than the misfit explains.
_LOOSENESS, _AMPLIFICATION = 20.0, 5.0
_IN_STEP = 0.2  # A tenth of the noise leaves at most this share of a deviation that is all due to it.
_LEAST_MISFIT, _COARSE_NOISE = 1e-13, 3e-6
_MISFIT_GAIN, _AMPLIFIED = 2.0, 0.1  # The error inside, and that of weakly seen solutions, per misfit.
_SLOW_GAIN = 10.0  # The change counts in full unless the misfit fell by more than this.
_CHANGE_NOISE = 0.1  # The change between two dictionaries is followed to this share of its size.


def weights_and_root(refinement: Refinement, seed: int) -> tuple[Tensor, Tensor]:
    """The mean (F,) of the dictionary's weights, and a root (F, R) of the covariance of its error.

    That has three parts: what the conditions leave open, their misfit, and the change since another
    dictionary.
    """
    found, fields = refinement.best, refinement.probed_features()
    solution, deviations = found.solution, found.solution.deviations
    misfit = max(found.misfit, _LEAST_MISFIT) * found.reference
    first_sketch, second_sketch = _sketches(deviations, seed)

    # The dictionary meets the conditions no closer for what they leave open than it does for the field.
    loose = found.problem.solve(max(_LOOSENESS * misfit, _COARSE_NOISE * found.amplitude))
    if _is_open(found, loose, fields, first_sketch):
        solution = _with_largest_ridge(found, loose)
        left_open = loose.root_times(identity(len(deviations), deviations)).mul_(solution.weight_size)
    else:
        gain = _AMPLIFIED * misfit * math.sqrt(len(found.problem.rows)) / solution.noise
        left_open = max(gain, 1.0) * solution.root_times(first_sketch)

    missed = _MISFIT_GAIN * misfit / found.amplitude * deviations.unsqueeze(-1) * second_sketch
    parts = [left_open, missed]
    if refinement.rival is not None:
        # If the other dictionary was far worse, the change is mostly its own error.
        rival_misfit, rival_fields = refinement.rival
        share = min(math.sqrt(_SLOW_GAIN * found.misfit / rival_misfit), 1.0) if rival_misfit else 1.0
        parts.append(_weights_of(share * (rival_fields - found.fields), fields, deviations))
    return solution.weights, torch.cat(parts, 1)


def _is_open(found: Attempt, loose: Solution, fields: Tensor, sketch: Tensor) -> bool:
    """Whether the deviations at the probes are more than the noise of `loose` explains."""
    prior = (fields * loose.deviations).norm(dim=-1)

    def share(solution: Solution) -> float:
        return float(((fields @ solution.root_times(sketch)).norm(dim=-1) / prior).nan_to_num(0).max())

    if share(loose) <= max(_OPEN, _AMPLIFICATION * loose.noise / found.amplitude):
        return False
    # What is held weakly, as a pressure is by one point, still shrinks in step with the noise.
    tight = found.problem.solve(loose.noise / 10)
    return share(tight) > _IN_STEP * share(loose)


def _sketches(like: Tensor, seed: int) -> Tensor:
    """Two random matrices S (F, sketch), for which S S^T is about the identity."""
    generator = torch.Generator().manual_seed(seed)
    normal = torch.randn(2, len(like), _SKETCH, generator=generator, dtype=torch.float64, device="cpu")
    return normal.to(like) / math.sqrt(_SKETCH)


def _with_largest_ridge(found: Attempt, loose: Solution) -> Solution:
    """The solution with the largest ridge that costs little. A smaller one makes an open field wild."""
    best = found.solution
    if loose.misfit < 2 * best.misfit:
        return loose
    for share in (1e-1, 1e-2, 1e-3, 1e-4):
        if (noise := share * best.misfit) < 3 * best.noise:
            break
        if (solution := found.problem.solve(noise)).misfit < 2 * best.misfit:
            return solution
    return best


def _weights_of(change: Tensor, fields: Tensor, deviations: Tensor) -> Tensor:
    """Those (F, 1) of a solution that is about `change` (probes, fields) at the probes."""
    size, features = root_mean_square(change.flatten()), fields.flatten(0, 1)
    if not size:
        return 0 * deviations.unsqueeze(-1)
    # A change is mostly fine detail, so the prior is far wider than its size.
    variances = deviations.square() / (features * deviations).square().sum(1).mean() * 1e4
    ridge = Ridge(features, change.flatten() / size, variances, change.new_tensor([_CHANGE_NOISE**2]))
    return size * (ridge.weights * ridge.deviations).unsqueeze(-1)
