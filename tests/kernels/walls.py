"""Systems with walls and periods, and what is known of their solutions."""

import math

from torch import cos, cosh, exp, sin, sinh

from gpytorch_epgp import PDESystem, systems

PI = math.pi


def acoustics(**options):
    return PDESystem("p_t + u_x + v_y = 0; u_t + p_x = 0; v_t + p_y = 0", "x y t", "p u v", **options)


def beam(*conditions):
    return PDESystem("u_tt + u_xxxx = 0", "x t", conditions=conditions)


def sourced(*conditions):
    return PDESystem("u_t - u_xx = f", "x t", "u f", conditions=conditions)


def stokes_flow(x, y):
    """From the stream function y^2 / 2 + sin(x) (sinh y - y exp(-y))."""
    decay = exp(-y)
    return [y + sin(x) * (cosh(y) - (1 - y) * decay), -cos(x) * (sinh(y) - y * decay), 1 + 2 * decay * cos(x)]


def conductors(axes, places):
    return [f"E{field} = 0 at {axis} = {places}" for axis in axes for field in "xyz" if field != axis]


# These walls meet in a point, at which the solutions' Taylor polynomials are known exactly.
CORNERS = {
    "dirichlet": systems.heat(1, conditions="u = 0 at x = 0.25"),
    "neumann": systems.wave(2, conditions="u_y = 0 at y = 1"),
    "robin": systems.heat(1, conditions="u_x = 2*u at x = 0"),
    "robin wave": systems.wave(2, conditions="u_x = 2*u at x = -0.5"),
    "robin laplace": systems.laplace(2, conditions="u_y = 3*u at y = 0"),
    "impedance": systems.wave(2, conditions="u_t = 2*u_x at x = 0"),
    "absorbing": systems.wave(1, conditions="u_t = u_x at x = 0"),
    "oblique": systems.helmholtz(2, k=2, conditions="u_x + u_y = 0 at x = 0"),
    "helmholtz": systems.helmholtz(2, k=2, conditions="u = 0 at y = 0"),
    "helmholtz corner": systems.helmholtz(2, k=2, conditions=["u = 0 at y = 0", "u_x = 0 at x = 0"]),
    "laplace corner": systems.laplace(2, conditions=["u = 0 at y = 0", "u = 0 at x = 0"]),
    "advection": systems.advection_diffusion(1, conditions="u = 0 at x = 0"),
    "conductor": systems.maxwell(conditions=[*conductors("z", "0"), "Bz = 0 at z = 0"]),
    "rest": systems.wave(2, conditions="u_t = 0 at t = 0"),
    "telegraph at rest": PDESystem("u_tt + u_t = u_xx", "x t", conditions="u_t = 0 at t = 0"),
    "clamped beam": beam("u = 0 at x = 0", "u_x = 0 at x = 0"),
    "supported beam": beam("u = 0 at x = 0", "u_xx = 0 at x = 0"),
    "hinged beam": beam("u = 0 at x = 0"),
    "free beam": beam("u_xx = 0 at x = 0", "u_xxx = 0 at x = 0"),
    "traction-free": systems.elastodynamics(
        2, conditions=["u_y + v_x = 0 at y = 0", "u_x + 3*v_y = 0 at y = 0"]
    ),
    "rigid": systems.elastodynamics(2, conditions=["u = 0 at y = 0", "v = 0 at y = 0"]),
    "no penetration": systems.elastodynamics(2, conditions="v = 0 at y = 0"),
    "no-slip": systems.stokes(2, conditions=["u = 0 at y = 0", "v = 0 at y = 0"]),
    "no-slip side": systems.stokes(2, conditions=["u = 0 at x = 0", "v = 0 at x = 0"]),
    "no-slip in space": systems.stokes(3, conditions=[f"{field} = 0 at y = 0" for field in "uvw"]),
    "pinned plate": systems.biharmonic(2, conditions="u = 0 at x = 0"),
    "overdetermined": PDESystem("u_t = u_xx; u_y = 2*u_t", "x y t", conditions="u_x = u at x = 0"),
    "harmonic in time": PDESystem("u_t = u_xx; u_tt = -u", "x t", conditions="u_x = u at x = 0"),
    "clamped plate": systems.biharmonic(2, conditions=["u = 0 at x = 0", "u_x = 0 at x = 0"]),
    "acoustics": acoustics(conditions="u = 0 at x = 0"),
    "pressure release": acoustics(conditions="p = 0 at x = 0"),
    "solenoidal": systems.divergence_free(2, conditions="u = 0 at x = 0"),
    "source": sourced("u = 0 at x = 0"),
    "source from cold": sourced("u = 0 at t = 0"),
    "unknown flux": PDESystem("u_t = u_xx", "x t", "u g", conditions="u_x = g at x = 0"),
    "unknown wall value": PDESystem("u_t = u_xx; g_x = 0", "x t", "u g", conditions="u = g at x = 0"),
    "lined duct": acoustics(conditions="p = 2*u at x = 0"),
    "no equation": systems.free(2, conditions="u = 0 at x = 0"),
    "oscillator": systems.damped_oscillator(conditions="u = 0 at t = 0"),
    "critical": systems.damped_oscillator(2, 1, conditions="u_t = 0 at t = 0"),
    "cubic": PDESystem("u_xxxx = 0", conditions="u = 0 at x = 0.5"),
    "schrodinger": systems.schrodinger(1, conditions="psi = 0 at x = 0"),
    "corner": systems.wave(2, conditions=["u = 0 at x = 0", "u_y = 0 at y = 1", "u_t = 0 at t = 0"]),
    "robin corner": systems.heat(2, conditions=["u_x = 2*u at x = 0", "u = 0 at y = 0"]),
    "robin at rest": systems.wave(1, conditions=["u_x = 2*u at x = 0", "u_t = 0 at t = 0"]),
}  # fmt: skip

