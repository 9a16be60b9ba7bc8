"""Reading what `fit` and `update` are given, and checking it against the system."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..internals import is_transformed
from ..pde import PDESystem
from .columns import Columns
from .measurements import Observations
from .tables import measurements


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


def check_inside(points: Tensor, system: PDESystem, what: str) -> None:
    """Refuse `points` (..., n) that lie outside the system's region."""
    if system.region is None or points.is_meta or is_transformed():
        return
    flat = points.detach().reshape(-1, len(system.coords)).cpu().numpy()
    if len(outside := (~system.region.contains(flat, system.coords)).nonzero()[0]):
        raise ValueError(
            f"{len(outside)} of the {len(flat)} {what} lie outside the region {system.region}, the first in "
            f"row {outside[0]}, at ({', '.join(system.coords)}) = {point_text(flat[outside[0]])}. Check the "
            "order of the columns and the units; region.contains(x, coords) says which points are inside."
        )


def point_text(point: Any) -> str:
    return f"({', '.join(f'{value:.4g}' for value in point.tolist())})"
