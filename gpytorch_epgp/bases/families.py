"""Families of basis functions, which `MeasureKernel` sums."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Hashable, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from scipy.special import betaincinv
from sympy import Expr
from torch import Tensor, nn

from ..algebra import SolverLimitError, exceptional_varieties
from ..pde import PDESystem
from ..spectral.builder import SheetBuilder
from ..spectral.features import Modes
from ..spectral.frame import Context
from ..spectral.sheet import Sheet, SheetTerm
from ..spectral.tensors import nonzero
from .feature_map import Basis

# Most waves neither come from nearby nor start from rest. Where they do, the evidence soon says so.
_EVANESCENT_SHARE, _AT_REST_SHARE = 0.01, 0.3
_REST_UNIT = 0.05  # Of the duration: a large change in the time of rest.
_LOWEST_RADIUS = 0.1  # In radians per natural length. Slower solutions are all but polynomials.
# Even below one wavelength in the box, the scales hold about so many independent solutions: polynomials.
_COARSE_CELLS = 5.0
_FACES = 2.0  # A box tells waves apart as if their radius were this much larger.
_PASSING_WAVES = 0.4  # Each free direction adds this share of cells, for the waves that pass through in time.
_DIFFERENCE = 1e-3  # The relative step in frequency that gives a group speed.


class Extent(NamedTuple):
    """What the data can show.

    Attributes:
        box: Its corners (2, n).
        lengths: The natural lengths (n,).
        powers: For each axis, the power of its frequency that grows like the others.
        radius: The highest frequency to resolve, in radians per natural length.
        is_open: The sides (2, n) toward which solutions may not grow.
        output_weights: If the fields are not what is measured: one over each output's size, or zero.
        context: That of the parameters at which nodes are drawn.
    """

    box: Tensor
    lengths: Tensor
    powers: list[float]
    radius: float
    is_open: Tensor | None = None
    output_weights: Tensor | None = None
    context: Context | None = None

    @property
    def sides(self) -> Tensor:
        """Half of each side of the box, in natural lengths."""
        return (self.box[1] - self.box[0]) / 2 / nonzero(self.lengths)


class Nodes(NamedTuple):
    """Nodes (M, dimension), which may repeat, and two densities (M,) over the unit cube that they came from.

    Attributes:
        volumes: The Jacobian of the map to the nodes, in natural lengths. Zero rules a node out.
        cells: About how many of the solutions can be told apart inside the box.
    """

    nodes: Tensor
    volumes: Tensor
    cells: Tensor


class Family(nn.Module):
    """Solutions of a system, numbered by nodes of a few real coordinates.

    To add a kind of basis function, subclass this and write the four methods below. `MeasureKernel` then
    draws its nodes and learns their variances, and has prediction, samples and storage. A parameter of a
    family, with the kernel's batch shape, is learned too: scale it so that 1 is a large change.

    Attributes:
        kinds: Every subclass by name, which is how options and files refer to them.
        dimension: The number of a node's coordinates.
        width: The number of solutions at a node.
        share: The variance that the family starts with, relative to others.
        is_hypothesis: Whether it is a special case of the others, which `fit` keeps only if it leads them.
        is_evanescent: Whether to leave out the solutions that only oscillate, as another family has them.
        variety: Families with the same key share one measure wherever their solutions only oscillate.
    """

    kinds: ClassVar[dict[str, type[Family]]] = {}
    dimension: int
    width: int
    share = 1.0
    is_hypothesis = is_evanescent = False
    variety: Hashable = None

    def __init_subclass__(cls) -> None:
        Family.kinds[cls.__name__] = cls

    @classmethod
    def of(cls, kernel: Any) -> Sequence[Family]:
        """The families of this kind for a `SolutionKernel`'s system and outputs. There may be none."""
        raise NotImplementedError

    def nodes(self, cube: Tensor, extent: Extent) -> Nodes:
        """The nodes for points (M, d) of the unit cube, whose first coordinate goes from coarse to fine.

        d is `dimension`, but 2 for a line, which has a side too; and 1 if there is only one node.
        """
        raise NotImplementedError

    def exponents(self, nodes: Tensor, context: Context) -> Tensor:
        """How fast (M, n) each node's solutions grow and turn along each coordinate, as a complex number."""
        raise NotImplementedError

    def basis(self, nodes: Tensor, amplitudes: Tensor, context: Context) -> Basis:
        """Each node's solutions, of about size one in the box, times `amplitudes` (..., M)."""
        raise NotImplementedError


