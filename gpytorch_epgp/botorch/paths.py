"""Samples as functions, registered with BoTorch's dispatchers."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP, SingleTaskVariationalGP
from botorch.sampling.pathwise import SamplePath, draw_kernel_feature_paths, gaussian_update
from botorch.sampling.pathwise.features import FeatureMap
from botorch.sampling.pathwise.features.generators import GenKernelFeatures
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from botorch.sampling.pathwise.prior_samplers import DrawKernelFeaturePaths
from botorch.utils.dispatcher import MDNotImplementedError
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ..kernels import SolutionKernel, SumKernel
from ..models.samples import FunctionSamples, check_untransformed, sample_posterior, sample_prior
from .belief import Belief, paired
from .model import FieldModel

_DEFAULT_STEPS = {"prior_sampler": draw_kernel_feature_paths, "update_strategy": gaussian_update}


class SolutionPaths(SamplePath):
    """Functions from (..., N, columns) to (..., N), whose batch broadcasts with that of the samples.

    As for BoTorch's own models, several outputs are a last batch axis: (..., 1, N, columns) gives
    (..., outputs, N).

    Args:
        values: The same with all the outputs last, (..., N, all outputs).
        outputs: The numbers of those to return.
    """

    def __init__(self, values: Callable[[Tensor], Tensor], outputs: list[int]) -> None:
        super().__init__()
        self.values, self.outputs = values, outputs

    def forward(self, x: Tensor) -> Tensor:
        if len(self.outputs) > 1 and x.dim() > 2:
            if x.shape[-3] != 1:
                raise ValueError(
                    f"Paths with several outputs take inputs (..., 1, N, columns), not {tuple(x.shape)}. "
                    "Pass X.unsqueeze(-3)."
                )
            x = x.squeeze(-3)
        return self.values(x)[..., self.outputs].mT.squeeze(-2).to(x)

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """These models are no ensembles, so nothing depends on it."""


class SolutionFeatures(FeatureMap):
    """Phi (..., N, F) with k = Phi Phi^T: exactly, or by `num_frequencies` per sheet for a closed form."""

    def __init__(self, kernel: Kernel, num_frequencies: int) -> None:
        super().__init__()
        # One weight vector comes with the features, and tells their number. Its seed is of no consequence.
        self.prior = sample_prior(kernel, num_frequencies=num_frequencies, generator=0)
        if self.prior.rows_per_input > 1:
            raise UnsupportedError("BoTorch's models need a scalar kernel. Build it with indexed=True.")
        self.num_outputs, self.batch_shape = self.prior.weights.shape[-2], kernel.batch_shape
        # BoTorch chains a ScaleKernel's transforms onto these, and cannot chain onto None.
        self.input_transform = self.output_transform = nn.Identity()

    def forward(self, x: Tensor) -> Tensor:
        return self.prior.features(x.double()).to(x)


@GenKernelFeatures.register((SolutionKernel, SumKernel))
def _kernel_features(kernel: Kernel, *, num_inputs: int, num_outputs: int) -> SolutionFeatures:
    return SolutionFeatures(kernel, num_outputs)


@DrawKernelFeaturePaths.register(FieldModel)
def _prior_paths(model: FieldModel, *, sample_shape: torch.Size, num_features: int = 1024) -> SolutionPaths:
    field, shape = model.belief.field, torch.Size([*sample_shape, *model.batch_shape])
    samples = sample_prior(
        field.covar_module, shape.numel(), mean=field.mean_module, num_frequencies=num_features
    )
    return SolutionPaths(partial(_field_values, model.belief, samples, shape, None), model.outputs)


@DrawMatheronPaths.register(FieldModel)
def _posterior_paths(model: FieldModel, *, sample_shape: torch.Size, **steps: Any) -> SolutionPaths:
    if steps != _DEFAULT_STEPS:
        raise UnsupportedError("This model draws its own paths. Leave out prior_sampler and update_strategy.")
    belief, shape = model.belief, torch.Size([*sample_shape, *model.batch_shape])
    samples, readings = sample_posterior(belief.field, shape.numel()), None
    if len(belief.kept):
        if belief.has_discrepancy:
            raise UnsupportedError(
                "Paths do not hold the discrepancy, which new readings share. Add those with model.update "
                "or fit, and then call as_botorch."
            )
        readings = _values(samples, shape, belief.x)
        readings = (readings + belief.noise.sqrt() * torch.randn_like(readings)).flatten(-2)[..., belief.kept]
    return SolutionPaths(partial(_field_values, belief, samples, shape, readings), model.outputs)


@DrawMatheronPaths.register((SingleTaskGP, SingleTaskVariationalGP))
def _stock_paths(model: Any, *, sample_shape: torch.Size, **steps: Any) -> SolutionPaths:
    """BoTorch's own update would leave out `excess_variances`, and accept transforms that break the PDE."""
    process = model.model if isinstance(model, SingleTaskVariationalGP) else model
    if steps != _DEFAULT_STEPS or not any(isinstance(each, SolutionKernel) for each in process.modules()):
        raise MDNotImplementedError  # The dispatcher goes on to BoTorch's own method.
    check_untransformed(model)
    samples = sample_posterior(process, torch.Size(sample_shape).numel())
    batch = (samples.weights if samples.coefficients is None else samples.coefficients).shape[:-2]
    return SolutionPaths(partial(_values, samples, torch.Size([*sample_shape, *[1] * len(batch)])), [0])


def _values(samples: FunctionSamples, shape: torch.Size, x: Tensor) -> Tensor:
    """The samples (..., N, outputs), arranged in `shape` and broadcast with the batch of `x`."""
    table = samples(x) if samples.rows_per_input > 1 else samples(x).unsqueeze(-1)
    return paired(table.unsqueeze(1).flatten(1, -3), shape, table.shape[1:-2])


def _field_values(
    belief: Belief, samples: FunctionSamples, shape: torch.Size, readings: Tensor | None, x: Tensor
) -> Tensor:
    """`_values`, moved by Matheron's rule from their own `readings`, if any, to the new ones."""
    x = belief.checked(x)
    values = _values(samples, shape, x)
    if readings is None:
        return values
    return values + belief.correction(x, readings).unflatten(-1, values.shape[-2:])
