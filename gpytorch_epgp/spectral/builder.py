"""Building the sheets of a system: charts chosen, conjugates counted once, walls met."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import sympy as sp
import torch
from torch import Tensor

from ..algebra import Component
from ..pde import PDESystem, Wall
from .boundary import boundary_components, facing, is_cylinder, plan_boundary
from .chart_choice import Growth, conjugate_branches, growth_of, probe_frequencies, ranked_charts
from .charts import Chart, coordinate_forms
from .features import mode_features
from .frame import Frame
from .multipliers import MultiplierTable, Row, position_monomials, rows_of
from .scattering import Scattering
from .sheet import Parts, Readout, Sheet, SheetTerm
from .symmetry import GENERAL_WAY, ConditionError, split_by_parity
from .tensors import nonzero

ChartAxes = Sequence[tuple[int, ...]] | str | None


class SheetBuilder:
    """Makes the sheets of `system` for `outputs`.

    Attributes:
        trials: Parameter values near the start, which decide the charts.
        far_trials: Values of the same sign and any size. Only what is redundant at all of them is left out.
    """

    def __init__(self, system: PDESystem, outputs: sp.MatrixBase) -> None:
        if not system.components:
            raise ValueError(
                "The only solution of this system is zero, so there is nothing for a kernel to describe. "
                "Check the equations for a sign or a term that makes them contradict each other."
            )
        self.system, self.size = system, len(system.coords)
        self.params = [sp.Symbol(name) for name in system.params]
        self.trials = _parameter_trials(system.params, (9.7, 1 / 9.3))
        self.far_trials = _parameter_trials(system.params, (9.7, 1 / 9.3, 1.1e4, 0.9e-4))
        self.context = Frame(self.size, len(system.fields), {}, ()).context(self.trials[0])
        self.growth = Growth(False, 0, 0, False)
        self.fields = rows_of(sp.eye(len(system.fields)))
        self.boundary = plan_boundary(system, self._reflection_suffices)
        self.rows = list(self.fields)
        self.field_parts = [self._parts(row) for row in self.fields]
        self.output_parts = [self._parts(row) for row in rows_of(outputs)]
        wall = self.boundary.scattering_wall
        self.wall_rows = [self._place(row) for row in rows_of(wall.operator)] if wall else []

    def sheets(self, charts: ChartAxes, tie_branches: bool) -> list[Sheet]:
        if tie_branches and self.boundary.scattering_wall:
            raise ValueError(
                "tie_branches cannot be combined with this wall, which already ties the branches."
            )
        components, constant = boundary_components(self.system, self.boundary)
        chosen = [(c, self._charts(c, charts, sorted(self.boundary.lattices))) for c in components]
        if charts is not None and not isinstance(charts, str):
            self._check_all_used(charts, [chart for _, found in chosen for chart in found])
        sheets = self._sheets(chosen, tie_branches) + self._sheets(
            [(c, self._charts(c, None)) for c in constant], False
        )
        if not sheets:
            raise ConditionError(
                "These conditions leave only the zero solution, or solutions at exceptional frequencies, "
                f"which a kernel cannot hold. {GENERAL_WAY}"
            )
        return sheets

    def _charts(self, component: Component, charts: ChartAxes, required: Sequence[int] = ()) -> list[Chart]:
        ranked = []
        if charts is not None and not isinstance(charts, str):
            for axes in charts:
                chart = Chart.on(component, coordinate_forms(axes, self.size), self.params)
                if chart is not None and set(required) <= set(axes):
                    ranked.append((growth_of(chart, self.trials), chart))
        if not ranked:
            ranked = ranked_charts(component, self.params, self.trials, required)
            ranked = ranked[:1] + [
                entry for entry in ranked[1:] if charts == "all" and not entry[0].has_poles
            ]
        for growth, chart in ranked:
            if not chart.is_regular(self.trials[0]):
                raise degenerate_start(self.system)
            self.growth = max(self.growth, growth)
            if not growth.has_real_parts and not chart.is_polynomial:
                chart.sort_angle = 1.5  # Imaginary roots keep their order when free frequencies turn complex.
        return [chart for _, chart in ranked]

    def _check_all_used(self, charts: Sequence[tuple[int, ...]], used: Sequence[Chart]) -> None:
        for axes in charts:
            if axes not in [chart.axes for chart in used]:
                valid = {
                    " ".join(self.system.coords[axis] for axis in chart.axes if axis is not None)
                    for component in self.system.components
                    for _, chart in ranked_charts(
                        component, self.params, self.trials, sorted(self.boundary.lattices)
                    )
                    if None not in chart.axes and chart.axes
                }
                names = " ".join(self.system.coords[axis] for axis in axes)
                raise ValueError(
                    f"{names!r} is not a chart: on no variety of the system are just these frequencies "
                    f"free. The charts are {sorted(valid)}."
                )

    def _sheets(self, chosen: Sequence[tuple[Component, list[Chart]]], tie_branches: bool) -> list[Sheet]:
        components = [component for component, _ in chosen]
        wall = self.boundary.scattering_wall
        groups: dict[object, list[SheetTerm]] = {}
        for component, charts in chosen:
            monomials = position_monomials(components if wall else [component])
            table = MultiplierTable(component, self.rows, monomials, self.params)
            for chart in charts:
                # The lines of a scalar equation's variety lie in one fibre, as for the paper's 1-D waves.
                scalar = (
                    len(self.fields) == component.multiplicity == table.num_generators == len(monomials) == 1
                )
                for branch in range(chart.degree):
                    key: object = (id(chart), branch)
                    if tie_branches and component.dimension:
                        key = chart.forms if scalar else id(chart)
                    groups.setdefault(key, []).append(SheetTerm(chart, branch, table))
        sheets = [self._sheet(terms, components) for terms in groups.values()]
        return [sheet for sheet in sheets if sheet is not None]

    def _sheet(self, terms: list[SheetTerm], components: Sequence[Component]) -> Sheet | None:
        """The sheet of `terms`, or None if it adds no real solution."""
        chart, branch, table = terms[0]
        # Real roots of an ODE can turn complex as parameters are learned, so all its branches stay.
        is_settled = bool(chart.forms) or not self.params
        conjugate = conjugate_branches(chart, self.far_trials, self.boundary.mirrored)[branch]
        if len(terms) == 1 and is_settled and conjugate is not None and conjugate < branch:
            self._guard_signs(chart, branch)
            return None
        monomials = [tuple(powers) for powers in table.monomial_powers.tolist()]
        wall = self.boundary.scattering_wall
        scattering = None
        if wall is not None:
            scattering = self._scattering(chart, components, wall.axis, self.rows, self.wall_rows)[0]
        lattices = [None if axis is None else self.boundary.lattices.get(axis) for axis in chart.axes]
        sheet = Sheet(
            terms, Readout(self.field_parts, monomials, self.boundary.mirrored), lattices, scattering
        )
        parts = self._probe(sheet)
        if is_settled and table.num_generators == 1 and scattering is None and self._keeps_phase(sheet):
            sheet.parts = parts
        continuous = [index for index, lattice in enumerate(lattices) if lattice is None]
        halved = [index for index in continuous if chart.axes[index] in self.boundary.mirrored]
        if len(terms) > 1 or conjugate == branch:
            halved += [index for index in continuous if index not in halved][:1]
        sheet.halved = tuple(halved)
        sheet.readout = Readout(self.output_parts, monomials, self.boundary.mirrored)
        return sheet if parts else None

    def _sign_changes(self) -> Tensor:
        """The starting values with each in turn negated: (p, p)."""
        return self.trials[0] * (1 - 2 * torch.eye(len(self.params), dtype=torch.float64))

    def _guard_signs(self, chart: Chart, branch: int) -> None:
        """Have the chart refuse signs of the parameters at which `branch`, left out, would be missed."""
        for index, (values, start) in enumerate(
            zip(self._sign_changes(), self.system.params.values(), strict=True)
        ):
            conjugate = conjugate_branches(chart, values.unsqueeze(0), self.boundary.mirrored)[branch]
            if conjugate is None or conjugate >= branch:
                chart.signs[index] = start

    def _probe(self, sheet: Sheet) -> tuple[int, ...]:
        """Record which exponents are imaginary, and return the parts of the solutions that are not zero."""
        free = probe_frequencies(sheet.dimension, -12, 12)
        points = sheet.points(free, self.trials)
        if sheet.scattering is not None:
            points = sheet.solutions(free, self.context._replace(params=self.trials))[0]
        sheet.imaginary = tuple((points.real == 0).flatten(0, -2).all(0).tolist())
        spacings = [1.0 if lattice is None else lattice.spacing for lattice in sheet.lattices]
        frequencies = sheet.allowed(
            probe_frequencies(sheet.dimension, 0, 0.5, 8).imag * free.real.new_tensor(spacings)
        )
        modes = sheet.modes(frequencies, frequencies.new_ones(len(frequencies)), self.context)
        reach = nonzero((modes.rates.abs() + modes.frequencies.abs()).flatten(0, 1).amax(0))
        x = probe_frequencies(self.size, -0.5, 0, 4).imag / reach
        sizes = mode_features(x, modes).unflatten(-2, (2, -1)).abs().movedim(-3, 0).flatten(1).amax(1)
        return tuple(part for part in (0, 1) if not sizes[part] <= 1e-11)

    def _keeps_phase(self, sheet: Sheet) -> bool:
        """Whether a part that is zero at some frequencies is so at all: no mode passes through a cut-off."""
        trials = torch.cat([self.far_trials, self._sign_changes()])
        points = sheet.points(probe_frequencies(sheet.dimension, -12, 12), trials).flatten(0, -2)
        return bool(((points.real == 0).all(0) | (points.imag == 0).all(0)).all())

    def _scattering(
        self, chart: Chart, components: Sequence[Component], axis: int, rows: list[Row], wall_rows: list[int]
    ) -> tuple[Scattering, Tensor]:
        """The scattering of the chart's solutions, and the generic points that it was calibrated at."""
        monomials = position_monomials(components)

        def table_of(component: Component) -> MultiplierTable:
            return MultiplierTable(component, rows, monomials, self.params)

        scattering = Scattering(
            chart.component, components, axis, wall_rows, monomials, table_of, self.params
        )
        points = chart(probe_frequencies(len(chart.forms), -6, 6, 16), self.context.params)
        points = points.flatten(0, 1).unsqueeze(1)
        scattering.calibrate(points, self.context)
        return scattering, points

    def _reflection_suffices(self, wall: Wall, signs: Sequence[int]) -> bool:
        """Whether the wall leaves no solutions but those that are symmetric with these field `signs`."""
        rows = self.fields + rows_of(wall.operator)
        components = facing(self.system.components, wall.axis)
        for component in components:
            if not is_cylinder(component, wall.axis):
                chart = ranked_charts(component, self.params, self.trials)[0][1]
                wall_rows = list(range(len(self.fields), len(rows)))
                scattering, points = self._scattering(chart, components, wall.axis, rows, wall_rows)
                if not scattering.only_symmetric(points, self.context, signs):
                    return False
        return True

    def _parts(self, row: Row) -> Parts:
        parts = split_by_parity(row, self.system.frequencies, self.boundary.mirrors)
        return {parity: self._place(part) for parity, part in parts.items()}

    def _place(self, row: Row) -> int:
        if row not in self.rows:
            self.rows.append(row)
        return self.rows.index(row)


def degenerate_start(system: PDESystem) -> ValueError:
    values = ", ".join(f"{name} = {value:g}" for name, value in system.params.items())
    return ValueError(
        f"At {values} the solutions have a different structure than at nearby values (a term drops out, or "
        "roots merge), so learning cannot start there. Start from another value, or leave it out of learn=."
    )


def _parameter_trials(values: Mapping[str, float], factors: Sequence[float]) -> Tensor:
    """The parameters' values (first row), then each in turn moved by the `factors`: (trials, p)."""
    rows = [list(values.values())]
    for name, value in values.items():
        for sign in (1, -1) if value == 0 else (1,):
            rows += [list({**values, name: sign * factor * (value or 1)}.values()) for factor in factors]
    return torch.tensor(rows, dtype=torch.float64)
