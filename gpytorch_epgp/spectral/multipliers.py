"""Noetherian multipliers with differential operators applied, as tensors."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import sympy as sp
import torch
from torch import Tensor, nn

from ..algebra import Component
from .frame import Context
from .polynomials import Powers, RationalFunctions, terms_of
from .tensors import nonzero, orthonormal_columns

Row = tuple[sp.Expr, ...]  # A linear differential expression: one polynomial in the frequencies per field.

# A multiplier that cancellation has shrunk by more than this would no longer solve the system to nine digits.
_CANCELLED = 1e-6
ROUNDING = 1e-13


def rows_of(matrix: sp.MatrixBase) -> list[Row]:
    return [tuple(row) for row in matrix.tolist()]


def apply_row(row: Row, multiplier: Row, component: Component) -> sp.Expr:
    """The polynomial P with row(d/dx) [multiplier * exp(<x, z>)] = P * exp(<x, z>)."""
    total = sp.Integer(0)
    for operator, entry in zip(row, multiplier, strict=True):
        if not sp.sympify(entry).has(*component.positions):
            total += operator * entry
            continue
        for powers, coefficient in terms_of(operator, component.frequencies).items():
            derived = entry
            for frequency, position, power in zip(
                component.frequencies, component.positions, powers, strict=True
            ):
                for _ in range(power):
                    derived = sp.expand(frequency * derived + sp.diff(derived, position))
            total += coefficient * derived
    return sp.expand(total)


def position_monomials(components: Sequence[Component]) -> list[Powers]:
    """The monomials in x of the components' multipliers and of all their derivatives, the constant first."""
    found: set[Powers] = set()
    for component in components:
        for entry in itertools.chain(*component.generators):
            for powers in terms_of(entry, component.positions):
                found.update(itertools.product(*(range(power + 1) for power in powers)))
    return sorted(found, key=lambda powers: (sum(powers), powers))


class MultiplierTable(nn.Module):
    """Each of `rows` applied to each generator of a component, by monomial in x.

    The first rows must be the fields themselves. Tables are (..., rows, monomials, columns), and any linear
    combination of their columns is again a solution.
    """

    monomial_powers: Tensor

    def __init__(
        self,
        component: Component,
        rows: Sequence[Row],
        monomials: Sequence[Powers],
        params: Sequence[sp.Symbol],
    ) -> None:
        super().__init__()
        self.num_fields, self.rank = len(rows[0]), component.multiplicity
        self.num_generators = len(component.generators)
        applied = [
            [
                terms_of(apply_row(row, generator, component), component.positions)
                for generator in component.generators
            ]
            for row in rows
        ]
        self.entries = [
            [[terms.get(powers, sp.Integer(0)) for terms in row] for powers in monomials] for row in applied
        ]
        self.functions = RationalFunctions(
            [entry for row in self.entries for entries in row for entry in entries],
            [*component.frequencies, *params],
            (len(rows), len(monomials), self.num_generators),
        )
        self.register_buffer("monomial_powers", torch.tensor(monomials, dtype=torch.long), persistent=False)

    def forward(self, points: Tensor, context: Context) -> Tensor:
        """The generators at `points` (..., M, T, n): (..., M, T, rows, monomials, generators)."""
        return self.functions(self._values(points, context))

    def magnitude(self, points: Tensor, context: Context) -> Tensor:
        return self.functions.magnitude(self._values(points, context))

    def metric(self, context: Context) -> Tensor:
        """Weights (rows, monomials, 1) that measure a solution by its fields, in the context's units."""
        lengths = (context.unit**self.monomial_powers).prod(-1)
        weights = (lengths / context.field_scale.unsqueeze(-1)).square()
        return torch.nn.functional.pad(weights, (0, 0, 0, len(self.entries) - self.num_fields)).unsqueeze(-1)

    def column_sizes(self, magnitude: Tensor, context: Context) -> Tensor:
        """The length (..., 1, 1, 1, generators) of each column of `magnitude`, with all its T terms."""
        return nonzero((magnitude.square() * self.metric(context)).sum((-4, -3, -2), keepdim=True).sqrt())

    def balanced(self, table: Tensor, magnitude: Tensor, context: Context) -> Tensor:
        """An orthonormal basis of the solutions in `table` (..., T, rows, monomials, generators)."""
        metric = self.metric(context).expand(*table.shape[-4:-1], 1).flatten(0, -2)
        columns = (table / self.column_sizes(magnitude, context)).flatten(-4, -2)
        basis = orthonormal_columns(columns, self.rank_of(table.shape[-4]), _CANCELLED, metric)
        return basis.unflatten(-2, table.shape[-4:-1])

    def compressed(self, table: Tensor, magnitude: Tensor) -> Tensor:
        """As few columns as the rank of `table` allows, with the same product table @ table^H."""
        rank = self.rank_of(table.shape[-4])
        if rank == self.num_generators:
            return table
        fields = (table / nonzero(magnitude.amax(-1, keepdim=True)))[..., : self.num_fields, :, :]
        row_space = orthonormal_columns(fields.flatten(-4, -2).mH, rank, ROUNDING)
        return (table.flatten(-4, -2) @ row_space).unflatten(-2, table.shape[-4:-1])

    def rank_of(self, num_terms: int) -> int:
        return min(self.num_generators, num_terms * self.rank)

    @staticmethod
    def _values(points: Tensor, context: Context) -> list[Tensor]:
        return [*points.unbind(-1), *context.params[..., None, None, :].unbind(-1)]
