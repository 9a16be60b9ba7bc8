"""The finite box that stands for a region which may be unbounded."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import sympy
from numpy import ndarray

from ..algebra import quadrics
from ..pde import Condition, PDESystem
from ..pde.formulas import evaluate

_DIFFUSION_REACH = 6.0  # In sqrt(diffusivity * time), beyond which next to nothing arrives.
_CROSSINGS = 2.0  # Without an end, time lasts for so many crossings of the region.
_SCAN_POINTS, _SCAN_DECADES, _VISIBLE = 40_000, 7, 1e-3  # For finding where a condition's values lie.


def time_axis(system: PDESystem) -> int | None:
    """The column called t or time; or else the last one without which the equations are elliptic."""
    if system.names.time is not None:
        return system.names.time
    components = [each for each in system.components if each.dimension]
    for axis in (None, *reversed(range(len(system.coords)))):
        if components and all(quadrics(each, axis, system.names.point) for each in components):
            return axis
    return None


def region_bounds(system: PDESystem) -> ndarray:
    """Those (2, n) of the system's region, which are infinite where it has none."""
    bounds = system.region.bounds() if system.region else {}
    found = np.array([bounds.get(name, (-math.inf, math.inf)) for name in system.coords]).T
    if system.radius is not None:
        found[0, system.radius.axis] = max(found[0, system.radius.axis], 0.0)
    return found


def plane_positions(system: PDESystem, axis: int) -> list[float]:
    """The values of a coordinate at which conditions hold."""
    return [float(value) for each in system.conditions for k, value in each.place.fixed if k == axis]


def formula_variables(system: PDESystem, points: ndarray) -> dict[sympy.Symbol, ndarray | float]:
    """The parameters and the positions, as `evaluate` takes them."""
    values = {symbol: float(value) for symbol, value in system.names.point.items() if value.is_real}
    return values | dict(zip(system.names.positions, points.T, strict=True))


def travel(system: PDESystem, time: int, axis: int, duration: float) -> float:
    """About how far along `axis` a disturbance gets in this time."""
    distances = [
        (ratio * duration**slow) ** (1 / fast) * (_DIFFUSION_REACH if fast > slow else 1.05)
        for ratio, slow, fast in _balances(system, time, axis)
    ]
    return sum(sorted(distances)[-2:])


def crossing_time(system: PDESystem, time: int, axis: int, width: float) -> float:
    """About how long a disturbance takes to cross this width along `axis`; infinite if it stays put."""
    times = ((width**fast / ratio) ** (1 / slow) for ratio, slow, fast in _balances(system, time, axis))
    return min(times, default=math.inf)


def _balances(system: PDESystem, time: int, axis: int) -> Iterator[tuple[float, int, int]]:
    """Each (ratio, a, b) for which an equation of a variety weighs ∂t^a against ratio * ∂x^b."""
    for generator in (each for component in system.components for each in component.ideal):
        terms = sympy.Poly(generator.xreplace(system.names.point), *system.frequencies).terms()
        in_time, in_space = (
            {p[k]: abs(complex(c)) for p, c in terms if 0 < p[k] == sum(p)} for k in (time, axis)
        )
        for fast, size in in_space.items() if in_time else ():
            yield size / in_time[max(in_time)], max(in_time), fast


def core_box(system: PDESystem, wanted: ndarray | None) -> ndarray:
    """A finite box (2, n) around the region's shapes, the conditions' planes and the points `wanted`."""
    time, bounds = time_axis(system), region_bounds(system)
    marks = system.region.marks() if system.region else {}
    places = [[*marks.get(name, ()), *plane_positions(system, k)] for k, name in enumerate(system.coords)]
    for axis, value in _other_marks(system):
        places[axis].append(value)
    extra = _value_supports(system, bounds, places) if wanted is None else wanted
    places = [[*own, *column[np.isfinite(column)]] for own, column in zip(places, extra.T, strict=True)]
    box = np.clip(np.array([[min(p, default=0.0), max(p, default=0.0)] for p in places]).T, *bounds)
    space = [axis for axis in range(len(places)) if axis != time]
    for axis in [*space, *([] if time is None else [time])]:
        widths = box[1] - box[0]
        if not widths[axis]:
            width = max(widths[space], default=0.0) or 1.0
            if axis == time:
                shortest = min((crossing_time(system, axis, k, widths[k]) for k in space), default=math.inf)
                width = _CROSSINGS * shortest if math.isfinite(shortest) else 1.0
            is_start = axis == time or plane_positions(system, axis) or bounds[0, axis] == box[0, axis]
            shares = (
                (-1.0, 0.0) if bounds[1, axis] == box[1, axis] else (0.0, 1.0) if is_start else (-0.5, 0.5)
            )
            box[:, axis] += width * np.array(shares)
    return box


def _other_marks(system: PDESystem) -> Iterator[tuple[int, float]]:
    """The columns and the values at which materials end and sources lie, and the axis of a round body."""
    for material in system.materials:
        yield from (
            (system.coords.index(name), v) for name, own in material.shape.marks().items() for v in own
        )
    for source in system.point_sources:
        yield from ((axis, float(place.xreplace(system.names.point))) for axis, place in source.places)
    if system.radius is not None:
        yield system.radius.axis, 0.0


def _value_supports(system: PDESystem, bounds: ndarray, places: list[list[float]]) -> ndarray:
    """Points where the values of conditions on unbounded places matter; NaN in the other columns."""
    generator, time, found = np.random.default_rng(0), time_axis(system), [np.zeros((0, len(places)))]
    met = {flat.number for flat in system.relaxed(None).built_in}
    for number, condition in enumerate(system.conditions):
        free = [
            axis
            for axis, symbol in enumerate(system.names.positions)
            if axis != time and not np.isfinite(bounds[:, axis]).all() and condition.has(symbol)
            if axis not in dict(condition.place.fixed) and len(set(plane_positions(system, axis))) < 2
            if system.coords[axis] not in system.periodic
        ]
        if number in met or not free:
            continue
        low, high = np.array([[min(p, default=0.0), max(p, default=0.0)] for p in places]).T
        points = generator.uniform(low, high, (_SCAN_POINTS, len(places)))
        scales = 10 ** generator.uniform(-_SCAN_DECADES, _SCAN_DECADES, (_SCAN_POINTS, 1))
        points[:, free] += scales * generator.normal(size=(_SCAN_POINTS, len(free)))
        is_visible = _is_visible(system, condition, points := np.clip(points, *bounds))
        if scales[is_visible].max(initial=0) < 10 ** (_SCAN_DECADES - 1):
            found.append(np.where(np.isin(np.arange(len(places)), free), points[is_visible], np.nan))
        elif (low == high)[free].any():
            raise ValueError(
                f'"{condition.text}" has values out to infinity along {system.coords[free[0]]}. Bound the '
                "region, or say where you want the field with fit(system, domain=...)."
            )
    return np.vstack(found)


def _is_visible(system: PDESystem, condition: Condition, points: ndarray) -> ndarray:
    for axis, value in condition.place.fixed:
        points[:, axis] = float(value)
    variables = formula_variables(system, points) | dict.fromkeys(system.names.normals, 1.0)
    sizes = np.nan_to_num(
        sum(np.abs(evaluate(each, variables)) for each in condition.values) + 0 * points[:, 0]
    )
    return sizes > _VISIBLE * sizes.max()
