"""A region's dictionary and its boundary points, which grow together where the conditions are missed."""

from __future__ import annotations

import math

import numpy as np
import sympy as sp
import torch
from torch import Tensor

from ..bases.constants import constant_solutions
from ..bases.poles import Placement, time_rates
from ..geometry import Mesh, PointDensity, Sites, sample_sites
from ..geometry.totals import with_rules
from ..kernels import RegionKernel
from .collocation import Collocation

_FRESH_SHARE = 0.6  # As many fresh points as this share of the others.
LEAST_WAVES = 40
_POINTS_PER_CELL, _POINTS_PER_FEATURE, _LEAST_POINTS = 4.0, 1.6, 300
_ENTRIES_PER_FEATURE = 12_000  # The matrix of rows has so many for each feature that there may be.
_LEAST_ROOM = 1.2  # A round that could add fewer features is not worth its work.
_BAND_POWER, _FIRST_SPREAD = 3.5, 2.0  # The exponentials' measure ends sharply.
# Shares of the usual number of nodes. The second finds every frequency that walls allow.
_OVERSAMPLING, _LATTICE_OVERSAMPLING = 0.25, 5.0
_PASSING_WAVES = (0.65, 0.45)  # From counting the waves that fit into the region, and onto its sides.
_NOTCH_LEVELS = 2  # With measurements, a notch starts with so many refinements.
_FINER_LEVELS = 2  # With measurements, edges start this much finer, to have room for what is left open.
_FIRST_RATES, _RATE_GROWTH = 5, 1.35
_BULK = 0.9  # The cells that hold this share of the squared misfit are refined.
_RESOLVED = 0.25  # A cell whose sources have so many degrees of freedom may hide finer ones.
_UNDERSAMPLED = 3.0  # Fresh points that miss by this many times the others call for more points.


