"""Tokens to syntax trees, by recursive descent.

statement = sum {"=" sum}
sum       = product {("+" | "-") product}
product   = signed {("*" | "/") signed | power}
signed    = {"+" | "-"} power
power     = atom {subscript | prime | superscript} ["^" signed]
atom      = number | name | call | bracket | prefix derivative
"""

import re
from typing import Any

from .errors import EquationError
from .names import IMAGINARY_UNITS, MAX_ORDER, Names, Orders
from .notation import plain
from .syntax import Node
from .tokens import Token, quote, tokenize
from .vectors import OPERATORS, scalar_rows

MAX_DEPTH = 40

_CLOSING = {"(": ")", "[": "]", "{": "}"}
_STARTS_FACTOR = {"name", "∂", "∇", "√", *_CLOSING}


def parse(text: str, names: Names, *, operators: bool = False) -> list[list[Node]]:
    """The sides of a statement, for each component. With `operators`, ∂x is a factor and acts on nothing."""
    own = text.replace("\\Delta", " Delta") if names.kind("Delta") else text  # A declared name comes first.
    parser = _Parser(plain(own), names, operators)
    sides = [parser.sum()]
    while parser.accept("="):
        sides.append(parser.sum())
    parser.expect("end", "an operator")
    return scalar_rows(sides, names, text)


