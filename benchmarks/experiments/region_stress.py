"""`fit` on random problems on regions, beside an RBF GP."""

import math
import warnings
from collections.abc import Iterator, Sequence
from statistics import geometric_mean, mean, median
from typing import NamedTuple

import numpy as np
import torch

from gpytorch_epgp import FitWarning, fit

from ..baselines.quick_rbf import QuickRBF
from ..harness import Settings, Table, timed
from ..problems.regions import KINDS, NOISES, TUNING, UNSEEN, RegionProblem, region_problems

SEED = 2  # Seeds 0 and 1 were used in tuning.
ROUNDING = 1e-10  # Smaller relative errors count as this.
_LOW_COVERAGE, _WRONG = 0.8, 0.5


class Outcome(NamedTuple):
    """One fit. `rbf_error` is NaN without measurements, and `parameter_score` without a learned parameter.

    Attributes:
        parameter_score: The learned parameter's error, in its own standard errors.
    """

    error: float
    covered: float
    seconds: float
    warned: list[str]
    parameter_score: float
    rbf_error: float = math.nan
    rbf_seconds: float = math.nan


def halves_of(settings: Settings) -> Iterator[tuple[str, Sequence]]:
    yield "tuning", settings.some(TUNING)
    if not settings.quick:
        yield "unseen", UNSEEN


def relative_error(problem: RegionProblem, predicted: np.ndarray) -> float:
    """The RMSE, with each output in units of its own deviation."""
    gaps = np.abs(predicted.reshape(problem.y_test.shape) - problem.y_test) / problem.y_test.std(0)
    return max(float(np.sqrt(np.mean(gaps**2))), ROUNDING)


def solved(problem: RegionProblem, seed: int = 0) -> Outcome:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        data, options = (problem.system, problem.x, problem.y), problem.options
        model, seconds = timed(lambda: fit(*data, seed=seed, progress=False, **options))
        predicted, std = model.mean_and_std(problem.x_test, problem.outputs)
    # A complex value's deviation is that of both parts together, and 95% lie within 1.73 of it.
    width = (1.73 if np.iscomplexobj(predicted) else 1.96) * std + ROUNDING * problem.y_test.std(0)
    covered = float(np.mean(np.abs(predicted - problem.y_test) <= width))
    names = [each.category.__name__ for each in caught if issubclass(each.category, FitWarning)]
    scores = [
        (model.params[name] - true) / model.param_errors[name] for name, true in problem.true_params.items()
    ]
    error = relative_error(problem, predicted)
    return Outcome(
        error, covered, seconds, list(dict.fromkeys(names)), max(scores, key=abs, default=math.nan)
    )


def beside_rbf(problem: RegionProblem) -> Outcome:
    ours = solved(problem)
    if problem.x is None:
        return ours
    parts = problem.y.reshape(len(problem.x), -1).copy().view(float)
    rbf, seconds = timed(lambda: QuickRBF(torch.from_numpy(problem.x), torch.from_numpy(parts)))
    predicted = rbf.predict(torch.from_numpy(problem.x_test))[0].contiguous().numpy().view(problem.y.dtype)
    return ours._replace(rbf_error=relative_error(problem, predicted), rbf_seconds=seconds)


HEADER = [
    *("problems", "count", "seconds", "slowest", "error", "time / RBF", "error / RBF", "worst error / RBF"),
    *("covered (under 80%)", "sound fits that warn", "under 50%, and of those warn", "parameters covered"),
]


def summary(outcomes: Sequence[Outcome]) -> list[float | str]:
    measured = [each for each in outcomes if math.isfinite(each.rbf_error)]
    ratios = [each.error / each.rbf_error for each in measured]
    times = [each.seconds / each.rbf_seconds for each in measured]
    sound = [each for each in outcomes if each.covered >= _LOW_COVERAGE]
    wrong = [each for each in outcomes if each.covered < _WRONG]
    scores = [abs(each.parameter_score) for each in outcomes if not math.isnan(each.parameter_score)]
    return [
        len(outcomes),
        median(each.seconds for each in outcomes),
        max(each.seconds for each in outcomes),
        geometric_mean(each.error for each in outcomes),
        *((median(times), geometric_mean(ratios), max(ratios)) if measured else [""] * 3),
        f"{mean(each.covered for each in outcomes):.1%} ({len(outcomes) - len(sound)})",
        f"{sum(bool(each.warned) for each in sound)} of {len(sound)}",
        f"{len(wrong)}, {sum(bool(each.warned) for each in wrong)}",
        f"{sum(score <= 1.96 for score in scores)} of {len(scores)}" if scores else "",
    ]


def region_stress(settings: Settings) -> Iterator[Table]:
    halves = Table("Random problems on regions: medians of times, and geometric means of errors.", HEADER)
    details = Table("The same by kind, by noise and by family.", HEADER)
    for half, families in halves_of(settings):
        problems = settings.some(list(region_problems(families, SEED)))
        outcomes = [beside_rbf(problem) for problem in problems]
        halves.add(half, *summary(outcomes))
        parts: dict[str, list[Outcome]] = {name: [] for name in (*KINDS, *(f"noise {n:.0%}" for n in NOISES))}
        for problem, outcome in zip(problems, outcomes, strict=True):
            noise = [] if problem.x is None else [f"noise {problem.noise:.0%}"]
            for name in (problem.kind, *noise, problem.family):
                parts.setdefault(name, []).append(outcome)
        for name, own in parts.items():
            if own:
                details.add(f"{half}: {name}", *summary(own))
    yield from (halves, details)
