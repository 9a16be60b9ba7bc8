"""What all regions share, and the difference, the union and the intersection of two."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy import ndarray

from ..tables.frames import Table, dimensions, is_labelled_array, table_of
from ..tables.names import arranged
from ..tables.numbers import as_array
from .faces import Face

Columns = Mapping[str, ndarray]
Bounds = dict[str, tuple[float, float]]

ROUNDING = 1e-6  # Of a region's size: a point that float32 has rounded off the boundary is still on it.
RESERVED_NAMES = ("boundary", "outside", "holes")


class Region:
    """A closed set of points, in named coordinates. Along any other coordinate it is unbounded.

    `a - b` is `a` without `b`, `a | b` is both together, and `a & b` is what they share. Regions are
    immutable.

    Attributes:
        name: What conditions call its boundary, as in "u = 0 on pipe"; or None.
        coords: The coordinates that it names.
        is_convex: Whether it is known to be convex.

    Example:
        >>> ring = Ball(x=0, y=0, radius=2) - Ball(x=0, y=0, radius=1)
        >>> ring.contains([[0, 0], [1.5, 0]], "x y").tolist()
        [False, True]
    """

    kinds: ClassVar[dict[str, type[Region]]] = {}
    name: str | None = None
    coords: tuple[str, ...]
    is_convex = True

    def __init_subclass__(cls) -> None:
        Region.kinds[cls.__name__] = cls

    def depth(self, columns: Columns, units: Mapping[str, float]) -> ndarray:
        """Positive inside and negative outside; near the boundary, the distance from it in `units`."""
        raise NotImplementedError

    def bounds(self) -> Bounds:
        """The range, which may be infinite, of each of `coords`."""
        raise NotImplementedError

    def faces(self, coords: Sequence[str], box: ndarray) -> list[Face]:
        """Pieces that hold all the boundary inside `box` (2, n). Other coordinates are ignored."""
        raise NotImplementedError

    def arguments(self) -> dict[str, Any]:
        """Those of its constructor, as plain data."""
        raise NotImplementedError

    def shapes(self) -> Iterator[Region]:
        """The plain shapes that it is made of, the outermost first."""
        yield self

    def holes(self) -> Iterator[Region]:
        """The plain shapes that were taken away."""
        yield from ()

    def changes_along(self, name: str) -> bool:
        """Whether its sections across that coordinate differ, within its bounds."""
        return name in self.coords

    def marks(self) -> dict[str, list[float]]:
        """For each coordinate, the finite bounds of all its shapes."""
        found: dict[str, list[float]] = {}
        for shape in self.shapes():
            for name, ends in shape.bounds().items():
                found.setdefault(name, []).extend(filter(math.isfinite, ends))
        return found

    def contains(self, points: Any, coords: str | Sequence[str] | None = None) -> ndarray:
        """Whether each of `points` (..., n) lies in the region or on its boundary.

        Args:
            points: An array or a tensor on the CPU; or a table, whose columns go by name.
            coords: The names of an array's columns. Default: the region's own, in their order.
        """
        names = self.coords if coords is None else names_of(coords)
        if (table := table_of(points, names)) is not None and not _is_matrix(points, table, names):
            points = _by_name(table, names)
        points = np.asarray(points, dtype=float)
        if points.shape[-1:] != (len(names),) or not set(self.coords) <= set(names):
            raise ValueError(
                f"The region needs the columns {list(self.coords)}, but got {list(names)} for points of the "
                f"shape {points.shape}."
            )
        flat = points.reshape(-1, len(names))
        units = {name: np.ptp(marks) or abs(marks[0]) for name, marks in self.marks().items() if marks}
        units = {
            n: units.get(n) or np.abs(c).max(initial=0) or 1.0 for n, c in zip(names, flat.T, strict=True)
        }
        return self._holds(dict(zip(names, flat.T, strict=True)), units).reshape(points.shape[:-1])

    def _holds(self, columns: Columns, units: Mapping[str, float]) -> ndarray:
        return self.depth(columns, units) >= -ROUNDING

    def __sub__(self, other: Region) -> Region:
        return Difference(self, other) if isinstance(other, Region) else NotImplemented

    def __or__(self, other: Region) -> Region:
        return Union(self, other) if isinstance(other, Region) else NotImplemented

    def __and__(self, other: Region) -> Region:
        return Intersection(self, other) if isinstance(other, Region) else NotImplemented

    def to_dict(self) -> dict[str, Any]:
        """The region as str, float, list, dict and None."""
        return {"kind": type(self).__name__, "arguments": self.arguments()}

    @staticmethod
    def from_dict(data: Mapping[str, Any]) -> Region:
        """The region that `to_dict` wrote."""
        try:
            kind, arguments = Region.kinds[data["kind"]], dict(data["arguments"])
            if issubclass(kind, Difference | _Pair):
                arguments = {
                    key: list(map(Region.from_dict, value)) if key == "more" else Region.from_dict(value)
                    for key, value in arguments.items()
                }
            return kind(**arguments)
        except (KeyError, TypeError) as error:
            raise ValueError("This is not a stored region. Pass what to_dict() returned.") from error

    def __eq__(self, other: object) -> bool:
        return self.to_dict() == other.to_dict() if isinstance(other, Region) else NotImplemented

    def __hash__(self) -> int:
        return hash(frozenset(self.bounds().items()))

    def __repr__(self) -> str:
        given = (f"{key}={value!r}" for key, value in self.arguments().items() if value not in (None, []))
        return f"{type(self).__name__}({', '.join(given)})"

    def _take_name(self, name: Any) -> frozenset[str]:
        """Set the name, and return all that its faces answer to."""
        if name is not None and (
            not isinstance(name, str) or not name.isidentifier() or name in RESERVED_NAMES
        ):
            raise ValueError(
                f'name must be one word other than {RESERVED_NAMES}, such as "pipe"; got {name!r}.'
            )
        self.name = name
        return frozenset(filter(None, ("boundary", "outside", name)))


class Difference(Region):
    """`whole` without `hole`, which may also be a notch, and without any `more`.

    Attributes:
        base, removed: The first region, and all that was taken from it. Nesting would overflow the stack.
    """

    base: Region
    removed: tuple[Region, ...]

    def __init__(self, whole: Region, hole: Region, more: Sequence[Region] = ()) -> None:
        self.base, earlier = (whole.base, whole.removed) if isinstance(whole, Difference) else (whole, ())
        self.removed = (*earlier, hole, *more)
        self.is_convex = whole.is_convex and all(map(_leaves_convex, (hole, *more)))
        self.coords = tuple(dict.fromkeys(name for each in (whole, hole, *more) for name in each.coords))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state if "base" in state else vars(Difference(state["whole"], state["hole"])))

    @property
    def whole(self) -> Region:
        """What the last `hole` was taken from."""
        others = self.removed[:-1]
        return Difference(self.base, others[0], others[1:]) if others else self.base

    @property
    def hole(self) -> Region:
        return self.removed[-1]

    def depth(self, columns: Columns, units: Mapping[str, float]) -> ndarray:
        depth = self.base.depth(columns, units)
        for hole in self.removed:
            depth = np.minimum(depth, -hole.depth(columns, units))
        return depth

    def _holds(self, columns: Columns, units: Mapping[str, float]) -> ndarray:
        """Where a notch is flush with the rest, their boundaries touch, but no region lies between."""
        holds, rest = self.base._holds(columns, units), self.base.depth(columns, units)
        is_doubtful = np.zeros_like(holds)
        for hole in self.removed:
            depth = hole.depth(columns, units)
            is_doubtful |= (np.abs(rest) <= ROUNDING) & (np.abs(depth) <= ROUNDING)
            rest = np.minimum(rest, -depth)
        holds &= rest >= -ROUNDING
        if len(doubtful := np.flatnonzero(holds & is_doubtful)):
            directions = np.array(list(itertools.product((-1, -0.1, 0.1, 1), repeat=len(self.coords))))
            around = {
                name: (columns[name][doubtful, None] + 30 * ROUNDING * step * units[name]).ravel()
                for name, step in zip(self.coords, directions.T, strict=True)
            }
            holds[doubtful] = (self.depth(around, units) > 0).reshape(len(doubtful), -1).any(1)
        return holds

    def bounds(self) -> Bounds:
        return dict.fromkeys(self.coords, (-math.inf, math.inf)) | self.base.bounds()

    def faces(self, coords: Sequence[str], box: ndarray) -> list[Face]:
        within = clipped(box, coords, self.base.bounds())
        inner = [face.reversed() for hole in self.removed for face in hole.faces(coords, within)]
        return [*self.base.faces(coords, box), *inner]

    def arguments(self) -> dict[str, Any]:
        hole, *more = (each.to_dict() for each in self.removed)
        return {"whole": self.base.to_dict(), "hole": hole} | ({"more": more} if more else {})

    def shapes(self) -> Iterator[Region]:
        for part in (self.base, *self.removed):
            yield from part.shapes()

    def holes(self) -> Iterator[Region]:
        yield from self.base.holes()
        for hole in self.removed:
            yield from (shape for shape in hole.shapes() if shape not in list(hole.holes()))

    def changes_along(self, name: str) -> bool:
        return self.base.changes_along(name) or any(name in hole.coords for hole in self.removed)

    def __repr__(self) -> str:
        return " - ".join(map(_bracketed, (self.base, *self.removed)))


def _leaves_convex(hole: Region) -> bool:
    """Whether it is all of space but a convex part."""
    return isinstance(hole, Difference) and not hole.whole.coords and hole.hole.is_convex


class _Pair(Region):
    """Two regions on equal terms. Where their boundaries coincide, the face is that of the first."""

    sign: str

    def __init__(self, first: Region, second: Region) -> None:
        self.first, self.second = first, second
        self.coords = tuple(dict.fromkeys(first.coords + second.coords))

    def _ranges(self) -> Iterator[tuple[str, tuple[float, float], tuple[float, float]]]:
        """For each coordinate, the lower bounds of the two, and the upper ones."""
        both = self.first.bounds(), self.second.bounds()
        for name in self.coords:
            first, second = (each.get(name, (-math.inf, math.inf)) for each in both)
            yield name, (first[0], second[0]), (first[1], second[1])

    def arguments(self) -> dict[str, Any]:
        return {"first": self.first.to_dict(), "second": self.second.to_dict()}

    def shapes(self) -> Iterator[Region]:
        yield from self.first.shapes()
        yield from self.second.shapes()

    def holes(self) -> Iterator[Region]:
        yield from self.first.holes()
        yield from self.second.holes()

    def changes_along(self, name: str) -> bool:
        return self.first.changes_along(name) or self.second.changes_along(name)

    def __repr__(self) -> str:
        return f"{_bracketed(self.first)} {self.sign} {_bracketed(self.second)}"


class Union(_Pair):
    """The points of `first`, and those of `second`."""

    sign, is_convex = "|", False

    def depth(self, columns: Columns, units: Mapping[str, float]) -> ndarray:
        return np.maximum(self.first.depth(columns, units), self.second.depth(columns, units))

    def _holds(self, columns: Columns, units: Mapping[str, float]) -> ndarray:
        return self.first._holds(columns, units) | self.second._holds(columns, units)

    def bounds(self) -> Bounds:
        return {name: (min(lows), max(highs)) for name, lows, highs in self._ranges()}

    def changes_along(self, name: str) -> bool:
        return super().changes_along(name) or self.first.bounds().get(name) != self.second.bounds().get(name)

    def faces(self, coords: Sequence[str], box: ndarray) -> list[Face]:
        others = [face.hidden_by(self.first, -1) for face in self.second.faces(coords, box)]
        return [*self.first.faces(coords, box), *others]


class Intersection(_Pair):
    """The points of `first` that lie in `second` too."""

    sign = "&"

    def __init__(self, first: Region, second: Region) -> None:
        super().__init__(first, second)
        self.is_convex = first.is_convex and second.is_convex
        if any(low >= high for low, high in self.bounds().values()):
            raise ValueError(f"{first} and {second} do not overlap. Check their places, or join them with |.")

    def depth(self, columns: Columns, units: Mapping[str, float]) -> ndarray:
        return np.minimum(self.first.depth(columns, units), self.second.depth(columns, units))

    def _holds(self, columns: Columns, units: Mapping[str, float]) -> ndarray:
        return self.first._holds(columns, units) & self.second._holds(columns, units)

    def bounds(self) -> Bounds:
        return {name: (max(lows), min(highs)) for name, lows, highs in self._ranges()}

    def faces(self, coords: Sequence[str], box: ndarray) -> list[Face]:
        box, outside = clipped(box, coords, self.bounds()), Region.kinds["Box"]() - self.first
        others = [face.hidden_by(outside, 1) for face in self.second.faces(coords, box)]
        return [*self.first.faces(coords, box), *others]


def _bracketed(region: Region) -> str:
    return f"({region})" if isinstance(region, Difference | _Pair) else f"{region}"


def _is_matrix(points: Any, table: Table, names: Sequence[str]) -> bool:
    """Whether `points` is a series or an array of xarray's, whose labels only number its entries."""
    return len(table.columns) == 1 and hasattr(points, "name") and len(table.find(names)) < len(names)


