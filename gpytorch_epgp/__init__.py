"""GPyTorch kernels whose every sample solves a system of linear PDEs with constant coefficients."""

from . import systems
from .kernels import EPGPKernel, MeasureKernel, SEPGPKernel, SolutionMean, SumKernel
from .models import (
    FieldGP,
    fit,
    load,
    pde_residual,
    sample_posterior,
    sample_prior,
    save,
)
from .models.checks.categories import (
    BeyondWallWarning,
    EquationMismatchWarning,
    ExtrapolationWarning,
    FitWarning,
    IgnoredOutputWarning,
    OutlierWarning,
    OverconfidenceWarning,
    PoorPredictionWarning,
    RunawayFieldWarning,
    StatedNoiseWarning,
    UndeterminedParameterWarning,
)
from .pde import EquationError, PDESystem

__all__ = [
    "BeyondWallWarning",
    "EPGPKernel",
    "EquationError",
    "EquationMismatchWarning",
    "ExtrapolationWarning",
    "FieldGP",
    "FitWarning",
    "IgnoredOutputWarning",
    "MeasureKernel",
    "OutlierWarning",
    "OverconfidenceWarning",
    "PDESystem",
    "PoorPredictionWarning",
    "RunawayFieldWarning",
    "SEPGPKernel",
    "SolutionMean",
    "StatedNoiseWarning",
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
