"""Points from tables, grids and arrays, with their columns found by name and their dates as numbers."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..categories import LabelWarning
from ..pde import PDESystem
from ..tables import slips
from ..tables.dates import Dates, read_dates
from ..tables.frames import Table, dimensions, is_labelled_array, is_series, table_of
from ..tables.names import arranged
from .arrays import as_tensor, stacked


class Grid(NamedTuple):
    """Points (..., columns), and what their source says of its rows.

    Attributes:
        table: That source, if it had columns.
        dims: The name of each axis, if it came from xarray.
    """

    points: Tensor
    table: Table | None = None
    dims: tuple[Hashable, ...] = ()

    @property
    def shape(self) -> torch.Size:
        return self.points.shape[:-1]


class PointReader:
    """Reads points for a `system`, and notes how it did.

    Args:
        outputs: Columns of these names are no coordinates.
        are_measured: Whether the points are those of measurements, which are searched for slips.
        may_set_zero: Whether the first date becomes time zero, if the system has none.

    Attributes:
        notes: What the summary says of the table.
        used: The columns that were read.
        doubts: The warnings so far, which `announce` gives.
    """

    def __init__(
        self,
        system: PDESystem,
        outputs: Sequence[str] = (),
        are_measured: bool = False,
        may_set_zero: bool = False,
    ) -> None:
        self.coords, self.time_axis, self.are_measured = system.coords, system.time_axis, are_measured
        self.may_set_zero = may_set_zero
        self.time = None if system.names.time is None else system.coords[system.names.time]
        self.outputs = [name for name in (*outputs, *system.names.fields) if name not in self.coords]
        self.notes: list[str] = []
        self.doubts: list[str] = []
        self.used: set[Hashable] = set()

    def announce(self, stacklevel: int) -> None:
        for doubt in dict.fromkeys(filter(None, self.doubts)):
            warnings.warn(doubt, LabelWarning, stacklevel=stacklevel + 1)

    def grid(
        self, x: Any, indexed: bool = False, has_grids: bool = False, beside: Sequence[Any] = ()
    ) -> Grid:
        """The inputs in `x`. With `has_grids`, a sequence of meshgrids is one per coordinate.

        The grid of an xarray object also has the dimensions of the arrays `beside`.
        """
        is_listed = has_grids and isinstance(x, list | tuple) and len(x) == len(self.coords)
        if is_listed and all(getattr(each, "ndim", 0) > 1 for each in x):
            x = dict(zip(self.coords, x, strict=True))
        if (table := self._table(x)) is None:
            return Grid(self._matrix(x, indexed))
        names = self._columns(table, indexed)
        self.note(names, "x")
        self.doubts.append(slips.mixed_units(names, self.time, self.time_axis and self.time_axis.unit))
        columns = [table.column(name) for name in names.values()]
        numbers = [
            self.numbers(table.column(own), name, f"The column {own!r} of x") for name, own in names.items()
        ]
        is_whole = is_labelled_array(x) and not hasattr(x, "data_vars") and x.name in table.columns
        sizes = dimensions([*columns, *beside, *[x] * is_whole], table.dims)
        numbers = [_spread(own, column, sizes) for own, column in zip(numbers, columns, strict=True)]
        return Grid(stacked(numbers, "x"), table, tuple(sizes))

    def note(self, names: Mapping[str, Hashable], what: str) -> None:
        """Record which column was taken for each name."""
        self.used |= set(names.values())
        if changed := [f"{own!r} as {name}" for name, own in names.items() if own not in (name, None)]:
            self.notes.append(f"Read from {what}: {', '.join(changed)}")

    def numbers(self, column: Any, name: str, what: str) -> Tensor:
        """The values of the coordinate `name`."""
        if name != self.time or torch.is_tensor(column):
            return as_tensor(column, what)
        dates = None if self.time_axis is None and not isinstance(column, Dates) else read_dates(column, what)
        if dates is None or self.time_axis is None:
            times = as_tensor(column if dates is None else dates.values, what)
            if self.are_measured and not times.is_complex():
                self.doubts.append(slips.packed_dates(times.cpu().numpy()))
            return times
        if self.are_measured and not dates.are_durations:
            self.doubts += [slips.swapped_days(dates), slips.changed_clocks(dates)]
        if self.may_set_zero and self.time_axis.zero is None:
            self.time_axis = self.time_axis._replace(zero=dates.first())
        return as_tensor(self.time_axis.numbers(dates), what)

    def _table(self, x: Any) -> Table | None:
        """`x` as a table, unless it is a plain array whose labels only number its rows."""
        if torch.is_tensor(x) or (table := table_of(x, self.coords)) is None:
            return None
        is_array = is_series(x) or (is_labelled_array(x) and not hasattr(x, "data_vars"))
        if is_array and list(table.columns) == [x.name]:
            is_column = len(self.coords) == 1 and x.ndim == 1 and is_series(x)
            if is_column:
                return table._replace(labels={})
            return table if len(table.find(self.coords, self.outputs)) == len(self.coords) else None
        return table

    def _columns(self, table: Table, indexed: bool) -> dict[str, Hashable]:
        found = table.find(self.coords, self.outputs)
        others = [name for name in table.columns if name not in found.values()]
        index = {"output index": others[0] if len(others) == 1 else "output index"} if indexed else {}
        is_guess = any(own != name and own not in table.columns for name, own in found.items())
        fits = len(table.columns) == len(self.coords) + indexed and not table.find(self.outputs, self.coords)
        is_complete = len(found) == len(self.coords) and all(own in table for own in index.values())
        if is_complete and not (is_guess and fits):
            return found | index
        return arranged([*self.coords, *index], list(table.columns), "x", self.outputs)

    def _matrix(self, x: Any, indexed: bool) -> Tensor:
        width = len(self.coords) + indexed
        if self.time_axis is not None and not torch.is_tensor(x) and np.asarray(x).dtype.kind in "OUTmM":
            array = np.asarray(x).reshape(-1, width)
            names = [*self.coords, "output index"]
            columns = [self.numbers(own, name, "x") for name, own in zip(names, array.T, strict=False)]
            return stacked(columns, "x").reshape(*np.shape(x)[:-1] or (-1,), width)
        x = as_tensor(x, "x")
        return x if x.dim() != 1 else x.unsqueeze(0 if 1 < len(x) == width else -1)


def _spread(numbers: Tensor, column: Any, sizes: Mapping[Hashable, int]) -> Tensor:
    """The `numbers` of a `column` of xarray's, on the grid with the dimensions `sizes`."""
    if not is_labelled_array(column):
        return numbers
    numbers = numbers.reshape(column.shape).permute([column.dims.index(d) for d in sizes if d in column.dims])
    return numbers.reshape([column.sizes.get(dim, 1) for dim in sizes]).expand(list(sizes.values()))


def point_grid(x: Any, system: PDESystem, indexed: bool = False, has_grids: bool = False) -> Grid:
    """The inputs (..., columns) in `x`, at which to predict."""
    reader = PointReader(system)
    grid = reader.grid(x, indexed, has_grids)
    reader.announce(stacklevel=3)
    return grid


def as_points(x: Any, system: PDESystem, indexed: bool = False) -> Tensor:
    """`point_grid`, with a table's grid as a list of points. The leading axes of an array are batches."""
    grid = point_grid(x, system, indexed)
    return grid.points if grid.table is None else grid.points.flatten(0, -2)
