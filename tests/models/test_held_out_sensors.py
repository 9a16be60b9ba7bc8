"""Whole held-out sensors and blocks, widened error bars, and the comparison with a plain GP."""

import warnings

import pytest
import torch

from gpytorch_epgp import EquationMismatchWarning, FitWarning, OutlierWarning, fit, systems
from gpytorch_epgp.checks.held_out import held_out_errors
from gpytorch_epgp.checks.plain_gp import PlainGP
from gpytorch_epgp.checks.review import review
from gpytorch_epgp.checks.sampling import sampling_of

HEAT = systems.heat(1, kappa=0.1)


def normal(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def scattered(count):
    return torch.rand(count, 2, generator=torch.Generator().manual_seed(1), dtype=torch.float64)


def grid(first, second):
    return torch.cartesian_prod(*(torch.linspace(0, 1, n, dtype=torch.float64) for n in (first, second)))


def cooling(x):
    return (3 * x[:, 0]).sin() * (-0.9 * x[:, 1]).exp() + 0.01 * normal(len(x))


def harmonic(x):
    return x[:, 0].exp() * x[:, 1].cos() + 0.01 * normal(len(x))


def quiet_fit(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        return fit(*arguments, **options)


def check(model, name):
    return next(each for each in model.report.checks if each.name == name)


def test_errors_of_groups_and_their_covariance_agree_with_dense_algebra():
    root = normal(9, 9)
    covariance, y, groups = root @ root.T + torch.eye(9), normal(9, seed=1), torch.arange(9) % 3
    whitening = torch.linalg.cholesky(covariance).inverse()
    errors, loadings = held_out_errors(whitening, covariance.inverse() @ y, groups)

    to_errors = torch.eye(9, dtype=torch.float64)
    for row in range(9):
        rest = groups != groups[row]
        to_errors[row, rest] = -torch.linalg.solve(covariance[rest][:, rest], covariance[rest, row])
    torch.testing.assert_close(errors, to_errors @ y)
    torch.testing.assert_close(loadings.T @ loadings, to_errors @ covariance @ to_errors.T)


@pytest.mark.parametrize(
    ("system", "x", "field", "name"),
    [
        (HEAT, grid(6, 20), cooling, "sensor"),
        (HEAT, scattered(100), cooling, "measurement"),
        (systems.laplace(2), grid(10, 10), harmonic, "measurement"),
        (systems.laplace(2), grid(4, 60) + 1e-3 * normal(240, 2, seed=4), harmonic, "block of neighbours"),
    ],
)
def test_the_layout_is_seen_in_any_order_and_clean_data_are_not_widened(system, x, field, name):
    model = quiet_fit(system, x, field(x))
    data = model.measured
    for each in (data, data.select(normal(len(x)).argsort())):
        assert sampling_of(each, model.covar_module).name == name
    assert not model.report.notes
    assert all(each.passed for each in model.report.checks)


def test_offsets_of_sensors_widen_the_error_bars_and_leave_the_mean():
    x = grid(8, 25)
    y = cooling(x) + 0.05 * normal(8, seed=2).repeat_interleave(25)
    wide, narrow = (
        quiet_fit(HEAT, x, y, learn="kappa", widen=widen, groups=False) for widen in (True, False)
    )
    factor = (wide.noise / narrow.noise).sqrt().item()
    assert factor > 1.2
    assert f"widened {factor:.3g} times" in str(wide.report.notes)
    assert not narrow.report.notes
    assert check(wide, "gaps").passed

    (mean, std), (same_mean, small_std) = (model.mean_and_std(scattered(20)) for model in (wide, narrow))
    torch.testing.assert_close(mean, same_mean, atol=1e-4, rtol=0)  # The constant keeps its vague prior.
    with torch.no_grad():
        wide_std, narrow_std = (model(scattered(20)).stddev for model in (wide, narrow))
    torch.testing.assert_close(wide_std, factor * narrow_std, rtol=0.02, atol=0)
    assert (std >= 0.98 * factor * small_std).all()
    assert wide.param_errors["kappa"] >= 0.999 * factor * narrow.param_errors["kappa"]
    assert quiet_fit(HEAT, x, y, noise_std=0.01).noise.item() == pytest.approx(1e-4)


def test_error_bars_that_miss_held_out_sensors_warn():
    x = grid(8, 25)
    model = quiet_fit(HEAT, x, cooling(x))
    assert check(model, "gaps").passed
    model.noise, model.covar_module.variance = model.noise / 9, model.covar_module.variance / 9
    model.report = review(model)[0]
    assert "too narrow" in check(model, "gaps").advice


def test_one_wild_reading_warns_only_if_it_leads_the_error():
    x = scattered(300)
    y = cooling(x) + 0.1 * normal(300, seed=3)
    y[7] += 0.8
    with warnings.catch_warnings():
        warnings.simplefilter("error", FitWarning)
        model = fit(HEAT, x, y)
    assert model.report.outliers == [7]
    y[7] += 3
    with pytest.warns(FitWarning) as caught:
        fit(HEAT, x, y)
    assert OutlierWarning in {each.category for each in caught}


def test_a_pattern_warns_with_what_it_costs():
    x = scattered(120)
    with pytest.warns(EquationMismatchWarning, match="may break the equations predicts .* times better"):
        fit(systems.laplace(2), x, harmonic(x) + 0.3 * (x - 0.5).square().sum(1))


def test_the_summary_compares_with_a_plain_gp():
    x = scattered(60)
    y = (6 * x[:, 0]).exp() * (6 * x[:, 1]).cos() / 100 + 0.01 * normal(60)
    model = quiet_fit(systems.laplace(2), x, y)
    plain = float(PlainGP(model.measured).errors().square().mean().sqrt())
    ours = float((model.report.measured - model.report.predicted).square().mean().sqrt())
    assert 2 * ours < plain < 0.5 * y.std()
    assert f"{ours:.3g}, and {plain:.3g} for a plain Matérn GP" in model.summary().sections["Gain"][1]
    assert "Gain" not in model.summary(compare=False).sections
