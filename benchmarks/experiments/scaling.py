"""Time and memory up to a million points. Each size runs in a fresh process, which has its own peak."""

import multiprocessing
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

import torch

from gpytorch_epgp import SEPGPKernel, fit, systems

from ..harness import Settings, Table, megabytes, rmse, timed
from ..problems import solutions
from .speed import PlainGP, plain_step

FEATURES = 512
_CHUNK = 8192


def _data(count: int) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    x = torch.rand(count, 3) * 2 - torch.tensor([1.0, 1.0, 0.0])
    field = torch.cat([solutions.wave_pulse(*chunk.T) for chunk in x.split(_CHUNK)])
    return x, field + 0.05 * torch.randn(count), field


def _bare_products(count: int) -> None:
    """The two products that a marginal likelihood and its gradient cannot do without."""
    features, square = torch.randn(_CHUNK, FEATURES), torch.randn(FEATURES, FEATURES)
    for start in range(0, count, _CHUNK):
        chunk = features[: count - start]
        chunk.T @ chunk, chunk @ square


def _loop(count: int) -> tuple[float, ...]:
    x, y, _ = _data(count)
    kernel, before = SEPGPKernel(systems.wave(2), FEATURES // 2), megabytes("VmRSS")
    step, bare = timed(plain_step(x, y, kernel))[1], timed(lambda: _bare_products(count))[1]
    training_peak = megabytes() - before
    model = PlainGP(x[:20_000], y[:20_000], kernel).eval()
    with torch.no_grad():
        seconds = timed(lambda: (lambda posterior: (posterior.mean, posterior.variance))(model(x)))[1]
    return step, step / bare, training_peak, seconds, megabytes() - before


def _whole_fit(count: int) -> tuple[float, ...]:
    x, y, field = _data(count)
    before = megabytes("VmRSS")
    model, seconds = timed(lambda: fit(systems.wave(2), x, y, progress=False))
    with torch.no_grad():
        error, more = timed(lambda: rmse(model(x[:2000]).mean, field[:2000]))
    return seconds + more, megabytes() - before, error


def million(settings: Settings) -> Iterator[Table]:
    loop = Table(
        f"An exact model with {FEATURES} features. Memory is the peak above the data.",
        [
            "points",
            "step with gradients, s",
            "step / bare products",
            "MB",
            "mean and variance at as many points, s",
            "MB, both",
        ],
    )
    whole = Table(
        "`fit(wave, x, y)` on a pulse with noise 0.05, and one prediction.", ["points", "s", "MB", "RMSE"]
    )
    runs = (
        [(loop, _loop, 40_000)] if settings.quick else [(loop, _loop, n) for n in (10**5, 3 * 10**5, 10**6)]
    )
    for table, work, count in runs + ([] if settings.quick else [(whole, _whole_fit, 10**6)]):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            table.add(f"{count:,}", *process.submit(work, count).result())
    yield from (table for table in (loop, whole) if table.rows)
