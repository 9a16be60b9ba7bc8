"""Reading what `fit` and `update` are given, and checking it against the system."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..internals import is_transformed
from ..pde import PDESystem
from ..tables import slips
from ..tables.dates import is_missing
from ..tables.frames import Table, is_labelled_array, table_of, unstacked
from ..tables.names import file_hint, listed
from .arrays import as_tensor, stacked
from .columns import Columns
from .measurements import Observations
from .noise import with_noise, with_weights
from .reading_errors import Label, check_label_count, label_list
from .sensor_reading import sensor_rows
from .sensors import Sensors
from .tables import Grid, PointReader
from .values import ValueReader

_POINTS_AT_ONCE = 2**18


class Data(NamedTuple):
    """What a user passed, as it was understood.

    Attributes:
        system: With the date of time zero, and complex if the measurements are.
        noise: Each output's typical noise variance, if it was stated.
        groups: The label of each row, if there are any.
        notes: How the tables were read, where that was not plain.
    """

    system: PDESystem
    measured: Observations
    is_complex: bool
    noise: Tensor | None
    groups: list[Label] | None
    notes: list[str]


def output_names(system: PDESystem, outputs: str | Sequence[str] | None) -> list[str]:
    """What the columns of a table of measurements may be called. A complex field is one column."""
    names = [outputs] if isinstance(outputs, str) else None if outputs is None else list(outputs)
    return list(system.names.fields) if names in (None, list(system.fields)) else list(names or ())


def read_data(
    system: PDESystem,
    x: Any,
    y: Any,
    outputs: Sequence[str] | None,
    indexed: bool,
    *,
    may_turn_complex: bool = False,
    may_set_zero: bool = False,
    may_be_empty: bool = False,
    **by_row: Any,
) -> Data:
    """The measurements, checked against the system, its outputs and its region.

    The system may turn complex with the values, and take its time zero from the dates, if that is allowed.
    `by_row` are `noise`, `noise_std`, `weights` and `groups`, and each may be the name of a column of `x`.
    """
    names = output_names(system, outputs)
    own_names = getattr(table_of(x if y is None else y, system.fields), "columns", ())
    if names == list(system.names.fields) and set(system.fields) & set(own_names):
        names = list(system.fields)  # The parts of complex fields, one by one.
    reader = PointReader(system, names, are_measured=True, may_set_zero=may_set_zero)
    by_row = {name: _column_or_value(value, x, name, reader) for name, value in by_row.items()}
    grid, values = _grid_and_values(
        reader, x, y, ["y"] if indexed and not isinstance(x, Sensors) else names, indexed
    )
    is_complex = values.is_complex()
    system = system.as_complex() if may_turn_complex and is_complex else system

    rows = system.operator(list(system.fields if outputs is None else outputs)).rows
    columns, points = Columns(system.coords, rows, indexed), grid.points.flatten(0, -2)
    if isinstance(x, Sensors):
        points, columns = sensor_rows(x, reader, names, columns)
        names = list(dict.fromkeys(x.kinds.tolist()))
    data = _observations(system, points.detach(), values.detach(), columns, may_be_empty)

    if reader.time_axis != system.time_axis and reader.time_axis is not None:
        first = float(data.at_most(data.y.numel()).all_coordinates[:, system.names.time].min())
        system = system.with_time_zero(reader.time_axis.date_at(first).isoformat(" "))
        if first:  # The table starts with dates that have no reading.
            return read_data(system, x, y, outputs, indexed, may_be_empty=may_be_empty, **by_row)
    check_inside(data.at_most(data.y.numel()).all_coordinates, system, "measurements")

    variances, deviations = [
        None
        if by_row.get(name) is None
        else ValueReader(reader, grid, name, True).values(by_row[name], names)
        for name in ("noise", "noise_std")
    ]
    data, noise = with_noise(data, variances, deviations, is_complex)
    if by_row.get("weights") is not None:
        weights = ValueReader(reader, grid, "weights", True).values(by_row["weights"], ["weights"])
        data, noise = with_weights(data, noise, weights)
    groups = _groups(ValueReader(reader, grid, "groups", True), by_row.get("groups"), data)
    _note_unused(reader, data, [grid.table, None if y is None or torch.is_tensor(y) else table_of(y, names)])
    reader.announce(stacklevel=3)
    return Data(system, data, is_complex, noise, groups, list(dict.fromkeys(reader.notes)))


def _column_or_value(value: Any, x: Any, what: str, reader: PointReader) -> Any:
    if not isinstance(value, str):
        return value
    if (table := table_of(x)) is None or value not in table:
        known = "x is no table" if table is None else f"x has {listed(table.names)}"
        each = "label" if what == "groups" else "number"
        raise ValueError(
            f"{what}={value!r} must name a column, but {known}. Else give one {each} for each row."
        )
    reader.used.add(value)
    return table.column(value)


def _grid_and_values(
    reader: PointReader, x: Any, y: Any, names: Sequence[str], indexed: bool
) -> tuple[Grid, Tensor]:
    if isinstance(x, Sensors):
        if y is None:
            raise TypeError("Sensors need their readings, y.")
        grid = Grid(x.weights.real.new_zeros(len(x), 0), Table({}, {}, x.index))
        return grid, torch.atleast_1d(ValueReader(reader, grid, "y").values(y, ["readings"]))
    if y is None:
        return _one_table(reader, x, names, indexed)
    if is_labelled_array(x) and is_labelled_array(y) and set(reader.coords) <= set(y.coords):
        x = y  # Its own coordinates are in the order of its own axes.
    grid = reader.grid(x, indexed, has_grids=True)
    if grid.points.dim() < 2:
        raise ValueError(
            f"x must be a matrix with one row per point, but has the shape {tuple(grid.points.shape)}."
        )
    return grid, torch.atleast_1d(ValueReader(reader, grid, "y").values(y, names))


def _one_table(reader: PointReader, x: Any, names: Sequence[str], indexed: bool) -> tuple[Grid, Tensor]:
    """The points and the measurements, from a table that holds both."""
    advice = "Pass x and y, or one table with the coordinates and the measured fields by name."
    if torch.is_tensor(x) or (table := table_of(x, names)) is None:
        raise TypeError(advice)
    coordinates = table.find(reader.coords, reader.outputs)
    spare = [
        name for name in table.columns if name not in (*coordinates.values(), *reader.used, "output index")
    ]
    found = table.without(list(coordinates.values())).find(names, reader.coords)
    if not found and len(spare) == len(names) and (table.dims or len(names) == 1):
        found = dict(zip(names, spare, strict=True))
    reader.doubts.append(shift := slips.split_numbers(table))

    is_incomplete = len(coordinates) < len(reader.coords)
    if is_incomplete and len(names) == 1 and (record := unstacked(x, table, reader.coords)):
        return _record(reader, table, *record)
    if is_incomplete or not found:
        hint = file_hint(list(table.columns)) or "Give the columns those names."
        raise TypeError(
            f"{advice} This one has {listed(table.names)}, and the system expects {list(reader.coords)} and "
            f"any of {list(names)}. {hint}"
        )
    missing, spare = (
        [name for name in names if name not in found],
        [k for k in spare if k not in found.values()],
    )
    if missing and (unread := [name for name in spare if np.asarray(table.columns[name]).dtype.kind in "fc"]):
        reader.doubts.append(
            f"The table has no column for {', '.join(missing)}, and {listed(unread)} is not used. Rename the "
            "column if it is that one; else leave it out, or name what was measured with outputs=."
        )
    try:
        grid = reader.grid(x, indexed, beside=[table.column(own) for own in found.values()])
        values = ValueReader(reader, grid._replace(table=table), "the table", bool(table.dims))
        return grid, values.columns(table, found, names)
    except ValueError as error:
        raise ValueError(f"{error} {shift}".strip()) from None


def _record(
    reader: PointReader, table: Table, places: dict[str, Any], headers: Sequence[Hashable]
) -> tuple[Grid, Tensor]:
    """Those of a table with one column for each sensor, with `places` down its rows or along `headers`."""
    along = [name for name, own in places.items() if isinstance(own, np.ndarray)]
    columns = {name: reader.numbers(own, name, f"The coordinate {name}") for name, own in places.items()}
    grid = reader.grid({name: own if name in along else own.unsqueeze(-1) for name, own in columns.items()})
    reader.notes.append(
        f"Read as a record of {len(headers)} sensors, whose headers {listed(headers)} give {', '.join(along)}"
    )
    values = stacked(
        [as_tensor(table.columns[name], f"The column {name!r}") for name in headers], "the table"
    )
    return grid, values.flatten()


def _observations(
    system: PDESystem, x: Tensor, y: Tensor, columns: Columns, may_be_empty: bool
) -> Observations:
    if system.names.is_complex and not y.is_complex() and 2 * y.numel() == len(x) * columns.rows_per_input:
        raise ValueError(
            "The fields are complex, but y is real. An undeclared i, I or j is the imaginary unit: if you "
            "meant a parameter, declare it in params=. Otherwise pass y as complex numbers, as in y + 0j."
        )
    if columns.parts == 2 and y.is_complex():
        y = torch.view_as_real(
            y.resolve_conj().masked_fill(y.isnan(), complex(torch.nan, torch.nan))
        ).flatten()
    if len(x) == len(y) and y.numel() and x.is_floating_point():
        # A row without a reading needs no place. It keeps its number, at the place of another.
        is_placeless = x.isnan().any(1)
        is_empty = is_placeless & y.reshape(len(y), -1).isnan().all(1).to(x.device)
        x = torch.where(is_empty.unsqueeze(-1), x[is_placeless.long().argmin()], x)
    return Observations.of(x, y, columns, may_be_empty)


def _groups(reader: ValueReader, groups: Any, data: Observations) -> list[Label] | None:
    if groups is None:
        return None
    if len(reader.grid.shape) == 1 and table_of(groups) is None:
        check_label_count(groups, reader.count)
    labels, is_empty = reader.labels(groups).repeat(data.columns.parts), data.y.isnan().all(1).cpu().numpy()
    is_unnamed = np.array([is_missing(each) for each in labels[is_empty]], dtype=bool)
    labels[np.flatnonzero(is_empty)[is_unnamed]] = labels[is_empty.argmin()]
    return label_list(labels, len(labels))


def _note_unused(reader: PointReader, data: Observations, tables: Sequence[Table | None]) -> None:
    names = [name for table in tables if table is not None for name in table.columns]
    if reader.used and (
        unused := [name for name in dict.fromkeys(names) if name not in (None, *reader.used)]
    ):
        reader.notes.append(f"Not used: {listed(unused)}")
        if reader.time and (doubt := slips.split_times(unused)) and len(data.x.unique(dim=0)) < len(data.x):
            reader.doubts.append(doubt)


def check_inside(points: Tensor, system: PDESystem, what: str, remedy: str = "") -> None:
    """Refuse `points` (..., n) that lie outside the system's region."""
    if system.region is None or points.is_meta or is_transformed():
        return
    flat = points.detach().reshape(-1, len(system.coords)).cpu().numpy()
    blocks = np.array_split(flat, len(flat) // _POINTS_AT_ONCE + 1)
    is_inside = np.concatenate([system.region.contains(block, system.coords) for block in blocks])
    if len(outside := (~is_inside).nonzero()[0]):
        raise ValueError(
            f"{len(outside)} of the {len(flat)} {what} lie outside the region {system.region}, the first in "
            f"row {outside[0]}, at ({', '.join(system.coords)}) = {point_text(flat[outside[0]])}. Check the "
            f"order of the columns and the units; region.contains(x, coords) says which points are "
            f"inside. {remedy}".strip()
        )


def point_text(point: Any) -> str:
    return f"({', '.join(f'{value:.4g}' for value in point.tolist())})"
