"""A GPyTorch mean that solves the system, right-hand side included."""

from __future__ import annotations

import sympy as sp
import torch
from gpytorch.means import Mean
from torch import Tensor, nn

from ..algebra import position_symbols
from ..bases.constants import constant_solutions
from ..bases.point_fields import PointField, can_reflect, check_off_boundary
from ..guards import checks_together
from ..observations.measurements import Observations
from ..observations.sensor_columns import SensorColumns
from ..pde import EquationError
from ..pde.materials import Material
from ..spectral.polynomials import RationalFunctions
from ..spectral.tensors import from_bits, nonzero, to_bits
from .base import SolutionKernel
from .draws import Followers

_VISIBLE = 0.1  # Sensors see a constant if no more of their terms cancel than leaves this share.


class SolutionMean(Mean):
    """The mean m(x) = particular solution + learned constant solution, for the outputs of `kernel`.

    Stock means can leave the solution set: a constant does not solve Helmholtz's equation, nor meet a
    Dirichlet condition. This one solves the system with its right-hand side and conditions, and follows the
    kernel's learned parameters. For inputs (..., N, columns) it is (..., N), or (..., N, outputs).

    Args:
        kernel: The kernel of the same model.
        constant: Whether to learn a constant, as far as constants solve the homogeneous system.

    Example:
        >>> kernel = EPGPKernel(PDESystem("u_t - u_xx = sin(x)", coords="x t"))
        >>> SolutionMean(kernel)(torch.rand(5, 2)).shape
        torch.Size([5])
    """

    offset_bits: Tensor
    step_bits: Tensor

    def __init__(self, kernel: SolutionKernel, constant: bool = True) -> None:
        super().__init__()
        if not isinstance(kernel, SolutionKernel):
            raise TypeError(
                "SolutionMean needs an EPGPKernel or an SEPGPKernel or a MeasureKernel, "
                f"not {type(kernel).__name__}."
            )
        # In a tuple the kernel is no submodule, whose priors a model would count twice.
        self._kernel = (kernel,)
        kernel.params.followers = Followers()  # Draws for a kernel that this one was copied from stay away.
        system = kernel.general_system
        params = [sp.Symbol(name) for name in system.params]
        terms = system.particular_solution(list(kernel.outputs)) if system.has_source else ()
        self.exponents = nn.ModuleList(RationalFunctions(term.exponent, params) for term in terms)
        variables = [*position_symbols(system.frequencies), *params]
        self.polynomials = nn.ModuleList(RationalFunctions(term.coefficients, variables) for term in terms)
        self.undriven = [
            each for each in (None, *system.materials) if system.materials and not system.is_driven(each)
        ]
        self.point_fields = nn.ModuleList(point_fields(kernel))

        constant = constant and not kernel.is_conditioned  # Its own mean holds the constants.
        self.constants = constant_solutions(system, kernel.output_matrix) if constant else None
        count = 0 if self.constants is None else self.constants.shape[0]
        self.register_buffer("offset_bits", to_bits([0.0] * count))
        self.register_buffer("step_bits", to_bits([1.0] * count))
        if count:
            self.register_parameter("raw_constant", nn.Parameter(torch.zeros(*kernel.batch_shape, count)))
        self.to(kernel.raw_variance.device)

    @property
    def kernel(self) -> SolutionKernel:
        return self._kernel[0]

    def to_random_module(self) -> SolutionMean:
        twin = super().to_random_module()
        twin.kernel.params.followers.waiting.add(twin.kernel)
        return twin

    def constant_outputs(self) -> Tensor | None:
        """The outputs (..., constants, outputs) of a basis of the constant solutions, if there are any."""
        return (
            None if self.constants is None else self.constants(self.kernel.params.stacked().unbind(-1)).real
        )

    def place_constant(self, offset: Tensor, step: Tensor | None = None) -> None:
        """Set the constant's coefficients to `offset`, and their change per raw unit to `step`."""
        from_bits(self.offset_bits).copy_(offset)
        if step is not None:
            from_bits(self.step_bits).copy_(step)
        self.raw_constant.data.zero_()

    def centre_on(self, data: Observations) -> None:
        """Take the constant nearest to the outputs' means, or zero if chance could explain those."""
        readings = self.constant_outputs()
        if readings is not None and isinstance(data.columns, SensorColumns):
            self.place_constant(_constant_seen_by_sensors(self.residual(data), readings))
        elif readings is not None:
            data = self.residual(data)
            centres = data.per_output(data.values).nan_to_num(0)
            spreads = data.spreads()
            # Weighing each output by its own spread makes the result independent of their units.
            weights = (1 / (spreads + 1e-9 * centres.abs())).nan_to_num(0, 0)
            is_real = (
                centres.abs() * data.outputs.bincount(minlength=len(centres)).sqrt() > 3 * spreads
            ).any()
            self.place_constant(torch.linalg.pinv((readings * weights).T) @ (centres * weights * is_real))

    def constant_units(self, sizes: Tensor) -> Tensor:
        """The coefficient at which each constant solution is about as large as the outputs' `sizes`."""
        readings = self.constant_outputs()
        return sizes[:0] if readings is None else 1 / nonzero((readings / sizes).norm(dim=1))

    def residual(self, data: Observations) -> Observations:
        """`data` less this mean."""
        return data.less(lambda x: self(x).detach())

    @property
    def constant(self) -> Tensor:
        """The coefficients (..., constants) of the constant solutions."""
        return from_bits(self.offset_bits) + from_bits(self.step_bits) * self.raw_constant

    @checks_together()
    def forward(self, x: Tensor) -> Tensor:
        kernel = self.kernel
        x = kernel.checked(x)
        dtype = torch.promote_types(x.dtype, kernel.raw_variance.dtype)
        coordinates, index = kernel.columns.split(x)
        total = kernel.by_material(self.closed_form, coordinates)
        if index is not None:
            total = total.gather(-1, index.expand(total.shape[:-1]).unsqueeze(-1))
        if kernel.is_conditioned:
            total = total + kernel.conditioned_mean(coordinates, index)
        return total.squeeze(-1).to(dtype)

    def closed_form(self, x: Tensor, params: Tensor, material: Material | None) -> Tensor:
        """The outputs (..., N, outputs) of the particular solution, the point sources and the constant."""
        total = self.smooth_part(x, params, material)
        for field in getattr(self, "point_fields", ()):  # Older pickles have none.
            total = total + field(x, params)
        if self.constants is not None:
            total = total + self.constant.unsqueeze(-2) @ self.constants(params.unbind(-1)).real
        return total

    def smooth_part(self, x: Tensor, params: Tensor, material: Material | None) -> Tensor:
        """Those of the particular solution alone."""
        kernel, values = self.kernel, params.unsqueeze(-2).unbind(-1)
        batch = torch.broadcast_shapes(kernel.batch_shape, x.shape[:-2])
        total = x.new_zeros(*batch, x.shape[-2], kernel.num_outputs)
        if material in getattr(self, "undriven", ()):
            return total
        offsets = x - kernel.particular_origin
        for exponent, polynomial in zip(self.exponents, self.polynomials, strict=True):
            wave = (offsets * exponent(values)).sum(-1, keepdim=True).exp()
            total = total + (polynomial([*offsets.unbind(-1), *values]) * wave).real
        return total


