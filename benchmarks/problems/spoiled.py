"""Mistakes that users make, applied to a stress problem. Each gives None where it does not apply."""

from dataclasses import replace

import torch
from torch import Tensor

from .problem import Problem

OUTLIER_SHARE = 0.03


def _parameter_off(problem: Problem, factor: float) -> Problem | None:
    if not problem.params:
        return None
    name = list(problem.params)[-1]
    return replace(problem, params=problem.params | {name: factor * problem.params[name]})


def parameter_2_times_off(problem: Problem, generator: torch.Generator) -> Problem | None:
    return _parameter_off(problem, 2.0 if torch.rand((), generator=generator) < 0.5 else 0.5)


def parameter_10_times_off(problem: Problem, generator: torch.Generator) -> Problem | None:
    return _parameter_off(problem, 10.0 if torch.rand((), generator=generator) < 0.5 else 0.1)


def wrong_equation(problem: Problem, generator: torch.Generator) -> Problem:
    """Laplace's equation for what evolves in time, and the wave equation for what does not."""
    *others, last = problem.coords.split()
    sign = "-" if last == "t" else ""
    equations = [
        f"{' + '.join(f'{u}_{x}{x}' for x in others)} = {sign}{u}_{last}{last}"
        for u in problem.fields.split()
    ]
    return replace(problem, equations=equations, params={})


def swapped_columns(problem: Problem, generator: torch.Generator) -> Problem:
    return replace(problem, x=problem.x.flip(1), x_test=problem.x_test.flip(1))


def source_inside(problem: Problem, generator: torch.Generator) -> Problem:
    """The field gains a peak of two deviations near the middle of the data, which falls off as 1 / r."""
    low, high = problem.x.aminmax(dim=0)
    centre = torch.lerp(low, high, 0.3 + 0.4 * torch.rand(len(low), generator=generator, dtype=low.dtype))

    def peak(x: Tensor) -> Tensor:
        shape = (1 + ((x - centre) / (0.1 * (high - low))).square().sum(1)).rsqrt()
        return 2 * problem.y.std(0) * shape.reshape(-1, *[1] * (problem.y.dim() - 1))

    return replace(problem, y=problem.y + peak(problem.x), y_test=problem.y_test + peak(problem.x_test))


def gross_outliers(problem: Problem, generator: torch.Generator) -> Problem:
    """Some values are off by 3 to 10 of the field's deviations."""
    count, y = round(OUTLIER_SHARE * problem.y.numel()), problem.y
    sizes = (3 + 7 * torch.rand(y.shape, generator=generator)) * torch.randn(
        y.shape, generator=generator
    ).sign()
    is_hit = torch.randperm(y.numel(), generator=generator).reshape(y.shape) < count
    return replace(problem, y=y + is_hit * sizes * y.std(0))


def offset_sensor(problem: Problem, generator: torch.Generator) -> Problem | None:
    """One fixed sensor, or one line of a grid, reads too high by half of the field's deviation."""
    row = int(torch.randint(len(problem.x), (), generator=generator))
    is_hit = (problem.x[:, :-1] == problem.x[row, :-1]).all(1).reshape(-1, *[1] * (problem.y.dim() - 1))
    return replace(problem, y=problem.y + 0.5 * is_hit * problem.y.std(0)) if is_hit.sum() > 1 else None


SPOILERS = (
    parameter_2_times_off,
    parameter_10_times_off,
    wrong_equation,
    swapped_columns,
    source_inside,
    gross_outliers,
    offset_sensor,
)
