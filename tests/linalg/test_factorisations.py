"""The factorisations that skip work agree with the plain ones."""

import pytest
import torch

from gpytorch_epgp.linalg import LowRankOperator
from gpytorch_epgp.linalg.blocks import gram
from gpytorch_epgp.linalg.directions import VisibleRoot
from gpytorch_epgp.linalg.least_squares import Design
from gpytorch_epgp.linalg.ranges import leading_rows


def graded(rows, columns, decades):
    left, right = (torch.linalg.qr(torch.randn(count, min(rows, columns))).Q for count in (rows, columns))
    return left * torch.logspace(0, -decades, min(rows, columns)) @ right.T


@pytest.mark.parametrize(("rows", "is_triangular"), [(401, True), (150, True), (600, False), (150, False)])
def test_ridge_regression_by_panels_is_that_by_svd(rows, is_triangular):
    matrix, values = 1e9 * graded(rows, 400, 14), torch.randn(rows, 1)
    matrix = torch.linalg.qr(torch.cat([matrix, values], 1), "r").R[:, :-1] if is_triangular else matrix
    factor, weights = Design(matrix, torch.ones(1)).fit(values, max_condition=0)
    left, strengths, right = torch.linalg.svd(matrix, full_matrices=False)
    expected = right.T * (strengths / (1 + strengths**2)) @ left.T @ values
    torch.testing.assert_close(weights, expected, rtol=0, atol=1e-5)
    log_determinant = 2 * factor.lower.diagonal().abs().log().sum()
    torch.testing.assert_close(log_determinant, strengths.square().log1p().sum(), rtol=1e-8, atol=0)


@pytest.mark.parametrize("least", [2.0, 1e-3, 1e-12, 0.0])
def test_leading_rows_leave_out_little_and_keep_few(least):
    matrix = graded(500, 300, 15)
    basis, rows = leading_rows(matrix, lambda squares: squares.amax(-1) < least**2)
    torch.testing.assert_close(basis @ basis.T, torch.eye(len(basis)))
    torch.testing.assert_close(rows, basis @ matrix, rtol=0, atol=1e-14)
    assert (matrix - basis.T @ rows).norm(dim=0).max() <= least + 1e-14
    assert len(basis) <= (torch.linalg.svdvals(matrix) > least / 10).sum()


def test_a_visible_root_doubts_the_points_that_its_sample_did_not_foresee():
    root, directions = torch.randn(80, 80), torch.randn(10, 80)
    familiar, strange = torch.randn(50, 10) @ directions, torch.randn(50, 80)
    visible = VisibleRoot(root, torch.randn(30, 10) @ directions)
    variances, is_doubtful = visible.variances(torch.cat([familiar, strange]) @ visible.weights)
    torch.testing.assert_close(variances[:50], (familiar @ root).square().sum(1))
    assert is_doubtful.tolist() == [False] * 50 + [True] * 50


def test_a_gram_matrix_by_strips_is_the_product():
    matrix = torch.randn(2, 200, 300)
    torch.testing.assert_close(gram(matrix), matrix.mT @ matrix)


def test_jitter_keeps_a_large_float32_covariance_positive_definite():
    root = 1e3 * torch.randn(128, 20, dtype=torch.float32)
    matrix = LowRankOperator(root).add_jitter(1e-4).to_dense()
    assert torch.linalg.cholesky_ex(matrix.double()).info == 0
    torch.testing.assert_close(matrix, root @ root.T, rtol=1e-5, atol=1e-4)
