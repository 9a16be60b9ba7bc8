"""How an `ExactGP` comes to predict exactly with these kernels, and with their sums."""

from __future__ import annotations

from typing import Any

from gpytorch.kernels import AdditiveKernel, Kernel

from ..linalg import ExactPredictionStrategy
from ..linalg.tracking import Snapshot
from .parameters import PDEParameters


class SumKernel(AdditiveKernel):
    """The sum of any kernels, with exact predictions; `EPGPKernel(...) + other` gives one.

    GPyTorch's own sum ignores its terms' prediction strategies, and finds variances by conjugate gradients
    above 800 rows. Use this class where the first term is a stock kernel.

    Example:
        >>> from gpytorch.kernels import ScaleKernel
        >>> heat = systems.heat(1)
        >>> kernel = SumKernel(ScaleKernel(EPGPKernel(heat)), ScaleKernel(SEPGPKernel(heat)))
    """

    def __add__(self, other: Kernel) -> Kernel:
        return SumKernel(*summands(self), *summands(other))

    def prediction_strategy(self, *args: Any, **kwargs: Any) -> ExactPredictionStrategy:
        return SolutionStrategy(*args, **kwargs)


def summands(kernel: Kernel) -> list[Kernel]:
    if not isinstance(kernel, Kernel):
        raise TypeError(f"A kernel can be added to a kernel, but not to {type(kernel).__name__}.")
    return list(kernel.kernels) if isinstance(kernel, AdditiveKernel) else [kernel]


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
        self._values = Snapshot([params.stacked().cpu() for params in self._params])

    def exact_prediction(self, *args: Any, **kwargs: Any) -> Any:
        if not self._values.matches([params.stacked().cpu() for params in self._params]):
            raise RuntimeError(
                "A parameter of the PDE changed since the last prediction, and with it the particular "
                "solution at the training inputs. Call model.train() and then model.eval()."
            )
        return super().exact_prediction(*args, **kwargs)
