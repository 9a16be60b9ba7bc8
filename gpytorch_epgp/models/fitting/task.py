"""What one call of `fit` is given, and what each way of training returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from gpytorch.kernels import Kernel
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from ...kernels import SolutionKernel, SolutionMean
from ...kernels.data_scales import NOISE_AVERSION
from ...kernels.inputs import Observations
from ...spectral.features import OutOfRangeError
from ..field_gp import FieldGP, solution_kernels

NUMERICAL_FAILURES = (NotPSDError, NanError, OutOfRangeError, torch.linalg.LinAlgError)

# The least noise variance, relative to the squared size of an output. QR is accurate down to it.
LEAST_NOISE = 1e-22
# The outputs' log noise variances are taken to scatter about their mean by this much.
NOISE_SCATTER = 2.0
# With fewer points their average would explain the data away, and leave no error bars.
_POINTS_FOR_A_MEAN = 5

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

    def model(self, data: Observations) -> FieldGP:
        model = FieldGP(data.x, data.y, self.kernel, self.mean)
        model.noise = self.noise
        return model.eval()


@dataclass
class Task:
    """The measurements, without empty rows, and the caller's wishes.

    Attributes:
        known_noise: The noise variance of each output, if it is not to be learned.
        sizes: A typical size of each output. All kernels share it, so that their losses compare.
    """

    data: Observations
    known_noise: Tensor | None
    seed: int
    tick: Tick

    def prepare(self, kernel: Kernel) -> SolutionMean:
        """Give `kernel` the units of the data less a mean, and return that mean."""
        data, parts = self.data, solution_kernels(kernel)
        kernel.to(data.x)
        has_constant = len(data.at_most(1000).x.unique(dim=0)) >= _POINTS_FOR_A_MEAN
        mean = SolutionMean(parts[0], constant=has_constant).to(data.x)
        mean.centre_on(data)
        residual = mean.residual(data)
        if not residual.values.any():  # The mean explains everything, and leaves only rounding to model.
            residual = Observations(data.x, 1e-8 * data.y, data.columns)
        sizes = [part.adopt_units(residual) for part in parts][0]
        self.sizes: Tensor = getattr(self, "sizes", sizes)
        if mean.constants is not None:
            mean.place_constant(mean.constant, mean.constant_units(self.sizes))
        return mean

    def add_constants(self, kernel: SolutionKernel, mean: SolutionMean) -> None:
        """Have `kernel` allow for a constant that differs from the mean's by about the data's size."""
        mean = mean if mean.constants is not None else SolutionMean(kernel).to(self.sizes)
        if mean.constants is not None:
            kernel.add_constants(mean.constant_units(self.sizes))

    @property
    def relative_noise(self) -> Tensor | None:
        return None if self.known_noise is None else self.known_noise / self.sizes.square()


def noise_penalty(log_noise: Tensor, scatter: float = NOISE_SCATTER) -> Tensor:
    """The negative log prior of the outputs' log noise variances, relative to their squared sizes."""
    spread = ((log_noise - log_noise.mean()) / scatter).square().sum() / 2
    return spread + NOISE_AVERSION * torch.nn.functional.softplus(log_noise).mean()
