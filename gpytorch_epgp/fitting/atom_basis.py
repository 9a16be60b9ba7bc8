"""The columns that single frequencies give on the measurements, at some values of the parameters."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence
from functools import cached_property

from torch import Tensor

from ..bases.feature_map import Basis, row_features
from ..kernels import SolutionKernel, SolutionMean
from ..kernels.parameters import assign_scalars, log_prior_derivatives
from ..linalg.dense import identity
from ..observations.measurements import Observations
from ..observations.rows import Rows

ROUNDING = 1e-6  # Coordinates that differ by less than this share of the box are equal.
DIFFERENCE = 1e-7  # In a raw unknown. The slopes' error slows the steps, but does not move their end.


class AtomBasis:
    """The columns that single frequencies give on the measured rows, each output divided by its `sizes`.

    Frequencies are raw, as `SEPGPKernel` stores them: (M, d) for each sheet. `free` lists, by sheet, those
    that are not discrete. The noise variance is at least `least_noise`.

    The raw `parameters` of the equation are unknowns beside the frequencies. A basis belongs to the
    `values` that they had when it was made.
    """

    def __init__(
        self,
        kernel: SolutionKernel,
        mean: SolutionMean,
        data: Observations,
        sizes: Tensor,
        least_noise: float,
        parameters: Sequence[Tensor] = (),
    ) -> None:
        self.kernel, self.mean, self.parameters = kernel, mean, parameters
        self.values = sizes.new_tensor([float(each) for each in parameters])
        self.log_prior = kernel.params.log_prior()
        self.prior_derivatives = log_prior_derivatives(kernel.params.log_prior, parameters, sizes)
        self.sheets, self.context, self.data, self.sizes = kernel.sheets, kernel.context(), data, sizes
        self.rows = Rows.measured(mean.residual(data), sizes)
        self.y, self.least_noise = self.rows.values, least_noise
        self.free = [[k for k, lattice in enumerate(sheet.lattices) if not lattice] for sheet in self.sheets]
        self.is_tied = kernel.options["tie_branches"]
        self.units = [sheet.frequency_unit(self.context.unit) for sheet in self.sheets]
        readings = mean.constant_outputs()
        constants = self.y.new_zeros(len(sizes), 0) if readings is None else (readings / sizes).T
        self.constant_sizes = constants[data.outputs].square().mean(0).sqrt().clamp_min(1e-300)
        self.constants = constants[data.outputs] / self.constant_sizes
        gaps = [column.unique().diff() for column in (data.coordinates / self.context.unit).T]
        self.gaps = [float(each[each > ROUNDING].min()) if (each > ROUNDING).any() else 0.0 for each in gaps]

    def with_free_parameters(self) -> AtomBasis:
        """The same, with those that the kernel learns as unknowns."""
        parameters = list(self.kernel.params.trainable().values())
        return self._rebuilt(parameters) if parameters else self

    def moved(self, change: Tensor) -> AtomBasis:
        """That at other values of the parameters. The kernel keeps its own."""
        if not self.parameters:
            return self
        with _assigned(self.parameters, self.values + change):
            return self._rebuilt(self.parameters)

    @cached_property
    def neighbours(self) -> list[AtomBasis]:
        """One for a small step in each parameter."""
        return [self.moved(step) for step in DIFFERENCE * identity(len(self.values), self.values)]

    def install_parameters(self, kernel: SolutionKernel) -> None:
        """Give a kernel that learns the same parameters their values here."""
        if self.parameters:
            assign_scalars(list(kernel.params.trainable().values()), self.values)

    def _rebuilt(self, parameters: Sequence[Tensor]) -> AtomBasis:
        return AtomBasis(self.kernel, self.mean, self.data, self.sizes, self.least_noise, parameters)

    def below_nyquist(self, number: int, raw: Tensor) -> Tensor:
        """Which of the frequencies (M, d) on a sheet a grid of inputs cannot confuse with lower ones."""
        gaps = [0.0 if axis is None else self.gaps[axis] for axis in self.sheets[number].chart.axes]
        return (raw.abs() * raw.new_tensor(gaps) <= math.pi).all(1)

    def reversed(self, number: int, raw: Tensor) -> Tensor:
        """The frequencies (M, d) of the waves that run the other way. Discrete ones stay."""
        return raw * raw.new_tensor([-1 if k in self.free[number] else 1 for k in range(raw.shape[1])])

    def columns(self, number: int, raw: Tensor) -> Tensor:
        """(rows, M, f) on sheet `number`."""
        sheet = self.sheets[number]
        modes = sheet.modes(sheet.allowed(raw * self.units[number]), raw.new_ones(len(raw)), self.context)
        columns = row_features([Basis.of(modes, self.context.origin)], self.rows)
        return columns.nan_to_num_(0, 0, 0).unflatten(1, (len(raw), -1))

    def neighbourhood(self, number: int, raw: Tensor) -> Tensor:
        """The columns (rows, 1 + free, M, f) at `raw`, and then a small step along each free frequency."""
        steps = DIFFERENCE * identity(1 + raw.shape[1], raw)[[-1, *self.free[number]], None, :-1]
        return self.columns(number, (raw + steps).flatten(0, 1)).unflatten(1, (len(steps), -1))


@contextlib.contextmanager
def _assigned(parameters: Sequence[Tensor], values: Tensor) -> Iterator[None]:
    before = [each.detach().clone() for each in parameters]
    assign_scalars(parameters, values)
    try:
        yield
    finally:
        assign_scalars(parameters, before)
