"""The families that are run only to report. Nothing in `fit` may be tuned on them."""

import numpy as np
import sympy
from numpy import ndarray
from numpy.random import Generator
from scipy import optimize
from sympy import Expr, besselj, bessely, cos, exp, log

from gpytorch_epgp.regions import Ball, Box, Polygon

from .case import ALONE, LEARNED, ZERO, Case, Condition, Parameter, T, X, Y, Z
from .formulas import (
    PLANE_STRESS,
    TRACTIONS,
    amplitude,
    bearing,
    continued,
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
    box,
    direction,
    half_sides,
    heading,
    hole_radius,
    log_uniform,
    notch,
    place_holes,
    thin_hole,
)


def charged_balls(rng: Generator, kind: str) -> Case:
    """Charged balls beside a conducting one in open space: Coulomb's law and Kelvin's images."""
    half, level = half_sides(rng, 3), 2 * strength(rng) if kind == LEARNED else 0.0
    radii = [hole_radius(rng, 0.1), *(hole_radius(rng) for _ in range(rng.integers(1, 4)))]
    conductor, *charged = holes = place_holes(rng, half, radii)
    potential = level * conductor.radius / distance(conductor.centre)
    for place in (hole.hidden(rng) for hole in charged):
        ratio = conductor.radius / np.linalg.norm(place - conductor.centre)
        image = conductor.centre + ratio**2 * (place - conductor.centre)
        potential += strength(rng) * (1 / distance(place) - ratio / distance(image))
    return Case(
        equations=["u_xx + u_yy + u_zz = 0"],
        solution={"u": potential},
        params={"u0": Parameter(level, value=1)},
        learn="u0",
        whole=Box(),
        holes=[hole.shape for hole in holes],
        stated=[Condition("u", conductor.name, "u0" if level else "0")],
        others=hole_conditions("u", charged),
        window=box(half),
    )


def slotted_disc(rng: Generator, kind: str) -> Case:
    """A heated disc with a cold rim and a flat heater: elliptic harmonics, and their inversion in the rim."""
    slot, start, end = thin_hole(rng, np.ones(2), is_round=True)
    span, heating, flux = np.linalg.norm(end - start), 3 * strength(rng), strength(rng)
    cosh, cosine = (distance(start) + distance(end)) / span, (distance(start) - distance(end)) / span
    growth = cosh + sympy.sqrt(cosh**2 - 1)
    direct = flux * log(growth) + strength(rng) * cosine / growth
    radial = X**2 + Y**2
    # The last term removes the source that the inversion puts at the centre.
    image = direct.xreplace({X: X / radial, Y: Y / radial}) + flux / 2 * log(radial)
    return Case(
        equations=["u_xx + u_yy = -q"],
        solution={"u": direct - image + heating / 4 * (1 - radial)},
        params={"q": Parameter(heating, length=-2, value=1)},
        learn="q",
        whole=Ball(x=0, y=0, radius=1),
        holes=[slot],
        stated=[Condition("u", "outside", "0")],
        others=[Condition("u", "slot")],
    )


def wedge_in_sound(rng: Generator, kind: str) -> Case:
    """Real or complex sound in a round room with a hard wedge: Macdonald's modes of fractional order."""
    (wedge, tip, ahead, angle), k = notch(rng, (20, 120)), rng.uniform(2, 7)
    # Without measurements an impedance keeps the room from resonating, and that makes the field complex.
    weight = amplitude if kind == ALONE or rng.random() < 0.5 else strength
    orders = np.pi / (2 * angle) * np.array([0, 1, 2, rng.integers(3, 7)])
    modes = [besselj(n, k * distance(tip)) * cos(n * (bearing(tip, ahead) + angle)) for n in orders]
    return Case(
        equations=["u_xx + u_yy + k^2*u = 0"],
        solution={"u": sum(weight(rng) * mode for mode in modes)},
        params={"k": Parameter(k, -1)},
        learn="k",
        whole=Ball(x=0, y=0, radius=1),
        holes=[wedge],
        stated=[Condition("u_n", "notch", "0")],
        others=[Condition("u_n - i*k*u", "outside")],
    )


