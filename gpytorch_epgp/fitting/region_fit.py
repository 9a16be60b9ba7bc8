"""`fit` for systems with sources or sampled conditions."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..geometry import core_box
from ..geometry.window import plane_positions, time_axis
from ..kernels import RegionKernel
from ..kernels.options import domain_box, name_list
from ..observations.columns import Columns
from ..observations.measurements import Observations
from ..pde import PDESystem
from .determined_dictionary import DeterminedDictionary
from .discretisation import Discretisation
from .plans import region_kernels
from .refinement import Refinement
from .region_dictionary import RegionDictionary
from .search import Search
from .sudden import Determined, determined_field
from .task import Fitted, Request, Tick
from .unmeasured import weights_and_root

_MOST_FEATURES, _MOST_WITH_DATA = 5400, 2400  # Learning factors them many times.
_GOOD_ENOUGH = 1e-5  # A dictionary with this misfit needs no rival.
_ROUGH, _FINE = 1e-3, 1e-4  # Measurements take over at this misfit: the first if parameters will still move.
_BACKGROUND_COST = 5.0  # The nats by which measurements must ask for a constant at infinity.
_BEFORE, _AFTER = 0.1, 0.3  # Conditions hold for these shares of the measurements' duration beyond them.


class RegionFit:
    """The fit of `system`, for the kernel `options` that the user gave."""

    stored_options = None

    def __init__(
        self, system: PDESystem, options: dict[str, Any], tolerance: float | None, seed: int, tick: Tick
    ) -> None:
        self.system, self.options = system, dict(options)
        self.tolerance, self.seed, self.tick = tolerance, seed, tick
        self.outputs = self.options.pop("outputs", None) or system.fields
        self.indexed = self.options.pop("indexed", False)
        domain = self.options.pop("domain", None)
        self.domain = (
            None if domain is None else domain_box(domain, system.coords, partial=True).cpu().numpy()
        )
        self.general = system.substitute(keep=name_list(options.get("learn")))
        self.columns = Columns(system.coords, self.general.operator(self.outputs).rows, bool(self.indexed))

    def copy(self) -> RegionFit:
        """Training leaves this one as it is."""
        return self

    def alone(self, device: torch.device) -> RegionKernel:
        """The kernel that the conditions give without any measurements."""
        kernel: RegionKernel
        if (field := self._determined(self.domain, device)) is not None:
            kernel, weights, root = field.kernel, field.centre, field.errors.diag()
        else:
            refinement = self._best(self._grids(self.domain, device, is_measured=False), self.tolerance)
            kernel, (weights, root) = refinement.kernel, weights_and_root(refinement, self.seed)
            refinement.free_memory()
        if list(kernel.outputs) != list(self.outputs) or self.indexed:
            kernel = kernel.with_outputs(self.outputs, self.indexed)
        kernel.set_solution(weights, root, root.T[:0])
        return kernel

    def trained(self, request: Request) -> Fitted:
        """The prior that the conditions leave, with the measurements' spectrum, noise and parameters."""
        if (field := self._determined(self._wanted(request.data), request.data.x.device)) is not None:
            kernel = field.kernel.with_outputs(self.outputs, self.indexed)
            return Search(DeterminedDictionary(field, kernel, request)).finish()
        spare = replace(request, errors=copy.deepcopy(request.errors))
        search, grid = self._search(request, has_background=False)
        if grid.omits_constants:
            rival, _ = self._search(spare, has_background=True)
            if rival.loss < search.loss - _BACKGROUND_COST:
                search = rival
        return search.finish()

    def _determined(self, wanted: np.ndarray | None, device: torch.device) -> Determined | None:
        core = core_box(self.general, wanted)
        return determined_field(self.system, core, self.options, device, self.tolerance, self.seed, self.tick)

    def _search(self, request: Request, has_background: bool) -> tuple[Search, Discretisation]:
        """With `has_background`, a field outside a body may tend to a constant."""
        grids = self._grids(self._wanted(request.data), request.data.x.device, True, has_background)
        refinement = self._best(grids, _ROUGH if self.options.get("learn") else _FINE)
        some = request.data.at_most(5000)
        refinement.grid.resolve(some.all_coordinates.cpu().numpy(), len(some.x))
        kernel = refinement.kernel.with_outputs(self.outputs, self.indexed)
        return Search(RegionDictionary(refinement, kernel, request, self.tolerance)), refinement.grid

    def _wanted(self, data: Observations) -> np.ndarray:
        """Points that the dictionary must reach."""
        corners = torch.stack(data.all_coordinates.aminmax(dim=0)).cpu().numpy()
        if (time := time_axis(self.general)) is not None:
            margins = np.array([-_BEFORE * (not plane_positions(self.general, time)), _AFTER])
            corners[:, time] += margins * (corners[1, time] - corners[0, time])
        return corners if self.domain is None else np.vstack([corners, self.domain])

    def _grids(
        self, wanted: np.ndarray | None, device: torch.device, is_measured: bool, has_background: bool = False
    ) -> Iterator[Discretisation]:
        core, most = core_box(self.general, wanted), _MOST_WITH_DATA if is_measured else _MOST_FEATURES
        for kernel in region_kernels(self.system, self.general, core, self.options, is_measured):
            yield Discretisation(kernel.to(device, torch.float64), most, self.seed, has_background)

    def _best(self, grids: Iterator[Discretisation], tolerance: float | None) -> Refinement:
        """The first of `grids` that meets the conditions well, or else the one that comes closest."""
        tried: list[Refinement] = []
        for grid in grids:
            for earlier in tried:
                earlier.free_memory()
            tried.append(Refinement(grid, tolerance, self.tick))
            if tried[-1].misfit <= (tolerance or _GOOD_ENOUGH):
                break
        return min(tried, key=lambda refinement: refinement.misfit)
