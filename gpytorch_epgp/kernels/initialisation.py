"""Setting a kernel's units, frequencies and variances from measurements."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import sympy as sp
import torch
from linear_operator import to_dense
from torch import Tensor

from ..spectral.features import OutOfRangeError
from .data_scales import Profile, bounding_box, natural_sizes, profile_evidence
from .hyperparameters import set_constrained
from .inputs import Observations

if TYPE_CHECKING:
    from .base import SolutionKernel


@torch.no_grad()
def adopt_units(kernel: SolutionKernel, data: Observations) -> Tensor:
    """Set the box and the field sizes from `data`, and return a typical size of each output."""
    frame = kernel.space.frame
    if kernel.options["domain"] is None:
        box = bounding_box(data.coordinates)
        for wall in kernel.system.walls:  # A margin beyond a wall would only waste the kernel's range.
            side = int(wall.position >= data.coordinates[:, wall.axis].mean())
            edge = data.coordinates[:, wall.axis].aminmax()[side]
            box[side, wall.axis] = (max if side else min)(wall.position, float(edge))
        with _frozen_values_kept(kernel):
            frame.set_box(box)
    symbols = [*kernel.system.frequencies, *map(sp.Symbol, kernel.params.learned)]
    measured = data.per_output(data.values.square()).sqrt()
    fields, outputs = natural_sizes(
        kernel.general_system.matrix, kernel.output_matrix, symbols, kernel.sheets, kernel.context(), measured
    )
    frame.field_scale.copy_(fields)
    return outputs


@torch.no_grad()
def scan_spread(kernel: SolutionKernel, data: Observations, sizes: Tensor) -> Profile:
    """Spread the frequencies as widely as the evidence prefers, and scale the variances to the data."""
    best, chosen = Profile(math.inf, 1.0, 1.0), 0
    for step in range(16 if any(sheet.dimension for sheet in kernel.sheets) else 1):
        with _frozen_values_kept(kernel):
            kernel.set_spread(2.0 ** (step - 1))
        profile = profile_kernel(kernel, data, sizes)
        # A tie means that the data looks like noise so far, or cannot tell.
        if profile.loss < best.loss - 0.5:
            best, chosen = profile, step
        elif step > chosen + (1 if best.noise < 0.3 else 5):
            break
    with _frozen_values_kept(kernel):
        kernel.set_spread(2.0 ** (chosen - 1))
        set_constrained(kernel, "variance", kernel.variance * best.amplitude, clamp=True)
    return best


@contextmanager
def _frozen_values_kept(kernel: SolutionKernel) -> Iterator[None]:
    """A hyperparameter that the user has frozen keeps its value, in the user's units."""
    names = [n for n in ("scale", "shift", "frequencies", "variance") if hasattr(kernel, f"raw_{n}")]
    values = {n: getattr(kernel, n).clone() for n in names if not getattr(kernel, f"raw_{n}").requires_grad}
    yield
    for name, value in values.items():
        setattr(kernel, name, value)


@torch.no_grad()
def profile_kernel(
    kernel: SolutionKernel, data: Observations, sizes: Tensor, least_noise: float = 1e-10
) -> Profile:
    """The evidence of `data` at the best overall amplitude and noise; of the first kernel in a batch."""
    try:
        covariance = to_dense(kernel.forward(data.x, data.x))
    except OutOfRangeError:
        return Profile(math.inf, 1.0, 1.0)
    return profile_evidence(covariance.reshape(-1, *covariance.shape[-2:])[0], data, sizes, least_noise)
