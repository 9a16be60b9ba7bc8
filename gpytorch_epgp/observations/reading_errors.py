"""Errors of the readings that are not independent noise. They are no part of the field."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Hashable, Sequence
from enum import Enum
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.special import gammaincinv
from torch import Tensor, nn

from ..linalg.dense import identity, solve_lower
from ..spectral.measures import unit_cube_nodes
from ..spectral.tensors import from_bits, to_bits
from .columns import Columns
from .measurements import Observations

_MOST_OFFSETS = 4000  # Groups times outputs. Each is a feature.
_START_SIZE, _START_LENGTH = 0.1, 0.5  # Of the outputs' sizes, and of half the box.
_SIZE_UNIT, _LENGTH_UNIT, _ROUGHNESS_UNIT = 4.0, 2.0, 8.0  # The e-folds per unit of a raw parameter.
_OFFSET_FREEDOM = 2.0
_SMOOTHNESS = 2.5  # Matérn's nu.
_JITTER = 1e-8
_SIZE_COST = 5.0  # Nats for each e-fold by which the discrepancy exceeds its first size.

Label = str | int | float


def check_label_count(groups: Any, count: int, what: str = "groups") -> None:
    if (shape := tuple(np.shape(groups))) != (count,):
        raise ValueError(f"{what} needs one label for each of the {count} rows, but has the shape {shape}.")


def label_list(groups: Any, count: int, what: str = "groups") -> list[Label]:
    """One plain label for each of `count` rows, from any sequence of them."""
    array = np.asarray(groups.cpu() if torch.is_tensor(groups) else groups, dtype=object)
    check_label_count(array, count, what)
    labels = [each.item() if isinstance(each, np.generic) else each for each in array]
    # A file holds no classes of the user's, so a member of an enumeration is its value.
    labels = [each.value if isinstance(each, Enum) and isinstance(each, Label) else each for each in labels]
    if any(each is None or str(each) in ("nan", "<NA>", "NaT") for each in labels):
        raise ValueError(f"{what} has missing labels. Give those rows a label of their own, or remove them.")
    return [each if type(each) in (str, int, float, bool) else str(each) for each in labels]


class ReadingErrors(nn.Module):
    """An offset for each group and output, and a smooth discrepancy in each output, as features.

    Offsets have Student's t distribution, so that one bad sensor does not discredit the others. The
    discrepancy has a kernel k that mixes the Gaussian one with Matérn's of smoothness 5/2. Its features
    k(x, Z) k(Z, Z)^(-1/2) give it exactly at the centres Z. Its length and its mixture are learned, and both
    sizes, as shares of the outputs' sizes.

    Args:
        columns: Those of the model.
        labels: The label of each training row, or None for no offsets.
        num_frequencies: Those of a discrepancy made of random waves, as files up to format 5 hold it.
        centres: The discrepancy's (M, n), or None.
    """

    groups: Tensor
    raw_length: Tensor
    raw_discrepancy: Tensor
    raw_roughness: Tensor
    frame_bits: Tensor
    size_bits: Tensor
    scale_bits: Tensor
    frequency_bits: Tensor

    def __init__(
        self,
        columns: Columns,
        labels: Sequence[Label] | None,
        num_frequencies: int = 0,
        centres: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.columns, size = columns, len(columns.coords)
        self.labels: dict[Hashable, int] = {label: k for k, label in enumerate(dict.fromkeys(labels or ()))}
        if len(self.labels) * columns.num_outputs > _MOST_OFFSETS:
            raise ValueError(
                f"groups has {len(self.labels)} labels, too many to give each output an offset. A group is "
                "a sensor, a line or a lap, with many rows."
            )
        self.register_buffer("groups", self.numbers(labels or ()))
        self.register_buffer("frame_bits", to_bits([[0.0] * size, [1.0] * size]))
        self.register_buffer("size_bits", to_bits([1.0] * columns.num_outputs))
        self.register_buffer("scale_bits", to_bits([1.0] * len(self.labels)))
        cube = unit_cube_nodes(num_frequencies, size + 1).cpu()
        scales = torch.from_numpy(gammaincinv(_SMOOTHNESS, cube[:, :1].numpy()) / _SMOOTHNESS).rsqrt()
        self.register_buffer("frequency_bits", to_bits(torch.special.ndtri(cube[:, 1:]) * scales))
        if centres is not None:
            self.register_buffer("centre_bits", to_bits(centres))
            self.raw_roughness = nn.Parameter(torch.zeros(()))
        is_smooth = self.has_discrepancy
        for name, is_used in (("offset", labels), ("discrepancy", is_smooth), ("length", is_smooth)):
            self.register_parameter(f"raw_{name}", nn.Parameter(torch.zeros(()), bool(is_used)))

    def arguments(self) -> list[Any]:
        """Those after `columns` that build it again."""
        names = list(self.labels)
        labels = [names[number] for number in self.groups.tolist()] or None
        centres = None if self.centres is None else self.centres.cpu().clone()
        return [labels, len(self.frequency_bits), centres]

    @property
    def centres(self) -> Tensor | None:
        bits = getattr(self, "centre_bits", None)
        return None if bits is None else from_bits(bits)

    @property
    def has_labelled_rows(self) -> bool:
        return len(self.groups) > 0

    @property
    def has_discrepancy(self) -> bool:
        return self._num_smooth > 0

    @property
    def _num_smooth(self) -> int:
        """The discrepancy's features in each output."""
        return 2 * len(self.frequency_bits) if self.centres is None else len(self.centres)

    def numbers(self, labels: Sequence[Label]) -> Tensor:
        """The group of each label, or -1 for one that the training data did not have."""
        return torch.tensor([self.labels.get(label, -1) for label in labels], dtype=torch.long)

    def adopt_units(self, origin: Tensor, lengths: Tensor, sizes: Tensor) -> None:
        from_bits(self.frame_bits).copy_(torch.stack([origin, lengths]))
        from_bits(self.size_bits).copy_(sizes)

    def deviations(self, name: str) -> Tensor:
        """Those (outputs,) of the "offset" or the "discrepancy", in the data's units."""
        return (
            _START_SIZE
            * (_SIZE_UNIT * getattr(self, f"raw_{name}").double()).exp()
            * from_bits(self.size_bits)
        )

    def penalty(self) -> Tensor:
        """The negative log prior. Where a solution explains as much as a discrepancy, it leads."""
        return _SIZE_COST * nn.functional.softplus(_SIZE_UNIT * self.raw_discrepancy.double(), beta=4)

    def rescale(self, name: str, factor: float) -> None:
        """Multiply those `deviations` by `factor`."""
        getattr(self, f"raw_{name}").data += math.log(factor) / _SIZE_UNIT

    def widen(self, factor: float) -> None:
        """Multiply all deviations by `factor`."""
        self.rescale("offset", factor)
        self.rescale("discrepancy", factor)

    @property
    def lengths(self) -> Tensor:
        """The discrepancy's along each coordinate."""
        return _START_LENGTH * (_LENGTH_UNIT * self.raw_length.double()).exp() * from_bits(self.frame_bits)[1]

    @property
    def scales(self) -> Tensor:
        """Each group's deviation (groups,), as a multiple of the common one."""
        return from_bits(self.scale_bits)

    def reweight(self, second_moments: Tensor) -> None:
        """One EM step on `scales`, for the posterior's mean squares (width,) of the features' weights."""
        outputs = self.columns.num_outputs
        squares = second_moments[: len(self.labels) * outputs].view(-1, outputs).sum(1) * self.scales.square()
        self.scales.copy_(self.scales_for(squares))

    def scales_for(self, squares: Tensor) -> Tensor:
        """Those of groups whose offsets have these sums of squares, in the common deviations."""
        return ((_OFFSET_FREEDOM + squares) / (_OFFSET_FREEDOM + self.columns.num_outputs)).sqrt()

    @property
    def width(self) -> int:
        return (len(self.labels) + self._num_smooth) * self.columns.num_outputs

    def frozen(self, indexed: bool = False) -> Callable[[Tensor, Tensor | None], Tensor]:
        """The features at the present parameters, as a function of inputs and groups.

        For (..., N, columns) and (N,) they are (..., N * rows per input, width), with the offsets first. With
        `indexed`, an input is a place and an output, whatever those of the model are.
        """
        columns = Columns(self.columns.coords, self.columns.num_outputs, True) if indexed else self.columns
        scales = self.scales.clone()
        offsets, sizes = self.deviations("offset"), self.deviations("discrepancy")
        smooth_features = self._smooth_features()

        def features(x: Tensor, groups: Tensor | None) -> Tensor:
            coordinates, index = columns.split(x)
            outputs = torch.arange(len(sizes), device=x.device)
            chosen = (outputs.unsqueeze(-1) if index is None else index[..., None, None]) == outputs
            smooth = smooth_features(coordinates)
            members = self.members(coordinates, groups) * scales
            parts = [
                part[..., None, :, None] * (chosen * scale).unsqueeze(-2)
                for part, scale in ((members, offsets), (smooth, sizes))
            ]
            return torch.cat(parts, -2).flatten(-2).flatten(-3, -2)

        return features

    def members(self, coordinates: Tensor, groups: Tensor | None) -> Tensor:
        """Whether (..., N, groups) each row belongs to each group, for the numbers (N,) of their groups."""
        numbers = torch.arange(len(self.labels), device=coordinates.device)
        own = numbers.new_full((1,), -1) if groups is None else groups
        return (own.unsqueeze(-1) == numbers).expand(*coordinates.shape[:-1], -1)

    def _smooth_features(self) -> Callable[[Tensor], Tensor]:
        """Those (..., N, M) of a discrepancy of unit size, as a function of the coordinates."""
        origin, lengths = from_bits(self.frame_bits)[0], self.lengths
        if self.centres is None:
            return partial(_random_waves, origin=origin, frequencies=from_bits(self.frequency_bits) / lengths)
        centres = (self.centres - origin) / lengths
        roughness = (_ROUGHNESS_UNIT * self.raw_roughness.double()).sigmoid()
        kernel = partial(_mixture, centres, roughness=roughness)
        factor = torch.linalg.cholesky(kernel(centres) + _JITTER * identity(len(centres), centres))

        def features(coordinates: Tensor) -> Tensor:
            return solve_lower(factor, kernel((coordinates - origin) / lengths)).mT

        return features

    def training_features(self, x: Tensor) -> Tensor:
        if self.has_labelled_rows and x.shape[-2] != len(self.groups):
            raise ValueError(
                f"The model has groups for {len(self.groups)} rows, but its data now has {x.shape[-2]}. Call "
                "fit again with a label for every row."
            )
        return self.frozen()(x, self.groups if self.has_labelled_rows else None)

    def unshared_variances(self, x: Tensor, groups: Tensor | None) -> Tensor:
        """What the features lack (..., N * rows per input): new groups' offsets, and finer detail."""
        coordinates, index = self.columns.split(x)
        variances = coordinates.new_zeros(*x.shape[:-1], self.columns.num_outputs, dtype=torch.float64)
        if self.labels:
            offsets = self.deviations("offset").square() * self.scales.square().mean()
            variances = variances + offsets * ~self.members(coordinates, groups).any(-1, keepdim=True)
        if self.centres is not None:
            missing = 1 - self._smooth_features()(coordinates).square().sum(-1, keepdim=True)
            variances = variances + missing.clamp_min(0) * self.deviations("discrepancy").square()
        return (variances if index is None else variances.gather(-1, index.unsqueeze(-1))).flatten(-2)

    def at(self) -> Callable[[Observations], Tensor]:
        """`frozen`, as a function of rows of the training data: (measurements, width)."""
        features = self.frozen()
        return lambda rows: features(rows.x, self.groups_of(rows.numbers))[rows.observed]

    def groups_of(self, numbers: Tensor) -> Tensor | None:
        """The group (N,) of each row of the training data with these `numbers`."""
        return self.groups[numbers] if self.has_labelled_rows else None

    def group_numbers(self, data: Observations) -> Tensor | None:
        """The group of each of the values of some training `data`, if there are groups."""
        return self.groups_of(data.points)

    def indexed(self, data: Observations, columns: Columns) -> ReadingErrors:
        """A copy for a model that has one row for each measurement of `data`, in these `columns`."""
        twin = copy.deepcopy(self)
        twin.columns = columns
        twin.groups = self.groups[data.points] if self.has_labelled_rows else self.groups
        return twin


def _mixture(first: Tensor, second: Tensor, roughness: Tensor) -> Tensor:
    """Matérn's kernel alone could be smooth only by being long and large, and would take up the field."""
    distances = torch.cdist(first, second, compute_mode="donot_use_mm_for_euclid_dist")
    gaussian = (-distances.square() / 2).clamp_min(-50).exp()
    scaled = math.sqrt(5) * distances
    matern = (1 + scaled + scaled.square() / 3) * (-scaled).clamp_min(-50).exp()
    return (1 - roughness) * gaussian + roughness * matern


def _random_waves(coordinates: Tensor, origin: Tensor, frequencies: Tensor) -> Tensor:
    phases = (coordinates - origin) @ frequencies.T
    return torch.cat([phases.cos(), phases.sin()], -1) / math.sqrt(max(len(frequencies), 1))
