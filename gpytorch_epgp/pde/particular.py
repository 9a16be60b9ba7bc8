"""A solution for a known right-hand side, by undetermined coefficients."""

import copy
import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import sympy
from sympy import Expr

from ..algebra import position_symbols
from .elimination import DIGITS, numerical_value, solve_sparse
from .equations import exact_matrix
from .errors import EquationError
from .forms import Exponent, Form, conjugate, rationalise
from .names import Names, Orders
from .radial import Radius
from .walls import WallsAndPeriods

MAX_UNKNOWNS = 3000
MAX_EXPONENTS = 16

_AS_FIELD = (
    'make the source one more field, as in "u_t - u_xx = f" with fields="u f", and give its values as data.'
)

# One vector of polynomials in the positions for each exponent.
Waves = dict[Exponent, list[Expr]]


@dataclass(frozen=True)
class Term:
    """`coefficients(x) * exp(<exponent, x>)`. Both parts may hold `sympy.I` and parameters.

    Attributes:
        exponent: One entry per coordinate.
        coefficients: One per output: polynomial in the position symbols, rational in the parameters.
    """

    exponent: tuple[Expr, ...]
    coefficients: tuple[Expr, ...]


class Particular:
    """A solution of the equations `rows` that meets the walls, with their values, and the periods.

    Raises:
        EquationError: If none is found with up to `most_unknowns` coefficients.
    """

    def __init__(
        self, rows: Sequence[Form], boundary: WallsAndPeriods, names: Names, most_unknowns: int = MAX_UNKNOWNS
    ) -> None:
        self.waves: Waves = {}
        if any(row.known for row in itertools.chain(rows, *boundary.rows)):
            self._problem = problem = _Problem(rows, boundary, names, most_unknowns)
            for known in problem.independent_parts():
                for exponent, vector in problem.solve(known).items():
                    _add(self.waves, exponent, vector)
            problem.check_parameters(self.waves, names.point)
            problem.verify(self.waves)

    def check_values(self, values: Mapping[sympy.Symbol, Expr]) -> None:
        """Refuse other `values` of the parameters, if the solution has a pole there."""
        if self.waves:
            self._problem.check_parameters(self.waves, values)

    def averaged(self, radius: Radius) -> "Particular":
        """The solution of a radial equation, which is the mean over all directions of this plane one."""
        twin = copy.copy(self)
        twin.waves = {
            exponent: [radius.averaged(entry, self._problem.names) for entry in vector]
            for exponent, vector in self.waves.items()
        }
        return twin

    def terms(self, outputs: sympy.ImmutableMatrix) -> tuple[Term, ...]:
        """The terms whose real parts add up to `outputs` applied to it."""
        return _terms(self._problem, self.waves, outputs) if self.waves else ()


def _terms(problem: "_Problem", solution: Waves, outputs: sympy.ImmutableMatrix) -> tuple[Term, ...]:
    names = problem.names
    # A term and its conjugate have the same real part, so one of each pair is enough.
    folded: Waves = {}
    for exponent, vector in solution.items():
        vector = problem.apply(outputs.xreplace(problem.lengths), exponent, vector)
        exponent, vector = tuple(map(rationalise, exponent)), list(map(rationalise, vector))
        mirror = tuple(sympy.cancel(conjugate(p)) for p in exponent)
        if mirror == exponent:
            vector = [(entry + conjugate(entry)) / 2 for entry in vector]
        elif mirror in folded:
            exponent, vector = mirror, list(map(conjugate, vector))
        _add(folded, exponent, vector)
    rename = dict(zip(names.positions, position_symbols(names.frequencies), strict=True))
    terms = (Term(a, tuple(sympy.cancel(c).xreplace(rename) for c in v)) for a, v in folded.items())
    return tuple(term for term in terms if any(c != 0 for c in term.coefficients))


def _not_rational(symbols: Iterable[sympy.Symbol]) -> EquationError:
    return EquationError(
        "With these conditions, the solution for this right-hand side is not a rational function of "
        f"{', '.join(sorted(map(str, symbols)))}. Fix the parameters with system.substitute(), or {_AS_FIELD}"
    )


