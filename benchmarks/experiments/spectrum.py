"""All the frequencies of a room's response in one call."""

import math
from collections.abc import Iterator
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import torch

from gpytorch_epgp import fit_batch, systems

from ..baselines.standards import sinc_gp
from ..harness import Settings, Table, megabytes, timed
from ..problems.measured import room, room_spectrum


def _fitted(folder: Path, repeats: int) -> tuple[Any, ...]:
    """Seconds, megabytes, and the first copy's mean and variance of new readings, in a new process."""
    problem, (wavenumbers, spectrum) = room(folder, 0), room_spectrum(folder)
    y, before = spectrum[:, ::3].repeat(repeats, 1), megabytes("VmRSS")

    def work() -> tuple[torch.Tensor, torch.Tensor]:
        model = fit_batch(systems.helmholtz(3), problem.x, y, params={"k": wavenumbers.repeat(repeats)})
        posterior = model.predict(problem.x_test)
        return posterior.mean, posterior.variance + model.noise.unsqueeze(1)

    moments, seconds = timed(work)
    return seconds, megabytes() - before, *(each[: len(spectrum)].numpy() for each in moments)


def spectrum(settings: Settings) -> Iterator[Table]:
    if settings.skips_measured_sets():
        return
    table = Table(
        "The room's spectrum from every third microphone: error in dB over all members, and its mean.",
        ["method", "members", "seconds", "MB", "error", "mean error", "covered"],
    )
    problem, (wavenumbers, values) = room(settings.data, 0), room_spectrum(settings.data)
    used = torch.arange(values.shape[1]) % 3 == 0
    known, truth = (torch.view_as_real(values[:, each]) for each in (used, ~used))

    def scores(mean: torch.Tensor, variance: torch.Tensor) -> list[float]:
        errors, sizes = (each.square().sum((1, 2)) for each in (mean - truth, truth))
        covered = ((mean - truth).square() <= 1.96**2 * variance).double().mean()
        return [
            10 * math.log10(errors.sum() / sizes.sum()),
            float(10 * (errors / sizes).log10().mean()),
            float(covered),
        ]

    for repeats in settings.some([1, 10]):
        with get_context("spawn").Pool(1) as pool:
            seconds, memory, *moments = pool.apply(_fitted, (settings.data, repeats))
        table.add(
            "fit_batch", repeats * len(values), seconds, memory, *scores(*map(torch.from_numpy, moments))
        )
    members = [replace(problem, y=y, params={"k": float(k)}) for k, y in zip(wavenumbers, known, strict=True)]
    results, seconds = timed(lambda: [sinc_gp(each) for each in members])
    table.add("sinc GP", len(values), seconds, "", *scores(*map(torch.stack, zip(*results, strict=True))))
    yield table
