"""Deciding how each wall and period of a system is met."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence

import sympy as sp

from ..algebra import Component, decompose
from ..pde import PDESystem, Wall
from .measures import Lattice
from .multipliers import position_monomials
from .symmetry import GENERAL_WAY, ConditionError, Mirror, field_signs, slab_lattice
from .transversal import constant_along, free_axes


@dataclasses.dataclass(frozen=True)
class Boundary:
    """Mirrors, discrete frequencies by axis, and at most one wall that scatters."""

    mirrors: tuple[Mirror, ...]
    lattices: dict[int, Lattice]
    scattering_wall: Wall | None

    @property
    def mirrored(self) -> tuple[int, ...]:
        return tuple(mirror.axis for mirror in self.mirrors)

    @property
    def anchors(self) -> dict[int, float]:
        """The axes whose origin lies on a wall."""
        walls = [*self.mirrors, self.scattering_wall]
        return {wall.axis: wall.position for wall in walls if wall is not None}


def plan_boundary(system: PDESystem, reflection_suffices: Callable[[Wall, Sequence[int]], bool]) -> Boundary:
    """Meet walls by reflection where that loses no solution, one more by scattering; refuse the rest."""
    lattices = {
        system.coords.index(name): Lattice(2 * math.pi / period, 0.0, signed=True)
        for name, period in system.periodic.items()
    }
    mirrors: list[Mirror] = []
    scattering: list[Wall] = []
    single_walls: list[Wall] = []
    for axis, group in itertools.groupby(system.walls, key=lambda wall: wall.axis):
        walls = list(group)
        found = []
        for wall in walls:
            signs = field_signs(system, wall)
            if signs is not None and reflection_suffices(wall, signs):
                found.append(Mirror(axis, wall.position, signs))
        if len(walls) == 1:
            (single_walls if found else scattering).append(walls[0])
        else:
            lattice = slab_lattice(*found) if len(found) == len(walls) == 2 else None
            if lattice is None:
                raise _refusal(walls, "parallel walls must be two, each met by a reflection of the system")
            lattices[axis] = lattice
        mirrors += found[:1]
    if len(scattering) > 1:
        raise _refusal(scattering, "all walls but one must be met by a reflection of the system")
    # Reflection would also fix the parity of functions that are free along the normal, such as a source.
    loose = [wall for wall in single_walls if any(is_cylinder(c, wall.axis) for c in system.components)]
    if not scattering and loose:
        scattering = loose[:1]
        mirrors = [mirror for mirror in mirrors if mirror.axis != scattering[0].axis]
    return Boundary(tuple(mirrors), lattices, scattering[0] if scattering else None)


def _refusal(walls: Sequence[Wall], reason: str) -> ConditionError:
    texts = "; ".join(dict.fromkeys(repr(wall.text) for wall in walls))
    return ConditionError(
        f"The conditions {texts} cannot be built into the kernel: {reason}, as Dirichlet and Neumann "
        f"conditions are for heat and waves. {GENERAL_WAY}"
    )


def is_cylinder(component: Component, axis: int) -> bool:
    """Whether the variety holds whole lines along `axis`, so that solutions depend on it in any way."""
    return not any(generator.has(component.frequencies[axis]) for generator in component.ideal)


def facing(components: Sequence[Component], axis: int) -> list[Component]:
    """The components with multipliers that vary along the normal `axis` of a wall, and not along the wall."""
    tangents = [[k for k in range(len(c.frequencies)) if k != axis] for c in components]
    return [constant_along(c, free_axes(c, t) or ()) for c, t in zip(components, tangents, strict=True)]


def boundary_components(system: PDESystem, boundary: Boundary) -> tuple[list[Component], list[Component]]:
    """The components along which the discrete frequencies are free, and those on which they are all zero.

    The second kind also holds what a branch point at zero hides, such as u = t for waves in a Neumann box.
    """
    free = list(system.components)
    constant: list[Component] = []
    if boundary.lattices:
        free, constant = _lattice_components(system, boundary.lattices)
    wall = boundary.scattering_wall
    if wall is not None:
        free, constant = facing(free, wall.axis), facing(constant, wall.axis)
    if any(powers[axis] for powers in position_monomials(free + constant) for axis in boundary.lattices):
        raise ConditionError(
            f"Some of the multipliers are polynomials along a periodic or walled coordinate. {GENERAL_WAY}"
        )
    return free, constant


def _lattice_components(
    system: PDESystem, lattices: dict[int, Lattice]
) -> tuple[list[Component], list[Component]]:
    axes = sorted(lattices)
    discrete = [system.frequencies[axis] for axis in axes]
    free, bound = [], []
    for component in system.components:
        chart = free_axes(component, range(len(system.coords)), axes)
        if chart is not None:
            # A factor x would break the period along x.
            has_factor = any(powers[axis] for powers in position_monomials([component]) for axis in axes)
            free.append(constant_along(component, chart) if has_factor else component)
        elif all(z in component.ideal for z in discrete):
            bound.append(component)
        else:
            names = ", ".join(system.coords[axis] for axis in axes)
            raise ConditionError(
                f"The equations tie the frequencies along {names}, so that walls or periods there leave only "
                f"zero, or resonances. {GENERAL_WAY}"
            )
    if any(lattice.offset for lattice in lattices.values()):
        return free, []
    definition = system.to_dict()
    if definition["components"] is not None:
        return free, bound
    constant = sp.Matrix.vstack(sp.Matrix(system.matrix), *(z * sp.eye(len(system.fields)) for z in discrete))
    found = decompose(
        constant, system.frequencies, backend=definition["backend"], time_limit=definition["time_limit"]
    )

    def is_new(c: Component) -> bool:
        """Whether `c` may hold more than the free components do at frequency zero."""
        differs = (c.multiplicity > f.multiplicity or c.dimension != f.dimension - len(axes) for f in free)
        return bool(bound) or c.dimension == 0 or any(differs)

    return free, list(filter(is_new, found))
