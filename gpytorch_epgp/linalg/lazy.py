"""Lazy kernel matrices that serve GPyTorch's variational strategies better than its own.

A step asks for three blocks of one matrix: inducing points with themselves, with the batch, and the diagonal
of the batch with itself. GPyTorch would evaluate each by itself.
"""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import torch
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.operators import AddedDiagLinearOperator, ConstantDiagLinearOperator
from torch import Tensor

from .low_rank import LowRankOperator, LowRankProduct
from .operators import as_exact


class SafeJitter(LazyEvaluatedKernelTensor):
    """Its jitter is not swallowed by float32's rounding. It stays lazy, so that a diagonal is still cheap."""

    def add_jitter(self, jitter_val: float = 1e-3) -> Any:
        jitter = torch.full((*self.batch_shape, 1), jitter_val, dtype=self.dtype, device=self.device)
        return _Jittered(self, ConstantDiagLinearOperator(jitter, self.shape[-1]))


class _Jittered(AddedDiagLinearOperator):
    def to_dense(self) -> Tensor:
        return as_exact(self).to_dense()


class _SharedBlocks(SafeJitter):
    def __getitem__(self, index: Any) -> Any:
        is_block = isinstance(index, tuple) and len(index) == 3 and index[0] is Ellipsis
        if is_block and self.x1 is self.x2 and (cut := _common_cut(index[1:], self.shape[-1])):
            evaluate = partial(self._block, cut, *(each.stop is None for each in index[1:]))
            if index[1:] == (slice(cut), slice(cut)):
                return self.kernel.inducing_covariance(evaluate, self.x1, cut)
            if (block := evaluate()) is not None:
                return block
        return super().__getitem__(index)

    def _block(self, cut: int, is_lower: bool, is_right: bool) -> Any:
        """One of the four that a `cut` through the rows and the columns gives, or None."""
        raise NotImplementedError

    @cached_property
    def _by_cut(self) -> dict[int, Any]:
        return {}


class SharedFeatures(_SharedBlocks):
    """That of a finite kernel, whose features are computed once."""

    def _block(self, cut: int, is_lower: bool, is_right: bool) -> Any:
        whole, halves = self.evaluate_kernel(), (slice(cut), slice(cut, None))
        if not isinstance(whole, LowRankOperator) or not isinstance(whole.root, Tensor):
            return whole[..., halves[is_lower], halves[is_right]]
        if cut not in self._by_cut:  # Each slice would get a gradient as large as the whole.
            self._by_cut[cut] = whole.root.split([cut, whole.shape[-1] - cut], -2)
        left, right = self._by_cut[cut][is_lower], self._by_cut[cut][is_right]
        return LowRankOperator(left) if left is right else LowRankProduct(left, right)


class SharedRows(_SharedBlocks):
    """That of a closed form, whose upper two blocks are computed together."""

    def _block(self, cut: int, is_lower: bool, is_right: bool) -> Any:
        if is_lower:
            return None
        if cut not in self._by_cut:
            self._by_cut[cut] = as_exact(SafeJitter.__getitem__(self, (..., slice(cut), slice(None))))
        return self._by_cut[cut][..., slice(cut, None) if is_right else slice(cut)]


def _common_cut(parts: tuple[Any, ...], size: int) -> int | None:
    """The n for which each of `parts` is `:n` or `n:`, if there is one."""
    if not all(isinstance(each, slice) and each.step is None for each in parts):
        return None
    cut = parts[0].start or parts[0].stop
    if not isinstance(cut, int) or not 0 < cut < size:
        return None
    return cut if all((each.start, each.stop) in ((None, cut), (cut, None)) for each in parts) else None


def as_lazy(kind: type[LazyEvaluatedKernelTensor], covariance: Any) -> Any:
    """What a kernel returned, as this `kind` if it is lazy."""
    if not isinstance(covariance, LazyEvaluatedKernelTensor):
        return covariance
    inputs = covariance.x1, covariance.x2, covariance.kernel, covariance.last_dim_is_batch
    return kind(*inputs, **covariance.params)
