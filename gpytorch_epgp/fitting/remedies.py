"""Training for real readings: outliers, sensors' offsets and a discrepancy, kept where they clearly help."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..checks.held_out import BLOCK_ROWS, HeldOut, spreads_of
from ..checks.readings import GAIN_THAT_MATTERS, READING_REMEDIES, row_list
from ..checks.report import Finding, Report
from ..checks.review import review
from ..checks.sampling import Sampling, sampling_of
from ..kernels.composite import solution_kernels
from ..models.field_gp import FieldGP
from ..observations.measurements import Observations
from ..observations.reading_errors import Label, ReadingErrors
from ..observations.sensor_offsets import SensorOffsets
from .kernel_fit import KernelFit
from .region_fit import RegionFit
from .robust import train_robustly
from .task import Fitted, Request, Tick
from .widening import widened, widened_toward

# A richer model has learned its sizes from the held-out groups too, which flatters it where they are few.
_CLEAR_GAIN = 2.0
_DISCREPANCY_VALUES = 1400  # The discrepancy is exact at the points of so many.
_SIGNS_OF_OFFSETS = ("misfit", "gaps", "stated noise")  # Checks, by name.
_LARGE_OFFSET = 0.25  # Of the data's deviation. If most sensors need more, the equations are likelier wrong.
_MOST_OFFSETS = 1000  # More sensors times outputs get offsets only on request.


class Options(NamedTuple):
    """What one training allows for. It `spares_features` unless the user asked for a robust one."""

    robust: bool
    errors: ReadingErrors | None
    spares_features: bool


class Outcome(NamedTuple):
    """One finished training, with its checks.

    Attributes:
        data: The measurements, with NaN for those that were left out.
        notes: What was done to it, for the summary.
    """

    options: Options
    fitted: Fitted
    data: Observations
    model: FieldGP
    report: Report
    findings: list[Finding]
    notes: list[str]

    def fails(self, *names: str) -> bool:
        return any(check.name in names and not check.passed for check, _ in self.findings)

    def noted(self, note: str) -> Outcome:
        return self._replace(notes=[*self.notes, note])

    def with_check(self, name: str, finding: str, advice: str = "") -> Outcome:
        """With another result for the check `name`."""
        findings = [
            (check._replace(finding=finding, advice=advice) if check.name == name else check, category)
            for check, category in self.findings
        ]
        report = self.report._replace(checks=[check for check, _ in findings])
        return self._replace(findings=findings, report=report)


@dataclass(frozen=True)
class Training:
    """All that the trainings of one `fit` share.

    Attributes:
        copies: The rows that were set aside as copies of others.
        was_variance: Whether the user stated the noise as a variance.
    """

    trainer: KernelFit | RegionFit
    data: Observations
    is_complex: bool
    known_noise: Tensor | None
    may_widen: bool
    tolerance: float | None
    seed: int
    tick: Tick
    copies: Sequence[int]
    was_variance: bool

    def best(
        self, robust: bool | None, labels: list[Label] | None, may_find_offsets: bool, discrepancy: bool
    ) -> Outcome:
        """The training that the user asked for, and then each remedy that its checks call for."""
        columns = self.data.columns
        plain = None if labels is None else ReadingErrors(columns, labels)
        errors = plain
        if discrepancy:
            centres = self.data.at_most(_DISCREPANCY_VALUES).coordinates.unique(dim=0)
            errors = ReadingErrors(columns, labels, centres=centres)
        outcome = self._run(Options(bool(robust), errors, robust is None))
        if robust is None and outcome.fails("outliers"):
            outcome = self._without_outliers(outcome)
        if discrepancy:
            outcome = self._with_discrepancy_if_it_helps(outcome, plain)
        if may_find_offsets and outcome.options.errors is None:
            outcome = self._with_offsets_if_they_help(outcome)
        if robust is None and outcome.options.robust and outcome.report.outliers:
            finding = (
                f"The other measurements contradict {row_list(outcome.report.outliers)}, counted from 0, and "
                "the fit leaves them out."
            )
            advice = (
                "Set fill values to NaN, or confirm this with robust=True. If these readings are right, the "
                "field has a source or an edge near them: robust=False keeps them."
            )
            outcome = outcome.with_check("outliers", finding, advice)
        return outcome

    def _run(self, options: Options) -> Outcome:
        train = partial(self._trained, options)
        if options.robust:
            return self._reviewed(options, *train_robustly(self.data, train, options.spares_features))
        return self._reviewed(options, train(self.data), None)

    def _trained(self, options: Options, data: Observations) -> Fitted:
        errors, rows = copy.deepcopy(options.errors), data.at_most(data.y.numel())
        return self.trainer.copy().trained(Request(rows, self.known_noise, self.seed, self.tick, errors))

    def _reviewed(self, options: Options, fitted: Fitted, excluded: Tensor | None) -> Outcome:
        data, left_out, notes = self.data, None, list[str]()
        if excluded is not None:
            data, left_out = data.without(excluded), row_numbers(excluded.any(1), data)
        if self.may_widen:
            fitted, notes = widened(fitted, data)
        model = fitted.model(data)
        model.is_complex = self.is_complex
        report, findings = review(
            model, self.known_noise, self.tolerance, left_out, self.copies, was_variance=self.was_variance
        )
        return Outcome(options, fitted, data, model, report, findings, notes)

    def _without_outliers(self, outcome: Outcome) -> Outcome:
        """Judged by the held-out density of the other readings, which also sees a swollen noise."""
        options = outcome.options._replace(robust=True)
        fitted, excluded = train_robustly(self.data, partial(self._trained, options), True, outcome.fitted)
        finding = next(check.finding for check, _ in outcome.findings if check.name == "outliers")
        if not excluded.any():
            advice = "The error bars are too narrow near them. If they are faulty, set them to NaN."
            finding += " They are kept, as a sharp feature of the field."
            return outcome.with_check("outliers", finding, advice)
        rival = self._reviewed(options, fitted, excluded)
        some = rival.data.at_most(BLOCK_ROWS)
        sampling = _sampling(rival, some)
        gain = float((_log_density(rival, some, sampling) - _log_density(outcome, some, sampling)).exp())
        if gain > (GAIN_THAT_MATTERS if sampling.groups is None else _CLEAR_GAIN):
            return rival
        if gain > GAIN_THAT_MATTERS:
            return outcome
        return outcome.with_check("outliers", f"{finding} A fit without them predicts hardly better.")

    def _with_discrepancy_if_it_helps(self, outcome: Outcome, plain: ReadingErrors | None) -> Outcome:
        """Between sensors or lines the evidence cannot tell: errors along a track look like a field."""
        sampling = _sampling(outcome, outcome.data.at_most(BLOCK_ROWS))
        if sampling.groups is None:
            return outcome
        rival = self._run(outcome.options._replace(errors=plain))
        gain = min(_gain(outcome, rival, torch.mean), _gain(outcome, rival, torch.median))
        if gain > _CLEAR_GAIN:
            return outcome
        for check in (each for each in rival.report.checks if each.name == "misfit" and not each.passed):
            advice = 'A sensor or a line may be faulty: the summary names the worst under "gaps".'
            rival = rival.with_check(
                check.name, check.finding, check.advice.replace(READING_REMEDIES, advice)
            )
        return rival.noted(
            f"The discrepancy is left out: with each {sampling.name} held out, it gains {gain:.2g} times, "
            f"and below {_CLEAR_GAIN:g} times it tends to harm the predictions between them."
        )

    def _with_offsets_if_they_help(self, outcome: Outcome) -> Outcome:
        """They must take up the whole pattern. Else the sensors differ by more, and offsets mislead."""
        if not (outcome.notes or outcome.fails(*_SIGNS_OF_OFFSETS)):
            return outcome
        time, data = outcome.model.system.names.time, outcome.data
        if time is None or _sampling(outcome, data.at_most(BLOCK_ROWS)).name != "sensor":
            return outcome
        places = data.coordinates.index_fill(1, data.x.new_tensor([time]).long(), 0).unique(dim=0)
        if len(places) * data.columns.num_outputs > _MOST_OFFSETS:
            return outcome
        places[:, time] = torch.nan
        rival = self._run(outcome.options._replace(errors=SensorOffsets(data.columns, places)))
        gain = _gain(rival, outcome, torch.median)  # A sensor's own offset cannot be predicted.
        is_cured = not rival.fails(*_SIGNS_OF_OFFSETS) and (
            outcome.fails(*_SIGNS_OF_OFFSETS) or not rival.notes
        )
        offsets = torch.stack(list(rival.model.offsets.values())).view(len(places), -1).abs()
        are_small = not (offsets.median(0).values > _LARGE_OFFSET * rival.report.spreads).any()
        do_matter = (offsets.amax(0) > rival.model.noise.sqrt()).any()
        if not (is_cured and are_small and do_matter and gain > 1):
            return outcome
        if gain < _CLEAR_GAIN and self.may_widen:
            rival = rival._replace(fitted=widened_toward(rival.fitted, outcome.fitted))
        return rival.noted(
            f"Each sensor has an offset of its own: a typical held-out sensor is then predicted {gain:.2g} "
            "times better. groups=False turns that off."
        )


def row_numbers(chosen: Tensor, data: Observations) -> list[int]:
    """Those of the `chosen` rows of `data`, as the user counts them."""
    return (chosen.nonzero().flatten() // data.columns.parts).unique().tolist()


def _sampling(outcome: Outcome, data: Observations) -> Sampling:
    return sampling_of(data, solution_kernels(outcome.fitted.kernel)[0])


def _log_density(outcome: Outcome, data: Observations, sampling: Sampling) -> Tensor:
    """The mean one of the held-out readings, up to a constant."""
    errors, deviations = HeldOut(outcome.model, data).errors(sampling.groups)
    return -((errors / deviations).square() / 2 + deviations.log()).mean()


def _gain(outcome: Outcome, rival: Outcome, average: Callable[[Tensor], Tensor]) -> float:
    """The held-out error under `rival` over that under `outcome`, as this `average` over the groups."""
    data = outcome.data.at_most(BLOCK_ROWS)
    groups, sizes = _sampling(outcome, data).groups, spreads_of(outcome.model, data)[data.outputs]
    assert groups is not None

    def typical_square(model: FieldGP) -> float:
        squares = (HeldOut(model, data).errors(groups)[0] / sizes).square()
        return float(average(groups.bincount(squares) / groups.bincount()))

    return (typical_square(rival.model) / max(typical_square(outcome.model), 1e-300)) ** 0.5
