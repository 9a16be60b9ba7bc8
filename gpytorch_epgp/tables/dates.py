"""Dates and durations as numbers in an equation's unit of time."""

from __future__ import annotations

import datetime as dt
import re
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from numpy import ndarray

_UNITS = {
    "ns nanosecond": 1,
    "us µs μs microsecond": 10**3,
    "ms millisecond": 10**6,
    "s sec second": 10**9,
    "min minute": 60 * 10**9,
    "h hr hour": 3600 * 10**9,
    "d day": 86_400 * 10**9,
    "week": 7 * 86_400 * 10**9,
    "a yr year": 36_525 * 864 * 10**9,  # The Julian year.
}
_ISO = (
    r"(\d{4})[-/](\d\d)[-/](\d\d)(?:[T ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?)(?: ?(Z|UTC|[-+]\d\d(?::?\d\d)?))?)?"
)


class Dates(NamedTuple):
    """Dates or durations in NumPy's types. With a `zone` the dates are in UTC, and else as a clock shows."""

    values: ndarray
    zone: dt.tzinfo | None = None

    @property
    def are_durations(self) -> bool:
        return self.values.dtype.kind == "m"

    def first(self) -> str | None:
        """The earliest in ISO 8601, if there is one."""
        known = self.values[~np.isnat(self.values)]
        return _text(known.min(), self.zone) if known.size and not self.are_durations else None


class TimeAxis(NamedTuple):
    """What a time means: so many of the `unit` since the date `zero`, which is in ISO 8601 if it is known."""

    unit: str
    zero: str | None = None

    def numbers(self, dates: Dates) -> ndarray:
        durations = dates.values
        if np.isnat(durations).all():
            return np.full(durations.shape, np.nan)
        if not dates.are_durations:
            if self.zero is None:
                raise ValueError(
                    "These are dates, but the system does not know the date of time zero. `fit` takes it "
                    "from measured dates. Otherwise give the system time_zero=, or pass numbers or durations."
                )
            zero = self._zero()
            if (zero.zone is None) != (dates.zone is None):
                raise ValueError(
                    f"These dates have {'a' if dates.zone else 'no'} time zone, and time zero is "
                    f"{self.zero}. Give all dates their zone, or none."
                )
            durations = durations - zero.values
        return durations / np.timedelta64(1, "s") * (1e9 / nanoseconds(self.unit))

    def date_at(self, time: float) -> dt.datetime:
        """The date of a time, on the clock of `zero`."""
        assert self.zero is not None
        return dt.datetime.fromisoformat(self.zero) + dt.timedelta(
            seconds=time * nanoseconds(self.unit) / 1e9
        )

    def _zero(self) -> Dates:
        zero = read_dates(self.zero, "time_zero")
        assert zero is not None
        return zero


def with_numbers(text: str, axis: TimeAxis | None) -> str:
    """`text` with each date in it replaced by its time. Else 2024-03-31 would be a difference."""

    def number(match: re.Match[str]) -> str:
        if axis is None or axis.zero is None:
            raise ValueError(
                f'"{text}" holds a date. Give the system time_unit= and time_zero=, or write a number.'
            )
        dates = read_dates(match[0], "The text")
        assert dates is not None
        return f"({float(axis.numbers(dates))!r})"

    return re.sub(rf"(?<![\w.])(?=\d{{4}}-\d\d-\d\d(?![\d.])){_ISO}", number, text)


def nanoseconds(unit: Any) -> int:
    """Those in a unit of time, by its name."""
    for names, count in _UNITS.items():
        spellings = [*names.split(), *(f"{name}s" for name in names.split() if len(name) > 2)]
        if isinstance(unit, str) and (unit in spellings or (len(unit) > 2 and unit.lower() in spellings)):
            return count
    known = ", ".join(names.split()[-1] for names in _UNITS)
    raise ValueError(f"time_unit must be one of {known}; got {unit!r}.")


def is_date(value: Any) -> bool:
    return isinstance(value, dt.date | dt.time | dt.timedelta | np.datetime64 | np.timedelta64)


