"""A `MeasureKernel`'s features at the measurements, computed once, and compressed if there are many."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..bases.feature_map import Basis, basis_columns
from ..guards import checks_together
from ..kernels.mean import SolutionMean
from ..kernels.measure import MeasureKernel
from ..linalg.blocks import gram
from ..linalg.ridge import Ridge
from ..observations.measurements import Observations
from ..observations.reading_errors import ReadingErrors
from ..spectral.tensors import nonzero

_CHUNK_ENTRIES = 2**22
_FEW_ROWS = 1000  # So many are never compressed, and keep their order.
_DIFFERENCE = 1e-7  # The step in a raw parameter, about the square root of the rounding error.
# A Gram matrix loses what is below 1e-14 of it. Under this relative noise variance that matters: use QR.
_GRAM_NOISE = 1e-6


class Slope(NamedTuple):
    """The derivatives, in one raw parameter, of some `columns` of the features and of the values."""

    features: Tensor
    values: Tensor
    columns: slice


class Regression(NamedTuple):
    """Rows with the normal equations of the measurements, each output scaled to size one.

    Attributes:
        features: (rows, F): each node's, at unit variance, and then those of the constants and the errors.
        outputs: The output of each row.
        counts: The number of measurements of each output.
        widths: The number of features of each node.
        grams: The features' Gram matrix for each output, if the rows were compressed.
    """

    features: Tensor
    values: Tensor
    outputs: Tensor
    counts: Tensor
    widths: Tensor
    slopes: list[Slope]
    grams: list[Tensor]

    def solve(self, variances: Tensor, noise: Tensor, max_condition: float) -> Ridge:
        """The regression for the `variances` of the nodes and the `noise` of the outputs."""
        variances = variances.repeat_interleave(self.widths)
        variances = nn.functional.pad(variances, (0, self.features.shape[1] - len(variances)), value=1.0)
        weighted = [each / variance for each, variance in zip(self.grams, noise, strict=False)]
        noise = noise[self.outputs] if len(noise) > 1 else noise
        total = sum(weighted[1:], weighted[0]) if weighted else None
        return Ridge(self.features, self.values, variances, noise, total, max_condition)

    def kurtosis(self, ridge: Ridge) -> float:
        """How unevenly the fitted power lies on the nodes that the data resolves, against their prior."""
        owners = torch.repeat_interleave(self.widths)
        powers, shares = (
            owners.bincount(v[: len(owners)]) for v in (ridge.weights.square(), ridge.resolution)
        )
        return float((powers.square() / nonzero(shares)).sum() * shares.sum() / nonzero(powers.sum()) ** 2)

    def compressed_loss(self, noise: Tensor) -> float:
        """What the rows that compression removed add to the negative log evidence."""
        removed = self.counts - self.outputs.bincount(minlength=len(noise))
        return float((removed * (2 * math.pi * noise).log()).sum()) / 2


class _State(NamedTuple):
    """Some of the features, and the data less the mean, at one value of the parameters."""

    bases: list[Basis]
    errors: Callable[[Observations], Tensor] | None
    residual: Observations

    def table(self, points: slice, sizes: Tensor) -> list[Tensor]:
        rows = self.residual.select(points)
        scale, features = sizes[rows.outputs].unsqueeze(-1), basis_columns(self.bases, rows, sizes)
        features = features if self.errors is None else torch.cat([features, self.errors(rows) / scale], 1)
        parts = [features, rows.values.unsqueeze(-1) / scale]
        return parts if rows.noise_scales is None else [part / rows.scales.unsqueeze(-1) for part in parts]


@checks_together()
def regression(
    kernel: MeasureKernel,
    mean: SolutionMean,
    data: Observations,
    sizes: Tensor,
    parameters: Sequence[Tensor],
    noise: float,
    errors: ReadingErrors | None = None,
) -> Regression:
    """The regression of `data` less `mean` on the kernel's nodes, with slopes in the raw `parameters`."""
    drawn = kernel.drawn()
    # The owners of the columns, in order. A parameter that none of them has acts on all.
    owners = [*(family for family, *_ in drawn), None, errors]

    def state(wanted: slice) -> _State:
        context, chosen = kernel.context(), range(len(owners))[wanted]
        bases = [each.basis(nodes, nodes.new_ones(len(nodes)), context) for each, nodes, _ in drawn[wanted]]
        bases += kernel.constants(context) if len(drawn) in chosen else []
        return _State(
            bases, errors.at() if errors and len(drawn) + 1 in chosen else None, mean.residual(data)
        )

    here, shifted, spans = state(slice(None)), [], []
    blocks = [basis.size * basis.width for basis in here.bases]
    blocks = [*blocks[: len(drawn)], sum(blocks[len(drawn) :]), errors.width if errors else 0]
    ends = list(itertools.accumulate(blocks, initial=0))
    for parameter in parameters:
        own = [k for k, each in enumerate(owners) if each and any(p is parameter for p in each.parameters())]
        wanted, before = slice(own[0], own[0] + 1) if own else slice(0, len(drawn) + 1), parameter.clone()
        parameter += _DIFFERENCE
        shifted.append(state(wanted))
        spans.append(slice(ends[wanted.start], ends[wanted.stop]))
        parameter.copy_(before)

    def table(points: slice) -> tuple[list[Tensor], Tensor]:
        """The features and the values, then their slopes in each parameter; and each row's output."""
        parts = [part for each in (here, *shifted) for part in each.table(points, sizes)]
        for k, span in enumerate(spans):
            parts[2 * k + 2].sub_(parts[0][:, span]).div_(_DIFFERENCE)
            parts[2 * k + 3].sub_(parts[1]).div_(_DIFFERENCE)
        return parts, data.select(points).outputs

    counts, grams = data.outputs.bincount(minlength=len(sizes)), list[Tensor]()
    widths = [width for span in (slice(0, ends[-1]), *spans) for width in (span.stop - span.start, 1)]
    if counts.sum() <= max(len(sizes) * sum(widths), _FEW_ROWS):
        parts, outputs = table(slice(None))
    else:
        step = max(_CHUNK_ENTRIES // sum(widths), sum(widths)) // data.y.shape[1] + 1
        chunks = (table(slice(start, start + step)) for start in range(0, len(data.x), step))
        roots, grams = _compressed(chunks, len(sizes), noise > _GRAM_NOISE)
        parts = list((roots[0] if len(roots) == 1 else torch.cat(roots)).split(widths, 1))
        outputs = torch.cat([counts.new_full((len(root),), k) for k, root in enumerate(roots)])
        grams = [each[: ends[-1], : ends[-1]] for each in grams]
    slopes = [Slope(parts[2 * k + 2], parts[2 * k + 3][:, 0], span) for k, span in enumerate(spans)]
    per_node = torch.cat([counts.new_full((basis.size,), basis.width) for basis in here.bases[: len(drawn)]])
    return Regression(parts[0], parts[1][:, 0], outputs, counts, per_node, slopes, grams)


def _compressed(
    chunks: Iterator[tuple[list[Tensor], Tensor]], num_outputs: int, by_gram: bool
) -> tuple[list[Tensor], list[Tensor]]:
    """For each output, a triangular R with the Gram matrix of its rows; and with `by_gram` that matrix."""
    totals: list[Tensor] = []
    for parts, outputs in chunks:
        table = torch.cat(parts, 1)
        totals = totals or [
            table.new_zeros(table.shape[1] * by_gram, table.shape[1]) for _ in range(num_outputs)
        ]
        for k, total in enumerate(totals):
            rows = table if num_outputs == 1 else table[outputs == k]
            totals[k] = (
                total.add_(gram(rows)) if by_gram else torch.linalg.qr(torch.cat([total, rows]), "r").R
            )
    if not by_gram:
        return totals, []
    for total in totals:
        total.diagonal().mul_(1 + 1e-12).add_(1e-300)  # More than rounding, so that the factor exists.
    return [torch.linalg.cholesky(total, upper=True) for total in totals], totals
