"""Covariances that are factored directly at any size: no iterations and no jitter."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import singledispatch
from numbers import Number
from typing import Any

import torch
from gpytorch.kernels import ScaleKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import LinearOperator, operators, settings, to_dense
from linear_operator.utils.errors import NotPSDError
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from ..guards import holds
from ..internals import CovarianceHooks, is_transformed
from . import dense
from .features import Root
from .streamed_features import combine_rows
from .structured import Index, Structured, broadcast, expand_batch, same_index, tile

_ROUNDING_MARGIN = 4.0  # The rounding of n rows moves eigenvalues by about sqrt(n) times that of one entry.
# That of a sum over features grows as the root of their number, until the product is summed in blocks.
_FEW_TERMS, _BLOCK_TERMS = 48, 192


class ExactOperator(Structured, CovarianceHooks):
    """Base of the exact covariances. Sums, products, slices and batches of one are exact too.

    It derives from `DenseLinearOperator` so that Python hands `stock + exact` and `stock * exact` to this
    class first; most stock kernels return a dense operator.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        LinearOperator.__init__(self, *args, **kwargs)

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        # The stock method would swap the operands of `torch.add(stock, exact, alpha=...)`.
        if isinstance(args[0], LinearOperator) and not isinstance(args[0], cls):
            return NotImplemented
        return super().__torch_function__(func, types, args, kwargs)

    @property
    def tensor(self) -> Tensor:
        return self.to_dense()

    def select_rows(self, index: Index) -> ExactOperator:
        """The covariance of some rows alone, given as a slice, a vector of indices or a boolean mask."""
        if isinstance(index, Tensor) and index.dtype == torch.bool:
            if index.shape != self.shape[-1:]:
                raise IndexError(f"Expected a mask of shape ({self.shape[-1]},), got {tuple(index.shape)}.")
            index = index.nonzero().squeeze(-1)
        return self._select(index, index)

    def _as_rows(self) -> Root:
        """The matrix itself as a feature matrix, streamed if forming it would be large."""
        return self.to_dense()

    # Arithmetic

    def __add__(self, other: Any) -> Any:
        if isinstance(other, operators.ZeroLinearOperator) or (isinstance(other, Number) and other == 0):
            return self
        if isinstance(other, operators.DiagLinearOperator):
            if other.shape[-2:] != self.shape[-2:]:
                raise RuntimeError(f"Cannot add shapes {tuple(self.shape)} and {tuple(other.shape)}.")
            return self._plus_noise(_periodic_diagonal(other))
        if isinstance(other, operators.SumLinearOperator):
            return sum(other.linear_ops, self)
        if isinstance(other, operators.MatmulLinearOperator):
            _warn_if_iterative(other)
        if not isinstance(other, LinearOperator):
            other = torch.as_tensor(other, dtype=self.dtype, device=self.device)
            other = other.expand(*other.shape[:-2], *self.shape[-2:])
        other = as_exact(other)
        if other.shape[-2:] != self.shape[-2:]:
            raise RuntimeError(f"Cannot add shapes {tuple(self.shape)} and {tuple(other.shape)}.")
        if isinstance(other, NoisyOperator):
            return self._plus(other.signal)._plus_noise(other.noise)
        return self._plus(other)

    def __radd__(self, other: Any) -> Any:
        return self + other

    def __rmul__(self, other: Any) -> Any:
        return self.mul(other)

    def _plus(self, other: ExactOperator) -> ExactOperator:
        return SumOperator(self, other)

    def _plus_noise(self, noise: Tensor) -> ExactOperator:
        return NoisyOperator(self, noise)

    def add_diagonal(self, diag: Tensor) -> ExactOperator:
        diag = torch.atleast_1d(diag)
        if not self.is_square or diag.shape[-1] not in (1, self.shape[-1]):
            raise RuntimeError(f"Cannot add a diagonal {tuple(diag.shape)} to shape {tuple(self.shape)}.")
        return self._plus_noise(diag)

    def add_low_rank(self, low_rank_mat: Any, *args: Any, **kwargs: Any) -> ExactOperator:
        return self + operators.RootLinearOperator(low_rank_mat)

    def mul(self, other: Any) -> Any:
        if isinstance(other, operators.ZeroLinearOperator):
            return other
        if not isinstance(other, Tensor | LinearOperator):
            other = torch.tensor(other, dtype=self.dtype, device=self.device)
        if isinstance(other, Tensor) and other.shape[-2:].numel() == 1:
            return self.times_constant(other.reshape(other.shape[:-2]))
        return ExactDenseOperator(self.to_dense() * to_dense(other))

    def reduced(self, reduction: Callable[[Tensor], Tensor]) -> ExactOperator:
        return ExactDenseOperator(reduction(self.to_dense()))

    # Float64 algebra of `self + diag(noise)`, for subclasses to speed up. Noise is as in `NoisyOperator`.

    def _noisy_matrix(self, noise: Tensor | None) -> Tensor:
        matrix = self.to_dense().double()
        if noise is None:
            return matrix
        matrix = expand_batch(matrix, broadcast(self.batch_shape, noise.shape[:-1])).clone()
        dense.diagonal(matrix).add_(tile(noise, self.shape[-1]))
        return matrix

    def _noisy_cholesky(self, noise: Tensor | None) -> Tensor:
        return dense.cholesky(self._noisy_matrix(noise), self.dtype)

    def _noisy_root(self, noise: Tensor | None) -> Any:
        try:
            return self._noisy_cholesky(noise)
        except NotPSDError:
            return dense.triangular_root(dense.semidefinite_root(self._noisy_matrix(noise)))

    def _noisy_solve(self, noise: Tensor | None, rhs: Tensor) -> Tensor:
        lower = self._noisy_cholesky(noise)
        return dense.solve_upper(lower, dense.solve_lower(lower, rhs))

    def _noisy_evidence(self, noise: Tensor | None, rhs: Tensor) -> tuple[Tensor, Tensor]:
        if is_transformed():  # These have no rule for a custom backward pass.
            return dense.evidence(self._noisy_cholesky(noise), rhs)
        return dense.DenseEvidence.apply(self._noisy_matrix(noise), rhs, self.dtype)

    def _split(self) -> tuple[ExactOperator, Tensor | None]:
        """The signal and the noise."""
        if not self.is_square:
            raise RuntimeError(f"Only a square operator can be factored, got shape {tuple(self.shape)}.")
        return self, None

    def _columns(self, rhs: Tensor) -> Tensor:
        columns = rhs.unsqueeze(-1) if rhs.dim() == 1 else rhs
        if columns.shape[-2] != self.shape[-1]:
            raise RuntimeError(f"Cannot solve shape {tuple(self.shape)} against {tuple(rhs.shape)}.")
        return columns.double()

    # The LinearOperator methods that would iterate or add jitter

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        signal, noise = self._split()
        result = signal._noisy_solve(noise, self._columns(to_dense(right_tensor)))
        if left_tensor is not None:
            result = left_tensor.double() @ result
        return (result.squeeze(-1) if right_tensor.dim() == 1 else result).to(self.dtype)

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor, Tensor]:
        if inv_quad_rhs is None:
            inv_quad_rhs = torch.zeros(self.shape[-1], dtype=self.dtype, device=self.device)
        signal, noise = self._split()
        quad, log_determinant = signal._noisy_evidence(noise, self._columns(inv_quad_rhs))
        return (quad.sum(-1) if reduce_inv_quad else quad).to(self.dtype), log_determinant.to(self.dtype)

    def inv_quad(self, inv_quad_rhs: Tensor, reduce_inv_quad: bool = True) -> Tensor:
        return self.inv_quad_logdet(inv_quad_rhs, reduce_inv_quad=reduce_inv_quad)[0]

    def lower_factor(self) -> Tensor:
        signal, noise = self._split()
        return signal._noisy_cholesky(noise).to(self.dtype)

    def root_decomposition(self, method: str | None = None) -> operators.RootLinearOperator:
        # Square and lower triangular even when singular: base samples and BoTorch's cached roots assume it.
        signal, noise = self._split()
        return operators.RootLinearOperator(signal._noisy_root(noise).to(self.dtype))

    def root_inv_decomposition(self, *args: Any, **kwargs: Any) -> operators.RootLinearOperator:
        signal, noise = self._split()
        lower = signal._noisy_cholesky(noise)
        identity = dense.identity(self.shape[-1], lower)
        return operators.RootLinearOperator(dense.solve_upper(lower, identity).to(self.dtype))

    def diagonalization(self, method: str | None = None) -> Any:
        return LinearOperator.diagonalization(self, method or "symeig")

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        return self._sample(num_samples).movedim(-1, 0).contiguous()

    def _sample(self, count: int) -> Tensor:
        """(..., rows, count) draws."""
        return self.root_decomposition().root.to_dense() @ self._normal(self.shape[-1], count)

    def _normal(self, rows: int, count: int) -> Tensor:
        return torch.randn(*self.batch_shape, rows, count, dtype=self.dtype, device=self.device)


