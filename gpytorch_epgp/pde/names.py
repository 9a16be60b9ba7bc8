"""The declared coordinates, fields and parameters, and what a typed name means."""

import copy
import difflib
import math
import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import sympy

from .errors import EquationError
from .notation import GREEK, denominators, differentiated_names, plain
from .tokens import Token, is_name, normalise, quote, tokenize

MAX_ORDER = 64
IMAGINARY_UNITS = ("i", "I", "j")

Orders = tuple[int, ...]


def name_list(names: Any, what: str, may_be_dotted: bool = False) -> list[str]:
    """Names from "x t", "x, t", or a sequence of strings, SymPy symbols or SymPy functions.

    A dotted name, such as "foam.k", is that of a material's parameter.
    """
    if isinstance(names, str):
        names = names.replace(",", " ").split()
    elif hasattr(names, "name"):
        names = [names]
    if isinstance(names, set | frozenset) or not isinstance(names, Iterable):
        raise EquationError(f'{what} must be names in order, as in "a b" or ["a", "b"]; got {names!r}.')
    found: list[Any] = [getattr(name, "name", name) for name in names]
    for name in found:
        is_text = isinstance(name, str)
        parts = name.removeprefix("\\").split(".", may_be_dotted) if is_text else []
        if not is_text or not all(map(is_name, parts)):
            raise EquationError(
                f"{name!r} in {what} is not a name. Use a letter followed by letters, digits or underscores."
            )
    return [name.removeprefix("\\") for name in found]


def exact_number(value: Any, what: str) -> sympy.Rational:
    """A finite real scalar as a rational; a float goes through its decimal text, so 0.1 is 1/10."""
    number = value.item() if getattr(value, "ndim", None) == 0 else value
    try:
        usable = not isinstance(number, bool | str | bytes) and getattr(number, "ndim", 0) == 0
        usable = usable and math.isfinite(float(number))
    except (TypeError, ValueError, OverflowError):
        usable = False
    if not usable:
        raise EquationError(f"{what} must be one finite real number; got {value!r}.")
    if isinstance(number, numbers.Rational):
        return sympy.Rational(int(number.numerator), int(number.denominator))
    return sympy.Rational(repr(float(number)))


