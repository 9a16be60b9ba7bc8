"""A Gaussian process that knows nothing of the equations: the yardstick for what they buy, and cost."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor, nn

from ..linalg.dense import identity
from ..observations.measurements import Observations
from ..observations.sensor_columns import SensorColumns
from ..spectral.tensors import nonzero
from .held_out import HeldOut, held_out_errors

_MOST_POINTS = 2000  # A sensor counts with all of its points.
_TRAINING_POINTS = 800
_TRAINING_VALUES = 350
_LEAST_VALUES = 30  # Fewer than these cannot stand for a larger set.
_LENGTHS = (0.1, 0.3, 1.5)  # To start from, in deviations of the coordinates.
_LEVELS = (1.0, 0.1, 0.01)  # The same for the field's size, in deviations of the data.
_EVALUATIONS = 25
_REACH = 7.0  # No size or length moves further from its start than this logarithm.
_VAGUE = 100.0  # A prior deviation of so many of the data's is as good as a larger one.
_HARMLESS = 1e3  # The rounding of a root of this norm is a noise of 1e-4.


class _Readings(NamedTuple):
    """N `values` of unit deviation, which read Q `points` (N, Q, n) each, with `weights` (N, Q, outputs).

    `beside` (N, N) is the covariance of a further term.
    """

    values: Tensor
    kinds: Tensor
    points: Tensor
    weights: Tensor
    noise_scales: Tensor
    beside: Tensor

    def select(self, chosen: Tensor) -> _Readings:
        return _Readings(*(each[chosen] for each in self))._replace(beside=self.beside[chosen][:, chosen])


class PlainGP:
    """Independent outputs with Matérn's kernel of smoothness 5/2, trained by their evidence.

    Each coordinate has a length, and each output a size. Each kind of reading has a constant and a noise.

    Args:
        beside: A root (values, k) of the covariance of a further term, whose size is learned too.
    """

    def __init__(self, data: Observations, beside: Tensor | None = None) -> None:
        self.spreads = nonzero(data.spreads())[data.outputs]
        values = (data.values - data.per_output(data.values)[data.outputs]) / self.spreads
        points, weights = _nodes(data)
        points = (points - points[0, 0]) / nonzero(points.flatten(0, 1).std(0, correction=0))
        weights = weights / self.spreads[:, None, None]
        weights = weights / nonzero(weights.abs().amax((0, 1)))
        root = torch.zeros_like(values)[:, None] if beside is None else beside / self.spreads[:, None]
        self.readings = _Readings(values, data.outputs, points, weights, data.scales, _bounded_square(root))
        self.counts = [points.shape[-1], weights.shape[-1], data.columns.num_outputs, 1]

        some = data.at_most(min(_TRAINING_VALUES, _TRAINING_POINTS // points.shape[1]))
        self.logs = self._trained(self.readings.select(torch.isin(data.points, some.numbers)))

    def errors(self, groups: Tensor | None = None) -> Tensor:
        """Each reading less its prediction from the other readings, or groups."""
        factor = self._factor(self.logs, self.readings)
        root = torch.linalg.solve_triangular(factor, identity(len(factor), factor), upper=False)
        return held_out_errors(root, root.T @ (root @ self.readings.values), groups)[0] * self.spreads

    def _factor(self, logs: Tensor, readings: _Readings) -> Tensor:
        """The Cholesky factor of the readings' covariance."""
        lengths, sizes, noises, share = logs.exp().split(self.counts)
        count, nodes = readings.weights.shape[:2]
        points, terms = (readings.points / lengths).flatten(0, 1), (readings.weights * sizes).flatten(0, 1)
        distances = 5**0.5 * torch.cdist(points, points, compute_mode="donot_use_mm_for_euclid_dist")
        matern = (1 + distances + distances.square() / 3) * (-distances).exp()
        field = (matern * (terms @ terms.T)).view(count, nodes, count, nodes).sum((1, 3))
        covariance = field + share * readings.beside + (readings.kinds == readings.kinds[:, None])
        rounding = 1e-14 * (covariance.trace() + terms.square().sum())
        noise = (noises[readings.kinds] * readings.noise_scales).square() + rounding
        return torch.linalg.cholesky(covariance + noise.diag())

    def _loss(self, logs: Tensor, readings: _Readings) -> Tensor:
        factor = self._factor(logs, readings)
        whitened = torch.linalg.solve_triangular(factor, readings.values[:, None], upper=False)
        return whitened.square().mean() / 2 + factor.diagonal().log().mean()

    def _trained(self, readings: _Readings) -> Tensor:
        def loss_and_gradient(values: np.ndarray) -> tuple[float, np.ndarray]:
            logs = readings.values.new_tensor(values).requires_grad_()
            with torch.enable_grad():
                loss = self._loss(logs, readings)
            return loss.item(), torch.autograd.grad(loss, logs)[0].cpu().numpy()

        starts = [
            np.log(np.repeat([length, level, level / 5, 1.0], self.counts))
            for length in _LENGTHS
            for level in _LEVELS
        ]
        start = min(starts, key=lambda logs: float(self._loss(readings.values.new_tensor(logs), readings)))
        bounds = [(each - _REACH, each + _REACH) for each in start]
        options = {"maxfun": _EVALUATIONS, "ftol": 1e-4}
        found = minimize(
            loss_and_gradient, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        return readings.values.new_tensor(found.x)


def affordable(data: Observations, last: int = 0) -> Observations | None:
    """As much of `data` as a `PlainGP` can take, its `last` rows first; or None if that is too little."""
    nodes = len(data.all_coordinates) // len(data.x)
    if min(len(data.values), _LEAST_VALUES) * nodes > _TRAINING_POINTS:
        return None
    return data.at_most(_MOST_POINTS // nodes, last)


def gain_from_breaking_the_equations(model: Any, held_out: HeldOut, spreads: Tensor) -> float:
    """The model's leave-one-out error, over that of its prior with a `PlainGP` added to it."""
    data = held_out.data
    freed = PlainGP(model.mean_module.residual(data), held_out.prior_root * held_out.noise[:, None])
    sizes = spreads[data.outputs]
    return float((held_out.errors()[0] / sizes).norm() / nonzero((freed.errors() / sizes).norm()))


def _bounded_square(root: Tensor) -> Tensor:
    """root root', with deviations cut to `_VAGUE` where they would drown the noise in rounding."""
    if root.norm() <= _HARMLESS:
        return root @ root.T
    directions, deviations, _ = torch.linalg.svd(root, full_matrices=False)
    return directions * deviations.clamp_max(_VAGUE).square() @ directions.T


def _nodes(data: Observations) -> tuple[Tensor, Tensor]:
    """The points (values, Q, coordinates) that each value reads, and its weights (values, Q, outputs)."""
    columns = data.columns
    if not isinstance(columns, SensorColumns):
        weights = nn.functional.one_hot(data.outputs, columns.num_outputs).to(data.y)
        return data.sites[:, None], weights[:, None]
    x = data.x[data.observed]
    return columns.inputs.split(columns.nodes(x)[0])[0], columns.by_output(x)
