"""Whether `fit` warns when it is wrong, and what its options for real readings gain."""

import math
from collections.abc import Iterator
from dataclasses import replace
from statistics import geometric_mean, median
from typing import Any
from unittest import mock

import torch
from torch import Tensor

from gpytorch_epgp import FieldGP
from gpytorch_epgp.fitting import remedies

from .. import problems
from ..harness import Settings, Table, fitted, system_of, text, timed
from ..problems import Problem, spoiled
from ..problems.measured import WALKS
from .stress import Score, halves_of, score_of

_WRONG = 0.5  # A fit whose intervals cover less of the field than this must warn.
_WALK_PARTS = 4


@torch.no_grad()
def _scored(problem: Problem, is_measured: bool = False, **options: Any) -> tuple[Score, FieldGP]:
    model, seconds = fitted(problem, **options)
    field = model(problem.x_test)
    predicted = model.likelihood(field) if is_measured else field
    return score_of(problem, (seconds, predicted.mean, *[predicted.variance] * 2), is_measured), model


def _warns(model: FieldGP) -> bool:
    return not all(check.passed for check in model.report.checks)


def _share_of_checks(problem: Problem) -> tuple[Score, FieldGP, float]:
    review, seconds = remedies.review, []

    def timed_review(*arguments: Any, **options: Any) -> Any:
        report, taken = timed(lambda: review(*arguments, **options))
        seconds.append(taken)
        return report

    with mock.patch.object(remedies, "review", timed_review):
        score, model = _scored(problem)
    return score, model, sum(seconds) / score.seconds


def warning_rates(settings: Settings) -> Iterator[Table]:
    header = ["problems", "spoiled by", "fits", "warn", "cover under 50%", "of those, warn"]
    rates = Table("Warnings of `fit`. Each mistake is made in every third problem.", header)
    cost = Table("The checks' share of the time of `fit`.", ["problems", "median", "largest"])
    for half, cases in halves_of(settings):
        runs = [_share_of_checks(problem) for problem in cases]
        cost.add(half, *(f"{pick(share for *_, share in runs):.0%}" for pick in (median, max)))
        found = {"nothing": [(score.covered < _WRONG, _warns(model)) for score, model, _ in runs]}
        for offset, spoil in enumerate(spoiled.SPOILERS):
            # The shift by k // 3 keeps the choice out of step with the layouts and the noise levels.
            chosen = [p for k, p in enumerate(cases) if (k + k // 3 + offset) % 3 == 0]
            wrong = (spoil(p, torch.Generator().manual_seed(k)) for k, p in enumerate(chosen))
            results = map(_scored, filter(None, wrong))
            found[spoil.__name__] = [(score.covered < _WRONG, _warns(model)) for score, model in results]
        found["any"] = [pair for name, pairs in found.items() if name != "nothing" for pair in pairs]
        for name, pairs in found.items():
            counts = [sum(warns for _, warns in pairs), sum(low for low, _ in pairs), sum(map(all, pairs))]
            rates.add(half, name.replace("_", " "), len(pairs), *counts)
    yield from (rates, cost)


def robust(settings: Settings) -> Iterator[Table]:
    header = ["problems", "robust, clean", "robust, outliers", "over 1.5", "default, outliers"]
    table = Table("Geometric means of the error over that of the default `fit` on clean data.", header)
    for half, cases in halves_of(settings):
        rows = []
        for number, problem in enumerate(cases):
            hit = spoiled.gross_outliers(problem, torch.Generator().manual_seed(number))
            runs = [(problem, False), (problem, True), (hit, True), (hit, None)]
            plain, *errors = (_scored(each, robust=is_robust)[0].error for each, is_robust in runs)
            rows.append([error / plain for error in errors])
        clean, saved, lost = zip(*rows, strict=True)
        over = f"{sum(ratio > 1.5 for ratio in saved)} of {len(saved)}"
        table.add(half, geometric_mean(clean), geometric_mean(saved), over, geometric_mean(lost))
    yield table


def _options(groups: Tensor) -> dict[str, dict[str, Any]]:
    values = {"robust": True, "groups": groups, "discrepancy": True}
    return {"default": {}} | {name: {name: value} for name, value in values.items()}


def _grouped_sets(settings: Settings) -> Iterator[tuple[Problem, Tensor]]:
    """Groups are the quarters of a walk, the flight lines, and the glacier's sensors."""
    for walk in WALKS:
        problem = problems.indoor_walk(settings.data, walk)
        yield problem, torch.arange(len(problem.x)) * _WALK_PARTS // len(problem.x)
    yield problems.flight_lines(settings.data, (50, 54, 58))
    glacier = problems.glacier(settings.data)
    yield glacier, glacier.x[:, 0]


def readings(settings: Settings) -> Iterator[Table]:
    if settings.skips_measured_sets():
        return
    names = list(_options(torch.zeros(0)))
    errors = Table("Held-out readings: RMSE and (coverage). A star is a warning.", ["split", *names])
    for problem, groups in settings.some(list(_grouped_sets(settings))):
        runs = [_scored(problem, True, **options) for options in _options(groups).values()]
        errors.add(problem.name, *(f"{text(s.error)} ({s.covered:.0%}){'*' * _warns(m)}" for s, m in runs))
    kappas = Table("The glacier's diffusivity in m^2/day, from all sensors.", ["borehole", "days", *names])
    for borehole, days in settings.some(
        [(247, (0, 92)), (248, (0, math.inf)), (248, (0, 76)), (248, (76, 152))]
    ):
        split = problems.glacier(settings.data, borehole=borehole, days=days)
        problem = replace(split, x=torch.cat([split.x, split.x_test]), y=torch.cat([split.y, split.y_test]))
        system, cells = system_of(problem, kappa=3 * problem.params["kappa"]), []
        for options in _options(problem.x[:, 0]).values():
            model = fitted(problem, system, learn="kappa", **options)[0]
            cells.append(
                f"{model.params['kappa']:.4f} ± {model.param_errors['kappa']:.4f}{'*' * _warns(model)}"
            )
        kappas.add(borehole, f"{problem.x[:, 1].min():.0f} to {problem.x[:, 1].max():.0f}", *cells)
    yield from (errors, kappas)
