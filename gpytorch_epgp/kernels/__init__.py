"""GPyTorch kernels, and a mean, whose samples solve a system of PDEs."""

from .base import SolutionKernel
from .epgp import EPGPKernel
from .mean import SolutionMean
from .measure import MeasureKernel
from .sepgp import SEPGPKernel
from .strategy import SumKernel

__all__ = ["EPGPKernel", "MeasureKernel", "SEPGPKernel", "SolutionKernel", "SolutionMean", "SumKernel"]
