"""Checking the options that users give to kernels."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..observations.arrays import as_tensor

MOST_FEATURES, MOST_DENSE_ROWS = 200_000, 40_000


def name_list(names: str | Sequence[str] | None) -> list[str]:
    """Names from "a b", "a, b" or a sequence."""
    if not isinstance(names, str | Iterable | None):
        raise TypeError(f'Name the parameters or coordinates, as in learn=["kappa"]; got {names!r}.')
    return (
        re.split(r"[\s,]+", names.strip())
        if isinstance(names, str)
        else [str(name) for name in ([] if names is None else names)]
    )


def output_list(outputs: Any) -> list[Any]:
    """One expression or several, with NumPy's strings as plain ones."""
    listed = [outputs] if isinstance(outputs, str) else list(outputs)
    return ["".join(each) if isinstance(each, str) else each for each in listed]


def chart_axes(charts: Any, coords: Sequence[str]) -> list[tuple[int, ...]] | str | None:
    """The free axes of each chart that `charts` names."""
    if charts is None or (isinstance(charts, str) and charts == "all"):
        return charts
    found = []
    for chart in [charts] if isinstance(charts, str) else charts:
        names = name_list(chart)
        if len(names) == 1 and names[0] not in coords and set(names[0]) <= set(coords):
            names = list(names[0])
        if not names or not set(names) <= set(coords) or len(set(names)) < len(names):
            raise ValueError(f"The chart {chart!r} must name different coordinates out of {list(coords)}.")
        found.append(tuple(sorted(coords.index(name) for name in names)))
    if not found:
        raise ValueError("charts is empty. Leave it out to have the chart chosen for you.")
    return list(dict.fromkeys(found))


def domain_box(domain: Any, coords: Sequence[str], partial: bool = False) -> Tensor:
    """The corners (2, n) of a domain given as one (low, high) per coordinate, in a sequence or by name.

    With `partial`, coordinates that are not named are NaN.
    """
    usage = f"domain must give finite (low, high) for each of {list(coords)}, as a sequence or a dict"
    given = list(coords)
    if isinstance(domain, Mapping):
        given = [name for name in coords if name in domain or not partial]
        if set(domain) != set(given) or not given:
            raise ValueError(f"{usage}, but names {list(domain)}.")
        domain = [domain[name] for name in given]
    box = as_tensor(domain, "domain").detach().double()
    box = box.unsqueeze(0) if box.shape == (2,) else box
    if box.shape != (len(given), 2) or not bool(box.isfinite().all()) or bool((box[:, 0] > box[:, 1]).any()):
        raise ValueError(f"{usage}, but is {box.tolist()}.")
    ends = dict(zip(given, box, strict=True))
    return torch.stack([ends.get(name, box[0] * torch.nan) for name in coords], 1)


def positive_count(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, but is {value!r}.")
    return int(value)


def frequency_count(value: Any, name: str = "num_frequencies", least: int = 1) -> int:
    if (count := positive_count(value, name, least)) > MOST_FEATURES:
        raise ValueError(f"{name} is {count}, above the limit of {MOST_FEATURES}. A few thousand are plenty.")
    return count


def check_dense(rows: int) -> None:
    """Refuse a closed form on so many measurements, before its matrix is allocated."""
    if rows > MOST_DENSE_ROWS:
        raise ValueError(
            f"A closed form needs a dense matrix, and {rows} rows are above the limit of {MOST_DENSE_ROWS}. "
            "Pass the system to fit, or give the kernel num_frequencies=: both take millions of rows."
        )
