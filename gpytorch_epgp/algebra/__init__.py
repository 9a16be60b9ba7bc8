"""From an operator matrix to its varieties and Noetherian multipliers, in exact arithmetic."""

from .component import Component, Components, position_symbols
from .fibres import Fibration, fibration
from .given import checked_components
from .limits import SolverLimitError
from .solver import decompose

__all__ = [
    "Component",
    "Components",
    "Fibration",
    "SolverLimitError",
    "checked_components",
    "decompose",
    "fibration",
    "position_symbols",
]
