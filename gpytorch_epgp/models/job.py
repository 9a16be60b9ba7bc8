"""The data of one `fit`, and setting a kernel up for it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..kernels import SolutionMean
from ..kernels.data_scales import SCAN_ROWS
from ..kernels.initialisation import adopt_units
from ..kernels.inputs import Observations
from ..spectral.tensors import nonzero
from .evidence import Evidence
from .field_gp import FieldGP, solution_kernels
from .optimise import Tick

_WORKING_ROWS = 2500
# With fewer points a learned constant would explain the data away, and leave no error bars.
_POINTS_FOR_A_MEAN = 5


@dataclass
class Job:
    """The measurements at three sizes: kernels are compared on `small`, trained on `working`, then on `data`.

    Attributes:
        sizes: A typical size of each output. All candidates share it, so that their losses compare.
        errors: The standard errors of the learned parameters.
    """

    data: Observations
    known_noise: Tensor | None
    tick: Tick
    sizes: Tensor | None = None
    errors: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.working = self.data.at_most(_WORKING_ROWS)
        self.small = self.working.at_most(SCAN_ROWS)

    @cached_property
    def flat_axes(self) -> set[int]:
        """The coordinates that have one value in all measurements, as time has in initial data."""
        low, high = self.working.coordinates.aminmax(dim=0)
        return {axis for axis, is_flat in enumerate((low == high).tolist()) if is_flat}

    @cached_property
    def flat_directions(self) -> int:
        """The number of directions, slanted ones too, in which the points do not extend."""
        centred = self.working.coordinates - self.working.coordinates[0]
        rank = torch.linalg.matrix_rank(centred / nonzero(centred.abs().amax(0)), rtol=1e-6)
        return centred.shape[1] - int(rank)

    @cached_property
    def is_scattered(self) -> bool:
        """Whether most points differ in every coordinate, unlike those of a grid or of fixed sensors."""
        return all(2 * len(column.unique()) > len(column) for column in self.working.coordinates.T)

    @cached_property
    def num_sensors(self) -> int:
        """The fewest lines, parallel to one axis, that hold all points: fixed sensors give one each."""
        points = self.working.coordinates
        return min(
            len((points * others).unique(dim=0)) for others in 1 - torch.eye(points.shape[1]).to(points)
        )

    @torch.no_grad()
    def prepare(self, kernel: Kernel) -> Evidence:
        """Give `kernel` a mean, and the units of the data less that mean."""
        x, parts = self.data.x, solution_kernels(kernel)
        kernel.to(x)
        mean = SolutionMean(parts[0], constant=len(self.small.x.unique(dim=0)) >= _POINTS_FOR_A_MEAN).to(x)
        evidence = Evidence(kernel, mean, x.new_ones(self.data.columns.num_outputs), self.known_noise)
        readings = mean.constant_outputs()
        if readings is not None:
            mean.place_constant(_starting_constant(readings, evidence.residual(self.data)))
        data = evidence.residual(self.data)
        if not data.values.any():  # The mean explains everything, and leaves only rounding to model.
            data = Observations(x, 1e-8 * self.data.y, data.columns)
        sizes = [adopt_units(part, data) for part in parts][0]
        self.sizes = evidence.sizes = sizes if self.sizes is None else self.sizes
        if readings is not None:
            mean.place_constant(mean.constant, 1 / nonzero((readings / self.sizes).norm(dim=1)))
        return evidence

    @staticmethod
    def model(evidence: Evidence, data: Observations) -> FieldGP:
        """The model of `evidence` on `data`, with enough noise that it can be factored."""
        while math.isinf(evidence.value(data)):
            if evidence.floor >= 1:
                evidence(data)  # Raises the failure itself, if there is one.
                raise RuntimeError(
                    "The evidence is not finite at any noise. Check the equation's parameters."
                )
            evidence.raise_floor()
        model = FieldGP(data.x, data.y, evidence.kernel, evidence.mean)
        model.noise = evidence.used_noise
        return model.eval()


def _starting_constant(readings: Tensor, data: Observations) -> Tensor:
    """The constant solution nearest to the outputs' means, or zero if chance could explain those."""
    centres = data.per_output(data.values).nan_to_num(0)
    spreads = data.per_output((data.values - centres[data.outputs]).square()).sqrt()
    # Weighing each output by its own spread makes the result independent of their units.
    weights = (1 / (spreads + 1e-9 * centres.abs())).nan_to_num(0, 0)
    is_real = (centres.abs() * data.outputs.bincount(minlength=len(centres)).sqrt() > 3 * spreads).any()
    return torch.linalg.pinv((readings * weights).T) @ (centres * weights * is_real)
