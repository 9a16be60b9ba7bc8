"""A system as plain text and lists: what every input is turned into, and what is stored."""

import dataclasses
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import sympy

from ..algebra import position_symbols
from ..regions import Region, Slit
from ..tables.dates import nanoseconds, read_dates
from .errors import EquationError
from .materials import read_materials, stored_materials
from .names import Names, exact_number, infer_coords, infer_fields, name_list
from .notation import without_layout
from .printing import as_text, number_text, sympy_names
from .tokens import statements

VERSION = 4
# The version that brought each. A system is stored in the oldest version that holds it.
_LATER_KEYS = {"region": 2, "is_complex": 2, "time_unit": 3, "time_zero": 3, "outgoing": 3}
_LATER_KEYS |= {"materials": 4, "has_seams": 4, "starts_exactly": 4}
_FLAGS = ("is_complex", "has_seams", "starts_exactly")
BACKENDS = ("sympy", "macaulay2")
OUTGOING = ("exp(+ikr)", "exp(-ikr)")


@dataclass(frozen=True)
class Definition:
    """The stored form. Its field names are the keys of `PDESystem.to_dict`, so they never change.

    Attributes:
        equations: One statement each, or None if `matrix` is given.
        matrix: The entries of the operator matrix, or None.
        fields: As declared, before a complex field is split.
        params: Exact values, as decimals or p/q; two of those with a comma between them if complex.
        substituted: The parameters that are read as their values.
        components: Pairs of ideal generators and multipliers, if the user gave them.
        region: As `Region.to_dict` gives it.
        is_complex: Whether the fields are complex, even if nothing in the equations is.
        time_zero: A date in ISO 8601.
        outgoing: One of `OUTGOING`, if it was stated.
        materials: Pairs of a stored region, and the exact values of the parameters that it changes.
        has_seams: Whether the region is cut into pieces along its thin holes.
        starts_exactly: Whether the particular solution meets the start before any other condition.
    """

    equations: list[str] | None
    matrix: list[list[str]] | None
    coords: list[str]
    fields: list[str]
    params: dict[str, str]
    substituted: list[str]
    conditions: list[str]
    periodic: dict[str, str]
    components: list[list[Any]] | None
    backend: str
    time_limit: float | None
    region: dict[str, Any] | None = None
    is_complex: bool = False
    time_unit: str | None = None
    time_zero: str | None = None
    outgoing: str | None = None
    materials: list[list[Any]] | None = None
    has_seams: bool = False
    starts_exactly: bool = False

    def with_values(self, texts: Mapping[str, str]) -> "Definition":
        """With other values for some parameters, those of materials included."""
        pairs = zip(read_materials(self.materials), self.materials or (), strict=True)
        materials = [
            [shape, {name: texts.get(material.own_name(name), text) for name, text in values.items()}]
            for material, (shape, values) in pairs
        ]
        params = {name: texts.get(name, text) for name, text in self.params.items()}
        return dataclasses.replace(self, params=params, materials=materials or None)

    def names(self) -> Names:
        """The declared names."""
        values = {name: _value(text) for name, text in self.params.items()}
        for material, (_, own) in zip(read_materials(self.materials), self.materials or (), strict=True):
            values |= {material.own_name(name): _value(text) for name, text in own.items()}
        constants = [name for name, value in values.items() if not value.is_real]
        names = Names(self.coords, self.fields, values, [*self.substituted, *constants])
        names.is_complex = self.is_complex or bool(constants)
        return names

    def to_dict(self) -> dict[str, Any]:
        """A copy made of str, int, float, list, dict and None."""
        data = {k: v for k, v in dataclasses.asdict(self).items() if k not in _LATER_KEYS or v}
        return {"version": max(_LATER_KEYS.get(key, 1) for key in data), **data}


def load(data: Any) -> Definition:
    """The definition that `Definition.to_dict` wrote, checked like any other input."""
    keys = {field.name for field in dataclasses.fields(Definition)}
    if isinstance(data, Mapping) and data.get("version", VERSION) not in range(1, VERSION + 1):
        raise EquationError(
            f"The stored system has version {data['version']!r}, and this release reads up to {VERSION}. "
            "Upgrade gpytorch_epgp."
        )
    damaged = EquationError("This is not a stored system. Pass what PDESystem.to_dict() returned, unchanged.")
    if not isinstance(data, Mapping) or {*data, *_LATER_KEYS} != {"version", *keys}:
        raise damaged
    params, substituted = data["params"], data["substituted"]
    number = r"-?[0-9]{1,700}(/[1-9][0-9]{0,700}|(\.[0-9]{1,30})?(e[-+]?[0-9]{1,3})?)"
    if not isinstance(params, Mapping) or not isinstance(substituted, list):
        raise damaged
    try:
        materials = {Region.from_dict(shape): dict(values) for shape, values in data.get("materials") or ()}
    except (TypeError, ValueError):
        raise damaged from None
    texts = [text for values in (params, *materials.values()) for text in values.values()]
    if not all(isinstance(text, str) and re.fullmatch(f"{number}(,{number})?", text) for text in texts):
        raise damaged
    if not all(name in list(params) for name in substituted):
        raise damaged
    if (data["equations"] is None) == (data["matrix"] is None):
        raise damaged
    arguments: dict[str, Any] = {key: data.get(key) for key in keys - {"substituted", *_FLAGS}}
    arguments["materials"] = {
        shape: {name: _value(text) for name, text in values.items()} for shape, values in materials.items()
    }
    arguments["region"] = Region.from_dict(data["region"]) if data.get("region") else None
    arguments["params"] = {name: _value(text) for name, text in params.items()}
    flags: dict[str, Any] = {name: bool(data.get(name)) for name in _FLAGS}
    return dataclasses.replace(define(**arguments), substituted=list(substituted), **flags)


