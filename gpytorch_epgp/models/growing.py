"""Changing the measurements of a model that exists."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, TypeVar

import torch
from gpytorch.models import ExactGP
from torch import Tensor

from ..checks.report import Report
from ..checks.review import announce, review
from ..kernels.composite import solution_kernels
from ..observations.columns import Columns
from ..observations.joining import in_one_form
from ..observations.measurements import Observations
from ..observations.reading import output_names, read_data
from ..observations.sensor_columns import SensorColumns
from ..observations.sensor_offsets import SensorOffsets
from ..observations.sensor_reading import sensor_rows
from ..observations.sensors import Sensors
from ..observations.tables import PointReader
from ..observations.values import as_values
from .distributions import make_likelihood

Self = TypeVar("Self", bound="GrowingGP")


class GrowingGP(ExactGP):
    """The part of `FieldGP` that takes new data, in every form that `fit` does."""

    columns: Columns
    is_complex: bool
    noise: Any
    likelihood: Any
    report: Report | None

    @torch.no_grad()
    def update(self: Self, x: Any, y: Any = None, *, noise: Any = None, noise_std: Any = None) -> Self:
        """Condition on more measurements too, in place, and return the model. Nothing is learned.

        A model from `fit` is checked again, the new rows first, and warns of each check that fails anew.

        `noise` or `noise_std` are those of the new measurements, as in `fit`. Default: the model's `noise`.
        `Sensors` may follow points, and points sensors. A new kind of reading needs its noise.
        """
        kernel, old = solution_kernels(self.covar_module)[0], self.measured
        if self.errors is not None and self.errors.has_labelled_rows:
            raise ValueError("This model has groups. Call fit again, with a label for every row.")
        given = read_data(
            kernel.system, x, y, kernel.outputs, kernel.columns.indexed, noise=noise, noise_std=noise_std
        )
        is_first, count = not old.observed.any(), len(old.x) // old.columns.parts
        old, new, classes = in_one_form(old, given.measured.to(old.x.device), kernel.outputs, self.is_complex)
        variances, stated = self._variances_for(new, classes, given.noise, is_first)
        if stated is not None or old.noise_scales is not None or new.columns != self.columns:
            self._extend_noise(old, new, variances, stated)
        self.set_train_data(torch.cat([old.x, new.x]), torch.cat([old.y, new.y]).squeeze(-1), strict=False)
        if isinstance(self.errors, SensorOffsets) and (added := self.errors.add_sensors(new.coordinates)):
            self.errors.settle(torch.stack(list(self.offsets.values())[-added:]).view(added, -1))
            self.prediction_strategy = None
        if self.report is not None:
            notes = list(dict.fromkeys([*self.report.notes, *given.notes]))
            is_renumbered = len(old.x) // old.columns.parts != count
            before = self.report._replace(outliers=[], copies=()) if is_renumbered else self.report
            self._check_again(before._replace(notes=notes), len(new.x), is_stated=stated is not None)
        return self

    def _variances_for(
        self, new: Observations, classes: Tensor, typical: Tensor | None, is_first: bool
    ) -> tuple[Tensor, Tensor | None]:
        """The model's noise variance for each class once it has `new`, and that of `new` if it is stated.

        `typical` has one for each of `classes`.
        """
        added = new.columns.num_outputs - self.columns.num_outputs
        if added and self.errors is not None:
            raise ValueError(
                "This model has offsets or a discrepancy for other readings. Call fit on all of them."
            )
        variances = torch.nn.functional.pad(self.noise.detach().double(), (0, added))
        is_unknown = torch.arange(len(variances), device=classes.device) >= (
            0 if is_first else len(self.noise)
        )
        if typical is None:
            if is_first or added:
                known = (
                    "A model without measurements knows no noise"
                    if is_first
                    else "These readings are of a new kind"
                )
                raise ValueError(f"{known}. Pass noise= or noise_std=.")
            return variances, None
        stated = variances.index_copy(0, classes, typical.to(variances))
        return torch.where(is_unknown, stated + 1e-300, variances), stated

    def _extend_noise(
        self, old: Observations, new: Observations, variances: Tensor, stated: Tensor | None
    ) -> None:
        """Give the likelihood these `variances`, and a scale for each measurement."""
        factors = new.scales
        if stated is not None:
            factors = factors * (stated / variances).sqrt().clamp_min(1e-6)[new.outputs]
        added = torch.ones_like(new.y).masked_scatter(new.observed.view_as(new.y), factors)
        before = torch.ones_like(old.y) if old.noise_scales is None else old.noise_scales
        likelihood = make_likelihood(new.columns, self.errors, torch.cat([before, added]))
        self.columns, self.likelihood = new.columns, likelihood.to(self.train_inputs[0])
        self.noise = variances
        self.train(self.training)

    def _check_again(self, before: Report, recent: int, is_stated: bool) -> None:
        is_stated |= any(check.name == "stated noise" for check in before.checks)
        is_missing = self.measured.y.isnan().view(-1, self.columns.parts * self.columns.rows_per_input).any(1)
        left_out = [row for row in before.outliers if is_missing[row]] or None
        was_training, stated = self.training, self.noise.double() if is_stated else None
        try:
            self.eval()
            report, findings = review(self, stated, before.tolerance, left_out, before.copies, recent)
            self.report = report._replace(notes=before.notes)
        finally:
            if was_training:
                self.train()
        known = {check.name for check in before.checks if not check.passed}
        if set(report.outliers) - set(before.outliers):
            known.discard("outliers")
        announce([finding for finding in findings if finding[0].name not in known], stacklevel=4)

    @property
    def measured(self) -> Observations:
        """The training data, in float64."""
        data = Observations.of(self.train_inputs[0].double(), self.train_targets, self.columns, True)
        return replace(data, noise_scales=getattr(self.likelihood, "noise_scales", None))

    def sensor_inputs(self, sensors: Sensors) -> Tensor:
        """Those of the model for `sensors`, with their kinds numbered as its own are."""
        kernel = solution_kernels(self.covar_module)[0]
        reader, names = PointReader(kernel.system), output_names(kernel.system, kernel.outputs)
        x, _ = sensor_rows(sensors, reader, names, kernel.columns, self.columns.names(()))
        reader.announce(stacklevel=4)
        return x

    def set_train_data(self, inputs: Any = None, targets: Any = None, strict: bool = True) -> None:
        super().set_train_data(*self._as_tensors(inputs, targets), strict)

    def get_fantasy_model(self: Self, inputs: Any, targets: Any, **kwargs: Any) -> Self:
        return super().get_fantasy_model(*self._as_tensors(inputs, targets), **kwargs)

    def _as_tensors(self, inputs: Any, targets: Any) -> tuple[Any, Any]:
        """GPyTorch's own forms as they are, and arrays and tables as the model's tensors."""
        kernel, like = solution_kernels(self.covar_module)[0], self.train_inputs[0]
        is_wrapped = isinstance(inputs, list | tuple) and all(map(torch.is_tensor, inputs))
        is_raw = inputs is not None and not is_wrapped and not torch.is_tensor(inputs)
        if is_raw and isinstance(inputs, Sensors) != isinstance(self.columns, SensorColumns):
            raise ValueError("Points and Sensors can be mixed only by model.update.")
        if isinstance(inputs, Sensors) and isinstance(self.columns, SensorColumns):
            inputs = self.sensor_inputs(inputs).to(like)
            inputs = self.columns.padded(inputs, max(like.shape[-1], inputs.shape[-1]))
            if bool((inputs[:, -1] < 0).any()):
                raise ValueError(
                    f"The model knows the kinds {list(self.columns.kinds)}. Add others with model.update."
                )
        elif is_raw:
            inputs = kernel.points(inputs).to(like)
        if targets is not None and not torch.is_tensor(targets):
            targets = as_values(targets, output_names(kernel.system, kernel.outputs))
            targets = (torch.view_as_real(targets).flatten(1) if targets.is_complex() else targets).to(like)
            targets = targets.flatten() if self.columns.parts == 2 else targets
        return inputs, targets
