"""What a learned parameter costs, and how time and memory grow with a region's detail."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from gpytorch_epgp import PDESystem, fit, systems
from gpytorch_epgp.regions import Ball, Box

from .. import problems
from ..harness import Settings, Table, fitted, megabytes, system_of, timed
from ..problems.regions import TUNING, region_problem
from ..problems.regions.case import LEARNED
from .region_stress import SEED, solved

_NOISE = 0.01
_ELASTIC = ["u_tt = Δu + k*(u_x + v_y)_x", "v_tt = Δv + k*(u_x + v_y)_y"]
_ON_REGIONS = ("wells", "post_in_sound", "holed_sheet", "conducting_core")


def learning(settings: Settings) -> Iterator[Table]:
    table = Table(
        "Seconds with a known parameter, and with `learn=`.", ["field", "known", "learned", "ratio"]
    )
    convex = [
        (replace(problems.heat_1d(64, 0, _NOISE), equations=["u_t = k*u_xx"], params={"k": 1}), "k"),
        (problems.wave_pulse(300, 0, _NOISE), "c"),
        (problems.helmholtz_point_source(100, 0, _NOISE), "k"),
        (replace(problems.elastodynamics_2d(200, 0, _NOISE), equations=_ELASTIC, params={"k": 2}), "k"),
    ]
    fitted(convex[0][0])  # The first call pays for imports.
    for problem, name in settings.some(convex):
        start = system_of(problem, **{name: 1.5 * problem.params[name]})
        known, learned = fitted(problem)[1], fitted(problem, start, learn=[name])[1]
        table.add(problem.name, known, learned, learned / known)
    for family in () if settings.quick else (each for each in TUNING if each.__name__ in _ON_REGIONS):
        posed = region_problem(family, LEARNED, _NOISE, SEED)
        system, options = posed.system.with_params(**posed.true_params), {"outputs": posed.outputs}
        options |= {"domain": posed.options["domain"]} if "domain" in posed.options else {}
        known = solved(replace(posed, system=system, options=options, true_params={})).seconds
        learned = solved(posed).seconds
        table.add(family.__name__, known, learned, learned / known)
    yield table


def _perforated(side: int) -> tuple[PDESystem, np.ndarray, np.ndarray]:
    """A plate with side^2 holes and a line charge in each; points between them, and the field there."""
    centres = [((k + 0.5) / side, (j + 0.5) / side) for k in range(side) for j in range(side)]
    plate = Box(x=(0, 1), y=(0, 1))
    for x, y in centres:
        plate = plate - Ball(x=x, y=y, radius=0.2 / side)
    points = np.random.default_rng(0).uniform(size=(500, 2))
    points = points[plate.contains(points, "x y")]
    field = sum((-1) ** k * np.log(np.square(points - each).sum(1)) for k, each in enumerate(centres))
    terms = [f"{(-1) ** k}*log((x - {x})^2 + (y - {y})^2)" for k, (x, y) in enumerate(centres)]
    return systems.laplace(2, region=plate, conditions=f"u = {' + '.join(terms)} on boundary"), points, field


def _hertz() -> tuple[PDESystem, np.ndarray, np.ndarray]:
    """Hertz's pressure on a half-space; points on the axis, and the normal stress there."""
    equations = [
        f"2*(u_x + v_y + w_z)_{axis} + Δ{field} = 0" for axis, field in zip("xyz", "uvw", strict=True)
    ]
    loads = ["u_z + w_x = 0", "v_z + w_y = 0", "u_x + v_y + 3*w_z = -sqrt(max(0, 1 - x^2 - y^2))"]
    loads = [f"{each} at z = 0" for each in loads]
    depths = np.linspace(0.1, 2, 20)
    system = PDESystem(equations, "x y z", "u v w", conditions=loads, region=Box(z=(0, None)))
    return system, np.outer(depths, [0, 0, 1]), -1 / (1 + depths**2)


def detail(settings: Settings) -> Iterator[Table]:
    table = Table("From conditions alone. Memory is the peak so far.", ["problem", "seconds", "MB", "error"])
    cases = [(f"{side**2} holes", partial(_perforated, side), "u", {}) for side in (2, 4, 7)]
    window = {"domain": {"x": (-2, 2), "y": (-2, 2), "z": (0, 2)}}
    cases.append(("Hertz's pressure", _hertz, "u_x + v_y + 3*w_z", window))
    before = megabytes("VmRSS")
    for name, pose, output, options in settings.some(cases):
        system, points, truth = pose()
        model, seconds = timed(partial(fit, system, progress=False, **options))
        error = math.dist(model.predict_mean(points, output), truth) / math.hypot(*truth)
        table.add(name, seconds, megabytes() - before, error)
    yield table
