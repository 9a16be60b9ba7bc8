"""`fit` recovers analytic fields, in any units, with no tuning."""

import pytest
import torch

from benchmarks import problems
from gpytorch_epgp import EPGPKernel, PDESystem, SEPGPKernel, fit, systems
from tests.models.fields import heat_pulse, held_out_rmse, rmse, system_of

NEUMANN_BOX_AT_REST = ["u_x = 0 at x = -1, 1", "u_y = 0 at y = -1, 1", "u_t = 0 at t = 0"]


@pytest.mark.parametrize(
    ("make", "count", "bound"),
    [
        (problems.maxwell_plane_waves, 100, 1e-6),
        (problems.laplace, 50, 1e-5),
        (problems.heat_1d, 64, 2e-5),
        (problems.biharmonic, 60, 1e-3),
        (problems.stokes, 30, 1e-3),
        (problems.elastodynamics_2d, 120, 5e-3),
        (problems.damped_oscillator, 10, 1e-9),
        (problems.wave_table, 128, 0.06),
    ],
)
def test_recovers_an_analytic_field(make, count, bound):
    problem = make(count)
    model = fit(system_of(problem), problem.x, problem.y)
    assert not model.training
    assert held_out_rmse(model, problem) < bound


def test_declared_walls_gain_two_digits_and_hold_exactly():
    problem = problems.wave_table(128)
    model = fit(system_of(problem, NEUMANN_BOX_AT_REST), problem.x, problem.y)
    assert held_out_rmse(model, problem) < 1e-3
    wall = torch.cat([torch.ones(20, 1), torch.rand(20, 2)], 1).requires_grad_()
    mean = model(wall).mean
    assert torch.autograd.grad(mean.sum(), wall)[0][:, 0].abs().max() < 1e-10 * mean.abs().max()


def test_infers_an_unknown_source_from_the_field_alone():
    problem = problems.heat_with_source(200)
    model = fit(system_of(problem), problem.x, problem.y[:, 0], outputs="u")
    with torch.no_grad():
        source = model.predict(problem.x_test[:500], "f").mean
    assert (source - problem.y_test[:500, 1]).norm() < 0.01 * problem.y_test[:500, 1].norm()


def test_uses_a_known_source_as_the_mean():
    system = PDESystem("u_t - u_xx/10 = 3*sin(2*x) + t", coords="x t")
    x, new = torch.rand(2, 50, 2)

    def truth(x):
        return heat_pulse(x) + 7.5 * torch.sin(2 * x[:, 0]) + x[:, 1] ** 2 / 2

    assert rmse(fit(system, x, truth(x)), 0.1 + 0.8 * new, truth(0.1 + 0.8 * new)) < 1e-3


def test_the_result_does_not_depend_on_units_or_origins():
    x, new = torch.rand(2, 60, 2)
    y = heat_pulse(x) + 0.01 * torch.randn(60)
    stretch, origin = torch.tensor([1e3, 86400.0]), torch.tensor([-5e4, 1.7e9])
    plain = fit(systems.heat(1, kappa=0.1), x, y)(new)
    scaled = fit(systems.heat(1, kappa=0.1e6 / 86400), x * stretch + origin, 1e-9 * (y + 273))(
        new * stretch + origin
    )
    assert ((scaled.mean * 1e9 - 273 - plain.mean).abs() < 0.1 * plain.stddev).all()
    assert torch.allclose(scaled.stddev * 1e9, plain.stddev, rtol=0.1)


def test_maxwell_in_si_units():
    problem, c = problems.maxwell_plane_waves(60), 299792458.0
    inputs, outputs = torch.tensor([1, 1, 1, 1 / c]), torch.tensor([1, 1, 1, 1 / c, 1 / c, 1 / c])
    with torch.no_grad():
        mean = fit(systems.maxwell(c=c), problem.x * inputs, problem.y * outputs)(
            problem.x_test[::9] * inputs
        ).mean
    assert (mean / outputs - problem.y_test[::9]).abs().max() < 1e-6


@pytest.mark.parametrize("is_sparse", [False, True])
def test_error_bars_cover_noisy_data(is_sparse):
    x, new = torch.rand(200, 2), torch.rand(2000, 2)
    system = systems.wave(1) if is_sparse else systems.heat(1, kappa=0.1)

    def measure(x):
        field = torch.sin(9 * (x[:, 0] - x[:, 1])) if is_sparse else heat_pulse(x)
        return field + 0.05 * torch.randn(len(x))

    model = fit(system, x, measure(x))
    with torch.no_grad():
        predicted = model.likelihood(model(new))
    assert 0.9 < ((predicted.mean - measure(new)).abs() < 1.96 * predicted.stddev).double().mean() < 0.98
    assert model.noise.sqrt().item() == pytest.approx(0.05, rel=0.2)


def test_a_given_sparse_kernel_keeps_its_size_and_the_original_is_untouched():
    problem = problems.maxwell_plane_waves(50)
    kernel = SEPGPKernel(systems.maxwell(), num_frequencies=12)
    before = {name: value.clone() for name, value in kernel.state_dict().items()}
    model = fit(kernel, problem.x, problem.y)
    assert held_out_rmse(model, problem) < 1e-6
    assert model.covar_module.frequencies.shape == (12, 3)
    assert all(torch.equal(value, before[name]) for name, value in kernel.state_dict().items())


