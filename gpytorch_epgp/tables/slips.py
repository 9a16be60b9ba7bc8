"""Signs that a file was misread before it became a table. Each function gives a message, or nothing."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
from numpy import ndarray

from .dates import Dates, nanoseconds
from .frames import Table
from .names import stem_and_unit

_HOUR, _DAY = np.timedelta64(1, "h"), np.timedelta64(1, "D")
_CHANGING_MONTHS, _LAST_CHANGING_HOUR = (3, 4, 9, 10, 11), 4
_PARTS_OF_DAYS = (
    "hour",
    "hours",
    "hr",
    "hh",
    "minute",
    "minutes",
    "min",
    "second",
    "seconds",
    "sec",
    "time",
    "clock",
)
_LENGTHS = ("nm", "um", "µm", "mm", "cm", "m", "km", "in", "ft")


def split_numbers(table: Table) -> str:
    """Where decimal commas split a row into too many fields, pandas makes the first ones an index."""
    index, last = table.index, list(table.columns.values())[-1:]
    if index is None or any(index.names) or not last:
        return ""
    is_data = index.nlevels > 1 or index.dtype.kind == "f" or index.has_duplicates
    fractions = np.asarray(last[0])
    if not is_data or fractions.dtype.kind not in "if" or (np.nan_to_num(fractions) % 1).any():
        return ""
    return (
        "The table has an index without a name, and ends in whole numbers, as when decimal commas are read "
        "as separators. If so its columns are shifted: save the file with another separator. If not, call "
        "reset_index(drop=True)."
    )


def swapped_days(dates: Dates) -> str:
    """A few days of a logger, written day first and read month first, lie a month apart."""
    times = np.unique(dates.values[~np.isnat(dates.values)])
    days = np.unique(times.astype("datetime64[D]"))
    months = days.astype("datetime64[M]")
    day, month = (days - months).astype(int), months.astype(int) % 12
    if not 1 < len(days) < len(times) or np.diff(times).max() < 25 * _DAY:
        return ""
    years = days.astype("datetime64[Y]").astype("datetime64[M]")
    swapped = np.where(day < 12, (years + day).astype("datetime64[D]") + month, days)
    if np.diff(np.sort(swapped)).max() > _DAY:
        return ""
    return (
        f"The dates jump by months ({days[0]}, {days[1]}), and would be days in a row with day and month "
        "swapped. If the file has the day first, read it with dayfirst=True."
    )


def changed_clocks(dates: Dates) -> str:
    """A clock that changed early on a Sunday leaves one hour out, or has it twice."""
    if dates.zone is not None:
        return ""
    times, counts = np.unique(dates.values[~np.isnat(dates.values)], return_counts=True)
    if len(times) < 4 or not times.size:
        return ""
    steps, days = np.diff(times), times.astype("datetime64[D]")
    usual = np.sort(steps)[len(steps) // 2]
    is_odd = np.append(abs(steps - usual) == _HOUR, False) | (counts == 2 * np.median(counts))
    is_sunday = days.astype(int) % 7 == 3
    in_season = np.isin(days.astype("datetime64[M]").astype(int) % 12 + 1, _CHANGING_MONTHS)
    is_change = is_sunday & in_season & (times - days < _LAST_CHANGING_HOUR * _HOUR)
    if not is_odd.any() or (is_odd & ~is_change).any():
        return ""
    return (
        f"The dates have no zone, and skip or repeat an hour at {times[is_odd][0].astype('datetime64[m]')}, "
        "as when the clocks change. If so, give them their zone, as with tz_localize."
    )


def packed_dates(times: ndarray) -> str:
    """Whole numbers such as 20240331 or 202403311400."""
    known = times[np.isfinite(times)]
    for digits in (0, 2, 4, 6) if known.size and not (known % 1).any() else ():
        day = known // 10**digits
        is_date = (day > 1900e4) & (day < 2100e4) & (day % 1e4 < 1232) & (day % 1e4 > 100)
        if (is_date & (day % 100 > 0) & (day % 100 < 32)).all():
            return (
                f"The times, such as {known[0]:.0f}, look like dates, but are read as numbers. Convert them, "
                f'as in pd.to_datetime(column, format="{"%Y%m%d%H%M%S"[: 6 + digits]}").'
            )
    return ""


def split_times(unused: Sequence[Hashable]) -> str:
    """For readings that share their place and time: a column of hours may have been meant to part them."""
    parts = [name for name in unused if stem_and_unit(name)[0].casefold() in _PARTS_OF_DAYS]
    return (
        f"Some readings share their time, and the column {parts[0]!r} is not used. Add it to the times."
        if parts
        else ""
    )


def mixed_units(columns: Mapping[str, Hashable], time: str | None, time_unit: str | None) -> str:
    """Units in the names of the coordinates' `columns` are not converted."""
    units = {name: stem_and_unit(column)[1] for name, column in columns.items()}
    if len({unit for name, unit in units.items() if name != time and unit in _LENGTHS}) > 1:
        return f"The columns {list(columns.values())} have different units, and none is converted."
    try:
        if time in units and nanoseconds(units[time]) != nanoseconds(time_unit):
            return f"The column {columns[time]!r} is not converted, but the unit of time is the {time_unit}."
    except ValueError:
        pass  # One of the two is no unit of time.
    return ""
