"""The value of an expression: an operator applied to the fields, plus a known function."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import sympy
from sympy import Expr

from .errors import EquationError
from .names import MAX_ORDER

MAX_TERMS = 5000

Exponent = tuple[Expr, ...]


class TooLarge(Exception):
    """Multiplying out would take more than `MAX_TERMS` terms, or numbers beyond floating point."""


@dataclass(frozen=True)
class Form:
    """sum_j operator[j](∂) u_j + sum_a known[a](x) exp(<a, x>), with every coefficient multiplied out.

    Fields and symbols are real, and `sympy.I` occurs in numerators alone. A field keeps its key when its
    coefficient cancels, so that `0*u` still mentions a field.
    """

    operator: dict[int, Expr] = field(default_factory=dict)
    known: dict[Exponent, Expr] = field(default_factory=dict)

    def __add__(self, other: "Form") -> "Form":
        return Form(
            _collect([*self.operator.items(), *other.operator.items()]),
            _nonzero(_collect([*self.known.items(), *other.known.items()])),
        )

    def __sub__(self, other: "Form") -> "Form":
        return self + other.scaled(sympy.S.NegativeOne)

    def scaled(self, factor: Expr) -> "Form":
        """The product with a constant."""
        return Form(
            {j: _multiply(c, factor) for j, c in self.operator.items()},
            _nonzero({a: _multiply(c, factor) for a, c in self.known.items()}),
        )

    def times_known(self, other: "Form") -> "Form":
        """The product of two forms without fields."""
        if _size(self.known.values()) * _size(other.known.values()) > MAX_TERMS:
            raise TooLarge
        products = (
            (tuple(p + q for p, q in zip(a, b, strict=True)), _multiply(c, d))
            for a, c in self.known.items()
            for b, d in other.known.items()
        )
        return Form({}, _nonzero(_collect(products)))

    def differentiated(self, axis: int, frequency: Expr, position: Expr) -> "Form":
        """The first derivative along one coordinate."""
        return Form(
            {j: _multiply(c, frequency) for j, c in self.operator.items()},
            _nonzero({a: c.diff(position) + _multiply(c, a[axis]) for a, c in self.known.items()}),
        )

    def conjugate(self) -> "Form":
        """The complex conjugate."""
        return Form(
            {j: conjugate(c) for j, c in self.operator.items()},
            {tuple(map(conjugate, a)): conjugate(c) for a, c in self.known.items()},
        )

    def real(self) -> "Form":
        """The real part."""
        return (self + self.conjugate()).scaled(sympy.S.Half)

    def imaginary(self) -> "Form":
        """The imaginary part."""
        return (self - self.conjugate()).scaled(-sympy.I / 2)

    @property
    def is_zero(self) -> bool:
        """Whether every coefficient cancelled."""
        return not self.known and all(c == 0 for c in self.operator.values())

    def polynomial(self) -> Expr | None:
        """The form as one expression, if it has neither fields nor exponentials."""
        if self.operator or any(p != 0 for a in self.known for p in a):
            return None
        return sympy.Add(*self.known.values())


def conjugate(value: Expr) -> Expr:
    """The complex conjugate, with every symbol taken as real."""
    return value.xreplace({sympy.I: -sympy.I})


def rationalise(value: Expr) -> Expr:
    """The value in lowest terms, with irrational numbers replaced by rationals of float accuracy."""
    value = _rounded(value)
    return value if value.is_Atom else sympy.cancel(value)


def _rounded(value: Expr) -> Expr:
    if value.is_Rational or value.is_Symbol or value is sympy.I:
        return value
    # Rounding pi, not each of its powers, keeps (∂ - pi)^2 a square.
    if value.is_Add or value.is_Mul or (value.is_Pow and value.exp.is_Integer) or not value.is_number:
        return value.func(*map(_rounded, value.args))
    precise = value.evalf(30)
    if precise != 0 and not 1e-300 < abs(precise) < 1e300:
        raise EquationError(
            f"A coefficient, {precise.evalf(3)}, is beyond the range of a float. Check the constants and the "
            "units, or move the origin of the coordinates into the domain."
        )
    number = complex(precise)
    return sympy.Rational(repr(number.real)) + sympy.I * sympy.Rational(repr(number.imag))


def check_size(value: Expr) -> None:
    """Raises `TooLarge` for a power, or a common denominator, beyond the limits."""
    powers = [power for power in value.atoms(sympy.Pow) if power.free_symbols]
    terms = math.prod(math.comb(len(p.base.args) - p.exp - 1, -p.exp) for p in powers if p.base.is_Add)
    if terms > MAX_TERMS or any(abs(power.exp) > MAX_ORDER for power in powers):
        raise TooLarge


def _size(values: Iterable[Expr]) -> int:
    return sum(len(sympy.Add.make_args(value)) for value in values)


def _multiply(left: Expr, right: Expr) -> Expr:
    if _size([left]) * _size([right]) > MAX_TERMS:
        raise TooLarge
    terms = [p * q for p in sympy.Add.make_args(left) for q in sympy.Add.make_args(right)]
    for term in terms:
        number = term.as_coeff_Mul(rational=True)[0]
        above, below = abs(number.p).bit_length(), number.q.bit_length()
        if abs(above - below) > 1023 or below > 8192:
            raise TooLarge
    return sympy.Add(*terms)


def _collect(items: Iterable[tuple[Any, Expr]]) -> dict[Any, Expr]:
    groups: dict[Any, list[Expr]] = {}
    for key, value in items:
        groups.setdefault(key, []).append(value)
    return {key: sympy.Add(*values) for key, values in groups.items()}


def _nonzero(terms: dict[Exponent, Expr]) -> dict[Exponent, Expr]:
    return {key: value for key, value in terms.items() if value != 0}