def submerged_pipes(rng: Generator, kind: str) -> Case:
    """Pipes that radiate under the sea's surface: Hankel's multipoles, and their images in Lloyd's mirror."""
    half, k = half_sides(rng, 2), rng.uniform(2, 8)
    holes = place_holes(rng, half, [hole_radius(rng), hole_radius(rng)])

    def hankel(order: int, place: ndarray) -> Expr:
        return besselj(order, k * distance(place)) + sympy.I * bessely(order, k * distance(place))

    first = holes[0]
    swaying = (direction(rng, 2) @ offset(first.centre)) / distance(first.centre) * hankel(1, first.centre)
    direct = sum(amplitude(rng) * hankel(0, hole.hidden(rng)) for hole in holes)
    direct += amplitude(rng) * k * first.radius * swaying
    return Case(
        equations=["u_xx + u_yy + k^2*u = 0"],
        solution={"u": direct - mirrored(direct, Y, half[1])},
        params={"k": Parameter(k, -1)},
        learn="k",
        whole=Box(y=(None, half[1])),
        holes=[hole.shape for hole in holes],
        stated=[Condition("u", {"y": half[1]}, "0")],
        others=hole_conditions("u", holes),
        window=box(half),
    )


def fibre_in_flow(rng: Generator, kind: str) -> Case:
    """Creeping flow past a fibre in a polygonal cell: Goursat's functions, continued across the circle."""
    sides, viscosity = rng.integers(5, 8), log_uniform(rng, 1e-2, 1e2)
    turns = 2 * np.pi * (np.arange(sides) + rng.random()) / sides
    (fibre,) = place_holes(rng, np.full(2, 0.8), [hole_radius(rng)], is_round=True)
    a, drag = fibre.radius, amplitude(rng) / 3
    phi = [(1, amplitude(rng) / 2), (-1, amplitude(rng) * a**2), (2, amplitude(rng) / 2)]
    u, v = kolosov(1, phi, continued(phi, a, 1), fibre.centre) + held_circle(1, drag, fibre)
    r, theta = distance(fibre.centre), bearing(fibre.centre)
    slope = [(-1, drag), *((power - 1, power * weight) for power, weight in phi)]
    pressure = -4 * viscosity * sum(abs(c) * r**n * cos(n * theta + np.angle(c)) for n, c in slope)
    return Case(
        equations=["mu*Δu = p_x", "mu*Δv = p_y", "u_x + v_y = 0"],
        solution={"u": u, "v": v, "p": pressure},
        params={"mu": Parameter(viscosity, 1)},  # A length, since all fields share one unit.
        learn="mu",
        whole=Polygon([heading(turn) for turn in turns]),
        holes=[fibre.shape],
        stated=each_zero("uv", fibre.name),
        others=[
            *(Condition(field, "outside") for field in "uv"),
            Condition("p", dict(zip("xy", heading(turns[0]), strict=True))),
        ],
        # Only the pressure tells the viscosity.
        outputs=None if kind in (LEARNED, ALONE) or rng.random() < 0.5 else ["u", "v"],
    )


def _williams_powers(angle: float, sign: int) -> list[float]:
    """The two lowest real powers of the opening (`sign` 1) or the sliding modes. Rotation is one of those."""

    def determinant(power: ndarray) -> ndarray:
        return np.sin(2 * power * angle) + sign * power * np.sin(2 * angle)

    grid = np.linspace(0.41, 2.5, 400)
    changes = np.flatnonzero(np.diff(np.sign(determinant(grid))))
    return [optimize.brentq(determinant, grid[k], grid[k + 1], xtol=1e-15) for k in changes[:2]]


def notched_sheet(rng: Generator, kind: str) -> Case:
    """A sheet with a sharp free notch: Williams's opening and sliding modes, of finite energy."""
    half, nu = half_sides(rng, 2), rng.uniform(0.15, 0.25)
    wedge, tip, ahead, angle = notch(rng, (10, 44))  # Wider notches have complex powers.
    phi = [(power, strength(rng)) for power in _williams_powers(angle, 1)]
    phi += [(power, 1j * strength(rng)) for power in _williams_powers(angle, -1)]
    psi = [(n, -np.conj(c * np.exp(2j * n * angle)) - n * c * np.exp(-2j * angle)) for n, c in phi]
    u, v = kolosov((3 - nu) / (1 + nu), phi, psi, tip, ahead) + rng.normal(size=2)
    return Case(
        equations=PLANE_STRESS,
        solution={"u": u, "v": v},
        params={"nu": Parameter(nu)},
        learn="nu",
        whole=box(half),
        holes=[wedge],
        stated=each_zero(TRACTIONS, "notch"),
        others=[Condition(field, "outside") for field in "uv"],
    )


