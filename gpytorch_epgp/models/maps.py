"""The mean and the variance of a finite kernel's posterior at many points, without their covariances."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..bases.feature_map import is_node_major, wave_modes
from ..bases.sums import weighted_sum
from ..kernels import SolutionKernel, SolutionMean
from ..linalg.interpolation import interpolated
from ..spectral.features import OutOfRangeError
from ..spectral.lattice import Lattice, lattice_of

_CHUNK_ENTRIES, _LEAST_POINTS = 2**18, 192
MANY_POINTS = 4096  # From so many on, error bars are found to 1% and not to rounding.
_VARIANCE_TOLERANCE = 0.015


def has_weights(model: Any) -> bool:
    """Whether the field of a `FieldGP` is its `SolutionMean` and a weighted sum of its kernel's features."""
    kernel, mean = model.covar_module, model.mean_module
    if not isinstance(kernel, SolutionKernel) or kernel.has_closed_form:
        return False
    if kernel.batch_shape or model.train_inputs[0].dim() > 2:
        return False
    is_plain = type(mean) is SolutionMean and mean.kernel is kernel
    return is_plain and model.noise.dtype == torch.float64 and bool((model.noise > 0).all())


class FieldMap:
    """The outputs of models that `has_weights`, from the `first` on.

    Args:
        models: One at the fitted parameters, then one a deviation to each side along each of their axes.
    """

    def __init__(self, models: Sequence[Any], first: int) -> None:
        self.field, *self.moved = (_Field(each, first) for each in models)
        self.measured = models[0].measured.all_coordinates
        self.num_outputs = self.field.kernel.num_outputs - first

    def means(self, points: Tensor) -> Tensor:
        """Those (N, outputs) at checked `points` (N, n)."""
        return self.field.means(points, lattice_of(points))

    def moments(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The means and the variances, which include the uncertainty of learned parameters."""
        is_many = len(points) >= MANY_POINTS
        lattice = lattice_of(points) if is_many else None
        variances = self._interpolated(points) if is_many and self.field.is_smooth else None
        if variances is None:
            means, variances = self.field.moments(points, is_many)
        else:
            means = self.field.means(points, lattice)
        for other in self.moved:
            variances = variances + (other.means(points, lattice) - means).square() / 2
        return means, variances

    def _interpolated(self, points: Tensor) -> Tensor | None:
        with contextlib.suppress(OutOfRangeError):  # The points' box may reach further than they do.
            return interpolated(self.field.variances, points, self.measured, _VARIANCE_TOLERANCE)
        return None


class _Field:
    """The bases of one model, and the posterior of their weights."""

    def __init__(self, model: Any, first: int) -> None:
        self.kernel, self.mean, self.first = model.covar_module, model.mean_module, first
        context, self.posterior = self.kernel.context(), model.weight_posterior()
        own, constants = self.kernel.bases_with_mean(context), self.kernel.constants(context)
        self.bases, self.by_node = own + constants, is_node_major(own + constants, self.kernel.columns)
        self.is_smooth = all(wave_modes(each) is not None for each in own)
        self.count = sum(each.width * each.size for each in self.bases) - self.kernel.is_conditioned
        weights = self.posterior.mean[: self.count]  # The others are those of the readings' errors.
        self.weights = torch.cat([weights, weights.new_ones(int(self.kernel.is_conditioned))]).unsqueeze(-1)

    def means(self, points: Tensor, lattice: Lattice | None) -> Tensor:
        sums = weighted_sum(self.bases, self.weights, self.by_node, points, lattice)
        return sums[:, self.first :, 0] + self._closed_form(points)

    def moments(self, points: Tensor, is_rough: bool) -> tuple[Tensor, Tensor]:
        """The means and the variances, from one table of features."""
        means, variances = [], []
        for table in map(self._table, self._chunks(points)):
            means.append((table @ self.weights).squeeze(-1))
            variances.append(self._variances(table, is_rough))
        return torch.cat(means) + self._closed_form(points), torch.cat(variances)

    def variances(self, points: Tensor) -> Tensor:
        return torch.cat([self._variances(self._table(chunk), True) for chunk in self._chunks(points)])

    def _chunks(self, points: Tensor) -> Sequence[Tensor]:
        return points.split(max(_CHUNK_ENTRIES // self.count // self.kernel.num_outputs, _LEAST_POINTS))

    def _table(self, points: Tensor) -> Tensor:
        """The features (N, outputs, F)."""
        blocks = (each.evaluate(points, None, *each.tensors)[:, self.first :] for each in self.bases)
        return torch.cat([(block.mT if self.by_node else block).flatten(-2) for block in blocks], -1)

    def _variances(self, table: Tensor, is_rough: bool) -> Tensor:
        features = table.flatten(0, 1)[:, : self.count]
        if extra := len(self.posterior.mean) - self.count:
            features = torch.nn.functional.pad(features, (0, extra))
        source = self._directions if is_rough else self.posterior
        return source.variances(features).view(table.shape[:2])

    @cached_property
    def _directions(self) -> Any:
        return self.posterior.informed_directions() or self.posterior

    def _closed_form(self, points: Tensor) -> Tensor:
        return self.kernel.by_material(self.mean.closed_form, points)[:, self.first :]
