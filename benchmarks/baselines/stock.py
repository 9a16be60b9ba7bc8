"""GPyTorch's own kernels, which know no equation: one independent GP per field, on standardised data."""

import math
import sys
from collections.abc import Callable
from functools import partial

import gpytorch
import torch
from gpytorch.constraints import GreaterThan
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel, RBFKernel, RFFKernel, ScaleKernel
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from benchmarks.problems import Problem

from .base import PREDICTION_CHUNK, Baseline

_NOISE_FLOOR = 1e-8
_STARTING_LENGTHSCALES = (0.03, 0.1, 0.3, 1.0, 3.0)
_FAILED_LOSS = 1e6


def _always_cholesky() -> gpytorch.settings.max_cholesky_size:
    return gpytorch.settings.max_cholesky_size(sys.maxsize)


def _log_scale(floor: float) -> GreaterThan:
    return GreaterThan(floor, transform=torch.exp, inv_transform=torch.log)


def _standardisation(values: Tensor) -> tuple[Tensor, Tensor]:
    deviation, mean = torch.std_mean(values, dim=0, correction=0)
    return mean, deviation.masked_fill(deviation == 0, 1)


class _ScalarGP(gpytorch.models.ExactGP):
    def __init__(self, x: Tensor, y: Tensor, kernel: Kernel) -> None:
        likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=_log_scale(_NOISE_FLOOR))
        super().__init__(x, y, likelihood)
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = ScaleKernel(kernel, outputscale_constraint=_log_scale(0.0))
        self.double()
        likelihood.noise = 0.01
        kernel.lengthscale = min(_STARTING_LENGTHSCALES, key=self._loss_at)

    @torch.no_grad()
    def _loss_at(self, lengthscale: float) -> float:
        self.covar_module.base_kernel.lengthscale = lengthscale
        return self.loss().item()

    def forward(self, x: Tensor) -> MultivariateNormal:
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))

    def loss(self) -> Tensor:
        self.train()
        with _always_cholesky():
            marginal = self.likelihood(self(*self.train_inputs))
            return -marginal.log_prob(self.train_targets) / len(self.train_targets)

    def loss_with_gradients(self) -> float:
        self.zero_grad()
        loss = self.loss()
        loss.backward()
        return loss.item()


class _IndependentGPs(Baseline):
    def __init__(self, problem: Problem, steps: int, make_kernel: Callable[..., Kernel]) -> None:
        super().__init__(problem, steps)
        y = problem.y.reshape(len(problem.x), -1)
        self._x_mean, self._x_scale = _standardisation(problem.x)
        self._y_mean, self._y_scale = _standardisation(y)
        x, y = (problem.x - self._x_mean) / self._x_scale, (y - self._y_mean) / self._y_scale
        self.models = [
            _ScalarGP(x, column, make_kernel(ard_num_dims=x.shape[1], lengthscale_constraint=_log_scale(0.0)))
            for column in y.T.contiguous()
        ]

    def _moment(self, x: Tensor, moment: Callable[[_ScalarGP, Tensor], Tensor]) -> Tensor:
        chunks = ((x - self._x_mean) / self._x_scale).split(PREDICTION_CHUNK)
        # GPyTorch's debug mode warns about predicting at the training inputs.
        with _always_cholesky(), gpytorch.settings.debug(False):
            return torch.stack([torch.cat([moment(m.eval(), c) for c in chunks]) for m in self.models], -1)

    def _predict(self, x: Tensor) -> Tensor:
        with gpytorch.settings.skip_posterior_variances():
            return self._y_mean + self._y_scale * self._moment(x, lambda model, x: model(x).mean)

    @torch.no_grad()
    def variance(self, x: Tensor, *, with_noise: bool = True) -> Tensor:
        """The predictive variance of an observation, or of the field alone, laid out as ``problem.y``."""
        variance = self._moment(x, lambda m, x: (m.likelihood(m(x)) if with_noise else m(x)).variance)
        return (self._y_scale**2 * variance).reshape(len(x), *self.problem.y.shape[1:])


class RBFGP(_IndependentGPs):
    """Exact GPs with ARD RBF kernels. A step is up to ten L-BFGS iterations, until convergence."""

    def __init__(self, problem: Problem, *, steps: int = 30) -> None:
        super().__init__(problem, steps, RBFKernel)
        self._optimizers = [
            torch.optim.LBFGS(model.parameters(), max_iter=10, max_eval=25, line_search_fn="strong_wolfe")
            for model in self.models
        ]
        self._losses = [math.inf] * len(self.models)
        self._converged = [False] * len(self.models)

    @staticmethod
    def _trial_loss(model: _ScalarGP) -> float:
        """A large loss sends the line search back from a point that cannot be factored."""
        try:
            return model.loss_with_gradients()
        except (NanError, NotPSDError):
            return _FAILED_LOSS

    def _step(self) -> float:
        for i, (model, optimizer) in enumerate(zip(self.models, self._optimizers, strict=True)):
            if not self._converged[i]:
                loss = optimizer.step(partial(self._trial_loss, model))
                self._converged[i], self._losses[i] = self._losses[i] - loss < 1e-6, loss
        if all(self._converged):
            self.stopped = "converged"
        return sum(self._losses)


class RFFGP(_IndependentGPs):
    """GPs with `RFFKernel` and ``2 * num_frequencies`` real features per field, in a plain Adam loop."""

    def __init__(
        self,
        problem: Problem,
        *,
        seed: int = 0,
        num_frequencies: int = 128,
        steps: int = 300,
        lr: float = 0.1,
    ) -> None:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            super().__init__(problem, steps, partial(RFFKernel, num_frequencies, problem.x.shape[1]))
        self._optimizer = torch.optim.Adam([p for model in self.models for p in model.parameters()], lr=lr)

    def _step(self) -> float:
        return self._optimizer.step(lambda: sum(model.loss_with_gradients() for model in self.models))
