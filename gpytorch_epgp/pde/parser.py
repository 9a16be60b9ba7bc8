"""Tokens to syntax trees, by recursive descent.

statement = sum {"=" sum}
sum       = product {("+" | "-") product}
product   = signed {("*" | "/") signed | power}
signed    = {"+" | "-"} power
power     = atom {subscript | prime | superscript} ["^" signed]
atom      = number | name | call | bracket | prefix derivative
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from .errors import EquationError
from .names import IMAGINARY_UNITS, MAX_ORDER, Names, Orders
from .tokens import Token, quote, tokenize

MAX_DEPTH = 40

_CLOSING = {"(": ")", "[": "]", "{": "}"}
_STARTS_FACTOR = {"name", "∂", "∇", "√", *_CLOSING}


class Node(NamedTuple):
    """An operation, its operands, and the text it was typed as."""

    kind: str
    text: str
    value: Any = None
    children: tuple["Node", ...] = ()

    def walk(self) -> Iterator["Node"]:
        """This node and all below it."""
        yield self
        for child in self.children:
            yield from child.walk()


def parse(text: str, names: Names, *, operators: bool = False) -> list[Node]:
    """The sides of a statement. With `operators`, ∂x is a factor and does not act on what follows."""
    parser = _Parser(text, names, operators)
    sides = [parser.sum()]
    while parser.accept("="):
        sides.append(parser.sum())
    parser.expect("end", "an operator")
    return sides


class _Parser:
    def __init__(self, text: str, names: Names, operators: bool) -> None:
        self.text, self.names, self.operators = text, names, operators
        self.tokens = tokenize(text)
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
            signs.append(sign.kind if sign else "")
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
            else:
                raise EquationError(
                    f"A prime in {quote(self.text)} is ambiguous with several coordinates. Write u_x."
                )
        self.depth = depth
        return self.node("power", start, None, node, self.signed()) if self.accept("^") else node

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
            order = self.order()
            if order % 2:
                raise EquationError(f"In {quote(self.text)}, write ∇ out in components, as in u_x + v_y.")
            return self.node("laplacian", start, order // 2, self.signed())
        if self.accept("∂"):
            return self.partial(start)
        token = self.expect("name", "a number, a name or a parenthesis")
        name, kind = token.value, self.names.kind(token.value)
        if kind is None and name.startswith("Δ") and not self.names.derivative(name):
            return self.laplacian(token)
        if self.next.kind == "(":
            if kind == "field" or self.names.derivative(name):
                self.skip_arguments(token)
            elif kind == "parameter" and self.coordinates_in_brackets():
                raise EquationError(
                    f"In {quote(self.text)}, the parameter {quote(name)} is a constant, not a function. "
                    "Write * for a product; declare an unknown source in fields=."
                )
            elif kind is None and name not in ("pi", "π", *IMAGINARY_UNITS):
                return self.call(token)
        return self.node("name", start, name)

    def coordinates_in_brackets(self) -> list[str]:
        """The names in an upcoming "(x, t)"."""
        found = []
        for at in range(self.at + 1, len(self.tokens) - 1, 2):
            name, after = self.tokens[at : at + 2]
            if self.names.axis(name.value) is None or after.kind not in (",", ")"):
                break
            found.append(self.names.declared(name.value))
            if after.kind == ")":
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
        self.expect("(", '"("')
        arguments = [self.sum()]
        if function.value in ("diff", "Derivative"):
            orders = [0] * self.names.num_axes
            while self.accept(",") or not any(orders):
                axis = self.names.axis(self.next.value)
                if axis is None:
                    raise self.error("a coordinate, as in diff(u, x, 2),")
                self.at += 1
                counted = self.next.kind == "," and self.tokens[self.at + 1].kind == "number"
                self.at += counted
                orders[axis] += self.count(self.expect("number", "an order")) if counted else 1
            self.expect(")", '")"')
            return self.node("derivative", function.start, tuple(orders), *arguments)
        while self.accept(","):
            arguments.append(self.sum())
        self.expect(")", '")"')
        if function.value in ("laplacian", "laplace", "lap") and len(arguments) == 1:
            return self.node("laplacian", function.start, 1, *arguments)
        return self.node("call", function.start, function.value, *arguments)

    def laplacian(self, token: Token) -> Node:
        if token.value != "Δ":  # Δu is one token, since Δ is a letter
            self.at -= 1
            self.tokens[self.at] = Token("name", token.value[1:], token.start + 1, token.end)
        return self.node("laplacian", token.start, self.order(), self.signed())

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
        return self.node("derivative", start, orders, self.signed())

    def leibniz(self) -> Node | None:
        """∂²u/∂x∂y or du/dt, if that is what comes next."""
        at, start = self.at, self.next.start
        field, order = self.differential()
        if field and self.names.kind(field) == "field" and self.accept("/"):
            orders = [0] * self.names.num_axes
            while sum(orders) < order:
                name, _ = self.differential()
                axis = self.names.axis(name)
                if axis is None:
                    break
                orders[axis] += self.order()
            if sum(orders) != order:
                raise EquationError(
                    f"The orders above and below the line in {quote(self.text[start:])} do not match the "
                    "coordinates. Write the derivative as in u_xx."
                )
            return self.node("derivative", start, tuple(orders), Node("name", field, field))
        self.at = at
        return None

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
        return self.count(self.expect("number", "an order")) if self.accept("^") else 1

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
