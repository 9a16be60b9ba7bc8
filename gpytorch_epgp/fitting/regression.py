"""A dictionary's features at some rows, with their slopes in the parameters, in as few rows as will do."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..bases.feature_map import Basis, row_features
from ..guards import checks_together
from ..kernels import MeasureKernel, SolutionMean
from ..linalg.blocks import gram
from ..linalg.pivoting import independent_columns
from ..linalg.ridge import Ridge
from ..observations.reading_errors import ReadingErrors
from ..observations.rows import Rows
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

    def mapped(self, change: Callable[[Tensor], Tensor]) -> Slope:
        return Slope(change(self.features), change(self.values), self.columns)


class Regression(NamedTuple):
    """Rows with the normal equations of some `Rows`.

    Attributes:
        features: (rows, F): each node's, at unit variance, and then those of the constants and the errors.
        classes: The noise class of each row.
        counts: The number of rows of each class, before any compression.
        widths: The number of features of each node.
        grams: The features' Gram matrix for each class, if compression has left them.
    """

    features: Tensor
    values: Tensor
    classes: Tensor
    counts: Tensor
    widths: Tensor
    slopes: list[Slope]
    grams: list[Tensor]

    def by_feature(self, variances: Tensor) -> Tensor:
        """The variances (F,) of the features, for those of the nodes."""
        variances = variances.repeat_interleave(self.widths)
        return nn.functional.pad(variances, (0, self.features.shape[1] - len(variances)), value=1.0)

    def by_node(self, values: Tensor) -> Tensor:
        """The sums of `values` (F,) over each node's features."""
        nodes = torch.repeat_interleave(self.widths)
        return nodes.bincount(values[: len(nodes)])

    def solve(self, variances: Tensor, noise: Tensor, max_condition: float) -> Ridge:
        """The regression for the `variances` of the nodes and the `noise` of the classes."""
        total = None
        for each, variance in zip(self.grams, noise, strict=False):
            total = each / variance if total is None else total.addcdiv_(each, variance)
        noise = noise[self.classes] if len(noise) > 1 else noise
        return Ridge(self.features, self.values, self.by_feature(variances), noise, total, max_condition)

    def kurtosis(self, ridge: Ridge) -> float:
        """How unevenly the fitted power lies on the nodes that the data resolves, against their prior."""
        powers, shares = self.by_node(ridge.weights.square()), self.by_node(ridge.resolution)
        return float((powers.square() / nonzero(shares)).sum() * shares.sum() / nonzero(powers.sum()) ** 2)

    def compressed_loss(self, noise: Tensor) -> float:
        """What the rows that compression removed add to the negative log evidence."""
        removed = self.counts - self.classes.bincount(minlength=len(noise))
        return float((removed * (2 * math.pi * noise).log()).sum()) / 2

    def essential(self, deviations: Tensor, least: float) -> Regression:
        """The combinations of these rows, all of one class, that vary by more than `least`.

        That is for weights with the `deviations` (F,). Conditions at thousands of points leave few of them.
        """
        table = torch.column_stack([self.features, self.values])
        if not self.slopes and len(table) > 2 * table.shape[1]:  # The rest is then cheap.
            table = torch.linalg.qr(table, "r").R
        features, values = table[:, :-1], table[:, -1]
        pivots = independent_columns(features * deviations, least)
        basis = torch.linalg.qr(torch.column_stack([features[:, pivots], values])).Q.T
        return self._replace(
            features=basis @ features,
            values=basis @ values,
            classes=self.classes[: len(basis)],
            counts=self.counts.new_tensor([len(basis)]),
            slopes=[slope.mapped(basis.matmul) for slope in self.slopes],
        )

    def after(self, given: Regression) -> Regression:
        """These rows below those of `given`, which become the last class."""
        slopes = [
            Slope(
                torch.cat([upper.features, own.features]), torch.cat([upper.values, own.values]), own.columns
            )
            for upper, own in zip(given.slopes, self.slopes, strict=True)
        ]
        return Regression(
            torch.cat([given.features, self.features]),
            torch.cat([given.values, self.values]),
            torch.cat([given.classes + len(self.counts), self.classes]),
            torch.cat([self.counts, given.counts]),
            self.widths,
            slopes,
            [],
        )


class Model(NamedTuple):
    """What explains rows: a mean, the dictionary of its kernel, and any errors of the readings.

    Attributes:
        rows: Gives the rows at the present parameters, on which those of conditions depend.
        errors: Their features follow the dictionary's. Conditions are free of them.
    """

    kernel: MeasureKernel
    mean: SolutionMean
    rows: Callable[[], Rows]
    errors: ReadingErrors | None = None


class _Snapshot:
    """Some blocks of features, and the rows less the mean, at the present parameters.

    The blocks are the dictionary's bases, and then the errors of the readings.
    """

    def __init__(self, model: Model, blocks: slice) -> None:
        rows, bases = model.rows(), model.kernel.dictionary(blocks)
        self.rows, self.bases = rows.less(model.mean(rows.x)), bases
        self.errors = model.errors if blocks.stop is None else None
        self.error_features = None if self.errors is None else self.errors.frozen(indexed=True)

    def features(self, rows: Rows, known: Tensor | None = None) -> Tensor:
        features = row_features(self.bases, rows) if known is None else known
        if self.errors is None or self.error_features is None:
            return features
        if rows.readings is None:
            return nn.functional.pad(features, (0, self.errors.width))
        sites, numbers, factors = rows.readings
        errors = self.error_features(sites, self.errors.groups_of(numbers))
        return torch.cat([features, errors * factors.unsqueeze(-1)], 1)