def _value(text: str) -> sympy.Expr:
    real, _, imaginary = text.partition(",")
    return sympy.Rational(real) + sympy.I * sympy.Rational(imaginary or 0)


def parameter_text(value: sympy.Expr) -> str:
    """What `Definition.params` holds."""
    return number_text(value) if value.is_real else ",".join(map(number_text, value.as_real_imag()))


def _exact_value(value: Any, what: str) -> sympy.Expr:
    number = value.item() if getattr(value, "ndim", None) == 0 else value
    if isinstance(number, sympy.Expr) and number.is_number and number.has(sympy.I):
        parts = number.as_real_imag()
    elif isinstance(number, complex):
        parts = number.real, number.imag
    else:
        return exact_number(value, what)
    return exact_number(parts[0], what) + sympy.I * exact_number(parts[1], what)


def parameter_values(params: Any, may_be_dotted: bool = False) -> dict[str, sympy.Expr]:
    """The exact value of each parameter."""
    if not isinstance(params, Mapping):
        raise EquationError(f'params must map names to values, as in params={{"c": 1.0}}; got {params!r}.')
    keys = name_list(list(params), "params", may_be_dotted)
    if len(set(keys)) < len(keys):
        raise EquationError(f"A parameter is declared twice among {', '.join(keys)}. Keep one.")
    return {k: _exact_value(v, f'The parameter "{k}"') for k, v in zip(keys, params.values(), strict=True)}


def define(
    equations: Any,
    matrix: Any,
    coords: Any,
    fields: Any,
    params: Any,
    conditions: Any,
    periodic: Any,
    components: Any,
    backend: str,
    time_limit: float | None,
    region: Any,
    time_unit: Any,
    time_zero: Any,
    outgoing: Any,
    materials: Any,
) -> Definition:
    """The definition for the arguments of `PDESystem` or `PDESystem.from_matrix`."""
    values = parameter_values({} if params is None else params)
    coords = None if coords is None else name_list(coords, "coords")
    fields = None if fields is None else name_list(fields, "fields")
    if matrix is None:
        equations = _statements(equations)
        if not equations:
            raise EquationError('There is no equation. For a field that obeys none, write "0*u = 0".')
        typed = [equation for equation in equations if isinstance(equation, str)]
        arguments, functions = sympy_names(equations)
        if coords is None:
            coords = arguments or infer_coords(typed, [*values, *(fields or ())])
        if fields is None:
            fields = functions or infer_fields(typed, coords, values)
    else:
        matrix = _matrix_rows(matrix)
        if coords is None:
            coords = infer_coords([], [])
        if fields is None:
            fields = ["u"] if len(matrix[0]) == 1 else [f"u{j + 1}" for j in range(len(matrix[0]))]
        if len(fields) != len(matrix[0]):
            raise EquationError(
                f"The matrix has {len(matrix[0])} columns but there are {len(fields)} fields. "
                "Give one row per equation and one column per field."
            )
    if not coords or not fields:
        raise EquationError("coords= and fields= each need at least one name.")
    if backend not in BACKENDS:
        raise EquationError(f"backend must be one of {', '.join(map(repr, BACKENDS))}; got {backend!r}.")
    if time_limit is not None:
        time_limit = float(exact_number(time_limit, "time_limit"))
        if time_limit <= 0:
            raise EquationError(f"time_limit must be a positive number of seconds; got {time_limit}.")
    names = Names(coords, fields, values)
    return Definition(
        equations=[as_text(equation, names) for equation in equations] if matrix is None else None,
        matrix=None if matrix is None else [[_entry(entry, names) for entry in row] for row in matrix],
        coords=coords,
        fields=fields,
        params={name: parameter_text(value) for name, value in values.items()},
        substituted=[],
        conditions=_conditions(conditions),
        periodic=_periodic({} if periodic is None else periodic, names),
        components=None if components is None else _components(components, names),
        backend=backend,
        time_limit=time_limit,
        region=None if region is None else _region(region, coords),
        time_unit=None if time_unit is None else _time_unit(time_unit, names),
        time_zero=None if time_zero is None else _time_zero(time_zero, time_unit),
        outgoing=None if outgoing is None else _outgoing(outgoing),
        materials=None if materials is None else stored_materials(materials, names) or None,
    )


