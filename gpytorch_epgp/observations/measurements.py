"""Measurements as a GPyTorch model holds them: inputs, and a table of values."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..linalg import ExactOperator
from .arrays import as_tensor
from .columns import Columns, check_resolved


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
        x, y = as_tensor(x, "x").detach(), as_tensor(y, "y").detach()
        x = x.unsqueeze(-1) if x.dim() == 1 else x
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
                f"y must have one row per point and one column per output, {expected} for {len(x)} points, "
                f"but has the shape {tuple(y.shape)}. Name what was measured with outputs=, or fill what was "
                "not with NaN."
            )
        if bool(y.isinf().any()):
            raise ValueError("y holds infinite values. Replace them with NaN to mark them as missing.")
        if not may_be_empty and bool(y.isnan().all()):
            raise ValueError("There is no data: every value of y is NaN.")
        if x.dtype == torch.float32:
            check_resolved(torch.stack(columns.coordinates(x).aminmax(dim=0)), x.dtype)
        return cls(x.double().clone(), y.to(x.device, torch.float64).reshape(expected).clone(), columns)

    @property
    def coordinates(self) -> Tensor:
        """Those (N, n) of each row. For a sensor it is its middle."""
        return self.columns.split(self.x)[0]

    @property
    def all_coordinates(self) -> Tensor:
        """Those (P, n) of all points that the rows read."""
        return self.columns.coordinates(self.x)

    def covariance(self, kernel: Callable[..., Any]) -> ExactOperator:
        """That of `values` under a kernel, without noise."""
        covariance = self.columns.covariance(kernel, self.x, self.x)
        return covariance if bool(self.observed.all()) else covariance.select_rows(self.observed)

    def less(self, mean: Callable[[Tensor], Tensor]) -> Observations:
        """What remains of the measurements, once a function of the kernel's inputs is taken from them."""
        return replace(self, y=self.y - self.columns.readings(mean, self.x).reshape(self.y.shape))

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

    def to(self, device: torch.device) -> Observations:
        rows, scales = (None if each is None else each.to(device) for each in (self.rows, self.noise_scales))
        return Observations(self.x.to(device), self.y.to(device), self.columns, rows, scales)

    def select(self, index: Tensor | slice) -> Observations:
        scales = None if self.noise_scales is None else self.noise_scales[index]
        return replace(self, x=self.x[index], y=self.y[index], rows=self.numbers[index], noise_scales=scales)

    def without(self, excluded: Tensor) -> Observations:
        """The same, with NaN for the `excluded` entries of `y`."""
        return replace(self, y=self.y.masked_fill(excluded, torch.nan))

    def with_values(self, values: Tensor) -> Observations:
        """The same, with other `values`."""
        return replace(self, y=self.y.masked_scatter(self.observed.view_as(self.y), values))

    def blocks(self, rows: int) -> list[Observations]:
        """Random parts of equal size, each with at most about `rows` measurements."""
        count = -(-len(self.values) // rows)
        return [self.select(part.sort().values) for part in self._shuffled().tensor_split(count)]

    def midpoints(self, count: int, seed: int) -> Tensor:
        """Inputs (count, columns) at random between pairs of points."""
        generator = torch.Generator().manual_seed(seed)
        first, second = self.x[torch.randint(len(self.x), (2, count), generator=generator, device="cpu")]
        shares = torch.rand(count, 1, generator=generator, dtype=torch.float64, device="cpu").to(first)
        steps = self.columns.split(second)[0] - self.columns.split(first)[0]
        return self.columns.moved(first, shares * steps)

    def _shuffled(self) -> Tensor:
        """The rows in a random order that does not depend on the order in which they came."""
        generator, order = torch.Generator().manual_seed(0), self.sorting()
        return order[torch.randperm(len(order), generator=generator, device="cpu").to(order.device)]

    def sorting(self) -> Tensor:
        """The order of the rows by their inputs."""
        order = torch.arange(len(self.x), device=self.x.device)
        for column in self.x.T.flip(0):
            order = order[column[order].argsort(stable=True)]
        return order

    def spreads(self) -> Tensor:
        """The standard deviation of each output's values."""
        return self.per_output((self.values - self.per_output(self.values)[self.outputs]).square()).sqrt()

    def are_level(self) -> Tensor:
        """Which outputs have one value throughout: several times, or else zero."""
        counts = self.outputs.bincount(minlength=self.columns.num_outputs)
        top = counts.to(self.y).scatter_reduce(0, self.outputs, self.values, "amax", include_self=False)
        is_level = self.per_output((self.values != top[self.outputs]).double()) == 0
        return is_level & ((counts > 1) | (top == 0))

    def per_output(self, values: Tensor) -> Tensor:
        """The mean (outputs,) of `values`, one per measurement; NaN for unmeasured outputs."""
        sums = values.new_zeros(self.columns.num_outputs).index_add(0, self.outputs, values)
        return sums / self.outputs.bincount(minlength=self.columns.num_outputs)

    def at_most(self, rows: int, last: int = 0) -> Observations:
        """A subset, the same on every call, with at most about `rows` measurements and no empty point.

        The `last` rows are taken before any others.
        """
        counts = (~self.y.isnan()).sum(1)
        if int(counts.sum()) <= rows and bool(counts.all()):
            return self
        order = self._shuffled()
        order = order[counts[order] > 0]
        order = order[(order < len(self.x) - last).argsort(stable=True)] if last else order
        kept = order[: max(1, int((counts[order].cumsum(0) <= rows).sum()))].sort().values
        return self.select(kept)
