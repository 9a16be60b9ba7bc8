"""The families that may guide the design of `fit`."""

import numpy as np
import sympy
from numpy import ndarray
from numpy.random import Generator
from sympy import Expr, cos, exp, log

from gpytorch_epgp.regions import Ball, Box

from .case import ALONE, LEARNED, ZERO, Case, Condition, Parameter, T, X, Y, Z
from .formulas import (
    PLANE_STRESS,
    TRACTIONS,
    amplitude,
    bearing,
    continued,
    cylinder_mode,
    distance,
    each_zero,
    held_circle,
    hole_conditions,
    kolosov,
    mirrored,
    offset,
    squared,
    strength,
)
from .geometry import (
    Hole,
    beyond,
    box,
    direction,
    half_sides,
    hole_radius,
    log_uniform,
    notch,
    place_holes,
    thin_hole,
)


def wells(rng: Generator, kind: str) -> Case:
    """Groundwater under rain, beside a river: Thiem's wells, their images, and Dupuit's parabola."""
    half, rain = half_sides(rng, 2), rng.uniform(1.5, 4)
    holes = place_holes(rng, half, [hole_radius(rng) for _ in range(rng.integers(2, 5))])
    places = [*(hole.hidden(rng) for hole in holes), beyond(rng, half)]
    drawdown = sum(strength(rng) / 2 * log(squared(place)) for place in places)
    inland = Y + half[1]
    head = drawdown - mirrored(drawdown, Y, -half[1]) + rain / 2 * inland * (rng.uniform(1, 3) - inland)
    return Case(
        equations=["u_xx + u_yy = -q"],
        solution={"u": head},
        params={"q": Parameter(rain, length=-2, value=1), "h": Parameter(log_uniform(rng, 0.5, 5), -1)},
        learn="q",
        whole=box(half),
        holes=[hole.shape for hole in holes],
        stated=[Condition("u", {"y": -half[1]}, "0")],
        others=[
            Condition("u_y", {"y": half[1]}),
            Condition("u_n + h*u", {"x": (-1, 1)}),
            *hole_conditions("u", holes),
        ],
    )


def wedge_electrode(rng: Generator, kind: str) -> Case:
    """The potential around a conducting wedge: its corner modes, and a line charge by conformal mapping."""
    half, (wedge, tip, ahead, angle) = half_sides(rng, 2), notch(rng, (20, 120))
    r, theta, order = distance(tip), bearing(tip, ahead) + angle, np.pi / (2 * angle)
    modes = sum(strength(rng) / n * r ** (n * order) * sympy.sin(n * order * theta) for n in (1, 2))
    # The charge is further from the tip than any corner of the box.
    reach = float(np.linalg.norm(half + abs(tip)) + rng.uniform(0.1, 0.5)) ** order
    side, mapped = rng.uniform(0.2, 0.8) * np.pi, r**order / reach
    charge, image = (log(1 + mapped**2 - 2 * mapped * cos(order * theta + each)) for each in (-side, side))
    level = strength(rng) if kind == LEARNED else 0.0
    return Case(
        equations=["u_xx + u_yy = 0"],
        solution={"u": level + modes + strength(rng) * (charge - image)},
        params={"u0": Parameter(level, value=1)},
        learn="u0",
        whole=box(half),
        holes=[wedge],
        stated=[Condition("u", "notch", "u0" if level else "0")],
        others=[Condition("u_n", "outside")],
    )


