"""The posterior of chosen outputs at points or sensors, with the uncertainty of learned parameters."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from ..linalg import LowRankOperator
from ..observations.columns import Columns
from ..observations.reading import check_inside, output_names
from ..observations.sensor_columns import SensorColumns
from ..observations.sensor_reading import outputs_for, sensor_rows
from ..observations.sensors import Sensors
from ..observations.tables import PointReader, point_grid
from ..pde import PDESystem
from .distributions import FieldNormal, MultitaskFieldNormal

_CHUNK_POINTS = 2048


class Outputs:
    """Some expressions in the fields of a `FieldGP`.

    Args:
        models: Indexed ones that have them after their own outputs: at the fitted parameters, then moved.
        first: The number of those own outputs.
        warn_if_far: Looks at the coordinates (P, n) of each prediction.

    Attributes:
        columns: Those of points at which all of these outputs are wanted.
    """

    def __init__(self, models: Sequence[Any], first: int, warn_if_far: Callable[[Tensor], None]) -> None:
        self.models, self.first, self.warn_if_far = models, first, warn_if_far
        own = models[0].columns.of_points
        self.columns = Columns(own.coords, own.num_outputs - first, False)

    def inputs(self, x: Tensor, columns: Columns) -> Tensor:
        """The models' own, for points or sensors `x` with these `columns`."""
        x = x.to(self.models[0].noise.device)
        if isinstance(columns, SensorColumns):
            return columns.with_index(x.double(), self.first)
        count = columns.num_outputs
        index = torch.arange(count, device=x.device).repeat(x.shape[0]) + self.first
        return torch.cat([x.repeat_interleave(count, 0), index.unsqueeze(-1)], -1)

    def posterior(self, x: Tensor, columns: Columns) -> MultivariateNormal:
        """That at `x`. Its mean has a second axis for several outputs, or for complex sensors."""
        model, *moved = self.models
        inputs = self.inputs(x, columns)
        if isinstance(columns, SensorColumns):
            columns.check(x)
            check_inside(columns.coordinates(x), model.system, "points")
        else:
            inputs = model.checked(inputs)
        self.warn_if_far(columns.coordinates(x).to(inputs))
        posterior = model.posterior_at(inputs)
        covariance = posterior.lazy_covariance_matrix
        if moved:
            changes = torch.stack([each.mean_at(inputs) - posterior.mean for each in moved], -1)
            covariance = covariance + LowRankOperator(changes / math.sqrt(2))
        if (count := columns.rows_per_input * columns.parts) == 1:
            return FieldNormal(posterior.mean, covariance)
        return MultitaskFieldNormal(posterior.mean.reshape(-1, count), covariance)

    def means(self, points: Tensor) -> Tensor:
        """Those (P, outputs) at points that need no check."""
        chunks = (self.inputs(each, self.columns) for each in points.split(_CHUNK_POINTS))
        return torch.cat(list(map(self.models[0].mean_at, chunks))).view(
            len(points), self.columns.num_outputs
        )


def predict(model: Any, x: Any, outputs: Any) -> MultivariateNormal:
    """`FieldGP.predict`."""
    if isinstance(x, Sensors):
        chosen, x, columns = read_sensors(model, x, outputs)
    else:
        x = read_points(x, model.system, has_grids=False)
        chosen = model.posterior_of(model.system.fields if outputs is None else outputs)
        columns = chosen.columns
    if x.dim() != 2:
        raise ValueError(f"x must be a matrix with the columns {list(columns.coords)}, not {tuple(x.shape)}.")
    return chosen.posterior(x, columns)


def read_sensors(model: Any, sensors: Sensors, outputs: Any) -> tuple[Outputs, Tensor, Columns]:
    """The outputs that the sensors' weights multiply, their rows, and the columns of those."""
    system = model.system
    if outputs is None:
        names = outputs_for(sensors, system, output_names(system, model.outputs))
    else:
        names = output_names(system, outputs)
    chosen, reader = model.posterior_of(names), PointReader(system)
    rows, columns = sensor_rows(sensors, reader, names, chosen.columns)
    reader.announce(stacklevel=4)
    return chosen, rows, columns


def read_points(x: Any, system: PDESystem, has_grids: bool) -> Tensor:
    """The coordinates (..., n) in `x`. Without `has_grids`, a table's grid is a list of points."""
    grid = point_grid(x, system, has_grids=has_grids)
    points = grid.points if has_grids or grid.table is None else grid.points.flatten(0, -2)
    if points.dim() < 2 or points.shape[-1] != len(system.coords):
        raise ValueError(
            f"x must be a matrix with the columns {list(system.coords)}, not {tuple(points.shape)}."
        )
    return points


def are_inside(points: Tensor, system: PDESystem, outside: str) -> Tensor:
    """Whether all of each row's `points` (N, ..., n) are in the region. With "raise" they must be."""
    if not isinstance(outside, str) or outside not in ("raise", "nan"):
        raise ValueError(f'outside must be "raise" or "nan", not {outside!r}.')
    if outside == "raise":
        check_inside(points, system, "points", 'To get NaN there, pass outside="nan".')
        return torch.ones(len(points), dtype=torch.bool, device=points.device)
    flat = points.detach().cpu().double().numpy().reshape(len(points), -1, len(system.coords))
    is_inside = np.isfinite(flat).all(-1)
    if system.region is not None:
        is_inside[is_inside] = system.region.contains(flat[is_inside], system.coords)
    return torch.from_numpy(np.asarray(is_inside.all(1)))
