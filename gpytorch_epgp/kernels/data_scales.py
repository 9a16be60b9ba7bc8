"""The box, the field sizes and the level of detail that measurements suggest."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import sympy as sp
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from ..spectral.frame import Context
from ..spectral.measures import gaussian_nodes
from ..spectral.polynomials import RationalFunctions
from ..spectral.sheet import Sheet
from .inputs import Observations

# More measurements than this add little to a rough choice of scales.
SCAN_ROWS = 600
# A weak prior, in nats per e-fold of noise above the data's size: what cannot be told apart counts as signal.
NOISE_AVERSION = 3.0


def bounding_box(coordinates: Tensor) -> Tensor:
    """The box (2, n) around the points, with a margin where scattered ones stop short of their region."""
    box = torch.stack([coordinates.amin(0), coordinates.amax(0)])
    is_lone = (coordinates.unsqueeze(0) == box.unsqueeze(1)).sum(1) == 1
    margin = (box[1] - box[0]) * min(0.1, 4 / len(coordinates))
    return box + is_lone * margin * box.new_tensor([[-1.0], [1.0]])


def natural_sizes(
    equations: sp.MatrixBase,
    outputs: sp.MatrixBase,
    symbols: Sequence[sp.Symbol],
    sheets: Sequence[Sheet],
    context: Context,
    measured: Tensor,
) -> tuple[Tensor, Tensor]:
    """Typical sizes of the fields and of the outputs, given the outputs' RMS `measured` (NaN if unknown).

    The equations fix the fields' ratios, since their terms balance at a typical frequency: E is about cB. So
    fields that were not measured, or happen to vanish, still get a size in their own units.
    """
    params = (
        context.params.reshape(-1, len(symbols) - len(context.unit))[0]
        if context.params.numel()
        else context.params
    )
    values = [*_typical_point(sheets, context.unit, params).cpu().unbind(), *params.cpu().unbind()]
    terms, readings = (
        RationalFunctions(list(matrix), symbols, matrix.shape).magnitude(values)
        for matrix in (equations, outputs)
    )
    rows, fields = terms.nonzero().T
    design = torch.cat(
        [torch.eye(size, dtype=terms.dtype)[i] for size, i in zip(terms.shape, (rows, fields), strict=True)],
        1,
    )
    sizes = (torch.linalg.pinv(design) @ -terms[rows, fields].log())[len(terms) :].exp()
    ratios = measured.cpu() / (readings * sizes).norm(dim=1)
    coupled = (terms > 0).double()
    count, groups = connected_components((coupled.T @ coupled).numpy())
    for group in range(count):
        members = torch.from_numpy(groups == group)
        seen = ratios[(readings[:, members] > 0).any(1) & (ratios > 0)]
        if len(seen):
            sizes[members] *= seen.square().mean().sqrt()
    typical = (readings * sizes).norm(dim=1)
    return sizes.to(measured.device), torch.where(typical > 0, typical, 1.0).to(measured.device)


def _typical_point(sheets: Sequence[Sheet], unit: Tensor, params: Tensor) -> Tensor:
    """The size (n,) of the exponents of solutions that vary on the scale of the box."""
    sizes = []
    for sheet in sheets:
        frequencies = 2 * gaussian_nodes(9, sheet.dimension)[0].to(unit.device) * sheet.frequency_unit(unit)
        sizes.append(sheet.points(1j * frequencies, params).abs().flatten(0, 1).median(0).values)
    largest = torch.stack(sizes).nan_to_num(0, 0).amax(0)
    return torch.where(largest > 0, largest, 1 / unit)


class Profile(NamedTuple):
    """The negative log evidence of y ~ N(0, amplitude * K + noise * I) at its best amplitude and noise."""

    loss: float
    amplitude: float
    noise: float


def profile_evidence(
    covariance: Tensor, data: Observations, sizes: Tensor, least_noise: float = 1e-10
) -> Profile:
    """Profile a dense `covariance` of all rows of `data`. The noise is relative to the squared `sizes`."""
    weights = 1 / sizes[data.outputs]
    covariance = covariance.double()[data.observed][:, data.observed] * weights * weights.unsqueeze(-1)
    values, level = (data.values * weights).unsqueeze(-1), float(covariance.diagonal().mean())
    best = Profile(math.inf, 1.0, 1.0)
    for ratio in (3, 0.3, 3e-2, 3e-3, 1e-4, 3e-6, 1e-7, 3e-9, 1e-10):
        if ratio < least_noise or not 0 < level < math.inf:
            break
        factor, failed = torch.linalg.cholesky_ex(
            covariance / level + ratio * torch.eye(len(values)).to(values)
        )
        if failed:
            break
        power = float(torch.linalg.solve_triangular(factor, values, upper=False).square().mean()) or 1.0
        loss = len(values) / 2 * (math.log(2 * math.pi * power) + 1) + float(factor.diagonal().log().sum())
        loss += NOISE_AVERSION * math.log1p(power * ratio)
        if loss > best.loss:
            break
        best = Profile(loss, power / level, power * ratio)
    return best
