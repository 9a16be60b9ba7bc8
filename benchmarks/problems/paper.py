"""The experiments of Härkönen, Lange-Hegermann and Raiță (ICML 2023), with exact solutions as the truth.

Training points are distinct points of the paper's grid. As in the paper, the test set is the whole grid.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from . import equations, solutions
from .problem import Problem, axis, cell_centres, draw_from_rows, grid


def _on_grid(solution: Callable[..., Tensor], *axes: Tensor) -> tuple[Tensor, Tensor]:
    last = len(axes) - 1
    values = solution(*(a.reshape([1] * i + [-1] + [1] * (last - i)) for i, a in enumerate(axes)))
    return grid(*axes), values.flatten(0, last)


def maxwell_plane_waves(num_points: int = 100, seed: int = 0, noise: float = 0.0) -> Problem:
    """Five plane waves on the 11^4 grid over [-1, 1]^3 x [0, 2]."""
    test = _on_grid(solutions.maxwell_plane_waves, *[axis(-1, 1, 11)] * 3, axis(0, 2, 11))
    train = draw_from_rows(*test, num_points, seed, noise)
    system = list(equations.MAXWELL)
    return Problem("maxwell_plane_waves", system, "x y z t", equations.MAXWELL_FIELDS, {}, *train, *test)


def wave_table(num_points: int = 128, seed: int = 0, noise: float = 0.0, *, speed: float = 1.0) -> Problem:
    """A bump released between Neumann walls, on the 64 x 64 x 31 grid over [-1, 1]^2 x [0, 3].

    The paper's text says Dirichlet walls, but its table was computed with Neumann walls.
    """
    side = cell_centres(-1, 1, 64)
    test = _on_grid(partial(solutions.wave_table, speed=speed), side, side, axis(0, 3, 31))
    train = draw_from_rows(*test, num_points, seed, noise)
    return Problem("wave_table", [equations.wave(2)], "x y t", "u", {"c": speed}, *train, *test)


def membrane(num_points: int = 3 * 21**2, seed: int = 0, noise: float = 0.0) -> Problem:
    """A clamped membrane on the 21^3 grid over [0, 1]^3, observed at t = 0, 0.05 and 0.1."""
    x, y = _on_grid(solutions.membrane, *[axis(0, 1, 21)] * 3)
    early = x[:, -1] < 0.125
    train = draw_from_rows(x[early], y[early], num_points, seed, noise, reference=y)
    return Problem("membrane", [equations.wave(2)], "x y t", "u", {"c": 1.0}, *train, x, y)


def heat_1d(num_points: int = 64, seed: int = 0, noise: float = 0.0, *, initial: bool = False) -> Problem:
    """Heat on the 101 x 51 grid over [-5, 5] x [0, 5], observed anywhere or, if ``initial``, at t = 0."""
    x, y = _on_grid(solutions.heat_1d, axis(-5, 5, 101), axis(0, 5, 51))
    allowed = x[:, -1] == 0 if initial else slice(None)
    train = draw_from_rows(x[allowed], y[allowed], num_points, seed, noise, reference=y)
    name = "heat_1d_initial" if initial else "heat_1d_scattered"
    return Problem(name, ["u_t = u_xx"], "x t", "u", {}, *train, x, y)


def heat_face(num_points: int = 101**2, seed: int = 0, noise: float = 0.0) -> Problem:
    """A face of zeros and ones at t = 0 on the 101 x 101 grid over [-5, 5]^2, tested at four later times.

    The paper gives neither its pixels nor a truth, so the face and the times are our own.
    """
    side = axis(-5, 5, 101)
    train = draw_from_rows(
        grid(side, side, side.new_zeros(1)), solutions.face_pixels().flatten(), num_points, seed, noise
    )
    times = torch.tensor([0.02, 0.05, 0.2, 0.5], dtype=torch.float64)
    test = _on_grid(solutions.heat_face, side, side, times)
    return Problem("heat_face", ["u_t = u_xx + u_yy"], "x y t", "u", {}, *train, *test)


def laplace(num_points: int = 50, seed: int = 0, noise: float = 0.0) -> Problem:
    """Sinusoidal wall values, on 64 x 64 cell centres over [0, 2 pi]^2."""
    test = _on_grid(solutions.laplace, *[cell_centres(0, 2 * math.pi, 64)] * 2)
    train = draw_from_rows(*test, num_points, seed, noise)
    return Problem("laplace", ["u_xx + u_yy = 0"], "x y", "u", {}, *train, *test)
