"""What one call of `fit` is given, and what each way of training returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from gpytorch.kernels import Kernel
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from ..kernels import SolutionKernel, SolutionMean
from ..kernels.composite import solution_kernels
from ..kernels.hyperparameters import log_priors
from ..linalg.dense import identity
from ..models.field_gp import FieldGP
from ..observations.measurements import Observations
from ..observations.profile import NOISE_AVERSION
from ..observations.reading_errors import ReadingErrors
from ..spectral.features import OutOfRangeError

NUMERICAL_FAILURES = (NotPSDError, NanError, OutOfRangeError, torch.linalg.LinAlgError)

# The least noise variance, relative to the squared size of an output. QR is accurate down to it.
LEAST_NOISE = 1e-22
# The outputs' log noise variances are taken to scatter about their mean by this much.
NOISE_SCATTER = 2.0
# With fewer points their average would explain the data away, and leave no error bars.
_POINTS_FOR_A_MEAN = 5
# With fewer values an output has the relative noise of the others, to within this scatter.
_VALUES_FOR_A_NOISE, _SCARCE_SCATTER = 8, 0.1
_EXACT_NOISE = 1e-14  # The relative variance of exact outputs: as little as corners and rounding allow.
_LEAST_VARIATION = 0.2  # A field's least size, as a share of the stated noise of the readings' mean.

Tick = Callable[[], object]  # Called once per factorisation, for the progress bar.


class Fitted(NamedTuple):
    """A trained prior.

    Attributes:
        noise: The noise variance of each output.
        loss: The negative log evidence of the data that it was trained on, in the outputs' sizes.
        covariance: That of the learned parameters' raw values.
    """

    kernel: Kernel
    mean: SolutionMean
    noise: Tensor
    loss: float
    covariance: Tensor
    errors: ReadingErrors | None = None

    def model(self, data: Observations) -> FieldGP:
        model = FieldGP(data, None, self.kernel, self.mean, self.errors, data.noise_scales)
        model.noise = self.noise
        return model.eval()


@dataclass(frozen=True)
class Request:
    """The measurements, without empty rows, and the caller's wishes.

    Attributes:
        known_noise: The noise variance of each output, if it is not to be learned.
        errors: The offsets and the discrepancy of the readings, if they are to be learned.
    """

    data: Observations
    known_noise: Tensor | None
    seed: int
    tick: Tick
    errors: ReadingErrors | None

    def task_for(self, kernel: Kernel, has_constant: bool = True) -> tuple[Task, SolutionMean]:
        """Give `kernel` the units of the data less a mean. Returns the task in those units, and the mean."""
        data, parts = self.data, solution_kernels(kernel.to(self.data.x))
        log_priors(parts[0].params)  # A start that they rule out is an error.
        has_constant &= len(data.at_most(1000).x.unique(dim=0)) >= _POINTS_FOR_A_MEAN
        mean = SolutionMean(parts[0], constant=has_constant).to(data.x)
        if parts[0].general_system.has_source and not parts[0].is_conditioned:
            parts[0].adopt_units(data)
            parts[0].centre_particular_solution()
        mean.centre_on(data)
        variation = self.variation(mean)
        sizes = [part.adopt_units(variation) for part in parts][0]
        of_outputs = parts[0].typical_sizes(variation).outputs if data.columns != parts[0].columns else sizes
        if mean.constants is not None:
            mean.place_constant(mean.constant, mean.constant_units(of_outputs))
        if self.errors is not None:
            self.errors.to(data.x).adopt_units(parts[0].context().origin, parts[0].space.frame.unit, sizes)
        return Task(data, self.known_noise, self.seed, self.tick, self.errors, sizes, of_outputs), mean

    def variation(self, mean: SolutionMean) -> Observations:
        """What the field's size is taken from. It is not far below the noise of the readings' mean."""
        residual = mean.residual(self.data)
        if self.known_noise is not None:
            outputs = residual.outputs
            least = _LEAST_VARIATION**2 * self.known_noise / outputs.bincount(minlength=len(self.known_noise))
            is_hidden = residual.per_output(residual.values.square()) < least
            values = torch.where(is_hidden[outputs], least.sqrt()[outputs], residual.values)
            residual = residual.with_values(values)
        # If the mean explains everything, it leaves only rounding to model.
        return residual if residual.values.any() else replace(self.data, y=1e-8 * self.data.y)


@dataclass(frozen=True)
class Task(Request):
    """A request, with typical sizes. Rival kernels share it, so that their losses compare.

    Attributes:
        sizes: Those of each class of readings: of each output, or of each kind of sensor.
        output_sizes: Those of the kernel's outputs.
    """

    sizes: Tensor
    output_sizes: Tensor

    @cached_property
    def exact(self) -> Tensor:
        """The outputs that have one value throughout, as boundary conditions do. They get no noise."""
        return self.data.are_level() & (self.known_noise is None)

    @cached_property
    def scarce(self) -> Tensor:
        """The outputs with too few values to have a noise of their own."""
        return self.data.outputs.bincount(minlength=len(self.sizes)) < _VALUES_FOR_A_NOISE

    @property
    def constant_size(self) -> float:
        """How many times `sizes` a constant may differ from the mean's: by a stated noise at least."""
        if self.known_noise is None:
            return 1.0
        shares = self.known_noise.sqrt() / self.sizes
        return max(float(shares[self.data.outputs.unique()].min()), 1.0)

    def add_constants(self, kernel: SolutionKernel, mean: SolutionMean) -> None:
        """Have `kernel` allow for a constant that differs from the mean's by about the data's size."""
        mean = mean if mean.constants is not None else SolutionMean(kernel).to(self.sizes)
        if mean.constants is not None:
            kernel.add_constants(self.constant_size * mean.constant_units(self.output_sizes))

    def noise(self, log_noise: Tensor) -> Tensor:
        """The outputs' relative noise variances, for these learned logarithms."""
        if self.known_noise is not None:
            return self.known_noise / self.sizes.square()
        return torch.where(self.exact, _EXACT_NOISE, log_noise.exp())

    def noise_precision(self, scatter: float) -> Tensor:
        """That of the prior which holds the log noise variances near the mean of the well measured ones."""
        leads = ~self.exact & ~self.scarce
        leads = leads if leads.any() else torch.ones_like(leads)
        centred = identity(len(leads), self.sizes) - leads.double() / leads.sum()
        weights = torch.full_like(self.sizes, scatter).masked_fill(self.scarce, min(scatter, _SCARCE_SCATTER))
        return centred.T * (~self.exact / weights.square()) @ centred

    def noise_penalty(self, log_noise: Tensor, scatter: float = NOISE_SCATTER) -> Tensor:
        """The negative log prior of the outputs' log noise variances, relative to their squared sizes."""
        spread = log_noise @ self.noise_precision(scatter) @ log_noise / 2
        return spread + NOISE_AVERSION * torch.nn.functional.softplus(log_noise).mean()
