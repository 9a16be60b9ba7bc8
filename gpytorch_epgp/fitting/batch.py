"""`fit_batch`: many fields at the same points, such as the frequencies of a spectrum or frames of a film."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..categories import PoorPredictionWarning
from ..checks.report import Check
from ..checks.review import announce
from ..kernels import EPGPKernel
from ..kernels.options import output_list
from ..models.batch_model import BatchModel, Marginals, MemberPrior
from ..observations.arrays import as_tensor
from ..observations.measurements import Observations
from ..observations.members import read_members
from ..observations.sensor_columns import SensorColumns
from ..observations.sensor_reading import outputs_for
from ..observations.sensors import Sensors
from ..observations.values import as_values
from ..pde import PDESystem
from .choice import checked_options
from .plans import needs_sources

__all__ = ["BatchModel", "Marginals", "fit_batch"]

_SPREADS = tuple(2 ** (step / 2) for step in range(-2, 13))  # In radians per half of the box.
_LOG_RATIOS = torch.arange(-28, 4.1, 0.25, dtype=torch.float64)  # Of the noise to the field's variance.
_NEIGHBOURS, _LEAST_SCATTER, _FREEDOM = 21, 0.25, 8.0
_NEARLY_ZERO = 1e-9  # Of a parameter's largest value. It stands for zero, where the solutions may change.
_MOST_VALUES = 6500  # Their eigendecomposition takes 2 GB.
_USELESS = 0.7  # A held-out error of this share of the data's size explains less than half of it.


def fit_batch(
    system: PDESystem,
    x: Any,
    y: Any,
    *,
    params: Mapping[str, Any] | None = None,
    outputs: str | Sequence[str] | None = None,
    noise: Any = None,
    noise_std: Any = None,
    **others: Any,
) -> BatchModel:
    """Fit B fields that were measured at the same points, with the symbolic work done once.

    Each gets an `EPGPKernel`, whose scale, size and noise maximise its evidence; the noise leans toward that
    of neighbouring members, as far as those agree. That prior is plainer than the one that `fit` learns, and
    the cost grows as the cube of the number of points.

    Args:
        system: The equations. They may have exact walls, and a convex region.
        x: The points (N, n), a table, a grid or `Sensors`.
        y: The measurements (B, N) or (B, N, outputs), with a grid's axes in place of N; or by output in a
            dict or an xarray object. They may be complex. NaN is a missing value.
        params: For some of the system's parameters, one real value per member, all of one sign.
        outputs: What was measured. Default: the fields.
        noise: The known noise variance: one number, one per output or kind of sensor, or one per member.
        noise_std: The same as a standard deviation.
        **others: The other options of `fit` are refused.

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
    for name in checked_options(others):
        raise TypeError(f"fit_batch has no option {name}=. If it is one of fit's, call fit for each member.")
    if needs_sources(system) or system.point_sources:
        raise ValueError("fit_batch has no sources, which this system needs. Call fit for each member.")
    if outputs is None and isinstance(x, Sensors):
        outputs = outputs_for(x, system, system.names.fields)
        outputs = None if outputs == list(system.names.fields) else outputs
    outputs = None if outputs is None else output_list(outputs)
    with torch.inference_mode(False), torch.no_grad():
        given, members = read_members(system, x, y, outputs, list(params or ()))
        data = given.measured
        if data.y.numel() > _MOST_VALUES:
            raise ValueError(
                f"fit_batch takes at most {_MOST_VALUES} values for each member, and these are "
                f"{data.y.numel()}. Call fit for each member, which takes millions."
            )
        values = {
            name: _member_values(name, own, len(members), data.x) for name, own in (params or {}).items()
        }
        start = given.system.with_params(**{name: own.median().item() for name, own in values.items()})
        kernel = EPGPKernel(start, learn=list(values), outputs=outputs).to(data.x)
        model = BatchModel(kernel, data.x, members, values, given.is_complex)
        model.sensors, model.notes = (
            data.columns if isinstance(data.columns, SensorColumns) else None,
            given.notes,
        )
        _train(model, data, _stated_noise(model, noise, noise_std))
    model.checks = [_held_out_check(model.held_out_error)]
    announce([(model.checks[0], PoorPredictionWarning)], stacklevel=2)
    return model


def _train(model: BatchModel, data: Observations, stated: Tensor | None) -> None:
    """Choose each member's prior. `stated` (B, outputs) are the noise variances, if they are known."""
    squares = model.y.square().nanmean(3)
    relative = (squares / squares.nanmean((1, 2), keepdim=True)).nanmean(0).sqrt()
    model.sizes = model.kernel.adopt_units(replace(data, y=relative))
    noise = None
    if stated is not None:  # One variance must serve all outputs, so they are measured in their noise.
        model.sizes = (stated[0] / stated[0].mean()).sqrt() * model.sizes.mean()
        noise = stated[:, 0] / model.sizes[0] ** 2
    nothing = squares.new_zeros(len(model))
    _choose(model, nothing, nothing, noise)
    # One member says little about its noise, and its neighbours are often alike.
    if len(model) > _NEIGHBOURS and stated is None:
        windows = model.ratios.log().unfold(0, _NEIGHBOURS, 1)
        nearest = (torch.arange(len(model), device=nothing.device) - _NEIGHBOURS // 2).clamp(
            0, len(windows) - 1
        )
        centres = windows.median(1, keepdim=True).values
        scatters = (windows - centres).abs().median(1).values.clamp_min(_LEAST_SCATTER)
        _choose(model, centres[nearest, 0], scatters[nearest] ** -2, None)
    model.noise = (model.ratios * model.powers).outer(model.sizes.square())


