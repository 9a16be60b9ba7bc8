"""Arrays of any kind as tensors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..tables.numbers import as_array


def as_tensor(values: Any, name: str) -> Tensor:
    """A tensor from a tensor, an array, a table or nested lists. Masked and missing entries become NaN."""
    if torch.is_tensor(values):
        return values
    return torch.from_numpy(as_array(values, name).copy()).to(torch.get_default_device())


def stacked(columns: Sequence[Tensor], what: str) -> Tensor:
    """The `columns`, broadcast together, along a last axis."""
    try:
        placed = (torch.atleast_1d(column).to(columns[0].device) for column in columns)
        return torch.stack(torch.broadcast_tensors(*placed), -1)
    except RuntimeError:
        shapes = [tuple(column.shape) for column in columns]
        raise ValueError(f"The columns of {what} have the shapes {shapes}, which do not broadcast.") from None
