"""Closed forms for sheets whose exponent is at most quadratic in the free frequencies."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence

import sympy as sp
import torch
from torch import Tensor, nn

from ..guards import holds
from .closed_form import ClosedForm, Expansion, Pairs, paired_terms
from .features import CLAMP_ADVICE, require_in_range
from .frame import Context
from .polynomials import Powers, RationalFunctions, lowered, monomial, terms_of
from .sheet import Sheet, SheetTerm

Entries = dict[tuple[int, int], Tensor]  # A symmetric matrix of tables; absent entries are zero.


class _Branch(nn.Module):
    """One polynomial branch: z = sum_a Z_a s^a, and the outputs' expansion."""

    def __init__(self, term: SheetTerm, output_rows: Sequence[int], params: Sequence[sp.Symbol]) -> None:
        super().__init__()
        chart, self.branch, table = term
        self.chart = chart
        point = [terms_of(entry, chart.free) for entry in chart.point]
        self.powers = sorted({powers for terms in point for powers in terms} | {(0,) * len(chart.free)})
        self.exponent = RationalFunctions(
            [terms.get(powers, 0) for powers in self.powers for terms in point],
            [chart.root, *params],
            (len(self.powers), len(point)),
        )
        on_chart = dict(zip(chart.component.frequencies, chart.point, strict=True))
        self.expansion = Expansion(
            [
                [[entry.xreplace(on_chart) for entry in entries] for entries in table.entries[r]]
                for r in output_rows
            ],
            [tuple(powers) for powers in table.monomial_powers.tolist()],
            chart.free,
            [chart.root, *params],
        )

    def forward(self, params: Tensor) -> tuple[Tensor, Tensor]:
        """The exponent's coefficients (..., powers, n) and the expansion's."""
        values = params.unbind(-1)
        root = self.chart.roots([params.new_zeros(())] * len(self.chart.free), values)[..., self.branch]
        return self.exponent([root, *values]), self.expansion.coefficients([root, *values])

    def real_if_possible(self, values: Tensor) -> Tensor:
        """Real arithmetic is several times cheaper on tables over pairs. Only a CPU is asked for values."""
        is_real = self.chart.degree == 1 and self.exponent.is_real and self.expansion.coefficients.is_real
        return values.real if is_real or (values.is_cpu and holds(values.imag == 0)) else values

    def is_tame(self, params: Tensor) -> bool:
        """Whether each Re z keeps one sign at high frequency, so that a quadratic bounds its growth."""
        size = len(self.chart.free)
        exponent = self(params)[0]
        forms = exponent.real.new_zeros(*exponent.shape[:-2], exponent.shape[-1], size, size)
        for powers, row in zip(self.powers, exponent.unbind(-2), strict=True):
            if sum(powers) > 2 or (sum(powers) == 1 and bool((row.imag.abs() > 1e-12 * row.abs()).any())):
                return False
            if sum(powers) == 2:
                j, k = _axes_of(powers)
                forms[..., j, k] += row.real
                forms[..., k, j] += row.real
        spectrum = torch.linalg.eigvalsh(forms)
        rounding = 1e-12 * spectrum.abs().sum(-1, keepdim=True)
        return bool(((spectrum >= -rounding).all(-1) | (spectrum <= rounding).all(-1)).all())

    def polynomial(self, x: Tensor, exponent: Tensor, context: Context) -> dict[Powers, Tensor]:
        """The coefficients (..., N), by power of s, of <x, z> less the supporting function.

        That function is taken of the constant and of the quadratic part separately, which keeps it quadratic.
        """
        even = exponent.real * exponent.real.new_tensor([sum(p) != 1 for p in self.powers]).unsqueeze(-1)
        bending = (even * even.new_tensor([max(p, default=0) == 2 for p in self.powers]).unsqueeze(-1)).sum(
            -2
        )
        slopes = torch.stack([-bending if any(p) else even[..., 0, :] for p in self.powers], -2)
        values = x.to(exponent.dtype) @ exponent.mT - (even * context.corner(slopes)).sum(-1).unsqueeze(-2)
        return dict(zip(self.powers, values.unbind(-1), strict=True))


