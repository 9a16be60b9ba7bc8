"""Ready-made Gaussian processes, and `fit`."""

from .field_gp import FieldGP
from .fitting import fit
from .inverse import UndeterminedParameterWarning

__all__ = ["FieldGP", "UndeterminedParameterWarning", "fit"]
