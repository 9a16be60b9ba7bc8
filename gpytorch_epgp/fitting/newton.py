"""Damped Newton steps on the evidence of a measure: average-information REML (Gilmour et al., 1995)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..kernels import MeasureKernel, SolutionMean
from ..linalg.ridge import Ridge
from ..observations.measurements import Observations
from ..observations.profile import NOISE_AVERSION
from ..spectral.density import CoefficientPrior
from .regression import Regression, regression
from .task import LEAST_NOISE, NUMERICAL_FAILURES, Task

_FIRST_DAMPING, _LEAST_DAMPING = 0.1, 0.01
_IDLE_DAMPER = 3.0  # Holds back the coefficients that no resolved node depends on.
_LONGEST_NOISE_STEP, _LONGEST_RAW_STEP = 7.0, 0.5  # Both are about logarithms.
_MAX_CONDITION = 1e12  # Up to here Cholesky gives the loss to a fraction of a nat. Beyond, QR does.


class Point(NamedTuple):
    """The flat vector of coefficients, log noise variances and raw parameters, and the regression there."""

    vector: Tensor
    loss: float
    ridge: Ridge
    rows: Regression
    noise: Tensor


class MeasureLoss:
    """The negative log evidence and log priors of the kernel's present nodes, on `data`.

    `parameters` are those that the features depend on. `scatter` is that of the log noise variances.
    """

    def __init__(
        self,
        kernel: MeasureKernel,
        mean: SolutionMean,
        task: Task,
        data: Observations,
        parameters: Sequence[Tensor],
        scatter: float,
    ) -> None:
        self.kernel, self.mean, self.task, self.data = kernel, mean, task, data
        self.parameters, self.scatter = parameters, scatter
        self.density, self.prior = kernel.density(), CoefficientPrior(len(kernel.system.coords), data.x)
        # The rows of the coefficients that act on some node. The others stay as they are.
        self.active = torch.cat([self.density.sectors.new_zeros(1), 1 + self.density.sectors.unique()])
        self.shape = (len(self.active), len(self.prior.mean))
        self.sizes = [math.prod(self.shape), len(task.sizes), len(parameters)]
        variances = self.prior.variances(len(self.active)).flatten()
        self.variances = nn.functional.pad(variances, (0, sum(self.sizes[1:])), value=1)
        self._max_condition = _MAX_CONDITION
        self._rows: tuple[Tensor, Regression] | None = None

    def vector(self, log_noise: Tensor) -> Tensor:
        parts = (self.kernel.offsets[self.active], log_noise, *self.parameters)
        return torch.cat([each.flatten() for each in parts])

    def assign(self, vector: Tensor) -> Tensor:
        """Put `vector` into the kernel, and return its log noise variances."""
        coefficients, log_noise, raw = vector.split(self.sizes)
        self.kernel.offsets = self.kernel.offsets.index_copy(0, self.active, coefficients.view(self.shape))
        for parameter, value in zip(self.parameters, raw, strict=True):
            parameter.copy_(value)
        return log_noise

    def at(self, vector: Tensor) -> Point | None:
        """The loss at `vector`, or None where it has none."""
        self.task.tick()
        log_noise, raw = self.assign(vector), vector.split(self.sizes)[2]
        noise = self.task.noise(log_noise) + LEAST_NOISE
        try:
            if self._rows is None or not torch.equal(self._rows[0], raw):
                arguments = (
                    self.data,
                    self.task.sizes,
                    self.parameters,
                    float(noise.min()),
                    self.task.errors,
                )
                self._rows = raw, regression(self.kernel, self.mean, *arguments)
            rows, coefficients = self._rows[1], self.prior.coefficients(self.kernel.offsets)
            ridge = rows.solve(self.density(coefficients).exp(), noise, self._max_condition)
        except NUMERICAL_FAILURES:
            return None
        self._max_condition *= not ridge.used_qr
        loss = ridge.loss + rows.compressed_loss(noise) + self._penalty(log_noise)
        return Point(vector, loss, ridge, rows, noise) if math.isfinite(loss) else None

    def rescaled(self, point: Point) -> Point:
        """`point` with all variances times the best factor. That is free, and Newton would creep there."""
        count = int(point.rows.counts.sum())
        factor = point.ridge.misfit / count
        is_free = self.task.known_noise is None and self.task.errors is None and not self.task.exact.any()
        if not is_free or not point.noise.min() * factor > 10 * LEAST_NOISE:
            return point
        vector, before = point.vector.clone(), self._penalty(self.assign(point.vector))
        vector[0] += math.log(factor)
        vector.split(self.sizes)[1].add_(math.log(factor))
        gain = count * (factor - 1 - math.log(factor)) / 2 + before - self._penalty(self.assign(vector))
        if gain < 0.02 * count:  # The constants' variance is scaled too, which only a clear gain can ignore.
            return point
        return Point(vector, point.loss - gain, point.ridge.scaled(factor), point.rows, point.noise * factor)

    def _penalty(self, log_noise: Tensor) -> float:
        penalty = self.task.noise_penalty(log_noise, self.scatter) + self.prior.penalty(self.kernel.offsets)
        return float(penalty) - self.kernel.params.log_prior()

    def derivatives(self, point: Point) -> tuple[Tensor, Tensor, Tensor]:
        """The gradient, the average information, and the curvature behind MacKay's update, which damps.

        With a = K^-1 y, the gradient is (tr K^-1 dK - a' dK a) / 2, and the information u' K^-1 u / 2
        for the changes u = dK a.
        """
        log_noise, ridge, rows, noise = self.assign(point.vector), point.ridge, point.rows, point.noise
        raw, gradient = self.kernel.offsets, torch.zeros_like(point.vector)
        damper, changes = gradient.outer(gradient), rows.values.outer(gradient)
        weights, resolution = ridge.weights * ridge.deviations, ridge.resolution
        excess, start = resolution - ridge.weights.square(), 0

        jacobian = self.density.jacobian(self.prior.coefficients(raw)).repeat_interleave(rows.widths, 0)
        places = torch.searchsorted(self.active, 1 + self.density.sectors).repeat_interleave(rows.widths)
        numbers = torch.arange(self.sizes[0], device=raw.device).view(self.shape)
        for place, length in torch.stack(places.unique_consecutive(return_counts=True), 1).tolist():
            span, both = slice(start, start := start + length), numbers[[0, place]].flatten()
            part = jacobian[span]
            gradient[both] += (excess[span] @ part).repeat(2) / 2
            changes[:, both] += (rows.features[:, span] @ (weights[span, None] * part)).repeat(1, 2)
            damper[both[:, None], both] += (part.T @ (resolution[span, None] * part)).repeat(2, 2) / 2

        own = slice(self.sizes[0], sum(self.sizes[:2]))
        members, learned = nn.functional.one_hot(rows.outputs, len(noise)).to(noise), log_noise.exp() / noise
        learned *= ~self.task.exact
        if self.task.known_noise is None:
            spare = rows.counts - (resolution.sum() if len(noise) == 1 else ridge.leverages @ members)
            gradient[own] = learned * (spare - ridge.residual.square() @ members) / 2
            changes[:, own] = members * learned * noise.sqrt() * ridge.residual.unsqueeze(-1)
            damper[own, own] = (learned * spare.clamp_min(0) / 2).diag()
        # For the parameters the information is Gauss-Newton's matrix, with the weights projected out.
        for place, slope in enumerate(rows.slopes, own.stop):
            gradient[place] = ridge.slope(*slope)
            changes[:, place] = math.sqrt(2) * (slope.features @ weights[slope.columns] - slope.values)

        whitened, priors = ridge.whiten(changes), self.kernel.params.prior_derivatives(self.parameters)
        precision = self.prior.precision(raw[self.active]).flatten()
        scatter = self.task.noise_precision(self.scatter)
        hessian = whitened.T @ whitened / 2 + torch.block_diag(precision.diag(), scatter, priors[1].diag())
        noise_slope = scatter @ log_noise + NOISE_AVERSION * log_noise.sigmoid() / len(noise)
        gradient += torch.cat([precision * raw[self.active].flatten(), noise_slope, priors[0]])
        damper.diagonal()[own.stop :] = hessian.diagonal()[own.stop :]
        damper.diagonal().add_(_IDLE_DAMPER / self.variances)
        return gradient, hessian, damper

    def coefficient_covariances(self, hessian: Tensor) -> Tensor:
        """Those (groups, K, K) of each group's coefficients, in Laplace's approximation."""
        ridge = (
            1e-2 / self.variances + 1e-12 * hessian.diagonal()
        )  # For what nothing holds, and for rounding.
        inverse = torch.cholesky_inverse(torch.linalg.cholesky_ex(hessian + ridge.diag()).L)
        blocks = inverse[: self.sizes[0], : self.sizes[0]].reshape(*self.shape, *self.shape)
        return self.prior.covariances(blocks, self.active, len(self.kernel.offsets))


def minimise(
    loss: MeasureLoss, log_noise: Tensor, steps: int, tolerance: float
) -> tuple[Point, Tensor, float]:
    """Levenberg-Marquardt, until a step gains under `tolerance`. Returns the end, its Hessian, the gain."""
    start = loss.at(loss.vector(log_noise))
    if start is None:
        raise RuntimeError("The evidence is not finite. Check the equation's parameters and the units.")
    start = point = loss.rescaled(start)
    (gradient, hessian, damper), damping = loss.derivatives(point), _FIRST_DAMPING
    for _ in range(steps):
        # A parameter that would go too far is held back alone, so that it does not slow the others.
        brakes = (
            nn.functional.pad(gradient.split(loss.sizes)[2].abs(), (sum(loss.sizes[:2]), 0))
            / _LONGEST_RAW_STEP
        )
        factor = torch.linalg.cholesky_ex(hessian + damping * damper + brakes.diag()).L
        step = -torch.cholesky_solve(gradient.unsqueeze(-1), factor).squeeze(-1)
        _, noise, raw = step.abs().split(loss.sizes)
        step /= torch.cat([noise / _LONGEST_NOISE_STEP, raw / _LONGEST_RAW_STEP]).max().clamp_min(1)
        expected = -float(step @ (gradient + hessian @ step / 2))
        if expected < tolerance:
            break
        trial = loss.at(point.vector + step)
        gain = -math.inf if trial is None else point.loss - (trial := loss.rescaled(trial)).loss
        damping *= 0.3 if gain > 0.6 * expected else 1.5 if gain > 0.2 * expected else 5
        damping = max(damping, _LEAST_DAMPING)
        if trial is not None and gain > 0:
            point, (gradient, hessian, damper) = trial, loss.derivatives(trial)
            if gain < tolerance:
                break
    loss.assign(point.vector)
    return point, hessian, start.loss - point.loss
