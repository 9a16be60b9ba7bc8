"""A fitted model's posterior given batches of further readings, without factoring its own data again."""

from __future__ import annotations

import copy

import torch
from torch import Tensor

from ..kernels.composite import solution_kernels
from ..linalg import ExactDenseOperator, ExactOperator, LowRankOperator, as_exact, dense, low_rank_product
from ..linalg.posteriors import Conditioned
from ..models import FieldGP
from ..models.distributions import with_errors
from ..observations.reading import check_inside

# The least noise of a new reading, as a share of its variance: an optimiser may put two at one point.
_LEAST_NOISE = 1e-12
_DENSE_ROWS = 64  # So small a covariance is cheaper to repeat along a batch than its root is.


class Belief:
    """The posterior N(m, C) of a private copy of a `FieldGP`, given new readings y at X with the noise R.

    As in `FieldGP.update`, the mean becomes m + G (y - m(X)), with the gain G = S(., X) (S(X, X) + R)^-1, and
    the covariance becomes that of its error, C - G C(X, .) - C(., X) G^T + G (C(X, X) + R) G^T. S is C less
    what it allows for a `MeasureKernel`'s `excess_variances`; for other kernels the two are the same.

    This is no torch module, since BoTorch casts those to the dtype of its inputs, and float32 would spoil it.
    Rows are points times outputs, interleaved.

    Attributes:
        x: The new points (..., q, columns).
        y: Their readings (..., q, outputs), NaN where missing.
        noise: The variances (..., q, outputs) of their independent errors.
        kept: The rows that are not missing.
        expected: m(X) in those rows.
        lower: The Cholesky factor of C(X, X) + R.
        plain_lower: That of S(X, X) + R.
    """

    expected: Tensor
    lower: Tensor
    plain_lower: Tensor

    def __init__(self, model: FieldGP) -> None:
        self.field = self.plain = copy.deepcopy(model).double().eval().requires_grad_(False)
        if getattr(model.covar_module, "excess_variances", None) is not None:
            self.plain = copy.deepcopy(self.field)
            self.plain.covar_module.set_excess(self.field.noise[:0])
        self.has_discrepancy = model.errors is not None and model.errors.has_discrepancy
        columns = model.columns.of_points
        self.x = self.field.train_inputs[0][:0, : columns.width]
        self.y = self.noise = self.x.new_empty(0, columns.rows_per_input)
        self.kept = self.x.new_empty(0, dtype=torch.long)

    @property
    def batch_shape(self) -> torch.Size:
        return torch.broadcast_shapes(self.x.shape[:-2], self.y.shape[:-2], self.noise.shape[:-2])

    def checked(self, x: Tensor) -> Tensor:
        """`x` in the model's dtype and on its device, or an error that says what is wrong with it."""
        if x.dim() < 2:
            raise ValueError(f"X must have the shape (..., points, columns), not {tuple(x.shape)}.")
        kernel = solution_kernels(self.field.covar_module)[0]
        x = kernel.checked(x).to(self.x)
        check_inside(kernel.columns.split(x)[0], kernel.system, "points")
        return x

    def given(self, x: Tensor, y: Tensor, noise: Tensor) -> Belief:
        """The belief after these readings too."""
        new = copy.copy(self)
        new.x, new.y, new.noise = _joined(self.x, x), _joined(self.y, y), _joined(self.noise, noise)
        is_missing = new.y.isnan().flatten(-2).unsqueeze(0).flatten(0, -2)
        if (is_missing != is_missing[0]).any():
            raise ValueError("Y must have its NaN in the same places throughout a batch. Split the batch.")
        new.kept = (~is_missing[0]).nonzero().squeeze(-1)
        if len(new.kept):
            new.expected, new.lower = new._readings(new.field)
            new.plain_lower = new.lower if new.plain is new.field else new._readings(new.plain)[1]
        return new

    def moments(self, x: Tensor, are_readings: bool) -> tuple[Tensor, ExactOperator]:
        """The mean (..., rows) and the covariance of the field, with any discrepancy if `are_readings`."""
        first_reading = 0 if are_readings else x.shape[-2]
        mean, covariance = self._fitted(self.field, x, first_reading)
        if len(self.kept):
            if covariance.shape[-1] <= _DENSE_ROWS:
                covariance = ExactDenseOperator(covariance.to_dense())
            cross = self._cross(self.plain, x, are_readings)
            mean = mean + self._change(cross, self.expected)
            own = cross if self.plain is self.field else self._cross(self.field, x, are_readings)
            explained = dense.solve_lower(self.lower, own.mT).mT
            covariance = Conditioned(covariance, LowRankOperator(explained))
            if self.plain is not self.field:
                gain = torch.cholesky_solve(cross.mT, self.plain_lower).mT
                covariance = covariance + LowRankOperator(gain @ self.lower - explained)
        return mean.expand(*torch.broadcast_shapes(mean.shape[:-1], self.batch_shape), -1), covariance

    def correction(self, x: Tensor, expected: Tensor) -> Tensor:
        """G (y - expected) at `x`, (..., rows), for the kept rows `expected` (..., kept) of the readings."""
        return self._change(self._cross(self.plain, x, False), expected)

    def _change(self, cross: Tensor, expected: Tensor) -> Tensor:
        misfit = self.y.flatten(-2)[..., self.kept] - expected
        weights = torch.cholesky_solve(misfit.unsqueeze(-1), self.plain_lower).squeeze(-1)
        return torch.einsum("...ij,...j->...i", cross, weights)

    def _readings(self, field: FieldGP) -> tuple[Tensor, Tensor]:
        """The mean of the new readings before they were made, and the Cholesky factor of their covariance."""
        mean, covariance = self._fitted(field, self.x, 0)
        matrix = covariance.select_rows(self.kept).to_dense()
        noise = self.noise.flatten(-2)[..., self.kept].maximum(_LEAST_NOISE * dense.diagonal(matrix))
        return mean[..., self.kept], dense.cholesky(matrix + noise.diag_embed(), matrix.dtype)

    def _cross(self, field: FieldGP, x: Tensor, are_readings: bool) -> Tensor:
        """The covariance (..., rows, kept) between `x` and the new readings, before they were made."""
        batches = x.shape[:-2], self.x.shape[:-2]
        # Where every set of points meets every set of readings, each point is evaluated only once.
        is_product = torch.broadcast_shapes(*batches).numel() == batches[0].numel() * batches[1].numel()
        left, right = (x.flatten(0, -2), self.x.flatten(0, -2)) if is_product else (x, self.x)
        rows = left.shape[-2] * self.y.shape[-1]
        joint = self._fitted(field, _joined(left, right), 0 if are_readings else left.shape[-2])[1]
        cross = joint[..., :rows, rows:].to_dense()
        if is_product:
            blocks = cross.unflatten(1, (batches[1].numel(), -1)).unflatten(0, (batches[0].numel(), -1))
            cross = paired(blocks.transpose(1, 2), *batches)
        return cross[..., self.kept]

    def _fitted(self, field: FieldGP, x: Tensor, first_reading: int) -> tuple[Tensor, ExactOperator]:
        """The moments before the new readings. Points from `first_reading` on include any discrepancy."""
        posterior = field.posterior_at(x)
        if field.errors is None or not self.has_discrepancy or first_reading == x.shape[-2]:
            return posterior.loc, as_exact(posterior.lazy_covariance_matrix)
        train_x, features = field.train_inputs[0], field.errors.frozen()(x, None)
        rows = torch.arange(features.shape[-2], device=x.device).unsqueeze(-1)
        features = features * (rows >= first_reading * self.y.shape[-1])
        prior = with_errors(field.forward(x), features)
        cross = as_exact(field.covar_module(x, train_x))
        cross = cross + low_rank_product(features, field.errors.training_features(train_x))
        return field.prediction_strategy.exact_prediction(prior.loc, prior.lazy_covariance_matrix, cross)


def paired(table: Tensor, first: torch.Size, second: torch.Size) -> Tensor:
    """From a `table` of all pairs of two flattened batches, the pairs that broadcasting them makes."""
    return table[
        tuple(torch.arange(each.numel(), device=table.device).view(each) for each in (first, second))
    ]


def _joined(first: Tensor, second: Tensor) -> Tensor:
    batch = torch.broadcast_shapes(first.shape[:-2], second.shape[:-2])
    return torch.cat([each.expand(*batch, -1, -1) for each in (first, second)], -2)
