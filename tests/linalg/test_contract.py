"""linear_operator's own test cases, for every operator."""

import unittest

import pytest
import torch
from linear_operator import to_dense
from linear_operator.test import linear_operator_test_case as cases

from gpytorch_epgp import linalg
from gpytorch_epgp.linalg.posteriors import Conditioned
from tests.linalg import toys

pytestmark = [pytest.mark.usefixtures("small_chunks"), pytest.mark.filterwarnings("ignore")]


def leaf(*shape):
    return torch.randn(*shape, requires_grad=True)


def spd(*batch):
    root = torch.randn(*batch, 6, 12) / 3
    return (root @ root.mT + torch.eye(6)).requires_grad_()


def evaluate(op):
    """The matrix from the operator's arguments, by plain tensor algebra."""
    if isinstance(op, torch.Tensor):
        return op
    parts = [evaluate(arg) for arg in op._args]
    formulas = {
        "ExactDenseOperator": lambda matrix: matrix,
        "LowRankOperator": lambda root: root @ root.mT,
        "LowRankProduct": lambda left, right: left @ right.mT,
        "SumOperator": torch.add,
        "Conditioned": torch.sub,
        "NoisyOperator": lambda signal, noise: signal + torch.diag_embed(noise),
        "MixedFeatures": lambda basis, mixing: (
            torch.einsum("...imb,...mbok->...iomk", basis, mixing).flatten(-2).flatten(-3, -2)
        ),
        "StreamedFeatures": lambda *args: to_dense(toys.field_features(*args)),
        "StreamedDense": lambda x1, x2, *tensors: toys.gaussian(x1, x2, False, *tensors),
    }
    return formulas[type(op).__name__](*parts)


class Rectangular(cases.RectangularLinearOperatorTestCase):
    seed = 0

    def evaluate_linear_op(self, linear_op):
        return evaluate(linear_op)


class Square(Rectangular, cases.LinearOperatorTestCase):
    should_test_sample = True
    should_call_cg = False
    should_call_lanczos = False
    should_call_lanczos_diagonalization = False


def streamed(points, groups):
    tensors = leaf(points, 2), leaf(groups, 2), leaf(groups, 2, 3, 2)
    return linalg.StreamedFeatures(
        *tensors, evaluate=toys.field_features, num_outputs=3, num_features=2 * groups
    )


def noisy(root):
    return linalg.LowRankOperator(root).add_diagonal((torch.rand(root.shape[:-1]) + 1).requires_grad_())


def streamed_dense():
    x = 2 * torch.randn(3, 2)
    tensors = (tensor.clone().requires_grad_() for tensor in (x, x, torch.ones(2), torch.eye(2) + 0.2))
    return linalg.StreamedDense(*tensors, evaluate=toys.gaussian, num_outputs=2)


OPERATORS = {
    "Dense": (Square, lambda: linalg.ExactDenseOperator(spd())),
    "DenseBatch": (Square, lambda: linalg.ExactDenseOperator(spd(2, 3))),
    "LowRank": (Square, lambda: linalg.LowRankOperator(leaf(6, 20))),
    "LowRankBatch": (Square, lambda: linalg.LowRankOperator(leaf(3, 6, 20))),
    "NoisyTall": (Square, lambda: noisy(leaf(6, 3))),
    "NoisyTallBatch": (Square, lambda: noisy(leaf(2, 3, 6, 3))),
    "NoisyWide": (Square, lambda: noisy(leaf(6, 9))),
    "NoisyMixed": (Square, lambda: noisy(linalg.MixedFeatures(leaf(3, 2, 2), leaf(2, 2, 2, 1)))),
    "NoisyStreamed": (Square, lambda: noisy(streamed(2, 2))),
    "Sum": (Square, lambda: linalg.ExactDenseOperator(spd()) + linalg.LowRankOperator(leaf(6, 2))),
    "Conditioned": (
        Square,
        lambda: Conditioned(
            linalg.ExactDenseOperator(spd()), linalg.LowRankOperator((torch.rand(6, 2) / 5).requires_grad_())
        ),
    ),
    "StreamedDense": (Square, streamed_dense),
    "Product": (Rectangular, lambda: linalg.low_rank_product(leaf(5, 3), leaf(6, 3))),
    "ProductBatch": (Rectangular, lambda: linalg.low_rank_product(leaf(2, 3, 5, 3), leaf(3, 6, 3))),
    "Mixed": (Rectangular, lambda: linalg.MixedFeatures(leaf(4, 3, 2), leaf(3, 2, 3, 2))),
    "MixedBatch": (Rectangular, lambda: linalg.MixedFeatures(leaf(2, 3, 4, 3, 2), leaf(3, 2, 3, 2))),
    "Streamed": (Rectangular, lambda: streamed(20, 3)),
}

for name, (case, create) in OPERATORS.items():
    members = {"create_linear_op": staticmethod(create), "__module__": __name__}
    globals()[f"Test{name}"] = type(f"Test{name}", (case, unittest.TestCase), members)
