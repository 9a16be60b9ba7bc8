"""Train on data that is split across processes: an exact model, then an SVGP.

    torchrun --nproc-per-node 2 examples/distributed.py

Each rank measures two crossing pulses on its own stretch of a string, and no rank ever holds all the data.
"""

import argparse
import gc

import gpytorch
import torch
import torch.distributed as distributed
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.variational import NaturalVariationalDistribution, VariationalStrategy
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from gpytorch_epgp import EPGPKernel, SEPGPKernel, systems
from gpytorch_epgp.linalg import ShardedMarginalLogLikelihood

LEARNING_RATE = 0.05
SAMPLE_PER_RANK = 500


def pulses(points: Tensor) -> Tensor:
    x, t = points.unbind(-1)
    return torch.exp(-4 * (x - t + 0.5) ** 2) - 0.5 * torch.exp(-6 * (x + t - 0.5) ** 2)


def load_shard(count: int) -> tuple[Tensor, Tensor]:
    """This rank's noisy measurements. Together the ranks cover -1 < x < 1 and 0 < t < 1."""
    points = torch.rand(count, 2, dtype=torch.float64)
    points[:, 0] = 2 * (points[:, 0] + distributed.get_rank()) / distributed.get_world_size() - 1
    return points, pulses(points) + 0.05 * torch.randn_like(points[:, 0])


def pooled_sample(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """A few rows of every shard. One shard alone would give the kernel too small a box."""
    rows = torch.linspace(0, len(x) - 1, min(len(x), SAMPLE_PER_RANK)).round().long()
    parts: list = [None] * distributed.get_world_size()
    distributed.all_gather_object(parts, (x[rows].cpu(), y[rows].cpu()))
    return torch.cat([part[0] for part in parts]).to(x), torch.cat([part[1] for part in parts]).to(y)


class ExactGP(gpytorch.models.ExactGP):
    def __init__(self, kernel: Kernel, x: Tensor, y: Tensor) -> None:
        super().__init__(x, y, GaussianLikelihood().initialize(noise=0.01))
        self.covar_module = kernel

    def forward(self, x: Tensor) -> MultivariateNormal:
        return MultivariateNormal(x.new_zeros(x.shape[:-1]), self.covar_module(x))


def train_exact(kernel: Kernel, x: Tensor, y: Tensor, steps: int) -> ShardedMarginalLogLikelihood:
    """Train a low-rank kernel on all shards. The result's `predict` gives the posterior of all the data."""
    model = ExactGP(kernel, x, y).to(x)
    kernel.initialize_from_data(*pooled_sample(x, y))
    # Starting frequencies are random. Each tensor keeps its dtype: integer buffers hold float64 bits.
    for tensor in model.state_dict().values():
        distributed.broadcast(tensor, src=0)

    mll = ShardedMarginalLogLikelihood(model.likelihood, model)
    optimiser = torch.optim.Adam(model.parameters(), LEARNING_RATE)
    for _ in range(steps):
        optimiser.zero_grad()
        (-mll(model(x), y)).backward()
        mll.reduce_gradients()
        optimiser.step()
    return mll


class SparseGP(gpytorch.models.ApproximateGP):
    def __init__(self, kernel: Kernel, inducing_points: Tensor) -> None:
        # By default the first call adds random noise to this mean, which would differ from rank to rank.
        belief = NaturalVariationalDistribution(len(inducing_points), mean_init_std=0)
        super().__init__(VariationalStrategy(self, inducing_points, belief))
        self.covar_module = kernel

    def forward(self, x: Tensor) -> MultivariateNormal:
        return MultivariateNormal(x.new_zeros(x.shape[:-1]), self.covar_module(x))


class Loss(torch.nn.Module):
    """The model and its likelihood in one module, so that the gradients of both are averaged."""

    def __init__(self, model: SparseGP, num_data: int) -> None:
        super().__init__()
        likelihood = GaussianLikelihood().initialize(noise=0.01)
        self.elbo = gpytorch.mlls.VariationalELBO(likelihood, model, num_data)

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return -self.elbo(self.elbo.model(x), y)


def svgp_optimisers(elbo: gpytorch.mlls.VariationalELBO) -> list[torch.optim.Optimizer]:
    """Natural gradients for the variational distribution, which Adam is slow to fit at low noise."""
    return [
        gpytorch.optim.NGD(elbo.model.variational_parameters(), elbo.num_data, lr=0.1),
        torch.optim.Adam(elbo.hyperparameters(), LEARNING_RATE / 5),
    ]


def train_svgp(
    kernel: Kernel, x: Tensor, y: Tensor, steps: int, batch_size: int = 256, num_inducing: int = 32
) -> SparseGP:
    """Train any kernel on minibatches of all shards."""
    sample_x, sample_y = pooled_sample(x, y)
    kernel.to(x).initialize_from_data(sample_x, sample_y)
    model = SparseGP(kernel, sample_x[torch.linspace(0, len(sample_x) - 1, num_inducing).long()])
    total = torch.tensor(len(x), device=x.device)
    distributed.all_reduce(total)
    # Ranks' gradients are averaged, so a larger shard has to count for more.
    weight = distributed.get_world_size() * len(x) / int(total)

    # The wrapper copies rank 0's state to all ranks.
    loss = DistributedDataParallel(Loss(model, int(total)).to(x))
    optimisers = svgp_optimisers(loss.module.elbo)
    for _ in range(steps):
        batch = torch.randperm(len(x))[:batch_size]
        loss.zero_grad()
        (weight * loss(x[batch], y[batch])).backward()
        for optimiser in optimisers:
            optimiser.step()
    return model.eval()


def main() -> None:
    parser = argparse.ArgumentParser(description="Train on shards. Start this script with torchrun.")
    parser.add_argument("--points", type=int, default=10_000, help="measurements on each rank")
    parser.add_argument("--steps", type=int, default=100, help="optimiser steps for each model")
    arguments = parser.parse_args()
    if not distributed.is_torchelastic_launched():
        parser.error("start it with: torchrun --nproc-per-node 2 examples/distributed.py")

    distributed.init_process_group("gloo")
    torch.manual_seed(distributed.get_rank())
    x, y = load_shard(arguments.points)
    exact = train_exact(SEPGPKernel(systems.wave(1), num_frequencies=16), x, y, arguments.steps)
    svgp = train_svgp(EPGPKernel(systems.wave(1)), x, y, arguments.steps)

    grid = torch.cartesian_prod(torch.linspace(-1, 1, 40), torch.linspace(0, 1, 20)).to(x)
    with torch.no_grad():
        means = {"exact": exact.predict(grid).mean, "SVGP": svgp(grid).mean}  # Every rank must call predict.
    if distributed.get_rank() == 0:
        for name, mean in means.items():
            print(f"{name} RMSE: {(mean - pulses(grid)).square().mean().sqrt():.1e}")
    # Gloo aborts if Python exits before its threads. A wrapper that is not yet collected keeps them alive.
    gc.collect()
    distributed.barrier()
    distributed.destroy_process_group()


if __name__ == "__main__":
    main()
