"""What `fit` and `update` are given, checked: measurements, and their noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..kernels.inputs import Columns, Observations
from ..kernels.tables import as_tensor, as_values, measurements
from ..pde import PDESystem
from .checks.extrapolation import check_inside

_LEAST_SCALE = 1e-6  # Of the typical deviation: that of a measurement which is stated to be exact.


def output_names(system: PDESystem, outputs: str | Sequence[str] | None) -> list[str]:
    """What the columns of a table of measurements may be called. A complex field is one column."""
    if outputs is None or outputs == system.fields:
        return list(system.names.fields)
    return [outputs] if isinstance(outputs, str) else list(outputs)


def read_table(x: Any, y: Any, system: PDESystem, outputs: Any, indexed: bool) -> tuple[Tensor, Tensor]:
    """Inputs and values as tensors. The parts of complex fields may also be named one by one."""
    names = output_names(system, outputs)
    if outputs in (None, system.fields) and set(system.fields) & set(getattr(y, "keys", tuple)()):
        names = list(system.fields)
    return measurements(x, y, system.coords, names, indexed)


def observations(x: Tensor, y: Tensor, system: PDESystem, columns: Columns) -> Observations:
    """Checked against the system, its outputs and its region."""
    if system.names.is_complex and not y.is_complex() and 2 * y.numel() == len(x) * columns.rows_per_input:
        raise ValueError(
            "The fields are complex, but y is real. An undeclared i, I or j is the imaginary unit: if you "
            "meant a parameter, declare it in params=. Otherwise pass y as complex numbers, as in y + 0j."
        )
    data = Observations.of(x, y, columns)
    check_inside(data.at_most(data.y.numel()).coordinates, system, "measurements")
    return data


def with_noise(
    data: Observations, noise: Any, noise_std: Any, outputs: Sequence[str], is_complex: bool
) -> tuple[Observations, Tensor | None]:
    """`data` with the scale of each measurement's noise if they differ, and each output's typical variance.

    The variance of a complex measurement is that of each of its parts.
    """
    if noise is None and noise_std is None:
        return data, None
    if noise is not None and noise_std is not None:
        raise ValueError("Pass noise, which is a variance, or noise_std, but not both.")
    given = noise if noise_std is None else noise_std
    is_table = hasattr(given, "keys") or hasattr(given, "columns")
    values = as_values(given, (), outputs, torch.Size()) if is_table else as_tensor(given, "noise")
    values, count = values.detach().real.to(data.x).flatten(), data.columns.num_outputs
    if is_complex and len(values) * 2 in (count, data.y.numel()):
        values = values.repeat_interleave(2)
    if len(values) == len(data.y) and len(values) not in (1, count):
        values = values.repeat_interleave(data.y.shape[1])
    is_shared = len(values) in (1, count)
    used = values if is_shared or len(values) != data.y.numel() else values[data.observed]
    if not (is_shared or len(values) == data.y.numel()) or not bool(((used >= 0) & used.isfinite()).all()):
        raise ValueError(
            f"noise must be a variance of at least zero, or one per output ({count}), or one per measurement "
            "in the shape of y. noise_std takes deviations in the same ways."
        )
    variances = values if noise_std is None else values.square()
    if is_shared:
        return data, variances.expand(count)
    floor = _LEAST_SCALE**2 * data.per_output(variances[data.observed])[data.outputs]
    own = variances[data.observed].maximum(floor)
    typical = data.per_output(own.log()).exp().nan_to_num(0)
    scales = torch.ones_like(variances).masked_scatter(
        data.observed, (own / typical[data.outputs]).sqrt().nan_to_num(1)
    )
    return replace(data, noise_scales=scales.view_as(data.y)), typical
