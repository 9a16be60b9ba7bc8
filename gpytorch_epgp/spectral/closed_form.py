"""What all closed forms share: pairs of inputs, and polynomials applied to a scalar kernel."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import sympy as sp
import torch
from torch import Tensor, nn

from .frame import Context
from .polynomials import Powers, RationalFunctions, terms_of


class Pairs(NamedTuple):
    """Two sets of inputs (..., N, n), relative to the origin. Tables over pairs are (..., N1, N2).

    With `diag`, only inputs in the same row are paired, and tables are (..., N, 1).
    """

    x1: Tensor
    x2: Tensor
    index1: Tensor | None
    index2: Tensor | None
    diag: bool

    def join(self, first: Tensor, second: Tensor) -> Tensor:
        """The table of `first[i] + second[j]`, for (..., N1) and (..., N2)."""
        return first.unsqueeze(-1) + self.second(second)

    def second(self, values: Tensor) -> Tensor:
        return values.unsqueeze(-1 if self.diag else -2)

    def contract(self, tables: Sequence[Tensor], weights: Tensor) -> Tensor:
        """Re sum_k tables[k] * weights[..., k, :, :], interleaved by output; a vector with `diag`."""
        if self.index1 is not None and self.index2 is not None:
            outputs = torch.arange(weights.shape[-1], device=weights.device)
            rows, columns = (
                (i.unsqueeze(-1) == outputs).to(weights.dtype) for i in (self.index1, self.index2)
            )
            blocks = [rows @ block for block in weights.unbind(-3)]
            chosen = [(b * columns).sum(-1, keepdim=True) if self.diag else b @ columns.mT for b in blocks]
        elif weights.shape[-1] == 1:
            chosen = list(weights.unbind(-3))
        else:
            stacked = torch.stack(torch.broadcast_tensors(*tables), -1)
            dtype = torch.promote_types(stacked.dtype, weights.dtype)
            flat = weights.diagonal(dim1=-2, dim2=-1) if self.diag else weights.flatten(-2)
            total = (stacked.flatten(-3, -2).to(dtype) @ flat.to(dtype)).real
            if self.diag:
                return total.flatten(-2)
            total = total.unflatten(-1, weights.shape[-2:]).unflatten(-3, stacked.shape[-3:-1])
            return total.transpose(-3, -2).flatten(-4, -3).flatten(-2)
        total = tables[0] * chosen[0]
        for table, weight in zip(tables[1:], chosen[1:], strict=True):
            total = total + table * weight
        return total.real.squeeze(-1) if self.diag else total.real


class Expansion(nn.Module):
    """Outputs of a component's generators as sums of x^p s^a, with coefficients that depend on `constants`.

    Args:
        entries: Polynomials in `variables`, by output, monomial in x and generator.
        monomials: The monomials in x.
        variables: The frequencies s.
        constants: The other symbols.

    Attributes:
        terms: The pairs (p, a) that occur.
    """

    def __init__(
        self,
        entries: Sequence[Sequence[Sequence[sp.Expr]]],
        monomials: Sequence[Powers],
        variables: Sequence[sp.Symbol],
        constants: Sequence[sp.Symbol],
    ) -> None:
        super().__init__()
        shape = (len(entries), len(entries[0][0]))
        found: dict[tuple[Powers, Powers], sp.Matrix] = {}
        for output, row in enumerate(entries):
            for position, generators in zip(monomials, row, strict=True):
                for generator, entry in enumerate(generators):
                    for powers, value in terms_of(entry, variables).items():
                        found.setdefault((position, powers), sp.zeros(*shape))[output, generator] = value
        found = found or {(monomials[0], (0,) * len(variables)): sp.zeros(*shape)}
        self.terms = list(found)
        values = [value for matrix in found.values() for value in matrix]
        self.coefficients = RationalFunctions(values, constants, (len(found), *shape))


def paired_terms(
    first: Expansion, left: Tensor, second: Expansion, right: Tensor, variances: Tensor
) -> tuple[list[tuple[Powers, Powers, Powers]], Tensor]:
    """The terms (p, p', a) and coefficients of sum_g variances[g] D_g(x, s) conj D_g(x', s), s imaginary.

    `left` and `right` are the expansions' coefficients; the result is (..., terms, outputs, outputs).
    """
    places: dict[tuple[Powers, Powers, Powers], int] = {}
    targets, signs = [], []
    for position, powers in first.terms:
        for other_position, other_powers in second.terms:
            total = tuple(a + b for a, b in zip(powers, other_powers, strict=True))
            targets.append(places.setdefault((position, other_position, total), len(places)))
            signs.append((-1) ** sum(other_powers))
    products = torch.einsum("...aog,...bpg->...abop", left * variances[..., None, None, :], right.conj())
    products = products.flatten(-4, -3) * products.new_tensor(signs)[:, None, None]
    summed = products.new_zeros(*products.shape[:-3], len(places), *products.shape[-2:])
    return list(places), summed.index_add(-3, torch.tensor(targets, device=products.device), products)


class ClosedForm(nn.Module):
    """The integral over one sheet. `scale` and `shift` are (..., d), `variances` is (..., generators)."""

    uses_scale = True

    def forward(
        self, pairs: Pairs, context: Context, scale: Tensor, shift: Tensor | None, variances: Tensor
    ) -> Tensor:
        raise NotImplementedError

    def quadrature(self, count: int, scale: Tensor, context: Context) -> tuple[Tensor, Tensor] | None:
        """Frequencies and log weights of the measure, if it is not the Gaussian that `scale` describes."""
        return None
