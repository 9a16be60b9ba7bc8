"""Series and integrals that solve the peers' problems. Each is a function of arrays of coordinates."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy import ndarray, pi
from scipy import integrate, special

Field = Callable[..., ndarray]


def heat_images(height: float, sharpness: float, sign: int) -> Field:
    """A Gaussian at (1, 1) that diffuses in the quadrant, mirrored with `sign`; or in the plane for 0."""

    def line(x: ndarray, t: ndarray) -> ndarray:
        spread = 1 + 4 * sharpness * t

        def half(x: ndarray) -> ndarray:
            inside = special.erfc(-(x + 4 * sharpness * t) / np.sqrt(4 * t * spread)) / 2 if sign else 1
            return inside * np.exp(-sharpness * (x - 1) ** 2 / spread) / spread**0.5

        return half(x) + sign * half(-x)

    return lambda x, y, t: height * line(x, t) * line(y, t)


def released_pulses(centres: Sequence[tuple[float, float]], sharpness: float = 10) -> Field:
    """Gaussians released from rest in the plane, by the Hankel transform."""
    nodes, weights = special.roots_legendre(600)
    k = (nodes[:, None] + 1) * 5 * sharpness**0.5
    weights = weights * 5 * sharpness**0.5 * (k * np.exp(-(k**2) / 4 / sharpness))[:, 0] / 2 / sharpness
    return lambda x, y, t: (
        weights @ (sum(special.j0(k * np.hypot(x - a, y - b)) for a, b in centres) * np.cos(k * t))
    )


def pulse_in_square(centre: float, mode: Callable[[ndarray], ndarray], side: float = 4) -> Field:
    """exp(-10 |x - centre|^2) from rest, in the sines or the cosines of a square."""
    k = np.arange(45)[:, None] * pi / side
    weights = (pi / 10) ** 0.5 * np.exp(-(k**2) / 40) * mode(k * centre) * np.where(k > 0, 2, 1) / side
    return lambda x, y, t: np.einsum(
        "an,bn,abn->n", weights * mode(k * x), weights * mode(k * y), np.cos(np.hypot(k, k.T)[..., None] * t)
    )


def pulse_in_drum(radius: float, centre: float, sectors: int) -> Field:
    """exp(-10 |x - (centre, centre)|^2) from rest in a drum, with its images in so many equal sectors."""

    def field(x: ndarray, y: ndarray, t: ndarray) -> ndarray:
        total, r, angle = 0 * t, np.hypot(x, y), np.arctan2(y, x)
        for m in range(0, 60 if centre else 1, 2):
            k = special.jn_zeros(m, 45)[:, None] / radius
            norms = (2 - bool(m)) * pi * radius**2 * special.jv(m + 1, k * radius) ** 2 / 2 / sectors
            weights = (
                pi / 10 * np.exp(-(k**2) / 40) * special.jv(m, k * centre * 2**0.5) * math.cos(m * pi / 4)
            )
            total += (weights / norms * special.jv(m, k * r) * np.cos(k * t)).sum(0) * np.cos(m * angle)
        return total

    return field


def pulses_in_space(x: ndarray, y: ndarray, z: ndarray, t: ndarray) -> ndarray:
    """exp(-5 |x - (1, 1, 1)|^2) from rest, with its images in y = 0 and z = 0."""
    distances = [
        np.sqrt((x - 1) ** 2 + (y - b) ** 2 + (z - c) ** 2) for b, c in itertools.product((1, -1), repeat=2)
    ]
    return sum(s * np.exp(-5 * s**2) / (2 * r) for r in distances for s in (r - t, r + t))


def torsion(x: ndarray, y: ndarray) -> ndarray:
    """-Δu = 2 on [-1, 1]^2, with zero on the boundary."""
    k = np.arange(1, 400, 2)[:, None] * pi / 2
    return 1 - x**2 - (4 * np.sin(k) / k**3 * np.cos(k * x) * np.cosh(k * y) / np.cosh(k)).sum(0)


def heated_rod(x: ndarray, t: ndarray) -> ndarray:
    """u_t = u_xx on [0, 1] from zero, with 100 at x = 0 and 0 at x = 1, by images."""
    images = 2 * np.arange(12)[:, None]
    return 100 * (
        special.erfc((images + x) / (2 * t**0.5)) - special.erfc((images + 2 - x) / (2 * t**0.5))
    ).sum(0)


def hard_disc(k: float, radius: float) -> Field:
    """The wave that a sound-hard disc scatters from exp(ikx) in free space."""
    m = np.arange(-30, 31)[:, None]
    weights = -(1j**m) * special.jvp(m, k * radius) / special.h1vp(m, k * radius)
    return lambda x, y: (
        weights * special.hankel1(m, k * np.hypot(x, y)) * np.exp(1j * m * np.arctan2(y, x))
    ).sum(0)


def dipole(*x: ndarray) -> ndarray:
    """The field (N, 3) of a tilted dipole near the origin."""
    r, moment = np.stack(x, -1) - [0.1, -0.05, 0.05], np.array([0.3, 0.5, 1.0])
    distance = np.linalg.norm(r, axis=-1, keepdims=True)
    return 3 * r * (r @ moment)[:, None] / distance**5 - moment / distance**3


def kirsch(z: Any, conjugate: Any, lam: float, mu: float, radius: float) -> Any:
    """u + iv at z = x + iy, around a free hole in a plane under unit tension along x (Kirsch, 1898)."""
    kappa, a = (lam + 3 * mu) / (lam + mu), radius**2
    first = kappa * (z + 2 * a / z) - z * (1 - 2 * a / conjugate**2)
    return (first + 2 * (conjugate + a / conjugate - a**2 / conjugate**3)) / (8 * mu)


def twice_integrated(source: Field, start: float, end: float, value: float, slope: float) -> Field:
    """The solution of -u'' = source with this value and slope at the start."""
    grid = np.linspace(start, end, 200_001)
    slopes = slope - integrate.cumulative_trapezoid(source(grid), grid, initial=0)
    return lambda x: np.interp(x, grid, value + integrate.cumulative_trapezoid(slopes, grid, initial=0))


def insulated_plate(along: Field, across: Field, sides: tuple[float, float]) -> Field:
    """The cosine series of -Δu = along(x) across(y) less its mean, with no flux."""
    modes = []
    for profile, side in zip((along, across), sides, strict=True):
        grid, k = (np.arange(40_000) + 0.5) / 40_000 * side, np.arange(300)[:, None] * pi / side
        modes.append((k, (profile(grid) * np.cos(k * grid)).mean(1, keepdims=True) * np.where(k > 0, 2, 1)))
    (k, a), (m, b) = modes
    weights = a * b.T / np.where(k + m.T > 0, k**2 + m.T**2, np.inf)
    return lambda x, y: (np.cos(k * x) * (weights @ np.cos(m * y))).sum(0)
