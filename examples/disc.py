"""A boundary of any shape, given as data: Laplace's equation on the unit disc.

The value is known on the upper half of the circle, and the normal derivative on the lower half. Every sample
solves the equation exactly; the boundary conditions hold at the given points.
"""

import torch
from torch import Tensor

from gpytorch_epgp import FieldGP, fit, systems


def solution(points: Tensor) -> Tensor:
    """A harmonic function that is no sum of few exponentials: the potential of two charges off the disc."""
    charges = points.new_tensor([[1.8, 1.0], [-1.0, -2.0]])
    return (points.unsqueeze(-2) - charges).norm(dim=-1).log() @ points.new_tensor([1.0, -0.5])


def solve(points: Tensor, normals: Tensor, is_neumann: Tensor, values: Tensor) -> FieldGP:
    """Fit `values` (N,) at boundary `points` (N, 2): of du/dn where `is_neumann`, and of u elsewhere."""
    # An output has constant coefficients, so each direction of the normal is an output of its own.
    outputs = ["u"] + [f"{nx}*u_x + {ny}*u_y" for nx, ny in normals[is_neumann].tolist()]
    index = torch.where(is_neumann, is_neumann.cumsum(0), 0)
    rows = torch.column_stack([points, index])
    # The noise is given, since one value per output could not determine it.
    return fit(systems.laplace(2), rows, values, outputs=outputs, indexed=True, noise=0)


def main() -> None:
    angles = (torch.arange(48, dtype=torch.float64) + 0.5) * 2 * torch.pi / 48
    points = normals = torch.stack([angles.cos(), angles.sin()], -1)
    is_neumann = points[:, 1] < 0
    slopes = (torch.vmap(torch.func.grad(solution))(points) * normals).sum(-1)
    model = solve(points, normals, is_neumann, torch.where(is_neumann, slopes, solution(points)))

    side = torch.linspace(-1, 1, 41, dtype=torch.float64)
    grid = torch.cartesian_prod(side, side)
    inside = grid[grid.norm(dim=-1) <= 1]
    error = model.predict(inside).mean - solution(inside)
    print(f"largest error: {error.abs().max():.1e}")


if __name__ == "__main__":
    main()
