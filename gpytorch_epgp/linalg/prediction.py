"""Exact predictions for `ExactGP`."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods import Likelihood
from gpytorch.models import ExactGP
from linear_operator import LinearOperator
from linear_operator.operators import ZeroLinearOperator
from torch import Tensor

from ..guards import holds
from ..internals import training_prior
from .low_rank import LowRankOperator, LowRankProduct
from .operators import ExactOperator, as_exact
from .posteriors import ValuePosterior, WeightPosterior
from .structured import ALL, Index, expand_batch
from .tracking import Snapshot, Transient, latest_copy, watch_copies


def lazy_kernels() -> AbstractContextManager[Any]:
    """Kernels are lazy in here. The global setting is touched only if the user has switched it off."""
    return nullcontext() if settings.lazily_evaluate_kernels.on() else settings.lazily_evaluate_kernels(True)


class _Training:
    """The observed rows at one value of the parameters, and their factorisations, each made on first use."""

    def __init__(self, noisy: ExactOperator, values: Tensor, group: Any, excess: Tensor | None) -> None:
        self.differentiable, self.group, self.excess = torch.is_grad_enabled(), group, excess
        if values.isinf().any():
            raise ValueError("The training labels or prior mean are infinite. Mark missing labels with NaN.")
        self.kept: Index = ALL
        self.seen = None
        missing = values.isnan()
        if missing.any():
            # Drop what every batch entry lacks, and mask the rest.
            self.kept = (~missing).reshape(-1, missing.shape[-1]).any(0).nonzero().squeeze(-1)
            noisy, values = noisy.select_rows(self.kept), values[..., self.kept]
            self.seen = ~values.isnan() if values.isnan().any() else None
        self.noisy, self.values = noisy, values.masked_fill(values.isnan(), 0).double()
        signal, self.noise = noisy._split()
        regular = self.noise is not None and holds(self.noise > 0)
        self.root = signal.root if regular and isinstance(signal, LowRankOperator) else None
        if excess is not None and self.root is not None:
            self.excess = torch.nn.functional.pad(excess, (0, self.root.shape[-1] - len(excess)))

    @cached_property
    def weights(self) -> WeightPosterior:
        if self.root is None or self.noise is None:
            raise ValueError("Weights exist only for a low-rank kernel with positive, diagonal noise.")
        with torch.set_grad_enabled(self.differentiable):
            return WeightPosterior(self.root, self.noise, self.values, self.seen, self.group, self.excess)

    @cached_property
    def function_values(self) -> ValuePosterior:
        if self.group is not None:
            raise ValueError("Sharding needs a low-rank kernel with positive, diagonal noise.")
        with torch.set_grad_enabled(self.differentiable):
            return ValuePosterior(self.noisy, self.values, self.kept, self.seen)


class ExactPredictionStrategy(Transient):
    """The exact posterior of an `ExactGP`, at any size and whatever `fast_pred_var` says.

    Return it from `Kernel.prediction_strategy`. A low-rank prior is conditioned on its weights, any other by
    a dense Cholesky factor; covariances stay lazy in the test points. NaN labels are missing values. The
    factorisation is renewed when a parameter or buffer of the kernel or the likelihood changes, and is left
    out of copies and pickles. The prior mean at the training inputs is the one given here, so after
    changing a mean module call `model.train()` and `model.eval()`. A low-rank kernel may have
    `excess_variances` (F,), by which its weights' true variances may exceed one: error bars allow for them.

    Args:
        train_inputs: The model's training inputs.
        train_prior_dist: The prior at those inputs.
        train_labels: (..., n) or (..., n, outputs).
        likelihood: A Gaussian likelihood.

    Example:
        >>> class MyKernel(gpytorch.kernels.RBFKernel):  # doctest: +SKIP
        ...     def prediction_strategy(self, *args):
        ...         return ExactPredictionStrategy(*args)
    """

    def __init__(
        self,
        train_inputs: Sequence[Tensor],
        train_prior_dist: MultivariateNormal,
        train_labels: Tensor,
        likelihood: Likelihood,
    ) -> None:
        self.train_shape = train_prior_dist.event_shape
        self.num_train = self.train_shape.numel()
        event_dims = len(self.train_shape)
        if train_labels.shape[-event_dims:] != self.train_shape:
            raise ValueError(
                f"The training labels have shape {tuple(train_labels.shape)}, but the prior needs them to "
                f"end in {tuple(self.train_shape)}."
            )
        self.train_inputs, self.train_prior_dist = train_inputs, train_prior_dist
        self.train_labels, self.likelihood = train_labels.flatten(-event_dims), likelihood
        self._kernel = getattr(train_prior_dist.lazy_covariance_matrix, "kernel", None)
        self._group: Any = None
        self._prior_mean, self._like = train_prior_dist.loc.detach(), train_prior_dist.loc.new_empty(0)
        self._cache: tuple[Snapshot, _Training] | None = None
        for module in (self._kernel, likelihood):
            if module is not None:
                watch_copies(module)

    @classmethod
    def from_model(cls, model: ExactGP) -> ExactPredictionStrategy:
        """The strategy for a model's current data, whatever its kernel.

        Assign it to `model.prediction_strategy`, after `model.eval()`, to make any model predict exactly.
        """
        with lazy_kernels():
            prior = training_prior(model)
        return cls(list(model.train_inputs), prior, model.train_targets, model.likelihood)

    def weight_posterior(self) -> tuple[Tensor, Tensor]:
        """The mean (..., F) and a covariance root (..., F, R) of a low-rank prior's weights.

        With `z` standard normal, `Phi(x) @ (mean + root @ z)` is a posterior sample less the prior mean,
        where `Phi(x) = kernel(x).evaluate_kernel().root`.
        """
        weights = self._training().weights
        return weights.mean.to(self._like), weights.root().to(self._like)

    def weight_mean(self) -> Tensor:
        """The mean of `weight_posterior` alone."""
        return self._training().weights.mean.to(self._like)

    def weights(self) -> WeightPosterior:
        """The factorisation behind `weight_posterior`."""
        return self._training().weights

    def narrow_root(self) -> Tensor | None:
        """A root (rows, rows) of the observed rows' covariance without noise, if predictions use one."""
        training = self._training()
        return None if training.root is None else training.weights.narrow_root

    def solve(self, rhs: Tensor) -> Tensor:
        """`(K + noise)^-1 rhs` over the observed rows of `rhs` (..., rows, columns), and zero elsewhere."""
        training = self._training()
        solved = training.function_values.solve(rhs[..., training.kept, :].nan_to_num(0).double())
        result = solved.new_zeros(*solved.shape[:-2], *rhs.shape[-2:])
        result[..., training.kept, :] = solved
        return result.to(rhs.dtype)

    @property
    def mean_cache(self) -> Tensor:
        """`(K + noise)^-1 (labels - prior mean)`, shaped (..., rows) and zero at missing rows."""
        return self.solve((self.train_labels - self.train_prior_dist.loc).unsqueeze(-1)).squeeze(-1)

    def exact_prediction(
        self,
        test_mean: Tensor,
        test_test_covar: LinearOperator,
        test_train_covar: LinearOperator,
        mean_only: bool = False,
    ) -> tuple[Tensor, LinearOperator]:
        """The posterior mean and covariance, from the prior's at the test points.

        With `mean_only` the covariance is zero, and costs nothing.
        """
        self._like = test_mean.new_empty(0)  # `model.to(...)` does not reach the strategy
        training = self._training()
        prior: Any = as_exact(test_test_covar)
        skip = mean_only or settings.skip_posterior_variances.on()
        covariance = ZeroLinearOperator(*prior.shape, dtype=prior.dtype, device=prior.device)
        if training.root is not None and isinstance(prior, LowRankProduct):
            # A likelihood may have features of its own, which the field does not have.
            if extra := training.root.shape[-1] - prior.left.shape[-1]:
                prior = prior + LowRankOperator(test_mean.new_zeros(prior.shape[-1], extra))
            mean = test_mean + training.weights.predict(prior.left)
            covariance = covariance if skip else training.weights.covariance(prior.left)
        else:
            cross = as_exact(test_train_covar)
            mean = test_mean + training.function_values.predict(cross)
            covariance = covariance if skip else training.function_values.covariance(prior, cross)
        return mean.contiguous(), covariance if skip else expand_batch(covariance, mean.shape[:-1])

    def get_fantasy_strategy(
        self,
        inputs: Sequence[Tensor],
        targets: Tensor,
        full_inputs: Sequence[Tensor],
        full_targets: Tensor,
        full_output: MultivariateNormal,
        **kwargs: Any,
    ) -> ExactPredictionStrategy:
        """The strategy of the model that `get_fantasy_model` is building. It factors all the data anew."""
        likelihood = latest_copy(self.likelihood) or self.likelihood.get_fantasy_likelihood(**kwargs)
        covariance = full_output.lazy_covariance_matrix
        if isinstance(covariance, LazyEvaluatedKernelTensor):
            kernel = latest_copy(covariance.kernel) or copy.deepcopy(covariance.kernel)
            covariance = _unevaluated(covariance, kernel, self._like)
        prior = type(full_output)(full_output.mean.clone(), covariance)
        return type(self)(full_inputs, prior, full_targets, likelihood)

    def _watched(self) -> list[Tensor]:
        tensors = [self._like, self._prior_mean]
        for module in (self._kernel, self.likelihood):
            if module is not None:
                tensors += [*module.parameters(), *module.buffers()]
        # Fixed noise is a plain attribute.
        attributes = (value for module in self.likelihood.modules() for value in vars(module).values())
        return tensors + [value for value in attributes if isinstance(value, Tensor)]

    def _training(self) -> _Training:
        if torch.is_grad_enabled() and settings.detach_test_caches.off():
            return self._evaluate()  # not cached, since a backward pass frees its graph
        if self._cache is None or not self._cache[0].matches(self._watched()):
            with torch.no_grad():
                training = self._evaluate()
            self._cache = Snapshot(self._watched()), training
        return self._cache[1]

    def _evaluate(self) -> _Training:
        covariance = self.train_prior_dist.lazy_covariance_matrix
        if self._kernel is not None:
            covariance = _unevaluated(covariance, self._kernel, self._like)
        prior = type(self.train_prior_dist)(self.train_prior_dist.mean.to(self._like), as_exact(covariance))
        noisy = self.likelihood(prior, self.train_inputs)
        values = self.train_labels.to(self._like) - noisy.loc
        excess = getattr(self._kernel, "excess_variances", None)
        return _Training(as_exact(noisy.lazy_covariance_matrix), values, self._group, excess)


def _unevaluated(lazy: LazyEvaluatedKernelTensor, kernel: Any, like: Tensor) -> LazyEvaluatedKernelTensor:
    """The same inputs under `kernel`, without the evaluation that `lazy` may have cached."""
    x = lazy.x1.to(like) if lazy.x1.is_floating_point() else lazy.x1
    return LazyEvaluatedKernelTensor(x, x, kernel, lazy.last_dim_is_batch, **lazy.params)