class Discretisation:
    """The mesh, the frequencies in time and the band of exponentials of `kernel`.

    The kernel's outputs are those that the conditions need.

    Attributes:
        spread: Where the band ends, in radians per half of the box.
        concentration: A factor on the number of exponentials in the band.
        omits_constants: Whether constants solve the system, but are left out so that the field tends to zero.
        placements: The sources that `place` has put.
    """

    def __init__(self, kernel: RegionKernel, most_features: int, seed: int, has_background: bool) -> None:
        self.kernel, self.layout, self.most_features, self.seed = kernel, kernel.layout, most_features, seed
        self.generator = np.random.default_rng(seed)
        mirrors = [(mirror.axis, mirror.position) for mirror in kernel.space.boundary.mirrors]
        self.mesh = Mesh(self.layout, mirrors, bool(kernel.sources))
        self.spread, self.num_rates, self.extra_points = _FIRST_SPREAD, float(_FIRST_RATES), 1.0
        self.concentration, self.has_background = 1.0, has_background
        self.placements: list[Placement] = []
        self._drawn = 0.0  # The spread of the kernel's present exponentials.
        kernel.adopt_box(self.layout.window if kernel.options["has_exponentials"] else self.layout.core)
        self.widen(LEAST_WAVES)
        self.add_constants()

    def add_constants(self, size: float = 1.0) -> None:
        """Add those of `size` times the field's.

        Far from a bounded boundary a steady field tends to zero if its sources do, unless `has_background`.
        """
        kernel, layout = self.kernel, self.layout
        constants = constant_solutions(kernel.general_system, sp.eye(len(kernel.system.fields)))
        is_exterior = layout.is_steady_and_open and bool(layout.is_open.all()) and bool(kernel.sources)
        decays = len(layout.space) > 2 or not any(each.is_relative for each in kernel.sources)
        self.omits_constants = constants is not None and is_exterior and decays and not self.has_background
        if constants is not None and not self.omits_constants:
            fields = constants.to(kernel.raw_variance.device)(kernel.params.stacked().unbind(-1)).real
            deviations = size / (fields / kernel.space.frame.field_scale).norm(dim=1)
            kernel.add_constants(deviations.repeat(layout.partition.count))

    def resolve(self, points: np.ndarray, count: int) -> None:
        """Have the detail that `count` measurements at `points` (P, n) can show."""
        count, layout, mesh = min(count, self.most_features), self.layout, self.mesh
        if sources := self.kernel.sources:
            self.num_rates = max(self.num_rates, count ** (1 / len(layout.system.coords)))
            features = min(400 + 2 * count, self.most_features // 2)
            mesh.approach(points[:, layout.space], features // (sources.width * len(self._rates())))
            # Else the sides that are left open could be bent so that no notch is singular.
            for corner in mesh.corners:
                for _ in range(_NOTCH_LEVELS if corner.is_notch else 1):
                    corner.refine()
        if len(layout.space) == 2 and layout.time is None:
            finest = 1.01 * layout.length / 4 / 2**_FINER_LEVELS  # Else rounding would decide on a box.
            for patch in mesh.sides * _FINER_LEVELS:
                patch.split(patch.sizes > finest)

    # Exponentials

    @property
    def grows_band(self) -> bool:
        """Whether finer detail needs more exponentials, since sources do not give all of it."""
        kernel, layout, mesh = self.kernel, self.layout, self.mesh
        if not kernel.options["has_exponentials"] or not any(each.dimension for each in kernel.families):
            return False
        has_all_sources = bool(kernel.sources) and all(layout.quadrics)
        has_cuts = any(p.face.is_cut and p.face.dimension and p not in mesh.starts for p in mesh.patches)
        return has_cuts or not has_all_sources or (layout.clock is not None and not layout.diffuses)

    @property
    def num_waves(self) -> int:
        return sum(family.width * len(nodes) for family, nodes, _ in self.kernel.drawn())

    @property
    def oversampling(self) -> float:
        """The share of the usual number of nodes that suffices to meet conditions."""
        if all(all(sheet.lattices) for sheet in self.kernel.sheets):
            return _LATTICE_OVERSAMPLING
        return _OVERSAMPLING * self.passing_waves * self.concentration

    @property
    def passing_waves(self) -> float:
        """The factor on the exponentials for the waves that sampled sides send in, if they last long."""
        layout, units = self.layout, self.kernel.space.frame.unit.cpu().numpy()
        if layout.time is None or layout.diffuses:
            return 1.0
        sides = [patch.face for patch in self.mesh.patches if patch.conditions and not patch.face.is_cut]
        area = sum(face.measure(units[layout.space]) for face in sides) * layout.duration / units[layout.time]
        volume = (np.diff(layout.window, axis=0)[0] / units)[layout.space].prod()
        return max(1.0, _PASSING_WAVES[0] + _PASSING_WAVES[1] * area / volume)

    def draw_band(self) -> None:
        """Have the exponentials of the present spread."""
        kernel = self.kernel
        if kernel.options["has_exponentials"] and self._drawn != self.spread:
            sampler, self._drawn = kernel.sampler(self.spread, self.seed, _BAND_POWER), self.spread
            kernel.draw(sampler, math.inf, 10**6, 1e-2, self.oversampling)

    def band_offsets(self) -> Tensor:
        """The kernel's `offsets` for a measure that gives all of the present band some variance."""
        return self.kernel.starting_offsets(self.spread * 2 ** (1 / _BAND_POWER), _BAND_POWER)

    def widen(self, wanted: float) -> None:
        """Raise the spread until there are about so many exponentials, or it is of no use."""
        dimension = max(family.dimension for family in self.kernel.families)
        self.draw_band()
        for _ in range(20 if dimension else 0):
            if not 0 < (count := self.num_waves) < 0.9 * wanted:
                return
            self.spread *= min(wanted / count, 2 if count > LEAST_WAVES else 4) ** (1 / dimension)
            self.draw_band()

    def concentrate(self) -> None:
        """Give up the outer half of the band's exponentials, and have twice as many in the rest."""
        self.spread /= 2 ** (1 / max(family.dimension for family in self.kernel.families))
        self.concentration *= 2
        self.draw_band()

    # Sources and points

    def _rates(self) -> np.ndarray:
        return time_rates(self.layout, round(self.num_rates))

    def place(self) -> None:
        """Put the sources on the present mesh, as far as the exponentials leave room."""
        kernel, room = self.kernel, self.most_features - self.num_waves
        self.placements = kernel.sources.place(self.mesh, round(self.num_rates), kernel.context(), room)

    def sites(self, share: float = 1.0) -> dict[int, Sites]:
        """This `share` of the points that the dictionary needs, thinned evenly if they are too many."""
        system, density, factor = self.layout.system, self._point_density(), share * self.extra_points
        density = density._replace(total=factor * density.total, per_cell=factor * density.per_cell)
        sites = sample_sites(self.mesh, density, self.generator)
        rows = sum(len(own.areas) * len(system.conditions[k].values) for k, own in sites.items())
        entries = rows * (1 + system.names.is_complex) * self.kernel.dictionary_size
        most = share * _ENTRIES_PER_FEATURE * self.most_features
        for number, own in sites.items() if entries > most else ():
            count = math.ceil(most / entries * len(own.areas))
            sites[number] = own.select(self.generator.permutation(len(own.areas))[:count])
        return with_rules(self.mesh, sites, extra_order=int(share < 1))

    def fresh_sites(self) -> dict[int, Sites]:
        """Points for judging a fit. What a full corner leaves cannot be mended, and has no emphasis."""
        mesh = self.mesh
        is_full = np.array([False] * mesh.owners()[-1] + [corner.is_full for corner in mesh.corners])
        return {
            number: own._replace(regularities=own.regularities * ~is_full[own.owners])
            for number, own in self.sites(_FRESH_SHARE).items()
        }

    def _point_density(self) -> PointDensity:
        layout, system, rates = self.layout, self.layout.system, self._rates()
        counts = [
            sum(len(system.conditions[k].values) for k in patch.conditions) / (1 + patch.face.is_joined)
            for patch in self.mesh.patches
        ]
        rows_per_point = min(filter(None, counts), default=1) * (1 + system.names.is_complex)
        placed = [each for each in self.kernel.sources.placed if each.is_at_every_pole]
        pieces = layout.partition.count
        pulses = [each for each in placed if each.fundamental.is_pulse]
        lasting = [each for each in placed if layout.time is not None and each not in pulses]

        width = sum(each.fundamental.width for each in placed if each not in lasting) / pieces
        per_cell = _POINTS_PER_CELL * max(1, width / rows_per_point / 1.5)
        lasting_nodes = sum(len(each.node_bits) for each in lasting)
        total = _POINTS_PER_FEATURE * (self.num_waves / rows_per_point + 0.3 * lasting_nodes)

        histories = sum(each.fundamental.width for each in lasting) / pieces * len(rates) / rows_per_point
        finest = min((float(each.labels[0].min()) for each in pulses), default=1.0)
        earliest = min(finest**2 / 30, 1 / (1 + np.abs(rates).max() * layout.duration))
        per_history = max(1, 3 * histories / per_cell)
        if earliest < 1e-3:
            per_history *= 1 - 0.05 * math.log(earliest)
        units = self.kernel.space.frame.unit.cpu().numpy()
        earliest = earliest if layout.diffuses else 1
        return PointDensity(max(total, _LEAST_POINTS), units, per_cell, per_history, earliest)

    # Growth

    @property
    def room(self) -> float:
        """The factor by which the dictionary can still grow, or 1 if that is not worth a round."""
        room = self.most_features / self.kernel.dictionary_size
        return room if room >= _LEAST_ROOM else 1.0

    def refine(self, fresh: Collocation, weights: Tensor, own_misfit: float) -> bool:
        """Refine the mesh where `weights` miss the `fresh` rows. Says whether anything could be.

        `own_misfit` is that at the points that they were fitted to.
        """
        squares, room = fresh.residual(weights).square(), self.room
        is_undersampled = fresh.misfit(weights) > _UNDERSAMPLED * own_misfit and self.extra_points < 2
        if is_undersampled:
            self.extra_points *= 1.4
        if room == 1:
            return False
        needs_rates = bool(self.mesh.sides) and self._share_over_time(fresh, squares) > 1 - _BULK
        if needs_rates:
            self.num_rates *= min(_RATE_GROWTH, room)
            room /= _RATE_GROWTH
        # Without sources, cells only crowd points to where those were too few.
        cells = self.mesh.num_cells
        spare = (room - 1) * cells if cells else is_undersampled * len(weights) / _POINTS_PER_CELL / 2
        return self.mesh.refine(self._worst(fresh, squares, spare)) or is_undersampled or needs_rates

    def refine_resolved(self, freedom: Tensor) -> bool:
        """Refine where the finest sources have much of this `freedom`, by node. Says whether any had."""
        mesh, freedom_of = self.mesh, freedom.cpu().numpy()
        owners = np.concatenate([each.poles.owners for each in self.placements]).astype(int)
        rates = np.abs(np.concatenate([each.rates for each in self.placements]).imag)
        is_cell = np.concatenate(
            [(each.poles.shapes >= 0) & each.kind.is_at_every_pole for each in self.placements]
        )
        by_cell = np.bincount(owners, freedom_of * is_cell, mesh.owners()[-1] + len(mesh.corners))
        drawn = self._rates()
        fastest = np.abs(drawn.imag[drawn.real == 0]).max()
        is_fastest = np.isclose(rates, fastest) & (rates > 0)
        if needs_rates := bool(freedom_of[is_fastest].sum() > 2 * _RESOLVED):
            self.num_rates *= _RATE_GROWTH
        by_cell[: mesh.owners()[-1]] *= np.concatenate([patch.is_leaf for patch in mesh.patches])
        by_cell[np.argsort(-by_cell)[math.ceil(mesh.num_cells / 2 / self._children) :]] = 0
        return mesh.refine(by_cell > _RESOLVED) or needs_rates

    @property
    def _children(self) -> int:
        return 2 ** max((patch.face.dimension for patch in self.mesh.patches), default=0)

    def _share_over_time(self, fresh: Collocation, squares: Tensor) -> float:
        """That of the squared misfit which falls to conditions that last."""
        time, conditions = self.layout.time, self.layout.system.conditions
        if time is None:
            return 0.0
        lasting = [k for k, each in enumerate(conditions) if time not in dict(each.place.fixed)]
        return float(
            squares[torch.isin(fresh.numbers, fresh.numbers.new_tensor(lasting))].sum() / squares.sum()
        )

    def _worst(self, fresh: Collocation, squares: Tensor, spare_cells: float) -> np.ndarray:
        """Which cells and corners hold the bulk of the misfit, as far as there are cells to spare."""
        mesh = self.mesh
        totals = fresh.owners.bincount(squares, mesh.owners()[-1] + len(mesh.corners))
        order = totals.argsort(descending=True)
        count = int((totals[order].cumsum(0) < _BULK * totals.sum()).sum()) + 1
        chosen = np.zeros(len(totals), dtype=bool)
        chosen[order[: max(min(count, math.ceil(spare_cells / self._children)), 0)].cpu().numpy()] = True
        return chosen
