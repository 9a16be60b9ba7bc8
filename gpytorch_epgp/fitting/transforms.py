"""The conditions of diffusion from rest, after Laplace's transform: one steady problem for each rate."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..bases.contour import RateSources, source_values
from ..bases.point_fields import PointField
from ..geometry import Sites
from ..geometry.regularity import COARSE
from ..geometry.switches import switching_times
from ..kernels import ResponseKernel, SolutionMean
from ..kernels.mean import point_fields
from ..linalg.dense import require_finite
from ..observations.conditions import condition_rows
from ..observations.rows import Rows
from ..pde import PDESystem
from ..spectral.polynomials import terms_of
from ..spectral.tensors import nonzero

_RIDGE = 1e-13
_FITTED, _TESTED = (0.25, 0.75), (0.0371, 0.6180, 0.9437)  # Shares of the time between two switches.
_ROUNDING = 1e-11


class Forcing(NamedTuple):
    """What the conditions' `rows` ask of the response: `jumps` and `bends` (N, J), at `times` (J,).

    A bend is a jump of the slope in time. The point sources' own `starts` follow these times.
    """

    rows: Rows
    times: Tensor
    jumps: Tensor
    bends: Tensor
    starts: Tensor


class Solved(NamedTuple):
    """The weights (K, M, J) of K rates' sources, and the squares (K, N) of their misfits and targets."""

    weights: Tensor
    misses: Tensor
    targets: Tensor


class NotStepwise(Exception):
    """The values of a condition are not linear in time between their switches."""