class Exponentials(Family):
    """The exponential solutions of one sheet. Nodes are its free frequencies."""

    def __init__(self, sheet: Sheet, is_evanescent: bool = False) -> None:
        super().__init__()
        self.sheet, self.dimension, self.is_evanescent = sheet, sheet.dimension, is_evanescent
        self.width = len(sheet.parts) * sheet.table.rank_of(len(sheet.terms))
        self.share = _EVANESCENT_SHARE if is_evanescent else 1.0
        self.variety = None if is_evanescent else tuple(sheet.chart.component.ideal)

    @classmethod
    def of(cls, kernel: Any) -> Sequence[Family]:
        """A chart on which everything oscillates has all the waves of its variety. Others add the rest."""
        found: list[Family] = []
        for _, group in itertools.groupby(kernel.sheets, lambda sheet: id(sheet.chart.component)):
            sheets = list(group)
            first = [sheet for sheet in sheets if sheet.chart is sheets[0].chart]
            is_covered = all(all(sheet.imaginary) for sheet in first)
            others = [sheet for sheet in sheets[len(first) :] if not (is_covered and all(sheet.imaginary))]
            found += [*map(cls, first), *(cls(sheet, is_covered) for sheet in others)]
        return found

    def nodes(self, cube: Tensor, extent: Extent) -> Nodes:
        sheet, size, ones = self.sheet, self.dimension, cube.new_ones(len(cube))
        unit = torch.where(sheet.form_sizes > 0, sheet.form_sizes / extent.lengths, 0.0).sum(-1)
        if not size or not bool(unit.isfinite().all()):
            return Nodes(cube.new_zeros(len(cube), size), ones * (not size), ones)
        span = math.log(extent.radius / _LOWEST_RADIUS)
        radii = _LOWEST_RADIUS * (span * cube[:, :1]).exp()
        scaled = radii * _directions(cube[:, 1:], size)
        unsigned = [
            k for k, each in enumerate(sheet.lattices) if k in sheet.halved or each and not each.signed
        ]
        scaled[:, unsigned] = scaled[:, unsigned].abs()
        surface = 2 * math.pi ** (size / 2) / math.gamma(size / 2) / 2 ** len(unsigned)
        volumes = span * surface * (radii[:, 0] / math.pi) ** size
        cells = volumes * self._crowding(scaled, unit, extent) + _COARSE_CELLS
        return Nodes(sheet.allowed(scaled * unit), volumes, cells)

    def _crowding(self, scaled: Tensor, unit: Tensor, extent: Extent) -> Tensor:
        """The cells per unit volume at the free frequencies `scaled * unit`, which is 1 in a large cube."""
        sheet, radii = self.sheet, scaled.norm(dim=-1, keepdim=True)
        sides = extent.sides.clamp_max(1)
        free = (sheet.form_sizes.to(sides) @ sides).clamp_max(1)
        # A thin box tells fewer frequencies apart. Any box tells more at its faces, where it cuts waves off.
        crowding = ((1 + free * scaled.abs()) / (1 + scaled.abs())).prod(-1) * (1 + _FACES / radii[:, 0]) ** (
            self.dimension - 1
        )
        if all(sheet.imaginary):  # Waves also pass through it, from further away the longer it lasts.
            duration = (sides.sum() - free.sum()).clamp(0, 1)
            reach = duration * self._group_speeds(scaled, unit, extent).clamp_min(1)
            crowding = crowding * (1 + _PASSING_WAVES * self.dimension * reach)
        return crowding * 2 ** len(
            set(sheet.readout.mirrored) & set(sheet.chart.axes)
        )  # A mirror doubles it.

    def _group_speeds(self, scaled: Tensor, unit: Tensor, extent: Extent) -> Tensor:
        """How fast (M,) packets run, in natural lengths. That is 1 for plain waves, and grows on a beam."""
        if extent.context is None:
            return scaled.new_ones(len(scaled))
        both = self.exponents(torch.cat([scaled, scaled * (1 + _DIFFERENCE)]) * unit, extent.context)
        before, after = (both.imag * extent.lengths).chunk(2)
        solved = [axis for axis in range(len(extent.lengths)) if axis not in self.sheet.chart.axes]
        speeds = (after - before)[:, solved].norm(dim=1) / (_DIFFERENCE * scaled.norm(dim=1))
        return speeds.nan_to_num(1, 1)

    def exponents(self, nodes: Tensor, context: Context) -> Tensor:
        term = self.sheet.terms[0]
        return term.chart(1j * nodes, context.params, term.branch)[..., 0, :]

    def modes(self, nodes: Tensor, amplitudes: Tensor, context: Context) -> Modes:
        return self.sheet.modes(nodes, amplitudes, context)

    def basis(self, nodes: Tensor, amplitudes: Tensor, context: Context) -> Basis:
        return Basis.of(self.modes(nodes, amplitudes, context), self._origin(context))

    def _origin(self, context: Context) -> Tensor:
        return context.origin


