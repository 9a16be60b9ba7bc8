"""Streamed operators never form, or keep for the backward pass, more than a chunk."""

import pytest
import torch
from gpytorch.kernels import ScaleKernel
from torch.utils._python_dispatch import TorchDispatchMode

from gpytorch_epgp import linalg
from gpytorch_epgp.linalg import chunks
from tests.linalg import toys
from tests.linalg.toys import Toy


class Footprint(TorchDispatchMode):
    """The entries of the largest tensor made, and of the distinct tensors that autograd saved."""

    def __init__(self):
        super().__init__()
        self.largest, self.saved = 0, {}

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.largest = max(self.largest, result.untyped_storage().nbytes() // 8)
        return result

    def save(self, tensor):
        self.saved[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes() // 8
        return tensor


def assert_small(compute, entries):
    with Footprint() as footprint:
        with torch.autograd.graph.saved_tensors_hooks(footprint.save, lambda tensor: tensor):
            value = compute()
        value.backward()
    assert footprint.largest < entries / 4
    assert sum(footprint.saved.values()) < entries / 2


@pytest.fixture(autouse=True)
def medium_chunks(monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_ENTRIES", 20_000)


@pytest.mark.parametrize("missing", [False, True])
@pytest.mark.parametrize("kind", ["streamed", "streamed_mixed"])
def test_marginal_likelihood(kind, missing):
    kernel, x = ScaleKernel(Toy(kind, 30)) + Toy(kind, 20), torch.rand(4000, 2)
    rows = kernel(x).shape[0]
    index = torch.rand(rows) < 0.8 if missing else slice(None)

    def compute():
        op = kernel(x).evaluate_kernel().add_jitter(0.1).select_rows(index)
        return sum(op.inv_quad_logdet(torch.randn(rows, 1)[index], logdet=True))

    assert_small(compute, rows * 100)


@pytest.mark.parametrize("kind", ["streamed", "streamed_mixed", "streamed_dense", "dense_field"])
def test_predictions_without_no_grad(kind):
    kernel = ScaleKernel(Toy(kind, 50)) + Toy(kind, 50)
    model, x = toys.make_model(kernel, 100).eval(), torch.rand(3000, 2)
    model.train_targets[::7] = torch.nan
    model.prediction_strategy = linalg.ExactPredictionStrategy.from_model(model)

    def compute():
        posterior = model.likelihood(model(x))
        strided = posterior.lazy_covariance_matrix[::3, ::3].diagonal()
        return posterior.mean.sum() + posterior.variance.sum() + strided.sum()

    assert_small(compute, 200 * kernel(x).shape[0])


@pytest.mark.parametrize(("noise", "passes"), [(1e-2, 2), (1e-14, 4)])
def test_passes_over_the_data(noise, passes, monkeypatch):
    model, points, original = toys.make_model("streamed", 3000, noise), [], toys.waves
    monkeypatch.setattr(
        toys, "waves", lambda x, frequencies: points.append(len(x)) or original(x, frequencies)
    )
    toys.mll(model).backward()
    assert sum(points) == passes * 3000


def test_casts_leave_integer_tensors_alone():
    x, order = torch.rand(4, 2), torch.tensor([1, 0])
    stream = linalg.StreamedFeatures(x, order, evaluate=lambda x, order: x[:, order], num_features=2)
    assert torch.equal(stream.to(torch.float32).to_dense(), x.flip(1).float())


def test_shape_errors():
    x = torch.rand(5, 2)
    with pytest.raises(ValueError, match=r"must return shape \(5, 3\)"):
        linalg.StreamedFeatures(x, evaluate=torch.sin, num_features=3).to_dense()
    with pytest.raises(ValueError, match="unbatched"):
        linalg.StreamedFeatures(x[None], evaluate=torch.sin, num_features=2)
    with pytest.raises(ValueError, match="unbatched"):
        linalg.StreamedDense(x[None], x, evaluate=toys.gaussian)
    with pytest.raises(ValueError, match="equally many features"):
        linalg.low_rank_product(x, x.T)
