"""Syntax trees to linear forms, refusing whatever is not linear with constant coefficients."""

import re
from collections.abc import Callable
from typing import TypeVar

import sympy
from sympy import Expr, I

from .errors import EquationError
from .forms import MAX_TERMS, Form, TooLarge, check_size, conjugate, rationalise
from .names import IMAGINARY_UNITS, MAX_ORDER, Names, Orders
from .parser import parse
from .syntax import Node
from .tokens import quote

Value = TypeVar("Value", Form, sympy.Expr)

DELTA, STEP = sympy.Function("delta"), sympy.Function("step")
_IMPULSES = dict.fromkeys(("delta", "δ", "diracdelta"), DELTA) | dict.fromkeys(("step", "heaviside"), STEP)

_HALF = sympy.S.Half
# f(z) = sum of weight * exp(rate * z)
_EXPONENTIALS = {
    "exp": ((1, 1),),
    "cos": ((_HALF, I), (_HALF, -I)),
    "sin": ((-I / 2, I), (I / 2, -I)),
    "cosh": ((_HALF, 1), (_HALF, -1)),
    "sinh": ((_HALF, 1), (-_HALF, -1)),
}
_OF_NUMBERS = {
    **{name: getattr(sympy, name) for name in (*_EXPONENTIALS, "sqrt", "cbrt", "log", "tan", "tanh", "cot")},
    **{
        prefix + name: getattr(sympy, "a" + name) for name in ("sin", "cos", "tan") for prefix in ("a", "arc")
    },
    **{"ln": sympy.log, "log10": lambda z: sympy.log(z, 10), "abs": abs, "Abs": abs, "erf": sympy.erf},
}
PARTS = {"re": Form.real, "Re": Form.real, "im": Form.imaginary, "Im": Form.imaginary}
PARTS |= {"conj": Form.conjugate, "conjugate": Form.conjugate}

_NONLINEAR = (
    "{} is nonlinear in the fields. Only linear equations have these priors: linearise it about a constant "
    "state, or replace the term by one more field."
)
_VARIABLE = (
    "{} has a variable coefficient. Coefficients must be constant: use a parameter, or replace the term by "
    "one more field. For layers and inclusions pass materials=. A round body has u_rr + u_r/r or "
    "u_rr + 2*u_r/r, in one scalar equation."
)
_SOURCE = (
    "{} is not a sum of products of polynomials and exp, sin, cos, sinh or cosh of linear forms in the "
    'coordinates. Make the source one more field, as in "u_t - u_xx = f" with fields="u f", and give its '
    "values as data."
)
_IRRATIONAL = (
    "{} is not a rational function of the parameters. Declare the whole of it as a parameter: for sqrt(k), "
    "declare s and write s^2 for k."
)
_LARGE = (
    f"{{}} is too large. Powers and orders go up to {MAX_ORDER}, expansions up to {MAX_TERMS} terms, and "
    "numbers must fit a float. Check it for a typo."
)
_NOT_REAL = "{} is not a finite real number. Check its argument; write i for the imaginary unit."


class NotExponential(EquationError):
    """A function of the coordinates is not an exponential polynomial."""


class VariableCoefficient(EquationError):
    """A field is multiplied by a function of the coordinates."""


def _refuse(message: str, node: Node) -> EquationError:
    if message is _VARIABLE:
        return VariableCoefficient(message.format(quote(node.text)))
    if message is _SOURCE:
        return NotExponential(message.format(quote(node.text)))
    return EquationError(message.format(quote(node.text)))