class ExactDenseOperator(ExactOperator):
    """A dense covariance that is always solved by a Cholesky factorisation, in float64.

    A matrix that is not positive definite raises `NotPSDError` in solves, but can still be sampled from.

    Args:
        tensor: (..., rows, columns).

    Example:
        >>> ExactDenseOperator(torch.eye(1000)).add_jitter(1.0).logdet().round()
        tensor(693.)
    """

    def __init__(self, tensor: Tensor) -> None:
        if not isinstance(tensor, Tensor) or tensor.dim() < 2:
            raise ValueError("ExactDenseOperator needs a tensor of shape (..., rows, columns).")
        super().__init__(tensor)

    def full_shape(self) -> torch.Size:
        return self.tensor.shape

    def to_dense(self) -> Tensor:
        return self.arguments[0]

    def transposed(self) -> ExactOperator:
        return ExactDenseOperator(self.tensor.mT)

    def _select(self, rows: Index, columns: Index) -> ExactOperator:
        return ExactDenseOperator(self.tensor[..., rows, :][..., columns])

    def times_constant(self, factor: Tensor) -> ExactOperator:
        return ExactDenseOperator(self.tensor * factor[..., None, None])


class SumOperator(ExactOperator):
    """`first + second`, formed only when it is factored."""

    def __init__(self, first: ExactOperator, second: ExactOperator) -> None:
        super().__init__(first, second)
        self.first, self.second = first, second

    def full_shape(self) -> torch.Size:
        return broadcast(self.first.shape, self.second.shape)

    def to_dense(self) -> Tensor:
        return self.first.to_dense() + self.second.to_dense()

    def diagonal_entries(self) -> Tensor:
        return self.first.diagonal_entries() + self.second.diagonal_entries()

    def times(self, rhs: Tensor) -> Tensor:
        return self.first.times(rhs) + self.second.times(rhs)

    def transposed(self) -> ExactOperator:
        return SumOperator(self.first.mT, self.second.mT)

    def _select(self, rows: Index, columns: Index) -> ExactOperator:
        return SumOperator(self.first._select(rows, columns), self.second._select(rows, columns))

    def times_constant(self, factor: Tensor) -> ExactOperator:
        return SumOperator(self.first.times_constant(factor), self.second.times_constant(factor))

    def _as_rows(self) -> Root:
        return combine_rows(self.first._as_rows(), self.second._as_rows(), _add, self.shape[-1])


