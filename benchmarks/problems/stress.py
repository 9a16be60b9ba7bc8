"""The stress benchmark's problems: each family of solutions on several layouts and noise levels."""

import itertools
import zlib
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from numpy.random import Generator

from .families import Array, Field
from .problem import Problem

NOISES = (0.0, 0.01, 0.1)
_TEST_POINTS = 500
_OBSERVED_SHARE = 0.75  # Of the last coordinate, in a forecast.

Family = Callable[[Generator], Field]


def scattered(rng: Generator, count: int, dim: int) -> tuple[Array, Array]:
    """Like every layout, this gives about `count` training points and the test points, in the unit cube."""
    return rng.random((count, dim)), rng.random((_TEST_POINTS, dim))


def grid(rng: Generator, count: int, dim: int) -> tuple[Array, Array]:
    sides = [int(count ** (1 / dim))] * dim
    for axis in range(dim):
        sides[axis] += np.prod(sides) * (1 + 1 / sides[axis]) <= count
    points = np.array(list(itertools.product(*(np.linspace(0, 1, side) for side in sides))))
    return points, rng.random((_TEST_POINTS, dim))


def sensors(rng: Generator, count: int, dim: int) -> tuple[Array, Array]:
    """Fixed places, spread as a Latin hypercube, that are read at even steps of the last coordinate."""
    number = min(int(rng.integers(3 * dim, 6 * dim)), count // 3)
    places = (
        np.stack([rng.permutation(number) for _ in range(dim - 1)], -1) + rng.random((number, 1))
    ) / number
    steps = np.linspace(0, 1, count // number)
    points = np.column_stack([places.repeat(len(steps), 0), np.tile(steps, number)])
    return points, rng.random((_TEST_POINTS, dim))


def forecast(rng: Generator, count: int, dim: int) -> tuple[Array, Array]:
    """Scattered points early in the last coordinate, and tests after them."""
    points, tests = scattered(rng, count, dim)
    points[:, -1] *= _OBSERVED_SHARE
    tests[:, -1] = _OBSERVED_SHARE + (1 - _OBSERVED_SHARE) * tests[:, -1]
    return points, tests


LAYOUTS = (scattered, grid, sensors, forecast)


def stress_problem(
    family: Family, layout: Callable[..., tuple[Array, Array]], noise: float, seed: int
) -> Problem:
    """A random problem of 100 to 350 values. `noise` is a share of each field's deviation in the box."""
    name = f"{family.__name__}, {layout.__name__}, {noise:.0%}"
    rng = np.random.default_rng([zlib.crc32(name.encode()), seed])
    field = family(rng)
    low, high = np.array(field.box, dtype=float).T
    outputs, unit = len(field.fields.split()), np.empty(0)
    while not 100 <= len(unit) * outputs <= 350:
        unit, unit_tests = layout(rng, int(rng.integers(100, 351)) // outputs, len(low))
    x, x_test, anywhere = (low + (high - low) * u for u in (unit, unit_tests, rng.random((1000, len(low)))))
    y = field.solution(*x.T)
    y = y + noise * field.solution(*anywhere.T).std(0) * rng.normal(size=y.shape)
    data = map(torch.from_numpy, (x, y, x_test, field.solution(*x_test.T)))
    return Problem(name, field.equations, field.coords, field.fields, field.params, *data)


def stress_problems(families: Sequence[Family], seed: int = 0) -> Iterator[Problem]:
    """Six problems a family, two at each noise. Neighbouring families and seeds take the other layouts."""
    for number, family in enumerate(families):
        for (i, layout), (j, noise) in itertools.product(enumerate(LAYOUTS), enumerate(NOISES)):
            if (number + seed + i + j) % 2 == 0:
                yield stress_problem(family, layout, noise, seed)
