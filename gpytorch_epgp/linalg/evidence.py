"""Quadratic form, log determinant and solves of `K = Phi Phi^T + diag(noise)`, from the smaller side."""

from __future__ import annotations

import copy
from typing import Any

import torch
from linear_operator import to_dense
from torch import Tensor

from ..guards import checks_together
from ..internals import is_transformed
from . import dense
from .blocks import Factor
from .chunks import ChunkGradients
from .features import Root
from .least_squares import SOLVING_CONDITION, TRAINING_CONDITION, Design, sum_over
from .structured import broadcast, expand_batch, tile


class FeatureSide:
    """Factors `I + W^T W`, where `W = Phi / sqrt(noise)`. `residual` is `(I + W W^T)^-1 values`."""

    def __init__(self, design: Design, values: Tensor, max_condition: float) -> None:
        self.design, self.values = design, values
        self.factor, self.weights = design.fit(values, max_condition)
        self.residual: Any = None
        if design.stream is not None and self.factor.safe and max_condition > SOLVING_CONDITION:
            # In training, save a pass over the stream if this difference keeps nine digits.
            lower, total = self.factor.lower, sum_over(design.group, values.square().sum(-2))
            self.quad = total - (lower.mT @ self.weights).square().sum(-2)
            if (total + (lower.norm(dim=-1) @ self.weights.abs()).square() <= 1e7 * self.quad).all():
                return
        self.weights, self.residual = design.refine(values, self.factor, self.weights, max_condition)
        # A sum of squares, which cannot cancel.
        self.quad = sum_over(design.group, self.residual.square().sum(-2)) + self.weights.square().sum(-2)

    @checks_together()
    def gradients(
        self, d_quad: Tensor, d_logdet: Tensor, tensors: tuple[Tensor, ...], needed: tuple[bool, ...]
    ) -> tuple[list[Tensor], Tensor | None]:
        """Gradients of the root's tensors, and the diagonal of `(I + W W^T)^-1` if the noise needs it."""
        design, weights = self.design, 2 * self.weights * d_quad.unsqueeze(-2)
        if design.stream is None:
            result, leverage = design.block.gradients(
                self.factor, 2 * d_logdet, self.residual, weights, needed[0]
            )
            return result, None if leverage is None else 1 - leverage
        gradients = ChunkGradients(tensors, needed[2:], num_split=1)
        diagonal = self.values.new_ones(len(self.values))
        residual = self.values.clone() if self.residual is None else self.residual
        for points, rows in design.spans():
            with torch.enable_grad():
                inputs = gradients.inputs(points)
                block = design.chunk(rows, *inputs)
            if self.residual is None:
                residual[rows] -= block.times(self.weights)
            parts, leverage = block.gradients(self.factor, 2 * d_logdet, residual[rows], weights, needed[0])
            gradients.add(points, inputs, block.tensors, parts)
            if leverage is not None:
                diagonal[rows] -= leverage
        self.residual = residual
        return gradients.totals, diagonal


class RowSide:
    """Factors `I + W W^T`, with the attributes of `FeatureSide`."""

    def __init__(self, design: Design, values: Tensor, max_condition: float) -> None:
        self.scale = tile(design.scale, values.shape[-2]).unsqueeze(-1)
        self.whitened = to_dense(design.root) * self.scale
        nothing = values.new_zeros(*values.shape[:-2], self.whitened.shape[-1], 0)
        self.factor, _ = Design(self.whitened.mT, values.new_ones(1)).fit(nothing, max_condition)
        self.half = dense.solve_lower(self.factor.lower, values)
        self.residual = dense.solve_upper(self.factor.lower, self.half)
        self.quad = self.half.square().sum(-2)

    def leading(self, count: int) -> RowSide:
        """That of the first `count` rows alone."""
        twin = copy.copy(self)
        twin.factor = Factor(self.factor.lower[..., :count, :count], self.factor.safe)
        twin.scale, twin.whitened, twin.half = (
            t[..., :count, :] for t in (self.scale, self.whitened, self.half)
        )
        twin.residual = dense.solve_upper(twin.factor.lower, twin.half)
        twin.quad = twin.half.square().sum(-2)
        return twin

    def gradients(
        self, d_quad: Tensor, d_logdet: Tensor, tensors: tuple[Tensor, ...], needed: tuple[bool, ...]
    ) -> tuple[list[Tensor], Tensor | None]:
        d_quad, d_logdet = 2 * d_quad.unsqueeze(-2), 2 * d_logdet[..., None, None]
        if self.factor.safe:
            inner = self.factor.inverse * d_logdet - (self.residual * d_quad) @ self.residual.mT
            gradient = (inner * self.scale) @ self.whitened
        else:
            half, product = self.factor.halves(self.whitened.mT)
            gradient = (product.mT * d_logdet - (self.residual * d_quad) @ (half @ self.half).mT) * self.scale
        return [gradient], dense.diagonal(self.factor.inverse)


