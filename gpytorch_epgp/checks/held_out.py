"""Predicting each measurement from the others, in closed form (Rasmussen and Williams, 2006, section 5.4)."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import torch
from linear_operator import to_dense
from scipy.special import gammaincc
from torch import Tensor

from ..kernels.composite import solution_kernels
from ..linalg import LowRankOperator
from ..linalg.dense import identity, semidefinite_root
from ..linalg.ridge import Ridge
from ..observations.measurements import Observations
from ..spectral.tensors import nonzero

CHANCE = 1e-3  # A finding that noise alone gives more often than this is no finding.
BLOCK_ROWS = 1500  # Larger sets are held out within random blocks of this size.
_PATTERN_ROWS = 400
_PATTERN_LENGTHS = (0.6, 1.5, 4.0)  # In mean distances between the points.
# Good readings have errors like Student's t with this freedom, since fields are rougher in some places.
_INLIER_FREEDOM = 8.0
# One reading in thirty is taken to be an outlier, anywhere in a range of ten times the data's deviation.
_OUTLIER_DENSITY = 1 / 30 / 10
_LEAST_OUTLIER = 0.1  # Of that deviation. A smaller miss cannot be told from a kink in the field.
_GROSS = 100.0  # A value this many times further from the median than nine in ten is suspect before any fit.
_MEDIAN_NORMAL = 0.6745  # Of the absolute value of a standard normal number.


class HeldOut:
    """Leave-one-out and leave-group-out errors of the measurements in `data`, under a `FieldGP`'s prior.

    With P the inverse covariance of the readings and a = P y, the errors of a set g are P_gg^-1 a_g, with
    the covariance P_gg^-1. Here P and a are in units of the noise's deviation `noise`.
    """

    def __init__(self, model: Any, data: Observations) -> None:
        self.data, self.noise = data, model.noise[data.outputs].sqrt() * data.scales
        root = _prior_root(model, data) / self.noise.unsqueeze(-1)
        self.prior_variances = root.square().sum(1) * self.noise.square()
        values, ones = model.mean_module.residual(data).values / self.noise, torch.ones_like(self.noise)
        self.prior_root, self.values = root, values
        ridge = Ridge(root, values, torch.ones_like(root[0]), ones[:1])
        self.root, self.weights, self.loss = ridge.whiten(ones.diag()), ridge.residual, ridge.loss

    @cached_property
    def precision(self) -> Tensor:
        return self.root.T @ self.root

    @property
    def spare_rows(self) -> Tensor:
        """How much (measurements,) of each the fit leaves to the noise."""
        return self.precision.diagonal().clamp_min(1e-300)

    def errors(self, groups: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Each reading less its prediction from the other readings, or groups; and that error's deviation."""
        if groups is None:
            diagonal = self.root.square().sum(0).clamp_min(1e-300)
            return self.weights / diagonal * self.noise, diagonal.rsqrt() * self.noise
        errors, loadings = held_out_errors(self.root, self.weights, groups)
        return errors * self.noise, loadings.norm(dim=0) * self.noise

    def errors_of(self, members: Tensor) -> Tensor:
        """These readings less their predictions from all others."""
        weights = self.weights[members]
        errors, _ = held_out_errors(
            self.root[:, members], weights, torch.zeros_like(weights, dtype=torch.long)
        )
        return errors * self.noise[members]

    def loss_of(self, members: Tensor) -> Tensor:
        """The negative log density of these readings given all others, up to a constant."""
        upper = torch.linalg.qr(self.root[:, members], "r").R
        whitened = torch.linalg.solve_triangular(upper.T, self.weights[members, None], upper=False)
        return whitened.square().sum() / 2 - upper.diagonal().abs().log().sum()

    def excess(self, groups: Tensor | None) -> tuple[float, float]:
        """The mean square of the errors, in their own deviations; and the chance of one so large.

        The errors of a group move together. So their sum of squares is taken to be chi-squared, with the
        freedom that gives it the right variance (Satterthwaite, 1946).
        """
        errors, loadings = held_out_errors(self.root, self.weights, groups)
        deviations = loadings.norm(dim=0)
        directions = loadings / deviations
        freedom = len(errors) ** 2 / float((directions.T @ directions).square().sum())
        excess = float((errors / deviations).square().mean())
        return excess, float(gammaincc(freedom / 2, freedom * excess / 2))

    def outliers(self, spreads: Tensor) -> Tensor:
        """Which measurements are outliers. The worst is set aside first, so that it blames no neighbour."""
        precision, weights = self.precision.clone(), self.weights.clone()
        found = torch.zeros_like(weights, dtype=torch.bool)
        while 4 * (int(found.sum()) + 1) < len(found):
            diagonal = precision.diagonal().clamp_min(1e-300)
            scores = (weights / diagonal.sqrt()).abs().masked_fill(found, 0)
            # Outliers swell the fitted noise, but not the median.
            deviations = self.noise * diagonal.rsqrt() * scores[~found].median() / _MEDIAN_NORMAL
            is_outlier = (
                are_outliers(self.noise * weights / diagonal, deviations, spreads[self.data.outputs]) & ~found
            )
            if not is_outlier.any():
                break
            worst = (scores * is_outlier).argmax()
            column, found[worst] = precision[:, worst] / diagonal[worst], True
            weights -= column * weights[worst]
            precision -= column.outer(precision[worst])
        return found

    def pattern(self, unit: Tensor) -> tuple[float, int | None]:
        """The chance that noise leaves so much of a pattern; and the axis along which it is constant, if any.

        This is the least p-value of score tests for a further smooth term, at several lengths, and for an
        offset of each line of points.
        """
        order = torch.randperm(len(self.noise), generator=torch.Generator().manual_seed(0), device="cpu")
        kept = order[:_PATTERN_ROWS].to(unit.device)
        precision, weights, outputs = (
            self.precision[kept][:, kept],
            self.weights[kept],
            self.data.outputs[kept],
        )
        points, is_same = (self.data.sites[kept] - self.data.sites[0]) / unit, outputs == outputs[:, None]
        gaps = (points.T[:, None] - points.T[..., None]).square()
        squares = gaps.sum(0)
        spacing = squares.masked_fill(~is_same | (squares == 0), math.inf).amin(1).median()
        kernels: list[tuple[int | None, Tensor]] = [
            (None, (-squares / (8 * length**2 * spacing)).clamp_min(-50).exp()) for length in _PATTERN_LENGTHS
        ]
        lines = [(axis, (squares == gap) & is_same) for axis, gap in enumerate(gaps) if len(gaps) > 1]
        kernels += [(axis, line.to(squares)) for axis, line in lines if line.sum() > 3 * len(line)]
        chances = [(_score_test(precision, weights, kernel * is_same), axis) for axis, kernel in kernels]
        return min(chances, key=lambda entry: entry[0])


