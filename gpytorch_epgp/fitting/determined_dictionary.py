"""What a search learns of a determined field: the equation's parameters, and the noise."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from ..bases.contour import Amplitudes
from ..kernels import ResponseKernel, SolutionMean
from ..models.predictors import parameter_steps
from .dictionary import Dictionary
from .newton import Optimum
from .parameters import PARAMETER_ROWS, scan_parameters
from .region_dictionary import share_parameters
from .sudden import Determined
from .task import Request
from .variances import Fixed, Variances

_SETTLED, _MOST_ROUNDS = 0.5, 20  # The former in nats.
_SCAN_VALUES = 24  # Diffusion has wide valleys.
_SCAN_WORK = 3e4  # In sources, summed over the rates and the solutions.


class DeterminedDictionary(Dictionary):
    """Its mean is solved anew for each value of the parameters."""

    kernel: ResponseKernel
    tolerance = 0.01  # No draw blurs the optimum, so a loose end would be the largest error.

    def __init__(self, field: Determined, kernel: ResponseKernel, request: Request) -> None:
        share_parameters(field.kernel, kernel)
        self.field, self.kernel, self.rounds = field, kernel, 0
        self.task, self._mean = request.task_for(kernel, has_constant=False)
        self._solved_at = kernel.params.stacked().clone()

    def mean(self, x: Tensor) -> Tensor:  # type: ignore[override]
        if self.field.stages and not torch.equal(params := self.kernel.params.stacked(), self._solved_at):
            times = self.task.data.all_coordinates[:, self.kernel.system.names.time]
            self.kernel.response.set_amplitudes([self.field.amplitudes(times)])
            self._solved_at = params.clone()
        return self._mean(x)

    def reset(self, spread: float) -> None:
        """There is no measure."""

    def copy(self) -> DeterminedDictionary:
        return self

    def find_parameters(self, spread: float) -> None:
        data = self.task.data.at_most(PARAMETER_ROWS)

        def loss() -> float:
            residual = data.less(self.mean).values / self.task.sizes[data.outputs] / data.scales
            return len(residual) / 2 * float(residual.square().mean().nan_to_num(math.inf).log())

        sources = sum(len(poles.nodes) + 20 for stage in self.field.stages for poles in stage.poles)
        for _ in range(min(2, len(self.kernel.params.trainable()))):
            if not scan_parameters(
                self.kernel.params, loss, self.task.tick, min(_SCAN_WORK / (1 + sources), _SCAN_VALUES)
            ):
                break

    def draw(self, most_features: float, rows: int, noise: float) -> Variances:
        return Fixed(self.field.errors.new_zeros(1))

    def refine(self, optimum: Optimum) -> None:
        self.rounds += 1
        self.is_settled = optimum.gain < _SETTLED or self.rounds >= _MOST_ROUNDS

    def finish(self, optimum: Optimum, covariance: Tensor, most_features: float) -> SolutionMean:
        steps, vector, solutions = parameter_steps(covariance), optimum.point.vector, list[Amplitudes]()
        changes = [steps.new_zeros(len(steps)), *steps.T, *-steps.T]
        for change in reversed(changes) if self.field.stages else ():  # The optimum's errors are to stay.
            optimum.evidence.assign(vector + nn.functional.pad(change, (len(vector) - len(change), 0)))
            solutions.insert(0, self.field.amplitudes())
        optimum.evidence.assign(vector)
        if solutions:
            self.kernel.response.set_amplitudes(solutions)
        centre = self.field.centre
        self.kernel.set_solution(centre, self.field.errors.diag(), centre.expand(len(changes) - 1, -1))
        return self._mean