class Names:
    """The names of one system.

    Attributes:
        values: The exact value of every parameter.
        fixed: The parameters that are read as their values instead of as symbols.
        is_complex: Whether each field stands for a real and an imaginary part.
        positions: The coordinates as they occur in right-hand sides.
        normals: The components of the outward normal, as they occur in conditions.
    """

    def __init__(
        self,
        coords: Sequence[str],
        fields: Sequence[str],
        values: Mapping[str, sympy.Rational],
        fixed: Sequence[str] = (),
    ) -> None:
        self.coords, self.fields = tuple(coords), tuple(fields)
        self.values, self.fixed = dict(values), frozenset(fixed)
        self.is_complex = False
        self.frequencies = tuple(sympy.Symbol(name) for name in coords)
        self.positions = tuple(sympy.Symbol(f"pos({name})") for name in coords)
        self.normals = tuple(sympy.Symbol(f"normal({name})") for name in coords)
        self.normal_components: dict[str, sympy.Symbol] = {}
        self.point = {sympy.Symbol(name): value for name, value in values.items()}
        self._axes = {normalise(name): axis for axis, name in enumerate(coords)}
        self._declared: dict[str, tuple[str, str]] = {}
        for kind, group in (("coordinate", coords), ("field", fields), ("parameter", values)):
            for name in group:
                if earlier := self.kind(normalise(name)):
                    raise EquationError(
                        f"{quote(name)} is declared twice, as a {earlier} and as a {kind}. Rename one."
                    )
                self._declared[normalise(name)] = (kind, name)
        for key, (kind, name) in self._declared.items():
            if reading := self.derivative(key):
                raise EquationError(
                    f"The {kind} {quote(name)} is ambiguous: it also reads as a derivative of "
                    f"{quote(self.fields[reading[0]])}. Rename it, say to {quote(name.replace('_', ''))}."
                )

    def with_normal(self) -> "Names":
        """These names and, unless they are taken, `n` as one more direction, and its components `nx`, ..."""
        twin = copy.copy(self)
        twin._axes = self._axes | ({} if self.kind("n") else {"n": len(self.coords)})
        twin.normal_components = {
            spelling: symbol
            for name, symbol in zip(self._axes, self.normals, strict=True)
            for spelling in (f"n{name}", f"n_{name}")
            if not self.kind(spelling) and not self.derivative(spelling)
        }
        twin._declared = self._declared | {name: ("normal", name) for name in twin.normal_components}
        return twin

    @property
    def num_axes(self) -> int:
        """The number of directions that a derivative can have."""
        return len(self._axes)

    @property
    def time(self) -> int | None:
        """The column of the coordinate that is called `t` or `time`."""
        return self._axes.get("t", self._axes.get("time"))

    @property
    def real_fields(self) -> tuple[str, ...]:
        """The fields, a complex one as its real and then its imaginary part."""
        if not self.is_complex:
            return self.fields
        return tuple(f"{part}({name})" for name in self.fields for part in ("re", "im"))

    def kind(self, name: str) -> str | None:
        """Which of "coordinate", "field", "parameter" and "normal" a token is, if any."""
        return self._declared.get(_unbraced(name), (None,))[0]

    def declared(self, name: str) -> str:
        """A declared token in the spelling of its declaration."""
        return self._declared[_unbraced(name)][1]

    def axis(self, name: str) -> int | None:
        """The column of a coordinate."""
        return self._axes.get(_unbraced(name))

    def derivative(self, name: str) -> tuple[int, Orders] | None:
        """The field and the order along each coordinate, if the name reads as a derivative."""
        readings = {
            (self.fields.index(self.declared(name[:at])), orders)
            for at in range(len(name))
            if name[at] == "_" and self.kind(name[:at]) == "field"
            for orders in self._readings(name[at:])
        }
        return _only(readings, name)

    def orders(self, subscript: str) -> Orders | None:
        """The order along each coordinate, if the subscript consists of coordinates."""
        return _only(self._readings(subscript), subscript)

    def _readings(self, subscript: str) -> set[Orders]:
        pieces = [piece for piece in re.split(r"[{},\s]+", subscript) if piece.strip("_")]
        if len(pieces) > 1 and all(piece in self._axes for piece in pieces):
            return {tuple(pieces.count(name) for name in self._axes)}
        text = "_".join(pieces)
        reached: list[set[Orders]] = [set() for _ in range(len(text) + 1)]
        reached[0].add((0,) * self.num_axes)
        for at in range(len(text)):
            # Two readings prove ambiguity, so more are not followed.
            for orders in sorted(reached[at])[:2]:
                if text[at] == "_" and at + 1 < len(text):
                    reached[at + 1].add(orders)
                for name, axis in self._axes.items():
                    if text.startswith(name, at):
                        reached[at + len(name)].add(tuple(n + (k == axis) for k, n in enumerate(orders)))
        return {orders for orders in reached[-1] if any(orders)}

    def spatial_axes(self, term: str) -> list[int]:
        """The columns a Laplacian runs over."""
        axes = [axis for axis, name in enumerate(self.coords) if name not in ("t", "time")]
        if not axes or not all(re.fullmatch(r"[xyz]|x_?[1-9]\d*", normalise(self.coords[a])) for a in axes):
            raise EquationError(
                f"In {quote(term)} it is not clear which of the coordinates {', '.join(self.coords)} are "
                "space. Write the second derivatives out, as in u_xx + u_yy."
            )
        return axes

    def vector(self, name: str, is_u: bool = False) -> list[str]:
        """The components of `name` along space, as Ex Ey, E_x E_y or E1 E2; or with `is_u`, u v w."""
        space = [each for each in self.coords if each not in ("t", "time")]
        numbers = [sorted(space).index(each) for each in space]
        choices = [[f"{name}{joint}{each}" for each in space] for joint in ("", "_")]
        choices += [[f"{name}{k + 1}" for k in numbers]]
        if is_u:
            choices = [["uvw"[k] for k in numbers]] if 1 < len(space) < 4 else []
        found = [
            own for own in choices if own and all(self.kind(each) not in (None, "coordinate") for each in own)
        ]
        return found[0] if found and (is_u or not self.kind(name)) else []

    def separated(self, tokens: Sequence[Token], text: str) -> list[Token]:
        """With Greek names as they were declared, and names that were run together, such as κΔu, apart.

        Latin letters alone may be a misspelt name, so they come apart only in LaTeX, as in \\sin(kx).
        """
        found: list[Token] = []
        for token in tokens:
            is_known = token.kind != "name" or self.kind(token.value) or self.derivative(token.value)
            splits = [] if is_known or len(token.value) > 40 else self._splits(token.value)
            is_letters = "\\" in text and not re.match(r"[\\d]|\w+\(", text[token.start :])
            if len(splits) == 1 and (len(splits[0]) == 1 or not token.value.isascii() or is_letters):
                found += [token._replace(value=piece) for piece in splits[0]]
            else:
                found.append(token)
        return found

    def _splits(self, name: str) -> list[list[str]]:
        """Up to two ways to read `name` as declared names in a row, the last of which may be a derivative."""
        base, joint, subscript = name.partition("_")
        spellings = [base, GREEK.get(base, base), *(word for word, letter in GREEK.items() if letter == base)]
        for whole in (each + joint + subscript for each in spellings):
            if (
                self.kind(whole)
                or self.derivative(whole)
                or whole in ("Δ", "π")
                or self.vector(whole.partition("_")[0])
            ):
                return [[whole]]
        found: list[list[str]] = []
        for cut in range(1, len(base)):
            heads = [base[:cut], *(word for word, letter in GREEK.items() if letter == base[:cut])]
            head = next((each for each in heads if self.kind(each) or each in ("i", "π", "Δ")), None)
            if head and len(found) < 2 and (rest := self._splits(name[cut:])):
                found += [[head, *each] for each in rest]
            elif head:
                break
        return found[:2]

    def unknown(self, name: str, typed: str, statement: str) -> EquationError:
        """The error for a name that means nothing."""
        base = name.rpartition("_")[0]
        if self.kind(base) == "field":
            remedy = f"A subscript must consist of the coordinates ({', '.join(self.coords)}); check coords=."
        else:
            known = [declared for _, declared in self._declared.values()]
            close = difflib.get_close_matches(name, known, n=1, cutoff=0.7)
            remedy = (f"Did you mean {quote(close[0])}? " if close else "") + (
                "Declare it in params= (with its value), fields= or coords=; write a product with * and a "
                f"derivative as in u_xx. A vector E is the fields Ex Ey Ez. Declared: {', '.join(known)}."
            )
        return EquationError(f"Unknown name {quote(typed)} in {quote(statement)}. {remedy}")


