"""A catalogue of common systems. Each is just its equations, run through the same solver as yours.

`dim` counts space. The coordinates are x, y, z (x1, x2, ... beyond three), then t where there is time; a
vector field is u, v, w (u1, u2, ... beyond three). Physical constants are parameters, so they can be learned.
Further keywords, such as `conditions=`, `periodic=` and more `params=`, go to `PDESystem`.

Example:
    >>> heat(2, kappa=0.1, conditions="u = 0 at x = 0").coords
    ('x', 'y', 't')
"""

import itertools
import numbers
from collections.abc import Sequence
from typing import Any

from .pde import EquationError, PDESystem

__all__ = [
    "advection_diffusion",
    "biharmonic",
    "curl_free",
    "damped_oscillator",
    "divergence_free",
    "elastodynamics",
    "free",
    "heat",
    "helmholtz",
    "klein_gordon",
    "laplace",
    "magnetostatic",
    "maxwell",
    "schrodinger",
    "stokes",
    "wave",
]


def free(dim: int = 1, **options: Any) -> PDESystem:
    """No equation: every function u is a solution."""
    return _system("0*u = 0", _space(dim), "u", {}, options)


def heat(dim: int = 1, kappa: float = 1, **options: Any) -> PDESystem:
    """`u_t = kappa Δu`, with diffusivity `kappa`."""
    return _system(f"u_t = kappa*{_laplacian('u', dim)}", _spacetime(dim), "u", {"kappa": kappa}, options)


def wave(dim: int = 1, c: float = 1, **options: Any) -> PDESystem:
    """`u_tt = c² Δu`, with speed `c`."""
    return _system(f"u_tt = c^2*{_laplacian('u', dim)}", _spacetime(dim), "u", {"c": c}, options)


def laplace(dim: int = 2, **options: Any) -> PDESystem:
    """`Δu = 0`."""
    return _system(f"{_second_derivatives('u', dim)} = 0", _space(dim), "u", {}, options)


def helmholtz(dim: int = 2, k: float = 1, **options: Any) -> PDESystem:
    """`Δu + k² u = 0`, with wavenumber `k`."""
    return _system(f"{_second_derivatives('u', dim)} + k^2*u = 0", _space(dim), "u", {"k": k}, options)


def biharmonic(dim: int = 2, **options: Any) -> PDESystem:
    """`Δ²u = 0`."""
    return _system("Δ²u = 0", _space(dim), "u", {}, options)


def klein_gordon(dim: int = 1, c: float = 1, m: float = 1, **options: Any) -> PDESystem:
    """`u_tt = c² Δu - m² u`, with speed `c` and rest frequency `m`."""
    equation = f"u_tt = c^2*{_laplacian('u', dim)} - m^2*u"
    return _system(equation, _spacetime(dim), "u", {"c": c, "m": m}, options)


def schrodinger(dim: int = 1, hbar: float = 1, m: float = 1, **options: Any) -> PDESystem:
    """`i hbar psi_t = -hbar²/(2m) Δpsi`, a free particle. The fields are `re(psi)` and `im(psi)`."""
    equation = f"i*hbar*psi_t = -hbar^2/(2*m)*{_laplacian('psi', dim)}"
    return _system(equation, _spacetime(dim), "psi", {"hbar": hbar, "m": m}, options)


def advection_diffusion(
    dim: int = 1, velocity: float | Sequence[float] = 1, kappa: float = 1, **options: Any
) -> PDESystem:
    """`u_t + v·∇u = kappa Δu`.

    `velocity` has one number per direction, or one for all. Its parameters are `vx`, `vy`, ...
    """
    space = _space(dim)
    given: Any = velocity
    several = isinstance(given, Sequence) or getattr(given, "ndim", 0) > 0
    speeds = list(given) if several else [given] * dim
    if len(speeds) != dim:
        raise EquationError(f"velocity must be one number or {dim} of them; got {velocity!r}.")
    params = {f"v{x}": speed for x, speed in zip(space, speeds, strict=True)} | {"kappa": kappa}
    equation = f"u_t + {' + '.join(f'v{x}*u_{x}' for x in space)} = kappa*{_laplacian('u', dim)}"
    return _system(equation, _spacetime(dim), "u", params, options)


def damped_oscillator(gamma: float = 1, omega: float = 1, **options: Any) -> PDESystem:
    """`u_tt + gamma u_t + omega² u = 0`, with damping `gamma` and natural frequency `omega`."""
    return _system("u_tt + gamma*u_t + omega^2*u = 0", "t", "u", {"gamma": gamma, "omega": omega}, options)


