"""The exact Gaussian process that `fit` returns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.means import Mean, ZeroMean
from gpytorch.models import ExactGP
from torch import Tensor

from ..kernels import SolutionKernel, SolutionMean
from ..kernels.composite import observing
from ..kernels.hyperparameters import broadcast_value
from ..kernels.inputs import Observations, as_tensor
from ..linalg import ExactPredictionStrategy
from ..linalg.tracking import Snapshot
from .distributions import FieldNormal, MultitaskFieldNormal, make_likelihood
from .samples import FunctionSamples, sample_posterior


def solution_kernels(kernel: Kernel) -> list[SolutionKernel]:
    """The EPGP and S-EPGP kernels in `kernel`, which may be a scaled kernel, a sum or a product."""
    found = [module for module in kernel.modules() if isinstance(module, SolutionKernel)]
    if not found:
        raise TypeError(f"This {type(kernel).__name__} holds no EPGPKernel or SEPGPKernel.")
    if len({each.columns for each in found}) > 1:
        raise ValueError(
            "The kernels of a sum or product must have the same coordinates and number of outputs."
        )
    return found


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

    Example:
        >>> model = FieldGP(torch.rand(9, 2), torch.rand(9), EPGPKernel(systems.heat(1))).eval()
        >>> model.predict(torch.rand(4, 2), outputs=["u_x", "u_t"]).mean.shape
        torch.Size([4, 2])
    """

    prediction_strategy: Any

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
        model = self._observing(
            fields if outputs is None else [outputs] if isinstance(outputs, str) else outputs
        )
        count = model.columns.num_outputs - self.columns.num_outputs
        x = x.to(model.noise.device)
        index = torch.arange(count, device=x.device).repeat(len(x)) + self.columns.num_outputs
        posterior = model(torch.cat([x.repeat_interleave(count, 0), index.unsqueeze(-1)], -1))
        if count == 1:
            return FieldNormal(posterior.mean, posterior.lazy_covariance_matrix)
        return MultitaskFieldNormal(posterior.mean.reshape(-1, count), posterior.lazy_covariance_matrix)

    def sample_functions(
        self,
        num_samples: int | None = None,
        *,
        num_frequencies: int = 1024,
        generator: torch.Generator | int | None = None,
    ) -> FunctionSamples:
        """Posterior samples as functions of the model's inputs: `sample_posterior(self, ...)`."""
        return sample_posterior(self, num_samples, num_frequencies=num_frequencies, generator=generator)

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
        points = data.coordinates.repeat_interleave(self.columns.rows_per_input, 0)[data.observed]
        model = FieldGP(torch.cat([points, data.outputs.unsqueeze(-1)], -1), data.values, joint, mean).eval()
        count = model.columns.num_outputs - self.columns.num_outputs
        model.noise = torch.cat([self.noise.detach(), self.noise.new_ones(count)])
        return model.requires_grad_(False)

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
