"""The adapter from a `FieldGP` to BoTorch's `Model`."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import InputDataWarning
from botorch.models.model import FantasizeMixin, Model
from botorch.posteriors import GPyTorchPosterior, Posterior
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from ..kernels.hyperparameters import broadcast_value
from ..linalg import ExactOperator, as_exact
from ..models import FieldGP
from ..models.distributions import FieldNormal, MultitaskFieldNormal
from .belief import Belief

_SMALL_VALUES = 1e-4  # BoTorch's floors and tolerances, about 1e-6, then exceed a percent of the field.


class FieldModel(Model, FantasizeMixin):
    """The BoTorch model that `as_botorch` returns. It is in float64 on the fit's device, whatever `.to` says.

    Attributes:
        belief: The posterior of all the outputs.
        outputs: The numbers of those that this model has.
        noise: The noise variance of a new reading of each output, or None if it is unknown.
    """

    likelihood = None  # `fantasize` looks here for fixed noise.

    def __init__(self, belief: Belief, outputs: Sequence[int], noise: Tensor | None) -> None:
        super().__init__()
        self.belief, self.outputs, self.noise = belief, list(outputs), noise

    @property
    def num_outputs(self) -> int:
        return len(self.outputs)

    @property
    def batch_shape(self) -> torch.Size:
        return self.belief.batch_shape

    def subset_output(self, idcs: list[int]) -> FieldModel:
        """The model of these outputs alone. It still knows all that was measured of the others."""
        if not len(idcs) or not all(-self.num_outputs <= index < self.num_outputs for index in idcs):
            raise ValueError(f"Choose outputs among 0 to {self.num_outputs - 1}, not {list(idcs)}.")
        return FieldModel(self.belief, [self.outputs[index] for index in idcs], self.noise)

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The joint posterior at `X` (..., q, columns), with the mean (..., q, outputs).

        With `observation_noise` it is that of new readings, which have noise, any discrepancy, and with
        groups each an offset of its own. A tensor (..., q, outputs) gives the variances of that noise.
        """
        x = self.belief.checked(X)
        outputs = (self if output_indices is None else self.subset_output(output_indices)).outputs
        noise = observation_noise if torch.is_tensor(observation_noise) else None
        are_readings = noise is not None or bool(observation_noise)
        mean, covariance = self.belief.moments(x, are_readings)
        if are_readings:
            covariance = covariance.add_diagonal(self._variances(x, noise).flatten(-2))
        rows = torch.arange(mean.shape[-1], device=x.device).view(x.shape[-2], -1)
        if outputs != list(range(rows.shape[-1])):
            rows = rows[:, outputs].flatten()
            mean, covariance = mean[..., rows], covariance.select_rows(rows)
        posterior = _posterior(mean, covariance, len(outputs))
        if posterior_transform is None:
            return posterior
        # The transforms of BoTorch 0.16, which Python 3.10 gets, take no points.
        takes_points = "X" in inspect.signature(posterior_transform.forward).parameters
        posterior = posterior_transform(posterior, X=X) if takes_points else posterior_transform(posterior)
        normal: Any = getattr(posterior, "distribution", None)
        if type(normal) is MultivariateNormal:  # It would round small variances up.
            return _posterior(normal.loc, as_exact(normal.lazy_covariance_matrix), 1)
        return posterior

    def condition_on_observations(  # type: ignore[override]
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None
    ) -> FieldModel:
        """A new model that also knows the readings `Y` (..., q, outputs) at `X` (..., q, columns).

        NaN is a missing value. `noise` (..., q, outputs) are their variances. Nothing is learned anew.
        """
        x = self.belief.checked(X)
        if Y.is_complex() or Y.isinf().any() or Y.shape[-2:] != (x.shape[-2], self.num_outputs):
            raise ValueError(
                f"Y must hold real, finite numbers or NaN in the shape (..., {x.shape[-2]}, "
                f"{self.num_outputs}), but is {Y.dtype} {tuple(Y.shape)}. A complex output takes two "
                "columns: its real and its imaginary part."
            )
        belief = self.belief.given(x, self._widened(Y, torch.nan), self._variances(x, noise))
        return FieldModel(belief, self.outputs, self.noise)

    def _variances(self, x: Tensor, noise: Tensor | None) -> Tensor:
        """Those (..., q, all outputs) of the independent errors of new readings."""
        field = self.belief.field
        if noise is not None:
            shape = (x.shape[-2], self.num_outputs)
            if any(size not in (1, full) for size, full in zip(noise.shape[::-1], shape[::-1], strict=False)):
                raise ValueError(f"The noise must broadcast to (..., *{shape}), but is {tuple(noise.shape)}.")
            noise = self._widened(_checked_noise(noise).expand(*noise.shape[:-2], *shape), 0.0)
        elif self.noise is None:
            raise ValueError(
                "A model without measurements at points knows no noise. Pass noise= to as_botorch."
            )
        else:
            index = field.columns.of_points.split(x)[1]
            noise = self.noise.expand(x.shape[-2], -1) if index is None else self.noise[index].unsqueeze(-1)
        if field.errors is not None:
            noise = noise + field.errors.unshared_variances(x, None).unflatten(-1, noise.shape[-2:])
        return noise

    def _widened(self, values: Tensor, fill: float) -> Tensor:
        """`values` of this model's outputs, with `fill` for the others."""
        wide = self.belief.y.new_full((*values.shape[:-1], self.belief.y.shape[-1]), fill)
        wide[..., self.outputs] = values.to(wide)
        return wide


