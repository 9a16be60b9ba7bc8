"""GPyTorch kernels whose every sample solves a system of linear PDEs with constant coefficients."""

from . import regions, systems
from .checks.categories import (
    BeyondWallWarning,
    ConditionWarning,
    EquationMismatchWarning,
    ExtrapolationWarning,
    FitWarning,
    IgnoredOutputWarning,
    MissingSourcesWarning,
    OpenFieldWarning,
    OutlierWarning,
    OverconfidenceWarning,
    PoorPredictionWarning,
    RepeatedRowsWarning,
    RunawayFieldWarning,
    StatedNoiseWarning,
    UndeterminedParameterWarning,
)
from .fitting import fit, fit_batch
from .kernels import (
    EPGPKernel,
    ExactProductKernel,
    MeasureKernel,
    SEPGPKernel,
    SolutionMean,
    SourceKernel,
    SumKernel,
)
from .models import FieldGP, load, pde_residual, sample_posterior, sample_prior, save
from .moved import keep_old_names
from .pde import EquationError, PDESystem

keep_old_names()

__version__ = "0.1.0"

__all__ = [
    "BeyondWallWarning",
    "ConditionWarning",
    "EPGPKernel",
    "EquationError",
    "EquationMismatchWarning",
    "ExactProductKernel",
    "ExtrapolationWarning",
    "FieldGP",
    "FitWarning",
    "IgnoredOutputWarning",
    "MeasureKernel",
    "MissingSourcesWarning",
    "OpenFieldWarning",
    "OutlierWarning",
    "OverconfidenceWarning",
    "PDESystem",
    "PoorPredictionWarning",
    "RepeatedRowsWarning",
    "RunawayFieldWarning",
    "SEPGPKernel",
    "SolutionMean",
    "SourceKernel",
    "StatedNoiseWarning",
    "SumKernel",
    "UndeterminedParameterWarning",
    "fit",
    "fit_batch",
    "load",
    "pde_residual",
    "regions",
    "sample_posterior",
    "sample_prior",
    "save",
    "systems",
]
