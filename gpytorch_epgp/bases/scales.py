"""The box and the field sizes that measurements suggest."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import sympy as sp
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from ..linalg.dense import identity
from ..observations.measurements import Observations
from ..observations.sensor_columns import SensorColumns
from ..pde import Wall
from ..spectral.frame import Context
from ..spectral.measures import gaussian_nodes
from ..spectral.polynomials import RationalFunctions
from ..spectral.sheet import Sheet

_PROBED_SENSORS = 200


class Sizes(NamedTuple):
    """Typical sizes: of the fields, of the outputs, and of each class of readings.

    Attributes:
        is_read: Which outputs the measurements see.
    """

    fields: Tensor
    outputs: Tensor
    readings: Tensor
    is_read: Tensor


def kind_responses(data: Observations, unit: Tensor) -> Tensor:
    """The mean square (kinds, outputs) that each kind of sensor reads of each output of size one."""
    assert isinstance(columns := data.columns, SensorColumns)
    found = []
    for kind in range(columns.num_outputs):
        own = data.x[data.observed][data.outputs == kind]
        responses = columns.responses(own[:: 1 + len(own) // _PROBED_SENSORS], unit)
        found.append(responses.sum(0) / max(len(responses), 1))
    return torch.stack(found)


def output_squares(squares: Tensor, responses: Tensor, natural: Tensor) -> Tensor:
    """The outputs' mean squares, or NaN, from those of each kind of sensor and their `natural` sizes."""
    shares = responses * natural.square()
    log_ratios = (squares / shares.sum(1)).log()
    votes = shares / shares.sum(1, keepdim=True)
    is_known = log_ratios.isfinite()
    return natural.square() * (log_ratios[is_known] @ votes[is_known] / votes[is_known].sum(0)).exp()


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
