"""All the checks of a finished model, and the warnings for those that fail."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import categories
from .conditions import condition_findings
from .radiation import radiation_findings
from .readings import ReadingChecks, row_list
from .report import Check, Finding, Report

_MANY_COPIES = 0.1  # Of the rows. Fewer, such as corners that two edges share, need no warning.


@torch.no_grad()
def review(
    model: Any,
    stated_noise: Tensor | None = None,
    tolerance: float | None = None,
    left_out: Sequence[int] | None = None,
    copies: Sequence[int] = (),
    recent: int = 0,
    was_variance: bool = False,
) -> tuple[Report, list[Finding]]:
    """Check a `FieldGP` against its data and its system.

    Args:
        stated_noise: The noise variance of each output, if the user gave it.
        tolerance: The misfit of the conditions that the user asked for.
        left_out: The rows that `robust=True` set aside.
        copies: The rows that were set aside as copies of others.
        recent: So many of the last rows are new.
        was_variance: Whether the user stated the noise as a variance, and not as a deviation.

    Returns:
        The report, and each of its checks with its class of warning.
    """
    findings = list(condition_findings(model, tolerance))
    if not model.train_targets.isfinite().any():
        return Report.of([check for check, _ in findings], model.train_inputs[0], tolerance), findings
    if copies:
        findings.append(_copies(copies, len(model.train_targets) // model.columns.parts))
    readings = ReadingChecks(model, stated_noise, left_out, recent, was_variance)
    findings += [*readings.findings(), *radiation_findings(model)]
    data = readings.data
    report = Report(
        checks=[check for check, _ in findings],
        rows=data.points // data.columns.parts,
        outputs=data.outputs,
        measured=data.values,
        predicted=data.values - readings.errors,
        deviations=readings.deviations,
        outliers=sorted({*readings.suspects, *(left_out or ())}),
        spreads=readings.spreads,
        tolerance=tolerance,
        copies=list(copies),
    )
    return report, findings


def announce(findings: Sequence[Finding], stacklevel: int) -> None:
    """Warn of each check that failed."""
    for check, category in findings:
        if not check.passed:
            warnings.warn(f"{check.finding} {check.advice}", category, stacklevel=stacklevel + 1)


def _copies(copies: Sequence[int], rows: int) -> Finding:
    finding = f"The values in {row_list(copies)}, counted from 0, are copies of earlier ones, and count once."
    advice = "Readings do not agree to every digit by chance. Remove the copies, or find what doubled them."
    are_many = len(copies) > _MANY_COPIES * rows
    return Check("copies", finding, advice if are_many else ""), categories.RepeatedRowsWarning
