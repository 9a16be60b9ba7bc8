"""Noticing a prediction that lies too far outside the data to mean anything."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from ...spectral.frame import Frame
from .categories import ExtrapolationWarning

RUNAWAY = 10.0  # A field of this many times the data's deviation is no longer an estimate of it.
_NEAR, _FAR = 0.1, 1.0  # Distances from the data's box, in halves of its natural lengths.
_UNINFORMED = 0.5  # A deviation of this share of the data's own says that the data no longer matters.
_PROBED_POINTS = 8


@torch.no_grad()
def warn_if_far(points: Tensor, frame: Frame, relative_deviations: Callable[[Tensor], Tensor]) -> None:
    """Warn if at the furthest `points` the deviations have run away, or far out are as large as the data's.

    `relative_deviations` gives those at some of the points, by number, as a share of the data's.
    """
    distances = ((frame.box[0] - points).maximum(points - frame.box[1]) / frame.unit).amax(-1)
    distances, numbers = distances.topk(min(_PROBED_POINTS, int((distances > _NEAR).sum())))
    if not len(numbers):
        return
    deviations = relative_deviations(numbers)
    is_lost = deviations > torch.where(distances > _FAR, _UNINFORMED, RUNAWAY)
    if is_lost.any():
        worst = int((deviations * is_lost).argmax())
        place = ", ".join(f"{value:.4g}" for value in points[numbers[worst]].tolist())
        warnings.warn(
            f"The point ({place}) lies so far outside the data that the prediction there means nothing: its "
            f"error bar is {float(deviations[worst]):.2g} times the deviation of the data. Predict nearer "
            "to the measurements, measure there too, or declare the conditions that hold in between.",
            ExtrapolationWarning,
            stacklevel=5,
        )
