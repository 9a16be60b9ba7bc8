"""The integral of a fitted field over a place, with its error bar."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy
import torch
from numpy import ndarray
from torch import Tensor, nn

from ..geometry.cubature import AdaptiveRule, Rule
from ..geometry.places import Extent
from ..kernels.composite import solution_kernels
from ..linalg.weighted import variances_of_sums
from ..observations.conditions import coefficients, outputs_of
from ..observations.sensor_columns import SensorColumns, packed
from ..observations.tables import PointReader
from ..pde import Condition
from ..pde.conditions import read_integrand
from ..tables.dates import with_numbers

# The rule's error should be below the first share of the integral of the modulus, or the second of the
# field's own error bar. The third is rounding, mostly in where the boundary lies.
_TOLERANCE, _ERROR_BAR_SHARE, _ROUNDING = 1e-9, 0.3, 1e-11
_MOST_EVALUATIONS = 100_000
_POINTS_PER_SENSOR = 64  # A long sum is cut into sensors of so many points, which are formed in chunks.


def integral(model: Any, text: str, times: Any) -> tuple[Any, Any]:
    """`FieldGP.integral`."""
    if not isinstance(text, str):
        raise TypeError(f'An integral is an expression and a place, as in "u_n on pipe"; got {text!r}.')
    kernel = solution_kernels(model.covar_module)[0]
    system = kernel.general_system
    conditions, stated = read_integrand(
        with_numbers(text, model.system.time_axis), system.names, system.region, system.materials
    )
    if lengths := sorted(str(name) for each in conditions for name in each.lengths):
        raise ValueError(
            f'The place of "{text}" depends on {lengths[0]}, which was learned. Write its value.'
        )
    integrand, layout = _Integrand(model, conditions[0]), kernel.reach_of_conditions()
    seen = layout.core if layout else torch.stack(model.measured.all_coordinates.aminmax(dim=0)).cpu().numpy()
    extents = [Extent(system, each, seen) for each in conditions]

    spans, shape = _time_spans(model, extents[0], stated, times)
    results = [integrand.over([part for each in extents for part in each.portions(span)]) for span in spans]
    mean, variance = (np.reshape(each, (*shape, -1)) for each in zip(*results, strict=True))
    if integrand.is_complex:
        (real, imaginary), variance = np.split(mean, 2, -1), np.sum(np.split(variance, 2, -1), 0)
        mean = real + 1j * imaginary
    mean, std = (each[..., 0] if each.shape[-1] == 1 else each for each in (mean, np.sqrt(variance)))
    return (mean, std) if mean.ndim else (mean.item(), std.item())


def _time_spans(
    model: Any, extent: Extent, stated: float | None, times: Any
) -> tuple[list[tuple[float, float]], tuple[int, ...]]:
    """The start and the end of each integral that is wanted, and the shape that they have."""
    axis, text = extent.layout.time, extent.condition.text
    if axis is None:
        if times is not None:
            raise ValueError("This system has no time, so leave out times=.")
        return [(0.0, 0.0)], ()
    name, fixed = model.system.coords[axis], dict(extent.condition.place.fixed).get(axis, stated)
    has_limits = bool(np.isfinite(extent.limits[:, axis]).all())
    if [times is not None, fixed is not None, has_limits].count(True) != 1:
        raise ValueError(
            f'Say once when "{text}" is meant: with times=, with "at {name} = 1", or as an integral '
            "over time "
            f'with "for 0 < {name} < 1".'
        )
    if times is None:
        ends = extent.limits[:, axis] if has_limits else np.full(2, fixed, float)
        spans, shape = ends[None], ()
    else:
        values = PointReader(model.system).numbers(times, name, "times").detach().cpu().double().numpy()
        spans, shape = np.repeat(values.reshape(-1, 1), 2, 1), values.shape
    low, high = (
        model.system.region.bounds().get(name, (-math.inf, math.inf))
        if model.system.region
        else (-math.inf, math.inf)
    )
    if (
        not spans.size
        or not (np.isfinite(spans) & (low <= spans) & (spans <= high)).all()
        or (np.diff(spans) < 0).any()
    ):
        raise ValueError(f'The times of "{text}" must be finite and in order, from {low:g} to {high:g}.')
    return [(start, end) for start, end in spans.tolist()], shape


class _Integrand:
    """The expression of a `condition`, as k real ones: its components, and then any imaginary parts."""

    def __init__(self, model: Any, condition: Condition) -> None:
        self.system, self.condition = solution_kernels(model.covar_module)[0].general_system, condition
        self.names = outputs_of(self.system, [condition]) or list(self.system.fields[:1])
        self.outputs, self.is_complex = model.posterior_of(self.names), condition.has(sympy.I)

    def over(self, portions: Sequence[Any]) -> tuple[ndarray, ndarray]:
        """The mean and the variance (k,) of the integral. The rule's own error is in the variance."""
        adaptive = AdaptiveRule(portions, self._values)
        mean, variance = self._moments(adaptive.rule())
        if (adaptive.error > (target := self._target(adaptive, variance))).any():
            adaptive.refine(target, _MOST_EVALUATIONS)
            mean, variance = self._moments(adaptive.rule())
        return mean, variance + adaptive.error**2 + (_ROUNDING * adaptive.size) ** 2

    def _target(self, adaptive: AdaptiveRule, variance: ndarray) -> ndarray:
        return np.maximum(_TOLERANCE * adaptive.size, _ERROR_BAR_SHARE * np.sqrt(variance))

    def _coefficients(self, rule: Rule, model: Any) -> Tensor:
        """(P, k, outputs + 1): those of the outputs and what is subtracted, at the parameters of `model`."""
        if self.condition.has(*self.system.names.normals) and not rule.normals.any():
            raise ValueError(f'"{self.condition.text}" has a normal, but its place is no surface.')
        params = {
            name: float(value) for name, value in solution_kernels(model.covar_module)[0].params.items()
        }
        table = coefficients(self.system, self.condition, rule.points, rule.normals, self.names, params)
        table = np.concatenate([table.real, table.imag], 1) if self.is_complex else table.real
        return model.noise.new_tensor(table)

    def _values(self, rule: Rule) -> ndarray:
        table = self._coefficients(rule, self.outputs.models[0])
        means = self.outputs.means(table.new_tensor(rule.points))
        return ((table[..., :-1] * means.unsqueeze(1)).sum(-1) - table[..., -1]).cpu().numpy()

    def _moments(self, rule: Rule) -> tuple[ndarray, ndarray]:
        model, *moved = self.outputs.models
        self.outputs.warn_if_far(model.noise.new_tensor(rule.points))
        inputs, sums, known = self._sensors(rule, model)
        posterior = model.posterior_at(inputs)
        mean, variance = (
            posterior.mean @ sums - known,
            variances_of_sums(posterior.lazy_covariance_matrix, sums),
        )
        for each in moved:
            inputs, sums, known = self._sensors(rule, each)
            variance += (each.mean_at(inputs) @ sums - known - mean).square() / 2
        return mean.cpu().numpy(), variance.cpu().numpy()

    def _sensors(self, rule: Rule, model: Any) -> tuple[Tensor, Tensor, Tensor]:
        """The inputs of sensors, the matrix (sensors, k) that adds them up, and the known part (k,)."""
        table = self._coefficients(rule, model)
        table, count = table * table.new_tensor(rule.weights)[:, None, None], table.shape[1]
        spare = -len(table) % _POINTS_PER_SENSOR
        points = table.new_tensor(np.pad(rule.points, ((0, spare), (0, 0)), "edge"))
        points = points.unflatten(0, (-1, _POINTS_PER_SENSOR))
        weights = nn.functional.pad(table[..., :-1].transpose(0, 1), (0, 0, 0, spare))
        x = packed(points.repeat(count, 1, 1), weights.reshape(-1, _POINTS_PER_SENSOR, len(self.names)))
        sums = torch.diag(table.new_ones(count)).repeat_interleave(len(points), 0)
        return self.outputs.inputs(x, SensorColumns.of(self.outputs.columns)), sums, table[..., -1].sum(0)
