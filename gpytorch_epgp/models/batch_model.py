"""Many fields at the same points, each with its own Gaussian spectrum."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from numpy import ndarray
from torch import Tensor

from ..checks.report import Check
from ..kernels import EPGPKernel, SolutionMean
from ..observations.columns import Columns
from ..observations.reading import output_names
from ..observations.sensor_columns import SensorColumns
from ..observations.sensor_reading import outputs_for, sensor_rows
from ..observations.sensors import Sensors
from ..observations.tables import PointReader, point_grid
from .distributions import complex_moments
from .outputs import are_inside
from .summary import Summary, time_lines

_CHUNK_ENTRIES = 2**21
_PREDICTED_POINTS, _DIAGONAL_TERMS = 512, 128
_ONLY_FOR_ONE = ("update", "integral", "sample_functions", "as_prior", "offsets", "param_errors")


class Marginals(NamedTuple):
    """The posterior at each point by itself: (B, N), or (B, N, outputs)."""

    mean: Tensor
    variance: Tensor

    @property
    def stddev(self) -> Tensor:
        return self.variance.sqrt()


class MemberPrior(NamedTuple):
    """That of b members, scaled to unit variance at the data.

    Attributes:
        matrix: The covariance (b, rows, rows) of the scaled measurements.
        scales: The factor (b, rows) on each measurement, which is zero if it is missing.
        values: The scaled measurements (b, rows, parts), less their mean.
        constants: The weights (b, constants, parts) of the nearest constant solution.
    """

    kernel: EPGPKernel
    matrix: Tensor
    scales: Tensor
    values: Tensor
    constants: Tensor


class BatchModel:
    """The fields that `fit_batch` found. Each has an `EPGPKernel` with its own scale, size and noise.

    Attributes:
        noise: The noise variance (B, outputs) of each member, for each part of a complex value.
        held_out_error: Its leave-one-out error (B,), as a share of the size of its data.
    """

    sensors: SensorColumns | None = None
    checks: Sequence[Check] = ()
    notes: Sequence[str] = ()
    # What `fit_batch` chooses: a size for each output, and the rest for each member.
    CHOSEN = ("sizes", "spreads", "ratios", "powers", "held_out_error", "noise")
    sizes: Tensor
    spreads: Tensor
    ratios: Tensor
    powers: Tensor
    held_out_error: Tensor
    noise: Tensor

    def __init__(
        self, kernel: EPGPKernel, x: Tensor, y: Tensor, params: Mapping[str, Tensor], is_complex: bool
    ) -> None:
        """`y` is (B, N, outputs, parts). The parts of a value are independent, and share their prior."""
        self.kernel, self.x, self.y, self.params, self.is_complex = kernel, x, y, dict(params), is_complex

    def __len__(self) -> int:
        return len(self.y)

    def __repr__(self) -> str:
        return f"BatchModel({self._data_line()})"

    def __getattr__(self, name: str) -> Any:
        advice = " It is for one field: call fit for that member." if name in _ONLY_FOR_ONE else ""
        raise AttributeError(f"A BatchModel has no {name}.{advice}")

    @property
    def columns(self) -> Columns:
        return self.sensors or self.kernel.columns

    @torch.no_grad()
    def predict(self, x: Any, outputs: str | Sequence[str] | None = None) -> Marginals:
        """Any linear expressions in the fields at `x` (N, n), without noise; by default the measured ones.

        A complex one is two columns, re and im. `x` may be `Sensors`, whose weights multiply the `outputs`.
        """
        return Marginals(*self._moments(x, outputs, "raise", has_grids=False)[0].squeeze(3))

    @torch.no_grad()
    def mean_and_std(
        self, x: Any, outputs: str | Sequence[str] | None = None, *, outside: str = "raise"
    ) -> tuple[ndarray, ndarray]:
        """`predict` as NumPy arrays, with the members first and then the shape of the points.

        After complex data the mean is complex, and `outside` is as for `FieldGP`.
        """
        (mean, variance), shape = self._moments(x, outputs, outside, has_grids=True)
        if self.is_complex and not mean.shape[-1] % 2:
            mean, variance = complex_moments(mean, variance)
        mean, std = (each.squeeze(2).unflatten(1, shape).cpu().numpy() for each in (mean, variance.sqrt()))
        return mean, std

    def summary(self) -> Summary:
        """The equations, and the range of the members' parameters, noise and held-out errors."""
        system, names = self.kernel.system, self.columns.names(self.kernel.outputs)
        params = [
            f"{name} = {_range(self.params[name])}" if name in self.params else f"{name} = {value:.6g}"
            for name, value in system.params.items()
        ]
        noise = [
            f"Deviation of {name}: {_range(own)}"
            for name, own in zip(names, self.noise.sqrt().T, strict=False)
        ]
        sections = [
            ("Equations", system.as_read()),
            ("Data", [self._data_line(), *time_lines(system), *self.notes]),
            ("Parameters", params),
            ("Noise", noise),
            ("Prior", ["A Gaussian spectrum of solutions for each member (EPGPKernel)"]),
        ]
        return Summary(sections, self.checks)

    def _data_line(self) -> str:
        inputs = f"{len(self.x) // self.columns.parts} {'points' if self.sensors is None else 'sensors'}"
        return f"{len(self)} members, each of {', '.join(self.kernel.outputs)} at {inputs}"

    def chunks(self, members: Tensor, rows: int) -> Sequence[Tensor]:
        """`members` in parts whose covariances of so many `rows` with the data are of a handy size."""
        return members.split(max(1, _CHUNK_ENTRIES // (rows * _num_terms(self.x, self.columns))))

    def prior(self, members: Tensor, spread: float) -> MemberPrior:
        """Its mean is the particular solution, and the nearest constant where constants solve the system."""
        kernel, columns = self.kernel.expand_batch(len(members)), self.columns
        for name, values in self.params.items():
            kernel.params[name] = values[members]
        kernel.set_spread(spread)
        index = columns.split(self.x)[1]
        scale = (1 / self.sizes).repeat(len(self.x)) if index is None else 1 / self.sizes[index]
        level = (_variances(kernel, self.x, columns) * scale**2).mean(-1)
        kernel.variance = kernel.variance / level[:, None, None]
        scales = self.y[members].isfinite().all(-1).flatten(1) * scale
        matrix = (
            columns.covariance(kernel, self.x, self.x).to_dense()
            * scales.unsqueeze(-1)
            * scales.unsqueeze(-2)
        )

        known, constants = self._mean(kernel, self.x, columns)
        values = (self.y[members].flatten(1, 2) - known).nan_to_num(0) * scales.unsqueeze(-1)
        constants = constants * scales.unsqueeze(-1)
        weights = torch.linalg.pinv(constants) @ values
        return MemberPrior(kernel, matrix, scales, values - constants @ weights, weights)

    def _mean(self, kernel: EPGPKernel, x: Tensor, columns: Columns) -> tuple[Tensor, Tensor]:
        """The particular solution (b, rows, parts) at `x`, and the constant ones (b, rows, constants)."""
        mean, count = SolutionMean(kernel).to(x), kernel.batch_shape[0]
        known = torch.nn.functional.pad(
            columns.readings(mean, x).reshape(count, -1, 1), (0, self.y.shape[-1] - 1)
        )
        if (outputs := mean.constant_outputs()) is None:
            return known, known[..., :0]
        outputs = outputs.mT.expand(count, -1, -1)
        if isinstance(columns, SensorColumns):
            return known, columns.by_output(x).sum(1) @ outputs
        return known, outputs.repeat(1, len(x), 1)

    def _moments(self, x: Any, outputs: Any, outside: str, has_grids: bool) -> tuple[Tensor, torch.Size]:
        """The means and the variances (2, B, N, values at each), and the shape that the N points have."""
        system, own = self.kernel.system, output_names(self.kernel.system, self.kernel.outputs)
        names = outputs_for(x, system, own) if isinstance(x, Sensors) else own
        names = names if outputs is None else output_names(system, outputs)
        columns = Columns(system.coords, system.operator(names).rows, False)
        if isinstance(x, Sensors):
            shape = torch.Size([len(x)])
            x, columns = sensor_rows(x, PointReader(system), names, columns)
        else:
            grid = point_grid(x, system, has_grids=has_grids).points
            shape, x = grid.shape[:-1], grid.flatten(0, -2)
        rows = x.unflatten(0, (-1, columns.parts)).to(self.x.device)
        columns.check_count(x.shape[-1])
        numbers = are_inside(columns.coordinates(rows), system, outside).nonzero()[:, 0].to(rows.device)
        columns.check(rows[numbers])

        joint = None
        if names != own or self.sensors is not None or isinstance(columns, SensorColumns):
            joint = self.kernel.with_outputs([*self.kernel.outputs, *names], indexed=True)
        width = columns.parts * columns.rows_per_input * self.y.shape[-1]
        moments = self.x.new_full((2, len(self), len(rows), width), math.nan)
        for chosen in numbers.split(_PREDICTED_POINTS) if len(numbers) else ():
            for members, mean, variance in self._posteriors(
                rows[chosen].flatten(0, 1).to(self.x), columns, joint
            ):
                both = torch.stack([mean, variance.unsqueeze(-1).expand_as(mean)])
                moments[:, members.unsqueeze(-1), chosen] = both.reshape(2, len(members), len(chosen), width)
        return moments, shape

    def _posteriors(
        self, x: Tensor, columns: Columns, joint: EPGPKernel | None
    ) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Members, their means and variances. A `joint` kernel has the outputs of `x` after the data's."""
        train_x = self.x
        if joint is not None:
            x = _indexed_sensors(x, columns, self.kernel.num_outputs)
            train_x, columns = _indexed_sensors(train_x, self.columns, 0), SensorColumns.of(joint.columns)
        rows = max(_num_terms(x, columns), _num_terms(train_x, columns))
        for spread in self.spreads.unique().tolist():
            for members in self.chunks((self.spreads == spread).nonzero()[:, 0], rows):
                kernel, matrix, scales, values, weights = self.prior(members, spread)
                if joint is not None:
                    state, kernel = kernel.state_dict(), joint.expand_batch(len(members))
                    kernel.load_state_dict(state)
                known, constants = self._mean(kernel, x, columns)
                eigenvalues, vectors = torch.linalg.eigh(matrix)
                root = vectors * (eigenvalues.clamp_min(0) + self.ratios[members, None]).rsqrt().unsqueeze(1)
                cross = (columns.covariance(kernel, x, train_x).to_dense() * scales.unsqueeze(1)) @ root
                variance = (_variances(kernel, x, columns) - cross.square().sum(-1)).clamp_min(0)
                mean = known + constants @ weights + cross @ (root.mT @ values)
                yield members, mean, variance * self.powers[members, None]


def _variances(kernel: EPGPKernel, x: Tensor, columns: Columns) -> Tensor:
    if not isinstance(columns, SensorColumns):
        return kernel(x, diag=True)
    step = max(_DIAGONAL_TERMS // _num_terms(x[:1], columns), 1)
    return torch.cat([columns.covariance(kernel, own, own).diagonal() for own in x.split(step)], -1)


def _num_terms(x: Tensor, columns: Columns) -> int:
    """The rows of the kernel that the inputs read."""
    return len(columns.coordinates(x)) * columns.of_points.rows_per_input


def _indexed_sensors(x: Tensor, columns: Columns, first: int) -> Tensor:
    if isinstance(columns, SensorColumns):
        return columns.with_index(x, first)
    return SensorColumns.of(columns).with_index(SensorColumns.of(columns).at_points(x), first)


def _range(values: Tensor) -> str:
    low, high = float(values.min()), float(values.max())
    return f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"
