"""The experiments of Härkönen, Lange-Hegermann and Raiță (2023). Columns headed 'paper' quote them."""

from collections.abc import Iterator
from functools import partial
from statistics import median

import torch

from gpytorch_epgp import EPGPKernel, FieldGP, SEPGPKernel

from .. import problems
from ..baselines import PINN, RBFGP, LiteralEPGP
from ..harness import (
    NEUMANN_BOX_AT_REST,
    Settings,
    Table,
    fitted,
    held_out_rmse,
    median_fit,
    rmse,
    system_of,
    thinned,
    timed,
    trained,
    with_seconds,
)
from ..problems import Problem
from ..trial import trials_at


def maxwell(settings: Settings) -> Iterator[Table]:
    table = Table(
        "Maxwell's plane waves: RMSE on the 11^4 grid.",
        [
            "points",
            "`fit`, median of 10 seeds",
            "literal, seed 0",
            "PINN, seed 0",
            "paper's best",
            "paper's PINN",
        ],
    )
    race = Table(
        "Time to the literal baseline's final error, seed 0.",
        ["points", "literal", "`fit`", "times less time"],
    )
    # The last entry is the baseline's steps, of the paper's 10,000.
    cases = [
        (100, 5.2e-3, 0.69, None),
        (5, 3.45, 4.63, 2000),
        (10, 2.4, 4.09, 2000),
        (50, 0.17, 1.03, 2000),
        (1000, 4.7e-4, 0.092, 500),
    ]
    for count, paper, paper_pinn, steps in sorted(settings.some(cases)):
        each = [problems.maxwell_plane_waves(count, seed) for seed in settings.seeds(10)]
        literal = settings.slow(partial(LiteralEPGP, each[0]), steps)
        pinn = with_seconds(settings.slow(partial(PINN, each[0]), 2000)) if count == 100 else ""
        table.add(count, with_seconds(median_fit(each)), with_seconds(literal), pinn, paper, paper_pinn)
        if steps is None:
            ours = median_fit(each[:1])
            race.add(count, with_seconds(literal), with_seconds(ours), _speed_up(literal, ours))
    yield from (table, race)


def _speed_up(baseline: tuple[float, float], ours: tuple[float, float]) -> float | str:
    return baseline[1] / ours[1] if ours[0] <= baseline[0] else "not reached"


def wave(settings: Settings) -> Iterator[Table]:
    table = Table(
        "The 2-D wave table: RMSE, median of 5 seeds (3 at 2048 points).",
        ["points", "`fit`", "`fit`, walls and rest declared", "RBF, seed 0", "paper's best", "paper's PINN"],
    )
    cases = [(128, 0.068, 0.130), (32, 0.133, 0.192), (512, 0.016, 0.109), (2048, 0.007, 0.107)]
    for count, paper, paper_pinn in sorted(settings.some(cases)):
        each = [
            thinned(problems.wave_table(count, seed)) for seed in settings.seeds(5 if count < 2048 else 3)
        ]
        walls = median_fit(each, lambda problem: system_of(problem, NEUMANN_BOX_AT_REST))
        rbf = trained(RBFGP(each[0]), settings.steps(None))
        table.add(count, *map(with_seconds, (median_fit(each), walls, rbf)), paper, paper_pinn)
    race = Table(
        "Time to the literal baseline's final error (complex S-EPGP, 128 frequencies, 3000 steps), seed 0.",
        ["points", "literal", "`fit`", "times less time", "PINN"],
    )
    literal, ours = settings.slow(partial(LiteralEPGP, each[0], kind="complex"), None), median_fit(each[:1])
    pinn = settings.slow(partial(PINN, each[0]), None)
    race.add(count, with_seconds(literal), with_seconds(ours), _speed_up(literal, ours), with_seconds(pinn))
    yield from (table, race)


def _kernel_of_kind(kind: str, problem: Problem) -> EPGPKernel | SEPGPKernel:
    if kind in ("complex", "imaginary"):
        return SEPGPKernel(system_of(problem), 128, kind == "complex", tie_branches=True)
    kernel = EPGPKernel(system_of(problem), 1000, scale=2**0.5, tie_branches=True)
    kernel.raw_scale.requires_grad_(kind == "length_scale")
    return kernel


