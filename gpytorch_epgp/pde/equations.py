"""Equations, outputs and hand-given components as real rows and matrices."""

from collections.abc import Sequence
from typing import Any

import sympy

from .conditions import mentions_complex
from .definition import Definition
from .errors import EquationError
from .forms import Form, rationalise
from .names import Names
from .printing import as_text
from .radial import Radius, read_radial
from .reader import NotExponential, Reader, VariableCoefficient
from .tokens import quote

Polynomials = tuple[sympy.Expr, ...]


def read_equations(definition: Definition) -> tuple[Names, list[Form], Radius | None]:
    """The names of a system, the real forms that its equations set to zero, and any radius."""
    names = definition.names()
    equations = [Reader(text, names) for text in definition.equations or ()]
    matrix = [[Reader(text, names, operators=True) for text in row] for row in definition.matrix or ()]
    names.is_complex |= any(reader.mentions_complex() for row in (equations, *matrix) for reader in row)
    names.is_complex |= mentions_complex(definition.conditions, names)
    if names.is_complex and (names.kind("re") or names.kind("im")):
        raise EquationError('In a complex system "re" and "im" name the parts of a field. Rename yours.')
    try:
        forms = [(form, reader.text) for reader in equations for form in reader.differences()]
    except VariableCoefficient:
        if len(equations) > 1 or (radial := read_radial(equations[0].text, names)) is None:
            raise
        return names, field_rows(radial[1], equations[0].text, names), radial[0]
    for row in matrix:
        terms = (reader.field(j).scaled(_polynomial(reader)) for j, reader in enumerate(row))
        forms.append((sum(terms, Form()), row[0].text))
    return names, [row for form, text in forms for row in field_rows(form, text, names)], None


def read_outputs(expressions: Sequence[Any], names: Names) -> sympy.ImmutableMatrix:
    """The exact matrix of linear homogeneous differential expressions."""
    if not expressions:
        raise EquationError(f"There is no output. Name at least one, such as {quote(names.fields[0])}.")
    rows = []
    for text in (as_text(expression, names) for expression in expressions):
        inhomogeneous = EquationError(
            f"The output {quote(text)} has a term without a field. Subtract that term from the data instead."
        )
        try:
            forms = Reader(text, names).expressions()
        except NotExponential:
            raise inhomogeneous from None
        rows += [row for form in forms for row in field_rows(form, text, names)]
        if any(form.known for form in forms):
            raise inhomogeneous
    return exact_matrix(rows, names)


def read_components(
    definition: Definition, names: Names
) -> tuple[tuple[Polynomials, tuple[Polynomials, ...]], ...] | None:
    """The ideal and the multipliers of each component that the user gave."""

    def read(texts: Sequence[str]) -> Polynomials:
        return tuple(rationalise(_polynomial(Reader(t, names, operators=True), True)) for t in texts)

    if definition.components is None:
        return None
    return tuple((read(ideal), tuple(map(read, multipliers))) for ideal, multipliers in definition.components)


def _polynomial(reader: Reader, positions: bool = False) -> sympy.Expr:
    value = reader.expression().polynomial()
    if value is None or (not positions and value.has(*reader.names.positions)):
        raise EquationError(
            f'{quote(reader.text)} must be a polynomial in the derivatives, such as "dx^2 - dt".'
        )
    return value


def exact_matrix(rows: Sequence[Form], names: Names) -> sympy.ImmutableMatrix:
    """The operators of the forms (rows x real fields), with irrational numbers as they are."""
    count = len(names.real_fields)
    entries = [row.operator.get(j, sympy.S.Zero) for row in rows for j in range(count)]
    return sympy.ImmutableMatrix(len(rows), count, entries)


def field_rows(form: Form, text: str, names: Names) -> list[Form]:
    """A real form as it is; a complex one as its real and its imaginary part."""
    if not form.operator:
        raise EquationError(f"{quote(text)} has no field in it. The fields are {', '.join(names.fields)}.")
    rows = [form] if (imaginary := form.imaginary()).is_zero else [form.real(), imaginary]
    if len(rows) > 1 and not names.is_complex:
        raise EquationError(
            f"{quote(text)} is complex, but the system is real. If i, I or j is a parameter, declare it."
        )
    return rows
