"""Textbook problems with materials, slits, point sources and sudden diffusion, and their exact solutions."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy import ndarray
from scipy import integrate, optimize, special

from gpytorch_epgp import FieldGP, PDESystem
from gpytorch_epgp.regions import Ball, Box, Ellipse, Slit

# Plane stress, with Young's modulus E and Poisson's ratio nu.
SXX, SYY = "(E/(1 - nu^2)*(u_x + nu*v_y))", "(E/(1 - nu^2)*(v_y + nu*u_x))"
SXY = "(E/(2 + 2*nu)*(u_y + v_x))"
PLANE_STRESS = [f"{SXX}_x + {SXY}_y = 0", f"{SXY}_x + {SYY}_y = 0"]
TRACTIONS = f"{SXX}*nx + {SXY}*ny", f"{SXY}*nx + {SYY}*ny"


@dataclass(frozen=True)
class Classic:
    """`fit(system, **options)` should give `exact` for what `answer` asks of it."""

    system: PDESystem
    answer: Callable[[FieldGP], tuple[Any, Any]]
    exact: Any
    options: dict[str, Any] = field(default_factory=dict)

    def errors(self, model: FieldGP) -> tuple[float, float]:
        """The relative error, and the share of the exact values inside their 95% intervals."""
        mean, std = self.answer(model)
        gaps, size = np.abs(mean - self.exact), np.abs(self.exact).max()
        return float(gaps.max() / size), float(np.mean(gaps <= 1.96 * std + 1e-12 * size))


def _at(points: ndarray, outputs: str | None = None) -> Callable[[FieldGP], tuple[Any, Any]]:
    return lambda model: model.mean_and_std(points, outputs)


def _scattered(*ranges: tuple[float, float]) -> ndarray:
    return np.random.default_rng(0).uniform(*np.transpose(ranges), (200, len(ranges)))


def _grid(*axes: Any) -> ndarray:
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))


def layers() -> Classic:
    """Brick and foam between a room and the air outside."""
    known = ["k*T_n = 8*(20 - T) at x = 0", "k*T_n = 25*(-5 - T) at x = 0.3"]
    foam = {Box(x=(0.2, 0.3), name="foam"): {"k": 0.04}}
    system = PDESystem("(k*T_x)_x = 0", "x", "T", {"k": 0.7}, known, region=Box(x=(0, 0.3)), materials=foam)
    x = _scattered((0, 0.3))
    return Classic(system, _at(x), wall_temperature(x[:, 0]))


def wall_temperature(x: ndarray) -> ndarray:
    resistances = 1 / 8 + np.minimum(x, 0.2) / 0.7 + np.maximum(x - 0.2, 0) / 0.04
    return 20 - 25 * resistances / (1 / 8 + 0.2 / 0.7 + 0.1 / 0.04 + 1 / 25)


def conducting_disc() -> Classic:
    """A disc that conducts ten times as well, in a uniform gradient."""
    radius, dipole = 0.4, -9 / 11
    known = f"T = x*(1 + {dipole * radius**2!r}/(x^2 + y^2)) on boundary"
    disc, square = {Ball(x=0, y=0, radius=radius): {"k": 10}}, Box(x=(-1, 1), y=(-1, 1))
    system = PDESystem("div(k*grad(T)) = 0", "x y", "T", {"k": 1}, known, region=square, materials=disc)
    x = _scattered((-1, 1), (-1, 1))
    return Classic(system, _at(x), x[:, 0] * (1 + dipole * np.minimum(radius**2 / (x**2).sum(1), 1)))


def elastic_disc() -> Classic:
    """A stiff disc in a sheet under unit tension, by Muskhelishvili's potentials."""
    radius, moduli, ratios = 0.4, np.array([1.0, 6.0]), np.array([0.3, 0.2])
    (mu, mu0), (kappa, kappa0) = moduli / (2 + 2 * ratios), (3 - ratios) / (1 + ratios)
    swelling, shearing = 2 * mu0 + mu * (kappa0 - 1), mu + kappa * mu0
    delta, gamma = (mu0 - mu) / shearing, (mu * (kappa0 - 1) - mu0 * (kappa - 1)) / swelling

    def displacement(z: ndarray) -> ndarray:
        back, square = z.conj(), radius**2
        outside = kappa * (z - 2 * delta * square / z) / 4 - z * (1 + 2 * delta * square / back**2) / 4
        outside += (back + gamma * square / back + delta * square**2 / back**3) / 2
        inside = (kappa + 1) * ((kappa0 - 1) * z / swelling / 4 + back / shearing / 2) / 2
        return np.where(abs(z) < radius, inside, outside / (2 * mu))

    # On the unit circle it is a z + b z^3 + c conj(z).
    _, a, _, b, *_, c = np.fft.fft(displacement(np.exp(0.25j * np.pi * np.arange(8)))).real.tolist()
    known = [
        f"8*u = {a + c!r}*x + {b!r}*(x^3 - 3*x*y^2) on boundary",
        f"8*v = {a - c!r}*y + {b!r}*(3*x^2*y - y^3) on boundary",
    ]
    options: dict[str, Any] = {
        "region": Ball(x=0, y=0, radius=1),
        "materials": {Ball(x=0, y=0, radius=radius): {"E": 6, "nu": 0.2}},
    }
    system = PDESystem(PLANE_STRESS, "x y", "u v", {"E": 1, "nu": 0.3}, known, **options)
    x = _scattered((-0.7, 0.7), (-0.7, 0.7))
    return Classic(system, _at(x), displacement(x @ [1, 1j])[:, None].view(float))


