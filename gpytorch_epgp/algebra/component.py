"""The solver's result: varieties with their multipliers, and how they print."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import sympy
from sympy import Expr, Symbol


def position_symbols(frequencies: Sequence[Symbol]) -> tuple[Symbol, ...]:
    """The position variable of each frequency: ``x@`` for ``x``, a name that no identifier has."""
    return tuple(Symbol(f"{frequency.name}@") for frequency in frequencies)


@dataclass(frozen=True, repr=False)
class Component:
    """An irreducible variety of frequencies, and the solutions that it carries.

    For each point ``z`` of the variety and each multiplier ``D``, ``D(x, z) exp(<x, z>)`` solves the system.

    Attributes:
        frequencies: The symbols ``z``. A coordinate's name stands for the derivative along it.
        positions: The symbols ``x``.
        ideal: Generators of the variety's prime ideal over the rationals; empty for the whole space.
        dimension: The variety's complex dimension.
        degree: The number of points in which a generic affine space of complementary dimension meets it.
        multiplicity: The number of multipliers.
        multipliers: Independent multipliers, each with one polynomial per field.
        generators: Multipliers with the same span at a generic point. There may be more of them, so that
            they keep their rank on more of the variety and favour no coordinate.

    Example:
        >>> x, t = sympy.symbols("x t")
        >>> (heat,) = decompose(sympy.Matrix([[t - x**2]]), (x, t))
        >>> heat.ideal, heat.multipliers
        ((-t + x**2,), ((1,),))
    """

    frequencies: tuple[Symbol, ...]
    positions: tuple[Symbol, ...]
    ideal: tuple[Expr, ...]
    dimension: int
    degree: int
    multiplicity: int
    multipliers: tuple[tuple[Expr, ...], ...]
    generators: tuple[tuple[Expr, ...], ...]

    def __repr__(self) -> str:
        names = {z: Symbol(f"∂{z.name}") for z in self.frequencies}
        names.update({x: Symbol(z.name) for x, z in zip(self.positions, self.frequencies, strict=True)})

        def listed(entries: Sequence[Expr]) -> str:
            return ", ".join(str(entry.xreplace(names)) for entry in entries)

        multipliers = ", ".join(listed(m) if len(m) == 1 else f"({listed(m)})" for m in self.multipliers)
        return (
            f"Component(ideal=<{listed(self.ideal) or 0}>, dimension={self.dimension}, degree={self.degree}, "
            f"multiplicity={self.multiplicity}, multipliers=[{multipliers}])"
        )

    def _latex_cells(self) -> tuple[str, str]:
        names = {z: rf"\partial_{{{sympy.latex(z)}}}" for z in self.frequencies}
        names.update({x: sympy.latex(z) for x, z in zip(self.positions, self.frequencies, strict=True)})
        ideal = r",\ ".join(sympy.latex(f, symbol_names=names) for f in self.ideal) or "0"
        multipliers = r",\ ".join(
            sympy.latex(m[0] if len(m) == 1 else sympy.Matrix(m), symbol_names=names)
            for m in self.multipliers
        )
        return rf"\left\langle {ideal} \right\rangle", multipliers

    def _repr_latex_(self) -> str:
        return Components([self])._repr_latex_()


class Components(tuple[Component, ...]):
    """A system's components: a tuple that prints one to a line, and as a table in a notebook."""

    __slots__ = ()

    def __repr__(self) -> str:
        if not self:
            return "Components(none: the only solution is zero)"
        return "Components(\n" + "".join(f"  {component},\n" for component in self) + ")"

    def _repr_latex_(self) -> str:
        if not self:
            return r"$\text{No components: the only solution is zero.}$"
        titles = ("ideal", "dimension", "degree", "multiplicity", "multipliers")
        lines = [" & ".join(rf"\text{{{title}}}" for title in titles)]
        for c in self:
            ideal, multipliers = c._latex_cells()
            lines.append(f"{ideal} & {c.dimension} & {c.degree} & {c.multiplicity} & {multipliers}")
        return r"$\displaystyle \begin{array}{lcccl}" + r" \\ ".join(lines) + r"\end{array}$"
