"""Ready-made Gaussian processes, their samples and their files."""

from .field_gp import FieldGP
from .residual import pde_residual
from .samples import sample_posterior, sample_prior
from .storage import load, save

__all__ = ["FieldGP", "load", "pde_residual", "sample_posterior", "sample_prior", "save"]