def _add(waves: Waves, exponent: Exponent, vector: Sequence[Expr]) -> None:
    earlier = waves.get(exponent, [0] * len(vector))
    waves[exponent] = [p + q for p, q in zip(earlier, vector, strict=True)]


def _on_plane(
    exponent: Exponent, powers: Sequence[int], axis: int, place: Expr | None
) -> tuple[tuple[object, ...], Expr]:
    """The term x^powers exp(<exponent, x>) on a plane, if there is one: what is left of it, and a factor."""
    along, rest = list(exponent), list(powers)
    factor = sympy.S.One if place is None else place ** rest.pop(axis) * sympy.exp(along.pop(axis) * place)
    return (*along, *rest), factor


class _Problem:
    """`matrix(∂) u + known = 0`, with its walls and periods. Irrational numbers stay exact, so that
    resonance with sin(pi*x) and its zero at x = 1 are seen."""

    def __init__(
        self, rows: Sequence[Form], boundary: WallsAndPeriods, names: Names, most_unknowns: int
    ) -> None:
        self.names, self.periods, self.most_unknowns = names, boundary.periods, most_unknowns
        self.lengths = {symbol: names.point[symbol] for symbol in boundary.lengths}
        self.matrix = exact_matrix(rows, names).xreplace(self.lengths)
        self.walls = [
            (wall.axis, position, wall.operator.xreplace(self.lengths))
            for wall, position in zip(boundary.walls, boundary.positions, strict=True)
        ]
        self.normals = sorted({wall.axis for wall in boundary.walls})
        # Each vector has the equations' rows, and then those of each wall.
        self.known: Waves = {}
        self.starts = list(itertools.accumulate(map(len, (rows, *boundary.rows)), initial=0))
        for i, row in enumerate(itertools.chain(rows, *boundary.rows)):
            for exponent, value in row.known.items():
                vector = [value.xreplace(self.lengths) * int(k == i) for k in range(self.starts[-1])]
                _add(self.known, tuple(sympy.expand(p.xreplace(self.lengths)) for p in exponent), vector)
        self.order = max(1, *(sum(m) for entry in self.matrix for m in self._terms(entry, names.frequencies)))
        self._check_periods()

    @staticmethod
    def _terms(value: Expr, symbols: Sequence[sympy.Symbol]) -> dict[Orders, Expr]:
        return dict(sympy.Poly(value, *symbols, domain=sympy.EXRAW).terms())

    def _check_periods(self) -> None:
        for (axis, period), (exponent, vector) in itertools.product(self.periods.items(), self.known.items()):
            turns = exponent[axis] * period / (2 * sympy.pi * sympy.I)
            whole = turns.is_number and abs(complex(turns) - round(complex(turns).real)) < 1e-12
            if not whole or any(entry.has(self.names.positions[axis]) for entry in vector):
                raise EquationError(
                    f"The right-hand side does not have period {period} in {self.names.coords[axis]}"
                    f"{'' if turns.is_number else ' for every value of its parameters'}, so no solution has. "
                    'Give the period exactly, as in "2*pi", and keep such parameters fixed.'
                )

    def independent_parts(self) -> list[Waves]:
        """The right-hand side, split into parts that no wall couples."""
        parts: dict[Exponent, Waves] = defaultdict(dict)
        for exponent, vector in self.known.items():
            parts[tuple(p for axis, p in enumerate(exponent) if axis not in self.normals)][exponent] = vector
        return list(parts.values())

    def solve(self, known: Waves) -> Waves:
        """The solution of lowest degree; homogeneous terms join in only if the walls need them."""
        positions = self.names.positions
        degree = max(sum(m) for v in known.values() for entry in v for m in self._terms(entry, positions))
        # Resonance raises the degree by at most the order of a minor; between walls, once for each power.
        highest = degree + self.order * min(self.matrix.shape) * (degree + 1 if self.walls else 1)
        axes = [axis for axis in range(len(positions)) if axis not in self.periods]
        exhausted = True
        irrational: set[sympy.Symbol] = set()
        for exponents in self._exponent_sets(known, irrational):
            for top in range(degree, highest + 1):
                if len(exponents) * self.matrix.cols * math.comb(top + len(axes), top) > self.most_unknowns:
                    exhausted = False
                    break
                if (solution := self._attempt(known, exponents, axes, top)) is not None:
                    return solution
        if irrational:
            raise _not_rational(irrational)
        if self.walls or self.periods:
            raise EquationError(
                "Found no finite sum of polynomials and exponentials that solves the equations with this "
                "right-hand side and meets the conditions and periods. Leave them to fit(system, ...), "
                f"or {_AS_FIELD}"
            )
        if not exhausted:
            raise EquationError(
                f"Found no solution for this right-hand side with up to {MAX_UNKNOWNS} coefficients. Check "
                f"that the equations are compatible, lower its degree, or {_AS_FIELD}"
            )
        raise EquationError(
            "The right-hand sides are incompatible: no field solves all the equations. They must obey every "
            "relation that the left-hand sides obey; u_x = f and u_y = g need f_y = g_x."
        )

    def _exponent_sets(self, known: Waves, irrational: set[sympy.Symbol]) -> Iterator[list[Exponent]]:
        """The given exponents, then with roots along more and more normals.

        Roots that are not rational in the parameters are left out, and those parameters noted.
        """
        tried: list[dict[Exponent, None]] = []
        for size in range(len(self.normals) + 1):
            for normals in itertools.combinations(self.normals, size):
                exponents = dict.fromkeys(known)
                for axis in normals:
                    for a, root in [(b, r) for b in exponents for r in self._roots(b, axis)]:
                        if root.is_number or root.is_rational_function():
                            exponents[(*a[:axis], root, *a[axis + 1 :])] = None
                        else:
                            irrational |= root.free_symbols
                if exponents not in tried and len(exponents) <= len(known) + MAX_EXPONENTS:
                    tried.append(exponents)
                    yield list(exponents)

    def _roots(self, exponent: Exponent, axis: int) -> list[Expr]:
        """The entries along `axis` that, with the others kept, give homogeneous solutions."""
        z = self.names.frequencies[axis]
        line = self.matrix.xreplace(dict(zip(self.names.frequencies, exponent, strict=True)) | {z: z})
        line = line.applyfunc(sympy.expand)
        # The rank drops only at roots of a largest minor that is not identically zero.
        columns = list(line.to_DM().to_field().rref()[1])
        rows = list(line.T.to_DM().to_field().rref()[1])
        minor = line.extract(rows, columns).det(method="berkowitz") if rows else sympy.S.One
        minor = sympy.numer(sympy.together(minor))
        roots = list(sympy.roots(minor, z, cubics=False, quartics=False)) if minor.has(z) else []
        # Earlier roots are preferred: those that decay as the coordinate grows.
        roots.sort(key=lambda root: sympy.re(root.evalf()) if root.is_number else 0)
        if len(columns) < line.cols:  # every entry is a root
            roots += [sympy.S.Zero, -exponent[axis]]
        return [sympy.expand_complex(root) if root.is_number else sympy.expand(root) for root in roots]

    def _attempt(self, known: Waves, exponents: list[Exponent], axes: list[int], top: int) -> Waves | None:
        positions, count = self.names.positions, len(self.names.coords)
        monomials = [
            tuple(chosen.count(axis) for axis in range(count))
            for degree in range(top + 1)
            for chosen in itertools.combinations_with_replacement(axes, degree)
        ]
        unknowns = [(m, a, j) for m in monomials for a in exponents for j in range(self.matrix.cols)]
        equations: dict[tuple[object, ...], dict[int, Expr]] = defaultdict(lambda: defaultdict(int))
        for index, (axis, place, matrix) in enumerate([(-1, None, self.matrix), *self.walls]):
            shifted = {a: self._shifted(matrix, a) for a in exponents}
            for column, (monomial, a, j) in enumerate(unknowns):
                for i, orders, value in shifted[a][j]:
                    if weight := math.prod(map(math.perm, monomial, orders)):
                        powers = [m - n for m, n in zip(monomial, orders, strict=True)]
                        key, factor = _on_plane(a, powers, axis, place)
                        equations[(index, i, *key)][column] += weight * factor * value
            for a, vector in known.items():
                for i, entry in enumerate(vector[self.starts[index] : self.starts[index + 1]]):
                    for orders, value in self._terms(entry, positions).items():
                        key, factor = _on_plane(a, orders, axis, place)
                        equations[(index, i, *key)][len(unknowns)] += factor * value
        values = solve_sparse(list(equations.values()), len(unknowns))
        if values is None:
            return None
        solution: Waves = defaultdict(lambda: [sympy.S.Zero] * self.matrix.cols)
        for column in sorted(values):
            monomial, a, j = unknowns[column]
            solution[a][j] += values[column] * sympy.Mul(*map(pow, positions, monomial))
        return solution

    def _shifted(self, matrix: sympy.Matrix, exponent: Exponent) -> list[list[tuple[int, Orders, Expr]]]:
        """The terms of each column of A(∂ + a), since A(∂) (p e^<a, x>) = (A(∂ + a) p) e^<a, x>."""
        frequencies = self.names.frequencies
        shifted = matrix.xreplace({z: z + p for z, p in zip(frequencies, exponent, strict=True)})
        return [
            [(i, *term) for i, entry in enumerate(column) for term in self._terms(entry, frequencies).items()]
            for column in shifted.T.tolist()
        ]

    def apply(self, matrix: sympy.Matrix, exponent: Exponent, vector: Sequence[Expr]) -> list[Expr]:
        """The coefficients of `matrix(∂)` applied to one term."""
        return [sympy.Add(*pieces) for pieces in self._pieces(matrix, exponent, vector)]

    def _pieces(self, matrix: sympy.Matrix, exponent: Exponent, vector: Sequence[Expr]) -> list[list[Expr]]:
        rows: list[list[Expr]] = [[] for _ in range(matrix.rows)]
        for i, j in itertools.product(range(matrix.rows), range(matrix.cols)):
            for orders, coefficient in self._terms(matrix[i, j], self.names.frequencies).items():
                value = vector[j]
                for x, p, order in zip(self.names.positions, exponent, orders, strict=True):
                    for _ in range(order):
                        value = sympy.expand_mul(value.diff(x) + p * value, deep=False)
                rows[i] += [coefficient * piece for piece in sympy.Add.make_args(value)]
        return rows

    def check_parameters(self, solution: Waves, values: Mapping[sympy.Symbol, Expr]) -> None:
        """Refuses a solution that is not a rational function of the parameters, finite at their values."""
        for value in (v for exponent, vector in solution.items() for v in (*exponent, *vector)):
            if not (symbols := sorted(value.free_symbols & set(self.names.point), key=str)):
                continue
            if not value.is_rational_function(*symbols):
                raise _not_rational(symbols)
            for power in value.atoms(sympy.Pow):
                if power.exp.is_negative and numerical_value(power.base.xreplace(values)) == 0:
                    at = ", ".join(sorted(f"{s} = {float(values[s]):g}" for s in power.free_symbols))
                    raise EquationError(
                        f"The solution for this right-hand side has a pole at {at}: the forcing is resonant "
                        "there. Start from another value, or fix it with system.substitute()."
                    )

    def verify(self, solution: Waves) -> None:
        """Substitutes the solution into the equations and conditions, at a point with no special place."""
        positions = self.names.positions
        generic = {x: sympy.Rational(37 + 18 * k, 101 + 6 * k) for k, x in enumerate(positions)}
        for start, (axis, place, matrix) in zip(
            self.starts, [(0, None, self.matrix), *self.walls], strict=False
        ):
            point = self.names.point | generic | ({} if place is None else {positions[axis]: place})
            terms = [(a, self._pieces(matrix, a, vector)) for a, vector in solution.items()]
            terms += [(a, [[entry] for entry in vector[start:]]) for a, vector in self.known.items()]
            for i in range(matrix.rows):
                values = [
                    (piece * sympy.exp(sum(map(sympy.Mul, a, positions)))).xreplace(point).evalf(DIGITS // 2)
                    for a, pieces in terms
                    for piece in pieces[i]
                ]
                size = sympy.Add(*map(abs, values))
                if not size.is_finite or abs(sympy.Add(*values)) > 1e-12 * size:
                    raise EquationError(
                        f"The solution found for this right-hand side fails substitution; {_AS_FIELD}"
                    )
