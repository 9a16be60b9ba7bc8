"""How far a model or a function is from solving a system, by automatic differentiation."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import sympy as sp
import torch
from gpytorch.models import GP
from torch import Tensor, nn

from ..algebra import position_symbols
from ..kernels import SolutionKernel
from ..observations.columns import Columns
from ..observations.tables import as_points
from ..pde import PDESystem
from ..pde.materials import material_numbers
from ..spectral.polynomials import Powers, monomial, terms_of
from .field_gp import FieldGP
from .predictors import with_more_outputs
from .samples import check_untransformed

# From points (N, n) to values (functions, N, fields).
Fields = Callable[[Tensor], Tensor]
# A model also forms the covariance of the points that it is given at once.
_ROWS_AT_ONCE = 512


class Residual(NamedTuple):
    """What is left of each equation, A(∂) u - f.

    Attributes:
        absolute: The largest modulus over the points: (equations,).
        relative: That, divided by the largest term of the equation: about 1e-15 for a solution, and about 1
            for an unrelated function.
        values: The residual itself: (N, equations), after one axis for any samples or batch.
    """

    absolute: Tensor
    relative: Tensor
    values: Tensor


def pde_residual(model_or_function: Any, x: Any, system: PDESystem | None = None) -> Residual:
    """Apply the equations to a model's posterior mean, or to a function, by autograd.

    Args:
        model_or_function: An exact or variational GPyTorch model, samples from `sample_prior` or
            `sample_posterior`, or a differentiable function from (N, n) to (..., N, fields), or to (..., N)
            for one field. Each value must depend on its own point alone.
        x: The points (N, n), without an index column.
        system: The equations, with their parameters as given. Default: those of the model's kernel, with the
            learned parameters.

    Returns:
        The residual of each equation. Conditions are not included, nor are point sources themselves.

    Example:
        >>> wave = lambda x: (x[:, 0] - x[:, 1]).sin()
        >>> pde_residual(wave, torch.rand(9, 2), systems.wave(1)).relative
        tensor([0.], dtype=torch.float64)
    """
    subject = model_or_function
    if not callable(subject) or isinstance(subject, SolutionKernel):
        raise TypeError(f"pde_residual needs a model or a function, not {type(subject).__name__}.")
    check_untransformed(subject)
    modules = subject.modules() if isinstance(subject, nn.Module) else ()
    kernels = [module for module in modules if isinstance(module, SolutionKernel)]
    system, params = _own_system(kernels) if system is None else (system, dict(system.params))
    with torch.inference_mode(False), torch.enable_grad(), _evaluating(subject):
        x = _points(x, system, subject)
        fields = _fields_of(subject, kernels, system)
        chunks, order = [], []
        for rows, own in _by_material(system, params, x):
            known = _particular(system, own)
            size = max(1, _ROWS_AT_ONCE // len(system.fields))
            chunks += [_terms(system, own, fields, known, chunk) for chunk in x[rows].split(size)]
            order.append(rows)
    places = torch.cat(order).argsort()
    values, largest, levels = (torch.cat(parts, -2)[:, places] for parts in zip(*chunks, strict=True))
    absolute = values.abs().amax(-2)
    scale = largest.amax(-2).maximum(_least_size(system, params, levels, x))
    relative = torch.where(absolute == 0, 0.0, absolute / scale)
    return Residual(absolute.amax(0), relative.amax(0), values.squeeze(0))


def _by_material(
    system: PDESystem, params: dict[str, float], x: Tensor
) -> Iterator[tuple[Tensor, dict[str, float]]]:
    """The numbers of the points in each material, and the parameters that hold there."""
    numbers = material_numbers(system.materials, system.coords, x.cpu().numpy())
    for number in sorted(set(numbers.tolist())):
        own_name = system.materials[number - 1].own_name if number else str
        rows = torch.as_tensor((numbers == number).nonzero()[0], device=x.device)
        yield rows, {name: params[own_name(name)] for name in params}


def _own_system(kernels: list[SolutionKernel]) -> tuple[PDESystem, dict[str, float]]:
    if not kernels:
        raise ValueError("This has no EPGPKernel or SEPGPKernel to take the equations from. Pass system=.")
    system = kernels[0].system
    params = {name: float(value.detach().flatten()[0]) for name, value in kernels[0].params.items()}
    for kernel in kernels:
        if kernel.system != system or any((v != params[name]).any() for name, v in kernel.params.items()):
            raise ValueError(
                "The kernels of this sum or batch differ in their equations or parameters. Pass system= to "
                "say which to test."
            )
    return system, params


@contextmanager
def _evaluating(subject: Any) -> Iterator[None]:
    was_training = isinstance(subject, GP) and subject.training
    if was_training:
        subject.eval()
    try:
        yield
    finally:
        if was_training:
            subject.train()


def _points(x: Any, system: PDESystem, subject: Any) -> Tensor:
    x = as_points(x, system).detach().clone()
    if x.dim() != 2 or not len(x):
        raise ValueError(f"x must be a matrix with one row per point, but has the shape {tuple(x.shape)}.")
    Columns(system.coords, 1, False).check(x)
    like = next(subject.parameters(), None) if isinstance(subject, nn.Module) else None
    return x.to(like) if like is not None else x if x.is_floating_point() else x.double()


def _fields_of(subject: Any, kernels: list[SolutionKernel], system: PDESystem) -> Fields:
    if not kernels:
        return lambda x: _values(subject, x, len(system.fields))
    kernel = kernels[0]
    if (kernel.system.coords, kernel.system.fields) != (system.coords, system.fields):
        raise ValueError(
            f"The kernel has the coordinates {kernel.system.coords} and the fields {kernel.system.fields}, "
            f"but the system has {system.coords} and {system.fields}."
        )
    if any(each.active_dims is not None or each.output_matrix != kernel.output_matrix for each in kernels):
        raise ValueError(
            "With active_dims, or kernels of different outputs, pass a function from the coordinates to the "
            "fields, and system=."
        )
    count, plain = kernel.num_outputs, [not row.free_symbols for row in _rows(kernel.output_matrix)]
    readings = sp.Matrix([row for row, keep in zip(_rows(kernel.output_matrix), plain, strict=True) if keep])
    if readings.rank() == len(system.fields):
        chosen = [k for k in range(count) if plain[k]]
        combination = torch.tensor(
            [[float(v) for v in row] for row in readings.pinv().tolist()], dtype=torch.float64
        )
        if kernel.columns.indexed:
            return lambda x: _indexed_values(subject, x, chosen) @ combination.to(x).T
        return lambda x: _values(subject, x, count)[..., chosen] @ combination.to(x).T
    if not isinstance(subject, FieldGP):
        raise ValueError(
            f"The outputs {list(kernel.outputs)} do not give the fields {list(system.fields)}, so the "
            "equations cannot be applied. Add the fields to outputs=, or use a FieldGP, which predicts them."
        )
    joint = with_more_outputs(subject, system.fields, FieldGP)
    return lambda x: _indexed_values(
        joint, x.double(), list(range(count, joint.columns.of_points.num_outputs))
    )


def _rows(matrix: sp.MatrixBase) -> list[sp.MatrixBase]:
    return [matrix.row(k) for k in range(matrix.rows)]


def _values(subject: Any, x: Tensor, count: int) -> Tensor:
    values = subject(x)
    values = values.mean if isinstance(values, torch.distributions.Distribution) else values
    if not torch.is_tensor(values) or values.is_complex():
        raise TypeError(
            "The function must compute a real tensor with torch, so that it can be differentiated."
        )
    if values.shape[-2:] != (len(x), count) and (count > 1 or values.shape[-1:] != (len(x),)):
        raise ValueError(
            f"Expected {count} values at each of {len(x)} points, but got the shape {tuple(values.shape)}."
        )
    if not values.requires_grad and bool((values.reshape(-1, len(x), count).diff(dim=1) != 0).any()):
        raise ValueError("The values are detached from the points, so they cannot be differentiated.")
    return values.reshape(-1, len(x), count)


def _indexed_values(subject: Any, x: Tensor, outputs: list[int]) -> Tensor:
    rows = torch.cat([nn.functional.pad(x, (0, 1), value=output) for output in outputs])
    return _values(subject, rows, 1).reshape(-1, len(outputs), len(x)).mT


def _substituted(expression: Any, params: dict[str, float]) -> Any:
    return expression.xreplace({sp.Symbol(name): sp.Float(value, 17) for name, value in params.items()})


def _particular(system: PDESystem, params: dict[str, float]) -> Fields:
    """A solution of the equations, which applied to it give their right-hand side."""
    positions, terms = position_symbols(system.frequencies), system.relaxed().particular_solution()

    def evaluate(x: Tensor) -> Tensor:
        x = x.to(torch.complex128)
        total = [x.new_zeros(len(x)) for _ in system.fields]
        for term in terms:
            wave = (x @ x.new_tensor([complex(_substituted(z, params)) for z in term.exponent])).exp()
            for field, polynomial in enumerate(term.coefficients):
                for powers, value in terms_of(_substituted(polynomial, params), positions).items():
                    total[field] = total[field] + complex(value) * monomial(x, powers) * wave
        return torch.stack(total, -1).real

    return evaluate


def _equations(system: PDESystem, params: dict[str, float], x: Tensor) -> list[list[tuple[int, Powers, Any]]]:
    """The field, the orders and the coefficient of each term. Those of a radial equation vary over `x`."""
    matrix, radius, names = _substituted(system.matrix, params), system.radius, system.names
    if radius is not None:
        matrix = matrix.applyfunc(lambda entry: radius.written_out(entry, names))

    def coefficient(value: sp.Expr) -> Tensor | float:
        if radius is None:
            return float(value)
        position = names.positions[radius.axis]
        terms = (term.as_coeff_exponent(position) for term in sp.Add.make_args(value))
        return sum(float(factor) * x[:, radius.axis].detach() ** int(power) for factor, power in terms)

    return [
        [
            (field, powers, coefficient(value))
            for field, entry in enumerate(row)
            for powers, value in terms_of(entry, system.frequencies).items()
        ]
        for row in matrix.tolist()
    ]


def _terms(
    system: PDESystem, params: dict[str, float], fields: Fields, known: Fields, x: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Residuals and largest terms (functions, N, equations), and the fields (functions, N, fields)."""
    x, equations = x.detach().requires_grad_(), _equations(system, params, x)

    def applied(values: Tensor) -> list[Tensor]:
        derivative, zero = _Derivatives(values, x), values.new_zeros(len(x))
        return [
            torch.stack(
                [zero, *(c * derivative(field, powers).detach() for field, powers, c in row)]
            ).double()
            for row in equations
        ]

    sources, values = [terms.sum(0) for terms in applied(known(x))], fields(x)
    residuals, largest = [], []
    for function in values:
        pairs = list(zip(applied(function), sources, strict=True))
        residuals.append(torch.stack([terms.sum(0) - f for terms, f in pairs], -1))
        largest.append(torch.stack([terms.abs().amax(0).maximum(f.abs()) for terms, f in pairs], -1))
    return torch.stack(residuals), torch.stack(largest), values.detach().double()


