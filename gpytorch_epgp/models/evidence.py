"""The quantity that `fit` minimises."""

from __future__ import annotations

import math

import torch
from gpytorch.kernels import Kernel
from linear_operator.operators import (
    ConstantDiagLinearOperator,
    DiagLinearOperator,
    KroneckerProductDiagLinearOperator,
)
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor, nn

from ..kernels import SolutionMean
from ..kernels.data_scales import NOISE_AVERSION
from ..kernels.inputs import Observations
from ..linalg import ExactDenseOperator, LowRankOperator, as_exact
from ..spectral.features import OutOfRangeError

NUMERICAL_FAILURES = (NotPSDError, NanError, OutOfRangeError, torch.linalg.LinAlgError)

# The least noise variance, relative to the squared size of an output.
LEAST_NOISE = 1e-22
# The outputs' log noise variances are taken to scatter about their mean by this much.
_NOISE_SCATTER = 2.0


class Evidence(nn.Module):
    """The negative log evidence and log priors of a kernel and a mean, in nats, free of the data's units.

    Args:
        kernel: The kernel.
        mean: The mean.
        sizes: A typical size of each output.
        known_noise: The noise variance of each output, if it is not to be learned.

    Attributes:
        floor: The least noise variance, relative to the squared sizes.
        used_noise: The noise variances of the last evaluation.
    """

    def __init__(self, kernel: Kernel, mean: SolutionMean, sizes: Tensor, known_noise: Tensor | None) -> None:
        super().__init__()
        self.kernel, self.mean, self.sizes, self.known_noise = kernel, mean, sizes, known_noise
        self.log_noise = nn.Parameter(sizes.new_zeros(()), known_noise is None)
        self.log_ratios = nn.Parameter(torch.zeros_like(sizes), known_noise is None and len(sizes) > 1)
        self.floor, self.used_noise = LEAST_NOISE, sizes.square()
        self.cost = 0.0
        self._tethers: list[tuple[Tensor, Tensor, bool]] = []

    @property
    def relative_noise(self) -> float:
        """The smallest learned part of a noise variance, relative to the output's squared size."""
        return math.exp(float((self.log_noise + self.log_ratios).detach().min().clamp(-200, 200)))

    def set_noise(self, relative: float) -> None:
        self.log_noise.data.fill_(math.log(max(relative, LEAST_NOISE)))

    def raise_floor(self) -> None:
        """The answer to a failed factorisation."""
        self.floor = max(100 * self.floor, 1e-14)

    def tether(self, parameters: list[Tensor], together: bool = True) -> None:
        """Let these logarithms move only on evidence; with `together`, each one's entries move freely as one.

        The penalty is a Cauchy prior: it stops a few measurements from switching directions or branches off,
        and costs many measurements next to nothing.
        """
        self._tethers += [(parameter, parameter.detach().clone(), together) for parameter in parameters]

    def trainable(self) -> list[nn.Parameter]:
        return [parameter for parameter in self.parameters() if parameter.requires_grad]

    def residual(self, data: Observations) -> Observations:
        """`data` less the mean."""
        return Observations(data.x, data.y - self.mean(data.x).detach().reshape(data.y.shape), data.columns)

    def forward(self, data: Observations) -> Tensor:
        residual = (data.y - self.mean(data.x).reshape(data.y.shape)).flatten()
        covariance = as_exact(self.kernel(data.x))
        outputs, is_complete = data.outputs, bool(data.observed.all())
        if not is_complete:
            covariance, residual = covariance.select_rows(data.observed), residual[data.observed]
        rows = width = len(residual)
        noise = (self.log_noise + self.log_ratios).exp() * self.sizes.square()
        noise = (noise if self.known_noise is None else self.known_noise) + self.floor * self.sizes.square()
        if isinstance(covariance, LowRankOperator):
            width = covariance.root.shape[-1]
        else:
            # Rounding in a dense matrix acts as noise of this size, and Cholesky fails below it.
            covariance = ExactDenseOperator(covariance.to_dense())
            noise = noise + 1e-14 * rows**0.75 * data.per_output(covariance.diagonal()).nan_to_num(0)
        self.used_noise, self.cost = noise.detach(), rows * width * (min(rows, width) + 400.0)
        if is_complete and not data.columns.indexed:
            diagonal = self._periodic(noise, len(data.x))
            noisy = covariance + diagonal
        else:
            noisy = covariance.add_diagonal(noise[outputs])
        quadratic, log_determinant = noisy.inv_quad_logdet(residual.unsqueeze(-1), logdet=True)
        loss = (quadratic + log_determinant + rows * math.log(2 * math.pi)) / 2 - self.sizes.log()[
            outputs
        ].sum()
        for _, module, prior, closure, _ in self.kernel.named_priors():
            loss = loss - prior.log_prob(closure(module)).sum()
        for parameter, start, together in self._tethers:
            change = parameter - start
            loss = loss + (change - together * change.mean()).square().log1p().sum()
        loss = loss + NOISE_AVERSION * nn.functional.softplus(self.log_noise + self.log_ratios).mean()
        return loss + (self.log_ratios / _NOISE_SCATTER).square().sum() / 2

    @staticmethod
    def _periodic(noise: Tensor, points: int) -> KroneckerProductDiagLinearOperator:
        """In this form the operator sees that the noise depends on the output alone."""
        return KroneckerProductDiagLinearOperator(
            ConstantDiagLinearOperator(noise.new_ones(1), points), DiagLinearOperator(noise)
        )

    @torch.no_grad()
    def value(self, data: Observations) -> float:
        """The loss, or infinity where it cannot be computed."""
        try:
            loss = float(self(data))
        except NUMERICAL_FAILURES:
            return math.inf
        return loss if math.isfinite(loss) else math.inf

    def value_and_gradient(self, data: Observations) -> tuple[float, Tensor | None]:
        """The loss and its flat gradient in `trainable`, or infinity and None."""
        try:
            with torch.enable_grad():
                loss = self(data)
                gradients = torch.autograd.grad(loss, self.trainable(), materialize_grads=True)
        except NUMERICAL_FAILURES:
            return math.inf, None
        gradient = torch.cat([each.flatten() for each in gradients])
        return (
            (float(loss.detach()), gradient)
            if loss.isfinite() and gradient.isfinite().all()
            else (math.inf, None)
        )
