"""Points and measurements from tables: pandas, Polars, xarray, dicts and record arrays. None is imported."""

from __future__ import annotations

import datetime
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

_DATES = (
    "it holds dates or durations. Turn them into numbers in the equation's unit of time, as in "
    '(dates - dates.min()) / np.timedelta64(1, "s")'
)


def as_tensor(values: Any, name: str) -> Tensor:
    """A tensor from a tensor, an array, a table or nested lists. Masked and missing entries become NaN."""
    if torch.is_tensor(values):
        return values
    try:
        is_masked = np.ma.isMaskedArray(values)
        array = np.ma.filled(values * 1.0, np.nan) if is_masked else np.asarray(values)
        is_mixed = array.dtype.kind == "O"
        if array.dtype.kind in "mM" or (is_mixed and any(map(_is_date, array.flat))):
            raise TypeError(_DATES)
        if is_mixed:
            entries = [np.nan if each is None or str(each) == "<NA>" else each for each in array.flat]
            kind = complex if any(isinstance(each, complex) for each in entries) else float
            array = np.array(entries, dtype=kind).reshape(array.shape)
        if array.dtype not in (np.float32, np.float64) and array.dtype.kind != "c":
            array = array.astype(np.float64)
        return torch.from_numpy(array.copy()).to(torch.get_default_device())
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers: {error}.") from None


def _is_date(value: Any) -> bool:
    return isinstance(value, datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64)


def _is_labelled_array(table: Any) -> bool:
    return hasattr(table, "dims") and hasattr(table, "coords")


def named_columns(table: Any) -> dict[Any, Any] | None:
    """The columns of a table by name, or None for anything else. Those of xarray are spread over its grid."""
    if _is_labelled_array(table):
        own = dict(table.data_vars) if hasattr(table, "data_vars") else {table.name: table}
        return {
            name: each.variable.set_dims(dict(table.sizes)).values
            for name, each in {**table.coords, **own}.items()
        }
    if isinstance(table, Mapping):
        return dict(table)
    names = getattr(getattr(table, "dtype", None), "names", None) or list(getattr(table, "columns", ()))
    if len(set(names)) < len(names):
        raise ValueError(f"The table has two columns of one name among {list(names)}. Rename one.")
    return {name: table[name] for name in names} or None


def _arranged(columns: Mapping[Any, Any], wanted: Sequence[str], what: str) -> list[Tensor]:
    """By name if all are there; else by position, unless that would misplace a name."""
    if set(wanted) <= set(columns):
        return [as_tensor(columns[name], f"The column {name!r} of {what}") for name in wanted]
    is_misplaced = any(name in wanted and name != own for name, own in zip(columns, wanted, strict=False))
    if is_misplaced or len(columns) != len(wanted):
        raise ValueError(
            f"{what} has the columns {list(columns)}, but the system expects {list(wanted)}. Give the "
            "columns those names, or put them in that order."
        )
    return [as_tensor(column, f"The column {name!r} of {what}") for name, column in columns.items()]


def _stacked(columns: Sequence[Tensor], what: str) -> Tensor:
    try:
        placed = (torch.atleast_1d(column).to(columns[0].device) for column in columns)
        return torch.stack(torch.broadcast_tensors(*placed), -1)
    except RuntimeError:
        shapes = [tuple(column.shape) for column in columns]
        raise ValueError(f"The columns of {what} have the shapes {shapes}, which do not broadcast.") from None


def point_grid(x: Any, coords: Sequence[str], indexed: bool = False, has_grids: bool = False) -> Tensor:
    """The inputs (..., columns) in `x`. With `has_grids`, a sequence of meshgrids is one per coordinate."""
    is_listed = has_grids and isinstance(x, list | tuple) and len(x) == len(coords)
    if is_listed and all(getattr(each, "ndim", 0) > 1 for each in x):
        x = dict(zip(coords, x, strict=True))
    columns = None if torch.is_tensor(x) else named_columns(x)
    if _is_labelled_array(x) and not set(coords) <= set(columns or ()) and not hasattr(x, "data_vars"):
        columns = None  # A plain matrix of points, whose own coordinates only number its rows.
    if columns is None:
        x = as_tensor(x, "x")
        return x if x.dim() != 1 else x.unsqueeze(0 if 1 < len(x) == len(coords) + indexed else -1)
    others = [name for name in columns if name not in coords]
    index = [others[0] if len(others) == 1 else "output index"] if indexed else []
    return _stacked(_arranged(columns, [*coords, *index], "x"), "x")


def as_points(x: Any, coords: Sequence[str], indexed: bool = False) -> Tensor:
    """`point_grid`, with a table's grid as a list of points. The leading axes of an array are batches."""
    grid = point_grid(x, coords, indexed)
    return grid if torch.is_tensor(x) or named_columns(x) is None else grid.flatten(0, -2)


def measurements(
    x: Any, y: Any, coords: Sequence[str], outputs: Sequence[str], indexed: bool
) -> tuple[Tensor, Tensor]:
    """Inputs (N, columns) and values (N, ...), from tables, grids or arrays. `x` alone may hold both."""
    if y is None:
        columns = named_columns(x) or {}
        if not _is_labelled_array(x) and not (set(outputs) & set(columns) and set(coords) <= set(columns)):
            raise TypeError(
                "Pass x and y, or one table with the coordinates and the measured fields by name."
            )
        y = x if _is_labelled_array(x) else {name: columns[name] for name in outputs if name in columns}
    if _is_labelled_array(x) and _is_labelled_array(y) and set(coords) <= set(y.coords):
        x = y  # Its own coordinates are in the order of its own axes.
    grid = point_grid(x, coords, indexed, has_grids=True)
    shape = grid.shape[:-1]
    values = as_values(y, coords, ["y"] if indexed else outputs, shape)
    if len(shape) > 1:
        if values.shape[: len(shape)] != shape and len(values) != shape.numel():
            raise ValueError(
                f"The points form a grid {tuple(shape)}, but y has the shape {tuple(values.shape)}."
            )
        grid = grid.flatten(0, -2)
        values = values.flatten(0, len(shape) - 1) if values.shape[: len(shape)] == shape else values
    return grid, values


def as_values(y: Any, coords: Sequence[str], outputs: Sequence[str], shape: torch.Size) -> Tensor:
    """The values in `y`, in the order of `outputs`. Those that a table leaves out by name are NaN."""
    columns = None if torch.is_tensor(y) else named_columns(y)
    if _is_labelled_array(y):
        names = list(y.data_vars) if hasattr(y, "data_vars") else [y.name] * (y.name in outputs)
        columns = {name: each for name, each in (columns or {}).items() if name in names} or None
    elif columns is None and getattr(y, "name", None) in list(outputs):
        columns = {y.name: y}
    is_record = columns is not None and not set(columns) & set(outputs) and getattr(y, "shape", None) == shape
    if columns is None or is_record:  # A record has one column for each sensor.
        return as_tensor(y, "y")
    if set(columns) & set(outputs) and set(columns) <= {*outputs, *coords}:
        columns = dict.fromkeys(outputs, np.nan) | columns
    elif len(columns) != len(outputs) and not set(columns) & set(outputs):
        return (
            as_tensor(y, "y")
            if not isinstance(y, Mapping)
            else _stacked(_arranged(columns, list(columns), "y"), "y")
        )
    return _stacked(_arranged(columns, outputs, "y"), "y").squeeze(-1)
