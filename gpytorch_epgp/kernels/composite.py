"""Kernels of solutions inside GPyTorch's scaled, summed and multiplied kernels."""

from __future__ import annotations

import copy
from collections.abc import Sequence

from gpytorch.kernels import AdditiveKernel, Kernel, ScaleKernel
from torch import Tensor

from .base import SolutionKernel
from .strategy import SumKernel


def solution_kernels(kernel: Kernel) -> list[SolutionKernel]:
    """The EPGP and S-EPGP kernels in `kernel`, which may be a scaled kernel, a sum or a product."""
    if isinstance(kernel, SolutionKernel):
        return [kernel]
    found = [module for module in kernel.modules() if isinstance(module, SolutionKernel)]
    if not found:
        raise TypeError(
            f"This {type(kernel).__name__} holds no EPGPKernel or SEPGPKernel, nor a MeasureKernel."
        )
    if len({each.columns for each in found}) > 1:
        raise ValueError(
            "The kernels of a sum or product must have the same coordinates and number of outputs."
        )
    return found


def scaled_terms(kernel: Kernel) -> list[tuple[Tensor, SolutionKernel]]:
    """The pairs (c, k) for which `kernel` is the sum of c * k. Each c has a batch shape."""
    if isinstance(kernel, SolutionKernel):
        return [(kernel.raw_variance.new_ones(()), kernel)]
    if type(kernel) is ScaleKernel:
        terms = scaled_terms(kernel.base_kernel)
        # A ScaleKernel selects the columns itself, and bypasses its base kernel's selection.
        if _columns(kernel) == _columns(kernel.base_kernel):
            return [(kernel.outputscale * factor, term) for factor, term in terms]
    if type(kernel) in (AdditiveKernel, SumKernel) and kernel.active_dims is None:
        return [pair for part in kernel.kernels for pair in scaled_terms(part)]
    raise TypeError(
        "This needs an EPGPKernel or an SEPGPKernel, alone, in a ScaleKernel or in a sum, with any "
        f"active_dims on those kernels themselves. Samples of this {type(kernel).__name__} need not solve "
        "the equations."
    )


def observing(kernel: Kernel, outputs: Sequence[str]) -> Kernel:
    """An indexed copy of a sum of scaled kernels, each with `outputs` after its own."""
    replacements = {
        id(term): term.with_outputs([*term.outputs, *outputs], indexed=True)
        for _, term in scaled_terms(kernel)
    }
    return copy.deepcopy(kernel, replacements)


def _columns(kernel: Kernel) -> list[int] | None:
    return None if kernel.active_dims is None else kernel.active_dims.tolist()
