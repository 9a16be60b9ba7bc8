"""Conditions that join several points: `integral(k*u_n) = 5`, `u = constant` and `jump(u) = 0`."""

import sympy
from sympy import Expr

from .errors import EquationError
from .formulas import FormulaReader
from .names import Names
from .syntax import Node
from .tokens import quote

_CONSTANT = ("constant", "const")


class ConditionReader(FormulaReader):
    """Reads a condition that may hold integrals over its place, or an unknown constant."""

    def __init__(self, text: str, names: Names) -> None:
        super().__init__(text, names)
        self._integrands: dict[Expr, Expr] = {}
        self._jumps: dict[Expr, Expr] = {}
        self.beyond: list[tuple[tuple[Expr, ...], Expr]] = []
        self.jump_factors: list[Expr] = []
        self._unknown_value = sympy.Dummy("constant")

    def equations(self) -> tuple[list[tuple[tuple[Expr, ...], Expr]], tuple[Expr, ...], bool]:
        """The `rows`, what their integrals add up to if they are totals, and whether they are uniform."""
        differences = self._differences(self.formula)
        if self._jumps:
            return self._near_side(differences), (), False
        is_uniform = any(each.has(self._unknown_value) for each in differences)
        pairs = list(map(self._integrand_and_total, differences)) if self._integrands else []
        differences = [integrand for integrand, _ in pairs] or differences
        if is_uniform:
            differences = list(map(self._without_constant, differences))
        return self.rows_of(differences), tuple(total for _, total in pairs), is_uniform

    def _near_side(self, differences: list[Expr]) -> list[tuple[tuple[Expr, ...], Expr]]:
        """The rows behind the face. Sets `beyond`, those before it, which hold the jumps alone."""
        factors = [[each.diff(symbol) for symbol in self._jumps] for each in differences]
        self.jump_factors = [factor for own in factors for factor in own]
        others = (*self._jumps, *self.unknowns)
        is_plain = not self._integrands and not any(each.has(self._unknown_value) for each in differences)
        if not is_plain or any(each.has(*others) for each in self.jump_factors):
            raise EquationError(
                f"{quote(self.text)} must be linear in its jumps, without an integral or an unknown constant."
            )
        self.beyond = self.rows_of([sympy.Add(*map(sympy.Mul, own, self._jumps.values())) for own in factors])
        return self.rows_of([each.xreplace({k: -v for k, v in self._jumps.items()}) for each in differences])

    def _integrand_and_total(self, difference: Expr) -> tuple[Expr, Expr]:
        names = self.names
        factors = [difference.diff(each) for each in self._integrands]
        rest = difference.xreplace(dict.fromkeys(self._integrands, sympy.S.Zero))
        space = [each for axis, each in enumerate(names.positions) if axis != names.time]
        local = (*self.unknowns, *space, *names.normals, *self._integrands, self._unknown_value)
        if not any(factors) or any(each.has(*local) for each in (*factors, rest)):
            raise EquationError(
                f"In {quote(self.text)}, fields and coordinates of space must stand inside the integral, and "
                'the total must be known, as in "integral(k*u_n) = 5".'
            )
        return sympy.Add(*(a * b for a, b in zip(factors, self._integrands.values(), strict=True))), -rest

    def _without_constant(self, difference: Expr) -> Expr:
        factor = difference.diff(self._unknown_value)
        if not factor.is_number or factor == 0 or len(self.components[0]) != 2:
            raise EquationError(
                f'In {quote(self.text)}, the constant must stand alone, as in "u = constant". Give each '
                "expression a condition of its own."
            )
        return difference.xreplace({self._unknown_value: sympy.S.Zero})

    def _formula_name(self, node: Node) -> Expr:
        is_constant = node.value in _CONSTANT and not self.names.kind(node.value)
        return self._unknown_value if is_constant else super()._formula_name(node)

    def _formula_call(self, node: Node, *arguments: Expr) -> Expr:
        if node.value == "jump":
            if len(arguments) != 1 or arguments[0].has(*self._jumps):
                raise EquationError(f"{quote(node.text)} must hold one expression.")
            self._jumps[symbol := sympy.Dummy("jump")] = arguments[0]
            return symbol
        if node.value != "integral":
            return super()._formula_call(node, *arguments)
        if len(arguments) != 1 or arguments[0].has(self._unknown_value, *self._integrands):
            raise EquationError(
                f"{quote(node.text)} must hold one expression. The place follows the condition."
            )
        self._integrands[symbol := sympy.Dummy("integral")] = arguments[0]
        return symbol