def curl_free(dim: int = 3, **options: Any) -> PDESystem:
    """`curl u = 0`: the vector field is a gradient."""
    return _system(_no_curl(dim) or "0*u = 0", _space(dim), _vector(dim), {}, options)


def divergence_free(dim: int = 3, **options: Any) -> PDESystem:
    """`div u = 0`."""
    return _system(f"{_divergence(dim)} = 0", _space(dim), _vector(dim), {}, options)


def magnetostatic(dim: int = 3, **options: Any) -> PDESystem:
    """`curl u = 0` and `div u = 0`: a static field away from its sources."""
    return _system([*_no_curl(dim), f"{_divergence(dim)} = 0"], _space(dim), _vector(dim), {}, options)


def stokes(dim: int = 2, mu: float = 1, **options: Any) -> PDESystem:
    """`mu Δu = ∇p` and `div u = 0`, with viscosity `mu`. The fields are the velocity, then `p`."""
    momentum = [f"mu*{_laplacian(u, dim)} = p_{x}" for u, x in _pairs(dim)]
    equations = [*momentum, f"{_divergence(dim)} = 0"]
    return _system(equations, _space(dim), [*_vector(dim), "p"], {"mu": mu}, options)


def elastodynamics(dim: int = 2, lam: float = 1, mu: float = 1, rho: float = 1, **options: Any) -> PDESystem:
    """`rho u_tt = (lam + mu) ∇ div u + mu Δu`, with Lamé parameters `lam` and `mu` and density `rho`."""
    equations = [
        f"rho*{u}_tt = (lam + mu)*({_divergence(dim)})_{x} + mu*{_laplacian(u, dim)}" for u, x in _pairs(dim)
    ]
    return _system(equations, _spacetime(dim), _vector(dim), {"lam": lam, "mu": mu, "rho": rho}, options)


def maxwell(c: float = 1, **options: Any) -> PDESystem:
    """`div E = div B = 0`, `B_t = -curl E` and `E_t = c² curl B`. The fields are Ex Ey Ez Bx By Bz."""
    cycles = ("xyz", "yzx", "zxy")
    equations = [
        "Ex_x + Ey_y + Ez_z = 0",
        "Bx_x + By_y + Bz_z = 0",
        *(f"E{z}_{y} - E{y}_{z} = -B{x}_t" for x, y, z in map(tuple, cycles)),
        *(f"c^2*(B{z}_{y} - B{y}_{z}) = E{x}_t" for x, y, z in map(tuple, cycles)),
    ]
    return _system(equations, "x y z t", "Ex Ey Ez Bx By Bz", {"c": c}, options)


def _system(
    equations: str | list[str],
    coords: str | list[str],
    fields: str | list[str],
    params: dict[str, Any],
    options: dict[str, Any],
) -> PDESystem:
    return PDESystem(equations, coords, fields, {**params, **(options.pop("params", None) or {})}, **options)


def _space(dim: int) -> list[str]:
    if isinstance(dim, bool) or not isinstance(dim, numbers.Integral) or not 1 <= dim <= 100:
        raise EquationError(f"dim counts the directions of space: a whole number from 1 to 100; got {dim!r}.")
    return list("xyz"[:dim]) if dim <= 3 else [f"x{k + 1}" for k in range(dim)]


def _spacetime(dim: int) -> list[str]:
    return [*_space(dim), "t"]


def _vector(dim: int) -> list[str]:
    return list("uvw"[:dim]) if len(_space(dim)) <= 3 else [f"u{k + 1}" for k in range(dim)]


def _pairs(dim: int) -> list[tuple[str, str]]:
    return list(zip(_vector(dim), _space(dim), strict=True))


def _second_derivatives(field: str, dim: int) -> str:
    return " + ".join(f"{field}_{x}{x}" for x in _space(dim))


def _laplacian(field: str, dim: int) -> str:
    terms = _second_derivatives(field, dim)
    return terms if dim == 1 else f"({terms})"


def _divergence(dim: int) -> str:
    return " + ".join(f"{u}_{x}" for u, x in _pairs(dim))


def _no_curl(dim: int) -> list[str]:
    return [f"{v}_{x} = {u}_{y}" for (u, x), (v, y) in itertools.combinations(_pairs(dim), 2)]
