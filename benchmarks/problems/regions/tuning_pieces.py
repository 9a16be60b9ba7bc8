"""Materials, point sources, slits, radial equations and sudden diffusion that may guide `fit`."""

import numpy as np
import sympy
from numpy import ndarray
from numpy.random import Generator
from scipy import optimize, special
from sympy import Expr, cos, erfc, exp, log, sin, sqrt

from gpytorch_epgp.regions import Box, Ellipse, Slit

from .case import LEARNED, ZERO, Case, Condition, Material, Parameter, Place, R, T, X, Y
from .formulas import age, bearing, distance, focal_root, mirrored, squared, strength, times, turned
from .geometry import Hole, beyond, box, direction, half_sides, heading, log_uniform, place_holes


def _lagged_pipe(rng: Generator, coat: Hole, contrast: float) -> tuple[Hole, Expr, Expr]:
    """A cold pipe off the centre of its coat, and the field in and around the coat: bipolar harmonics."""
    way, reach = direction(rng, 2), rng.uniform(2.8, 4)
    near, far = coat.centre + coat.radius**2 / reach * way, coat.centre + reach * way
    # Both circles are levels of the ratio of the distances from two points. `s` is 1 on the outer one.
    level, share = coat.radius / reach, rng.uniform(0.3, 0.8)
    s, angle = sqrt(squared(near) / squared(far)) / level, bearing(near) - bearing(far)
    own = share * level
    radius = own * float(np.linalg.norm(far - near)) / (1 - own**2)
    pipe = Hole((near - own**2 * far) / (1 - own**2), radius, "pipe")
    weight = strength(rng) / (contrast - np.log(share))
    inner, outer = weight * log(s / share), weight * (contrast * log(s) - np.log(share))
    for n in (1, 2):
        value, flux = 1 - share ** (2 * n), contrast * (1 + share ** (2 * n))
        mode = strength(rng) * coat.radius**n / (value + flux) * cos(n * angle + rng.uniform(0, 2 * np.pi))
        inner += mode * (s**n - share ** (2 * n) / s**n)
        outer += mode * ((value + flux) / 2 * s**n + (value - flux) / 2 / s**n)
    return pipe, inner, outer


def _elliptic_core(rng: Generator, around: Hole, contrast: float) -> tuple[Ellipse, Expr, Expr]:
    """An ellipse, and the field in and around it: Chebyshev's polynomials, and their decaying partners."""
    a, b, is_upright = around.radius, around.radius / log_uniform(rng, 1.2, 4), rng.random() < 0.5
    ahead, focus = is_upright * np.pi / 2, np.sqrt(a**2 - b**2)
    z = turned(around.centre, ahead)
    fading = z - focal_root(around.centre, ahead, focus)
    inner = outer = sympy.Float(strength(rng))
    modes = [(1, z, fading), (2, times(z, z) - [focus**2 / 2, 0], times(fading, fading))]
    for n, growing, decaying in modes:
        even, odd = (((a + b) ** n + sign * (a - b) ** n) / 2**n for sign in (1, -1))
        for part, (value, slope, sign) in enumerate([(even, odd, 1), (odd, even, -1)]):
            weight, passed = strength(rng) / n**2, (value + slope) / (value + contrast * slope)
            inner += weight * passed * growing[part]
            outer += weight * (growing[part] + sign * (passed - 1) * value / (a - b) ** n * decaying[part])
    x, y = around.centre
    return Ellipse(x=x, y=y, radii=(b, a) if is_upright else (a, b), name="core"), inner, outer