def chequerboard(contrast: float = 5) -> Classic:
    """Keller's theorem: four squares conduct as the geometric mean of their two materials does."""
    dark = {Box(x=(0, 1), y=(0, 1)) | Box(x=(-1, 0), y=(-1, 0)): {"k": contrast}}
    known, square = ["T = 0 at x = -1", "T = 1 at x = 1", "T_n = 0 at y = -1, 1"], Box(x=(-1, 1), y=(-1, 1))
    system = PDESystem("div(k*grad(T)) = 0", "x y", "T", {"k": 1}, known, region=square, materials=dark)
    return Classic(system, lambda model: model.integral("k*T_n at x = 1"), contrast**0.5)


def penetrable_disc() -> Classic:
    """A line source of sound beside a disc that is denser and slower, by Graf's addition theorem."""
    outer, inner, density, distance = 3.0, 5.0, 2.0, 3.0
    disc = {Ball(x=0, y=0, radius=1): {"rho": density, "k": inner}}
    equation = f"div(grad(p)/rho) + k^2*p/rho = -delta(x - {distance}, y)"
    system = PDESystem(equation, "x y", "p", {"rho": 1, "k": outer}, region=Box(), materials=disc)

    x, n = _scattered((-2, 2), (-2, 2)), np.arange(-25, 26)[:, None]
    r, waves = np.hypot(*x.T), np.cos(n * np.arctan2(x[:, 1], x[:, 0])) * special.hankel1(n, outer * distance)
    slope = inner / density / outer * special.jvp(n, inner) / special.jv(n, inner)
    reflected = (slope * special.jv(n, outer) - special.jvp(n, outer)) / (
        special.h1vp(n, outer) - slope * special.hankel1(n, outer)
    )
    passed = (special.jv(n, outer) + reflected * special.hankel1(n, outer)) / special.jv(n, inner)
    outside = special.hankel1(0, outer * np.hypot(x[:, 0] - distance, x[:, 1]))
    outside += (reflected * special.hankel1(n, outer * r) * waves).sum(0)
    inside = (passed * special.jv(n, inner * r) * waves).sum(0)
    return Classic(system.as_complex(), _at(x), 0.25j * np.where(r < 1, inside, outside))


def barrier() -> Classic:
    """A uniform flow past a slit."""
    region = Box(x=(-2, 2), y=(-2, 2)) - Slit([(0, -1), (0, 1)], name="barrier")
    far = "h = sign(x)*sqrt((sqrt((x^2 - y^2 + 1)^2 + 4*x^2*y^2) + x^2 - y^2 + 1)/2) on outside"
    system = PDESystem("Δh = 0", "x y", "h", conditions=[far, "h_n = 0 on barrier"], region=region)
    x = _scattered((-2, 2), (-2, 2))
    return Classic(system, _at(x), np.sign(x[:, 0]) * np.sqrt((x @ [1, 1j]) ** 2 + 1).real)


