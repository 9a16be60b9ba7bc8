"""Noticing a prediction that lies too far outside the data to mean anything."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...boundary import Layout
from ...internals import is_transformed
from ...pde import PDESystem
from ...spectral.frame import Frame
from .categories import ExtrapolationWarning

RUNAWAY = 10.0  # A field of this many times the data's deviation is no longer an estimate of it.
_NEAR, _FAR = 0.1, 1.0  # Distances from the data's box, in halves of its natural lengths.
_UNINFORMED = 0.5  # A deviation of this share of the data's own says that the data no longer matters.
_PROBED_POINTS = 8


def check_inside(points: Tensor, system: PDESystem, what: str) -> None:
    """Refuse `points` (..., n) that lie outside the system's region."""
    if system.region is None or points.is_meta or is_transformed():
        return
    flat = points.detach().reshape(-1, len(system.coords)).cpu().numpy()
    if len(outside := (~system.region.contains(flat, system.coords)).nonzero()[0]):
        raise ValueError(
            f"{len(outside)} of the {len(flat)} {what} lie outside the region {system.region}, the first in "
            f"row {outside[0]}, at ({', '.join(system.coords)}) = {_place(flat[outside[0]])}. Check the "
            "order of the columns and the units; region.contains(x, coords) says which points are inside."
        )


def warn_if_unsampled(points: Tensor, layout: Layout) -> None:
    """Warn at `points` beyond the window in which conditions on an unbounded place were imposed."""
    system, flat = layout.system, points.cpu().numpy()
    exact = {each.number for each in system.built_in if each.is_whole}
    places = [dict(each.place.fixed) for k, each in enumerate(system.conditions) if k not in exact]
    is_sampled = np.array([any(axis not in place for place in places) for axis in range(len(system.coords))])
    if layout.clock is None:
        is_sampled &= not layout.is_open.all()  # Else the boundary is bounded.
    else:  # The window in space is as wide as its duration needs.
        is_sampled[layout.clock] |= bool((layout.is_cut & is_sampled).any())
    slack = 1e-6 * np.diff(layout.window, axis=0)[0]
    is_beyond = np.stack([flat < layout.window[0] - slack, flat > layout.window[1] + slack], 1)
    if (is_beyond := is_beyond & layout.is_cut & is_sampled).any():
        row, _, axis = np.argwhere(is_beyond)[0]
        name, (low, high) = system.coords[axis], layout.window[:, axis]
        warnings.warn(
            f"The point {_place(flat[row])} lies beyond {name} = {low:.4g} to {high:.4g}, where the "
            f"conditions were imposed. Bound {name} in the region, or give fit a domain= with the point.",
            ExtrapolationWarning,
            stacklevel=5,
        )


def _place(point: Any) -> str:
    return f"({', '.join(f'{value:.4g}' for value in point.tolist())})"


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
        warnings.warn(
            f"The point {_place(points[numbers[worst]])} lies so far outside the data that the prediction "
            f"there means nothing: its error bar is {float(deviations[worst]):.2g} times the deviation of "
            "the data. Predict nearer to the measurements, measure there too, or declare the conditions "
            "that hold in between.",
            ExtrapolationWarning,
            stacklevel=5,
        )
