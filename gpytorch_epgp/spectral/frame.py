"""The box and the units in which a kernel works, so that users never have to normalise."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .tensors import from_bits, to_bits


class Context(NamedTuple):
    """All that solutions depend on besides their frequencies, in float64."""

    params: Tensor  # (..., p): the learned parameters of the PDE
    origin: Tensor  # (n,)
    lower: Tensor  # (n,): the box, relative to the origin
    upper: Tensor  # (n,)
    unit: Tensor  # (n,): a typical length along each coordinate
    field_scale: Tensor  # (fields,): a typical size of each field

    def support(self, exponents: Tensor) -> Tensor:
        """The supporting function max <x, Re z> over the box, for `exponents` z (..., n)."""
        return (exponents.real * self.corner(exponents.real)).sum(-1)

    def corner(self, slopes: Tensor) -> Tensor:
        """The corner of the box at which <x, slopes> is largest."""
        return torch.where(slopes > 0, self.upper, self.lower)


class Frame(nn.Module):
    """The stored box, lengths and field sizes. Until a box is set it is the single point at the origin.

    Args:
        num_coords: The number of coordinates.
        num_fields: The number of fields.
        anchors: Axes whose origin is fixed, at a wall for example. The others' is the centre of the box.
        mirrored: Axes along which solutions are reflected in the origin, which doubles the box.
    """

    box_bits: Tensor
    unit_bits: Tensor
    field_scale_bits: Tensor
    anchor_bits: Tensor
    is_mirrored: Tensor

    def __init__(
        self, num_coords: int, num_fields: int, anchors: Mapping[int, float], mirrored: tuple[int, ...]
    ) -> None:
        super().__init__()
        axes = range(num_coords)
        self.register_buffer("box_bits", to_bits([[anchors.get(axis, 0.0) for axis in axes]] * 2))
        self.register_buffer("unit_bits", to_bits([1.0] * num_coords))
        self.register_buffer("field_scale_bits", to_bits([1.0] * num_fields))
        self.register_buffer(
            "anchor_bits", to_bits([anchors.get(a, torch.nan) for a in axes]), persistent=False
        )
        self.register_buffer(
            "is_mirrored", torch.tensor([axis in mirrored for axis in axes]), persistent=False
        )

    @property
    def box(self) -> Tensor:
        """The lower and the upper corner: (2, n)."""
        return from_bits(self.box_bits)

    @property
    def unit(self) -> Tensor:
        return from_bits(self.unit_bits)

    @property
    def field_scale(self) -> Tensor:
        return from_bits(self.field_scale_bits)

    def set_box(self, box: Tensor) -> None:
        """Set the box, and take its half-widths as units. A flat side borrows the others' geometric mean."""
        half_width = (box[1] - box[0]) / 2
        spread = half_width > 0
        borrowed = half_width[spread].log().mean().exp() if spread.any() else 1.0
        self.box.copy_(box)
        self.unit.copy_(torch.where(spread, half_width, borrowed))

    def context(self, params: Tensor) -> Context:
        anchor = from_bits(self.anchor_bits)
        origin = torch.where(anchor.isnan(), self.box.mean(0), anchor)
        box = self.box - origin
        reach = box.abs().amax(0)
        lower, upper = (
            torch.where(self.is_mirrored, -reach, box[0]),
            torch.where(self.is_mirrored, reach, box[1]),
        )
        return Context(params, origin, lower, upper, self.unit, self.field_scale)
