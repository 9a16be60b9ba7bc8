"""The columns of pandas, Polars and Arrow frames, xarray objects, dicts and record arrays."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from .names import matched

_POSITION = r"(?:(\w+)\s*=\s*)?([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([a-zµμ]{0,2})"


class Table(NamedTuple):
    """Columns by name.

    Attributes:
        labels: The named levels of the index, or xarray's coordinates.
        index: That of a pandas object.
        dims: Those of an xarray object, in their order.
    """

    columns: dict[Hashable, Any]
    labels: dict[Hashable, Any]
    index: Any = None
    dims: tuple[Hashable, ...] = ()

    def __contains__(self, name: object) -> bool:
        return name in self.columns or name in self.labels

    def column(self, name: Hashable) -> Any:
        return self.columns[name] if name in self.columns else self.labels[name]

    @property
    def names(self) -> list[Hashable]:
        return list(self.columns | self.labels)

    def without(self, names: Sequence[Hashable]) -> Table:
        return self._replace(columns={name: own for name, own in self.columns.items() if name not in names})

    def find(self, wanted: Sequence[str], others: Sequence[str] = ()) -> dict[str, Hashable]:
        """The column for each of `wanted` that has one, or else its label."""
        exact = {name: name for name in wanted if name in self}
        rest = [name for name in wanted if name not in exact]
        found: dict[str, Hashable] = {**exact, **matched(rest, list(self.columns), [*exact, *others])}
        rest = [name for name in wanted if name not in found]
        found |= matched(rest, list(self.labels), [*found, *others])
        return {name: found[name] for name in wanted if name in found}


def is_labelled_array(value: Any) -> bool:
    return hasattr(value, "dims") and hasattr(value, "coords")


def is_series(value: Any) -> bool:
    return nw.dependencies.is_pandas_like_series(value) or nw.dependencies.is_polars_series(value)


def table_of(value: Any, names: Sequence[str] = ()) -> Table | None:
    """`value` as a table, or None if it is an array. A series or an axis labelled by `names` is columns."""
    if isinstance(value, np.ndarray):
        fields = value.dtype.names
        return Table({name: value[name] for name in fields}, {}) if fields else None
    if is_labelled_array(value):
        return _of_labelled_array(value, names)
    if isinstance(value, Mapping):
        return Table(dict(value), {})
    if is_series(value):
        return _of_series(value, names)
    return _of_frame(value)


def _of_frame(value: Any) -> Table | None:
    try:
        frame = nw.from_native(value, pass_through=True)
    except nw.exceptions.DuplicateError:
        raise ValueError(
            f"The table has two columns of one name among {list(value.columns)}. Rename one."
        ) from None
    if isinstance(frame, nw.LazyFrame):
        raise TypeError("This table is lazy. Call collect() on it first.")
    if not isinstance(frame, nw.DataFrame):
        return None
    index = nw.maybe_get_index(frame)
    columns: dict[Hashable, Any] = {name: frame.get_column(name).to_native() for name in frame.columns}
    return Table(columns, _levels(index), index)


def _of_series(series: Any, names: Sequence[str]) -> Table:
    index = getattr(series, "index", None)
    if index is not None and index.dtype.kind == "O" and index.is_unique and matched(names, list(index)):
        return Table(dict(series.items()), {})
    return Table({series.name: series}, _levels(index), index)


def _levels(index: Any) -> dict[Hashable, Any]:
    if index is None:
        return {}
    if list(index.names) == [None] and index.dtype.kind in "mM":
        return {"time": index}
    return {name: index.get_level_values(k) for k, name in enumerate(index.names) if name is not None}


def _of_labelled_array(array: Any, names: Sequence[str]) -> Table:
    for dim in () if hasattr(array, "data_vars") else array.dims:
        if array[dim].dtype.kind in "OUT" and matched(names, array[dim].values.tolist()):
            array = array.to_dataset(dim)
            break
    columns = dict(array.data_vars) if hasattr(array, "data_vars") else {array.name: array}
    return Table(columns, dict(array.coords), None, tuple(array.sizes))


def unstacked(
    frame: Any, table: Table, coords: Sequence[str]
) -> tuple[dict[str, Any], list[Hashable]] | None:
    """For a record with one column for each sensor, its grid by coordinate and those columns; else None.

    The headers are the sensors' positions. Plain 0, 1, 2 or 1, 2, 3 may only count them, and need a name.
    """
    by_row = {name: table.column(column) for name, column in table.find(coords).items()}
    headers: list[Any] = [name for name in table.columns if name not in table.find(coords).values()]
    levels = list(getattr(getattr(frame, "columns", None), "names", ()))
    by_header = matched([name for name in coords if name not in by_row], levels, coords)
    missing = [name for name in coords if name not in by_row and name not in by_header]
    if by_header and not by_row and len(missing) == 1 and table.index.dtype.kind == "f":
        by_row[missing.pop()] = table.index
    if not by_row or not headers or table.dims or len(missing) != (not by_header):
        return None
    if len(levels) > 1:
        places = {name: [each[levels.index(level)] for each in headers] for name, level in by_header.items()}
        return by_row | {name: np.array([own]) for name, own in places.items()}, headers
    name = [*missing, *by_header][0]
    parts = [re.fullmatch(_POSITION, str(header).strip()) for header in headers]
    if not all(part and part[1] in (None, name) for part in parts):
        return None
    if len(units := {part[3] for part in parts if part} - {""}) > 1:
        raise ValueError(
            f"The sensors' positions are in several units, {sorted(units)}. Write them all in the equation's."
        )
    positions = [float(part[2]) for part in parts if part]
    is_named = bool(by_header) or all(part and part[1] for part in parts)
    if not is_named and min(positions) in (0, 1) and (np.diff(np.sort(positions)) == 1).all():
        return None
    return by_row | {name: np.array([positions])}, headers


def dimensions(arrays: Sequence[Any], order: Sequence[Hashable]) -> dict[Hashable, int]:
    """The dimensions of those `arrays` that are xarray's."""
    labelled = [each for each in arrays if is_labelled_array(each)]
    if len(labelled) > 1:
        import xarray  # It is installed, since these are its objects.

        try:
            xarray.align(*labelled, join="exact", copy=False)
        except ValueError as error:
            raise ValueError(f"The columns of x have different labels. Align them first: {error}") from None
    sizes = {dim: size for each in labelled for dim, size in each.sizes.items()}
    return {dim: sizes[dim] for dim in dict.fromkeys([*order, *sizes]) if dim in sizes}
