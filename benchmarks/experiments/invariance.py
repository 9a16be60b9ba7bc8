"""How much the error changes with what should not matter: the seed, the rows' order, units and the origin."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch

from .. import problems
from ..harness import Settings, Table, fitted, rmse
from ..problems import Problem
from ..problems.regions import KINDS, NOISES, Units, region_problem
from ..problems.regions.case import Family
from . import region_stress, stress

CHANGES = ("seed", "order", "units", "origin")
_LIMIT = 1.5
_LENGTH, _TIME, _VALUE = 39.37, 1 / 3600, 2.7e-4
_SHIFT = 30.0  # In sizes of the region.

Errors = Callable[[str], float]  # The error after one of the `CHANGES`, or after "nothing".


def _changed(problem: Problem, change: str) -> Problem:
    if change == "order":
        rows = torch.randperm(len(problem.x), generator=torch.Generator().manual_seed(0))
        return replace(problem, x=problem.x[rows], y=problem.y[rows])
    if change == "origin":
        shift = _SHIFT * (problem.x.amax(0) - problem.x.amin(0))
        return replace(problem, x=problem.x + shift, x_test=problem.x_test + shift)
    return _in_other_units(problem) if change == "units" else problem


def _in_other_units(problem: Problem) -> Problem:
    """With x' = f x, each derivative in the equations gains the factor f."""
    factors = {name: _TIME if name == "t" else _LENGTH for name in problem.coords.split()}
    derivative = re.compile(rf"\b(?:{'|'.join(problem.fields.split())})_([{''.join(factors)}]+)\b")

    def scaled(match: re.Match[str]) -> str:
        return f"({'*'.join(repr(factors[name]) for name in match[1])}*{match[0]})"

    units = problem.x.new_tensor(list(factors.values()))
    return replace(
        problem,
        equations=[derivative.sub(scaled, each) for each in problem.equations],
        x=problem.x * units,
        y=problem.y * _VALUE,
        x_test=problem.x_test * units,
        y_test=problem.y_test * _VALUE,
    )


def _convex(original: Problem) -> Errors:
    def error(change: str) -> float:
        problem = _changed(original, change)
        outputs = problem.fields.split()[: problem.y[0].numel()]  # The others were not measured.
        model, _ = fitted(problem, outputs=outputs, seed=int(change == "seed"))
        with torch.no_grad():
            gaps = model(problem.x_test).mean.reshape(problem.y_test.shape) - problem.y_test
        return max(rmse(gaps / problem.y_test.std(0), 0), region_stress.ROUNDING)

    return error


def _on_region(family: Family, kind: str, noise: float) -> Errors:
    def error(change: str) -> float:
        units = {"units": Units(_LENGTH, _TIME, _VALUE), "origin": Units(shift=_SHIFT)}.get(change, Units())
        problem = region_problem(family, kind, noise, region_stress.SEED, units)
        if change == "order" and problem.x is not None:
            rows = np.random.default_rng(0).permutation(len(problem.x))
            problem = replace(problem, x=problem.x[rows], y=problem.y[rows])
        return region_stress.solved(problem, seed=int(change == "seed")).error

    return error


def _measured(settings: Settings) -> list[Problem]:
    folder = settings.data
    others = [problems.glacier(folder), problems.horn(folder), *(problems.gps(folder, k) for k in range(4))]
    return settings.some([*(problem for problem, _ in stress.splits(settings)), *others])


def _row(cases: Sequence[Errors]) -> list[int | str]:
    factors = []
    for error in cases:
        first = error("nothing")
        factors.append([max(other / first, first / other) for other in map(error, CHANGES)])
    is_stable = np.array(factors) < _LIMIT
    shares = [*is_stable.mean(0), is_stable.all(1).mean()]
    return [len(cases), *(f"{share:.1%}" for share in shares)]


def _table() -> Table:
    title = f"The share of problems whose error changes by less than {_LIMIT} times."
    return Table(title, ["problems", "count", *CHANGES, "all four"])


def invariance(settings: Settings) -> Iterator[Table]:
    table = _table()
    for half, cases in stress.halves_of(settings):
        table.add(f"convex, {half}", *_row([_convex(problem) for problem in cases]))
    if not settings.skips_measured_sets():
        table.add("measured", *_row([_convex(problem) for problem in _measured(settings)]))
    yield table


def region_invariance(settings: Settings) -> Iterator[Table]:
    """One problem of each family, with the kinds and the noises in turn."""
    table = _table()
    for half, families in region_stress.halves_of(settings):
        cases = [
            _on_region(family, KINDS[number % len(KINDS)], NOISES[number % len(NOISES)])
            for number, family in enumerate(families)
        ]
        table.add(f"regions, {half}", *_row(settings.some(cases)))
    yield table
