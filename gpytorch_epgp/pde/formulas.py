"""The two sides of a condition: linear in the fields, with any functions of place as coefficients."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import sympy
from scipy import special
from sympy import Expr

from .errors import EquationError
from .forms import conjugate
from .names import IMAGINARY_UNITS, MAX_ORDER, Names
from .reader import PARTS, Reader
from .syntax import Node
from .tokens import quote

_NUMERICAL: dict[str, Callable[..., Any]] = {
    **{
        name: getattr(np, name)
        for name in ("exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "sign")
    },
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "tan2")},
    **{"erf": special.erf, "erfc": special.erfc, "besselj": special.jv, "bessely": special.yv},
    **{"abs": np.abs, "min": np.minimum, "max": np.maximum, "step": lambda v: np.heaviside(v, 0.5)},
}
_KINKED = ("abs", "sign", "step", "min", "max")  # SymPy must not reason about these: its symbols are complex.
_PAIRED = ("atan2", "besselj", "bessely", "min", "max")
_SYNONYMS = {"ln": "log", "heaviside": "step"} | {f"arc{n}": f"a{n}" for n in ("sin", "cos", "tan", "tan2")}
_LARGEST_BITS = 8192


class FormulaReader(Reader):
    """Reads one statement as SymPy expressions, in which `unknowns` stand for the real fields."""

    def __init__(self, text: str, names: Names) -> None:
        super().__init__(text, names)
        self.unknowns = [sympy.Symbol(f"field({name})") for name in names.real_fields]

    def rows(self) -> list[tuple[tuple[Expr, ...], Expr]]:
        """For each side of a = b = c less the last, the operator on each real field, and what it equals."""
        return self.rows_of(self._differences(self.formula))

    def rows_of(self, differences: list[Expr]) -> list[tuple[tuple[Expr, ...], Expr]]:
        return [(tuple(map(each.diff, self.unknowns)), -self._known(each)) for each in differences]

    def formula(self, node: Node) -> Expr:
        """The value of a tree."""
        if all(map(self._is_arithmetic, node.walk())):
            return sympy.Add(*self.form(node).known.values())
        parts = [self.formula(child) for child in node.children if node.kind != "power"]
        value = getattr(self, f"_formula_{node.kind}")(node, *parts)
        sizes = (max(abs(r.p), r.q).bit_length() for r in value.atoms(sympy.Rational))
        if max(sizes, default=0) > _LARGEST_BITS or value.has(sympy.nan, sympy.zoo, sympy.oo, -sympy.oo):
            raise EquationError(f"{quote(node.text)} is infinite or too large. Check it for a typo.")
        return value

    def _is_arithmetic(self, node: Node) -> bool:
        if node.kind == "name":
            return node.value in ("pi", "π", *IMAGINARY_UNITS) and not self.names.kind(node.value)
        return node.kind in ("number", "imaginary", "sum", "product", "power")

    def _known(self, value: Expr) -> Expr:
        return value.xreplace(dict.fromkeys(self.unknowns, sympy.S.Zero))

    def _require_known(self, node: Node, *values: Expr) -> None:
        if any(value.has(*self.unknowns) for value in values):
            raise EquationError(f"{quote(node.text)} is nonlinear in the fields. A condition must be linear.")

    def _formula_name(self, node: Node) -> Expr:
        names = self.names
        if names.kind(node.value) == "normal":
            return names.normal_components[names.declared(node.value)]
        if names.kind(node.value) == "field":
            return self._unknown(names.fields.index(names.declared(node.value)))
        if not names.kind(node.value) and (reading := names.derivative(node.value)):
            return self._formula_derivative(node._replace(value=reading[1]), self._unknown(reading[0]))
        if not names.kind(node.value):
            raise names.unknown(node.value, node.text, self.text)
        return sympy.Add(*self._name(node).known.values())

    def _unknown(self, index: int) -> Expr:
        return sum(self.unknowns[j] * factor for j, factor in self.field(index).operator.items())

    def _formula_sum(self, node: Node, *terms: Expr) -> Expr:
        return sympy.Add(*(t if sign == "+" else -t for sign, t in zip(node.value, terms, strict=True)))

    def _formula_product(self, node: Node, total: Expr, *factors: Expr) -> Expr:
        for previous, sign, factor in zip(node.value, node.value[1:], factors, strict=False):
            if previous == "/" and not sign and not factor.has(*self.unknowns):
                raise EquationError(f"{quote(node.text)} could be a/(b*c) or (a/b)*c. Add parentheses.")
            if sign == "/" or total.has(*self.unknowns):
                self._require_known(node, factor)
            total = total / factor if sign == "/" else total * factor
        return total

    def _formula_power(self, node: Node) -> Expr:
        first, power = node.children[0], self.formula(node.children[1])
        is_euler = first.kind == "name" and first.value in ("e", "E") and not self.names.kind(first.value)
        base = sympy.E if is_euler else self.formula(first)
        self._require_known(node, power, *([] if power == 1 else [base]))
        if power.is_number and abs(power) > MAX_ORDER:
            raise EquationError(f"{quote(node.text)} is too large. Powers go up to {MAX_ORDER}.")
        return base**power

    def _formula_derivative(self, node: Node, value: Expr) -> Expr:
        names = self.names
        if sum(node.value) > MAX_ORDER or not value.has(*self.unknowns, *names.positions):
            raise EquationError(f"{quote(node.text)} differentiates a constant, or too often.")
        for axis, order in enumerate(node.value):
            for _ in range(order):
                own = {axis: 1} if axis < len(names.coords) else dict(enumerate(names.normals))
                value = sympy.Add(*(weight * self.along(value, k) for k, weight in own.items()))
                if value.count_ops() > 5000 or value.has(sympy.Derivative, sympy.Subs):
                    raise EquationError(f"{quote(node.text)} cannot be differentiated. Write the result out.")
        return value

    def along(self, value: Expr, axis: int) -> Expr:
        """The derivative of a formula along one coordinate."""
        linear = sympy.Add(*(value.diff(unknown) * unknown for unknown in self.unknowns))
        return value.diff(self.names.positions[axis]) + self.names.frequencies[axis] * linear

    def _formula_laplacian(self, node: Node, value: Expr) -> Expr:
        seconds = [node._replace(value=(0,) * axis + (2,)) for axis in self.names.spatial_axes(node.text)]
        for _ in range(node.value):
            value = sympy.Add(*(self._formula_derivative(second, value) for second in seconds))
        return value

    def _formula_call(self, node: Node, *arguments: Expr) -> Expr:
        name = _SYNONYMS.get(node.value.lower(), node.value.lower())
        if name in ("j0", "j1", "y0", "y1"):
            name, arguments = f"bessel{name[0]}", (sympy.Integer(name[1]), *arguments)
        if name not in (*_NUMERICAL, *PARTS, "sqrt"):
            if all(each.is_number for each in arguments):
                return sympy.Add(*self.form(node).known.values())
            raise EquationError(
                f"Unknown function {quote(node.value)} in {quote(self.text)}. "
                f"A condition can use sqrt, {', '.join(_NUMERICAL)}."
            )
        if len(arguments) != 1 + (name in _PAIRED):
            raise EquationError(f"{quote(node.text)} must have {1 + (name in _PAIRED)} arguments.")
        if name in PARTS:
            value, mirror = arguments[0], conjugate(arguments[0])
            return {"re": (value + mirror) / 2, "im": (value - mirror) / (2 * sympy.I)}.get(name, mirror)
        self._require_known(node, *arguments)
        return (sympy.Function(name) if name in _KINKED else getattr(sympy, name))(*arguments)


def evaluate(value: Expr, variables: Mapping[sympy.Symbol, Any]) -> Any:
    """A formula at numbers or arrays, by walking its tree. Where it has no value it is NaN or infinite."""
    if value.is_Symbol:
        return variables[value]
    if value.is_Atom:
        return 1j if value is sympy.I else np.float64(value)
    parts = [evaluate(each, variables) for each in value.args]
    with np.errstate(all="ignore"):
        if value.is_Add or value.is_Mul:
            return functools.reduce(np.add if value.is_Add else np.multiply, parts)
        function = np.power if value.is_Pow else _NUMERICAL.get(value.func.__name__.lower())
        try:
            return complex(value) if function is None else function(*parts)
        except TypeError:
            raise EquationError(f"{quote(str(value))} cannot be evaluated. Write it another way.") from None
