"""A model in words: what was fitted, and how far to trust it."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..bases.families import AtRest
from ..checks.held_out import BLOCK_ROWS, HeldOut
from ..checks.plain_gp import PlainGP, affordable
from ..checks.radiation import radiates
from ..checks.report import Check
from ..checks.sampling import sampling_of
from ..kernels import (
    EPGPKernel,
    MeasureKernel,
    RegionKernel,
    ResponseKernel,
    SEPGPKernel,
    SolutionKernel,
    SourceKernel,
)
from ..kernels.composite import solution_kernels
from ..observations.reading_errors import ReadingErrors
from ..pde import PDESystem

_WIDTH = 100
_NAMED_OFFSETS = 5

Section = tuple[str, list[str]]


class Summary:
    """Sections of lines, which print as text, and in a notebook as a table.

    Attributes:
        sections: The lines under each heading.
        checks: Each has a `name`, a `finding`, any `advice`, and says whether it `passed`.
    """

    def __init__(self, sections: Sequence[Section], checks: Sequence[Check]) -> None:
        lines = [
            f"{'ok' if c.passed else 'FAILED'}, {c.name}: {c.finding} {c.advice}".strip() for c in checks
        ]
        self.sections = {title: own for title, own in sections if own}
        self.sections["Checks"], self.checks = lines or ["None were run: only `fit` runs them."], list(checks)

    def __repr__(self) -> str:
        indent, lines = 2 + max(map(len, self.sections)), []
        for title, entries in self.sections.items():
            own = [
                part
                for each in entries
                for part in textwrap.wrap(each, _WIDTH - indent, subsequent_indent="  ")
            ]
            lines += [("" if k else title).ljust(indent) + part for k, part in enumerate(own)]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        cell = 'style="text-align: left; vertical-align: top"'
        rows = (
            f"<tr><th {cell}>{title}</th><td {cell}>{'<br>'.join(map(html.escape, lines))}</td></tr>"
            for title, lines in self.sections.items()
        )
        return f"<table>{''.join(rows)}</table>"


def summary_of(model: Any, compare: bool) -> Summary:
    """That of a `FieldGP`."""
    names, report = model.columns.names(model.outputs), model.report
    errors = error_lines(model.errors, names, model.offsets) if model.errors else ()
    noise = f"Deviation of {by_output(names, model.noise.detach().sqrt())}"
    sections = [
        ("Equations", [*model.system.as_read(), *_radiation_lines(model)]),
        ("Data", [data_line(model), *time_lines(model.system), *(() if report is None else report.notes)]),
        ("Parameters", parameter_lines(model.params, model.param_errors)),
        ("Noise", [noise, *errors] if model.train_targets.isfinite().any() else []),
        ("Prior", [prior_line(model.covar_module)]),
        ("Gain", gain_lines(model) if compare else []),
    ]
    return Summary(sections, [] if report is None else report.checks)


def data_line(model: Any) -> str:
    count, columns = int(model.train_targets.isfinite().sum()), model.columns
    what = f"{', '.join(model.outputs)} over {', '.join(columns.coords)}"
    return (
        f"{count} values of {what}"
        if columns is columns.of_points
        else f"{count} values from sensors of {what}"
    )


@torch.inference_mode(False)
@torch.no_grad()
def gain_lines(model: Any) -> list[str]:
    """The held-out error beside that of a GP without the equations, on the same readings."""
    if not model.train_targets.isfinite().any():
        return ["Without measurements there is nothing to compare."]
    if (data := affordable(model.measured.at_most(BLOCK_ROWS))) is None:
        return ["The sensors have too many points each for a comparison with a plain GP."]
    sampling = sampling_of(data, solution_kernels(model.covar_module)[0])
    ours, plain = (
        data.per_output(errors.square()).sqrt()
        for errors in (HeldOut(model, data).errors(sampling.groups)[0], PlainGP(data).errors(sampling.groups))
    )
    names = model.columns.names(model.outputs)
    lines = [f"Errors of {len(data.values)} values, with each {sampling.name} held out in turn:"]
    for output in data.outputs.unique().tolist():
        lines.append(f"  {names[output]}: {ours[output]:.3g}, and {plain[output]:.3g} for a plain Matérn GP")
    return lines


def time_lines(system: PDESystem) -> list[str]:
    if (axis := system.time_axis) is None or system.names.time is None:
        return []
    since = "" if axis.zero is None else f", and zero is {axis.zero}"
    return [f"The unit of {system.coords[system.names.time]} is 1 {axis.unit}{since}"]


def _radiation_lines(model: Any) -> list[str]:
    stated = model.system.outgoing
    return [f"Waves run outwards as {stated or 'exp(+ikr), by default'}"] * radiates(model)


def parameter_lines(values: Mapping[str, float], errors: Mapping[str, float]) -> list[str]:
    return [
        f"{name} = {v:.6g} " + (f"± {errors[name]:.2g}" if name in errors else "(fixed)")
        for name, v in values.items()
    ]


def by_output(outputs: Sequence[str], values: Tensor) -> str:
    return ", ".join(f"{name}: {value:.3g}" for name, value in zip(outputs, values.tolist(), strict=False))


def error_lines(
    errors: ReadingErrors, outputs: Sequence[str], offsets: Mapping[object, Tensor]
) -> Iterator[str]:
    if errors.labels:
        yield f"Offsets of {len(offsets)} groups, the largest first:"
        for label in sorted(offsets, key=lambda label: -float(offsets[label].norm()))[:_NAMED_OFFSETS]:
            yield f"  group {label}: offset {by_output(outputs, offsets[label].reshape(-1))}"
    if errors.has_discrepancy:
        sizes = by_output(outputs, errors.deviations("discrepancy"))
        lengths = by_output(errors.columns.coords, errors.lengths)
        yield f"A smooth discrepancy with the deviation {sizes}, over lengths of {lengths}"


def prior_line(kernel: Kernel) -> str:
    """What kind of prior `kernel` is."""
    if isinstance(kernel, ResponseKernel):
        rates = f", as a sum over {kernel.response.num_rates} rates in time" * bool(kernel.response.num_rates)
        return f"None: the conditions and the sources determine the field{rates} (ResponseKernel)"
    if isinstance(kernel, RegionKernel | SourceKernel):
        waves = len(getattr(kernel, "node_groups", ()))
        poles = sum(len(each.node_bits) for each in kernel.sources.placed)
        parts = [f"{waves} exponentials"] * bool(waves) + [f"{poles} sources outside the region"] * bool(
            poles
        )
        return f"{' and '.join(parts)} ({type(kernel).__name__})"
    if isinstance(kernel, MeasureKernel):
        count, drawn = len(kernel.node_groups), [family for family, *_ in kernel.drawn()]
        rest = [each.rest_time(kernel.context()).item() for each in drawn if isinstance(each, AtRest)]
        released = f", released from rest at {rest[0]:.4g}" if rest else ""
        return f"A learned spectrum of solutions at {count} frequencies{released} (MeasureKernel)"
    if isinstance(kernel, SEPGPKernel):
        return f"A sum of plane waves at {kernel.raw_variance.shape[-1]} learned frequencies (SEPGPKernel)"
    if isinstance(kernel, EPGPKernel):
        form = "in closed form" if kernel.has_closed_form else "at frozen frequencies"
        return f"A Gaussian spectrum of solutions, {form} (EPGPKernel)"
    leaves = [each for each in kernel.modules() if isinstance(each, Kernel) and not any(each.sub_kernels())]
    solves = (
        ""
        if all(isinstance(each, SolutionKernel) for each in leaves)
        else ", which need not solve the equations"
    )
    return f"A {type(kernel).__name__} of {', '.join(type(each).__name__ for each in leaves)}{solves}"
