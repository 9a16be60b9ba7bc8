"""`fit` and its parts. docs/architecture.md says which file does what."""

from .api import fit
from .parameters import UndeterminedParameterWarning

__all__ = ["UndeterminedParameterWarning", "fit"]
