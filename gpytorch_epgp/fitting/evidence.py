"""The evidence of measurements given conditions, with its gradient and average information.

The information is that of average-information REML (Gilmour, Thompson and Cullis, 1995).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..kernels.parameters import assign_scalars, log_prior_derivatives
from ..linalg.ridge import Ridge
from ..observations.profile import NOISE_AVERSION
from .regression import Model, Regression, regression
from .task import LEAST_NOISE, NOISE_SCATTER, NUMERICAL_FAILURES, Task
from .variances import Variances

_IDLE_DAMPER = 3.0  # Holds back the coefficients that no resolved node depends on.
_MAX_CONDITION = 1e12  # Up to here Cholesky gives the loss to a fraction of a nat. Beyond, QR does.
# Nats for each e-fold by which the conditions' noise variance exceeds its least value, and for each by which
# the conditions are larger than the prior and that noise expect.
_LOOSENESS_COST, _SURPRISE_COST = 2.0, 6.0
_VISIBLE = 0.1  # Combinations of conditions with a lower ratio of signal to noise say nothing.


class Given(NamedTuple):
    """Conditions, which the evidence takes as given.

    Attributes:
        least_noise, first_noise: The variance of a row's noise is the least one and a learned part.
        deviations: Those (F,) of weights large enough to show every combination of rows that matters.
        features: The dictionary's (rows, F) at the parameters of the first evaluation, if they are known.
    """

    model: Model
    least_noise: float
    first_noise: float
    deviations: Tensor
    num_rows: int
    features: Tensor | None = None


class Point(NamedTuple):
    """The regression at one `vector` of coefficients, log noise variances and raw parameters.

    Attributes:
        rows: Any conditions, and then the measurements.
        ridge: The regression on all of `rows`.
        prior: That on the conditions alone, if there are any.
        noise: The variance of each class: of each output relative to its size, and then of the conditions.
    """

    vector: Tensor
    loss: float
    rows: Regression
    ridge: Ridge
    prior: Ridge | None
    noise: Tensor

    @property
    def num_given(self) -> int:
        return 0 if self.prior is None else len(self.prior.residual)

    @property
    def weights(self) -> Tensor:
        """The posterior mean (F,) of the features' weights."""
        return self.ridge.weights * self.ridge.deviations

    @property
    def resolution(self) -> Tensor:
        """The share (F,) of each weight's prior variance that the measurements remove."""
        return self.ridge.resolution - (0 if self.prior is None else self.prior.resolution)


class _Slopes(NamedTuple):
    """The derivatives in k unknowns.

    Attributes:
        changes: u (rows, k), for which the information is u' K^-1 u / 2.
        curvature: That (k, k) of the prior.
        damper: The curvature (k, k) behind MacKay's update, which is safe and slow.
    """

    gradient: Tensor
    changes: Tensor
    curvature: Tensor
    damper: Tensor


