"""Kinds of input on which fitting is easy to get wrong, with their right values."""

import math
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from benchmarks import problems
from gpytorch_epgp import EPGPKernel, PDESystem, SEPGPKernel, fit, systems
from gpytorch_epgp.linalg.posteriors import WeightPosterior
from tests.models.fields import covered, heat_pulse, held_out_rmse, rmse, system_of

HEAT = systems.heat(1, kappa=0.1)


def travelling(x):
    return torch.sin(9 * (x[:, 0] - x[:, 1]))


def test_a_stated_noise_is_met_even_where_few_waves_nearly_fit():
    def field(x):
        return travelling(x) + 0.01 * torch.sin(400 * x.sum(1) ** 2)

    x, new = torch.rand(60, 2), torch.rand(500, 2)
    model = fit(systems.wave(1), x, field(x), noise=1e-8)
    assert rmse(model, x, field(x)) < 3e-4
    assert covered(model(new), field(new)) > 0.85


@pytest.mark.parametrize("make", [lambda: systems.wave(1), lambda: EPGPKernel(systems.wave(1), 24)])
def test_a_far_row_without_a_value_changes_nothing(make):
    x, new = torch.rand(2, 30, 2)
    longer = torch.cat([x, torch.full((1, 2), 100.0)]), torch.cat([travelling(x), torch.tensor([math.nan])])
    assert torch.allclose(fit(make(), *longer)(new).mean, fit(make(), x, travelling(x))(new).mean, atol=1e-6)


@pytest.mark.parametrize(
    ("far", "near"),
    [
        ({"conditions": ["u = 0 at x = 0, 1000"]}, {"conditions": ["u = 0 at x = 0"]}),
        ({"conditions": ["u = 0 at x = -1000, 1000"]}, {}),
        ({"periodic": {"x": 1e4}}, {}),
    ],
)
def test_a_far_wall_or_a_long_period_is_as_good_as_none(far, near):
    def field(x):
        return heat_pulse(x) - heat_pulse(x * torch.tensor([-1, 1]))

    x, new = torch.rand(50, 2), 0.05 + 0.9 * torch.rand(500, 2)
    y = field(x) + 0.01 * torch.randn(50)
    model, reference = (fit(systems.heat(1, kappa=0.1, **each), x, y) for each in (far, near))
    assert rmse(model, new, field(new)) < 1.5 * rmse(reference, new, field(new)) < 0.03
    assert covered(model(new), field(new)) > 0.85


def test_evanescent_solutions_of_a_wave_equation_from_their_boundary_values():
    def field(p):
        x, y, t = math.pi * p.T
        return (x.sinh() * y.sin() + (3 * x).sin() * (2 * y).sinh()) * t.cos()

    x, new = torch.rand(500, 3), torch.rand(300, 3)
    for face, rows in enumerate(x.split(100)):
        rows[:, face // 2] = face % 2
    x[:, 2], new[:, 2] = 2 * x[:, 2], 2 * new[:, 2]
    model = fit(PDESystem("u_tt = u_xx + 2*u_yy", coords="x y t"), x, field(x))
    assert rmse(model, new, field(new)) < 1e-12 * field(new).std()


def test_travelling_and_evanescent_waves_of_a_beam_on_a_grid():
    def field(p):
        x, t = p.T
        return (
            torch.sin(7 * x - 4.9 * t) + torch.exp(-9 * x) * torch.cos(8.1 * t) + torch.cos(4 * x + 1.6 * t)
        )

    x, new = torch.cartesian_prod(*[torch.linspace(0, 1, 10)] * 2), torch.rand(300, 2)
    assert rmse(fit(PDESystem("u_tt + 0.01*u_xxxx = 0", coords="x t"), x, field(x)), new, field(new)) < 1e-4


def test_predict_includes_the_uncertainty_of_a_parameter():
    x, new = 6 * torch.rand(200), torch.linspace(0, 6, 50)
    y = torch.sin(3 * x) / 9 / 0.5 + 0.01 * torch.randn(200)
    model = fit(PDESystem("k*u_xx = -sin(3*x)", coords="x", params={"k": 1}), x, y, learn=["k"], noise=1e-4)

    def design(x):
        return torch.stack([torch.sin(3 * x), x, torch.ones_like(x)], 1)

    least_squares = 1e-4 * design(new) @ torch.linalg.inv(design(x).T @ design(x)) @ design(new).T
    ratio = model.predict(new).variance / least_squares.diag()
    assert ratio.min() > 0.9 and ratio.max() < 1.6
    assert (model.predict(new).variance >= model(new).variance).all()
    assert torch.allclose(model.predict(new).mean, model(new).mean)
    assert model.predict(new, "u_xx").stddev.max() > 1e-3


def test_waves_from_rest_are_found_whenever_the_clock_starts():
    problem, later = problems.wave_table(128), torch.tensor([0, 0, 1.0])
    rows = torch.randperm(len(problem.x_test))[:1000]
    model, shifted = (fit(system_of(problem), problem.x + k * later, problem.y) for k in (0, 1))
    errors = [
        rmse(m, problem.x_test[rows] + k * later, problem.y_test[rows])
        for k, m in enumerate([model, shifted])
    ]
    assert errors[1] == pytest.approx(errors[0], rel=0.01)
    assert errors[0] < 0.9 * held_out_rmse(
        fit(system_of(problem), problem.x, problem.y, families=["Exponentials"]), problem
    )


def test_fits_in_threads_are_those_of_one_after_the_other():
    x = torch.rand(40, 2)
    jobs = [(systems.wave(1), travelling(x)), (HEAT, heat_pulse(x)), (SEPGPKernel(HEAT, 4), heat_pulse(x))]

    def state(job):
        return fit(job[0], x, job[1]).state_dict()

    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(state, jobs))
    for one, other in zip(map(state, jobs), together, strict=True):
        assert one.keys() == other.keys() and all(torch.equal(one[name], other[name]) for name in one)


