"""Data as people hold it: tables, grids, complex values, and a noise for each measurement."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
import xarray as xr
from sklearn.model_selection import cross_val_score
from sklearn.utils import estimator_checks

from gpytorch_epgp import EPGPKernel, PDESystem, SEPGPKernel, fit, load, save, systems
from gpytorch_epgp.regions import Ball, Box
from gpytorch_epgp.sklearn import PDERegressor
from tests.compat.cases import close, dense_reference

HEAT = systems.heat(1, kappa=0.1)
XS, TS = np.linspace(0, 1, 7), np.linspace(0, 1, 6)
X, T = np.meshgrid(XS, TS, indexing="ij")
U = np.sin(3 * X) * np.exp(-0.9 * T) + 0.01 * np.random.default_rng(0).normal(size=X.shape)
FLAT = {"t": T.ravel(), "u": U.ravel(), "x": X.ravel()}
POINTS, FRAME = np.stack([FLAT["x"], FLAT["t"]], 1), pd.DataFrame(FLAT)
RECORD = xr.DataArray(U.T, {"t": TS, "x": XS}, ("t", "x"), name="u")


@pytest.fixture(scope="module")
def model():
    return fit(HEAT, POINTS, FLAT["u"])


@pytest.mark.parametrize(
    "data",
    [
        (FRAME[["t", "x"]], FRAME.u),
        (FRAME,),
        (FRAME.convert_dtypes(),),
        (pl.DataFrame(FLAT),),
        (FLAT,),
        (FRAME[["x", "t"]].set_axis(["depth", "t"], axis=1), FRAME[["u"]].set_axis(["kelvin"], axis=1)),
        ((X, T), U),
        ({"t": TS, "x": XS[:, None]}, pd.DataFrame(U)),
        (RECORD.T,),
        (RECORD.T.to_dataset(),),
    ],
)
def test_every_form_gives_the_same_model(model, data):
    assert np.allclose(fit(HEAT, *data).mean_and_std(POINTS), model.mean_and_std(POINTS))


def test_predictions_go_by_name_and_keep_a_grid(model):
    expected = model(POINTS).mean.detach()
    for posterior in (model(FRAME), model.predict(FRAME[["t", "x"]])):
        close(posterior.mean, expected, 1e-7)
    assert np.allclose(model.mean_and_std(RECORD)[0].T.ravel(), expected)
    assert model([0.5, 0.5]).mean.shape == (1,)


def test_the_columns_of_y_go_by_name_and_may_be_missing():
    flow = systems.divergence_free(2)
    y = pd.DataFrame({"v": -POINTS[:, 1], "u": pd.array([pd.NA, *POINTS[1:, 0]], dtype="Float64")})
    assert np.allclose(fit(flow, POINTS, y).mean_and_std([[0.3, 0.6]])[0], [[0.3, -0.6]], atol=1e-4)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (
            (FRAME[["t", "x"]].set_axis(["t", "depth"], axis=1), FRAME.u),
            {},
            r"\['t', 'depth'\].*\['x', 't'\]",
        ),
        ((FRAME.assign(t=pd.Timestamp("2020-01-01")),), {}, "unit of time"),
        ((FRAME,), {"sigma": 0.1}, "noise_std="),
        ((FRAME,), {"num_frequences": 9}, "num_frequencies="),
        ((FRAME,), {"noise": np.ones(5)}, "per measurement"),
        ((FRAME,), {"noise": 1, "noise_std": 1}, "not both"),
        ((FRAME,), {"num_frequencies": 10**9}, "limit"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(HEAT, *data, **options)


def test_limits_and_the_imaginary_unit_are_named():
    with pytest.raises(ValueError, match="limit"):
        SEPGPKernel(HEAT, 10**9)
    with pytest.raises(ValueError, match="num_frequencies="):
        fit(EPGPKernel(HEAT), torch.rand(200_000, 2), torch.rand(200_000))
    with pytest.raises(ValueError, match="imaginary unit"):
        fit(PDESystem("V_t + V = I"), XS, XS)


@pytest.mark.parametrize("k", [3, 3 + 0.3j])
def test_complex_measurements_and_parameters(k, tmp_path):
    def wave(x):
        return np.exp(1j * k * (0.6 * x[:, 0] + 0.8 * x[:, 1]))

    model = fit(systems.helmholtz(2, k=k), POINTS, wave(POINTS), noise_std=1e-4, domain={"y": (0, 1.1)})
    save(model, tmp_path / "wave.pt")
    new = np.array([[0.31, 0.77]])
    mean, std = load(tmp_path / "wave.pt").mean_and_std(new)
    assert abs(mean - wave(new)) < 4 * std < 1e-2 and model.predict(new).mean.shape == (1, 2)
    assert model.params == {"k": k}


def test_a_sound_field_measured_around_its_source_radiates():
    def source(x):
        distance = np.linalg.norm(x - 0.1, axis=1)
        return np.exp(2j * distance) / distance

    around = np.random.default_rng(0).normal(size=(60, 3))
    around /= np.linalg.norm(around, axis=1, keepdims=True)
    system = systems.helmholtz(3, k=2, region=Box() - Ball(x=0, y=0, z=0, radius=0.5))
    assert np.allclose(
        fit(system, around, source(around)).mean_and_std(9 * around)[0], source(9 * around), atol=1e-3
    )


@pytest.mark.filterwarnings("error::gpytorch_epgp.FitWarning")
@pytest.mark.parametrize("target", [HEAT, EPGPKernel(HEAT)], ids=["system", "kernel"])
def test_a_noise_for_each_measurement_matches_a_dense_cholesky(target, tmp_path):
    std = np.where(np.arange(len(POINTS)) % 2, 0.3, 1e-3)
    exact = np.sin(3 * POINTS[:, 0]) * np.exp(-0.9 * POINTS[:, 1])
    y = exact + std * np.random.default_rng(1).normal(size=len(std))
    model = fit(target, POINTS[:30], y[:30], noise_std=std[:30]).update(
        POINTS[30:], y[30:], noise_std=std[30:]
    )
    save(model, tmp_path / "rod.pt")
    x, new = torch.from_numpy(POINTS), torch.rand(5, 2)
    residual = torch.from_numpy(y) - model.mean_module(x)
    expected = dense_reference(model.covar_module, x, residual, std**2, new)[1] + model.mean_module(new)
    for mean in (model(new).mean, model.predict(new).mean, load(tmp_path / "rod.pt")(new).mean):
        close(mean, expected, 1e-5)
    assert np.abs(model.mean_and_std(POINTS)[0] - exact).max() < 0.05


def test_new_data_as_arrays():
    model = fit(HEAT, POINTS[:30], FLAT["u"][:30])
    model(POINTS[:1])
    fantasy = model.get_fantasy_model(POINTS[30:], FLAT["u"][30:])
    close(model.update(FRAME[30:])(POINTS).mean, fantasy(POINTS).mean, 1e-7)
    model.set_train_data(POINTS[:9], FLAT["u"][:9], strict=False)
    assert len(model.train_targets) == 9


def test_the_regressor_in_scikit_learn():
    regressor = PDERegressor(HEAT)
    assert (
        cross_val_score(
            regressor, FRAME[["t", "x"]], FRAME.u, cv=[(np.arange(0, 42, 2), np.arange(1, 42, 2))]
        )
        > 0.99
    )
    # The other checks make data with other numbers of columns, which a system fixes.
    for name in (
        "estimator_cloneable", "estimator_repr", "no_attributes_set_in_init", "estimators_unfitted",
        "parameters_default_constructible", "get_params_invariance", "set_params", "fit_idempotent",
        "fit_check_is_fitted", "n_features_in", "estimators_overwrite_params", "estimators_fit_returns_self",
        "complex_data", "estimators_empty_data_messages", "fit1d", "requires_y_none",
    ):  # fmt: skip
        getattr(estimator_checks, f"check_{name}")("PDERegressor", regressor)