class Evidence:
    """The loss -log p(measurements | conditions) - log prior, for one dictionary.

    The joint evidence would let thousands of exact boundary values outvote the measurements.

    Args:
        measured: The measurements, and what explains them.
        parameters: The raw scalars that the features or the values depend on.
        scatter: That of the outputs' log noise variances.

    Attributes:
        sizes: The numbers of coefficients, of noise classes and of parameters, in a `Point`'s vector.
    """

    def __init__(
        self,
        measured: Model,
        variances: Variances,
        task: Task,
        parameters: Sequence[Tensor],
        given: Given | None = None,
        scatter: float = NOISE_SCATTER,
    ) -> None:
        self.measured, self.variances, self.task = measured, variances, task
        self.parameters, self.given, self.scatter = parameters, given, scatter
        self.num_outputs, self.params = len(task.sizes), measured.kernel.params
        self.sizes = [len(variances.scales), self.num_outputs + (given is not None), len(parameters)]
        self._max_condition = _MAX_CONDITION
        self._cached: tuple[Tensor, Regression, Regression | None] | None = None

    def vector(self, log_noise: Tensor) -> Tensor:
        return torch.cat([self.variances.coefficients(), log_noise, *(p.flatten() for p in self.parameters)])

    def assign(self, vector: Tensor) -> Tensor:
        """Put `vector` into the kernel, and return its log noise variances."""
        coefficients, log_noise, raw = vector.split(self.sizes)
        self.variances.assign(coefficients)
        assign_scalars(self.parameters, raw)
        return log_noise

    def at(self, vector: Tensor) -> Point | None:
        """The loss at `vector`, or None where it has none."""
        self.task.tick()
        log_noise = self.assign(vector)
        noise, variances = self._noise(log_noise), self.variances.log_variances().exp()
        try:
            rows, conditions = self._regressions(vector.split(self.sizes)[2], noise)
            ridge = rows.solve(variances, noise, self._max_condition)
            prior = None if conditions is None else ridge.leading(len(conditions.values))
            if conditions is not None and prior is None:
                prior = conditions.solve(variances, noise[-1:], self._max_condition)
        except NUMERICAL_FAILURES:
            return None
        if ridge.used_qr:
            self._max_condition = 0
        loss = ridge.loss + rows.compressed_loss(noise) + self._penalty(log_noise)
        if prior is not None:
            # Else nothing would keep the prior wide enough to meet the conditions.
            loss += _SURPRISE_COST * math.log1p(prior.misfit / len(prior.residual)) - prior.loss
        return Point(vector, loss, rows, ridge, prior, noise) if math.isfinite(loss) else None

    def cost_of(self, point: Point, changes: Tensor) -> float:
        """The nats that the rows' evidence loses if the log variances of `point` get these `changes`."""
        variances = (self.variances.log_variances() + changes).exp()
        try:
            return point.rows.solve(variances, point.noise, self._max_condition).loss - point.ridge.loss
        except NUMERICAL_FAILURES:
            return math.inf

    def rescaled(self, point: Point) -> Point:
        """`point` with all variances times the best factor. That is free, and Newton would creep there."""
        task, count = self.task, int(point.rows.counts.sum())
        factor = point.ridge.misfit / count
        is_free = task.known_noise is None and task.errors is None and not task.exact.any()
        is_free = is_free and self.given is None and bool(self.variances.level.any())
        if not is_free or not point.noise.min() * factor > 10 * LEAST_NOISE:
            return point
        vector, before = point.vector.clone(), self._penalty(self.assign(point.vector))
        coefficients, log_noise, _ = vector.split(self.sizes)
        coefficients += math.log(factor) * self.variances.level
        log_noise += math.log(factor)
        gain = count * (factor - 1 - math.log(factor)) / 2 + before - self._penalty(self.assign(vector))
        if gain < 0.02 * count:  # The constants' variance is scaled too, which only a clear gain can ignore.
            return point
        ridge = point.ridge.scaled(factor)
        return Point(vector, point.loss - gain, point.rows, ridge, None, point.noise * factor)

    def derivatives(self, point: Point) -> tuple[Tensor, Tensor, Tensor]:
        """The gradient, the average information with the prior's curvature, and a matrix that damps.

        With a = K^-1 y, the gradient is (tr K^-1 dK - a' dK a) / 2, less the same for the conditions alone.
        The information is u' K^-1 u / 2 for the changes u = dK a, of which those of the mean count twice.
        """
        log_noise = self.assign(point.vector)
        parts = [self._by_variances(point), self._by_noise(point, log_noise), self._by_parameters(point)]
        changes = torch.cat([part.changes for part in parts], 1)
        if point.prior is not None:  # Only what the conditions do not explain of a change is news.
            changes = changes - point.rows.features @ point.prior.solve(changes[: point.num_given])
            changes[: point.num_given] = 0
        whitened = point.ridge.whiten(changes)
        hessian = whitened.T @ whitened / 2 + torch.block_diag(*(part.curvature for part in parts))
        damper = torch.block_diag(*(part.damper for part in parts))
        first = sum(self.sizes[:2])
        damper.diagonal()[first:] += hessian.diagonal()[first:]
        damper.diagonal().add_(_IDLE_DAMPER / self.scales)
        return torch.cat([part.gradient for part in parts]), hessian, damper

    @property
    def scales(self) -> Tensor:
        """The square of a large change in each unknown."""
        return nn.functional.pad(self.variances.scales, (0, sum(self.sizes[1:])), value=1)

    def _regressions(self, raw: Tensor, noise: Tensor) -> tuple[Regression, Regression | None]:
        """That of all rows, and that of the conditions. They change only with the `raw` parameters."""
        if self._cached is None or not torch.equal(self._cached[0], raw):
            rows = regression(self.measured, self.parameters, self.num_outputs, float(noise.min()))
            conditions = None
            if self.given is not None:
                known = self.given.features if self._cached is None else None
                conditions = regression(self.given.model, self.parameters, 1, known=known)
                deviations = conditions.by_feature(self.variances.log_variances().exp()).sqrt()
                deviations[: len(self.given.deviations)].clamp_(min=self.given.deviations)
                conditions = conditions.essential(deviations, _VISIBLE * math.sqrt(self.given.least_noise))
                rows = rows.after(conditions)
            self._cached = raw, rows, conditions
        return self._cached[1:]

    def _noise(self, log_noise: Tensor) -> Tensor:
        noise = self.task.noise(log_noise[: self.num_outputs]) + LEAST_NOISE
        if self.given is None:
            return noise
        return torch.cat([noise, log_noise[-1:].exp() + self.given.least_noise])

    def _penalty(self, log_noise: Tensor) -> float:
        penalty = float(self.task.noise_penalty(log_noise[: self.num_outputs], self.scatter))
        if self.given is not None:
            penalty += _LOOSENESS_COST * math.log(float(self._noise(log_noise)[-1]) / self.given.least_noise)
        return penalty + self.variances.penalty() - self._log_prior()

    def _log_prior(self) -> float:
        """That of the raw parameters."""
        errors = self.task.errors
        return self.params.log_prior() - (0.0 if errors is None else float(errors.penalty()))

    def _by_variances(self, point: Point) -> _Slopes:
        jacobian, weights = self.variances.jacobian().repeated(point.rows.widths), point.weights
        resolution = point.resolution
        slopes = (resolution - point.ridge.weights.square()) / 2
        if (prior := point.prior) is not None:
            slopes += (0.5 - _surprise_slope(prior)) * prior.weights.square()
            weights = weights + (math.sqrt(2) - 1) * prior.weights * prior.deviations
        gradient, precision = self.variances.prior_derivatives()
        return _Slopes(
            jacobian.left(slopes) + gradient,
            jacobian.left(weights, point.rows.features),
            precision.diag(),
            jacobian.gram(resolution.clamp_min(0) / 2),
        )

    def _by_noise(self, point: Point, log_noise: Tensor) -> _Slopes:
        ridge, noise, task, count = point.ridge, point.noise, self.task, self.num_outputs
        members = nn.functional.one_hot(point.rows.classes, len(noise)).to(noise)
        learned = log_noise.exp() / noise
        learned[:count] *= ~task.exact & (task.known_noise is None)
        spare = torch.zeros_like(noise)
        if learned.any():
            spare = point.rows.counts - (
                ridge.resolution.sum() if len(noise) == 1 else ridge.leverages @ members
            )
        squares, residual = ridge.residual.square() @ members, ridge.residual.clone()
        curvature, gradient = noise.new_zeros(len(noise), len(noise)), torch.zeros_like(noise)
        curvature[:count, :count] = task.noise_precision(self.scatter)
        gradient[:count] = NOISE_AVERSION * log_noise[:count].sigmoid() / count
        if (prior := point.prior) is not None:
            spare[-1] -= point.num_given - prior.resolution.sum()
            squares[-1] -= (1 - 2 * _surprise_slope(prior)) * prior.residual.square().sum()
            residual[: point.num_given] += (math.sqrt(2) - 1) * prior.residual
            gradient[-1] = _LOOSENESS_COST * learned[-1]
        return _Slopes(
            gradient + curvature @ log_noise + learned * (spare - squares) / 2,
            members * learned * noise.sqrt() * residual.unsqueeze(-1),
            curvature,
            (learned * spare.clamp_min(0) / 2).diag(),
        )

    def _by_parameters(self, point: Point) -> _Slopes:
        """Their information is Gauss-Newton's matrix, with the weights projected out."""
        gradient, curvature = log_prior_derivatives(self._log_prior, self.parameters, point.noise)
        changes, weights = point.rows.values.outer(gradient), point.weights
        for k, slope in enumerate(point.rows.slopes):
            gradient[k] += point.ridge.slope(*slope)
            changes[:, k] = math.sqrt(2) * (slope.features @ weights[slope.columns] - slope.values)
            if (prior := point.prior) is not None:
                own = slope.mapped(lambda each: each[: point.num_given])
                gradient[k] += _surprise_slope(prior) * prior.misfit_slope(*own) - prior.slope(*own)
        return _Slopes(gradient, changes, curvature.diag(), 0 * curvature.diag())


def _surprise_slope(prior: Ridge) -> float:
    """The cost of a little more misfit of the conditions."""
    return _SURPRISE_COST / (len(prior.residual) + prior.misfit)