@pytest.mark.parametrize("complex_frequencies", [False, True])
def test_learned_frequencies_fit_a_field_that_is_not_sparse(complex_frequencies):
    x, new = torch.rand(2, 80, 2)
    kernel = SEPGPKernel(systems.heat(1, kappa=0.1), 12, complex_frequencies)
    assert rmse(fit(kernel, x, heat_pulse(x)), 0.1 + 0.8 * new, heat_pulse(0.1 + 0.8 * new)) < 1e-3


def test_one_snapshot_of_a_wave_leaves_its_direction_open():
    x = torch.stack([6 * torch.rand(40), torch.zeros(40)], 1)
    later = torch.stack([2 + 2 * torch.rand(50), torch.full((50,), 0.5)], 1)
    posterior = fit(systems.wave(1), x, torch.sin(3 * x[:, 0]))(later)
    for direction in (1, -1):
        assert (
            (posterior.mean - torch.sin(3 * (later[:, 0] + direction * 0.5))).abs() < 3 * posterior.stddev
        ).all()


def test_a_few_fixed_sensors_leave_the_field_between_them_open():
    angles, phases = torch.rand(2, 20) * 6.28

    def field(x):
        return torch.cos(9 * (x[:, :2] @ torch.stack([angles.cos(), angles.sin()]) - x[:, 2:]) + phases).sum(
            1
        )

    x, new = torch.cat([torch.rand(3, 2).repeat(25, 1), 2 * torch.rand(75, 1)], 1), torch.rand(300, 3)
    posterior = fit(systems.wave(2), x, field(x))(new)
    assert ((posterior.mean - field(new)).abs() < 3 * posterior.stddev).double().mean() > 0.7


@pytest.mark.parametrize("wavenumber", [2.0, 5.0, 9.0])
def test_a_grid_does_not_turn_a_wave_into_its_alias(wavenumber):
    x, new = torch.cartesian_prod(*[torch.linspace(0, 1, 9)] * 2), torch.rand(100, 2)
    model = fit(systems.wave(1), x, torch.sin(wavenumber * (x[:, 0] - x[:, 1])))
    assert rmse(model, new, torch.sin(wavenumber * (new[:, 0] - new[:, 1]))) < 1e-8


def test_sensor_offsets_do_not_make_the_field_between_sensors_wild():
    x = torch.cartesian_prod(
        torch.tensor([0.5, 3, 4, 6, 8]), torch.arange(0.0, 100, 2) + 0.3 * torch.rand(50)
    )
    new = torch.cartesian_prod(torch.tensor([1.0, 2.0]), torch.arange(5.0, 95, 5))

    def season(x):
        return 5 * torch.exp(-0.3 * x[:, 0]) * torch.cos(0.018 * x[:, 1] - 0.3 * x[:, 0])

    offsets = 0.05 * torch.randn(5).repeat_interleave(50)
    model = fit(systems.heat(1, kappa=0.1), x, season(x) + offsets + 0.01 * torch.randn(250))
    assert rmse(model, new, season(new)) < 0.15


def test_a_frozen_hyperparameter_keeps_its_value():
    x = 3 * torch.rand(30, 2)
    kernel = EPGPKernel(systems.heat(1, kappa=0.1), scale=1.7, shift=0.3)
    kernel.raw_scale.requires_grad_(False)
    kernel.raw_shift.requires_grad_(False)
    fitted = fit(kernel, x, heat_pulse(x)).covar_module
    assert (fitted.scale.item(), fitted.shift.item()) == pytest.approx((1.7, 0.3))


def test_known_noise_is_kept():
    x = torch.rand(30, 2)
    model = fit(EPGPKernel(systems.heat(1, kappa=0.1)), x, heat_pulse(x), noise=0.04)
    assert model.noise.item() == pytest.approx(0.04)
    assert fit(systems.wave(1), x, (x[:, 0] - x[:, 1]).sin(), noise=0.04).noise.item() == pytest.approx(0.04)


def test_more_data_than_the_working_set_is_all_used():
    x = torch.rand(6000, 2)
    model = fit(EPGPKernel(systems.heat(1, kappa=0.1), 32), x, heat_pulse(x) + 0.1 * torch.randn(6000))
    assert rmse(model, x[:500], heat_pulse(x[:500])) < 0.008


def test_is_repeatable_and_leaves_the_random_state_alone():
    x = torch.rand(20, 2)
    first, second = (
        fit(SEPGPKernel(systems.heat(1, kappa=0.1), 3).double(), x, heat_pulse(x)) for _ in range(2)
    )
    assert torch.equal(first(x).mean, second(x).mean)
    state = torch.get_rng_state()
    fit(systems.damped_oscillator(), x[:, 0], x[:, 1])
    assert torch.equal(torch.get_rng_state(), state)


def test_works_under_float32_defaults_and_no_grad():
    x = torch.rand(30, 2)
    torch.set_default_dtype(torch.float32)
    with torch.no_grad():
        model = fit(systems.heat(1, kappa=0.1), x.float(), heat_pulse(x).float())
    assert rmse(model, x.float(), heat_pulse(x)) < 1e-4