class GaussianMoments(ClosedForm):
    r"""The integral of a polynomial times exp(c + b.s + s.A.s) over s = iw, with w normal.

    With W = diag(1/scale^2) + 2A and beta = b - i shift / scale^2, the exponential integrates to
    exp(c - beta.W^-1.beta / 2 - |shift / scale|^2 / 2) / sqrt(det(W diag(scale^2))), and the polynomial to
    the moments of a formal Gaussian with mean -W^-1 beta and covariance -W^-1.
    """

    def __init__(self, branches: Sequence[_Branch]) -> None:
        super().__init__()
        self.branches = list(branches)
        self.registered = nn.ModuleList(branches)
        self.uses_scale = bool(branches[0].chart.free)

    @classmethod
    def of(
        cls, sheet: Sheet, output_rows: Sequence[int], params: Sequence[sp.Symbol], trials: Tensor
    ) -> GaussianMoments | None:
        if not all(term.chart.is_polynomial for term in sheet.terms):
            return None
        branches = [_Branch(term, output_rows, params) for term in sheet.terms]
        return cls(branches) if all(branch.is_tame(trials) for branch in branches) else None

    def forward(
        self, pairs: Pairs, context: Context, scale: Tensor, shift: Tensor | None, variances: Tensor
    ) -> Tensor:
        evaluated: list[tuple[_Branch, Tensor, Tensor]] = []
        for branch in self.branches:
            branch.chart.check(context.params)
            point, outputs = map(branch.real_if_possible, branch(context.params))
            evaluated.append((branch, point, outputs))
        total = None
        for (first, z1, left), (second, z2, right) in itertools.product(evaluated, repeat=2):
            mine, theirs = first.polynomial(pairs.x1, z1, context), second.polynomial(pairs.x2, z2, context)
            zeros = pairs.x1.new_zeros(1)
            exponent = {
                p: pairs.join(mine.get(p, zeros), (-1) ** sum(p) * theirs.get(p, zeros).conj())
                for p in sorted({*mine, *theirs})
            }
            base, moment = _integrate(exponent, scale[..., None, None, :], shift)
            dtype = torch.promote_types(left.dtype, right.dtype)
            terms, weights = paired_terms(
                first.expansion,
                left.to(dtype),
                second.expansion,
                right.to(dtype),
                variances / len(evaluated) ** 2,
            )
            tables = []
            for position, other_position, powers in terms:
                table = base * moment(powers) if any(powers) else base
                if any(position):
                    table = table * monomial(pairs.x1, position).unsqueeze(-1)
                if any(other_position):
                    table = table * pairs.second(monomial(pairs.x2, other_position))
                tables.append(table)
            part = pairs.contract(tables, weights)
            total = part if total is None else total + part
        assert total is not None
        return total


def _axes_of(powers: Powers) -> list[int]:
    return [axis for axis, power in enumerate(powers) for _ in range(power)]


def _integrate(
    exponent: dict[Powers, Tensor], scale: Tensor, shift: Tensor | None
) -> tuple[Tensor, Callable[[Powers], Tensor]]:
    """The integral of exp(exponent), and the moments of s under it."""
    size = scale.shape[-1]
    log_base = exponent[(0,) * size]
    matrix: Entries = {(k, k): scale[..., k] ** -2 for k in range(size)}
    linear = [log_base.new_zeros(()) for _ in range(size)]
    for powers, table in exponent.items():
        axes = _axes_of(powers)
        if len(axes) == 1:
            linear[axes[0]] = table
        elif len(axes) == 2:
            j, k = axes
            matrix[j, k] = matrix[k, j] = matrix[j, k] + 2 * table if j == k else table
    if shift is not None:
        ratio = shift[..., None, None, :] / scale
        linear = [b - 1j * (ratio / scale)[..., k] for k, b in enumerate(linear)]
        log_base = log_base - 0.5 * ratio.square().sum(-1)
    covariance, pivots = _sweep(matrix, size)
    zero = log_base.new_zeros(())
    mean = [
        sum((covariance[k, j] * linear[j] for j in range(size) if (k, j) in covariance), zero)
        for k in range(size)
    ]
    for k, pivot in enumerate(pivots):
        log_base = log_base + 0.5 * (linear[k] * mean[k] - (pivot * scale[..., k] ** 2).log())

    @functools.cache
    def moment(powers: Powers) -> Tensor:
        if not any(powers):
            return log_base.new_ones(())
        k = _axes_of(powers)[0]
        lower = lowered(powers, k)
        value = mean[k] * moment(lower)
        for j, power in enumerate(lower):
            if power and (k, j) in covariance:
                value = value + power * covariance[k, j] * moment(lowered(lower, j))
        return value

    return log_base.exp(), moment


def _sweep(matrix: Entries, size: int) -> tuple[Entries, list[Tensor]]:
    """Minus the inverse of `matrix`, and the pivots, whose principal square roots multiply to sqrt(det)."""
    pivots = []
    for k in range(size):
        pivot = matrix[k, k]
        require_in_range(
            pivot.real > 0,
            "The kernel's integral does not converge at these inputs: they lie too far before the start "
            "of its domain, where a diffusion would have to run backwards. Pass a domain= that holds all "
            "inputs, or call initialize_from_data, or lower the kernel's scale. " + CLAMP_ADVICE,
        )
        column = {j: matrix[j, k] for j in range(size) if j != k and (j, k) in matrix}
        for i, j in itertools.combinations_with_replacement(column, 2):
            matrix[i, j] = matrix[j, i] = matrix.get((i, j), 0) - column[i] * column[j] / pivot
        for j, entry in column.items():
            matrix[j, k] = matrix[k, j] = entry / pivot
        matrix[k, k] = -1 / pivot
        pivots.append(pivot)
    return matrix, pivots
