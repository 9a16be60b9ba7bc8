"""Anything that holds numbers, as a NumPy array."""

from __future__ import annotations

import re
import warnings
from typing import Any

import numpy as np
from numpy import ndarray

from ..categories import LabelWarning
from .dates import is_date, is_missing

_DATES = (
    'it holds dates or durations. Give the system its unit of time, as in time_unit="day", and call that '
    "coordinate t or time"
)


def as_array(values: Any, name: str) -> ndarray:
    """Floats or complex numbers, from an array, a table or nested lists. Missing entries become NaN."""
    if (unit := _unit_of(values)) is not None:
        warnings.warn(
            f"{name} has the unit {unit}, which is dropped. Convert it to the equation's own unit, and pass "
            "its magnitude.",
            LabelWarning,
            stacklevel=2,
        )
        values = values.magnitude if hasattr(values, "magnitude") else values.value
    try:
        array = np.ma.filled(values * 1.0, np.nan) if np.ma.isMaskedArray(values) else np.asarray(values)
        if array.dtype.kind in "mM":
            raise TypeError(_DATES)
        if array.dtype.kind in "OUST":
            entries = [_number(each) for each in array.ravel().tolist()]
            return np.array(entries).reshape(array.shape)
        is_kept = array.dtype in (np.float32, np.float64) or array.dtype.kind == "c"
        return array if is_kept else array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers: {error}.") from None


def _unit_of(values: Any) -> Any:
    """That of a quantity of pint or astropy."""
    kind = type(values)
    if hasattr(kind, "magnitude") and hasattr(kind, "units"):
        return values.units
    return values.unit if hasattr(kind, "to_value") and hasattr(kind, "unit") else None


def _number(entry: Any) -> float | complex:
    if is_missing(entry):
        return np.nan
    if is_date(entry):
        raise TypeError(_DATES)
    if isinstance(entry, complex):
        return entry
    try:
        return float(entry)
    except ValueError:
        raise ValueError(_text_problem(str(entry))) from None


def _text_problem(text: str) -> str:
    if re.fullmatch(r"\s*[-+]?[\d. ]*\d,\d+(?:[eE][-+]?\d+)?\s*", text):
        return f'{text!r} has a decimal comma. Read the file with decimal="," or decimal_comma=True'
    if re.search(r"\d[-./]\w+[-./]\d|\d:\d\d", text):
        return f"with {text!r} {_DATES}"
    return (
        f"{text!r} is text. Skip a row of units or a repeated header when you read the file, and have any "
        "mark for a missing value read as NaN"
    )
