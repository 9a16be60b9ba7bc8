"""Ridge regression `min |values - W w|^2 + |w|^2`, the computation behind every low-rank solve."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch
import torch.distributed as distributed
from torch import Tensor

from ..guards import checks_together, holds
from ..internals import is_transformed
from . import dense
from .blocks import Block, Factor, make_block
from .chunks import spans
from .features import Root
from .streamed_features import StreamedFeatures
from .structured import ALL, tile

# A Cholesky factor has a relative error of about 1e-16 times the condition number. Beyond these, use QR.
TRAINING_CONDITION = 1e10
SOLVING_CONDITION = 1e8
_SURELY_DEFINITE = 1e13  # Below this Cholesky cannot fail.
_PANEL = 96


def sum_over(group: Any, tensor: Tensor) -> Tensor:
    """The sum of a tensor over the ranks of a process group, or the tensor itself if there is no group."""
    if group is not None:
        tensor = tensor.clone(memory_format=torch.contiguous_format)
        distributed.all_reduce(tensor, group=group)
    return tensor


class Design:
    """The matrix `W = diag(scale) root` as a sequence of blocks. `scale` (..., period) repeats."""

    def __init__(self, root: Root, scale: Tensor, group: Any = None) -> None:
        self.root, self.scale, self.group = root, scale, group
        self.gram: Tensor | None = None  # W^T W, where a caller has it already
        self.stream = root if isinstance(root, StreamedFeatures) else None
        if self.stream is None:
            self.block = make_block(root, scale)
        elif self.stream.num_outputs % scale.shape[-1]:
            self.scale = tile(scale, root.shape[-2])

    def spans(self) -> Iterator[tuple[slice, slice]]:
        """The points and the rows of each chunk of a stream."""
        assert self.stream is not None
        outputs = self.stream.num_outputs
        # Tall chunks, or the F x F work per chunk would dominate.
        for points in spans(len(self.stream.x), self.stream._step(4 * self.stream.num_features)):
            yield points, slice(points.start * outputs, points.stop * outputs)

    def chunk(self, rows: slice, x: Tensor, *tensors: Tensor) -> Block:
        assert self.stream is not None
        by_row = self.scale.shape[-1] == self.root.shape[-2]
        return make_block(self.stream._block(x, *tensors), self.scale[rows] if by_row else self.scale)

    def blocks(self) -> Iterator[tuple[slice, Block]]:
        if self.stream is None:
            yield ALL, self.block
        else:
            for points, rows in self.spans():
                yield rows, self.chunk(rows, self.stream.x[points], *self.stream.tensors)

    @checks_together()
    def refine(
        self, values: Tensor, factor: Factor, weights: Tensor, max_condition: float
    ) -> tuple[Tensor, Tensor]:
        """The weights, corrected once if the noise is low, and the residual `values - W weights`."""
        low_noise = not holds(factor.lower.detach().square().sum((-2, -1)) <= max_condition)
        residual, moments = values.clone(), torch.zeros_like(weights)
        for rows, block in self.blocks():
            residual[..., rows, :] = part = values[..., rows, :] - block.times(weights)
            if low_noise:
                moments = moments + block.transposed_times(part)
        if low_noise:
            # Gradients rely on `W^T residual = weights`, which rounding breaks by 1e-16 |W|^2. Updating the
            # residual restores that; computing it afresh would not.
            change = torch.cholesky_solve(sum_over(self.group, moments) - weights, factor.lower)
            weights = weights + change
            for rows, block in self.blocks():
                residual[..., rows, :] -= block.times(change)
        return weights, residual

    @checks_together()
    def fit(self, values: Tensor, max_condition: float) -> tuple[Factor, Tensor]:
        """The factor of `A = I + W^T W`, and the weights `A^-1 W^T values`."""
        if not max_condition or is_transformed():  # QR is right without a look at the values.
            return self._fit_by_qr(values)
        return self._fit_by_cholesky(values, max_condition) or self._fit_by_qr(values)

    def _fit_by_cholesky(self, values: Tensor, max_condition: float) -> tuple[Factor, Tensor] | None:
        """None if `A` is too badly conditioned for that."""
        matrix, moments = self._normal_equations(values)
        lower, info = torch.linalg.cholesky_ex(matrix)
        factor, sizes = Factor(lower, safe=True), dense.diagonal(matrix).detach().clone()
        del matrix
        # sum_j A_jj (A^-1)_jj measures the condition after equilibration. The trace bounds it, as A >= I.
        condition = float(sizes.sum(-1).max())
        if not condition <= min(max_condition, _SURELY_DEFINITE):
            dense.require_finite(sizes)
            if info.any():
                return None
            if condition > max_condition:
                condition = float((sizes * dense.diagonal(factor.inverse.detach())).sum(-1).max())
            if not condition <= max_condition:
                return None
        factor.condition = condition
        return factor, torch.cholesky_solve(moments, lower)

    def _normal_equations(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """`A` and `W^T values`. A known `gram` is used up, since it may be a tenth of all memory."""
        matrix: Any
        moments: Any = 0
        matrix, is_known, self.gram = self.gram, self.gram is not None, None
        for rows, block in self.blocks():
            if not is_known:
                matrix = block.gram() if matrix is None else matrix + block.gram()
            moments = block.transposed_times(values[..., rows, :]) + moments
        matrix = sum_over(self.group, matrix)
        dense.diagonal(matrix).add_(1)
        return matrix, sum_over(self.group, moments)

    def _fit_by_qr(self, values: Tensor) -> tuple[Factor, Tensor]:
        width, self.gram = self.root.shape[-1], None
        # The prior's rows [I, 0] go below the data's: Householder QR is most accurate with large rows first.
        top = torch.eye(width, width + values.shape[-1], dtype=values.dtype, device=values.device)
        top = top.expand(*values.shape[:-2], -1, -1)
        if self.group is not None and distributed.get_rank(self.group) > 0:
            top = torch.zeros_like(top)
        for rows, block in self.blocks():
            top = _absorbed(block.least_squares(values[..., rows, :]), top)
        if self.group is not None:
            tops = [top.new_empty(top.shape) for _ in range(distributed.get_world_size(self.group))]
            distributed.all_gather(tops, top.contiguous(), group=self.group)
            top = _triangularise(tops, width)
        lower = top[..., :width].mT
        return Factor(lower, safe=False), dense.solve_upper(lower, top[..., width:])


def _triangularise(parts: list[Tensor], width: int) -> Tensor:
    """`[R, Q^T y]` for stacked rows `[W, y]`, where `W = Q R` has `width` columns."""
    stacked = torch.cat(parts, -2)
    if not stacked.requires_grad and not is_transformed() and stacked.shape[-1] <= 2 * width:
        return torch.linalg.qr(stacked, mode="r").R[..., :width, :]
    orthogonal, upper = torch.linalg.qr(stacked[..., :width])
    return torch.cat([upper, orthogonal.mT @ stacked[..., width:]], -1)


def _absorbed(rows: Tensor, top: Tensor) -> Tensor:
    """`_triangularise` of `rows` above a triangular `top`. It skips zeros, panel by panel."""
    width = top.shape[-2]
    if rows.dim() > 2 or width < 4 * _PANEL or rows.requires_grad or top.requires_grad or is_transformed():
        return _triangularise([rows, top], width)
    is_triangular = len(rows) <= width + 1 and holds(rows.tril(-1) == 0)
    active, upper = rows[:0] if is_triangular else rows, torch.zeros_like(top)
    for start in range(0, width, _PANEL):
        end = min(start + _PANEL, width)
        joining = [rows[start:end, start:]] if is_triangular else []
        # By columns, as LAPACK holds it.
        active = torch.cat([each.mT for each in (*joining, active, top[start:end, start:])], 1).mT
        reflectors, factors = torch.geqrf(active[:, : end - start])
        rest = torch.ormqr(reflectors, factors, active[:, end - start :], transpose=True)
        upper[start:end, start:end] = reflectors[: end - start].triu()
        upper[start:end, end:], active = rest[: end - start], rest[end - start :]
    return upper
