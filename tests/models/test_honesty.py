"""What a model says about itself is true of the model that the user gets."""

import numpy as np
import pytest
import torch
from gpytorch.constraints import Interval
from gpytorch.priors import LogNormalPrior, UniformPrior

from gpytorch_epgp import (
    MeasureKernel,
    OutlierWarning,
    OverconfidenceWarning,
    PDESystem,
    RepeatedRowsWarning,
    fit,
    systems,
)
from gpytorch_epgp.checks.review import review

pytestmark = pytest.mark.filterwarnings("error::gpytorch_epgp.FitWarning")

HEAT = systems.heat(1, kappa=0.1)
SHEET = PDESystem(["u_xx + u_yy/4 + 3*v_xy/4 + f = 0", "v_yy + v_xx/4 + 3*u_xy/4 + g = 0"], "x y", "u v f g")


@pytest.fixture
def record():
    """Six sensors by twelve times."""
    x = torch.cartesian_prod(torch.linspace(0, 1, 6), torch.linspace(0, 1, 12))
    return x, (3 * x[:, 0]).sin() * (-0.9 * x[:, 1]).exp() + 0.01 * torch.randn(72)


def plate_motion(x):
    """Velocities across a fault, in mm a year, at places in km."""
    across = x @ np.array([0.8, 0.6])
    return np.outer(14 * np.arctan(across / 15), [-0.6, 0.8]) + np.array([-12, 15])


@pytest.mark.filterwarnings("ignore::gpytorch_epgp.FitWarning")
@pytest.mark.parametrize("options", [{}, {"noise_std": 1.5}], ids=["learned", "stated"])
def test_clustered_stations_are_fitted_at_every_scale(options):
    rng = np.random.default_rng(0)
    towns = np.repeat(rng.uniform(-300, 300, (25, 2)), 12, 0)
    x = towns + rng.normal(size=(300, 2)) * 10 ** rng.uniform(-1, 2, (300, 1))
    y, new = plate_motion(x) + 1.5 * rng.normal(size=x.shape), rng.uniform(-200, 200, (200, 2))
    model = fit(SHEET, x, y, outputs=["u", "v"], **options)
    assert np.std(model.mean_and_std(x, ["u", "v"])[0] - y) < 1.7
    assert np.std(model.mean_and_std(new, ["u", "v"])[0] - plate_motion(new)) < 2.2


def test_the_checks_find_a_misfit_that_the_training_did_not_see(record):
    model = fit(HEAT, *record)
    with torch.no_grad():
        model.set_train_data(targets=record[1] + 0.1 * torch.randn(72))
    failed = {category for check, category in review(model)[1] if not check.passed}
    assert OverconfidenceWarning in failed


def test_equal_readings_with_a_stated_noise_leave_the_error_of_their_mean():
    x = torch.rand(10, 2)
    mean, std = fit(HEAT, x, torch.full((10,), 20.0), noise_std=0.5).mean_and_std(x)
    assert mean == pytest.approx(20) and 0.15 < np.median(std) < 0.25


def test_update_checks_what_it_adds(record):
    model = fit(HEAT, *record).update([[0.5, 0.0]], [np.sin(1.5)])
    assert "checks passed" in repr(model) and len(model.report.rows) == 73
    with pytest.warns(UserWarning) as caught:
        model.update([[0.5, 0.5]], [-9999])
    assert OutlierWarning in {each.category for each in caught}
    assert "checks passed" not in repr(model) and 73 in model.report.outliers


def test_a_prior_on_the_variance_and_a_frozen_variance_are_honoured(record):
    kernel = MeasureKernel(HEAT, variance_prior=LogNormalPrior(np.log(7), 0.01))
    assert fit(kernel, *record).covar_module.variance.item() == pytest.approx(7, rel=0.05)
    kernel = MeasureKernel(HEAT)
    kernel.variance = 0.3
    kernel.raw_variance.requires_grad_(False)
    assert fit(kernel, *record).covar_module.variance.item() == pytest.approx(0.3)


def test_a_variance_that_leaves_its_uniform_prior_names_a_remedy_that_works(record):
    with pytest.raises(ValueError, match="variance_prior.* rules out .* same range as a constraint"):
        fit(MeasureKernel(HEAT, variance_prior=UniformPrior(0.99, 1.01)), *record)
    options = {"variance_prior": UniformPrior(0.99, 1.01), "variance_constraint": Interval(0.99, 1.01)}
    assert 0.99 < fit(MeasureKernel(HEAT, **options), *record).covar_module.variance.item() < 1.01


def test_copied_rows_are_named_and_teach_nothing_about_the_noise(record):
    x, y = record
    with pytest.warns(RepeatedRowsWarning, match="rows 72, 73"):
        twice = fit(HEAT, x.repeat(2, 1), y.repeat(2))
    assert list(twice.report.copies) == list(range(72, 144))
    assert twice.noise.item() == pytest.approx(fit(HEAT, x, y).noise.item(), rel=1e-3)


def test_true_repeats_that_were_rounded_alike_are_no_copies(record):
    x = record[0].repeat(3, 1)
    y = (3 * x[:, 0]).sin() * (-0.9 * x[:, 1]).exp() + 0.02 * torch.randn(216)
    model = fit(HEAT, x, y.round(decimals=2))
    assert not model.report.copies and model.noise.sqrt().item() == pytest.approx(0.02, rel=0.2)
