"""Closed forms for the light cone in 3 + 1 dimensions and for spheres, recognised from the variety."""

from __future__ import annotations

from collections.abc import Sequence

import sympy as sp
import torch
from torch import Tensor

from .closed_form import ClosedForm, Expansion, Pairs, paired_terms
from .features import require_in_range
from .frame import Context
from .measures import gaussian_nodes, hemisphere_nodes
from .polynomials import Powers, RationalFunctions, monomial, terms_of
from .radial import sphere_derivatives, wave_derivatives
from .sheet import Sheet


class RadialForm(ClosedForm):
    """A stationary scalar kernel of stretched differences, with the multipliers applied as derivatives.

    Args:
        sheet: A sheet of the variety, whose chart frees all coordinates but one.
        squares: The a_i of the variety's equation, with the free coordinates first.
        output_rows: The outputs' rows in the sheet's table.
        params: The learned parameters.
    """

    def __init__(
        self,
        sheet: Sheet,
        squares: Sequence[sp.Expr],
        output_rows: Sequence[int],
        params: Sequence[sp.Symbol],
    ) -> None:
        super().__init__()
        frequencies = sheet.chart.component.frequencies
        self.order = _free_first(sheet)
        self.squares = RationalFunctions(squares, params)
        entries = [sheet.table.entries[row] for row in output_rows]
        self.expansion = Expansion(
            entries, [(0,) * len(frequencies)], [frequencies[a] for a in self.order], params
        )

    def is_valid(self, params: Tensor) -> Tensor:
        """Whether (...) all a_i are positive and finite at `params` (..., p)."""
        values = params.detach().unbind(-1)
        return (self.squares(values).real > 0).all(-1) & self.squares.is_defined(values)

    def radii(self, context: Context) -> Tensor:
        """The frequencies 1 / sqrt(a_i): (..., n)."""
        if context.params.shape[-1]:
            require_in_range(
                self.is_valid(context.params),
                "A learned parameter has reached a value at which a squared speed or wavenumber is not "
                "positive, as this closed form needs. Bound it with param_constraints=, or pass "
                "num_frequencies=.",
            )
        return self.squares(context.params.unbind(-1)).real.rsqrt()

    def stretch(self, scale: Tensor, context: Context) -> Tensor:
        raise NotImplementedError

    def derivatives(self, delta: Tensor, orders: Sequence[Powers]) -> Tensor:
        raise NotImplementedError

    def forward(
        self, pairs: Pairs, context: Context, scale: Tensor, shift: Tensor | None, variances: Tensor
    ) -> Tensor:
        stretch = self.stretch(scale, context)
        coefficients = self.expansion.coefficients(context.params.unbind(-1)).real
        terms, weights = paired_terms(self.expansion, coefficients, self.expansion, coefficients, variances)
        orders = [powers for _, _, powers in terms]
        chain_rule = torch.stack(
            [torch.ones_like(stretch[..., 0]) * monomial(stretch, p) for p in orders], -1
        )
        x1, x2 = (x[..., self.order] * stretch.unsqueeze(-2) for x in (pairs.x1, pairs.x2))
        delta = x1.unsqueeze(-2) - x2.unsqueeze(-2 if pairs.diag else -3)
        return pairs.contract(
            self.derivatives(delta, orders).unbind(-1), weights * chain_rule[..., None, None]
        )


class LightCone(RadialForm):
    """The cone sum_i a_i z_i^2 = z_t^2, with a Gaussian measure that is round in the cone's own metric."""

    def stretch(self, scale: Tensor, context: Context) -> Tensor:
        radii = self.radii(context)
        return radii * (scale / radii[..., :3]).log().mean(-1, keepdim=True).exp()

    def derivatives(self, delta: Tensor, orders: Sequence[Powers]) -> Tensor:
        return wave_derivatives(delta, orders)

    def quadrature(self, count: int, scale: Tensor, context: Context) -> tuple[Tensor, Tensor]:
        nodes, log_weights = (t.to(scale.device) for t in gaussian_nodes(count, 3))
        return nodes * self.stretch(scale, context)[..., None, :3], log_weights


class Sphere(RadialForm):
    """The real frequencies on sum_i a_i z_i^2 + 1 = 0, with the uniform measure."""

    uses_scale = False

    def stretch(self, scale: Tensor, context: Context) -> Tensor:
        return self.radii(context)

    def derivatives(self, delta: Tensor, orders: Sequence[Powers]) -> Tensor:
        return sphere_derivatives(delta, orders)

    def quadrature(self, count: int, scale: Tensor, context: Context) -> tuple[Tensor, Tensor]:
        nodes = hemisphere_nodes(count, len(self.order) - 1).to(scale.device)
        return nodes * self.radii(context)[..., None, :-1], nodes.new_zeros(count).log_softmax(0)


def recognise_quadric(
    sheet: Sheet, output_rows: Sequence[int], params: Sequence[sp.Symbol], trials: Tensor
) -> RadialForm | None:
    """The closed form of `sheet` if its variety is a light cone or a sphere along the coordinate axes."""
    component = sheet.chart.component
    if len(sheet.terms) > 1 or len(component.ideal) != 1 or len(sheet.table.monomial_powers) > 1:
        return None
    if None in sheet.chart.axes:
        return None
    terms = terms_of(component.ideal[0], [component.frequencies[axis] for axis in _free_first(sheet)])
    size = len(component.frequencies)
    squares = [terms.pop(tuple(2 * (j == k) for j in range(size)), None) for k in range(size)]
    constant = terms.pop((0,) * size, None)
    if terms or any(square is None for square in squares):
        return None
    form: RadialForm
    if constant is not None and size in (2, 3):
        form = Sphere(sheet, [square / constant for square in squares], output_rows, params)
    elif constant is None and size == 4:
        form = LightCone(sheet, [-square / squares[3] for square in squares[:3]] + [1], output_rows, params)
    else:
        return None
    return form if bool(form.is_valid(trials).all()) else None


def _free_first(sheet: Sheet) -> list[int]:
    return sorted(range(len(sheet.imaginary)), key=lambda axis: axis not in sheet.chart.axes)
