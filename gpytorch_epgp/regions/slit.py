"""Cuts of no width."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy import ndarray

from .base import Bounds, Columns, Region, names_of
from .faces import Face, Segment


class Slit(Region):
    """A cut of no width, such as a crack or a barrier. Take it from a region with `-`.

    Its conditions hold on both faces. It may lie inside the region, or start at its edge or beyond.

    Args:
        corners: Its points (N, 2) in order: two for a straight one.
        coords: The two coordinates of a point.
        name: What conditions call it.

    Example:
        >>> from gpytorch_epgp.regions import Box
        >>> cracked = Box(x=(-2, 2), y=(-2, 2)) - Slit([(-1, 0), (1, 0)], name="crack")
    """

    def __init__(self, corners: Any, coords: str | Sequence[str] = "x y", *, name: str | None = None) -> None:
        self._names, self.coords = self._take_name(name), names_of(coords)
        if len(set(self.coords)) != 2 or len(self.coords) != 2:
            raise ValueError(f'A slit has two coordinates, as in coords="x y"; got {coords!r}.')
        self.corners = _chain(corners)
        steps = np.diff(self.corners, axis=0)
        if (steps @ steps.sum(0) <= 0).any():
            raise ValueError(
                "The slit turns back: each of its parts must lead from its first end toward its last. List "
                "its points in order, or make it of several slits."
            )

    def depth(self, columns: Columns, units: Mapping[str, float]) -> ndarray:
        points, distances = np.stack([columns[name] for name in self.coords], -1), []
        for start, end in itertools.pairwise(self.corners):
            step, offsets = end - start, points - start
            along = np.clip(offsets @ step / (step @ step), 0, 1)
            distances.append(np.hypot(*(offsets - along[:, None] * step).T))
        return -np.min(distances, axis=0) / max(units[name] for name in self.coords)

    def bounds(self) -> Bounds:
        return {n: (float(c.min()), float(c.max())) for n, c in zip(self.coords, self.corners.T, strict=True)}

    def faces(self, coords: Sequence[str], box: ndarray) -> list[Face]:
        axes, normal = tuple(map(list(coords).index, self.coords)), np.zeros(len(coords))
        return [
            Face(box, normal, self._names, Segment(start, end), axes, sign, kind="slit")
            for start, end in itertools.pairwise(self.corners)
            for sign in (1, -1)
        ]

    def arguments(self) -> dict[str, Any]:
        return {"corners": self.corners.tolist(), "coords": " ".join(self.coords), "name": self.name}


def _chain(corners: Any) -> ndarray:
    shape = getattr(corners, "__geo_interface__", corners)
    problem = ValueError("A slit needs two or more distinct points, each two finite numbers.")
    try:
        chain = np.array(shape["coordinates"] if isinstance(shape, Mapping) else shape, dtype=float)
    except (TypeError, ValueError, KeyError):
        raise problem from None
    if (
        chain.ndim != 2
        or chain.shape[1] != 2
        or not np.isfinite(chain).all()
        or not np.ptp(chain, axis=0).any()
    ):
        raise problem
    return chain[np.append(True, np.diff(chain, axis=0).any(1))]