def conducting_core(rng: Generator, kind: str) -> Case:
    """Steady heat in a block with a core of another conductivity: an ellipse, or the lagging of a pipe."""
    half, k = half_sides(rng, 2), log_uniform(rng, 0.05, 50)
    contrast = log_uniform(rng, 2, 50) ** float(rng.choice([-1, 1]))
    around = place_holes(rng, half, [rng.uniform(0.3, 0.55)])[0]._replace(name="core")
    if kind == ZERO or rng.random() < 0.35:
        pipe, inner, outer = _lagged_pipe(rng, around, contrast)
        core, holes = around.shape, [pipe.shape]
    else:
        (core, inner, outer), holes = _elliptic_core(rng, around, contrast), []
    return Case(
        equations=["div(k*grad(u)) = 0"],
        solution={"u": outer},
        params={"k": Parameter(k, length=2, time=-1)},
        learn="core.k",
        whole=box(half),
        holes=holes,
        stated=[Condition("u", "pipe", "0")] if holes else [],
        others=[
            Condition("u", {"x": (-1, 1)}),
            Condition("u", {"y": -half[1]}),
            Condition("u_y", {"y": half[1]}),
        ],
        materials=[Material(core, {"k": Parameter(contrast * k, length=2, time=-1)}, {"u": inner})],
    )


def pumped_well(rng: Generator, kind: str) -> Case:
    """The drawdown of a well beside a river: Thiem's in a field with a neighbour, or Theis's from rest."""
    half, is_steady = half_sides(rng, 2), rng.random() < 0.5
    place, spread = rng.uniform(-0.6, 0.6, 2) * half, log_uniform(rng, 0.2, 2)
    rate = 4 * np.pi * spread * abs(strength(rng))
    learn = str(rng.choice(["Q", "a b", "Q a b"]))
    params = {"Q": Parameter(rate, 2, -1, 1), "a": Place(place[0], "x"), "b": Place(place[1], "y")}
    river = Condition("s", {"y": -half[1]}, "0")
    if is_steady:
        direct = -rate / (4 * np.pi * spread) * log(squared(place))
        direct += strength(rng) * log(squared(beyond(rng, half)))
        return Case(
            equations=["T*Δs = -Q*delta(x - a, y - b)"],
            solution={"s": direct - mirrored(direct, Y, -half[1])},
            params=params | {"T": Parameter(spread, 2, -1)},
            learn=learn,
            whole=box(half),
            holes=[],
            stated=[river],
            others=[Condition("s", {"x": (-1, 1)}), Condition("s_y", {"y": half[1]})],
        )
    direct = -rate / (4 * np.pi * spread) * sympy.Ei(-squared(place) / (4 * spread * age()))
    return Case(
        equations=["s_t = D*Δs + Q*delta(x - a, y - b)*step(t - t0)"],
        solution={"s": direct - mirrored(direct, Y, -half[1])},
        params=params | {"D": Parameter(spread, 2, -1), "t0": Place(0, "t")},
        learn=learn,
        whole=Box(y=(-half[1], None), t=(0, 1)),
        holes=[],
        stated=[river, Condition("s", {"t": 0}, "0")],
        others=[],
        window=box(half, t=(0, 1)),
    )


def _past_wall(rng: Generator, half: ndarray) -> tuple[list[ndarray], ndarray, Expr]:
    """The ends of a wall inside the field, the position along and across it, and flows around both ends."""
    (around,) = place_holes(rng, half, [rng.uniform(0.15, 0.55)])
    ahead = rng.uniform(0, np.pi)
    z, root = turned(around.centre, ahead), focal_root(around.centre, ahead, around.radius)
    ends = [around.centre + sign * around.radius * heading(ahead) for sign in (-1, 1)]
    return ends, z, strength(rng) * root[1] + strength(rng) / 2 * times(z, root)[1]


def _under_wall(rng: Generator) -> tuple[list[ndarray], ndarray, Expr]:
    """The same for a wall that comes in from beyond the edge: modes of half-integer order."""
    tip, ahead = rng.uniform(-0.3, 0.3, 2), rng.uniform(0, 2 * np.pi)
    r, theta = distance(tip), bearing(tip, ahead)
    modes = sum(strength(rng) / (2 * n) * r**n * sin(n * theta) for n in (0.5, 1.5, 2.5))
    return [tip - 2.5 * heading(ahead), tip], turned(tip, ahead), modes


