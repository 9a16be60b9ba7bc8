"""Fields that are not a few plane waves, learned parameters, and error bars."""

import math
import statistics
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from gpytorch_epgp import FieldGP

from .. import problems
from ..baselines import RBFGP, LiteralEPGP
from ..harness import (
    NEUMANN_BOX_AT_REST,
    Settings,
    Table,
    fitted,
    held_out_rmse,
    median_fit,
    system_of,
    text,
    thinned,
    trained,
    with_seconds,
)
from ..problems import Problem


def fields(settings: Settings) -> Iterator[Table]:
    table = Table(
        "Fields that are not sums of a few plane waves: RMSE, seed 0.",
        ["field", "points", "`fit`", "literal", "literal, untied", "`fit` / better literal", "RBF"],
    )
    makers = [
        problems.laplace_point_source,
        problems.helmholtz_point_source,
        problems.wave_point_source,
        problems.wave_pulse,
        problems.maxwell_dipole_pulse,
    ]
    for make in settings.some(makers):
        problem = make()
        ours, rbf = median_fit([problem]), trained(RBFGP(problem), settings.steps(None))
        literal = [
            settings.slow(partial(LiteralEPGP, problem, tie_branches=tied), 3000) for tied in (True, False)
        ]
        ratio = ours[0] / min(error for error, _ in literal)
        table.add(problem.name, len(problem.x), *map(with_seconds, (ours, *literal)), ratio, rbf[0])
    others = Table("Other systems: RMSE, seed 0.", ["field", "points", "`fit`", "RBF", "the field's RMS"])
    makers = [
        problems.damped_oscillator,
        problems.biharmonic,
        problems.stokes,
        problems.elastodynamics_2d,
        problems.heat_with_source,
    ]
    for make in settings.some(makers):
        problem = make()
        rbf, size = (
            trained(RBFGP(problem), settings.steps(None))[0],
            float(problem.y_test.square().mean().sqrt()),
        )
        others.add(problem.name, len(problem.x), with_seconds(median_fit([problem])), rbf, size)
    yield from (table, others)


def inverse(settings: Settings) -> Iterator[Table]:
    table = Table(
        "The speed of a 2-D wave from 300 points with 1% noise, started 2 times too high or too low in turn.",
        [
            "field",
            "within 0.5%",
            "95% interval holds the truth",
            "median error",
            "median standard error",
            "seconds",
        ],
    )
    cases = [
        ("wave table, walls declared", problems.wave_table, NEUMANN_BOX_AT_REST),
        ("wave table, no walls declared", problems.wave_table, None),
        ("pulse in free space", problems.wave_pulse, None),
    ]
    for label, make, conditions in settings.some(cases):
        runs = []
        for seed in settings.seeds(10):
            problem = make(300, seed, 0.01)
            model, seconds = fitted(
                problem, system_of(problem, conditions, c=(2.0, 0.5)[seed % 2]), learn=["c"]
            )
            runs.append((abs(model.params["c"] - 1), model.param_errors["c"], seconds))
        close = sum(error < 0.005 for error, _, _ in runs)
        held = sum(error < 1.96 * deviation for error, deviation, _ in runs)
        table.add(
            label,
            f"{close} of {len(runs)}",
            f"{held} of {len(runs)}",
            *map(statistics.median, zip(*runs, strict=True)),
        )
    yield table


def calibration(mean: Tensor, variance: Tensor, truth: Tensor) -> tuple[float, float]:
    """The share of `truth` inside the 95% intervals, and its mean log density."""
    squares = (truth - mean).square() / variance
    return float((squares < 1.96**2).double().mean()), float(
        -(squares + (2 * math.pi * variance).log()).mean() / 2
    )


@torch.no_grad()
def predictive(model: FieldGP | RBFGP, x: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of new measurements."""
    if isinstance(model, RBFGP):
        return model.predict(x), model.variance(x)
    distribution = model.likelihood(model(x))
    return distribution.mean, distribution.variance


def calibration_cells(mean: Tensor, variance: Tensor, truth: Tensor) -> tuple[str, str]:
    covered, density = calibration(mean, variance, truth)
    return f"{covered:.1%}", text(density)


def error_bars(settings: Settings) -> Iterator[Table]:
    table = Table(
        "With 5% noise, mean of 3 seeds: 95% intervals and mean log density of new measurements.",
        [
            "field",
            "points",
            "covered",
            "log density",
            "RBF covered",
            "RBF log density",
            "noise-free field covered",
            "RMSE",
            "RBF RMSE",
        ],
    )
    cases = [
        (problems.heat_1d, 64),
        (problems.laplace_point_source, 50),
        (problems.wave_pulse, 300),
        (problems.wave_table, 512),
        (problems.helmholtz_point_source, 300),
        (problems.maxwell_plane_waves, 100),
        (problems.maxwell_dipole_pulse, 100),
    ]
    for make, count in settings.some(cases):
        runs = []
        for seed in settings.seeds(3):
            problem: Problem = thinned(make(count, seed, 0.05), 1500)
            noise = 0.05 * problem.y_test.square().mean().sqrt() * torch.randn_like(problem.y_test)
            noisy = replace(problem, y_test=problem.y_test + noise)
            model, rbf = fitted(problem)[0], RBFGP(problem).train(settings.steps(None))
            with torch.no_grad():
                field = model(problem.x_test)
                latent = calibration(field.mean, field.variance, problem.y_test)[0]
            scores = [calibration(*predictive(each, noisy.x_test), noisy.y_test) for each in (model, rbf)]
            runs.append(
                (*scores[0], *scores[1], latent, held_out_rmse(model, problem), held_out_rmse(rbf, problem))
            )
        means = [statistics.mean(column) for column in zip(*runs, strict=True)]
        table.add(problem.name, count, *(f"{v:.1%}" if k in (0, 2, 4) else v for k, v in enumerate(means)))
    yield table
