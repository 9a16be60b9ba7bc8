"""What a family draws: a problem without units, in about [-1, 1] of space and [0, 1] of time."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import sympy
from numpy.random import Generator
from sympy import Expr

from gpytorch_epgp.regions import Box, Region

KINDS = MEASURED, ZERO, LEARNED, ALONE = "measured", "zero conditions", "learned", "conditions alone"
X, Y, Z, T = sympy.symbols("x y z t")


class Parameter(NamedTuple):
    """A constant, and the powers of the units that it is measured in."""

    number: float
    length: int = 0
    time: int = 0
    value: int = 0


class Condition(NamedTuple):
    """`operator = value` at `place`. Without a value, a formula is written from the solution.

    The place is the name of a part of the boundary, a point `{"x": 0, "y": 1}`, or planes `{"x": (0, 1)}`.
    """

    operator: str
    place: str | Mapping[str, float | tuple[float, ...]]
    value: str | None = None


@dataclass(frozen=True)
class Case:
    """One draw of a family. Its texts must hold in any units, so every constant with a unit is a parameter.

    Attributes:
        solution: The formula of each field.
        stated: The conditions that go with measurements. Only the parameter to learn makes one inhomogeneous.
        others: With `stated`, these determine the solution.
        outputs: The fields that are measured and judged. Default: all.
        window: Where an unbounded region is measured and judged.
    """

    equations: Sequence[str]
    solution: Mapping[str, Expr]
    params: Mapping[str, Parameter]
    learn: str
    whole: Region
    holes: Sequence[Region]
    stated: Sequence[Condition]
    others: Sequence[Condition]
    outputs: Sequence[str] | None = None
    window: Box | None = None

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The range of each coordinate in which points are drawn, in the order of the columns."""
        return (self.window or self.whole).bounds()


Family = Callable[[Generator, str], Case]
