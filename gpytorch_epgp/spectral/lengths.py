"""Natural lengths: a unit for each coordinate in which the equations are as isotropic as they can be."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import sympy as sp
from torch import Tensor

from ..algebra import Component
from .polynomials import terms_of
from .sheet import Sheet


def natural_lengths(
    sheets: Sequence[Sheet], half_widths: Tensor, fallback: Tensor, params: Mapping[sp.Symbol, float]
) -> Tensor:
    """The lengths (n,) for a box. Waves see x, y and c t alike, so those share the longest of their sides.

    A flat side that the equations do not tie to another takes its `fallback` if its frequency is free on
    every chart, and is otherwise zero: no unit can be had for it, and none is needed.
    """
    lengths = half_widths.tolist()
    for sheet in sheets:
        for axis, lattice in zip(sheet.chart.axes, sheet.lattices, strict=True):
            if lattice is not None and axis is not None:
                lengths[axis] = min(lengths[axis] or math.inf, math.pi / lattice.spacing)
    components = {id(sheet.chart.component): sheet.chart.component for sheet in sheets}.values()
    for ratios in next(filter(None, (_isotropic_axes(each, params) for each in components)), []):
        longest = max(lengths[axis] / ratio for axis, ratio in ratios.items())
        for axis, ratio in ratios.items():
            lengths[axis] = longest * ratio
    flat = {axis for axis, length in enumerate(lengths) if not length}
    needed = min((flat & set(sheet.chart.axes) for sheet in sheets if sheet.dimension), key=len, default=flat)
    for axis in flat if len(flat) == len(lengths) or None in sheets[0].chart.axes else needed:
        lengths[axis] = float(fallback[axis])
    return half_widths.new_tensor(lengths)


def _isotropic_axes(component: Component, params: Mapping[sp.Symbol, float]) -> list[dict[int, float]]:
    """Sets of axes with highest pure powers of the same degree, at least two; and their relative lengths."""
    by_degree: dict[int, dict[int, float]] = {}
    for axis, (degree, value) in _pure_powers(component).items():
        if degree > 1 and (size := abs(complex(sp.sympify(value).subs(params)))):
            by_degree.setdefault(degree, {})[axis] = size ** (1 / degree)
    return [ratios for ratios in by_degree.values() if len(ratios) > 1]


def axis_powers(sheets: Sequence[Sheet]) -> list[float]:
    """Powers under which all frequencies grow alike: for heat, 1 for x and 1/2 for t."""
    component = sheets[0].chart.component
    degrees = {axis: degree for axis, (degree, _) in _pure_powers(component).items()}
    highest = max(degrees.values(), default=1)
    return [degrees.get(axis, highest) / highest for axis in range(len(component.frequencies))]


def _pure_powers(component: Component) -> dict[int, tuple[int, sp.Expr]]:
    """By axis, the degree and the coefficient of the highest power that stands alone in the one equation."""
    terms = terms_of(component.ideal[0], component.frequencies) if len(component.ideal) == 1 else {}
    return {p.index(max(p)): (max(p), value) for p, value in sorted(terms.items()) if max(p) == sum(p) > 0}
