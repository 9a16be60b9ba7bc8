"""`fit`: from equations and measurements to a trained model."""

from __future__ import annotations

import copy
import inspect
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from tqdm import tqdm

from ..kernels import EPGPKernel, MeasureKernel, SEPGPKernel, SolutionKernel
from ..kernels.inputs import Observations, as_tensor
from ..kernels.readings import ReadingErrors, label_list
from ..pde import PDESystem
from .checks.outliers import train_robustly, without
from .checks.review import review
from .field_gp import FieldGP, solution_kernels
from .fitting.given import train
from .fitting.measure import MeasureFit
from .fitting.parameters import standard_errors
from .fitting.plane_waves import measure_or_plane_waves, train_frequencies
from .fitting.task import Fitted, Task

_DISCREPANCY_FREQUENCIES = (128, 320)  # One for each point, within this range.
_QUIET_SECONDS = 3.0
_MEASURE_OPTIONS = {*inspect.signature(SolutionKernel.__init__).parameters, "num_frequencies", "families"}
_SPARSE_OPTIONS = {"complex_frequencies", "frequency_prior"}


def fit(
    system_or_kernel: PDESystem | Kernel,
    x: Any,
    y: Any,
    *,
    noise: Any = None,
    robust: bool = False,
    groups: Any = None,
    discrepancy: bool = False,
    seed: int = 0,
    progress: bool = True,
    **kernel_options: Any,
) -> FieldGP:
    """Fit a field to measurements, by maximising the evidence.

    Given a system, `fit` learns a `MeasureKernel`; if a few plane waves explain the data better, it returns
    those in an `SEPGPKernel`. Given a kernel, it initialises and trains a copy of it. Either way the mean is
    the particular solution, plus a constant where constants solve the system.

    Args:
        system_or_kernel: A `PDESystem`, or one of this package's kernels, alone or inside another kernel.
        x: The inputs (N, columns), in the equation's own units. An array or a tensor.
        y: The measurements (N,) or (N, outputs). NaN is a missing value.
        noise: The known noise variance, one number or one per output. Default: learned for each output.
        robust: Whether the noise is heavy-tailed: readings that the others contradict are left out.
        groups: A label for each row, such as its sensor. Each group has an unknown offset in each output,
            and the checks hold out whole groups.
        discrepancy: Whether the readings have a smooth error that need not solve the equations.
        seed: Seeds the random frequencies. torch's global random state is not used.
        progress: Whether to show a progress bar once the work has taken a few seconds.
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
    with torch.inference_mode(False), torch.no_grad():
        kernel = _kernel(system_or_kernel, kernel_options, seed)
        data = Observations.of(x, y, solution_kernels(kernel)[0].columns)
        known_noise = None if noise is None else _checked_noise(noise, data)
        errors = _reading_errors(data, groups, discrepancy)
        is_chosen, left_out = isinstance(system_or_kernel, Kernel), None
        with tqdm(desc="fit", unit=" steps", delay=_QUIET_SECONDS, leave=False, disable=not progress) as bar:

            def trained(data: Observations) -> tuple[Fitted, Task]:
                own_kernel, own_errors = copy.deepcopy((kernel, errors)) if robust else (kernel, errors)
                task = Task(data.at_most(data.y.numel()), known_noise, seed, bar.update, own_errors)
                return _trained(own_kernel, task, is_chosen), task

            if robust:
                fitted, task, excluded = train_robustly(data, trained)
                data, left_out = without(data, excluded), excluded.any(1).nonzero().flatten().tolist()
            else:
                fitted, task = trained(data)
        model = fitted.model(data)
        model.param_errors = standard_errors(solution_kernels(fitted.kernel)[0], fitted.covariance)
        model.set_param_covariance(fitted.covariance)
        if isinstance(kernel, MeasureKernel) and not is_chosen:
            model.fit_options = {name: v for name, v in kernel.options.items() if name in kernel_options}
        model.report = review(model, fitted, task, left_out)
    return model


def _reading_errors(data: Observations, groups: Any, discrepancy: bool) -> ReadingErrors | None:
    if groups is None and not discrepancy:
        return None
    least, most = _DISCREPANCY_FREQUENCIES
    labels = None if groups is None else label_list(groups, len(data.x))
    return ReadingErrors(data.columns, labels, min(max(len(data.x), least), most) if discrepancy else 0)


def _kernel(target: PDESystem | Kernel, options: dict[str, Any], seed: int) -> Kernel:
    """A kernel of one's own: a copy, or the kind that `options` describe. Building it checks them."""
    kernel: Kernel
    if isinstance(target, Kernel):
        if options:
            raise TypeError(f"{sorted(options)} are arguments of the kernel. Pass them when you build it.")
        kernel = copy.deepcopy(target)
    elif not isinstance(target, PDESystem):
        raise TypeError(f"fit needs a PDESystem or a kernel, not {type(target).__name__}.")
    elif _SPARSE_OPTIONS & set(options) or isinstance(options.get("num_frequencies"), list | tuple):
        kernel = SEPGPKernel(target, seed=seed, **options)
    elif set(options) <= _MEASURE_OPTIONS:
        kernel = MeasureKernel(target, spread=None, **options)
    else:
        kernel = EPGPKernel(target, **options)
        if kernel.space.growth.two_sided and not (options.get("charts") or options.get("tie_branches")):
            options["charts"] = "all"  # No one chart suits all sides.
            kernel = EPGPKernel(target, **options)
    parts = solution_kernels(kernel)
    if kernel.batch_shape or parts[0].active_dims is not None:
        raise ValueError(
            "fit trains one kernel on all columns. For batch_shape or active_dims, write a GPyTorch loop."
        )
    for number, part in enumerate(parts):
        if isinstance(part, SEPGPKernel):
            part.reseed(seed * len(parts) + number)
    return kernel


def _trained(kernel: Kernel, task: Task, is_chosen: bool) -> Fitted:
    """The pursuit of plane waves knows only independent noise."""
    if isinstance(kernel, SEPGPKernel) and task.errors is None:
        return train_frequencies(kernel, task)
    if not isinstance(kernel, MeasureKernel) or not kernel.raw_coefficients.requires_grad:
        return train(kernel, task)
    if is_chosen or task.errors is not None:
        return MeasureFit(kernel, task).finish()
    return measure_or_plane_waves(kernel, task)


def _checked_noise(noise: Any, data: Observations) -> Tensor:
    variances = as_tensor(noise, "noise").detach().to(data.x).flatten()
    if len(variances) not in (1, data.columns.num_outputs) or not bool(
        ((variances >= 0) & variances.isfinite()).all()
    ):
        raise ValueError(
            f"noise must be a variance of at least zero, or one per output ({data.columns.num_outputs})."
        )
    return variances.expand(data.columns.num_outputs)
