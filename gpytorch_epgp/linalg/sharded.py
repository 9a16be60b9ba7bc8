"""Exact low-rank inference on data that is split across processes."""

from __future__ import annotations

import math
from typing import Any

import torch
import torch.distributed as distributed
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.models import ExactGP
from torch import Tensor

from ..internals import with_log_priors
from .evidence import evidence
from .least_squares import sum_over
from .low_rank import LowRankOperator
from .operators import as_exact
from .prediction import ExactPredictionStrategy


class ShardedMarginalLogLikelihood(ExactMarginalLogLikelihood):
    """The exact marginal log likelihood, per observed value, of the data of all ranks together.

    Each rank builds the same low-rank model, with the same parameters and buffers, on its own rows. Ranks
    exchange F x F statistics only. Every method is collective: all ranks must call it. NaN targets are
    missing values, and must be the same ones in every entry of a batch.

    Args:
        likelihood: A Gaussian likelihood with diagonal noise.
        model: An `ExactGP` holding this rank's shard.
        group: The process group; by default, all ranks.

    Example:
        >>> mll = ShardedMarginalLogLikelihood(model.likelihood, model)  # doctest: +SKIP
        >>> optimizer.zero_grad()  # doctest: +SKIP
        >>> (-mll(model(x), y)).backward()  # doctest: +SKIP
        >>> mll.reduce_gradients()  # doctest: +SKIP
        >>> optimizer.step()  # doctest: +SKIP
        >>> mll.predict(x_new).mean  # doctest: +SKIP
    """

    def __init__(self, likelihood: Likelihood, model: ExactGP, group: Any = None) -> None:
        if not (distributed.is_available() and distributed.is_initialized()):
            raise RuntimeError("Call `torch.distributed.init_process_group` before sharding a model.")
        super().__init__(likelihood, model)
        self.group = distributed.group.WORLD if group is None else group

    def forward(
        self, function_dist: MultivariateNormal, target: Tensor, *params: Any, **kwargs: Any
    ) -> Tensor:
        """The value for all shards, equal on every rank, from this rank's prior and targets."""
        self._require_same_model()
        marginal = self.likelihood(function_dist, *params, **kwargs)
        covariance = as_exact(marginal.lazy_covariance_matrix)
        target = target.flatten(-len(marginal.event_shape))
        values = target - marginal.loc
        if target.isnan().any():
            kept = ~target.isnan().reshape(-1, target.shape[-1]).all(0)
            covariance, values = covariance.select_rows(kept), values[..., kept]
        signal, noise = covariance._split()
        if not isinstance(signal, LowRankOperator) or noise is None or not (noise > 0).all():
            raise ValueError("Sharding needs a low-rank kernel with positive, diagonal noise.")
        quad, logdet = evidence(signal.root, noise, values.double().unsqueeze(-1), self.group)
        count = sum_over(self.group, logdet.new_tensor(values.shape[-1]))
        # Every rank adds the priors, so each takes only its share of their gradient.
        priors = with_log_priors(self, torch.zeros_like(logdet), params)
        priors = priors.detach() + (priors - priors.detach()) / distributed.get_world_size(self.group)
        total = priors - (quad.squeeze(-1) + logdet + count * math.log(2 * math.pi)) / 2
        return (total / count).to(values.dtype)

    def reduce_gradients(self) -> None:
        """Add up the ranks' gradients. Call it once between `backward` and the optimiser's step."""
        parameters = [parameter for parameter in self.parameters() if parameter.requires_grad]
        parts = [torch.zeros_like(p) if p.grad is None else p.grad for p in parameters]
        totals = sum_over(self.group, torch.cat([part.flatten() for part in parts]))
        for parameter, total in zip(parameters, totals.split([p.numel() for p in parts]), strict=True):
            parameter.grad = total.view_as(parameter).to(parameter.dtype)

    def predict(self, *inputs: Tensor) -> MultivariateNormal:
        """The posterior given all shards, at inputs that may differ by rank. Each call passes over the data.

        The model itself is left as it was: `model(x)` conditions on this rank's shard alone.
        """
        self._require_same_model()
        model = self.model
        training, previous = model.training, model.prediction_strategy
        try:
            model.eval()
            strategy = ExactPredictionStrategy.from_model(model)
            strategy._group = self.group
            model.prediction_strategy = strategy
            return model(*inputs)
        finally:
            model.train(training)
            model.prediction_strategy = previous

    def _require_same_model(self) -> None:
        # Features that differ by rank, as after unequal seeds, would add up to a plausible but wrong answer.
        own = [tensor for tensor in self.model.state_dict().values() if isinstance(tensor, Tensor)]
        sums = torch.stack([tensor.double().nan_to_num(0, 0, 0).abs().sum() for tensor in own])
        extremes = torch.stack([sums, -sums])
        distributed.all_reduce(extremes, distributed.ReduceOp.MAX, group=self.group)
        if not torch.allclose(extremes[0], -extremes[1], rtol=1e-10, atol=0):
            raise RuntimeError(
                "The ranks' models differ. Build them from the same seed or broadcast rank 0's state, and "
                "call `reduce_gradients()` before every optimiser step."
            )
