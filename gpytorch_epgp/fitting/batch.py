"""`fit_batch`: many fields at the same points, such as the frequencies of a spectrum or frames of a film."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from numpy import ndarray
from torch import Tensor

from ..checks.categories import PoorPredictionWarning
from ..kernels import EPGPKernel, SolutionMean
from ..kernels.options import check_dense
from ..linalg import as_exact
from ..models.distributions import complex_moments
from ..observations.measurements import Observations
from ..observations.reading import check_inside
from ..observations.tables import as_points, as_tensor
from ..pde import PDESystem
from .plans import needs_sources

_CHUNK_ENTRIES = 2**21
_SPREADS = tuple(2 ** (step / 2) for step in range(-2, 13))  # In radians per half of the box.
_LOG_RATIOS = torch.arange(-28, 4.1, 0.25, dtype=torch.float64)  # Of the noise to the field's variance.
_NEIGHBOURS, _LEAST_SCATTER, _FREEDOM = 21, 0.25, 8.0
_NEARLY_ZERO = 1e-9  # Of a parameter's largest value. It stands for zero, where the solutions may change.
_USELESS = 0.7  # A held-out error of this share of the data's size explains less than half of it.
_PREDICTED_POINTS = 512


class Marginals(NamedTuple):
    """The posterior at each point by itself: (B, N), or (B, N, outputs)."""

    mean: Tensor
    variance: Tensor

    @property
    def stddev(self) -> Tensor:
        return self.variance.sqrt()


class BatchModel:
    """The fields that `fit_batch` found. Each has an `EPGPKernel` with its own scale, size and noise.

    Attributes:
        noise: The noise variance (B, outputs) of each member, for each part of a complex value.
        held_out_error: Its leave-one-out error (B,), as a share of the size of its data.
    """

    def __init__(
        self, kernel: EPGPKernel, x: Tensor, y: Tensor, params: Mapping[str, Tensor], is_complex: bool
    ) -> None:
        """`y` is (B, N, outputs, parts). The parts of a value are independent, and share their prior."""
        self.kernel, self.x, self.y, self.params, self.is_complex = kernel, x, y, dict(params), is_complex
        squares = y.square().nanmean((1, 3))
        relative = (squares / squares.nanmean(1, keepdim=True)).nanmean(0).sqrt().nan_to_num(1)
        self.sizes = kernel.adopt_units(
            replace(Observations.of(x, y[0, ..., 0] * 0, kernel.columns, True), y=relative.expand(len(x), -1))
        )
        self._choose(torch.zeros_like(squares[:, 0]), torch.zeros_like(squares[:, 0]))
        # One member says little about its noise, and its neighbours are often alike.
        if len(y) > _NEIGHBOURS:
            windows = self.ratios.log().unfold(0, _NEIGHBOURS, 1)
            nearest = (torch.arange(len(y), device=y.device) - _NEIGHBOURS // 2).clamp(0, len(windows) - 1)
            centres = windows.median(1, keepdim=True).values
            scatters = (windows - centres).abs().median(1).values.clamp_min(_LEAST_SCATTER)
            self._choose(centres[nearest, 0], scatters[nearest] ** -2)
        self.noise = (self.ratios * self.powers).outer(self.sizes.square())

    def _choose(self, centres: Tensor, precisions: Tensor) -> None:
        """Give each member its best spread and noise, under this Student's t prior on its log noise ratio."""
        best = torch.full_like(centres, math.inf)
        self.spreads, self.ratios, self.powers, self.held_out_error = best.new_zeros(4, len(best)).unbind()
        for spread in _SPREADS if self.kernel.raw_scale.requires_grad else _SPREADS[:1]:
            for members in self._chunks(torch.arange(len(best), device=best.device), len(self.x)):
                squares = (_LOG_RATIOS.to(best) - centres[members, None]).square() * precisions[members, None]
                found = self._profile(members, spread, (_FREEDOM + 1) * (squares / _FREEDOM).log1p())
                is_better = found[0] < best[members]
                for kept, new in zip(
                    (best, self.ratios, self.powers, self.held_out_error), found, strict=True
                ):
                    kept[members[is_better]] = new[is_better]
                self.spreads[members[is_better]] = spread

    def _chunks(self, members: Tensor, points: int) -> Sequence[Tensor]:
        return members.split(max(1, _CHUNK_ENTRIES // (points * len(self.x) * len(self.sizes) ** 2)))

    def _prior(self, members: Tensor, spread: float) -> tuple[EPGPKernel, Tensor, Tensor, Tensor]:
        """Their kernel, of unit variance at the data; its matrix; which rows count; and the scale of rows."""
        kernel = self.kernel.expand_batch(len(members))
        for name, values in self.params.items():
            kernel.params[name] = values[members]
        kernel.set_spread(spread)
        seen, scale = self.y[members].isfinite().all(-1).flatten(1), (1 / self.sizes).repeat(len(self.x))
        level = (kernel(self.x, diag=True) * scale**2).mean(-1)
        kernel.variance = kernel.variance / level[:, None, None]
        rows = seen * scale
        matrix = as_exact(kernel(self.x)).to_dense() * rows.unsqueeze(-1) * rows.unsqueeze(-2)
        return kernel, matrix, seen, rows

    def _centred(self, kernel: EPGPKernel, members: Tensor, rows: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The scaled values (b, rows, parts) less their mean, and that mean (b, N * outputs, parts) at `x`.

        It is the particular solution, and the nearest constant where constants solve the system.
        """
        mean, parts = SolutionMean(kernel).to(x), self.y.shape[-1]
        known, ahead = (
            torch.nn.functional.pad(mean(z).reshape(len(members), -1, 1), (0, parts - 1)) for z in (self.x, x)
        )
        values = (self.y[members].flatten(1, 2) - known).nan_to_num(0) * rows.unsqueeze(-1)
        if (readings := mean.constant_outputs()) is None:
            return values, ahead
        readings = readings.mT.expand(len(members), -1, -1)
        constants = readings.repeat(1, len(self.x), 1) * rows.unsqueeze(-1)
        weights = torch.linalg.pinv(constants) @ values
        return values - constants @ weights, ahead + readings.repeat(1, len(x), 1) @ weights

    def _profile(
        self, members: Tensor, spread: float, penalty: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The loss, the noise ratio, the field's variance and the held-out error, by eigenvalues."""
        kernel, matrix, seen, rows = self._prior(members, spread)
        values = self._centred(kernel, members, rows, self.x[:1])[0]
        counts = seen.sum(1, keepdim=True)
        ratios = _LOG_RATIOS.to(matrix).exp()
        eigenvalues, vectors = torch.linalg.eigh(matrix)
        spectra, projected = eigenvalues.clamp_min(0).unsqueeze(1) + ratios[:, None], vectors.mT @ values
        powers = ((projected.square().mean(-1).unsqueeze(1) / spectra).sum(-1) / counts).clamp_min(1e-300)
        determinants = spectra.log().sum(-1) - (seen.shape[1] - counts) * ratios.log()
        loss, chosen = (counts * powers.log() + determinants + penalty).min(1, keepdim=True)
        inverse = vectors / (eigenvalues.clamp_min(0) + ratios[chosen]).unsqueeze(1)
        errors = inverse @ projected / (inverse * vectors).sum(-1, keepdim=True)
        held_out = (errors.square().sum((1, 2)) / values.square().sum((1, 2))).sqrt().nan_to_num(0)
        return loss[:, 0], ratios[chosen[:, 0]], powers.gather(1, chosen)[:, 0], held_out

    def _posteriors(self, x: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        for spread in self.spreads.unique().tolist():
            for members in self._chunks((self.spreads == spread).nonzero()[:, 0], max(len(x), len(self.x))):
                kernel, matrix, _, rows = self._prior(members, spread)
                values, mean = self._centred(kernel, members, rows, x)
                eigenvalues, vectors = torch.linalg.eigh(matrix)
                root = vectors * (eigenvalues.clamp_min(0) + self.ratios[members, None]).rsqrt().unsqueeze(1)
                cross = (as_exact(kernel(x, self.x)).to_dense() * rows.unsqueeze(1)) @ root
                variance = (kernel(x, diag=True) - cross.square().sum(-1)).clamp_min(0) * self.powers[
                    members, None
                ]
                yield members, mean + cross @ (root.mT @ values), variance

    @torch.no_grad()
    def predict(self, x: Any) -> Marginals:
        """The measured outputs at `x` (N, n), without noise. A complex one is two columns, re and im."""
        x = self.kernel.checked(as_points(x, self.kernel.system.coords)).to(self.x)
        check_inside(x, self.kernel.system, "points")
        moments = x.new_empty(2, len(self.y), len(x), *self.y.shape[2:])
        for points, own in zip(x.split(_PREDICTED_POINTS), moments.split(_PREDICTED_POINTS, 2), strict=True):
            for members, mean, variance in self._posteriors(points):
                own[:, members] = torch.stack([mean, variance.unsqueeze(-1).expand_as(mean)]).unflatten(
                    2, (len(points), -1)
                )
        return Marginals(*moments.flatten(3).squeeze(3))

    def mean_and_std(self, x: Any) -> tuple[ndarray, ndarray]:
        """`predict` as NumPy arrays. After complex data the mean is complex, as for `FieldGP`."""
        mean, variance = self.predict(x)
        if self.is_complex:
            mean, variance = (each.squeeze(2) for each in complex_moments(mean, variance))
        return mean.cpu().numpy(), variance.sqrt().cpu().numpy()


def fit_batch(
    system: PDESystem,
    x: Any,
    y: Any,
    *,
    params: Mapping[str, Any] | None = None,
    outputs: str | Sequence[str] | None = None,
) -> BatchModel:
    """Fit B fields that were measured at the same points, with the symbolic work done once.

    Each gets an `EPGPKernel`, whose scale, size and noise maximise its evidence; the noise leans toward that
    of neighbouring members, as far as those agree. That prior is plainer than the one that `fit` learns, and
    the cost grows as the cube of the number of points.

    Args:
        system: The equations. They may have exact walls, and a convex region.
        x: The points (N, n), or a table of them.
        y: The measurements (B, N) or (B, N, outputs), which may be complex. NaN is a missing value.
        params: For some of the system's parameters, one real value per member, all of one sign.
        outputs: What was measured. Default: the fields.

    Warns:
        PoorPredictionWarning: Names the members whose held-out measurements are not predicted.

    Example:
        >>> x, k = torch.rand(30, 2), torch.linspace(1, 4, 7)
        >>> sound = fit_batch(systems.helmholtz(2), x, torch.exp(1j * k[:, None] * x[:, 0]), params={"k": k})
        >>> sound.predict(torch.rand(5, 2)).mean.shape
        torch.Size([7, 5, 2])
    """
    if not isinstance(system, PDESystem):
        raise TypeError(f"fit_batch needs a PDESystem, not {type(system).__name__}.")
    if needs_sources(system):
        raise ValueError("fit_batch has no sources, which this region needs. Call fit for each member.")
    with torch.inference_mode(False), torch.no_grad():
        x, y = as_points(x, system.coords).detach(), as_tensor(y, "y").detach()
        values = {name: _member_values(name, own, len(y), x) for name, own in (params or {}).items()}
        start = system.with_params(**{name: own.median().item() for name, own in values.items()})
        kernel = EPGPKernel(start, learn=list(values), outputs=outputs).to(x.device, torch.float64)
        x = kernel.checked(x).double()
        check_inside(x, system, "measurements")
        check_dense(len(x) * kernel.num_outputs)
        model = BatchModel(kernel, x, _members(y.to(x.device), len(x), kernel), values, y.is_complex())
    if len(poor := (model.held_out_error > _USELESS).nonzero()[:, 0].tolist()):
        warnings.warn(
            f"{len(poor)} of the {len(y)} members, from number {poor[0]} to {poor[-1]}, predict held-out "
            "measurements little better than by their average; see model.held_out_error. The points may be "
            "too few for them, or mostly noise. Else check the equations and the units.",
            PoorPredictionWarning,
            stacklevel=2,
        )
    return model


def _member_values(name: str, given: Any, count: int, x: Tensor) -> Tensor:
    values = as_tensor(given, f"params[{name!r}]").detach()
    is_usable = values.shape == (count,) and not values.is_complex() and bool(values.isfinite().all())
    if not is_usable or not values.any() or (values.min() < 0 < values.max()):
        raise ValueError(
            f"params[{name!r}] needs a real number for each of the {count} members, all of one sign."
        )
    values = values.to(x.device, torch.float64)
    return torch.where(values == 0, _NEARLY_ZERO * values[values.abs().argmax()], values)


def _members(y: Tensor, points: int, kernel: EPGPKernel) -> Tensor:
    """`y` as (B, N, outputs, parts). A real system has the same kernel for both parts of complex values."""
    parts = 2 if y.is_complex() and not kernel.system.names.is_complex else 1
    real = torch.view_as_real(y.resolve_conj()) if y.is_complex() else y
    if y.dim() not in (2, 3) or y.shape[1] != points or real[:1, :1].numel() != kernel.num_outputs * parts:
        raise ValueError(
            f"y must be (members, {points} points), and then one column for each of {list(kernel.outputs)} "
            f"if there are several, but has the shape {tuple(y.shape)}."
        )
    if real.isinf().any() or real.flatten(1).isnan().all(1).any():
        raise ValueError("y holds infinite values, or a member without any. NaN marks one missing value.")
    return real.double().reshape(len(y), points, kernel.num_outputs, parts).clone()