def centre_crack() -> Classic:
    """Griffith's crack under unit pressure. Its stress intensity factor comes from the opening at a tip."""
    known = [f"{TRACTIONS[0]} = -nx on crack", f"{TRACTIONS[1]} = -ny on crack"]
    sheet, distance = Box() - Slit([(-1, 0), (1, 0)], name="crack"), 1e-4
    system = PDESystem(PLANE_STRESS, "x y", "u v", {"E": 1, "nu": 0.3}, known, region=sheet)

    def intensity(model: FieldGP) -> tuple[float, float]:
        (upper, lower), stds = model.mean_and_std([[1 - distance, 1e-12], [1 - distance, -1e-12]], "v")
        factor = (2 * np.pi / distance) ** 0.5 / 8
        return factor * (upper - lower), factor * stds.sum()

    return Classic(system, intensity, (np.pi * (1 - distance / 2)) ** 0.5)


def elliptic_membrane() -> Classic:
    """NAFEMS LE1, whose published stress has three digits."""
    rim, hole = (
        Ellipse(x=0, y=0, radii=(3.25, 2.75), name="rim"),
        Ellipse(x=0, y=0, radii=(2, 1), name="hole"),
    )
    known = [f"{each} = 10*{n} on rim" for each, n in zip(TRACTIONS, ("nx", "ny"), strict=True)]
    known += [f"{each} = 0 on hole" for each in TRACTIONS]
    known += ["u = 0 at x = 0", "v_x = 0 at x = 0", "v = 0 at y = 0", "u_y = 0 at y = 0"]
    quarter = (rim - hole) & Box(x=(0, None), y=(0, None))
    system = PDESystem(PLANE_STRESS, "x y", "u v", {"E": 210e3, "nu": 0.3}, known, region=quarter)
    return Classic(system, _at(np.array([[2.0, 0.0]]), SYY), 92.7)


_WELL = "S*s_t = T*Δs + Q*delta(x - 50, y)*step(t)"
_AQUIFER = {"S": 1e-4, "T": 1e-2, "Q": 0.02}
_PIEZOMETERS = _grid([0.5, 20, 50.2, 200], [0.1, 70], np.geomspace(8.64, 86400, 9))


def _theis(x: ndarray, place: float) -> ndarray:
    return 0.02 / (4e-2 * np.pi) * special.exp1(((x[:, 0] - place) ** 2 + x[:, 1] ** 2) / (400 * x[:, 2]))


def theis_well() -> Classic:
    system = PDESystem(_WELL, "x y t", "s", _AQUIFER, "s = 0 at t = 0", region=Box(t=(0, 86400)))
    return Classic(system, _at(_PIEZOMETERS), _theis(_PIEZOMETERS, 50))


def well_beside_a_river() -> Classic:
    known, land = ["s = 0 at t = 0", "s = 0 at x = 0"], Box(x=(0, None), t=(0, 86400))
    system = PDESystem(_WELL, "x y t", "s", _AQUIFER, known, region=land)
    return Classic(system, _at(_PIEZOMETERS), _theis(_PIEZOMETERS, 50) - _theis(_PIEZOMETERS, -50))


def hantush(r: ndarray, t: ndarray, rate: float, T: float, S: float, c: float) -> ndarray:
    """The drawdown around a well in a leaky aquifer."""
    start, leakage = r**2 * S / (4 * T * t), r**2 / (4 * T * c)
    total, _ = integrate.quad_vec(
        lambda v: np.exp(-start * np.exp(v) - leakage / start * np.exp(-v)), 0, 40, epsrel=1e-11
    )
    return rate / (4 * np.pi * T) * total


def hantush_well() -> Classic:
    params, region = _AQUIFER | {"c": 3e7}, Box(t=(0, 86400))
    system = PDESystem(f"{_WELL} - s/c", "x y t", "s", params, "s = 0 at t = 0", region=region)
    x, y, t = _PIEZOMETERS.T
    return Classic(system, _at(_PIEZOMETERS), hantush(np.hypot(x - 50, y), t, 0.02, 1e-2, 1e-4, 3e7))


def _inverted(transform: Callable[[ndarray], ndarray], times: ndarray) -> ndarray:
    """The inverse of Laplace's transform, by Talbot's contour as Abate and Valkó (2004) fix it."""
    angles = np.pi * np.arange(1, 24)[:, None] / 24
    shape = np.vstack([[1], angles * (1 / np.tan(angles) + 1j)])
    slopes = np.vstack([[0.5], 1 + 1j * (angles + (angles / np.tan(angles) - 1) / np.tan(angles))])
    return 0.4 / times * (np.exp(9.6 * shape) * transform(9.6 * shape / times) * slopes).real.sum(0)


