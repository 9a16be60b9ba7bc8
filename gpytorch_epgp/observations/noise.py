"""The noise of measurements: as users state it, and whether a residual looks like it."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..spectral.tensors import nonzero
from .measurements import Observations

_LEAST_SCALE = 1e-6  # Of the typical deviation: that of a measurement which is stated to be exact.


def with_noise(
    data: Observations, noise: Tensor | None, noise_std: Tensor | None, is_complex: bool
) -> tuple[Observations, Tensor | None]:
    """`data` with the scale of each measurement's noise if they differ, and each output's typical variance.

    The variance of a complex measurement is that of each of its parts.
    """
    if (values := noise if noise_std is None else noise_std) is None:
        return data, None
    if noise is not None and noise_std is not None:
        raise ValueError("Pass noise, which is a variance, or noise_std, but not both.")
    values, count = values.detach().real.to(data.x).flatten(), data.columns.num_outputs
    if is_complex and len(values) * 2 in (count, data.y.numel()):
        values = values.repeat_interleave(2)
    if len(values) == len(data.y) and len(values) not in (1, count):
        values = values.repeat_interleave(data.y.shape[1])
    is_shared = len(values) in (1, count)
    used = values if is_shared or len(values) != data.y.numel() else values[data.observed]
    if not (is_shared or len(values) == data.y.numel()) or not bool(((used >= 0) & used.isfinite()).all()):
        raise ValueError(
            f"noise must be a variance of at least zero, or one per output ({count}), or one per measurement "
            "in the shape of y. noise_std takes deviations in the same ways."
        )
    variances = values if noise_std is None else values.square()
    if is_shared:
        return data, variances.expand(count)
    floor = _LEAST_SCALE**2 * data.per_output(variances[data.observed])[data.outputs]
    own = variances[data.observed].maximum(floor)
    typical = data.per_output(own.log()).exp().nan_to_num(0)
    scales = torch.ones_like(variances).masked_scatter(
        data.observed, (own / typical[data.outputs]).sqrt().nan_to_num(1)
    )
    return replace(data, noise_scales=scales.view_as(data.y)), typical


def with_weights(
    data: Observations, typical: Tensor | None, weights: Tensor
) -> tuple[Observations, Tensor | None]:
    """The result of `with_noise`, with each row's variance divided by its weight (N,), or missing at zero."""
    count = len(data.y) // data.columns.parts
    if weights.is_complex() or weights.numel() not in (1, count):
        raise ValueError(
            f"weights needs one real number for each of the {count} rows, not {tuple(weights.shape)}."
        )
    weights = (
        weights.detach()
        .to(data.y)
        .flatten()
        .expand(count)
        .repeat_interleave(data.columns.parts)
        .unsqueeze(-1)
    )
    weights = weights.masked_fill(data.y.isnan().all(1, keepdim=True), 0)
    if not bool(((weights >= 0) & weights.isfinite()).all()) or not weights.any():
        raise ValueError("weights must be finite and not negative, and cannot all be zero.")
    scales = torch.ones_like(data.y) if data.noise_scales is None else data.noise_scales
    usual = weights[weights > 0].log().mean().exp()
    data = replace(data.without(weights == 0), noise_scales=scales / nonzero(weights / usual).sqrt())
    return data, None if typical is None else typical / usual


def neighbour_correlation(points: Tensor, values: Tensor) -> float:
    """That of each value with its neighbour's: the nearest point, or the row before, whichever is higher."""
    distances = torch.cdist(points - points[0], points - points[0]).fill_diagonal_(math.inf)
    neighbours = torch.stack([values[distances.argmin(1)], values.roll(1)])
    return float(torch.cosine_similarity(neighbours, values, eps=1e-300).max())
