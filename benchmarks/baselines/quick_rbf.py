"""The stress benchmark's yardstick: an RBF GP in plain torch, as quick as we could make one."""

import contextlib

import torch
from torch import Tensor

_TRAINING_ROWS = 1000


class QuickRBF:
    """Standardised data, a length scale per coordinate for all outputs, and L-BFGS from three starts."""

    starts, evaluations = (0.3, 1.0, 3.0), 60  # The first are length scales, in deviations of the inputs.

    def __init__(self, x: Tensor, y: Tensor) -> None:
        y = y.reshape(len(y), -1)
        self.centre, self.spread = x.mean(0), torch.where(x.std(0) > 0, x.std(0), x.std())
        self.offset, self.size = y.mean(0), y.std(0)
        self.x, self.y = (x - self.centre) / self.spread, (y - self.offset) / self.size
        self.logs = min(map(self._trained, self.starts), key=lambda logs: float(self._loss(logs)))

    def _kernel(self, x: Tensor, logs: Tensor) -> Tensor:
        left, right = x / logs[2:].exp(), self.x / logs[2:].exp()
        return (logs[0] + left @ right.T - (left.square().sum(1, True) + right.square().sum(1)) / 2).exp()

    def _factor(self, logs: Tensor) -> Tensor:
        noise = logs[1].exp() + 1e-11 * logs[0].exp()
        return torch.linalg.cholesky(self._kernel(self.x, logs) + noise * torch.eye(len(self.x)).to(logs))

    def _loss(self, logs: Tensor) -> Tensor:
        factor = self._factor(logs)
        whitened = torch.linalg.solve_triangular(factor, self.y, upper=False)
        return whitened.square().sum() / 2 + self.y.shape[1] * factor.diagonal().log().sum()

    def _trained(self, scale: float) -> Tensor:
        logs = self.x.new_tensor([1.0, 0.01, *[scale] * self.x.shape[1]]).log().requires_grad_()
        optimiser = torch.optim.LBFGS(
            [logs], max_iter=self.evaluations, max_eval=self.evaluations, line_search_fn="strong_wolfe"
        )
        best = [float("inf"), logs.detach().clone()]

        def closure() -> Tensor:
            optimiser.zero_grad()
            loss = self._loss(logs) / self.y.numel()
            loss.backward()
            if loss < best[0]:
                best[:] = float(loss.detach()), logs.detach().clone()
            return loss

        with torch.enable_grad(), contextlib.suppress(torch.linalg.LinAlgError):
            optimiser.step(closure)
        return best[1]

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The field's mean and variance, each (N, outputs)."""
        factor = self._factor(self.logs)
        cross = self._kernel((x - self.centre) / self.spread, self.logs)
        explained = torch.linalg.solve_triangular(factor, cross.T, upper=False).square().sum(0)
        variance = (self.logs[0].exp() - explained).clamp_min(0).unsqueeze(-1) * self.size.square()
        return cross @ torch.cholesky_solve(self.y, factor) * self.size + self.offset, variance


class QuickMatern(QuickRBF):
    """The same with Matérn's kernel of smoothness 3/2, trained on at most `_TRAINING_ROWS` rows."""

    starts, evaluations = (0.2, 1.0), 40

    def __init__(self, x: Tensor, y: Tensor) -> None:
        rows = torch.randperm(len(x), generator=torch.Generator().manual_seed(0))[:_TRAINING_ROWS]
        super().__init__(x[rows], y[rows])
        self.x, self.y = (x - self.centre) / self.spread, (y.reshape(len(y), -1) - self.offset) / self.size

    def _kernel(self, x: Tensor, logs: Tensor) -> Tensor:
        left, right = x / logs[2:].exp(), self.x / logs[2:].exp()
        squares = left.square().sum(1, True) + right.square().sum(1) - 2 * left @ right.T
        distances = (3 * squares.clamp_min(1e-14)).sqrt()
        return (1 + distances) * (logs[0] - distances).exp()
