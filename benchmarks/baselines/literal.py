"""(S-)EPGP as Härkönen, Lange-Hegermann and Raiță (ICML 2023) state it, with none of our changes."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from benchmarks.problems import Problem

from .base import PREDICTION_CHUNK, Baseline
from .varieties import maxwell_multipliers, variety_of

KINDS = ("complex", "imaginary", "vanilla", "length_scale")


@dataclass(frozen=True)
class Recipe:
    """Starting values and Adam schedule. The defaults are those of the paper's wave table.

    Attributes:
        kind: What is learned besides the noise: ``"complex"`` or ``"imaginary"`` frequencies with their
            weights, the measure's ``"length_scale"``, or nothing (``"vanilla"``).
        num_frequencies: The total over all multipliers and varieties.
        variance: Of the starting frequencies.
        noise: The starting noise variance.
        restart_every: Period of the cosine annealing, or None for constant learning rates.
        factor_data: Factor the data's covariance when it is the smaller matrix.
    """

    kind: str = "imaginary"
    num_frequencies: int = 128
    variance: float = 2.0
    noise: float = 1e-4
    steps: int = 3000
    frequency_lr: float = 0.1
    weight_lr: float = 1e-3
    noise_lr: float = 1e-3
    scale_lr: float = 1e-2
    restart_every: int | None = 500
    factor_data: bool = False


_CONSTANT_RATES = Recipe(variance=1.0, frequency_lr=1e-2, weight_lr=1e-2, noise_lr=1e-2, restart_every=None)
_MEMBRANE = replace(_CONSTANT_RATES, num_frequencies=16, steps=10_000, frequency_lr=0.1, weight_lr=0.1)
# The paper leaves open Maxwell's starting noise and how heat's noise is set. It has no experiment on
# Helmholtz or 3-D Laplace. Those settings are ours.
_RECIPES = {
    "wave": Recipe(),
    "maxwell": replace(_CONSTANT_RATES, num_frequencies=96, steps=10_000),
    "laplace_2d": replace(_CONSTANT_RATES, kind="complex", num_frequencies=16, noise=1e-5),
    "laplace_3d": _CONSTANT_RATES,
    "helmholtz": _CONSTANT_RATES,
    "heat": replace(
        _CONSTANT_RATES, kind="vanilla", num_frequencies=10_000, steps=150, noise_lr=0.1, factor_data=True
    ),
}


class LiteralEPGP(Baseline):
    """Complex features averaged over each fibre, trained by Adam with autograd through a Cholesky factor.

    Averaging makes every scalar feature even in the solved coordinate: time for waves, and z for Helmholtz
    and 3-D Laplace. If a factorisation fails, the last good parameters are kept and ``stopped`` says so.

    Args:
        problem: A wave, Maxwell, Laplace, Helmholtz or heat problem. Its parameters are taken as known.
        seed: Seeds the starting frequencies.
        tie_branches: False departs from the paper by giving each branch of a fibre its own weight.
        **options: Fields of `Recipe`, replacing the paper's settings for this problem.
    """

    def __init__(self, problem: Problem, *, seed: int = 0, tie_branches: bool = True, **options: Any) -> None:
        self.variety = variety_of(problem)
        self.tie_branches = tie_branches
        recipe = _MEMBRANE if problem.name == "membrane" else _RECIPES[self.variety.family]
        self.recipe = recipe = replace(recipe, **options)
        if recipe.kind not in KINDS:
            raise ValueError(f"kind must be one of {KINDS}, got {recipe.kind!r}.")
        if self.variety.family == "maxwell" and recipe.num_frequencies % 6:
            raise ValueError("Maxwell has six multipliers, so num_frequencies must be a multiple of 6.")
        super().__init__(problem, recipe.steps)

        self.targets = problem.y.reshape(-1, 1).to(torch.complex128)
        self.frequencies = self._draw_frequencies(seed)
        self.log_scale = problem.x.new_zeros(())
        self.log_noise = problem.x.new_tensor(math.log(recipe.noise))
        size = len(self.features(problem.x[:1]))
        self.log_weights = problem.x.new_full((size,), -math.log(size))

        rates = [(self.log_noise, recipe.noise_lr)]
        if recipe.kind in ("complex", "imaginary"):
            rates += [(self.frequencies, recipe.frequency_lr), (self.log_weights, recipe.weight_lr)]
        if recipe.kind == "length_scale":
            rates += [(self.log_scale, recipe.scale_lr)]
        self._learned = [tensor.requires_grad_() for tensor, _ in rates]
        self._last_good = [tensor.detach().clone() for tensor in self._learned]
        self._optimizer = torch.optim.Adam([{"params": [tensor], "lr": rate} for tensor, rate in rates])
        self._scheduler = None
        if recipe.restart_every:
            schedule = torch.optim.lr_scheduler.CosineAnnealingWarmRestarts
            self._scheduler = schedule(self._optimizer, recipe.restart_every)

    def _draw_frequencies(self, seed: int) -> Tensor:
        shape = (self.recipe.num_frequencies, self.problem.x.shape[1] - 1)
        dtype = torch.complex128 if self.recipe.kind == "complex" else torch.float64
        draws = torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))
        draws = draws * math.sqrt(self.recipe.variance)
        if self.variety.family == "helmholtz":
            # Start with propagating waves: evanescent ones overflow over many wavelengths.
            return draws / (1 + draws.abs().square().sum(-1, keepdim=True)).sqrt()
        return draws

    def features(self, x: Tensor) -> Tensor:
        """The complex ``features x (points * fields)`` matrix Phi."""
        unit = self.problem.params["k"] if self.variety.family == "helmholtz" else 1.0
        free = self.frequencies * (unit * torch.exp(self.log_scale / 2))
        w = self.variety.fibre(free.to(torch.complex128))
        waves = torch.exp((1j * w) @ x.T.to(w.dtype))
        if self.variety.family == "maxwell":
            waves = (waves[..., None] * maxwell_multipliers(w)[:, :, None]).flatten(2)
        return waves.mean(0) if self.tie_branches else waves.flatten(0, 1)

    def _factor(self) -> tuple[Tensor, Tensor, bool]:
        """Phi, a Cholesky factor, and whether that is of the data's covariance or of the paper's A."""
        phi = self.features(self.problem.x)
        of_data = self.recipe.factor_data and phi.shape[1] < phi.shape[0]
        if of_data:
            gram = phi.mH @ (self.log_weights.exp()[:, None] * phi)
            diagonal = self.log_noise.exp().expand(len(gram))
        else:
            gram, diagonal = phi @ phi.mH, torch.exp(self.log_noise - self.log_weights)
        return phi, torch.linalg.cholesky(gram + diagonal.diag()), of_data

    def loss(self) -> Tensor:
        """The negative log marginal likelihood, up to a constant."""
        phi, factor, of_data = self._factor()
        right = self.targets if of_data else phi @ self.targets
        explained = torch.linalg.solve_triangular(factor, right, upper=False).abs().square().sum()
        log_determinant = 2 * factor.diagonal().real.log().sum()
        if of_data:
            return (explained + log_determinant) / 2
        misfit = (self.problem.y.square().sum() - explained) / self.log_noise.exp()
        log_determinant += (phi.shape[1] - phi.shape[0]) * self.log_noise + self.log_weights.sum()
        return (misfit + log_determinant) / 2

    def _step(self) -> float:
        self._optimizer.zero_grad()
        try:
            loss = self.loss()
        except torch.linalg.LinAlgError:
            self._fall_back()
            return math.nan
        self._last_good = [tensor.detach().clone() for tensor in self._learned]
        loss.backward()
        self._optimizer.step()
        if self._scheduler:
            self._scheduler.step()
        return loss.item()

    def _fall_back(self) -> None:
        self.stopped = f"the Cholesky factorisation failed after {self.steps_taken} steps"
        for tensor, good in zip(self._learned, self._last_good, strict=True):
            tensor.detach().copy_(good)

    def _predict(self, x: Tensor) -> Tensor:
        try:
            phi, factor, of_data = self._factor()
        except torch.linalg.LinAlgError:
            self._fall_back()
            phi, factor, of_data = self._factor()
        if of_data:
            weights = self.log_weights.exp()[:, None] * (phi @ torch.cholesky_solve(self.targets, factor))
        else:
            weights = torch.cholesky_solve(phi @ self.targets, factor)
        return torch.cat([(self.features(chunk).mH @ weights).real for chunk in x.split(PREDICTION_CHUNK)])
