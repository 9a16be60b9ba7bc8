"""Choosing charts in which solutions stay bounded, by probing the fibres at every scale."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import sympy as sp
import torch
from torch import Tensor

from ..algebra import Component
from .charts import Chart, Forms, coordinate_forms

_NEGLIGIBLE = 1e-6  # A real part, relative to the frequency, that rounding near a double root can cause.
_MAX_DIRECTIONS = 40


@dataclass(frozen=True, order=True)
class Growth:
    """How a chart's solutions grow. Smaller is better, field by field.

    Attributes:
        has_poles: Some real frequency has a fibre at infinity.
        two_sided: Coordinates along which high frequencies grow both ways, as for Laplace's equation.
        one_sided: Coordinates along which they grow one way, as backwards in time for heat.
        has_real_parts: Some solution does not just oscillate.
    """

    has_poles: bool
    two_sided: int
    one_sided: int
    has_real_parts: bool


def probe_frequencies(dimension: int, lowest: float, highest: float, count: int = 48) -> Tensor:
    """Imaginary frequencies (2 * count, dimension) between the given powers of ten, the same on every call.

    Half are alike in size along all axes, and half are not, since coordinates may be in any units.
    """
    generator = torch.Generator().manual_seed(dimension)
    decades = torch.rand(2, count, dimension, generator=generator, dtype=torch.float64)
    decades[0] = torch.linspace(0, 1, count, dtype=torch.float64).unsqueeze(-1)
    directions = torch.randn(2, count, dimension, generator=generator, dtype=torch.float64)
    return 1j * (directions * 10 ** (lowest + (highest - lowest) * decades)).flatten(0, 1)


def growth_of(chart: Chart, param_values: Tensor) -> Growth:
    """The growth of `chart` over the rows of `param_values` (trials, p)."""
    dimension, param_values = len(chart.forms), param_values[chart.is_regular(param_values)]
    high, anywhere = probe_frequencies(dimension, 6, 18), probe_frequencies(dimension, -12, 12)
    signs = _real_part_signs(chart(high, param_values))
    sides = (signs > 0).any(0).long() + (signs < 0).any(0).long() if dimension else torch.zeros(1)
    has_real_parts = bool(signs.any() or _real_part_signs(chart(anywhere, param_values)).any())
    has_poles = False
    if chart.divisors is not None:
        free = torch.cat([torch.zeros_like(high[:1]), high, anywhere])
        divisors = chart.divisors([*free.unbind(-1), *param_values.unsqueeze(-2).unbind(-1)])
        has_poles = bool(((divisors * divisors[..., :1, :].conj()).real <= 0).any())
    return Growth(has_poles, int((sides == 2).sum()), int((sides == 1).sum()), has_real_parts)


def _real_part_signs(points: Tensor) -> Tensor:
    points = points.flatten(0, -2)
    return torch.where(points.real.abs() > _NEGLIGIBLE * points.abs(), points.real.sign(), 0.0)


def ranked_charts(
    component: Component, params: Sequence[sp.Symbol], param_values: Tensor, required: Sequence[int] = ()
) -> list[tuple[Growth, Chart]]:
    """The coordinate charts in which the `required` axes are free, best first.

    A chart in changed coordinates comes first if it avoids poles, or two-sided growth, that they all have.
    """
    size = len(component.frequencies)
    names = [symbol.name for symbol in component.frequencies]
    # Among equals, solve for time, and else for the last coordinates.
    axes = sorted(range(size), key=lambda axis: names[axis] == "t")
    ranked = []
    for free in itertools.combinations(axes, component.dimension):
        if set(required) <= set(free):
            chart = Chart.on(component, coordinate_forms(sorted(free), size), params)
            if chart is not None:
                ranked.append((growth_of(chart, param_values), chart))
    ranked.sort(key=lambda entry: (entry[0], not entry[1].is_regular(param_values[0]), entry[1].degree))
    if not ranked or required:
        return ranked
    best, chart = ranked[0]
    if best.has_poles or (best.two_sided and not _is_elliptic(component, params, param_values)):
        changed = None
        for forms in itertools.islice(_tilted_forms(chart), _MAX_DIRECTIONS):
            trial = Chart.on(component, forms, params)
            growth = best if trial is None else growth_of(trial, param_values)
            if trial is not None and growth < best and (ranked[0][0].has_poles or not growth.two_sided):
                best, changed = growth, trial
                if not best.has_poles and not best.has_real_parts:
                    break
        if changed is not None:
            ranked.insert(0, (best, changed))
    return ranked


def _is_elliptic(component: Component, params: Sequence[sp.Symbol], param_values: Tensor) -> bool:
    """Whether the leading form is plainly a sum of even powers, which no change of coordinates improves."""
    if len(component.ideal) != 1:
        return False
    values = dict(zip(params, param_values[0].tolist(), strict=True))
    polynomial = sp.Poly(component.ideal[0], *component.frequencies)
    leading = [term for term in polynomial.terms() if sum(term[0]) == polynomial.total_degree()]
    even = all(power % 2 == 0 for powers, _ in leading for power in powers)
    return even and len({bool(value.subs(values) > 0) for _, value in leading}) == 1


def _tilted_forms(chart: Chart) -> Iterator[Forms]:
    """The chart's forms, each plus a small multiple of the solved coordinates."""
    solved = [int(not any(column)) for column in zip(*chart.forms, strict=True)]
    for steps in ((0, 1, -1), (1, 2, -2)):
        for tilts in itertools.product(steps, repeat=len(chart.forms)):
            if max(map(abs, tilts)) == steps[1]:
                yield tuple(
                    tuple(entry + tilt * extra for entry, extra in zip(row, solved, strict=True))
                    for row, tilt in zip(chart.forms, tilts, strict=True)
                )


def conjugate_branches(chart: Chart, param_values: Tensor, mirrored: Sequence[int]) -> list[int | None]:
    """For each branch, the first branch that holds all its conjugate points, or None if no single one does.

    Points count as equal if they differ by signs along the `mirrored` axes. Free frequencies along those keep
    their sign, because only the positive ones may be in use.
    """
    free = probe_frequencies(len(chart.forms), -12, 12)
    opposite = free * free.new_tensor([1 if axis in mirrored else -1 for axis in chart.axes])
    points = chart(free, param_values).unsqueeze(-2)
    images = chart(opposite, param_values).conj().unsqueeze(-3)
    distance = (points - images).abs()
    for axis in mirrored:
        distance[..., axis] = torch.minimum(distance[..., axis], (points + images)[..., axis].abs())
    apart = (distance > _NEGLIGIBLE * (points.abs() + images.abs())).any(-1)
    matches = ~apart.flatten(0, -3).any(0)
    return [int(row.nonzero()[0]) if row.any() else None for row in matches]
