"""`fit` with default options on all measured sets, beside each field's standard method and a Matérn GP."""

from collections.abc import Iterator, Sequence
from statistics import geometric_mean, mean
from typing import NamedTuple

import torch
from torch import Tensor

from gpytorch_epgp import FieldGP, Sensors, fit

from ..harness import Settings, Table, timed
from ..problems.splits import SETS, Split, half_of

_GOOD_RATIO, _GOOD_COVERAGE, _BAD_RATIO, _BAD_COVERAGE = 1.1, 0.88, 1.5, 0.7


class Outcome(NamedTuple):
    """One split. The errors are ratios to those of the standard and of the Matérn GP."""

    over_standard: float
    over_matern: float
    covered: float
    failed: list[str]
    seconds: float
    matern_seconds: float


def error_of(split: Split, predicted: Tensor) -> float:
    """The RMSE; with several kinds of sensor, its geometric mean over them."""
    squares = (predicted.reshape(split.y_test.shape) - split.y_test).square()
    kinds = split.x_test.kinds if isinstance(split.x_test, Sensors) else None
    parts = [squares] if kinds is None else [squares[kinds == kind] for kind in set(kinds)]
    return geometric_mean(float(part.mean().sqrt()) for part in parts)


@torch.no_grad()
def readings_of(model: FieldGP, split: Split) -> tuple[Tensor, float]:
    """The mean of the held-out readings, and the share of them inside their 95% intervals."""
    readings = model.likelihood(model(split.x_test))
    squares = (readings.mean.reshape(split.y_test.shape) - split.y_test).square()
    return readings.mean, float((squares < 3.84 * readings.variance.reshape(squares.shape)).double().mean())


def outcome_of(split: Split) -> Outcome:
    model, seconds = timed(lambda: fit(split.system, split.x, split.y, progress=False, **split.options))
    (predicted, covered), (matern, matern_seconds) = readings_of(model, split), timed(split.matern)
    ratios = (error_of(split, predicted) / error_of(split, other[0]) for other in (split.standard(), matern))
    failed = [check.name for check in model.report.checks if not check.passed]
    return Outcome(*ratios, covered, failed, seconds, matern_seconds)


def _row(outcomes: Sequence[Outcome]) -> list[float | str]:
    seconds, matern_seconds = (
        mean(each.seconds for each in outcomes),
        mean(each.matern_seconds for each in outcomes),
    )
    return [
        len(outcomes),
        geometric_mean(each.over_standard for each in outcomes),
        max(each.over_standard for each in outcomes),
        geometric_mean(each.over_matern for each in outcomes),
        f"{mean(each.covered for each in outcomes):.0%}",
        sum(bool(each.failed) for each in outcomes),
        f"{seconds:.1f}, {matern_seconds:.1f}",
    ]


def _warnings(outcomes: Sequence[Outcome]) -> list[str]:
    good = [each for each in outcomes if each.over_standard <= _GOOD_RATIO and each.covered >= _GOOD_COVERAGE]
    bad = [each for each in outcomes if each.over_standard >= _BAD_RATIO or each.covered < _BAD_COVERAGE]
    return [f"{sum(bool(each.failed) for each in own)} of {len(own)}" for own in (good, bad)]


def _tables(settings: Settings, half: str) -> Iterator[Table]:
    if settings.skips_measured_sets():
        return
    header = [
        "set",
        "splits",
        "error / standard's",
        "worst",
        "error / Matérn's",
        "covered",
        "warn",
        "s: fit, Matérn",
    ]
    by_set = Table(f"Held-out readings, {half} half: geometric means over the splits.", header)
    found = {
        name: list(map(outcome_of, settings.some(half_of(name, settings.data, half))))
        for name in settings.some(list(SETS))
    }
    for name, outcomes in found.items():
        by_set.add(name, *_row(outcomes))
    whole = Table(
        "All sets.", ["error / standard's", "error / Matérn's", "good fits that warn", "bad fits that warn"]
    )
    means = (geometric_mean(row[column] for row in by_set.rows) for column in (2, 4))
    whole.add(*means, *_warnings([each for own in found.values() for each in own]))
    yield from (by_set, whole)


def tuning_readings(settings: Settings) -> Iterator[Table]:
    return _tables(settings, "tuning")


def unseen_readings(settings: Settings) -> Iterator[Table]:
    return _tables(settings, "unseen")
