"""Bounds on a formula over boxes, by interval arithmetic. They show features that samples would miss."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from .formulas import evaluate

Range = tuple[Any, Any]  # The lower and the upper bounds: numbers or arrays.

_MONOTONE = ("exp", "log", "sinh", "tanh", "erf", "erfc", "atan", "sign", "step")
_EVEN = ("abs", "cosh")
# Only these can confine a formula to a spot: the others have tails that any sample sees.
_CONFINING = ("exp", "cosh", "tanh", "erf", "erfc", "sign", "step", "abs", "min", "max")


def confining_part(formula: Expr, positions: tuple[sympy.Symbol, ...]) -> Expr | None:
    """`formula` without the terms and factors that cannot confine it to a spot; or None if none can."""

    def confines(part: Expr) -> bool:
        calls = (call for call in part.atoms(sympy.Function) if _name(call) in _CONFINING)
        return any(call.has(*positions) and not call.has(sympy.I) for call in calls)

    if not confines(formula):
        return None
    if not (formula.is_Add or formula.is_Mul):
        return formula
    numbers = [part for part in formula.args if formula.is_Mul and part.is_Number]
    parts = [confining_part(part, positions) for part in formula.args]
    return formula.func(*numbers, *(part for part in parts if part is not None))


def enclose(formula: Expr, ranges: Mapping[sympy.Symbol, Range]) -> Range:
    """Bounds on a real formula whose symbols lie in `ranges`. They are infinite where none are known."""
    if formula.is_Symbol:
        return ranges.get(formula, (-np.inf, np.inf))
    if formula.is_number and formula.is_real:
        return float(formula), float(formula)
    parts, name = [enclose(part, ranges) for part in formula.args], _name(formula)
    with np.errstate(all="ignore"):
        if formula.is_Add:
            return sum(low for low, _ in parts), sum(high for _, high in parts)
        if formula.is_Mul:
            return functools.reduce(_product, parts)
        if name in ("min", "max"):
            pick = np.minimum if name == "min" else np.maximum
            return pick(parts[0][0], parts[1][0]), pick(parts[0][1], parts[1][1])
        if name in _MONOTONE or name in _EVEN or (formula.is_Pow and formula.exp.is_number):
            return _piecewise_monotone(formula, parts[0])
    return (-1.0, 1.0) if name in ("sin", "cos") else (-np.inf, np.inf)


def _name(formula: Expr) -> str:
    return formula.func.__name__.lower()


def _product(first: Range, second: Range) -> Range:
    return _hull([np.nan_to_num(a * b, nan=0, posinf=np.inf, neginf=-np.inf) for a in first for b in second])


def _piecewise_monotone(call: Expr, argument: Range) -> Range:
    """For a function that is monotone on either side of zero."""
    (low, high), symbol = argument, sympy.Dummy()
    function = call.func(symbol, *call.args[1:])
    places = [low, high, np.clip(-1e-300, low, high), np.clip(1e-300, low, high)]
    return _hull([evaluate(function, {symbol: place}) for place in places])


def _hull(values: list[Any]) -> Range:
    return functools.reduce(np.fmin, values), functools.reduce(np.fmax, values)
