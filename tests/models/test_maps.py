"""Maps at many points agree with the posterior distribution, which is computed another way."""

import numpy as np
import pytest
import torch

from gpytorch_epgp import EPGPKernel, FieldGP, MeasureKernel, SEPGPKernel, fit, systems
from gpytorch_epgp.linalg.chebyshev import Cell, Series
from gpytorch_epgp.linalg.directions import InformedDirections
from gpytorch_epgp.linalg.interpolation import interpolated
from gpytorch_epgp.regions import Ball, Box
from gpytorch_epgp.spectral.lattice import lattice_of

SIDE = 66
HOLED = Box(x=(0, 1), y=(0, 1)) - Ball(x=0.5, y=0.5, radius=0.1)


def grid():
    return torch.cartesian_prod(*[torch.linspace(0, 1, SIDE)] * 2)


def untrained(kernel, count=60):
    x = torch.rand(count, 2)
    y = torch.randn(count, kernel.num_outputs).squeeze(-1)
    model = FieldGP(x, y, kernel.initialize_from_data(x, y)).eval()
    model.noise = 0.01
    return model


def with_learned_diffusivity():
    x = torch.rand(40, 2)
    y = (3 * x[:, 0]).sin() * (-0.9 * x[:, 1]).exp() + 0.02 * torch.randn(40)
    return fit(systems.heat(1, kappa=0.2), x, y, learn=["kappa"])


def around_a_hole():
    x = torch.rand(50, 2)
    x = x[HOLED.contains(x, "x y")]
    return fit(systems.laplace(2, region=HOLED), x, (x - 0.5).norm(dim=1).log() + 0.02 * torch.randn(len(x)))


MODELS = {
    "waves": lambda: untrained(SEPGPKernel(systems.wave(1), num_frequencies=40)),
    "between walls": lambda: untrained(
        EPGPKernel(systems.wave(1, conditions="u = 0 at x = 0, 1"), num_frequencies=12)
    ),
    "a mirror": lambda: untrained(MeasureKernel(systems.laplace(2, conditions="u_y = 0 at y = 0"))),
    "a double root": lambda: untrained(SEPGPKernel(systems.biharmonic(2), num_frequencies=10)),
    "a vector": lambda: untrained(SEPGPKernel(systems.divergence_free(2), num_frequencies=300), 150),
    "a learned parameter": with_learned_diffusivity,
    "a hole": around_a_hole,
}


@pytest.mark.parametrize("name", MODELS)
def test_means_are_exact_and_error_bars_within_one_percent(name):
    model = MODELS[name]()
    slope = f"{model.system.fields[0]}_x"
    for points, outputs in [(grid()[torch.randperm(SIDE**2)], None), (torch.rand(SIDE**2, 2), slope)]:
        if model.system.region is not None:
            points = points[HOLED.contains(points, "x y")]
        mean, std = model.mean_and_std(points, outputs)
        with torch.no_grad():
            exact = model.predict(points[:400], outputs)
        size = float(exact.mean.abs().max())
        np.testing.assert_allclose(mean[:400], exact.mean, rtol=0, atol=1e-9 * size)
        np.testing.assert_allclose(model.predict_mean(points, outputs), mean, rtol=0, atol=1e-9 * size)
        np.testing.assert_allclose(std[:400], exact.stddev, rtol=0.01, atol=1e-9 * size)


@pytest.mark.parametrize("name", ["waves", "a vector", "a hole"])
def test_samples_on_a_grid_are_those_at_its_points(name):
    samples, points = MODELS[name]().sample_functions(3), grid()
    torch.testing.assert_close(samples(points)[:, :200], samples(points[:200]), rtol=1e-8, atol=1e-8)


def test_a_map_follows_changes_to_the_model():
    model, points = MODELS["waves"](), torch.rand(5, 2)
    before = model.predict_mean(points)
    model.noise = 5.0
    assert not np.allclose(model.predict_mean(points), before)
    np.testing.assert_allclose(model.predict_mean(points), model(points).mean.detach())


def test_the_error_bars_of_a_vector_field_do_not_depend_on_how_it_is_asked_for():
    x = torch.rand(40, 2)
    y = torch.stack([x[:, 1].sin(), (3 * x[:, 0]).cos()], 1) + 0.02 * torch.randn(40, 2)
    model, points = fit(systems.divergence_free(2), x, y), torch.rand(9, 2)
    assert model.covar_module.excess_variances is not None
    torch.testing.assert_close(model(points).stddev, model.predict(points).stddev, rtol=1e-5, atol=0)


