"""The marginal likelihood and its gradient."""

import gpytorch
import mpmath
import pytest
import torch
from gpytorch.kernels import LinearKernel, RBFKernel, ScaleKernel
from linear_operator import to_dense, to_linear_operator
from linear_operator.operators import DiagLinearOperator
from linear_operator.utils.errors import NanError, NotPSDError

from gpytorch_epgp import linalg
from gpytorch_epgp.linalg import evidence
from tests.linalg import toys
from tests.linalg.toys import Toy, assert_close


def assert_trains(model, tolerance=1e-9, gradient_tolerance=1e-8):
    value, expected = toys.mll(model), toys.dense_mll(model)
    assert_close(value, expected, tolerance)
    assert_close(toys.gradient(value, model), toys.gradient(expected, model), gradient_tolerance)


@pytest.mark.parametrize("rows", [799, 801, 3000])
@pytest.mark.parametrize("kind", ["features", "dense"])
def test_matches_dense_cholesky_at_low_noise(kind, rows):
    model = toys.make_model(ScaleKernel(Toy(kind)), rows, noise=1e-6)
    assert_trains(model, 1e-7, 1e-5)
    with torch.no_grad():
        toys.assert_predicts(model.eval(), torch.rand(20, 2), 1e-5)


@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize("qr", [False, True])
@pytest.mark.parametrize("kind", toys.KINDS)
def test_every_structure(kind, qr, batch, small_chunks, monkeypatch):
    if qr:
        monkeypatch.setattr(evidence, "TRAINING_CONDITION", 0)
    assert_trains(toys.make_model(kind, batch=batch))


COMPOSITES = {
    "scaled sum": lambda: ScaleKernel(Toy("features")) + ScaleKernel(Toy("features")),
    "fields": lambda: ScaleKernel(Toy("mixed")) + Toy("mixed", 3),
    "streamed sum": lambda: ScaleKernel(Toy("streamed")) + Toy("features") + Toy("streamed"),
    "streamed fields": lambda: Toy("mixed") + ScaleKernel(Toy("streamed_mixed")),
    "dense and low rank": lambda: ScaleKernel(Toy("streamed_dense")) + Toy("features"),
    "stock first": lambda: ScaleKernel(RBFKernel()) + Toy("features"),
    "stock last": lambda: Toy("features") + LinearKernel(),
    "stock product": lambda: RBFKernel() * Toy("features"),
    "batched scale": lambda: ScaleKernel(Toy("features"), batch_shape=torch.Size([2])),
    "batched streamed scale": lambda: ScaleKernel(Toy("streamed_mixed"), batch_shape=torch.Size([2])),
}


@pytest.mark.parametrize("name", COMPOSITES)
def test_composites_never_iterate(name, small_chunks):
    model = toys.make_model(COMPOSITES[name](), noise=1e-4)
    with gpytorch.settings.max_cholesky_size(0):
        assert_trains(model)
        model.eval().prediction_strategy = linalg.ExactPredictionStrategy.from_model(model)
        toys.assert_predicts(model, torch.rand(9, 2))


@pytest.mark.parametrize(
    ("name", "root_type"),
    [
        ("scaled sum", torch.Tensor),
        ("batched scale", torch.Tensor),
        ("fields", linalg.MixedFeatures),
        ("streamed sum", linalg.StreamedFeatures),
        ("streamed fields", linalg.StreamedFeatures),
    ],
)
def test_composites_keep_their_structure(name, root_type):
    assert isinstance(COMPOSITES[name]()(torch.rand(9, 2)).evaluate_kernel().root, root_type)


def test_stock_operator_as_first_operand():
    first, second = torch.randn(2, 3, 3)
    stock, exact = to_linear_operator(first), linalg.ExactDenseOperator(second)
    assert_close(torch.add(stock, exact, alpha=2).to_dense(), first + 2 * second)
    assert_close((stock - exact).to_dense(), first - second)
    assert_close((stock @ exact).to_dense(), first @ second)


