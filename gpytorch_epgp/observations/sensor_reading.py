"""`Sensors` as rows for a system: their columns found by name, and complex ones in two parts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from ..pde import EquationError, PDESystem
from ..tables.names import arranged, matched, stem_and_unit
from .columns import Columns
from .sensor_columns import SensorColumns, packed
from .sensors import UNLABELLED, Sensors
from .tables import PointReader


def outputs_for(sensors: Sensors, system: PDESystem, default: Sequence[str]) -> list[str]:
    """`default`, unless the weights are named as other expressions in the fields."""
    names = sensors.outputs
    if names is None or len(matched(default, names)) == len(names):
        return list(default)
    texts = [name for name in names if isinstance(name, str)]
    try:
        return texts if texts == names and system.operator(texts) is not None else list(default)
    except EquationError:
        return list(default)


def sensor_rows(
    sensors: Sensors,
    reader: PointReader,
    outputs: Sequence[str],
    inputs: Columns,
    kinds: Sequence[str] | None = None,
) -> tuple[Tensor, SensorColumns]:
    """The `packed` sensors for a kernel with these `outputs` and `inputs`, and their columns.

    Kinds are numbered as in `kinds`, or -1 if they are not there. By default all that occur are listed.
    """
    points, count = reader.grid(sensors.points).points, inputs.num_outputs
    Columns(reader.coords, 1, False).check_count(points.shape[-1])
    weights = _ordered(sensors, reader, outputs).to(points.device)
    parts = 2 if count == 2 * weights.shape[-1] else 1
    is_complex = parts == 2 and len(outputs) < count
    if weights.is_complex() and count == weights.shape[-1]:
        raise ValueError(
            f"The weights are complex, but {list(outputs)} are real. Use the system's as_complex()."
        )
    if not is_complex and (count != weights.shape[-1] or weights.is_complex()):
        raise ValueError(
            f"The sensors have {weights.shape[-1]} {'complex ' * weights.is_complex()}weights at each point, "
            f"but the outputs are {list(outputs)}. Name what the weights multiply with outputs=."
        )
    own = list(dict.fromkeys(sensors.kinds.tolist()))
    names = own if parts == 1 else [f"{part}({kind})" for kind in own for part in ("re", "im")]
    listed = names if kinds is None else list(kinds)
    if own == [UNLABELLED] and len(listed) == parts and kinds is not None:
        names = listed  # There is only one kind that they can be.
    table = points.new_tensor([listed.index(name) if name in listed else -1 for name in names]).view(
        -1, parts
    )
    numbers = table[torch.as_tensor(sensors.kind_numbers(own), device=points.device)].flatten()
    if parts == 2:
        points, weights = points.repeat_interleave(2, 0), _real_parts(weights)
    points = points.to(torch.promote_types(points.dtype, weights.dtype))
    x = packed(points, weights, numbers)
    if inputs.indexed:
        x = SensorColumns.of(replace(inputs, indexed=False)).with_index(x)
    return x, SensorColumns.of(inputs, listed, parts)


def _ordered(sensors: Sensors, reader: PointReader, outputs: Sequence[str]) -> Tensor:
    """The weights in the order of `outputs`. One that they do not name has none."""
    if (names := sensors.outputs) is None:
        return sensors.weights
    found = matched(outputs, names)
    found = found if len(found) == len(names) else arranged(outputs, names, "weights")
    axes = [
        stem_and_unit(found[name])[0][-1:].casefold() for name in found if name not in matched(outputs, names)
    ]
    if set(axes) <= set("xyz") and axes != sorted(axes):
        raise ValueError(
            f"The weights {names} would go by position to {list(outputs)}. Give them those names."
        )
    reader.note(found, "weights")
    return nn.functional.pad(sensors.weights, (0, 1))[
        ..., [names.index(found[k]) if k in found else -1 for k in outputs]
    ]


def _real_parts(weights: Tensor) -> Tensor:
    """Those (2 N, Q, 2 o) that give the real and the imaginary part of each sum, from the outputs' parts."""
    weights = weights.to(torch.promote_types(weights.dtype, torch.complex64))
    both = torch.stack([weights.conj(), 1j * weights.conj()], 1).resolve_conj()
    return torch.view_as_real(both).flatten(-2).flatten(0, 1)
