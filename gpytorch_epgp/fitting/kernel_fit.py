"""`fit` for a kernel that meets all conditions by itself."""

from __future__ import annotations

import copy
from typing import Any

from gpytorch.kernels import Kernel

from ..geometry import open_sides
from ..kernels import MeasureKernel, SEPGPKernel
from ..kernels.composite import solution_kernels
from ..kernels.options import check_dense
from .dictionary import Dictionary
from .given import train
from .plane_waves import measure_or_plane_waves, train_frequencies
from .search import Search
from .task import Fitted, Request
from .variances import Normalised


class KernelFit:
    """The training of `kernel`, which `fit` built from the user's `options`; or which the user gave.

    Attributes:
        stored_options: Those from which a model can find the kernel of another fit's state.
    """

    def __init__(self, kernel: Kernel, options: dict[str, Any] | None = None) -> None:
        first = solution_kernels(kernel)[0]
        self.kernel, self.system = kernel, first.system
        self.columns, self.outputs = first.columns, first.outputs
        self.stored_options = None
        if options is not None and isinstance(kernel, MeasureKernel):
            names = {*options, "walls"}
            self.stored_options = {name: value for name, value in kernel.options.items() if name in names}

    def copy(self) -> KernelFit:
        """One whose training leaves this one as it is."""
        return copy.deepcopy(self)

    def trained(self, request: Request) -> Fitted:
        kernel, first = self.kernel, solution_kernels(self.kernel)[0]
        if first.has_closed_form:
            check_dense(len(request.data.values))
        task, mean = request.task_for(kernel)
        # The pursuit of plane waves knows only points with even noise, and no bounds on growth or variance.
        is_plain = (
            task.errors is None and task.data.noise_scales is None and task.data.columns == self.columns
        )
        is_plain &= not self.system.point_sources
        if isinstance(kernel, SEPGPKernel) and is_plain:
            return train_frequencies(kernel, mean, task)
        if not isinstance(kernel, MeasureKernel) or not kernel.raw_coefficients.requires_grad:
            return train(kernel, mean, task)
        is_free = self.stored_options is not None and not Normalised.is_needed(kernel)
        if is_free and is_plain and not open_sides(kernel.general_system).any():
            return measure_or_plane_waves(kernel, mean, task)
        return Search(Dictionary(kernel, mean, task)).finish()
