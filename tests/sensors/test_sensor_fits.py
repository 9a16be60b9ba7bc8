"""`fit` and all that follows it, with sensors in place of points."""

import numpy as np
import pandas as pd
import pytest
import torch

from gpytorch_epgp import (
    EPGPKernel,
    FitWarning,
    LabelWarning,
    OutlierWarning,
    PDESystem,
    Sensors,
    SEPGPKernel,
    fit,
    fit_batch,
    load,
    pde_residual,
    plot,
    save,
    systems,
)
from gpytorch_epgp.regions import Ball, Box

pytestmark = pytest.mark.filterwarnings("error::gpytorch_epgp.FitWarning")
RNG = np.random.default_rng(0)
FLOW, POINTS, NEW = systems.divergence_free(2), RNG.uniform(0, 2, (120, 2)), RNG.uniform(0.3, 1.7, (30, 2))
SIGHT, NOISE = RNG.normal(size=(120, 2)), 0.01 * RNG.normal(size=120)


def flow(x):
    return np.stack([np.sin(x[..., 0]) * np.cos(x[..., 1]) + 3, -np.cos(x[..., 0]) * np.sin(x[..., 1])], -1)


def read(sensors, field):
    values = field(sensors.points.numpy())
    return (values.reshape(*values.shape[:2], -1) * sensors.weights.numpy()).sum((1, 2))


RADAR = Sensors(POINTS, SIGHT)
ALONG_SIGHT = read(RADAR, flow) + NOISE


def assert_found(model, points, truth, within):
    mean, std = model.mean_and_std(points)
    assert np.abs(mean - truth).max() < within and np.mean(np.abs(mean - truth) < 2.5 * std) > 0.85


@pytest.fixture(scope="module")
def model():
    return fit(FLOW, RADAR, ALONG_SIGHT)


def test_lines_of_sight_share_one_noise(model):
    assert_found(model, NEW, flow(NEW), 0.02)
    assert model.noise.sqrt().tolist() == [pytest.approx(0.01, rel=0.25)]
    assert "120 values from sensors of u, v" in str(model.summary())
    assert pde_residual(model, NEW).relative.max() < 1e-10
    assert plot.diagnostics(model).axes[0].get_xlabel() == "measured readings"
    assert plot.mean(model, "u").get_xlim() == pytest.approx((0, 2), abs=0.1)
    assert model.likelihood(model(RADAR[:3])).variance.min() > model.noise
    with pytest.raises(ValueError, match="kinds="):
        model.likelihood(model(NEW))


@pytest.mark.parametrize(
    ("target", "options"),
    [
        (FLOW, {"discrepancy": True}),
        (FLOW, {"indexed": True, "noise_std": 0.01}),
        (FLOW, {"domain": {"x": (0, 2)}, "weights": np.ones(120)}),
        (EPGPKernel(FLOW), {}),
        (SEPGPKernel(FLOW, 8), {}),
    ],
)
def test_options_and_kernels(target, options, tmp_path):
    model = fit(target, RADAR, ALONG_SIGHT, **options)
    save(model, tmp_path / "radar.pt")
    assert np.abs(model.mean_and_std(NEW)[0] - flow(NEW)).max() < 0.03
    assert np.allclose(load(tmp_path / "radar.pt").mean_and_std(RADAR[:5]), model.mean_and_std(RADAR[:5]))


def test_offsets_and_outliers():
    groups, y = np.arange(120) % 4, ALONG_SIGHT.copy()
    y[7] = 99
    with pytest.warns(FitWarning) as caught:
        fit(FLOW, RADAR, y)
    assert "row 7," in str(caught.pop(OutlierWarning).message)
    model = fit(FLOW, RADAR, y + 0.3 * (groups == 2), groups=groups, robust=True)
    assert model.report.outliers == [7] and model.offsets[2] == pytest.approx(0.3, abs=0.02)
    assert_found(model, NEW, flow(NEW), 0.02)


