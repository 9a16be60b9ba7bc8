"""GPyTorch kernels whose every sample solves a system of linear PDEs with constant coefficients."""

from . import systems
from .kernels import EPGPKernel, SEPGPKernel, SolutionMean
from .models import FieldGP, UndeterminedParameterWarning, fit
from .pde import EquationError, PDESystem

__all__ = [
    "EPGPKernel",
    "EquationError",
    "FieldGP",
    "PDESystem",
    "SEPGPKernel",
    "SolutionMean",
    "UndeterminedParameterWarning",
    "fit",
    "systems",
]
