"""The box, the field sizes and the level of detail that measurements suggest."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import sympy as sp
import torch
from linear_operator.utils.errors import NanError, NotPSDError
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from ..linalg import ExactDenseOperator
from ..linalg.dense import identity
from ..pde import Wall
from ..spectral.frame import Context
from ..spectral.measures import gaussian_nodes
from ..spectral.polynomials import RationalFunctions
from ..spectral.sheet import Sheet
from .inputs import Observations

# More measurements than this add little to a rough choice of scales.
SCAN_ROWS = 600
# A weak prior, in nats per e-fold of noise above the data's size: what cannot be told apart counts as signal.
NOISE_AVERSION = 3.0


def bounding_box(coordinates: Tensor, walls: Sequence[Wall] = ()) -> Tensor:
    """The box (2, n) around the points, with a margin where scattered ones stop short of their region."""
    tight = torch.stack([coordinates.amin(0), coordinates.amax(0)])
    is_lone = (coordinates.unsqueeze(0) == tight.unsqueeze(1)).sum(1) == 1
    widths = tight[1] - tight[0]
    box = tight + is_lone * widths * min(0.1, 4 / len(coordinates)) * tight.new_tensor([[-1.0], [1.0]])
    for wall in walls:
        side = int(wall.position >= coordinates[:, wall.axis].mean())
        edge, width = float(tight[side, wall.axis]), float(widths[wall.axis])
        # The region ends at a wall, but one further off than the data is wide says nothing of its scales.
        if not width or abs(wall.position - edge) <= width:
            box[side, wall.axis] = (max if side else min)(wall.position, edge)
    return box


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
        RationalFunctions(list(matrix), symbols, matrix.shape).cpu().magnitude(values)
        for matrix in (equations, outputs)
    )
    rows, fields = terms.nonzero().T
    design = torch.cat(
        [identity(size, terms)[i] for size, i in zip(terms.shape, (rows, fields), strict=True)],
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
    operator, best = ExactDenseOperator(covariance / level), Profile(math.inf, 1.0, 1.0)
    for ratio in (3, 0.3, 3e-2, 3e-3, 1e-4, 3e-6, 1e-7, 3e-9, 1e-10):
        if ratio < least_noise or not 0 < level < math.inf:
            break
        try:
            quadratic, log_determinant = operator.add_jitter(ratio).inv_quad_logdet(values, logdet=True)
        except (NotPSDError, NanError):
            break
        power = float(quadratic) / len(values) or 1.0
        loss = (len(values) * (math.log(2 * math.pi * power) + 1) + float(log_determinant)) / 2
        loss += NOISE_AVERSION * math.log1p(power * ratio)
        if loss > best.loss:
            break
        best = Profile(loss, power / level, power * ratio)
    return best


def best_spread(profile_at: Callable[[float], Profile], has_frequencies: bool) -> tuple[float, Profile]:
    """Double the spread of the frequencies for as long as the evidence may still rise."""
    best, chosen = Profile(math.inf, 1.0, 1.0), 0
    for step in range(16 if has_frequencies else 1):
        profile = profile_at(2.0 ** (step - 1))
        # A tie means that the data looks like noise so far, or cannot tell.
        if profile.loss < best.loss - 0.5:
            best, chosen = profile, step
        elif step > chosen + (1 if best.noise < 0.3 else 5):
            break
    return 2.0 ** (chosen - 1), best


def neighbour_correlation(points: Tensor, values: Tensor) -> float:
    """That of each value with its neighbour's: the nearest point, or the row before, whichever is higher."""
    distances = torch.cdist(points - points[0], points - points[0]).fill_diagonal_(math.inf)
    neighbours = torch.stack([values[distances.argmin(1)], values.roll(1)])
    return float(torch.cosine_similarity(neighbours, values, eps=1e-300).max())