def wave_kinds(settings: Settings) -> Iterator[Table]:
    table = Table(
        "The paper's four model kinds on the wave table, all with tied branches: RMSE, seed 0.",
        ["kind", "points", "`fit(kernel)`", "literal", "paper"],
    )
    kinds = {
        "length_scale": ("EPGP (1000), learned scale", (0.201, 0.075, 0.017, 0.008)),
        "vanilla": ("EPGP (1000), fixed scale", (0.133, 0.082, 0.046, 0.040)),
        "imaginary": ("S-EPGP (128), imaginary", (0.143, 0.068, 0.022, 0.010)),
        "complex": ("S-EPGP (128), complex", (0.157, 0.089, 0.016, 0.007)),
    }
    for kind, (label, figures) in settings.some(list(kinds.items())):
        for count, paper in settings.some(list(zip((32, 128, 512, 2048), figures, strict=True))):
            problem = thinned(problems.wave_table(count))
            ours = with_seconds(median_fit([problem], lambda p, kind=kind: _kernel_of_kind(kind, p)))
            literal = ""
            if count == 128:
                is_sparse = kind in ("complex", "imaginary")
                baseline = partial(
                    LiteralEPGP,
                    problem,
                    kind=kind,
                    num_frequencies=128 if is_sparse else 1000,
                    factor_data=True,
                )
                literal = with_seconds(settings.slow(baseline, None))
            table.add(label, count, ours, literal, paper)
    yield table


def _older_fit(settings: Settings, each: list[Problem]) -> str:
    """The median RMSE and seconds of the commit named with --against."""
    with trials_at(settings.against) as older:
        runs = [(rmse(run[1], p.y_test), run[0]) for p in each if (run := older(vars(p)))]
    return with_seconds(tuple(map(median, zip(*runs, strict=True)))) if runs else ""


def heat(settings: Settings) -> Iterator[Table]:
    table = Table(
        "Heat in 1-D: RMSE on the 101 x 51 grid.",
        ["data", "points", "`fit`, median of 5 seeds", "literal, seed 0", "PINN, seed 0", "older"],
    )
    for initial, count in settings.some([(False, 64), (False, 16), (True, 16), (True, 64)]):
        each = [problems.heat_1d(count, seed, initial=initial) for seed in settings.seeds(5)]
        literal = with_seconds(trained(LiteralEPGP(each[0]), settings.steps(300)))
        pinn = with_seconds(settings.slow(partial(PINN, each[0]), None)) if count == 64 else ""
        table.add(
            "at t = 0" if initial else "scattered",
            count,
            with_seconds(median_fit(each)),
            literal,
            pinn,
            _older_fit(settings, each),
        )
    yield table


def face(settings: Settings) -> Iterator[Table]:
    table = Table(
        "The face under 2-D heat, from its pixels at t = 0: RMSE at four later times, prediction timed too.",
        ["model", "points", "RMSE"],
    )
    problem = thinned(problems.heat_face(150 if settings.quick else 101**2))
    for variance in settings.some((2, 20)):
        model = FieldGP(problem.x, problem.y, EPGPKernel(system_of(problem), scale=variance**0.5)).eval()
        model.noise = 1e-2
        result = timed(lambda model=model: held_out_rmse(model, problem))
        table.add(
            f"closed form, the paper's variance {variance}, untrained", len(problem.x), with_seconds(result)
        )
    if not settings.quick:
        for label, target in (
            ("`fit(EPGPKernel(heat))`", EPGPKernel(system_of(problem))),
            ("`fit(heat)`", None),
        ):
            model, seconds = fitted(problem, target)
            error, more = timed(lambda model=model: held_out_rmse(model, problem))
            table.add(label, len(problem.x), with_seconds((error, seconds + more)))
    yield table


def membrane(settings: Settings) -> Iterator[Table]:
    table = Table("The membrane, from three frames up to t = 0.1: RMSE up to t = 1.", ["model", "RMSE"])
    problem = problems.membrane(120 if settings.quick else 3 * 21**2)
    clamped = ["u = 0 at x = 0, 1", "u = 0 at y = 0, 1", "u_t = 0 at t = 0"]
    table.add(
        "`fit`, walls and rest declared", with_seconds(median_fit([problem], lambda p: system_of(p, clamped)))
    )
    if not settings.quick:
        for seed in range(3):
            model, seconds = fitted(problem, seed=seed)
            table.add(f"`fit`, seed={seed}", with_seconds((held_out_rmse(model, problem), seconds)))
        table.add("older", _older_fit(settings, [problem]))
    table.add("literal", with_seconds(settings.slow(partial(LiteralEPGP, problem), None)))
    table.add("PINN, 200 of 200,000 steps", with_seconds(settings.slow(partial(PINN, problem), 200)))
    table.add("zero everywhere", float(torch.sqrt(problem.y_test.square().mean())))
    yield table


def laplace(settings: Settings) -> Iterator[Table]:
    table = Table(
        "Laplace from 50 points: RMSE against the exact solution.",
        ["`fit`, median of 5 seeds", "literal, seed 0", "paper, against its numerical solution"],
    )
    each = [problems.laplace(50, seed) for seed in settings.seeds(5)]
    literal = trained(LiteralEPGP(each[0]), settings.steps(None))
    table.add(with_seconds(median_fit(each)), with_seconds(literal), 3.67e-4)
    yield table
