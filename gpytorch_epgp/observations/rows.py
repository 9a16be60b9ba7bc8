"""Rows of a regression: measurements and conditions alike."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .columns import Columns
from .measurements import Observations
from .sensor_columns import SensorColumns


class Readings(NamedTuple):
    """Where N rows were measured, which their offsets and their discrepancy depend on.

    Attributes:
        sites: The place and the class (N, n + 1) of each.
        numbers: Its row in the data as it was given.
        factors: What it has been multiplied by.
    """

    sites: Tensor
    numbers: Tensor
    factors: Tensor


@dataclass(frozen=True)
class Rows:
    """N weighted sums of outputs at points: `values[i] = sum_t weights[t] * f[entries[t]] + noise`.

    Here f holds all outputs at all of `x`, in the order of a kernel's rows, and t runs over row i's terms.

    Attributes:
        x: A kernel's inputs (P, columns).
        entries, weights, owners: Those (T,) of all terms, in the order of their owners, which are the rows.
        classes: Rows (N,) of one class share their noise variance.
        readings: None for conditions.
    """

    columns: Columns
    x: Tensor
    entries: Tensor
    weights: Tensor
    owners: Tensor
    values: Tensor
    classes: Tensor
    readings: Readings | None = None

    @classmethod
    def of_table(
        cls, columns: Columns, x: Tensor, entries: Tensor, weights: Tensor, values: Tensor, classes: Tensor
    ) -> Rows:
        """From the `entries` and `weights` (N, Q) of each row. Terms without weight are left out."""
        owners, terms = weights.nonzero().T
        return cls(columns, x, entries[owners, terms], weights[owners, terms], owners, values, classes)

    @classmethod
    def measured(cls, data: Observations, sizes: Tensor) -> Rows:
        """One row for each measurement, in units of its output's size and of its own noise."""
        x, entries = data.x, data.observed.nonzero()
        weights = x.new_ones(entries.shape)
        if isinstance(data.columns, SensorColumns):
            x, weights = data.columns.terms(x[entries[:, 0]])
            entries = torch.arange(weights.numel(), device=x.device).view_as(weights)
        rows = cls.of_table(data.columns.of_points, x, entries, weights, data.values, data.outputs)
        sites = torch.cat([data.sites, rows.classes.unsqueeze(-1)], 1)
        rows = replace(rows, readings=Readings(sites, data.points, torch.ones_like(rows.values)))
        return rows.scaled(1 / (sizes[rows.classes] * data.scales))

    @classmethod
    def joined(cls, parts: Sequence[Rows]) -> Rows:
        """The rows of all `parts`, which are conditions with the same columns."""
        entries, owners, first_entry, first_row = [], [], 0, 0
        for part in parts:
            entries.append(part.entries + first_entry)
            owners.append(part.owners + first_row)
            first_entry += len(part.x) * part.columns.rows_per_input
            first_row += len(part)
        return cls(
            parts[0].columns,
            torch.cat([part.x for part in parts]),
            torch.cat(entries),
            torch.cat([part.weights for part in parts]),
            torch.cat(owners),
            torch.cat([part.values for part in parts]),
            torch.cat([part.classes for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.values)

    def of(self, table: Tensor) -> Tensor:
        """These sums (N, k) of k functions, whose outputs at `x` are the columns of `table`."""
        starts = torch.searchsorted(self.owners, torch.arange(len(self), device=self.owners.device))
        return nn.functional.embedding_bag(
            self.entries, table, starts, mode="sum", per_sample_weights=self.weights
        )

    def terms(self, outputs: Tensor) -> Tensor:
        """The terms (T,) of these sums, for one function with `outputs` at `x`."""
        return self.weights * outputs.flatten()[self.entries]

    def sums(self, terms: Tensor) -> Tensor:
        """The sum (N,) of each row's `terms` (T,)."""
        return torch.zeros_like(self.values).index_add(0, self.owners, terms)

    def less(self, outputs: Tensor) -> Rows:
        """The rows for what remains of the field, once a function with `outputs` at `x` is taken from it."""
        return replace(self, values=self.values - self.sums(self.terms(outputs)))

    def scaled(self, factors: Tensor) -> Rows:
        """Each row times its factor (N,)."""
        readings = self.readings and self.readings._replace(factors=self.readings.factors * factors)
        return replace(
            self, weights=self.weights * factors[self.owners], values=self.values * factors, readings=readings
        )

    def merged(self, owners: Tensor, factors: Tensor) -> Rows:
        """Each of these conditions times its factor (N,), added up by their `owners` (N,)."""
        rows, count = self.scaled(factors), int(owners.max()) + 1
        new_owners, order = owners[self.owners].sort(stable=True)
        values = self.values.new_zeros(count).index_add(0, owners, rows.values)
        classes = self.classes.new_zeros(count).scatter(0, owners, self.classes)
        return Rows(
            self.columns, self.x, self.entries[order], rows.weights[order], new_owners, values, classes
        )

    def chunks(self, size: int) -> Iterator[Rows]:
        """Consecutive parts of at most `size` rows, each with only the inputs that it uses."""
        if len(self) <= size:
            yield self
            return
        starts = torch.arange(0, len(self) + size, size, device=self.owners.device)
        ends = torch.searchsorted(self.owners, starts).tolist()
        for number, start in enumerate(range(0, len(self), size)):
            rows, terms = slice(start, start + size), slice(ends[number], ends[number + 1])
            readings = self.readings and Readings(*(each[rows] for each in self.readings))
            yield self._part(terms, self.owners[terms] - start, rows, readings)

    def by_inputs(self, size: int) -> Iterator[tuple[Tensor, Rows]]:
        """The terms at `size` inputs at a time: the numbers of the rows that have any, and their part."""
        blocks = self.entries // (size * self.columns.rows_per_input)
        for terms in blocks.argsort(stable=True).split(blocks.bincount().tolist()):
            if len(terms):
                rows, owners = self.owners[terms].unique_consecutive(return_inverse=True)
                yield rows, self._part(terms, owners, rows, None)

    def _part(
        self, terms: Tensor | slice, owners: Tensor, rows: Tensor | slice, readings: Readings | None
    ) -> Rows:
        entries, per_input = self.entries[terms], self.columns.rows_per_input
        used, places = (entries // per_input).unique(return_inverse=True)
        entries = places * per_input + entries % per_input
        return Rows(
            self.columns,
            self.x[used],
            entries,
            self.weights[terms],
            owners,
            self.values[rows],
            self.classes[rows],
            readings,
        )
