"""Two gloo ranks on loopback against one process."""

import datetime
import os
import socket

import gpytorch
import pytest
import torch
import torch.distributed as distributed

from gpytorch_epgp.linalg import ShardedMarginalLogLikelihood, chunks
from tests.linalg import toys

# Kind, noise, and the points that rank 0 holds out of 40. The lowest noise takes the QR path.
CASES = [
    ("features", 1e-2, 3),
    ("wide", 1e-2, 15),
    ("mixed", 1e-4, 15),
    ("streamed", 1e-13, 25),
    ("wide", 1e-13, 9),
]


def build(kind, noise, points=slice(None)):
    torch.manual_seed(0)
    model = toys.make_model(kind, 40, noise)
    model.register_prior("offset_prior", gpytorch.priors.NormalPrior(1.0, 0.1), "offset")
    model.set_train_data(model.train_inputs[0][points], model.train_targets[points], strict=False)
    return model, torch.rand(7, 2)


def run_rank(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = next(name for _, name in socket.if_nameindex() if name[:2] == "lo")
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    chunks.CHUNK_ENTRIES = 100
    limit = datetime.timedelta(seconds=60)
    distributed.init_process_group("gloo", (folder / "store").as_uri(), limit, world_size=2, rank=rank)
    results = []
    for kind, noise, cut in CASES:
        model, x = build(kind, noise, slice(cut, None) if rank else slice(cut))
        mll = ShardedMarginalLogLikelihood(model.likelihood, model)
        value = mll(model(*model.train_inputs), model.train_targets)
        value.backward()
        mll.reduce_gradients()
        posterior = mll.predict(x)
        assert model.training and model.prediction_strategy is None
        gradient = torch.cat([parameter.grad.flatten() for parameter in model.parameters()])
        results.append([value, gradient, posterior.mean, posterior.covariance_matrix])
    model.offset.data += rank
    with pytest.raises(RuntimeError, match="models differ"):
        mll(model(*model.train_inputs), model.train_targets)
    torch.save(results, folder / f"{rank}.pt")
    distributed.barrier()  # Gloo aborts if Python exits while its threads still hold tensors.
    distributed.destroy_process_group()


def test_two_ranks_equal_one_process(tmp_path):
    torch.multiprocessing.spawn(run_rank, (tmp_path,), nprocs=2)
    ranks = [torch.load(tmp_path / f"{rank}.pt") for rank in range(2)]
    for (kind, noise, _), first, second in zip(CASES, *ranks, strict=True):
        model, x = build(kind, noise)
        value, posterior = toys.mll(model), model.eval()(x)
        expected = [value, toys.gradient(value, model), posterior.mean, posterior.covariance_matrix]
        for one, two, reference in zip(first, second, expected, strict=True):
            assert torch.equal(one, two)
            toys.assert_close(one, reference, 1e-9 if noise > 1e-6 else 1e-4)


def test_needs_a_process_group():
    model = toys.make_model("features")
    with pytest.raises(RuntimeError, match="init_process_group"):
        ShardedMarginalLogLikelihood(model.likelihood, model)
