"""Offsets of fixed sensors that are known by their places, and need no labels from the user."""

from __future__ import annotations

from collections.abc import Mapping

import torch
from torch import Tensor

from ..spectral.tensors import from_bits, to_bits
from .columns import Columns
from .measurements import Observations
from .reading_errors import ReadingErrors

_SAME_PLACE = 1e-6  # Of the box, or of the coordinate itself, which float32 may have rounded.


class SensorOffsets(ReadingErrors):
    """An offset for each of the `places` (sensors, n), which have NaN for the time.

    A sensor's label is its place, such as "x = 0.4".
    """

    place_bits: Tensor

    def __init__(self, columns: Columns, places: Tensor) -> None:
        super().__init__(columns, _labels(columns, places))
        self.groups = self.groups[:0]
        self.register_buffer("place_bits", to_bits(places))

    def arguments(self) -> list[Tensor]:
        return [from_bits(self.place_bits).cpu().clone()]

    def members(self, coordinates: Tensor, groups: Tensor | None) -> Tensor:
        places = from_bits(self.place_bits)
        reach = _SAME_PLACE * from_bits(self.frame_bits)[1]
        if coordinates.dtype == torch.float32:
            reach = reach + torch.finfo(torch.float32).eps * places.abs()
        return ~((coordinates.unsqueeze(-2) - places).abs() > reach).any(-1)

    def group_numbers(self, data: Observations) -> Tensor:
        return self.members(data.sites, None).long().argmax(-1)

    def add_sensors(self, coordinates: Tensor) -> int:
        """Give each new place among these (N, n) an offset, which is all but free. Returns their number."""
        places = from_bits(self.place_bits)
        is_time = places[0].isnan()
        new = coordinates[~self.members(coordinates, None).any(1)].masked_fill(is_time, 0).unique(dim=0)
        places = torch.cat([places, new.masked_fill(is_time, torch.nan)])
        free = from_bits(self.size_bits).max() / self.deviations("offset").max()
        self.scale_bits = to_bits(torch.cat([self.scales, free.expand(len(new))]))
        self.place_bits = to_bits(places)
        self.labels = {label: number for number, label in enumerate(_labels(self.columns, places))}
        return len(new)

    def settle(self, offsets: Tensor) -> None:
        """Give the last sensors the deviations that suit their estimated `offsets` (sensors, outputs)."""
        squares = (offsets / self.deviations("offset")).square().sum(1)
        self.scales[-len(offsets) :] = self.scales_for(squares)


def errors_for(
    state: Mapping[str, Tensor], present: ReadingErrors | None, columns: Columns
) -> ReadingErrors | None:
    """Errors of the kind whose `state` this is, which another fit may have chosen. The user's labels stay."""
    if "place_bits" in state:
        return SensorOffsets(columns, from_bits(state["place_bits"]))
    labels = present.arguments()[0] if present is not None and present.has_labelled_rows else None
    if not state:
        return None if labels is None else present
    centres = from_bits(state["centre_bits"]) if "centre_bits" in state else None
    return ReadingErrors(columns, labels, len(state["frequency_bits"]), centres)


def _labels(columns: Columns, places: Tensor) -> list[str]:
    names = [name for name, value in zip(columns.coords, places[0], strict=True) if not value.isnan()]
    rows = places[:, ~places[0].isnan()].tolist()
    for digits in (6, 17):
        labels = [", ".join(f"{n} = {v:.{digits}g}" for n, v in zip(names, row, strict=True)) for row in rows]
        if len(set(labels)) == len(labels):
            break
    return labels
