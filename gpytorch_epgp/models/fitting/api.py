"""`fit`: from equations and measurements to a trained model."""

from __future__ import annotations

import copy
import inspect
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from tqdm import tqdm

from ...kernels import EPGPKernel, MeasureKernel, SEPGPKernel, SolutionKernel
from ...kernels.inputs import Observations, as_tensor
from ...pde import PDESystem
from ..field_gp import FieldGP, solution_kernels
from .given import train
from .measure import MeasureFit
from .parameters import standard_errors
from .plane_waves import measure_or_plane_waves, train_frequencies
from .task import Fitted, Task

_QUIET_SECONDS = 3.0
_MEASURE_OPTIONS = {*inspect.signature(SolutionKernel.__init__).parameters, "num_frequencies", "families"}
_SPARSE_OPTIONS = {"complex_frequencies", "frequency_prior"}


def fit(
    system_or_kernel: PDESystem | Kernel,
    x: Any,
    y: Any,
    *,
    noise: Any = None,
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
        seed: Seeds the random frequencies. torch's global random state is not used.
        progress: Whether to show a progress bar once the work has taken a few seconds.
        **kernel_options: With a system, arguments for the kernel, such as `learn=`, `outputs=` or `charts=`.

    Returns:
        A `FieldGP` in eval mode and float64.

    Warns:
        UndeterminedParameterWarning: If the data does not determine a learned parameter.

    Example:
        >>> x = torch.rand(40, 2)
        >>> model = fit(systems.heat(1), x, x[:, 0].sin() * (-x[:, 1]).exp())
        >>> model(torch.rand(5, 2)).mean.shape
        torch.Size([5])
    """
    with torch.inference_mode(False), torch.no_grad():
        kernel = _kernel(system_or_kernel, kernel_options, seed)
        data = Observations.of(x, y, solution_kernels(kernel)[0].columns)
        known_noise = None if noise is None else _checked_noise(noise, data)
        with tqdm(desc="fit", unit=" steps", delay=_QUIET_SECONDS, leave=False, disable=not progress) as bar:
            task = Task(data.at_most(data.y.numel()), known_noise, seed, bar.update)
            fitted = _trained(kernel, task, is_chosen=not isinstance(system_or_kernel, PDESystem))
        model = fitted.model(data)
        model.param_errors = standard_errors(solution_kernels(fitted.kernel)[0], fitted.covariance)
        model.set_param_covariance(fitted.covariance)
        if isinstance(kernel, MeasureKernel) and isinstance(system_or_kernel, PDESystem):
            model.fit_options = {
                name: kernel.options[name] for name in kernel_options if name in kernel.options
            }
    return model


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
    if isinstance(kernel, SEPGPKernel):
        return train_frequencies(kernel, task)
    if isinstance(kernel, MeasureKernel) and kernel.raw_coefficients.requires_grad:
        return MeasureFit(kernel, task).finish() if is_chosen else measure_or_plane_waves(kernel, task)
    return train(kernel, task)


def _checked_noise(noise: Any, data: Observations) -> Tensor:
    variances = as_tensor(noise, "noise").detach().to(data.x).flatten()
    if len(variances) not in (1, data.columns.num_outputs) or not bool(
        ((variances >= 0) & variances.isfinite()).all()
    ):
        raise ValueError(
            f"noise must be a variance of at least zero, or one per output ({data.columns.num_outputs})."
        )
    return variances.expand(data.columns.num_outputs)
