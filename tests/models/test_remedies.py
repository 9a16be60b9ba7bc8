"""What `fit` does by itself about outliers and sensors' offsets, and when it drops a discrepancy."""

import pickle
import warnings

import pytest
import torch

from gpytorch_epgp import (
    EPGPKernel,
    FitWarning,
    OutlierWarning,
    PDESystem,
    SolutionMean,
    fit,
    load,
    save,
    systems,
)
from gpytorch_epgp.fitting.parameters import standard_errors
from gpytorch_epgp.fitting.task import Fitted
from gpytorch_epgp.fitting.widening import widened_toward
from gpytorch_epgp.observations.columns import Columns
from gpytorch_epgp.observations.reading_errors import ReadingErrors

from .test_held_out_sensors import HEAT, check, cooling, grid, normal, quiet_fit, scattered


def truth(x):
    return (3 * x[:, 0]).sin() * (-0.9 * x[:, 1]).exp()


def error(model):
    return float((model(scattered(200)).mean.detach() - truth(scattered(200))).square().mean().sqrt())


def biased():
    x = grid(6, 20)
    return x, cooling(x) + 0.1 * (torch.arange(120) // 20 == 2)


@pytest.fixture(scope="module")
def with_offsets():
    with warnings.catch_warnings():
        warnings.simplefilter("error", FitWarning)
        return fit(HEAT, *biased())


def test_a_sensor_with_an_offset_is_found_by_its_place(with_offsets):
    without = quiet_fit(HEAT, *biased(), groups=False)
    assert not without.offsets
    assert error(with_offsets) < error(without) / 3
    assert with_offsets.offsets["x = 0.4"].item() == pytest.approx(0.1, abs=0.02)
    assert "groups=False turns that off" in " ".join(with_offsets.summary(compare=False).sections["Data"])

    places = torch.tensor([[0.4, 0.33], [0.5, 0.33]], dtype=torch.float64)
    field = with_offsets(places)
    readings = with_offsets.likelihood(field)
    assert (readings.mean - field.mean).tolist() == pytest.approx([0.1, 0], abs=0.02)
    assert readings.variance[1] > 2 * readings.variance[0]


def test_such_a_model_takes_new_sensors_and_is_stored_whole(with_offsets, tmp_path):
    model = pickle.loads(pickle.dumps(with_offsets))
    new = torch.stack([torch.full((20,), 0.7), torch.linspace(0, 1, 20)], 1).double()
    with warnings.catch_warnings():
        warnings.simplefilter("error", FitWarning)
        model.update(new, cooling(new) - 0.15)
    assert model.offsets["x = 0.7"].item() == pytest.approx(-0.15, abs=0.015)
    assert error(model) < 2 * error(with_offsets)

    save(model, tmp_path / "model.pt")
    loaded = load(tmp_path / "model.pt")
    torch.testing.assert_close(loaded.likelihood(loaded(new)).mean, model.likelihood(model(new)).mean)


def test_states_pass_between_fits_that_chose_differently(with_offsets):
    without, new = quiet_fit(HEAT, *biased(), groups=False), scattered(5)
    for source, target in ((with_offsets, without), (without, with_offsets)):
        model = pickle.loads(pickle.dumps(target))
        model.load_state_dict(source.state_dict())
        torch.testing.assert_close(model(new).mean, source(new).mean)
        assert model.offsets.keys() == source.offsets.keys()


def test_gross_outliers_are_left_out_with_a_warning_unless_the_user_decides():
    x = scattered(100)
    y = cooling(x)
    y[[3, 41]] = torch.tensor([-9999.0, 4.0], dtype=torch.float64)
    with pytest.warns(OutlierWarning, match="rows 3, 41.*leaves them out"):
        model = fit(HEAT, x, y)
    assert error(model) < 0.01
    assert error(quiet_fit(HEAT, x, y, robust=False)) > 1
    assert check(fit(HEAT, x, y, robust=True), "outliers").passed


def test_a_hot_strip_is_a_feature_and_no_set_of_outliers():
    x = torch.cartesian_prod(torch.linspace(0, 1, 240), torch.zeros(1))
    y = ((x[:, 0] - 0.5).abs() < 0.05).double()
    with pytest.warns(OutlierWarning, match="kept, as a sharp feature"):
        model = fit(HEAT, x, y)
    assert model.train_targets.isfinite().all()
    later = torch.tensor([[0.5, 0.01], [0.6, 0.02], [0.3, 0.1]])
    width = (4 * 0.1 * later[:, 1]).sqrt()
    exact = (((0.55 - later[:, 0]) / width).erf() - ((0.45 - later[:, 0]) / width).erf()) / 2
    torch.testing.assert_close(model(later).mean, exact, atol=0.02, rtol=0)


def test_spikes_are_left_out_and_a_pulse_of_their_height_is_kept():
    x = scattered(250)
    distances = x[:, 0] - 0.3 * x[:, 1] - 0.15
    y = (13 * distances).sin() + 30 * (-((distances / 0.01) ** 2)).exp() + 0.1 * normal(250)
    spikes = (distances.abs() > 0.1).nonzero()[:3, 0]
    y[spikes] += torch.tensor([25.0, 30.0, 20.0])
    model = quiet_fit(PDESystem("u_t + 0.3*u_x = 0", coords="x t"), x, y)
    assert model.report.outliers == spikes.tolist()
    assert model.predict_mean([[0.3, 0.5]]) == pytest.approx([30], rel=0.2)


def test_a_discrepancy_that_does_not_help_between_sensors_is_left_out():
    x = grid(6, 20)
    model = fit(HEAT, x, cooling(x), discrepancy=True)
    assert "discrepancy is left out" in str(model.report.notes)
    assert error(model) == pytest.approx(error(fit(HEAT, x, cooling(x))))


def test_a_discrepancy_has_its_kernel_exactly_at_the_centres():
    x = scattered(40)
    errors = ReadingErrors(Columns(("x", "t"), 1, False), None, centres=x[:30]).requires_grad_(False)
    r = torch.cdist(x, x) / errors.lengths[0]
    kernel = ((-r.square() / 2).exp() + (1 + 5**0.5 * r + 5 * r.square() / 3) * (-(5**0.5) * r).exp()) / 2
    kernel *= errors.deviations("discrepancy").square()
    features = errors.frozen()(x, None)
    found = features @ features.T + errors.unshared_variances(x, None).diag()
    torch.testing.assert_close(found[:30], kernel[:30], atol=1e-8, rtol=0)
    torch.testing.assert_close(found.diagonal(), kernel.diagonal())


def test_a_rough_discrepancy_is_followed_where_the_equations_lose():
    x = scattered(500)
    fault = 0.1 * (30 * (x[:, 0] + 0.3 * x[:, 1] - 0.6)).tanh()
    y = x[:, 0].exp() * x[:, 1].cos() + fault + 0.002 * normal(500)
    models = [quiet_fit(systems.laplace(2), x[:300], y[:300], discrepancy=each) for each in (False, True)]
    plain, freed = ((m.likelihood(m(x[300:])).mean - y[300:]).square().mean().sqrt() for m in models)
    assert "discrepancy=True" in check(models[0], "misfit").advice
    assert freed < plain / 5


def test_a_parameter_s_error_holds_what_whole_sensors_do_to_it():
    x = grid(7, 25)
    gains = 1 + 0.05 * normal(7, seed=5).repeat_interleave(25)
    wave = (-2 * x[:, 0]).exp() * (8 * x[:, 1] - 2 * x[:, 0]).cos()
    y, system = gains * wave + 0.002 * normal(175), systems.heat(1, kappa=1.0)
    model = quiet_fit(system, x, y, learn="kappa")
    others = [torch.arange(175) // 25 != sensor for sensor in range(7)]
    refits = [
        quiet_fit(system, x[kept], y[kept], learn="kappa", widen=False, groups=False) for kept in others
    ]
    jackknife = 6**0.5 * float(torch.tensor([each.params["kappa"] for each in refits]).std(correction=0))
    assert model.param_errors["kappa"] == pytest.approx(jackknife, rel=0.7)
    assert abs(model.params["kappa"] - 1) < 2 * model.param_errors["kappa"]


@torch.no_grad()
def test_errors_reach_a_rival_s_parameters():
    def trained(kappa):
        kernel = EPGPKernel(systems.heat(1), learn="kappa")
        kernel.params["kappa"] = kappa
        return Fitted(kernel, SolutionMean(kernel), torch.ones(1), 0.0, torch.tensor([[1e-4]]))

    wider = widened_toward(trained(1.0), trained(1.1))
    assert standard_errors(wider.kernel, wider.covariance)["kappa"] == pytest.approx(0.1, rel=0.1)
