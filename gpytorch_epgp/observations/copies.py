"""Readings that stand in a table twice. Taken for repeats, they would show that there is no noise."""

from __future__ import annotations

import torch
from torch import Tensor

from .measurements import Observations


def copied_rows(data: Observations) -> Tensor:
    """Which rows (N,) have the inputs and the values of an earlier one.

    None do if readings at one place mostly differ: equal ones are then true repeats that were rounded alike.
    """
    is_copy = torch.zeros_like(data.x[:, 0], dtype=torch.bool)
    order = data.sorting()
    is_same_place = (data.x[order[1:]] == data.x[order[:-1]]).all(1)
    is_repeated = torch.zeros_like(is_copy)
    is_repeated[order[1:][is_same_place]] = is_repeated[order[:-1][is_same_place]] = True
    numbers = (is_repeated & ~data.y.isnan().all(1)).nonzero()[:, 0]
    if not len(numbers):
        return is_copy
    table = torch.cat([data.x, data.y.nan_to_num(torch.inf)], 1)[numbers]
    _, kinds, counts = table.unique(dim=0, return_inverse=True, return_counts=True)
    places = data.x[numbers].unique(dim=0, return_inverse=True)[1]
    has_lone_value = places.bincount((counts[kinds] == 1).double()) > 0
    if 2 * has_lone_value.sum() > len(has_lone_value):
        return is_copy
    first = torch.zeros_like(counts).scatter_reduce(0, kinds, numbers, "amin", include_self=False)
    is_copy[numbers] = numbers > first[kinds]
    return is_copy
