"""What every experiment shares: settings, timing, errors and tables."""

import math
import re
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor

from gpytorch_epgp import FieldGP, PDESystem, fit

from .baselines import Baseline
from .problems import Problem

T = TypeVar("T")
TEST_POINTS = 8000
NEUMANN_BOX_AT_REST = ["u_x = 0 at x = -1, 1", "u_y = 0 at y = -1, 1", "u_t = 0 at t = 0"]


@dataclass(frozen=True)
class Settings:
    """The command line's options."""

    quick: bool
    data: Path | None
    against: str | None = None
    ours_only: bool = False

    def skips_measured_sets(self) -> bool:
        """Whether their folder was not named, which it then says."""
        if self.data is None:
            print("\nThe measured sets are skipped: name their folder with --data.")
        return self.data is None

    def seeds(self, count: int) -> range:
        return range(1 if self.quick else count)

    def some(self, cases: Sequence[T]) -> Sequence[T]:
        return cases[:1] if self.quick else cases

    def steps(self, count: int | None) -> int | None:
        return 3 if self.quick else count

    def slow(self, baseline: Callable[[], Baseline], steps: int | None) -> tuple[float, float]:
        """`trained`, or NaN if slow baselines are left out."""
        return (math.nan, math.nan) if self.ours_only else trained(baseline(), self.steps(steps))


@dataclass
class Table:
    title: str
    header: Sequence[str]
    rows: list[Sequence[Any]] = field(default_factory=list)

    def add(self, *cells: Any) -> None:
        self.rows.append(cells)

    def __str__(self) -> str:
        lines = [
            self.header,
            ["---"] * len(self.header),
            *([text(cell) for cell in row] for row in self.rows),
        ]
        return f"{self.title}\n\n" + "\n".join("| " + " | ".join(line) + " |" for line in lines)


def text(cell: Any) -> str:
    if not isinstance(cell, float):
        return str(cell)
    if cell == 0 or not math.isfinite(cell) or 0.01 <= abs(cell) < 1e4:
        return f"{cell:.0f}" if abs(cell) >= 1000 else f"{cell:.3g}"
    return f"{cell:.1e}".replace("e-0", "e-").replace("e+0", "e")


def megabytes(entry: str = "VmHWM") -> float:
    """The process's peak memory, or with "VmRSS" its present memory; NaN where Linux is not there to ask."""
    status = Path("/proc/self/status")
    found = re.search(rf"{entry}:\s*(\d+)", status.read_text()) if status.exists() else None
    return int(found[1]) / 1024 if found else math.nan


def timed(work: Callable[[], T]) -> tuple[T, float]:
    """The result, and the CPU seconds."""
    start = time.process_time()
    return work(), time.process_time() - start


def system_of(problem: Problem, conditions: Sequence[str] | None = None, **params: float) -> PDESystem:
    return PDESystem(problem.equations, problem.coords, problem.fields, problem.params | params, conditions)


def thinned(problem: Problem, count: int = TEST_POINTS) -> Problem:
    """`problem` with a fixed random subset of its test points, if it has more than `count`."""
    rows = torch.randperm(len(problem.x_test), generator=torch.Generator().manual_seed(0))[:count]
    return replace(problem, x_test=problem.x_test[rows], y_test=problem.y_test[rows])


def rmse(predicted: Tensor, truth: Tensor) -> float:
    return float((predicted - truth).square().mean().sqrt())


@torch.no_grad()
def held_out_rmse(model: FieldGP | Baseline, problem: Problem) -> float:
    x = problem.x_test
    return rmse(model.predict(x) if isinstance(model, Baseline) else model(x).mean, problem.y_test)


def fitted(problem: Problem, target: Any = None, **options: Any) -> tuple[FieldGP, float]:
    """`fit` on the problem's system, or on `target`, and its seconds."""
    target = system_of(problem) if target is None else target
    return timed(lambda: fit(target, problem.x, problem.y, progress=False, **options))


def median_fit(
    problems: Iterable[Problem], target: Callable[[Problem], Any] = system_of
) -> tuple[float, float]:
    """The median RMSE and seconds of `fit`."""
    runs = [(problem, *fitted(problem, target(problem))) for problem in problems]
    errors = [held_out_rmse(model, problem) for problem, model, _ in runs]
    return statistics.median(errors), statistics.median(seconds for *_, seconds in runs)


def trained(baseline: Baseline, steps: int | None) -> tuple[float, float]:
    """The RMSE and seconds of a baseline after `steps`, by default its whole schedule."""
    _, seconds = timed(lambda: baseline.train(steps))
    return held_out_rmse(baseline, baseline.problem), seconds


def with_seconds(result: tuple[float, float]) -> str:
    if math.isnan(result[0]):
        return ""
    return f"{text(result[0])} ({result[1]:.{int(result[1] < 10)}f} s)"
