"""Lazy kernel matrices that serve GPyTorch's variational strategies better than its own."""

from __future__ import annotations

from typing import Any

from gpytorch.lazy import LazyEvaluatedKernelTensor


class SafeJitter(LazyEvaluatedKernelTensor):
    """Leaves jitter to the kernel's own operator, which keeps float32's rounding from swallowing it."""

    def add_jitter(self, jitter_val: float = 1e-3) -> Any:
        return self.evaluate_kernel().add_jitter(jitter_val)


class SharedFeatures(SafeJitter):
    """GPyTorch evaluates each block by itself. An SVGP step takes three, and so each row's features twice."""

    def __getitem__(self, index: Any) -> Any:
        is_block = isinstance(index, tuple) and len(index) == 3 and index[0] is Ellipsis
        if is_block and self.x1 is self.x2 and all(isinstance(each, slice) for each in index[1:]):
            return self.evaluate_kernel()[index]
        return super().__getitem__(index)


def as_lazy(kind: type[LazyEvaluatedKernelTensor], covariance: Any) -> Any:
    """What a kernel returned, as this `kind` if it is lazy."""
    if not isinstance(covariance, LazyEvaluatedKernelTensor):
        return covariance
    inputs = covariance.x1, covariance.x2, covariance.kernel, covariance.last_dim_is_batch
    return kind(*inputs, **covariance.params)
