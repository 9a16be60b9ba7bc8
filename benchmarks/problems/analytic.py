"""Fields beyond the paper, observed at uniform points in a box. Every singularity lies outside the box."""

from functools import partial

from . import equations, solutions
from .problem import Problem, draw_from_box

_SIDE = (-1.0, 1.0)
_TIME = (0.0, 2.0)


def maxwell_dipole_pulse(num_points: int = 100, seed: int = 0, noise: float = 0.0) -> Problem:
    """A dipole pulse that focuses and spreads in [-1, 1]^3 x [0, 2]."""
    data = draw_from_box(solutions.maxwell_dipole_pulse, [_SIDE] * 3 + [_TIME], num_points, seed, noise)
    system = list(equations.MAXWELL)
    return Problem("maxwell_dipole_pulse", system, "x y z t", equations.MAXWELL_FIELDS, {}, *data)


def wave_pulse(
    num_points: int = 300, seed: int = 0, noise: float = 0.0, *, dim: int = 2, speed: float = 1.0
) -> Problem:
    """A pulse with no symmetry in time, in [-1, 1]^dim x [0, 2]; ``dim`` is 2 or 3."""
    coords = f"{equations.space(dim)} t"
    solution = partial(solutions.wave_pulse, speed=speed)
    data = draw_from_box(solution, [_SIDE] * dim + [_TIME], num_points, seed, noise)
    return Problem(f"wave_pulse_{dim}d", [equations.wave(dim)], coords, "u", {"c": speed}, *data)


def wave_point_source(num_points: int = 300, seed: int = 0, noise: float = 0.0) -> Problem:
    """A spherical wave that crosses [-1, 1]^3 x [0, 2]."""
    data = draw_from_box(solutions.wave_point_source, [_SIDE] * 3 + [_TIME], num_points, seed, noise)
    return Problem("wave_point_source", [equations.wave(3)], "x y z t", "u", {"c": 1.0}, *data)


def helmholtz_point_source(
    num_points: int = 100, seed: int = 0, noise: float = 0.0, *, k: float = 4.0
) -> Problem:
    """A standing spherical wave of wavenumber ``k`` in [-1, 1]^3."""
    solution = partial(solutions.helmholtz_point_source, k=k)
    data = draw_from_box(solution, [_SIDE] * 3, num_points, seed, noise)
    return Problem("helmholtz_point_source", [equations.HELMHOLTZ_3D], "x y z", "u", {"k": k}, *data)


def laplace_point_source(num_points: int = 50, seed: int = 0, noise: float = 0.0, *, dim: int = 2) -> Problem:
    """The potential of a point charge in [-1, 1]^dim; ``dim`` is 2 or 3."""
    system = [f"{equations.laplacian(dim)} = 0"]
    data = draw_from_box(solutions.laplace_point_source, [_SIDE] * dim, num_points, seed, noise)
    return Problem(f"laplace_point_source_{dim}d", system, equations.space(dim), "u", {}, *data)


def biharmonic(num_points: int = 100, seed: int = 0, noise: float = 0.0) -> Problem:
    """A plate under a point load, in [-1, 1]^2."""
    data = draw_from_box(solutions.biharmonic, [_SIDE] * 2, num_points, seed, noise)
    return Problem("biharmonic", ["u_xxxx + 2*u_xxyy + u_yyyy = 0"], "x y", "u", {}, *data)


def stokes(num_points: int = 50, seed: int = 0, noise: float = 0.0) -> Problem:
    """Creeping flow driven by a point force, in [-1, 1]^2."""
    system = ["u_xx + u_yy = p_x", "v_xx + v_yy = p_y", "u_x + v_y = 0"]
    data = draw_from_box(solutions.stokes, [_SIDE] * 2, num_points, seed, noise)
    return Problem("stokes", system, "x y", "u v p", {}, *data)


def elastodynamics_2d(num_points: int = 200, seed: int = 0, noise: float = 0.0) -> Problem:
    """A pressure pulse and a shear pulse in [-1, 1]^2 x [0, 1]."""
    system = ["u_tt = 3*u_xx + u_yy + 2*v_xy", "v_tt = v_xx + 3*v_yy + 2*u_xy"]
    data = draw_from_box(solutions.elastodynamics_2d, [_SIDE, _SIDE, (0.0, 1.0)], num_points, seed, noise)
    return Problem("elastodynamics_2d", system, "x y t", "u v", {}, *data)


def damped_oscillator(num_points: int = 10, seed: int = 0, noise: float = 0.0) -> Problem:
    """A decaying oscillation on [0, 10]."""
    data = draw_from_box(solutions.damped_oscillator, [(0.0, 10.0)], num_points, seed, noise)
    return Problem("damped_oscillator", ["u_tt + gamma*u_t + 4*u = 0"], "t", "u", {"gamma": 0.5}, *data)


def heat_with_source(num_points: int = 200, seed: int = 0, noise: float = 0.0) -> Problem:
    """Temperature u and its source f in [-2, 2] x [0, 2]. To infer the source, hide ``y[:, 1]``."""
    data = draw_from_box(solutions.heat_with_source, [(-2.0, 2.0), _TIME], num_points, seed, noise)
    return Problem("heat_with_source", ["u_t - u_xx = f"], "x t", "u f", {}, *data)
