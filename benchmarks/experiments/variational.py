"""GPyTorch's stock SVGP loop in float32, with nothing but the kernel swapped."""

import math
import statistics
import time
from collections.abc import Callable, Iterator

import gpytorch
import torch
from gpytorch.kernels import Kernel, RBFKernel, ScaleKernel
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from gpytorch_epgp import EPGPKernel, MeasureKernel, SEPGPKernel
from gpytorch_epgp.spectral.features import OutOfRangeError

from ..harness import Settings, Table
from .maps import Mapped, cases

_ROWS, _BATCH, _NOISE, _STEPS = 8192, 512, 0.05, 400
_KERNELS = (EPGPKernel, SEPGPKernel, MeasureKernel)


class StockSVGP(gpytorch.models.ApproximateGP):
    """The model of GPyTorch's tutorial, with its loop."""

    def __init__(self, kernel: Kernel, x: Tensor, y: Tensor, inducing: int) -> None:
        distribution = gpytorch.variational.CholeskyVariationalDistribution(inducing)
        super().__init__(gpytorch.variational.VariationalStrategy(self, x[:inducing].clone(), distribution))
        self.covar_module, self.likelihood = kernel, gpytorch.likelihoods.GaussianLikelihood()
        self.data = x, y
        self.float()

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.covar_module(x))

    def steps(self) -> Iterator[float]:
        """Train, and give the CPU time of each step."""
        x, y = self.data
        elbo = gpytorch.mlls.VariationalELBO(self.likelihood, self, len(y))
        optimiser = torch.optim.Adam(self.parameters(), lr=0.03)
        while True:
            start, rows = time.process_time(), torch.randint(len(y), (_BATCH,))
            optimiser.zero_grad()
            (-elbo(self.train()(x[rows]), y[rows])).backward()
            optimiser.step()
            yield time.process_time() - start

    @torch.no_grad()
    def error(self, x: Tensor, truth: Tensor) -> float:
        return float((self.eval()(x).mean - truth).square().mean().sqrt())


def _sample(case: Mapped, count: int) -> tuple[Tensor, Tensor]:
    """Inputs and true values. A vector field gives one component in each row, named by a last column."""
    x = torch.rand(count, len(case.system.coords), dtype=torch.float32)
    values = torch.as_tensor(case.truth(*x.double().numpy().T)).float()
    if values.dim() == 1:
        return x, values
    index = torch.randint(values.shape[1], (count, 1))
    return torch.cat([x, index], -1), values.gather(1, index)[:, 0]


def models(case: Mapped, inducing: int, is_initialised: bool = True) -> list[StockSVGP]:
    """That with `RBFKernel`, and then one for each of ours."""
    x, y = _sample(case, _ROWS)
    y, is_indexed = y + _NOISE * torch.randn_like(y), x.shape[1] > len(case.system.coords)
    kernels = [kind(case.system, indexed=is_indexed).float() for kind in _KERNELS]
    kernels = [each.initialize_from_data(x, y) if is_initialised else each for each in kernels]
    return [StockSVGP(each, x, y, inducing) for each in (ScaleKernel(RBFKernel(x.shape[1])), *kernels)]


def _race(model: StockSVGP, steps: int, error: Callable[[StockSVGP], float]) -> list[tuple[float, float]]:
    """The CPU time so far and the error, after every twentieth of the steps. It is infinite on failure."""
    times, record = model.steps(), [(0.0, math.inf)]
    try:
        for _ in range(min(steps, 20)):
            spent = sum(next(times) for _ in range(max(steps // 20, 1)))
            record.append((record[-1][0] + spent, error(model)))
    except (NanError, NotPSDError, OutOfRangeError):
        return [(0.0, math.inf)]
    return record


def _convex_cases(settings: Settings) -> list[tuple[str, Mapped]]:
    return list(settings.some([each for each in cases().items() if each[1].system.region is None]))


def svgp_step(settings: Settings) -> Iterator[Table]:
    names = [kind.__name__ for kind in _KERNELS]
    table = Table("A step's CPU time over that with `RBFKernel`.", ["field", "inducing", "RBF: ms", *names])
    for name, case in _convex_cases(settings):
        for inducing in settings.some((128, 512)):
            # Taking turns lets a change in the machine's speed fall on all alike.
            turns = zip(*(model.steps() for model in models(case, inducing)), strict=True)
            rounds = [next(turns) for _ in range(2 if settings.quick else 15)]
            rbf, *ours = map(statistics.median, zip(*rounds[1:], strict=True))
            table.add(name, inducing, 1e3 * rbf, *(each / rbf for each in ours))
    yield table


def svgp_error(settings: Settings) -> Iterator[Table]:
    table = Table(
        f"The error after {_STEPS} steps over RBF's, and the time to reach its error over its time.",
        ["field", "initialised", "RBF: error", *(kind.__name__ for kind in _KERNELS)],
    )
    for name, case in _convex_cases(settings):
        test = _sample(case, 1000)
        for is_initialised in settings.some((True, False)):
            (*_, (budget, goal)), *records = (
                _race(model, 2 if settings.quick else _STEPS, lambda each, test=test: each.error(*test))
                for model in models(case, 128, is_initialised)
            )
            reached = [next((f"{t / budget:.2f}" for t, e in own if e <= goal), "never") for own in records]
            cells = [f"{own[-1][1] / goal:.2f} ({when})" for own, when in zip(records, reached, strict=True)]
            table.add(name, "yes" if is_initialised else "no", goal, *cells)
    yield table
