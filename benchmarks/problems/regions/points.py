"""Where a case is measured and judged."""

import functools
import operator
from collections.abc import Callable

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from gpytorch_epgp.regions import Region

from .case import Case

_BATCH = 1000


def uniform_points(rng: Generator, case: Case, count: int) -> ndarray:
    low, high = np.array(list(case.bounds.values())).T
    return _inside(case, count, lambda: rng.uniform(low, high, (_BATCH, len(low))))


def measurement_points(rng: Generator, case: Case, count: int) -> ndarray:
    """Mostly uniform. Some problems have fixed sensors, and some a quarter of their points near a feature."""
    if "t" in case.bounds and rng.random() < 0.4:
        readings = int(rng.integers(4, 7))
        sensors = uniform_points(rng, case, max(count // readings, 8))
        points = sensors.repeat(readings, 0)
        points[:, -1] = np.tile(np.linspace(0.05, 0.95, readings), len(sensors))
        return points
    near = count // 4 if rng.random() < 0.3 and _features(case) else 0
    return np.vstack([uniform_points(rng, case, count - near), _inside(case, near, lambda: _near(rng, case))])


def _features(case: Case) -> list[Region]:
    return [*case.holes, *(material.shape for material in case.materials if material.params)]


def _near(rng: Generator, case: Case) -> ndarray:
    """Points in the features' bounding boxes, each widened by 1% to 15% of the region's size."""
    boxes = np.array([list((case.bounds | shape.bounds()).values()) for shape in _features(case)])
    chosen = boxes[rng.integers(len(boxes), size=_BATCH)]
    margins = np.exp(rng.uniform(np.log(0.02), np.log(0.3), (_BATCH, 1)))
    return rng.uniform(chosen[..., 0] - margins, chosen[..., 1] + margins)


def _inside(case: Case, count: int, propose: Callable[[], ndarray]) -> ndarray:
    region = functools.reduce(operator.sub, case.holes, case.window or case.whole)
    points = np.empty((0, len(case.bounds)))
    while len(points) < count:
        proposed = propose()
        points = np.vstack([points, proposed[region.contains(proposed, list(case.bounds))]])
    return points[:count]
