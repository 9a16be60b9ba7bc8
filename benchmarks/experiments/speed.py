"""From equation to kernel, and one training step in a plain GPyTorch loop."""

import json
import statistics
from collections.abc import Callable, Iterator
from pathlib import Path

import gpytorch
import torch
from sympy.core.cache import clear_cache

from gpytorch_epgp import EPGPKernel, PDESystem, SEPGPKernel

from .. import problems
from ..baselines import LiteralEPGP
from ..harness import Settings, Table, system_of, timed
from ..problems import Problem

CORPUS = Path(__file__).parents[2] / "tests" / "data" / "pde_corpus.json"


def solver(settings: Settings) -> Iterator[Table]:
    table = Table(
        "From typed equations to an `EPGPKernel`, on the corpus.",
        ["systems", "median s", "worst s", "worst system"],
    )
    seconds = {}
    for case in settings.some(json.loads(CORPUS.read_text())):

        def build(case: dict = case) -> object:
            system = PDESystem(case["equations"], case["coords"], case["fields"])
            return system.components and EPGPKernel(system)

        clear_cache()
        seconds[case["name"]] = timed(build)[1]
    slowest = max(seconds, key=lambda name: seconds[name])
    table.add(len(seconds), statistics.median(seconds.values()), seconds[slowest], slowest)
    yield table


class PlainGP(gpytorch.models.ExactGP):
    """The model of GPyTorch's tutorials, with a zero mean."""

    def __init__(self, x: torch.Tensor, y: torch.Tensor, kernel: gpytorch.kernels.Kernel) -> None:
        likelihoods = gpytorch.likelihoods
        likelihood = (
            likelihoods.GaussianLikelihood()
            if y.dim() == 1
            else likelihoods.MultitaskGaussianLikelihood(y.shape[1])
        )
        super().__init__(x, y, likelihood)
        self.covar_module = kernel

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        mean, normals = x.new_zeros(len(x), *self.train_targets.shape[1:]), gpytorch.distributions
        normal = normals.MultivariateNormal if mean.dim() == 1 else normals.MultitaskMultivariateNormal
        return normal(mean, self.covar_module(x))


def plain_step(x: torch.Tensor, y: torch.Tensor, kernel: gpytorch.kernels.Kernel) -> Callable[[], None]:
    model = PlainGP(x, y, kernel)
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimiser = torch.optim.Adam(model.parameters(), lr=0.01)

    def step() -> None:
        optimiser.zero_grad()
        (-mll(model(x), y)).backward()
        optimiser.step()

    return step


def _rff_step(problem: Problem, features: int) -> Callable[[], None]:
    """`RFFKernel` on as many rows and real features as the problem's kernel has."""
    x = problem.x.repeat_interleave(problem.y[0].numel(), 0)
    return plain_step(x, problem.y.flatten(), gpytorch.kernels.RFFKernel(features // 2, num_dims=x.shape[1]))


def step(settings: Settings) -> Iterator[Table]:
    table = Table(
        "One step of `SEPGPKernel` in a plain GPyTorch loop, at equal counts of real features: median ms.",
        [
            "problem",
            "points",
            "real features",
            "ours",
            "literal",
            "authors' code",
            "times faster than literal",
            "`RFFKernel`",
        ],
    )
    cases = [
        (problems.wave_table, 2048, 128, 37),
        (problems.wave_table, 128, 1000, 363),
        (problems.maxwell_plane_waves, 1000, 384, 1014),
    ]
    for make, count, frequencies, authors in settings.some(cases):
        problem, features = make(count), 2 * frequencies
        each = SEPGPKernel(system_of(problem), 1).features(problem.x[:1]).shape[1]
        steps = [
            plain_step(problem.x, problem.y, SEPGPKernel(system_of(problem), features // each)),
            LiteralEPGP(problem, num_frequencies=frequencies).step,
            _rff_step(problem, features),
        ]
        # Taking turns lets a change in the machine's speed fall on all three alike.
        rounds = [[1e3 * timed(work)[1] for work in steps] for _ in range(2 if settings.quick else 25)]
        ours, literal, rff = map(statistics.median, zip(*rounds[1:], strict=True))
        table.add(problem.name, count, features, ours, literal, authors, literal / ours, rff)
    yield table
