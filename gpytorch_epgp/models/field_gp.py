"""The exact Gaussian process that `fit` returns."""

from __future__ import annotations

import contextlib
import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.means import Mean, ZeroMean
from gpytorch.models import ExactGP
from torch import Tensor

from ..kernels import MeasureKernel, SolutionKernel, SolutionMean
from ..kernels.composite import observing
from ..kernels.data_scales import SCAN_ROWS
from ..kernels.hyperparameters import broadcast_value
from ..kernels.inputs import Observations, as_tensor
from ..linalg import ExactPredictionStrategy, LowRankOperator, as_exact
from ..linalg.tracking import Snapshot, Transient
from ..spectral.features import OutOfRangeError
from .distributions import FieldNormal, MultitaskFieldNormal, make_likelihood
from .migration import kernels_for
from .samples import FunctionSamples, sample_posterior

# In a raw parameter, which is about a logarithm. An undetermined one is taken to be this uncertain.
_LONGEST_STEP = 1.0
_CACHED_OUTPUTS = 4  # `predict` keeps its factorisations for so many choices of outputs.


def solution_kernels(kernel: Kernel) -> list[SolutionKernel]:
    """The EPGP and S-EPGP kernels in `kernel`, which may be a scaled kernel, a sum or a product."""
    found = [module for module in kernel.modules() if isinstance(module, SolutionKernel)]
    if not found:
        raise TypeError(
            f"This {type(kernel).__name__} holds no EPGPKernel or SEPGPKernel, nor a MeasureKernel."
        )
    if len({each.columns for each in found}) > 1:
        raise ValueError(
            "The kernels of a sum or product must have the same coordinates and number of outputs."
        )
    return found


class _Predictors(Transient):
    """The models behind `predict`, by outputs, for one state of the model that they stand for."""

    def __init__(self, state: Sequence[Tensor]) -> None:
        self.state = Snapshot(state)
        self.models: dict[tuple[str, ...], list[FieldGP]] = {}


