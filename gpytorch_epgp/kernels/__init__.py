"""GPyTorch kernels, and a mean, whose samples solve a system of PDEs."""

from .base import SolutionKernel
from .epgp import EPGPKernel
from .mean import SolutionMean
from .measure import MeasureKernel
from .region import RegionKernel
from .response import ResponseKernel
from .sensors import SensorKernel, SensorMean
from .sepgp import SEPGPKernel
from .source import SourceKernel
from .strategy import ExactProductKernel, SumKernel

__all__ = [
    "EPGPKernel",
    "ExactProductKernel",
    "MeasureKernel",
    "RegionKernel",
    "ResponseKernel",
    "SEPGPKernel",
    "SensorKernel",
    "SensorMean",
    "SolutionKernel",
    "SolutionMean",
    "SourceKernel",
    "SumKernel",
]