def _choose(model: BatchModel, centres: Tensor, precisions: Tensor, noise: Tensor | None) -> None:
    """Give each member its best spread and noise, under this Student's t prior on its log noise ratio."""
    best = torch.full_like(centres, math.inf)
    model.spreads, model.ratios, model.powers, model.held_out_error = best.new_zeros(4, len(best)).unbind()
    rows = len(model.columns.coordinates(model.x)) * model.kernel.num_outputs
    for spread in _SPREADS if model.kernel.raw_scale.requires_grad else _SPREADS[:1]:
        for members in model.chunks(torch.arange(len(best), device=best.device), rows):
            squares = (_LOG_RATIOS.to(best) - centres[members, None]).square() * precisions[members, None]
            penalty = (_FREEDOM + 1) * (squares / _FREEDOM).log1p()
            found = _profile(model.prior(members, spread), penalty, None if noise is None else noise[members])
            is_better = found[0] < best[members]
            for kept, new in zip(
                (best, model.ratios, model.powers, model.held_out_error), found, strict=True
            ):
                kept[members[is_better]] = new[is_better]
            model.spreads[members[is_better]] = spread


def _profile(
    prior: MemberPrior, penalty: Tensor, noise: Tensor | None
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The loss, the noise ratio, the field's variance and the held-out error, by eigenvalues."""
    values, counts = prior.values, (prior.scales != 0).sum(1, keepdim=True)
    ratios = _LOG_RATIOS.to(values).exp()
    eigenvalues, vectors = torch.linalg.eigh(prior.matrix)
    spectra, projected = eigenvalues.clamp_min(0).unsqueeze(1) + ratios[:, None], vectors.mT @ values
    squares = ((projected.square().mean(-1).unsqueeze(1) / spectra).sum(-1) / counts).clamp_min(1e-300)
    powers = squares if noise is None else noise.unsqueeze(-1) / ratios
    determinants = spectra.log().sum(-1) - (values.shape[1] - counts) * ratios.log()
    loss, chosen = (counts * (powers.log() + squares / powers) + determinants + penalty).min(1, keepdim=True)
    inverse = vectors / (eigenvalues.clamp_min(0) + ratios[chosen]).unsqueeze(1)
    errors = inverse @ projected / (inverse * vectors).sum(-1, keepdim=True)
    held_out = (errors.square().sum((1, 2)) / values.square().sum((1, 2))).sqrt().nan_to_num(0)
    return loss[:, 0], ratios[chosen[:, 0]], powers.gather(1, chosen)[:, 0], held_out


def _held_out_check(errors: Tensor) -> Check:
    if not (poor := (errors > _USELESS).nonzero()[:, 0].tolist()):
        return Check(
            "held-out error", f"It is {errors.min():.2g} to {errors.max():.2g} of the members' data."
        )
    finding = (
        f"{len(poor)} of the {len(errors)} members, from number {poor[0]} to {poor[-1]}, predict held-out "
        "measurements little better than by their average; see model.held_out_error."
    )
    advice = "The points may be too few for them, or mostly noise. Else check the equations and the units."
    return Check("held-out error", finding, advice)


def _stated_noise(model: BatchModel, noise: Any, noise_std: Any) -> Tensor | None:
    """The variances (B, outputs)."""
    if noise is None and noise_std is None:
        return None
    if noise is not None and noise_std is not None:
        raise ValueError("Pass noise, which is a variance, or noise_std, but not both.")
    count, names = model.columns.num_outputs, model.columns.names(model.kernel.outputs)
    values = as_values(noise_std if noise is None else noise, names, "noise").detach().to(model.x)
    is_by_member = values.shape == (len(model), 1) or (values.shape == (len(model),) and len(model) != count)
    is_clear = is_by_member or values.numel() == 1 or (values.shape == (count,) and len(model) != count)
    if not (is_clear or values.shape == (1, count)) or not bool(((values > 0) & values.isfinite()).all()):
        raise ValueError(
            f"fit_batch takes a positive noise: one number, one per output (1, {count}) or one per member "
            f"({len(model)}, 1). For a noise of each measurement, call fit for each member."
        )
    values = values.view(-1, 1) if is_by_member else values.view(1, -1)
    return (values if noise_std is None else values.square()).expand(len(model), count)


def _member_values(name: str, given: Any, count: int, x: Tensor) -> Tensor:
    values = as_tensor(given, f"params[{name!r}]").detach()
    is_usable = values.shape == (count,) and not values.is_complex() and bool(values.isfinite().all())
    if not is_usable or not values.any() or (values.min() < 0 < values.max()):
        raise ValueError(
            f"params[{name!r}] needs a real number for each of the {count} members, all of one sign."
        )
    values = values.to(x.device, torch.float64)
    return torch.where(values == 0, _NEARLY_ZERO * values[values.abs().argmax()], values)
