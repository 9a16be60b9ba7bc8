"""Pockets, which part a region along its slits and thin holes, so that each side has room for poles."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from numpy import ndarray

from .base import Columns, Region
from .faces import Circle, Face
from .slit import Slit

_THIN = 12.0  # A hole that is so many times longer than wide has no room for poles.
_LIFT = (
    1.0  # A pocket's centre lies so many half chords to the side. Its arc then leaves a tip at 135 degrees.
)


class Pocket:
    """What lies between a `line` (N, 2) and an arc on its left that joins its ends. The arc is a seam."""

    def __init__(self, line: ndarray, coords: tuple[str, ...]) -> None:
        self.coords, self.middle, half = coords, (line[0] + line[-1]) / 2, (line[-1] - line[0]) / 2
        self.half_chord = float(np.hypot(*half))
        self.axes = np.array([half, [-half[1], half[0]]]) / self.half_chord
        self.along, self.aside = ((line - self.middle) @ self.axes.T).T
        self.lift = _LIFT * self.half_chord + 2 * max(self.aside.max(), 0.0)
        self.radius = math.hypot(self.half_chord, self.lift)

    def depth(self, columns: Columns, units: Mapping[str, float]) -> ndarray:
        """Positive inside and negative outside."""
        along, aside = ((np.stack([columns[name] for name in self.coords], -1) - self.middle) @ self.axes.T).T
        above_line = aside - np.interp(along, self.along, self.aside)
        in_circle = self.radius - np.hypot(along, aside - self.lift)
        over_chord = self.half_chord - np.abs(along)
        return np.minimum(above_line, np.where(aside > 0, in_circle, over_chord))

    def seam(self, coords: Sequence[str], box: ndarray) -> Face:
        """The arc, with normals that point out of the pocket."""
        start = math.atan2(*(self.half_chord * self.axes[0] - self.lift * self.axes[1])[::-1]) / 2 / math.pi
        span = (start, start + 1 - math.atan2(self.half_chord, self.lift) / math.pi)
        circle, axes = (
            Circle(self.middle + self.lift * self.axes[1], self.radius),
            tuple(map(list(coords).index, self.coords)),
        )
        return Face(box, np.zeros(len(coords)), frozenset(), circle, axes, span=span, kind="seam")


def pockets(region: Region, with_thin_holes: bool) -> list[Pocket]:
    """One for each slit, and for any thin holes."""
    lines = [(hole.corners, hole.coords) for hole in region.holes() if isinstance(hole, Slit)]
    return [Pocket(*line) for line in [*lines, *(thin_holes(region) if with_thin_holes else ())]]


def thin_holes(region: Region) -> Iterator[tuple[ndarray, tuple[str, ...]]]:
    """The two ends of the long axis of each, and their coordinates."""
    for hole in region.holes():
        box = np.array(list(hole.bounds().values())).T
        if (
            isinstance(hole, Slit)
            or len(hole.coords) != 2
            or not hole.is_convex
            or not np.isfinite(box).all()
        ):
            continue
        cube = np.linspace(0, 1, 65)[:, None]
        faces = hole.faces(hole.coords, box)
        outline = np.vstack([face.at(cube)[0] for face in faces])
        weights = np.repeat([face.measure() for face in faces], len(cube))
        direction, across = np.linalg.eigh(np.cov(outline.T, aweights=weights))[1].T[::-1]
        along, aside = outline @ direction, outline @ across
        if np.ptp(along) > _THIN * np.ptp(aside):
            middle = (aside.min() + aside.max()) / 2 * across
            yield middle + np.outer([along.min(), along.max()], direction), hole.coords