def test_correlated_multitask_noise():
    likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(3, rank=2)
    model = toys.make_model("mixed", likelihood=likelihood)
    with gpytorch.settings.max_cholesky_size(0):
        assert_trains(model)
        toys.assert_predicts(model.eval(), torch.rand(5, 2))


@pytest.mark.parametrize("qr", [False, True])
@pytest.mark.parametrize("noise", ["by output", "by row", "selected"])
@pytest.mark.parametrize("kind", ["features", "wide", "mixed", "streamed", "streamed_mixed", "dense_field"])
def test_gradients_for_each_row_to_second_order(kind, noise, qr, small_chunks, monkeypatch):
    if qr:
        monkeypatch.setattr(evidence, "TRAINING_CONDITION", 0)
    kernel, x = Toy(kind), torch.rand(30, 2, requires_grad=True)
    rows = 30 * kernel.outputs
    variances = torch.rand(kernel.outputs).repeat(30) if noise == "by output" else torch.rand(rows)
    variances, rhs = (variances + 0.01).requires_grad_(), torch.randn(rows, 2, requires_grad=True)
    index = torch.randperm(rows)[:25] if noise == "selected" else slice(None)
    op = (kernel.forward(x, x) + DiagLinearOperator(variances)).select_rows(index)
    quad, logdet = op.inv_quad_logdet(rhs[index], logdet=True, reduce_inv_quad=False)
    matrix = (toys.matrix(kernel, x, x) + variances.diag())[index][:, index]
    weights, inputs = torch.randn(2), [x, variances, rhs, *kernel.parameters()]
    expected = (rhs[index] * torch.linalg.solve(matrix, rhs[index])).sum(0) @ weights + 3 * matrix.logdet()

    def derivatives(value):
        first = torch.autograd.grad(value, inputs, retain_graph=True)
        again = torch.autograd.grad(value, inputs, create_graph=True)
        return [value, *first, *torch.autograd.grad(sum(g.square().sum() for g in again), inputs)]

    for pair in zip(derivatives(quad @ weights + 3 * logdet), derivatives(expected), strict=True):
        assert_close(*pair)


@pytest.mark.parametrize("noise", [1e-12, 1e-20])
@pytest.mark.parametrize(
    ("kind", "points", "size", "spread"),
    [
        ("features", 24, 3, 3.0),
        ("features", 24, 10, 0.1),
        ("wide", 16, 12, 0.1),
        ("mixed", 8, 3, 3.0),
        ("mixed", 10, 12, 0.01),
        ("streamed", 30, 3, 0.002),
    ],
)
def test_very_low_noise_against_extended_precision(kind, points, size, spread, noise, small_chunks):
    kernel = Toy(kind, size)
    root = kernel.root(spread * torch.rand(points, 2))
    features = to_dense(root).detach()
    y = features @ torch.randn(features.shape[1], 1) + noise**0.5 * torch.randn(len(features), 1)
    log_noise = torch.tensor(noise).log().requires_grad_()
    log_scale = torch.tensor(0.0, requires_grad=True)
    op = (linalg.LowRankOperator(root) * log_scale.exp()).add_diagonal(log_noise.exp())
    quad, logdet = op.inv_quad_logdet(y, logdet=True)
    d_noise, d_scale = torch.autograd.grad(quad + logdet, [log_noise, log_scale])
    with mpmath.workdps(60):
        phi, values = mpmath.matrix(features.tolist()), mpmath.matrix(y.tolist())
        matrix = phi * phi.T + noise * mpmath.eye(len(y))
        inverse = matrix**-1
        solved = inverse * values
        true_quad, true_logdet = (values.T * solved)[0], mpmath.log(mpmath.det(matrix))
        true_noise = noise * (sum(inverse[i, i] for i in range(len(y))) - (solved.T * solved)[0])
        expected = [true_quad, true_logdet, true_noise, len(y) - true_quad - true_noise]
    actual = [value.item() for value in (quad, logdet, d_noise, d_scale)]
    assert actual[:3] == pytest.approx([float(value) for value in expected[:3]], abs=2e-4)
    assert actual[3] == pytest.approx(float(expected[3]), abs=2e-4 if noise > 1e-16 else 0.05)