@checks_together()
def regression(
    model: Model,
    parameters: Sequence[Tensor],
    num_classes: int,
    noise: float | None = None,
    known: Tensor | None = None,
) -> Regression:
    """The regression of the model's rows, with slopes in the raw `parameters`.

    Many rows are compressed, as closely as a `noise` variance needs. Without one they all stay.
    `known` are the dictionary's features at the rows, if the caller has them.
    """
    here = _Snapshot(model, slice(None))
    widths = [basis.size * basis.width for basis in here.bases]
    widths.append(0 if model.errors is None else model.errors.width)
    moved, spans = [], []
    for parameter in parameters:
        blocks, before = _blocks_of(parameter, model, len(here.bases)), parameter.clone()
        parameter += _DIFFERENCE
        moved.append(_Snapshot(model, blocks))
        parameter.copy_(before)
        spans.append(slice(sum(widths[: blocks.start]), sum(widths[: blocks.stop])))

    # A table holds the features and the values, and then their slopes in each parameter.
    sections = [sum(widths), 1, *(width for span in spans for width in (span.stop - span.start, 1))]
    size = max(_CHUNK_ENTRIES // sum(widths) // here.rows.columns.rows_per_input, 1)
    classes, grams = here.rows.classes, list[Tensor]()
    counts = classes.bincount(minlength=num_classes)
    if noise is None or len(classes) <= max(num_classes * sum(sections), _FEW_ROWS):
        table = _stacked([table for table, _ in _tables(here, moved, spans, size, known)])
    else:
        tables = _tables(here, moved, spans, max(size, sum(sections)), known)
        if noise > _GRAM_NOISE:
            roots, grams = _roots_by_gram(tables, num_classes)
        else:
            roots = _roots_by_qr(tables, num_classes)
        table = _stacked(roots)
        classes = torch.cat([counts.new_full((len(root),), k) for k, root in enumerate(roots)])

    features, values, *rest = table.split(sections, 1)
    slopes = [Slope(a, b[:, 0], span) for a, b, span in zip(rest[::2], rest[1::2], spans, strict=True)]
    grams = [each[: sum(widths), : sum(widths)] for each in grams]
    nodes = _node_widths(here.bases[: len(here.bases) - bool(model.kernel.num_constants)], counts)
    return Regression(features, values[:, 0], classes, counts, nodes, slopes, grams)


def _blocks_of(parameter: Tensor, model: Model, num_bases: int) -> slice:
    """The blocks that depend on a parameter: the errors', one family's, none, or the whole dictionary."""
    if model.errors is not None and any(parameter is each for each in model.errors.parameters()):
        return slice(num_bases, None)
    for number, (family, *_) in enumerate(model.kernel.drawn()):
        if any(parameter is each for each in family.parameters()):
            return slice(number, number + 1)
    params = model.kernel.params
    is_shaping = any(parameter is params.raw(name) for name in model.kernel.shaping_parameters())
    return slice(0, num_bases if is_shaping or model.kernel.reach_of_conditions() else 0)


def _node_widths(bases: Sequence[Basis], like: Tensor) -> Tensor:
    return torch.cat([like[:0], *(like.new_full((basis.size,), basis.width) for basis in bases)])


def _tables(
    here: _Snapshot, moved: Sequence[_Snapshot], spans: Sequence[slice], size: int, known: Tensor | None
) -> Iterator[tuple[Tensor, Tensor]]:
    """For each `size` rows, their table and their classes."""
    chunks = zip(*(each.rows.chunks(size) for each in (here, *moved)), strict=True)
    for number, (rows, *moved_rows) in enumerate(chunks):
        features = here.features(rows, None if known is None else known[number * size : (number + 1) * size])
        parts = [features, rows.values.unsqueeze(-1)]
        for snapshot, own, span in zip(moved, moved_rows, spans, strict=True):
            parts.append(snapshot.features(own).sub_(features[:, span]).div_(_DIFFERENCE))
            parts.append((own.values - rows.values).unsqueeze(-1) / _DIFFERENCE)
        yield torch.cat(parts, 1), rows.classes


def _stacked(tables: Sequence[Tensor]) -> Tensor:
    return tables[0] if len(tables) == 1 else torch.cat(list(tables))


def _by_class(table: Tensor, classes: Tensor, num_classes: int) -> list[Tensor]:
    return [table] if num_classes == 1 else [table[classes == k] for k in range(num_classes)]


def _roots_by_qr(tables: Iterator[tuple[Tensor, Tensor]], num_classes: int) -> list[Tensor]:
    """For each class, a triangular matrix with the Gram matrix of its rows."""
    roots: list[Tensor] = []
    for table, classes in tables:
        roots = roots or [table[:0]] * num_classes
        for k, rows in enumerate(_by_class(table, classes, num_classes)):
            roots[k] = torch.linalg.qr(torch.cat([roots[k], rows]), "r").R
    return roots


def _roots_by_gram(
    tables: Iterator[tuple[Tensor, Tensor]], num_classes: int
) -> tuple[list[Tensor], list[Tensor]]:
    """The same by Cholesky, which is quicker and less exact; and those Gram matrices."""
    totals: list[Tensor] = []
    for table, classes in tables:
        totals = totals or [table.new_zeros(table.shape[1], table.shape[1]) for _ in range(num_classes)]
        for total, rows in zip(totals, _by_class(table, classes, num_classes), strict=True):
            total += gram(rows)
    for total in totals:
        total.diagonal().mul_(1 + 1e-12).add_(1e-300)  # More than rounding, so that the factor exists.
    return [torch.linalg.cholesky(total, upper=True) for total in totals], totals
