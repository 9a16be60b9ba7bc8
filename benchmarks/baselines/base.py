"""The interface that the baselines share."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from benchmarks.problems import Problem

PREDICTION_CHUNK = 1024


class Baseline(ABC):
    """A model of one problem, trained a step at a time.

    Attributes:
        total_steps: The length of the full training schedule.
        steps_taken: How many steps have run.
        stopped: Why training ended early, or None.

    Example:
        >>> model = RBFGP(problem).train()
        >>> error = model.predict(problem.x_test) - problem.y_test
    """

    def __init__(self, problem: Problem, total_steps: int) -> None:
        self.problem = problem
        self.total_steps = total_steps
        self.steps_taken = 0
        self.stopped: str | None = None

    def step(self) -> float:
        """Takes one training step and returns the loss at its start."""
        loss = self._step()
        self.steps_taken += 1
        return loss

    def train(self, steps: int | None = None) -> "Baseline":
        """Takes ``steps`` more steps, by default the rest of the schedule, unless training stops first."""
        for _ in range(self.total_steps - self.steps_taken if steps is None else steps):
            if self.stopped:
                break
            self.step()
        return self

    @torch.no_grad()
    def predict(self, x: Tensor) -> Tensor:
        """The fields at ``x``, laid out as ``problem.y``."""
        return self._predict(x).reshape(len(x), *self.problem.y.shape[1:])

    @abstractmethod
    def _step(self) -> float: ...

    @abstractmethod
    def _predict(self, x: Tensor) -> Tensor: ...
