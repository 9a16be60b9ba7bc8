"""A rough evidence, at the best amplitude and noise, for choosing where training starts."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from ..linalg import ExactDenseOperator
from .measurements import Observations

# More measurements than this add little to a rough choice of scales.
SCAN_ROWS = 600
# A weak prior, in nats per e-fold of noise above the data's size: what cannot be told apart counts as signal.
NOISE_AVERSION = 3.0


class Profile(NamedTuple):
    """The negative log evidence of y ~ N(0, amplitude * K + noise * I) at its best amplitude and noise."""

    loss: float
    amplitude: float
    noise: float


def profile_of(covariance: Tensor, data: Observations, sizes: Tensor, least_noise: float = 1e-10) -> Profile:
    """Profile a dense `covariance` of the values of `data`. The noise is relative to the squared `sizes`."""
    weights = 1 / sizes[data.outputs]
    covariance = covariance.double() * weights * weights.unsqueeze(-1)
    return profile_evidence(covariance, data.values * weights, least_noise)


def profile_evidence(covariance: Tensor, values: Tensor, least_noise: float) -> Profile:
    """The same for `values` (N,) of about size one, and their `covariance` (N, N)."""
    values, level = values.unsqueeze(-1), float(covariance.diagonal().mean())
    operator, best = ExactDenseOperator(covariance / level), Profile(math.inf, 1.0, 1.0)
    for ratio in (3, 0.3, 3e-2, 3e-3, 1e-4, 3e-6, 1e-7, 3e-9, 1e-10):
        if ratio < least_noise or not 0 < level < math.inf:
            break
        try:
            quadratic, log_determinant = operator.add_jitter(ratio).inv_quad_logdet(values, logdet=True)
        except (NotPSDError, NanError):
            break
        power = float(quadratic) / len(values) or 1.0
        loss = (len(values) * (math.log(2 * math.pi * power) + 1) + float(log_determinant)) / 2
        loss += NOISE_AVERSION * math.log1p(power * ratio)
        if loss > best.loss:
            break
        best = Profile(loss, power / level, power * ratio)
    return best


def best_spread(profile_at: Callable[[float], Profile], has_frequencies: bool) -> tuple[float, Profile]:
    """Double the spread of the frequencies for as long as the evidence may still rise."""
    best, chosen = Profile(math.inf, 1.0, 1.0), 0
    for step in range(16 if has_frequencies else 1):
        profile = profile_at(2.0 ** (step - 1))
        # A tie means that the data looks like noise so far, or cannot tell.
        if profile.loss < best.loss - 0.5:
            best, chosen = profile, step
        elif step > chosen + (1 if best.noise < 0.3 else 5):
            break
    return 2.0 ** (chosen - 1), best
