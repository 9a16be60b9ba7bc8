"""A fit that is wrong says so, and one that is right does not."""

import warnings

import pytest
import torch

import gpytorch_epgp as epgp
from gpytorch_epgp import EPGPKernel, FieldGP, PDESystem, fit, systems

HEAT = systems.heat(1, kappa=0.1)


def field(x):
    place, time = x.T
    return (3 * place).sin() * (-0.9 * time).exp() + 0.5 * (5 * place).cos() * (-2.5 * time).exp()


@pytest.fixture
def data():
    torch.manual_seed(0)
    x = torch.rand(50, 2, dtype=torch.float64)
    return x, field(x) + 0.01 * torch.randn(50, dtype=torch.float64)


def fit_and_warnings(*arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = fit(*arguments, **options)
    return model, {each.category: str(each.message) for each in caught}


def test_sound_data_passes_in_silence(data):
    model, said = fit_and_warnings(HEAT, *data, noise=1e-4)
    assert not said
    assert {"held-out error", "coverage", "misfit", "stated noise"} <= {c.name for c in model.report.checks}


def test_every_warning_is_a_fit_warning():
    names = [name for name in epgp.__all__ if name.endswith("Warning")]
    assert len(names) > 8
    assert all(issubclass(getattr(epgp, name), epgp.FitWarning) for name in names)
    assert issubclass(epgp.FitWarning, UserWarning)


@pytest.mark.parametrize(
    ("system", "time_unit"),
    [(systems.heat(1, kappa=1.0), 1), (systems.wave(1), 1), (HEAT, 60), (HEAT, 1 / 60)],
    ids=["kappa", "equation", "seconds", "hours"],
)
def test_a_wrong_equation_or_unit_warns(data, system, time_unit):
    x, y = data
    model, said = fit_and_warnings(system, x * torch.tensor([1, time_unit]), y)
    assert "units" in said[epgp.EquationMismatchWarning]
    assert f"learn={list(system.params)}" in said[epgp.EquationMismatchWarning]
    assert "failed checks" in repr(model)


def test_the_warning_points_at_the_caller(data):
    with pytest.warns(epgp.FitWarning) as caught:
        fit(systems.wave(1), *data)
    assert {each.filename for each in caught} == {__file__}


def test_data_beyond_a_wall_warns(data):
    _, said = fit_and_warnings(systems.heat(1, kappa=0.1, conditions=["u = 0 at x = 0, 0.1"]), *data)
    assert f"{int((data[0][:, 0] > 0.1).sum())} points lie beyond a wall" in said[epgp.BeyondWallWarning]


@pytest.mark.parametrize("is_fill", [False, True])
def test_outliers_are_named_and_survived(data, is_fill):
    x, y = data
    rows = [3, 20, 40] if is_fill else [3, 20]
    y[rows] = -9999.0 if is_fill else y[rows] + torch.tensor([1.0, -1.0])
    given = y.clone()
    model, said = fit_and_warnings(HEAT, x, y)
    assert model.report.outliers == rows
    assert f"rows {', '.join(map(str, rows))}" in said[epgp.OutlierWarning]
    model, said = fit_and_warnings(HEAT, x, y, robust=True)
    new = torch.rand(300, 2, dtype=x.dtype)
    assert not said and model.report.outliers == rows
    assert (model(new).mean - field(new)).square().mean().sqrt() < 0.01
    assert torch.equal(y, given)


def test_a_missed_noise_warns_with_both_figures(data):
    _, said = fit_and_warnings(HEAT, *data, noise=1e-6)
    stated, reached = said[epgp.StatedNoiseWarning].split("reach ")
    assert "0.001" in stated
    assert 0.002 < float(reached.split(". ")[0]) < 0.015  # The noise is 0.01, and the fit absorbs part of it.


def test_pure_noise_warns_that_little_is_explained(data):
    _, said = fit_and_warnings(HEAT, data[0], torch.randn_like(data[1]))
    assert epgp.PoorPredictionWarning in said


def test_an_output_of_pure_noise_is_named(data):
    x, y = data
    _, said = fit_and_warnings(HEAT, x, torch.stack([y, 50 * torch.randn_like(y)], 1), outputs=["u", "u_x"])
    assert "output u_x is written off" in said[epgp.IgnoredOutputWarning]


def test_two_points_give_wide_error_bars(data):
    x, y = data
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", epgp.FitWarning)
        posterior = fit(HEAT, x[:2], y[:2])(x[2:])
    assert ((posterior.mean - field(x[2:])).abs() < 1.96 * posterior.stddev).double().mean() > 0.8


def test_zeros_are_not_written_off():
    x, outputs = torch.tensor([[0, 0], [0, 1], [1, 2], [1, 3.0]]), ["u", "u_x", "u_xx", "u_xxx"]
    beam = fit(PDESystem("u_xxxx + 1 = 0", coords="x"), x, torch.zeros(4), outputs=outputs, indexed=True)
    assert beam.predict(torch.ones(1, 1)).mean.item() == pytest.approx(-1 / 8, abs=1e-5)


@pytest.mark.parametrize("count", [10, 30])
def test_a_plate_is_right_or_warns(count):
    along, one = (torch.arange(count) + 0.5) / count, torch.ones(count)
    sides = [(0.6 * along, 0 * one), (0 * one, along), (0.6 * one, along), (0.6 * along, one)]
    x = torch.cat([torch.stack([*side, k * one], 1) for k, side in enumerate(sides)])
    y, outputs = 100.0 * (x[:, 2] == 0), ["u", "u_x", "52*u_x + 750*u", "52*u_y + 750*u"]
    model, said = fit_and_warnings(systems.laplace(2), x, y, outputs=outputs, indexed=True)
    found = model.predict(torch.tensor([[0.6, 0.2]]))
    assert found.mean.item() == pytest.approx(18.2538, abs=8)  # NAFEMS T4
    assert said or abs(found.mean.item() - 18.2538) < 2 * found.stddev.item()


def test_an_impossible_boundary_problem_warns():
    corners = torch.tensor([[-1, -1], [1, -1], [1, 0], [0, 0], [0, 1], [-1, 1], [-1, -1.0]])
    steps = torch.arange(20).unsqueeze(-1) / 20
    x = torch.cat([torch.lerp(a, b, steps) for a, b in zip(corners, corners[1:], strict=False)])
    with pytest.warns(epgp.FitWarning):
        fit(PDESystem("u_xx + u_yy = -1", coords="x y"), x, torch.zeros(120), noise=0)


def test_only_a_far_prediction_warns(data):
    model = fit(HEAT, *data)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model(torch.tensor([[1.05, 0.5], [0.5, 1.3]]))
    for predict in (model, model.predict):
        with pytest.warns(epgp.ExtrapolationWarning, match=r"\(4, 0.5\)"):
            predict(torch.tensor([[0.5, 0.5], [4.0, 0.5]]))


@pytest.mark.parametrize("by_group", [False, True])
def test_held_out_predictions_are_those_of_a_dense_solve(data, by_group):
    x, y = data
    labels = torch.arange(50) // 10 if by_group else torch.arange(50)
    model, _ = fit_and_warnings(EPGPKernel(HEAT), x, y, groups=labels if by_group else None)
    with torch.no_grad():
        prior = model.train().likelihood(model(x))
        covariance, mean = prior.covariance_matrix, prior.mean
    for label in labels.unique():
        out = labels == label
        gain = torch.linalg.solve(covariance[~out][:, ~out], covariance[~out][:, out]).T
        variances = (covariance[out][:, out] - gain @ covariance[~out][:, out]).diagonal()
        expected = mean[out] + gain @ (y - mean)[~out]
        torch.testing.assert_close(model.report.predicted[out], expected, atol=1e-6, rtol=0)
        torch.testing.assert_close(model.report.deviations[out], variances.sqrt(), atol=0, rtol=1e-4)


def test_summary_gives_what_was_fitted(data):
    model = fit(systems.heat(1, kappa=0.3), *data, learn="kappa")
    summary = model.summary()
    assert model.params["kappa"] == pytest.approx(0.1, abs=3 * model.param_errors["kappa"])
    assert f"kappa = {model.params['kappa']:.6g} ±" in str(summary)
    assert f"u: {model.noise.sqrt().item():.3g}" in str(summary)
    assert PDESystem(summary.sections["Equations"], "x t", "u", {"kappa": 0.1}).as_read() == HEAT.as_read()
    assert list(summary.sections) == ["Equations", "Data", "Parameters", "Noise", "Prior", "Gain", "Checks"]
    assert summary._repr_html_().count("<tr>") == 7
    assert len(repr(model)) < 100


def test_a_saved_model_keeps_its_checks(data, tmp_path):
    model, _ = fit_and_warnings(systems.wave(1), *data)
    epgp.save(model, file := tmp_path / "model.pt")
    assert str(epgp.load(file).summary()) == str(model.summary())


def test_a_model_built_by_hand_claims_no_checks(data):
    assert "None were run" in str(FieldGP(*data, EPGPKernel(HEAT)).summary())


def test_data_that_the_source_explains_passes(data):
    x, system = data[0], PDESystem("u_t - u_xx = 9*sin(3*x)", coords="x t")
    assert not fit_and_warnings(system, x, (3 * x[:, 0]).sin() + 0.01 * torch.randn(50))[1]