class _Parser:
    def __init__(self, text: str, names: Names, operators: bool) -> None:
        self.text, self.names, self.operators = text, names, operators
        self.tokens = tokenize(text) if operators else names.separated(tokenize(text), text)
        self.at = self.depth = 0

    @property
    def next(self) -> Token:
        return self.tokens[self.at]

    def accept(self, *kinds: str) -> Token | None:
        if self.next.kind not in kinds:
            return None
        self.at += 1
        return self.tokens[self.at - 1]

    def expect(self, kind: str, wanted: str) -> Token:
        if token := self.accept(kind):
            return token
        raise self.error(wanted)

    def error(self, wanted: str) -> EquationError:
        rest = self.text[self.next.start :]
        place = f"before {quote(rest)}" if rest else "at the end"
        return EquationError(f"Cannot read {quote(self.text)}: expected {wanted} {place}.")

    def node(self, kind: str, start: int, value: Any = None, *children: Node) -> Node:
        return Node(kind, self.text[start : self.tokens[self.at - 1].end], value, children)

    def sum(self) -> Node:
        start, signs, terms = self.next.start, ["+"], [self.product()]
        while sign := self.accept("+", "-"):
            signs.append(sign.kind)
            terms.append(self.product())
        return terms[0] if len(terms) == 1 else self.node("sum", start, signs, *terms)

    def product(self) -> Node:
        start, signs, factors = self.next.start, ["*"], [self.signed()]
        while (sign := self.accept("*", "/")) or self.next.kind in _STARTS_FACTOR:
            if factors[-1].has_hole:
                self.deepen()
                operator = self.node("product", start, signs, *factors)
                return self.node("applied", start, None, operator, self.product())
            signs.append(sign.value if sign else "")
            factors.append(self.signed())
        return factors[0] if len(factors) == 1 else self.node("product", start, signs, *factors)

    def signed(self) -> Node:
        # Every recursion passes through here.
        self.deepen()
        start = self.next.start
        sign = self.accept("+", "-")
        node = self.node("sum", start, [sign.kind], self.signed()) if sign else self.power()
        self.depth -= 1
        return node

    def deepen(self) -> None:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise EquationError(f"{quote(self.text)} is nested more than {MAX_DEPTH} deep. Flatten it.")

    def power(self) -> Node:
        start, depth, node = self.next.start, self.depth, self.atom()
        while token := self.accept("subscript", "raised", "'", "″"):
            self.deepen()
            if token.kind == "raised":
                node = self.node("power", start, None, node, Node("number", token.value, token.value))
            elif token.kind == "subscript":
                node = self.node("derivative", start, self.orders(token.value), node)
            elif len(self.names.coords) == 1:
                node = self.node("derivative", start, (len(token.value),), node)
                if (
                    self.next.kind in ("(", "[")
                    and tuple(self.coordinates_in_brackets()) == self.names.coords
                ):
                    self.at += 3
            else:
                raise EquationError(
                    f"A prime in {quote(self.text)} is ambiguous with several coordinates. Write u_x."
                )
        self.depth = depth
        node = self.node("power", start, None, node, self.signed()) if self.accept("^") else node
        if node.kind == "power" and node.has_hole:
            raise EquationError(f"{quote(node.text)} is a power of an operator. Write the operator twice.")
        return node

    def operand(self) -> Node:
        """What a derivative acts on, or a hole for what follows the bracket that it stands in."""
        depth = sum(
            (each.kind in _CLOSING) - (each.kind in _CLOSING.values()) for each in self.tokens[: self.at]
        )
        is_open = self.next.kind in ("+", "-", *_CLOSING.values()) and depth > 0
        return Node("hole", "") if is_open else self.signed()

    def atom(self) -> Node:
        start = self.next.start
        if node := self.leibniz():
            return node
        if token := self.accept("number", "imaginary"):
            return self.node(token.kind, start, token.value)
        if token := self.accept(*_CLOSING):
            inner = self.sum()
            self.expect(_CLOSING[token.kind], f'"{_CLOSING[token.kind]}"')
            return self.node("sum", start, ["+"], inner)
        if self.accept("√"):
            return self.node("call", start, "sqrt", self.signed())
        if self.accept("∇"):
            if (order := self.order()) == 1:
                operator = {"·": "div", "×": "curl"}.get(self.next.value, "grad")
                self.at += operator != "grad"
                return self.node(operator, start, None, self.operand())
            if order % 2:
                raise EquationError(f"In {quote(self.text)}, write an odd power of ∇ as in ∇(Δu).")
            return self.node("laplacian", start, order // 2, self.operand())
        if self.accept("∂"):
            return self.partial(start)
        token = self.expect("name", "a number, a name or a parenthesis")
        name, kind = token.value, self.names.kind(token.value)
        if kind is None and name.startswith("Δ") and not self.names.derivative(name):
            return self.laplacian(token)
        if self.next.kind == "[" and token.end == self.next.start:
            if (
                kind is None and name[0].isupper() and not self.names.derivative(name) and len(name) > 1
            ) or self.is_mathematica_derivative(name):
                return self.call(token)
            if kind == "field" and self.coordinates_in_brackets():
                self.skip_arguments(token)
        if self.next.kind == "(":
            if kind == "field" or self.names.derivative(name):
                self.skip_arguments(token)
            elif kind == "parameter" and self.coordinates_in_brackets():
                raise EquationError(
                    f"In {quote(self.text)}, the parameter {quote(name)} is a constant, not a function. "
                    "Write * for a product; declare an unknown source in fields=."
                )
            elif kind is None and self.names.vector(name.partition("_")[0]):
                self.skip_arguments(token)
            elif kind is None and name not in ("pi", "π", *IMAGINARY_UNITS):
                return self.call(token)
        return self.node("name", start, "pi" if name == "Pi" and kind is None else name)

    def is_mathematica_derivative(self, name: str) -> bool:
        """D[u, x] is one even if D is a parameter, since no product has a comma."""
        inside = self.text[self.next.end :]
        return name == "D" and bool(re.match(r"(?:[^\[\],]|\[[^\[\]]*\])*,|\s*D\[", inside))

    def coordinates_in_brackets(self) -> list[str]:
        """The names in an upcoming "(x, t)"."""
        found = []
        for at in range(self.at + 1, len(self.tokens) - 1, 2):
            name, after = self.tokens[at : at + 2]
            if self.names.axis(name.value) is None or after.kind not in (",", ")", "]"):
                break
            found.append(self.names.declared(name.value))
            if after.kind != ",":
                return found
        return []

    def skip_arguments(self, field: Token) -> None:
        arguments = self.coordinates_in_brackets()
        if tuple(arguments) == self.names.coords:
            self.at += 2 * len(arguments) + 1
        elif arguments or self.next.start == field.end:
            raise EquationError(
                f"In {quote(self.text)}, the arguments of {quote(field.value)} can only be "
                f"({', '.join(self.names.coords)}). Write * for a product, and a boundary condition as "
                'conditions="u = 0 at x = 0".'
            )

    def call(self, function: Token) -> Node:
        """Also Mathematica's D[u, {x, 2}] and Sin[x], and py-pde's d_dx(u) and d2_dx2(u)."""
        opening, start = self.accept("(", "[") or self.expect("(", '"("'), function.start
        name = function.value.lower() if opening.kind == "[" else function.value
        closing = _CLOSING[opening.kind]
        arguments, orders = [self.sum()], [0] * self.names.num_axes
        if name in ("diff", "Derivative") or (name, closing) == ("d", "]"):
            while self.accept(",") or not any(orders):
                is_braced, axis = self.accept("{"), self.names.axis(self.next.value)
                if axis is None:
                    raise self.error("a coordinate, as in diff(u, x, 2),")
                self.at += 1
                counted = self.next.kind == "," and self.tokens[self.at + 1].kind == "number"
                self.at += counted
                orders[axis] += self.count(self.expect("number", "an order")) if counted else 1
                if is_braced:
                    self.expect("}", '"}"')
        elif match := re.fullmatch(r"d([2-9]?)_d(\w+?)\1", name):
            orders = [int(match[1] or 1) * order for order in self.orders(match[2])]
        while self.accept(","):
            arguments += [] if self.skip_space() else [self.sum()]
        self.expect(closing, f'"{closing}"')
        if any(orders) and len(arguments) == 1:
            return self.node("derivative", start, tuple(orders), *arguments)
        if name in ("laplacian", "laplace", "lap", "vector_laplace") and len(arguments) == 1:
            return self.node("laplacian", start, 1, *arguments)
        if name in OPERATORS and len(arguments) == 1:
            return self.node(OPERATORS[name], start, None, *arguments)
        if name in ("dot", "cross") and len(arguments) == 2:
            return self.node("product", start, ["*", "·" if name == "dot" else "×"], *arguments)
        return self.node("call", start, name, *arguments)

    def skip_space(self) -> bool:
        """Pass over Mathematica's {x, y} if that comes next. It must list all of space."""
        if self.next.kind != "{":
            return False
        names = [self.names.coords[axis] for axis in self.names.spatial_axes(self.text)]
        if [token.value for token in self.tokens[self.at : self.at + 2 * len(names) + 1]] != [
            "{",
            *" , ".join(names).split(),
            "}",
        ]:
            raise self.error(f"{{{', '.join(names)}}}")
        self.at += 2 * len(names) + 1
        return True

    def laplacian(self, token: Token) -> Node:
        if token.value != "Δ":  # Δu is one token, since Δ is a letter
            self.at -= 1
            self.tokens[self.at] = Token("name", token.value[1:], token.start + 1, token.end)
        return self.node("laplacian", token.start, self.order(), self.operand())

    def partial(self, start: int) -> Node:
        """∂x u, ∂_xx u or ∂x² u."""
        order = self.order()
        token = self.accept("name", "subscript")
        if token is None:
            raise self.error("a coordinate after ∂")
        order *= self.order()
        orders = tuple(order * n for n in self.orders(token.value))
        if self.operators:
            return self.node("frequency", start, orders)
        self.accept("*")
        return self.node("derivative", start, orders, self.operand())

    def leibniz(self) -> Node | None:
        """∂²u/∂x∂y, du/dt, ∂u(x, t)/∂t, ∂(u + v)/∂x or ∂/∂t u, if that is what comes next."""
        at, start, is_partial = self.at, self.next.start, self.next.kind == "∂"
        (field, order), operand = self.differential(), None
        if field and (self.names.kind(field) == "field" or self.names.vector(field)):
            operand = Node("name", field, field)
            self.at += (
                2 * len(self.names.coords) + 1
                if self.next.kind == "(" and tuple(self.coordinates_in_brackets()) == self.names.coords
                else 0
            )
        elif order and not field and is_partial and self.next.kind == "(":
            operand = self.signed()
        is_bare = order and not field and not operand and not self.operators
        if not ((operand or is_bare) and self.accept("/")):
            self.at = at
            return None
        orders = [0] * self.names.num_axes
        while sum(orders) < order and (axis := self.names.axis(self.differential()[0])) is not None:
            orders[axis] += self.order()
        if sum(orders) != order:
            raise EquationError(
                f"The orders above and below the line in {quote(self.text[start:])} do not match the "
                "coordinates. Write the derivative as in u_xx."
            )
        return self.node("derivative", start, tuple(orders), operand or self.operand())

    def differential(self) -> tuple[str, int]:
        """The name and the order in an upcoming ∂²u, d^2 u or du."""
        token = self.accept("∂", "name")
        if token is None or self.names.kind(token.value) or not re.match("[d∂]", token.value):
            return "", 0
        if len(token.value) > 1:
            return token.value[1:], 1
        order = self.order()
        name = self.accept("name")
        return (name.value if name else ""), order

    def order(self) -> int:
        if token := self.accept("raised"):
            return self.count(token)
        if not self.accept("^"):
            return 1
        is_braced, order = self.accept("{"), self.count(self.expect("number", "an order"))
        if is_braced:
            self.expect("}", '"}"')
        return order

    def count(self, token: Token) -> int:
        if not re.fullmatch(r"[0-9]{1,2}", token.value) or not 1 <= int(token.value) <= MAX_ORDER:
            raise EquationError(
                f"The order of a derivative in {quote(self.text)} must be a whole number up to {MAX_ORDER}."
            )
        return int(token.value)

    def orders(self, subscript: str) -> Orders:
        if orders := self.names.orders(subscript):
            return orders
        raise EquationError(
            f"{quote(subscript)} in {quote(self.text)} must consist of the coordinates "
            f"({', '.join(self.names.coords)}). Write a derivative as in u_xx."
        )
