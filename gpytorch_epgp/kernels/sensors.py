"""Any kernel and any mean, as sensors read them."""

from __future__ import annotations

from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.means import Mean
from linear_operator import LinearOperator
from torch import Tensor

from ..observations.columns import Columns
from ..observations.reading import output_names
from ..observations.sensor_columns import SensorColumns
from ..observations.sensor_reading import sensor_rows
from ..observations.sensors import Sensors
from ..observations.tables import PointReader
from .base import SolutionKernel, are_same
from .options import positive_count
from .strategy import SolutionStrategy

_DIAGONAL_TERMS = 2048  # A stock kernel forms the whole covariance of the points that it is given.


class SensorKernel(Kernel):
    r"""The covariance of what `Sensors` read, under any kernel of the outputs.

    $$k(s, s') = \sum_{q, j} \sum_{q', j'} w_{qj}\, k_{jj'}(x_q, x'_{q'})\, w'_{q'j'}$$

    Its inputs (..., N, columns) come from `sensors.to_tensor()`, and its covariance is (..., N, M). A kernel
    of low rank keeps it, so that the cost grows linearly with the number of points. Inducing inputs are
    sensors too, and their points and weights can be learned.

    Args:
        base_kernel: A scalar or multitask kernel of this package's or of GPyTorch's.
        num_coords: The number of its input columns, if it holds none of this package's kernels.

    Example:
        >>> rays = Sensors.mean_along(torch.rand(5, 2), torch.rand(5, 2))
        >>> SensorKernel(EPGPKernel(systems.laplace(2)))(rays.to_tensor()).shape
        torch.Size([5, 5])
    """

    has_exact_forward = True

    def __init__(self, base_kernel: Kernel, num_coords: int | SensorColumns | None = None) -> None:
        super().__init__()
        self.base_kernel = base_kernel
        if isinstance(num_coords, SensorColumns):
            self.columns = num_coords
        elif num_coords is not None:
            probe = torch.zeros(1, positive_count(num_coords, "num_coords"))
            outputs = base_kernel.num_outputs_per_input(probe, probe)
            self.columns = SensorColumns.of(Columns(("x",) * num_coords, outputs, False))
        elif (first := self._solution_kernel()) is not None and first.active_dims is None:
            self.columns = SensorColumns.of(first.columns)
        else:
            raise ValueError("Say how many columns a point has, with num_coords=.")

    @property
    def excess_variances(self) -> Tensor | None:
        return getattr(self.base_kernel, "excess_variances", None)

    def inputs(self, sensors: Sensors, num_points: int | None = None) -> Tensor:
        """`sensors.to_tensor()`, also for tables, which go by name. A complex sensor is two rows."""
        if (first := self._solution_kernel()) is None or first.columns != self.columns.inputs:
            return sensors.to_tensor(num_points)
        reader = PointReader(first.system)
        x, _ = sensor_rows(sensors, reader, output_names(first.system, first.outputs), first.columns)
        reader.announce(stacklevel=2)
        return x if num_points is None else self.columns.padded(x, num_points * self.columns.node_width + 1)

    def __call__(self, x1: Any, x2: Any = None, diag: bool = False, **params: Any) -> Any:
        x1, x2 = (self.inputs(x) if isinstance(x, Sensors) else x for x in (x1, x2))
        for x in (x1,) if x2 is None else (x1, x2):
            self.columns.check_count(x.shape[-1])
        if x2 is not None and x1.shape[-1] != x2.shape[-1]:
            width = max(x1.shape[-1], x2.shape[-1])
            x1, x2 = self.columns.padded(x1, width), self.columns.padded(x2, width)
        return super().__call__(x1, x2, diag=diag, **params)

    def between(self, x1: Tensor, x2: Tensor) -> LinearOperator:
        """The lazy covariance of sensors whose numbers of points may differ, for `as_exact`."""
        return LazyEvaluatedKernelTensor(x1, x2, kernel=self)

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor | LinearOperator:
        if last_dim_is_batch:
            raise ValueError("A sensor's columns belong together, so last_dim_is_batch is not supported.")
        x2 = x1 if are_same(x1, x2) else x2
        if not diag:
            return self.columns.covariance(self.base_kernel, x1, x2)
        step = max(_DIAGONAL_TERMS * self.columns.node_width // x1.shape[-1], 1)
        pairs = zip(x1.split(step, -2), x2.split(step, -2), strict=True)
        blocks = (self.columns.covariance(self.base_kernel, a, a if x2 is x1 else b) for a, b in pairs)
        return torch.cat([block.diagonal(dim1=-2, dim2=-1) for block in blocks], -1)

    def prediction_strategy(self, *args: Any) -> SolutionStrategy:
        return SolutionStrategy(*args)

    def _solution_kernel(self) -> SolutionKernel | None:
        return next((each for each in self.base_kernel.modules() if isinstance(each, SolutionKernel)), None)


class SensorMean(Mean):
    r"""What `Sensors` read of a mean: $\sum_{q, j} w_{qj}\, m_j(x_q)$, of the shape (..., N).

    Args:
        base_mean: A mean of the outputs, such as a `SolutionMean`.
        kernel: The `SensorKernel` of the same model.

    Example:
        >>> kernel = SensorKernel(EPGPKernel(systems.divergence_free(2)))
        >>> mean = SensorMean(SolutionMean(kernel.base_kernel), kernel)
        >>> mean(Sensors(torch.rand(5, 2), torch.rand(5, 2)).to_tensor()).shape
        torch.Size([5])
    """

    def __init__(self, base_mean: Mean, kernel: SensorKernel) -> None:
        super().__init__()
        self.base_mean, self.columns = base_mean, kernel.columns

    def forward(self, x: Tensor) -> Tensor:
        return self.columns.readings(self.base_mean, x)