def point_fields(kernel: SolutionKernel, is_transformed: bool = False) -> list[PointField]:
    """Those of the system's sources, for the kernel's outputs and with their images in its walls."""
    system, mirrors = kernel.general_system, kernel.space.boundary.mirrors
    if system.point_sources and system.radius is not None:
        raise EquationError(
            "A radial equation takes no delta. Give the well a radius, or write it in x and y."
        )
    if system.point_sources and (
        len(mirrors) < len(system.walls) or system.periodic or not can_reflect(system, mirrors)
    ):
        raise EquationError(
            "The field of a point source meets only walls that reflect it. Use fit(system, ...)."
        )
    check_off_boundary(system, mirrors)
    return [
        PointField(system, source, kernel.output_matrix, mirrors, is_transformed)
        for source in system.point_sources
    ]


def _constant_seen_by_sensors(data: Observations, outputs: Tensor) -> Tensor:
    """The combination of constant `outputs` (constants, outputs) that the sensors clearly read."""
    assert isinstance(data.columns, SensorColumns)
    weights = data.columns.by_output(data.x[data.observed])
    scales = 1 / nonzero(data.per_output(data.values.square()).sqrt())[data.outputs]
    design, values = weights.sum(1) @ outputs.T * scales.unsqueeze(-1), data.values * scales
    whole = nonzero((weights.abs().sum(1) @ outputs.abs().T * scales.unsqueeze(-1)).norm(dim=0))
    left, strengths, right = torch.linalg.svd(design / whole, full_matrices=False)
    parts = (values @ left) * (strengths > _VISIBLE)
    is_real = parts.abs() > 3 * (values - left @ parts).square().mean().sqrt()
    return (parts * is_real / nonzero(strengths)) @ right / whole
