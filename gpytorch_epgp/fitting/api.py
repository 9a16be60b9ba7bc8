"""`fit`: from equations and measurements to a trained model."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel

from ..checks.review import announce, review
from ..kernels.composite import solution_kernels
from ..models.field_gp import FieldGP
from ..observations.copies import copied_rows
from ..observations.reading import Data, read_data
from ..observations.sensor_reading import outputs_for
from ..observations.sensors import Sensors
from ..observations.tables import PointReader
from ..pde import PDESystem
from ..progress import progress_bar
from ..regions.base import finite
from .choice import checked_options, choose_trainer, region_fit
from .parameters import standard_errors
from .region_fit import RegionFit
from .remedies import Training, row_numbers

_VARIANCE_OPTIONS = frozenset({"variance_prior", "variance_constraint"})


def fit(
    system_or_kernel: PDESystem | Kernel,
    x: Any = None,
    y: Any = None,
    *,
    noise: Any = None,
    noise_std: Any = None,
    weights: Any = None,
    robust: bool | None = None,
    groups: Any = None,
    discrepancy: bool = False,
    widen: bool = True,
    tolerance: float | None = None,
    seed: int = 0,
    progress: bool = True,
    **kernel_options: Any,
) -> FieldGP:
    """Fit a field to measurements, by maximising the evidence.

    Given a system, `fit` learns a `MeasureKernel`; if a few plane waves explain the data better, it returns
    those in an `SEPGPKernel`. Given a kernel, it initialises and trains a copy of it. Either way the mean is
    the particular solution, plus a constant where constants solve the system. Where the region calls for
    sources, or conditions cannot hold exactly, it builds a `RegionKernel`. That needs no measurements.

    Args:
        system_or_kernel: A `PDESystem`, or one of this package's kernels, alone or inside another kernel.
        x: The inputs (N, columns), in the equation's own units; or meshgrids, or a table, whose columns go
            by name. A table that holds the measurements too needs no `y`. Or `Sensors`.
        y: The measurements (N,) or (N, outputs), or a table. They may be complex. NaN is a missing value.
        noise: The known noise variance: one number, one per output or kind of sensor, or one per
            measurement; or the name of a column. Default: learned for each output or kind.
        noise_std: The same as a standard deviation.
        weights: One for each row. Its noise variance is divided by it, and zero leaves it out.
        robust: Whether the noise is heavy-tailed: readings that the others contradict are left out.
            Default: only where gross ones spoil the fit, and with a warning.
        groups: A label for each row, such as its sensor; or the name of a column. Each group has an
            unknown offset in each output, and the checks hold out whole groups. Default: fixed sensors get
            offsets where those clearly help. False: no offsets.
        discrepancy: Whether the readings have a smooth error that need not solve the equations. With
            fixed sensors or lines it is kept only if it clearly helps to predict them.
        widen: Whether a learned noise and all error bars are widened, if they fall short of the errors of
            held-out sensors or lines. That needs a system.
        tolerance: The misfit, as a share of the field's size, to which conditions are met where they cannot
            hold exactly. Default: 1e-9 where that is cheap, rising to 1e-4 for the largest problems.
        seed: Seeds the random frequencies. torch's global random state is not used.
        progress: Whether to show a progress bar in a terminal or a notebook, after a few seconds.
        **kernel_options: With a system, arguments for the kernel, such as `learn=`, `outputs=` or `charts=`.

    Returns:
        A `FieldGP` in eval mode and float64.

    Warns:
        FitWarning: A subclass for each check that fails, and for a parameter that the data does not
            determine. `model.summary()` has all the checks.

    Example:
        >>> x = torch.rand(40, 2)
        >>> model = fit(systems.heat(1), x, x[:, 0].sin() * (-x[:, 1]).exp())
        >>> model(torch.rand(5, 2)).mean.shape
        torch.Size([5])
    """
    for name, value in (
        ("robust", False if robust is None else robust),
        ("discrepancy", discrepancy),
        ("widen", widen),
    ):
        if not isinstance(value, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, not {value!r}.")
    if tolerance is not None and not 0 < finite(tolerance, "tolerance") < 1:
        raise ValueError(f"tolerance is a share of the field's size, between 0 and 1, but is {tolerance}.")
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer):
        raise TypeError(f"seed must be a whole number, not {seed!r}.")
    seed, kernel_options = int(seed), checked_options(kernel_options)
    bar = progress_bar("fit", "steps", is_wanted=progress)
    with torch.inference_mode(False), torch.no_grad(), bar:
        if x is None and y is None:
            wishes = (
                noise,
                noise_std,
                weights,
                None if groups is False else groups,
                kernel_options.get("learn") or None,
            )
            if robust or discrepancy or any(each is not None for each in wishes):
                raise ValueError("learn, noise, robust, groups and discrepancy need measurements, x and y.")
            if isinstance(kernel_options.get("domain"), Mapping) and isinstance(system_or_kernel, PDESystem):
                kernel_options["domain"] = _in_numbers(kernel_options["domain"], system_or_kernel)
            model = _solved(region_fit(system_or_kernel, kernel_options, tolerance, seed, bar.update))
            model.report, findings = review(model, tolerance=tolerance)
            announce(findings, stacklevel=2)
            return model
        if x is None:
            raise TypeError("y needs the points x at which it was measured.")
        labels = None if groups is False else groups
        by_row = {"noise": noise, "noise_std": noise_std, "weights": weights, "groups": labels}
        target, given = _with_data(system_or_kernel, x, y, kernel_options, by_row)
        is_prior_given = isinstance(target, Kernel) or not _VARIANCE_OPTIONS.isdisjoint(kernel_options)
        is_copy = copied_rows(given.measured)
        training = Training(
            trainer=choose_trainer(target, kernel_options, tolerance, seed, bar.update),
            data=given.measured.without(is_copy.unsqueeze(-1)),
            is_complex=given.is_complex,
            known_noise=given.noise,
            may_widen=bool(widen) and given.noise is None and not is_prior_given,
            tolerance=tolerance,
            seed=seed,
            tick=bar.update,
            copies=row_numbers(is_copy, given.measured),
            was_variance=noise is not None,
        )
        outcome = training.best(robust, given.groups, groups is None, bool(discrepancy))
        bar.close()
        model, covariance = outcome.model, outcome.fitted.covariance
        model.fit_options = training.trainer.stored_options
        model.param_errors = standard_errors(solution_kernels(model.covar_module)[0], covariance)
        model.set_param_covariance(covariance)
        model.report = outcome.report._replace(notes=[*given.notes, *outcome.notes])
        announce(outcome.findings, stacklevel=2)
    return model


def _with_data(
    target: Any, x: Any, y: Any, options: dict[str, Any], by_row: dict[str, Any]
) -> tuple[Any, Data]:
    """The data, and the system or kernel as they make it: complex, or with a time zero.

    `options` get the outputs that sensors name, and a partial domain is completed.
    """
    if isinstance(target, Kernel):
        first = solution_kernels(target)[0]
        given = read_data(
            first.system, x, y, first.outputs, first.columns.indexed, may_set_zero=True, **by_row
        )
        return _with_time_zero(target, given.system), given
    if not isinstance(target, PDESystem):
        raise TypeError(f"fit needs a PDESystem or a kernel, not {type(target).__name__}.")
    if isinstance(x, Sensors) and options.get("outputs") is None:
        names = outputs_for(x, target, target.names.fields)
        options |= {} if names == list(target.names.fields) else {"outputs": names}
    outputs, indexed = options.get("outputs"), bool(options.get("indexed"))
    given = read_data(target, x, y, outputs, indexed, may_turn_complex=True, may_set_zero=True, **by_row)
    if isinstance(options.get("domain"), Mapping):
        ends = torch.stack(given.measured.all_coordinates.aminmax(dim=0), 1).tolist()
        options["domain"] = dict(zip(target.coords, ends, strict=True)) | _in_numbers(
            options["domain"], given.system
        )
    return given.system, given


def _with_time_zero(kernel: Kernel, system: PDESystem) -> Kernel:
    """`kernel`, or a copy whose time zero is that of `system`."""
    if system.time_axis is None or system.time_axis == solution_kernels(kernel)[0].system.time_axis:
        return kernel
    kernel = copy.deepcopy(kernel)
    for part in solution_kernels(kernel):
        part.system = part.system.with_time_zero(system.time_axis.zero)
    return kernel


def _in_numbers(domain: Mapping[str, Any], system: PDESystem) -> dict[str, Any]:
    """A domain whose ends in time may be dates."""
    reader = PointReader(system)
    return {name: reader.numbers(ends, name, "domain").tolist() for name, ends in domain.items()}


def _solved(on_region: RegionFit) -> FieldGP:
    """The model of the conditions alone. Its data is one point without a value."""
    kernel = on_region.alone(torch.get_default_device())
    x = kernel.raw_variance.new_tensor(kernel.layout.interior(1))
    x = torch.nn.functional.pad(x, (0, kernel.columns.indexed))
    model = FieldGP(x, x.new_full((1, kernel.columns.rows_per_input), math.nan), kernel).eval()
    model.is_complex = kernel.system.names.is_complex
    return model
