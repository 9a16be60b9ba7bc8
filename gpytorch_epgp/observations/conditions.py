"""Conditions at boundary points, as rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import sympy as sp
import torch
from torch import Tensor

from ..geometry import Sites
from ..geometry.window import time_axis
from ..pde import Condition, PDESystem
from ..pde.formulas import evaluate
from ..pde.materials import local_values
from ..spectral.polynomials import Powers, terms_of
from .columns import Columns
from .rows import Rows


def needed_outputs(system: PDESystem) -> list[str]:
    """The fields, and then the derivatives that the conditions on sampled places have."""
    exact = {flat.number for flat in system.built_in if system.conditions[flat.number].place.fixed}
    sampled = [condition for number, condition in enumerate(system.conditions) if number not in exact]
    return list(dict.fromkeys([*system.fields, *outputs_of(system, sampled)]))


def equation_orders(rows: Rows, outputs: sp.MatrixBase, frequencies: Sequence[sp.Symbol]) -> Tensor:
    """The highest derivative in each equation of `condition_rows`. `outputs` is the matrix of the outputs."""
    orders = [
        max((sum(powers) for entry in row for powers in terms_of(entry, frequencies)), default=0)
        for row in outputs.tolist()
    ]
    by_term = rows.weights.new_tensor(orders)[rows.entries % len(orders)]
    return by_term.new_zeros(int(rows.classes.max()) + 1).scatter_reduce(
        0, rows.classes[rows.owners], by_term, "amax"
    )


def condition_rows(
    system: PDESystem,
    condition: Condition,
    sites: Sites,
    outputs: Sequence[str],
    params: Mapping[str, float],
    like: Tensor,
) -> Rows:
    """Its real equations in terms of `outputs`, each at all `sites` in turn. The classes number those."""
    if condition.beyond is not None:
        sides = (condition, sites.points), (condition.beyond, sites.beyond)
        table = np.vstack(
            [coefficients(system, own, at, sites.normals, outputs, params) for own, at in sides]
        )
        rows = _pointwise(system, table, np.vstack([sites.points, sites.beyond]), like)
        numbers = torch.arange(len(rows), device=like.device) % len(sites.points)
        return rows.merged(numbers + len(sites.points) * rows.classes, torch.ones_like(rows.values))
    if (rule := sites.rule) is None:
        table = coefficients(system, condition, sites.points, sites.normals, outputs, params)
        return _pointwise(system, table, sites.points, like)
    count, time = len(sites.points), time_axis(system)
    points, normals = (np.tile(each, (count, 1)) for each in (rule.points, rule.normals))
    if time is not None:
        points[:, time] = sites.points[:, time].repeat(len(rule.weights))
    owners, factors = np.arange(count).repeat(len(rule.weights)), np.tile(rule.weights, count)
    if condition.is_uniform:
        points, normals = np.vstack([sites.points, points]), np.vstack([sites.normals, normals])
        owners, factors = np.tile(owners, 2), np.concatenate([factors, -factors])
    else:  # Each point takes its share of the total.
        pairs = zip(condition.values, condition.totals, strict=True)
        condition = replace(
            condition, values=tuple(v + total / float(rule.weights.sum()) for v, total in pairs)
        )
    rows = _pointwise(system, coefficients(system, condition, points, normals, outputs, params), points, like)
    equations = len(rows) // len(points)
    merged = torch.as_tensor(np.tile(owners, equations), device=like.device) + count * rows.classes
    return rows.merged(merged, like.new_tensor(np.tile(factors, equations)))


def _pointwise(system: PDESystem, table: np.ndarray, points: np.ndarray, like: Tensor) -> Rows:
    """The rows for a `table` of `coefficients` at `points`."""
    table = np.concatenate([table.real, table.imag], 1) if system.names.is_complex else table.real
    table = table[:, table.any((0, 2))].swapaxes(0, 1)
    count = table.shape[-1] - 1
    entries = torch.arange(len(points) * count, device=like.device).view(-1, count).repeat(len(table), 1)
    equations = torch.arange(len(table), device=like.device).repeat_interleave(len(points))
    weights, values = like.new_tensor(table[..., :-1]).flatten(0, 1), like.new_tensor(table[..., -1].ravel())
    return Rows.of_table(
        Columns(system.coords, count, False), like.new_tensor(points), entries, weights, values, equations
    )


def coefficients(
    system: PDESystem,
    condition: Condition,
    points: np.ndarray,
    normals: np.ndarray,
    outputs: Sequence[str],
    params: Mapping[str, float],
) -> np.ndarray:
    """For each point and equation, the complex coefficient of each output and then the value."""
    names = system.names
    local = local_values(system.materials, system.coords, points, {n: float(v) for n, v in params.items()})
    variables = {sp.Symbol(name): value for name, value in local.items()}
    variables |= zip(names.positions + names.normals, [*points.T, *normals.T], strict=True)
    table = np.zeros((len(points), len(condition.values), len(outputs) + 1), complex)
    for k, (row, value) in enumerate(zip(_terms(system, condition), condition.values, strict=True)):
        table[:, k, -1] = evaluate(value, variables)
        for name, coefficient in row.items():
            table[:, k, outputs.index(name)] = evaluate(coefficient, variables)
    if not (is_finite := np.isfinite(table).all((1, 2))).all():
        place = ", ".join(f"{value:.4g}" for value in points[~is_finite][0])
        raise ValueError(f'"{condition.text}" has no finite value at ({place}). Check its formula.')
    return table


def outputs_of(system: PDESystem, conditions: Sequence[Condition]) -> list[str]:
    """The fields and derivatives that these have."""
    sides = [*conditions, *(each.beyond for each in conditions if each.beyond is not None)]
    return list(dict.fromkeys(name for each in sides for row in _terms(system, each) for name in row))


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