def borehole() -> Classic:
    """A flux into the ground that is switched on, for a year."""
    ground, known = (
        Box(t=(0, 3e7)) - Ball(x=0, y=0, radius=0.075),
        ["T = 0 at t = 0", "2*T_n = 84.9 on holes"],
    )
    system = PDESystem("T_t = 1e-6*ΔT", "x y t", "T", conditions=known, region=ground)
    x = _grid([0.08, 0.1, 0.5, -2], [0], np.geomspace(3e3, 3e7, 9))

    def transform(rates: ndarray) -> ndarray:
        k = np.sqrt(rates / 1e-6)
        return 42.45 * special.kv(0, k * abs(x[:, 0])) / (rates * k * special.kv(1, k * 0.075))

    return Classic(system, _at(x), _inverted(transform, x[:, 2]))


def _quenched(equation: str, coords: str, body: Any, x: ndarray, shape: Callable[..., ndarray]) -> Classic:
    """From 800 degrees at Biot number 1. `shape(z)` gives a regular solution's value and slope."""
    known = ["T = 800 at t = 0", "0.05*T_n + T = 0 on boundary"]
    system = PDESystem(equation, coords, "T", conditions=known, region=body & Box(t=(0, 250)))

    def transform(rates: ndarray) -> ndarray:
        k = np.sqrt(rates / 1e-5)
        value, slope = shape(0.05 * k)
        return (
            800 / rates * (1 - shape(k * np.linalg.norm(x[:, :-1], axis=1))[0] / (value + 0.05 * k * slope))
        )

    return Classic(system, _at(x), _inverted(transform, x[:, -1]))


def quenched_bar() -> Classic:
    x, disc = _grid([0.001, 0.03, 0.0499], [0], np.geomspace(0.025, 250, 9)), Ball(x=0, y=0, radius=0.05)
    return _quenched("T_t = 1e-5*ΔT", "x y t", disc, x, lambda z: (special.iv(0, z), special.iv(1, z)))


def quenched_ball() -> Classic:
    x, equation = _grid([0.001, 0.03, 0.0499], np.geomspace(0.025, 250, 9)), "T_t = 1e-5*(T_rr + 2*T_r/r)"
    return _quenched(
        equation, "r t", Box(r=(0, 0.05)), x, lambda z: (np.sinh(z) / z, np.cosh(z) / z - np.sinh(z) / z**2)
    )


def square_wave() -> Classic:
    """A rod whose end jumps between 1 and -1."""
    known = ["u = 0 at t = 0", "u = sign(sin(pi*t)) at x = 0", "u = 0 at x = 1"]
    system = PDESystem("u_t = 0.3*u_xx", "x t", "u", conditions=known, region=Box(x=(0, 1), t=(0, 4)))
    x, k = _grid([0.02, 0.3, 0.8], np.arange(0.05, 4, 0.1)), np.pi * np.arange(1, 200)[:, None]

    def after_jump(ages: ndarray) -> ndarray:
        modes = 2 / k * np.sin(k * x[:, 0]) * np.exp(-0.3 * k**2 * abs(ages))
        return (ages > 0) * (1 - x[:, 0] - modes.sum(0))

    return Classic(
        system, _at(x), sum(size * after_jump(x[:, 1] - n) for n, size in enumerate([1, -2, 2, -2]))
    )


def radial_drum() -> Classic:
    """The second round mode of a membrane."""
    k = optimize.brentq(special.j0, 5, 6, xtol=1e-15)
    known = [f"u = besselj(0, {k!r}*r) at t = 0", "u_t = 0 at t = 0", "u = 0 at r = 1"]
    system = PDESystem("u_tt = u_rr + u_r/r", "r t", "u", conditions=known, region=Box(r=(0, 1), t=(0, 2)))
    x = _scattered((0, 1), (0, 2))
    return Classic(system, _at(x), special.j0(k * x[:, 0]) * np.cos(k * x[:, 1]))


CLASSICS = [
    *(layers, conducting_disc, elastic_disc, chequerboard, penetrable_disc),
    *(barrier, centre_crack, elliptic_membrane),
    *(theis_well, hantush_well, well_beside_a_river),
    *(borehole, quenched_bar, quenched_ball, square_wave, radial_drum),
]
