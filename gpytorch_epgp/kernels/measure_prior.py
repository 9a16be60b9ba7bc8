"""The prior of a `MeasureKernel`'s coefficients, as a distribution that GPyTorch and Pyro can use."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from gpytorch.priors import Prior
from torch import Tensor, nn
from torch.distributions import Distribution, constraints

from ..spectral.density import CoefficientPrior


class MeasurePrior(Prior):
    """`CoefficientPrior` for `offsets` (..., rows, K). `log_prob` leaves out the constant.

    It can be sampled once `expand` has given it the shape of `offsets`, as Pyro does. Until then
    sampling raises NotImplementedError.
    """

    arg_constraints: dict[str, constraints.Constraint] = {}
    support = constraints.independent(constraints.real, 2)
    # Tracing reads every attribute, and stumbles over the NotImplementedError that these would inherit.
    mean = mode = variance = stddev = property()

    def __init__(self, num_coords: int) -> None:
        nn.Module.__init__(self)
        self.num_coords = num_coords

    def log_prob(self, x: Tensor) -> Tensor:
        return -CoefficientPrior(self.num_coords, x).penalty(x)

    def expand(self, batch_shape: Sequence[int]) -> MeasurePrior:
        return _ShapedPrior(self.num_coords, torch.Size(batch_shape))

    def __repr__(self) -> str:
        return "MeasurePrior()"


class _ShapedPrior(MeasurePrior):
    has_rsample = True

    def __init__(self, num_coords: int, shape: torch.Size) -> None:
        super().__init__(num_coords)
        Distribution.__init__(self, shape[:-2], shape[-2:], validate_args=False)

    def expand(self, batch_shape: Sequence[int]) -> MeasurePrior:
        return _ShapedPrior(self.num_coords, torch.Size(batch_shape) + self.event_shape)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        normal = torch.randn(*sample_shape, *self.batch_shape, *self.event_shape, dtype=torch.float64)
        return CoefficientPrior(self.num_coords, normal).draw(normal)
