"""Growing a dictionary and its boundary points until the conditions hold at fresh ones."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import sympy as sp
import torch
from torch import Tensor

from ..bases.constants import constant_solutions
from ..bases.poles import time_rates
from ..geometry import Mesh, Sites
from ..kernels import RegionKernel, SolutionMean
from ..spectral.tensors import from_bits
from .points import POINTS_PER_CELL, boundary_points, site_density
from .rows import Rows, condition_rows
from .solution import Solution

MOST_FEATURES = 6000
_MOST_ROUNDS, _LEAST_ROOM = 24, 1.2  # A round that could add fewer features is not worth its work.
# Without a tolerance, a dictionary of F features is content with _TOLERANCE * (F / _CHEAP)^_EASING.
_TOLERANCE, _CHEAP, _EASING, _LOOSEST = 1e-9, 400, 7.0, 1e-4
_LEAST_NOISE, _FIRST_NOISE, _NOISE_SHARE = 1e-12, 1e-5, 1e-3  # Relative deviations; the last of the misfit.
_RIDGE_SHARE = 0.1  # A ridge that explains this share of the misfit is tried smaller.
_TAME_NOISE = 1e-7  # The least noise with measurements.
_LATTICE_RICHNESS = 5.0  # So many draws find every frequency that walls allow.
_BAND_POWER, _FIRST_SPREAD, _RICHNESS = 3.5, 2.0, 0.25  # The exponentials' measure ends sharply.
_TRANSIT = (0.65, 0.45)  # From counting the waves that fit into the region, and onto its sides.
_TAME_MISFIT = 50.0  # In least noises.
_LEAST_WAVES = 40
_OPENING_WAVES = 600  # With fewer, sampled sides would seem to leave no wave open.
_NOTCH_LEVELS = 4  # With measurements, a notch starts with so many refinements.
_FINER_LEVELS = 2  # With measurements, edges start this much finer, to have room for what is left open.
_FIRST_RATES, _RATE_GROWTH = 5, 1.35
_FRESH_SHARE = 0.6  # As many fresh points as this share of the others.
_BULK = 0.9  # The cells that hold this share of the squared misfit are refined.
_UNDERSAMPLED = 3.0  # Fresh points that miss by this many times the others call for more points.
# Once there is a fit at all, two rounds in a row must not leave more of the misfit than this share, or than
# this power of the growth in features.
_LEAST_GAIN, _LEAST_ORDER = 0.8, 0.8
_SMALL_PART = 1e-3  # A misfit is judged against the targets, or against this share of what cancelled in them.


class Round(NamedTuple):
    """One dictionary's fit.

    Attributes:
        amplitude: The field's size, in units of the dictionary's prior.
        reference: What misfits are shares of.
        misfit: The root mean square at the `fresh` points.
    """

    sites: dict[int, Sites]
    rows: Rows
    fresh_sites: dict[int, Sites]
    fresh: Rows
    solution: Solution
    amplitude: float
    reference: float
    misfit: float

    def residual(self, weights: Tensor) -> Tensor:
        """At the fresh points, as shares."""
        return (self.fresh.targets - self.fresh.matrix @ weights) / self.reference


class Refinement:
    """Refines the dictionary of `kernel`, whose outputs are those that the conditions need.

    Args:
        points: Those (N, n) of any measurements, which the dictionary must resolve too.
        tolerance: The misfit to reach, or None to weigh it against the work.
    """

    def __init__(
        self,
        kernel: RegionKernel,
        points: np.ndarray | None,
        tolerance: float | None,
        most_features: int,
        seed: int,
        tick: Callable[[], object],
    ) -> None:
        self.kernel, self.layout = kernel, kernel.layout
        self.mean, self.generator = SolutionMean(kernel).to(kernel.raw_variance), np.random.default_rng(seed)
        self.tolerance, self.most_features, self.seed, self.tick = tolerance, most_features, seed, tick
        mirrors = [(mirror.axis, mirror.position) for mirror in kernel.space.boundary.mirrors]
        self.mesh = Mesh(self.layout, mirrors, bool(kernel.sources))
        self.spread, self.num_rates, self.oversampling = _FIRST_SPREAD, float(_FIRST_RATES), 1.0
        self._drawn = 0.0  # The spread of the kernel's present exponentials.
        self.dimension = max(1, *(family.dimension for family in kernel.families))
        self.probes = kernel.raw_variance.new_tensor(self.layout.interior(200))
        self._adopt_units()
        self._add_constants()
        self._widen(_LEAST_WAVES)
        # A tiny ridge lets coarse sources stand in for fine ones by cancelling, which makes a poor prior.
        self.least_noise = _LEAST_NOISE if points is None else _TAME_NOISE
        if points is not None:
            self._resolve(points)
        elif self._grows_band and self._transit() > 1:
            self._widen(_OPENING_WAVES)

    def _adopt_units(self) -> None:
        kernel, layout = self.kernel, self.layout
        box = layout.window if kernel.options["has_exponentials"] else layout.core
        kernel.space.frame.set_box(kernel.raw_variance.new_tensor(box))
        kernel.adopt_lengths()
        unknown = kernel.raw_variance.new_full((kernel.num_outputs,), math.nan)
        kernel.space.frame.field_scale.copy_(kernel.natural_sizes(unknown)[0])

    def _resolve(self, points: np.ndarray) -> None:
        """Start with the detail that so many measurements can show."""
        count = min(len(points), self.most_features)
        if self.kernel.sources:
            self.num_rates = max(self.num_rates, count ** (1 / len(self.layout.system.coords)))
            per_cell = sum(each.fundamental.width for each in self.kernel.sources) * len(self._rates())
            self.mesh.approach(
                points[:, self.layout.space], min(400 + 2 * count, self.most_features // 2) // per_cell
            )
            # Else the sides that are left open could be bent so that no notch is singular.
            for corner in self.mesh.corners:
                for _ in range(_NOTCH_LEVELS if corner.is_notch else 1):
                    corner.refine()
        if len(self.layout.space) == 2 and self.layout.time is None:
            for patch in self.mesh.sides * _FINER_LEVELS:
                patch.split(patch.sizes > self.layout.length / 4 / 2**_FINER_LEVELS)
        self._widen(min(2 * count, self.most_features / 3) if self._grows_band else min(count / 2, 300))

    def _widen(self, wanted: float) -> None:
        """Raise the spread until there are about so many exponentials, or it is of no use."""
        for _ in range(20 * any(each.dimension for each in self.kernel.families)):
            if not 0 < (count := self._draw()) < 0.9 * wanted:
                return
            self.spread *= min(wanted / count, 2 if count > _LEAST_WAVES else 4) ** (1 / self.dimension)

    @property
    def _grows_band(self) -> bool:
        """Whether finer detail needs more exponentials, since sources do not give all of it."""
        kernel, layout = self.kernel, self.layout
        is_covered = (
            bool(kernel.sources) and all(layout.quadrics) and (layout.clock is None or layout.diffuses)
        )
        has_cuts = any(
            p.face.is_cut and p.face.dimension and p not in self.mesh.starts for p in self.mesh.patches
        )
        is_finite = not any(family.dimension for family in kernel.families)
        return kernel.options["has_exponentials"] and not is_finite and (has_cuts or not is_covered)

    def _rates(self) -> np.ndarray:
        return time_rates(self.layout, round(self.num_rates))

    def _draw(self) -> int:
        """Have the exponentials of the present spread, and return their number."""
        kernel = self.kernel
        if not kernel.options["has_exponentials"]:
            return 0
        if self._drawn != self.spread:
            sampler, self._drawn = kernel.sampler(self.spread, self.seed, _BAND_POWER), self.spread
            is_discrete = all(all(sheet.lattices) for sheet in kernel.sheets)
            kernel.draw(
                sampler,
                math.inf,
                10**6,
                1e-2,
                _LATTICE_RICHNESS if is_discrete else _RICHNESS * self._transit(),
            )
        return sum(family.width * len(nodes) for family, nodes, _ in kernel.drawn())

    def _transit(self) -> float:
        """The factor on the exponentials for the waves that sampled sides send in, if they last long."""
        layout, units = self.layout, self.kernel.space.frame.unit.cpu().numpy()
        if layout.time is None or layout.diffuses:
            return 1.0
        sides = [patch.face for patch in self.mesh.patches if patch.conditions and not patch.face.is_cut]
        area = sum(face.measure(units[layout.space]) for face in sides) * layout.duration / units[layout.time]
        volume = (np.diff(layout.window, axis=0)[0] / units)[layout.space].prod()
        return max(1.0, _TRANSIT[0] + _TRANSIT[1] * area / volume)

    def run(self) -> Round:
        """The best round, whose dictionary the kernel is left with."""
        best, state, idle, before, noise = None, {}, 0, 0, _FIRST_NOISE
        for _ in range(_MOST_ROUNDS):
            self.tick()
            found = self._round(noise)
            count, gain = len(found.solution.weights), found.misfit / best.misfit if best else 0.0
            is_idle = gain > min(_LEAST_GAIN, (before / count) ** _LEAST_ORDER) and (
                found.misfit < 0.3 or (count > 1.5 * _CHEAP and not self._grows_band)
            )
            idle, before = (idle + 1 if is_idle and count > _CHEAP / 2 else 0), count
            if best is None or gain < 1:
                best, state = found, copy.deepcopy(self.kernel.state_dict())
            eased = min(_TOLERANCE * max(1, count / _CHEAP) ** _EASING, _LOOSEST)
            eased = max(eased, _TAME_MISFIT * self.least_noise)
            if found.misfit <= (self.tolerance or eased) or idle == 2 or not self._grow(found):
                break
            noise = max(
                min(_NOISE_SHARE * found.misfit, found.solution.noise / found.reference), self.least_noise
            )
        assert best is not None
        self.kernel.load_state_dict(state)
        return best

    def _round(self, noise: float) -> Round:
        kernel, waves = self.kernel, self._draw()
        kernel.sources.place(self.mesh, round(self.num_rates), kernel.context(), self.most_features - waves)
        density = site_density(kernel, self.mesh, waves, self._rates())
        sites, fresh_sites = (
            boundary_points(kernel, self.mesh, density, share, self.oversampling, self.generator)
            for share in (1, _FRESH_SHARE)
        )
        rows, fresh = (condition_rows(kernel, self.mean, each) for each in (sites, fresh_sites))
        if self.layout.is_steady_and_open and len(rows.targets) and (count := kernel.num_constants):
            # A constant that no condition sees is left out, so that the field tends to zero.
            from_bits(kernel.constant_bits).mul_(rows.matrix[:, -count:].norm(dim=0) > 1e-12)
        known = (
            self.mean(self.probes).reshape(len(self.probes), -1)[:, : len(kernel.system.fields)]
            / kernel.space.frame.field_scale
        )
        amplitude = max(float(rows.sizes.norm()), float(known.square().mean().sqrt())) or 1.0
        reference = max(self._varying(rows), _SMALL_PART * amplitude)
        solution = Solution(rows, rows.matrix.new_full(rows.matrix.shape[1:], amplitude), noise * reference)
        # Where the ridge, and not the dictionary, sets the misfit, a smaller one may do better.
        while (
            solution.strain * noise * reference > _RIDGE_SHARE * solution.misfit
            and noise > self.least_noise
            and not solution.is_at_floor
        ):
            noise = max(noise / 100, self.least_noise)
            looser = solution.with_noise(noise * reference)
            if fresh.misfit(looser.weights) > _LEAST_GAIN * fresh.misfit(solution.weights):
                break
            solution = looser
        misfit = fresh.misfit(solution.weights) / reference
        return Round(sites, rows, fresh_sites, fresh, solution, amplitude, reference, misfit)

    def checked_again(self, found: Round) -> Round:
        """`found` with its fresh rows at the present parameters."""
        return found._replace(fresh=condition_rows(self.kernel, self.mean, found.fresh_sites))

    def _add_constants(self) -> None:
        """Far from a bounded boundary a steady field tends to zero, unless it is in a plane."""
        kernel, layout = self.kernel, self.layout
        is_exterior = layout.is_steady_and_open and layout.is_open.all() and len(layout.space) > 2
        constants = constant_solutions(kernel.general_system, sp.eye(len(kernel.system.fields)))
        if constants is not None and not is_exterior:
            fields = constants.to(self.probes.device)(kernel.params.stacked().unbind(-1)).real
            fields = fields / kernel.space.frame.field_scale
            kernel.add_constants(1 / fields.norm(dim=1))

    def _varying(self, rows: Rows) -> float:
        """The size of the targets less what constants explain."""
        count = self.kernel.num_constants
        constants = rows.matrix[:, rows.matrix.shape[1] - count :]
        return float((rows.targets - constants @ (torch.linalg.pinv(constants) @ rows.targets)).norm())

    def _grow(self, found: Round) -> bool:
        """Refine where the misfit is. Says whether anything could be."""
        weights, mesh, own_misfit = found.solution.weights, self.mesh, found.solution.misfit / found.reference
        squares, room = found.residual(weights).square(), self.most_features / len(weights)
        is_undersampled = found.misfit > _UNDERSAMPLED * own_misfit and self.oversampling < 2
        self.oversampling *= 1.4 if is_undersampled else 1
        if room < _LEAST_ROOM:
            return False
        growth, grew = min(room, 2.0), is_undersampled
        if self._grows_band:
            waves, grew = self._draw(), True
            self._widen(growth * waves)
        lasting = [
            k
            for k, each in enumerate(self.layout.system.conditions)
            if self.layout.time not in dict(each.place.fixed)
        ]
        in_time = float(
            squares[torch.isin(found.fresh.numbers, found.fresh.numbers.new_tensor(lasting))].sum()
        )
        if mesh.sides and self.layout.time is not None and in_time > (1 - _BULK) * found.misfit**2:
            self.num_rates, room, grew = self.num_rates * min(_RATE_GROWTH, room), room / _RATE_GROWTH, True
        totals = found.fresh.owners.bincount(squares, mesh.owners()[-1] + len(mesh.corners))
        order = totals.argsort(descending=True)
        count = int((totals[order].cumsum(0) < _BULK * totals.sum()).sum()) + 1
        cells = mesh.num_cells
        children = 2 ** max((patch.face.dimension for patch in mesh.patches), default=0)
        # Without sources, cells only crowd points to where those were too few.
        spare = (room - 1) * cells if cells else is_undersampled * len(weights) / POINTS_PER_CELL / 2
        chosen = np.zeros(len(totals), dtype=bool)
        chosen[order[: min(count, math.ceil(spare / children))].cpu().numpy()] = True
        return mesh.refine(chosen) or grew
