"""Families of random exact solutions for the stress benchmark.

`TUNING` guided the design of `fit`. `UNSEEN` is run only to report.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator
from scipy import special

from . import equations

Array = np.ndarray
Box = Sequence[tuple[float, float]]
_SIDE = (-1.0, 1.0)


@dataclass(frozen=True)
class Field:
    """A system, a box, and a solution there that takes one array per coordinate."""

    equations: list[str]
    coords: str
    box: Box
    solution: Callable[..., Array]
    params: dict[str, float] = field(default_factory=dict)
    fields: str = "u"


def _number(rng: Generator, low: float, high: float) -> float:
    """Log-uniform, with three digits as a user would type it."""
    return float(f"{np.exp(rng.uniform(np.log(low), np.log(high))):.3g}")


def _directions(rng: Generator, count: int, dim: int) -> Array:
    vectors = rng.normal(size=(count, dim))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _outside(rng: Generator, count: int, dim: int, nearest: float, furthest: float) -> Array:
    """Points that lie this far outside [-1, 1]^dim."""
    directions = _directions(rng, count, dim)
    return (
        directions / abs(directions).max(1, keepdims=True) * (1 + rng.uniform(nearest, furthest, (count, 1)))
    )


def _offsets(space: Sequence[Array], centres: Array) -> tuple[Array, Array]:
    """Vectors (points, centres, dim) from each centre, and their lengths."""
    vectors = np.stack(space, -1)[:, None] - centres
    return vectors, np.linalg.norm(vectors, axis=-1)


def heat_plumes(rng: Generator) -> Field:
    kappa, centres = _number(rng, 0.02, 0.2), rng.uniform(0.1, 1.9, 4)
    widths, weights = rng.uniform(0.05, 0.3, 4) ** 2, rng.normal(size=4)

    def solution(x: Array, t: Array) -> Array:
        spread = widths + 4 * kappa * t[:, None]
        return np.exp(-((x[:, None] - centres) ** 2) / spread) * np.sqrt(widths / spread) @ weights

    return Field(["u_t = kappa*u_xx"], "x t", [(0, 2), (0, 1)], solution, {"kappa": kappa})


def heat_steps(rng: Generator) -> Field:
    kappa, edges, jumps = _number(rng, 0.5, 3), rng.uniform(1, 9, 3), 10 * rng.normal(size=3)

    def solution(x: Array, t: Array) -> Array:
        return 20 + special.erf((x[:, None] - edges) / np.sqrt(4 * kappa * (t[:, None] + 0.005))) @ jumps

    return Field(["u_t = kappa*u_xx"], "x t", [(0, 10), (0, 2)], solution, {"kappa": kappa})


def plucked_string(rng: Generator) -> Field:
    c, centres, widths = _number(rng, 0.5, 2), rng.uniform(-1, 1, 4), rng.uniform(0.3, 0.8, 4)
    weights, ways = rng.normal(size=4), np.array([1, -1, 1, -1])

    def solution(x: Array, t: Array) -> Array:
        return (1 - abs(x[:, None] - ways * c * (t[:, None] - 0.5) - centres) / widths).clip(0) @ weights

    return Field(["u_tt = c^2*u_xx"], "x t", [_SIDE, (0, 1)], solution, {"c": c})


def wave_pulses(rng: Generator) -> Field:
    c, centres, heights = _number(rng, 0.6, 1.5), rng.uniform(-0.7, 0.7, (2, 2)), rng.uniform(0.5, 1, 2)
    times, weights = rng.uniform(0, 1.5, 2), np.exp(2j * np.pi * rng.random(2)) * heights**2

    def solution(x: Array, y: Array, t: Array) -> Array:
        s = heights + 1j * c * (t[:, None] - times)
        return (s / (s**2 + _offsets((x, y), centres)[1] ** 2) ** 1.5 @ weights).real

    return Field([equations.wave(2)], "x y t", [_SIDE, _SIDE, (0, 1.5)], solution, {"c": c})


def line_charges(rng: Generator) -> Field:
    sources, charges = _outside(rng, 4, 2, 0.1, 0.6), rng.normal(size=4)
    return Field(
        ["u_xx + u_yy = 0"], "x y", [_SIDE] * 2, lambda *p: np.log(_offsets(p, sources)[1]) @ charges
    )


def line_speakers(rng: Generator) -> Field:
    k, sources = _number(rng, 4, 14), _outside(rng, 3, 2, 0.15, 1.5)
    weights = rng.normal(size=3) + 1j * rng.normal(size=3)

    def solution(*space: Array) -> Array:
        return (special.hankel1(0, k * _offsets(space, sources)[1]) @ weights).real

    return Field(["u_xx + u_yy + k^2*u = 0"], "x y", [_SIDE] * 2, solution, {"k": k})


def wave_packets(rng: Generator) -> Field:
    a, centres, momenta = _number(rng, 0.2, 0.8), rng.uniform(-2, 2, 2), rng.uniform(-4, 4, 2)
    widths = rng.uniform(0.4, 1, 2) ** 2

    def solution(x: Array, t: Array) -> Array:
        x, t = x[:, None] - centres, t[:, None]
        spread = widths + 2j * a * t
        exponent = -((x - 2 * a * momenta * t) ** 2) / (2 * spread) + 1j * momenta * (x - a * momenta * t)
        psi = (np.exp(exponent) * np.sqrt(widths / spread)).sum(1)
        return np.stack([psi.real, psi.imag], -1)

    return Field(["u_t = -a*v_xx", "v_t = a*u_xx"], "x t", [(-4, 4), (0, 1.5)], solution, {"a": a}, "u v")


def stokeslets(rng: Generator) -> Field:
    mu, sources, forces = _number(rng, 0.1, 10), _outside(rng, 3, 2, 0.2, 1), rng.normal(size=(3, 2))

    def solution(*space: Array) -> Array:
        vectors, r = _offsets(space, sources)
        along = ((vectors * forces).sum(-1) / r**2)[..., None]
        return np.concatenate([along * vectors - forces * np.log(r)[..., None], 2 * mu * along], -1).sum(1)

    system = ["mu*(u_xx + u_yy) = p_x", "mu*(v_xx + v_yy) = p_y", "u_x + v_y = 0"]
    return Field(system, "x y", [_SIDE] * 2, solution, {"mu": mu}, "u v p")


def magnetic_dipoles(rng: Generator) -> Field:
    sources, moments, earth = _outside(rng, 4, 3, 0.5, 1.2), rng.normal(size=(4, 3)), 3 * rng.normal(size=3)

    def solution(*space: Array) -> Array:
        vectors, r = _offsets(space, sources)
        along = (vectors * moments).sum(-1, keepdims=True)
        return earth + (3 * along * vectors / r[..., None] ** 5 - moments / r[..., None] ** 3).sum(1)

    return Field(list(equations.MAGNETOSTATIC), "x y z", [_SIDE] * 3, solution, fields="Bx By Bz")


def spherical_tone(rng: Generator) -> Field:
    c, source, pitch = _number(rng, 0.7, 1.4), _outside(rng, 1, 3, 0.5, 1.5), rng.uniform(2, 4)

    def solution(x: Array, y: Array, z: Array, t: Array) -> Array:
        r = _offsets((x, y, z), source)[1][:, 0]
        delay = c * (t - 0.75) - r + np.linalg.norm(source)
        return np.sin(pitch * delay) * np.exp(-(delay**2)) / r

    return Field([equations.wave(3)], "x y z t", [_SIDE] * 3 + [(0, 1.5)], solution, {"c": c})


def channel_vortices(rng: Generator) -> Field:
    length, sizes, strengths = _number(rng, 1, 4), rng.uniform(0.4, 0.9, 6), rng.normal(size=6)
    centres = rng.uniform(-1, 1, (6, 2)) * [length, 1]

    def solution(*space: Array) -> Array:
        vectors, r = _offsets(space, centres)
        swirl = strengths * sizes**3 / (sizes**2 + r**2) ** 2
        return np.stack([1 - (swirl * vectors[..., 1]).sum(1), (swirl * vectors[..., 0]).sum(1)], -1)

    return Field(["u_x + v_y = 0"], "x y", [(-length, length), _SIDE], solution, fields="u v")


def klein_gordon_waves(rng: Generator) -> Field:
    count, m = rng.integers(2, 9), _number(rng, 1, 4)
    k = _directions(rng, count, 2) * rng.uniform(1, 6, (count, 1))
    phases, weights = rng.uniform(0, 7, count), rng.uniform(0.3, 1, count)

    def solution(x: Array, y: Array, t: Array) -> Array:
        return (
            np.cos(np.stack([x, y], -1) @ k.T - np.sqrt((k**2).sum(1) + m**2) * t[:, None] + phases) @ weights
        )

    return Field(["u_tt = u_xx + u_yy - m^2*u"], "x y t", [_SIDE, _SIDE, (0, 2)], solution, {"m": m})


def drifting_plumes(rng: Generator) -> Field:
    params = {"a": _number(rng, 0.2, 1), "b": -_number(rng, 0.2, 1), "kappa": _number(rng, 0.03, 0.2)}
    centres, widths, weights = (
        rng.uniform(-0.7, 0.7, (2, 2)),
        rng.uniform(0.3, 0.6, 2) ** 2,
        rng.uniform(1, 2, 2),
    )

    def solution(x: Array, y: Array, t: Array) -> Array:
        r = _offsets((x - params["a"] * t, y - params["b"] * t), centres)[1]
        spread = widths + 4 * params["kappa"] * t[:, None]
        return np.exp(-(r**2) / spread) * widths / spread @ weights

    system = ["u_t + a*u_x + b*u_y = kappa*(u_xx + u_yy)"]
    return Field(system, "x y t", [_SIDE, _SIDE, (0, 1)], solution, params)


def ground_temperature(rng: Generator) -> Field:
    kappa, rates = _number(rng, 0.05, 0.2), np.exp(rng.uniform(np.log(0.01), np.log(0.5), 60))
    weights = (rng.normal(size=60) + 1j * rng.normal(size=60)) * (0.01 / rates) ** 0.5

    def solution(x: Array, t: Array) -> Array:
        return 8 + (np.exp(1j * rates * t[:, None] - np.sqrt(1j * rates / kappa) * x[:, None]) @ weights).real

    return Field(["u_t = kappa*u_xx"], "x t", [(0.2, 5), (0, 120)], solution, {"kappa": kappa})


def beam(rng: Generator) -> Field:
    a, k = _number(rng, 0.03, 0.15), rng.uniform(2, 12, 20)
    weights = (rng.normal(size=(4, 20)) + 1j * rng.normal(size=(4, 20))) / k

    def solution(x: Array, t: Array) -> Array:
        phase = k * x[:, None]
        shapes = np.stack([np.cos(phase), np.sin(phase), np.exp(-phase), np.exp(phase - k)], 1)
        return ((shapes * weights).sum(1) * np.exp(1j * a * k**2 * t[:, None])).sum(1).real

    return Field(["u_tt + a^2*u_xxxx = 0"], "x t", [(0, 1), (0, 1.5)], solution, {"a": a})


def point_charges(rng: Generator) -> Field:
    sources, charges = _outside(rng, 5, 3, 0.25, 1), rng.normal(size=5)
    system = [f"{equations.laplacian(3)} = 0"]
    return Field(system, "x y z", [_SIDE] * 3, lambda *p: 1 / _offsets(p, sources)[1] @ charges)


def reverberant_room(rng: Generator) -> Field:
    k, directions = _number(rng, 2.5, 6), _directions(rng, 200, 3)
    phases, weights = rng.uniform(0, 7, 200), rng.exponential(size=200) / 10

    def solution(*space: Array) -> Array:
        return np.cos(k * np.stack(space, -1) @ directions.T + phases) @ weights

    return Field([equations.HELMHOLTZ_3D], "x y z", [_SIDE] * 3, solution, {"k": k})


def loaded_plate(rng: Generator) -> Field:
    sources, loads = _outside(rng, 4, 2, 0.1, 0.6), rng.normal(size=4)

    def solution(*space: Array) -> Array:
        r = _offsets(space, sources)[1]
        return r**2 * np.log(r) @ (loads - loads.mean())

    return Field(["u_xxxx + 2*u_xxyy + u_yyyy = 0"], "x y", [_SIDE] * 2, solution)


def elastic_pulses(rng: Generator) -> Field:
    a, centres, heights = _number(rng, 2.2, 4), rng.uniform(-0.6, 0.6, (2, 2)), rng.uniform(0.8, 1.4, 2)
    times, weights = rng.random(2), np.exp(2j * np.pi * rng.random(2))

    def solution(x: Array, y: Array, t: Array) -> Array:
        vectors, r = _offsets((x, y), centres)
        s = heights + 1j * np.sqrt([a, 1]) * (t[:, None] - times)
        gradients = (vectors * (weights / (s**2 + r**2) ** 1.5)[..., None]).real
        return gradients[:, 0] + gradients[:, 1, ::-1] * [1, -1]

    system = ["u_tt = a*u_xx + u_yy + (a - 1)*v_xy", "v_tt = v_xx + a*v_yy + (a - 1)*u_xy"]
    return Field(system, "x y t", [_SIDE, _SIDE, (0, 1)], solution, {"a": a}, "u v")


def light_pulse(rng: Generator) -> Field:
    centre, moment = rng.uniform(-0.5, 0.5, (1, 3)), _directions(rng, 1, 3)
    height, time, weight = rng.uniform(1.4, 2.2), rng.uniform(0.3, 1.2), np.exp(2j * np.pi * rng.random())

    def solution(x: Array, y: Array, z: Array, t: Array) -> Array:
        offset, r = _offsets((x, y, z), centre)
        s = height + 1j * (t[:, None] - time)
        q, swirl = s**2 + r**2, np.cross(offset[:, 0], moment)
        electric = moment / q**2 + 2 * np.cross(offset[:, 0], swirl) / q**3
        return (weight * np.concatenate([electric, 2j * s * swirl / q**3], -1)).real

    box = [_SIDE] * 3 + [(0, 1.5)]
    return Field(list(equations.MAXWELL), "x y z t", box, solution, fields=equations.MAXWELL_FIELDS)


def carried_fronts(rng: Generator) -> Field:
    params = {"a": _number(rng, 0.3, 1), "b": _number(rng, 0.1, 1)}
    centres, radii, weights = rng.uniform(-1, 0.5, (3, 2)), rng.uniform(0.6, 1.2, 3), rng.normal(size=3)

    def solution(x: Array, y: Array, t: Array) -> Array:
        return (1 - _offsets((x - params["a"] * t, y - params["b"] * t), centres)[1] / radii).clip(
            0
        ) @ weights

    return Field(["u_t + a*u_x + b*u_y = 0"], "x y t", [_SIDE, _SIDE, (0, 1)], solution, params)


def airy_front(rng: Generator) -> Field:
    a, centre, age = _number(rng, 0.05, 0.3), rng.uniform(0, 2), rng.uniform(0.3, 1)

    def solution(x: Array, t: Array) -> Array:
        width = (3 * a * (t + age)) ** (1 / 3)
        return special.airy((x - centre) / width)[0] / width

    return Field(["u_t + a*u_xxx = 0"], "x t", [(-4, 3), (0, 1)], solution, {"a": a})


def telegraph_modes(rng: Generator) -> Field:
    count, g = rng.integers(2, 6), _number(rng, 0.3, 1.5)
    k, phases = rng.uniform(2, 14, count) * rng.choice([-1, 1], count), rng.uniform(0, 7, count)

    def solution(x: Array, t: Array) -> Array:
        waves = np.cos(k * x[:, None] - np.sqrt(k**2 - g**2 / 4) * t[:, None] + phases)
        return np.exp(-g * t / 2) * waves.sum(1)

    return Field(["u_tt + g*u_t = u_xx"], "x t", [(0, 2), (0, 2)], solution, {"g": g})


def released_bumps(rng: Generator) -> Field:
    c, centres, widths = _number(rng, 0.6, 1.4), rng.uniform(-0.6, 0.6, (2, 2)), rng.uniform(0.3, 0.5, 2)
    nodes, weights = np.polynomial.legendre.leggauss(80)
    k = 15 * (nodes + 1)
    spectra = 15 * weights * k * widths[:, None] ** 2 * np.exp(-((k * widths[:, None]) ** 2) / 2)

    def solution(x: Array, y: Array, t: Array) -> Array:
        rings = special.j0(k * _offsets((x, y), centres)[1][..., None])
        return ((rings * spectra).sum(1) * np.cos(c * k * t[:, None])).sum(1)

    return Field([equations.wave(2)], "x y t", [_SIDE, _SIDE, (0, 1.5)], solution, {"c": c})


TUNING = (
    heat_plumes,
    heat_steps,
    plucked_string,
    wave_pulses,
    line_charges,
    line_speakers,
    wave_packets,
    stokeslets,
    magnetic_dipoles,
    spherical_tone,
    channel_vortices,
    klein_gordon_waves,
)
UNSEEN = (
    drifting_plumes,
    ground_temperature,
    beam,
    point_charges,
    reverberant_room,
    loaded_plate,
    elastic_pulses,
    light_pulse,
    carried_fronts,
    airy_front,
    telegraph_modes,
    released_bumps,
)
