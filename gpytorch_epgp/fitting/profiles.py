"""Profile likelihoods of the equation's parameters, where the curvature at the optimum is not enough."""

from __future__ import annotations

import contextlib
import math
from typing import NamedTuple

from torch import Tensor

from .newton import Optimum, minimise

_WELL_KNOWN = 0.02  # A raw parameter with a smaller standard error is in the range of its parabola.
_LONGEST_STRIDE, _STRIDES = 1.5, 4
_EDGE = 2.0  # In nats: the rise of the loss at two standard errors.
_SKEW = 1.2  # A profile no wider than this times its parabola is only skewed by the logarithm.
_STEPS, _TOLERANCE = 6, 0.2
_RESTART = 16.0  # In standard errors.
_OPEN = 1e4  # The standard error of a raw parameter whose profile has no edge.


class Profiles(NamedTuple):
    """The raw parameters' covariance, widened to their profiles; and the lowest point that those met."""

    covariance: Tensor
    lowest: Optimum


def profiles(optimum: Optimum) -> Profiles:
    """Walk each parameter to both sides, with all else following, until the loss has risen enough."""
    covariance, lowest = optimum.parameter_covariance(), optimum
    errors = covariance.diagonal().sqrt()
    widened = errors.clone()
    params = optimum.evidence.params
    for number, (name, error) in enumerate(zip(params.trainable(), errors.tolist(), strict=True)):
        place = len(optimum.hessian) - len(errors) + number
        for sign in (-1, 1) if name in params.places else ():
            met = _restarted(optimum, place, sign * min(_RESTART * error, _LONGEST_STRIDE))
            lowest = min(lowest, met, key=lambda each: each.point.loss)
        for sign in (-1, 1) if error > _WELL_KNOWN else ():
            edge, met = _walk(optimum, place, sign * min(2 * error, _LONGEST_STRIDE))
            if edge / 2 > _SKEW * error:
                widened[number] = max(float(widened[number]), edge / 2)
            lowest = min(lowest, met, key=lambda each: each.point.loss)
    optimum.evidence.assign(optimum.point.vector)
    factors = widened / errors
    return Profiles(covariance * factors.outer(factors), lowest)


def _restarted(optimum: Optimum, place: int, stride: float) -> Optimum:
    """The optimum from further off. A source that is beside a reading has one on each side of it."""
    vector = optimum.point.vector.clone()
    vector[place] += stride
    with contextlib.suppress(RuntimeError):
        return minimise(optimum.evidence, optimum.evidence.assign(vector), 2 * _STEPS, _TOLERANCE)
    return optimum


def _walk(optimum: Optimum, place: int, stride: float) -> tuple[float, Optimum]:
    """How far the unknown at `place` can go, and the lowest point on the way."""
    evidence, here, lowest = optimum.evidence, optimum, optimum
    distance = height = 0.0  # The height is the square root of the rise, which a parabola makes linear.
    for left in reversed(range(_STRIDES)):
        vector, there = here.point.vector.clone(), None
        vector[place] += stride
        with contextlib.suppress(RuntimeError):  # The equations may not allow that value.
            there = minimise(evidence, evidence.assign(vector), _STEPS, _TOLERANCE, held=place)
        if there is None:
            return distance, lowest
        new_height = math.sqrt(max(there.point.loss - optimum.point.loss, 0) / _EDGE)
        if new_height > 0.9 and here is lowest is not optimum and left:
            stride /= 2  # The loss was still falling, so the stride may have crossed a narrow valley.
            continue
        if new_height > 0.9:
            return distance + abs(stride) * (1 - height) / (new_height - height), lowest
        lowest = min(lowest, there, key=lambda each: each.point.loss)
        here, distance, height = there, distance + abs(stride), new_height
        stride = math.copysign(min(2 * abs(stride), _LONGEST_STRIDE), stride)
    return (2 * _OPEN if distance > 2 * _LONGEST_STRIDE else distance / max(height, 0.5)), lowest
