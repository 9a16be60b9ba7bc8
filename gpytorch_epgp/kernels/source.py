"""The kernel of sources outside a region."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

from ..bases.feature_map import Basis
from ..bases.poles import Sources, time_rates
from ..geometry import Layout, Mesh, core_box
from ..observations.measurements import Observations
from ..pde import PDESystem
from ..spectral.frame import Context
from .base import SolutionKernel
from .hyperparameters import add_constrained, constrained, set_constrained
from .options import frequency_count
from .placement import built_on_host

_RATES = 6  # Frequencies in time at each pole.


class SourceKernel(SolutionKernel):
    r"""The kernel of sources whose poles lie outside `system.region`: in its holes, and around it.

    $$k(x, x') = v \sum_m w_m\, e^{-1 / (s h_m)}\, \phi_m(x) \phi_m(x')^T, \quad
    \phi_m(x) = D(\partial)\, G(x - \xi_m)$$

    Here $G$ is a fundamental solution for one of the system's varieties and $D$ are that variety's
    multipliers, so that $\phi_m$ is a charge, a dipole, a Stokeslet or the like. The pole $\xi_m$ lies behind
    a cell of the boundary whose size is the share $h_m$ of the region. Samples solve the system inside the
    region; toward infinity they stay bounded, and complex ones radiate. The kernel has low rank.

    Args:
        system: The equations, with a region.
        num_sources: About the most poles, each counted once for every frequency in time.
        scale: The start of $s$. Detail finer than its inverse is damped.
        scale_prior: A GPyTorch prior on `scale`.
        scale_constraint: A GPyTorch constraint on `scale`.
        variance_prior: A GPyTorch prior on `variance`.
        variance_constraint: A GPyTorch constraint on `variance`.
        **options: `outputs`, `indexed`, `learn`, `domain` and the other arguments of `SolutionKernel`.

    Attributes:
        scale: s, (*batch, 1).
        variance: v, (*batch, 1).

    Example:
        >>> from gpytorch_epgp.regions import Ball, Box
        >>> outside = systems.magnetostatic(3, region=Box() - Ball(x=0, y=0, z=0, radius=0.5))
        >>> SourceKernel(outside)(1 + torch.rand(5, 3)).shape
        torch.Size([15, 15])
    """

    _output_attributes = (*SolutionKernel._output_attributes, "sources")

    @built_on_host
    def __init__(
        self,
        system: PDESystem,
        num_sources: int = 400,
        *,
        scale: float = 4.0,
        scale_prior: Prior | None = None,
        scale_constraint: Interval | None = None,
        variance_prior: Prior | None = None,
        variance_constraint: Interval | None = None,
        **options: Any,
    ) -> None:
        super().__init__(system, **options)
        if system.region is None:
            raise ValueError(
                "SourceKernel puts its poles outside a region. Give the system one with region=."
            )
        self.options["num_sources"] = frequency_count(num_sources, "num_sources")
        boundary, layout = self.space.boundary, self._layout(None)
        if len(boundary.mirrors) < len(self.general_system.walls) or layout.time in boundary.mirrored:
            raise ValueError(
                "Sources can meet only walls that reflect, one along each axis of space. For any other "
                "conditions use fit(system).as_prior()."
            )
        self.sources = Sources(layout, self.output_matrix, boundary.mirrors)
        if not self.sources:
            raise ValueError(
                "This system has no sources: none of its varieties is an elliptic quadric in space, or it "
                "has a period, or its region moves. Use a MeasureKernel, on a convex region."
            )
        add_constrained(self, "scale", (*self.batch_shape, 1), scale_constraint, scale_prior)
        add_constrained(self, "variance", (*self.batch_shape, 1), variance_constraint, variance_prior)
        set_constrained(self, "scale", scale, clamp=scale_constraint is not None)
        set_constrained(self, "variance", 1.0, clamp=True)
        self._place(layout, None)

    @property
    def scale(self) -> Tensor:
        return constrained(self, "scale")

    @scale.setter
    def scale(self, value: Tensor | float) -> None:
        set_constrained(self, "scale", value)

    def bases(self, context: Context) -> list[Basis]:
        placed = self.sources.placed
        weights = [
            each.labels[1] * (-1 / (self.scale * each.labels[0])).clamp_min(-300).exp() for each in placed
        ]
        factor = self.variance / sum(each.sum(-1, keepdim=True) for each in weights)
        return [each.basis((own * factor).sqrt(), context) for each, own in zip(placed, weights, strict=True)]

    def set_spread(self, spread: float) -> None:
        set_constrained(self, "scale", spread / math.pi, clamp=True)
        set_constrained(self, "variance", 1.0, clamp=True)

    def adopt_units(self, data: Observations) -> Tensor:
        sizes, points = super().adopt_units(data), data.all_coordinates.cpu().numpy()
        self._place(self._layout(points), points)
        return sizes

    def _layout(self, points: np.ndarray | None) -> Layout:
        wanted = points if self.options["domain"] is None else np.array(self.options["domain"]).T
        return Layout(self.general_system, core_box(self.general_system, wanted))

    @torch.no_grad()
    def _place(self, layout: Layout, points: np.ndarray | None) -> None:
        mesh = Mesh(layout, [(mirror.axis, mirror.position) for mirror in self.space.boundary.mirrors], True)
        points = layout.interior(1000) if points is None else points
        mesh.approach(points[:, layout.space], self.options["num_sources"] // len(time_rates(layout, _RATES)))
        self.sources.place(mesh, _RATES, self.first_context())
        if not self.sources.placed:
            raise ValueError(f"The region {self.system.region} has no outside in which to put sources.")

    def with_outputs(self, outputs: Any, indexed: bool = False) -> SourceKernel:
        twin = super().with_outputs(outputs, indexed)
        twin.sources.load_state_dict(self.sources.state_dict())
        return twin
