"""GPyTorch kernels whose every sample solves a system of linear PDEs with constant coefficients."""

from . import systems
from .kernels import EPGPKernel, MeasureKernel, SEPGPKernel, SolutionMean, SumKernel
from .models import (
    FieldGP,
    UndeterminedParameterWarning,
    fit,
    load,
    pde_residual,
    sample_posterior,
    sample_prior,
    save,
)
from .pde import EquationError, PDESystem

__all__ = [
    "EPGPKernel",
    "EquationError",
    "FieldGP",
    "MeasureKernel",
    "PDESystem",
    "SEPGPKernel",
    "SolutionMean",
    "SumKernel",
    "UndeterminedParameterWarning",
    "fit",
    "load",
    "pde_residual",
    "sample_posterior",
    "sample_prior",
    "save",
    "systems",
]
