"""All the sheets of a system, with its boundary conditions and outputs built in."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import sympy as sp
from torch import nn

from ..pde import PDESystem
from .builder import ChartAxes, SheetBuilder, degenerate_start
from .frame import Frame
from .sheet import Sheet


class SolutionSpace(nn.Module):
    """The sheets whose solutions, together, are dense in those of a system.

    Args:
        system: The system. Its parameters are the learned ones.
        outputs: The observed expressions, one per row.
        charts: The free axes of each chart; "all" for every chart without poles; None for the best one.
        tie_branches: Whether to take the mean over each fibre.
        rest_time: The value of the solved coordinate at which tied branches are in phase.

    Attributes:
        growth: The worst growth among the sheets' charts.
    """

    def __init__(
        self,
        system: PDESystem,
        outputs: sp.MatrixBase,
        charts: ChartAxes,
        tie_branches: bool,
        rest_time: float,
    ) -> None:
        super().__init__()
        builder = SheetBuilder(system, outputs)
        self.sheets = builder.sheets(charts, tie_branches)
        self.registered = nn.ModuleList(self.sheets)
        self.output_parts, self.boundary, self.growth = builder.output_parts, builder.boundary, builder.growth
        self.param_trials = builder.trials.tolist()
        anchors = dict(self.boundary.anchors)
        for sheet in self.sheets:
            if len(sheet.terms) > 1:  # Tied branches are in phase at the time of rest.
                solved = set(range(len(system.coords))) - set(sheet.chart.axes)
                anchors = dict.fromkeys(solved, rest_time) | anchors
        self.frame = Frame(len(system.coords), len(system.fields), anchors, self.boundary.mirrored)

    def keep(self, sheets: Sequence[Sheet]) -> None:
        self.sheets = list(sheets)
        self.registered = nn.ModuleList(self.sheets)


def check_generic(general: PDESystem) -> None:
    """Refuse starting values of learned parameters at which the varieties differ from the generic ones."""

    def sheet_counts(system: PDESystem) -> Counter[tuple[int, int]]:
        counts: Counter[tuple[int, int]] = Counter()
        for component in system.components:
            counts[component.dimension, component.multiplicity] += component.degree
        return counts

    if general.params and sheet_counts(general) != sheet_counts(general.substitute()):
        raise degenerate_start(general)
