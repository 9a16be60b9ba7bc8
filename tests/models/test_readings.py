"""`robust=`, `groups=` and `discrepancy=`: errors of the readings, which are no part of the field."""

import itertools
import math
import pickle

import pytest
import torch

import gpytorch_epgp as epgp
from gpytorch_epgp import EPGPKernel, SEPGPKernel, fit, systems

from .test_checks import HEAT, field

NAMES = [f"sensor {k // 15}" for k in range(90)]
EVERYTHING = {"groups": NAMES, "robust": True, "discrepancy": True}
lenient = pytest.mark.filterwarnings("ignore::gpytorch_epgp.FitWarning")


def sensors():
    """Six fixed sensors, of which the third reads 0.1 too high."""
    generator = torch.Generator().manual_seed(0)
    x = torch.cartesian_prod(torch.linspace(0, 1, 6), torch.linspace(0, 1, 15)).double()
    y = field(x) + 0.01 * torch.randn(90, generator=generator) + 0.1 * (torch.arange(90) // 15 == 2)
    return x, y, torch.rand(200, 2, generator=generator).double()


def heat_residual(function, x, kappa):
    x = x.clone().requires_grad_()
    slopes = torch.autograd.grad(function(x).sum(), x, create_graph=True)[0]
    return (slopes[:, 1] - kappa * torch.autograd.grad(slopes[:, 0].sum(), x)[0][:, 0]).abs().max()


@pytest.fixture(scope="module")
def full():
    x, y, _ = sensors()
    y[7], y[50] = 5.0, math.nan
    return fit(systems.heat(1, kappa=0.2), x, y, learn="kappa", **EVERYTHING)


def test_an_offset_sensor_warns_and_groups_find_it():
    x, y, new = sensors()
    with pytest.warns(epgp.EquationMismatchWarning, match="groups="):
        fit(HEAT, x, y, groups=False)
    model = fit(HEAT, x, y, groups=NAMES)
    assert model.offsets["sensor 2"].item() == pytest.approx(0.1, abs=0.02)
    assert (model(new).mean - field(new)).square().mean().sqrt() < 0.012
    assert "each group held out" in " ".join(model.summary().sections["Checks"])


def test_readings_include_the_offset_of_their_group():
    x, y, new = sensors()
    model = fit(HEAT, x, y, groups=NAMES)
    known, unknown = (model.likelihood(model(new, groups=[name] * 200)) for name in ("sensor 2", "new"))
    torch.testing.assert_close(known.mean, model(new).mean + model.offsets["sensor 2"])
    torch.testing.assert_close(unknown.mean, model(new).mean)
    assert unknown.variance.mean() > 2 * known.variance.mean()


def test_a_discrepancy_is_in_the_readings_and_not_in_the_field():
    torch.manual_seed(0)
    x = torch.rand(220, 2, dtype=torch.float64)
    y = field(x) + 0.05 * (7 * x[:, 1]).sin() + 0.002 * torch.randn(220)
    model = fit(HEAT, x[:120], y[:120], discrepancy=True)
    readings = model.likelihood(model(x[120:]))
    assert (readings.mean - y[120:]).square().mean().sqrt() < 0.006
    assert ((readings.mean - y[120:]).abs() < 1.96 * readings.stddev).double().mean() > 0.85
    assert heat_residual(lambda z: model(z).mean, x[120:], 0.1) < 1e-8


def test_a_discrepancy_cannot_hide_a_wrong_equation():
    x = torch.rand(80, 2)
    with pytest.warns(epgp.EquationMismatchWarning, match="too large to be told from the field"):
        fit(systems.heat(1, kappa=0.1), x, (6 * x.sum(1)).sin() + 0.01 * torch.randn(80), discrepancy=True)


def test_all_options_work_with_a_learned_parameter_and_missing_values(full):
    new, kappa = sensors()[2], full.params["kappa"]
    assert kappa == pytest.approx(0.1, rel=0.1) and full.report.outliers == [7]
    assert (full(new).mean - field(new)).square().mean().sqrt() < 0.03
    torch.testing.assert_close(full.predict(new).mean, full(new).mean)
    assert heat_residual(lambda z: full(z).mean, new, kappa) < 1e-8


def test_samples_are_of_the_field(full):
    new, samples = sensors()[2][:20], full.sample_functions(600, generator=0)
    values, posterior = samples(new), full(new)
    assert ((values.mean(0) - posterior.mean).abs() < 0.25 * posterior.stddev).all()
    torch.testing.assert_close(values.std(0), posterior.stddev, rtol=0.2, atol=0)
    assert heat_residual(lambda z: samples(z)[0], new, full.params["kappa"]) < 1e-8


def test_the_posterior_is_that_of_a_dense_solve(full):
    (x,), new = full.train_inputs, sensors()[2]
    seen = full.train_targets.isfinite()
    with torch.no_grad():
        errors = full.errors.training_features(x)[seen]
        covariance = full.covar_module(x[seen]).to_dense() + errors @ errors.T
        covariance += full.noise * torch.eye(len(errors))
        weights = torch.linalg.solve(covariance, (full.train_targets - full.mean_module(x))[seen])
        expected = full.mean_module(new) + full.covar_module(new, x[seen]).to_dense() @ weights
    torch.testing.assert_close(full(new).mean, expected, atol=1e-6, rtol=0)


@lenient
@pytest.mark.parametrize("way", ["save", "pickle", "state_dict"])
def test_a_stored_model_predicts_the_same_readings(full, way, tmp_path):
    x, _, new = sensors()
    if way == "save":
        epgp.save(full, file := tmp_path / "model.pt")
        twin = epgp.load(file)
    elif way == "pickle":
        twin = pickle.loads(pickle.dumps(full))
    else:
        twin = fit(systems.heat(1, kappa=0.2), x, full.train_targets, learn="kappa", seed=1, **EVERYTHING)
        twin.load_state_dict(full.state_dict())
    ours, theirs = (each.likelihood(each(new[:90], groups=NAMES)) for each in (full, twin))
    torch.testing.assert_close((ours.mean, ours.variance), (theirs.mean, theirs.variance))


@lenient
@pytest.mark.parametrize("is_indexed", [False, True])
def test_several_outputs_have_their_own_offsets_and_outliers(is_indexed):
    x, y, new = sensors()
    x.requires_grad_()
    slope = torch.autograd.grad(field(x).sum(), x)[0][:, 0] + 0.01 * torch.randn(90)
    x, y, labels = x.detach(), torch.stack([y, slope], 1), NAMES
    y[4, 1], y[::7, 0] = 40.0, math.nan
    if is_indexed:
        x = torch.cat([x.repeat_interleave(2, 0), torch.arange(2.0).repeat(90).unsqueeze(-1)], 1)
        y, labels = y.flatten(), [name for name, _ in itertools.product(NAMES, range(2))]
    model = fit(HEAT, x, y, outputs=["u", "u_x"], indexed=is_indexed, groups=labels, robust=True)
    assert model.offsets["sensor 2"].tolist() == pytest.approx([0.1, 0], abs=0.03)
    assert model.report.outliers == [9 if is_indexed else 4]
    assert (model.predict(new).mean - field(new)).square().mean().sqrt() < 0.02


@lenient
@pytest.mark.parametrize("make", [lambda: EPGPKernel(HEAT), lambda: SEPGPKernel(HEAT, 12)])
def test_a_given_kernel_takes_the_options(make):
    x, y, new = sensors()
    y[7] = 5.0
    model = fit(make(), x, y, groups=NAMES, robust=True)
    assert model.report.outliers == [7]
    assert model.offsets["sensor 2"].item() == pytest.approx(0.1, abs=0.04)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"groups": NAMES[1:]}, ValueError, "one label for each of the 90 rows"),
        ({"groups": "sensor"}, ValueError, "one label for each"),
        ({"groups": [math.nan, *NAMES[1:]]}, ValueError, "missing labels"),
        ({"robust": "yes"}, TypeError, "True or False"),
        ({"discrepancy": 0.1}, TypeError, "True or False"),
    ],
)
def test_bad_options_are_refused(options, error, words):
    with pytest.raises(error, match=words):
        fit(HEAT, *sensors()[:2], **options)


def test_groups_cannot_be_asked_of_a_model_without_them():
    x, _, new = sensors()
    with pytest.raises(ValueError, match="Pass groups= to fit"):
        fit(HEAT, x, field(x))(new, groups=[0] * 200)
