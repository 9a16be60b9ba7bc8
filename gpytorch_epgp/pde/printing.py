"""Numbers and SymPy expressions as text that the parser reads, and systems as LaTeX."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import sympy
from sympy.core.function import AppliedUndef
from sympy.printing.str import StrPrinter

from .errors import EquationError
from .names import IMAGINARY_UNITS, Names, exact_number, name_list


def as_text(value: Any, names: Names, spellings: Mapping[sympy.Symbol, str] | None = None) -> str:
    """A string as it is; a number or a SymPy expression or equation in the parser's language."""
    if isinstance(value, str):
        return value
    if isinstance(value, sympy.Poly):
        value = value.as_expr()
    if isinstance(value, sympy.Expr | sympy.Eq) and not isinstance(value, sympy.MatrixExpr):
        return _Printer(names, spellings or {}).doprint(value)
    if isinstance(value, complex):
        return f"{as_text(value.real, names)} + 1j*({as_text(value.imag, names)})"
    return number_text(exact_number(value, "What is neither text nor a SymPy expression"))


def number_text(number: sympy.Rational) -> str:
    """A rational as a decimal where that is exact, else as p/q."""
    if number.is_Integer and abs(number) < 10**16:
        return str(number)
    decimal = repr(float(number))
    return decimal if sympy.Rational(decimal) == number else str(number)


def sympy_names(equations: Sequence[Any]) -> tuple[list[str] | None, list[str] | None]:
    """The arguments that the unknown functions share, if they do, and the functions' names, sorted."""
    functions = {f for e in equations if isinstance(e, sympy.Basic) for f in e.atoms(AppliedUndef)}
    arguments = {f.args for f in functions}
    shared = len(arguments) == 1 and all(x.is_Symbol for args in arguments for x in args)
    return (
        name_list(arguments.pop(), "coords") if shared else None,
        sorted(set(name_list(list(functions), "fields"))) or None,
    )


class _Printer(StrPrinter):
    def __init__(self, names: Names, spellings: Mapping[sympy.Symbol, str]) -> None:
        super().__init__()
        self.names, self.spellings = names, spellings

    def _print_Symbol(self, symbol: sympy.Symbol) -> str:
        if symbol in self.spellings:
            return self.spellings[symbol]
        (name,) = name_list([symbol], "a SymPy expression")
        if name in (*IMAGINARY_UNITS, "pi", "π", "e", "E") and not self.names.kind(name):
            raise EquationError(f'Unknown symbol "{name}". Declare it in params=, with its value.')
        return name

    _print_Dummy = _print_Symbol

    def _print_Function(self, call: sympy.Function) -> str:
        name = call.func.__name__
        if not isinstance(call, AppliedUndef):
            if self.names.kind(name):
                raise EquationError(f'"{name}" is both a declared name and a function in {call}. Rename it.')
            return super()._print_Function(call)
        if self.names.kind(name) != "field":
            raise EquationError(f'"{call}" is not among the fields. Add "{name}" to fields=.')
        if sorted(str(x).removeprefix("\\") for x in call.args) != sorted(self.names.coords):
            raise EquationError(
                f'"{call}" must be a function of all the coordinates ({", ".join(self.names.coords)}). '
                "To say that a field is constant along one, add that derivative as an equation."
            )
        return name

    def _print_Derivative(self, derivative: sympy.Derivative) -> str:
        steps = (self._print(x) + (f", {n}" if n != 1 else "") for x, n in derivative.variable_count)
        return f"diff({self._print(derivative.expr)}, {', '.join(steps)})"

    def _print_Relational(self, equation: sympy.Eq) -> str:
        return f"{self._print(equation.lhs)} = {self._print(equation.rhs)}"

    def _print_Float(self, number: sympy.Float) -> str:
        return repr(float(number))

    def _print_ImaginaryUnit(self, _: sympy.Expr) -> str:
        return "1j"

    def _print_Exp1(self, _: sympy.Expr) -> str:
        return "exp(1)"

    def _print_Pi(self, _: sympy.Expr) -> str:
        return "acos(-1)" if self.names.kind("pi") else "pi"


def operator_latex(row: Collection[sympy.Expr], names: Names) -> str:
    """One row of an operator matrix, applied to the fields."""
    labels = [sympy.latex(sympy.Symbol(name)) for name in names.fields]
    if names.is_complex:
        labels = [rf"\operatorname{{{part}}} {label}" for label in labels for part in ("Re", "Im")]
    text = ""
    for entry, label in zip(row, labels, strict=True):
        for orders, coefficient in sympy.Poly(entry, *names.frequencies).terms() if entry != 0 else ():
            negative = coefficient.could_extract_minus_sign()
            size = -coefficient if negative else coefficient
            factors = [] if size == 1 else [sympy.latex(size).join("()" if size.is_Add else ("", ""))]
            for x, n in zip(names.frequencies, orders, strict=True):
                factors += [rf"\partial_{{{sympy.latex(x)}}}" + (f"^{{{n}}}" if n > 1 else "")] if n else []
            text += (" - " if negative else " + ") + " ".join([*factors, label])
    return text.removeprefix(" + ").strip() or "0"


def operator_text(row: Collection[sympy.Expr], names: Names) -> str:
    """One row of an operator matrix, applied to the fields, with each derivative written out."""
    labels = (
        [f"{part}({name})" for name in names.fields for part in ("Re", "Im")]
        if names.is_complex
        else names.fields
    )
    joint, total = "" if all(len(name) == 1 for name in names.coords) else ",", sympy.Integer(0)
    for entry, label in zip(row, labels, strict=True):
        for orders, coefficient in sympy.Poly(entry, *names.frequencies).terms() if entry != 0 else ():
            axes = joint.join(name for name, n in zip(names.coords, orders, strict=True) for _ in range(n))
            total += coefficient * sympy.Symbol(f"{label}_{axes}" if axes else label)
    return str(total)


def known_sum(known: Mapping[tuple[sympy.Expr, ...], sympy.Expr], names: Names) -> sympy.Expr:
    """A real exponential polynomial, in sines and cosines."""
    real = {x: sympy.Symbol(c, real=True) for x, c in zip(names.positions, names.coords, strict=True)}
    real |= {symbol: sympy.Symbol(symbol.name, real=True) for symbol in names.point}
    terms = (c * sympy.exp(sum(map(sympy.Mul, a, names.positions))) for a, c in known.items())
    return sympy.expand(sympy.Add(*(term.xreplace(real).as_real_imag()[0] for term in terms)))
