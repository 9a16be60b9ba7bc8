"""What the columns of a kernel's inputs mean."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..guards import require, violated

_NOT_FINITE = "Inputs hold NaN or infinite values. Remove those rows; only targets may be NaN."


@dataclass(frozen=True)
class Columns:
    """What a kernel's input columns are: the coordinates, then with `indexed` the number of an output."""

    coords: tuple[str, ...]
    num_outputs: int
    indexed: bool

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


def check_resolved(box: Tensor, dtype: torch.dtype) -> None:
    """Refuse a `dtype` that has fewer than a thousand values along a side of `box` (2, n)."""
    width = box[1] - box[0]
    message = f"{dtype} cannot resolve inputs so far from zero, such as timestamps. Use float64."
    require(
        (width == 0) | (box.abs().amax(0) * torch.finfo(dtype).eps <= 1e-3 * width),
        lambda: ValueError(message),
    )