def busbar(rng: Generator, kind: str) -> Case:
    """A flat conductor and a wire over iron, in a winding that carries a current: Biot-Savart and images."""
    half, winding = half_sides(rng, 2), strength(rng)
    slot, start, end = thin_hole(rng, half)
    a, b, length = offset(start), offset(end), np.linalg.norm(end - start)
    along = (end - start) / length
    subtended = sympy.atan2(a[1] * b[0] - a[0] * b[1], a @ b, evaluate=False)
    sheet = along * subtended + np.array([-along[1], along[0]]) * (log((a @ a) / (b @ b)) / 2)
    wire = offset(beyond(rng, half))
    bx, by = sheet * (strength(rng) / length) + np.array([-wire[1], wire[0]]) * (
        strength(rng) / (wire @ wire)
    )
    return Case(
        equations=["Bx_x + By_y = 0", "By_x - Bx_y = J"],
        solution={
            "Bx": bx - mirrored(bx, Y, -half[1]) - winding * (Y + half[1]),
            "By": by + mirrored(by, Y, -half[1]),
        },
        params={"J": Parameter(winding, length=-1, value=1)},
        learn="J",
        whole=box(half),
        holes=[slot],
        stated=[Condition("Bx", {"y": -half[1]}, "0")],
        # Tangential all around the outside, which fixes the current in the slot.
        others=[
            Condition("Bx", {"y": half[1]}),
            Condition("By", {"x": (-1, 1)}),
            Condition("Bx*nx + By*ny", "slot"),
        ],
    )


def post_in_sound(rng: Generator, kind: str) -> Case:
    """Real or complex sound around a hard or a soft cylinder: the first terms of Rayleigh's series."""
    half, k, is_hard = half_sides(rng, 2), rng.uniform(2, 7), rng.random() < 0.4
    (post,) = place_holes(rng, half, [hole_radius(rng, 0.1 if is_hard else 1e-4)])
    # Without measurements an impedance keeps the box from resonating, and that makes the field complex.
    weight = amplitude if kind == ALONE or rng.random() < 0.5 else strength
    modes = [cylinder_mode(rng, post, n, k, float(not is_hard), float(is_hard)) for n in range(5)]
    return Case(
        equations=["u_xx + u_yy + k^2*u = 0"],
        solution={"u": sum(weight(rng) * mode for mode in modes)},
        params={"k": Parameter(k, -1)},
        learn="k",
        whole=box(half),
        holes=[post.shape],
        stated=[Condition("u_n" if is_hard else "u", post.name, "0")],
        others=[
            Condition("u_x - i*k*u", {"x": 1}),
            Condition("u", {"x": -1}),
            Condition("u", {"y": (-half[1], half[1])}),
        ],
    )


def loudspeakers(rng: Generator, kind: str) -> Case:
    """Balls that radiate into the open air over hard ground: monopoles inside them, and their images."""
    half, k = half_sides(rng, 3), rng.uniform(1.5, 6)
    holes = place_holes(rng, half, [hole_radius(rng) for _ in range(rng.integers(1, 3))])
    ranges = [distance(hole.hidden(rng)) for hole in (holes[0], holes[-1])]
    direct = sum(amplitude(rng) * exp(sympy.I * k * r) / r for r in ranges)
    return Case(
        equations=["u_xx + u_yy + u_zz + k^2*u = 0"],
        solution={"u": direct + mirrored(direct, Z, -half[2])},
        params={"k": Parameter(k, -1)},
        learn="k",
        whole=Box(z=(-half[2], None)),
        holes=[hole.shape for hole in holes],
        stated=[Condition("u_z", {"z": -half[2]}, "0")],
        others=hole_conditions("u", holes[:: rng.choice([-1, 1])]),
        window=box(half),
    )


def _stokeslet(force: ndarray, place: ndarray) -> ndarray:
    """The velocity, and then the pressure at unit viscosity."""
    x, r = offset(place), distance(place)
    return np.append(force * (1 / r) + x * ((force @ x) / r**3), 2 * (force @ x) / r**3)


def _past_ball(rng: Generator, ball: Hole) -> ndarray:
    """A stream, a strain and a rotation that all stop on the ball, in the form of `_stokeslet`."""
    x, r, a = offset(ball.centre), distance(ball.centre), ball.radius
    stream, gradient = direction(rng, 3), 0.4 * rng.normal(size=(3, 3))
    strain = (gradient + gradient.T) / 2 - np.trace(gradient) / 3 * np.eye(3)
    spin, along, stretch = (gradient - gradient.T) / 2, stream @ x, x @ (strain @ x)
    velocity = stream * (1 - 0.75 * a / r - 0.25 * a**3 / r**3)
    velocity += (strain @ x) * (1 - a**5 / r**5) + (spin @ x) * (1 - a**3 / r**3)
    velocity -= x * ((0.75 * a * along / r**3 + 2.5 * a**3 * stretch / r**5) * (1 - a**2 / r**2))
    return np.append(velocity, -1.5 * a * along / r**3 - 5 * a**3 * stretch / r**5)


