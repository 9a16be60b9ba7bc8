"""Instruments that read weighted sums of outputs: along a direction, over a coil, along a ray."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor, nn

from ..categories import LabelWarning
from ..tables.frames import is_series, table_of
from .arrays import as_tensor, stacked
from .reading_errors import label_list
from .sensor_columns import packed
from .sensor_points import Points, blended, joined, mapped, read_points, shape_of, spatial_columns
from .values import index_doubt

UNLABELLED = "readings"
_FEW = 8  # A series of no more labelled weights names outputs, even if there are as many sensors.


class Sensors:
    r"""N instruments that each read a weighted sum of outputs. They go wherever points do.

    $$y_i = \sum_{q, j} w_{iqj}\, f_j(x_{iq}) + \text{noise}$$

    The outputs $f_j$ are those of `fit(..., outputs=)`, and by default the fields. `y` is (N,).
    `sensors[rows]` selects some, and `first + second` lists both.

    Args:
        points: (N, Q, coords), or (N, coords) for one point each; or a table, whose columns go by name.
        weights: (N, Q, outputs), or (N, outputs); or a table by output, such as {"u": ..., "v_x": ...}.
            They broadcast, and may be complex. A flat list runs along the outputs. An array for one output
            needs no axis for it.
        kinds: One label, or one for each sensor. Each kind has its own noise. Default: all share one.

    Attributes:
        outputs: The names of the weights' columns, if they had any.

    Example:
        >>> x, sight = torch.rand(60, 2), torch.randn(60, 2)
        >>> along_sight = sight[:, 0] * x[:, 1] - sight[:, 1] * x[:, 0]
        >>> fit(systems.divergence_free(2), Sensors(x, sight), along_sight).mean_and_std(x)[0].shape
        (60, 2)
    """

    def __init__(self, points: Any, weights: Any = 1.0, kinds: Any = None) -> None:
        self.points: Points = read_points(points, "points")
        count, nodes = shape_of(self.points)[0], shape_of(self.points)[1:]
        self.weights, self.outputs = _read_weights(weights, count, nodes)
        self.points = self.points if nodes else mapped(lambda each: each[:, None], self.points)
        self.kinds = _read_kinds(kinds, count)
        self.index = _shared_index(count, points=points, weights=weights, kinds=kinds)

    @classmethod
    def mean_along(
        cls, start: Any, end: Any, weights: Any = 1.0, *, num_points: int = 12, kinds: Any = None
    ) -> Sensors:
        """The mean along the segment from `start` to `end` (N, coords), which may be an exposure in time.

        `weights` (N, outputs) say what is averaged. Gauss's rule needs about three points per wavelength,
        and four more.
        """
        shares, sizes = _gauss(num_points)
        return cls._between(start, end, weights, shares, sizes, kinds)

    @classmethod
    def integral_along(
        cls, start: Any, end: Any, weights: Any = 1.0, *, num_points: int = 12, kinds: Any = None
    ) -> Sensors:
        """`mean_along` times the segment's length, as a ray reads. Its ends must be at one time."""
        sensors = cls.mean_along(start, end, weights, num_points=num_points, kinds=kinds)
        ends = spatial_columns(blended(read_points(start, "start"), read_points(end, "end"), np.arange(2.0)))
        sensors.weights = sensors.weights * ends.diff(dim=1).norm(dim=-1, keepdim=True).to(
            sensors.weights.device
        )
        return sensors

    @classmethod
    def difference(cls, first: Any, second: Any, weights: Any = 1.0, *, kinds: Any = None) -> Sensors:
        """The reading at `first` less that at `second`, as a gradiometer or a pair of electrodes gives."""
        return cls._between(first, second, weights, np.arange(2.0), np.array([1.0, -1.0]), kinds)

    @classmethod
    def mean_over_disc(
        cls,
        centres: Any,
        normals: Any,
        radius: Any,
        weights: Any = None,
        *,
        rings: int = 2,
        kinds: Any = None,
    ) -> Sensors:
        """The mean over flat discs with `centres` and `normals` (N, 3), as a coil reads.

        By default it is that of a vector field's normal component. The rule has 4 rings² points, and is exact
        for polynomials of a degree below 4 rings.
        """
        middle, axes = as_tensor(centres, "centres").double(), as_tensor(normals, "normals").double()
        if middle.dim() != 2 or middle.shape[1] != 3 or axes.shape not in (middle.shape, (3,)):
            raise ValueError(
                f"Discs need centres and normals (N, 3), not {(*middle.shape,)} and {(*axes.shape,)}."
            )
        axes = (axes / axes.norm(dim=-1, keepdim=True)).expand_as(middle)
        first = torch.linalg.cross(axes, nn.functional.one_hot(axes.abs().argmin(1), 3).to(axes))
        first = first / first.norm(dim=1, keepdim=True)
        squares, sizes = map(middle.new_tensor, _gauss(rings))
        angles = (torch.arange(4 * rings).to(middle) + 0.5) * math.pi / 2 / rings
        flat = torch.polar(*torch.broadcast_tensors(squares.sqrt().unsqueeze(-1), angles)).flatten()
        offsets = torch.view_as_real(flat) @ torch.stack([first, torch.linalg.cross(axes, first)], 1)
        points = middle.unsqueeze(1) + as_tensor(radius, "radius").reshape(-1, 1, 1) * offsets
        sensors = cls(centres, axes if weights is None else weights, kinds)
        names = None if torch.is_tensor(sensors.points) else list(sensors.points)
        sensors.points = (
            points
            if names is None
            else read_points(dict(zip(names, points.unbind(-1), strict=True)), "centres")
        )
        sensors.weights = sensors.weights * (sizes / len(angles)).repeat_interleave(len(angles)).unsqueeze(-1)
        return sensors

    @classmethod
    def _between(
        cls, start: Any, end: Any, weights: Any, shares: ndarray, sizes: ndarray, kinds: Any
    ) -> Sensors:
        """Points at these `shares` of the way, with the `weights` times these `sizes`."""
        points = blended(read_points(start, "start"), read_points(end, "end"), shares)
        sensors = cls(mapped(lambda each: each[:, 0], points), weights, kinds)
        sensors.points = points
        sensors.weights = sensors.weights.to(torch.promote_types(sensors.weights.dtype, torch.float64))
        sensors.weights = sensors.weights * sensors.weights.new_tensor(sizes).unsqueeze(-1)
        sensors.index = _shared_index(len(sensors), start=start, end=end, weights=weights, kinds=kinds)
        return sensors

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def shape(self) -> tuple[int]:
        """That of their readings."""
        return (len(self),)

    def __getitem__(self, rows: Any) -> Sensors:
        rows = rows[0] if isinstance(rows, tuple) and rows[1:] == (...,) else rows
        numbers = np.atleast_1d(np.arange(len(self))[rows.cpu().numpy() if torch.is_tensor(rows) else rows])
        chosen = self._with(lambda each: each[numbers], self.weights[numbers], self.kinds[numbers])
        chosen.index = None if self.index is None else self.index[numbers]
        return chosen

    def __add__(self, other: Sensors) -> Sensors:
        if not isinstance(other, Sensors):
            return NotImplemented
        count = max(self.weights.shape[1], other.weights.shape[1])
        first, second = self._padded(count), other._padded(count)
        first.points = joined(first.points, second.points)
        first.weights, first.outputs = _joined_weights(first, second)
        first.kinds = np.concatenate([self.kinds, other.kinds])
        return first

    def __radd__(self, other: int) -> Sensors:
        """For `sum`, which starts from zero."""
        return self if isinstance(other, int) and not other else NotImplemented

    def __repr__(self) -> str:
        kinds = ", ".join(dict.fromkeys(self.kinds))
        return f"Sensors({len(self)} {kinds}; {self.weights.shape[1]} points each)"

    def to_tensor(self, num_points: int | None = None) -> Tensor:
        """The inputs (N, columns) for a `SensorKernel`, padded to `num_points` each. The last is the kind.

        GPyTorch joins training, test and inducing inputs, so give all of them the same number of points.
        """
        if not torch.is_tensor(self.points) or self.outputs is not None or self.weights.is_complex():
            raise ValueError(
                "Only real arrays have one order without a system. For tables and complex weights call "
                "kernel.inputs(sensors), on the SensorKernel."
            )
        if num_points is not None and num_points < self.weights.shape[1]:
            raise ValueError(f"num_points is {num_points}, but these sensors have {self.weights.shape[1]}.")
        own: Any = self._padded(num_points or self.weights.shape[1])
        points = own.points.to(torch.result_type(own.points, own.weights))
        return packed(
            points, own.weights, points.new_tensor(self.kind_numbers(list(dict.fromkeys(self.kinds))))
        )

    def kind_numbers(self, kinds: Sequence[str]) -> ndarray:
        """The place (N,) of each sensor's kind among `kinds`, or -1."""
        own, numbers = np.unique(self.kinds, return_inverse=True)
        return np.array([kinds.index(kind) if kind in kinds else -1 for kind in own.tolist()], dtype=int)[
            numbers
        ]

    def _padded(self, count: int) -> Sensors:
        """With `count` points each. The further ones repeat the last, and have no weight."""
        own = self.weights.shape[1]
        nodes = np.minimum(np.arange(count), own - 1)
        weights = nn.functional.pad(self.weights, (0, 0, 0, count - own))
        return self._with(lambda each: each[:, nodes], weights, self.kinds)

    def _with(self, change: Callable[[Any], Any], weights: Tensor, kinds: ndarray) -> Sensors:
        twin = Sensors.__new__(Sensors)
        twin.points, twin.weights, twin.outputs = mapped(change, self.points), weights, self.outputs
        twin.kinds, twin.index = kinds, None
        return twin


