"""Residuals of typed equations by autograd, with no use of the package under test."""

import ast
import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from benchmarks.problems import Problem

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
}


class Residuals:
    """Left side minus right side of each of a problem's equations. Coordinates have one-letter names."""

    def __init__(self, problem: Problem) -> None:
        self.coords = problem.coords.split()
        self.fields = problem.fields.split()
        self.params = problem.params
        self.sides = [
            [ast.parse(side.strip().replace("^", "**"), mode="eval").body for side in equation.split("=")]
            for equation in problem.equations
        ]

    def __call__(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """The ``n x equations`` residuals of a function that maps each row of ``x`` to the fields."""
        x = x.detach().requires_grad_()
        values = function(x).reshape(len(x), len(self.fields))
        gradients: dict[tuple[str, str], Tensor] = {}

        def derivative(field: str, subscript: str) -> Tensor:
            if not subscript:
                return values[:, self.fields.index(field)]
            lower = (field, subscript[:-1])
            if lower not in gradients:
                (gradients[lower],) = torch.autograd.grad(derivative(*lower).sum(), x, create_graph=True)
            return gradients[lower][:, self.coords.index(subscript[-1])]

        def value(node: ast.expr) -> Any:
            if isinstance(node, ast.Constant):
                return node.value
            if isinstance(node, ast.Name):
                field, _, subscript = node.id.partition("_")
                return self.params[node.id] if node.id in self.params else derivative(field, subscript)
            if isinstance(node, ast.UnaryOp) and type(node.op) in _OPERATORS:
                return _OPERATORS[type(node.op)](value(node.operand))
            if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
                return _OPERATORS[type(node.op)](value(node.left), value(node.right))
            raise ValueError(f"Cannot read {ast.unparse(node)!r}: use names, numbers and + - * / ^.")

        return torch.stack([value(left) - value(right) for left, right in self.sides], -1)
