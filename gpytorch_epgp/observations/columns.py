"""What the columns of a kernel's inputs mean."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..guards import require, violated
from ..linalg import ExactOperator, as_exact

_NOT_FINITE = "Inputs hold NaN or infinite values. Remove those rows; only targets may be NaN."


@dataclass(frozen=True)
class Columns:
    """What a kernel's input columns are: the coordinates, then with `indexed` the number of an output."""

    coords: tuple[str, ...]
    num_outputs: int
    indexed: bool
    parts = 1  # The rows for each one that the user gave.

    def check_count(self, count: int) -> None:
        names = [*self.coords, "output index"] if self.indexed else list(self.coords)
        if count != len(names):
            raise ValueError(f"Inputs need {len(names)} columns ({', '.join(names)}), but have {count}.")

    def check(self, x: Tensor) -> None:
        self.check_count(x.shape[-1])
        if x.is_complex():
            raise ValueError("Inputs must be real, but are complex.")
        require(x.isfinite(), lambda: ValueError(_NOT_FINITE))
        index = x[..., -1]
        # This check cannot wait: a device does not survive an index out of range.
        if self.indexed and violated((index == index.long()) & (index >= 0) & (index < self.num_outputs)):
            raise ValueError(
                f"The last input column is the output index, an integer from 0 to {self.num_outputs - 1}, "
                f"but holds values from {index.min().item():g} to {index.max().item():g}."
            )

    def split(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """The coordinates in float64, and the output index if there is one."""
        return (x[..., :-1].double(), x[..., -1].long()) if self.indexed else (x.double(), None)

    @property
    def rows_per_input(self) -> int:
        return 1 if self.indexed else self.num_outputs

    @property
    def width(self) -> int:
        return len(self.coords) + self.indexed

    @property
    def of_points(self) -> Columns:
        """Those of the kernel's own inputs. Sensors have others."""
        return self

    def names(self, outputs: Sequence[str]) -> Sequence[str]:
        """Those of the classes of readings, for a kernel with these `outputs`."""
        if 2 * len(outputs) == self.num_outputs:
            return [f"{part}({name})" for name in outputs for part in ("re", "im")]
        return outputs

    def coordinates(self, x: Tensor) -> Tensor:
        """Those (..., P, n) of all the points that the inputs read."""
        return self.split(x)[0]

    def moved(self, x: Tensor, shifts: Tensor) -> Tensor:
        """The inputs, each moved by its shift (N, n)."""
        return x + nn.functional.pad(shifts, (0, self.indexed))

    def readings(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """What the inputs read of a `function` of the kernel's inputs, such as a mean."""
        return function(x)

    def covariance(self, kernel: Callable[..., Any], x1: Tensor, x2: Tensor) -> ExactOperator:
        """That of their readings under a `kernel`."""
        return as_exact(kernel(x1, x2))


def check_resolved(box: Tensor, dtype: torch.dtype) -> None:
    """Refuse a `dtype` that has fewer than a thousand values along a side of `box` (2, n)."""
    width = box[1] - box[0]
    message = f"{dtype} cannot resolve inputs so far from zero, such as timestamps. Use float64."
    require(
        (width == 0) | (box.abs().amax(0) * torch.finfo(dtype).eps <= 1e-3 * width),
        lambda: ValueError(message),
    )
