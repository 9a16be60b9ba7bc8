"""Syntax trees with vectors, as one scalar tree for each component."""

from collections.abc import Sequence

from .errors import EquationError
from .names import Names
from .syntax import Node
from .tokens import quote

Value = Node | list[Node]
OPERATORS = {
    "div": "div",
    "divergence": "div",
    "curl": "curl",
    "rot": "curl",
    "grad": "grad",
    "gradient": "grad",
}
_MOST_NODES = 10**6


class _Mismatch(EquationError):
    """A scalar stands where a vector must, or the reverse."""


def scalar_rows(sides: Sequence[Node], names: Names, text: str) -> list[list[Node]]:
    """The sides of a statement for each component. If it makes sense only so, `u` is the vector (u, v, w)."""
    try:
        return _Expansion(names, text, False).rows(sides)
    except _Mismatch as error:
        try:
            return _Expansion(names, text, True).rows(sides)
        except _Mismatch:
            raise error from None


class _Expansion:
    def __init__(self, names: Names, text: str, is_u_a_vector: bool) -> None:
        self.names, self.text, self.is_u_a_vector, self.count = names, text, is_u_a_vector, 0

    def rows(self, sides: Sequence[Node]) -> list[list[Node]]:
        values = self._alike([self.value(side) for side in sides], self.text)
        return [list(row) for row in zip(*values, strict=True)] if isinstance(values[0], list) else [values]

    def _mismatch(self, text: str) -> _Mismatch:
        return _Mismatch(
            f"{quote(text)} mixes scalars and vectors. A vector E needs its components declared, as "
            "Ex Ey Ez, and a product of two needs · or ×."
        )

    def _alike(self, values: list, text: str) -> list:
        """All scalars or all vectors. A zero may stand for either."""
        sizes = [len(value) for value in values if isinstance(value, list)]
        if sizes and not all(isinstance(v, list) or (v.kind, v.value) == ("number", "0") for v in values):
            raise self._mismatch(text)
        return [v if isinstance(v, list) or not sizes else [v] * sizes[0] for v in values]

    def value(self, node: Node) -> Value:
        found = self._value(node)
        self.count += sum(1 for each in (found if isinstance(found, list) else [found]) for _ in each.walk())
        if self.count > _MOST_NODES:
            raise EquationError(f"{quote(self.text)} is too large when written out. Check it for a typo.")
        return found

    def _value(self, node: Node) -> Value:
        if node.kind == "name":
            return self._components(node) or node
        if node.kind == "hole":
            raise EquationError(
                f"A derivative in {quote(self.text)} has nothing to act on. Put a field after it."
            )
        if node.kind == "applied":
            operand = self.value(node.children[1])
            if isinstance(operand, Node):
                return self.value(_filled(node.children[0], operand))
            return [self._scalar(_filled(node.children[0], each)) for each in operand]
        if node.kind == "scalar":
            return node.value
        parts = [self.value(child) for child in node.children]
        if node.kind in ("div", "curl", "grad"):
            return self._calculus(node, parts[0])
        if node.kind == "product":
            return self._product(node, parts)
        if node.kind == "power" and any(isinstance(part, list) for part in parts):
            raise self._mismatch(node.text)
        alike = self._alike(parts, node.text)
        if alike and isinstance(alike[0], list):
            return [node._replace(children=row) for row in zip(*alike, strict=True)]
        return node._replace(children=tuple(alike))

    def _scalar(self, node: Node) -> Node:
        if isinstance(value := self.value(node), list):
            raise self._mismatch(node.text)
        return value

    def _components(self, node: Node) -> list[Node] | None:
        """Those of a vector such as E, or of its derivative E_t."""
        names, (base, _, subscript) = self.names, node.value.partition("_")
        is_u = self.is_u_a_vector and base == "u"
        if not is_u and (names.kind(node.value) or names.derivative(node.value)):
            return None
        components, orders = names.vector(base, is_u), names.orders(subscript) if subscript else None
        if not components or (subscript and not orders):
            return None
        found = [node._replace(value=name) for name in components]
        return [Node("derivative", node.text, orders, (each,)) for each in found] if orders else found

    def _calculus(self, node: Node, operand: Value) -> Value:
        axes, text = self.names.spatial_axes(node.text), node.text

        def along(k: int, part: Node) -> Node:
            return Node(
                "derivative",
                text,
                tuple(int(axis == axes[k]) for axis in range(len(self.names.coords))),
                (part,),
            )

        def total(signs: str, *terms: Node) -> Node:
            return Node("sum", text, list(signs), terms)

        if isinstance(operand, Node):
            if node.kind == "grad":
                return [along(k, operand) for k in range(len(axes))]
            if node.kind == "curl" and len(axes) == 2 and not self._is_u(operand):
                return [along(1, operand), total("-", along(0, operand))]
        elif node.kind == "div":
            return total("+" * len(axes), *(along(k, part) for k, part in enumerate(operand)))
        elif node.kind == "curl" and len(axes) in (2, 3):
            turns = [
                total("+-", along(i, operand[j]), along(j, operand[i])) for i, j in self._pairs(len(axes))
            ]
            return turns if len(axes) == 3 else turns[0]
        raise self._mismatch(text)

    def _is_u(self, node: Node) -> bool:
        """The curl of u in a plane is that of (u, v), where there is such a vector."""
        return node.value == "u" and not self.is_u_a_vector and bool(self.names.vector("u", True))

    def _pairs(self, size: int) -> list[tuple[int, int]]:
        """The components whose product gives each of a cross product's, in the columns' order of x, y, z."""
        order = sorted(range(size), key=lambda k: self.names.coords[self.names.spatial_axes(self.text)[k]])
        if size == 2:
            return [(order[0], order[1])]
        return [(order[(order.index(k) + 1) % 3], order[(order.index(k) + 2) % 3]) for k in range(3)]

    def _product(self, node: Node, parts: list[Value]) -> Value:
        signs = ["*" if sign in "·×" and sign else sign for sign in node.value]
        places = [k for k, part in enumerate(parts) if isinstance(part, list)]

        def term(*chosen: int) -> Node:
            picked = dict(zip(places, chosen, strict=True))
            factors = tuple(
                part[picked[k]] if isinstance(part, list) else part for k, part in enumerate(parts)
            )
            return node._replace(value=signs, children=factors)

        if not places:
            return term()
        size = len(parts[places[0]])
        if len(places) == 1 and signs[places[0]] != "/":
            return [term(k) for k in range(size)]
        joints = {sign for sign in node.value[places[0] + 1 : places[-1] + 1] if sign in ("·", "×")}
        if len(places) == 2 and joints == {"·"}:
            return Node("sum", node.text, ["+"] * size, tuple(term(k, k) for k in range(size)))
        if len(places) == 2 and joints == {"×"} and size in (2, 3):
            turns = [
                Node("sum", node.text, ["+", "-"], (term(i, j), term(j, i))) for i, j in self._pairs(size)
            ]
            return turns if size == 3 else turns[0]
        raise self._mismatch(node.text)


def _filled(operator: Node, operand: Node) -> Node:
    """An operator such as (∇² + k²), applied to a scalar."""
    if operator.kind == "hole":
        return Node("scalar", operand.text, operand)
    if not operator.has_hole:
        return Node("product", operator.text, ["*", "*"], (operator, Node("scalar", operand.text, operand)))
    if operator.kind == "sum":
        return operator._replace(children=tuple(_filled(each, operand) for each in operator.children))
    return operator._replace(
        children=tuple(_filled(c, operand) if c.has_hole else c for c in operator.children)
    )