def _gauss(count: int) -> tuple[ndarray, ndarray]:
    """Gauss's rule for a mean over the unit interval."""
    if isinstance(count, bool) or not isinstance(count, int | np.integer) or not 0 < count <= 1000:
        raise ValueError(f"The number of points must be a whole number from 1 to 1000, not {count!r}.")
    nodes, sizes = np.polynomial.legendre.leggauss(int(count))
    return (nodes + 1) / 2, sizes / 2


def _read_weights(given: Any, count: int, nodes: Sequence[int]) -> tuple[Tensor, list[Hashable] | None]:
    """The weights (N, Q, outputs) and their names, for points (N, *nodes, coords)."""
    is_labelled = is_series(given) and all(isinstance(label, str) for label in getattr(given, "index", [0]))
    given = dict(given.items()) if is_labelled and (len(given) != count or count <= _FEW) else given
    table, names = None if torch.is_tensor(given) else table_of(given), None
    if table is not None and not table.dims and (len(table.columns) > 1 or not hasattr(given, "name")):
        names = list(table.columns)
        weights = stacked(
            [as_tensor(each, f"The weights of {name!r}") for name, each in table.columns.items()], "weights"
        )
    else:
        weights = as_tensor(given, "weights")
        is_by_output = isinstance(given, list | tuple) and weights.dim() == 1
        lacks_outputs = not weights.dim() or (weights.shape == (count, *nodes) and not is_by_output)
        weights = weights.unsqueeze(-1) if lacks_outputs else weights
    weights = weights if weights.is_floating_point() or weights.is_complex() else weights.double()
    try:
        if nodes and weights.dim() == 2 and len(weights) > 1:
            raise RuntimeError  # It could run along the sensors, or along their points.
        return weights.expand(count, *nodes, -1).reshape(count, math.prod(nodes), -1), names
    except RuntimeError:
        raise ValueError(
            f"The points are {(count, *nodes, 'coords')}, so weights must be {(count, *nodes, 'outputs')}, "
            f"but have the shape {tuple(weights.shape)}."
        ) from None


