r"""Fundamental solutions of quadrics, and the outputs of the sources that are made from them.

With y = x - pole and rho = y' metric y, each is G = exp(drift' y) g(rho). In n dimensions and for the power
m of the operator, with a = m - n / 2 and r = sqrt(rho):

    without screening         g = rho^a, times log(rho) if a is 0, 1, ...
    with screening kappa^2    g = r^a K_a(kappa r), times exp(s t) at the frequency s in time
    a pulse of the age tau    g = tau^(-n / 2) exp(-rho / (4 D tau) - D kappa_0^2 tau)
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import sympy as sp
import torch
from torch import Tensor, nn

from ..algebra import Source
from .macdonald import scaled_macdonald
from .polynomials import Powers, RationalFunctions, lowered, terms_of
from .symmetry import Mirror
from .tensors import exponential

_LEAST_SQUARE = 1e-80
_ABSORPTION = 1e-9  # A little of it says which way a wave runs.
_NO_RATE = sp.Dummy("rate")  # One symbol for all steady sources, so that their tables are cached.


class OutputTable(nn.Module):
    """A matrix (outputs, multipliers) of differential operators in space, by their terms."""

    def __init__(
        self, matrix: sp.MatrixBase, space: Sequence[sp.Symbol], others: Sequence[sp.Symbol]
    ) -> None:
        super().__init__()
        tables = [terms_of(sp.expand(entry), space) for entry in matrix]
        self.shape, self.orders = matrix.shape, [list(table) for table in tables]
        self.highest = max((sum(powers) for table in tables for powers in table), default=0)
        self.coefficients = RationalFunctions([c for table in tables for c in table.values()] or [0], others)

    def combined(
        self, derivative: Callable[[Powers], Tensor], variables: list[Tensor], is_real: bool
    ) -> Tensor:
        """Its action (..., N, outputs, multipliers, M) on a function with each `derivative` (..., N, M)."""
        coefficients = self.coefficients(variables)
        coefficients = coefficients.real if is_real else coefficients
        distinct = sorted({powers for own in self.orders for powers in own})
        if len(distinct) > 1 and coefficients.shape[:-1].numel() == 1:  # All nodes share one matrix.
            places = [k * len(distinct) + distinct.index(p) for k, own in enumerate(self.orders) for p in own]
            matrix = coefficients.new_zeros(len(self.orders) * len(distinct))
            matrix = matrix.index_copy(0, matrix.new_tensor(places, dtype=torch.long), coefficients.flatten())
            derivatives = torch.stack(torch.broadcast_tensors(*map(derivative, distinct)), -2)
            dtype = torch.promote_types(matrix.dtype, derivatives.dtype)
            matrix = matrix.view(-1, len(distinct)).to(dtype).expand(*derivatives.shape[:-2], -1, -1)
            return (matrix @ derivatives.to(dtype)).unflatten(-2, self.shape)
        weights = iter(coefficients.unbind(-1))
        entries = [[next(weights) * derivative(powers) for powers in own] for own in self.orders]
        zero = [] if all(entries) else [torch.zeros_like(derivative(()))]
        values = torch.broadcast_tensors(*(_total(own or zero) for own in entries))
        stacked = torch.stack(values, -2) if len(values) > 1 else values[0].unsqueeze(-2)
        return stacked.unflatten(-2, self.shape)


class Fundamental(nn.Module):
    """The solutions of one `source` at poles, as pulses if `is_pulse`.

    Args:
        source: Its quadric, power and multipliers.
        frequencies: The system's.
        time: The column of time, or None.
        params: The learned parameters.
        outputs: What is observed (outputs, fields).
        mirrors: Each adds an image of every solution.
        outgoing: The sign s of a steady wave exp(s i k r).

    Attributes:
        parts: The number of real solutions that each multiplier gives.
    """

    outgoing = 1

    def __init__(
        self,
        source: Source,
        frequencies: Sequence[sp.Symbol],
        time: int | None,
        params: Sequence[sp.Symbol],
        outputs: sp.MatrixBase,
        mirrors: Sequence[Mirror],
        outgoing: int = 1,
        is_pulse: bool = False,
    ) -> None:
        super().__init__()
        self.outgoing, self.power = outgoing, source.power
        quadric, vectors = source.quadric, sp.Matrix(source.multipliers).T
        self.space = [axis for axis in range(len(frequencies)) if axis != time]
        self.time, self.is_pulse, self.is_screened = time, is_pulse, quadric.screening != 0
        self.exponent, self.has_drift = source.power - len(self.space) / 2, any(quadric.drift)
        rate = _NO_RATE if time is None else frequencies[time]
        space = [frequencies[axis] for axis in self.space]
        scalars, pulse = [quadric.screening, quadric.diffusivity or sp.S.One], {}
        if is_pulse:
            scalars[0] = quadric.screening.xreplace({rate: 0})
            # A pulse's quadric is linear in the rate.
            pulse = {rate: sp.expand(quadric.polynomial.xreplace({rate: 0}) * quadric.diffusivity)}
        self.geometry = RationalFunctions([*quadric.metric, *quadric.drift, *scalars], [rate, *params])
        self.couplings = [[j for j, entry in enumerate(row) if entry] for row in quadric.metric.tolist()]
        is_wavy = quadric.oscillates or (time is not None and not is_pulse) or quadric.polynomial.has(sp.I)
        self.parts = 2 if is_wavy or vectors.has(sp.I) else 1
        # A learned screening may turn negative, and its real part is then still a solution.
        self.is_real = self.parts == 1 and not (self.is_screened and not is_pulse and scalars[0].has(*params))
        self.images = [
            chosen for k in range(len(mirrors) + 1) for chosen in itertools.combinations(mirrors, k)
        ]
        matrices = [vectors, *(_reflected(outputs, chosen, frequencies) * vectors for chosen in self.images)]
        self.tables: Any = nn.ModuleList(
            OutputTable(m.xreplace(pulse), space, [rate, *params]) for m in matrices
        )

    @property
    def width(self) -> int:
        return self.parts * self.tables[0].shape[1]

    def forward(self, x: Tensor, nodes: Tensor, params: Tensor, shifts: Tensor, length: Tensor) -> Tensor:
        """The outputs (..., N, outputs, multipliers, M), maybe complex, at `x`, times exp(-shifts).

        A row of `nodes` (M, space + 3) is a pole, a time, and the real and imaginary part of a frequency.
        """
        total = None
        _, *tables = self.tables  # A slice would build a new ModuleList at each call.
        for chosen, table in zip(self.images, tables, strict=True):
            planes = {mirror.axis: mirror.position for mirror in chosen}
            columns = [
                2 * planes[k] - c if k in planes else c for k, c in enumerate(x.unsqueeze(-2).unbind(-1))
            ]
            values, exponents = self.applied(table, columns, nodes, params, length)
            if exponents is not None:
                values = values * exponential(exponents - shifts)[..., None, None, :]
            total = values if total is None else total + values
        assert total is not None
        return total

    def applied(
        self, table: OutputTable, columns: Sequence[Tensor], nodes: Tensor, params: Tensor, length: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        """`table` applied to G, at coordinates (..., N, M or 1); apart from a factor, and its logarithm."""
        size = len(self.space)
        rate = torch.complex(nodes[..., -2], nodes[..., -1])
        rate = rate[..., :1] if self.time is None or self.is_pulse else rate
        variables = [rate, *params[..., None, None, :].unbind(-1)]
        geometry = self.geometry(variables).real if self.is_real else self.geometry(variables)
        metric, drift = geometry[..., : size**2].real.unbind(-1), geometry[..., size**2 : -2].unbind(-1)
        offsets = [columns[axis] - nodes[..., k] for k, axis in enumerate(self.space)]
        slopes = [
            _total([metric[size * i + j] * offsets[j] for j in own]) for i, own in enumerate(self.couplings)
        ]
        rho = offsets[0] * slopes[0]
        for offset, slope in zip(offsets[1:], slopes[1:], strict=True):
            rho = rho.addcmul(offset, slope)
        rho = rho.clamp_min(_LEAST_SQUARE) if self.exponent > 0 else rho  # These are finite at the pole.
        age = None if self.time is None else columns[self.time] - nodes[..., size]
        exponents = [each * offset for each, offset in zip(drift, offsets, strict=True) if self.has_drift]
        if self.is_pulse:
            assert age is not None
            spread = 4 * geometry[..., -1].real * torch.where(age > 0, age, 1.0)
            radial = [(age > 0) * (spread / length**2) ** (-size / 2)]
            for _ in range(table.highest):
                radial.append(-radial[-1] / spread)
            exponents.append((-rho / spread).clamp_min(-600) - geometry[..., -2] * spread / 4)
        elif self.is_screened:
            root, distance = self._root(geometry[..., -2], variables), rho.sqrt()
            radial = _screened(distance, root, self.exponent, table.highest)
            exponents.append(-root * distance)
        else:
            radial = _unscreened(rho, length, self.exponent, table.highest)
        exponents += [] if age is None or self.is_pulse else [rate * age]

        gradient = [2 * slope for slope in slopes] if table.highest else []  # That of rho.

        @cache
        def derivative(powers: Powers, order: int) -> Tensor:
            """∂^powers of exp(drift' y) times the `order`th derivative of g, less that exponential."""
            if not any(powers):
                return radial[order]
            i = next(axis for axis, power in enumerate(powers) if power)
            lower = lowered(powers, i)
            total = gradient[i] * derivative(lower, order + 1)
            for j in filter(lower.__getitem__, self.couplings[i]):
                curvature = 2 * lower[j] * metric[size * i + j]
                total = total.addcmul(curvature, derivative(lowered(lower, j), order + 1))
            return total + drift[i] * derivative(lower, order) if self.has_drift else total

        values = table.combined(lambda powers: derivative(powers, 0), variables, self.is_real)
        derivative.cache_clear()
        return values, _total(exponents) if exponents else None

    def strength(self, nodes: Tensor, params: Tensor) -> Tensor:
        """The factor (..., 1, M) on G, at the length one, for which the quadric's power gives delta."""
        size, power, exponent = len(self.space), self.power, self.exponent
        variables = [torch.complex(nodes[..., -2], nodes[..., -1]), *params[..., None, None, :].unbind(-1)]
        geometry = self.geometry(variables)
        metric = geometry[..., : size**2].real.unflatten(-1, (size, size))
        factor = (-1) ** power * torch.linalg.det(metric).sqrt() / math.pi ** (size / 2) / math.gamma(power)
        if self.is_pulse:
            return factor * geometry[..., -1].real
        if self.is_screened:
            root = self._root(geometry[..., -2].real if self.is_real else geometry[..., -2], variables)
            factor = factor * 2 ** (1 - power - size / 2) * root**-exponent
            return factor * (math.pi / 2 / root).sqrt() if exponent % 1 else factor
        if exponent >= 0 and exponent % 1 == 0:
            return factor * (-1) ** (exponent + 1) / math.gamma(exponent + 1) / 4**power
        return factor * math.gamma(-exponent) / 4**power

    def _root(self, screening: Tensor, variables: list[Tensor]) -> Tensor:
        """The root kappa whose solution decays or, where none does, runs outwards."""
        root = screening.sqrt()
        if self.is_real:
            return root
        damped = self.geometry([variables[0] + _ABSORPTION * variables[0].abs(), *variables[1:]])[..., -2]
        outward = (damped - 1j * self.outgoing * _ABSORPTION**2 * damped.abs()).sqrt()
        return torch.where((root * outward.conj()).real < 0, -root, root)


def _total(terms: Sequence[Tensor]) -> Tensor:
    return sum(terms[1:], terms[0])


def _reflected(
    outputs: sp.MatrixBase, mirrors: Sequence[Mirror], frequencies: Sequence[sp.Symbol]
) -> sp.Matrix:
    """What gives the outputs of a solution's image, when applied to the solution at the reflected point."""
    signs = [math.prod(mirror.signs[field] for mirror in mirrors) for field in range(outputs.cols)]
    return outputs.xreplace({frequencies[m.axis]: -frequencies[m.axis] for m in mirrors}) * sp.diag(*signs)


def _unscreened(rho: Tensor, length: Tensor, exponent: float, highest: int) -> list[Tensor]:
    """g and its derivatives in rho. The logarithm keeps one sign throughout the region."""
    if exponent < 0 or exponent % 1:
        found = [rho**exponent]
        for order in range(highest):
            found.append((exponent - order) * found[-1] / rho)
        return found
    logarithm = (rho / (8 * length) ** 2).log()
    if exponent == 0:
        return [logarithm, *(_unscreened(rho, length, -1, highest - 1) if highest else ())]
    power, factor, offset, found = rho**exponent, 1.0, 0.0, []
    for order in range(highest + 1):
        power = power / rho if order else power
        found.append(power * (factor * logarithm + offset if factor else offset))
        factor, offset = (exponent - order) * factor, (exponent - order) * offset + factor
    return found


def _screened(distance: Tensor, root: Tensor, exponent: float, highest: int) -> list[Tensor]:
    """g and its derivatives in rho, times exp(root * distance)."""
    z, wanted = root * distance, [abs(exponent - order) for order in range(highest + 1)]
    if exponent % 1:
        functions = dict.fromkeys((-0.5, 0.5), distance.rsqrt())
    else:
        functions = {order: scaled_macdonald(z, order) for order in range(2 if max(wanted) else 1)}
    while (top := max(functions)) < max(wanted):
        functions[top + 1] = functions[top - 1] + 2 * top / z * functions[top]
    factor, found = distance**exponent if exponent else None, []
    for order, index in enumerate(wanted):
        if order:
            factor = -root / (2 * distance) if factor is None else factor * (-root / 2) / distance
        found.append(functions[index] if factor is None else factor * functions[index])
    return found
