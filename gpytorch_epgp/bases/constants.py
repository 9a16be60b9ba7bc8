"""The constant solutions of a system."""

from __future__ import annotations

import sympy as sp
from torch import Tensor

from ..pde import PDESystem
from ..spectral.polynomials import RationalFunctions
from .feature_map import Basis


def constant_solutions(system: PDESystem, outputs: sp.MatrixBase) -> RationalFunctions | None:
    """The outputs (constants, outputs) of a basis of them, as a function of the parameters; or None."""
    at_zero = dict.fromkeys(system.frequencies, 0)
    demands = sp.Matrix.vstack(*(sp.Matrix(m) for m in (system.matrix, *(w.operator for w in system.walls))))
    basis = sp.Matrix(demands.xreplace(at_zero)).nullspace()
    readings = [value for vector in basis for value in sp.Matrix(outputs.xreplace(at_zero)) * vector]
    params = [sp.Symbol(name) for name in system.params]
    return RationalFunctions(readings, params, (len(basis), outputs.rows)) if basis else None


def constant_basis(readings: Tensor) -> Basis:
    """One feature for each row of `readings` (..., constants, outputs)."""
    return Basis(_constant_features, (readings.mT,), 1, readings.shape[-2])


def _constant_features(x: Tensor, index: Tensor | None, readings: Tensor) -> Tensor:
    values = readings.unsqueeze(-3) + 0 * x[..., :1, None]
    if index is not None:
        values = values.gather(-2, index[..., None, None].expand(*values.shape[:-2], 1, values.shape[-1]))
    return values.unsqueeze(-2)
