"""Differentiable loops over chunks that keep nothing of a chunk in memory."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..guards import checks_together
from ..internals import is_transformed

# Matrix entries formed at a time: 8 MB, large enough for matrix products to run at full speed.
CHUNK_ENTRIES = 2**20


def spans(size: int, step: int) -> list[slice]:
    """Consecutive slices that cover `size` entries; one empty slice if there are none."""
    return [slice(start, min(start + step, size)) for start in range(0, max(size, 1), step)]


def map_chunks(
    function: Callable[..., Tensor],
    split: Sequence[Tensor],
    shared: Sequence[Tensor],
    step: int,
    add: bool = False,
) -> Tensor:
    """Concatenate (or add up) `function(*chunks of split, *shared)` along the first dimension.

    The backward pass evaluates each chunk again, so a graph costs no memory until it is differentiated twice.
    A trace or a `torch.func` transform cannot follow that, and takes all chunks at once.
    """
    if is_transformed() or len(split[0]) <= step:
        return function(*split, *shared)
    return _MapChunks.apply(function, len(split), step, add, *split, *shared)


class ChunkGradients:
    """Collects gradients chunk by chunk, for tensors of which the first `num_split` are split."""

    def __init__(self, tensors: Sequence[Tensor], needed: Sequence[bool], num_split: int) -> None:
        self.tensors, self.num_split = tensors, num_split
        self.wanted = [i for i, need in enumerate(needed) if need]
        self.totals: list[Any] = [None] * len(tensors)

    def inputs(self, span: slice) -> list[Tensor]:
        # Views, so that each derivative is partial even when one tensor was computed from another.
        return [t[span] if i < self.num_split else t.view_as(t) for i, t in enumerate(self.tensors)]

    def add(
        self, span: slice, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> None:
        live = [pair for pair in zip(outputs, cotangents, strict=True) if pair[0].requires_grad]
        if not live or not self.wanted:
            return
        gradients = torch.autograd.grad(
            [output for output, _ in live],
            [inputs[i] for i in self.wanted],
            [cotangent for _, cotangent in live],
            create_graph=torch.is_grad_enabled(),
            allow_unused=True,
        )
        for i, gradient in zip(self.wanted, gradients, strict=True):
            if gradient is not None:
                if self.totals[i] is None:
                    self.totals[i] = torch.zeros_like(self.tensors[i])
                self.totals[i][span if i < self.num_split else ...] += gradient


class _MapChunks(torch.autograd.Function):
    @staticmethod
    @checks_together()
    def forward(
        ctx: Any, function: Callable[..., Tensor], num_split: int, step: int, add: bool, *tensors: Tensor
    ) -> Tensor:
        ctx.save_for_backward(*tensors)
        ctx.plan = function, num_split, step, add
        size = len(tensors[0])
        for span in spans(size, step):
            part = function(*(tensor[span] for tensor in tensors[:num_split]), *tensors[num_split:])
            if span.start == 0:
                # One allocation: many small results kept between large temporaries fragment the heap.
                result = torch.zeros_like(part) if add else part.new_empty(size, *part.shape[1:])
            if add:
                result += part
            else:
                result[span] = part
        return result

    @staticmethod
    @checks_together()
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        function, num_split, step, add = ctx.plan
        gradients = ChunkGradients(ctx.saved_tensors, ctx.needs_input_grad[4:], num_split)
        for span in spans(len(gradients.tensors[0]), step):
            with torch.enable_grad():
                inputs = gradients.inputs(span)
                part = function(*inputs)
            gradients.add(span, inputs, [part], [cotangent if add else cotangent[span]])
        return None, None, None, None, *gradients.totals
