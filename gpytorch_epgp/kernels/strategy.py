"""How an `ExactGP` comes to predict exactly with these kernels, and with their sums and products."""

from __future__ import annotations

import operator
from functools import reduce
from typing import Any

from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel
from linear_operator import to_dense
from torch import Tensor

from ..guards import checks_together
from ..internals import unwrapped
from ..linalg import ExactPredictionStrategy, as_exact
from .parameters import PDEParameters


class _Combination:
    """What sums and products share."""

    kernels: Any
    has_exact_forward = True

    def __add__(self, other: Kernel) -> Kernel:
        return SumKernel(*summands(self), *summands(other))

    def __mul__(self, other: Kernel) -> Kernel:
        return ExactProductKernel(*factors(self), *factors(other))

    def prediction_strategy(self, *args: Any, **kwargs: Any) -> ExactPredictionStrategy:
        return SolutionStrategy(*args, **kwargs)

    def to_random_module(self) -> Kernel:
        """GPyTorch would skip the terms, which stand in a list, and so drop their gradients."""
        twin = super().to_random_module()  # type: ignore[misc]
        for number, term in enumerate(twin.kernels):
            twin.kernels[number] = term.to_random_module()
        return twin

    @checks_together()
    def terms(self, x1: Tensor, x2: Tensor, diag: bool, **params: Any) -> list[Any]:
        values = [kernel(x1, x2, diag=diag, **params) for kernel in self.kernels]
        return [to_dense(each) if diag else as_exact(each) for each in values]


class SumKernel(_Combination, AdditiveKernel):
    """The sum of any kernels, with exact predictions; `EPGPKernel(...) + other` gives one.

    GPyTorch's own sum ignores its terms' prediction strategies, and finds variances by conjugate gradients
    above 800 rows. Use this class where the first term is a stock kernel.

    Example:
        >>> from gpytorch.kernels import ScaleKernel
        >>> heat = systems.heat(1)
        >>> kernel = SumKernel(ScaleKernel(EPGPKernel(heat)), ScaleKernel(SEPGPKernel(heat)))
    """

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Any:
        return reduce(operator.add, self.terms(x1, x2, diag, **params))


class ExactProductKernel(_Combination, ProductKernel):
    """The product k1(x, x') k2(x, x') ... of any kernels, with exact predictions, as `SumKernel` has.

    `EPGPKernel(...) * other` gives one. Its matrix is dense. Samples solve an equation only if the other
    factors do not depend on its coordinates: give each factor its own `active_dims`.

    Example:
        >>> from gpytorch.kernels import RBFKernel
        >>> heat = EPGPKernel(systems.heat(1), active_dims=[0, 1])
        >>> ExactProductKernel(RBFKernel(active_dims=[2]), heat)(torch.rand(5, 3)).shape
        torch.Size([5, 5])
    """

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Any:
        return reduce(operator.mul, self.terms(x1, x2, diag, **params))


def summands(kernel: Any) -> list[Kernel]:
    return _parts(kernel, AdditiveKernel, "added to")


def factors(kernel: Any) -> list[Kernel]:
    return _parts(kernel, ProductKernel, "multiplied by")


def _parts(kernel: Any, kind: type[Kernel], verb: str) -> list[Kernel]:
    if not isinstance(kernel, Kernel):
        raise TypeError(f"A kernel can be {verb} a kernel alone, and this is a {type(kernel).__name__}.")
    return list(kernel.kernels) if isinstance(kernel, kind) else [kernel]


class SolutionStrategy(ExactPredictionStrategy):
    """Exact prediction that notices when the particular solution has gone stale.

    A strategy renews the covariance when a parameter changes, but GPyTorch does not show it the mean module.
    With a right-hand side it would pair the new covariance with the old mean, so this one refuses.
    """

    def __init__(self, train_inputs: Any, train_prior_dist: Any, train_labels: Any, likelihood: Any) -> None:
        super().__init__(train_inputs, train_prior_dist, train_labels, likelihood)
        kernel = getattr(train_prior_dist.lazy_covariance_matrix, "kernel", None)
        self._params = [
            module.params
            for module in ([] if kernel is None else kernel.modules())
            if isinstance(getattr(module, "params", None), PDEParameters) and module.system.has_source
        ]
        self._parameter_values = self._present_values()

    def _present_values(self) -> list[Any]:
        return [unwrapped(params.stacked()).tolist() for params in self._params]

    def exact_prediction(self, *args: Any, **kwargs: Any) -> Any:
        if self._parameter_values != self._present_values():
            raise RuntimeError(
                "A parameter of the PDE changed since the last prediction, and with it the particular "
                "solution at the training inputs. Call model.train() and then model.eval()."
            )
        return super().exact_prediction(*args, **kwargs)
