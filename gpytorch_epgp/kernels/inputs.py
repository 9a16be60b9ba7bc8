"""Checking users' inputs, measurements and options."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..guards import require, violated
from .tables import as_points, as_tensor

MOST_FEATURES, MOST_DENSE_ROWS = 200_000, 40_000
_NOT_FINITE = "Inputs hold NaN or infinite values. Remove those rows; only targets may be NaN."


@dataclass(frozen=True)
class Columns:
    """What a kernel's input columns are: the coordinates, then with `indexed` the number of an output."""

    coords: tuple[str, ...]
    num_outputs: int
    indexed: bool

    def check_count(self, count: int) -> None:
        names = [*self.coords, "output index"] if self.indexed else list(self.coords)
        if count != len(names):
            raise ValueError(f"Inputs need {len(names)} columns ({', '.join(names)}), but have {count}.")

    def check(self, x: Tensor) -> None:
        self.check_count(x.shape[-1])
        if x.is_complex():
            raise ValueError("Inputs must be real, but are complex.")
        require(x.isfinite(), lambda: ValueError(_NOT_FINITE))
        index = x[..., -1]
        # This check cannot wait: a device does not survive an index out of range.
        if self.indexed and violated((index == index.long()) & (index >= 0) & (index < self.num_outputs)):
            raise ValueError(
                f"The last input column is the output index, an integer from 0 to {self.num_outputs - 1}, "
                f"but holds values from {index.min().item():g} to {index.max().item():g}."
            )

    def split(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """The coordinates in float64, and the output index if there is one."""
        return (x[..., :-1].double(), x[..., -1].long()) if self.indexed else (x.double(), None)

    @property
    def rows_per_input(self) -> int:
        return 1 if self.indexed else self.num_outputs


def check_resolved(box: Tensor, dtype: torch.dtype) -> None:
    """Refuse a `dtype` that has fewer than a thousand values along a side of `box` (2, n)."""
    width = box[1] - box[0]
    message = f"{dtype} cannot resolve inputs so far from zero, such as timestamps. Use float64."
    require(
        (width == 0) | (box.abs().amax(0) * torch.finfo(dtype).eps <= 1e-3 * width),
        lambda: ValueError(message),
    )


@dataclass(frozen=True)
class Observations:
    """Checked measurements in float64: `x` (N, columns), and `y` (N, rows per input), NaN where missing.

    A subset has in `rows` (N,) the numbers that its rows had in the whole. `noise_scales`, shaped as `y`,
    are the deviations of the measurements' noise relative to that of their output, if they differ.
    """

    x: Tensor
    y: Tensor
    columns: Columns
    rows: Tensor | None = None
    noise_scales: Tensor | None = None

    @classmethod
    def of(cls, x: Any, y: Any, columns: Columns, may_be_empty: bool = False) -> Observations:
        x, y = as_points(x, columns.coords, columns.indexed).detach(), as_tensor(y, "y").detach()
        if x.numel() == 0 or y.numel() == 0:
            raise ValueError("There is no data: x or y is empty.")
        if x.dim() != 2:
            raise ValueError(
                f"x must be a matrix with one row per point, but has the shape {tuple(x.shape)}."
            )
        columns.check(x)
        if y.is_complex():
            if 2 * y.numel() != len(x) * columns.rows_per_input:
                raise ValueError(
                    "y is complex, but the kernel's outputs are real. Build it from system.as_complex()."
                )
            y = torch.view_as_real(y.resolve_conj().masked_fill(y.isnan(), complex(torch.nan, torch.nan)))
            y = y.reshape(len(y), -1)
        expected = (len(x), columns.rows_per_input)
        if tuple(y.shape) != expected and (expected[1] > 1 or tuple(y.shape) != expected[:1]):
            raise ValueError(
                f"y must have one row per point and one column per output, {expected}, but has the shape "
                f"{tuple(y.shape)}. Name what was measured with outputs=, or fill what was not with NaN."
            )
        if bool(y.isinf().any()):
            raise ValueError("y holds infinite values. Replace them with NaN to mark them as missing.")
        if not may_be_empty and bool(y.isnan().all()):
            raise ValueError("There is no data: every value of y is NaN.")
        if x.dtype == torch.float32:
            check_resolved(torch.stack([x.amin(0), x.amax(0)]), x.dtype)
        return cls(x.double().clone(), y.to(x.device, torch.float64).reshape(expected).clone(), columns)

    @property
    def coordinates(self) -> Tensor:
        return self.columns.split(self.x)[0]

    @property
    def observed(self) -> Tensor:
        """Which of the kernel's rows are measured: (N * rows per input,)."""
        return ~self.y.isnan().flatten()

    @property
    def values(self) -> Tensor:
        return self.y.flatten()[self.observed]

    @property
    def outputs(self) -> Tensor:
        """The output that each of `values` measures."""
        index = self.columns.split(self.x)[1]
        if index is None:
            index = torch.arange(self.y.shape[1], device=self.y.device).repeat(len(self.y))
        return index[self.observed]

    @property
    def scales(self) -> Tensor:
        """The `noise_scales` of `values`, or ones."""
        return (torch.ones_like(self.y) if self.noise_scales is None else self.noise_scales).flatten()[
            self.observed
        ]

    @property
    def sites(self) -> Tensor:
        """The coordinates of each of `values`."""
        return self.coordinates.repeat_interleave(self.columns.rows_per_input, 0)[self.observed]

    @property
    def numbers(self) -> Tensor:
        return torch.arange(len(self.x), device=self.x.device) if self.rows is None else self.rows

    @property
    def points(self) -> Tensor:
        """The number of the row that holds each of `values`."""
        return self.numbers.repeat_interleave(self.columns.rows_per_input)[self.observed]

    def select(self, index: Tensor | slice) -> Observations:
        scales = None if self.noise_scales is None else self.noise_scales[index]
        return replace(self, x=self.x[index], y=self.y[index], rows=self.numbers[index], noise_scales=scales)

    def blocks(self, rows: int) -> list[Observations]:
        """Random parts of equal size, each with at most about `rows` measurements."""
        count = -(-len(self.values) // rows)
        return [self.select(part.sort().values) for part in self._shuffled().tensor_split(count)]

    def midpoints(self, count: int, seed: int) -> Tensor:
        """Inputs (count, columns) at random between pairs of points."""
        generator, size = torch.Generator().manual_seed(seed), len(self.columns.coords)
        first, second = self.x[torch.randint(len(self.x), (2, count), generator=generator, device="cpu")]
        shares = torch.rand(count, 1, generator=generator, dtype=torch.float64, device="cpu").to(first)
        return torch.cat([torch.lerp(first, second, shares)[:, :size], first[:, size:]], 1)

    def _shuffled(self) -> Tensor:
        generator = torch.Generator().manual_seed(0)
        return torch.randperm(len(self.x), generator=generator, device="cpu").to(self.x.device)

    def spreads(self) -> Tensor:
        """The standard deviation of each output's values."""
        return self.per_output((self.values - self.per_output(self.values)[self.outputs]).square()).sqrt()

    def per_output(self, values: Tensor) -> Tensor:
        """The mean (outputs,) of `values`, one per measurement; NaN for unmeasured outputs."""
        sums = values.new_zeros(self.columns.num_outputs).index_add(0, self.outputs, values)
        return sums / self.outputs.bincount(minlength=self.columns.num_outputs)

    def at_most(self, rows: int) -> Observations:
        """A subset, the same on every call, with at most about `rows` measurements and no empty point."""
        counts = (~self.y.isnan()).sum(1)
        if int(counts.sum()) <= rows and bool(counts.all()):
            return self
        order = self._shuffled()
        order = order[counts[order] > 0]
        kept = order[: max(1, int((counts[order].cumsum(0) <= rows).sum()))].sort().values
        return self.select(kept)


def name_list(names: str | Sequence[str] | None) -> list[str]:
    """Names from "a b", "a, b" or a sequence."""
    return (
        re.split(r"[\s,]+", names.strip()) if isinstance(names, str) else [str(name) for name in names or ()]
    )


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