def slab_on_column(rng: Generator, kind: str) -> Case:
    """A loaded slab that is clamped to a column: the terms of Michell's solution."""
    half, load = half_sides(rng, 2), 15 * strength(rng)
    (column,) = place_holes(rng, half, [hole_radius(rng)])
    a, r, theta = column.radius, distance(column.centre), bearing(column.centre)
    ring, spread = r**2 - a**2, log(r**2 / a**2) / 2
    # The logarithms grow as the column shrinks, and would hide the load.
    level = 1 / (1 - np.log(a))
    deflection = load / 64 * ring**2 + 2 * level * strength(rng) * (r**2 * spread - ring / 2)
    radials = [
        (1, level * (r * spread - ring / (2 * r))),
        (1, 0.3 * ring**2 / r),
        (2, 0.5 * ring**2 / r**2),
        (3, 0.2 * (r**3 - 3 * a**4 / r + 2 * a**6 / r**3)),
    ]
    deflection += sum(strength(rng) * each * cos(n * theta + rng.uniform(0, np.pi)) for n, each in radials)
    return Case(
        equations=["w_xxxx + 2*w_xxyy + w_yyyy = q"],
        solution={"w": deflection},
        params={"q": Parameter(load, length=-4, value=1)},
        learn="q",
        whole=box(half),
        holes=[column.shape],
        stated=each_zero(["w", "w_n"], column.name),
        others=[
            Condition("w", "outside"),
            Condition("w_x", {"x": (-1, 1)}),
            Condition("w_y", {"y": (-half[1], half[1])}),
        ],
    )


def magnets_over_iron(rng: Generator, kind: str) -> Case:
    """Magnets above an iron floor: dipoles off the centres of balls, and their images."""
    half, level = half_sides(rng, 3), strength(rng) if kind == LEARNED else 0.0
    holes = place_holes(rng, half, [hole_radius(rng, 0.2) for _ in range(rng.integers(1, 3))])
    field = np.array([level, 0, 0.3 * strength(rng)], dtype=object)
    for hole in holes:
        place, moment = hole.hidden(rng, 0.3), 0.2 * strength(rng) * direction(rng, 3)
        x, r = offset(place), distance(place)
        dipole = x * (3 * (moment @ x) / r**5) - moment * r**-3
        field += dipole + np.array([mirrored(each, Z, -half[2]) for each in dipole]) * [-1, -1, 1]
    floor = {"z": -half[2]}
    return Case(
        equations=["Bx_x + By_y + Bz_z = 0", "Bz_y = By_z", "Bx_z = Bz_x", "By_x = Bx_y"],
        solution=dict(zip(("Bx", "By", "Bz"), field, strict=True)),
        params={"b0": Parameter(level, value=1)},
        learn="b0",
        whole=box(half),
        holes=[hole.shape for hole in holes],
        stated=[Condition("Bx", floor, "b0" if level else "0"), Condition("By", floor, "0")],
        others=[
            Condition("Bx", {"x": (-1, 1)}),
            Condition("By", {"y": (-half[1], half[1])}),
            Condition("Bz", {"z": half[2]}),
            Condition("Bx*nx + By*ny + Bz*nz", "holes"),
        ],
        outputs=None if kind == ALONE or rng.random() < 0.7 else ["Bx", "Bz"],
    )