def ball_in_flow(rng: Generator, kind: str) -> Case:
    """Creeping flow past a fixed ball, after Stokes and Einstein; or around a towed one, by Stokeslets."""
    half, viscosity = half_sides(rng, 3), log_uniform(rng, 1e-2, 1e2)
    is_fixed = kind == ZERO or rng.random() < 0.5
    (ball,) = place_holes(rng, half, [hole_radius(rng, 0.1 if is_fixed else 1e-4)])
    if is_fixed:
        u, v, w, p = _past_ball(rng, ball)
    else:
        towed = _stokeslet(0.5 * direction(rng, 3), ball.hidden(rng))
        u, v, w, p = towed + _stokeslet(direction(rng, 3), beyond(rng, half))
    return Case(
        equations=[*(f"mu*Δ{f} = p_{c}" for f, c in zip("uvw", "xyz", strict=True)), "u_x + v_y + w_z = 0"],
        solution={"u": u, "v": v, "w": w, "p": viscosity * (p + strength(rng))},
        params={"mu": Parameter(viscosity, 1)},  # A length, since all fields share one unit.
        learn="mu",
        whole=box(half),
        holes=[ball.shape],
        stated=each_zero("uvw", ball.name) if is_fixed else [],
        others=[
            *(Condition(field, "outside" if is_fixed else "boundary") for field in "uvw"),
            Condition("p", dict(zip("xyz", half, strict=True))),
        ],
        # Only the pressure tells the viscosity.
        outputs=None if kind in (LEARNED, ALONE) or rng.random() < 0.5 else ["u", "v", "w"],
    )


def holed_sheet(rng: Generator, kind: str) -> Case:
    """A stretched and bent sheet with Kirsch's free hole or a loaded pin, by Muskhelishvili's potentials."""
    half, nu, is_free = half_sides(rng, 2), rng.uniform(0.15, 0.25), rng.random() < 0.5
    (hole,) = place_holes(rng, half, [hole_radius(rng, 0.1 if is_free else 1e-4)])
    kappa, a = (3 - nu) / (1 + nu), hole.radius
    phi = [(1, amplitude(rng) / 2), (-1, amplitude(rng) * a**2), (2, amplitude(rng) / 3)]
    shifts = kolosov(kappa, phi, continued(phi, a, -1 if is_free else kappa), hole.centre)
    u, v = shifts if is_free else shifts + held_circle(kappa, amplitude(rng) / 3, hole)
    return Case(
        equations=PLANE_STRESS,
        solution={"u": u, "v": v},
        params={"nu": Parameter(nu)},
        learn="nu",
        whole=box(half),
        holes=[hole.shape],
        stated=each_zero(TRACTIONS if is_free else "uv", hole.name),
        others=[
            *(Condition(field, {"y": (-half[1], half[1])}) for field in "uv"),
            *(Condition(operator, {"x": (-1, 1)}) for operator in ("u", "u_y + v_x")),
        ],
    )


def bolted_plate(rng: Generator, kind: str) -> Case:
    """A clamped round plate under pressure, with loads on bolts: Michell's Green's function."""
    holes = place_holes(rng, np.ones(2), [hole_radius(rng) for _ in range(rng.integers(1, 4))], is_round=True)
    pressure, inward = 30 * strength(rng), 1 - X**2 - Y**2
    deflection = pressure / 64 * inward**2
    for place in (hole.hidden(rng) for hole in holes):
        gap, margin = squared(place), 1 - place @ place
        green = gap * log(gap / (gap + margin * inward)) + margin * inward
        deflection += strength(rng) / margin * green
    return Case(
        equations=["w_xxxx + 2*w_xxyy + w_yyyy = q"],
        solution={"w": deflection},
        params={"q": Parameter(pressure, length=-4, value=1)},
        learn="q",
        whole=Ball(x=0, y=0, radius=1),
        holes=[hole.shape for hole in holes],
        stated=each_zero(["w", "w_n"], "outside"),
        others=[Condition("w", "holes"), Condition("w_n", "holes")],
    )


