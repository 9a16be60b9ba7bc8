"""Rows of a regression: measurements and conditions alike."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from .columns import Columns
from .measurements import Observations


@dataclass(frozen=True)
class Rows:
    """N weighted sums of outputs at points: `values[i] = sum_q weights[i, q] * f[entries[i, q]] + noise`.

    Here f holds all outputs at all of `x`, in the order of a kernel's rows.

    Attributes:
        x: A kernel's inputs (P, columns).
        numbers: The place (P,) of each input in the data as it was given.
        entries, weights: (N, Q).
        classes: Rows (N,) of one class share their noise variance.
    """

    columns: Columns
    x: Tensor
    numbers: Tensor
    entries: Tensor
    weights: Tensor
    values: Tensor
    classes: Tensor

    @classmethod
    def measured(cls, data: Observations, sizes: Tensor) -> Rows:
        """One row for each measurement, in units of its output's size and of its own noise."""
        entries = data.observed.nonzero()
        ones = data.x.new_ones(entries.shape)
        rows = cls(data.columns, data.x, data.numbers, entries, ones, data.values, data.outputs)
        return rows.scaled(1 / (sizes[rows.classes] * data.scales))

    @classmethod
    def joined(cls, parts: Sequence[Rows]) -> Rows:
        """The rows of all `parts`, which have the same columns."""
        columns, terms = parts[0].columns, max(part.entries.shape[1] for part in parts)
        entries, weights, start = [], [], 0
        for part in parts:
            missing = terms - part.entries.shape[1]
            own = part.entries + start
            entries.append(torch.cat([own, own[:, :1].expand(-1, missing)], 1))
            weights.append(nn.functional.pad(part.weights, (0, missing)))
            start += len(part.x) * columns.rows_per_input
        return cls(
            columns,
            torch.cat([part.x for part in parts]),
            torch.cat([part.numbers for part in parts]),
            torch.cat(entries),
            torch.cat(weights),
            torch.cat([part.values for part in parts]),
            torch.cat([part.classes for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.values)

    def of(self, table: Tensor) -> Tensor:
        """These sums (N, k) of k functions, whose outputs at `x` are the columns of `table`."""
        sums = table[self.entries[:, 0]].mul_(self.weights[:, :1])
        for entries, weights in zip(self.entries.T[1:], self.weights.T[1:], strict=True):
            sums.addcmul_(table[entries], weights.unsqueeze(-1))
        return sums

    def terms(self, outputs: Tensor) -> Tensor:
        """The terms (N, Q) of these sums, for one function with `outputs` at `x`."""
        return self.weights * outputs.flatten()[self.entries]

    def less(self, outputs: Tensor) -> Rows:
        """The rows for what remains of the field, once a function with `outputs` at `x` is taken from it."""
        return replace(self, values=self.values - self.terms(outputs).sum(1))

    def scaled(self, factors: Tensor) -> Rows:
        """Each row times its factor (N,)."""
        return replace(self, weights=self.weights * factors.unsqueeze(-1), values=self.values * factors)

    def select(self, index: Tensor | slice) -> Rows:
        """Some of the rows, with only the inputs that they use."""
        entries, per_input = self.entries[index], self.columns.rows_per_input
        used, places = (entries // per_input).unique(return_inverse=True)
        return Rows(
            self.columns,
            self.x[used],
            self.numbers[used],
            places * per_input + entries % per_input,
            self.weights[index],
            self.values[index],
            self.classes[index],
        )

    def chunks(self, size: int) -> Iterator[Rows]:
        """Consecutive parts of at most `size` rows."""
        if len(self) <= size:
            yield self
        else:
            yield from (self.select(slice(start, start + size)) for start in range(0, len(self), size))
