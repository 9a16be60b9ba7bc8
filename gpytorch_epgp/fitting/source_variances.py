r"""The log variances of sources, as sums of terms that each have a Student's t prior.

A source starts from the variance that its cell has among those of its shape. To the logarithm of that, terms
add a level for its kind, its shape and its patch, a slope in the octave of its detail, and a step at each
octave. Frequencies in time have a slope and steps too.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn

from ..bases.poles import Placement
from ..geometry import Mesh
from .variances import Jacobian

_FREEDOM = 3.0
# Nats for each e-fold by which one kind of source exceeds the others in its shape. Else a tiny hole could
# have huge quadrupoles that fit a little of the noise.
_SPARSITY = 0.5
_SHARE = 1 / 8  # Of the field's variance, for one source as coarse as its shape.
_CORNER_OCTAVE = 0.25  # Corners span ten times as many octaves as cells do.
_STATED_LEVEL = 8.0  # The start of sources behind conditions, which must be free to cancel the others there.
_LOG_RANGE = 150.0
# The scale of each kind of term, in e-folds of the variance.
SCALES = {
    "level": 3.0,
    "kind": 2.0,
    "shape": 2.0,
    "shape and kind": 2.5,
    "patch": 1.5,
    "stated": 2.0,
    "slope": 1.5,
    "shape's slope": 1.0,
    "stated slope": 1.0,
    "step": 0.7,
    "slope in time": 1.5,
    "shape's slope in time": 1.0,
    "step in time": 0.7,
    "dying": 2.0,
}

Key = tuple[Hashable, ...]  # A kind of term, and which of them it is.


class _Nodes(NamedTuple):
    """What the terms know of each source."""

    kinds: np.ndarray
    shapes: np.ndarray
    owners: np.ndarray
    is_stated: np.ndarray  # Whether conditions hold on its patch.
    octaves: np.ndarray
    time_octaves: np.ndarray
    is_dying: np.ndarray
    variances: np.ndarray


class SourceVariances:
    """The `Variances` of the sources of `placements`.

    Args:
        values: The coefficients by key. They outlast a mesh, since `assign` writes into this dictionary.
    """

    def __init__(
        self, placements: Sequence[Placement], mesh: Mesh, values: dict[Key, float], like: Tensor
    ) -> None:
        nodes = _nodes(placements, mesh)
        terms = {key: column for key, column in _terms(nodes) if column.any()}
        self.keys, self.values = list(terms), values
        self.design = like.new_tensor(np.stack(list(terms.values()), 1).astype(float))
        self.base = like.new_tensor(nodes.variances).log()
        self.scales = like.new_tensor([SCALES[str(key[0])] for key in self.keys]).square()
        self._coefficients = like.new_tensor([_start_of(key, values) for key in self.keys])
        self._is_sparse = like.new_tensor([key[0] == "shape and kind" for key in self.keys])
        self._axes = torch.diag(torch.ones_like(self.scales))
        self.level = self._axes[0]

    def start_visible(self, powers: Tensor) -> None:
        """Raise each shape's kinds until the measurements can see them, where sources have the mean `powers`.

        The evidence cannot find a small hole's sources while it is blind to them.
        """
        numbers = [k for k, key in enumerate(self.keys) if key[0] == "shape and kind" and key[1] != -1]
        totals = (self.log_variances().exp() * powers) @ self.design[:, numbers]
        coefficients = self._coefficients.clone()
        coefficients[numbers] += (_SHARE / len(numbers) / totals).log().nan_to_num(0, 0).clamp_min(0)
        if ("stated",) in self.keys:
            coefficients[self.keys.index(("stated",))] = _STATED_LEVEL
        self.assign(coefficients)

    def coefficients(self) -> Tensor:
        return self._coefficients

    def assign(self, coefficients: Tensor) -> None:
        self._coefficients = coefficients
        self.values.update(zip(self.keys, coefficients.tolist(), strict=True))

    def log_variances(self) -> Tensor:
        return (self.base + self.design @ self._coefficients).clamp(-_LOG_RANGE, _LOG_RANGE)

    def jacobian(self) -> Jacobian:
        return Jacobian([self.design], self._axes)

    def penalty(self) -> float:
        values = self._coefficients
        heavy_tailed = (_FREEDOM + 1) / 2 * (values.square() / self.scales / _FREEDOM).log1p()
        return float((heavy_tailed + _SPARSITY * self._is_sparse * nn.functional.softplus(values)).sum())

    def prior_derivatives(self) -> tuple[Tensor, Tensor]:
        values = self._coefficients
        precision = (_FREEDOM + 1) / (_FREEDOM * self.scales + values.square())
        slope = _SPARSITY * self._is_sparse * values.sigmoid()
        return precision * values + slope, precision + slope / values.abs().clamp_min(2)


def _start_of(key: Key, values: dict[Key, float]) -> float:
    """A new octave takes over a fall from the one before, but not a rise."""
    if key in values or not str(key[0]).startswith("step"):
        return values.get(key, 0.0)
    return -max(values.get((*key[:-1], cast(int, key[-1]) - 1), 0.0), 0.0)


def _nodes(placements: Sequence[Placement], mesh: Mesh) -> _Nodes:
    parts = [_nodes_of(number, each, mesh) for number, each in enumerate(placements)]
    return _Nodes(*map(np.concatenate, zip(*parts, strict=True)))


def _nodes_of(number: int, placement: Placement, mesh: Mesh) -> _Nodes:
    _, poles, rates = placement
    shapes, owners, is_corner = poles.shapes.astype(int), mesh.patch_numbers(poles.owners), poles.shapes < 0
    sizes, coarsest, largest = np.minimum(poles.sizes, 1), np.ones(len(shapes)), np.ones(len(shapes))
    for shape in np.unique(shapes[~is_corner]):
        own = shapes == shape
        coarsest[own], largest[own] = sizes[own].max(), poles.variances[own].max()
    octaves = np.log2(coarsest / sizes) * np.where(is_corner, _CORNER_OCTAVE, 1)
    periods = 1 + np.abs(rates) * mesh.layout.duration / (2 * math.pi)
    is_stated = np.array(
        [bool(patch.conditions) for patch in mesh.patches]
        + [all(patch.conditions for patch, _ in corner.ends) for corner in mesh.corners]
    )
    variances = _SHARE * poles.variances / largest / periods
    kinds = np.full(len(shapes), number)
    return _Nodes(
        kinds, shapes, owners, is_stated[owners], octaves, np.log2(periods), rates.real < 0, variances
    )


def _terms(nodes: _Nodes) -> Iterator[tuple[Key, np.ndarray]]:
    """Each term's key, and its factor at each source."""
    yield ("level",), np.ones(len(nodes.kinds))
    yield ("slope",), nodes.octaves
    yield ("stated",), nodes.is_stated
    yield ("stated slope",), nodes.is_stated * nodes.octaves
    yield ("slope in time",), nodes.time_octaves
    yield ("dying",), nodes.is_dying
    for octave in range(1, round(nodes.time_octaves.max()) + 1):
        yield ("step in time", octave), nodes.time_octaves.round() >= octave
    for kind in np.unique(nodes.kinds):
        yield ("kind", kind), nodes.kinds == kind
    for shape in np.unique(nodes.shapes):
        own = nodes.shapes == shape
        yield ("shape", shape), own
        yield ("shape's slope", shape), own * nodes.octaves
        yield ("shape's slope in time", shape), own * nodes.time_octaves
        for kind in np.unique(nodes.kinds[own]):
            yield ("shape and kind", shape, kind), own & (nodes.kinds == kind)
        for octave in range(1, round(nodes.octaves[own].max()) + 1):
            yield ("step", shape, octave), own & (nodes.octaves.round() >= octave)
        for owner in owners if len(owners := np.unique(nodes.owners[own])) > 1 else ():
            yield ("patch", owner), nodes.owners == owner
