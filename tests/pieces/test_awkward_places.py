"""Sources and cuts that lie on a wall or a slit, and diffusivities after a sudden start."""

import numpy as np
import pytest
from scipy.special import ellipk

from gpytorch_epgp import PDESystem, fit
from gpytorch_epgp.pde import EquationError
from gpytorch_epgp.regions import Ball, Box, Slit


def test_a_source_on_an_insulated_wall_enters_whole():
    ground = PDESystem(
        "-Δu = 3*delta(x)*delta(y)*delta(z)",
        "x y z",
        "u",
        conditions="u_z = 0 at z = 0",
        region=Box(z=(0, None)),
    )
    points = np.array([[1.0, 0, 0], [0.3, 0.4, 1.2]])
    mean, _ = fit(ground).mean_and_std(points)
    assert np.allclose(mean, 3 / (2 * np.pi * np.linalg.norm(points, axis=1)), rtol=1e-6)


def test_a_source_on_a_curved_wall_is_refused():
    disc = Ball(x=0, y=0, radius=1, name="rim")
    system = PDESystem(
        "-Δu + u = delta(x - 1)*delta(y)", "x y", "u", conditions="u_n = 0 on rim", region=disc
    )
    with pytest.raises(EquationError, match="lies on the boundary"):
        fit(system)


def test_a_cut_along_a_slit_gives_the_flow_past_it():
    soil = Box(x=(-8, 8), y=(-1, 0)) - Slit([(0, 0), (0, -0.3)], name="pile")
    heads = ["h = 1 at y = 0 for x < 0", "h = 0 at y = 0 for x > 0"]
    walls = ["h_n = 0 on pile", "h_n = 0 at y = -1", "h_n = 0 at x = -8, 8"]
    flow, std = fit(PDESystem("Δh = 0", "x y", "h", conditions=heads + walls, region=soil)).integral(
        "-h_x at x = 0"
    )
    square = np.sin(np.pi * 0.3 / 2) ** 2
    assert abs(flow - ellipk(1 - square) / (2 * ellipk(square))) < 3 * std < 0.02


def test_the_diffusivity_of_a_shell_is_learned():
    def shell(r, t):
        n = np.arange(1, 200)[:, None]
        series = np.sin(n * np.pi * (r - 1)) * np.exp(-0.15 * (n * np.pi) ** 2 * t) / n
        return (2 - r - 2 / np.pi * series.sum(0)) / r

    rng = np.random.default_rng(0)
    r, t = rng.uniform([1, 0.05], [2, 2], (40, 2)).T
    known = ["c = 0 at t = 0", "c = 1 at r = 1", "c = 0 at r = 2"]
    system = PDESystem(
        "c_t = D*(c_rr + 2*c_r/r)", "r t", "c", {"D": 0.6}, known, region=Box(r=(1, 2), t=(0, 2))
    )
    model = fit(system, {"r": r, "t": t}, shell(r, t) + rng.normal(0, 0.003, 40), learn="D")
    assert abs(model.params["D"] - 0.15) < 3 * model.param_errors["D"] < 0.01


def test_the_diffusivity_of_a_quenched_bar_is_learned_from_a_rough_start():
    def slab(x, t):
        k = np.pi * (np.arange(100)[:, None] + 0.5)
        return (2 * np.sin(k) / k * np.cos(k * x) * np.exp(-0.2 * k**2 * t)).sum(0)

    rng = np.random.default_rng(0)
    x, y, t = rng.uniform([0, 0, 0.3], 1, (30, 3)).T
    known = ["u = 0 at t = 0", "u_x = 0 at x = 0", "u_y = 0 at y = 0", "u = 1 at x = 1", "u = 1 at y = 1"]
    bar = PDESystem("u_t = D*Δu", "x y t", "u", {"D": 0.1}, known, region=Box(x=(0, 1), y=(0, 1), t=(0, 1)))
    readings = rng.normal(1 - slab(x, t) * slab(y, t), 0.01)
    model = fit(bar, {"x": x, "y": y, "t": t}, readings, learn="D", tolerance=0.02)
    assert abs(model.params["D"] - 0.2) < 3 * model.param_errors["D"] < 0.01
    mean, std = model.mean_and_std({"x": 0.9, "y": 0.8, "t": 0.02})
    assert abs(mean - 1 + slab(0.9, 0.02)[0] * slab(0.8, 0.02)[0]) < 3 * std < 0.15
