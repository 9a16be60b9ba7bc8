"""`fit`: from equations and measurements to a trained model."""

from __future__ import annotations

import copy
import math
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from tqdm import tqdm

from ..checks.report import Report
from ..checks.review import announced, review
from ..geometry import open_sides
from ..kernels import EPGPKernel, MeasureKernel, SEPGPKernel
from ..kernels.composite import solution_kernels
from ..kernels.options import check_dense
from ..models.field_gp import FieldGP
from ..observations.measurements import Observations
from ..observations.noise import with_noise
from ..observations.reading import observations, output_names, read_table
from ..observations.reading_errors import ReadingErrors, label_list
from ..pde import PDESystem
from ..regions.base import finite
from .choice import choose_kernel, region_fit
from .given import train
from .measure import MeasureFit
from .parameters import standard_errors
from .plane_waves import measure_or_plane_waves, train_frequencies
from .region_fit import RegionFit
from .robust import train_robustly, without
from .task import Fitted, Task

_DISCREPANCY_FREQUENCIES = (128, 320)  # One for each point, within this range.
_QUIET_SECONDS = 3.0


def fit(
    system_or_kernel: PDESystem | Kernel,
    x: Any = None,
    y: Any = None,
    *,
    noise: Any = None,
    noise_std: Any = None,
    robust: bool = False,
    groups: Any = None,
    discrepancy: bool = False,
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
            by name. A table that holds the measurements too needs no `y`.
        y: The measurements (N,) or (N, outputs), or a table. They may be complex. NaN is a missing value.
        noise: The known noise variance: one number, one per output, or one per measurement. Default: learned
            for each output.
        noise_std: The same as a standard deviation.
        robust: Whether the noise is heavy-tailed: readings that the others contradict are left out.
        groups: A label for each row, such as its sensor. Each group has an unknown offset in each output,
            and the checks hold out whole groups.
        discrepancy: Whether the readings have a smooth error that need not solve the equations.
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
    for name, value in (("robust", robust), ("discrepancy", discrepancy)):
        if not isinstance(value, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, not {value!r}.")
    if tolerance is not None and not 0 < finite(tolerance, "tolerance") < 1:
        raise ValueError(f"tolerance is a share of the field's size, between 0 and 1, but is {tolerance}.")
    bar = tqdm(
        desc="fit", unit=" steps", delay=_QUIET_SECONDS, leave=False, disable=not (progress and _is_watched())
    )
    with torch.inference_mode(False), torch.no_grad(), bar:
        if x is None and y is None:
            wishes = (noise, noise_std, groups, kernel_options.get("learn") or None)
            if robust or discrepancy or any(each is not None for each in wishes):
                raise ValueError("learn, noise, robust, groups and discrepancy need measurements, x and y.")
            return _solved(region_fit(system_or_kernel, kernel_options, tolerance, seed, bar.update))
        if x is None:
            raise TypeError("y needs the points x at which it was measured.")
        system_or_kernel, x, y = _with_data(system_or_kernel, x, y, kernel_options)
        kernel, on_region = choose_kernel(system_or_kernel, kernel_options, seed), None
        if kernel is None:
            on_region = region_fit(system_or_kernel, kernel_options, tolerance, seed, bar.update)
        first = on_region or solution_kernels(kernel)[0]
        data = observations(x, y, first.system, first.columns)
        names = output_names(first.system, first.outputs)
        data, known_noise = with_noise(data, noise, noise_std, names, y.is_complex())
        if isinstance(first, EPGPKernel) and first.has_closed_form:
            check_dense(len(data.values))
        errors = _reading_errors(data, groups, discrepancy)
        is_chosen, left_out = isinstance(system_or_kernel, Kernel), None

        def trained(data: Observations) -> tuple[Fitted, Task]:
            own_kernel, own_errors = copy.deepcopy((kernel, errors)) if robust else (kernel, errors)
            task = Task(data.at_most(data.y.numel()), known_noise, seed, bar.update, own_errors)
            return on_region.trained(task) if on_region else _trained(own_kernel, task, is_chosen), task

        if robust:
            fitted, task, excluded = train_robustly(data, trained)
            data, left_out = without(data, excluded), excluded.any(1).nonzero().flatten().tolist()
        else:
            fitted, task = trained(data)
        bar.close()
        model = fitted.model(data)
        model.is_complex = y.is_complex()
        model.param_errors = standard_errors(solution_kernels(fitted.kernel)[0], fitted.covariance)
        model.set_param_covariance(fitted.covariance)
        if isinstance(kernel, MeasureKernel) and not is_chosen:
            own = {*kernel_options, "walls"}
            model.fit_options = {name: value for name, value in kernel.options.items() if name in own}
        checks = announced(on_region.findings) if on_region else []
        report = review(model, fitted, task, left_out)
        model.report = report._replace(checks=checks + report.checks)
    return model


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


def _with_data(target: Any, x: Any, y: Any, options: dict[str, Any]) -> tuple[Any, Tensor, Tensor]:
    """The data as tensors, and the system made complex if they are. A partial domain is completed."""
    if isinstance(target, Kernel):
        first = solution_kernels(target)[0]
        return target, *read_table(x, y, first.system, first.outputs, first.columns.indexed)
    if not isinstance(target, PDESystem):
        raise TypeError(f"fit needs a PDESystem or a kernel, not {type(target).__name__}.")
    x, y = read_table(x, y, target, options.get("outputs"), bool(options.get("indexed")))
    size = len(target.coords)
    if isinstance(options.get("domain"), Mapping) and x.dim() == 2 and len(x) and x.shape[-1] >= size:
        ends = zip(target.coords, torch.stack(x[:, :size].aminmax(dim=0), 1).tolist(), strict=True)
        options["domain"] = dict(ends) | dict(options["domain"])
    return target.as_complex() if y.is_complex() else target, x, y


def _solved(on_region: RegionFit) -> FieldGP:
    """The model of the conditions alone. Its data is one point without a value."""
    kernel = on_region.alone(torch.get_default_device())
    x = kernel.raw_variance.new_tensor(kernel.layout.interior(1))
    x = torch.nn.functional.pad(x, (0, kernel.columns.indexed))
    model = FieldGP(x, x.new_full((1, kernel.columns.rows_per_input), math.nan), kernel).eval()
    model.is_complex = kernel.system.names.is_complex
    model.report = Report.of(announced(on_region.findings, 4), x)
    return model


def _reading_errors(data: Observations, groups: Any, discrepancy: bool) -> ReadingErrors | None:
    if groups is None and not discrepancy:
        return None
    least, most = _DISCREPANCY_FREQUENCIES
    labels = None if groups is None else label_list(groups, len(data.x))
    return ReadingErrors(data.columns, labels, min(max(len(data.x), least), most) if discrepancy else 0)


def _trained(kernel: Kernel, task: Task, is_chosen: bool) -> Fitted:
    """The pursuit of plane waves knows only independent, even noise, and no bounds on growth."""
    is_plain = task.errors is None and task.data.noise_scales is None
    if isinstance(kernel, SEPGPKernel) and is_plain:
        return train_frequencies(kernel, task)
    if not isinstance(kernel, MeasureKernel) or not kernel.raw_coefficients.requires_grad:
        return train(kernel, task)
    if is_chosen or not is_plain or open_sides(kernel.general_system).any():
        return MeasureFit(kernel, task).finish()
    return measure_or_plane_waves(kernel, task)
