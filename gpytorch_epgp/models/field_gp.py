"""The exact Gaussian process that `fit` returns."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from linear_operator import LinearOperator
from numpy import ndarray
from torch import Tensor

from ..checks.extrapolation import warn_if_far, warn_if_unsampled
from ..checks.report import Report
from ..internals import LoadingHooks, is_transformed
from ..kernels import SensorKernel, SolutionMean
from ..kernels.composite import solution_kernels
from ..kernels.hyperparameters import broadcast_value
from ..kernels.options import check_dense, output_list
from ..linalg import ExactPredictionStrategy, as_exact, low_rank_product
from ..linalg.posteriors import WeightPosterior
from ..linalg.tracking import Snapshot
from ..observations.columns import Columns
from ..observations.measurements import Observations
from ..observations.profile import SCAN_ROWS
from ..observations.reading import check_inside, read_data
from ..observations.reading_errors import ReadingErrors, label_list
from ..observations.sensor_columns import SensorColumns
from ..observations.sensor_offsets import errors_for
from ..observations.sensors import Sensors
from ..observations.tables import as_points
from ..pde import PDESystem
from .distributions import (
    FieldNormal,
    MultitaskFieldNormal,
    like,
    make_likelihood,
    with_errors,
)
from .growing import GrowingGP
from .integrals import integral
from .maps import FieldMap
from .migration import model_for
from .moments import moments
from .outputs import Outputs, predict
from .predictors import Predictors, parameter_steps
from .samples import FunctionSamples, sample_posterior
from .summary import Summary, data_line, summary_of


class FieldGP(LoadingHooks, GrowingGP):
    """An `ExactGP` on a field, exact at any size and noise, with NaN in `y` as missing values.

    `model(x)` takes a tensor or an array (N, columns) and gives the posterior of the outputs, without
    noise: its mean is (N,), or (N, outputs) with several. `model.likelihood(model(x))` gives that of the
    readings: it adds the noise, and any discrepancy and offsets. For those, pass `model(x, groups=labels)`.
    `model(sensors)` has one value for each of the `Sensors`, or two in turn if they are complex.

    Args:
        x: The training inputs (N, columns), or `Sensors`.
        y: The training targets (N,) or (N, outputs).
        kernel: An `EPGPKernel` or `SEPGPKernel`, or a GPyTorch kernel built from one.
        mean: The mean. Default: the particular solution, which is zero without a right-hand side.
        errors: Offsets and a discrepancy of the readings, as `fit` makes them.
        noise_scales: The deviation (N, outputs) of each measurement's noise, relative to that of `noise`.

    Attributes:
        covar_module: The kernel.
        mean_module: The mean.
        param_errors: The standard error of each learned parameter, by name, as `fit` found it.
        param_steps: A root (learned parameters, k) of the covariance of their raw values, or None.
        fit_options: The kernel options of the `fit(system, ...)` that chose the kernel, or None.
        is_complex: Whether the measurements were complex, or without any the system is.
        report: The checks that `fit` ran, with the held-out predictions and the `outliers`; or None.

    Example:
        >>> model = FieldGP(torch.rand(9, 2), torch.rand(9), EPGPKernel(systems.heat(1))).eval()
        >>> model.predict(torch.rand(4, 2), outputs=["u_x", "u_t"]).mean.shape
        torch.Size([4, 2])
    """

    prediction_strategy: Any
    _cached: Predictors | None = None
    param_steps: Tensor | None = None
    fit_options: dict[str, Any] | None = None
    report: Report | None = None
    is_complex = False

    def __init__(
        self,
        x: Any,
        y: Any,
        kernel: Kernel,
        mean: Mean | None = None,
        errors: ReadingErrors | None = None,
        noise_scales: Tensor | None = None,
    ) -> None:
        first = solution_kernels(kernel)[0]
        if any(each.active_dims is not None for each in (kernel, *solution_kernels(kernel))):
            raise ValueError("A FieldGP uses all columns. Select them from x, and leave out active_dims.")
        data, is_complex = x, False
        if not isinstance(data, Observations):
            may_be_empty = first.reach_of_conditions() is not None
            given = read_data(
                first.system, x, y, first.outputs, first.columns.indexed, may_be_empty=may_be_empty
            )
            data, is_complex = given.measured, given.is_complex
        if first.has_closed_form:
            check_dense(len(data.values))
        super().__init__(data.x, data.y.squeeze(-1), make_likelihood(data.columns, errors, noise_scales))
        self.columns, self.is_complex = data.columns, is_complex
        self.covar_module = kernel
        self.mean_module = SolutionMean(first, constant=False) if mean is None else mean
        self.param_errors: dict[str, float] = {}
        self._mean_state: Snapshot | None = None
        self.to(data.x)

    @property
    def noise(self) -> Tensor:
        """The noise variance of each output, or of each kind of sensor."""
        return self.likelihood.task_noises if self.columns.rows_per_input > 1 else self.likelihood.noise

    @noise.setter
    def noise(self, value: Tensor | float) -> None:
        value = broadcast_value("noise", value, self.noise).to(self.noise)
        if bool((value < 0).any()):
            raise ValueError(f"noise is a variance, and cannot be negative, but is {value.tolist()}.")
        setattr(self.likelihood, "task_noises" if self.columns.rows_per_input > 1 else "noise", value)

    def forward(self, x: Tensor) -> MultivariateNormal:
        if isinstance(columns := self._columns_of(x), SensorColumns):
            return FieldNormal(
                columns.readings(self.mean_module, x), SensorKernel(self.covar_module, columns)(x)
            )
        mean, covariance = self.mean_module(x), self.covar_module(x)
        return (MultitaskFieldNormal if columns.rows_per_input > 1 else FieldNormal)(mean, covariance)

    def __call__(self, x: Any, groups: Any = None, **kwargs: Any) -> MultivariateNormal:
        x, numbers = self.checked(x), None
        if groups is not None:
            if self.errors is None or not self.errors.has_labelled_rows:
                raise ValueError("This model has no groups. Pass groups= to fit.")
            labels = label_list(groups, x.shape[-2] // self.columns.parts)
            numbers = self.errors.numbers(labels).repeat_interleave(self.columns.parts).to(x.device)
        distribution = self.posterior_at(x, numbers, **kwargs)
        if not self.training and settings.prior_mode.off():
            self.warn_if_far(self._columns_of(x).coordinates(x))
        return distribution

    def posterior_at(self, x: Tensor, groups: Tensor | None = None, **kwargs: Any) -> MultivariateNormal:
        """`model(x)` for checked inputs and the numbers of groups, without a warning."""
        is_posterior = not self.training and settings.prior_mode.off()
        distribution = self._posterior(x, **kwargs) if is_posterior else super().__call__(x, **kwargs)
        if self._columns_of(x) is not self.columns:  # Nothing of this kind was measured.
            distribution.output_index = torch.full_like(distribution.loc, -1, dtype=torch.long)
            return distribution
        if self.columns.indexed:
            distribution.output_index = x[..., -1].long()
        if self.errors is not None:
            field = like(distribution, distribution.loc, distribution.lazy_covariance_matrix)
            distribution.readings = partial(self._readings, field, x, groups, is_posterior)
        return distribution

    def mean_at(self, x: Tensor) -> Tensor:
        """`posterior_at(x).mean`, at less cost."""
        return self._posterior(x, mean_only=True).mean

    def reading_mean(self, x: Tensor, groups: Tensor | None = None) -> Tensor:
        """`model.likelihood(model(x)).mean`, for checked inputs and the numbers of groups, at less cost."""
        field = self._posterior(x, mean_only=True)
        return field.mean if self.errors is None else self._readings(field, x, groups, True).mean

    def weight_mean(self) -> Tensor:
        """The posterior mean of the weights of a low-rank kernel's features."""
        self._renew_strategy()
        return self.prediction_strategy.weight_mean()

    def weight_posterior(self) -> WeightPosterior:
        """The whole posterior of those weights."""
        self._renew_strategy()
        return self.prediction_strategy.weights()

    def _posterior(self, x: Tensor, mean_only: bool = False, **kwargs: Any) -> MultivariateNormal:
        """`ExactGP` would switch global settings back and forth, which two threads can leave switched."""
        self._renew_strategy()
        if kwargs or type(self).forward is not FieldGP.forward:  # Then `forward` alone knows the prior.
            return super().__call__(x, **kwargs)
        train_x = self.train_inputs[0]
        if train_x.dim() > 2:
            x = x.expand(*torch.broadcast_shapes(x.shape[:-2], train_x.shape[:-2]), -1, -1)
        prior, cross = self.forward(x), self._with_data(x)
        moments = self.prediction_strategy.exact_prediction(
            prior.loc, prior.lazy_covariance_matrix, cross, mean_only
        )
        return like(prior, *moments)

    def _with_data(self, x: Tensor) -> LinearOperator:
        """The prior covariance of the inputs `x` with the training inputs, either of which may be sensors."""
        both, points = (x, self.train_inputs[0]), self.columns.of_points
        if all(each.shape[-1] == points.width for each in both):
            return self.covar_module(*both)
        columns = SensorColumns.of(points)
        sensors = (columns.at_points(each) if each.shape[-1] == points.width else each for each in both)
        return SensorKernel(self.covar_module, columns).between(*sensors)

    def _columns_of(self, x: Tensor) -> Columns:
        """Those of checked inputs. Sensors have more columns than points do."""
        points = self.columns.of_points
        if x.dim() < 2 or x.shape[-1] <= points.width:
            return points
        return SensorColumns.of(points) if self.columns is points else self.columns

    def _readings(
        self, field: MultivariateNormal, x: Tensor, groups: Tensor | None, is_posterior: bool
    ) -> MultivariateNormal:
        """The field plus the discrepancy and the offsets. Each row of an unknown group has a new offset."""
        errors, train_x = self.errors, self.train_inputs[0]
        assert errors is not None
        if self.training:
            return with_errors(field, errors.training_features(x))
        features = errors.frozen()(x, groups).to(field.mean)
        prior = with_errors(self.forward(x), features)
        mean, covariance = prior.loc, prior.lazy_covariance_matrix
        if is_posterior:
            cross = as_exact(self._with_data(x))
            cross = cross + low_rank_product(features, errors.training_features(train_x).to(features))
            mean, covariance = self.prediction_strategy.exact_prediction(mean, covariance, cross)
        return like(field, mean, covariance.add_diagonal(errors.unshared_variances(x, groups).to(mean)))

    def warn_if_far(self, points: Tensor) -> None:
        """Warn if the prediction at some of these coordinates (..., n) means nothing."""
        if self.report is None or not points.numel() or is_transformed() or self.train_inputs[0].dim() > 2:
            return
        kernel = solution_kernels(self.covar_module)[0]
        if (layout := kernel.reach_of_conditions()) is not None:
            warn_if_unsampled(points.detach().flatten(0, -2), layout)
        if not len((report := self.report).rows):
            return
        points, columns = points.detach().flatten(0, -2).to(self.train_inputs[0]), self.columns.of_points

        def relative_deviations(numbers: Tensor) -> Tensor:
            x, spreads = points[numbers], report.spreads
            if columns is not self.columns:
                spreads = kernel.typical_sizes(
                    self.measured.at_most(SCAN_ROWS).less(self.mean_module)
                ).outputs
            if columns.indexed:
                index = torch.arange(len(spreads)).to(x).repeat(len(x)).unsqueeze(-1)
                x = torch.cat([x.repeat_interleave(len(spreads), 0), index], -1)
            return (self.posterior_at(x).stddev.reshape(len(numbers), -1) / spreads.to(x)).amin(1)

        def measured() -> Tensor:
            return self.columns.coordinates(self.train_inputs[0].detach())

        warn_if_far(points, measured, kernel.space.frame, relative_deviations)

    @property
    def system(self) -> PDESystem:
        """The equations, with the date of time zero if dates were measured."""
        return solution_kernels(self.covar_module)[0].system

    @property
    def outputs(self) -> tuple[str, ...]:
        """What `model(x)` gives, and what the weights of sensors multiply."""
        return solution_kernels(self.covar_module)[0].outputs

    @property
    def errors(self) -> ReadingErrors | None:
        return getattr(self.likelihood, "errors", None)

    @property
    def params(self) -> dict[str, Any]:
        """The equation's parameters by name, learned or not."""
        kernel = solution_kernels(self.covar_module)[0]
        return {name: value.tolist() for name, value in kernel.params.items()} | kernel.system.complex_params

    @property
    def offsets(self) -> dict[Any, Tensor]:
        """The estimated offset of each group by label: a number, or one for each output."""
        if self.errors is None or not self.errors.labels:
            return {}
        with torch.no_grad():
            self._renew_strategy()
            features = self.errors.training_features(self.train_inputs[0])
            weights = self.prediction_strategy.mean_cache.to(features) @ features
            offsets = weights.view(-1, self.columns.num_outputs)[: len(self.errors.labels)]
            offsets = offsets * self.errors.scales.outer(self.errors.deviations("offset"))
        return dict(zip(self.errors.labels, offsets.squeeze(-1), strict=False))

    def summary(self, compare: bool = True) -> Summary:
        """The equations, parameters, noise, prior and checks. Print it, or show it in a notebook.

        With `compare` it trains a GP that lacks the equations, in up to a few seconds, and gives the
        held-out errors of both.
        """
        self._require_single("summary")
        return summary_of(self, compare and self.report is not None)

    def __repr__(self) -> str:
        checks = ""
        if self.report is not None:
            failed = [check.name for check in self.report.checks if not check.passed]
            checks = f"; failed checks: {', '.join(failed)}" if failed else "; checks passed"
        return f"FieldGP({data_line(self)}; {type(self.covar_module).__name__}{checks})"

    def predict(self, x: Any, outputs: str | Sequence[str] | None = None) -> MultivariateNormal:
        """The posterior of any linear differential expressions in the fields, measured or not.

        Its covariance includes the uncertainty of learned parameters, which that of `model(x)` does not.

        Args:
            x: The coordinates (N, n), without an index column; or `Sensors`.
            outputs: Expressions such as "u_t" or ["Bx", "By", "Bz"]. Default: the fields. For sensors they
                are what the weights multiply, and by default the model's own.

        Returns:
            A distribution whose mean is (N,) for one output, and (N, outputs) for several.
        """
        return predict(self, x, outputs)

    @torch.no_grad()
    def mean_and_std(
        self, x: Any, outputs: str | Sequence[str] | None = None, *, outside: str = "raise"
    ) -> tuple[ndarray, ndarray]:
        """`predict` as two NumPy arrays, computed in chunks and without gradients.

        They have the shape of the points, which may be a table or meshgrids, and then an axis of outputs if
        there are several. After complex data the mean is complex, and the deviation is the RMS of its error.
        With `outside="nan"`, points outside the region get NaN and raise no error. From 4096 points on,
        the deviations are found to 1%, which is far quicker.
        """
        mean, std = moments(self, x, outputs, outside, has_std=True)
        return mean, std

    @torch.no_grad()
    def predict_mean(
        self, x: Any, outputs: str | Sequence[str] | None = None, *, outside: str = "raise"
    ) -> ndarray:
        """The mean of `mean_and_std` alone. It costs far less, most of all on a grid."""
        return moments(self, x, outputs, outside, has_std=False)[0]

    @torch.no_grad()
    def integral(self, text: str, times: Any = None) -> tuple[Any, Any]:
        """The mean and the deviation of the integral of a linear expression over a place.

        The deviation includes the uncertainty of learned parameters, and the error of the quadrature.

        Args:
            text: An expression and a place, as in conditions: "k*u_n on pipe", "u inside", or along a cut
                "u_n at x = 0.5 for 0 < y < 1". With "for 0 < t < 5" it runs over time too.
            times: For a system with time, when: numbers, dates or durations. Or write "at t = 2".

        Returns:
            Two numbers, or arrays in the shape of `times`, and then an axis for the components of a vector.

        Example:
            >>> disc = regions.Ball(x=0, y=0, radius=1)
            >>> model = fit(PDESystem("Δu = 1", "x y", "u", region=disc, conditions="u = 0 on boundary"))
            >>> round(model.integral("u_n on boundary")[0], 6)
            3.141593
        """
        return integral(self, text, times)

    def as_prior(self) -> tuple[Mean, Kernel]:
        """Copies of the mean and the kernel, for a GPyTorch model of your own. They meet all the conditions.

        They hold what `fit` learned, but are not conditioned on its measurements.
        """
        return copy.deepcopy((self.mean_module, self.covar_module))

    def sample_functions(
        self,
        num_samples: int | None = None,
        *,
        num_frequencies: int = 1024,
        generator: torch.Generator | int | None = None,
    ) -> FunctionSamples:
        """Posterior samples as functions of the model's inputs: `sample_posterior(self, ...)`."""
        return sample_posterior(self, num_samples, num_frequencies=num_frequencies, generator=generator)

    def set_param_covariance(self, covariance: Tensor) -> None:
        """Set that of the trainable parameters' raw values, for `predict` to allow for."""
        params = solution_kernels(self.covar_module)[0].params
        rows = [params.learned.index(name) for name in params.fitted(len(covariance))]
        steps = covariance.new_zeros(len(params.learned), len(rows))
        steps[rows] = parameter_steps(covariance)
        self.param_steps = steps if rows else None

    def _require_single(self, method: str) -> None:
        if self.train_inputs[0].dim() > 2 or self.covar_module.batch_shape:
            raise ValueError(f"{method} needs a single model, and this is a batch of them. Call model(x).")

    def posterior_of(self, outputs: str | Sequence[str]) -> Outputs:
        """That of any linear expressions in the fields. The data is factored once for each choice."""
        models = self._predictors().of(self, tuple(output_list(outputs)))
        return Outputs(models, self.columns.of_points.num_outputs, self.warn_if_far)

    def map_of(self, outputs: str | Sequence[str]) -> FieldMap | None:
        """The quick way to their means and variances at points, if the kernel is finite."""
        return self._predictors().map_of(self, tuple(output_list(outputs)))

    def _predictors(self) -> Predictors:
        self._require_single("predict")
        if self._cached is None or not self._cached.stand_for(self):
            self._cached = Predictors(self, FieldGP)
        return self._cached

    def before_loading(self, state_dict: dict[str, Tensor], prefix: str) -> None:
        """If `fit` chose the kernel, it may have chosen another for the state: change to that one."""
        own = {k.removeprefix(prefix): v for k, v in state_dict.items() if k.startswith(prefix)}
        if self.report is not None:
            self._adopt_errors(own)
        if self.fit_options is not None and (other := model_for(self, own, FieldGP)) is not None:
            self.covar_module, self.mean_module = other.covar_module, other.mean_module
            self.param_steps, self.prediction_strategy = None, None
            self.train(self.training)

    def _adopt_errors(self, state: dict[str, Tensor]) -> None:
        """Change to the offsets and the discrepancy that `fit` chose for the `state` of a whole model."""
        prefix = "likelihood.errors."
        own = {name.removeprefix(prefix): v for name, v in state.items() if name.startswith(prefix)}
        present = {} if self.errors is None else self.errors.state_dict()
        is_alike = own.keys() == present.keys() and all(
            own[name].shape == value.shape for name, value in present.items()
        )
        if is_alike and "place_bits" not in own or not any(name.startswith("likelihood.") for name in state):
            return
        errors = errors_for(own, self.errors, self.columns)
        likelihood = make_likelihood(self.columns, errors, self.measured.noise_scales)
        self.likelihood = likelihood.to(self.train_inputs[0])
        self.train(self.training)
        self.prediction_strategy = None

    def _renew_strategy(self) -> None:
        """The strategy follows the kernel and the noise by itself, but not the mean."""
        if getattr(self.prediction_strategy, "_group", None) is not None:
            return  # It was made for this call, and conditions on every rank's shard.
        mean = self.mean_module
        watched = [*mean.parameters(), *mean.buffers()]
        if isinstance(mean, SolutionMean):
            watched.append(mean.kernel.params.stacked().detach())
        is_current = self._mean_state is not None and self._mean_state.matches(watched)
        if self.prediction_strategy is None or not is_current:
            self.prediction_strategy = ExactPredictionStrategy.from_model(self)
            self._mean_state = Snapshot(watched)

    def checked(self, x: Any) -> Tensor:
        """Points or `Sensors` as the model's own inputs, or an error that says what is wrong with them."""
        kernel, like = solution_kernels(self.covar_module)[0], self.train_inputs[0]
        are_sensors = self.columns is not self.columns.of_points
        if isinstance(x, Sensors) or (are_sensors and torch.is_tensor(x) and x.shape[-1:] == like.shape[-1:]):
            x = self.sensor_inputs(x) if isinstance(x, Sensors) else x
            self._columns_of(x).check(x)
        else:
            x = as_points(x, kernel.system, kernel.columns.indexed)
            x = kernel.checked(x if x.is_floating_point() or x.is_complex() else x.double())
        if not self.training:
            check_inside(self._columns_of(x).coordinates(x), kernel.system, "points")
        return x.to(like)