def _by_name(table: Table, names: Sequence[str]) -> ndarray:
    found = table.find(names)
    found = found if len(found) == len(names) else arranged(names, list(table.columns), "The table")
    columns = [table.column(own) for own in found.values()]
    if all(map(is_labelled_array, columns)):
        sizes = dimensions(columns, table.dims)
        columns = [each.variable.set_dims(sizes) for each in columns]
    return np.stack(np.broadcast_arrays(*(as_array(each, "A coordinate") for each in columns)), -1)


def clipped(box: ndarray, coords: Sequence[str], bounds: Bounds) -> ndarray:
    """The part of `box` (2, n) within `bounds`."""
    low, high = np.array([bounds.get(name, (-math.inf, math.inf)) for name in coords]).reshape(-1, 2).T
    return np.stack([np.maximum(box[0], low), np.minimum(box[1], high)])


def names_of(coords: str | Sequence[str]) -> tuple[str, ...]:
    return tuple(coords.replace(",", " ").split() if isinstance(coords, str) else map(str, coords))


def finite(value: Any, what: str) -> float:
    """`value` as a float, or an error that says `what` it is."""
    number = value.item() if getattr(value, "ndim", None) == 0 else value
    is_real = isinstance(number, numbers.Real) or getattr(number, "is_comparable", False)
    if isinstance(number, bool) or not is_real or not math.isfinite(number):
        raise ValueError(f"{what} must be a finite number; got {value!r}.")
    return float(number)
