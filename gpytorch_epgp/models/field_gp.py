"""The exact Gaussian process that `fit` returns."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from gpytorch.models import ExactGP
from torch import Tensor

from ..kernels import SolutionKernel, SolutionMean
from ..kernels.inputs import Observations, as_tensor
from ..linalg import ExactPredictionStrategy
from .distributions import FieldNormal, MultitaskFieldNormal, make_likelihood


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

    `model(x)` takes a tensor or an array (N, columns) and gives the posterior of the outputs, without noise: its
    mean is (N,), or (N, outputs) with several outputs. `model.likelihood(model(x))` adds the noise.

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

    def __init__(self, x: Any, y: Any, kernel: Kernel, mean: Mean | None = None) -> None:
        first = solution_kernels(kernel)[0]
        data = Observations.of(x, y, first.columns)
        super().__init__(data.x, data.y.squeeze(-1), make_likelihood(first.columns))
        self.columns = first.columns
        self.covar_module = kernel
        self.mean_module = SolutionMean(first, constant=False) if mean is None else mean
        self.param_errors: dict[str, float] = {}
        self.to(data.x)

    @property
    def noise(self) -> Tensor:
        """The noise variance of each output."""
        return self.likelihood.task_noises if self.columns.rows_per_input > 1 else self.likelihood.noise

    @noise.setter
    def noise(self, value: Tensor | float) -> None:
        value = torch.as_tensor(value, dtype=self.noise.dtype, device=self.noise.device).expand(
            self.noise.shape
        )
        setattr(self.likelihood, "task_noises" if self.columns.rows_per_input > 1 else "noise", value)

    def forward(self, x: Tensor) -> MultivariateNormal:
        mean, covariance = self.mean_module(x), self.covar_module(x)
        return (MultitaskFieldNormal if self.columns.rows_per_input > 1 else FieldNormal)(mean, covariance)

    def __call__(self, x: Any, **kwargs: Any) -> MultivariateNormal:
        x = self._checked(x)
        if not self.training and self.prediction_strategy is None and settings.prior_mode.off():
            self.prediction_strategy = ExactPredictionStrategy.from_model(self)
        # GPyTorch's only check here is a warning against predicting at the training inputs, which is fine to do.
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
        kernel = self.covar_module
        if not isinstance(kernel, SolutionKernel) or not isinstance(self.mean_module, SolutionMean):
            raise TypeError(
                "predict needs a plain EPGPKernel or SEPGPKernel. List the quantities in outputs= instead."
            )
        wanted = (
            kernel.system.fields if outputs is None else [outputs] if isinstance(outputs, str) else outputs
        )
        count = kernel.general_system.operator(list(wanted)).rows
        joint = kernel.with_outputs([*kernel.outputs, *wanted], indexed=True)
        mean = SolutionMean(joint, constant=self.mean_module.constants is not None).to(self.noise)
        mean.load_state_dict(copy.deepcopy(self.mean_module.state_dict()))

        data = Observations.of(self.train_inputs[0], self.train_targets, self.columns)
        points = data.coordinates.repeat_interleave(self.columns.rows_per_input, 0)[data.observed]
        model = FieldGP(torch.cat([points, data.outputs.unsqueeze(-1)], -1), data.values, joint, mean).eval()
        model.noise = torch.cat([self.noise.detach(), self.noise.new_ones(count)])

        x = as_tensor(x, "x").to(data.x)
        x = x.unsqueeze(-1) if x.dim() == 1 else x
        if x.dim() != 2 or x.shape[-1] != points.shape[-1]:
            raise ValueError(
                f"x must be a matrix with the columns {list(self.columns.coords)}, not {tuple(x.shape)}."
            )
        index = torch.arange(count, device=x.device).repeat(len(x)) + self.columns.num_outputs
        posterior = model(torch.cat([x.repeat_interleave(count, 0), index.unsqueeze(-1)], -1))
        if count == 1:
            return FieldNormal(posterior.mean, posterior.lazy_covariance_matrix)
        return MultitaskFieldNormal(posterior.mean.reshape(-1, count), posterior.lazy_covariance_matrix)

    def _checked(self, x: Any) -> Tensor:
        x = as_tensor(x, "x")
        x = x.unsqueeze(-1) if x.dim() == 1 else x
        self.columns.check(x)
        return x.to(self.train_inputs[0])
