"""Materials, slits, point sources and sudden diffusion: textbook problems, and two measured sets."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy import ndarray
from scipy import optimize

from gpytorch_epgp import PDESystem, fit
from gpytorch_epgp.regions import Box, Slit

from ..baselines.standards import williams_series
from ..harness import Settings, Table, fitted, held_out_rmse, rmse, timed
from ..problems import classics, measured
from ..problems.measured import CRACK, read_columns

_DALEM_RATE = 761.0  # m³/day
_DALEM_START = {"T": 1000.0, "S": 1e-3, "c": 500.0}


def textbook(settings: Settings) -> Iterator[Table]:
    table = Table(
        "From conditions alone: the largest error over the largest value.",
        ["problem", "error", "covered", "seconds"],
    )
    for make in settings.some(classics.CLASSICS):
        problem = make()
        model, seconds = timed(partial(fit, problem.system, progress=False))
        table.add(make.__name__.replace("_", " "), *problem.errors(model), seconds)
    yield table


def _hantush_fit(r: ndarray, t: ndarray, drawdown: ndarray) -> list[str]:
    def curve(_: None, *logarithms: float) -> ndarray:
        return classics.hantush(r, t, _DALEM_RATE, *np.exp(logarithms))

    best, covariance = optimize.curve_fit(curve, None, drawdown, np.log(list(_DALEM_START.values())))
    return list(map(_with_error, np.exp(best), np.exp(best) * np.sqrt(covariance.diagonal())))


def _with_error(value: float, error: float) -> str:
    return f"{value:.4g} ± {error:.2g}"


def pumping(settings: Settings) -> Iterator[Table]:
    if settings.skips_measured_sets():
        return
    assert settings.data is not None
    r, t, drawdown = read_columns(settings.data / "pumping_diffusion.csv", ["r_m", "t_days", "drawdown_m"]).T
    table = Table("The Dalem test, in metres and days.", ["method", *_DALEM_START, "seconds"])
    cells, seconds = timed(partial(_hantush_fit, r.numpy(), t.numpy(), drawdown.numpy()))
    table.add("Hantush's solution", *cells, seconds)
    equation = f"S*s_t = T*Δs - s/c + {_DALEM_RATE}*delta(x, y)*step(t)"
    for name, options in {"fit": {}, "fit, groups=False": {"groups": False}}.items():
        aquifer = PDESystem(equation, "x y t", "s", _DALEM_START, "s = 0 at t = 0", region=Box(t=(0, None)))
        data = {"x": r, "y": 0, "t": t}, drawdown
        model, seconds = timed(partial(fit, aquifer, *data, learn=list(_DALEM_START), **options))
        table.add(name, *(_with_error(model.params[k], model.param_errors[k]) for k in _DALEM_START), seconds)
    yield table


def crack(settings: Settings) -> Iterator[Table]:
    if settings.skips_measured_sets():
        return
    assert settings.data is not None
    table = Table(
        "Displacements around a crack with free faces: RMSE in pixels.",
        ["split", "fit", "Williams's series", "seconds"],
    )
    for seed in settings.seeds(2):
        problem = measured.crack(settings.data, seed)
        low, high = problem.x_test.amin(0) - 10, problem.x_test.amax(0) + 10
        sheet = Box(x=(low[0], high[0]), y=(low[1], high[1]))
        slit = Slit([*CRACK, (float(high[0]) + 10, CRACK[-1][1])], name="crack")
        free = [f"{each} = 0 on crack" for each in classics.TRACTIONS]
        params = problem.params | {"E": 1}
        system = PDESystem(classics.PLANE_STRESS, "x y", "u v", params, free, region=sheet - slit)
        model, seconds = fitted(problem, system)
        theirs = rmse(williams_series(problem)[0], problem.y_test)
        table.add(seed, held_out_rmse(model, problem), theirs, seconds)
    yield table


def _layer(generator: np.random.Generator) -> list[bool]:
    """A wall between air of known temperatures, with twelve readings."""
    foam = {Box(x=(0.2, 0.3), name="foam"): {"k": 0.1}}
    known = ["k*T_n = 8*(20 - T) at x = 0", "k*T_n = 25*(-5 - T) at x = 0.3"]
    wall = PDESystem("(k*T_x)_x = 0", "x", "T", {"k": 0.7}, known, region=Box(x=(0, 0.3)), materials=foam)
    x = generator.uniform(0, 0.3, 12)
    model = fit(wall, x, generator.normal(classics.wall_temperature(x), 0.1), learn=["foam.k"])
    return [abs(model.params["foam.k"] - 0.04) < 1.96 * model.param_errors["foam.k"]]


def _source(generator: np.random.Generator) -> list[bool]:
    """A well beside a river, with 40 readings."""
    start, truth = {"Q": 1, "a": 0.4, "b": 0.1}, {"a": 0.6, "b": -0.2}
    equation = "Δs = -Q*delta(x - a, y - b)"
    land = PDESystem(equation, "x y", "s", start, "s = 0 at x = 0", region=Box(x=(0, None)))
    x, y = generator.uniform([0, -1], [1.5, 1], (40, 2)).T
    drawdown = np.log(np.hypot(x + 0.6, y + 0.2) / np.hypot(x - 0.6, y + 0.2)) / np.pi
    model = fit(land, {"x": x, "y": y}, generator.normal(drawdown, 0.02), learn=list(start))
    return [abs(model.params[name] - truth[name]) < 1.96 * model.param_errors[name] for name in truth]


def intervals(settings: Settings) -> Iterator[Table]:
    seeds = settings.seeds(20)
    table = Table(f"Of {len(seeds)} seeds, those whose 95% interval holds the truth.", ["what", "inside"])
    for name, trial in settings.some([("a layer's conductivity", _layer), ("a source's x, y", _source)]):
        counts = np.sum([trial(np.random.default_rng(seed)) for seed in seeds], 0)
        table.add(name, ", ".join(map(str, counts)))
    yield table