def as_botorch(model: FieldGP, *, noise: Any = None) -> FieldModel:
    """A copy of a fitted model for BoTorch's acquisition functions, fantasies and sample paths.

    For X (..., q, columns) its posterior is that of `model(X)`, in the same units, with the mean
    (..., q, outputs). A complex output is two real ones, and an indexed model has one output. New readings y
    at X change the mean m as `model.update` would, to m + S(., X) (S(X, X) + noise)^-1 (y - m(X)), where S is
    the posterior covariance. Learned parameters keep their fitted values.

    Args:
        model: What `fit` returned. It stays as it is, and later changes to it do not reach the copy.
        noise: The noise variance of new readings: one number, or one per output. Default: `model.noise`.

    Warns:
        InputDataWarning: If the measurements are so small that BoTorch's own tolerances would swamp them.

    Example:
        >>> from botorch.acquisition import qNegIntegratedPosteriorVariance
        >>> x = torch.rand(20, 2, dtype=torch.float64)
        >>> model = as_botorch(fit(systems.laplace(2), x, x[:, 0] * x[:, 1], noise_std=0.01))
        >>> qNegIntegratedPosteriorVariance(model, mc_points=x)(torch.rand(5, 3, 2).double()).shape
        torch.Size([5])
    """
    if not isinstance(model, FieldGP):
        raise TypeError(f"as_botorch needs the FieldGP that fit returns, not a {type(model).__name__}.")
    if model.train_targets.dim() > 1 + (model.columns.rows_per_input > 1) or model.covar_module.batch_shape:
        raise ValueError("as_botorch needs one model, not a batch. Make batches with its fantasize method.")
    columns = model.columns.of_points
    if columns is not model.columns and model.errors is not None:
        raise ValueError(
            "BoTorch asks for points, and this model has groups or a discrepancy for sensors alone."
        )
    belief = Belief(model)
    values, variances = belief.field.measured.values, belief.field.noise
    if columns is not model.columns:
        values, variances = values[:0], variances.new_ones(columns.num_outputs)
    if len(values) and 0 < (size := float(values.abs().max())) < _SMALL_VALUES:
        warnings.warn(
            f"The measurements are at most {size:.1e}, but BoTorch's acquisition functions and optimisers "
            "assume values of about one: they round deviations up to 1e-6, and stop at small gradients. Give "
            f"them posterior_transform=ScalarizedPosteriorTransform(weights), with weights {1 / size:.0e}.",
            InputDataWarning,
            stacklevel=2,
        )
    if noise is not None:
        variances = _checked_noise(broadcast_value("noise", noise, variances).to(variances).clone())
    is_known = noise is not None or len(values) > 0
    return FieldModel(belief, range(columns.rows_per_input), variances if is_known else None)


def _checked_noise(noise: Tensor) -> Tensor:
    if not (noise.isfinite() & (noise >= 0)).all():
        raise ValueError("The noise is a variance, and must be finite and not negative.")
    return noise


def _posterior(mean: Tensor, covariance: ExactOperator, num_outputs: int) -> GPyTorchPosterior:
    batch = torch.broadcast_shapes(mean.shape[:-1], covariance.batch_shape)
    if covariance.batch_shape.numel() != batch.numel():  # Else the members of a batch would share samples.
        covariance = covariance.expand(*batch, *covariance.matrix_shape)
    mean = mean.expand(*batch, -1).contiguous()
    if num_outputs == 1:
        return GPyTorchPosterior(FieldNormal(mean, covariance))
    return GPyTorchPosterior(MultitaskFieldNormal(mean.unflatten(-1, (-1, num_outputs)), covariance))