class AtRest(Exponentials):
    """Waves that were released from rest at about the time of the first measurement. That time is learned."""

    is_hypothesis = True

    def __init__(self, sheet: Sheet, axis: int, batch_shape: torch.Size) -> None:
        terms = [SheetTerm(sheet.chart, branch, sheet.table) for branch in range(2)]
        tied = Sheet(terms, sheet.readout, sheet.lattices, None)
        tied.imaginary, tied.halved = sheet.imaginary, sheet.halved
        super().__init__(tied)
        self.axis, self.variety, self.share = axis, None, _AT_REST_SHARE
        self.raw_start = nn.Parameter(torch.zeros(batch_shape))

    @classmethod
    def of(cls, kernel: Any) -> Sequence[Family]:
        system, found = kernel.general_system, dict[int, Family]()
        for sheet in kernel.sheets:
            solved = set(range(len(system.coords))) - set(sheet.chart.axes)
            is_wave = all(sheet.imaginary) and sheet.chart.degree == 2 and len(sheet.terms) == 1
            if is_wave and sheet.dimension and len(solved) == 1 and sheet.scattering is None:
                axis = solved.pop()
                frequency = system.frequencies[axis]
                is_even = system.matrix.xreplace({frequency: -frequency}) == system.matrix
                if is_even and axis not in kernel.space.boundary.anchors:
                    found.setdefault(id(sheet.chart.component), cls(sheet, axis, kernel.batch_shape))
        return list(found.values())

    def nodes(self, cube: Tensor, extent: Extent) -> Nodes:
        nodes = super().nodes(cube, extent)
        # One snapshot cannot tell rest from motion.
        return nodes._replace(volumes=nodes.volumes * (extent.box[1, self.axis] > extent.box[0, self.axis]))

    def rest_time(self, context: Context) -> Tensor:
        delay = _REST_UNIT * (context.upper - context.lower)[self.axis] * self.raw_start.double()
        return (context.origin + context.lower)[self.axis] + delay

    def _origin(self, context: Context) -> Tensor:
        time = self.rest_time(context)[..., None, None]
        return torch.where(
            torch.arange(len(context.origin), device=time.device) == self.axis, time, context.origin
        )


class Exceptional(Exponentials):
    """Solutions that meet a wall's conditions only at special frequencies along it, such as static ones."""

    def __init__(self, sheet: Sheet) -> None:
        super().__init__(sheet)
        self.variety, self.share = None, _AT_REST_SHARE

    @classmethod
    def of(cls, kernel: Any) -> Sequence[Family]:
        found: list[Family] = []
        for ideal in exceptional_ideals(kernel.general_system):
            with contextlib.suppress(ValueError):  # The other walls leave none of them, or resonances.
                builder = SheetBuilder(kernel.general_system.restricted(ideal), kernel.output_matrix)
                found += map(cls, builder.sheets("all", False))
        return found


def exceptional_ideals(system: PDESystem) -> list[tuple[Expr, ...]]:
    """Those of the frequencies at which some wall's conditions say less than they do at others."""
    found: list[tuple[Expr, ...]] = []
    for wall in system.walls:
        with contextlib.suppress(SolverLimitError):  # The traces have several times the system's fields.
            found += exceptional_varieties(system.matrix, wall.operator, system.frequencies, wall.axis)
    return list(dict.fromkeys(found))


def _directions(cube: Tensor, size: int) -> Tensor:
    """Even unit vectors (M, size), for even points of a cube."""
    if size == 1:
        return torch.where(cube < 0.5, -1.0, 1.0).to(cube)
    angle = 2 * math.pi * cube[:, :1]
    vectors = torch.cat([angle.cos(), angle.sin()], -1)
    for axis in range(1, size - 1):  # The next coordinate has a symmetric beta distribution.
        quantiles = (
            betaincinv((axis + 1) / 2, (axis + 1) / 2, cube[:, axis].cpu().numpy())
            if axis > 1
            else cube[:, 1]
        )
        height = 2 * torch.as_tensor(quantiles).to(cube).unsqueeze(-1) - 1
        vectors = torch.cat([vectors * (1 - height.square()).sqrt(), height], -1)
    return vectors
