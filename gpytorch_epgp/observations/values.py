"""What goes with points: measurements, their noise and their groups, each matched to its point."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..tables.dates import read_dates
from ..tables.frames import Table, is_labelled_array, table_of, unstacked
from ..tables.names import arranged, matched
from ..tables.numbers import as_array
from .alignment import axes_by_name, by_coordinates, by_dimensions, by_position, in_same_order
from .arrays import as_tensor, stacked
from .tables import Grid, PointReader


class ValueReader:
    """Reads one argument, called `what`, for the points of a `grid`, which `points` has read.

    With `may_repeat` an entry may serve many points, and one that is not by point comes back as it is.
    """

    def __init__(self, points: PointReader, grid: Grid, what: str, may_repeat: bool = False) -> None:
        self.points, self.grid, self.what, self.may_repeat = points, grid, what, may_repeat
        self.count = grid.shape.numel()

    def values(self, given: Any, outputs: Sequence[str]) -> Tensor:
        """The numbers (N, ...) in `given`, in the order of `outputs`. Any that a table lacks are NaN."""
        table = None if torch.is_tensor(given) else table_of(given, outputs)
        if table is None:
            return self._plain(as_tensor(given, self.what), len(outputs))
        coordinates = (
            matched(self.points.coords, list(table.columns), outputs) if len(table.columns) > 1 else {}
        )
        columns = [name for name in table.columns if name not in coordinates.values()]
        found = matched(outputs, columns, self.points.coords)
        self.points.used |= set(coordinates.values())
        if found and len(found) in (len(outputs), len(columns)):
            return self.columns(table, found, outputs)
        if found or len(columns) == len(outputs):
            return self.columns(table, arranged(outputs, columns, self.what, self.points.coords), outputs)
        if len(columns) == 1:
            self.points.used.add(columns[0])
            return self._labelled(table.columns[columns[0]], table, len(outputs))
        whole = stacked([as_tensor(table.columns[name], self.what) for name in columns], self.what)
        self.points.used |= set(table.columns)
        if record := unstacked(given, table, self.points.coords):
            table = Table({}, dict[Hashable, Any](record[0].items()))
        return self._labelled(whole, table, len(outputs))

    def columns(self, table: Table, names: Mapping[str, Hashable], outputs: Sequence[str]) -> Tensor:
        """`values`, where `names` has the column of each output."""
        self.points.note(names, self.what)
        found = {name: self._labelled(table.column(own), table, 1, own) for name, own in names.items()}
        missing = [name for name in outputs if name not in found]
        if self.may_repeat and missing and not any(each.dim() for each in found.values()):
            raise ValueError(f"{self.what} has no entry for {missing}. State it for all, or for none.")
        nothing = as_tensor(math.nan, self.what)
        return stacked([found.get(name, nothing) for name in outputs], self.what).squeeze(-1)

    def labels(self, groups: Any) -> ndarray:
        """The labels (N,) in `groups`."""
        array = np.asarray(groups.cpu() if torch.is_tensor(groups) else groups, dtype=object)
        table = None if torch.is_tensor(groups) else table_of(groups)
        if table is None:
            return array.ravel()[by_position(array.shape, self.grid.shape, self.what, self.may_repeat)]
        return array.ravel()[self._entries(groups, array.shape, table)]

    def _plain(self, values: Tensor, width: int) -> Tensor:
        """An array without labels, which may end in an axis of `width` outputs."""
        shape = self.grid.shape
        if values.shape[: len(shape)] == shape:
            return values.flatten(0, len(shape) - 1)
        is_shared = self.may_repeat and values.dim() < 2 and values.numel() in (1, width, width * self.count)
        if len(shape) == 1 or is_shared or values.shape[:1] == (self.count,):
            return values  # Its shape is checked later.
        return self._taken(values.flatten(), by_position(values.shape, shape, self.what, self.may_repeat))

    def _labelled(self, source: Any, table: Table, width: int, name: Hashable = None) -> Tensor:
        """An array that is in `table`, or is all of it."""
        if is_labelled_array(source):
            source = source.transpose(..., *self._output_dim(source))
        values = as_tensor(source, self.what if name is None else f"The column {name!r} of {self.what}")
        has_places = table is not self.grid.table and bool(
            table.find(self.points.coords, self.points.outputs)
        )
        is_by_row = (table.index is not None and len(table.index) == self.count) or is_labelled_array(source)
        if not values.dim() or not (has_places or is_by_row):
            return self._plain(values, width)
        is_wide = values.dim() > 1 and values.shape[:-1].numel() == self.count
        shape = values.shape[:-1] if is_wide else values.shape
        return self._taken(values.flatten(0, len(shape) - 1), self._entries(source, shape, table))

    def _taken(self, values: Tensor, entries: ndarray) -> Tensor:
        return values[torch.tensor(entries, device=values.device)]

    def _output_dim(self, array: Any) -> list[Hashable]:
        """The dimension along which an array has several values for each point, if it has."""
        spare = [dim for dim in array.dims if dim not in (*self.grid.dims, *self.points.coords)]
        return [dim for dim in spare if 1 < array.sizes[dim] == array.size / self.count][-1:]

    def _entries(self, source: Any, shape: Sequence[int], table: Table) -> ndarray:
        """For each point, its entry among the leading axes of `source`, which have this `shape`."""
        own = {} if table is self.grid.table else self._places(source, shape, table)
        if not own:
            self._compare_indices(table)
            return self._by_axes(source, shape)
        places, wanted = (
            np.stack(list(own.values()), -1),
            self._wanted().reshape(self.count, -1)[:, list(own)],
        )
        is_complete = len(own) == len(self.points.coords)
        entries = by_coordinates(places, wanted, is_complete)
        if entries is not None and (self.may_repeat or len(np.unique(entries)) == len(places) == self.count):
            if not np.array_equal(entries, np.arange(self.count)):
                self.points.notes.append(f"{self.what} is matched to the points by its own coordinates")
            elif len(np.unique(places, axis=0)) < len(places) and not is_complete:
                self._compare_indices(table)
            return entries
        entries = self._by_axes(source, shape)
        if not in_same_order(places[entries], wanted) and not self._shares_index(table):
            self.points.doubts.append(
                f"{self.what} has its own {', '.join(self.points.coords[axis] for axis in own)}, with other "
                "values than the points have, and is taken by position. Give both the same coordinates."
            )
        return entries

    def _wanted(self) -> ndarray:
        return self.grid.points.detach().cpu().double().numpy()

    def _places(self, source: Any, shape: Sequence[int], table: Table) -> dict[int, ndarray]:
        """The coordinates, by their number, that `table` has for each entry of `source`."""
        found = {}
        for name, own in table.find(self.points.coords, self.points.outputs).items():
            column, axis = table.column(own), self.points.coords.index(name)
            if column is source or axis >= self.grid.points.shape[-1]:
                continue
            with contextlib.suppress(ValueError):  # Labels that are no numbers say nothing.
                found[axis] = np.broadcast_to(self._numbers(column, source, len(shape)), shape).ravel()
        return found

    def _numbers(self, column: Any, source: Any, ndim: int) -> ndarray:
        """A coordinate's values, with an axis for each of the first `ndim` of `source`."""
        if (dates := read_dates(column, self.what)) is None:
            numbers = as_array(column.cpu() if torch.is_tensor(column) else column, self.what)
        elif self.points.time_axis is not None and (self.points.time_axis.zero or dates.are_durations):
            numbers = self.points.time_axis.numbers(dates)
        else:
            numbers = dates.values.astype(np.int64).astype(float)  # Their order can still be compared.
        if is_labelled_array(column) and is_labelled_array(source):
            sizes = {dim: source.sizes[dim] for dim in source.dims[:ndim]}
            return column.variable.copy(data=numbers).set_dims(sizes).values
        return numbers[:, None] if numbers.ndim == 1 < ndim and hasattr(column, "name") else numbers

    def _by_axes(self, source: Any, shape: Sequence[int]) -> ndarray:
        """By the names of dimensions where the grid has them too, and else by position."""
        if is_labelled_array(source):
            axes = {dim: axis for axis, dim in enumerate(self.grid.dims)}
            axes = axes or axes_by_name(self._wanted(), self.points.coords)
            sizes = dict(zip(source.dims, shape, strict=False))
            entries = by_dimensions(sizes, axes, self.grid.shape)
            if entries is not None:
                return self._by_indexes(source, sizes)[entries]
        return by_position(shape, self.grid.shape, self.what, self.may_repeat)

    def _by_indexes(self, source: Any, sizes: Mapping[Hashable, int]) -> ndarray:
        """The entries of `source`, once it lists each dimension's labels in the order that the grid does."""
        numbers, labels = np.arange(math.prod(sizes.values())).reshape(*sizes.values()), self.grid.table
        for axis, dim in enumerate(sizes if labels is not None and self.grid.dims else ()):
            if labels is not None and dim in labels.labels and dim in source.indexes:
                order = source.indexes[dim]
                order = order.get_indexer(labels.labels[dim].to_index()) if order.is_unique else [-1]
                numbers = numbers.take(order, axis) if min(order) >= 0 else numbers
        return numbers.ravel()

    def _shares_index(self, table: Table) -> bool:
        index = None if self.grid.table is None else self.grid.table.index
        return index is not None and table.index is not None and bool(index.equals(table.index))

    def _compare_indices(self, table: Table) -> None:
        if self.grid.table is None or self.grid.table.index is None or table.index is None:
            return
        if len(table.index) == len(self.grid.table.index) and not self._shares_index(table):
            self.points.doubts.append(index_doubt("x", self.what))


def index_doubt(first: str, second: str) -> str:
    return (
        f"{first} and {second} have different indices, and their rows are paired by position. To pair "
        "them by "
        f"the index, pass {second}.loc[{first}.index]. If position is right, pass {second}.to_numpy()."
    )


def as_values(given: Any, outputs: Sequence[str], what: str = "y") -> Tensor:
    """The numbers in `given` by position, with a table's columns in the order of `outputs`."""
    table = None if torch.is_tensor(given) else table_of(given, outputs)
    if table is None or not (found := matched(outputs, list(table.columns))):
        is_listed = table is not None and isinstance(given, Mapping)
        return (
            stacked([as_tensor(v, what) for v in given.values()], what).squeeze(-1)
            if is_listed
            else as_tensor(given, what)
        )
    if len(found) not in (len(outputs), len(table.columns)):
        found = arranged(outputs, list(table.columns), what)
    columns = [as_tensor(table.columns[found[name]] if name in found else math.nan, what) for name in outputs]
    return stacked(columns, what).squeeze(-1)
