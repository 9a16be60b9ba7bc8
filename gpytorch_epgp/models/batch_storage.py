"""A `BatchModel` as plain data, and back."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..checks.report import Check
from ..observations.sensor_columns import SensorColumns
from .batch_model import BatchModel
from .description import build_kernel, describe_kernel
from .files import plain

_PROBED_ROWS = 6


def describe_batch(model: BatchModel) -> dict[str, Any]:
    return {
        "kernel": describe_kernel(model.kernel),
        "state": {name: plain(value) for name, value in model.kernel.state_dict().items()},
        "x": plain(model.x),
        "y": plain(model.y),
        "params": {str(name): plain(values) for name, values in model.params.items()},
        "is_complex": model.is_complex,
        "sensors": None if model.sensors is None else [list(model.sensors.kinds), model.sensors.parts],
        "chosen": {name: plain(getattr(model, name)) for name in BatchModel.CHOSEN},
        "checks": [list(check) for check in model.checks],
        "notes": list(model.notes),
        "probe": _probe(model),
    }


def build_batch(content: dict[str, Any]) -> BatchModel:
    with torch.inference_mode(False):
        kernel: Any = build_kernel(content["kernel"]).double()
        kernel.load_state_dict(dict(content["state"]))
    model = BatchModel(kernel, content["x"], content["y"], content["params"], bool(content["is_complex"]))
    model.sensors = SensorColumns.of(kernel.columns, *content["sensors"]) if content["sensors"] else None
    vars(model).update({name: content["chosen"][name] for name in BatchModel.CHOSEN})
    model.checks, model.notes = [Check(*check) for check in content["checks"]], list(content["notes"])
    return model


def has_same_members(model: BatchModel, content: dict[str, Any]) -> bool:
    """The state means nothing without the same multipliers."""
    return torch.allclose(_probe(model), content["probe"], rtol=1e-6, atol=1e-6)


@torch.no_grad()
def _probe(model: BatchModel) -> Tensor:
    first = torch.zeros(1, dtype=torch.long, device=model.x.device)
    return plain(model.prior(first, float(model.spreads[0])).matrix[0, :_PROBED_ROWS, :_PROBED_ROWS])
