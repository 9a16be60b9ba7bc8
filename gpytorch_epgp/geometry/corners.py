"""Corners, and the poles that crowd toward them (Gopal and Trefethen, 2019)."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .layout import Layout
from .patches import Patch
from .regularity import regularity_at

_TAPER = 2.5  # The nearest of N poles is about exp(-_TAPER * sqrt(N)) of the furthest away.
_JOINT_TAPER = 4.0  # Where pieces meet, fields go as about the square root, and poles must come nearer.
_FIRST_ROOT, _ROOT_STEP = 3.0, 2.0  # The square root of their number, and how it grows.
_ZIGZAG = 0.15  # Poles step this share of the wedge to either side, so that pairs act as dipoles.
_NEAREST = 30.0  # In the layout's hairs.
_LEAST_AMPLITUDE = 1e-8  # Where r^regularity is smaller, rounding would swamp it.
_ANGLES = 720


class Wedge(NamedTuple):
    """The angle outside one piece: its middle, and half its width."""

    direction: float
    opening: float


@dataclass(eq=False)
class Corner:
    """A point where patches end.

    Attributes:
        ends: Each of those patches, and which of its ends (0 or 1) it is.
        wedges: That of each piece that reaches it, by number.
        length, nearest: The range of the poles' distances.
        regularity: That of the field there.
    """

    point: ndarray
    ends: list[tuple[Patch, int]]
    length: float
    nearest: float
    wedges: dict[int, Wedge] = field(default_factory=dict)
    root: float = _FIRST_ROOT
    regularity: int = 0

    @property
    def is_notch(self) -> bool:
        return any(wedge.opening < 0.45 * math.pi for wedge in self.wedges.values())

    @property
    def is_full(self) -> bool:
        """Whether the nearest poles are already lost in rounding."""
        return len(self.distances()) <= 0.95 * self.root**2

    def distances(self, density: float = 1, shift: float = 0) -> ndarray:
        """Those of the poles, or of `density` times as many points, from the nearest on."""
        widest = 0.999 * math.log(self.length / self.nearest) / (self.root - 1)
        taper = max(min(_JOINT_TAPER, widest), _TAPER) if len(self.wedges) > 1 else _TAPER
        numbers = (np.arange(round(density * self.root**2)) + 1 - shift) / density
        found = self.length * np.exp(-taper * (self.root - np.sqrt(numbers)))
        return found[found > self.nearest]

    def poles(self, piece: int) -> ndarray:
        distances = self.distances()
        sides = (-1.0) ** np.arange(len(distances))
        if len(self.point) == 1:
            return self.point + (distances * sides / 2)[:, None]
        direction, opening = self.wedges[piece]
        angles = direction + _ZIGZAG * opening * sides
        return self.point + distances[:, None] * np.stack([np.cos(angles), np.sin(angles)], 1)

    def refine(self) -> bool:
        """Add poles, unless it is full."""
        has_room = not self.is_full
        self.root += _ROOT_STEP * has_room
        return has_room


def find_corners(layout: Layout, patches: Sequence[Patch], depth: Callable[..., ndarray]) -> list[Corner]:
    """The ends of these edges at which a solution may be singular. `depth` is positive inside a piece."""
    corners: list[Corner] = []
    far = layout.window[:, layout.space][layout.is_open[:, layout.space]]
    for patch in patches:
        points = patch.face.at(np.array([[0.0], [1.0]]))[0]
        is_closed = np.linalg.norm(points[0] - points[1]) < 1e3 * layout.hair
        for end, point in enumerate([] if is_closed else points):
            near = [each for each in corners if np.linalg.norm(each.point - point) < 1e4 * layout.hair]
            if not near and not np.isclose(point[:, None], far, rtol=1e-9, atol=0).any():
                corners.append(Corner(point, [], layout.length / 2, _NEAREST * layout.hair))
                near = corners[-1:]
            for corner in near:
                corner.ends.append((patch, end))
                corner.length = min(corner.length, 0.7 * float(patch.sizes[0]))
    if len(layout.space) == 1:
        return [each for each in corners if each.ends[0][0].conditions]
    for corner in corners:
        corner.regularity = regularity_at(layout.system, corner.point, 1e4 * layout.hair)
        if corner.regularity:
            corner.nearest = max(corner.nearest, layout.length * _LEAST_AMPLITUDE ** (1 / corner.regularity))
        for piece in range(layout.partition.count):
            if (wedge := _wedge(corner, partial(depth, piece=piece))) is not None:
                corner.wedges[piece] = wedge
    return [
        each for each in corners if each.wedges and (each.is_notch or any(p.conditions for p, _ in each.ends))
    ]


def _wedge(corner: Corner, depth: Callable[[ndarray], ndarray]) -> Wedge | None:
    """The widest one in which `depth` is negative, if it is positive in some directions and not in all."""
    angles = (np.arange(_ANGLES) + 0.5) * 2 * math.pi / _ANGLES
    around = corner.point + 1e-4 * corner.length * np.stack([np.cos(angles), np.sin(angles)], 1)
    inside = np.flatnonzero(depth(around) > 0)
    if len(inside) in (0, _ANGLES):
        return None
    gaps = np.diff(inside, append=inside[0] + _ANGLES)
    direction = angles[inside[gaps.argmax()]] + gaps.max() * math.pi / _ANGLES
    return Wedge(direction, (gaps.max() - 1) * math.pi / _ANGLES)
