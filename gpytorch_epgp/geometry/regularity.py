"""How smooth a physical solution is at corners and at small holes.

A field of regularity s is a polynomial and a part that vanishes as r^s, or faster. Equations of order 2m
have finite energy if s = m - 1: a potential stays bounded, and so does the slope of a plate.
"""

from __future__ import annotations

import numpy as np
import sympy
from numpy import ndarray

from ..pde import PDESystem

COARSE = 0.25  # Of the region. Powers of r are taken in this unit.


def least_regularity(system: PDESystem) -> int:
    """That of finite energy."""
    return max(max(_orders(system, system.matrix.tolist())) // 2 - 1, 0)


def regularity_at(system: PDESystem, point: ndarray, rounding: float) -> int:
    """The same, or more if a condition gives a derivative at this `point` (n,): that must then exist.

    A field that the equations differentiate less often than the others, such as a pressure, is a derivative.
    """
    orders, found = _orders(system, system.matrix.tolist()), [least_regularity(system)]
    for condition in system.conditions:
        place = [float(value) for _, value in sorted(condition.place.fixed)]
        if len(place) == len(point) and np.allclose(place, point, rtol=0, atol=rounding):
            own = zip(_orders(system, condition.operator), orders, strict=True)
            found += [order + max(orders) - usual for order, usual in own if order >= 0]
    return max(found)


def _orders(system: PDESystem, rows: list | tuple) -> list[int]:
    """The highest derivative of each field in `rows`, or -1 for a field that they do not have."""
    return [
        max(
            (sympy.Poly(entry, *system.frequencies).total_degree() for entry in column if entry != 0),
            default=-1,
        )
        for column in zip(*rows, strict=True)
    ]