def test_mixed_features_are_not_formed(monkeypatch):
    model, formed = toys.make_model("mixed", points=200), []
    original = linalg.MixedFeatures.to_dense
    monkeypatch.setattr(
        linalg.MixedFeatures, "to_dense", lambda op: formed.append(op.shape[0]) or original(op)
    )
    toys.mll(model).backward()
    assert max(formed) == 30  # the basis's 10 x 10 Gram matrix, by 3 outputs


@pytest.mark.parametrize("kind", ["features", "wide", "mixed", "streamed", "dense"])
def test_float32(kind):
    model = toys.make_model(kind).float()
    value, mean = toys.mll(model), model.eval()(torch.ones(1, 2).float() / 2).mean
    gradient = toys.gradient(value, model)
    assert value.dtype == mean.dtype == gradient.dtype == torch.float32
    toys.assert_predicts(model.double(), torch.rand(4, 2))
    assert_close(mean.double(), model(torch.ones(1, 2) / 2).mean, 1e-4)
    assert_close(gradient.double(), toys.gradient(toys.dense_mll(model), model), 1e-3)


def test_failures_name_their_cause():
    ones = torch.ones(5, 5)
    with pytest.raises(NotPSDError, match="noise is too low.*Raise the noise"):
        linalg.ExactDenseOperator(ones).add_jitter(1e-20).logdet()
    with pytest.raises(NotPSDError, match="Use float64"):
        linalg.ExactDenseOperator(ones.float()).add_jitter(1e-9).logdet()
    with pytest.raises(NotPSDError, match="2 features is singular on 5 rows"):
        linalg.LowRankOperator(ones[:, :2]).solve(ones)
    for op in (linalg.LowRankOperator(ones * torch.nan), linalg.ExactDenseOperator(ones * torch.nan)):
        with pytest.raises(NanError, match="NaN or infinite"):
            op.add_jitter(1.0).logdet()


@pytest.mark.parametrize("rows", [3, 8])
@pytest.mark.parametrize("form", ["dense", "low rank", "tiny noise"])
def test_roots_of_singular_matrices(form, rows):
    base = torch.randn(rows, 2, requires_grad=True)
    root = base.repeat(1, 2)
    matrix = root @ root.T
    op = linalg.ExactDenseOperator(matrix) if form == "dense" else linalg.LowRankOperator(root)
    op = op.add_jitter(1e-20) if form == "tiny noise" else op
    lower = op.root_decomposition().root.to_dense()
    assert_close(lower.tril() @ lower.tril().T, matrix)
    expected = torch.autograd.grad(matrix.sum(), base, retain_graph=True)[0]
    assert_close(torch.autograd.grad((lower @ lower.T).sum(), base)[0], expected, 1e-5)
    assert_close(op.zero_mean_mvn_samples(20_000).T.cov(), matrix, 0.05)


@pytest.mark.parametrize("kind", toys.KINDS)
def test_slices_and_repeats(kind, small_chunks):
    kernel, x = Toy(kind), torch.rand(12, 2)
    op = kernel.forward(x, x).add_jitter(0.1)
    matrix = toys.matrix(kernel, x, x) + 0.1 * torch.eye(op.shape[0])
    mask, twice = torch.rand(len(matrix)) < 0.7, torch.tensor([4, 1, 1, -1])
    for index in (mask, twice, slice(1, None, 3), slice(3, 9)):
        assert_close(op.select_rows(index).to_dense(), matrix[index][:, index])
        assert_close(op.select_rows(index).diagonal(), matrix.diagonal()[index])
    assert_close(op[1:6, 3:8].diagonal(), matrix[1:6, 3:8].diagonal())
    with gpytorch.settings.max_cholesky_size(0):
        assert_close(op.repeat(2, 1, 1).repeat(3, 2, 1, 1).logdet(), matrix.logdet().expand(3, 4))
