"""Characteristic varieties and multipliers, derived by hand as in the paper.

A fibre maps ``r x free`` frequencies to ``branches x r x coords`` wave vectors w, for features exp(i w.x).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from benchmarks.problems import Problem, equations


@dataclass(frozen=True)
class Variety:
    """An equation's family, and the map from free frequencies to wave vectors."""

    family: str
    fibre: Callable[[Tensor], Tensor]


def variety_of(problem: Problem) -> Variety:
    """Looks up the problem's equations among those that have been derived here."""
    system, params = tuple(problem.equations), problem.params
    if system == equations.MAXWELL:
        return Variety("maxwell", partial(_cone, speed=1.0))
    if system in ((equations.wave(2),), (equations.wave(3),)):
        return Variety("wave", partial(_cone, speed=params["c"]))
    if system == (f"{equations.laplacian(2)} = 0",):
        return Variety("laplace_2d", _two_lines)
    if system == (f"{equations.laplacian(3)} = 0",):
        return Variety("laplace_3d", partial(_sphere, radius=0.0))
    if system == (equations.HELMHOLTZ_3D,):
        return Variety("helmholtz", partial(_sphere, radius=params["k"]))
    if system in (("u_t = u_xx",), ("u_t = kappa*u_xx",), ("u_t = u_xx + u_yy",)):
        return Variety("heat", partial(_parabola, diffusivity=params.get("kappa", 1.0)))
    raise ValueError(
        f"No literal baseline for {problem.equations}: it covers wave, Maxwell, Laplace, Helmholtz and heat."
    )


def maxwell_multipliers(w: Tensor) -> Tensor:
    """The ``branches x r x 6`` multipliers; each sixth of the frequencies takes one of the six generators.

    Three generators have E = w x (w x e) and B = w_t (w x e), one per axis e. The others are their duals.
    """
    k, w_t = w[..., :3], w[..., 3:]
    group = torch.arange(6).repeat_interleave(w.shape[1] // 6)
    once = torch.linalg.cross(k, torch.eye(3, dtype=w.dtype)[group % 3].expand_as(k))
    electric, magnetic = torch.linalg.cross(k, once), w_t * once
    return torch.where(
        group[:, None] < 3, torch.cat([electric, magnetic], -1), torch.cat([-magnetic, electric], -1)
    )


def _both_signs(free: Tensor, root: Tensor) -> Tensor:
    return torch.stack([torch.cat([free, root], -1), torch.cat([free, -root], -1)])


def _cone(free: Tensor, speed: float) -> Tensor:
    return _both_signs(free, speed * free.square().sum(-1, keepdim=True).sqrt())


def _sphere(free: Tensor, radius: float) -> Tensor:
    return _both_signs(free, (radius**2 - free.square().sum(-1, keepdim=True)).sqrt())


def _parabola(free: Tensor, diffusivity: float) -> Tensor:
    return torch.cat([free, 1j * diffusivity * free.square().sum(-1, keepdim=True)], -1)[None]


def _two_lines(free: Tensor) -> Tensor:
    """The lines are separate varieties, so each takes half of the frequencies and nothing is tied."""
    line = free.new_tensor([1 + 1j, 1 - 1j])
    on_first = torch.arange(len(free)) < len(free) // 2
    return (free * torch.where(on_first[:, None], line, line.conj()))[None]