def _aligned(root: Root, noise: Tensor, rhs: Tensor) -> tuple[Root, Tensor, Tensor]:
    batch = broadcast(root.shape[:-2], noise.shape[:-1], rhs.shape[:-2])
    return expand_batch(root, batch), expand_batch(noise, batch, 1), expand_batch(rhs, batch)


def factorised(design: Design, rhs: Tensor, max_condition: float) -> FeatureSide | RowSide:
    """The factorisation of the smaller side, with the residual of `rhs`."""
    rows, width = design.root.shape[-2:]
    side = FeatureSide if width <= rows or design.group is not None else RowSide
    return side(design, rhs * tile(design.scale, rows).unsqueeze(-1), max_condition)


def _terms(design: Design, noise: Tensor, rhs: Tensor) -> tuple[FeatureSide | RowSide, Tensor]:
    rows = rhs.shape[-2]
    total = rows if design.group is None else int(sum_over(design.group, rhs.new_tensor(rows)))
    # The loss is per row, so more rows tolerate a larger absolute error.
    side = factorised(design, rhs, TRAINING_CONDITION * min(max(total / 1e3, 1), 1e3))
    noise_logdet = sum_over(design.group, noise.log().sum(-1) * (rows // max(noise.shape[-1], 1)))
    return side, dense.log_determinant(side.factor.lower) + noise_logdet


def solve(root: Root, noise: Tensor, rhs: Tensor) -> Tensor:
    """`K^-1 rhs`, for float64 `noise` (..., period) and `rhs` (..., rows, columns)."""
    root, noise, rhs = _aligned(root, noise, rhs)
    scale = noise.rsqrt()
    side = factorised(Design(root, scale), rhs, SOLVING_CONDITION)
    return side.residual * tile(scale, rhs.shape[-2]).unsqueeze(-1)


def evidence(root: Root, noise: Tensor, rhs: Tensor, group: Any = None) -> tuple[Tensor, Tensor]:
    """`rhs^T K^-1 rhs` by column and `log det K`.

    With a process group the rows are this rank's shard: the values are those of all shards together, and
    the gradients are this shard's share.
    """
    root, noise, rhs = _aligned(root, noise, rhs)
    if root.shape[-1] > root.shape[-2] and group is None:
        root = to_dense(root)
    if is_transformed():  # These have no rule for a custom backward pass.
        side, logdet = _terms(Design(root, noise.rsqrt(), group), noise, rhs)
        return side.quad, logdet
    design = Design(root, noise.detach().rsqrt(), group)
    tensors = design.block.tensors if design.stream is None else design.stream.representation()
    return _Evidence.apply(design, noise, rhs, *tensors)


class _Evidence(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, design: Design, noise: Tensor, rhs: Tensor, *tensors: Tensor) -> Any:
        ctx.save_for_backward(noise, rhs, *tensors)
        ctx.design = design
        ctx.side, logdet = _terms(design, noise, rhs)
        return ctx.side.quad.clone(), logdet

    @staticmethod
    def backward(ctx: Any, d_quad: Tensor, d_logdet: Tensor) -> Any:
        if torch.is_grad_enabled():
            return None, *_Evidence.differentiable_backward(ctx, d_quad, d_logdet)
        noise, rhs, *tensors = ctx.saved_tensors
        needed = ctx.needs_input_grad[1:]
        d_tensors, diagonal = ctx.side.gradients(d_quad, d_logdet, tensors, needed)
        residual = ctx.side.residual
        weighted = residual * d_quad.unsqueeze(-2)
        d_noise = None
        if needed[0]:
            by_row = diagonal * d_logdet.unsqueeze(-1) - (weighted * residual).sum(-1)
            period = noise.shape[-1]
            d_noise = by_row.unflatten(-1, (rhs.shape[-2] // max(period, 1), period)).sum(-2) / noise
        d_rhs = 2 * weighted * tile(ctx.design.scale, rhs.shape[-2]).unsqueeze(-1) if needed[1] else None
        return None, d_noise, d_rhs, *d_tensors

    @staticmethod
    def differentiable_backward(ctx: Any, d_quad: Tensor, d_logdet: Tensor) -> list[Tensor | None]:
        """The same gradients by autograd, for second derivatives."""
        design = ctx.design
        if design.group is not None:
            raise RuntimeError("The sharded marginal likelihood has first derivatives only.")
        gradients = ChunkGradients(ctx.saved_tensors, ctx.needs_input_grad[1:], num_split=0)
        noise, rhs, *tensors = inputs = gradients.inputs(slice(None))
        is_dense = design.stream is None and len(tensors) == 1
        root = tensors[0] if is_dense else design.root.representation_tree()(*tensors)
        side, logdet = _terms(Design(root, noise.rsqrt()), noise, rhs)
        gradients.add(slice(None), inputs, [side.quad, logdet], [d_quad, d_logdet])
        return gradients.totals
