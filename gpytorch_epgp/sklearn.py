"""`fit` as a scikit-learn regressor. It needs the extra `sklearn`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from .fitting import fit
from .pde import PDESystem


class PDERegressor(RegressorMixin, BaseEstimator):
    """The posterior mean of a field that solves `system`, for pipelines, searches and cross-validation.

    Do not scale the inputs or the targets in a pipeline: that changes the equation.

    Args:
        system: The equations.
        outputs: What `y` measures. Default: the fields.
        learn: The parameters to learn.
        noise: The known noise variance.
        robust: Whether to leave outliers out.
        random_state: A whole number that seeds the frequencies.

    Attributes:
        model_: The `FieldGP`, with `summary()`, `params` and all else.

    Example:
        >>> from gpytorch_epgp.sklearn import PDERegressor
        >>> x = torch.rand(40, 2).numpy()
        >>> PDERegressor(systems.laplace(2)).fit(x, x[:, 0] * x[:, 1]).predict(x[:3]).shape
        (3,)
    """

    def __init__(
        self,
        system: PDESystem,
        *,
        outputs: str | Sequence[str] | None = None,
        learn: str | Sequence[str] | None = None,
        noise: Any = None,
        robust: bool = False,
        random_state: int | None = 0,
    ) -> None:
        self.system, self.outputs, self.learn = system, outputs, learn
        self.noise, self.robust, self.random_state = noise, robust, random_state

    def fit(self, X: Any, y: Any) -> PDERegressor:
        """Fit the field to the measurements `y` (N,) or (N, outputs) at `X` (N, n). Tables go by name."""
        points, values = validate_data(self, X, y, multi_output=True, y_numeric=True, dtype=np.float64)
        options: dict[str, Any] = {
            "outputs": self.outputs,
            "learn": self.learn,
            "noise": self.noise,
            "robust": self.robust,
        }
        x, y = (given if hasattr(given, "columns") else array for given, array in ((X, points), (y, values)))
        self.model_ = fit(self.system, x, y, seed=self.random_state or 0, progress=False, **options)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The mean of the measured outputs at `X`, and with `return_std` its deviation too."""
        check_is_fitted(self)
        points = validate_data(self, X, reset=False, dtype=np.float64)
        if hasattr(self, "feature_names_in_"):
            points = dict(zip(self.feature_names_in_, points.T, strict=True))
        mean, std = self.model_.mean_and_std(points, self.outputs)
        return (mean, std) if return_std else mean
