"""Reading many sets of measurements that share their points."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..pde import PDESystem
from ..tables.frames import is_labelled_array, table_of
from .arrays import as_tensor
from .reading import Data, read_data
from .sensors import Sensors


def read_members(
    system: PDESystem, x: Any, y: Any, outputs: Sequence[str] | None, params: Sequence[str]
) -> tuple[Data, Tensor]:
    """The points, and the values (B, N, outputs, parts). A real system has two parts if those are complex.

    One member is read as `fit` reads it, with each entry's number in place of its value.
    """
    if isinstance(x, Sensors) and x.weights.is_complex():
        system = system.as_complex()
    table = None if torch.is_tensor(y) else table_of(y)
    is_by_name = table is not None and (isinstance(y, dict) or hasattr(y, "data_vars"))
    arrays = dict(table.columns) if table is not None and is_by_name else {None: y}
    arrays = {name: _members_first(each, x, system, params) for name, each in arrays.items()}
    tensors = [as_tensor(each, "y").detach() for each in arrays.values()]
    if any(each.dim() < 2 or len(each) != len(tensors[0]) or not each.numel() for each in tensors):
        raise ValueError(
            f"y must be (members, points), but has the shape "
            f"{', '.join(str(tuple(t.shape)) for t in tensors)}."
        )
    flat = torch.cat([each.flatten(1) for each in tensors], 1)
    is_split = flat.is_complex() and system.names.is_complex

    numbered, first = {}, 0
    for (name, array), tensor in zip(arrays.items(), tensors, strict=True):
        numbers = first + np.arange(tensor[0].numel(), dtype=float).reshape(tensor.shape[1:])
        first, numbers = first + numbers.size, 2 * numbers + 1j * (2 * numbers + 1) if is_split else numbers
        numbered[name] = array[0].copy(data=numbers) if is_labelled_array(array) else numbers
    one = (
        y.assign(numbered)[list(numbered)]
        if hasattr(y, "data_vars")
        else numbered
        if is_by_name
        else numbered[None]
    )
    try:
        given = read_data(system, x, one, outputs, False, may_set_zero=True)
    except ValueError as error:
        raise ValueError(
            f"y must list the members first, and then suit the points. For one member: {error}"
        ) from None

    parts = torch.view_as_real(flat.resolve_conj()) if flat.is_complex() else flat.unsqueeze(-1)
    parts = parts.flatten(1).unsqueeze(-1) if is_split else parts
    if parts.isinf().any() or parts.flatten(1).isnan().all(1).any():
        raise ValueError("y holds infinite values, or a member without any. NaN marks one missing value.")
    entries = given.measured.y
    values = parts.to(entries)[:, entries.nan_to_num(0).long()].masked_fill(
        entries.isnan().unsqueeze(-1), math.nan
    )
    return given._replace(is_complex=flat.is_complex()), values


def _members_first(array: Any, x: Any, system: PDESystem, params: Sequence[str]) -> Any:
    """An array of xarray's has its members along the dimension that the points do not have."""
    if not is_labelled_array(array):
        return array
    table = table_of(x) if is_labelled_array(x) else table_of(array)
    places = [] if table is None else [table.column(own) for own in table.find(system.coords).values()]
    taken = {*system.coords, *(dim for each in places for dim in each.dims)}
    spare = [dim for dim in array.dims if dim not in taken] or list(array.dims)
    return array.transpose(next((dim for dim in spare if dim in params), spare[0]), ...)