def _read_kinds(kinds: Any, count: int) -> ndarray:
    if kinds is None or np.ndim(kinds) == 0:
        return np.full(count, UNLABELLED if kinds is None else str(label_list([kinds], 1, "kinds")[0]))
    return np.array([str(label) for label in label_list(kinds, count, "kinds")])


def _shared_index(count: int, **arguments: Any) -> Any:
    """That of the arguments which are pandas's. It warns if they differ."""
    tables = {name: table_of(each) for name, each in arguments.items() if not torch.is_tensor(each)}
    indices = [(name, each.index) for name, each in tables.items() if each and each.index is not None]
    indices = [
        (name, index)
        for name, index in indices
        if len(index) == count and (count > _FEW or index.dtype.kind != "O")
    ]
    for name, index in indices[1:]:
        if not index.equals(indices[0][1]):
            warnings.warn(index_doubt(indices[0][0], name), LabelWarning, stacklevel=3)
    return indices[0][1] if indices else None


def _joined_weights(first: Sensors, second: Sensors) -> tuple[Tensor, list[Hashable] | None]:
    if first.outputs is None or second.outputs is None:
        if first.outputs != second.outputs or first.weights.shape[-1] != second.weights.shape[-1]:
            raise ValueError(
                "To join sensors, give the weights of both by name, or both for the same outputs."
            )
        return torch.cat([first.weights, second.weights]), None
    names = list(dict.fromkeys([*first.outputs, *second.outputs]))
    parts = []
    for outputs, weights in ((first.outputs, first.weights), (second.outputs, second.weights)):
        part = weights.new_zeros(*weights.shape[:-1], len(names))
        part[..., [names.index(name) for name in outputs]] = weights
        parts.append(part)
    return torch.cat(parts), names
