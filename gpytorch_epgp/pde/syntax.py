"""The trees that the parser builds."""

from collections.abc import Iterator
from typing import Any, NamedTuple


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

    @property
    def has_hole(self) -> bool:
        """Whether it is an operator that still waits for its operand, as (∇² + k²) does."""
        own = self.children[1:] if self.kind == "applied" else self.children
        return self.kind == "hole" or any(child.has_hole for child in own)
