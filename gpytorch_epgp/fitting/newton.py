"""Damped Newton steps on the evidence."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..linalg.curvature import marginal_covariance
from .evidence import Evidence, Point

_FIRST_DAMPING, _LEAST_DAMPING = 0.1, 0.01
_LONGEST_NOISE_STEP, LONGEST_RAW_STEP = 7.0, 0.5  # Both are about logarithms.
_IMMOVABLE = 1e12
_SMALL_STEP = 0.2  # In standard errors of the parameters.


class Optimum(NamedTuple):
    """Where the steps on an `evidence` ended, the curvature there, and the nats that they gained."""

    evidence: Evidence
    point: Point
    hessian: Tensor
    gain: float

    @property
    def log_noise(self) -> Tensor:
        return self.point.vector.split(self.evidence.sizes)[1]

    @property
    def parameters(self) -> Tensor:
        return self.point.vector.split(self.evidence.sizes)[2]

    def coefficient_covariance(self) -> Tensor:
        """That of the variances' coefficients, in Laplace's approximation."""
        ridge = 1e-2 / self.evidence.scales + 1e-12 * self.hessian.diagonal()  # For idle ones, and rounding.
        inverse = torch.cholesky_inverse(torch.linalg.cholesky_ex(self.hessian + ridge.diag()).L)
        count = self.evidence.sizes[0]
        return inverse[:count, :count]

    def parameter_covariance(self) -> Tensor:
        """That of the equation's raw parameters, which come last."""
        count, total = len(self.evidence.params.trainable()), len(self.hessian)
        return marginal_covariance(self.hessian, list(range(total - count, total)))


def minimise(
    evidence: Evidence, log_noise: Tensor, steps: int, tolerance: float, held: int | None = None
) -> Optimum:
    """Levenberg-Marquardt, until a step gains under `tolerance`. The kernel is left at the end.

    The unknown with the number `held` keeps its value.
    """
    point = evidence.at(evidence.vector(log_noise))
    if point is None:
        raise RuntimeError("The evidence is not finite. Check the equation's parameters and the units.")
    point = evidence.rescaled(point)
    first_loss = point.loss
    gradient, hessian, damper = evidence.derivatives(point)
    damping = _FIRST_DAMPING
    for _ in range(steps):
        curvature = hessian + damping * damper
        if held is not None:
            curvature[held, held] *= _IMMOVABLE
        step = _step(gradient, curvature, evidence.sizes)
        expected = -float(step @ (gradient + hessian @ step / 2))
        if expected < tolerance:
            break
        trial = evidence.at(point.vector + step)
        trial = trial and evidence.rescaled(trial)
        gain = -math.inf if trial is None else point.loss - trial.loss
        damping *= 0.3 if gain > 0.6 * expected else 1.5 if gain > 0.2 * expected else 5
        damping = max(damping, _LEAST_DAMPING)
        if trial is not None and gain > 0:
            point = trial
            gradient, hessian, damper = evidence.derivatives(point)
            if 0.2 * expected < gain < tolerance:
                break
        del trial  # A point holds several matrices of features by features.
    evidence.assign(point.vector)
    return Optimum(evidence, point, hessian, first_loss - point.loss)


def _step(gradient: Tensor, curvature: Tensor, sizes: list[int]) -> Tensor:
    # A parameter that would go too far is held back alone, so that it does not slow the others.
    brakes = nn.functional.pad(gradient.split(sizes)[2].abs(), (sum(sizes[:2]), 0)) / LONGEST_RAW_STEP
    factor = torch.linalg.cholesky_ex(curvature + brakes.diag()).L
    step = -torch.cholesky_solve(gradient.unsqueeze(-1), factor).squeeze(-1)
    first = sum(sizes[:2])
    if sizes[2] and step[first:] @ curvature[first:, first:] @ step[first:] < _SMALL_STEP**2:
        # So small a step is not worth computing the features again. The leading block has its own factor.
        step = -torch.cholesky_solve(gradient[:first, None], factor[:first, :first]).squeeze(-1)
        step = nn.functional.pad(step, (0, sizes[2]))
    _, noise, raw = step.abs().split(sizes)
    return step / torch.cat([noise / _LONGEST_NOISE_STEP, raw / LONGEST_RAW_STEP]).max().clamp_min(1)
