"""The evidence of any GPyTorch kernel, as a loss for autograd."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import torch
from gpytorch.kernels import Kernel
from linear_operator import operators
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector

from ..kernels import SolutionMean
from ..kernels.hyperparameters import log_priors
from ..linalg import ExactDenseOperator, LowRankOperator
from ..observations.measurements import Observations
from .task import LEAST_NOISE, NUMERICAL_FAILURES, Task

_FEATURE_COST = 400  # Computing a feature at a point takes about as long as so many multiplications.


class Objective(nn.Module):
    """The negative log evidence and log priors of a kernel and a mean, in nats, free of the data's units.

    Attributes:
        floor: The least noise variance, relative to the squared sizes.
        used_noise: The noise variances of the last evaluation.
        cost: The multiplications of the last evaluation.
    """

    def __init__(self, kernel: Kernel, mean: SolutionMean, task: Task) -> None:
        super().__init__()
        self.kernel, self.mean, self.errors, self.task = kernel, mean, task.errors, task
        self.sizes, is_learned = task.sizes, task.known_noise is None
        self.log_noise = nn.Parameter(self.sizes.new_zeros(()), is_learned)
        self.log_ratios = nn.Parameter(torch.zeros_like(self.sizes), is_learned and len(self.sizes) > 1)
        self.floor, self.used_noise, self.cost = LEAST_NOISE, self.sizes.square(), 0.0
        self._cauchy: list[tuple[Tensor, Tensor, bool]] = []

    @property
    def relative_noise(self) -> float:
        """The smallest of `used_noise`, relative to the output's squared size."""
        return float((self.used_noise / self.sizes.square()).min())

    def set_noise(self, relative: float) -> None:
        self.log_noise.data.fill_(math.log(max(relative, LEAST_NOISE)))

    def add_cauchy_priors(self, parameters: list[Tensor], free_mean: bool) -> None:
        """About the present values. They stop few measurements from switching a direction or branch off."""
        self._cauchy += [(parameter, parameter.detach().clone(), free_mean) for parameter in parameters]

    def trainable(self) -> list[nn.Parameter]:
        return [parameter for parameter in self.parameters() if parameter.requires_grad]

    def forward(self, data: Observations) -> Tensor:
        residual, covariance = data.less(self.mean).y.flatten()[data.observed], data.covariance(self.kernel)
        outputs, is_complete = data.outputs, bool(data.observed.all())
        rows = width = len(residual)
        noise = (self.task.noise(self.log_noise + self.log_ratios) + self.floor) * self.sizes.square()
        if self.errors is not None:
            covariance = covariance + LowRankOperator(self.errors.at()(data))
        if isinstance(covariance, LowRankOperator):
            width = covariance.root.shape[-1]
        else:
            # Rounding in a dense matrix acts as noise of this size, and Cholesky fails below it.
            covariance = ExactDenseOperator(covariance.to_dense())
            noise = noise + 1e-14 * rows**0.75 * data.per_output(covariance.diagonal()).nan_to_num(0)
        feature_cost = _FEATURE_COST * len(data.all_coordinates) / len(data.x)
        self.used_noise, self.cost = noise.detach(), rows * width * (min(rows, width) + feature_cost)
        # In this form the operator sees the noise's period.
        if is_complete and not data.columns.indexed and data.noise_scales is None:
            ones = operators.ConstantDiagLinearOperator(noise.new_ones(1), len(data.x))
            diagonal = operators.KroneckerProductDiagLinearOperator(ones, operators.DiagLinearOperator(noise))
            noisy = covariance + diagonal
        else:
            noisy = covariance.add_diagonal(noise[outputs] * data.scales.square())
        loss = (sum(noisy.inv_quad_logdet(residual[:, None], logdet=True)) + rows * math.log(2 * math.pi)) / 2
        loss = loss - log_priors(self.kernel)
        if self.errors is not None:
            loss = loss + self.errors.penalty()
        for parameter, start, free_mean in self._cauchy:
            change = parameter - start
            loss = loss + (change - free_mean * change.mean()).square().log1p().sum()
        return (
            loss - self.sizes.log()[outputs].sum() + self.task.noise_penalty(self.log_noise + self.log_ratios)
        )

    def evaluate(self, data: Observations, point: Tensor | None = None) -> tuple[float, Tensor | None]:
        """The loss, and at a `point` its gradient; infinity and None where they cannot be computed."""
        self.task.tick()
        parameters = [] if point is None else self.assign(point)
        try:
            with torch.set_grad_enabled(bool(parameters)):
                loss = self(data)
                slopes = torch.autograd.grad(loss, parameters, materialize_grads=True) if parameters else ()
        except NUMERICAL_FAILURES:
            return math.inf, None
        flat = torch.cat([loss.new_zeros(0), *(each.flatten() for each in slopes)])
        return (float(loss.detach()), flat) if loss.isfinite() and flat.isfinite().all() else (math.inf, None)

    def feasible_loss(self, data: Observations) -> float:
        """The loss, with the noise floor raised until it can be computed."""
        while math.isinf(loss := self.evaluate(data)[0]) and self.floor < 1:
            self.floor = max(100 * self.floor, 1e-14)
        return loss

    def minimise(self, method: Callable[..., Tensor], data: Observations, *arguments: float) -> None:
        """Go where a `method` of `linalg.descent` leads."""
        if self.trainable():
            start = parameters_to_vector(self.trainable())
            self.assign(method(partial(self.evaluate, data), start, *arguments))

    def assign(self, point: Tensor) -> list[nn.Parameter]:
        parameters = self.trainable()
        for parameter, values in zip(parameters, point.split([p.numel() for p in parameters]), strict=True):
            parameter.data.copy_(values.view_as(parameter))
        return parameters
