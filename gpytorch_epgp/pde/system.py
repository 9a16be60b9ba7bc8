"""`PDESystem`: linear equations with constant coefficients, their walls and their right-hand sides."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import sympy
from sympy.polys.matrices import DomainMatrix

from ..algebra import Components, checked_components, decompose, position_symbols
from ..regions import Region
from ..regions.pockets import Pocket, pockets
from ..tables.dates import TimeAxis, with_numbers
from .conditions import Condition, Wall, read_conditions
from .definition import Definition, as_list, define, load, parameter_text, parameter_values
from .equations import exact_matrix, read_components, read_equations, read_outputs
from .errors import EquationError
from .exact import exactly_met
from .forms import Form, rationalise
from .interfaces import SEAMS, with_interfaces
from .materials import Material, check_materials, read_materials, values_in
from .names import Names, name_list
from .particular import Particular, Term
from .point_sources import PointSource, source_sum, split_off_sources
from .printing import known_sum, operator_latex, operator_text
from .radial import Radius, radial_region
from .walls import Flat, Plane, flat_conditions, read_periods

_STATE = (
    *("_definition", "_names", "_rows", "_matrix", "_given", "_region", "_conditions"),
    *("_flats", "_planes", "_boundary", "_walls", "_cache"),
    *("_materials", "_pockets", "_point_sources", "_radius", "num_stated"),
)


class PDESystem:
    """A system `A(∂) u = f` of linear equations with constant coefficients. Immutable.

    Text is parsed, never evaluated. An undeclared `i`, `I` or `j` is the imaginary unit, and makes each
    field `u` two real fields, `re(u)` and `im(u)`.

    Args:
        equations: A string (one equation per line or between semicolons), a list of strings, or SymPy
            equations. `u_xxt` is a derivative.
        coords: The coordinates in the order of the input columns: "x t", "x, t" or a sequence. Optional for
            a single coordinate, and for SymPy equations, where it is the functions' arguments.
        fields: The unknown functions in the order of the outputs. Optional for a single field, and for
            SymPy equations, where the order is alphabetical.
        params: The value of each named constant, which may be complex.
        conditions: Linear conditions and their places, such as "u = sin(pi*x) at t = 0" or "u_n = 0 on pipe".
            `n` is the outward normal, and `nx`, `ny`, `nz` are its components.
        periodic: The period of each periodic coordinate, a number or text such as "2*pi".
        region: Where the equations hold, made of the shapes in `gpytorch_epgp.regions`.
        backend: "sympy" or "macaulay2": what computes `components`.
        time_limit: The seconds that the backend may take, if not its default.
        components: Your own (ideal generators, multipliers) pairs, which are checked and used instead. In
            them `x` is the frequency of the coordinate x, and `pos(x)` the coordinate itself.
        time_unit: That of the coordinate `t` or `time`, such as "s" or "day". Dates and durations are then
            accepted as times.
        time_zero: The date of time zero. Default: the first measured date.
        outgoing: How a complex wave runs outwards: "exp(+ikr)", the default, or "exp(-ikr)".
        materials: For each shape, the values that replace `params` inside it. Later shapes cover earlier
            ones. The value of k in a shape with the name "foam" is the parameter "foam.k".

    Attributes:
        num_stated: So many of `conditions` were typed. The others join the field across its pieces.

    Raises:
        EquationError: For a nonlinear term, a variable coefficient, an unknown name and the like.

    Example:
        >>> heat = PDESystem("u_t = kappa*u_xx", coords="x t", fields="u", params={"kappa": 0.1})
        >>> heat.matrix
        Matrix([[-kappa*x**2 + t]])
    """

    __slots__ = _STATE

    def __init__(
        self,
        equations: Any,
        coords: str | Sequence[Any] | None = None,
        fields: str | Sequence[Any] | None = None,
        params: Mapping[Any, Any] | None = None,
        conditions: str | Sequence[str] | None = None,
        periodic: Mapping[Any, Any] | None = None,
        *,
        region: Region | None = None,
        backend: str = "sympy",
        time_limit: float | None = None,
        components: Sequence[Any] | None = None,
        time_unit: str | None = None,
        time_zero: Any = None,
        outgoing: str | None = None,
        materials: Mapping[Region, Mapping[str, Any]] | None = None,
    ) -> None:
        options = (components, backend, time_limit, region, time_unit, time_zero, outgoing, materials)
        self._read(define(equations, None, coords, fields, params, conditions, periodic, *options))

    @classmethod
    def from_matrix(
        cls,
        matrix: Any,
        coords: str | Sequence[Any] | None = None,
        fields: str | Sequence[Any] | None = None,
        params: Mapping[Any, Any] | None = None,
        conditions: str | Sequence[str] | None = None,
        periodic: Mapping[Any, Any] | None = None,
        *,
        region: Region | None = None,
        backend: str = "sympy",
        time_limit: float | None = None,
        components: Sequence[Any] | None = None,
        time_unit: str | None = None,
        time_zero: Any = None,
        outgoing: str | None = None,
        materials: Mapping[Region, Mapping[str, Any]] | None = None,
    ) -> "PDESystem":
        """The system `A(∂) u = 0` of an operator matrix (equations x fields).

        The matrix is a SymPy matrix, or nested lists of strings, numbers and SymPy expressions, in which
        `x`, `dx`, `d_x` and `∂x` all stand for the derivative along x. `fields` defaults to `u`, or to `u1`,
        `u2`, ... The other arguments are those of `PDESystem`.

        Example:
            >>> PDESystem.from_matrix([["dx", "dy"]], coords="x y", fields="u v").matrix
            Matrix([[x, y]])
        """
        options = (components, backend, time_limit, region, time_unit, time_zero, outgoing, materials)
        return cls._from(define(None, matrix, coords, fields, params, conditions, periodic, *options))

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "PDESystem":
        """The system that `to_dict` wrote. Nothing in `data` is evaluated."""
        return cls._from(load(data))

    def to_dict(self) -> dict[str, Any]:
        """The system, without loss, as str, int, float, list, dict and None: fit for JSON."""
        return self._definition.to_dict()

    @classmethod
    def _from(cls, definition: Definition) -> "PDESystem":
        system = cls.__new__(cls)
        system._read(definition)
        return system

    def _read(self, definition: Definition) -> None:
        self._definition = definition
        self._names, rows, self._radius = read_equations(definition)
        self._matrix = exact_matrix(rows, self._names).applyfunc(rationalise)
        self._given = read_components(definition, self._names)
        self._region = Region.from_dict(definition.region) if definition.region else None
        self._materials = read_materials(definition.materials)
        self._pockets = tuple(pockets(self._region, definition.has_seams) if self._region else ())
        texts = [with_numbers(text, self.time_axis) for text in definition.conditions]
        conditions = list(read_conditions(texts, self._names, self._region, self._materials))
        self.num_stated = len(conditions)
        if self._radius is not None:
            self._region = radial_region(self._region, conditions, self._radius, self._names)
        if self.has_pieces:
            check_materials(self._materials, self._matrix, self._names, definition.periodic)
            conditions = with_interfaces(
                conditions,
                definition.equations,
                self._matrix,
                self._names,
                self._materials,
                bool(self._pockets),
            )
        self._conditions = tuple(conditions)
        self._rows, self._point_sources = split_off_sources(rows, self._names, self.first_time)
        periods = read_periods(definition.periodic, self._conditions, self._names)
        self._flats = list(
            flat_conditions(self._conditions, self._region, list(periods.periods), self._names)
        )
        if self.has_pieces or self._radius is not None:  # No wall is exact, but a level start can be.
            self._flats = [flat for flat in self._flats if self._is_level_start(flat)]
        self._planes: list[Plane] | None = None
        self._boundary = periods.with_walls(self.built_in, self._names)
        self._take_walls()
        self._cache: dict[Any, Any] = {}

    def _is_level_start(self, flat: Flat) -> bool:
        space = [each for axis, each in enumerate(self._names.positions) if axis != self._names.time]
        return flat.plane[0] == self._names.time and not self._conditions[flat.number].has(*space)

    def _take_walls(self) -> None:
        self._walls = tuple(
            dataclasses.replace(wall, operator=wall.operator.applyfunc(rationalise))
            for wall in self._boundary.walls
            if self._planes is None or (wall.axis, wall.position) in self._planes
        )

    @property
    def coords(self) -> tuple[str, ...]:
        """The coordinates, in the order of the input columns."""
        return self._names.coords

    @property
    def fields(self) -> tuple[str, ...]:
        """The real fields, in the order of the outputs."""
        return self._names.real_fields

    @property
    def params(self) -> Mapping[str, float]:
        """The value of each parameter. In matrices it is `sympy.Symbol(name)`."""
        names = self._names
        return MappingProxyType({k: float(v) for k, v in names.values.items() if k not in names.fixed})

    @property
    def complex_params(self) -> dict[str, complex]:
        """The parameters with complex values, which make the fields complex and cannot be learned."""
        return {name: complex(value) for name, value in self._names.values.items() if not value.is_real}

    def as_complex(self) -> "PDESystem":
        """The same equations for complex fields, each of which is then `re(u)` and `im(u)`."""
        if self._names.is_complex:
            return self
        if self._given is not None:
            raise EquationError("A system with components= cannot be made complex. Fit the two parts apart.")
        return self._from(dataclasses.replace(self._definition, is_complex=True))

    @property
    def frequencies(self) -> tuple[sympy.Symbol, ...]:
        """`sympy.Symbol(name)` for each coordinate, standing for the derivative along it."""
        return self._names.frequencies

    @property
    def matrix(self) -> sympy.ImmutableMatrix:
        """`A` (equations x fields): polynomial in the frequencies, rational in the parameters."""
        return self._matrix

    @property
    def walls(self) -> tuple[Wall, ...]:
        """The homogeneous conditions on whole planes, one `Wall` per plane, sorted by axis and position."""
        return self._walls

    @property
    def region(self) -> Region | None:
        """Where the equations hold, if that was said."""
        return self._region

    @property
    def materials(self) -> tuple[Material, ...]:
        """The shapes in which parameters differ from those outside, in the order given."""
        return self._materials

    @property
    def pockets(self) -> tuple[Pocket, ...]:
        """The shapes whose borders are seams: they cut the region into pieces along its slits."""
        return self._pockets

    @property
    def has_pieces(self) -> bool:
        """Whether the field is smooth only piece by piece."""
        return bool(self._materials or self._pockets)

    @property
    def point_sources(self) -> tuple[PointSource, ...]:
        """The terms of the right-hand side that hold `delta`. `particular_solution` leaves them out."""
        return self._point_sources

    @property
    def radius(self) -> Radius | None:
        """That of a radial equation. In `matrix`, the square of its frequency is the radial Laplacian."""
        return self._radius

    @property
    def first_time(self) -> sympy.Expr | None:
        """The earliest time at which a condition holds, if any holds at one time."""
        time = self._names.time
        return min(
            (value for c in self._conditions for axis, value in c.place.fixed if axis == time), default=None
        )

    def with_seams(self) -> "PDESystem":
        """The same system, with its region cut into pieces along its thin holes."""
        return self._from(dataclasses.replace(self._definition, has_seams=True))

    @property
    def starts_exactly(self) -> bool:
        """Whether it came from `with_exact_start`."""
        return self._definition.starts_exactly

    def with_exact_start(self) -> "PDESystem":
        """The same system, with a particular solution that meets the start if a closed form can."""
        return self._from(dataclasses.replace(self._definition, starts_exactly=True))

    @property
    def cartesian(self) -> tuple[sympy.ImmutableMatrix, tuple[sympy.Symbol, ...], Components]:
        """The matrix, frequencies and components; of a radial equation, in all Cartesian coordinates."""
        if self._radius is None:
            return self.matrix, self.frequencies, self.components
        if "cartesian" not in self._cache:
            matrix = self._radius.lifted(self.matrix, self._names)
            frequencies = (*self.frequencies, *self._radius.hidden())
            self._cache["cartesian"] = matrix, frequencies, decompose(matrix, frequencies)
        return self._cache["cartesian"]

    @property
    def time_axis(self) -> TimeAxis | None:
        """The unit of time and the date of its zero, if there is a unit."""
        unit = self._definition.time_unit
        return None if unit is None else TimeAxis(unit, self._definition.time_zero)

    def with_time_zero(self, date: str | None) -> "PDESystem":
        """The same system, with time counted from a date in ISO 8601."""
        if date == self._definition.time_zero:
            return self
        return self._from(dataclasses.replace(self._definition, time_zero=date))

    @property
    def outgoing(self) -> str | None:
        """The sign convention of outgoing waves, if it was stated."""
        return self._definition.outgoing

    @property
    def conditions(self) -> tuple[Condition, ...]:
        """The conditions, one for each place that they list."""
        return self._conditions

    @property
    def names(self) -> Names:
        """The declared names, their symbols, and the parameters' exact values."""
        return self._names

    @property
    def built_in(self) -> list[Flat]:
        """The parts of `conditions` that hold for the particular solution plus any solution for `walls`."""
        if self._planes is None:
            return [flat for flat in self._flats if flat.is_homogeneous]
        return [flat for flat in self._cache["met"][0] if flat.plane in self._planes]

    @property
    def has_only_walls(self) -> bool:
        """Whether nothing of the conditions is left besides `built_in`."""
        built_in = [(flat.number, flat.plane) for flat in self.built_in]
        whole = {flat.number for flat in self._flats if flat.is_whole}
        return len(whole) == len(self._conditions) and all(
            (f.number, f.plane) in built_in for f in self._flats
        )

    @property
    def periodic(self) -> Mapping[str, float]:
        """The period of each periodic coordinate."""
        return MappingProxyType({self.coords[a]: float(p) for a, p in self._boundary.periods.items()})

    @property
    def has_source(self) -> bool:
        """Whether the right-hand side `f` is not zero, or `relaxed` has met values on walls."""
        forms = [*self._rows, *(row for rows in self._boundary.rows for row in rows)]
        return bool(self._point_sources) or any(form.known for form in forms)

    def is_driven(self, material: Material | None) -> bool:
        """Whether the particular solution is needed inside a material, or with None outside all of them."""
        forms = [*self._rows, *(row for rows in self._boundary.rows for row in rows)]
        values = values_in(material, self._names)
        return any(sympy.cancel(each.xreplace(values)) != 0 for form in forms for each in form.known.values())

    def shiftable_axes(self) -> list[int]:
        """Those along which a particular solution can move: no wall lies across, and no value varies."""
        forms = [*self._rows, *(row for rows in self._boundary.rows for row in rows)]
        terms = [term for form in forms for term in form.known.items()]
        return [
            axis
            for axis, position in enumerate(self._names.positions)
            if all(wall.axis != axis for wall in self._boundary.walls)
            and (self._radius is None or axis != self._radius.axis)
            and not any(exponent[axis] != 0 or value.has(position) for exponent, value in terms)
        ]

    @property
    def components(self) -> Components:
        """The varieties and multipliers of `A(∂) u = 0`, one per associated prime, for generic parameters."""
        if "components" not in self._cache:
            backend, limit = self._definition.backend, self._definition.time_limit
            if self._given is None:
                found = decompose(self.matrix, self.frequencies, backend=backend, time_limit=limit)
            else:
                rename = dict(zip(self._names.positions, position_symbols(self.frequencies), strict=True))
                given = [
                    (ideal, [tuple(entry.xreplace(rename) for entry in m) for m in multipliers])
                    for ideal, multipliers in self._given
                ]
                found = checked_components(self.matrix, self.frequencies, given, time_limit=limit)
            self._cache["components"] = found
        return self._cache["components"]

    def operator(self, expressions: str | Sequence[str]) -> sympy.ImmutableMatrix:
        """The matrix (rows x fields) of linear differential expressions in the fields.

        Each expression gives one row; a complex one gives two, its real and its imaginary part.

        Example:
            >>> PDESystem("u_x = v_y", coords="x y", fields="u v").operator(["u", "u_x + 2*v"])
            Matrix([
            [1, 0],
            [x, 2]])
        """
        return read_outputs(as_list(expressions), self._names).applyfunc(rationalise)

    def leaves_free(self, outputs: sympy.MatrixBase) -> bool:
        """Whether these rows of an `operator` can be any functions at all, as an unknown source can."""
        vectors = [vector for each in self.components if not each.ideal for vector in each.multipliers]
        if len(vectors) < outputs.rows:
            return False
        return DomainMatrix.from_Matrix(outputs * sympy.Matrix(vectors).T).to_field().rank() == outputs.rows

    def particular_solution(self, outputs: str | Sequence[str] | None = None) -> tuple[Term, ...]:
        """One solution of `A(∂) u = f` that meets the walls and periods; no terms if `f` is zero.

        The solution is `Re sum(term.coefficients(x) * exp(<term.exponent, x>))`.

        Args:
            outputs: Linear differential expressions to apply to it. Default: the fields.

        Raises:
            EquationError: If there is no such solution, or it has a pole at the parameters' values.

        Example:
            >>> PDESystem("u_t + u = 3").particular_solution()
            (Term(exponent=(0,), coefficients=(3,)),)
        """
        operator = read_outputs(as_list(self.fields if outputs is None else outputs), self._names)
        if self._planes is None and not self.has_only_walls:
            return self.relaxed().particular_solution(outputs)
        if "particular" not in self._cache:
            self._cache["particular"] = Particular(self._rows, self._boundary, self._names)
        found = self._cache["particular"]
        for material in self._materials:
            found.check_values(values_in(material, self._names))
        return (found if self._radius is None else found.averaged(self._radius)).terms(operator)

    def relaxed(self, planes: Iterable[Plane] | None = ()) -> "PDESystem":
        """The system for a kernel that builds in only the walls on `planes`, or with None all that it can.

        Its particular solution meets as many conditions as a closed form can, with their values. What is
        left of those is homogeneous, and makes the walls. All other conditions are the caller's to meet.
        """
        if "met" not in self._cache:
            self._cache["met"] = exactly_met(
                self._rows,
                self._flats,
                self._boundary,
                self._names,
                self._region,
                self._definition.starts_exactly,
            )
        twin, (met, particular) = self._copy(), self._cache["met"]
        twin._planes = [flat.plane for flat in met] if planes is None else [(a, p) for a, p in planes]
        twin._boundary = self._boundary.with_walls(met, self._names)
        twin._cache |= {"met": (met, particular), "particular": particular, "components": self.components}
        twin._cache["cartesian"] = self.cartesian
        twin._take_walls()
        return twin

    def restricted(self, ideal: Sequence[sympy.Expr]) -> "PDESystem":
        """The system with each polynomial of `ideal`, in the frequencies, as an equation for every field."""
        twin, identity = self._copy(), sympy.eye(len(self.fields))
        twin._matrix = sympy.ImmutableMatrix.vstack(self.matrix, *(each * identity for each in ideal))
        twin._given = None
        return twin

    def _copy(self) -> "PDESystem":
        twin = type(self).__new__(type(self))
        for name in _STATE:
            setattr(twin, name, getattr(self, name))
        twin._cache = {}
        return twin

    def substitute(self, keep: str | Iterable[str] = ()) -> "PDESystem":
        """The system with every parameter outside `keep` replaced by its exact value (0.1 by 1/10).

        The replaced names still parse in `operator`, but `params` lists only the kept ones. Those that
        materials change are always kept.
        """
        kept = frozenset(name_list(keep if isinstance(keep, str) else as_list(keep), "keep", True))
        self._check_params(sorted(kept))
        if lengths := sorted(kept & {symbol.name for symbol in self._boundary.lengths}):
            raise EquationError(
                f'"{lengths[0]}" sets the place of a wall or a period, which cannot be learned. '
                "Leave it out of the parameters to learn."
            )
        kept |= {name for m in self._materials for each in m.changed for name in (each, m.own_name(each))}
        if len(kept) == len(self.params):
            return self
        if kept not in self._cache:
            substituted = [name for name in self._definition.params if name not in kept]
            self._cache[kept] = self._from(dataclasses.replace(self._definition, substituted=substituted))
        return self._cache[kept]

    def with_params(self, /, **values: Any) -> "PDESystem":
        """The same equations with new values for some parameters, as in `heat.with_params(kappa=2)`."""
        self._check_params(name for name in values if name not in self.complex_params)
        changed = {name: parameter_text(value) for name, value in parameter_values(values, True).items()}
        system = self._from(self._definition.with_values(changed))
        if "components" in self._cache and system.matrix == self.matrix:  # they hold for generic values
            system._cache["components"] = self._cache["components"]
        return system

    def _check_params(self, names: Iterable[str]) -> None:
        for name in names:
            if name in self.complex_params:
                raise EquationError(f'"{name}" is complex, and cannot be learned. Write it as (a + i*b).')
            if name not in self.params:
                raise EquationError(
                    f'"{name}" is not a parameter of this system, which has '
                    f"{', '.join(self.params) or 'none'}. Declare it in params=."
                )

    def _key(self) -> tuple[Any, ...]:
        sources = tuple(frozenset(row.known.items()) for row in self._rows)
        values = frozenset(self._names.values.items()), self._names.fixed
        others = () if self.has_only_walls and self._planes is None else self._conditions
        boundary = (
            self.walls,
            tuple(self.periodic.items()),
            self._region,
            others,
            self.time_axis,
            self.outgoing,
            self._materials,
            self._point_sources,
            self._radius,
        )
        return self.coords, self.fields, self.matrix, sources, values, boundary, self._given

    def __eq__(self, other: object) -> bool:
        return self._key() == other._key() if isinstance(other, PDESystem) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._key())

    def __reduce__(self) -> tuple[Any, ...]:
        if self._planes is not None:
            return type(self).relaxed, (self._from(self._definition), self._planes)
        return type(self).from_dict, (self.to_dict(),)

    def __deepcopy__(self, memo: dict[int, Any]) -> "PDESystem":
        return self

    def __repr__(self) -> str:
        given = self._definition
        equations = given.equations or []
        values = {name: float(v) if v.is_real else complex(v) for name, v in self._names.values.items()}
        options = {
            "coords": " ".join(given.coords),
            "fields": " ".join(given.fields),
            "params": {name: values[name] for name in given.params},
            "conditions": given.conditions,
            "periodic": given.periodic,
            "region": self._region,
            "backend": given.backend if given.backend != "sympy" else None,
            "time_limit": given.time_limit,
            "components": given.components,
            "time_unit": given.time_unit,
            "time_zero": given.time_zero,
            "outgoing": given.outgoing,
            "materials": {
                m.shape: {name: values[m.own_name(name)] for name in m.changed} for m in self._materials
            },
        }
        first = given.matrix or (equations[0] if len(equations) == 1 else equations)
        arguments = ", ".join([repr(first), *(f"{key}={value!r}" for key, value in options.items() if value)])
        text = f"PDESystem{'.from_matrix' if given.matrix else ''}({arguments})"
        text += ".as_complex()" if given.is_complex else ""
        text += f".substitute(keep={list(self.params)})" if given.substituted else ""
        return f"{text}  # {'; '.join(self.as_read()[: len(self._rows)])}"

    def as_read(self) -> list[str]:
        """The equations as they were understood, with the fields on the left; then the conditions.

        Example:
            >>> PDESystem("u_t = Δu + sin(x)", coords="x t", fields="u").as_read()
            ['u_t - u_xx = sin(x)']
        """
        lines = [f"{operator_text(row, self._names)} = {known}" for row, known in self._sides()]
        lines += [f"in {self._region}"] if self._region else []
        lines += [f"{each.name} is {each.shape}" for each in self._materials]
        lines += dict.fromkeys(each.text for each in self._conditions if each.place.part != SEAMS)
        return lines + [f"{name} has the period {period:g}" for name, period in self.periodic.items()]

    def _sides(self) -> list[tuple[list[sympy.Expr], sympy.Expr]]:
        """Each equation's row of the operator matrix, and its right-hand side."""
        names, radius = self._names, self._radius
        matrix = exact_matrix(self._rows, names)
        if radius is not None:
            shown = {names.positions[radius.axis]: sympy.Symbol(names.coords[radius.axis], positive=True)}
            matrix = matrix.applyfunc(lambda entry: radius.written_out(entry, names).xreplace(shown))
        smooth = [known_sum((Form() - form).known, names) for form in self._rows]
        sides = [known + source_sum(self._point_sources, row, names) for row, known in enumerate(smooth)]
        return list(zip(matrix.tolist(), sides, strict=True))

    def _repr_latex_(self) -> str:
        names, boundary = self._names, self._boundary
        lines = [f"{operator_latex(row, names)} &= {sympy.latex(known)}" for row, known in self._sides()]
        for wall, position in zip(boundary.walls, boundary.positions, strict=True):
            place = (
                rf"\quad \text{{at }} {sympy.latex(self.frequencies[wall.axis])} = {sympy.latex(position)}"
            )
            lines += [f"{operator_latex(row, names)} &= 0 {place}" for row in wall.operator.tolist()]
        walled = {flat.number for flat in self._flats if flat.is_homogeneous and flat.is_whole}
        texts = dict.fromkeys(each.text for k, each in enumerate(self._conditions) if k not in walled)
        lines += [rf"&\verb|{text.replace('|', '')}|" for text in texts]
        for axis, period in boundary.periods.items():
            lines.append(
                rf"{sympy.latex(self.frequencies[axis])} &\text{{ has period }} {sympy.latex(period)}"
            )
        lines += [f"{sympy.latex(sympy.Symbol(name))} &= {value:g}" for name, value in self.params.items()]
        return r"$$\begin{aligned}" + r" \\ ".join(lines) + r"\end{aligned}$$"