def held_out_errors(root: Tensor, weights: Tensor, groups: Tensor | None) -> tuple[Tensor, Tensor]:
    """The errors (N,) for P = root' root and a = `weights`; and a root (k, N) of their joint covariance."""
    diagonal = root.square().sum(0).clamp_min(1e-300)
    errors, loadings = weights / diagonal, root / diagonal
    for group in [] if groups is None else groups.unique():
        members = groups == group
        basis, upper = torch.linalg.qr(root[:, members])
        inverse = torch.linalg.solve_triangular(upper, identity(len(upper), upper), upper=True)
        errors[members] = inverse @ (inverse.T @ weights[members])
        loadings[:, members] = basis @ inverse.T
    return errors, loadings


def are_outliers(errors: Tensor, deviations: Tensor, spreads: Tensor) -> Tensor:
    """Whether a broad second source of error explains each of `errors` better than its own deviation does."""
    inlier = torch.distributions.StudentT(errors.new_tensor(_INLIER_FREEDOM), validate_args=False)
    deviations = deviations.clamp_min(1e-300)
    log_density = inlier.log_prob(errors / deviations) + (spreads / deviations).log()
    return (log_density < math.log(_OUTLIER_DENSITY)) & (
        errors.abs() > (_LEAST_OUTLIER * spreads).maximum(4 * deviations)
    )


def _score_test(precision: Tensor, weights: Tensor, kernel: Tensor) -> float:
    """The p-value of a' K a for a ~ N(0, s P) of unknown s, by Pearson's three-moment chi-squared."""
    product = precision @ kernel
    share = (product * precision).sum() / precision.square().sum()  # Of K that looks like more noise.
    product -= share * precision
    statistic = (weights @ kernel @ weights / nonzero(weights @ weights) - share) * precision.trace()
    second, third = (product * product.T).sum(), (product @ product * product.T).sum()
    freedom = (second**3 / third.clamp_min(1e-300) ** 2).clamp_max(1e4)
    value = (statistic - product.trace()) * (freedom / second).sqrt() + freedom
    return float(gammaincc(float(freedom) / 2, float(value) / 2)) if value > 0 and value.isfinite() else 1.0


def _prior_root(model: Any, data: Observations) -> Tensor:
    """A root (measurements, k) of the covariance of the readings, less their noise."""
    strategy = model.prediction_strategy
    is_whole = len(data.values) == int(model.train_targets.isfinite().sum())
    if is_whole and strategy is not None and (root := strategy.narrow_root()) is not None:
        return root
    covariance = data.covariance(model.covar_module)
    if isinstance(covariance, LowRankOperator):
        root = to_dense(covariance.root)
    else:
        sizes = nonzero(data.per_output(covariance.diagonal()).sqrt())[data.outputs, None]
        root = sizes * semidefinite_root(covariance.to_dense() / sizes / sizes.T)
    return root if model.errors is None else torch.cat([root, model.errors.at()(data)], 1)


def spreads_of(model: Any, data: Observations) -> Tensor:
    """The deviation of each output's data, with or without the mean; or else its typical size."""
    residual = model.mean_module.residual(data)
    spreads, sizes = (
        residual.spreads().fmax(data.spreads()),
        residual.per_output(residual.values.square()).sqrt(),
    )
    if not (spreads > 1e-6 * sizes).all() or data.are_level().any():
        sizes = (
            solution_kernels(model.covar_module)[0].typical_sizes(residual).readings.fmax(model.noise.sqrt())
        )
    return torch.where(spreads > 1e-6 * sizes, spreads, sizes)


def gross_values(data: Observations) -> Tensor:
    """Which measurements, such as fill values, are so large that they would set the scale of everything."""
    found = torch.zeros_like(data.outputs, dtype=torch.bool)
    for output in data.outputs.unique():
        own = data.outputs == output
        distances = (data.values[own] - data.values[own].median()).abs()
        typical = distances.kthvalue(math.ceil(0.8 * len(distances))).values
        found[own] = (distances > _GROSS * typical) & (typical > 0)
    return found
