"""examples/distributed.py on two gloo ranks on loopback, against stock GPyTorch in one process."""

import datetime
import gc
import os
import re
import socket
import subprocess
import sys

import gpytorch
import pytest
import torch
import torch.distributed as distributed

from examples import distributed as example
from gpytorch_epgp import EPGPKernel, FieldGP, SEPGPKernel, systems
from gpytorch_epgp.linalg import ShardedMarginalLogLikelihood

STEPS, POINTS, CUT, INDUCING = 4, 60, 23, 8
FINITE = {
    "learned frequencies": lambda: SEPGPKernel(systems.wave(1), 6),
    "learned speed": lambda: EPGPKernel(systems.wave(1, c=1.2), 8, learn="c"),
}
ANY = FINITE | {
    "gaussian moments": lambda: EPGPKernel(systems.wave(1)),
    "circle": lambda: EPGPKernel(systems.helmholtz(2, k=4)),
}


def loopback():
    return {"GLOO_SOCKET_IFNAME": next(name for _, name in socket.if_nameindex() if name[:2] == "lo")}


def data():
    """Sorted along x, so that the shards have different boxes."""
    generator = torch.Generator().manual_seed(0)
    x, new = torch.rand(POINTS, 2, generator=generator), torch.rand(7, 2, generator=generator)
    x = x[x[:, 0].argsort()]
    return x, example.pulses(x) + 0.05 * torch.randn(POINTS, generator=generator), new


def moments(posterior):
    return torch.cat([posterior.mean, posterior.covariance_matrix.flatten()]).detach()


def run_rank(rank, folder):
    os.environ.update(loopback())
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    limit = datetime.timedelta(seconds=120)
    distributed.init_process_group("gloo", (folder / "store").as_uri(), limit, world_size=2, rank=rank)
    x, y, new = data()
    x, y = (x[CUT:], y[CUT:]) if rank else (x[:CUT], y[:CUT])
    results = {}
    for name, make in FINITE.items():
        torch.manual_seed(rank)
        results["exact", name] = moments(example.train_exact(make(), x, y, STEPS).predict(new))
    for name, make in ANY.items():
        torch.manual_seed(rank)
        results["svgp", name] = moments(example.train_svgp(make(), x, y, STEPS, POINTS, INDUCING)(new))
    field = FieldGP(x, y, EPGPKernel(systems.wave(1), 8))
    torch.save(
        moments(ShardedMarginalLogLikelihood(field.likelihood, field).predict(new)),
        folder / f"field{rank}.pt",
    )
    torch.save(results, folder / f"{rank}.pt")
    # Gloo aborts if Python exits before its threads. A wrapper that is not yet collected keeps them alive.
    gc.collect()
    distributed.barrier()
    distributed.destroy_process_group()


def descend(objective, optimisers, x, y):
    for _ in range(STEPS):
        objective.zero_grad()
        (-objective(objective.model(x), y)).backward()
        for optimiser in optimisers:
            optimiser.step()
    return objective.model.eval()


def exact_alone(kernel, x, y):
    model = example.ExactGP(kernel, x, y)
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    return descend(mll, [torch.optim.Adam(mll.parameters(), example.LEARNING_RATE)], x, y)


def svgp_alone(kernel, x, y):
    model = example.SparseGP(kernel, x[torch.linspace(0, POINTS - 1, INDUCING).long()])
    elbo = example.Loss(model, POINTS).elbo
    return descend(elbo, example.svgp_optimisers(elbo), x, y)


def test_two_ranks_equal_one_process(tmp_path):
    torch.multiprocessing.spawn(run_rank, (tmp_path,), nprocs=2)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    assert len(first) == len(FINITE) + len(ANY)
    x, y, new = data()
    whole = FieldGP(x, y, EPGPKernel(systems.wave(1), 8)).eval()
    assert torch.load(tmp_path / "field0.pt") == pytest.approx(moments(whole(new)), abs=1e-9)
    for kind, name in first:
        torch.manual_seed(0)
        kernel = ANY[name]().initialize_from_data(x, y)
        expected = moments((exact_alone if kind == "exact" else svgp_alone)(kernel, x, y)(new))
        assert torch.equal(first[kind, name], second[kind, name]), (kind, name)
        assert first[kind, name] == pytest.approx(expected, abs=1e-7), (kind, name)


def test_runs_under_torchrun():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = f"-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}"
    command = [sys.executable, *launcher.split(), example.__file__, "--points", "1000", "--steps", "60"]
    done = subprocess.run(command, env=os.environ | loopback(), capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    errors = {name: float(error) for name, error in re.findall(r"(\w+) RMSE: (\S+)", done.stdout)}
    assert errors["exact"] < 0.01 and errors["SVGP"] < 0.02  # The noise is 0.05.


def test_says_how_to_start_it(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["distributed.py"])
    with pytest.raises(SystemExit):
        example.main()
    assert "torchrun --nproc-per-node" in capsys.readouterr().err
