"""Fields with given weights, at many points, without a table of their features."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

import torch
from torch import Tensor

from ..spectral.features import Modes, OutOfRangeError, basis_functions
from ..spectral.lattice import Lattice, lattice_sum
from .feature_map import Basis, wave_modes

_CHUNK_ENTRIES = 2**16  # So many stay in a processor's cache.
_LEAST_POINTS = 128


def weighted_sum(
    bases: Sequence[Basis], weights: Tensor, by_node: bool, points: Tensor, lattice: Lattice | None
) -> Tensor:
    """The outputs (N, outputs, S) of S fields with the `weights` (F, S), at `points` (N, n).

    The weights are in the order of the features: node by node, or not. A `lattice` is that of the points.
    """
    parts = []
    for basis, own in zip(bases, weights.split([each.width * each.size for each in bases]), strict=True):
        if by_node:
            own = own.unflatten(0, (basis.size, basis.width)).transpose(0, 1)
        own = own.reshape(basis.width, basis.size, -1)
        if (waves := wave_modes(basis)) is not None:
            parts.append(_wave_sum(*waves, own, points, lattice))
        elif hasattr(basis.evaluate, "summed"):
            parts.append(basis.evaluate.summed(points, lattice, own[0], *basis.tensors))
        else:
            chunks = points.split(max(_CHUNK_ENTRIES // basis.size, _LEAST_POINTS))
            tables = (basis.evaluate(chunk, None, *basis.tensors).flatten(-2) for chunk in chunks)
            parts.append(torch.cat([table @ own.flatten(0, 1) for table in tables]))
    return sum(parts[1:], parts[0])


def _wave_sum(
    origin: Tensor, modes: Modes, weights: Tensor, points: Tensor, lattice: Lattice | None
) -> Tensor:
    coefficients = torch.einsum("mbof,fms->mbos", modes.mixing, weights)
    shape, coefficients = coefficients.shape[2:], coefficients.flatten(2)
    if lattice is not None:
        with contextlib.suppress(OutOfRangeError):  # A factor can overflow where the product does not.
            return lattice_sum(lattice, origin, modes, coefficients).unflatten(1, shape)
    by_function, sums = coefficients.transpose(0, 1).contiguous(), []
    for chunk in (points - origin).split(max(_CHUNK_ENTRIES // len(coefficients), _LEAST_POINTS)):
        terms = list(map(torch.matmul, basis_functions(chunk, modes), by_function))
        sums.append(sum(terms[1:], terms[0]))
    return torch.cat(sums).unflatten(1, shape)
