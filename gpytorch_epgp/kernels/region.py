"""The kernel that `fit` builds for a region: exponentials and sources, conditioned on the boundary."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..bases import round_waves  # noqa: F401  It registers its family.
from ..bases.constants import constant_basis
from ..bases.families import Family
from ..bases.feature_map import Basis, by_basis
from ..bases.pieces import Piece, Piecewise, in_each_piece, pieces_of
from ..bases.poles import Sources
from ..bases.sums import weighted_sum
from ..geometry import Layout
from ..guards import violated
from ..observations.measurements import Observations
from ..pde import PDESystem
from ..pde.materials import Material
from ..spectral.frame import Context
from ..spectral.lattice import Lattice
from ..spectral.tensors import from_bits, resize_buffers, to_bits
from .measure import MeasureKernel
from .placement import built_on_host

_CHUNK_ENTRIES = 2**19  # Of points times features. Each output has so many.
_FLATTENING = 0.5  # The measure that nodes are drawn from ends too sharply to be a prior for them.
_SOURCE_SHARE = 1 / 8
_SOLUTION_BUFFERS = ("centre_bits", "root_bits", "solved_at_bits", "moved_bits")


@dataclass(frozen=True)
class _Combinations:
    """Combinations of the features of several bases. Their coefficients (..., F, R) are the first tensor."""

    functions: tuple[Callable[..., Tensor], ...]
    counts: tuple[int, ...]
    shapes: tuple[tuple[int, int], ...]

    def summed(
        self, x: Tensor, lattice: Lattice | None, weights: Tensor, coefficients: Tensor, *tensors: Tensor
    ) -> Tensor:
        """The `weighted_sum` of these combinations."""
        parts = zip(self.functions, by_basis(tensors, self.counts), self.shapes, strict=True)
        bases = [Basis(function, own, *shape) for function, own, shape in parts]
        return weighted_sum(bases, coefficients @ weights, False, x, lattice)

    def __call__(self, x: Tensor, index: Tensor | None, coefficients: Tensor, *tensors: Tensor) -> Tensor:
        step = max(1, _CHUNK_ENTRIES // coefficients.shape[-2] // max(1, x.shape[:-2].numel()))
        pieces = x.split(step, -2)
        indices = [None] * len(pieces) if index is None else index.split(step, -1)
        weights = coefficients.double() if coefficients.dim() == 2 else coefficients.double().unsqueeze(-3)
        values = [self.table(*each, *tensors) @ weights for each in zip(pieces, indices, strict=True)]
        return torch.cat(values, -3).unsqueeze(-2)

    def table(self, x: Tensor, index: Tensor | None, *tensors: Tensor) -> Tensor:
        parts = zip(self.functions, by_basis(tensors, self.counts), strict=True)
        return torch.cat([function(x, index, *own).flatten(-2) for function, own in parts], -1)


@dataclass(frozen=True)
class _AsNodes:
    """Gives each feature of a basis a node of its own."""

    evaluate: Callable[..., Tensor]

    def __call__(self, *arguments: Any) -> Tensor:
        return self.evaluate(*arguments).flatten(-2).unsqueeze(-2)


class RegionKernel(MeasureKernel):
    r"""Exponentials and sources together, with weights that meet the conditions. `fit` makes it.

    $$k(x, x') = v\, \Phi(x) R R^T \Phi(x')^T$$

    The *dictionary* $\Phi$ holds the solutions of a `MeasureKernel` and of a `SourceKernel`. Given the
    conditions at boundary points, their weights have the covariance $R R^T$, and a mean $c$, for which
    `SolutionMean` adds $\Phi(x) c$. Only `variance`, $v$, can still be learned.

    Args:
        system: The equations.
        has_sources: Whether the dictionary holds sources.
        has_exponentials: Whether it holds exponentials.
        has_multipoles: Whether it holds dipoles and quadrupoles in the middle of each hole.
        **options: Those of `MeasureKernel`, with `domain` and `walls`.
    """

    centre_bits: Tensor
    root_bits: Tensor
    solved_at_bits: Tensor
    moved_bits: Tensor
    holds_any_region = True
    pieces: Sequence[Piece] = ()
    _output_attributes = (*MeasureKernel._output_attributes, "sources")

    @built_on_host
    def __init__(
        self,
        system: PDESystem,
        *,
        has_sources: bool,
        has_exponentials: bool,
        has_multipoles: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(system, spread=None, **options)
        self.options |= {
            "has_sources": has_sources,
            "has_exponentials": has_exponentials,
            "has_multipoles": has_multipoles,
        }
        self.sources = Sources(self.layout, self.output_matrix, self.space.boundary.mirrors, has_multipoles)
        self.pieces = pieces_of(self.layout)
        if self.pieces:
            self.families = nn.ModuleList(Piecewise(family, self.pieces) for family in self.families)
        if not has_sources:
            del self.sources[:]
        for name in _SOLUTION_BUFFERS:
            self.register_buffer(name, torch.zeros(0, dtype=torch.long))
        self.raw_coefficients.requires_grad_(False)

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.general_system, np.array(self.options["domain"]).T)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({name: value for name, value in state.items() if name != "layout"})

    def by_material(self, function: Callable[[Tensor, Tensor, Material | None], Tensor], x: Tensor) -> Tensor:
        if not (materials := self.general_system.materials):
            return super().by_material(function, x)
        flat, params = x.reshape(-1, x.shape[-1]), self.params.stacked()
        parts, places = [], []
        for piece in self.pieces:
            rows, number = piece.holds(flat).nonzero()[:, 0], piece.partition.materials[piece.number]
            material = materials[number - 1] if number else None
            parts.append(function(flat[rows], params[piece.slots], material))
            places.append(rows)
        return torch.cat(parts)[torch.cat(places).argsort()].unflatten(0, x.shape[:-1])

    def constant_basis(self, context: Context) -> Basis:
        """Each piece has constants of its own."""
        if not self.pieces:
            return super().constant_basis(context)
        deviations = from_bits(self.constant_bits).view(len(self.pieces), -1, 1)

        def make(number: int, own: Context) -> Basis:
            return constant_basis(self.constant_outputs(own.params.unbind(-1)).real * deviations[number])

        basis = in_each_piece(make, self.pieces, context)
        return Basis(_AsNodes(basis.evaluate), basis.tensors, 1, self.num_constants)

    def reach_of_conditions(self) -> Layout:
        return self.layout

    @property
    def is_conditioned(self) -> bool:
        return bool(len(self.centre_bits))

    def drawn(self) -> list[tuple[Family, Tensor, slice]]:
        return super().drawn() if self.options["has_exponentials"] else []

    def _blocks(self) -> list[Callable[[Context], Basis]]:
        blocks, count = super()._blocks(), len(self.drawn())
        sources = [partial(each.basis, torch.ones_like(each.labels[0])) for each in self.sources.placed]
        return [*blocks[:count], *sources, *blocks[count:]]

    @property
    def dictionary_size(self) -> int:
        sources = sum(each.fundamental.width * len(each.node_bits) for each in self.sources.placed)
        return super().dictionary_size + sources

    def default_variances(self) -> Tensor:
        """Those (F,) of the dictionary's features before any measurement, node by node."""
        parts = []
        if drawn := self.drawn():
            variances = (_FLATTENING * self.density()(self.coefficients)).softmax(0)
            parts += [variances[span].repeat_interleave(family.width) for family, _, span in drawn]
        for each in self.sources.placed:
            parts.append(_SOURCE_SHARE * each.labels[1].repeat_interleave(each.fundamental.width))
        return torch.cat([*parts, self.raw_variance.new_ones(self.num_constants)])

    def set_solution(self, centre: Tensor, root: Tensor, moved: Tensor) -> None:
        """Take the weights' mean (F,) and root (F, R), node by node, and freeze the parameters.

        `moved` (steps, F) are the weights of the fitted field where the parameters are a deviation off.
        """
        numbers = torch.arange(len(centre), device=centre.device)
        blocks = [(basis.size, basis.width) for basis in self.dictionary()]
        parts = numbers.split([size * width for size, width in blocks])
        order = torch.cat([part.view(shape).T.flatten() for part, shape in zip(parts, blocks, strict=True)])
        self._store(centre[order], root[order], moved[:, order])

    def shift_centre(self, weights: Tensor) -> None:
        """Add the kernel's own features, with these `weights` (R,), to the conditioned mean."""
        shift = from_bits(self.root_bits) @ weights[: self.root_bits.shape[-1]] * self.variance.sqrt()
        self.centre_bits = to_bits(from_bits(self.centre_bits) + shift)

    def follow_step(self, number: int) -> None:
        moved = from_bits(self.moved_bits)
        self._store(moved[number], 0 * from_bits(self.root_bits)[:, :1], moved)

    def _store(self, centre: Tensor, root: Tensor, moved: Tensor) -> None:
        self.centre_bits, self.root_bits, self.moved_bits = to_bits(centre), to_bits(root), to_bits(moved)
        self.solved_at_bits = to_bits(self.params.stacked().detach())
        self.params.requires_grad_(False)

    @property
    def excess_variances(self) -> Tensor | None:
        """By how much (R,) the variance of each column of the root may exceed one."""
        shares = from_bits(self.excess_bits)
        return shares[: self.root_bits.shape[-1]] if len(shares) else None

    def context(self) -> Context:
        context = super().context()
        if len(self.solved_at_bits) and (
            context.params.requires_grad
            or violated(torch.isclose(context.params, from_bits(self.solved_at_bits), rtol=1e-6, atol=0))
        ):
            raise ValueError(
                "This kernel meets its conditions only at the parameters that it was fitted with, so those "
                "must stay as they are, and frozen. Call fit again to change or to learn them."
            )
        return context

    def bases(self, context: Context) -> list[Basis]:
        return [self._combined(from_bits(self.root_bits) * self.variance.sqrt().unsqueeze(-1), context)]

    def bases_with_mean(self, context: Context) -> list[Basis]:
        root, centre = from_bits(self.root_bits) * self.variance.sqrt(), from_bits(self.centre_bits)
        return [self._combined(torch.column_stack([root, centre]), context)]

    def constants(self, context: Context) -> list[Basis]:
        return []

    def conditioned_mean(self, coordinates: Tensor, index: Tensor | None = None) -> Tensor:
        basis = self._combined(from_bits(self.centre_bits).unsqueeze(-1), self.context())
        return basis.evaluate(coordinates, index, *basis.tensors)[..., 0, 0]

    def _combined(self, coefficients: Tensor, context: Context) -> Basis:
        combinations, tensors = _combinations([make(context) for make in self._blocks()])
        return Basis(combinations, (coefficients, *tensors), 1, coefficients.shape[-1])

    def adopt_box(self, box: np.ndarray) -> None:
        """Take the lengths, and the fields' sizes relative to each other, from a box (2, n)."""
        self.space.frame.set_box(self.raw_variance.new_tensor(box))
        self.adopt_lengths()
        self.params.adopt_box(self.raw_variance.new_tensor(self.layout.core))
        self.centre_particular_solution()
        unknown = self.raw_variance.new_full((self.num_outputs,), torch.nan)
        self.space.frame.field_scale.copy_(self.natural_sizes(unknown)[0])

    def adopt_units(self, data: Observations) -> Tensor:
        """Once there is a solution, the sizes belong to it, and stay."""
        if not self.is_conditioned:
            return super().adopt_units(data)
        return self.typical_sizes(data).readings

    def _adopt_box(self, data: Observations) -> None:
        """The box is the region's."""

    def set_spread(self, spread: float) -> None:
        self.variance = 1.0

    def with_outputs(self, outputs: str | Sequence[str], indexed: bool = False) -> RegionKernel:
        twin: Any = super().with_outputs(outputs, indexed)
        twin.sources.load_state_dict(self.sources.state_dict())
        return twin

    def before_loading(self, state_dict: dict[str, Tensor], prefix: str) -> None:
        resize_buffers(self, _SOLUTION_BUFFERS, state_dict, prefix)
        super().before_loading(state_dict, prefix)


def _combinations(bases: Sequence[Basis]) -> tuple[_Combinations, list[Tensor]]:
    functions, counts = zip(*((basis.evaluate, len(basis.tensors)) for basis in bases), strict=True)
    shapes = tuple((basis.width, basis.size) for basis in bases)
    return _Combinations(functions, counts, shapes), [tensor for basis in bases for tensor in basis.tensors]
