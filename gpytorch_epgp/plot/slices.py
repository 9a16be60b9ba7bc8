"""A line or plane through a model's coordinates, and the model's values on it."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor, nn

from ..kernels import SolutionKernel
from ..models import FieldGP
from ..models.maps import has_weights
from ..observations.tables import PointReader
from ..tables.dates import is_date, nanoseconds
from .canvas import dated_axis, on_axis

At = Mapping[str, Any] | None
Limits = Mapping[str, tuple[Any, Any]] | None

# A model also forms the covariance of the rows that it is given at once.
_ROWS_AT_ONCE = 1024
_OUTLINE_POINTS = 400


def kernels_in(model: Any) -> list[SolutionKernel]:
    modules = model.modules() if isinstance(model, nn.Module) else ()
    found = [module for module in modules if isinstance(module, SolutionKernel)]
    if not found:
        raise TypeError(f"Plots need a model with an EPGPKernel or SEPGPKernel, not {type(model).__name__}.")
    if any(kernel.batch_shape for kernel in found):
        raise ValueError("This model is a batch. Plot one member at a time.")
    return found


def check_coords(names: Sequence[str], coords: Sequence[str]) -> None:
    for name in names:
        if name not in coords:
            raise ValueError(f"{name!r} is not a coordinate. The coordinates are {list(coords)}.")


class Slice:
    """A regular grid along the coordinates that `at` leaves free.

    Attributes:
        fixed: The value of each fixed coordinate.
        ticks: The grid's values along each free coordinate, in the system's order.
    """

    def __init__(self, model: Any, at: At, limits: Limits, resolution: int) -> None:
        self.model, self.kernel = model, kernels_in(model)[0]
        if isinstance(model, SolutionKernel):
            raise TypeError("A kernel has no values to draw. Pass a model, or sample_prior(kernel).")
        transforms = (getattr(model, name, None) for name in ("input_transform", "outcome_transform"))
        if self.kernel.active_dims is not None or any(each is not None for each in transforms):
            raise ValueError("Plots need a model in the equations' units, without active_dims or transforms.")
        self.region = self.kernel.system.region
        self.coords, self._limits = self.kernel.system.coords, dict(limits or {})
        self.system = self.kernel.system
        self.fixed = {name: self._number(value, name, "at") for name, value in (at or {}).items()}
        check_coords([*self.fixed, *self._limits], self.coords)
        free = [name for name in self.coords if name not in self.fixed]
        if len(free) not in (1, 2):
            raise ValueError(
                f"A picture needs one or two free coordinates, but {free or 'none'} are free. "
                f"Fix the others by name, as in at={{{self.coords[-1]!r}: 0.0}}."
            )
        self.ticks = {name: self.spaced(name, resolution, "resolution") for name in free}

    def spaced(self, name: str, count: int, argument: str) -> np.ndarray:
        """`count` evenly spaced values of a coordinate, between its limits."""
        if not isinstance(count, numbers.Integral) or count < 2:
            raise ValueError(f"{argument} must be a whole number of at least 2, not {count!r}.")
        ends = self._limits[name] if name in self._limits else self._data_range(name)
        if np.shape(ends) != (2,):
            raise ValueError(f"limits[{name!r}] must be a pair (low, high), not {ends!r}.")
        low, high = (self._number(end, name, "limits") for end in ends)
        if not low < high:
            raise ValueError(
                f"{name} would run from {low:g} to {high:g}. Pass limits={{{name!r}: (low, high)}} "
                "with low < high, or fix it with at=."
            )
        return np.linspace(low, high, count)

    def _number(self, value: Any, name: str, argument: str) -> float:
        """A coordinate's value, which for time may be a date or a duration."""
        what = f"{argument}[{name!r}]"
        if is_date(value) or (isinstance(value, str) and self.system.time_axis is not None):
            value = PointReader(self.system).numbers(value, name, what).item()
        return _finite(value, what)

    def shown(self) -> list[np.ndarray]:
        """`ticks` as they are drawn."""
        return [on_axis(values, name, self.system) for name, values in self.ticks.items()]

    def _data_range(self, name: str) -> list[float]:
        strategy = getattr(self.model, "variational_strategy", None)
        inputs = getattr(self.model, "train_inputs", None)
        ends = self.region.bounds().get(name, (-math.inf,)) if self.region else (-math.inf,)
        if all(map(math.isfinite, ends)):
            return list(ends)
        if (layout := self.kernel.reach_of_conditions()) is not None:
            return layout.shown[:, self.coords.index(name)].tolist()
        points = inputs[0] if inputs else getattr(strategy, "inducing_points", None)
        points = self.model.measured.all_coordinates if isinstance(self.model, FieldGP) else points
        if points is None:
            raise ValueError(f"There is no data to set the range. Pass limits={{{name!r}: (low, high)}}.")
        return [float(end) for end in points.detach()[..., self.coords.index(name)].aminmax()]

    @property
    def shape(self) -> tuple[int, ...]:
        """The first free coordinate runs along the last axis, as matplotlib expects."""
        return tuple(len(values) for values in reversed(self.ticks.values()))

    def points(self) -> Tensor:
        """The grid (N, coordinates), in float64 on the CPU."""
        columns = self.fixed | dict(zip(self.ticks, np.meshgrid(*self.ticks.values()), strict=True))
        stacked = np.stack([np.broadcast_to(columns[name], self.shape) for name in self.coords], -1)
        return torch.from_numpy(stacked).reshape(-1, len(self.coords))

    def title(self, subject: str) -> str:
        place = ", ".join(f"{name} = {self._text(name, value)}" for name, value in self.fixed.items())
        return f"{subject} at {place}" if place else subject

    def _text(self, name: str, value: float) -> str:
        if (axis := dated_axis(name, self.system)) is None:
            return f"{value:g}"
        return axis.date_at(value).isoformat(" ", "seconds" if nanoseconds(axis.unit) >= 10**9 else "auto")

    def one_output(self, output: str | None) -> str:
        if output is None and len(self.kernel.outputs) > 1:
            raise ValueError(f"Name the output to draw, such as one of {list(self.kernel.outputs)}.")
        if output is not None and not isinstance(output, str):
            raise TypeError(f"output must be one expression, such as 'u_x', not {output!r}.")
        return self.kernel.outputs[0] if output is None else output

    @torch.no_grad()
    def values(self, outputs: Sequence[str], points: Tensor | None = None, *, spread: bool = False) -> Any:
        """The mean (outputs, ..., *shape) at `points` (..., N, n), or with `spread` that and the deviation.

        A function sample has the deviation None. Outside the region both are NaN.
        """
        points = self.points() if points is None else points
        if self.kernel.system.operator(list(outputs)).rows != len(outputs):
            raise ValueError(f"{list(outputs)} is complex. Name a real part, as in 're({outputs[0]})'.")
        flat = points.flatten(0, -2)
        inside = self.region.contains(flat, self.coords) if self.region else np.ones(len(flat), dtype=bool)
        if not inside.any():
            raise ValueError(
                f"This slice lies wholly outside the region {self.region}. Change at= or limits=."
            )
        with _evaluating(self.model):
            if isinstance(self.model, FieldGP) and has_weights(self.model):
                pieces = [self._map(flat[inside], outputs, spread)]
            else:
                chunks = flat[inside].split(_ROWS_AT_ONCE // len(outputs))
                pieces = [self._moments(chunk, outputs, spread) for chunk in chunks]
        moments = np.full((len(pieces[0]), len(outputs), len(flat)), np.nan)
        moments[..., inside] = [torch.cat(each).T.cpu().numpy() for each in zip(*pieces, strict=True)]
        mean, *rest = moments.reshape(-1, len(outputs), *points.shape[:-2], *self.shape)
        return (mean, rest[0] if rest else None) if spread else mean

    def outline(self, ax: Any) -> None:
        """Draw the region's boundary, where it crosses this plane."""
        if self.region is None:
            return
        # A little wider than the slice, so that a boundary along its edge is found too.
        ticks = [
            t.mean() + np.ptp(t) * np.linspace(-0.505, 0.505, _OUTLINE_POINTS) for t in self.ticks.values()
        ]
        free = dict(zip(self.ticks, (each.ravel() for each in np.meshgrid(*ticks)), strict=True))
        columns = {name: np.full(_OUTLINE_POINTS**2, value) for name, value in self.fixed.items()} | free
        depth = self.region.depth(columns, dict.fromkeys(columns, 1.0))
        is_inside = self.region.contains(np.stack([columns[name] for name in self.coords], -1), self.coords)
        if is_inside.any() and not is_inside.all():
            # On a face of the region, such as its first time, the depth is zero throughout.
            depth = depth if depth.max() > 0 else is_inside - 0.5
            ticks = [on_axis(own, name, self.system) for name, own in zip(self.ticks, ticks, strict=True)]
            ax.contour(*ticks, depth.reshape(_OUTLINE_POINTS, -1), [0], colors="black", linewidths=1)

    def _map(self, x: Tensor, outputs: Sequence[str], spread: bool) -> list[Tensor]:
        """`_moments` by the quick way."""
        found = self.model.mean_and_std(x, outputs) if spread else [self.model.predict_mean(x, outputs)]
        return [torch.from_numpy(each).view(len(x), -1) for each in found]

    def _moments(self, x: Tensor, outputs: Sequence[str], spread: bool) -> list[Tensor]:
        """The mean, and the deviation if it is wanted and there is one: each (N, outputs)."""
        own, count, chosen = list(self.kernel.outputs), len(x), list(range(len(outputs)))
        x = x.to(self.kernel.raw_variance)
        # A complex output is two rows, so names no longer give positions.
        if not set(outputs) <= set(own) or len(own) != self.kernel.num_outputs:
            if not isinstance(self.model, FieldGP):
                raise ValueError(
                    f"This {type(self.model).__name__} gives only its kernel's real outputs, {own}. "
                    f"Add {list(outputs)} to the kernel's outputs=, or use a FieldGP."
                )
            result, width = self.model.predict(x, outputs), len(outputs)
        elif self.kernel.options["indexed"]:
            index = x.new_tensor([own.index(name) for name in outputs]).repeat(count).unsqueeze(-1)
            width = len(outputs)
            result = self.model(torch.cat([x.repeat_interleave(width, 0), index], -1))
        else:
            result, width, chosen = self.model(x), len(own), [own.index(name) for name in outputs]
        moments = [result]
        if isinstance(result, MultivariateNormal):
            moments = [result.mean, result.variance.sqrt()] if spread else [result.mean]
        if moments[0].numel() != count * width:
            raise ValueError("This is a batch of samples or tasks. Plot one at a time.")
        return [moment.reshape(count, width)[:, chosen] for moment in moments]


@contextmanager
def _evaluating(model: nn.Module) -> Iterator[None]:
    was_training = model.training
    if was_training:
        model.eval()
    try:
        yield
    finally:
        if was_training:
            model.train()


def _finite(value: Any, name: str) -> float:
    try:
        if math.isfinite(value):
            return float(value)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{name} needs a finite number, not {value!r}.")


def one_or_two_coords(coords: str | Sequence[str] | None, known: Sequence[str], vary: Any) -> list[str]:
    """The checked names in `coords`, or else the first two of `known` that `vary`."""
    if coords is None:
        coords = [name for name, flag in zip(known, vary, strict=False) if flag][:2] or known[:1]
    names = coords.split() if isinstance(coords, str) else list(coords)
    check_coords(names, known)
    if len(names) not in (1, 2):
        raise ValueError(f"coords must name one or two coordinates, not {names}.")
    return names
