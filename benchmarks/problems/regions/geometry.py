"""Random shapes, and the places in and around them where sources hide."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from gpytorch_epgp.regions import Ball, Box, Polygon

_GAP = 0.1  # The least distance of a hole from another, and from the outer boundary.


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def direction(rng: Generator, dim: int) -> ndarray:
    vector = rng.normal(size=dim)
    return vector / np.linalg.norm(vector)


def heading(angle: float) -> ndarray:
    return np.array([np.cos(angle), np.sin(angle)])


def half_sides(rng: Generator, dim: int) -> ndarray:
    return np.array([1.0, *rng.uniform(0.65, 1, dim - 1)])


def box(half: ndarray, **others: tuple[float, float]) -> Box:
    return Box(**{coord: (-side, side) for coord, side in zip("xyz", half, strict=False)}, **others)


def beyond(rng: Generator, half: ndarray) -> ndarray:
    """A point outside the box, and above its middle, so that an image in the floor is outside too."""
    way = direction(rng, len(half))
    way[-1] = abs(way[-1])
    return way / abs(way).max() * (half + rng.uniform(0.2, 0.8))


class Hole(NamedTuple):
    centre: ndarray
    radius: float
    name: str

    @property
    def shape(self) -> Ball:
        return Ball(radius=self.radius, name=self.name, **dict(zip("xyz", self.centre, strict=False)))

    def hidden(self, rng: Generator, reach: float = 0.6) -> ndarray:
        """A point inside, up to `reach` radii off the centre."""
        return self.centre + rng.uniform(0, reach) * self.radius * direction(rng, len(self.centre))


def hole_radius(rng: Generator, smallest: float = 1e-4) -> float:
    """The region is 2 across, so this is also the hole's share of its size.

    A hole that only disturbs a field needs a larger `smallest` to be felt than one that holds a source.
    """
    return log_uniform(rng, smallest, 0.4)


def place_holes(rng: Generator, half: ndarray, radii: Sequence[float], is_round: bool = False) -> list[Hole]:
    """Holes "hole0", "hole1", ... that lie apart in a box, or in the ellipsoid that it holds."""
    for attempt in itertools.count():
        sizes = np.array(radii) * 0.9 ** (attempt // 50)  # Several large holes may not fit.
        shares = rng.uniform(-1, 1, (len(sizes), len(half)))
        centres = shares * (half - sizes[:, None] - _GAP)
        holes = [Hole(centres[k], float(size), f"hole{k}") for k, size in enumerate(sizes)]
        pairs = itertools.combinations(holes, 2)
        is_apart = all(np.linalg.norm(a.centre - b.centre) > a.radius + b.radius + _GAP for a, b in pairs)
        if is_apart and not (is_round and (np.linalg.norm(shares, axis=1) > 1).any()):
            return holes


def thin_hole(rng: Generator, half: ndarray, is_round: bool = False) -> tuple[Polygon, ndarray, ndarray]:
    """A tilted rectangle "slot" of aspect 5 to 40, and the ends of a line along its middle."""
    (around,) = place_holes(rng, half, [hole_radius(rng, 0.1)], is_round)
    aspect = log_uniform(rng, 5, 40)
    along = around.radius * heading(rng.uniform(0, np.pi))
    across = np.array([-along[1], along[0]]) / aspect
    corners = [around.centre + a * along + b * across for a, b in ((1, 1), (-1, 1), (-1, -1), (1, -1))]
    reach = along * (1 - 1 / aspect)
    return Polygon(corners, name="slot"), around.centre - reach, around.centre + reach


def notch(rng: Generator, degrees: tuple[float, float]) -> tuple[Polygon, ndarray, float, float]:
    """A wedge "notch", its tip, the bearing straight ahead of it, and the angle from there to each face."""
    tip = rng.uniform(-0.3, 0.3, 2)
    ahead = rng.uniform(0, 2 * np.pi)
    angle = np.pi - np.radians(rng.uniform(*degrees)) / 2
    far = [tip + 2.5 * heading(ahead + turn) for turn in (angle, np.pi, -angle)]
    return Polygon([tip, *far], name="notch"), tip, ahead, angle
