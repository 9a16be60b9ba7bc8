"""A GPyTorch mean that solves the system, right-hand side included."""

from __future__ import annotations

import sympy as sp
import torch
from gpytorch.means import Mean
from torch import Tensor, nn

from ..algebra import position_symbols
from ..spectral.polynomials import RationalFunctions
from ..spectral.tensors import from_bits, to_bits
from .base import SolutionKernel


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
                f"SolutionMean needs an EPGPKernel or an SEPGPKernel, not {type(kernel).__name__}."
            )
        # In a tuple the kernel is no submodule, whose priors a model would count twice.
        self._kernel = (kernel,)
        system = kernel.general_system
        params = [sp.Symbol(name) for name in system.params]
        terms = system.particular_solution(list(kernel.outputs)) if system.has_source else ()
        self.exponents = nn.ModuleList(RationalFunctions(term.exponent, params) for term in terms)
        variables = [*position_symbols(system.frequencies), *params]
        self.polynomials = nn.ModuleList(RationalFunctions(term.coefficients, variables) for term in terms)

        at_zero = dict.fromkeys(system.frequencies, 0)
        demands = sp.Matrix.vstack(
            *(sp.Matrix(m) for m in (system.matrix, *(wall.operator for wall in system.walls)))
        )
        basis = sp.Matrix(demands.xreplace(at_zero)).nullspace() if constant else []
        readings = [sp.Matrix(kernel.output_matrix.xreplace(at_zero)) * vector for vector in basis]
        self.constants = (
            RationalFunctions([v for r in readings for v in r], params, (len(basis), kernel.num_outputs))
            if basis
            else None
        )
        self.register_buffer("offset_bits", to_bits([0.0] * len(basis)))
        self.register_buffer("step_bits", to_bits([1.0] * len(basis)))
        if basis:
            self.register_parameter(
                "raw_constant", nn.Parameter(torch.zeros(*kernel.batch_shape, len(basis)))
            )

    @property
    def kernel(self) -> SolutionKernel:
        return self._kernel[0]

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

    @property
    def constant(self) -> Tensor:
        """The coefficients (..., constants) of the constant solutions."""
        return from_bits(self.offset_bits) + from_bits(self.step_bits) * self.raw_constant

    def forward(self, x: Tensor) -> Tensor:
        kernel = self.kernel
        x = kernel.checked(x)
        dtype = torch.promote_types(x.dtype, kernel.raw_variance.dtype)
        coordinates, index = kernel.columns.split(x)
        params = kernel.params.stacked().unsqueeze(-2).unbind(-1)
        batch = torch.broadcast_shapes(kernel.batch_shape, x.shape[:-2])
        total = coordinates.new_zeros(*batch, x.shape[-2], kernel.num_outputs)
        for exponent, polynomial in zip(self.exponents, self.polynomials, strict=True):
            wave = (coordinates * exponent(params)).sum(-1, keepdim=True).exp()
            total = total + (polynomial([*coordinates.unbind(-1), *params]) * wave).real
        readings = self.constant_outputs()
        if readings is not None:
            total = total + self.constant.unsqueeze(-2) @ readings
        if index is not None:
            total = total.gather(-1, index.expand(total.shape[:-1]).unsqueeze(-1))
        return total.squeeze(-1).to(dtype)
