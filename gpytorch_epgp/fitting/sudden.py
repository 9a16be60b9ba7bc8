"""Fields that their start, conditions and point sources determine: no measure is left to learn."""

from __future__ import annotations

import contextlib
import copy
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import sympy
import torch
from torch import Tensor, nn

from ..bases.contour import NEGLIGIBLE, Amplitudes, RateSources, hyperbola
from ..geometry import Layout, Mesh, PointDensity, Sites, sample_sites
from ..geometry.totals import with_rules
from ..kernels import ResponseKernel
from ..kernels.options import name_list
from ..observations.conditions import needed_outputs
from ..pde import PDESystem
from ..pde.materials import values_in
from ..spectral.tensors import to_bits
from .plans import mirror_planes
from .task import Tick
from .transforms import Forcing, NotStepwise, Solved, Transforms, per_row

# By the dimension of space: the earliest time after a switch that is resolved, as a share of the duration.
_EARLIEST = {1: 1e-8, 2: 5e-5}
_SPARE_TIME = 1.5  # The contour serves for so many durations.
# Without a tolerance, M sources at one rate are content with _TOLERANCE * (M / _CHEAP)^_EASING.
_TOLERANCE, _CHEAP, _EASING, _LOOSEST = 1e-9, 8, 3.0, 3e-4
_MOST_SOURCES, _LEAST_GAIN = 1200, 0.7
_POINTS_PER_CELL = {1: 1.0, 2: 3.0}
_DEPTH = 3.0  # Sources lie so many times wavenumber * size^2 deep. Shallower ones leave gaps in a thin layer.
_BULK = 0.9
_MISFIT_GAIN, _QUADRATURE_ERROR = 3.0, 1e-9  # For the error bars; the latter is that of a point source.


