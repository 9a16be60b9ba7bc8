"""Errors of the readings that are not independent noise. They are no part of the field."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Hashable, Sequence
from enum import Enum
from typing import Any

import numpy as np
import torch
from scipy.special import gammaincinv
from torch import Tensor, nn

from ..spectral.measures import unit_cube_nodes
from ..spectral.tensors import from_bits, to_bits
from .columns import Columns
from .measurements import Observations

_MOST_OFFSETS = 4000  # Groups times outputs. Each is a feature.
_START_SIZE, _START_LENGTH = 0.1, 0.5  # Of the outputs' sizes, and of half the box.
_SIZE_UNIT, _LENGTH_UNIT = 4.0, 2.0  # The e-folds per unit of a raw parameter.
_OFFSET_FREEDOM = 2.0
_SMOOTHNESS = 2.5  # Matérn's nu.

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
    """An offset for each group and output, and a smooth discrepancy in each output, as random features.

    Offsets have Student's t distribution, so that one bad sensor does not discredit the others. The
    discrepancy has a Matérn kernel. Its length is learned, and both sizes, as shares of the outputs' sizes.

    Args:
        columns: Those of the model.
        labels: The label of each training row, or None for no offsets.
        num_frequencies: Those of the discrepancy, or 0 for none.
    """

    groups: Tensor
    raw_length: Tensor
    frame_bits: Tensor
    size_bits: Tensor
    scale_bits: Tensor
    frequency_bits: Tensor

    def __init__(self, columns: Columns, labels: Sequence[Label] | None, num_frequencies: int) -> None:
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
        for name, is_used in (
            ("offset", labels),
            ("discrepancy", num_frequencies),
            ("length", num_frequencies),
        ):
            self.register_parameter(f"raw_{name}", nn.Parameter(torch.zeros(()), bool(is_used)))

    def arguments(self) -> list[Any]:
        """Those after `columns` that build it again."""
        names = list(self.labels)
        return [[names[number] for number in self.groups.tolist()] or None, len(self.frequency_bits)]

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

    def rescale(self, name: str, factor: float) -> None:
        """Multiply those `deviations` by `factor`."""
        getattr(self, f"raw_{name}").data += math.log(factor) / _SIZE_UNIT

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
        self.scales.copy_(((_OFFSET_FREEDOM + squares) / (_OFFSET_FREEDOM + outputs)).sqrt())

    @property
    def width(self) -> int:
        return (len(self.labels) + 2 * len(self.frequency_bits)) * self.columns.num_outputs

    def frozen(self, indexed: bool = False) -> Callable[[Tensor, Tensor | None], Tensor]:
        """The features at the present parameters, as a function of inputs and groups.

        For (..., N, columns) and (N,) they are (..., N * rows per input, width), with the offsets first. With
        `indexed`, an input is a place and an output, whatever those of the model are.
        """
        columns = Columns(self.columns.coords, self.columns.num_outputs, True) if indexed else self.columns
        scales = self.scales.clone()
        offsets, sizes = self.deviations("offset"), self.deviations("discrepancy")
        origin, frequencies = from_bits(self.frame_bits)[0], from_bits(self.frequency_bits) / self.lengths

        def features(x: Tensor, groups: Tensor | None) -> Tensor:
            coordinates, index = columns.split(x)
            outputs, numbers = (
                torch.arange(count, device=x.device) for count in (len(sizes), len(self.labels))
            )
            chosen = (outputs.unsqueeze(-1) if index is None else index[..., None, None]) == outputs
            phases = (coordinates - origin) @ frequencies.T
            waves = torch.cat([phases.cos(), phases.sin()], -1) / math.sqrt(max(len(frequencies), 1))
            members = waves.new_zeros(*waves.shape[:-1], len(numbers))
            members = (
                members
                if groups is None or not len(numbers)
                else members + (groups[:, None] == numbers) * scales
            )
            parts = [
                part[..., None, :, None] * (chosen * scale).unsqueeze(-2)
                for part, scale in ((members, offsets), (waves, sizes))
            ]
            return torch.cat(parts, -2).flatten(-2).flatten(-3, -2)

        return features

    def training_features(self, x: Tensor) -> Tensor:
        if self.labels and x.shape[-2] != len(self.groups):
            raise ValueError(
                f"The model has groups for {len(self.groups)} rows, but its data now has {x.shape[-2]}. Call "
                "fit again with a label for every row."
            )
        return self.frozen()(x, self.groups)

    def new_offset_variances(self, x: Tensor, groups: Tensor | None) -> Tensor:
        """Those (..., N * rows per input) of the rows whose group is not known from the training data."""
        variances = self.deviations("offset").square() * self.scales.square().mean()
        index = self.columns.split(x)[1]
        variances = variances.expand(x.shape[-2], -1) if index is None else variances[index].unsqueeze(-1)
        return (variances if groups is None else variances * (groups[:, None] < 0)).flatten(-2)

    def at(self) -> Callable[[Observations], Tensor]:
        """`frozen`, as a function of rows of the training data: (measurements, width)."""
        features = self.frozen()
        return lambda rows: features(rows.x, self.groups_of(rows.numbers))[rows.observed]

    def groups_of(self, numbers: Tensor) -> Tensor | None:
        """The group (N,) of each row of the training data with these `numbers`."""
        return self.groups[numbers] if self.labels else None

    def indexed(self, data: Observations, columns: Columns) -> ReadingErrors:
        """A copy for a model that has one row for each measurement of `data`, in these `columns`."""
        twin = copy.deepcopy(self)
        twin.columns = columns
        twin.groups = self.groups[data.points] if self.labels else self.groups
        return twin
