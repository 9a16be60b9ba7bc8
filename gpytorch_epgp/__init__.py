"""GPyTorch kernels whose every sample solves a system of linear PDEs with constant coefficients."""

from . import regions, systems
from .categories import (
    BeyondWallWarning,
    ConditionWarning,
    EquationMismatchWarning,
    ExtrapolationWarning,
    FitWarning,
    IgnoredOutputWarning,
    LabelWarning,
    MissingSourcesWarning,
    OpenFieldWarning,
    OutlierWarning,
    OverconfidenceWarning,
    PoorPredictionWarning,
    RadiationWarning,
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
    SensorKernel,
    SensorMean,
    SEPGPKernel,
    SolutionMean,
    SourceKernel,
    SumKernel,
)
from .models import FieldGP, load, pde_residual, sample_posterior, sample_prior, save
from .moved import keep_old_names
from .observations.sensors import Sensors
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
    "LabelWarning",
    "MeasureKernel",
    "MissingSourcesWarning",
    "OpenFieldWarning",
    "OutlierWarning",
    "OverconfidenceWarning",
    "PDESystem",
    "PoorPredictionWarning",
    "RadiationWarning",
    "RepeatedRowsWarning",
    "RunawayFieldWarning",
    "SEPGPKernel",
    "SensorKernel",
    "SensorMean",
    "Sensors",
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
