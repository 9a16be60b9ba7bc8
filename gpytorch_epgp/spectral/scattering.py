"""Any linear condition on one flat wall, met by adding the waves that the wall scatters."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import sympy as sp
import torch
from torch import Tensor, nn

from ..algebra import Component
from .boundary import is_cylinder
from .charts import Chart, coordinate_forms
from .frame import Context
from .multipliers import ROUNDING, MultiplierTable
from .polynomials import Powers
from .tensors import nonzero, orthonormal_columns
from .transversal import free_axes, vanish_on

_SAME_LINE = 1e-11  # Frequencies along the wall that agree this well, relatively, are equal.


class Scattering(nn.Module):
    """Projects an incident solution onto those that meet a wall's conditions. The wall holds the origin.

    The line through a point z along the wall's normal meets the varieties in finitely many partners. On the
    wall they all share the factor exp(<x, z>), so the conditions are linear equations on their coefficients.
    Where the whole line lies in a variety, a few of its points serve as partners.

    Args:
        incident: The component of the incident solutions.
        components: All components, with multipliers that do not vary along the wall where they can.
        axis: The wall's normal.
        rows: Where the wall's conditions stand among the rows of the tables.
        monomials: The monomials in x of the tables.
        table_of: Makes the table of a component.
        params: The learned parameters.
    """

    def __init__(
        self,
        incident: Component,
        components: Sequence[Component],
        axis: int,
        rows: Sequence[int],
        monomials: Sequence[Powers],
        table_of: Callable[[Component], MultiplierTable],
        params: Sequence[sp.Symbol],
    ) -> None:
        super().__init__()
        size = len(incident.frequencies)
        self.axis, self.rows = axis, list(rows)
        self.tangents = [other for other in range(size) if other != axis]
        self.on_wall = [index for index, powers in enumerate(monomials) if powers[axis] == 0]
        self.table = table_of(incident)
        self.charts: list[Chart] = []
        self.tables: list[MultiplierTable] = []
        self.own_chart: int | None = None
        self.steps = [(-1) ** (k + 1) / ((k + 3) // 2) for k in range(len(rows) * len(self.on_wall) + 1)]
        self.has_line = is_cylinder(incident, axis)
        self.cylinders = [
            table_of(c)
            for c in components
            if c is not incident and is_cylinder(c, axis) and vanish_on(incident, c.ideal)
        ]
        if not self.has_line:
            for component in components:
                axes = free_axes(component, self.tangents)
                chart = None if axes is None else Chart.on(component, coordinate_forms(axes, size), params)
                if chart is not None:
                    self.own_chart = len(self.charts) if component is incident else self.own_chart
                    self.charts.append(chart)
                    self.tables.append(table_of(component))
        self.registered = nn.ModuleList([*self.charts, *self.tables, *self.cylinders])
        self.rank = len(self.rows) * len(self.on_wall)

    def calibrate(self, points: Tensor, context: Context) -> None:
        """Find how many conditions are independent at generic `points` (M, 1, n)."""
        conditions = self._solutions(points, context)[2].nan_to_num(0, 0, 0)
        self.rank = int((torch.linalg.svdvals(conditions) > 1e-9).sum(-1).max())

    def only_symmetric(self, points: Tensor, context: Context, signs: Sequence[int]) -> bool:
        """Whether the conditions leave no more solutions than the reflection with these field `signs` keeps.

        The reflection swaps partners in pairs, and keeps half of their solutions. A point without a normal
        frequency is its own image, and counts with the symmetric part of its solutions.
        """
        everywhere, bases, _ = self._solutions(points, context)
        parities = (-1) ** self.table.monomial_powers[:, self.axis] * torch.tensor(signs).unsqueeze(-1)
        antisymmetric = points.real.new_zeros(len(points))
        for point, basis in zip(everywhere.unbind(-2), bases, strict=True):
            shares = (basis.abs().square() * self.table.metric(context)).sum((-4, -1))[:, : len(signs)]
            trace = (shares * parities).sum((-2, -1)) * (point[:, self.axis] == 0)
            antisymmetric += (shares.sum((-2, -1)) - trace) / 2
        return round(float(antisymmetric.nanmedian())) <= self.rank

    def forward(self, points: Tensor, incident: Tensor, context: Context) -> tuple[Tensor, Tensor]:
        """All points (..., M, T, n) and their table, from `points` (..., M, 1, n) and theirs, `incident`."""
        everywhere, bases, conditions = self._solutions(points, context)
        metric = self.table.metric(context)
        weights = (bases[0] * metric).flatten(-4, -2).mH @ incident.flatten(-4, -2)
        weights = nn.functional.pad(weights, (0, 0, 0, conditions.shape[-1] - weights.shape[-2]))
        if self.rank:
            forbidden = orthonormal_columns(conditions.mH, self.rank, ROUNDING)
            # Twice, so that the conditions hold even where little of the solution is left.
            for _ in range(2):
                weights = weights - forbidden @ (forbidden.mH @ weights)
        parts = weights.split([basis.shape[-1] for basis in bases], -2)
        tables = [
            (basis.flatten(-4, -2) @ part).unflatten(-2, basis.shape[-4:-1])
            for basis, part in zip(bases, parts, strict=True)
        ]
        return everywhere, torch.cat(tables, -4)

    def _solutions(self, points: Tensor, context: Context) -> tuple[Tensor, list[Tensor], Tensor]:
        """The incident point and its partners, an orthonormal table at each, and the conditions on them."""
        terms = [(points, self.table), *self._partners(points, context)]
        bases, columns, sizes = [], [], []
        for point, table in terms:
            magnitude = table.magnitude(point, context)
            # The fibre of a variety of low dimension also holds points off the line, which take no part.
            gaps = (point - points).detach().abs() - _SAME_LINE * points.detach().abs()
            present = (gaps[..., self.tangents] <= 0).all(-1, keepdim=True)
            bases.append(table.balanced(table(point, context), magnitude, context) * present[..., None, None])
            height = (-context.support(point)).exp().unsqueeze(-1) * present
            columns.append(self._on_wall(bases[-1]) * height)
            sizes.append(self._on_wall(magnitude / table.column_sizes(magnitude, context)) * height.detach())
        conditions = torch.cat(columns, -1) / nonzero(torch.cat(sizes, -1).amax(-1, keepdim=True))
        return torch.cat([point for point, _ in terms], -2), bases, conditions

    def _on_wall(self, table: Tensor) -> Tensor:
        return table[..., self.rows, :, :][..., self.on_wall, :].flatten(-4, -2)

    def _partners(self, points: Tensor, context: Context) -> list[tuple[Tensor, MultiplierTable]]:
        normal = torch.arange(points.shape[-1], device=points.device) == self.axis
        partners = [
            (torch.where(normal, k * points, points), self.table) for k in self.steps if self.has_line
        ]
        for (
            table
        ) in self.cylinders:  # The incident's own normal frequency may be zero, so these use the box's.
            partners += [(torch.where(normal, k / context.unit, points), table) for k in self.steps]
        for index, (chart, table) in enumerate(zip(self.charts, self.tables, strict=True)):
            fibre = chart(points[..., 0, [row.index(1) for row in chart.forms]], context.params)
            if index == self.own_chart:
                others = _distance(fibre.detach(), points.detach()).argsort(-1)[..., 1:]
                fibre = fibre.gather(-2, others.unsqueeze(-1).expand(*others.shape, fibre.shape[-1]))
            partners += [(point.unsqueeze(-2), table) for point in fibre.unbind(-2)]
        return partners


def _distance(first: Tensor, second: Tensor) -> Tensor:
    """The largest relative difference among the coordinates, which may be in any units."""
    return ((first - second).abs() / nonzero(first.abs() + second.abs())).amax(-1)
