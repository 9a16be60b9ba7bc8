"""SymPy expressions as coefficient and exponent tensors."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import sympy as sp
import torch
from torch import Tensor, nn

from ..guards import holds
from .tensors import from_bits, nonzero, to_bits

Powers = tuple[int, ...]


def terms_of(expression: sp.Expr, variables: Sequence[sp.Symbol]) -> dict[Powers, sp.Expr]:
    """The nonzero coefficients of a polynomial in `variables`, by exponent."""
    return dict(_terms(sp.sympify(expression), tuple(variables)))


@lru_cache(maxsize=4096)
def _terms(expression: sp.Expr, variables: tuple[sp.Symbol, ...]) -> dict[Powers, sp.Expr]:
    if expression == 0:
        return {}
    if not expression.free_symbols & set(variables):
        return {(0,) * len(variables): expression}
    return {powers: value for powers, value in sp.Poly(expression, *variables).terms() if value != 0}


def lowered(powers: Powers, axis: int) -> Powers:
    return tuple(power - (index == axis) for index, power in enumerate(powers))


def monomial(values: Tensor, powers: Powers) -> Any:
    """The product of `values[..., k] ** powers[k]`, smooth to every order at zero; without powers, 1.0."""
    result: Any = 1.0
    for axis, power in enumerate(powers):
        for _ in range(power):
            result = result * values[..., axis]
    return result


@lru_cache(maxsize=512)  # One fit builds the same tables for each of its kernels.
def _tabulated(
    entries: tuple[sp.Expr, ...], variables: tuple[sp.Symbol, ...]
) -> tuple[bool, list[Powers], list[list[complex]]]:
    """Whether denominators follow the numerators, the monomials, and coefficients (monomials, entries)."""
    has_denominators = not all(entry.is_polynomial(*variables) for entry in entries if variables)
    if has_denominators:
        tops, bottoms = zip(*(sp.fraction(sp.together(entry)) for entry in entries), strict=True)
        entries = tops + bottoms
    tables = [terms_of(entry, variables) for entry in entries]
    monomials = sorted({powers for table in tables for powers in table}) or [(0,) * len(variables)]
    coefficients = [[complex(table.get(powers, 0)) for table in tables] for powers in monomials]
    return has_denominators, monomials, coefficients


class RationalFunctions(nn.Module):
    """An array of rational functions of `variables`, evaluated in complex128.

    Args:
        expressions: The entries, flattened.
        variables: The symbols, in the order in which `forward` takes their values.
        shape: The shape of the array; one axis by default.
    """

    coefficient_bits: Tensor

    def __init__(
        self,
        expressions: Sequence[sp.Expr],
        variables: Sequence[sp.Symbol],
        shape: Sequence[int] | None = None,
    ) -> None:
        super().__init__()
        self.shape = tuple(shape) if shape is not None else (len(expressions),)
        entries = tuple(sp.sympify(entry) for entry in expressions)
        self.has_denominators, monomials, numbers = _tabulated(entries, tuple(variables))
        self.monomials = list(monomials)
        coefficients = torch.tensor(numbers, dtype=torch.complex128)
        self.register_buffer("coefficient_bits", to_bits(torch.view_as_real(coefficients)), persistent=False)

    @property
    def is_constant(self) -> bool:
        return not any(self.monomials[-1])

    @cached_property
    def is_real(self) -> bool:
        """Whether all coefficients are."""
        return holds(from_bits(self.coefficient_bits)[..., 1] == 0)

    def forward(self, values: Sequence[Tensor]) -> Tensor:
        """The array at `values`, which broadcast: (..., *shape). It is finite even at poles."""
        result = self._polynomials(values, self._coefficients())
        if self.has_denominators:
            top, bottom = result.chunk(2, -1)
            result = top / nonzero(bottom)
        return self._shaped(result, values)

    def is_defined(self, values: Sequence[Tensor]) -> Tensor:
        """Where no denominator vanishes: (...)."""
        result = self._polynomials(values, self._coefficients())
        return (result.chunk(2, -1)[1] != 0 if self.has_denominators else result.isfinite()).all(-1)

    def magnitude(self, values: Sequence[Tensor]) -> Tensor:
        """The size that each entry would have if none of its terms cancelled, detached."""
        values = [value.detach() for value in values]
        result = self._polynomials([value.abs() for value in values], self._coefficients().abs())
        if self.has_denominators:
            bottom = self._polynomials(values, self._coefficients()).chunk(2, -1)[1]
            result = result.chunk(2, -1)[0] / nonzero(bottom.abs())
        return self._shaped(result, values)

    def _coefficients(self) -> Tensor:
        return torch.view_as_complex(from_bits(self.coefficient_bits))

    def _polynomials(self, values: Sequence[Tensor], coefficients: Tensor) -> Tensor:
        if self.is_constant:
            return coefficients[0]
        known: dict[Powers, Tensor] = {}

        def product(powers: Powers) -> Tensor:
            if powers not in known:
                axis = next(axis for axis, power in enumerate(powers) if power)
                lower = lowered(powers, axis)
                known[powers] = product(lower) * values[axis] if any(lower) else values[axis]
            return known[powers]

        terms = [product(powers) if any(powers) else coefficients.new_ones(()) for powers in self.monomials]
        return torch.stack(torch.broadcast_tensors(*terms), -1).to(coefficients.dtype) @ coefficients

    def _shaped(self, result: Tensor, values: Sequence[Tensor]) -> Tensor:
        leading = torch.broadcast_tensors(*(value.detach() for value in values))[0].shape if values else ()
        result = result if result.shape[:-1] == leading else result.expand(*leading, -1)
        return result if len(self.shape) == 1 else result.reshape(*leading, *self.shape)
