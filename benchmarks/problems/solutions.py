"""Exact solutions, differentiable by autograd.

Each takes one float64 tensor per coordinate. The tensors broadcast, which keeps the series cheap on a
grid. Several fields are stacked in a last dimension.
"""

import cmath
import math

import torch
from torch import Tensor

from .problem import axis, cell_centres

# Mixing real and imaginary parts leaves the pulses with no symmetry in time.
_PULSE_PHASE = cmath.exp(0.7j)
_PULSE_CENTRE = (0.2, -0.1, 0.15)
_SOURCE = (1.6, 0.5, -0.3)


def _offsets(space: tuple[Tensor, ...], origin: tuple[float, ...]) -> Tensor:
    points = torch.stack(torch.broadcast_tensors(*space), -1)
    return points - points.new_tensor(origin[: len(space)])


def maxwell_plane_waves(x: Tensor, y: Tensor, z: Tensor, t: Tensor) -> Tensor:
    """The paper's five waves: E = E0 cos(k.x - |k| t) and B = k x E / |k|."""
    electric = x.new_tensor([[-2, 0, 1], [1, 1, 0], [1, -1, -1], [3, 2, 1], [-7, 2, 3]])
    k = x.new_tensor([[1, 0, 2], [0, 0, 1], [0, -1, 1], [-1, 1, 1], [0, 3, -2]])
    size = k.norm(dim=-1)
    magnetic = torch.linalg.cross(k / size[:, None], electric)
    phase = _offsets((x, y, z), (0, 0, 0)) @ k.T - size * t[..., None]
    return phase.cos() @ torch.cat([electric, magnetic], -1)


def maxwell_dipole_pulse(x: Tensor, y: Tensor, z: Tensor, t: Tensor) -> Tensor:
    """E = curl curl P and B = curl P_t for the Hertz vector P = p / (s^2 + r^2), s = 1.5 + i (t - 0.8)."""
    offset = _offsets((x, y, z), _PULSE_CENTRE)
    moment = x.new_tensor([1.0, -2.0, 2.0]).expand_as(offset) / 3
    s = 1.5 + 1j * (t[..., None] - 0.8)
    q = s**2 + offset.square().sum(-1, keepdim=True)
    swirl = torch.linalg.cross(offset, moment)
    electric = 4 * moment / q**2 + 8 * torch.linalg.cross(offset, swirl) / q**3
    magnetic = 8j * s * swirl / q**3
    return (4 * _PULSE_PHASE * torch.cat([electric, magnetic], -1)).real


def wave_table(x: Tensor, y: Tensor, t: Tensor, speed: float = 1.0) -> Tensor:
    """The cosine series on [-1, 1]^2, at rest at t = 0, through a Gaussian bump on 64 x 64 cell centres."""
    centres = cell_centres(-1, 1, 64)
    k = torch.arange(64, dtype=torch.float64) * math.pi / 2

    def modes(position: Tensor) -> Tensor:
        return torch.cos((position[..., None] + 1) * k)

    def coefficients(peak: float) -> Tensor:
        basis = modes(centres)
        return torch.exp(-10 * (centres - peak) ** 2) @ basis / basis.square().sum(0)

    oscillation = torch.cos(speed * torch.hypot(k[:, None], k) * t[..., None, None])
    summed_over_y = torch.einsum("...mn,...n->...m", oscillation, modes(y) * coefficients(0.25))
    return torch.einsum("...m,...m->...", summed_over_y, modes(x) * coefficients(0.35))


def membrane(x: Tensor, y: Tensor, t: Tensor) -> Tensor:
    """The clamped unit square released from sin(4 pi x) y (1 - y); the series is cut off below 1e-8."""
    k = torch.arange(1, 4000, 2, dtype=torch.float64) * math.pi
    oscillation = torch.cos((k**2 + (4 * math.pi) ** 2).sqrt() * t[..., None])
    profile = torch.einsum("...n,...n->...", 8 / k**3 * torch.sin(k * y[..., None]), oscillation)
    return torch.sin(4 * math.pi * x) * profile


def heat_1d(x: Tensor, t: Tensor) -> Tensor:
    """The paper's solution: (x - 3)(x - 1)(x + 2) exp(-x^2 / 5) at t = 0."""
    cubic = 125 * (x - 3) * (x - 1) * (x + 2) - 50 * t * (x - 2) * (4 * x + 13)
    cubic = cubic + 40 * t**2 * (5 * x + 16) + 64 * t**3
    spread = 5 + 4 * t
    return math.sqrt(5) * cubic * torch.exp(-(x**2) / spread) / spread**3.5