class FieldGP(ExactGP):
    """An `ExactGP` on a field, exact at any size and noise, with NaN in `y` as missing values.

    `model(x)` takes a tensor or an array (N, columns) and gives the posterior of the outputs, without
    noise: its mean is (N,), or (N, outputs) with several. `model.likelihood(model(x))` adds the noise.

    Args:
        x: The training inputs (N, columns).
        y: The training targets (N,) or (N, outputs).
        kernel: An `EPGPKernel` or `SEPGPKernel`, or a GPyTorch kernel built from one.
        mean: The mean. Default: the particular solution, which is zero without a right-hand side.

    Attributes:
        covar_module: The kernel.
        mean_module: The mean.
        param_errors: The standard error of each learned parameter, by name, as `fit` found it.
        param_steps: A root (learned parameters, k) of the covariance of their raw values, or None.
        fit_options: The kernel options of the `fit(system, ...)` that chose the kernel, or None.

    Example:
        >>> model = FieldGP(torch.rand(9, 2), torch.rand(9), EPGPKernel(systems.heat(1))).eval()
        >>> model.predict(torch.rand(4, 2), outputs=["u_x", "u_t"]).mean.shape
        torch.Size([4, 2])
    """

    prediction_strategy: Any
    _cached: _Predictors | None = None
    param_steps: Tensor | None = None
    fit_options: dict[str, Any] | None = None

    def __init__(self, x: Any, y: Any, kernel: Kernel, mean: Mean | None = None) -> None:
        first = solution_kernels(kernel)[0]
        if any(each.active_dims is not None for each in (kernel, *solution_kernels(kernel))):
            raise ValueError("A FieldGP uses all columns. Select them from x, and leave out active_dims.")
        data = Observations.of(x, y, first.columns)
        super().__init__(data.x, data.y.squeeze(-1), make_likelihood(first.columns))
        self.columns = first.columns
        self.covar_module = kernel
        self.mean_module = SolutionMean(first, constant=False) if mean is None else mean
        self.param_errors: dict[str, float] = {}
        self._mean_state: Snapshot | None = None
        self.to(data.x)

    @property
    def noise(self) -> Tensor:
        """The noise variance of each output."""
        return self.likelihood.task_noises if self.columns.rows_per_input > 1 else self.likelihood.noise

    @noise.setter
    def noise(self, value: Tensor | float) -> None:
        value = broadcast_value("noise", value, self.noise).to(self.noise)
        if bool((value < 0).any()):
            raise ValueError(f"noise is a variance, and cannot be negative, but is {value.tolist()}.")
        setattr(self.likelihood, "task_noises" if self.columns.rows_per_input > 1 else "noise", value)

    def forward(self, x: Tensor) -> MultivariateNormal:
        mean, covariance = self.mean_module(x), self.covar_module(x)
        return (MultitaskFieldNormal if self.columns.rows_per_input > 1 else FieldNormal)(mean, covariance)

    def __call__(self, x: Any, **kwargs: Any) -> MultivariateNormal:
        x = self._checked(x)
        if not self.training and settings.prior_mode.off():
            self._renew_strategy()
        # GPyTorch's only check here warns against predicting at the training inputs, which is fine.
        with settings.debug(self.training and settings.debug.on()):
            distribution = super().__call__(x, **kwargs)
        if self.columns.indexed:
            distribution.output_index = x[..., -1].long()
        return distribution

    def predict(self, x: Any, outputs: str | Sequence[str] | None = None) -> MultivariateNormal:
        """The posterior of any linear differential expressions in the fields, measured or not.

        Its covariance includes the uncertainty of learned parameters, which that of `model(x)` does not.

        Args:
            x: The coordinates (N, n), without an index column.
            outputs: Expressions such as "u_t" or ["Bx", "By", "Bz"]. Default: the fields.

        Returns:
            A distribution whose mean is (N,) for one output, and (N, outputs) for several.
        """
        x = as_tensor(x, "x")
        x = x.unsqueeze(-1) if x.dim() == 1 else x
        if x.dim() != 2 or x.shape[-1] != len(self.columns.coords):
            raise ValueError(
                f"x must be a matrix with the columns {list(self.columns.coords)}, not {tuple(x.shape)}."
            )
        fields = solution_kernels(self.covar_module)[0].system.fields
        names = fields if outputs is None else [outputs] if isinstance(outputs, str) else outputs
        model, *moved = self._predictors(tuple(names))
        count = model.columns.num_outputs - self.columns.num_outputs
        x = x.to(model.noise.device)
        index = torch.arange(count, device=x.device).repeat(len(x)) + self.columns.num_outputs
        x = torch.cat([x.repeat_interleave(count, 0), index.unsqueeze(-1)], -1)
        posterior = model(x)
        covariance = posterior.lazy_covariance_matrix
        if moved:
            changes = torch.stack([each(x).mean - posterior.mean for each in moved], -1)
            covariance = covariance + LowRankOperator(changes / math.sqrt(2))
        if count == 1:
            return FieldNormal(posterior.mean, covariance)
        return MultitaskFieldNormal(posterior.mean.reshape(-1, count), covariance)

    def sample_functions(
        self,
        num_samples: int | None = None,
        *,
        num_frequencies: int = 1024,
        generator: torch.Generator | int | None = None,
    ) -> FunctionSamples:
        """Posterior samples as functions of the model's inputs: `sample_posterior(self, ...)`."""
        return sample_posterior(self, num_samples, num_frequencies=num_frequencies, generator=generator)

    def set_param_covariance(self, covariance: Tensor) -> None:
        """Set that of the trainable parameters' raw values, for `predict` to allow for."""
        params = solution_kernels(self.covar_module)[0].params
        variances, axes = torch.linalg.eigh(covariance)
        rows = [params.learned.index(name) for name in params.trainable()]
        steps = covariance.new_zeros(len(params.learned), len(rows))
        steps[rows] = axes * variances.clamp(0, _LONGEST_STEP**2).sqrt()
        self.param_steps = steps if rows else None

    def _predictors(self, outputs: tuple[str, ...]) -> list[FieldGP]:
        """`_observing` at the fitted parameters, then a deviation to each side along each of their axes."""
        steps = [] if self.param_steps is None else [*self.param_steps.T, *-self.param_steps.T]
        state = [
            *self.parameters(),
            *self.buffers(),
            self.train_inputs[0],
            self.train_targets.nan_to_num(math.inf),
        ]
        if isinstance(self.mean_module, SolutionMean):
            state.append(self.mean_module.kernel.params.stacked())
        state += [*steps, torch.tensor(torch.is_inference_mode_enabled())]
        if self._cached is None or not self._cached.state.matches(state):
            self._cached = _Predictors(state)
        models = self._cached.models
        if outputs not in models:
            if len(models) == _CACHED_OUTPUTS:
                del models[next(iter(models))]
            model = self._observing(outputs)
            models[outputs] = [model, *filter(None, (_moved(model, step) for step in steps))]
        return models[outputs]

    def _observing(self, outputs: Sequence[str]) -> FieldGP:
        """The same posterior as an indexed model, with `outputs` after the model's own."""
        if not len(outputs):
            raise ValueError("outputs is empty. Leave it out to predict the fields.")
        joint, own = observing(self.covar_module, outputs), self.mean_module
        mean: Mean = ZeroMean()
        if isinstance(own, SolutionMean):
            source = solution_kernels(joint)[0]
            if own.kernel is not solution_kernels(self.covar_module)[0]:
                source = observing(own.kernel, outputs).to(self.noise.device, torch.float64)
            mean = SolutionMean(source, constant=own.constants is not None).to(self.noise)
            mean.load_state_dict(own.state_dict())
        elif not isinstance(own, ZeroMean):
            raise TypeError(
                f"A {type(own).__name__} does not say what other outputs are. Use a SolutionMean."
            )
        data = Observations.of(self.train_inputs[0].double(), self.train_targets, self.columns)
        model = FieldGP(
            torch.cat([data.sites, data.outputs.unsqueeze(-1)], -1), data.values, joint, mean
        ).eval()
        count = model.columns.num_outputs - self.columns.num_outputs
        model.noise = torch.cat([self.noise.detach(), self.noise.new_ones(count)])
        return model.requires_grad_(False)

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        """If `fit` chose the kernel, it may have chosen another for the state: change to that one."""
        own = {k.removeprefix(prefix): v for k, v in state_dict.items() if k.startswith(prefix)}
        state = {k.removeprefix("covar_module."): v for k, v in own.items() if k.startswith("covar_module.")}
        is_measure = "raw_coefficients" in state and isinstance(self.covar_module, MeasureKernel)
        if self.fit_options is not None and not is_measure:
            x, y, losses = self.train_inputs[0], self.train_targets, {}
            for kernel in kernels_for(self.covar_module, self.fit_options, state, int(y.isfinite().sum())):
                model = FieldGP(x, y, kernel, SolutionMean(kernel, "mean_module.raw_constant" in own))
                with contextlib.suppress(RuntimeError, OutOfRangeError):
                    model.to(x).load_state_dict(dict(own))
                    losses[model] = model._loss()
            best = min(losses, key=losses.__getitem__, default=None)
            if best is not None and (type(best.covar_module), best.covar_module.options) != (
                type(self.covar_module),
                self.covar_module.options,
            ):
                self.covar_module, self.mean_module = best.covar_module, best.mean_module
                self.param_steps, self.prediction_strategy = None, None
                self.train(self.training)
        super()._load_from_state_dict(state_dict, prefix, *args)

    @torch.no_grad()
    def _loss(self) -> float:
        """Twice the negative log evidence of some of the data, up to a constant."""
        data = Observations.of(self.train_inputs[0], self.train_targets, self.columns).at_most(SCAN_ROWS)
        covariance = as_exact(self.covar_module(data.x)).select_rows(data.observed)
        residual = self.mean_module.residual(data).values.unsqueeze(-1)
        return float(
            sum(covariance.add_diagonal(self.noise[data.outputs]).inv_quad_logdet(residual, logdet=True))
        )

    def _renew_strategy(self) -> None:
        """The strategy follows the kernel and the noise by itself, but not the mean."""
        if getattr(self.prediction_strategy, "_group", None) is not None:
            return  # It was made for this call, and conditions on every rank's shard.
        mean = self.mean_module
        watched = [*mean.parameters(), *mean.buffers()]
        if isinstance(mean, SolutionMean):
            watched.append(mean.kernel.params.stacked().detach())
        is_current = self._mean_state is not None and self._mean_state.matches(watched)
        if self.prediction_strategy is None or not is_current:
            self.prediction_strategy = ExactPredictionStrategy.from_model(self)
            self._mean_state = Snapshot(watched)

    def _checked(self, x: Any) -> Tensor:
        x = as_tensor(x, "x")
        x = x.unsqueeze(-1) if x.dim() == 1 else x
        x = solution_kernels(self.covar_module)[0].checked(
            x if x.is_floating_point() or x.is_complex() else x.double()
        )
        return x.to(self.train_inputs[0])


def _moved(model: FieldGP, step: Tensor) -> FieldGP | None:
    """A copy with `step` added to the raw parameters, or None if the equations do not allow that."""
    twin = copy.deepcopy(model)
    params = solution_kernels(twin.covar_module)[0].params
    for name, change in zip(params.learned, step, strict=True):
        params.raw(name).data += change
    try:
        twin.forward(twin.train_inputs[0][:1]).lazy_covariance_matrix.to_dense()
    except OutOfRangeError:
        return None
    return twin
