"""Every private name of torch, GPyTorch and linear_operator that this package calls or overrides.

The rest of the package uses the names given here. `tests/test_internals.py` holds it to that, and has a test
for each private name, so a new release of those libraries that changes one needs a change here alone.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from gpytorch.kernels import ScaleKernel
from linear_operator import LinearOperator, to_linear_operator
from linear_operator.operators import DenseLinearOperator, TriangularLinearOperator
from torch import Tensor, nn

# torch


def is_transformed() -> bool:
    """Whether tracing, forward-mode autograd or a `torch.func` transform is at work."""
    return (
        torch.jit.is_tracing()
        or torch.autograd.forward_ad._current_level >= 0
        or torch._C._are_functorch_transforms_active()
    )


def unwrapped(tensor: Tensor) -> Tensor:
    """The values behind a tensor inside `torch.func` transforms, with an axis for each `vmap`."""
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor


def view_base(tensor: Tensor) -> Tensor | None:
    """The tensor of which this is a view, if it is one."""
    return tensor._base


class LoadingHooks:
    """Lets a module act around `load_state_dict`. Registered hooks would be missing from older pickles."""

    def before_loading(self, state_dict: dict[str, Tensor], prefix: str) -> None:
        """Prepare for `state_dict`, in which this module's names start with `prefix`."""

    def after_loading(self) -> None:
        """Follow up on the module's own tensors. Those of its children come later."""

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        self.before_loading(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)  # type: ignore[misc]
        self.after_loading()


# GPyTorch


def training_prior(model: Any) -> Any:
    """The prior of an `ExactGP` at its training inputs."""
    return model._get_train_prior_distribution(model.train_inputs)


def with_log_priors(mll: Any, value: Tensor, params: Sequence[Any]) -> Tensor:
    """`value` plus what an exact marginal likelihood adds for priors and extra losses."""
    return mll._add_other_terms(value, params)


def is_interleaved(distribution: Any) -> bool:
    return distribution._interleaved


def transform_of(prior_or_constraint: Any) -> Any:
    return prior_or_constraint._transform


def reads_outputscale(closure: Any) -> bool:
    """Whether this closure of a prior is the one that a `ScaleKernel` registers."""
    return getattr(closure, "__func__", None) is ScaleKernel._outputscale_param


def memoised(module: nn.Module) -> dict[Any, Any] | None:
    """The results that a module has cached."""
    return vars(module).get("_memoize_cache")


class NoiseHook:
    """Lets a Gaussian likelihood, which follows this among the bases, change its noise covariance."""

    def noise_covariance(self, shape: torch.Size, *params: Any, **kwargs: Any) -> LinearOperator:
        return super()._shaped_noise_covar(shape, *params, **kwargs)  # type: ignore[misc]

    def _shaped_noise_covar(self, base_shape: torch.Size, *params: Any, **kwargs: Any) -> LinearOperator:
        return self.noise_covariance(base_shape, *params, **kwargs)


# linear_operator


class OperatorHooks(LinearOperator):
    """What linear_operator asks of an operator, in terms of the methods that come first here."""

    def full_shape(self) -> torch.Size:
        raise NotImplementedError

    def transposed(self) -> LinearOperator:
        raise NotImplementedError

    def rebatched(self, batch_shape: Sequence[int], change: Callable[[Tensor], Tensor]) -> Any:
        """This, broadcast to `batch_shape`, with `change` applied to its leading dimensions."""
        raise NotImplementedError

    def sliced(self, rows: Any, columns: Any, *batch_indices: Any) -> Any:
        raise NotImplementedError

    def entries(self, rows: Tensor, columns: Tensor, *batch_indices: Tensor) -> Tensor:
        return self.to_dense()[(*batch_indices, rows, columns)]

    def times(self, rhs: Tensor) -> Tensor:
        """The product with a matrix."""
        return self.to_dense() @ rhs

    def transposed_times(self, rhs: Tensor) -> Tensor:
        return self.mT @ rhs

    @property
    def arguments(self) -> tuple[Any, ...]:
        """What the constructor was given by position."""
        return self._args

    @property
    def keywords(self) -> dict[str, Any]:
        return self._kwargs

    def _check_args(self, *args: Any, **kwargs: Any) -> None:
        return None

    def _size(self) -> torch.Size:
        return self.full_shape()

    def _transpose_nonbatch(self) -> LinearOperator:
        return self.transposed()

    def _expand_batch(self, batch_shape: Sequence[int]) -> Any:
        if tuple(batch_shape) == self.batch_shape:
            return self
        return to_linear_operator(self.rebatched(batch_shape, lambda tensor: tensor))

    def _unsqueeze_batch(self, dim: int) -> Any:
        return to_linear_operator(self.rebatched(self.batch_shape, lambda tensor: tensor.unsqueeze(dim)))

    def _permute_batch(self, *dims: int) -> Any:
        return self.rebatched(self.batch_shape, lambda t: t.permute(*dims, *range(len(dims), t.dim())))

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> Any:
        return self.sliced(row_index, col_index, *batch_indices)

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        return self.entries(row_index, col_index, *batch_indices)

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self.matmul(rhs)

    def _t_matmul(self, rhs: Tensor) -> Tensor:
        return self.transposed_times(rhs)

    def _bilinear_derivative(self, left_vecs: Tensor, right_vecs: Tensor) -> tuple[Tensor | None, ...]:
        # That of a dense operator, which covariances would inherit, knows a single tensor alone.
        return LinearOperator._bilinear_derivative(self, left_vecs, right_vecs)


class CovarianceHooks(OperatorHooks, DenseLinearOperator):
    """The same for what it asks of a covariance."""

    def diagonal_entries(self) -> Tensor:
        return self.to_dense().diagonal(dim1=-2, dim2=-1)

    def times_constant(self, factor: Tensor) -> Any:
        """The product with one number for each entry of the batch."""
        raise NotImplementedError

    def reduced(self, reduction: Callable[[Tensor], Tensor]) -> Any:
        """The covariance whose entries are this `reduction` of the batch's."""
        raise NotImplementedError

    def lower_factor(self) -> Tensor:
        raise NotImplementedError

    def _diagonal(self) -> Tensor:
        return self.diagonal_entries()

    def _mul_constant(self, other: Tensor) -> Any:
        return self.times_constant(other)

    def _sum_batch(self, dim: int) -> Any:
        return self.reduced(lambda matrices: matrices.sum(dim))

    def _prod_batch(self, dim: int) -> Any:
        return self.reduced(lambda matrices: matrices.prod(dim))

    def _cholesky(self, upper: bool = False) -> TriangularLinearOperator:
        lower = TriangularLinearOperator(self.lower_factor())
        return lower.mT if upper else lower

    def _solve(self, rhs: Tensor, preconditioner: Any = None, num_tridiag: int = 0) -> Any:
        if num_tridiag:  # A stock wrapper is estimating its own log determinant.
            return LinearOperator._solve(self, rhs, preconditioner, num_tridiag)
        return self.solve(rhs)
