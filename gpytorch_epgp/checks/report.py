"""What the checks of a fit found, as plain data that a model carries and a file holds."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..categories import FitWarning


class Check(NamedTuple):
    """One check: its name, its figures in words, and the advice if it failed."""

    name: str
    finding: str
    advice: str = ""

    @property
    def passed(self) -> bool:
        return not self.advice


Finding = tuple[Check, type[FitWarning]]  # A check, and the warning for it if it fails.


class Report(NamedTuple):
    """The checks, and the held-out predictions behind them, with one entry for each measurement checked.

    Attributes:
        rows: The measurement's row in the data as it was given.
        deviations: Those of the held-out prediction of the reading.
        outliers: The rows that were named as outliers, or left out by `robust=True`.
        spreads: The deviation of each output's data, less the mean.
        tolerance: The misfit of the conditions that was asked for.
        copies: The rows whose values were set aside as copies of earlier ones.
        notes: How the tables were read, where that was not plain; and whether error bars were widened.
    """

    checks: list[Check]
    rows: Tensor
    outputs: Tensor
    measured: Tensor
    predicted: Tensor
    deviations: Tensor
    outliers: list[int]
    spreads: Tensor
    tolerance: float | None = None
    copies: Sequence[int] = ()
    notes: Sequence[str] = ()

    @classmethod
    def of(cls, checks: list[Check], like: Tensor, tolerance: float | None) -> Report:
        """That of a fit without measurements."""
        none = like.new_zeros(0)
        return cls(checks, none.long(), none.long(), none, none, none, [], none, tolerance)

    def to_plain(self) -> dict[str, Any]:
        plain = {
            name: v.detach().cpu().clone() if torch.is_tensor(v) else v for name, v in self._asdict().items()
        }
        return plain | {"checks": [list(check) for check in self.checks]}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Report:
        return cls(**plain)._replace(checks=[Check(*check) for check in plain["checks"]])
