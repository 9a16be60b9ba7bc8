"""Changing the measurements of a model that exists."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, TypeVar

import torch
from gpytorch.models import ExactGP

from ..checks.report import Report
from ..checks.review import announce, review
from ..kernels.composite import solution_kernels
from ..observations.measurements import Observations
from ..observations.noise import with_noise
from ..observations.reading import observations, output_names, read_table
from ..observations.tables import as_values
from .distributions import make_likelihood

Self = TypeVar("Self", bound="GrowingGP")


class GrowingGP(ExactGP):
    """The part of `FieldGP` that takes new data, in every form that `fit` does."""

    noise: Any
    likelihood: Any
    report: Report | None

    @torch.no_grad()
    def update(self: Self, x: Any, y: Any = None, *, noise: Any = None, noise_std: Any = None) -> Self:
        """Condition on more measurements too, in place, and return the model. Nothing is learned.

        A model from `fit` is checked again, the new rows first, and warns of each check that fails anew.

        `noise` or `noise_std` are those of the new measurements, as in `fit`. Default: the model's `noise`.
        """
        kernel, old = solution_kernels(self.covar_module)[0], self.measured
        if self.errors is not None and self.errors.labels:
            raise ValueError("This model has groups. Call fit again, with a label for every row.")
        x, y = read_table(x, y, kernel.system, kernel.outputs, self.columns.indexed)
        new = observations(x.to(old.x.device), y, kernel.system, self.columns)
        names = output_names(kernel.system, kernel.outputs)
        new, typical = with_noise(new, noise, noise_std, names, y.is_complex())
        if typical is None and not old.observed.any():
            raise ValueError("A model without measurements knows no noise. Pass noise= or noise_std=.")
        if typical is not None and not old.observed.any():
            self.noise = typical + 1e-300
        if typical is not None or old.noise_scales is not None:
            self._extend_noise(old, new, typical)
        self.set_train_data(torch.cat([old.x, new.x]), torch.cat([old.y, new.y]).squeeze(-1), strict=False)
        self._check_again(len(new.x), is_stated=typical is not None)
        return self

    def _extend_noise(self, old: Observations, new: Observations, typical: torch.Tensor | None) -> None:
        """Give the likelihood a scale for each measurement. `typical` is the new ones' noise variance."""
        factors = new.scales
        if typical is not None:
            factors = factors * (typical / self.noise).sqrt().clamp_min(1e-6)[new.outputs]
        added = torch.ones_like(new.y).masked_scatter(new.observed.view_as(new.y), factors)
        before = torch.ones_like(old.y) if old.noise_scales is None else old.noise_scales
        variances = self.noise.clone()
        likelihood = make_likelihood(self.columns, self.errors, torch.cat([before, added]))
        self.likelihood = likelihood.to(self.train_inputs[0])
        self.noise = variances
        self.train(self.training)

    def _check_again(self, recent: int, is_stated: bool) -> None:
        if (before := self.report) is None:
            return
        is_stated |= any(check.name == "stated noise" for check in before.checks)
        is_missing = self.measured.y.isnan().any(1)
        left_out = [row for row in before.outliers if is_missing[row]] or None
        was_training, stated = self.training, self.noise.double() if is_stated else None
        try:
            self.eval()
            self.report, findings = review(self, stated, before.tolerance, left_out, before.copies, recent)
        finally:
            if was_training:
                self.train()
        known = {check.name for check in before.checks if not check.passed}
        if set(self.report.outliers) - set(before.outliers):
            known.discard("outliers")
        announce([finding for finding in findings if finding[0].name not in known], stacklevel=4)

    @property
    def measured(self) -> Observations:
        """The training data, in float64."""
        data = Observations.of(self.train_inputs[0].double(), self.train_targets, self.columns, True)
        return replace(data, noise_scales=getattr(self.likelihood, "noise_scales", None))

    def set_train_data(self, inputs: Any = None, targets: Any = None, strict: bool = True) -> None:
        super().set_train_data(*self._as_tensors(inputs, targets), strict)

    def get_fantasy_model(self: Self, inputs: Any, targets: Any, **kwargs: Any) -> Self:
        return super().get_fantasy_model(*self._as_tensors(inputs, targets), **kwargs)

    def _as_tensors(self, inputs: Any, targets: Any) -> tuple[Any, Any]:
        """GPyTorch's own forms as they are, and arrays and tables as the model's tensors."""
        kernel, like = solution_kernels(self.covar_module)[0], self.train_inputs[0]
        is_wrapped = isinstance(inputs, list | tuple) and all(map(torch.is_tensor, inputs))
        if inputs is not None and not is_wrapped and not torch.is_tensor(inputs):
            inputs = kernel.points(inputs).to(like)
        if targets is not None and not torch.is_tensor(targets):
            targets = as_values(targets, (), output_names(kernel.system, kernel.outputs), torch.Size())
            targets = (torch.view_as_real(targets).flatten(1) if targets.is_complex() else targets).to(like)
        return inputs, targets
