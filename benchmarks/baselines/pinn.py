"""A physics-informed neural network, with the architectures and schedules of the EPGP paper."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from benchmarks.problems import Problem

from .base import PREDICTION_CHUNK, Baseline
from .residuals import Residuals


@dataclass(frozen=True)
class Recipe:
    """Hidden layers, loss and schedule. The defaults are the paper's for Maxwell."""

    depth: int = 5
    width: int = 100
    collocation_points: int = 500
    data_weight: float = 1.0
    lr: float = 1e-3
    adam_steps: int = 9000
    lbfgs_steps: int = 1000


_HEAT = Recipe(collocation_points=100, lr=1e-4, adam_steps=10_000, lbfgs_steps=0)
_WAVE = Recipe(depth=7, data_weight=1000.0, lr=1e-4, adam_steps=3000, lbfgs_steps=0)
_RECIPES = {
    "heat_1d_initial": _HEAT,
    "heat_1d_scattered": _HEAT,
    "wave_table": _WAVE,
    "membrane": replace(_WAVE, depth=15, width=200, adam_steps=200_000),
}


class PINN(Baseline):
    """A tanh network fitted to the data and to the equations at uniform points of the problem's box.

    Adam draws new collocation points at each step; L-BFGS keeps the last ones. Inputs and outputs are in
    the problem's own units, as in the paper, so they should be of order one.

    Args:
        problem: Any problem. Its parameters are taken as known.
        seed: Seeds the weights and the collocation points.
        **options: Fields of `Recipe`, replacing the paper's settings for this problem.
    """

    def __init__(self, problem: Problem, *, seed: int = 0, **options: Any) -> None:
        self.recipe = recipe = replace(_RECIPES.get(problem.name, Recipe()), **options)
        super().__init__(problem, recipe.adam_steps + recipe.lbfgs_steps)
        sizes = [problem.x.shape[1], *[recipe.width] * recipe.depth, len(problem.fields.split())]
        layers: list[nn.Module] = []
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            for inputs, outputs in pairwise(sizes):
                layers += [nn.Linear(inputs, outputs, dtype=torch.float64), nn.Tanh()]
        self.network = nn.Sequential(*layers[:-1])
        self._residuals = Residuals(problem)
        self._low, self._high = torch.cat([problem.x, problem.x_test]).aminmax(dim=0)
        self._generator = torch.Generator().manual_seed(seed)
        self._collocation = self._draw_collocation()
        self._adam = torch.optim.Adam(self.network.parameters(), lr=recipe.lr)
        self._lbfgs = torch.optim.LBFGS(
            self.network.parameters(), max_iter=1, max_eval=25, line_search_fn="strong_wolfe"
        )

    def _draw_collocation(self) -> Tensor:
        shape = (self.recipe.collocation_points, len(self._low))
        uniform = torch.rand(shape, generator=self._generator, dtype=torch.float64)
        return self._low + (self._high - self._low) * uniform

    def _loss_with_gradients(self) -> float:
        self.network.zero_grad()
        misfit = self.network(self.problem.x).reshape_as(self.problem.y) - self.problem.y
        residuals = self._residuals(self.network, self._collocation)
        loss = self.recipe.data_weight * misfit.square().mean() + residuals.square().mean()
        loss.backward(inputs=list(self.network.parameters()))
        return loss.item()

    def _step(self) -> float:
        if self.recipe.lbfgs_steps and self.steps_taken >= self.recipe.adam_steps:
            return self._lbfgs.step(self._loss_with_gradients)
        self._collocation = self._draw_collocation()
        return self._adam.step(self._loss_with_gradients)

    def _predict(self, x: Tensor) -> Tensor:
        return torch.cat([self.network(chunk) for chunk in x.split(PREDICTION_CHUNK)])
