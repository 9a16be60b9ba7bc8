"""The record that every experiment returns, and the ways of drawing its data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

Box = Sequence[tuple[float, float]]
NUM_TEST_POINTS = 2000


@dataclass(frozen=True, eq=False)
class Problem:
    """A PDE system with training and test data, all in float64.

    Attributes:
        name: The experiment's name.
        equations: The system, as in ``"u_t = kappa*u_xx"``.
        coords: Names of the input columns, separated by spaces.
        fields: Names of the output columns, separated by spaces.
        params: The true or reference value of each named parameter.
        x: Training inputs, ``n x coords``.
        y: Training values, ``n`` for one field and ``n x fields`` otherwise.
        x_test: Test inputs, ``m x coords``.
        y_test: Test values, laid out as ``y``. Free of noise unless the data is measured.
    """

    name: str
    equations: list[str]
    coords: str
    fields: str
    params: dict[str, float]
    x: Tensor
    y: Tensor
    x_test: Tensor
    y_test: Tensor


def axis(low: float, high: float, size: int) -> Tensor:
    """Equally spaced points, both ends included."""
    return torch.linspace(low, high, size, dtype=torch.float64)


def cell_centres(low: float, high: float, size: int) -> Tensor:
    """Midpoints of equal cells."""
    return axis(low, high, 2 * size + 1)[1::2]


def grid(*axes: Tensor) -> Tensor:
    """One row per grid point; the last axis varies fastest."""
    return torch.cartesian_prod(*axes)


def choose_rows(total: int, num_points: int, generator: torch.Generator) -> Tensor:
    """Distinct random indices below ``total``."""
    if not 1 <= num_points <= total:
        raise ValueError(f"num_points must be between 1 and {total}, got {num_points}.")
    return torch.randperm(total, generator=generator)[:num_points]


def draw_from_rows(
    x: Tensor, y: Tensor, num_points: int, seed: int, noise: float, reference: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Distinct random rows, with noise relative to the RMS of ``reference`` (by default all of ``y``)."""
    generator = torch.Generator().manual_seed(seed)
    rows = choose_rows(len(x), num_points, generator)
    return x[rows], _add_noise(y[rows], y if reference is None else reference, noise, generator)


def draw_from_box(
    solution: Callable[..., Tensor], box: Box, num_points: int, seed: int, noise: float
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Uniform training points, and quasi-random test points that are the same for every seed."""
    if num_points < 1:
        raise ValueError(f"num_points must be at least 1, got {num_points}.")
    generator = torch.Generator().manual_seed(seed)
    low, high = torch.tensor(box, dtype=torch.float64).T
    sobol = torch.quasirandom.SobolEngine(len(box))
    x_test = low + (high - low) * sobol.draw(NUM_TEST_POINTS, dtype=torch.float64)
    x = low + (high - low) * torch.rand(num_points, len(box), generator=generator, dtype=torch.float64)
    y_test = solution(*x_test.T)
    return x, _add_noise(solution(*x.T), y_test, noise, generator), x_test, y_test


def _add_noise(y: Tensor, reference: Tensor, noise: float, generator: torch.Generator) -> Tensor:
    if not noise >= 0:
        raise ValueError(f"noise is a fraction of the field's RMS and cannot be negative, got {noise}.")
    deviation = noise * reference.square().mean().sqrt()
    return y + deviation * torch.randn(y.shape, generator=generator, dtype=y.dtype)
