"""The kernel of a field that its start, its conditions and its point sources determine."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..bases.constants import constant_basis
from ..bases.contour import Response
from ..bases.feature_map import Basis, chosen_outputs
from ..bases.pieces import in_each_piece
from ..bases.point_fields import PointField
from ..bases.poles import fundamental_of, sources_of
from ..pde import PDESystem
from ..spectral.frame import Context
from ..spectral.tensors import from_bits
from .mean import point_fields
from .placement import built_on_host
from .region import RegionKernel


class ResponseKernel(RegionKernel):
    r"""A `RegionKernel` with nothing left open. `fit` makes it.

    $$k(x, x') = v \sum_k \epsilon_k^2 \operatorname{Re} u_k(x) \overline{u_k(x')}$$

    The mean is the sum of terms $u_k$, one for each complex rate in time, and of the point sources' field.
    The kernel holds only their errors: $\epsilon_k$ is the share by which a term misses the conditions.
    """

    _output_attributes = (*RegionKernel._output_attributes, "response", "known_fields")

    @built_on_host
    def __init__(self, system: PDESystem, **options: Any) -> None:
        super().__init__(system, **(options | {"has_sources": False, "has_exponentials": False}))
        make = fundamental_of(self.layout, self.output_matrix, self.space.boundary.mirrors)
        sources = list(sources_of(self.layout)) if self.layout.diffuses else []
        self.response = Response(make(sources[0]) if sources else None, self.pieces)
        self.known_fields = nn.ModuleList(point_fields(self))

    def dictionary(self, blocks: slice = slice(None)) -> list[Basis]:
        """One idle feature. The errors are too small to matter to a search, and cost as much as the mean."""
        return [constant_basis(self.raw_variance.new_zeros(1, self.num_outputs))][blocks]

    @property
    def dictionary_size(self) -> int:
        return 1

    def set_solution(self, centre: Tensor, root: Tensor, moved: Tensor) -> None:
        self._store(centre, root, moved)

    def conditioned_mean(self, coordinates: Tensor, index: Tensor | None = None) -> Tensor:
        if not self.response.num_rates:
            return 0 * coordinates[..., :1]
        basis = self.response.basis(self.context())
        return (
            basis.evaluate(coordinates, index, *basis.tensors)[..., 0, :] @ from_bits(self.centre_bits)[:-1]
        )

    def _blocks(self) -> list[Callable[[Context], Basis]]:
        return [*[self.response.basis] * bool(self.response.num_rates), self._known_basis]

    def _known_basis(self, context: Context) -> Basis:
        """One feature: the point sources' field, which has the error of its quadrature."""

        def make(_: int, own: Context) -> Basis:
            return Basis(_KnownField(tuple(self.known_fields), self.num_outputs), (own.params,), 1, 1)  # type: ignore[arg-type]

        if not self.pieces:
            return make(0, context)
        basis = in_each_piece(make, self.pieces, context)
        return basis._replace(evaluate=_Summed(basis.evaluate), width=1)

    def follow_step(self, number: int) -> None:
        super().follow_step(number)
        self.response.follow_step(number)

    def with_outputs(self, outputs: str | Sequence[str], indexed: bool = False) -> ResponseKernel:
        twin: Any = super().with_outputs(outputs, indexed)
        twin.response.load_state_dict(self.response.state_dict())
        return twin


@dataclass(frozen=True)
class _KnownField:
    fields: tuple[PointField, ...]
    num_outputs: int

    def __call__(self, x: Tensor, index: Tensor | None, params: Tensor) -> Tensor:
        total = 0 * x[..., :1].expand(*x.shape[:-1], self.num_outputs)
        for field in self.fields:
            total = total + field(x, params.double())
        return chosen_outputs(torch.nan_to_num(total, 0, 0, 0)[..., None, None], index)


@dataclass(frozen=True)
class _Summed:
    evaluate: Callable[..., Tensor]

    def __call__(self, *arguments: Any) -> Tensor:
        return self.evaluate(*arguments).sum(-2, keepdim=True)
