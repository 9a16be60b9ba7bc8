"""Regions and conditions: the peers' problems, finite elements, and fields around their sources."""

import importlib.util
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import sympy
import torch

from gpytorch_epgp import FieldGP, FitWarning, PDESystem, fit, systems
from gpytorch_epgp.regions import Ball, Box

from .. import problems
from ..baselines.standards import equivalent_sources
from ..harness import Settings, Table, fitted, held_out_rmse, rmse, timed
from ..problems import series
from ..problems.peers import FOUR_DISCS, L_SHAPE, PEERS, SQUARE, Posed

T = TypeVar("T")
_POINTS = 1000
_TARGET = 1e-6
_KIRSCH = partial(series.kirsch, lam=1, mu=0.5, radius=0.3)


class Outcome(NamedTuple):
    error: float
    covered: float
    seconds: float
    warned: list[str]


def shown_points(posed: Posed) -> np.ndarray:
    system = posed.system
    box = np.array(posed.shown or [system.region.bounds()[name] for name in system.coords]).T
    points = np.random.default_rng(0).uniform(*box, (10 * _POINTS, box.shape[1]))
    return points[system.region.contains(points, system.coords)][:_POINTS]


def judged(model: FieldGP, posed: Posed) -> tuple[float, float]:
    """The relative error, and the share of the truth inside the 95% interval."""
    if isinstance(posed.truth, dict):
        truth = np.array(list(posed.truth.values()))
        mean, std = (
            np.array([each[name] for name in posed.truth]) for each in (model.params, model.param_errors)
        )
        return float(np.abs(mean / truth - 1).max()), float(
            np.mean(np.abs(mean - truth) <= 1.96 * std + 1e-14)
        )
    x = shown_points(posed)
    with torch.no_grad():
        posterior, truth = model.predict(x, posed.output), posed.truth(*x.T)
    truth = np.stack([truth.real, truth.imag], -1) if np.iscomplexobj(truth) else truth
    slack = posed.accuracy * np.abs(truth).max()
    gaps = np.abs(posterior.mean.numpy() - truth)
    return float(np.linalg.norm(gaps) / np.linalg.norm(truth)), float(
        np.mean(gaps <= 1.96 * posterior.stddev.numpy() + slack)
    )


def solved(posed: Posed) -> Outcome:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        model, seconds = timed(lambda: fit(posed.system, *posed.data, progress=False, **posed.options))
        figures = judged(model, posed)
    names = (each.category.__name__ for each in caught if issubclass(each.category, FitWarning))
    return Outcome(*figures, seconds, list(dict.fromkeys(names)))


def peers(settings: Settings) -> Iterator[Table]:
    table = Table(
        "The peers' problems: relative error, share of the truth in the 95% interval, seconds, and warnings.",
        ["problem", "error", "covered", "seconds", "published", "warnings"],
    )
    for name in settings.some(list(PEERS)):
        posed = PEERS[name]()
        found = solved(posed)
        table.add(name, *found[:3], posed.published or "", ", ".join(found.warned).replace("Warning", ""))
    yield table


