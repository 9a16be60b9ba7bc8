"""Which dictionaries can serve a region, and which walls each of them meets exactly."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import sympy as sp

from ..bases.families import exceptional_ideals
from ..bases.point_fields import can_reflect, source_places
from ..geometry import Layout, core_box, open_sides
from ..geometry.regularity import least_regularity
from ..kernels import RegionKernel
from ..observations.conditions import needed_outputs
from ..pde import PDESystem
from ..pde.walls import Plane
from ..regions.pockets import thin_holes
from ..spectral.builder import SheetBuilder
from ..spectral.multipliers import position_monomials
from ..spectral.symmetry import ConditionError


def needs_sources(system: PDESystem) -> bool:
    """Whether exponentials cannot hold all solutions on the region, or cannot tell those that it allows."""
    if system.has_pieces or system.radius is not None:
        return True
    if system.region is None or not system.region.is_convex:
        return system.region is not None
    if not open_sides(system).any():
        return False
    layout = Layout(system, core_box(system, np.zeros((0, len(system.coords)))))
    radiates = layout.oscillates and system.names.is_complex and not layout.is_open.all()
    has_factors = any(map(any, position_monomials(system.components))) and not layout.is_open.all()
    return layout.is_steady_and_open and layout.has_sources and (radiates or has_factors)


def region_kernels(
    system: PDESystem, general: PDESystem, core: np.ndarray, options: dict[str, Any], is_measured: bool
) -> Iterator[RegionKernel]:
    """Kernels to try in turn. `general` is `system` with only the learned parameters left as symbols."""
    needs_seams = (
        general.region and any(thin_holes(general.region)) and not general.to_dict().get("has_seams")
    )
    if needs_seams and Layout(general.relaxed(), core).has_sources:
        system, general = system.with_seams(), general.with_seams()
    layout = Layout(general.relaxed(), core)
    planes = [(wall.axis, wall.position) for wall in general.relaxed(None).walls]
    has_holes = not layout.region.is_convex

    def kernel(walls: Sequence[Plane], has_sources: bool) -> RegionKernel:
        relaxed = general.relaxed(walls)
        is_simple = layout.has_sources and (has_sources or len(general.fields) == 1) and all(layout.quadrics)
        families = ["Exponentials", "Exceptional"] if general.radius is None else ["RoundWaves"]
        own = {"families": families, "charts": None if is_simple else "all"} | options
        is_exterior = has_sources and layout.is_steady_and_open and all(layout.quadrics)
        is_plain = general.radius is None or all(
            c.dimension and c.multiplicity == 1 for c in general.components
        )
        return RegionKernel(
            system,
            has_sources=has_sources,
            has_exponentials=is_plain and not is_exterior,
            has_multipoles=has_sources and (is_measured and has_holes or least_regularity(general) > 0),
            walls=[(system.coords[axis], position) for axis, position in walls],
            domain=core.T,
            outputs=needed_outputs(relaxed),
            **own,
        )

    is_smooth = layout.clock is not None or len(layout.space) == 1
    is_needed = layout.has_sources and needs_sources(general)
    wants_sources = layout.has_sources and (is_needed or layout.diffuses or not is_smooth)
    if not wants_sources:
        yield kernel(
            mirror_planes(general, planes) if general.point_sources else _most_walls(general, planes), False
        )
        return
    lateral = [plane for plane in planes if plane[0] != layout.time]
    is_closed = not layout.is_cut[:, layout.space].any() and not general.point_sources
    if layout.clock is not None and not is_needed and is_closed:
        walls = _most_walls(general, lateral)
        if len(walls) == len(layout.faces()):
            yield kernel(walls, False)
    yield kernel(mirror_planes(general, lateral), True)


def _most_walls(system: PDESystem, planes: Sequence[Plane]) -> list[Plane]:
    """All of `planes` if exponentials can meet them together; else as many as can be added one by one."""

    def can_meet(walls: Sequence[Plane]) -> bool:
        with contextlib.suppress(ConditionError):
            return bool(_builder(system, walls).sheets(None, False))
        return False

    if not any(component.dimension for component in system.components):
        return []  # Finitely many solutions meet conditions at points exactly anyway.
    if not planes or can_meet(planes):
        return list(planes)
    kept: list[Plane] = []
    for _, group in itertools.groupby(
        sorted(planes, key=lambda p: p[0] == system.names.time), lambda p: p[0]
    ):
        own = list(group)
        choices = [own] if len(own) == 1 else [own, own[:1], own[-1:]]
        kept += next((choice for choice in choices if can_meet(kept + choice)), [])
    return kept


def mirror_planes(system: PDESystem, planes: Sequence[Plane]) -> list[Plane]:
    """Those of `planes`, at most one across each axis, in which sources can have images."""
    kept: list[Plane] = []
    occupied = {each for place in source_places(system) for each in place.items()}
    for plane in sorted(planes, key=lambda plane: plane not in occupied):
        if all(axis != plane[0] for axis, _ in kept) and not exceptional_ideals(system.relaxed([plane])):
            with contextlib.suppress(ConditionError):
                mirrors = _builder(system, [*kept, plane]).boundary.mirrors
                kept += [plane] * (len(mirrors) > len(kept) and can_reflect(system, mirrors))
    return kept


def _builder(system: PDESystem, walls: Sequence[Plane]) -> SheetBuilder:
    return SheetBuilder(system.relaxed(walls), sp.eye(len(system.fields)))
