"""Sensors and integrals: measured instruments, exact totals, and the cost of many rays."""

import math
import multiprocessing
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch

from gpytorch_epgp import PDESystem, Sensors, fit, systems
from gpytorch_epgp.regions import Ball, Box

from ..baselines.instruments import optimal_interpolation, spherical_harmonics
from ..harness import Settings, Table, megabytes, rmse, timed
from ..problems.instruments import meg, radar

_RAY_POINTS = 4


def instruments(settings: Settings) -> Iterator[Table]:
    if settings.skips_measured_sets():
        return
    header = [
        "split",
        "kind",
        "fit",
        "standard",
        "ratio",
        "covered",
        "standard covered",
        "noise",
        "s: fit, standard",
        "failed checks",
    ]
    table = Table("RMSE of held-out readings, from one call of `fit` for all kinds of sensor.", header)
    for source, standard in ((meg, spherical_harmonics), (radar, optimal_interpolation)):
        for split in settings.seeds(4):
            survey = source(settings.data, split)
            name, system, sensors, y, is_test = survey
            model, seconds = timed(
                lambda s=survey: fit(s.system, s.sensors[~s.is_test], s.y[~s.is_test], progress=False)
            )
            with torch.no_grad():
                readings = model.likelihood(model(sensors[is_test]))
            theirs, their_seconds = timed(lambda s=survey, method=standard: method(s))
            failed = ", ".join(check.name for check in model.report.checks if not check.passed)
            for kind, noise in zip(model.columns.kinds, model.noise.sqrt().tolist(), strict=True):
                own, truth = sensors.kinds[is_test] == kind, y[is_test]
                moments = [(readings.mean, readings.variance), theirs]
                errors = [rmse(mean[own], truth[own]) for mean, _ in moments]
                covered = [
                    f"{((m - truth).square() < 3.84 * v)[own].double().mean():.0%}" for m, v in moments
                ]
                table.add(
                    name,
                    kind,
                    *errors,
                    errors[0] / errors[1],
                    *covered,
                    noise,
                    f"{seconds:.1f}, {their_seconds:.1f}",
                    failed,
                )
    yield table


def _totals() -> Iterator[tuple[str, PDESystem, str, float]]:
    """Each problem's name, system, integral and exact value."""
    ring = Ball(x=0, y=0, radius=2, name="rim") - Ball(x=0.8, y=0, radius=0.5, name="pipe")
    known = ["u = 0 on rim", "u = constant on pipe", "integral(u_n) = 1 on pipe"]
    buried = systems.laplace(2, region=ring, conditions=known)
    yield "the warmth of a pipe with a known loss", buried, "u/pi on pipe", math.acosh(1.805) / (2 * math.pi)

    known = [
        "u = 0 on boundary for x < 0, y < 0",
        "u = 1 on boundary for x > 0, y > 0",
        "u_n = 0 on boundary for x*y < 0",
    ]
    square = systems.laplace(2, region=Box(x=(-1, 1), y=(-1, 1)), conditions=known)
    yield "a current between electrodes with singular ends", square, "u_n on boundary for x > 0, y > 0", 1.0

    towed = ["u = 1 on holes", "v = 0 on holes", "w = 0 on holes"]
    flow = systems.stokes(3, region=Box() - Ball(x=0, y=0, z=0, radius=1), conditions=towed)
    traction = "(2*mu*u_x - p)*nx + mu*(u_y + v_x)*ny + mu*(u_z + w_x)*nz on holes"
    yield "Stokes's drag on a sphere", flow, traction, 6 * math.pi

    left, right = (Ball(x=x, y=0, z=0, radius=1, name=name) for x, name in ((-2, "left"), (2, "right")))
    pair = systems.laplace(3, region=Box() - left - right, conditions=["u = 1 on left", "u = 0 on right"])
    series = (1 / np.sinh((2 * np.arange(1, 60) - 1) * math.acosh(2))).sum()
    yield "the capacitance of two spheres", pair, "u_n on left", 4 * math.pi * math.sqrt(3) * float(series)


def totals(settings: Settings) -> Iterator[Table]:
    table = Table(
        "Integrals from conditions alone, relative to the exact value.",
        ["problem", "error", "error bar", "s: fit", "s: integral"],
    )
    for name, system, text, exact in settings.some(list(_totals())):
        model, seconds = timed(lambda system=system: fit(system, progress=False))
        (mean, std), more = timed(lambda model=model, text=text: model.integral(text))
        table.add(name, abs(mean / exact - 1), std / exact, seconds, more)
    yield table


def _fit_to_rays(count: int) -> tuple[float, ...]:
    def field(x: torch.Tensor) -> torch.Tensor:
        return ((x - x.new_tensor([1.4, 0.3])).square().sum(-1)).log()

    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    start = torch.rand(count, 2)
    sensors = Sensors.mean_along(start, start.lerp(torch.rand(count, 2), 0.2), num_points=_RAY_POINTS)
    y = (field(sensors.points) * sensors.weights[..., 0]).sum(1) + 0.05 * torch.randn(count)
    before, new = megabytes("VmRSS"), torch.rand(2000, 2)
    model, seconds = timed(lambda: fit(systems.laplace(2), sensors, y, progress=False))
    (mean, _), more = timed(lambda: model.mean_and_std(new))
    return seconds, more, megabytes() - before, rmse(torch.from_numpy(mean), field(new))


def rays(settings: Settings) -> Iterator[Table]:
    title = f"A potential from its means along segments of {_RAY_POINTS} points each, with noise 0.05."
    table = Table(title, ["rows", "s: fit", "s: first prediction", "MB", "RMSE"])
    for count in [300] if settings.quick else [10**4, 10**5, 10**6]:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            table.add(f"{count:,}", *process.submit(_fit_to_rays, count).result())
    yield table