class NoisyOperator(ExactOperator):
    """`signal + diag(noise)`. The noise (..., period) repeats: one value, one per output or one per row."""

    _event_dims = (2, 1)

    def __init__(self, signal: ExactOperator, noise: Tensor) -> None:
        super().__init__(signal, noise)
        self.signal, self.noise = signal, noise

    def full_shape(self) -> torch.Size:
        shape = self.signal.shape
        return broadcast(shape[:-2], self.noise.shape[:-1]) + shape[-2:]

    def _row_noise(self) -> Tensor:
        return tile(self.noise, self.signal.shape[-1])

    def _split(self) -> tuple[ExactOperator, Tensor]:
        return self.signal, self.noise.double()

    def to_dense(self) -> Tensor:
        """Noise that float32's rounding would swallow is raised to what keeps the matrix definite."""
        matrix, noise = self.signal.to_dense(), self._row_noise()
        if matrix.dtype == torch.float64:
            return matrix + torch.diag_embed(noise)
        terms = self.signal.root.shape[-1] if hasattr(self.signal, "root") else 1
        margin = _ROUNDING_MARGIN * (min(max(terms, _FEW_TERMS), _BLOCK_TERMS) / _FEW_TERMS) ** 0.5
        rounding = margin * matrix.shape[-1] ** 0.5 * torch.finfo(matrix.dtype).eps
        least = rounding * dense.diagonal(matrix).detach()
        return matrix + torch.diag_embed(noise + (noise > 0) * (least - noise.detach()).clamp_min(0))

    def diagonal_entries(self) -> Tensor:
        return self.signal.diagonal_entries() + self._row_noise()

    def times(self, rhs: Tensor) -> Tensor:
        return self.signal.times(rhs) + self._row_noise().unsqueeze(-1) * rhs

    def transposed(self) -> ExactOperator:
        return NoisyOperator(self.signal.mT, self.noise)

    def _select(self, rows: Index, columns: Index) -> ExactOperator:
        signal = self.signal._select(rows, columns)
        if same_index(rows, columns, self.shape[-1]) and (
            isinstance(rows, slice) or len((rows % self.shape[-1]).unique()) == len(rows)
        ):
            noise = self.noise if self.noise.shape[-1] == 1 else self._row_noise()[..., rows]
            return NoisyOperator(signal, noise)
        every = torch.arange(self.shape[-1], device=self.device)
        return signal + self._row_noise()[..., rows, None] * (every[rows, None] == every[columns])

    def times_constant(self, factor: Tensor) -> ExactOperator:
        return NoisyOperator(self.signal.times_constant(factor), self.noise * factor.unsqueeze(-1))

    def _plus(self, other: ExactOperator) -> ExactOperator:
        return NoisyOperator(self.signal._plus(other), self.noise)

    def _plus_noise(self, noise: Tensor) -> ExactOperator:
        periods = {self.noise.shape[-1], noise.shape[-1]} - {1}
        if len(periods) > 1:
            return NoisyOperator(self.signal, self._row_noise() + tile(noise, self.shape[-1]))
        return NoisyOperator(self.signal, self.noise + noise)

    def _sample(self, count: int) -> Tensor:
        if not holds(self.noise > 0) or not hasattr(self.signal, "root"):
            return super()._sample(count)
        noise = self._row_noise().sqrt().unsqueeze(-1) * self._normal(self.shape[-1], count)
        return expand_batch(self.signal, self.batch_shape)._sample(count) + noise


