"""Materials, point sources, slits, radial equations and sudden diffusion that are run only to report."""

import numpy as np
import sympy
from numpy import ndarray
from numpy.random import Generator
from sympy import Expr, cos, cosh, erfc, exp, sin, sinh, sqrt

from gpytorch_epgp.regions import Ball, Box, Slit

from .case import ALONE, LEARNED, Case, Condition, Material, Parameter, Place, R, X, Y, Z
from .formulas import (
    PLANE_STRESS,
    TRACTIONS,
    age,
    amplitude,
    distance,
    each_zero,
    focal_root,
    mirrored,
    offset,
    strength,
    times,
    turned,
)
from .geometry import beyond, box, direction, half_sides, heading, log_uniform, place_holes


def _onward(start: float, value: float, slope: float, square: float) -> Expr:
    """The solution of f'' + square*f = 0 in y, with this value and slope at `start`."""
    k, (even, odd) = np.sqrt(abs(square)), (cos, sin) if square > 0 else (cosh, sinh)
    return value * even(k * (Y - start)) + slope / k * odd(k * (Y - start))


def _through_layers(levels: list[float], squares: list[float], densities: list[float]) -> list[Expr]:
    """A profile in each layer, from a hard floor upward. The largest of its values at `levels` is 1."""
    value, flux, size, profiles = 1.0, 0.0, 1.0, []
    for start, end, square, density in zip(levels, levels[1:], squares, densities, strict=False):
        profiles.append(_onward(start, value, density * flux, square))
        value, flux = float(profiles[-1].subs(Y, end)), float(profiles[-1].diff(Y).subs(Y, end)) / density
        size = max(size, abs(value))
    return [profile / size for profile in profiles]


def layered_duct(rng: Generator, kind: str) -> Case:
    """Real or complex sound in a hard duct, across a layer of another fluid: modes by transfer matrices."""
    half, k = half_sides(rng, 2), rng.uniform(2, 5)
    density, speed = log_uniform(rng, 1.5, 8) ** float(rng.choice([-1, 1])), log_uniform(rng, 0.6, 1.8)
    bottom = half[1] * rng.uniform(-0.6, 0)
    top = bottom + half[1] * rng.uniform(0.3, 0.7)
    # Without measurements an impedance keeps the duct from resonating, and that makes the field complex.
    weight = amplitude if kind == ALONE or rng.random() < 0.5 else strength
    fields = np.zeros(3, dtype=object)
    for across in np.arange(4) * np.pi / 2:
        squares = [(k / each) ** 2 - across**2 for each in (1, speed, 1)]
        profiles = _through_layers([-half[1], bottom, top, half[1]], squares, [1, density, 1])
        fields += np.array(profiles) * (weight(rng) * cos(across * (X + 1)))
    below, inside, above = fields
    own = {"rho": Parameter(density), "K": Parameter(density * speed**2)}
    return Case(
        equations=["div(grad(p)/rho) + k^2*p/K = 0"],
        solution={"p": above},
        params={"k": Parameter(k, -1), "rho": Parameter(1), "K": Parameter(1)},
        learn=str(rng.choice(["layer.rho", "layer.K"])),
        whole=box(half),
        holes=[],
        stated=[Condition("p_x", {"x": (-1, 1)}, "0"), Condition("p_y", {"y": -half[1]}, "0")],
        others=[Condition("p_y - i*k*p", {"y": half[1]})],
        materials=[
            Material(Box(y=(None, bottom)), {}, {"p": below}),
            Material(Box(y=(bottom, top), name="layer"), own, {"p": inside}),
        ],
    )


def chimney(rng: Generator, kind: str) -> Case:
    """A steady plume in the wind over sealed ground, and one from further off: Roberts's solution."""
    half, spread = half_sides(rng, 3), log_uniform(rng, 0.1, 10)
    drift, place = rng.uniform(1, 4) * direction(rng, 2), rng.uniform(-0.6, 0.6, 3) * half

    def plume(source: ndarray) -> Expr:
        r = distance(source)
        return exp((drift @ offset(source)[:2] - np.linalg.norm(drift) * r) / 2) / r

    size = abs(strength(rng))
    direct = size * plume(place) + abs(strength(rng)) * plume(beyond(rng, half))
    winds = {name: Parameter(spread * each, 1, -1) for name, each in zip(("vx", "vy"), drift, strict=True)}
    places = {name: Place(at, coord) for name, at, coord in zip("abh", place, "xyz", strict=True)}
    return Case(
        equations=["vx*c_x + vy*c_y = D*Δc + Q*delta(x - a, y - b, z - h)"],
        solution={"c": direct + mirrored(direct, Z, -half[2])},
        params={"D": Parameter(spread, 2, -1), "Q": Parameter(4 * np.pi * spread * size, 3, -1, 1)}
        | winds
        | places,
        learn=str(rng.choice(["Q", "Q h", "Q a b"])),
        whole=box(half),
        holes=[],
        stated=[Condition("c_z", {"z": -half[2]}, "0")],
        others=[
            Condition("c", {"x": (-1, 1)}),
            Condition("c", {"y": (-half[1], half[1])}),
            Condition("c", {"z": half[2]}),
        ],
    )


