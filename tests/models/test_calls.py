"""Calls as users make them: options of other types, files, signs of waves, batches and scikit-learn."""

import enum
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score

from gpytorch_epgp import (
    RadiationWarning,
    Sensors,
    StatedNoiseWarning,
    fit,
    fit_batch,
    load,
    plot,
    save,
    systems,
)
from gpytorch_epgp.regions import Ball, Box, Polygon
from gpytorch_epgp.sklearn import PDERegressor
from tests.tables.helpers import FRAME, HEAT, TS, XS, T, U, X

pytestmark = pytest.mark.filterwarnings("error::gpytorch_epgp.FitWarning")
POINTS, CLEAN = FRAME[["x", "t"]], np.sin(3 * X) * np.exp(-0.9 * T)
SLOPE = 3 * np.cos(3 * X) * np.exp(-0.9 * T)


@pytest.fixture(scope="module")
def model():
    return fit(HEAT, FRAME, seed=np.int64(3), outputs=np.array(["u"]))


def microphones(radii, sign):
    around = np.random.default_rng(0).normal(size=(80, 3))
    points = around / np.linalg.norm(around, axis=1, keepdims=True) * np.resize(radii, (80, 1))
    distances = np.linalg.norm(points, axis=1)
    return points, np.exp(sign * 9j * distances) / distances + 1e-3 * np.random.default_rng(1).normal(
        size=(80, 2)
    ) @ [1, 1j]


def sound(**options):
    return systems.helmholtz(3, k=9, region=Box() - Ball(x=0, y=0, z=0, radius=0.2), **options)


def test_the_sign_of_outgoing_waves(tmp_path):
    save(fit(sound(outgoing="exp(-ikr)"), *microphones([0.3], -1)), tmp_path / "sound.pt")
    model, (far, expected) = load(tmp_path / "sound.pt"), microphones([1.5], -1)
    assert np.abs(model.mean_and_std(far)[0] - expected).max() < 0.01
    assert "outwards as exp(-ikr)" in str(model.summary())
    with pytest.warns(RadiationWarning, match="about as well"):
        fit(sound(), *microphones([0.3], -1))
    assert "exp(+ikr), by default" in str(fit(sound(), *microphones([0.3, 0.4], 1)).summary())
    with pytest.warns(UserWarning) as caught:
        fit(sound(), *microphones([0.3, 0.4], -1))
    assert "outgoing=" in str(caught.pop(RadiationWarning).message)
    with pytest.raises(ValueError, match="outgoing must be"):
        sound(outgoing=-1)


@pytest.mark.parametrize(
    ("stated", "message"), [({"noise": 0.05}, "noise_std="), ({"noise_std": 0.0025}, "stated")]
)
def test_a_slip_in_the_stated_noise_warns(stated, message):
    with pytest.warns(UserWarning) as caught:
        fit(HEAT, POINTS, (CLEAN + 5 * (U - CLEAN)).ravel(), **stated)
    assert message in str(caught.pop(StatedNoiseWarning).message)


def test_what_is_saved_loads_and_keeps_the_files_mode(tmp_path):
    Side = enum.Enum("Side", {"LEFT": "left", "RIGHT": "right"}, type=str)
    groups, path = [Side.LEFT if x < 0.5 else Side.RIGHT for x in FRAME.x], tmp_path / "rod.pt"
    model = fit(HEAT, FRAME, outputs=list(np.array(["u"])), groups=groups)
    path.touch(0o600)
    save(model, path)
    assert list(load(path).offsets) == ["left", "right"] and path.stat().st_mode & 0o777 == 0o600
    model.fit_options["domain"] = Side.LEFT
    with pytest.raises(ValueError, match="no plain number"):
        save(model, path)
    assert load(path).offsets


