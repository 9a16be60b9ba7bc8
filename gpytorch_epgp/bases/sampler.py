"""Drawing the nodes that stand for a measure, where they matter most: ridge leverage score sampling."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..spectral.frame import Context
from ..spectral.measures import unit_cube_nodes
from .families import Extent, Family, Nodes

_SCALES, _DIRECTIONS = 28, (1, 2, 16, 36, 64)  # Boxes of the unit cube, the latter by a family's dimension.
_SUBSCALES = 4  # The density along the scale is interpolated this much finer.
_OSCILLATING = 1e-7  # Real parts below this share of the exponent are rounding.
_EVANESCENT_CELLS = 0.2  # Evanescent waves reach only this share of the box.
# Candidates for each node wanted. More are drawn while a measure is too narrow for them to fill its share.
_POOL_SIZES, _FILLED = (1, 2, 5), 0.7
_BARE_NODES_PER_CELL = 2.5  # With fewer, the nodes cannot even span the cells.
_POWERS = (0.5, 0.6, 0.7, 0.8, 0.9, 1.0)  # Of the leverage. The first that the budget allows is taken.
_LENIENCE = 3  # Thinning makes nodes uneven, so a first pool loses only those this much too many.
_NODES_PER_CELL = 6.0  # With fewer, random features lose noticeably to the integral.
_GAIN_POINTS = 8  # Inside the box, and as many of its corners.
_LEAST_FEATURES = 200  # So many cost next to nothing.


class Pool(NamedTuple):
    """M nodes, sorted by family and sector, and padded with zeros to the largest dimension."""

    families: Tensor  # (M,)
    sectors: Tensor  # (M,): which coefficients of the measure apply
    nodes: Tensor  # (M, d)
    exponents: Tensor  # (M, n): as `Density` takes them
    growths: Tensor  # (M,): likewise
    log_powers: Tensor  # (M,): the mean square over the box, of a solution that is one where it is largest
    log_weights: Tensor  # (M,): the measure before any coefficient acts
    cells: Tensor  # (M,): how many independent solutions in the box the node stands for
    boxes: Tensor  # (M,): where in its family's unit cube it lies

    def select(self, index: Tensor) -> Pool:
        index = index.nonzero()[:, 0] if index.dtype == torch.bool else index  # One wait for the device.
        return Pool(*(each[index] for each in self))


class Lines(NamedTuple):
    """Single `nodes` (M, d) of the family with this `number`, with `variances` (M,) of their own."""

    number: int
    nodes: Tensor
    variances: Tensor


def sector_numbers(families: Sequence[Family]) -> list[tuple[int, int, int]]:
    """Each family's sectors: the solutions that only oscillate, that fall, and that rise across the box."""
    numbers: dict[object, int] = {}
    keys = [
        (k if each.variety is None else each.variety, (k, "falls"), (k, "rises"))
        for k, each in enumerate(families)
    ]
    return [tuple(numbers.setdefault(key, len(numbers)) for key in own) for own in keys]  # type: ignore[misc]


