"""A lazy kernel matrix whose blocks share one evaluation of the features."""

from __future__ import annotations

from typing import Any

from gpytorch.lazy import LazyEvaluatedKernelTensor


class SharedFeatures(LazyEvaluatedKernelTensor):
    """GPyTorch evaluates each block by itself. An SVGP step takes three, and so each row's features twice."""

    def __getitem__(self, index: Any) -> Any:
        is_block = isinstance(index, tuple) and len(index) == 3 and index[0] is Ellipsis
        if is_block and self.x1 is self.x2 and all(isinstance(each, slice) for each in index[1:]):
            return self.evaluate_kernel()[index]
        return super().__getitem__(index)


def sharing_features(covariance: Any) -> Any:
    """What a kernel of finite rank returned, as `SharedFeatures` if it is lazy."""
    if not isinstance(covariance, LazyEvaluatedKernelTensor):
        return covariance
    inputs = covariance.x1, covariance.x2, covariance.kernel, covariance.last_dim_is_batch
    return SharedFeatures(*inputs, **covariance.params)