def test_loading_starts_no_program_unless_asked(model, tmp_path, monkeypatch):
    save(model, tmp_path / "rod.pt")
    content = torch.load(tmp_path / "rod.pt")
    content["kernel"]["system"]["backend"] = "macaulay2"
    torch.save(content, tmp_path / "rod.pt")

    def started(*arguments, **options):
        raise OSError("A program started.")

    monkeypatch.setattr("subprocess.Popen", started)
    monkeypatch.setattr("shutil.which", lambda name: name)
    assert np.allclose(load(tmp_path / "rod.pt").mean_and_std(POINTS), model.mean_and_std(POINTS))
    with pytest.raises(OSError, match="started"):
        load(tmp_path / "rod.pt", run_backend=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"learn": True}, r'learn=\["kappa"\]'),
        ({"seed": 0.5}, "whole number"),
        ({"weights": -1}, "not negative"),
        *(
            ({name: None}, rf"PDESystem\(\.\.\., {name}=")
            for name in ("params", "region", "conditions", "backend")
        ),
    ],
)
def test_refusals_say_what_to_pass(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(HEAT, FRAME, **options)


def test_one_new_reading(model):
    updated = pickle.loads(pickle.dumps(model)).update({"x": 0.3, "t": 0.2}, 0.65)
    assert updated.train_inputs[0][-1].tolist() == [0.3, 0.2] and updated.train_targets[-1] == 0.65


def test_a_grid_over_a_hole_and_plots_without_data():
    ring = Ball(x=0, y=0, radius=2, name="rim") - Ball(x=0, y=0, radius=1, name="pipe")
    model = fit(systems.laplace(2, region=ring, conditions=["u = log(2) on rim", "u = 0 on pipe"]))
    x, y = np.meshgrid(*[np.linspace(-2.05, 2.05, 12)] * 2)
    radii = np.hypot(x, y)
    mean, std = model.mean_and_std((x, y), outside="nan")
    assert np.allclose(mean, np.where((radii > 1) & (radii < 2), np.log(radii), np.nan), equal_nan=True)
    assert np.array_equal(np.isnan(mean), np.isnan(std))
    with pytest.raises(ValueError, match='outside="nan"'):
        model.mean_and_std((x, y))
    with pytest.raises(ValueError, match="no measurements"):
        plot.diagnostics(model)
    ax = plot.mean(model, text := r"$\partial_x u \label{a}$")
    ax.figure.canvas.draw()
    assert ax.get_title() == text


def test_polygons_from_maps():
    with pytest.raises(ValueError, match="outside its outline"):
        Polygon([(0, 0), (1, 0), (0, 1)], holes=[[(2, 2), (3, 2), (2, 3)]])
    corners, shares = np.array([(0.1, 0.2), (1.3, 0.7), (0.4, 1.9)]) + 500, np.arange(7)[:, None] / 7
    dotted = np.vstack([a + shares * (b - a) for a, b in zip(corners, np.roll(corners, -1, 0), strict=True)])
    assert Polygon(dotted).is_convex
    feature = {"type": "Feature", "geometry": {"type": "Polygon", "coordinates": [corners.tolist()]}}
    assert Polygon({"type": "FeatureCollection", "features": [feature]}) == Polygon(corners)
    with pytest.raises(ValueError, match="one polygon"):
        Polygon({"type": "FeatureCollection", "features": [feature] * 2})


def test_the_regressor_predicts_in_the_order_of_y():
    y = pd.DataFrame({"u_x": SLOPE.ravel(), "u": FRAME.u}).mask(np.arange(144).reshape(72, 2) % 7 == 0)
    y.u_x += 0.01 * np.random.default_rng(1).normal(size=72)
    regressor = PDERegressor(HEAT, outputs=["u", "u_x"], random_state=np.random.RandomState(3)).fit(POINTS, y)
    assert np.allclose(regressor.predict(POINTS), np.c_[SLOPE.ravel(), CLEAN.ravel()], atol=0.03)
    assert regressor.score(POINTS, y) == regressor.score(POINTS, y[["u", "u_x"]]) > 0.99


def test_the_regressor_takes_weights_and_groups():
    weights, y = np.resize([0, 1, 4.0], 72), U.ravel() + 0.2 * (FRAME.x == XS[2])
    regressor = PDERegressor(HEAT, noise_std=0.02).fit(POINTS, y, weights, groups=FRAME.x)
    kept = weights > 0
    same = fit(HEAT, POINTS[kept], y[kept], noise_std=0.02 / np.sqrt(weights[kept]), groups=FRAME.x[kept])
    assert np.allclose(regressor.predict(POINTS), same.mean_and_std(POINTS)[0], atol=2e-3)
    assert len(regressor.model_.offsets) == 6


@pytest.mark.filterwarnings("ignore::gpytorch_epgp.FitWarning")
def test_searches_over_a_parameter_and_over_sensors():
    folds = KFold(2, shuffle=True, random_state=0)
    search = GridSearchCV(PDERegressor(HEAT), {"system__kappa": [1e-4, 0.1]}, cv=folds).fit(POINTS, FRAME.u)
    assert search.best_estimator_.get_params()["system__kappa"] == 0.1
    assert cross_val_score(PDERegressor(HEAT), Sensors(POINTS, 2), 2 * U.ravel(), cv=folds).min() > 0.99


def test_a_batch_on_a_grid(tmp_path):
    film = xr.DataArray(np.multiply.outer(U, [1.0, -2, 3]), {"t": TS, "x": XS}, ("t", "x", "run"))
    save(
        fit_batch(HEAT, {"x": XS[:, None], "t": TS}, film, noise_std=[0.01, 0.02, 0.03]), tmp_path / "film.pt"
    )
    model, grid = load(tmp_path / "film.pt"), {"t": TS[:, None], "x": XS}
    assert model.noise.sqrt().flatten().tolist() == pytest.approx([0.01, 0.02, 0.03])
    assert np.allclose(model.mean_and_std(grid)[0], np.multiply.outer([1, -2, 3], CLEAN), atol=0.05)
    mean, std = model.mean_and_std(grid, ["u_x", "u"])
    assert np.mean(abs(mean[..., 0] - np.multiply.outer([1, -2, 3], SLOPE)) < 2 * std[..., 0]) > 0.9
    assert np.allclose((mean[..., 1], std[..., 1]), model.mean_and_std(grid), atol=1e-7)
    assert "3 members" in str(model.summary()) and "0.01 to 0.03" in str(model.summary())
    with pytest.raises(TypeError, match="robust="):
        fit_batch(HEAT, grid, film, robust=True)
    with pytest.raises(ValueError, match="each measurement"):
        fit_batch(HEAT, grid, film, noise_std=abs(U))
    with pytest.raises(AttributeError, match="call fit"):
        model.update(POINTS, U)
