import numpy as np
import torch

from gpytorch_epgp import PDESystem
from gpytorch_epgp.regions import Ball, Box

L_SHAPE = Box(x=(-1, 1), y=(-1, 1)) - Box(x=(0, 1), y=(0, 1))
RING = Ball(x=0, y=0, radius=2, name="rim") - Ball(x=0, y=0, radius=0.5, name="core")
MAXWELL = [
    f"{a}{z}_{y} - {a}{y}_{z} = {sign}i*k*{b}{x}"
    for a, b, sign in (("E", "B", ""), ("B", "E", "-"))
    for x, y, z in ("xyz", "yzx", "zxy")
]
ELASTIC = ["1.5*(u_x + v_y)_x + 0.5*Δu = 0", "1.5*(u_x + v_y)_y + 0.5*Δv = 0"]


def laplace(region, *conditions, **options):
    return PDESystem("Δu = 0", "x y", "u", conditions=conditions, region=region, **options)


def points_in(system, box, count=300):
    points = np.random.default_rng(1).uniform(*np.array(box, dtype=float).T, (5 * count, len(box)))
    return (points[system.region.contains(points, system.coords)] if system.region else points)[:count]


@torch.no_grad()
def error_and_coverage(model, x, truth, outputs=None):
    posterior, y = model.predict(x, outputs), truth(*x.T)
    y = np.stack([y.real, y.imag], -1) if np.iscomplexobj(y) else y
    gaps = np.abs(posterior.mean.numpy() - y)
    return np.linalg.norm(gaps) / np.linalg.norm(y), np.mean(gaps <= 1.96 * posterior.stddev.numpy() + 1e-13)
