"""Noticing a prediction that lies too far outside the data to mean anything."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..categories import ExtrapolationWarning
from ..geometry import Layout
from ..observations.reading import point_text
from ..spectral.frame import Frame

RUNAWAY = 10.0  # A field of this many times the data's deviation is no longer an estimate of it.
_NEAR, _FAR = 0.1, 1.0  # Distances from the data's box, in halves of its natural lengths.
_UNINFORMED = 0.5  # A deviation of this share of the data's own says that the data no longer matters.
_PROBED_POINTS = 8


def warn_if_unsampled(points: Tensor, layout: Layout) -> None:
    """Warn at `points` beyond the window in which conditions on an unbounded place were imposed."""
    system, flat = layout.system, points.cpu().numpy()
    exact = {each.number for each in system.built_in if each.is_whole}
    places = [dict(each.place.fixed) for k, each in enumerate(system.conditions) if k not in exact]
    places = [place for place in places if not (system.starts_exactly and layout.clock in place)]
    is_sampled = np.array([any(axis not in place for place in places) for axis in range(len(system.coords))])
    if layout.clock is None or system.starts_exactly:
        is_sampled[layout.space] &= not layout.is_open[:, layout.space].all()  # Else the boundary is bounded.
    if layout.clock is not None:  # The window in space is as wide as its duration needs.
        is_sampled[layout.clock] |= bool((layout.is_cut & is_sampled).any())
    margin = 1e-6 * np.diff(layout.window, axis=0)[0]
    is_beyond = np.stack([flat < layout.window[0] - margin, flat > layout.window[1] + margin], 1)
    if (is_beyond := is_beyond & layout.is_cut & is_sampled).any():
        row, _, axis = np.argwhere(is_beyond)[0]
        name, (low, high) = system.coords[axis], layout.window[:, axis]
        warnings.warn(
            f"The point {point_text(flat[row])} lies beyond {name} = {low:.4g} to {high:.4g}, where the "
            f"conditions were imposed. Bound {name} in the region, or give fit a domain= with the point.",
            ExtrapolationWarning,
            stacklevel=5,
        )


@torch.no_grad()
def warn_if_far(
    points: Tensor,
    measured: Callable[[], Tensor],
    frame: Frame,
    relative_deviations: Callable[[Tensor], Tensor],
) -> None:
    """Warn if at the furthest `points` the deviations have run away, or far out are as large as the data's.

    `relative_deviations` gives those at some of the points, by number, as a share of the data's. `update`
    may have added `measured` points outside the frame.
    """
    if ((frame.box[0] <= points) & (points <= frame.box[1])).all():
        return
    least, most = measured().aminmax(dim=0)
    low, high = frame.box[0].minimum(least), frame.box[1].maximum(most)
    distances = ((low - points).maximum(points - high) / frame.unit).amax(-1)
    distances, numbers = distances.topk(min(_PROBED_POINTS, int((distances > _NEAR).sum())))
    if not len(numbers):
        return
    deviations = relative_deviations(numbers)
    is_lost = deviations > torch.where(distances > _FAR, _UNINFORMED, RUNAWAY)
    if is_lost.any():
        worst = int((deviations * is_lost).argmax())
        warnings.warn(
            f"The point {point_text(points[numbers[worst]])} lies so far outside the data that the "
            f"prediction there means nothing: its error bar is {float(deviations[worst]):.2g} times the "
            "deviation of the data. Predict nearer to the measurements, measure there too, declare the "
            "conditions that hold in between, or give fit a domain= with the point.",
            ExtrapolationWarning,
            stacklevel=5,
        )
