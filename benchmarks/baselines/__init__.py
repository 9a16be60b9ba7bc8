"""Methods to compare the package with, all behind the interface of `Baseline`. None imports the package."""

from .base import Baseline
from .literal import LiteralEPGP
from .pinn import PINN
from .stock import RBFGP, RFFGP

__all__ = ["PINN", "RBFGP", "RFFGP", "Baseline", "LiteralEPGP"]
