"""The kernel that `fit` builds for a region: exponentials and sources, conditioned on the boundary."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..bases.feature_map import Basis
from ..bases.poles import Sources
from ..geometry import Layout
from ..guards import checks_together, violated
from ..observations.measurements import Observations
from ..pde import PDESystem
from ..spectral.frame import Context
from ..spectral.tensors import from_bits, resize_buffers, to_bits
from .measure import MeasureKernel
from .placement import built_on_host

_CHUNK_ENTRIES = 2**22
_FLATTENING = 0.5  # The measure that nodes are drawn from ends too sharply to be a prior for them.
_SOLUTION_BUFFERS = ("centre_bits", "root_bits", "solved_at_bits", "moved_bits")


@dataclass(frozen=True)
class _Combinations:
    """Combinations of the features of several bases. Their coefficients (..., F, R) are the first tensor."""

    functions: tuple[Callable[..., Tensor], ...]
    counts: tuple[int, ...]

    def __call__(self, x: Tensor, index: Tensor | None, coefficients: Tensor, *tensors: Tensor) -> Tensor:
        step = max(1, _CHUNK_ENTRIES // coefficients.shape[-2] // max(1, x.shape[:-2].numel()))
        pieces = x.split(step, -2)
        indices = [None] * len(pieces) if index is None else index.split(step, -1)
        weights = coefficients.double() if coefficients.dim() == 2 else coefficients.double().unsqueeze(-3)
        values = [self.table(*each, *tensors) @ weights for each in zip(pieces, indices, strict=True)]
        return torch.cat(values, -3).unsqueeze(-2)

    def table(self, x: Tensor, index: Tensor | None, *tensors: Tensor) -> Tensor:
        spans = itertools.pairwise(itertools.accumulate(self.counts, initial=0))
        blocks = [
            f(x, index, *tensors[a:b]).flatten(-2) for f, (a, b) in zip(self.functions, spans, strict=True)
        ]
        return torch.cat(blocks, -1)


class RegionKernel(MeasureKernel):
    r"""Exponentials and sources together, with weights that meet the conditions. `fit` makes it.

    $$k(x, x') = v\, \Phi(x) R R^T \Phi(x')^T$$

    The *dictionary* $\Phi$ holds the solutions of a `MeasureKernel` and of a `SourceKernel`. Given the
    conditions at boundary points, their weights have the covariance $R R^T$, and a mean $c$, for which
    `SolutionMean` adds $\Phi(x) c$. Only `variance`, $v$, can still be learned.

    Args:
        system: The equations.
        has_sources: Whether the dictionary holds sources.
        has_exponentials: Whether it holds exponentials.
        **options: Those of `MeasureKernel`, with `domain` and `walls`.
    """

    centre_bits: Tensor
    root_bits: Tensor
    solved_at_bits: Tensor
    moved_bits: Tensor
    _output_attributes = (*MeasureKernel._output_attributes, "sources")

    @built_on_host
    def __init__(
        self, system: PDESystem, *, has_sources: bool, has_exponentials: bool, **options: Any
    ) -> None:
        super().__init__(system, spread=None, **options)
        self.options |= {"has_sources": has_sources, "has_exponentials": has_exponentials}
        self.sources = Sources(self.layout, self.output_matrix, self.space.boundary.mirrors)
        if not has_sources:
            del self.sources[:]
        for name in _SOLUTION_BUFFERS:
            self.register_buffer(name, torch.zeros(0, dtype=torch.long))
        self.raw_coefficients.requires_grad_(False)

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.general_system, np.array(self.options["domain"]).T)

    def dictionary(self, context: Context) -> list[Basis]:
        """The exponentials, the sources and the constants, each of about size one."""
        drawn = self.drawn() if self.options["has_exponentials"] else []
        bases = [family.basis(nodes, nodes.new_ones(len(nodes)), context) for family, nodes, _ in drawn]
        bases += [each.basis(torch.ones_like(each.labels[0]), context) for each in self.sources.placed]
        return bases + super().constants(context)

    @checks_together()
    def dictionary_at(self, x: Tensor, index: Tensor | None = None) -> Tensor:
        """Its features (N, outputs, F) at the coordinates `x` (N, n)."""
        combinations, tensors = _combinations(self.dictionary(super().context()))
        return combinations.table(x, index, *tensors)

    def labels(self) -> Tensor:
        """(3, F): each feature's octave of detail, its variance before any data, and its group."""
        parts = []
        if self.options["has_exponentials"]:
            variances = (_FLATTENING * self.density()(self.coefficients)).exp()
            octaves = from_bits(self.exponent_bits).flatten(1).norm(dim=1).clamp_min(1).log2()
            table = torch.stack([octaves, variances / variances.sum(), -2.0 - self.node_groups])
            parts += [table[:, span].repeat(1, family.width) for family, _, span in self.drawn()]
        for each in self.sources.placed:
            sizes, variances, groups = each.labels
            octaves = torch.where(groups < 0, 0.0, -sizes.log2().clamp_max(0))
            parts.append(torch.stack([octaves, variances / 8, groups]).repeat(1, each.fundamental.width))
        count = self.num_constants
        return torch.cat(
            [*parts, self.raw_variance.new_tensor([[0.0], [1.0], [math.inf]]).repeat(1, count)], 1
        )

    def set_solution(self, centre: Tensor, root: Tensor, moved: Tensor) -> None:
        """Take the weights' mean (F,) and root (F, R), and freeze the parameters that they hold for.

        `moved` (steps, F) are the weights of the fitted field where the parameters are a deviation off.
        """
        self.centre_bits, self.root_bits, self.moved_bits = to_bits(centre), to_bits(root), to_bits(moved)
        self.solved_at_bits = to_bits(self.params.stacked().detach())
        self.params.requires_grad_(False)

    def take_moved(self, number: int) -> None:
        """Become the field of one of those steps, now that the parameters have made it."""
        moved = from_bits(self.moved_bits)
        self.set_solution(moved[number], 0 * from_bits(self.root_bits)[:, :1], moved)

    def context(self) -> Context:
        context = super().context()
        if len(self.solved_at_bits) and (
            context.params.requires_grad
            or violated(torch.isclose(context.params, from_bits(self.solved_at_bits), rtol=1e-6, atol=0))
        ):
            raise ValueError(
                "This kernel meets its conditions only at the parameters that it was fitted with, so those "
                "must stay as they are, and frozen. Call fit again to change or to learn them."
            )
        return context

    def bases(self, context: Context) -> list[Basis]:
        return [self._combined(from_bits(self.root_bits) * self.variance.sqrt().unsqueeze(-1), context)]

    def constants(self, context: Context) -> list[Basis]:
        return []

    def conditioned_mean(self, coordinates: Tensor) -> Tensor:
        """The outputs (..., N, outputs) that the conditions add to the particular solution."""
        basis = self._combined(from_bits(self.centre_bits).unsqueeze(-1), self.context())
        return basis.evaluate(coordinates, None, *basis.tensors)[..., 0, 0]

    def _combined(self, coefficients: Tensor, context: Context) -> Basis:
        combinations, tensors = _combinations(self.dictionary(context))
        return Basis(combinations, (coefficients, *tensors), 1, coefficients.shape[-1])

    def adopt_units(self, data: Observations) -> Tensor:
        """Its box and its sizes belong to the solution, and stay."""
        return self.natural_sizes(data.per_output(data.values.square()).sqrt())[1]

    def set_spread(self, spread: float) -> None:
        self.variance = 1.0

    def with_outputs(self, outputs: str | Sequence[str], indexed: bool = False) -> RegionKernel:
        twin: Any = super().with_outputs(outputs, indexed)
        twin.sources.load_state_dict(self.sources.state_dict())
        return twin

    def before_loading(self, state_dict: dict[str, Tensor], prefix: str) -> None:
        resize_buffers(self, _SOLUTION_BUFFERS, state_dict, prefix)
        super().before_loading(state_dict, prefix)


def _combinations(bases: Sequence[Basis]) -> tuple[_Combinations, list[Tensor]]:
    functions, counts = zip(*((basis.evaluate, len(basis.tensors)) for basis in bases), strict=True)
    return _Combinations(functions, counts), [tensor for basis in bases for tensor in basis.tensors]
