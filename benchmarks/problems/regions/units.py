"""Writes a case as its user would type it, in their units."""

import functools
import operator
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import sympy
from numpy import ndarray
from numpy.random import Generator
from sympy import Expr
from sympy.printing.str import StrPrinter

from gpytorch_epgp.regions import Ball, Box, Ellipse, Region

from .case import Case, Condition, Parameter, Place
from .geometry import log_uniform


@dataclass(frozen=True)
class Units:
    """Restates a problem: factors on its lengths, times and fields, and a shift in sizes of the region."""

    length: float = 1.0
    time: float = 1.0
    value: float = 1.0
    shift: float = 0.0


@dataclass(frozen=True)
class Frame:
    """The user's coordinate is `unit * (ours + offset)`, and their field is `value` times ours."""

    length: float
    time: float
    value: float
    offsets: Mapping[str, float]

    def unit(self, coord: str) -> float:
        return self.time if coord == "t" else self.length

    def position(self, coord: str, ours: float) -> float:
        return float(self.unit(coord) * (ours + self.offsets[coord]))

    def points(self, ours: ndarray) -> ndarray:
        return (ours + list(self.offsets.values())) * [self.unit(coord) for coord in self.offsets]

    def our_points(self, theirs: ndarray) -> ndarray:
        return theirs / [self.unit(coord) for coord in self.offsets] - list(self.offsets.values())

    def number(self, param: Parameter | Place) -> float:
        if isinstance(param, Place):
            return self.position(param.coord, param.number)
        unit = self.length**param.length * self.time**param.time * self.value**param.value
        return float(param.number * unit)

    def ranges(self, bounds: Mapping[str, tuple[float, float]]) -> dict[str, tuple[float, ...]]:
        return {coord: tuple(self.position(coord, end) for end in ends) for coord, ends in bounds.items()}

    def shape(self, ours: Region) -> Region:
        if isinstance(ours, Box):
            return Box(name=ours.name, **self.ranges(ours.bounds()))
        given = ours.to_dict()["arguments"]
        if isinstance(ours, Ball | Ellipse):
            centre = {coord: self.position(coord, given[coord]) for coord in ours.coords}
            if isinstance(ours, Ellipse):
                return Ellipse(radii=self.length * np.array(given["radii"]), name=ours.name, **centre)
            return Ball(radius=self.length * given["radius"], name=ours.name, **centre)
        corners = [(self.position("x", x), self.position("y", y)) for x, y in given["corners"]]
        return type(ours)(corners, name=ours.name)  # A polygon or a slit.

    def region(self, case: Case) -> Region:
        return functools.reduce(operator.sub, map(self.shape, [case.whole, *case.holes]))

    def formula(self, ours: Expr) -> Expr:
        symbols = {sympy.Symbol(coord): coord for coord in self.offsets}
        return self.value * ours.xreplace({s: s / self.unit(c) - self.offsets[c] for s, c in symbols.items()})


def draw_frame(rng: Generator, case: Case, units: Units) -> Frame:
    """Lengths from a millimetre to a kilometre, an origin off the centre, and a clock that starts at zero."""
    length = units.length * log_uniform(rng, 1e-3, 1e3)
    time = units.time * log_uniform(rng, 1e-2, 1e5)
    value = units.value * log_uniform(rng, 1e-4, 1e4)
    size = max(high - low for coord, (low, high) in case.bounds.items() if coord != "t")
    offsets = {c: units.shift if c == "t" else rng.uniform(-1, 3) + units.shift * size for c in case.bounds}
    if "r" in offsets:
        offsets["r"] = 0.0  # A radius has no other origin than its axis.
    return Frame(length, time, value, offsets)


def names_in(*texts: str) -> set[str]:
    return set(re.findall(r"[A-Za-z]\w*", " ".join(texts)))


def condition_text(condition: Condition, case: Case, frame: Frame) -> str:
    value = condition.value or _Printer().doprint(_applied(condition.operator, case, frame))
    return f"{condition.operator} = {value} {_place_text(condition, frame)}"


def _applied(text: str, case: Case, frame: Frame) -> Expr:
    """What an operator such as "u_n + h*u" gives for the solution."""
    meanings = {name: frame.number(param) for name, param in case.params.items()} | {"i": sympy.I}
    space = [coord for coord in case.bounds if coord != "t"]
    for name in names_in(text):
        field, _, axes = name.partition("_")
        if field not in case.solution:
            continue
        formula = frame.formula(case.solution[field])
        if axes == "n":
            meanings[name] = sum(sympy.Symbol(f"n{coord}") * formula.diff(coord) for coord in space)
        else:
            meanings[name] = functools.reduce(sympy.diff, axes, formula)
    return sympy.sympify(text, locals={name: sympy.sympify(each) for name, each in meanings.items()})


def _place_text(condition: Condition, frame: Frame) -> str:
    if isinstance(condition.place, str):
        return f"on {condition.place}"
    coords = ", ".join(condition.place)
    numbers = [frame.position(c, each) for c, ours in condition.place.items() for each in np.atleast_1d(ours)]
    listed = ", ".join(f"{number:.17g}" for number in numbers)
    return f"at {coords} = {listed}" if len(condition.place) == 1 else f"at ({coords}) = ({listed})"


class _Printer(StrPrinter):
    def __init__(self) -> None:
        super().__init__({"order": "none"})  # Sorting the terms would take most of the time.

    def _print_Float(self, number: Expr) -> str:
        return f"{float(number):.17g}"

    def _print_ImaginaryUnit(self, _: Expr) -> str:
        return "i"
