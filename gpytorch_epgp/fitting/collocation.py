"""All sampled conditions as one least-squares problem for a dictionary's weights."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from ..bases.feature_map import features_and_sizes
from ..geometry import Sites
from ..geometry.regularity import COARSE
from ..guards import checks_together
from ..kernels import RegionKernel, SolutionMean
from ..observations.conditions import condition_rows, equation_orders
from ..observations.rows import Rows
from ..spectral.tensors import nonzero

_MOST_EMPHASIS = 1e7  # More would weigh nothing but rounding.


class Collocation:
    """The conditions at `sites`, by number, for a kernel whose outputs are those that they need.

    Each row is divided by its deviation under the kernel's default variances, and weighed by its share of the
    boundary. So the rows' mean square misfit is a share of the field's.

    Attributes:
        matrix: The rows (N, F) of the dictionary's features.
        targets: Their values, less the mean.
        sizes: What the targets would be if nothing in them cancelled.
        emphasis: A further factor on rows beside corners, which keeps the energy finite there.
        numbers: The condition of each row.
        owners: The cell or corner of each row.
    """

    def __init__(self, kernel: RegionKernel, mean: SolutionMean, sites: Mapping[int, Sites]) -> None:
        self.kernel, self.like = kernel, kernel.raw_variance
        self.sites = {number: own for number, own in sites.items() if len(own.areas)}
        self.matrix = self.like.new_zeros(0, kernel.dictionary_size)
        self.targets = self.sizes = self.emphasis = self.like[:0]
        self.numbers = self.owners = self.targets.long()
        if not self.sites:
            return
        parts = self._rows_by_condition()
        rows = Rows.joined(list(parts.values()))
        with checks_together():
            self.matrix, deviations = features_and_sizes(
                kernel.dictionary(), rows, kernel.default_variances()
            )
        by_condition = deviations.split([len(part) for part in parts.values()])
        weighed = [
            self._weighed(number, parts[number], own) for number, own in zip(parts, by_condition, strict=True)
        ]
        scales, shares, self.emphasis, self.owners, self.numbers = map(torch.cat, zip(*weighed, strict=True))
        self._factors = (shares / shares.mean()).sqrt() * self.emphasis / scales
        self.matrix *= self._factors.unsqueeze(-1)
        rows = rows.scaled(self._factors)
        known = rows.terms(mean(rows.x))
        self.targets, self.sizes = rows.values - rows.sums(known), rows.values.abs() + rows.sums(known.abs())

    def __len__(self) -> int:
        return len(self.targets)

    def rows(self) -> Rows:
        """The rows at the present parameters, all in one class."""
        rows = Rows.joined(list(self._rows_by_condition().values())).scaled(self._factors)
        return replace(rows, classes=torch.zeros_like(rows.classes))

    def residual(self, weights: Tensor) -> Tensor:
        return self.targets - self.matrix @ weights

    def misfit(self, weights: Tensor) -> float:
        return root_mean_square(self.residual(weights))

    def _rows_by_condition(self) -> dict[int, Rows]:
        kernel, system = self.kernel, self.kernel.general_system
        params = {name: float(value) for name, value in kernel.params.items()}
        return {
            number: condition_rows(
                system, system.conditions[number], sites, kernel.outputs, params, self.like
            )
            for number, sites in self.sites.items()
        }

    def _weighed(self, number: int, rows: Rows, deviations: Tensor) -> tuple[Tensor, ...]:
        """The scale, the share, the emphasis, the owner and the number of each of one condition's `rows`."""
        sites, tensor = self.sites[number], self.like.new_tensor
        areas, details = tensor(sites.areas), tensor(sites.scales)
        deviations = deviations.view(-1, len(areas)) * sites.num_terms**0.5
        fineness = (details / COARSE).clamp_max(1)
        orders = equation_orders(rows, self.kernel.output_matrix, self.kernel.system.frequencies).unsqueeze(
            -1
        )
        roughness = orders - tensor(sites.regularities)  # Toward a corner, a misfit may grow as r^-roughness.
        # Beside a wall the prior has next to no deviation, and nearer to a corner than its poles too little.
        nearness = (_median(details[None], areas) / details).clamp_min(1)
        scales = nonzero(deviations.maximum(_median(deviations, areas) * nearness ** roughness.clamp_min(0)))
        emphasis = (fineness ** roughness.clamp_max(0)).clamp_max(_MOST_EMPHASIS)
        # On fine detail a derivative's misfit acts as a source, and counts for more. A stated value may jump.
        is_value = (
            (orders == 0) & (roughness == 0) & (self.kernel.general_system.conditions[number].beyond is None)
        )
        shares = areas / torch.where(is_value, tensor(sites.smallness), fineness)
        owners = torch.as_tensor(sites.owners, device=areas.device).repeat(len(deviations))
        return scales.flatten(), shares.flatten(), emphasis.flatten(), owners, torch.full_like(owners, number)


def root_mean_square(values: Tensor) -> float:
    return float(values.norm()) / max(len(values), 1) ** 0.5


def _median(values: Tensor, areas: Tensor) -> Tensor:
    """That (k, 1) of each row of `values`, by area: most points crowd into the corners."""
    ordered, order = values.sort(1)
    places = (areas[order].cumsum(1) < areas.sum() / 2).sum(1, keepdim=True)
    return ordered.gather(1, places.clamp_max(len(areas) - 1))
