"""`fit` and `fit_batch`: from equations and measurements to trained models."""

from .api import fit
from .batch import fit_batch

__all__ = ["fit", "fit_batch"]
