"""Factorisations of dense matrices, in float64 and without jitter."""

from __future__ import annotations

import warnings
from typing import Any

import torch
from linear_operator.utils.errors import NanError, NotPSDError
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from ..guards import violated


def solve_lower(lower: Tensor, rhs: Tensor) -> Tensor:
    """`L^-1 rhs`."""
    return torch.linalg.solve_triangular(lower, rhs, upper=False)


def solve_upper(lower: Tensor, rhs: Tensor) -> Tensor:
    """`L^-T rhs`."""
    return torch.linalg.solve_triangular(lower.mT, rhs, upper=True)


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def log_determinant(lower: Tensor) -> Tensor:
    """`log det (L L^T)`."""
    return 2 * diagonal(lower).abs().log().sum(-1)


def require_finite(values: Tensor) -> None:
    if violated(values.isfinite()):
        raise NanError(
            "The covariance has NaN or infinite entries. Check the inputs, the noise and the kernel's "
            "parameters; if training diverged, lower the learning rate."
        )


def cholesky(matrix: Tensor, precision: torch.dtype) -> Tensor:
    """The lower Cholesky factor of a float64 matrix whose entries were computed in `precision`."""
    lower, info = torch.linalg.cholesky_ex(matrix)
    # A pivot below the rounding error of the entries is positive only by luck.
    resolved = diagonal(lower).square() > 4 * torch.finfo(precision).eps * diagonal(matrix)
    if violated((info == 0) & resolved.all(-1)):
        require_finite(matrix)
        remedy = "Raise the noise (or its lower bound), or add jitter with `add_jitter`."
        if precision != torch.float64:
            remedy = f"Use float64 (`model.double()` and double inputs) for {precision}, or raise the noise."
        raise NotPSDError(
            f"The {matrix.shape[-1]} x {matrix.shape[-1]} covariance is not positive definite to working "
            f"precision: the noise is too low for the size of the signal. {remedy}"
        )
    return lower


def triangular_root(root: Tensor) -> Tensor:
    """A lower-trapezoidal (..., rows, min(rows, F)) matrix `L` with `L L^T = root root^T`, at any rank."""
    basis, upper = torch.linalg.qr(root.detach().mT)
    return root @ (basis * torch.where(diagonal(upper) < 0, -1, 1).unsqueeze(-2))


def semidefinite_root(matrix: Tensor) -> Tensor:
    """A square root of a singular matrix, taking eigenvalues at the level of rounding as zero."""
    values, vectors = torch.linalg.eigh(matrix.detach())
    largest = values[..., -1:]
    if (values[..., :1] < -1e-4 * largest).any():
        message = (
            "The covariance has negative eigenvalues, which were set to zero. Use float64 or more noise."
        )
        warnings.warn(message, NumericalWarning, stacklevel=2)
    kept = values > torch.finfo(matrix.dtype).eps * largest.abs()
    vectors, scales = vectors * kept.unsqueeze(-2), values.where(kept, 1).sqrt().unsqueeze(-2)
    root = vectors * scales
    if matrix.requires_grad:
        # Zero, with the derivative of a root; that of `eigh` is infinite at repeated eigenvalues.
        change = (matrix - matrix.detach()) @ (vectors / scales)
        root = root + change - vectors @ (vectors.mT @ change) / 2
    return root


def evidence(lower: Tensor, rhs: Tensor) -> tuple[Tensor, Tensor]:
    """`rhs^T K^-1 rhs` by column and `log det K`, for `K = L L^T`."""
    return solve_lower(lower, rhs).square().sum(-2), log_determinant(lower)


class DenseEvidence(torch.autograd.Function):
    """The `evidence` of a matrix, with a backward pass of one inverse."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, rhs: Tensor, precision: torch.dtype) -> tuple[Tensor, Tensor]:
        lower = cholesky(matrix, precision)
        ctx.save_for_backward(matrix, rhs, lower)
        return evidence(lower, rhs)

    @staticmethod
    def backward(ctx: Any, d_quad: Tensor, d_logdet: Tensor) -> tuple[Tensor | None, ...]:
        matrix, rhs, lower = ctx.saved_tensors
        if torch.is_grad_enabled():  # second derivatives need the factor's own graph
            lower = torch.linalg.cholesky(matrix)
        solved = solve_upper(lower, solve_lower(lower, rhs))
        weighted = solved * d_quad.unsqueeze(-2)
        d_matrix = None
        if ctx.needs_input_grad[0]:
            outer = (weighted @ solved.mT).sum_to_size(matrix.shape)
            d_matrix = torch.cholesky_inverse(lower) * d_logdet[..., None, None] - outer
        return d_matrix, 2 * weighted, None