class Reader:
    """Reads one statement. With `operators`, a coordinate's name stands for its derivative."""

    def __init__(self, text: str, names: Names, *, operators: bool = False) -> None:
        self.text, self.names, self.operators = text, names, operators
        self.components = parse(text, names, operators=operators)
        self.sides = [side for sides in self.components for side in sides]

    def mentions_complex(self) -> bool:
        """Whether the statement has an imaginary unit, or takes a real part or the like."""
        return any(
            node.kind == "imaginary"
            or (node.kind == "name" and node.value in IMAGINARY_UNITS and not self.names.kind(node.value))
            or (node.kind == "call" and node.value in PARTS)
            for side in self.sides
            for node in side.walk()
        )

    def mentions_field(self, tree: Node) -> bool:
        """Whether a field, or a derivative of one, occurs in a tree."""
        typed = (node.value for node in tree.walk() if node.kind == "name")
        return any(self.names.kind(name) == "field" or self.names.derivative(name) for name in typed)

    def differences(self) -> list[Form]:
        """What the statement sets to zero: each side of a = b = c less the last."""
        return self._differences(self.form)

    def _differences(self, value_of: Callable[[Node], Value]) -> list[Value]:
        rows = [list(map(value_of, sides)) for sides in self.components]
        return [each for *sides, last in rows for each in [side - last for side in sides] or [last]]

    def expressions(self) -> list[Form]:
        """The components of a statement that has no equals sign."""
        if len(self.components[0]) > 1:
            raise EquationError(f'{quote(self.text)} must be an expression, without "=".')
        return self.differences()

    def expression(self) -> Form:
        """The value of a scalar one."""
        form, *others = self.expressions()
        if others:
            raise EquationError(f"{quote(self.text)} must be a scalar.")
        return form

    def form(self, node: Node) -> Form:
        """The value of a tree."""
        try:
            form = getattr(self, f"_{node.kind}")(node)
            for value in (*form.operator.values(), *form.known.values()):
                check_size(value)
        except TooLarge:
            raise _refuse(_LARGE, node) from None
        except NotExponential:
            if node.kind == "product" and self.mentions_field(node):
                raise _refuse(_VARIABLE, node) from None
            raise
        return form

    def _scalar(self, value: Expr) -> Form:
        return Form({}, {(sympy.S.Zero,) * len(self.names.coords): value} if value != 0 else {})

    def _constant(self, form: Form) -> Expr | None:
        value = form.polynomial()
        return None if value is None or value.has(*self.names.positions) else value

    def _number(self, node: Node) -> Form:
        if len(node.value) > 700 or re.search(r"[eE][-+]?\d{4}", node.value):
            raise TooLarge
        return self._scalar(sympy.S.One).scaled(sympy.Rational(node.value))

    def _imaginary(self, node: Node) -> Form:
        return self._scalar(I)

    def _frequency(self, node: Node) -> Form:
        return self._scalar(sympy.Mul(*map(pow, self.names.frequencies, node.value)))

    def _name(self, node: Node) -> Form:
        names, name = self.names, node.value
        if (axis := names.axis(name)) is not None:
            return self._scalar((names.frequencies if self.operators else names.positions)[axis])
        if names.kind(name) == "parameter":
            name = names.declared(name)
            return self._scalar(names.values[name] if name in names.fixed else sympy.Symbol(name))
        if names.kind(name) == "field":
            return self.field(names.fields.index(names.declared(name)))
        if reading := names.derivative(name):
            return self._differentiate(self.field(reading[0]), reading[1])
        if name in ("pi", "π", *IMAGINARY_UNITS):
            return self._scalar(I if name in IMAGINARY_UNITS else sympy.pi)
        if self.operators and name[0] in "dD" and (orders := names.orders(name[1:])):
            return self._frequency(node._replace(value=orders))
        if name in _OF_NUMBERS:
            raise EquationError(f"In {quote(self.text)}, write {name}(...) with parentheses.")
        raise names.unknown(name, node.text, self.text)

    def field(self, index: int) -> Form:
        """The value of a declared field."""
        return Form(
            {2 * index: sympy.S.One, 2 * index + 1: I} if self.names.is_complex else {index: sympy.S.One}
        )

    def _differentiate(self, form: Form, orders: Orders) -> Form:
        if sum(orders) > MAX_ORDER:
            raise TooLarge
        for axis, order in enumerate(orders):
            for _ in range(order):
                form = form.differentiated(axis, self.names.frequencies[axis], self.names.positions[axis])
        return form

    def _differentiand(self, node: Node) -> Form:
        form = self.form(node.children[0])
        if any(value.has(DELTA, STEP) for value in form.known.values()):
            raise _refuse("{} differentiates a source. For a dipole, write two sources side by side.", node)
        if self._constant(form) is not None:
            raise _refuse("{} differentiates a constant. Put what is differentiated in parentheses.", node)
        return form

    def _derivative(self, node: Node) -> Form:
        return self._differentiate(self._differentiand(node), node.value)

    def _laplacian(self, node: Node) -> Form:
        form, count = self._differentiand(node), len(self.names.coords)
        seconds = [tuple(2 * (k == a) for k in range(count)) for a in self.names.spatial_axes(node.text)]
        for _ in range(node.value):
            form = sum((self._differentiate(form, orders) for orders in seconds), Form())
        return form

    def _sum(self, node: Node) -> Form:
        total = Form()
        for sign, child in zip(node.value, node.children, strict=True):
            total = total + self.form(child) if sign == "+" else total - self.form(child)
        return total

    def _product(self, node: Node) -> Form:
        total, previous = self.form(node.children[0]), "*"
        for sign, child in zip(node.value[1:], node.children[1:], strict=True):
            factor = self.form(child)
            if previous == "/" and not sign and not factor.operator:
                raise _refuse("{} is ambiguous: a/b c could be a/(b*c) or (a/b)*c. Add parentheses.", node)
            if sign == "/":
                factor = self._inverse(factor, node)
            total, previous = self._multiply(total, factor, node), sign
        return total

    def _multiply(self, left: Form, right: Form, node: Node) -> Form:
        if left.operator and right.operator:
            raise _refuse(_NONLINEAR, node)
        if not left.operator and not right.operator:
            return left.times_known(right)
        linear, factor = (left, right) if left.operator else (right, left)
        if (constant := self._constant(factor)) is None:
            raise _refuse(_VARIABLE, node)
        return linear.scaled(constant)

    def _inverse(self, form: Form, node: Node) -> Form:
        if form.operator:
            raise _refuse(_NONLINEAR, node)
        if not form.known:
            raise _refuse("{} divides by zero. Change the divisor.", node)
        (exponent, value), *others = form.known.items()
        if others or value.has(*self.names.positions):
            raise _refuse(_SOURCE, node)
        if value.has(*self.names.frequencies):
            raise _refuse("{} divides by a derivative. Multiply the equation through by it.", node)
        if rationalise(value.xreplace(self.names.point)) == 0:
            values = ", ".join(sorted(f"{s} = {float(self.names.point[s]):g}" for s in value.free_symbols))
            raise EquationError(
                f"{quote(node.text)} divides by zero{' at ' + values if values else ''}. "
                "Change the value, or multiply the equation through by the divisor."
            )
        inverse = Form({}, {tuple(-p for p in exponent): sympy.S.One})
        if value.has(I):
            inverse = inverse.scaled(conjugate(value))
            value = sympy.Add(*self._scalar(value).scaled(conjugate(value)).known.values())
        return inverse.scaled(1 / value)

    def _power(self, node: Node) -> Form:
        first, power = node.children[0], self.form(node.children[1])
        if first.kind == "name" and first.value in ("e", "E") and not self.names.kind(first.value):
            if self._constant(power) is not None:
                raise self.names.unknown(first.value, first.text, self.text)  # E^2 is a forgotten parameter
            return self._function("exp", power, node)
        base, n = self.form(first), self._constant(power)
        if power.operator or (base.operator and n != 1):
            raise _refuse(_NONLINEAR, node)
        number = self._constant(base)
        if number is not None and number.is_number and number.is_positive:
            if n is None:
                return self._function("exp", power.scaled(sympy.log(number)), node)
            if n.is_number and n.is_real:
                if abs(n) > 1100 or abs((n * sympy.log(number)).evalf()) > 709:
                    raise TooLarge
                if not n.is_Integer or not number.is_Add:
                    return self._scalar(sympy.S.One).scaled(_root(number, n))
        if n is None or not n.is_Integer:
            if n is None or number is None:
                raise _refuse(_SOURCE, node)
            raise _refuse(_NOT_REAL if n.is_number and number.is_number else _IRRATIONAL, node)
        if abs(n) > MAX_ORDER:
            raise TooLarge
        base, total = self._inverse(base, node) if n < 0 else base, self._scalar(sympy.S.One)
        for _ in range(abs(n)):
            total = self._multiply(total, base, node)
        return total

    def _call(self, node: Node) -> Form:
        name = node.value
        if name == "pos" and self.operators and (axis := self.names.axis(node.children[0].text)) is not None:
            return self._scalar(self.names.positions[axis])
        if name.lower() in _IMPULSES and not self.operators:
            arguments = [self.form(child).polynomial() for child in node.children]
            if any(each is None for each in arguments):
                raise _refuse(_SOURCE, node)
            return self._scalar(_IMPULSES[name.lower()](*arguments))
        if name not in _OF_NUMBERS and name not in PARTS:
            raise self.names.unknown(name, node.text, self.text)
        if len(node.children) != 1:
            raise _refuse("{} must have one argument.", node)
        argument = self.form(node.children[0])
        return PARTS[name](argument) if name in PARTS else self._function(name, argument, node)

    def _function(self, name: str, argument: Form, node: Node) -> Form:
        if argument.operator:
            raise _refuse(_NONLINEAR, node)
        value, positions = argument.polynomial(), self.names.positions
        if value is None or (value.has(*positions) and name not in _EXPONENTIALS):
            raise _refuse(_SOURCE, node)
        if value.has(*self.names.frequencies):
            raise _refuse("{} is not a polynomial in the derivatives. Use sums and products of them.", node)
        slopes = [value.diff(x) for x in positions]
        if any(slope.has(*positions) for slope in slopes):
            raise _refuse(_SOURCE, node)
        offset = value.xreplace(dict.fromkeys(positions, sympy.S.Zero))
        if not offset.is_number:
            raise _refuse(_IRRATIONAL, node)
        if name not in _EXPONENTIALS:
            result = _root(offset, _HALF) if name == "sqrt" else _OF_NUMBERS[name](offset)
            if result.has(I) or not result.evalf().is_real:
                raise _refuse(_NOT_REAL, node)
            return self._scalar(result)
        total = Form()
        for weight, rate in _EXPONENTIALS[name]:
            growth, phase = sympy.expand(rate * offset).as_real_imag()
            if abs(growth.evalf()) > 709:
                raise TooLarge
            wave = Form({}, {tuple(sympy.expand(rate * slope) for slope in slopes): sympy.exp(growth)})
            total += wave.scaled(sympy.cos(phase) + I * sympy.sin(phase)).scaled(sympy.S.One * weight)
        return total


def _root(number: Expr, power: Expr) -> Expr:
    """number^power, left unsimplified where SymPy would first factor a huge integer."""
    small = all(abs(r.p) < 10**20 and r.q < 10**20 for r in number.atoms(sympy.Rational))
    if power.is_Integer or (small and power.is_Rational and power.q <= 12) or not number.is_positive:
        return number**power
    return rationalise(sympy.exp(power.evalf(30) * sympy.log(number.evalf(30))))