def is_missing(entry: Any) -> bool:
    return entry is None or str(entry).strip() in ("", "<NA>", "NaT", "nan")


def read_dates(values: Any, name: str) -> Dates | None:
    """The dates or durations in `values`, or None if it holds numbers."""
    if isinstance(values, Dates):
        return values
    if hasattr(values, "to_index") and getattr(values.dtype, "tz", None):  # That of xarray.
        values = values.to_index().to_series()
    series = nw.from_native(values, series_only=True, pass_through=True)
    if isinstance(series, nw.Series) and getattr(series.dtype, "time_zone", None):
        utc = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        return Dates(utc.to_numpy(), getattr(series.min(), "tzinfo", None) or dt.timezone.utc)
    if hasattr(values, "requires_grad") or hasattr(type(values), "magnitude"):
        return None
    array = np.asarray(values)
    if array.dtype.kind not in "OUT":
        return Dates(array) if array.dtype.kind in "mM" else None
    # When the clocks go back, equal dates of one zone differ in their fold.
    keys = [(each, getattr(each, "fold", 0)) for each in array.ravel().tolist()]
    known = {key: _one_date(key[0], name) for key in set(keys) if not is_missing(key[0])}
    found = [each for each in known.values() if each is not None]
    if not found:
        return None
    kinds = {(each.are_durations, each.zone is None) for each in found}
    if len(found) < len(known) or len(kinds) > 1:
        raise ValueError(f"{name} mixes numbers, durations, and dates with and without a zone. Use one kind.")
    missing = Dates(np.array("NaT", found[0].values.dtype))
    times = np.array([(known.get(key) or missing).values for key in keys]).reshape(array.shape)
    return Dates(times, min(found, key=lambda each: each.values).zone)


def _one_date(entry: Any, name: str) -> Dates | None:
    if isinstance(entry, str):
        return _parsed(entry.strip(), name)
    if hasattr(entry, "to_timestamp"):
        raise ValueError(f"{name} holds periods, such as {entry}. Turn them into dates with to_timestamp().")
    if isinstance(entry, dt.time):
        raise ValueError(f"{name} holds times of day, such as {entry}. Join them with their dates.")
    if hasattr(entry, "to_numpy") and is_date(entry):  # Those of pandas keep their nanoseconds.
        return Dates(np.array(entry.to_numpy()), getattr(entry, "tzinfo", None))
    if isinstance(entry, dt.datetime) and entry.tzinfo is not None:
        utc = entry.astimezone(dt.timezone.utc).replace(tzinfo=None)
        return Dates(np.array(np.datetime64(utc)), entry.tzinfo)
    if isinstance(entry, dt.timedelta | np.timedelta64):
        return Dates(np.array(np.timedelta64(entry)))
    return Dates(np.array(np.datetime64(entry, "us"))) if is_date(entry) else None


def _parsed(text: str, name: str) -> Dates | None:
    """Only a date that starts with its year can be read in one way alone."""
    if (match := re.fullmatch(_ISO, text)) is None:
        if re.search(r"\d[-./ ]\w+[-./ ]\d|\d:\d\d|[A-Za-z]{3}.* \d{4}", text):
            raise ValueError(
                f"{name} holds {text!r}, which is no date of the form 2024-03-31 14:00. Convert the column "
                'with its format, as in pd.to_datetime(column, format="%d.%m.%Y %H:%M").'
            )
        return None
    year, month, day, clock, offset = match.groups()
    local = np.datetime64(f"{year}-{month}-{day}T{clock or '00:00'}")
    if offset is None:
        return Dates(np.array(local))
    digits = re.sub(r"\D", "", offset).ljust(4, "0")
    minutes = (60 * int(digits[:2]) + int(digits[2:])) * (-1 if offset[0] == "-" else 1)
    return Dates(np.array(local - np.timedelta64(minutes, "m")), dt.timezone(dt.timedelta(minutes=minutes)))


def _text(value: np.datetime64, zone: dt.tzinfo | None) -> str:
    date = value.astype("datetime64[us]").item()
    return (date if zone is None else date.replace(tzinfo=dt.timezone.utc).astimezone(zone)).isoformat(" ")