BOX = ["u_x = 0 at x = 0, 1", "u_y = 0 at y = 0, 1"]
W = math.sqrt(2) * PI

# Each with a solution that meets its conditions.
SLABS = {
    "heat": (
        systems.heat(1, kappa=0.1, conditions="u = 0 at x = 0, 1"),
        lambda x, t: [sin(2 * PI * x) * exp(-0.4 * PI**2 * t)],
    ),
    "mixed": (
        systems.heat(1, kappa=0.1, conditions=["u_x = 0 at x = -1", "u = 0 at x = 1"]),
        lambda x, t: [cos(3 * PI / 4 * (x + 1)) * exp(-0.1 * (3 * PI / 4) ** 2 * t)],
    ),
    "insulated": (
        systems.heat(1, conditions="u_x = 0 at x = 0, 1"),
        lambda x, t: [2 + cos(PI * x) * exp(-(PI**2) * t)],
    ),
    "string": (
        systems.wave(1, conditions="u = 0 at x = 0, 1"),
        lambda x, t: [sin(PI * x) * sin(PI * t + 1)],
    ),
    "drifting string": (
        systems.wave(1, conditions="u_x = 0 at x = 0, 1"),
        lambda x, t: [t + 1 + cos(PI * x) * sin(PI * t)],
    ),
    "drifting box": (
        systems.wave(2, conditions=BOX),
        lambda x, y, t: [t + cos(PI * x) * cos(PI * y) * sin(W * t + 1) + cos(PI * y) * sin(PI * t)],
    ),
    "box at rest": (
        systems.wave(2, conditions=[*BOX, "u_t = 0 at t = 0"]),
        lambda x, y, t: [1 + cos(PI * x) * cos(PI * y) * cos(W * t)],
    ),
    "channel": (
        systems.wave(2, conditions="u_y = 0 at y = 0, 1"),
        lambda x, y, t: [cos(x - t) + cos(PI * y) * cos(x + math.hypot(1, PI) * t)],
    ),
    "ring": (
        systems.advection_diffusion(1, velocity=1, kappa=0.1, periodic={"x": "2*pi"}),
        lambda x, t: [1 + sin(2 * (x - t)) * exp(-0.4 * t)],
    ),
    "wave ring": (systems.wave(1, periodic={"x": "2*pi"}), lambda x, t: [t + sin(x - t) + cos(2 * (x + t))]),
    "daily cycle": (
        systems.heat(1, periodic={"t": "2*pi"}),
        lambda x, t: [x + exp(-x) * cos(2 * t - x) + exp(x) * sin(2 * t + x)],
    ),
    "cylinder": (
        systems.laplace(2, periodic={"x": "2*pi"}, conditions="u = 0 at y = 0"),
        lambda x, y: [y + sin(x + 1) * sinh(y)],
    ),
    "laplace strip": (
        systems.laplace(2, conditions="u = 0 at x = 0, 1"),
        lambda x, y: [sin(PI * x) * cosh(PI * y - 1)],
    ),
    "biharmonic strip": (
        systems.biharmonic(2, conditions=["u = 0 at x = 0, 1", "u_xx = 0 at x = 0, 1"]),
        lambda x, y: [sin(PI * x) * (y * exp(-PI * y) + exp(PI * (y - 1)))],
    ),
    "periodic stokes": (
        systems.stokes(2, periodic={"x": "2*pi"}, conditions=["u = 0 at y = 0", "v = 0 at y = 0"]),
        stokes_flow,
    ),
    "waveguide": (
        systems.helmholtz(2, k=5, conditions="u = 0 at y = 0, 1"),
        lambda x, y: [
            sin(PI * y) * sin(math.sqrt(25 - PI**2) * x + 1)
            + sin(2 * PI * y) * exp(-math.sqrt(4 * PI**2 - 25) * x)
        ],
    ),
    "strings side by side": (
        PDESystem("u_tt = u_xx", "x y t", conditions="u_x = 0 at x = 0, 1"),
        lambda x, y, t: [t * cos(y) + cos(PI * x) * sin(PI * t) * sin(y)],
    ),
    "periodic plate": (
        systems.biharmonic(2, periodic={"y": 2}),
        lambda x, y: [x**3 + x * exp(-PI * x) * sin(PI * y + 1)],
    ),
    "beam": (
        beam("u = 0 at x = 0, 1", "u_xx = 0 at x = 0, 1"),
        lambda x, t: [sin(PI * x) * sin(PI**2 * t + 1)],
    ),
    "duct": (
        acoustics(conditions=["u = 0 at x = 0, 1", "v = 0 at y = 0, 1"]),
        lambda x, y, t: [
            1 + cos(PI * x) * cos(PI * t),
            sin(PI * x) * (sin(PI * t) + cos(PI * y)),
            -cos(PI * x) * sin(PI * y),
        ],
    ),
    "cavity": (
        systems.maxwell(conditions=conductors("xyz", "0, 1")),
        lambda x, y, z, t: [
            0 * x,
            0 * x,
            sin(PI * x) * sin(PI * y) * cos(W * t),
            -PI / W * sin(PI * x) * cos(PI * y) * sin(W * t),
            PI / W * cos(PI * x) * sin(PI * y) * sin(W * t),
            0 * x,
        ],
    ),
    "source": (
        sourced("u = 0 at x = 0, 1"),
        lambda x, t: [sin(PI * x) * sin(t), sin(PI * x) * (cos(t) + PI**2 * sin(t))],
    ),
    "particle in a box": (
        systems.schrodinger(1, conditions="psi = 0 at x = 0, 1"),
        lambda x, t: [sin(PI * x) * cos(PI**2 * t / 2 + 1), -sin(PI * x) * sin(PI**2 * t / 2 + 1)],
    ),
    "robin end": (
        systems.laplace(2, conditions=["u_x = 0 at x = 0, 1", "u_y = 2*u at y = 0"]),
        lambda x, y: [1 + 2 * y + cos(PI * x) * (PI * cosh(PI * y) + 2 * sinh(PI * y)) / 20],
    ),
    "torus": (
        systems.divergence_free(2, periodic={"x": "2*pi", "y": "2*pi"}),
        lambda x, y: [1 + sin(x - y), 2 + sin(x - y)],
    ),
    "two-point problem": (PDESystem("u_xx = 0", conditions="u_x = 0 at x = 0, 1"), lambda x: [1 + 0 * x]),
}  # fmt: skip