def test_a_field_from_rays_alone():
    def field(x):
        return np.cos(4 * x[..., 0] + 3 * x[..., 1]) + np.sin(5 * x[..., 1] + 1)

    start, end = (np.stack([np.cos(a), np.sin(a)], 1) for a in RNG.uniform(0, 2 * np.pi, (2, 80)))
    shares = (np.arange(4000)[:, None, None] + 0.5) / 4000
    y = field(start + shares * (end - start)).mean(0) * np.hypot(*(end - start).T) + 0.1 * NOISE[:80]
    inside = 0.6 * (NEW - 1)
    for system, within in ((systems.helmholtz(2, k=5), 0.01), (systems.free(2), 0.15)):
        assert_found(fit(system, Sensors.integral_along(start, end), y), inside, field(inside), within)


def test_exposures_give_a_diffusivity():
    def field(x):
        return np.sin(3 * x[..., 0]) * np.exp(-0.9 * x[..., 1]) + np.cos(x[..., 0]) * np.exp(-0.1 * x[..., 1])

    exposures = Sensors.mean_along(POINTS / 2, POINTS / 2 + [0, 0.5], num_points=4)
    model = fit(systems.heat(1, kappa=0.2), exposures, read(exposures, field) + NOISE, learn="kappa")
    assert abs(model.params["kappa"] - 0.1) < 3 * model.param_errors["kappa"] < 0.02


def test_two_kinds_of_sensor_outside_a_ball():
    def dipole(x):
        offset, moment = x - [0.01, 0.0, 0.02], np.array([1.0, 2.0, 0.5]) * 1e-3
        distance = np.linalg.norm(offset, axis=-1, keepdims=True)
        return 3 * offset * (offset @ moment)[..., None] / distance**5 - moment / distance**3

    normals = RNG.normal(size=(60, 3))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    step = 0.005 * np.cross(normals, RNG.normal(size=(60, 3)))
    coils = Sensors.mean_over_disc(0.1 * normals, normals, 0.01, rings=1, kinds="coil")
    both = coils + Sensors.difference(
        0.1 * normals + step, 0.1 * normals - step, normals / 0.01, kinds="pair"
    )
    system = systems.magnetostatic(3, region=Box() - Ball(x=0, y=0, z=0, radius=0.06))
    model = fit(system, both, read(both, dipole) + NOISE * np.repeat([1, 30], 60))
    assert model.noise.sqrt().tolist() == pytest.approx([0.01, 0.3], rel=0.4)
    assert_found(model, 0.13 * normals, dipole(0.13 * normals), 0.03)
    assert "pair: " in str(model.summary())
    with pytest.raises(ValueError, match="outside the region"):
        model.predict(Sensors.mean_along(0.1 * normals, -0.1 * normals, normals))
    assert np.isnan(
        model.mean_and_std(Sensors.mean_along(normals, -normals, normals, num_points=3), outside="nan")
    ).all()


def test_complex_sensors():
    def wave(x):
        return np.exp(3j * (0.6 * x[..., 0] + 0.8 * x[..., 1]))

    pairs = Sensors(np.stack([POINTS, POINTS + 0.1], 1)[:50], np.tile([[1], [0.5j]], (50, 1, 1)))
    y = read(pairs, wave) + NOISE[:50] + 1j * NOISE[50:100]
    y[31] += 9
    model = fit(systems.helmholtz(2, k=3), pairs, y, robust=True, noise_std=0.01)
    assert model.report.outliers == [31]
    assert_found(model, NEW, wave(NEW), 0.02)
    assert_found(model.update(pairs[:3], y[:3] + 0.01), pairs, read(pairs, wave), 0.03)