@pytest.mark.parametrize(
    "frozen", [["raw_variance"], ["raw_frequencies"], ["raw_variance", "raw_frequencies"]]
)
@pytest.mark.parametrize("noise", [None, 1e-4])
def test_frozen_values_of_a_sparse_kernel_are_kept(frozen, noise):
    x, kernel = torch.rand(30, 2), SEPGPKernel(systems.wave(1), 3)
    for name in frozen:
        getattr(kernel, name).requires_grad_(False)
    fitted = fit(kernel, x, travelling(x), noise=noise).covar_module
    for name in frozen:
        assert torch.allclose(getattr(fitted, name[4:]), getattr(kernel, name[4:]))


def test_predict_factors_once_and_again_after_a_change(monkeypatch):
    x, new, made = torch.rand(40, 2), torch.rand(5, 2), []
    model, original = fit(HEAT, x, heat_pulse(x) + 0.01 * torch.randn(40)), WeightPosterior.__init__
    monkeypatch.setattr(WeightPosterior, "__init__", lambda *args: (made.append(1), original(*args))[1])
    first = model.predict(new, "u_x").mean
    assert torch.equal(model.predict(new, "u_x").mean, first) and len(made) == 1
    model.set_train_data(targets=2 * model.train_targets)
    assert torch.allclose(model.predict(new).mean, model(new).mean)
    assert torch.allclose(model.predict(new, "u_x").mean, 2 * first, atol=0.1)


@pytest.mark.parametrize(
    "target", [HEAT, EPGPKernel(HEAT), SEPGPKernel(HEAT, 2)], ids=["measure", "closed", "sparse"]
)
def test_error_bars_include_the_constant(target):
    model = fit(target, torch.rand(50, 2), 20 + 0.1 * torch.randn(50), noise=0.01)
    assert (model(torch.rand(20, 2)).stddev > 0.9 * 0.1 / math.sqrt(50)).all()


def test_a_little_outside_a_thin_box_the_field_keeps_its_size():
    angle, sources = torch.linspace(0, 2 * math.pi, 150), torch.rand(30, 3) * torch.tensor([12, 12, 0]) - 6
    sources[:, 2], charges = 1.2 * torch.randn(30).sign(), torch.randn(30)

    def field(x):
        offsets = x.unsqueeze(1) - sources
        return (charges[:, None] * offsets / offsets.norm(dim=-1, keepdim=True) ** 3).sum(1)

    x = torch.stack([5 * angle.cos(), 4 * angle.sin(), 0.02 * torch.randn(150)], 1)
    model = fit(systems.magnetostatic(), x, field(x) + 0.01 * torch.randn(150, 3))
    for shift in ([0, 0, 0.25], [0, 0, -0.25], [0.25, 0, 0]):
        new = x + torch.tensor(shift)
        assert rmse(model, new, field(new)) < 0.3 * field(x).std()
        assert model(new).stddev.max() < field(x).abs().max()


def test_a_large_set_learns_what_a_small_part_of_it_cannot_show():
    def field(x):
        return heat_pulse(x) + 0.02 * torch.exp(-(((x[:, 0] - 0.7) / 0.03) ** 2))

    x, new = torch.rand(30_000, 2) * torch.tensor([1, 0]), torch.rand(500, 2) * torch.tensor([1, 0])
    model = fit(HEAT, x, field(x) + 0.05 * torch.randn(len(x)))
    assert rmse(model, new, field(new)) < 2e-3
    assert model.noise.sqrt().item() == pytest.approx(0.05, rel=0.015)
