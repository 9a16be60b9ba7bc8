"""Batches of a kernel whose parameters, also those of its parts, have the batch shape in front."""

from __future__ import annotations

import copy
from typing import Any, TypeVar

import torch
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from torch import Tensor

from .draws import detached

Self = TypeVar("Self", bound="BatchedKernel")


class BatchedKernel(Kernel):
    """GPyTorch's own methods would miss the parameters of parts, and give the buffers batch axes."""

    def __getitem__(self: Self, index: Any) -> Self:
        if not self.batch_shape:
            return self
        index = index if isinstance(index, tuple) else (index,)
        return self._with_batch(torch.arange(self.batch_shape.numel()).reshape(self.batch_shape)[index])

    def expand_batch(self: Self, *sizes: Any) -> Self:
        shape = torch.Size(sizes if isinstance(sizes[0], int) else sizes[0])
        if shape == self.batch_shape:
            return self
        return self._with_batch(
            torch.arange(self.batch_shape.numel()).reshape(self.batch_shape).expand(shape)
        )

    def local_load_samples(self, samples_dict: dict[str, Tensor], memo: set[Prior], prefix: str) -> None:
        """Become a batch of Pyro's samples. Hyperparameters without a prior are the same in each."""
        count = len(next(iter(samples_dict.values())))
        for parameter in self.parameters():
            parameter.data, parameter.grad = parameter.data.expand(count, *parameter.shape).clone(), None
        super().local_load_samples(detached(samples_dict), memo, prefix)

    def _with_batch(self: Self, members: Tensor) -> Self:
        """A copy whose batch holds these `members` of the flattened batch."""
        kernel = copy.deepcopy(self)
        for parameter in kernel.parameters():
            flat = parameter.data.reshape(self.batch_shape.numel(), *parameter.shape[len(self.batch_shape) :])
            parameter.data, parameter.grad = flat[members.to(parameter.device)], None
        kernel.batch_shape = members.shape
        return kernel