def _kirsch_plate() -> Posed:
    """A plate with a free hole, whose outer edge is moved as Kirsch's solution says."""

    def truth(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return _KIRSCH(x + 1j * y, x - 1j * y)[:, None].view(float)

    x, y = sympy.symbols("x y", real=True)
    moved = _KIRSCH(x + sympy.I * y, x - sympy.I * y).as_real_imag()
    sides = [f"{u} = {part} on outside" for u, part in zip("uv", moved, strict=True)]
    sides += ["(2*u_x + v_y)*nx + (u_y + v_x)/2*ny = (u_y + v_x)/2*nx + (u_x + 2*v_y)*ny = 0 on holes"]
    equations = ["1.5*(u_x + v_y)_x + 0.5*Δu = 0", "1.5*(u_x + v_y)_y + 0.5*Δv = 0"]
    system = PDESystem(equations, "x y", "u v", conditions=sides, region=SQUARE - Ball(x=0, y=0, radius=0.3))
    return Posed(system, truth)


def _least_cpu(work: Callable[[], T], repeats: int) -> tuple[T, float]:
    """The result, and the least seconds of the repeats."""
    return min((timed(work) for _ in range(repeats)), key=lambda run: run[1])


def _quickest(
    posed: Posed, solve: Callable[[Any], Any], candidates: Sequence[Any], repeats: int
) -> tuple[float, float, int]:
    """The seconds, error and order of the quickest candidate that meets the target, or of the closest."""
    x, runs = shown_points(posed), []
    truth = posed.truth(*x.T)
    for candidate in candidates:
        field, seconds = _least_cpu(partial(solve, candidate), repeats)
        error = float(np.linalg.norm(field(*x.T) - truth) / np.linalg.norm(truth))
        runs.append((seconds, error, candidate.order))
    return min(runs, key=lambda run: (max(run[1], _TARGET), run[0]))


def elements(settings: Settings) -> Iterator[Table]:
    if importlib.util.find_spec("ngsolve") is None:
        print('\nThe finite elements are skipped: pip install ".[benchmarks]".')
        return
    import ngsolve

    from ..baselines import elements as fem

    ngsolve.SetNumThreads(1)
    table = Table(
        f"CPU seconds to a relative error of {_TARGET:g}, with meshing and on one thread: the best of three.",
        ["problem", "first call", "seconds", "error", "covered", "NGSolve", "error", "order", "times slower"],
    )
    # The candidates are the cheapest that met the target in a search over orders 4 to 12 and over meshes.
    at, repeats = fem.Resolution, 1 if settings.quick else 3
    cases = {
        "stressed plate": (
            _kirsch_plate,
            partial(fem.high_order_plate, (-1, 1, -1, 1), (0, 0, 0.3), (1, 0.5), _KIRSCH),
            [at(9, 1), at(10, 1), at(9, 1, per_radius=1.5), at(7, 1, per_radius=2)],
        ),
        "L-shape": (
            PEERS["D10"],
            fem.high_order_l_shape,
            [at(9, 0.5, layers=4), at(9, 0.5, layers=5), at(11, 1, layers=5), at(12, 1, layers=5)],
        ),
        "four holes": (
            PEERS["P1"],
            partial(fem.high_order_holes, (-0.5, 0.5, -0.5, 0.5), FOUR_DISCS),
            [at(11, 1, per_radius=0.5), at(8, 0.15), at(8, 1, per_radius=1.5), at(7, 1, per_radius=2)],
        ),
    }
    for name in settings.some(list(cases)):
        pose, solve, candidates = cases[name]
        posed = pose()
        # Each repeat gets a new system, since a system keeps what `fit` has derived from it.
        # The algebra is still cached after the first call.
        stored = posed.system.to_dict()
        fresh = [PDESystem.from_dict(stored) for _ in range(repeats)]
        runs = [timed(partial(fit, system, tolerance=_TARGET, progress=False)) for system in fresh]
        (model, first), seconds = runs[0], min(seconds for _, seconds in runs)
        theirs = _quickest(posed, solve, candidates, repeats)
        table.add(name, first, seconds, *judged(model, posed), *theirs, seconds / theirs[0])
    yield table


def survey(settings: Settings) -> Iterator[Table]:
    if settings.skips_measured_sets():
        return
    table = Table(
        "Flight lines with Box(z=(0, None)): RMSE in nT, and the field's deviation by height.",
        ["split", "RMSE", "harmonica", "seconds", "measured", "at 2 km", "at 5 km"],
    )
    for held_out in settings.some([(50, 54, 58), (49, 53, 57), (51, 55, 59), (48, 52, 56, 60)]):
        problem, lines = problems.flight_lines(settings.data, held_out)
        model, seconds = fitted(problem, systems.laplace(3, region=Box(z=(0, None))))
        theirs = rmse(equivalent_sources(problem, lines)[0], problem.y_test)
        above = [torch.cat([problem.x[:, :2], torch.full_like(problem.x[:, 2:], z)], 1) for z in (2e3, 5e3)]
        with torch.no_grad():
            sizes = [float(each.std()) for each in (problem.y, *(model(x).mean for x in above))]
        table.add(problem.name, held_out_rmse(model, problem), theirs, seconds, *sizes)
    yield table


def singular(settings: Settings) -> Iterator[Table]:
    table = Table(
        "Singular and exterior fields against closed forms.", ["problem", "error", "covered", "seconds"]
    )
    disc, notch = Ball(x=0, y=0, radius=1), "u = (x^2 + y^2)^(1/3)*cos(2/3*atan2(x - y, -x - y)) on boundary"
    rod = ["u = 100 at x = 0", "u = 0 at x = 1", "u = 0 at t = 0"]
    cases = {
        "L-shape, r^(2/3)": Posed(
            systems.laplace(2, region=L_SHAPE, conditions=notch),
            lambda x, y: np.hypot(x, y) ** (2 / 3) * np.cos(2 / 3 * np.arctan2(x - y, -x - y)),
        ),
        "sound-hard disc, k = 2": Posed(
            systems.helmholtz(2, k=2, region=Box() - disc, conditions="(u + exp(i*k*x))_n = 0 on boundary"),
            series.hard_disc(2, 1),
            [(-9, 9)] * 2,
        ),
        "disc with two jumps": Posed(
            systems.laplace(2, region=disc, conditions="u = sign(y) on boundary"),
            lambda x, y: 2 / np.pi * np.arctan2(2 * y, 1 - x**2 - y**2),
        ),
        "rod heated suddenly": Posed(
            systems.heat(1, region=Box(x=(0, 1), t=(0, 1)), conditions=rod), series.heated_rod
        ),
    }
    for name in settings.some(list(cases)):
        table.add(name, *solved(cases[name])[:3])
    yield table
    table = Table(
        "A dipole from points around it, with noise 0.01.", ["points", "RMSE", "covered", "seconds"]
    )
    around = Posed(
        systems.magnetostatic(3, region=Box() - Ball(x=0, y=0, z=0, radius=0.5)),
        series.dipole,
        [(-1.5, 1.5)] * 3,
    )
    for count in settings.some([100, 300]):
        x, generator = shown_points(around), np.random.default_rng(1)
        y = series.dipole(*x.T)
        model, seconds = timed(partial(fit, around.system, x[:count], generator.normal(y[:count], 0.01)))
        mean, std = model.mean_and_std(x[count:])
        gaps = np.abs(mean - y[count:])
        table.add(count, float(np.sqrt(np.mean(gaps**2))), float(np.mean(gaps <= 1.96 * std)), seconds)
    yield table
