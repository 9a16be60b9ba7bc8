"""Awkward data just works; bad data is refused with its cause."""

import math
import sys

import numpy as np
import pytest
import torch
from linear_operator.utils.errors import NotPSDError

from gpytorch_epgp import EPGPKernel, PDESystem, fit, systems
from gpytorch_epgp import progress as progress_module
from gpytorch_epgp.fitting.objective import Objective
from tests.models.fields import heat_pulse, rmse

HEAT = systems.heat(1, kappa=0.1)


@pytest.mark.parametrize("value", [0.0, 21.5])
@pytest.mark.parametrize(
    "system", [HEAT, systems.wave(1), systems.laplace(2)], ids=["heat", "wave", "laplace"]
)
def test_constant_targets(system, value):
    model = fit(system, torch.rand(12, 2), torch.full((12,), value))
    assert rmse(model, 0.2 + 0.6 * torch.rand(5, 2), value) < 1e-6


@pytest.mark.parametrize(
    "system", [HEAT, systems.helmholtz(2), systems.wave(1)], ids=["heat", "helmholtz", "wave"]
)
def test_a_single_point_is_fitted_and_says_little_about_the_rest(system):
    model = fit(system, [[0.5, 0.5]], [2.0])
    assert model([[0.5, 0.5]]).mean.item() == pytest.approx(2.0, rel=0.05)
    assert model([[3.0, 0.6]]).stddev.item() > 0.2


def test_duplicate_points_reveal_the_noise():
    x = torch.rand(15, 2).repeat(6, 1)
    model = fit(HEAT, x, heat_pulse(x) + 0.05 * torch.randn(90))
    assert model.noise.sqrt().item() == pytest.approx(0.05, rel=0.3)


def test_exact_duplicates():
    x = torch.rand(20, 2).repeat(2, 1)
    assert rmse(fit(HEAT, x, heat_pulse(x)), x, heat_pulse(x)) < 1e-5


def test_integer_arrays():
    x = np.array([(i, j) for i in range(5) for j in range(5)])
    model = fit(systems.laplace(2), x, x[:, 0] ** 2 - x[:, 1] ** 2)
    assert model(np.array([[1.5, 2.5]])).mean.item() == pytest.approx(-4.0, abs=1e-3)


def test_missing_values_are_left_out():
    x = torch.rand(60, 2)
    y = heat_pulse(x).index_fill(0, torch.arange(0, 60, 4), math.nan)
    given = y.clone()
    assert rmse(fit(HEAT, x, y), x, heat_pulse(x)) < 1e-2
    assert torch.equal(y.isnan(), given.isnan())


def test_complex_targets_of_a_complex_equation():
    x = torch.rand(40, 2)
    psi = torch.exp(1j * (2 * x[:, 0] - 4 * x[:, 1]))
    assert rmse(fit(PDESystem("i*u_t + u_xx = 0", coords="x t"), x, psi), x, torch.view_as_real(psi)) < 1e-8


@pytest.mark.parametrize(
    ("x", "y", "options", "cause"),
    [
        (torch.ones(4, 3), torch.ones(4), {}, r"2 columns \(x, t\)"),
        (torch.ones(4, 2), torch.ones(5), {}, "one row per point"),
        (torch.ones(0, 2), torch.ones(0), {}, "no data"),
        (torch.ones(4, 2), torch.full((4,), math.nan), {}, "every value of y is NaN"),
        (torch.full((4, 2), math.nan), torch.ones(4), {}, "NaN or infinite"),
        (torch.ones(4, 2), torch.full((4,), math.inf), {}, "infinite"),
        (torch.tensor([[0, 1.7e9], [1, 1.7e9 + 900]]).float(), torch.ones(2), {}, "Use float64"),
        ([["a", "b"]], [1], {}, "array of numbers"),
        (torch.ones(4, 2), torch.ones(4), {"learn": ["kapa"]}, "kapa"),
        (torch.ones(4, 2), torch.ones(4), {"noise": -1}, "variance"),
    ],
)
def test_bad_input_names_its_cause(x, y, options, cause):
    with pytest.raises(ValueError, match=cause):
        fit(HEAT, x, y, **options)


def test_misplaced_options_are_refused():
    with pytest.raises(TypeError, match="lern"):
        fit(HEAT, torch.rand(4, 2), torch.rand(4), lern=["kappa"])
    with pytest.raises(TypeError, match="when you build it"):
        fit(EPGPKernel(HEAT), torch.rand(4, 2), torch.rand(4), learn=["kappa"])


def test_survives_failed_factorisations(monkeypatch):
    evaluate, failures = Objective.forward, []

    def fragile(self, data):
        loss = evaluate(self, data)
        if self.used_noise.min() < 1e-7:
            failures.append(self.used_noise)
            raise NotPSDError("too little noise")
        return loss

    monkeypatch.setattr(Objective, "forward", fragile)
    x = torch.rand(40, 2)
    assert rmse(fit(EPGPKernel(HEAT), x, heat_pulse(x)), x, heat_pulse(x)) < 1e-3
    assert failures


def test_the_progress_bar_waits_for_long_work(monkeypatch, capsys):
    x = torch.rand(10, 2)
    cases = [
        (1e6, True, True, False),
        (0, False, True, False),
        (0, True, False, False),
        (0, True, True, True),
    ]
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    for delay, progress, is_terminal, is_shown in cases:
        monkeypatch.setattr(progress_module, "_QUIET_SECONDS", delay)
        monkeypatch.setattr(sys.stderr, "isatty", lambda is_terminal=is_terminal: is_terminal)
        fit(EPGPKernel(HEAT), x, heat_pulse(x), progress=progress)
        assert ("fit:" in capsys.readouterr().err) == is_shown