def _time_unit(unit: Any, names: Names) -> str:
    nanoseconds(unit)
    if names.time is None:
        raise EquationError(f"time_unit needs a coordinate called t or time, not {', '.join(names.coords)}.")
    return str(unit)


def _time_zero(date: Any, unit: Any) -> str:
    dates = read_dates(date, "time_zero")
    if unit is None or dates is None or dates.values.size != 1 or (text := dates.first()) is None:
        raise EquationError(f'time_zero needs time_unit=, and one date such as "2024-03-31"; got {date!r}.')
    return text


def _outgoing(text: Any) -> str:
    match = re.fullmatch(r"(?:exp|e\^)[({]([-+]?)1?[ij]kr[)}]", re.sub(r"[\s*]", "", str(text)))
    if match is None:
        raise EquationError(f"outgoing must be {' or '.join(map(repr, OUTGOING))}; got {text!r}.")
    return OUTGOING[match[1] == "-"]


def _region(region: Any, coords: list[str]) -> dict[str, Any]:
    if not isinstance(region, Region):
        raise EquationError(
            f"region must be made of Box, Ball and Polygon from gpytorch_epgp.regions; got {region!r}."
        )
    if any(isinstance(each, Slit) and each not in list(region.holes()) for each in region.shapes()):
        raise EquationError("A slit has no inside. Take it from a region, as in Box() - Slit(...).")
    if unknown := [name for name in region.coords if name not in coords]:
        raise EquationError(f"The region names {unknown[0]}, but the coordinates are {', '.join(coords)}.")
    return region.to_dict()


def as_list(value: Any) -> list[Any]:
    """The items of a sequence, or one item as a list."""
    if isinstance(value, sympy.MatrixBase):
        return list(value)
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str | bytes) else [value]


def _statements(value: Any) -> list[Any]:
    found: list[Any] = []
    for item in [] if value is None else as_list(value):
        if isinstance(item, bool | sympy.logic.boolalg.BooleanAtom):
            raise EquationError(
                f"Got {item} in place of an equation. Write sympy.Eq(left, right), not left == right, and "
                "check that a field is left in it."
            )
        if isinstance(item, sympy.Eq) and isinstance(item.lhs, sympy.MatrixBase):
            item = item.lhs - item.rhs
        if isinstance(item, sympy.MatrixBase):
            found += list(item)
        else:
            found += statements(without_layout(item)) if isinstance(item, str) else [item]
    return found


def _matrix_rows(matrix: Any) -> list[list[Any]]:
    rows = as_list(matrix.tolist() if hasattr(matrix, "tolist") else matrix)
    nested = all(isinstance(row, list | tuple) and row for row in rows)
    if not rows or not nested or len({len(row) for row in rows}) > 1:
        raise EquationError(
            'The matrix must be a list of rows of equal length, one per equation, as in [["dx", "dy"]].'
        )
    return rows


def _entry(entry: Any, names: Names) -> str:
    symbols = entry.free_symbols if isinstance(entry, sympy.Basic) else ()
    return as_text(entry, names, {s: s.name for s in symbols if re.fullmatch(r"∂\w+", s.name)})


def _conditions(conditions: Any) -> list[str]:
    found = _statements(conditions)
    if isinstance(conditions, Mapping) or not all(isinstance(condition, str) for condition in found):
        raise EquationError(f'conditions must be text, as in ["u = 0 at x = 1"]; got {conditions!r}.')
    return found


def _periodic(periodic: Any, names: Names) -> dict[str, str]:
    if not isinstance(periodic, Mapping):
        raise EquationError(f'periodic must map coordinates to periods, as in {{"x": 1}}; got {periodic!r}.')
    found = {}
    for name, period in zip(name_list(list(periodic), "periodic"), periodic.values(), strict=True):
        if name not in names.coords:
            raise EquationError(f'"{name}" in periodic is not a coordinate ({", ".join(names.coords)}).')
        if not isinstance(period, str | sympy.Expr):
            period = exact_number(period, f"The period of {name}")
        found[name] = as_text(period, names)
    return found


def _components(components: Any, names: Names) -> list[list[Any]]:
    spellings = dict(zip(position_symbols(names.frequencies), map(str, names.positions), strict=True))
    found = []
    for component in as_list(components):
        if hasattr(component, "ideal"):
            component = (component.ideal, component.multipliers)
        if not isinstance(component, list | tuple) or len(component) != 2:
            raise EquationError(
                'components must be a list of (ideal, multipliers) pairs, as in [(["x^2 - t"], [[1]])].'
            )
        ideal, multipliers = map(as_list, component)
        found.append(
            [
                [as_text(generator, names, spellings) for generator in ideal],
                [[as_text(entry, names, spellings) for entry in as_list(m)] for m in multipliers],
            ]
        )
    return found
