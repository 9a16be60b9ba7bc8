"""Sensors as the rows of one tensor, which is how GPyTorch holds and passes inputs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..guards import require
from ..linalg import ExactOperator, as_exact
from ..linalg.weighted import weighted_sums
from ..spectral.measures import unit_cube_nodes
from ..spectral.tensors import nonzero
from .columns import Columns

_PROBES = 16  # Waves that stand for a typical field.


def packed(points: Tensor, weights: Tensor, kinds: Tensor | float = 0.0) -> Tensor:
    """Rows (..., N, Q (c + o) + 1): each of Q points (c,) with its weights (o,), and then the kind."""
    nodes = torch.cat([points, weights.to(points)], -1).flatten(-2)
    return torch.cat([nodes, (torch.zeros_like(nodes[..., 0]) + kinds).unsqueeze(-1)], -1)


@dataclass(frozen=True)
class SensorColumns(Columns):
    """Those of `packed` sensors. To the likelihood and the checks, their kinds are indexed outputs.

    Attributes:
        inputs: What a sensor's points are to the kernel.
        parts: Two if each sensor is complex, and has a row for its real and one for its imaginary part.
    """

    inputs: Columns
    kinds: tuple[str, ...]
    parts: int = 1

    @classmethod
    def of(cls, inputs: Columns, kinds: Sequence[str] = ("readings",), parts: int = 1) -> SensorColumns:
        return cls(inputs.coords, len(kinds), True, inputs, tuple(kinds), parts)

    @property
    def of_points(self) -> Columns:
        return self.inputs

    @property
    def node_width(self) -> int:
        return self.inputs.width + self.inputs.rows_per_input

    def names(self, outputs: Sequence[str]) -> Sequence[str]:
        return self.kinds

    def check_count(self, count: int) -> None:
        if count == 1 or (count - 1) % self.node_width:
            raise ValueError(
                f"Inputs must be sensors with {self.inputs.width} coordinates and "
                f"{self.inputs.rows_per_input} "
                f"outputs, as Sensors(...).to_tensor() gives them, but have {count} columns."
            )

    def check(self, x: Tensor) -> None:
        points, weights = self.nodes(x)
        self.inputs.check(points)
        require(weights.isfinite(), lambda: ValueError("The weights of sensors hold NaN or infinite values."))

    def nodes(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The points (..., N, Q, c) and the weights (..., N, Q, o)."""
        self.check_count(x.shape[-1])
        nodes = x[..., :-1].unflatten(-1, (-1, self.node_width))
        return nodes[..., : self.inputs.width], nodes[..., self.inputs.width :]

    def split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The middle of each sensor, and its kind."""
        points, weights = self.nodes(x.double())
        coordinates, sizes = self.inputs.split(points)[0], weights.abs().sum(-1, keepdim=True)
        offsets = ((coordinates - coordinates[..., :1, :]) * sizes).sum(-2) / nonzero(sizes.sum(-2))
        return coordinates[..., 0, :] + offsets, x[..., -1].long()

    def coordinates(self, x: Tensor) -> Tensor:
        return self.inputs.split(self.nodes(x)[0].flatten(-3, -2))[0]

    def moved(self, x: Tensor, shifts: Tensor) -> Tensor:
        points, weights = self.nodes(x)
        return packed(self.inputs.moved(points, shifts.unsqueeze(-2)), weights, x[..., -1])

    def readings(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        points, weights = self.terms(x)
        values = function(points)
        values = values.flatten(-2) if self.inputs.rows_per_input > 1 else values
        return (values.unflatten(-1, weights.shape[-2:]) * weights).sum(-1)

    def covariance(self, kernel: Callable[..., Any], x1: Tensor, x2: Tensor) -> ExactOperator:
        left, left_weights = self.terms(x1)
        right, right_weights = (left, left_weights) if x2 is x1 else self.terms(x2)
        return weighted_sums(as_exact(kernel(left, right)), left_weights, right_weights)

    def terms(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """All points (..., N Q, c), and each sensor's weights (..., N, Q o) for the kernel's rows at them."""
        points, weights = self.nodes(x)
        return points.flatten(-3, -2), weights.flatten(-2)

    def padded(self, x: Tensor, width: int) -> Tensor:
        """The same sensors in `width` columns, with further points of no weight."""
        points, weights = self.nodes(x)
        missing = (width - x.shape[-1]) // self.node_width
        if missing < 0:
            raise ValueError(
                f"These sensors have {points.shape[-2]} points each, and the others only "
                f"{points.shape[-2] + missing}. Give all the same number, with to_tensor(num_points=)."
            )
        points = torch.cat([points, points[..., -1:, :].expand(*points.shape[:-2], missing, -1)], -2)
        return packed(points, nn.functional.pad(weights, (0, 0, 0, missing)), x[..., -1])

    def at_points(self, x: Tensor) -> Tensor:
        """One sensor for each row of the kernel at its own inputs `x`. Its kind is its output's number."""
        count, (_, index) = self.inputs.rows_per_input, self.inputs.split(x)
        points = x.repeat_interleave(count, -2).unsqueeze(-2)
        outputs = torch.arange(count, device=x.device).repeat(x.shape[-2])
        weights = nn.functional.one_hot(outputs, count).unsqueeze(-2).expand(*points.shape[:-1], -1)
        return packed(points, weights, outputs if index is None else index)

    def with_index(self, x: Tensor, first: int = 0) -> Tensor:
        """The same sensors (N, columns) for an indexed kernel, among whose outputs these start at `first`."""
        points, weights = self.nodes(x)
        if self.inputs.indexed:
            return packed(
                points + nn.functional.pad(points.new_tensor([first]), (len(self.coords), 0)),
                weights,
                x[:, -1],
            )
        # Each sensor lists its terms with a weight first, and as many in all as the longest has.
        is_idle = (weights.flatten(1) == 0) & (not x.requires_grad)
        terms = is_idle.long().argsort(dim=1, stable=True)[:, : max(int((~is_idle).sum(1).max()), 1)]
        count, rows = weights.shape[-1], torch.arange(len(x), device=x.device).unsqueeze(-1)
        indexed = torch.cat([points[rows, terms // count], (first + terms % count).unsqueeze(-1)], -1)
        return packed(indexed, weights.flatten(1).gather(1, terms).unsqueeze(-1), x[:, -1])

    def by_output(self, x: Tensor) -> Tensor:
        """The weights (N, Q, outputs), also for an indexed kernel."""
        points, weights = self.nodes(x)
        index = self.inputs.split(points)[1]
        return weights if index is None else weights * nn.functional.one_hot(index, self.inputs.num_outputs)

    def responses(self, x: Tensor, unit: Tensor) -> Tensor:
        """The mean square (N, outputs) that each sensor reads of each output of size one.

        That is for fields which vary over the lengths `unit` (n,). A difference reads little of them.
        """
        coordinates, weights = self.inputs.split(self.nodes(x)[0])[0], self.by_output(x)
        frequencies = 2 * torch.special.ndtri(unit_cube_nodes(_PROBES, len(unit))).to(unit) / unit
        waves = torch.exp(1j * ((coordinates - coordinates[:, :1]) @ frequencies.T))
        return (weights.mT.to(waves) @ waves).abs().square().mean(-1)
