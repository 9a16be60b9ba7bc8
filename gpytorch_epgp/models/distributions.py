"""GPyTorch's normal distributions and likelihoods, for values in the user's own units."""

from __future__ import annotations

from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.likelihoods import GaussianLikelihood, MultitaskGaussianLikelihood
from linear_operator import LinearOperator
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from ..guards import violated
from ..internals import NoiseHook, is_interleaved
from ..kernels.hyperparameters import logarithmic
from ..linalg import LowRankOperator, as_exact
from ..observations.columns import Columns
from ..observations.reading_errors import ReadingErrors


class FieldNormal(MultivariateNormal):
    """Reports variances as they are. GPyTorch rounds them up to 1e-10, which is huge for nanoteslas.

    Attributes:
        output_index: For an indexed model, the output of each row.
    """

    output_index: Tensor | None = None

    @property
    def variance(self) -> Tensor:
        return _variances(self)


class MultitaskFieldNormal(MultitaskMultivariateNormal):
    """`FieldNormal` for several interleaved outputs."""

    @property
    def variance(self) -> Tensor:
        return _variances(self).reshape_as(self.mean) if is_interleaved(self) else super().variance


def _variances(distribution: MultivariateNormal) -> Tensor:
    diagonal = distribution.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1).clamp_min(0)
    return diagonal.expand(*distribution.batch_shape, -1)


class IndexedLikelihood(NoiseHook, GaussianLikelihood):
    """Gaussian noise with one variance per output, `noise` (outputs,), for models with an index column."""

    kinds: tuple[str, ...] = ()  # Those of sensors, if the index numbers them.

    def __init__(self, num_outputs: int) -> None:
        super().__init__(noise_constraint=logarithmic())
        self.noise_covar.raw_noise = torch.nn.Parameter(torch.zeros(num_outputs))

    def marginal(self, function_dist: MultivariateNormal, *params: Any, **kwargs: Any) -> MultivariateNormal:
        index = getattr(function_dist, "output_index", None)
        if self.kinds and index is not None and violated(index >= 0):
            raise ValueError(
                f"The noise is known only for sensors of the kinds {list(self.kinds)}. Pass Sensors "
                "with kinds=."
            )
        return super().marginal(
            function_dist, *(params if index is None else [index.unsqueeze(-1)]), **kwargs
        )

    def noise_covariance(self, shape: torch.Size, *params: Any, **kwargs: Any) -> LinearOperator:
        if not params:
            raise ValueError(
                "Each output has its own noise, so pass the inputs too: likelihood(distribution, x)."
            )
        x = params[0] if torch.is_tensor(params[0]) else params[0][0]
        return DiagLinearOperator(self.noise[x[..., -1].long()])


class _WithErrors(NoiseHook):
    """Adds `errors`, the offsets and the discrepancy, to a likelihood's independent noise; and gives the
    training rows their own `noise_scales`. Either may be absent.

    A model's distribution knows its own readings, which after training depend on the data. Any other is
    the prior at the training inputs.
    """

    errors: ReadingErrors
    noise_scales: Tensor

    def noise_covariance(self, shape: torch.Size, *params: Any, **kwargs: Any) -> LinearOperator:
        noise = super().noise_covariance(shape, *params, **kwargs)
        x = params[0][0] if params and not torch.is_tensor(params[0]) else params[0] if params else None
        is_index = isinstance(self, IndexedLikelihood) and x is not None and x.shape[-1] == 1
        if x is None or is_index or not hasattr(self, "noise_scales"):
            return noise
        if noise.shape[-1] != self.noise_scales.numel():
            raise ValueError("Each measurement has a noise of its own. Add new ones with model.update.")
        return DiagLinearOperator(noise.diagonal() * self.noise_scales.flatten().square())

    def marginal(self, function_dist: MultivariateNormal, *params: Any, **kwargs: Any) -> MultivariateNormal:
        if getattr(function_dist, "readings", None) is not None:
            function_dist = function_dist.readings()
        elif params and hasattr(self, "errors"):
            x = params[0] if torch.is_tensor(params[0]) else params[0][0]
            function_dist = with_errors(function_dist, self.errors.training_features(x))
        return super().marginal(function_dist, *params, **kwargs)  # type: ignore[misc]


class ScalarErrorsLikelihood(_WithErrors, GaussianLikelihood):
    pass


class IndexedErrorsLikelihood(_WithErrors, IndexedLikelihood):
    pass


class MultitaskErrorsLikelihood(_WithErrors, MultitaskGaussianLikelihood):
    pass


def with_errors(prior: MultivariateNormal, features: Tensor) -> MultivariateNormal:
    """`prior` plus independent errors with these features."""
    covariance = as_exact(prior.lazy_covariance_matrix) + LowRankOperator(features.to(prior.mean))
    return like(prior, prior.loc, covariance)


def like(model: MultivariateNormal, mean: Tensor, covariance: LinearOperator) -> MultivariateNormal:
    """A distribution of the kind and the outputs of `model`, from a flat `mean` (..., rows)."""
    result = type(model)(mean.unflatten(-1, (-1, *model.event_shape[1:])), covariance)
    result.output_index = getattr(model, "output_index", None)
    return result


def complex_moments(mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Those of complex values, from columns that alternate between real and imaginary parts."""
    return torch.complex(mean[..., ::2], mean[..., 1::2]), variance[..., ::2] + variance[..., 1::2]


def make_likelihood(
    columns: Columns, errors: ReadingErrors | None, noise_scales: Tensor | None
) -> GaussianLikelihood | MultitaskGaussianLikelihood:
    """A likelihood with one noise variance per output, and no lower bound in any particular unit."""
    is_plain = errors is None and noise_scales is None
    if columns.rows_per_input > 1:
        kind = MultitaskGaussianLikelihood if is_plain else MultitaskErrorsLikelihood
        likelihood = kind(columns.num_outputs, noise_constraint=logarithmic(), has_global_noise=False)
    elif columns.num_outputs > 1 or columns is not columns.of_points:
        likelihood = (IndexedLikelihood if is_plain else IndexedErrorsLikelihood)(columns.num_outputs)
        likelihood.kinds = tuple(columns.names(()))
    else:
        kind = GaussianLikelihood if is_plain else ScalarErrorsLikelihood
        likelihood = kind(noise_constraint=logarithmic())
    if errors is not None:
        likelihood.errors = errors
    if noise_scales is not None:
        likelihood.register_buffer("noise_scales", noise_scales.clone())
    return likelihood
