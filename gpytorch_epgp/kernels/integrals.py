"""The sum of a kernel's closed forms, as a pure function that can be evaluated in chunks."""

from __future__ import annotations

from collections.abc import Sequence

import sympy as sp
import torch
from torch import Tensor, nn

from ..observations.columns import Columns
from ..spectral.closed_form import ClosedForm, Pairs
from ..spectral.frame import Context
from ..spectral.moments import GaussianMoments
from ..spectral.quadrics import Sphere, recognise_quadric
from ..spectral.sheet import Sheet
from ..spectral.space import SolutionSpace


class Integrals(nn.Module):
    """One closed form per sheet."""

    def __init__(self, pairs: Sequence[tuple[Sheet, ClosedForm]], columns: Columns) -> None:
        super().__init__()
        self.sheets, self.forms = [sheet for sheet, _ in pairs], [form for _, form in pairs]
        self.registered, self.columns = nn.ModuleList(self.forms), columns

    @classmethod
    def of(
        cls, space: SolutionSpace, columns: Columns, learned: Sequence[str], round_measures: bool
    ) -> Integrals | None:
        """The closed forms of `space`, or None if a sheet has none, or if its features are finite anyway.

        `round_measures` allows the forms whose measure can be neither shifted nor tied to a chart.
        """
        boundary = space.boundary
        if boundary.anchors or boundary.lattices or not any(sheet.dimension for sheet in space.sheets):
            return None
        rows, params = [parts[()] for parts in space.output_parts], [sp.Symbol(name) for name in learned]
        trials = torch.tensor(space.param_trials, dtype=torch.float64)
        pairs = []
        for sheet in space.sheets:
            form: ClosedForm | None = GaussianMoments.of(sheet, rows, params, trials)
            if form is None and round_measures:
                form = recognise_quadric(sheet, rows, params, trials)
            if form is None:
                return None
            if not (
                isinstance(form, Sphere) and sheet.terms[0].branch
            ):  # One branch's conjugates are the other.
                pairs.append((sheet, form))
        return cls(pairs, columns)

    def forward(
        self,
        x1: Tensor,
        x2: Tensor,
        diag: bool,
        scale: Tensor,
        shift: Tensor,
        variance: Tensor,
        *frame: Tensor,
    ) -> Tensor:
        """The covariance or its diagonal. `shift` is empty if there is none; `frame` is a `Context`."""
        context = Context(*frame)
        (first, index1), (second, index2) = self.columns.split(x1), self.columns.split(x2)
        pairs = Pairs(first - context.origin, second - context.origin, index1, index2, diag)
        total = None
        for k, (sheet, form) in enumerate(zip(self.sheets, self.forms, strict=True)):
            own_shift = shift[..., k, : sheet.dimension] if shift.numel() and sheet.dimension else None
            weights = variance[..., k, : sheet.table.num_generators]
            part = form(pairs, context, scale[..., k, : sheet.dimension], own_shift, weights)
            total = part if total is None else total + part
        assert total is not None
        return total.to(x1.dtype)