class Sampler:
    """Draws nodes from families, for one box and one value of the parameters.

    Attributes:
        pilot: One node in each box of each family's unit cube. It shows where a measure lies.
        offsets: Added to the log weights of each sector.
    """

    def __init__(self, families: Sequence[Family], extent: Extent, context: Context, seed: int) -> None:
        self.families, self.extent, self.context = families, extent, context
        self.sectors, self.generator = sector_numbers(families), torch.Generator().manual_seed(seed)
        self.grids = [_grid(family.dimension) for family in families]
        self.pilot = self._pool(
            [extent.lengths.new_ones(math.prod(grid)) for grid in self.grids], merge=False
        )[0]
        if not len(self.pilot.families) and extent.is_open is not None and extent.is_open.any():
            raise ValueError("No solution but a constant stays bounded on all of this region. Bound it.")
        self.offsets = extent.lengths.new_zeros(1 + max(map(max, self.sectors)))
        self.widths = extent.lengths.new_tensor([family.width for family in families])

    def normalise(self, measure: Callable[[Pool], Tensor]) -> None:
        """Shift the weights, so that under the log variances `measure` each sector has its family's share."""
        totals = torch.zeros_like(self.offsets).index_add(0, self.pilot.sectors, measure(self.pilot).exp())
        shares = torch.zeros_like(totals)
        for family, sectors in zip(self.families, self.sectors, strict=True):
            shares[list(sectors)] = family.share
        self.offsets = (shares / (shares @ (totals > 0).to(totals)) / (totals + 1e-3 * totals.max())).log()

    def drop(self, family: Family) -> None:
        self.offsets[list(self.sectors[list(self.families).index(family)])] = -math.inf

    def shifted(self, pool: Pool) -> Pool:
        pool = pool._replace(log_weights=pool.log_weights + self.offsets[pool.sectors])
        return pool.select(pool.log_weights.isfinite())

    def draw(
        self,
        measure: Callable[[Pool], Tensor],
        most_features: float,
        rows: int,
        noise: float,
        oversampling: float = 1.0,
    ) -> Pool:
        """As many nodes as `rows` measurements of variance `noise` can use, for log variances `measure`.

        A cell gets nodes as the square root of its leverage: a hedge against a measure yet to be learned.
        """

        def wanted(pool: Pool) -> Tensor:
            widths = self.widths[pool.families]
            levels = measure(pool) + pool.log_powers - pool.cells.log() + math.log(rows / noise)
            leverages = _leverages(levels, pool.cells * widths, rows)
            # A long tail must not take the nodes that the resolved cells need.
            hedged = pool.cells * leverages ** leverages.new_tensor(_POWERS).unsqueeze(-1)
            is_short = _BARE_NODES_PER_CELL * hedged[:-1] @ widths > most_features
            needed = hedged[is_short.sum()]
            if rows > most_features and _BARE_NODES_PER_CELL * needed @ widths > most_features:
                # Spread thinly, nodes would ring. Fill the strongest band, and leave the rest to the noise.
                order = levels.argsort(descending=True)
                needed[
                    order[(needed * widths)[order].cumsum(0) * _BARE_NODES_PER_CELL > most_features][1:]
                ] = 0
            features = float(needed @ widths)
            return needed * (
                min(max(oversampling * _NODES_PER_CELL * features, _LEAST_FEATURES), most_features) / features
            )

        pool = self.shifted(self.pilot)
        needed = wanted(pool)
        for size in _POOL_SIZES:
            counts = []
            for number, grid in enumerate(self.grids):
                (own,) = (pool.families == number).nonzero(as_tuple=True)
                table = needed.new_zeros(math.prod(grid)).index_add(0, pool.boxes[own], size * needed[own])
                counts.append(_blurred(table.reshape(grid)).flatten())
            pool, repeats = self._pool(counts)
            pool = self.shifted(pool)
            needed = wanted(pool)
            if repeats or needed.clamp_max(1).sum() > _FILLED * needed.sum():
                break
        is_single = needed.new_tensor([not each.dimension for each in self.families])[pool.families]
        return _thinned(pool, needed * (_LENIENCE if size == 1 else 1) + is_single)

    def _pool(self, counts: Sequence[Tensor], merge: bool = True) -> tuple[Pool, bool]:
        """Quasi-random nodes, about `counts` of them in each box of each family; and whether any repeat."""
        parts, repeats = [], False
        for number, family in enumerate(self.families):
            count = round(float(counts[number].sum())) if family.dimension else 1
            if not count:
                continue
            cube, boxes, shares = self._warped(count, counts[number].reshape(self.grids[number]) + 1e-300)
            nodes, volumes, cells = family.nodes(cube, self.extent)
            volumes, cells = (
                volumes * shares,
                cells * shares * (_EVANESCENT_CELLS if family.is_evanescent else 1),
            )
            if merge and family.dimension and len(nodes[:, 0].unique()) < len(nodes):
                nodes, inverse = nodes.unique(dim=0, return_inverse=True)
                volumes, cells = (
                    nodes.new_zeros(len(nodes)).index_add(0, inverse, v) for v in (volumes, cells)
                )
                boxes, repeats = boxes[: len(nodes)], True
            parts.append(self._described(number, Nodes(nodes, volumes, cells), boxes))
        return _in_order(parts), repeats

    def _described(self, number: int, drawn: Nodes, boxes: Tensor) -> Pool:
        """The nodes of the family with this `number`, with all that a measure needs to know of them."""
        family, extent, nodes = self.families[number], self.extent, drawn.nodes
        exponents = family.exponents(nodes, self.context) * extent.lengths
        rates = exponents.real.abs()
        log_powers = self._log_gains(family, nodes) - (4 * rates * extent.sides).log1p().sum(-1)
        exponents = exponents * (1 + exponents.abs()) ** (rates.new_tensor(extent.powers) - 1)
        real, imag = exponents.real.square().sum(-1), exponents.imag.square().sum(-1)
        oscillates = real <= _OSCILLATING**2 * imag

        # These weights give each octave the same variance.
        log_weights = drawn.volumes.log() - family.dimension / 2 * (real + imag).log1p()
        log_weights = log_weights.masked_fill(oscillates & family.is_evanescent, -math.inf)
        if extent.is_open is not None:
            outward = torch.stack([-exponents.real, exponents.real], 1) * extent.is_open
            log_weights[outward.amax((1, 2)) > _OSCILLATING * (real + imag).sqrt()] = -math.inf

        rises = exponents.real.sum(-1) > 0
        sectors = boxes.new_tensor(self.sectors[number])[~oscillates * (1 + rises)]
        width = max(each.dimension for each in self.families)
        padded = torch.nn.functional.pad(nodes, (0, width - family.dimension))
        numbers = torch.full_like(boxes, number)
        return Pool(
            numbers, sectors, padded, exponents, rates.sum(-1), log_powers, log_weights, drawn.cells, boxes
        )

    def with_lines(self, pool: Pool, lines: Sequence[Lines], measure: Callable[[Pool], Tensor]) -> Pool:
        """`pool` and the `lines`, which have their variances under `measure`, and stand for no cells."""
        parts = [pool]
        for number, nodes, variances in lines:
            none = torch.zeros_like(variances)
            own = self._described(number, Nodes(nodes, none + 1, none), none.long())
            parts.append(own._replace(log_weights=own.log_weights + variances.log() - measure(own)))
        return _in_order(parts)

    def _log_gains(self, family: Family, nodes: Tensor) -> Tensor | float:
        """The largest square (M,) of the measured outputs, for solutions whose fields have size one.

        Where a free force drives a displacement, the finest solutions are nearly all force.
        """
        (low, high), weights = self.extent.box, self.extent.output_weights
        if weights is None:
            return 0.0
        cube = unit_cube_nodes(_GAIN_POINTS, len(low)).to(low)
        basis = family.basis(nodes, nodes.new_ones(len(nodes)), self.context)
        outputs = basis.evaluate(torch.lerp(low, high, torch.cat([cube, cube.round()])), None, *basis.tensors)
        squares = (outputs * weights[:, None, None]).square().sum((1, 2)).amax(0)
        return (squares * 2 / family.width).nan_to_num(1, 1).clamp_min(1e-100).log()

    def _warped(self, count: int, heights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Points of the cube with the density `heights` on a grid; their boxes; the volume of each.

        Even points go through one conditional distribution after another, which keeps them even.
        """
        shift = torch.rand(heights.dim(), generator=self.generator, dtype=torch.float64, device="cpu").to(
            heights
        )
        even = unit_cube_nodes(count, heights.dim()).to(heights)
        even[:, 1:] = (even[:, 1:] + shift[1:]) % 1
        boxes, volumes = even.new_zeros(count, dtype=torch.long), torch.full_like(even[:, 0], 1 / count)
        for axis, side in enumerate(heights.shape):
            table = heights.reshape(math.prod(heights.shape[:axis]), side, -1).sum(-1)
            if not axis:  # The density changes fast with the scale, and steps in it would leave gaps.
                table = torch.nn.functional.interpolate(table[None], scale_factor=_SUBSCALES, mode="linear")[
                    0
                ]
            table = table / table.sum(-1, keepdim=True)
            ends, size = table.cumsum(-1)[boxes], table.shape[-1]
            bins = (ends < even[:, axis, None]).sum(-1).clamp_max(size - 1)
            shares, beyond = table[boxes, bins], ends.gather(1, bins[:, None])[:, 0] - even[:, axis]
            even[:, axis] = ((bins + 1 - beyond / shares) / size).clamp(1e-9, 1 - 1e-9)
            boxes, volumes = boxes * side + bins * side // size, volumes / (size * shares)
        return even, boxes, volumes


def _in_order(parts: Sequence[Pool]) -> Pool:
    """One pool, without the nodes that have no weight."""
    pool = Pool(*map(torch.cat, zip(*parts, strict=True)))
    order = pool.sectors.argsort(stable=True)
    order = order[pool.families[order].argsort(stable=True)]
    return pool.select(order[pool.log_weights[order].isfinite()])


def _grid(dimension: int) -> list[int]:
    """The boxes along the scale, and then along each coordinate of the direction."""
    if dimension < 2:
        return [2 * _SCALES, 2] if dimension else [1]
    return [_SCALES] + [round(_DIRECTIONS[min(dimension, 4)] ** (1 / (dimension - 1)))] * (dimension - 1)


def _blurred(table: Tensor) -> Tensor:
    """Each box gets some of its neighbours' nodes, since one node says little of a whole box."""
    for axis in range(table.dim()):
        places = torch.arange(table.shape[axis], device=table.device)
        sides = (table.index_select(axis, (places + step).clamp(0, len(places) - 1)) for step in (-1, 1))
        table = 0.8 * table + 0.1 * sum(sides)
    return table


def _leverages(levels: Tensor, features: Tensor, rows: int) -> Tensor:
    """Those of cells with the log signal-to-noise ratios `levels`, which hold so many `features`.

    The ratio s gives s / (1 + s). Where the rows cannot resolve so many cells, what they leave acts as noise.
    """
    shift = levels.new_zeros(())
    for step in (32, 16, 8, 4, 2, 1, 0.5):
        shift += step * ((levels - shift - step).clamp_min(-60).sigmoid() @ features > rows)
    return (levels - shift).clamp_min(-60).sigmoid()


def _thinned(pool: Pool, probabilities: Tensor) -> Pool:
    """A systematic sample, with weights that leave the measure unbiased."""
    probabilities = probabilities.clamp_max(1)
    counted = (probabilities.cumsum(0) + 0.5).floor()
    kept = counted.diff(prepend=counted.new_zeros(1)) > 0
    return pool._replace(log_weights=pool.log_weights - probabilities.log()).select(kept)