def _least_size(system: PDESystem, params: dict[str, float], levels: Tensor, x: Tensor) -> Tensor:
    """A size (functions, equations) for equations whose terms all vanish, such as u_xx = 0.

    It is a thousandth of what a term would be if the field varied by its own range across the points.
    """
    ranges = levels.amax(-2) - levels.amin(-2) + 1e-6 * levels.abs().amax(-2)
    extent = (x.amax(0) - x.amin(0)).double()
    slopes, zero = torch.where(extent > 0, 1 / extent, 0.0), ranges.new_zeros(len(ranges))
    sizes = []
    for row in _equations(system, params, x.amax(0, keepdim=True)):
        terms = [abs(c) * ranges[:, field] * monomial(slopes, powers) for field, powers, c in row]
        sizes.append(torch.stack([zero, *terms]).amax(0))
    return 1e-3 * torch.stack(sizes, -1)


class _Derivatives:
    """The partial derivatives (N,) of `values` (N, fields) in `x` (N, n), each computed once."""

    def __init__(self, values: Tensor, x: Tensor) -> None:
        self.values, self.x = values, x
        self.gradients: dict[tuple[int, Powers], Tensor] = {}

    def __call__(self, field: int, powers: Powers) -> Tensor:
        if not any(powers):
            return self.values[:, field]
        axis = max(k for k, power in enumerate(powers) if power)
        lower = tuple(power - (k == axis) for k, power in enumerate(powers))
        if (field, lower) not in self.gradients:
            values, gradient = self(field, lower), torch.zeros_like(self.x)
            if values.requires_grad:
                (gradient,) = torch.autograd.grad(
                    values.sum(), self.x, create_graph=True, materialize_grads=True
                )
            self.gradients[field, lower] = gradient
        return self.gradients[field, lower][:, axis]
