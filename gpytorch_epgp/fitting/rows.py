"""Conditions at boundary points, as rows of a least-squares problem for a dictionary's weights."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import sympy as sp
import torch
from torch import Tensor

from ..geometry import Sites
from ..kernels import RegionKernel, SolutionMean
from ..linalg.chunks import spans
from ..pde import Condition, PDESystem
from ..pde.formulas import evaluate
from ..spectral.polynomials import Powers, terms_of
from ..spectral.tensors import nonzero

_CHUNK_ENTRIES = 2**22
_COARSE = 0.25  # Of the region. On finer detail a derivative's misfit acts as a source, and counts for more.


class Rows(NamedTuple):
    """`matrix @ weights = targets`, for weights of variance one, with rows of about unit mean square.

    Attributes:
        sizes: What the targets would be if nothing in them cancelled.
        numbers: The condition of each row.
        owners: The cell or corner of each row.
        shares: The squared weight that each row was given. They add up to one.
    """

    matrix: Tensor
    targets: Tensor
    sizes: Tensor
    numbers: Tensor
    owners: Tensor
    shares: Tensor

    def misfit(self, weights: Tensor) -> float:
        return float((self.targets - self.matrix @ weights).norm())


def needed_outputs(system: PDESystem) -> list[str]:
    """The fields, and then the derivatives that the conditions on sampled places have."""
    exact = {flat.number for flat in system.built_in if system.conditions[flat.number].place.fixed}
    jets = (
        jet
        for number, condition in enumerate(system.conditions)
        for row in _terms(system, condition)
        for jet in row
        if number not in exact
    )
    return list(dict.fromkeys([*system.fields, *(_text(system, *jet) for jet in jets)]))


def condition_rows(kernel: RegionKernel, mean: SolutionMean, sites: Mapping[int, Sites]) -> Rows:
    """Those at `sites`, at the kernel's present parameters. Its outputs are `needed_outputs`."""
    deviations = kernel.labels()[1].sqrt()
    parts = [
        part
        for number, own in sites.items()
        if len(own.areas)
        for part in _rows(kernel, mean, number, own, deviations)
    ]
    if not parts:
        none = deviations[:0]
        return Rows(none.outer(deviations), none, none, none.long(), none.long(), none)
    matrix, targets, sizes, numbers, owners, shares = map(torch.cat, zip(*parts, strict=True))
    weights = (shares / shares.sum()).sqrt()
    return Rows(
        matrix.mul_(weights.unsqueeze(-1)), targets * weights, sizes * weights, numbers, owners, weights**2
    )


def _rows(
    kernel: RegionKernel, mean: SolutionMean, number: int, sites: Sites, deviations: Tensor
) -> Iterator[Rows]:
    """Each real row of one condition, divided by its deviation under the prior."""
    system, condition = kernel.general_system, kernel.general_system.conditions[number]
    points, (coefficients, values) = deviations.new_tensor(sites.points), _numbers(kernel, condition, sites)
    matrix = points.new_empty(len(points), values.shape[1], len(deviations))
    variances = torch.empty_like(values)
    step = max(1, _CHUNK_ENTRIES // len(deviations) // kernel.num_outputs)
    for rows in spans(len(points), step):
        features = kernel.dictionary_at(points[rows]).mul_(deviations)
        matrix[rows] = (
            coefficients[rows] * features if kernel.num_outputs == 1 else coefficients[rows] @ features
        )
        variances[rows] = (coefficients[rows].square() * features.norm(dim=-1).square().unsqueeze(1)).sum(-1)
    known = coefficients * mean(points).reshape(len(points), 1, -1)
    # Beside a wall the prior has next to no deviation, and nearer to a corner than its poles too little.
    order = max((sum(powers) for row in _terms(system, condition) for _, powers in row), default=0)
    areas, details = points.new_tensor(sites.areas), points.new_tensor(sites.scales).unsqueeze(-1)
    least = _median(variances, areas).sqrt() * (_median(details, areas) / details).clamp_min(1) ** order
    scales = nonzero(variances.sqrt().maximum(least))
    shares = areas / (details[:, 0] / _COARSE).clamp_max(1) if order else areas
    owners = torch.as_tensor(sites.owners, device=points.device)
    for k, scale in enumerate(scales.T):
        if coefficients[:, k].any() or values[:, k].any():
            targets = values[:, k] - known[:, k].sum(-1)
            sizes = values[:, k].abs() + known[:, k].abs().sum(-1)
            own = matrix[:, k].div_(scale.unsqueeze(-1))
            yield Rows(own, targets / scale, sizes / scale, torch.full_like(owners, number), owners, shares)


def _median(values: Tensor, areas: Tensor) -> Tensor:
    """That of each column, by area: most points crowd into the corners."""
    ordered, order = values.sort(0)
    places = (areas[order].cumsum(0) < areas.sum() / 2).sum(0, keepdim=True)
    return ordered.gather(0, places.clamp_max(len(areas) - 1))


def _numbers(kernel: RegionKernel, condition: Condition, sites: Sites) -> tuple[Tensor, Tensor]:
    """The real coefficients (N, rows, outputs) and values (N, rows)."""
    system, names = kernel.general_system, kernel.general_system.names
    variables = {sp.Symbol(name): float(value) for name, value in kernel.params.items()}
    variables |= zip(names.positions + names.normals, [*sites.points.T, *sites.normals.T], strict=True)
    table = np.zeros((len(sites.points), len(condition.values), kernel.num_outputs + 1), complex)
    for k, (row, value) in enumerate(zip(_terms(system, condition), condition.values, strict=True)):
        table[:, k, -1] = evaluate(value, variables)
        for jet, coefficient in row.items():
            table[:, k, kernel.outputs.index(_text(system, *jet))] = evaluate(coefficient, variables)
    if not (is_finite := np.isfinite(table).all((1, 2))).all():
        place = ", ".join(f"{value:.4g}" for value in sites.points[~is_finite][0])
        raise ValueError(f'"{condition.text}" has no finite value at ({place}). Check its formula.')
    parts = np.concatenate([table.real, table.imag], 1) if names.is_complex else table.real
    real = torch.as_tensor(parts, device=kernel.raw_variance.device)
    return real[..., :-1], real[..., -1]


def _terms(system: PDESystem, condition: Condition) -> list[dict[tuple[int, Powers], sp.Expr]]:
    """For each row, the coefficient of each derivative of each field."""
    return [
        {
            (j, powers): c
            for j, entry in enumerate(row)
            for powers, c in terms_of(entry, system.frequencies).items()
        }
        for row in condition.operator
    ]


def _text(system: PDESystem, field: int, powers: Powers) -> str:
    steps = [f"{name}, {power}" for name, power in zip(system.coords, powers, strict=True) if power]
    return f"diff({system.fields[field]}, {', '.join(steps)})" if steps else system.fields[field]
