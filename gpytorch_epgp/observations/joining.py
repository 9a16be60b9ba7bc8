"""Measurements at points and by sensors, or by different sensors, in one form."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .measurements import Observations
from .sensor_columns import SensorColumns
from .sensors import UNLABELLED


def in_one_form(
    old: Observations, new: Observations, outputs: Sequence[str], is_complex: bool
) -> tuple[Observations, Observations, Tensor]:
    """Both with the same columns, and the class that each of `new`'s own has there. Those of `old` stay."""
    if not isinstance(old.columns, SensorColumns) and not isinstance(new.columns, SensorColumns):
        return old, new, torch.arange(new.columns.num_outputs, device=new.x.device)
    takes_unlabelled = (
        isinstance(old.columns, SensorColumns) and old.columns.num_outputs == new.columns.num_outputs
    )
    (old, first), (new, second) = (_as_sensors(each, outputs, is_complex) for each in (old, new))
    is_unlabelled = second.kinds in ((UNLABELLED,), (f"re({UNLABELLED})", f"im({UNLABELLED})"))
    own = first.kinds if takes_unlabelled and is_unlabelled else second.kinds
    kinds = list(dict.fromkeys([*first.kinds, *own]))
    classes = torch.tensor([kinds.index(kind) for kind in own], device=new.x.device)
    columns = SensorColumns.of(first.inputs, kinds, min(first.parts, second.parts))
    width = max(old.x.shape[1], new.x.shape[1])
    old, new = (replace(each, x=columns.padded(each.x, width), columns=columns) for each in (old, new))
    new.x[:, -1] = classes[new.x[:, -1].long()]
    return old, new, classes


def _as_sensors(
    data: Observations, outputs: Sequence[str], is_complex: bool
) -> tuple[Observations, SensorColumns]:
    """One sensor for each value, whose kind is its output."""
    if isinstance(data.columns, SensorColumns):
        return data, data.columns
    parts = 2 if is_complex and not data.columns.indexed else 1
    columns = SensorColumns.of(data.columns, data.columns.names(outputs), parts)
    scales = None if data.noise_scales is None else data.noise_scales.reshape(-1, 1)
    return Observations(columns.at_points(data.x), data.y.reshape(-1, 1), columns, None, scales), columns
