"""Typed equations, SymPy equations or an operator matrix to a `PDESystem`."""

from .conditions import Condition, Wall
from .errors import EquationError
from .particular import Term
from .system import PDESystem

__all__ = ["Condition", "EquationError", "PDESystem", "Term", "Wall"]