def _unbraced(name: str) -> str:
    return name.replace("{", "").replace("}", "")


def _only(readings: set[Any], typed: str) -> Any:
    if len(readings) > 1:
        raise EquationError(
            f"The subscript of {quote(typed)} is ambiguous: it splits into the declared names in more than "
            "one way. Separate the coordinates, as in u_{x,x} or diff(u, x), or rename them."
        )
    return next(iter(readings), None)


def _subscripted(equations: Sequence[str], declared: Iterable[str]) -> list[str]:
    taken = {normalise(name) for name in declared}
    tokens = (token for text in equations for token in tokenize(plain(text)) if token.kind == "name")
    return [name for token in tokens if "_" in (name := _unbraced(token.value)) and name not in taken]


def infer_coords(equations: Sequence[str], declared: Sequence[str]) -> list[str]:
    """The coordinate of ordinary differential equations. The order of several is never guessed."""
    letters = {c for name in _subscripted(equations, declared) for c in name.rpartition("_")[2]}
    letters |= {name for text in equations for name in denominators(text) if name not in declared}
    if len(letters) != 1 or not is_name(min(letters)):
        raise EquationError(
            'Give coords=, the coordinates in the order of the columns of your inputs, as in coords="x t".'
        )
    return list(letters)


def infer_fields(equations: Sequence[str], coords: Sequence[str], params: Iterable[str]) -> list[str]:
    """The field, if just one name is differentiated. The order of several is never guessed."""
    names = Names(coords, (), {})
    found = set()
    for name in _subscripted(equations, [*coords, *params]):
        cuts = [at for at in range(len(name)) if name[at] == "_" and names.orders(name[at:])]
        found |= {name[:at] for at in cuts}
    if not found:
        found = {name for text in equations for name in differentiated_names(text)} - {*coords, *params}
    if len(found) != 1:
        raise EquationError(
            'Give fields=, the unknown functions in the order of your outputs, as in fields="u v".'
        )
    return list(found)