def test_points_and_sensors_follow_each_other_in_updates(tmp_path):
    first = fit(EPGPKernel(FLOW), POINTS[:20], flow(POINTS[:20]) + NOISE[:40].reshape(20, 2), noise_std=0.01)
    before, rays = (
        first.mean_and_std(NEW),
        Sensors.mean_along(POINTS[20:60], POINTS[60:100], SIGHT[:40], kinds="ray"),
    )
    with pytest.raises(ValueError, match="new kind"):
        first.update(rays, read(rays, flow))
    assert np.array_equal(first.mean_and_std(NEW), before)
    joint, y = first.predict(rays + Sensors(NEW, [1, 0])), read(rays, flow) + 2 * NOISE[:40]
    covariance = joint.covariance_matrix
    misfit = torch.linalg.solve(
        covariance[:40, :40] + 4e-4 * torch.eye(40), torch.from_numpy(y) - joint.mean[:40]
    )
    first.update(rays, y, noise_std=0.02)
    assert np.allclose(
        first.mean_and_std(NEW, "u")[0], joint.mean[40:] + covariance[40:, :40] @ misfit, atol=1e-6
    )
    save(first.update(NEW, flow(NEW)), tmp_path / "mixed.pt")
    assert load(tmp_path / "mixed.pt").noise.sqrt().tolist() == pytest.approx([0.01, 0.01, 0.02])


def test_tables_go_by_name(model):
    table = pd.DataFrame(
        {"v": SIGHT[:, 1], "y (m)": POINTS[:, 1], "u": SIGHT[:, 0], "x (m)": POINTS[:, 0], "site": "a"}
    )
    sensors = Sensors(table, table[["v", "u"]])
    assert np.allclose(fit(FLOW, sensors, ALONG_SIGHT).mean_and_std(NEW), model.mean_and_std(NEW))
    vorticity = model.mean_and_std(Sensors(NEW, {"v_x": 1, "u_y": -1}))
    assert np.allclose(vorticity, model.mean_and_std(NEW, "v_x - u_y"))
    for weights in (pd.Series({"v": 1, "u": 0}), [0, 1]):
        assert np.allclose(
            model.mean_and_std(sum([Sensors(NEW[:2], weights)])), model.mean_and_std(NEW[:2], "v")
        )
    with pytest.raises(ValueError, match="by position"):
        model.predict(Sensors(NEW, {"ny": 1, "nx": 0}))
    with pytest.warns(LabelWarning, match="different indices"):
        Sensors(table, table[["v", "u"]][::-1])


def test_a_batch(model):
    frames = np.outer([1, 2, -1], read(RADAR, flow)) + NOISE
    mean, std = fit_batch(FLOW, RADAR, frames, noise_std=0.01).mean_and_std(NEW)
    errors = np.abs(mean - np.multiply.outer([1, 2, -1], flow(NEW)))
    assert errors.max() < 0.03 and np.mean(errors < 2.5 * std) > 0.85


def test_botorch_asks_for_points(model, botorch):
    from gpytorch_epgp.botorch import as_botorch

    posterior = as_botorch(model, noise=1e-4).posterior(torch.from_numpy(NEW), observation_noise=True)
    assert np.allclose(posterior.variance, model(NEW).variance.detach() + 1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Sensors(POINTS, SIGHT[:7]), "weights must be"),
        (lambda: Sensors(POINTS, SIGHT, kinds=["a"]), "one label for each"),
        (lambda: Sensors.mean_along(POINTS, POINTS[:5]), "Both ends"),
        (lambda: Sensors.mean_along(POINTS, POINTS, num_points=0), "whole number"),
        (lambda: Sensors.integral_along({"x": 0, "t": 0}, {"x": 1, "t": 1}), "one time"),
        (lambda: RADAR + Sensors(POINTS), "same outputs"),
        (lambda: fit(FLOW, Sensors(POINTS), NOISE), "outputs="),
        (lambda: fit(FLOW, RADAR), "readings"),
        (lambda: fit(FLOW, RADAR, SIGHT), "120 points"),
        (lambda: fit(FLOW, Sensors(POINTS, SIGHT * np.nan), NOISE), "weights"),
        (lambda: fit(PDESystem("u_t = u"), Sensors(POINTS), NOISE), "1 columns"),
        (lambda: EPGPKernel(FLOW)(RADAR), "SensorKernel"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