def face_pixels() -> Tensor:
    """A smiling face of zeros and ones on the 101 x 101 grid over [-5, 5]^2."""
    index = torch.arange(-50, 51)
    i, j = index[:, None], index
    eyes = (i.abs() - 18) ** 2 + (j - 20) ** 2 <= 8**2
    mouth = (i**2 + j**2 >= 24**2) & (i**2 + j**2 <= 34**2) & (j <= -8)
    return (eyes | mouth).double()


def heat_face(x: Tensor, y: Tensor, t: Tensor) -> Tensor:
    """Heat flow on the whole plane from the face's square pixels, for t > 0."""
    edges = axis(-5.05, 5.05, 102)

    def share_of_each_pixel(position: Tensor) -> Tensor:
        return torch.erf((edges - position[..., None]) / (2 * t[..., None].sqrt())).diff() / 2

    return torch.einsum("...j,...j->...", share_of_each_pixel(x) @ face_pixels(), share_of_each_pixel(y))


def laplace(x: Tensor, y: Tensor) -> Tensor:
    """The harmonic function on [0, 2 pi]^2 with wall values sin y and sin x."""
    return (y.sin() * torch.cosh(x - math.pi) + x.sin() * torch.cosh(y - math.pi)) / math.cosh(math.pi)


def laplace_point_source(*space: Tensor) -> Tensor:
    """The potential log r in 2-D, or 1 / r in 3-D."""
    r = _offsets(space, _SOURCE).norm(dim=-1)
    return r.log() if len(space) == 2 else 1 / r


def helmholtz_point_source(x: Tensor, y: Tensor, z: Tensor, k: float) -> Tensor:
    """The spherical wave cos(k r) / r."""
    r = _offsets((x, y, z), _SOURCE).norm(dim=-1)
    return torch.cos(k * r) / r


def wave_point_source(x: Tensor, y: Tensor, z: Tensor, t: Tensor) -> Tensor:
    """The retarded potential f(t - r) / r of a source that emits one short tone."""
    r = _offsets((x, y, z), _SOURCE).norm(dim=-1)
    delay = t - r + 0.8
    return torch.sin(3 * delay) * torch.exp(-(delay**2)) / r


def wave_pulse(*coords: Tensor, speed: float = 1.0) -> Tensor:
    """A pulse that focuses and spreads: the Poisson kernel at the complex height 0.8 + i c (t - 0.6)."""
    space, t = coords[:-1], coords[-1]
    s = 0.8 + 1j * speed * (t - 0.6)
    q = s**2 + _offsets(space, _PULSE_CENTRE).square().sum(-1)
    return (_PULSE_PHASE * s / q ** ((len(space) + 1) / 2)).real


def biharmonic(x: Tensor, y: Tensor) -> Tensor:
    """A plate's deflection r^2 log r under a point load."""
    r = _offsets((x, y), _SOURCE).norm(dim=-1)
    return r**2 * r.log()


def stokes(x: Tensor, y: Tensor) -> Tensor:
    """Velocity and pressure of a plane Stokeslet at unit viscosity."""
    offset = _offsets((x, y), _SOURCE)
    force = x.new_tensor([0.6, 0.8])
    r = offset.norm(dim=-1, keepdim=True)
    along = (offset * force).sum(-1, keepdim=True) / r**2
    return torch.cat([along * offset - force * r.log(), 2 * along], -1)


def elastodynamics_2d(x: Tensor, y: Tensor, t: Tensor) -> Tensor:
    """A pressure pulse of speed sqrt(3) plus a shear pulse of speed 1, from potentials (s^2 + r^2)^(-1/2)."""

    def gradient(centre: tuple[float, float], speed: float) -> Tensor:
        offset = _offsets((x, y), centre)
        q = (1.2 + 1j * speed * (t[..., None] - 0.4)) ** 2 + offset.square().sum(-1, keepdim=True)
        return (-_PULSE_PHASE * offset / q**1.5).real

    shear = gradient((-0.3, 0.2), 1.0)
    return gradient((0.2, -0.1), math.sqrt(3)) + torch.stack([shear[..., 1], -shear[..., 0]], -1)


def damped_oscillator(t: Tensor) -> Tensor:
    """A solution of u'' + u' / 2 + 4 u = 0."""
    return torch.exp(-t / 4) * torch.cos(math.sqrt(63) / 4 * t - 0.4)


def heat_with_source(x: Tensor, t: Tensor) -> Tensor:
    """A drifting bump u that grows from zero, and the source f = u_t - u_xx that drives it."""
    offset = x + 0.5 - t / 2
    bump = torch.exp(-(offset**2))
    u = (1 - torch.exp(-t)) * bump
    return torch.stack([u, torch.exp(-t) * bump + u * (2 + offset - 4 * offset**2)], -1)