def cutoff_wall(rng: Generator, kind: str) -> Case:
    """Groundwater under rain, around a thin tight wall with one or two free ends."""
    half, rain = half_sides(rng, 2), rng.uniform(0.5, 2)
    ends, z, around = _past_wall(rng, half) if rng.random() < 0.5 else _under_wall(rng)
    along = strength(rng) / 2 * z[0] + strength(rng) / 4 * times(z, z)[0] - rain / 4 * (z @ z)
    return Case(
        equations=["u_xx + u_yy = -q"],
        solution={"u": around + along},
        params={"q": Parameter(rain, length=-2, value=1)},
        learn="q",
        whole=box(half),
        holes=[Slit(ends, name="wall")],
        stated=[Condition("u_n", "wall", "0")],
        others=[Condition("u", "outside")],
    )


def _cooling_wavenumbers(dimension: int, biot: float, count: int) -> list[float]:
    """The lowest k at which a round body of radius 1 has a mode with u_r + biot*u = 0."""
    order = dimension / 2 - 1

    def gap(k: float) -> float:
        return k * special.jv(order + 1, k) - biot * special.jv(order, k)

    grid = np.arange(0.1, (count + 1) * np.pi, 0.1)
    crossings = np.flatnonzero(np.diff(np.sign(gap(grid))))[:count]
    return [optimize.brentq(gap, grid[each], grid[each + 1], xtol=1e-15) for each in crossings]


def cooling_round(rng: Generator, kind: str) -> Case:
    """A ball or a long cylinder that cools by Newton's law: the first four of its modes."""
    dimension, spread, biot = int(rng.integers(2, 4)), log_uniform(rng, 0.03, 0.3), log_uniform(rng, 0.5, 10)
    u = sympy.S.Zero
    for n, k in enumerate(_cooling_wavenumbers(dimension, biot, 4), 1):
        mode = sympy.besselj(0, k * R) if dimension == 2 else sin(k * R) / (k * R)
        u += strength(rng) / n * mode * exp(-spread * k**2 * T)
    return Case(
        equations=["u_t = D*(u_rr + u_r/r)" if dimension == 2 else "u_t = D*(u_rr + 2*u_r/r)"],
        solution={"u": u},
        params={"D": Parameter(spread, 2, -1), "h": Parameter(biot, -1)},
        learn="h" if rng.random() < 0.4 else "D",
        whole=Box(r=(0, 1), t=(0, 1)),
        holes=[],
        stated=[Condition("u_r + h*u", {"r": 1}, "0")],
        others=[Condition("u", {"t": 0})],
    )


def _unheated_share(depth: Expr, thickness: float, spread: float) -> Expr:
    """In a slab that is heated at depth 0 and insulated behind, by images that reach to rounding."""
    reach = 2 * sqrt(spread * age())
    images = (
        (-1) ** n
        * (erfc((2 * n * thickness + depth) / reach) + erfc((2 * (n + 1) * thickness - depth) / reach))
        for n in range(int(6 * np.sqrt(spread) / thickness) + 1)
    )
    return 1 - sum(images)


def heated_suddenly(rng: Generator, kind: str) -> Case:
    """A cold slab or bar, insulated behind, whose other faces jump to one temperature: Newman's product."""
    half = half_sides(rng, int(rng.integers(1, 3)))
    spread, level = log_uniform(rng, 0.15, 1), strength(rng)
    sides = list(zip((X, Y), half, strict=False))
    cold = sympy.Mul(*(_unheated_share(coord + side, 2 * side, spread) for coord, side in sides))
    at_rest = [
        Condition("u", {"t": 0}, "0"),
        *(Condition(f"u_{c}", {c.name: side}, "0") for c, side in sides),
    ]
    jumps = [Condition("u", {coord.name: -side}, "U") for coord, side in sides]
    return Case(
        equations=["u_t = D*Δu"],
        solution={"u": level * (1 - cold)},
        params={"D": Parameter(spread, 2, -1), "U": Parameter(level, value=1)},
        learn="U" if rng.random() < 0.3 else "D",
        whole=box(half, t=(0, 1)),
        holes=[],
        stated=at_rest + jumps if kind == LEARNED else at_rest,
        others=jumps,
    )


TUNING_PIECES = (conducting_core, pumped_well, cutoff_wall, cooling_round, heated_suddenly)
