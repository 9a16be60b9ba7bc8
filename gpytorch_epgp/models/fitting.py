"""`fit`: from equations and measurements to a trained model."""

from __future__ import annotations

import copy
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from tqdm import tqdm

from ..kernels import EPGPKernel, SEPGPKernel
from ..kernels.inputs import Observations, as_tensor
from ..pde import PDESystem
from .evidence import Evidence
from .field_gp import FieldGP, solution_kernels
from .inverse import warn_if_undetermined
from .job import Job
from .selection import first_kernel, select
from .sparse import train_sparse
from .training import finish, train

_QUIET_SECONDS = 3.0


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

    Given a system, `fit` compares Gaussian measures on its charts with a sum of few plane waves, and keeps
    the one with the best evidence. Given a kernel, it initialises and trains a copy of it. Either way the
    mean is the particular solution, plus a learned constant where constants solve the system.

    Args:
        system_or_kernel: A `PDESystem`, or an `EPGPKernel` or `SEPGPKernel`, alone or inside a kernel.
        x: The inputs (N, columns), in the equation's own units. An array or a tensor.
        y: The measurements (N,) or (N, outputs). NaN is a missing value.
        noise: The known noise variance, one number or one per output. Default: learned for each output.
        seed: Seeds the random starting frequencies. torch's global random state is left as it was.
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
    with torch.inference_mode(False), torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        if isinstance(system_or_kernel, PDESystem):
            kernel: Kernel = first_kernel(system_or_kernel, kernel_options)
        elif not isinstance(system_or_kernel, Kernel):
            raise TypeError(f"fit needs a PDESystem or a kernel, not {type(system_or_kernel).__name__}.")
        elif kernel_options:
            raise TypeError(
                f"{sorted(kernel_options)} are arguments of the kernel. Pass them when you build it."
            )
        else:
            kernel = copy.deepcopy(system_or_kernel)
        first = solution_kernels(kernel)[0]
        if kernel.batch_shape or first.active_dims is not None:
            raise ValueError(
                "fit trains one kernel on all columns. For batch_shape or active_dims, write a GPyTorch loop."
            )
        data = Observations.of(x, y, first.columns)
        known_noise = None if noise is None else _checked_noise(noise, data)
        with tqdm(desc="fit", unit=" steps", delay=_QUIET_SECONDS, leave=False, disable=not progress) as bar:
            job = Job(data, known_noise, bar.update)
            if isinstance(system_or_kernel, PDESystem) and isinstance(kernel, EPGPKernel):
                evidence = select(kernel, kernel_options, job)
            else:
                evidence = _train_given(kernel, job)
            finish(evidence, job)
            model = job.model(evidence, data)
    model.param_errors = job.errors
    warn_if_undetermined(solution_kernels(evidence.kernel)[0], job.errors)
    return model


def _train_given(kernel: Kernel, job: Job) -> Evidence:
    for part in solution_kernels(kernel):
        if isinstance(part, SEPGPKernel):
            part.reseed()
    evidence = job.prepare(kernel)
    if isinstance(kernel, SEPGPKernel):
        train_sparse(evidence, kernel, job)
    else:
        train(evidence, job)
    return evidence


def _checked_noise(noise: Any, data: Observations) -> Tensor:
    variances = as_tensor(noise, "noise").detach().to(data.x).flatten()
    if len(variances) not in (1, data.columns.num_outputs) or not bool(
        ((variances >= 0) & variances.isfinite()).all()
    ):
        raise ValueError(
            f"noise must be a variance of at least zero, or one per output ({data.columns.num_outputs})."
        )
    return variances.expand(data.columns.num_outputs)
