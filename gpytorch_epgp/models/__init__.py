"""Ready-made Gaussian processes, and `fit`."""

from .api import fit
from .batch import fit_batch
from .checks.categories import UndeterminedParameterWarning
from .field_gp import FieldGP
from .residual import pde_residual
from .samples import sample_posterior, sample_prior
from .storage import load, save

__all__ = [
    "FieldGP",
    "UndeterminedParameterWarning",
    "fit",
    "fit_batch",
    "load",
    "pde_residual",
    "sample_posterior",
    "sample_prior",
    "save",
]