class _Stage(NamedTuple):
    """The sources and the boundary points of K rates, with the `factors` (K, N) on the rows."""

    rates: Tensor
    weights: Tensor
    poles: list[RateSources]
    sites: dict[int, Sites]
    factors: Tensor

    def by_node(self, solved: Solved) -> Tensor:
        """The weights (nodes, J) of its sources in the response, in the order of its `poles`."""
        parts = (self.weights[:, None, None] * solved.weights).split(
            [len(p.nodes) // p.num_rates for p in self.poles], 1
        )
        return torch.cat([part.flatten(0, 1) for part in parts])


class Determined:
    """Finds the response of `kernel`, whose outputs are those that its conditions need.

    The rates are taken from slow to fast, and the mesh is refined as each one's thinner layer asks for it.

    Attributes:
        errors: The share (F,) by which each of the kernel's features may be wrong.
    """

    def __init__(
        self, kernel: ResponseKernel, mesh: Mesh, tolerance: float | None, seed: int, tick: Tick
    ) -> None:
        self.kernel, self.mesh, self.tolerance, self.tick = kernel, mesh, tolerance, tick
        self.generator, self.stages = np.random.default_rng(seed), list[_Stage]()
        self.errors = kernel.raw_variance.new_tensor([_QUADRATURE_ERROR])
        if mesh.sides:
            self._find_stages()
        count = kernel.response.num_rates
        self.centre = self.errors.new_tensor([1.0] * count + [0.0] * (count + 1))
        kernel.centre_bits = to_bits(self.centre)

    def _find_stages(self) -> None:
        layout, self.transforms = self.kernel.layout, Transforms(self.kernel)
        self.earliest = _EARLIEST[min(len(layout.space), 2)] * layout.duration
        self.sites, self.largest = self._sites(), 1e-300
        self.forcing = self.transforms.forcing(self.sites, is_tested=True)
        self.accuracy = self._target(self.mesh.num_cells) / 3
        contour = hyperbola(self.earliest, _SPARE_TIME * layout.duration, self.accuracy)
        rates, weights = (torch.as_tensor(each, device=self.kernel.raw_variance.device) for each in contour)

        # On a line all rates have the same few sources, and are solved at once.
        step, solutions = len(rates) if len(layout.space) == 1 else 1, []
        for first in range(0, len(rates), step):
            stage, solved = self._refined(first, rates[first : first + step], weights[first : first + step])
            self.stages.append(stage)
            solutions.append(solved)
        self.kernel.response.place([poles for stage in self.stages for poles in stage.poles])
        self.kernel.response.set_amplitudes([self._amplitudes(self.forcing, solutions)])
        self._set_errors(solutions)

    def _amplitudes(self, forcing: Forcing, solutions: list[Solved]) -> Amplitudes:
        """Those of the first stages' `solutions`. The other stages get no weight."""
        shifts = torch.cat([self.transforms.shifts(poles) for stage in self.stages for poles in stage.poles])
        weights = torch.cat(list(map(_Stage.by_node, self.stages, solutions)))
        weights = nn.functional.pad(weights, (0, 0, 0, len(shifts) - len(weights)))
        return Amplitudes(weights, torch.cat([forcing.times, forcing.starts]), shifts)

    def _set_errors(self, solutions: list[Solved]) -> None:
        squares = torch.cat([own.misses.sum(1) / own.targets.sum(1).clamp_min(1e-300) for own in solutions])
        squares[-1] = 1  # The last term stands for all that the contour leaves out, just after a switch.
        shares = _MISFIT_GAIN * (squares.sqrt() + _QUADRATURE_ERROR) + len(squares) * self.accuracy
        self.errors = torch.cat([shares, shares, self.errors[-1:]])

    def _refined(self, first: int, rates: Tensor, weights: Tensor) -> tuple[_Stage, Solved]:
        """A rate's misfit counts by what is left of its term at twice the earliest time."""
        importance, before = weights.abs() * (2 * self.earliest * rates.real.clamp_max(0)).exp(), math.inf
        while True:
            self.tick()
            stage = self._stage(first, rates, weights)
            solved = self.transforms.solve(self.forcing, stage.factors, rates, stage.poles)
            self.largest = max(self.largest, float((importance * solved.targets.sum(1).sqrt()).max()))
            misfit = float((importance * solved.misses.sum(1).sqrt()).max()) / self.largest
            is_over = misfit < self._target(solved.weights.shape[1]) or not misfit < _LEAST_GAIN * before
            if is_over or not self._refine(solved):
                return stage, solved
            self.sites, before = self._sites(), misfit
            self.forcing = self.transforms.forcing(self.sites)

    def amplitudes(self, times: Tensor | None = None) -> Amplitudes:
        """Those at the kernel's present parameters, with the same sources and points.

        Fast rates cost most, so with `times` only those are solved that have not decayed by then. Without,
        the `errors` are renewed too.
        """
        forcings, solutions = dict[int, Forcing](), list[Solved]()
        for stage in self.stages:
            if id(stage.sites) not in forcings:
                forcings[id(stage.sites)] = self.transforms.forcing(stage.sites)
            forcing = forcings[id(stage.sites)]
            if solutions and times is not None and _has_decayed(stage, forcing, times):
                break
            solutions.append(self.transforms.solve(forcing, stage.factors, stage.rates, stage.poles))
        if times is None:
            self._set_errors(solutions)
        return self._amplitudes(forcing, solutions)

    def _target(self, count: int) -> float:
        return self.tolerance or min(max(_TOLERANCE * (count / _CHEAP) ** _EASING, _TOLERANCE), _LOOSEST)

    def _sites(self) -> dict[int, Sites]:
        layout = self.mesh.layout
        per_cell = _POINTS_PER_CELL[min(len(layout.space), 2)] * min(layout.partition.count, 2)
        density = PointDensity(0, np.full(len(layout.system.coords), layout.length), per_cell, 1, 1)
        found = sample_sites(self.mesh, density, self.generator)
        lasting = {k: own for k, own in found.items() if _lasts(layout, k) and len(own.areas)}
        return with_rules(self.mesh, lasting)

    def _stage(self, first: int, rates: Tensor, weights: Tensor) -> _Stage:
        like, found = self.kernel.raw_variance, []
        wavenumbers = torch.stack([self.transforms.wavenumbers(rates, piece) for piece in self.mesh.pieces])
        for piece in self.mesh.pieces:
            points, anchors = self.mesh.leaf_poles(piece, _DEPTH * float(wavenumbers[piece].max()))
            places, own = like.new_tensor(points).repeat(len(rates), 1), rates.repeat_interleave(len(points))
            nodes = torch.column_stack([places, 0 * own.real, own.real, own.imag])
            beside = like.new_tensor(self.mesh.layout.with_time(anchors, 0.0)).repeat(len(rates), 1)
            found.append(RateSources(first, len(rates), piece, nodes, beside))
        factors = self.transforms.row_factors(self.sites, self.forcing.rows, wavenumbers.amin(0))
        return _Stage(rates, weights, found, self.sites, factors)

    def _refine(self, solved: Solved) -> bool:
        mesh, spare = self.mesh, _MOST_SOURCES - solved.weights.shape[1]
        owners = per_row(self.sites, mesh.layout.system, "owners", solved.misses).long()
        totals = owners.bincount(solved.misses.sum(0), mesh.owners()[-1] + len(mesh.corners)).cpu().numpy()
        order = np.argsort(-totals)
        count = int((totals[order].cumsum() < _BULK * totals.sum()).sum()) + 1
        count = min(count, spare // (2 ** (len(mesh.layout.space) - 1)))
        return count > 0 and mesh.refine(np.isin(np.arange(len(totals)), order[:count]))


def _has_decayed(stage: _Stage, forcing: Forcing, times: Tensor) -> bool:
    ages = times.unsqueeze(-1) - torch.cat([forcing.times, forcing.starts])
    return bool((stage.rates[0].real * ages[ages > 0] <= -NEGLIGIBLE).all())


def determined_field(
    system: PDESystem,
    core: np.ndarray,
    options: Mapping[str, Any],
    device: torch.device,
    tolerance: float | None,
    seed: int,
    tick: Tick,
) -> Determined | None:
    """That of diffusion from a level start with stepwise conditions on every side; or of point sources that
    have no boundary but mirrors. Else None.
    """
    keep = name_list(options.get("learn"))
    if set(options) - {"learn", "param_priors", "param_constraints"}:
        return None
    if (system.first_time is None or not _is_plain_diffusion(system.substitute(keep), core)) and not (
        system.point_sources and system.names.time is None and system.region is not None
    ):
        return None
    if system.names.time is not None:
        system = system.with_exact_start()
    general = system.substitute(keep)
    met = general.relaxed(None)
    if not all(
        _lasts(Layout(met, core), k) or k in {f.number for f in met.built_in}
        for k in range(len(met.conditions))
    ):
        return None
    mirrors = mirror_planes(general, [(w.axis, w.position) for w in met.walls if w.axis != system.names.time])
    relaxed = general.relaxed(mirrors)
    mesh = Mesh(_snapshot(Layout(relaxed, core, is_whole=True)), mirrors, has_sources=True)
    if system.point_sources and system.region is None:  # Then space goes on wherever no condition ends it.
        mesh.sides = [patch for patch in mesh.sides if patch.conditions]
    has_cuts = any(p.face.is_cut and any(_lasts(mesh.layout, k) for k in p.conditions) for p in mesh.patches)
    is_steady = system.names.time is None
    if has_cuts or not all(patch.conditions and not is_steady for patch in mesh.sides):
        return None
    walls = [(system.coords[axis], position) for axis, position in mirrors]
    families = ["Exponentials" if system.radius is None else "RoundWaves"]
    kernel = ResponseKernel(
        system, walls=walls, domain=core.T, outputs=needed_outputs(relaxed), families=families, **options
    )
    kernel = kernel.to(device, torch.float64)
    kernel.adopt_box(core)
    with contextlib.suppress(NotStepwise):
        return Determined(kernel, mesh, tolerance, seed, tick)
    return None


def _is_plain_diffusion(system: PDESystem, core: np.ndarray) -> bool:
    """Whether it is one real field that diffuses and does not grow, under conditions of a fixed kind."""
    layout, names = Layout(system.relaxed(), core), system.names
    quadrics = [each for own in layout.quadrics for each in own]
    if len(system.fields) > 1 or len(quadrics) != 1 or not layout.diffuses or layout.time != names.time:
        return False
    assert names.time is not None
    clock, screening = (
        names.positions[names.time],
        quadrics[0].screening.xreplace({system.frequencies[names.time]: sympy.S.Zero}),
    )
    is_simple = [each.multiplicity for each in system.components] == [1]
    is_stable = all(screening.xreplace(values_in(each, names)) >= 0 for each in (None, *system.materials))
    formulas = [each for c in system.conditions for each in (*c.place.limits, *sum(c.operator, ()))]
    starts = {value for c in system.conditions for axis, value in c.place.fixed if axis == names.time}
    start = float(core[0, names.time])
    are_late = all(
        each.start is not None and each.start.xreplace(names.point) >= start for each in system.point_sources
    )
    is_first = len(starts) == 1 and float(min(starts)) == start
    return is_simple and is_stable and is_first and are_late and not any(each.has(clock) for each in formulas)


def _lasts(layout: Layout, number: int) -> bool:
    return layout.time not in dict(layout.system.conditions[number].place.fixed)


def _snapshot(layout: Layout) -> Layout:
    """The same at its first time alone."""
    twin = copy.copy(layout)
    if layout.time is not None:
        twin.window = layout.window.copy()
        twin.window[1, layout.time] = twin.window[0, layout.time]
    return twin
