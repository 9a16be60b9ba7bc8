"""The stress problems solve their equations, and their yardsticks are Gaussian processes that work."""

import math

import numpy as np
import pytest
import sympy as sp
import torch

from benchmarks.baselines.quick_rbf import QuickRBF
from benchmarks.baselines.standards import sinc_gp, vector_rbf
from benchmarks.problems import families, stress
from gpytorch_epgp import PDESystem


def derivative(function, x, powers, steps):
    for axis, power in enumerate(powers):
        if power:
            lower = [*powers[:axis], power - 1, *powers[axis + 1 :]]
            shift = steps * np.eye(len(steps))[axis]
            sides = [derivative(function, x + sign * shift, lower, steps) for sign in (1, -1)]
            return (sides[0] - sides[1]) / (2 * steps[axis])
    return function(*x.T).reshape(len(x), -1)


@pytest.mark.parametrize("family", families.TUNING + families.UNSEEN, ids=lambda family: family.__name__)
def test_a_family_solves_its_equations(family):
    rng = np.random.default_rng(0)
    field = family(rng)
    system = PDESystem(field.equations, field.coords, field.fields, field.params).substitute()
    low, high = np.array(field.box, dtype=float).T
    x, steps = low + (high - low) * rng.uniform(0.1, 0.9, (40, len(low))), 5e-4 * (high - low)
    for row in system.matrix.tolist():
        terms = [
            float(value) * derivative(field.solution, x, powers, steps)[:, number]
            for number, entry in enumerate(row)
            for powers, value in sp.Poly(entry, *system.frequencies).terms()
        ]
        # A few points may lie on a kink.
        assert np.quantile(abs(sum(terms)), 0.8) < 2e-3 * abs(np.array(terms)).mean()


def test_problems_are_seeded_and_span_the_layouts():
    first, again, other = (list(stress.stress_problems(families.TUNING[:2], seed)) for seed in (0, 0, 2))
    assert len({problem.name.split(", ", 1)[1] for problem in first}) == 12
    assert all(100 <= problem.y.numel() <= 350 for problem in first)
    assert all(torch.equal(a.y, b.y) for a, b in zip(first, again, strict=True))
    assert not torch.equal(first[0].y_test, other[0].y_test)


@pytest.mark.parametrize(
    ("family", "method"),
    [
        (families.line_charges, lambda problem: QuickRBF(problem.x, problem.y).predict(problem.x_test)),
        (families.channel_vortices, lambda problem: vector_rbf(problem, is_curl_free=False)),
        (families.magnetic_dipoles, lambda problem: vector_rbf(problem, is_curl_free=True)),
        (families.reverberant_room, lambda p: sinc_gp(type(p)(**vars(p) | {"y": p.y[:, None]}))),
    ],
)
def test_a_yardstick_predicts_and_roughly_knows_its_error(family, method):
    problem = stress.stress_problem(family, stress.scattered, 0.01, 0)
    mean, variance = (each.reshape(problem.y_test.shape) for each in method(problem))
    error = (mean - problem.y_test).square().mean().sqrt()
    assert error < 0.5 * problem.y_test.std(0).mean()
    assert abs(math.log(error / variance.mean().sqrt())) < math.log(4)
