"""Conditions at boundary points, as rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import sympy as sp
import torch
from torch import Tensor

from ..geometry import Sites
from ..pde import Condition, PDESystem
from ..pde.formulas import evaluate
from ..spectral.polynomials import Powers, terms_of
from .columns import Columns
from .rows import Rows


def needed_outputs(system: PDESystem) -> list[str]:
    """The fields, and then the derivatives that the conditions on sampled places have."""
    exact = {flat.number for flat in system.built_in if system.conditions[flat.number].place.fixed}
    sampled = [condition for number, condition in enumerate(system.conditions) if number not in exact]
    derivatives = [name for condition in sampled for row in _terms(system, condition) for name in row]
    return list(dict.fromkeys([*system.fields, *derivatives]))


def equation_orders(rows: Rows, outputs: sp.MatrixBase, frequencies: Sequence[sp.Symbol]) -> Tensor:
    """The highest derivative in each equation of `condition_rows`. `outputs` is the matrix of the outputs."""
    orders = [
        max((sum(powers) for entry in row for powers in terms_of(entry, frequencies)), default=0)
        for row in outputs.tolist()
    ]
    by_term = rows.weights.new_tensor(orders)[rows.entries % len(orders)] * (rows.weights != 0)
    return by_term.view(-1, len(rows.x) * by_term.shape[1]).amax(1)


def condition_rows(
    system: PDESystem,
    condition: Condition,
    sites: Sites,
    outputs: Sequence[str],
    params: Mapping[str, float],
    like: Tensor,
) -> Rows:
    """Its real equations in terms of `outputs`, each at all `sites` in turn. The classes number those."""
    table = _numbers(system, condition, sites, outputs, params)
    table = table[:, table.any((0, 2))].swapaxes(0, 1)
    coefficients, values = table[..., :-1], table[..., -1]
    # Each equation lists the outputs that it has first, and as many in all as the longest.
    is_used = coefficients.any(1, keepdims=True)
    used = np.argsort(~is_used, axis=-1, kind="stable")[..., : is_used.sum(-1).max(initial=1)]
    entries = len(outputs) * np.arange(len(sites.points))[:, None] + used
    equations = np.repeat(np.arange(len(table)), len(sites.points))
    return Rows(
        Columns(system.coords, len(outputs), False),
        like.new_tensor(sites.points),
        torch.arange(len(sites.points), device=like.device),
        torch.as_tensor(entries, device=like.device).flatten(0, 1),
        like.new_tensor(np.take_along_axis(coefficients, used, -1)).flatten(0, 1),
        like.new_tensor(values.ravel()),
        torch.as_tensor(equations, device=like.device),
    )


def _numbers(
    system: PDESystem, condition: Condition, sites: Sites, outputs: Sequence[str], params: Mapping[str, float]
) -> np.ndarray:
    """For each site and real equation, the coefficient of each output and then the value."""
    names = system.names
    variables = {sp.Symbol(name): float(value) for name, value in params.items()}
    variables |= zip(names.positions + names.normals, [*sites.points.T, *sites.normals.T], strict=True)
    table = np.zeros((len(sites.points), len(condition.values), len(outputs) + 1), complex)
    for k, (row, value) in enumerate(zip(_terms(system, condition), condition.values, strict=True)):
        table[:, k, -1] = evaluate(value, variables)
        for name, coefficient in row.items():
            table[:, k, outputs.index(name)] = evaluate(coefficient, variables)
    if not (is_finite := np.isfinite(table).all((1, 2))).all():
        place = ", ".join(f"{value:.4g}" for value in sites.points[~is_finite][0])
        raise ValueError(f'"{condition.text}" has no finite value at ({place}). Check its formula.')
    return np.concatenate([table.real, table.imag], 1) if names.is_complex else table.real


def _terms(system: PDESystem, condition: Condition) -> list[dict[str, sp.Expr]]:
    """For each equation, the coefficient of each derivative of each field."""
    return [
        {
            _text(system, field, powers): coefficient
            for field, entry in enumerate(row)
            for powers, coefficient in terms_of(entry, system.frequencies).items()
        }
        for row in condition.operator
    ]


def _text(system: PDESystem, field: int, powers: Powers) -> str:
    steps = [f"{name}, {power}" for name, power in zip(system.coords, powers, strict=True) if power]
    return f"diff({system.fields[field]}, {', '.join(steps)})" if steps else system.fields[field]
