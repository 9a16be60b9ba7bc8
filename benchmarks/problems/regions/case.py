"""What a family draws: a problem without units, in about [-1, 1] of space and [0, 1] of time."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import sympy
from numpy.random import Generator
from sympy import Expr

from gpytorch_epgp.regions import Box, Region

KINDS = MEASURED, ZERO, LEARNED, ALONE = "measured", "zero conditions", "learned", "conditions alone"
X, Y, Z, R, T = sympy.symbols("x y z r t")


class Parameter(NamedTuple):
    """A constant, and the powers of the units that it is measured in."""

    number: float
    length: int = 0
    time: int = 0
    value: int = 0


class Place(NamedTuple):
    """A constant that is a position or an instant, and so moves with the origin of `coord`."""

    number: float
    coord: str


class Material(NamedTuple):
    """A named shape, the parameters that differ inside it, and the formula of each field there.

    Without parameters it only gives a part of the region its own formula, and the system is not told of it.
    """

    shape: Region
    params: Mapping[str, Parameter]
    solution: Mapping[str, Expr]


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
        solution: The formula of each field, outside the materials. Conditions take their values from it.
        learn: The parameters to learn, such as "k", "core.k" or "Q a b".
        stated: The conditions that go with measurements. They are homogeneous for the kind `ZERO`.
        others: With `stated`, these determine the solution.
        outputs: The fields that are measured and judged. Default: all.
        window: Where an unbounded region is measured and judged.
    """

    equations: Sequence[str]
    solution: Mapping[str, Expr]
    params: Mapping[str, Parameter | Place]
    learn: str
    whole: Region
    holes: Sequence[Region]
    stated: Sequence[Condition]
    others: Sequence[Condition]
    outputs: Sequence[str] | None = None
    window: Box | None = None
    materials: Sequence[Material] = ()

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The range of each coordinate in which points are drawn, in the order of the columns."""
        return (self.window or self.whole).bounds()


Family = Callable[[Generator, str], Case]
