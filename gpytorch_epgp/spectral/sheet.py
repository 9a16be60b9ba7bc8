"""A sheet: one family of solutions, indexed by free frequencies."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..guards import holds
from .charts import Chart
from .features import ModeLayout, Modes, Shape, real_mixing
from .frame import Context
from .measures import Lattice
from .multipliers import MultiplierTable
from .polynomials import Powers
from .scattering import Scattering

Parts = dict[tuple[int, ...], int]  # An output as a sum of table rows, by their parity in the mirrors.


class SheetTerm(NamedTuple):
    chart: Chart
    branch: int
    table: MultiplierTable


class Readout(nn.Module):
    """Picks the coefficients of each output, by shape, from a table."""

    index: Tensor

    def __init__(
        self, outputs: Sequence[Parts], monomials: Sequence[Powers], mirrored: Sequence[int]
    ) -> None:
        super().__init__()
        places: dict[Shape, list[int]] = {}
        for output, parts in enumerate(outputs):
            for parity, row in parts.items():
                for column, powers in enumerate(monomials):
                    signs = tuple(
                        sign * (-1) ** powers[axis] for sign, axis in zip(parity, mirrored, strict=True)
                    )
                    # Place 0 is a zero that `forward` puts in front of the table.
                    place = 1 + row * len(monomials) + column
                    places.setdefault(Shape(powers, signs), [0] * len(outputs))[output] = place
        self.shapes, self.mirrored = tuple(places), tuple(mirrored)
        self.register_buffer("index", torch.tensor(list(places.values())), persistent=False)

    def forward(self, table: Tensor) -> Tensor:
        """(..., rows, monomials, columns) to (..., shapes, outputs, columns)."""
        padded = nn.functional.pad(table.flatten(-3, -2), (0, 0, 1, 0))
        return padded.index_select(-2, self.index.flatten()).unflatten(-2, self.index.shape)


class Sheet(nn.Module):
    """The solutions on one branch of a chart, or the mean over several tied branches.

    Attributes:
        lattices: For each free frequency, its allowed values, or None if it is continuous.
        halved: Free frequencies whose negative values add no real solution.
        imaginary: By coordinate, whether imaginary free frequencies give it an imaginary exponent.
        parts: Which of the real (0) and imaginary (1) part of a solution are not zero.
    """

    form_sizes: Tensor

    def __init__(
        self,
        terms: Sequence[SheetTerm],
        readout: Readout,
        lattices: Sequence[Lattice | None],
        scattering: Scattering | None,
    ) -> None:
        super().__init__()
        self.terms = tuple(terms)
        self.registered = nn.ModuleList(module for term in terms for module in (term.chart, term.table))
        self.readout, self.scattering, self.lattices = readout, scattering, tuple(lattices)
        size = len(self.chart.component.frequencies)
        self.halved: tuple[int, ...] = ()
        self.imaginary = (False,) * size
        self.parts: tuple[int, ...] = (0, 1)
        forms = torch.tensor(self.chart.forms, dtype=torch.long).reshape(self.dimension, size)
        self.register_buffer("form_sizes", forms.abs(), persistent=False)

    @property
    def chart(self) -> Chart:
        return self.terms[0].chart

    @property
    def charts(self) -> list[Chart]:
        """Every chart that the solutions use, those of scattered waves included."""
        return [term.chart for term in self.terms] + (self.scattering.charts if self.scattering else [])

    @property
    def table(self) -> MultiplierTable:
        return self.terms[0].table

    @property
    def dimension(self) -> int:
        return len(self.lattices)

    def describe(self) -> str:
        """For example 'x free, branch 0 of t - x**2 = 0'."""
        component = self.chart.component
        forms = [
            sum(c * z for c, z in zip(row, component.frequencies, strict=True)) for row in self.chart.forms
        ]
        branch = (
            f"branch {self.terms[0].branch}" if len(self.terms) == 1 else f"{len(self.terms)} tied branches"
        )
        variety = " = ".join(map(str, [*component.ideal, 0])) if component.ideal else "the whole space"
        return f"{', '.join(map(str, forms)) or 'nothing'} free, {branch} of {variety}"

    def frequency_unit(self, unit: Tensor) -> Tensor:
        """The free frequencies (d,) that turn by one radian over the lengths `unit`."""
        return (self.form_sizes / unit).sum(-1)

    def allowed(self, frequencies: Tensor) -> Tensor:
        """Real `frequencies` (..., d), each moved to the nearest value that walls and periods allow."""
        if not any(self.lattices):
            return frequencies
        columns = zip(frequencies.unbind(-1), self.lattices, strict=True)
        return torch.stack(
            [w if lattice is None else lattice.nearest(w.detach()) for w, lattice in columns], -1
        )

    def points(self, free: Tensor, params: Tensor) -> Tensor:
        """The points (..., M, T, n) of the variety above the complex `free` (..., M, d)."""
        each = [term.chart(free, params, term.branch) for term in self.terms]
        return each[0] if len(each) == 1 else torch.cat(each, -2)

    def solutions(
        self, free: Tensor, context: Context, weights: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Points (..., M, T, n) and their table (..., M, T, rows, monomials, columns).

        With `weights` (..., generators) the table is the weighted generators; without, it is orthonormal.
        """
        points = self.points(free, context.params)
        # Constant multipliers are the same at every point, so one serves for all.
        is_shared = self.scattering is None and all(term.table.functions.is_constant for term in self.terms)
        sampled = points[..., :1, :, :].detach() if is_shared else points
        each = list(zip(self.terms, sampled.split(1, -2), strict=True))
        table = torch.cat([term.table(point, context) for term, point in each], -4)
        if weights is not None:
            weights = weights[..., None, None, None, None, :] / len(self.terms)
            table = table * weights
        if weights is None or self.table.rank_of(len(each)) < self.table.num_generators:
            magnitude = torch.cat([term.table.magnitude(point, context) for term, point in each], -4)
            if weights is None:
                table = self.table.balanced(table, magnitude, context)
            else:
                table = self.table.compressed(table, magnitude * weights.detach())
        table = table.expand(*table.shape[:-5], points.shape[-3], *table.shape[-4:])
        if self.scattering is not None:
            points, table = self.scattering(points, table, context)
        for term in self.terms:
            defined = term.chart.is_defined(free, context.params)
            if defined is not None:
                points, table = (
                    points * defined[..., None, None],
                    table * defined[..., None, None, None, None],
                )
        return points, table

    def modes(
        self,
        frequencies: Tensor,
        amplitudes: Tensor,
        context: Context,
        *,
        rates: Tensor | None = None,
        weights: Tensor | None = None,
    ) -> Modes:
        """The modes above `rates + i * frequencies` (..., M, d), times `amplitudes` (..., M)."""
        for chart in self.charts:
            chart.check(context.params)
        free = torch.complex(torch.zeros_like(frequencies) if rates is None else rates, frequencies)
        points, table = self.solutions(free, context, weights)
        imaginary = self.imaginary
        # A learned parameter may have left the range in which the sheet was probed.
        if rates is not None or (
            context.params.shape[-1]
            and not holds(points.real[..., [a for a, b in enumerate(imaginary) if b]] == 0)
        ):
            imaginary = (False,) * len(imaginary)
        parts = self.parts if imaginary == self.imaginary and rates is None else (0, 1)
        coefficients = self.readout(table) * amplitudes[..., None, None, None, None]
        is_plain = (
            coefficients.shape[-3:] == (1, 1, 1)
            and all(term.table.functions.is_constant for term in self.terms)
            and self.scattering is None
            and not self.readout.mirrored
            and parts == (0, 1)
        )
        layout = ModeLayout(self.readout.shapes, self.readout.mirrored, imaginary, is_plain)
        real = points.real.detach() if all(imaginary) else points.real
        support = real if all(imaginary) else real * context.corner(real)
        return Modes(layout, real, points.imag, support, real_mixing(coefficients, layout, parts))