class Transforms:
    """Those of a kernel whose outputs are what its conditions need, at its present parameters."""

    def __init__(self, kernel: ResponseKernel) -> None:
        self.kernel, self.layout, self.system = kernel, kernel.layout, kernel.general_system
        self.like, self.mean = kernel.raw_variance, SolutionMean(kernel, constant=False)
        self.sources = [each.to(self.like.device) for each in point_fields(kernel, is_transformed=True)]
        space = [self.system.frequencies[axis] for axis in self.layout.space]
        rows = kernel.output_matrix.tolist()
        self.orders = self.like.new_tensor(
            [max(sum(p) for e in row for p in terms_of(e, space)) for row in rows]
        )

    def forcing(self, sites: Mapping[int, Sites], is_tested: bool = False) -> Forcing:
        """That at `sites`, by the number of their condition. `is_tested` may raise `NotStepwise`."""
        params = {name: float(value) for name, value in self.kernel.params.items()}
        times = switching_times(self.layout, [self.system.conditions[k] for k in sites], params)
        lengths = np.diff(times, append=self.layout.core[1, self.layout.time])

        def values_at(share: float) -> tuple[Rows, Tensor]:
            rows = [self._rows_at(sites, time, params) for time in times + share * lengths]
            return rows[0], torch.stack([each.values for each in rows], 1)

        (rows, early), (_, late) = map(values_at, _FITTED)
        changes = (late - early) / (_FITTED[1] - _FITTED[0])
        firsts, slopes = early - _FITTED[0] * changes, changes / self.like.new_tensor(lengths)
        for share in _TESTED if is_tested else ():
            gaps = values_at(share)[1] - firsts - share * changes
            if gaps.abs().max() > _ROUNDING * (early.abs() + late.abs()).max():
                raise NotStepwise
        jumps = firsts - (firsts + changes).roll(1, 1).index_fill(1, rows.classes.new_zeros(1), 0)
        bends = slopes.diff(dim=1, prepend=0 * slopes[:, :1])
        starts = self.like.new_tensor([each.start(self.kernel.params.stacked()) for each in self.sources])
        return Forcing(rows, self.like.new_tensor(times), jumps, bends, starts)

    def _rows_at(self, all_sites: Mapping[int, Sites], time: float, params: Mapping[str, float]) -> Rows:
        """The conditions at one time, less the particular solution."""
        parts, is_time = [], np.arange(len(self.system.coords)) == self.layout.time
        for number, sites in all_sites.items():
            points, beyond = (np.where(is_time, time, each) for each in (sites.points, sites.beyond))
            then, condition = sites._replace(points=points, beyond=beyond), self.system.conditions[number]
            parts.append(condition_rows(self.system, condition, then, self.kernel.outputs, params, self.like))
        rows = Rows.joined(parts)
        return rows.less(self.kernel.by_material(self.mean.smooth_part, rows.x))

    def wavenumbers(self, rates: Tensor, piece: int) -> Tensor:
        """One over the depth (K,) to which each rate diffuses."""
        assert (fundamental := self.kernel.response.fundamental) is not None
        geometry = fundamental.geometry([rates, *self.params_in(piece).unbind(-1)])
        return (geometry[:, -2].abs() * geometry[:, 0].abs()).sqrt()

    def params_in(self, piece: int) -> Tensor:
        params = self.kernel.params.stacked()
        return params[self.kernel.pieces[piece].slots] if self.kernel.pieces else params

    def shifts(self, poles: RateSources) -> Tensor:
        assert self.kernel.response.fundamental is not None
        return poles.shifts(self.kernel.response.fundamental, self.params_in(poles.piece))

    def row_factors(self, sites: Mapping[int, Sites], rows: Rows, wavenumbers: Tensor) -> Tensor:
        """Each row's share of the boundary, over its size for a field of size one: (K, N)."""
        areas, details, smallness = (
            per_row(sites, self.system, name, self.like) for name in ("areas", "scales", "smallness")
        )
        shares, orders = areas / smallness, self.orders[rows.entries % len(self.orders)]
        slopes = wavenumbers.unsqueeze(-1) + 1 / self.layout.length / (details / COARSE).clamp_max(1)
        sizes = torch.zeros_like(slopes).index_add(
            1, rows.owners, rows.weights.abs() * slopes[:, rows.owners] ** orders
        )
        return (shares / shares.sum()).sqrt() / nonzero(sizes)

    def solve(self, forcing: Forcing, factors: Tensor, rates: Tensor, poles: Sequence[RateSources]) -> Solved:
        """The least-squares fit of the sources of each of these `rates` (K,)."""
        by_rate = rates[:, None, None]
        targets = [(forcing.jumps + forcing.bends / by_rate) / by_rate]
        targets += [-self._of_source(each, forcing.rows, rates) for each in self.sources]
        right = torch.cat(targets, -1) * factors.unsqueeze(-1)
        matrix = torch.cat([self._of_poles(each, forcing.rows) for each in poles], -1) * factors.unsqueeze(-1)

        require_finite(matrix.abs())
        sizes, count = nonzero(matrix.norm(dim=1, keepdim=True)), matrix.shape[-1]
        ridge = torch.full_like(matrix[:, 0], _RIDGE).diag_embed()
        padded = nn.functional.pad(right, (0, 0, 0, count))
        weights = (
            torch.linalg.lstsq(torch.cat([matrix / sizes, ridge], 1), padded, driver="gels").solution
            / sizes.mT
        )
        return Solved(
            weights, (right - matrix @ weights).abs().square().sum(-1), right.abs().square().sum(-1)
        )

    def _of_source(self, source: PointField, rows: Rows, rates: Tensor) -> Tensor:
        """The rows (K, N, 1) of a point source's transform."""
        values = self.kernel.by_material(lambda x, params, _: source.transform(x, params, rates), rows.x)
        return _sums(rows, values).T.unsqueeze(-1)

    def _of_poles(self, poles: RateSources, rows: Rows) -> Tensor:
        """The rows (K, N, M) of the sources of one piece."""
        kernel = self.kernel
        assert kernel.response.fundamental is not None
        inside = kernel.pieces[poles.piece].holds(rows.x) if kernel.pieces else slice(None)
        params = self.params_in(poles.piece)
        own = source_values(
            kernel.response.fundamental, rows.x[inside], poles.nodes, self.shifts(poles), params
        )
        values = own.new_zeros(len(rows.x), *own.shape[1:])
        values[inside] = own
        return _sums(rows, values).unflatten(1, (poles.num_rates, -1)).transpose(0, 1)


def per_row(all_sites: Mapping[int, Sites], system: PDESystem, name: str, like: Tensor) -> Tensor:
    """An attribute of the sites, for each of their rows."""
    parts = (np.tile(getattr(own, name), len(system.conditions[k].values)) for k, own in all_sites.items())
    return like.new_tensor(np.concatenate(list(parts)))


def _sums(rows: Rows, values: Tensor) -> Tensor:
    """The rows (N, M) of complex outputs (points, outputs, M)."""
    table = torch.view_as_real(values.flatten(0, 1)).flatten(1)
    return torch.view_as_complex(rows.of(table).unflatten(1, (-1, 2)))
