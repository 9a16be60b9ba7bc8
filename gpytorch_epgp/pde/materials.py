"""Shapes inside which some parameters have other values."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy
from numpy import ndarray

from ..regions import Region, Slit
from .errors import EquationError
from .names import Names, exact_number, name_list
from .printing import number_text

_EXAMPLE = 'as in materials={Box(x=(0.1, 0.2), name="foam"): {"k": 0.04}}'


class Material(NamedTuple):
    """Inside `shape`, each of the parameters `changed` has the value of "`name`.parameter"."""

    name: str
    shape: Region
    changed: tuple[str, ...]

    def own_name(self, parameter: str) -> str:
        return f"{self.name}.{parameter}" if parameter in self.changed else parameter


def stored_materials(materials: Any, names: Names) -> list[list[Any]]:
    """The argument `materials` as plain data: pairs of a stored region and exact values."""
    if not isinstance(materials, Mapping) or not all(
        isinstance(shape, Region) and isinstance(values, Mapping) for shape, values in materials.items()
    ):
        raise EquationError(f"materials must map shapes to their parameters, {_EXAMPLE}; got {materials!r}.")
    found = []
    for shape, values in materials.items():
        space = [name for axis, name in enumerate(names.coords) if axis != names.time]
        if not set(shape.coords) <= set(space) or any(isinstance(each, Slit) for each in shape.shapes()):
            raise EquationError(
                f"The material {shape} must be a shape in {', '.join(space)}. Take slits from region=."
            )
        own = dict(zip(name_list(list(values), "materials"), values.values(), strict=True))
        for name in own:
            if name not in names.values or not names.values[name].is_real:
                raise EquationError(
                    f'The material {shape} changes "{name}", which is no real parameter. Give its value '
                    "outside the shape in params=, and write a complex one as (a + i*b)."
                )
        texts = {name: number_text(exact_number(v, f'"{name}" in {shape}')) for name, v in own.items()}
        found.append([shape.to_dict(), texts])
    labels = [each.name for each in read_materials(found)]
    if len(set(labels)) < len(labels):
        raise EquationError("Two materials have one name. Rename one, or join the shapes with |.")
    return found


def read_materials(stored: Sequence[Sequence[Any]] | None) -> tuple[Material, ...]:
    """A material takes the first name among its shapes, or else is "material1", "material2" and so on."""
    found = []
    for number, (data, values) in enumerate(stored or (), 1):
        shape = Region.from_dict(data)
        name = next((each.name for each in shape.shapes() if each.name), f"material{number}")
        found.append(Material(name, shape, tuple(values)))
    return tuple(found)


def material_numbers(materials: Sequence[Material], coords: Sequence[str], points: ndarray) -> ndarray:
    """For each of `points` (N, n), the last material that holds it, counted from 1; or else 0."""
    columns, numbers = dict(zip(coords, points.T, strict=True)), np.zeros(len(points), dtype=int)
    for number, material in enumerate(materials, 1):
        numbers[material.shape.depth(columns, dict.fromkeys(coords, 1.0)) >= 0] = number
    return numbers


def local_values(
    materials: Sequence[Material], coords: Sequence[str], points: ndarray, values: Mapping[str, float]
) -> dict[str, Any]:
    """The `values` of the parameters, with an array (N,) over `points` for each that a material changes."""
    found: dict[str, Any] = dict(values)
    numbers = material_numbers(materials, coords, points)
    for name in {name for material in materials for name in material.changed}:
        found[name] = np.array([values[name], *(values[each.own_name(name)] for each in materials)])[numbers]
    return found


def values_in(material: Material | None, names: Names) -> dict[sympy.Symbol, sympy.Expr]:
    """The exact value of each parameter inside a material, or with None outside all of them."""
    own_name = str if material is None else material.own_name
    return {sympy.Symbol(name): names.values[own_name(name)] for name in names.values}


def check_materials(
    materials: Sequence[Material], matrix: sympy.MatrixBase, names: Names, periodic: Mapping[str, str]
) -> None:
    """Refuse what one family of solutions for all pieces cannot hold."""
    if periodic:
        raise EquationError(
            "A system with materials or slits cannot be periodic. Fit one period, with walls."
        )
    coefficients = [each for entry in matrix for each in sympy.Poly(entry, *names.frequencies).coeffs()]
    for material in (None, *materials):
        values = values_in(material, names)
        for coefficient in coefficients:
            is_changed = any(coefficient.has(sympy.Symbol(name)) for m in materials for name in m.changed)
            if is_changed and not coefficient.xreplace(values).is_nonzero:
                where = "outside the materials" if material is None else f"in {material.name}"
                raise EquationError(
                    f"The coefficient {coefficient} vanishes or is infinite {where}, which makes another "
                    "kind of equation there. Make it very small or large, or take the shape from region=."
                )