def _released(place: ndarray, kappa: float) -> Expr:
    """Heat released on a line at t = 0. The floor on its age keeps the formula finite at the start."""
    age = sympy.Function("max")(T, 1e-9)
    return exp(-squared(place) / (4 * kappa * age)) / age


def pipe_in_slab(rng: Generator, kind: str) -> Case:
    """Heat around a pipe: Bessel modes that it cools by Newton's law, or Kelvin's pulses in a cold slab."""
    half, kappa, is_cold = half_sides(rng, 2), log_uniform(rng, 0.04, 0.15), rng.random() < 0.35
    learn = "h" if kind == LEARNED and not is_cold and rng.random() < 0.5 else "kappa"
    (pipe,) = place_holes(rng, half, [hole_radius(rng, 0.2 if is_cold else 0.1 if learn == "h" else 1e-4)])
    biot = log_uniform(rng, 0.3, 3)
    if is_cold:
        u = _released(pipe.hidden(rng, 0.3), kappa) + 3 * strength(rng) * _released(beyond(rng, half), kappa)
        stated = [Condition("u", {"t": 0}, "0")]
        others = [Condition("u", pipe.name), Condition("u_n", "outside")]
    else:
        steady = log(squared(pipe.centre) / pipe.radius**2) / 2 + 1 / biot
        u = 0.2 * strength(rng) * steady
        for order, k in zip((0, 0, 1, 2), rng.uniform(1.5, 5, 4), strict=True):
            mode = cylinder_mode(rng, pipe, order, k, biot / pipe.radius, 1)
            u += strength(rng) * mode * exp(-kappa * k**2 * T)
        stated = [Condition("u_n + h*u", pipe.name, "0")]
        others = [Condition("u", {"t": 0}), Condition("u", "outside")]
    return Case(
        equations=["u_t = kappa*(u_xx + u_yy)"],
        solution={"u": u},
        params={"kappa": Parameter(kappa, length=2, time=-1), "h": Parameter(biot / pipe.radius, -1)},
        learn=learn,
        whole=box(half, t=(0, 1)),
        holes=[pipe.shape],
        stated=stated,
        others=others,
    )


def leaking_tanks(rng: Generator, kind: str) -> Case:
    """A decaying solute that drifts over a sealed floor: Wilson's moving point sources, and their images."""
    half, wind = half_sides(rng, 3), rng.uniform(1, 5) * direction(rng, 2)
    decay = log_uniform(rng, 0.3, 3)
    k = np.sqrt(wind @ wind / 4 + decay)
    holes = place_holes(rng, half, [hole_radius(rng) for _ in range(rng.integers(1, 3))])
    places = [*(hole.hidden(rng) for hole in holes), beyond(rng, half)]
    plumes = [exp(wind @ offset(place)[:2] / 2 - k * distance(place)) / distance(place) for place in places]
    direct = sum(abs(strength(rng)) * plume for plume in plumes)
    speeds = {name: Parameter(speed, 1, -1) for name, speed in zip(("vx", "vy"), wind, strict=True)}
    return Case(
        equations=["vx*c_x + vy*c_y = D*(c_xx + c_yy + c_zz) - decay*c"],
        solution={"c": direct + mirrored(direct, Z, -half[2])},
        params=speeds | {"D": Parameter(1, 2, -1), "decay": Parameter(decay, time=-1)},
        learn="D",
        whole=box(half),
        holes=[hole.shape for hole in holes],
        stated=[Condition("c_z", {"z": -half[2]}, "0")],
        others=[
            Condition("c", {"x": (-1, 1)}),
            Condition("c", {"y": (-half[1], half[1])}),
            Condition("c_z", {"z": half[2]}),
            Condition("c", "holes"),
        ],
    )


TUNING = (
    wells,
    wedge_electrode,
    busbar,
    post_in_sound,
    loudspeakers,
    ball_in_flow,
    holed_sheet,
    bolted_plate,
    pipe_in_slab,
    leaking_tanks,
)
