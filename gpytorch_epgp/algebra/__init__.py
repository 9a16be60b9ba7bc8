"""From an operator matrix to its varieties and Noetherian multipliers, in exact arithmetic."""

from .component import Component, Components, position_symbols
from .fibres import Fibration, fibration
from .given import checked_components
from .limits import SolverLimitError
from .solver import decompose
from .sources import Quadric, Source, find_sources, quadrics
from .traces import exceptional_varieties

__all__ = [
    "Component",
    "Components",
    "Fibration",
    "Quadric",
    "SolverLimitError",
    "Source",
    "checked_components",
    "decompose",
    "exceptional_varieties",
    "fibration",
    "find_sources",
    "position_symbols",
    "quadrics",
]
