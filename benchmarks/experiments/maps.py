"""Maps with error bars, beside scikit-learn's Gaussian process."""

import statistics
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from scipy import special
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, WhiteKernel

from gpytorch_epgp import PDESystem, fit, systems
from gpytorch_epgp.regions import Ball, Box

from ..harness import Settings, Table, timed

_SIDE, _NOISE, _CHECKED = 200, 0.02, 1500


class Mapped(NamedTuple):
    """A field on the unit square or cube, whose map is at a third coordinate of 0.5."""

    system: PDESystem
    truth: Callable[..., ndarray]
    counts: tuple[int, ...]


def _pulses(x: ndarray, t: ndarray) -> ndarray:
    return np.exp(-50 * (x - t) ** 2) - np.exp(-50 * (x + t - 1) ** 2)


def _plume(x: ndarray, t: ndarray) -> ndarray:
    return np.exp(-((x - 0.4) ** 2) / (0.01 + 0.2 * t)) / np.sqrt(1 + 20 * t)


def _sound(x: ndarray, y: ndarray) -> ndarray:
    return special.y0(25 * np.hypot(x + 0.2, y - 0.3)) + special.y0(25 * np.hypot(x - 0.6, y - 1.3))


def _charge(x: ndarray, y: ndarray, z: ndarray) -> ndarray:
    return 0.3 / np.sqrt((x - 0.3) ** 2 + (y - 0.6) ** 2 + (z + 0.3) ** 2)


def _vortex(x: ndarray, y: ndarray) -> ndarray:
    return np.stack([0.5 - y, x - 0.4], -1) * 8 * np.exp(-15 * ((x - 0.4) ** 2 + (y - 0.5) ** 2))[:, None]


def _dipole(x: ndarray, y: ndarray) -> ndarray:
    return (x - 0.5) * (1 + 0.01 / ((x - 0.5) ** 2 + (y - 0.5) ** 2))


def cases() -> dict[str, Mapped]:
    holed = Box(x=(0, 1), y=(0, 1)) - Ball(x=0.5, y=0.5, radius=0.1)
    return {
        "pulses on a string": Mapped(systems.wave(1), _pulses, (80, 300, 1000, 3000)),
        "heat": Mapped(systems.heat(1, kappa=0.05), _plume, (80, 1000)),
        "sound": Mapped(systems.helmholtz(2, k=25), _sound, (300,)),
        "a potential in space": Mapped(systems.laplace(3), _charge, (300,)),
        "a flow": Mapped(systems.divergence_free(2), _vortex, (80, 1000)),
        "around a hole": Mapped(systems.laplace(2, region=holed), _dipole, (80, 1000)),
    }


def _cpu(work: Callable[[], Any], repeats: int = 1) -> float:
    return statistics.mean(timed(work)[1] for _ in range(repeats))


def _row(case: Mapped, count: int, side: int) -> list[float]:
    generator, size = np.random.default_rng(0), len(case.system.coords)

    def inside(points: ndarray) -> ndarray:
        region = case.system.region
        return points if region is None else points[region.contains(points, case.system.coords)]

    x = inside(generator.uniform(size=(2 * count, size)))[:count]
    y = generator.normal(case.truth(*x.T), _NOISE)
    model = fit(case.system, x, y, progress=False)
    # Its time to predict does not depend on its hyperparameters.
    peer = GaussianProcessRegressor(RBF(0.15) + WhiteKernel(_NOISE**2), optimizer=None).fit(x, y)

    grid, scattered = np.full((2, side**2, size), 0.5)
    grid[:, :2] = np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * 2), -1).reshape(-1, 2)
    scattered[:, :2] = generator.uniform(size=(side**2, 2))
    grid, scattered = inside(grid), inside(scattered)
    # Its first call pays for fresh memory, which ours would then reuse.
    theirs = min(_cpu(partial(peer.predict, grid, return_std=True)) for _ in range(2))
    times = [_cpu(partial(model.mean_and_std, points)) for points in (grid, scattered)]
    times.append(_cpu(partial(model.predict_mean, grid), 3))
    single = _cpu(partial(model.mean_and_std, x[:1]), 20) / _cpu(partial(peer.predict, x[:1], True), 20)

    some = generator.choice(len(grid), min(_CHECKED, len(grid)), replace=False)
    with torch.no_grad():
        exact = model.predict(grid[some]).stddev.numpy()
    miss = float(np.abs(model.mean_and_std(grid)[1][some] / exact - 1).max())
    return [theirs, *(each / theirs for each in times), single, miss]


def maps(settings: Settings) -> Iterator[Table]:
    table = Table(
        f"A map of {_SIDE} by {_SIDE} points: CPU time over scikit-learn's. The grid comes first.",
        [
            "field",
            "readings",
            "its seconds",
            "grid",
            "scattered",
            "mean alone",
            "one point",
            "error bars off by",
        ],
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # scikit-learn's variances round to below zero.
        for name, case in settings.some(list(cases().items())):
            for count in settings.some(case.counts):
                table.add(name, count, *_row(case, count, 70 if settings.quick else _SIDE))
    yield table