@singledispatch  # `low_rank` registers the stock operators that have its structure.
def as_exact(covariance: Tensor | LinearOperator) -> ExactOperator:
    """Any covariance as an exact one, evaluating lazy kernels and keeping low-rank and diagonal structure.

    Example:
        >>> from gpytorch.kernels import RBFKernel
        >>> logdet = as_exact(RBFKernel()(torch.randn(1000, 2)).add_jitter(1e-3)).logdet()
    """
    if isinstance(covariance, ExactOperator):
        return covariance
    if isinstance(covariance, operators.SumLinearOperator):
        terms = sorted(covariance.linear_ops, key=lambda term: isinstance(term, operators.DiagLinearOperator))
        return sum(terms[1:], as_exact(terms[0]))
    return ExactDenseOperator(to_dense(covariance))


@as_exact.register
def _(lazy: LazyEvaluatedKernelTensor) -> ExactOperator:
    base = lazy.kernel
    while type(base) is ScaleKernel:
        base = base.base_kernel
    # GPyTorch evaluates by switching a global setting off and on, which two threads can leave off.
    if getattr(base, "has_exact_forward", False) and not lazy.last_dim_is_batch:
        return as_exact(lazy.kernel.forward(lazy.x1, lazy.x2, **lazy.params))
    return as_exact(lazy.evaluate_kernel())


def _warn_if_iterative(correction: operators.MatmulLinearOperator) -> None:
    """GPyTorch's default strategy adds such a product to the prior, after a solve that we cannot reach."""
    rows = correction.left_linear_op.shape[-1]
    if settings.fast_computations.solves.on() and rows > settings.max_cholesky_size.value():
        warnings.warn(
            f"GPyTorch conditions this covariance on {rows} rows by conjugate gradients, so at low noise the "
            "posterior variances are wrong. Wrap the whole kernel, SumKernel(kernel), or predict inside "
            "`with gpytorch.settings.fast_computations(False, False, False)`.",
            NumericalWarning,
            stacklevel=3,
        )


def _periodic_diagonal(diagonal: operators.DiagLinearOperator) -> Tensor:
    """One period of a diagonal, which GPyTorch's likelihoods reveal by the operator's type."""
    if isinstance(diagonal, operators.ConstantDiagLinearOperator):
        return diagonal.diag_values
    if isinstance(diagonal, operators.KroneckerProductDiagLinearOperator) and len(diagonal.linear_ops) == 2:
        points, outputs = diagonal.linear_ops
        if isinstance(points, operators.ConstantDiagLinearOperator):
            return points.diag_values * outputs.diagonal()
    return diagonal.diagonal()


def _add(first: Root, second: Root) -> Tensor:
    return to_dense(first) + to_dense(second)
