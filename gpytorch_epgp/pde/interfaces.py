"""The conditions that join the field across the border of a material, and across a seam.

What stands under an equation's outer derivative has a continuous normal part: the flux in div(k*grad(T)).
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import sympy
from sympy import Expr

from .conditions import Condition, Place
from .errors import EquationError
from .formulas import FormulaReader
from .materials import Material
from .names import Names
from .syntax import Node
from .tokens import quote

SEAMS = "seams"

Operator = tuple[Expr, ...]  # One polynomial in the frequencies for each real field.


class _Term(NamedTuple):
    """`factor` times the derivative of `inner` along the `axes` of space, the outermost first."""

    factor: Expr
    axes: tuple[int, ...]
    inner: Expr


def with_interfaces(
    stated: Sequence[Condition],
    equations: Sequence[str] | None,
    matrix: sympy.MatrixBase,
    names: Names,
    materials: Sequence[Material],
    has_seams: bool,
) -> list[Condition]:
    """The `stated` conditions, and then those that join the field where no stated jump takes their place."""
    found, joints = list(stated), _Joints(equations, matrix, names, materials)
    for material in materials:
        derived = joints.across_materials()
        for condition in stated:
            if condition.beyond is not None and condition.place.part == material.name:
                _give_way(derived, condition, joints)
        found += [joints.condition(operator, material.name) for operator in derived]
    if has_seams:
        found += [joints.condition(operator, SEAMS) for operator in joints.normal_derivatives(1.0)]
    return found


def _give_way(derived: list[Operator], condition: Condition, joints: "_Joints") -> None:
    """Remove for each stated jump a derived one of its order, with the same fields if there is one."""
    assert condition.beyond is not None
    if condition.place.limits:
        raise EquationError(f"{quote(condition.text)} must hold on all of the border. Name two materials.")
    for operator in condition.beyond.operator:
        rivals = [each for each in derived if joints.order(each) == joints.order(operator)]
        if not rivals:
            raise EquationError(f"{quote(condition.text)} takes the place of no derived condition.")
        derived.remove(max(rivals, key=lambda each: sum(map(_are_both_used, each, operator))))


def _unknown(field: str, axes: str) -> sympy.Symbol:
    """A derivative that prints after its factors, because it does not commute."""
    return sympy.Symbol(f"{field}_{axes}" if axes else field, commutative=False)


def _are_both_used(first: Expr, second: Expr) -> bool:
    return first != 0 and second != 0


class _Joints:
    def __init__(
        self,
        equations: Sequence[str] | None,
        matrix: sympy.MatrixBase,
        names: Names,
        materials: Sequence[Material],
    ) -> None:
        self.equations, self.names = equations, names
        self.space = [axis for axis in range(len(names.coords)) if axis != names.time]
        self.varying = [sympy.Symbol(name) for material in materials for name in material.changed]
        self.orders = [self.order(tuple(column)) for column in matrix.T.tolist()]
        self.normal = sympy.Add(*(names.normals[axis] * names.frequencies[axis] for axis in self.space))
        self._across: list[Operator] | None = None

    def order(self, operator: Operator) -> int:
        """The highest derivative in space, or -1 for no term at all."""
        space = [self.names.frequencies[axis] for axis in self.space]
        return max((sympy.Poly(each, *space).total_degree() for each in operator if each != 0), default=-1)

    def normal_derivatives(self, share: float) -> list[Operator]:
        """Those of each field, below this share of its order in the equations."""
        parts, found = 1 + self.names.is_complex, []
        for first in range(0, len(self.orders), parts):
            for power in range(int(share * self.orders[first])):
                operator = [sympy.S.Zero] * len(self.orders)
                operator[first : first + parts] = [
                    sympy.expand(self.normal**power * sympy.I**k) for k in range(parts)
                ]
                found.append(tuple(operator))
        return found

    def across_materials(self) -> list[Operator]:
        if self._across is None:
            self._across = self._derived()
        return list(self._across)

    def _derived(self) -> list[Operator]:
        if self.equations is None:
            raise EquationError(
                "A matrix does not say what is continuous. Type the equations for materials=."
            )
        readers = [FormulaReader(text, self.names) for text in self.equations]
        rows = [(reader, terms) for reader in readers for terms in self._singular_terms(reader)]
        if (
            not any(term.inner.has(*self.varying) for _, terms in rows for term in terms)
            and max(self.orders) > 2
        ):
            return self.normal_derivatives(1.0)
        fluxes = [flux for reader, terms in rows for flux in self._fluxes(reader, terms)]
        return list(dict.fromkeys([*self.normal_derivatives(0.5), *fluxes]))

    def _singular_terms(self, reader: FormulaReader) -> Iterator[list[_Term]]:
        """For each equation, the terms that could be infinite on an interface."""
        for *sides, last in reader.components:
            for signed in [[(1, side), (-1, last)] for side in sides] or [[(1, last)]]:
                terms = [
                    t for sign, side in signed for t in self._terms(reader, side, sympy.Integer(sign), ())
                ]
                terms = [term for term in terms if term.axes and self._is_singular(reader, term)]
                if any(term.factor.has(*self.varying) for term in terms):
                    terms = self._without_common_factor(reader, terms)
                if terms:
                    yield terms

    def _is_singular(self, reader: FormulaReader, term: _Term) -> bool:
        own = [self.order((term.inner.diff(unknown),)) for unknown in reader.unknowns]
        is_highest = any(a >= 0 and a + len(term.axes) >= b for a, b in zip(own, self.orders, strict=True))
        return is_highest or term.inner.has(*self.varying)

    def _without_common_factor(self, reader: FormulaReader, terms: list[_Term]) -> list[_Term]:
        """Before a first derivative of fields alone, as in Fourier's law, a factor leaves no doubt."""
        factors = [sympy.cancel(term.factor / terms[0].factor) for term in terms]
        is_first_order = all(len(term.axes) == 1 and not term.inner.has(*self.varying) for term in terms)
        if is_first_order and not any(each.has(*self.varying) for each in factors):
            return [term._replace(factor=factor) for term, factor in zip(terms, factors, strict=True)]
        name = min(str(s) for term in terms for s in term.factor.free_symbols if s in self.varying)
        u, x = self.names.fields[0], self.names.coords[self.space[0]]
        raise EquationError(
            f"In {quote(reader.text)}, {name} differs between materials and stands outside the highest "
            "derivative, so it is not clear what is continuous. Write it inside, as in "
            f'"({name}*{u}_{x})_{x}" or "div({name}*grad({u}))", if {name}*{u}_{x} is continuous, as a flux '
            f'is. Divide the equation by it, as in ".../{name} = {u}_{x}{x}", if {u}_{x} is.'
        )

    def _terms(
        self, reader: FormulaReader, node: Node, factor: Expr, axes: tuple[int, ...]
    ) -> Iterator[_Term]:
        if not reader.mentions_field(node):
            return
        if node.kind == "sum":
            for sign, child in zip(node.value, node.children, strict=True):
                yield from self._terms(reader, child, factor if sign == "+" else -factor, axes)
            return
        if node.kind == "product":
            (linear,) = filter(reader.mentions_field, node.children)
            pairs = [(sign, c) for sign, c in zip(node.value, node.children, strict=True) if c is not linear]
            own = sympy.Mul(*(reader.formula(c) ** (-1 if sign == "/" else 1) for sign, c in pairs))
            if not (axes and own.has(*self.varying, *self.names.positions)):
                yield from self._terms(reader, linear, factor * own, axes)
                return
        if node.kind == "name" and (reading := self.names.derivative(node.value)):
            field = Node("name", node.text, self.names.fields[reading[0]])
            node = Node("derivative", node.text, reading[1], (field,))
        if node.kind == "derivative":
            time = self.names.time
            factor *= 1 if time is None else self.names.frequencies[time] ** node.value[time]
            more = tuple(axis for axis in self.space for _ in range(node.value[axis]))
            yield from self._terms(reader, node.children[0], factor, axes + more)
        elif node.kind == "laplacian":
            for chosen in itertools.product(self.space, repeat=node.value):
                more = tuple(axis for axis in chosen for _ in range(2))
                yield from self._terms(reader, node.children[0], factor, axes + more)
        else:
            yield _Term(factor, axes, reader.formula(node))

    def _fluxes(self, reader: FormulaReader, terms: list[_Term]) -> Iterator[Operator]:
        """The normal part of what stands under the outer derivative; at the fourth order, under two too."""
        order = max(self.order(tuple(map(t.inner.diff, reader.unknowns))) + len(t.axes) for t in terms)
        for level in range(1, max(order // 2, 1) + 1):
            flux = sympy.S.Zero
            for factor, axes, inner in terms:
                for axis in axes[level:]:
                    inner = reader.along(inner, axis)
                flux += factor * sympy.Mul(*(self.names.normals[axis] for axis in axes[:level])) * inner
            is_shallow = any(len(term.axes) < level for term in terms)
            if order not in (1, 2, 4) or is_shallow or (level == 2 and not self._is_isotropic(flux)):
                raise EquationError(
                    f"The conditions between materials cannot be read from {quote(reader.text)}. At the "
                    'fourth order it must have the form "(D*w_xx)_xx" or "Δ(D*Δw)".'
                )
            operator = [sympy.expand(flux.diff(unknown)) for unknown in reader.unknowns]
            sign = -1 if next(each for each in operator if each != 0).could_extract_minus_sign() else 1
            yield tuple(sign * each for each in operator)

    def _is_isotropic(self, moment: Expr) -> bool:
        """Else the moment twists the interface, which adds a force that depends on its curvature."""
        normals = [self.names.normals[axis] for axis in self.space]
        first = moment.xreplace({each: int(each is normals[0]) for each in normals})
        return sympy.expand(moment - first * sum(each**2 for each in normals)) == 0

    def condition(self, operator: Operator, part: str) -> Condition:
        text, zero = f"jump({self._text(operator)}) = 0 on {part}", (sympy.S.Zero,)
        beyond = Condition((operator,), zero, Place(part=part), text, frozenset())
        return Condition(
            (tuple(-each for each in operator),), zero, beyond.place, text, frozenset(), beyond=beyond
        )

    def _text(self, operator: Operator) -> str:
        names, total = self.names, sympy.S.Zero
        for field, entry in zip(names.fields, operator[:: 1 + names.is_complex], strict=True):
            order = max(self.order((entry,)), 0)
            if not (factor := sympy.cancel(entry / self.normal**order)).has(
                *names.normals, *names.frequencies
            ):
                total += factor * _unknown(field, "n" * order)
                continue
            for powers, factor in sympy.Poly(entry, *names.frequencies).terms():
                axes = "".join(name * power for name, power in zip(names.coords, powers, strict=True))
                total += factor * _unknown(field, axes)
        spellings = {
            each: sympy.Symbol(f"n{name}") for each, name in zip(names.normals, names.coords, strict=True)
        }
        return str(total.xreplace(spellings | dict(zip(names.positions, names.frequencies, strict=True))))
