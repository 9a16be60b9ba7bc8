"""The points of sensors before a system says what their columns mean: an array, or columns by name."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..tables.dates import Dates, read_dates
from ..tables.frames import Table, table_of
from ..tables.names import matched
from ..tables.numbers import as_array
from .arrays import as_tensor

Column = ndarray | Dates
Points = Tensor | dict[Hashable, Column]  # (N, ..., coords), or each (N, ...).


def read_points(given: Any, what: str) -> Points:
    """Those in an array or a table. Columns of text are left out."""
    table = None if torch.is_tensor(given) else table_of(given)
    if table is None and not torch.is_tensor(given) and (array := np.asarray(given)).dtype.kind in "OUT":
        # Dates among numbers. Each column goes by its position.
        table = Table(dict(enumerate(np.moveaxis(np.atleast_2d(array), -1, 0))), {})
    is_array = table is None or (len(table.columns) == 1 and hasattr(given, "name"))
    if table is None or is_array:
        points = as_tensor(given, what)
        if points.dim() not in (1, 2, 3) or not points.numel():
            raise ValueError(f"{what} must be (N, Q, coords) or (N, coords), not {tuple(points.shape)}.")
        points = points if points.is_floating_point() or points.is_complex() else points.double()
        return torch.atleast_2d(points)
    columns: dict[Hashable, Column] = {}
    for name in table.names:
        with contextlib.suppress(ValueError):
            column = table.column(name)
            column = column.detach().cpu() if torch.is_tensor(column) else column
            columns[name] = read_dates(column, what) or as_array(column, what)
    try:
        shape = np.broadcast_shapes((1,), *(_values(each).shape for each in columns.values()))
    except ValueError:
        shape = ()
    if not columns or len(shape) not in (1, 2):
        raise ValueError(
            f"{what} needs columns of numbers that broadcast to (N,) or (N, Q), and has {table.names}."
        )
    return mapped(lambda each: np.broadcast_to(each, shape), columns)


def shape_of(points: Points) -> tuple[int, ...]:
    return tuple(points.shape[:-1] if torch.is_tensor(points) else _values(next(iter(points.values()))).shape)


def mapped(change: Callable[..., Any], *all_points: Any) -> Points:
    """`change` of the arrays, or of the columns that share a name."""
    first = all_points[0]
    if torch.is_tensor(first):
        return change(*all_points)
    found: dict[Hashable, Column] = {}
    for name, column in first.items():
        columns = [each[name] for each in all_points]
        if len({(isinstance(each, Dates), getattr(each, "zone", None) is None) for each in columns}) > 1:
            raise ValueError(f"The column {name!r} mixes numbers, and dates with and without a zone.")
        values = change(*map(_values, columns))
        found[name] = column._replace(values=values) if isinstance(column, Dates) else values
    return found


def blended(start: Points, end: Points, shares: ndarray) -> Points:
    """The points (N, Q, coords) at these `shares` (Q,) of the way from `start` to `end`."""

    def between(first: Any, last: Any) -> Any:
        if torch.is_tensor(first):
            first, last = first.double(), last.double()
            return torch.lerp(first[:, None], last[:, None], first.new_tensor(shares)[:, None])
        step = last - first
        step = step.astype("timedelta64[ns]") if step.dtype.kind == "m" else step.astype(float)
        return first[:, None] + step[:, None] * shares

    counts = {shape_of(start), shape_of(end)}
    if any(len(shape) > 1 for shape in counts) or len(counts - {(1,)}) > 1:
        raise ValueError(
            f"Both ends must be (N, coords), but there are {shape_of(start)} and {shape_of(end)}."
        )
    return mapped(between, *_alike(start, end))


def joined(first: Points, second: Points) -> Points:
    return mapped(
        lambda *parts: (torch.cat if torch.is_tensor(parts[0]) else np.concatenate)(parts),
        *_alike(first, second),
    )


def spatial_columns(ends: Points) -> Tensor:
    """All columns of an array (N, 2, coords), and those of a table that are no times. Those must agree."""
    if torch.is_tensor(ends):
        return ends
    times = [
        *matched(["t"], list(ends)).values(),
        *(name for name, own in ends.items() if isinstance(own, Dates)),
    ]
    if any((_values(ends[name])[:, 0] != _values(ends[name])[:, 1]).any() for name in times):
        raise ValueError(
            "The ends of a ray must be at one time. For an exposure use mean_along, with its duration "
            "as the weight."
        )
    return _array({name: own for name, own in ends.items() if name not in times})


def _alike(first: Points, second: Points) -> tuple[Points, Points]:
    """Two tables by name if they have the same names, and else by position."""
    if not torch.is_tensor(first) and not torch.is_tensor(second):
        if set(first) == set(second):
            return first, second
        if len(first) != len(second) or any(
            a != b and a in second for a, b in zip(first, second, strict=True)
        ):
            raise ValueError(
                f"The columns {list(first)} and {list(second)} differ. Give both the same names."
            )
        return first, dict(zip(first, second.values(), strict=True))
    widths = [each.shape[-1] if torch.is_tensor(each) else len(each) for each in (first, second)]
    if widths[0] != widths[1]:
        raise ValueError(f"These points have {widths[0]} and {widths[1]} columns. Give both the same.")
    names = next((list(each) for each in (first, second) if not torch.is_tensor(each)), None)
    return _named(first, names), _named(second, names)


def _named(points: Points, names: list[Hashable] | None) -> Points:
    if names is None or not torch.is_tensor(points):
        return points
    return dict(zip(names, np.moveaxis(points.detach().cpu().numpy(), -1, 0), strict=True))


def _array(columns: dict[Hashable, Any]) -> Tensor:
    return as_tensor(np.stack(list(columns.values()), -1), "points")


def _values(column: Column) -> ndarray:
    return column.values if isinstance(column, Dates) else column
