"""`fit` as a scikit-learn regressor. It needs the extra `sklearn`."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_array, check_is_fitted, check_random_state, validate_data

from .fitting import fit
from .observations.reading import output_names
from .observations.sensors import Sensors
from .observations.values import as_values
from .pde import PDESystem
from .tables.frames import table_of
from .tables.names import matched

_OPTIONS = ("outputs", "learn", "noise", "noise_std", "robust", "discrepancy", "widen")


class PDERegressor(RegressorMixin, BaseEstimator):
    """The posterior mean of a field that solves `system`, for pipelines, searches and cross-validation.

    Do not scale the inputs or the targets in a pipeline: that changes the equation. The system's
    parameters can be searched, as `system__kappa`.

    Args:
        system: The equations.
        outputs: What `y` measures. Default: the fields.
        learn: The parameters to learn.
        noise: The known noise variance.
        robust: Whether to leave outliers out. Default: only gross ones that spoil the fit.
        random_state: A whole number or a `RandomState`, which seeds the frequencies.
        noise_std: The known noise as a deviation.
        discrepancy: Whether the readings have a smooth error too.
        widen: Whether to widen error bars that fall short of the errors of held-out sensors.

    Attributes:
        model_: The `FieldGP`, with `summary()`, `params` and all else.
        outputs_: What `predict` gives: the outputs, in the order of the columns of `y`.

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
        robust: bool | None = None,
        random_state: int | np.random.RandomState | None = 0,
        noise_std: Any = None,
        discrepancy: bool = False,
        widen: bool = True,
    ) -> None:
        self.system, self.outputs, self.learn = system, outputs, learn
        self.noise, self.robust, self.random_state = noise, robust, random_state
        self.noise_std, self.discrepancy, self.widen = noise_std, discrepancy, widen

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles of earlier releases lack some attributes."""
        earlier = {"noise_std": None, "discrepancy": False, "widen": True} | (
            {"outputs_": state["outputs"]} if "model_" in state else {}
        )
        super().__setstate__(earlier | state)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        own = self.system.params if deep and isinstance(self.system, PDESystem) else {}
        return super().get_params(deep) | {f"system__{name}": value for name, value in own.items()}

    def set_params(self, **params: Any) -> PDERegressor:
        values = {
            name.removeprefix("system__"): params.pop(name)
            for name in list(params)
            if name.startswith("system__")
        }
        if values:
            params["system"] = params.get("system", self.system).with_params(**values)
        return super().set_params(**params)

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> PDERegressor:
        """Fit the field to the measurements `y` (N,) or (N, outputs) at `X` (N, n), or by `Sensors`.

        Tables go by name, and NaN in `y` is a missing value. A row's noise variance is divided by its
        `sample_weight`. `groups` give each label an offset, as in `fit`.
        """
        if y is None:
            raise ValueError("PDERegressor requires y to be passed, but the target y is None.")
        x = self._points(X, reset=True)
        if (table := table_of(y)) is None:
            y = check_array(
                y, ensure_2d=False, ensure_all_finite="allow-nan", dtype=np.float64, input_name="y"
            )
        seed: Any = self.random_state or 0
        if not isinstance(seed, Integral):
            seed = check_random_state(seed).randint(2**31)
        options = {name: getattr(self, name) for name in _OPTIONS}
        self.model_ = fit(
            self.system, x, y, weights=sample_weight, groups=groups, seed=seed, progress=False, **options
        )
        self.outputs_ = self.outputs
        if table is not None and not isinstance(x, Sensors):
            found = matched(output_names(self.system, self.outputs), list(table.columns), self.system.coords)
            if len(found) in (len(table.columns), len(output_names(self.system, self.outputs))):
                self.outputs_ = sorted(found, key=lambda name: list(table.columns).index(found[name]))
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The mean of the measured outputs at `X`, and with `return_std` its deviation too."""
        check_is_fitted(self)
        predict = self.model_.mean_and_std if return_std else self.model_.predict_mean
        return predict(self._points(X, reset=False), self.outputs_)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The coefficient of determination, as a mean over the outputs and without the missing values."""
        predicted = self.predict(X)
        table = table_of(y)
        is_named = table is not None and len(table.columns) > 1
        measured = as_values(y, output_names(self.system, self.outputs_)).cpu() if is_named else y
        measured = np.asarray(measured, dtype=float)
        measured, predicted = (each.reshape(len(predicted), -1) for each in (measured, predicted))
        weights = np.ones(len(predicted)) if sample_weight is None else np.asarray(sample_weight)
        columns = zip(measured.T, predicted.T, ~np.isnan(measured.T), strict=True)
        return float(
            np.mean(
                [
                    r2_score(a[seen], b[seen], sample_weight=weights[seen])
                    for a, b, seen in columns
                    if seen.any()
                ]
            )
        )

    def _points(self, X: Any, reset: bool) -> Any:
        """`X` as `fit` takes it. An array has the columns of the table that was fitted, if one was."""
        if isinstance(X, Sensors):
            return X
        if hasattr(X, "columns"):
            return validate_data(self, X, reset=reset, skip_check_array=True)
        points = validate_data(self, X, reset=reset, dtype=np.float64)
        names = getattr(self, "feature_names_in_", None)
        return points if names is None else dict(zip(names, points.T, strict=True))
