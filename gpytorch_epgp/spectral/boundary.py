"""Deciding how each wall and period of a system is met."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence

import sympy as sp

from ..algebra import Component, decompose, fibration
from ..pde import PDESystem, Wall
from .charts import coordinate_forms
from .measures import Lattice
from .multipliers import position_monomials
from .symmetry import GENERAL_WAY, Mirror, field_signs, slab_lattice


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


def plan_boundary(system: PDESystem, reflection_suffices: Callable[[Wall], bool]) -> Boundary:
    """Meet walls by reflection where `reflection_suffices`, that is, loses no solution; refuse what is left."""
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
            if signs is not None and reflection_suffices(wall):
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
    if not scattering and single_walls and any(not component.ideal for component in system.components):
        # Reflection would also fix the parity of the free functions, such as an unknown source.
        scattering = single_walls[:1]
        mirrors = [mirror for mirror in mirrors if mirror.axis != scattering[0].axis]
    return Boundary(tuple(mirrors), lattices, scattering[0] if scattering else None)


def _refusal(walls: Sequence[Wall], reason: str) -> ValueError:
    texts = "; ".join(repr(wall.text) for wall in walls)
    return ValueError(
        f"The conditions {texts} cannot be built into the kernel: {reason}, as Dirichlet and Neumann conditions "
        f"are for heat and waves. {GENERAL_WAY}"
    )


def lattice_components(
    system: PDESystem, lattices: dict[int, Lattice]
) -> tuple[list[Component], list[Component]]:
    """The components along which the `lattices`' frequencies are free, and those on which they are all zero.

    The second kind also holds what a branch point at zero hides, such as u = t for waves in a Neumann box.
    """
    axes = sorted(lattices)
    discrete = [system.frequencies[axis] for axis in axes]
    free = [component for component in system.components if _are_free(component, axes)]
    bound = [component for component in system.components if component not in free]
    for component in bound:
        if not all(z in component.ideal for z in discrete):
            names = ", ".join(system.coords[axis] for axis in axes)
            raise ValueError(
                f"The equations tie the frequencies along {names} together, so that walls or periods along all of "
                f"them leave only zero, or resonances. {GENERAL_WAY}"
            )
    if any(powers[axis] for powers in position_monomials(free) for axis in axes):
        # A factor x would break the period along x. Solving with that frequency as a parameter avoids it.
        others = [z for z in system.frequencies if z not in discrete]
        free = [
            dataclasses.replace(
                component,
                frequencies=system.frequencies,
                positions=free[0].positions,
                dimension=component.dimension + len(axes),
            )
            for component in decompose(system.matrix, others)
        ]
    if any(lattice.offset for lattice in lattices.values()):
        return free, []
    constant = sp.Matrix.vstack(sp.Matrix(system.matrix), *(z * sp.eye(len(system.fields)) for z in discrete))
    return free, [c for c in decompose(constant, system.frequencies) if bound or c.dimension == 0]


def _are_free(component: Component, axes: Sequence[int]) -> bool:
    size = len(component.frequencies)
    return any(
        set(axes) <= set(free) and fibration(component, [list(row) for row in coordinate_forms(free, size)])
        for free in itertools.combinations(range(size), component.dimension)
    )
