"""Means and deviations as arrays, for any number of points or sensors, block by block."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from numpy import ndarray
from torch import Tensor

from ..observations.columns import Columns
from ..observations.reading import output_names
from ..observations.sensors import Sensors
from ..progress import progress_bar
from .distributions import complex_moments
from .maps import FieldMap
from .outputs import Outputs, are_inside, read_points, read_sensors

_MAP_POINTS, _POSTERIOR_ROWS = 2**18, 2048  # In a block.

Moments = Callable[[Tensor], Sequence[Tensor]]


def moments(model: Any, x: Any, outputs: Any, outside: str, has_std: bool) -> list[ndarray]:
    """`FieldGP.mean_and_std`, or a list of the mean alone."""
    system, block = model.system, _POSTERIOR_ROWS
    if isinstance(x, Sensors):
        chosen, rows, columns = read_sensors(model, x, outputs)
        rows = rows.unflatten(0, (-1, columns.parts))  # The two rows of a complex sensor stay together.
        shape, is_complex = rows.shape[:1], columns.parts == 2
        evaluate: Moments = partial(_from_posterior, chosen, columns)
    else:
        grid, expressions = (
            read_points(x, system, has_grids=True),
            system.fields if outputs is None else outputs,
        )
        rows, shape = grid.flatten(0, -2).unsqueeze(1), grid.shape[:-1]
        if (field := model.map_of(expressions)) is None:
            chosen = model.posterior_of(expressions)
            columns, evaluate = chosen.columns, partial(_from_posterior, chosen, chosen.columns)
        else:
            columns, block = Columns(system.coords, field.num_outputs, False), _MAP_POINTS
            evaluate = partial(_from_map, model, field, has_std)
        is_complex = model.is_complex and columns.num_outputs == 2 * len(output_names(system, outputs))

    rows, count = rows.to(model.noise.device), columns.rows_per_input * columns.parts
    is_inside = are_inside(columns.coordinates(rows), system, outside).to(rows.device)
    found = rows.new_full((1 + has_std, len(rows), count), math.nan, dtype=torch.float64)
    with progress_bar("predict", "points", len(rows), is_wanted=len(rows) > block) as bar:
        for first in range(0, len(rows), block):
            numbers = first + is_inside[first : first + block].nonzero()[:, 0]
            for whole, part in zip(found, evaluate(rows[numbers]) if len(numbers) else (), strict=False):
                whole[numbers] = part.view(-1, count).to(whole)
            bar.update(min(block, len(rows) - first))

    mean, variances = found[0], found[1:]
    if is_complex:
        mean, variances = complex_moments(mean, variances)
    arrays = (mean, *variances.sqrt_())
    return [each.unflatten(0, shape).squeeze(-1).cpu().numpy() for each in arrays]


def _from_posterior(chosen: Outputs, columns: Columns, rows: Tensor) -> Sequence[Tensor]:
    posterior = chosen.posterior(rows.flatten(0, 1), columns)
    return posterior.mean, posterior.variance


def _from_map(model: Any, field: FieldMap, has_std: bool, rows: Tensor) -> Sequence[Tensor]:
    Columns(model.system.coords, 1, False).check(rows)
    points = rows[:, 0].double()
    model.warn_if_far(points)
    return field.moments(points) if has_std else [field.means(points)]