def cracked_sheet(rng: Generator, kind: str) -> Case:
    """A sheet with Griffith's free crack, opened and sheared: Muskhelishvili's potentials φ and ω."""
    half, nu, ahead = half_sides(rng, 2), rng.uniform(0.15, 0.25), rng.uniform(0, np.pi)
    (around,) = place_holes(rng, half, [rng.uniform(0.15, 0.55)])
    kappa, flip, z = (3 - nu) / (1 + nu), np.array([1, -1]), turned(around.centre, ahead)
    root, inverse = (focal_root(around.centre, ahead, around.radius, power) for power in (1, -1))
    load, stretch, bend = (np.array([each.real, each.imag]) / 2 for each in map(amplitude, [rng] * 3))

    def smooth(at: ndarray) -> ndarray:
        return times(at, stretch + times(bend / 2, at))

    # The faces are free since the root changes its sign across the crack, and `smooth` cancels.
    phi, omega = times(load, root) + smooth(z), times(load, flip * root) - smooth(flip * z)
    slope = times(times(load, z), inverse) + stretch + times(bend, z)
    u, v = times(kappa * phi - omega - times(np.array([0, 2 * z[1]]), flip * slope), heading(ahead))
    ends = [around.centre + sign * around.radius * heading(ahead) for sign in (-1, 1)]
    return Case(
        equations=PLANE_STRESS,
        solution={"u": u, "v": v},
        params={"nu": Parameter(nu)},
        learn="nu",
        whole=box(half),
        holes=[Slit(ends, name="crack")],
        stated=each_zero(TRACTIONS, "crack"),
        others=[Condition(field, "outside") for field in "uv"],
    )


def heated_billet(rng: Generator, kind: str) -> Case:
    """A heated cylinder on a cold floor, often with a cavity on its axis: Bessel modes and a source."""
    side, heating = rng.uniform(0.65, 1), rng.uniform(1.5, 4)
    height, radius, centre = Z + side, rng.uniform(0.1, 0.3), rng.uniform(-0.25, 0.25)
    u = heating / 2 * height * (rng.uniform(1, 3) - height)
    for k in rng.uniform(1, 5, 2):
        u += strength(rng) * sympy.besselj(0, k * R) * sinh(k * height) / np.sinh(2 * k * side)
    holes = [Ball(r=0, z=centre, radius=radius, name="cavity")] if rng.random() < 0.6 else []
    hidden = centre + radius * rng.uniform(-0.5, 0.5) if holes else side + rng.uniform(0.2, 0.6)
    source = strength(rng) / 2 / sqrt(R**2 + (Z - hidden) ** 2)
    return Case(
        equations=["u_rr + u_r/r + u_zz = -q"],
        solution={"u": u + source - mirrored(source, Z, -side)},
        params={"q": Parameter(heating, length=-2, value=1), "h": Parameter(log_uniform(rng, 0.5, 5), -1)},
        learn="q",
        whole=Box(r=(0, 1), z=(-side, side)),
        holes=holes,
        stated=[Condition("u", {"z": -side}, "0")],
        others=[
            Condition("u_r + h*u", {"r": 1}),
            Condition("u_z", {"z": side}),
            *(Condition("u", "cavity") for _ in holes),
        ],
    )


def tracer_column(rng: Generator, kind: str) -> Case:
    """A decaying tracer that suddenly enters a clean column, long or cut off: after Ogata and Banks."""
    speed, spread, decay = rng.uniform(0.8, 2), log_uniform(rng, 0.08, 0.6), log_uniform(rng, 0.1, 1.5)
    level, depth, front = abs(strength(rng)), X + 1, np.sqrt(speed**2 + 4 * decay * spread)
    c = sum(
        exp((speed + w) * depth / (2 * spread)) * erfc((depth + w * age()) / (2 * sqrt(spread * age())))
        for w in (-front, front)
    )
    is_long, window = rng.random() < 0.5, Box(x=(-1, 1), t=(0, 1))
    clean, inlet = Condition("c", {"t": 0}, "0"), Condition("c", {"x": -1}, "c0")
    return Case(
        equations=["c_t + v*c_x = D*c_xx - decay*c"],
        solution={"c": level / 2 * c},
        params={
            "v": Parameter(speed, 1, -1),
            "D": Parameter(spread, 2, -1),
            "decay": Parameter(decay, time=-1),
            "c0": Parameter(level, value=1),
        },
        learn=str(rng.choice(["D", "v"])),
        whole=Box(x=(-1, None), t=(0, 1)) if is_long else window,
        holes=[],
        stated=[clean, inlet] if kind == LEARNED else [clean],
        others=[inlet] if is_long else [inlet, Condition("c", {"x": 1})],
        window=window if is_long else None,
    )


UNSEEN_PIECES = (layered_duct, chimney, cracked_sheet, heated_billet, tracer_column)
