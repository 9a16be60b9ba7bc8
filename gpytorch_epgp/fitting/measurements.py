"""What measurements add to the conditions: the field's spectrum, the noise, and the parameters."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from scipy.optimize import least_squares
from torch import Tensor, nn

from ..kernels import RegionKernel, SolutionMean
from ..linalg.ridge import Ridge
from ..observations.measurements import Observations
from .bands import Bands, Constraints
from .parameters import SCAN_RANGE
from .refinement import Refinement, Round
from .rows import Rows, condition_rows
from .solution import Solution
from .task import NUMERICAL_FAILURES, Task

_STAGES = ((500, 80), (2000, 12))  # The most rows, and the most steps on them.
# The conditions' noise is so many times their misfit, and at least this share of the field. With less, the
# dictionary's own limits would seem to leave nothing open.
_SLACK, _LEAST_NOISE = 5.0, 3e-6
_ROUGH_NOISE = 1e-3
_SCAN_STEP, _SCAN_NOISES, _SCAN_ROWS = 0.1, (1e-1, 1e-3), 200
_PARAMETER_ROUNDS, _DIFFERENCE = 4, 1e-4
_SCAN_WORK = 1.5e10  # Multiplications.
_OFFSETS, _DISCREPANCY = 1e6, 1e6 + 1  # Their groups.


class Measured:
    """The measurements of `task` in terms of the dictionary of a refinement's round.

    Attributes:
        kernel: That dictionary, with the outputs that were measured.
    """

    def __init__(self, refinement: Refinement, found: Round, kernel: RegionKernel, task: Task) -> None:
        self.refinement, self.found, self.kernel, self.task = refinement, found, kernel, task
        kernel.params, self.mean = refinement.kernel.params, SolutionMean(kernel).to(task.data.x)
        data, labels, errors = task.data.at_most(_STAGES[-1][0]), kernel.labels(), task.errors
        self.prior, self.width = labels[1].sqrt(), labels.shape[1]
        residual = self.mean.residual(data)
        measured = (
            data.per_output(residual.values.square()).sqrt().fmax(1e-8 * data.per_output(data.values.abs()))
        )
        task.sizes = getattr(task, "sizes", kernel.natural_sizes(measured)[1])
        ratios = residual.values.norm() / self._dictionary(data).norm()
        self.amplitude = (
            max(float(ratios), found.amplitude if found.rows.sizes.any() else 0.0) or found.amplitude
        )
        reference = found.reference if found.rows.sizes.any() else self.amplitude
        self.noise = max(_SLACK * found.misfit * found.reference, _LEAST_NOISE * reference)
        self.found = found._replace(reference=max(reference, 1e-3 * self.amplitude))
        if errors is not None:
            errors.to(data.x).adopt_units(kernel.context().origin, kernel.space.frame.unit, task.sizes)
            groups = torch.full((errors.width,), _DISCREPANCY).to(labels)
            groups[: len(errors.labels) * len(task.sizes)] = _OFFSETS
            labels = torch.cat([labels, torch.stack([0 * groups, 0 * groups, groups])], 1)
        self.groups, self.bands = labels[2], Bands(labels, task)

    def solution(self, rows: Rows) -> Solution:
        noise = self.noise * math.exp(float(self.bands.log_slack) / 2)
        return Solution(rows, self.amplitude * self.bands.variances[: self.width].sqrt(), noise, True)

    def rows(self) -> Rows:
        """Those of the conditions, at the present parameters."""
        if not self.kernel.params.learned:
            return self.found.rows
        return condition_rows(self.refinement.kernel, self.refinement.mean, self.found.sites)

    def _dictionary(self, data: Observations) -> Tensor:
        features = self.kernel.dictionary_at(*data.columns.split(data.x))
        return features.flatten(0, 1)[data.observed] * self.prior

    def _table(self, data: Observations) -> tuple[Tensor, Tensor, Tensor]:
        """The dictionary's features, those of the readings' errors, and the values, in the outputs' sizes."""
        sizes, errors = (self.task.sizes[data.outputs] * data.scales).unsqueeze(-1), self.task.errors
        extra = sizes[:, :0] if errors is None else errors.at()(data) / sizes
        return self._dictionary(data) / sizes, extra, self.mean.residual(data).values / sizes[:, 0]

    def learn_bands(self, conditions_only: bool = False) -> None:
        constraints = Constraints.of(self.rows(), self.amplitude, self.noise)
        constraints = constraints._replace(
            matrix=nn.functional.pad(constraints.matrix, (0, len(self.groups) - self.width))
        )
        if len(constraints.values) and not self.bands.coefficients.any():
            self.bands.make_room(constraints)
        for number, (most, steps) in enumerate(() if conditions_only else _STAGES):
            if not number or len(self.task.data.values) > _STAGES[number - 1][0]:
                data = self.task.data.at_most(most)
                features, extra, values = self._table(data)
                self.bands.learn(
                    constraints, torch.cat([features * self.amplitude, extra], 1), values, data.outputs, steps
                )

    def regression(self, data: Observations, noise: Tensor) -> tuple[Ridge, Solution, Tensor]:
        """That of `data` on what the conditions leave open; their solution; and the values regressed."""
        solution, (features, extra, values) = self.solution(self.rows()), self._table(data)
        matrix = torch.cat(
            [solution.projected(features), extra * self.bands.variances[self.width :].sqrt()], 1
        )
        values = values - features @ solution.weights
        return Ridge(matrix, values, torch.ones_like(matrix[0]), noise[data.outputs]), solution, values

    def field_weights(self) -> Tensor:
        """Those (F,) of the posterior mean, at the present parameters."""
        ridge, solution, _ = self.regression(self.task.data.at_most(_STAGES[-1][0]), self.bands.noise)
        return (solution.weights + solution.root(ridge.weights[: self.width, None])[:, 0]) * self.prior

    def scan_parameters(self) -> None:
        """Move each parameter in turn to the best of many values.

        From here on the conditions hold only loosely, since the dictionary was made for other values.
        """
        self.noise = max(self.noise, _ROUGH_NOISE * self.found.reference)
        self.learn_bands(conditions_only=True)
        data, params = self.task.data.at_most(_SCAN_ROWS), self.kernel.params
        cost = 2 * (len(self.found.rows.targets) + self.width) * self.width**2
        count = max(2, min(round(SCAN_RANGE / _SCAN_STEP), int(_SCAN_WORK / cost / 2)))
        for raw in params.trainable().values():
            start, losses = float(raw), {}
            for step in range(-count, count + 1):
                raw.fill_(start + step * SCAN_RANGE / count)
                losses[step] = self._scanned_loss(data) - params.log_prior()
            best = min(losses, key=losses.__getitem__)
            raw.fill_(start + best * (losses[best] < losses[0] - 1) * SCAN_RANGE / count)

    def _scanned_loss(self, data: Observations) -> float:
        self.task.tick()
        try:
            solution, (features, _, values) = self.solution(self.rows()), self._table(data)
            matrix, values = solution.projected(features), values - features @ solution.weights
            return min(
                Ridge(matrix, values, torch.ones_like(matrix[0]), values.new_tensor([v])).loss
                for v in _SCAN_NOISES
            )
        except NUMERICAL_FAILURES:
            return math.inf

    def learn_parameters(self) -> Tensor:
        """Learn the bands and the parameters in turn. Returns the raw parameters' covariance."""
        params, errors = self.kernel.params, self.task.errors
        raws, count = list(params.trainable().values()), len(params.trainable())
        raws += [errors.raw_length] if errors is not None and errors.raw_length.requires_grad else []
        covariance = self.prior.new_zeros(0, 0)
        for _ in range(_PARAMETER_ROUNDS if raws else 0):
            self.learn_bands()
            step, covariance = self._least_squares(raws)
            if bool((step.abs() < 0.5 * covariance.diagonal().sqrt()).all()):
                break
        else:
            self.learn_bands()
        return covariance[:count, :count]

    def _least_squares(self, raws: list[Tensor]) -> tuple[Tensor, Tensor]:
        """Gauss-Newton steps on the evidence. Returns how far they went, and the covariance there."""
        data, noise, start = self.task.data.at_most(_STAGES[-1][0]), self.bands.noise, torch.stack(raws)
        offsets: list[float] = []

        def move(step: Sequence[float]) -> None:
            for raw, value in zip(raws, start + start.new_tensor(step), strict=True):
                raw.copy_(value)

        def residuals(step: np.ndarray) -> np.ndarray:
            return at(tuple(step))

        @cache
        def at(step: tuple[float, ...]) -> np.ndarray:
            self.task.tick()
            move(step)
            try:
                ridge, _, values = self.regression(data, noise)
            except NUMERICAL_FAILURES:
                return np.full_like(at((0.0,) * len(step)), np.inf) if any(step) else np.array([np.inf])
            # The log determinant and the prior enter as one more square, large enough to add no curvature.
            rest = 2 * (ridge.loss - self.kernel.params.log_prior()) - ridge.misfit
            offsets.append(1e4 - rest)
            return (
                torch.cat(
                    [
                        ridge.whiten(values[:, None])[:, 0],
                        start.new_tensor([max(rest + offsets[0], 0) ** 0.5]),
                    ]
                )
                .cpu()
                .numpy()
            )

        def jacobian(step: np.ndarray) -> np.ndarray:
            here = residuals(step)
            return np.stack(
                [(residuals(step + each) - here) / _DIFFERENCE for each in _DIFFERENCE * np.eye(len(step))], 1
            )

        found = least_squares(
            residuals, np.zeros(len(raws)), jacobian, x_scale=1.0, ftol=1e-5, xtol=1e-12, max_nfev=25
        )
        move(found.x)
        information = (
            start.new_tensor(found.jac.T @ found.jac) + self.kernel.params.prior_derivatives(raws)[1].diag()
        )
        values, axes = torch.linalg.eigh(information)
        return start.new_tensor(found.x), axes / values.clamp_min(
            1e-12 * float(values.max()) + 1e-30
        ) @ axes.T

    def settle_errors(self) -> None:
        """Hand the variances that were learned for the readings' errors to those."""
        if (errors := self.task.errors) is not None:
            for name, group in (("offset", _OFFSETS), ("discrepancy", _DISCREPANCY)):
                if (self.groups == group).any():
                    errors.rescale(name, float(self.bands.variances[self.groups == group][0].sqrt()))
