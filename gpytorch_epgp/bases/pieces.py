"""Solutions that live in one piece of a region, with the parameters of its material."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..geometry import Layout
from ..geometry.partition import Partition
from ..spectral.frame import Context
from .families import Extent, Family, Nodes
from .feature_map import Basis


@dataclass(frozen=True, eq=False)
class Piece:
    """The piece with this `number`.

    Attributes:
        space: The columns that `partition` takes.
        slots: For each symbolic parameter, the place among those of the value that it has here.
    """

    partition: Partition
    number: int
    space: list[int]
    slots: list[int]

    def context(self, context: Context) -> Context:
        return context._replace(params=context.params[..., self.slots])

    def holds(self, coordinates: Tensor) -> Tensor:
        """Whether (...) each of the points (..., n) lies in it. The CPU finds that."""
        flat = coordinates.detach().reshape(-1, coordinates.shape[-1])[:, self.space].double().cpu().numpy()
        is_inside = torch.as_tensor(self.partition(flat) == self.number, device=coordinates.device)
        return is_inside.view(coordinates.shape[:-1])

    def confined(self, basis: Basis) -> Basis:
        """`basis` inside it, and zero elsewhere."""
        return basis._replace(evaluate=_Confined(basis.evaluate, self))


def pieces_of(layout: Layout) -> list[Piece]:
    """Those of the region; or none, if the field is smooth all over it."""
    system, found = layout.system, []
    names = list(system.params)
    for number, material in enumerate(layout.partition.materials if system.has_pieces else ()):
        own = [system.materials[material - 1].own_name(name) if material else name for name in names]
        found.append(Piece(layout.partition, number, layout.space, list(map(names.index, own))))
    return found


@dataclass(frozen=True)
class _Confined:
    evaluate: Callable[..., Tensor]
    piece: Piece

    def __call__(self, x: Tensor, index: Tensor | None, *tensors: Tensor) -> Tensor:
        flat = x.reshape(-1, x.shape[-1])
        rows = self.piece.holds(flat).nonzero()[:, 0]
        chosen = None if index is None else index.expand(x.shape[:-1]).flatten()[rows]
        values = self.evaluate(flat[rows], chosen, *tensors)
        whole = values.new_zeros(len(flat), *values.shape[1:]).index_copy(0, rows, values)
        return whole.unflatten(0, x.shape[:-1])


@dataclass(frozen=True)
class _SideBySide:
    functions: tuple[Callable[..., Tensor], ...]

    def __call__(self, x: Tensor, index: Tensor | None, *tensors: Tensor) -> Tensor:
        count = len(tensors) // len(self.functions)
        parts = [
            each(x, index, *tensors[k * count : (k + 1) * count]) for k, each in enumerate(self.functions)
        ]
        return torch.cat(parts, -2)


def in_each_piece(make: Callable[[int, Context], Basis], pieces: Sequence[Piece], context: Context) -> Basis:
    """What `make` gives for each piece's number and context, as more solutions at the same nodes."""
    bases = [piece.confined(make(piece.number, piece.context(context))) for piece in pieces]
    tensors = tuple(tensor for basis in bases for tensor in basis.tensors)
    functions = tuple(basis.evaluate for basis in bases)
    return Basis(_SideBySide(functions), tensors, len(bases) * bases[0].width, bases[0].size)


class Piecewise(Family):
    """A `family` once more in each of the `pieces`."""

    def __init__(self, family: Family, pieces: Sequence[Piece]) -> None:
        super().__init__()
        self.family, self.pieces = family, pieces
        self.dimension, self.width = family.dimension, len(pieces) * family.width
        self.share, self.is_evanescent, self.variety = family.share, family.is_evanescent, family.variety

    @classmethod
    def of(cls, kernel: Any) -> Sequence[Family]:
        return []

    def nodes(self, cube: Tensor, extent: Extent) -> Nodes:
        return self.family.nodes(cube, extent)

    def exponents(self, nodes: Tensor, context: Context) -> Tensor:
        return self.family.exponents(nodes, context)

    def basis(self, nodes: Tensor, amplitudes: Tensor, context: Context) -> Basis:
        return in_each_piece(lambda _, own: self.family.basis(nodes, amplitudes, own), self.pieces, context)