def boreholes(rng: Generator, kind: str) -> Case:
    """Boreholes by an insulated wall: line sources that fade or ramp up, an old plume, and their images."""
    half, kappa = half_sides(rng, 2), log_uniform(rng, 0.04, 0.15)
    holes = place_holes(rng, half, [hole_radius(rng) for _ in range(rng.integers(2, 4))])
    ramp, k = squared(holes[0].hidden(rng)), rng.uniform(1.5, 4, len(holes) - 1)
    direct = kappa * strength(rng) * (4 * T * log(ramp) + ramp * (log(ramp) - 2) / kappa)
    for hole, each in zip(holes[1:], k, strict=True):
        direct += strength(rng) * bessely(0, each * distance(hole.hidden(rng))) * exp(-kappa * each**2 * T)
    age = T + rng.uniform(0.3, 1)
    direct += 0.5 * strength(rng) * exp(-squared(rng.uniform(-half, half)) / (4 * kappa * age)) / age
    return Case(
        equations=["u_t = kappa*(u_xx + u_yy)"],
        solution={"u": direct + mirrored(direct, Y, -half[1])},
        params={"kappa": Parameter(kappa, length=2, time=-1), "h": Parameter(log_uniform(rng, 0.5, 5), -1)},
        learn="kappa",
        whole=box(half, t=(0, 1)),
        holes=[hole.shape for hole in holes],
        stated=[Condition("u_y", {"y": -half[1]}, "0")],
        others=[
            Condition("u", {"t": 0}),
            Condition("u", {"x": (-1, 1)}),
            Condition("u_y + h*u", {"y": half[1]}),
            Condition("u", "holes"),
        ],
    )


def _reactive_mode(order: int, k: float, radius: float, rate: float, r: Expr) -> Expr:
    """The factor of a solid harmonic in a screened field with u_r = rate*u at `radius`. It is 1 at r = 1."""
    s = sympy.Dummy()
    pair = [exp(k * s) / s, exp(-k * s) / s]
    for _ in range(order):
        pair = [sympy.factor_terms(each.diff(s) / s) for each in pair]
    growing, fading = ((each.diff(s) + (order / s - rate) * each).subs(s, radius) for each in pair)
    mode = pair[0] - growing / fading * pair[1]
    return (mode / mode.subs(s, 1)).xreplace({s: r})


def bead_in_vessel(rng: Generator, kind: str) -> Case:
    """A screened field in a round vessel: spherical modes on a reactive bead, or Yukawa's sources."""
    k, is_reactive = log_uniform(rng, 0.7, 4), kind == ZERO or rng.random() < 0.5
    radii = [hole_radius(rng, 0.12)] if is_reactive else [hole_radius(rng) for _ in range(rng.integers(1, 4))]
    bead, *_ = holes = place_holes(rng, np.ones(3), radii, is_round=True)
    rate = log_uniform(rng, 0.5, 5) / bead.radius
    if is_reactive:
        first, second, third = (offset(bead.centre) @ direction(rng, 3) for _ in range(3))
        product = second * third
        trace = sum(second.diff(coord) * third.diff(coord) for coord in (X, Y, Z))
        harmonics = [1, first, product - trace / 3 * squared(bead.centre)]
        modes = [_reactive_mode(n, k, bead.radius, rate, distance(bead.centre)) for n in range(3)]
        u = sum(strength(rng) * mode * harmonic for mode, harmonic in zip(modes, harmonics, strict=True))
    else:
        places = [*(hole.hidden(rng) for hole in holes), rng.uniform(1.2, 1.6) * direction(rng, 3)]
        u = sum(strength(rng) * exp(-k * distance(place)) / distance(place) for place in places)
    return Case(
        equations=["ell^2*(u_xx + u_yy + u_zz) = u"],
        solution={"u": u},
        params={"ell": Parameter(1 / k, 1), "h": Parameter(rate, -1)},
        learn="h" if is_reactive and k < 2 else "ell",  # Strong screening hides the bead's surface.
        whole=Ball(x=0, y=0, z=0, radius=1),
        holes=[hole.shape for hole in holes],
        stated=[Condition("u_n + h*u", bead.name, "0")] if is_reactive else [],
        others=[Condition("u", "outside")]
        if is_reactive
        else [Condition("u_n", "outside"), Condition("u", "holes")],
    )


UNSEEN = (
    charged_balls,
    slotted_disc,
    wedge_in_sound,
    submerged_pipes,
    fibre_in_flow,
    notched_sheet,
    slab_on_column,
    magnets_over_iron,
    boreholes,
    bead_in_vessel,
)