def test_a_lattice_is_found_in_any_order_and_with_gaps():
    points = grid()[torch.randperm(SIDE**2)][:3000]
    axis, places, values, numbers = lattice_of(points)
    rebuilt = places[numbers // len(values)]
    rebuilt[:, axis] = values[numbers % len(values)]
    assert torch.equal(rebuilt, points)
    assert lattice_of(torch.rand(3000, 2)) is None


def test_interpolation_finds_a_dip_between_its_nodes():
    centre, calls = torch.tensor([[0.4171, 0.6313]]), []

    def dipped(x):
        calls.append(len(x))
        return (1 + x[:, :1] - 0.9 * (-(x - centre).square().sum(1, keepdim=True) / 1e-5).exp()).abs()

    points = torch.cat([torch.rand(30_000, 2), centre])
    found = interpolated(dipped, points, centre, 0.01)
    assert sum(calls) < len(points) / 2
    torch.testing.assert_close(found, dipped(points), rtol=0.01, atol=0)


def test_a_function_too_rough_to_interpolate_costs_little_more_than_its_values():
    calls = []

    def rough(x):
        calls.append(len(x))
        return 2 + (900 * x.sum(1, keepdim=True)).sin()

    points = torch.cartesian_prod(*[torch.linspace(0, 1, 200)] * 2)
    found = interpolated(rough, points, points[:0], 0.01)
    assert sum(calls) < 1.3 * len(points)
    torch.testing.assert_close(found, rough(points))


@pytest.mark.parametrize(("size", "rate"), [(1, 30), (2, 30), (3, 1)])
def test_each_interpolated_value_meets_its_own_tolerance(size, rate):
    """One output changes its sign. The other falls by up to 13 orders, and is rough at one face alone."""
    calls = []

    def function(x):
        calls.append(len(x))
        layer = (-rate * x[:, 0]).exp() * (2 + (-7 * rate * x[:, 0]).exp() * (3 * rate * x[:, -1]).sin())
        return torch.stack([(5 * x.sum(1)).sin(), layer], 1)

    points = torch.rand(60_000, size)
    found = interpolated(function, points, points[:0], 1e-6)
    assert sum(calls) < len(points) / 3
    torch.testing.assert_close(found, function(points), rtol=1e-6, atol=0)


LAYERS = {
    "in a corner": lambda x, y: (-2000 * (x + y)).exp(),
    "at a face": lambda x, y: (-3000 * x).exp(),
    "at two faces": lambda x, y: 1 / (1 + 1e5 * x * y),
    "rough along a face": lambda x, y: (-100 * x).exp() * (1 + (300 * y).sin()),
}


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_thinner_than_the_nodes_spacing_is_not_missed(name):
    points = torch.rand(20_000, 2)
    for height in torch.logspace(-2, 4, 7):

        def layered(at, height=height):
            x, y = at.split(1, 1)
            return 2 + (30 * x).sin() * (30 * y).sin() + height * LAYERS[name](x, y)

        found = interpolated(layered, points, points[:0], 0.01)
        torch.testing.assert_close(found, layered(points), rtol=0.01, atol=0)


def test_a_series_agrees_with_numpy():
    coefficients, cell = (
        torch.randn(37, 6),
        Cell(torch.tensor([1.0, 5.0, -2.0]), torch.tensor([3.0, 5.0, 0.0])),
    )

    def polynomial(x):
        x = x.numpy()
        return torch.tensor(np.polynomial.chebyshev.chebval2d(x[:, 0] - 2, x[:, 2] + 1, coefficients.numpy()))

    series = Series(cell, polynomial(cell.nodes([37, 6])).view(37, 6, 1))
    points = cell.points(torch.rand(3000, 2))
    torch.testing.assert_close(series(points)[:, 0], polynomial(points), rtol=0, atol=1e-10)
    assert torch.equal(series.nearest_nodes(cell.nodes([37, 6])), torch.arange(37 * 6))


def test_informed_directions_agree_with_the_dense_covariance():
    rows = torch.randn(300, 400) * torch.logspace(2, -8, 400)
    features, excess = torch.randn(20, 400), torch.rand(400)
    covariance = torch.linalg.inv(torch.eye(400) + rows.T @ rows)
    dense = (features @ (covariance + covariance * excess @ covariance) * features).sum(1)
    directions = InformedDirections(rows, None, excess)
    assert directions.vectors.shape[1] < 250
    torch.testing.assert_close(directions.variances(features), dense, rtol=2e-3, atol=0)
