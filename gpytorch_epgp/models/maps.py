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
from ..linalg.directions import VisibleRoot
from ..linalg.interpolation import Function, interpolated
from ..spectral.features import OutOfRangeError
from ..spectral.lattice import Lattice, lattice_of

_CHUNK_ENTRIES, _LEAST_POINTS = 2**18, 192
MANY_POINTS = 4096  # From so many on, error bars are found to 1% and not to rounding.
_MEAN_TOLERANCE, _VARIANCE_TOLERANCE = 1e-10, 0.015
_SAMPLED_ROWS, _LONG_CHUNK = 768, 4096
_FEW_WEIGHTS = 256  # A root of no more columns is not worth cutting down.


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
        self.num_outputs = self.field.kernel.num_outputs - first

    def means(self, points: Tensor) -> Tensor:
        """Those (N, outputs) at checked `points` (N, n)."""
        return self.field.means(points, lattice_of(points))

    def moments(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The means and the variances, which include the uncertainty of learned parameters."""
        is_many = len(points) >= MANY_POINTS
        lattice = lattice_of(points) if is_many else None
        if is_many and self.field.is_smooth:
            means, variances = self.field.means(points, lattice), self.field.smooth_variances(points)
        elif is_many and self.field.kernel.is_conditioned and self.field.count > _FEW_WEIGHTS:
            means, variances = self.field.visible_moments(points)
        else:
            means, variances = self.field.moments(points, is_many)
        for other in self.moved:
            variances = variances + (other.means(points, lattice) - means).square() / 2
        return means, variances


class _Field:
    """The bases of one model, and the posterior of their weights."""

    def __init__(self, model: Any, first: int) -> None:
        self.kernel, self.mean, self.first = model.covar_module, model.mean_module, first
        context, self.posterior = self.kernel.context(), model.weight_posterior()
        own, constants = self.kernel.bases_with_mean(context), self.kernel.constants(context)
        self.bases, self.by_node = own + constants, is_node_major(own + constants, self.kernel.columns)
        self.measured = model.measured.all_coordinates
        self.is_smooth = all(wave_modes(each) is not None for each in own)
        self.count = sum(each.width * each.size for each in self.bases) - self.kernel.is_conditioned
        weights = self.posterior.mean[: self.count]  # The others are those of the readings' errors.
        self.weights = torch.cat([weights, weights.new_ones(int(self.kernel.is_conditioned))]).unsqueeze(-1)

    def means(self, points: Tensor, lattice: Lattice | None) -> Tensor:
        is_dear = lattice is None and len(points) >= MANY_POINTS and self.count > _FEW_WEIGHTS
        if is_dear and self.is_smooth:  # The nodes of a series are a lattice.
            sums = self._interpolated(lambda x: self._sums(x, lattice_of(x)), points, _MEAN_TOLERANCE)
        else:
            sums = self._sums(points, lattice)
        return sums + self._closed_form(points)

    def smooth_variances(self, points: Tensor) -> Tensor:
        return self._interpolated(self.variances, points, _VARIANCE_TOLERANCE)

    def _sums(self, points: Tensor, lattice: Lattice | None) -> Tensor:
        return weighted_sum(self.bases, self.weights, self.by_node, points, lattice)[:, self.first :, 0]

    def _interpolated(self, function: Function, points: Tensor, tolerance: float) -> Tensor:
        with contextlib.suppress(OutOfRangeError):  # The points' box may reach further than they do.
            return interpolated(function, points, self.measured, tolerance)
        return function(points)

    def moments(self, points: Tensor, is_rough: bool) -> tuple[Tensor, Tensor]:
        """The means and the variances, from one table of features."""
        means, variances = [], []
        for table in map(self._table, self._chunks(points)):
            means.append((table @ self.weights).squeeze(-1))
            variances.append(self._variances(table, is_rough))
        return torch.cat(means) + self._closed_form(points), torch.cat(variances)

    def visible_moments(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The same on a region, where each feature is a sum over the whole dictionary, and so is dear."""
        count = 1 + _SAMPLED_ROWS // (self.kernel.num_outputs - self.first)
        sample = torch.randperm(len(points), generator=torch.Generator().manual_seed(0), device="cpu")[:count]
        table = self._table(points[sample.to(points.device)]).flatten(0, 1)[:, : self.count]
        root = VisibleRoot(self._root, table)
        weights = torch.cat([self.weights, torch.nn.functional.pad(root.weights, (0, 0, 0, 1))], 1)
        evaluate, (coefficients, *tensors), *_ = self.bases[0]
        coefficients = coefficients @ weights
        means, variances = [], []
        for chunk in points.split(_LONG_CHUNK):
            sums = evaluate(chunk, None, coefficients, *tensors)[:, self.first :, 0]
            own, is_doubtful = root.variances(sums[..., 1:])
            if (is_doubtful := is_doubtful.any(1)).any():
                own[is_doubtful] = self.variances(chunk[is_doubtful])
            means.append(sums[..., 0].clone())
            variances.append(own)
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
    def _root(self) -> Tensor:
        return self.posterior.root()[: self.count]

    @cached_property
    def _directions(self) -> Any:
        return self.posterior.informed_directions() or self.posterior

    def _closed_form(self, points: Tensor) -> Tensor:
        return self.kernel.by_material(self.mean.closed_form, points)[:, self.first :]
