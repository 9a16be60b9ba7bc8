"""`fit` on random problems beside an RBF GP, and on measurements beside each field's standard method."""

import importlib.util
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from statistics import geometric_mean, mean, median
from typing import NamedTuple

from torch import Tensor

from .. import problems
from ..baselines import standards as methods
from ..baselines.quick_rbf import QuickRBF
from ..harness import Settings, Table, rmse, timed
from ..problems import Problem, families
from ..problems.measured import WALKS
from ..problems.stress import stress_problems
from ..trial import Result, trial, trials_at

_ROUNDING = 1e-10  # Smaller relative errors count as this.
_LOW_COVERAGE = 0.8


class Score(NamedTuple):
    error: float
    covered: float
    seconds: float


def score_of(problem: Problem, result: Result | None, is_measured: bool = False) -> Score:
    """For measurements the RMSE and their own intervals; else the field's, with errors relative by output."""
    if result is None:
        return Score(math.nan, math.nan, math.nan)
    seconds, predicted, *variances = result
    truth = problem.y_test
    errors, variance = predicted.reshape(truth.shape) - truth, variances[is_measured].reshape(truth.shape)
    error = rmse(errors / (1 if is_measured else truth.std(0)), 0)
    covered = (
        float((errors.square() <= 1.96**2 * variance).double().mean())
        if variance.isfinite().all()
        else math.nan
    )
    return Score(max(error, _ROUNDING), covered, seconds)


def halves_of(settings: Settings) -> Iterator[tuple[str, Sequence[Problem]]]:
    """The stress problems. Seeds 0 and 1 were used in tuning, so neither is this one."""
    for half, members in (("tuning", families.TUNING), ("unseen", families.UNSEEN)):
        yield half, settings.some(list(stress_problems(members, seed=2)))


def _rbf(problem: Problem) -> Result:
    model, seconds = timed(lambda: QuickRBF(problem.x, problem.y))
    predicted, variance = model.predict(problem.x_test)
    return seconds, predicted, variance, variance


def _ratios(first: Sequence[Score], second: Sequence[Score], name: str) -> list[float]:
    return [getattr(a, name) / getattr(b, name) for a, b in zip(first, second, strict=True)]


def _summary(rows: Sequence[Sequence[Score]]) -> list[float | str]:
    ours, rbf, older = zip(*rows, strict=True)
    cells: list[float | str] = [len(rows), median(score.seconds for score in ours)]
    for other in (rbf, older):
        errors = _ratios(ours, other, "error")
        cells += [median(_ratios(ours, other, "seconds")), math.exp(mean(map(math.log, errors))), max(errors)]
    for scores in (ours, rbf, older):
        low = sum(score.covered < _LOW_COVERAGE for score in scores)
        cells.append(f"{mean(score.covered for score in scores):.1%} ({low})")
    return cells


def stress(settings: Settings) -> Iterator[Table]:
    header = ["problems", "count", "seconds"]
    header += [f"{what} / {whose}" for whose in ("RBF", "older") for what in ("time", "error", "worst error")]
    header += [f"{whose}covered (under 80%)" for whose in ("", "RBF ", "older ")]
    halves = Table("Random problems: medians of times, and geometric means of errors.", header)
    details = Table("The same by family.", header)
    with trials_at(settings.against) as older:
        warm_up = next(stress_problems(families.TUNING, seed=99))  # The first call pays for imports.
        trial(vars(warm_up)), _rbf(warm_up), older(vars(warm_up))
        for half, cases in halves_of(settings):
            by_family: dict[str, list[list[Score]]] = {}
            vectors = []
            for problem in cases:
                results = (trial(vars(problem)), _rbf(problem), older(vars(problem)))
                scores = [score_of(problem, result) for result in results]
                by_family.setdefault(problem.name.split(",")[0], []).append(scores)
                vectors += [scores] if problem.y.dim() > 1 else []
            halves.add(half, *_summary([row for rows in by_family.values() for row in rows]))
            if vectors:
                halves.add(f"{half}: vector fields", *_summary(vectors))
            for name, rows in by_family.items():
                details.add(f"{half}: {name}", *_summary(rows))
    yield from (halves, details)


def splits(settings: Settings) -> Iterator[tuple[Problem, Callable[[], tuple[Tensor, Tensor]]]]:
    for walk in WALKS:
        problem = problems.indoor_walk(settings.data, walk)
        yield problem, partial(methods.vector_rbf, problem, is_curl_free=True)
    if importlib.util.find_spec("harmonica") is None:
        print('\nThe flight lines are skipped: pip install ".[benchmarks]".')
    else:
        for held_out in ((50, 54, 58), (49, 53, 57), (51, 55, 59)):
            problem, lines = problems.flight_lines(settings.data, held_out)
            yield problem, partial(methods.equivalent_sources, problem, lines)
    for frame in (1, 2, 3):
        problem = problems.soap_film(settings.data, frame)
        yield problem, partial(methods.vector_rbf, problem, is_curl_free=False)
    for hertz in (750, 1125, 1500):
        problem = problems.room(settings.data, hertz)
        yield problem, partial(methods.sinc_gp, problem)


def standards(settings: Settings) -> Iterator[Table]:
    if settings.skips_measured_sets():
        return
    columns = [f"{whose}{what}" for whose in ("", "standard's ", "older ") for what in Score._fields]
    table, rows = Table("Held-out measurements: RMSE and 95% intervals.", ["split", "ratio", *columns]), []
    with trials_at(settings.against) as older:
        for problem, standard in settings.some(list(splits(settings))):
            (predicted, variance), seconds = timed(standard)
            results = (trial(vars(problem)), (seconds, predicted, variance, variance), older(vars(problem)))
            rows.append([score_of(problem, result, is_measured=True) for result in results])
            table.add(
                problem.name, rows[-1][0].error / rows[-1][1].error, *(v for score in rows[-1] for v in score)
            )
    ours, theirs, before = zip(*rows, strict=True)
    total = Table(
        "All splits.", ["error / standard's", "covered", "time / older, median", "time / older, total"]
    )
    times = (
        median(_ratios(ours, before, "seconds")),
        sum(s.seconds for s in ours) / sum(s.seconds for s in before),
    )
    total.add(geometric_mean(_ratios(ours, theirs, "error")), mean(score.covered for score in ours), *times)
    yield from (table, total)
