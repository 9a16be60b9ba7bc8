"""A chart: free frequencies on a variety, and the points above them."""

from __future__ import annotations

import cmath
from collections.abc import Sequence
from functools import lru_cache

import sympy as sp
import torch
from torch import Tensor, nn

from ..algebra import Component, Fibration, fibration
from ..guards import require
from .features import OutOfRangeError, require_in_range
from .polynomials import RationalFunctions
from .roots import polynomial_roots

Forms = tuple[tuple[int, ...], ...]


def coordinate_forms(axes: Sequence[int], size: int) -> Forms:
    return tuple(tuple(int(column == axis) for column in range(size)) for axis in axes)


class Chart(nn.Module):
    """The map from free frequencies `s = forms @ z` to the points z of a variety that lie above them.

    Attributes:
        forms: The d x n integer matrix that defines the free frequencies.
        degree: The number of points in a fibre; each is a branch.
        sort_angle: Branches are numbered along this direction of the complex plane. It is off both axes, so
            that neither real nor imaginary roots tie.
        signs: By place, learned parameters that must keep the sign of these values.
    """

    def __init__(
        self, component: Component, forms: Forms, fibre: Fibration, params: Sequence[sp.Symbol]
    ) -> None:
        super().__init__()
        self.component, self.forms = component, forms
        self.free, self.root = tuple(fibre.free), fibre.root
        self.polynomial, self.point = _split_off_constant_root(fibre)
        coefficients = sp.Poly(self.polynomial, self.root).all_coeffs()
        self.degree = len(coefficients) - 1
        self.sort_angle, self.params = 0.5, tuple(params)
        self.signs: dict[int, float] = {}
        divisors = {coefficients[0], *(sp.denom(sp.together(e)) for e in (*self.point, *coefficients))}
        factors = {f for d in divisors if d.has(*params) for f, _ in sp.factor_list(sp.numer(d))[1]}
        self.critical = sorted((f for f in factors if f.free_symbols <= set(params)), key=str)
        self.critical_values = RationalFunctions(self.critical, params) if self.critical else None
        divisors = {entry for entry in divisors if entry.free_symbols & set(self.free)}
        self.coefficients = RationalFunctions(coefficients, [*self.free, *params])
        self.coordinates = RationalFunctions(self.point, [*self.free, self.root, *params])
        self.divisors = (
            RationalFunctions(sorted(divisors, key=str), [*self.free, *params]) if divisors else None
        )

    @classmethod
    def on(cls, component: Component, forms: Forms, params: Sequence[sp.Symbol]) -> Chart | None:
        """The chart of `component` in which `forms` are free, or None if the variety ties them together."""
        if len(forms) != component.dimension:
            return None
        fibre = fibration(component, [list(row) for row in forms])
        return None if fibre is None else cls(component, forms, fibre, params)

    @property
    def axes(self) -> tuple[int | None, ...]:
        """The coordinate of each free frequency, or None where it mixes several."""
        return tuple(row.index(1) if sum(map(abs, row)) == 1 else None for row in self.forms)

    @property
    def is_polynomial(self) -> bool:
        """Whether every branch is a polynomial map of the free frequencies."""
        return self.divisors is None and not self.polynomial.free_symbols & set(self.free)

    def roots(self, free: Sequence[Tensor], params: Sequence[Tensor]) -> Tensor:
        """The fibre's roots in the order of the branches: (..., degree)."""
        roots = polynomial_roots(self.coefficients([*free, *params]))
        if self.degree == 1:
            return roots
        order = (roots.detach() * cmath.exp(-1j * self.sort_angle)).real.argsort(-1, descending=True)
        return roots.gather(-1, order)

    def forward(self, free: Tensor, params: Tensor, branch: int | None = None) -> Tensor:
        """The points (..., M, branches, n) above `free` (..., M, d), for `params` (..., p)."""
        values, constants = free.unbind(-1), params.unsqueeze(-2).unbind(-1)
        roots = self.roots(values, constants)
        roots = roots.expand(*torch.broadcast_shapes(roots.shape[:-1], free.shape[:-1]), -1)
        if branch is not None:
            roots = roots[..., branch : branch + 1]
        return self.coordinates(
            [*(v.unsqueeze(-1) for v in values), roots, *(c.unsqueeze(-1) for c in constants)]
        )

    def is_regular(self, params: Tensor) -> Tensor:
        """False (...) at the `params` (..., p) for which a branch lies at infinity."""
        if self.critical_values is None:
            return params.new_ones(params.shape[:-1], dtype=torch.bool)
        return (self.critical_values(params.detach().unbind(-1)) != 0).all(-1)

    def check(self, params: Tensor) -> None:
        """Refuse `params` (..., p) at which the chart is not regular, or lacks some real solutions."""
        for index, sign in self.signs.items():
            require_in_range(
                params[..., index] * sign >= 0,
                f"The learned parameter {self.params[index].name} has changed sign, and with it the type of "
                "the equations. Bound it with param_constraints=, or start it on the other side of zero.",
            )
        if self.critical:
            require(self.is_regular(params), self._dropped_term)

    def _dropped_term(self) -> OutOfRangeError:
        return OutOfRangeError(
            f"A learned parameter has reached a value at which {sp.Mul(*self.critical)} = 0, and a term "
            "drops out of the equations. Keep it away from there with param_constraints=, or fix it."
        )

    def is_defined(self, free: Tensor, params: Tensor) -> Tensor | None:
        """False (..., M) at the chart's poles, where `forward` is meaningless; None if it can have none."""
        if self.divisors is None:
            return None
        return (self.divisors([*free.unbind(-1), *params.unsqueeze(-2).unbind(-1)]) != 0).all(-1)


@lru_cache(maxsize=256)
def _split_off_constant_root(fibre: Fibration) -> tuple[sp.Expr, tuple[sp.Expr, ...]]:
    """Rewrite the fibre with a root that does not depend on the free frequencies, where there is one.

    The branches of t^2 = k s^2 are then the lines t = +-sqrt(k) s, which are smooth through zero.
    """
    root, free = fibre.root, set(fibre.free)
    polynomial = sp.Poly(fibre.polynomial, root)
    coefficients = polynomial.all_coeffs()
    rewritten, old_root = fibre.polynomial, root
    if polynomial.degree() == 1:
        rewritten, old_root = root, -coefficients[1] / coefficients[0]
    elif polynomial.degree() == 2 and fibre.polynomial.free_symbols & free:
        a, b, c = coefficients
        content, factors = sp.sqf_list(sp.expand(b * b - 4 * a * c), *fibre.free)
        if all(power % 2 == 0 or not factor.free_symbols & free for factor, power in factors):
            square = sp.Mul(*(factor ** (power // 2) for factor, power in factors))
            rest = content * sp.Mul(*(factor ** (power % 2) for factor, power in factors))
            rewritten, old_root = root**2 - rest, (root * square - b) / (2 * a)
    elif len(free) == 1 and sp.Poly(fibre.polynomial, root, *free).is_homogeneous:
        rewritten, old_root = fibre.polynomial.xreplace({fibre.free[0]: 1}), root * fibre.free[0]
    if old_root == root:
        return rewritten, tuple(fibre.point)
    return rewritten, tuple(sp.cancel(sp.sympify(entry).xreplace({root: old_root})) for entry in fibre.point)
