"""Which entry of a labelled array belongs to which point: by coordinates, by dimensions, or by position."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
from numpy import ndarray
from scipy.spatial import KDTree

_ROUNDING = 1e-6  # Of a coordinate's range.


def by_coordinates(own: ndarray, wanted: ndarray, are_complete: bool) -> ndarray | None:
    """For each of the places `wanted` (N, m), the row of `own` (M, m) with that place, if all have one.

    Rows that share a place can be told apart only if the m coordinates `are_complete`.
    """
    spans = np.ptp(np.nan_to_num(wanted - wanted[np.isfinite(wanted).all(1).argmax()]), axis=0)
    units = _ROUNDING * np.where(spans > 0, spans, np.abs(np.nan_to_num(wanted)).max(0) + 1e-300)
    own, wanted = (np.nan_to_num(each / units, nan=-1e15, posinf=0, neginf=0) for each in (own, wanted))
    if own.shape == wanted.shape and (np.abs(own - wanted) <= 1).all():
        return np.arange(len(own))
    places, first, own_places = np.unique(own, axis=0, return_index=True, return_inverse=True)
    gaps, nearest = KDTree(places).query(wanted, p=np.inf, distance_upper_bound=1)
    if not np.isfinite(gaps).all():
        return None
    if len(places) == len(own):
        return first[nearest]
    if not are_complete or not np.array_equal(np.sort(nearest), np.sort(own_places.ravel())):
        return None
    return own_places.ravel().argsort(kind="stable")[nearest.argsort(kind="stable").argsort()]


def in_same_order(own: ndarray, wanted: ndarray) -> bool:
    """Whether two lists of places (N, m) rise and fall together, as they do in other units."""
    ranks = [[np.unique(column, return_inverse=True)[1] for column in each.T] for each in (own, wanted)]
    return bool(np.array_equal(ranks[0], ranks[1]))


def axes_by_name(points: ndarray, coords: Sequence[str]) -> dict[Hashable, int]:
    """The axis of a grid (..., n) along which each coordinate runs, where that is just one."""
    found: dict[Hashable, int] = {}
    for name, column in zip(coords, np.moveaxis(points, -1, 0), strict=False):
        axes = [axis for axis in range(column.ndim) if np.ptp(column, axis=axis).any()]
        if len(axes) == 1:
            found[name] = axes[0]
    return found


def by_dimensions(
    sizes: Mapping[Hashable, int], axes: Mapping[Hashable, int], shape: Sequence[int]
) -> ndarray | None:
    """For each point of a grid, the entry of an array with these dimensions, if each has its own axis."""
    places = [axes.get(dim) for dim in sizes]
    spare = [axis for axis in range(len(shape)) if axis not in places]
    if places.count(None) == len(spare) == 1 and len(places) > 1:
        places[places.index(None)] = spare[0]
    known = [axis for axis in places if axis is not None]
    if len(set(known)) < len(sizes) or [shape[axis] for axis in known] != list(sizes.values()):
        return None
    numbers = np.arange(math.prod(sizes.values())).reshape(list(sizes.values())).transpose(np.argsort(known))
    return np.broadcast_to(
        numbers.reshape([n if k in known else 1 for k, n in enumerate(shape)]), shape
    ).ravel()


def by_position(own: Sequence[int], shape: Sequence[int], what: str, may_repeat: bool) -> ndarray:
    """The same for a plain array of the shape `own`. With `may_repeat` it may run along some axes only."""
    own, shape = tuple(own), tuple(shape)
    numbers = np.arange(math.prod(own))
    if own in (shape, (math.prod(shape),)):
        return numbers
    if may_repeat and len(own) == 1 and len(shape) > 1:
        if shape.count(own[0]) > 1:
            raise ValueError(
                f"{what} has {own[0]} entries, which fit several axes of the grid {shape}. Give it as many "
                f"axes as the grid, as in the shape {(1,) * (len(shape) - 1) + own}."
            )
        own = tuple(size if size == own[0] else 1 for size in shape) if own[0] in shape else own
    if (
        not may_repeat
        or len(own) != len(shape)
        or any(a not in (1, b) for a, b in zip(own, shape, strict=True))
    ):
        points = f"The points form a grid {shape}" if len(shape) > 1 else f"There are {shape[0]} rows"
        raise ValueError(f"{points}, but {what} has the shape {own}.")
    return np.broadcast_to(numbers.reshape(own), shape).ravel()
