"""The pieces that exact solutions are made of. A vector is a NumPy array of SymPy expressions."""

import cmath
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import sympy
from numpy import ndarray
from numpy.random import Generator
from scipy import special
from sympy import Expr

from .case import Condition, T, X, Y, Z
from .geometry import Hole, heading

Series = Sequence[tuple[float, complex]]  # The power of z and the coefficient of each term.

PLANE_STRESS = (
    "2*u_xx + (1 - nu)*u_yy + (1 + nu)*v_xy = 0",
    "2*v_yy + (1 - nu)*v_xx + (1 + nu)*u_xy = 0",
)
TRACTIONS = (  # In plane stress, without the modulus.
    "2*(u_x + nu*v_y)*nx + (1 - nu)*(u_y + v_x)*ny",
    "2*(v_y + nu*u_x)*ny + (1 - nu)*(u_y + v_x)*nx",
)


def strength(rng: Generator) -> float:
    """Of either sign, and never so small that its source goes unnoticed."""
    return float(rng.choice([-1, 1]) * rng.uniform(0.4, 1.2))


def amplitude(rng: Generator) -> complex:
    return cmath.rect(rng.uniform(0.4, 1.2), rng.uniform(0, 2 * np.pi))


def offset(point: ndarray) -> ndarray:
    return np.array([X, Y, Z][: len(point)]) - point


def squared(point: ndarray) -> Expr:
    return offset(point) @ offset(point)


def distance(point: ndarray) -> Expr:
    return sympy.sqrt(squared(point))


def bearing(point: ndarray, ahead: float = 0.0) -> Expr:
    """The angle around `point` from the direction `ahead`. It jumps straight behind."""
    (x, y), (cos, sin) = offset(point), heading(ahead)
    return sympy.atan2(y * cos - x * sin, x * cos + y * sin, evaluate=False)


def turned(point: ndarray, ahead: float) -> ndarray:
    """The complex position z around `point`, real along `ahead`, as a vector of its two parts."""
    return times(offset(point), heading(-ahead))


def times(first: ndarray, second: ndarray) -> ndarray:
    """The complex product of two vectors. Formulas must stay real: an i would make the field complex."""
    (a, b), (c, d) = first, second
    return np.array([a * c - b * d, a * d + b * c])


def focal_root(centre: ndarray, ahead: float, focus: float, power: int = 1) -> ndarray:
    """A power of sqrt(z² - focus²), for the z of `turned`. It jumps only between the foci."""
    ends = [centre + sign * focus * heading(ahead) for sign in (-1, 1)]
    angle = power * (bearing(ends[0], ahead) + bearing(ends[1], ahead)) / 2
    size = (squared(ends[0]) * squared(ends[1])) ** sympy.Rational(power, 4)
    return np.array([sympy.cos(angle), sympy.sin(angle)]) * size


def age(start: float = 0.0) -> Expr:
    """The time since `start`. Its floor keeps a formula finite at the start and before."""
    return sympy.Function("max")(T - start, 1e-9)


def mirrored(formula: Expr, coord: sympy.Symbol, plane: float) -> Expr:
    return formula.xreplace({coord: 2 * plane - coord})


def each_zero(operators: Sequence[str], place: str) -> list[Condition]:
    return [Condition(operator, place, "0") for operator in operators]


def hole_conditions(field: str, holes: Sequence[Hole]) -> list[Condition]:
    """Values and normal derivatives in turn."""
    return [Condition(f"{field}_n" if k % 2 else field, hole.name) for k, hole in enumerate(holes)]


def cylinder_mode(rng: Generator, hole: Hole, order: int, k: float, value: float, slope: float) -> Expr:
    """A solution of Δu + k²u = 0 with `value*u + slope*u_n = 0` on the hole, whose normal points inward."""
    rim = k * hole.radius
    first = value * special.jv(order, rim) - slope * k * special.jvp(order, rim)
    second = value * special.yv(order, rim) - slope * k * special.yvp(order, rim)
    size, phase = np.hypot(first, second), k * distance(hole.centre)
    radial = second / size * sympy.besselj(order, phase) - first / size * sympy.bessely(order, phase)
    return radial * sympy.cos(order * bearing(hole.centre) + rng.uniform(0, 2 * np.pi) * (order > 0))


def kolosov(kappa: float, phi: Series, psi: Series, centre: ndarray, ahead: float = 0.0) -> ndarray:
    """The vector κφ - z conj(φ') - conj(ψ) of Kolosov and Muskhelishvili, with z real along `ahead`."""
    terms: dict[tuple[float, float], complex] = defaultdict(complex)  # By the powers of r and of exp(iθ).
    for power, weight in phi:
        terms[power, power] += kappa * weight
        terms[power, 2 - power] -= power * np.conj(weight)
    for power, weight in psi:
        terms[power, -power] -= np.conj(weight)
    r, theta, vector = distance(centre), bearing(centre, ahead), np.zeros(2, dtype=object)
    for (power, turns), weight in terms.items():
        angle = turns * theta + cmath.phase(weight) + ahead
        vector += np.array([sympy.cos(angle), sympy.sin(angle)]) * (abs(weight) * r**power)
    return vector


def continued(phi: Series, radius: float, factor: float) -> Series:
    """The ψ that leaves a circle free of traction (`factor` -1) or holds it still (`factor` κ)."""
    images = [(-power, factor * np.conj(weight) * radius ** (2 * power)) for power, weight in phi]
    return images + [(power - 2, -power * weight * radius**2) for power, weight in phi]


def held_circle(kappa: float, force: complex, hole: Hole) -> ndarray:
    """The vector of φ = force log(z/a), which vanishes on the hole: a pin that carries a load."""
    share, r = squared(hole.centre) / hole.radius**2, offset(hole.centre)
    pull = np.array([force.real, force.imag])
    reflected = r * (2 * (r @ pull) / squared(hole.centre)) - pull
    return pull * (kappa * sympy.log(share)) - reflected * (1 - hole.radius**2 / squared(hole.centre))
