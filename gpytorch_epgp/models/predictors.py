"""The models behind `FieldGP.predict`: one posterior, seen through other outputs and at moved parameters."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from gpytorch.means import Mean, ZeroMean
from torch import Tensor

from ..kernels import SolutionMean
from ..kernels.composite import observing, solution_kernels
from ..linalg import as_exact
from ..linalg.tracking import Snapshot, Transient
from ..observations.measurements import Observations
from ..observations.sensor_columns import SensorColumns
from ..spectral.features import OutOfRangeError
from .maps import FieldMap, has_weights

# In a raw parameter, which is about a logarithm. An undetermined one is taken to be this uncertain.
_LONGEST_STEP = 1.0
_CACHED_OUTPUTS = 4  # Factorisations are kept for so many choices of outputs.


def parameter_steps(covariance: Tensor) -> Tensor:
    """A deviation along each axis of the raw parameters' `covariance`, in the columns."""
    variances, axes = torch.linalg.eigh(covariance)
    return axes * variances.clamp(0, _LONGEST_STEP**2).sqrt()


class Predictors(Transient):
    """Those of a `FieldGP` in its present state, by outputs. `build` makes a `FieldGP`."""

    def __init__(self, model: Any, build: Callable[..., Any]) -> None:
        self.build, self.state = build, Snapshot(_state(model))
        self.models: dict[tuple[str, ...], list[Any]] = {}
        self.maps: dict[tuple[str, ...], FieldMap | None] = {}

    def stand_for(self, model: Any) -> bool:
        return self.state.matches(_state(model))

    def of(self, model: Any, outputs: tuple[str, ...]) -> list[Any]:
        """One at the fitted parameters, then one a deviation to each side along each of their axes."""
        if (found := self.models.get(outputs)) is None:
            found = _with_moved(with_more_outputs(model, outputs, self.build), _steps(model))
            self.models = dict([*self.models.items(), (outputs, found)][-_CACHED_OUTPUTS:])
        return found

    def map_of(self, model: Any, outputs: tuple[str, ...]) -> FieldMap | None:
        """For its own outputs a plain model serves itself, with the factorisation that it has."""
        if outputs not in self.maps:
            found = None
            if has_weights(model):
                if outputs == model.outputs and type(model) is self.build and not model.training:
                    found = FieldMap(_with_moved(model, _steps(model)), 0)
                else:
                    found = FieldMap(self.of(model, outputs), model.columns.of_points.num_outputs)
            self.maps = dict([*self.maps.items(), (outputs, found)][-_CACHED_OUTPUTS:])
        return self.maps[outputs]


def _with_moved(model: Any, steps: Sequence[Tensor]) -> list[Any]:
    return [model, *filter(None, (moved(model, *each) for each in enumerate(steps)))]


def with_more_outputs(model: Any, outputs: Sequence[str], build: Callable[..., Any]) -> Any:
    """The same posterior as an indexed model, with `outputs` after the model's own."""
    if not len(outputs):
        raise ValueError("outputs is empty. Leave it out to predict the fields.")
    joint, own = observing(model.covar_module, outputs), model.mean_module
    mean: Mean = ZeroMean()
    if isinstance(own, SolutionMean):
        source = solution_kernels(joint)[0]
        if own.kernel is not solution_kernels(model.covar_module)[0]:
            source = observing(own.kernel, outputs).to(model.noise.device, torch.float64)
        mean = SolutionMean(source, constant=own.constants is not None).to(model.noise)
        mean.load_state_dict(own.state_dict())
    elif not isinstance(own, ZeroMean):
        raise TypeError(f"A {type(own).__name__} does not say what other outputs are. Use a SolutionMean.")
    data, columns = model.measured, solution_kernels(joint)[0].columns
    scales = None if data.noise_scales is None or not data.observed.any() else data.scales.unsqueeze(-1)
    x, y = torch.cat([data.sites, data.outputs.unsqueeze(-1)], -1), data.values
    if isinstance(data.columns, SensorColumns):
        x, columns = data.columns.with_index(data.x[data.observed]), replace(data.columns, inputs=columns)
    elif not len(y):
        x, y = torch.nn.functional.pad(data.coordinates[:1], (0, 1)), data.y[0, :1]
    errors = model.errors and model.errors.indexed(data, columns)
    twin = build(Observations(x, y.unsqueeze(-1), columns), None, joint, mean, errors, scales).eval()
    twin.noise = torch.cat(
        [model.noise.detach(), model.noise.new_ones(columns.num_outputs - len(model.noise))]
    )
    return twin.requires_grad_(False)


def _steps(model: Any) -> list[Tensor]:
    if model.param_steps is None:
        return []
    steps = model.param_steps.T.to(model.train_targets.device)  # `model.to` does not reach them.
    return [*steps, *-steps]


def _state(model: Any) -> list[Tensor]:
    state = [*model.parameters(), *model.buffers(), *model.train_inputs, *_steps(model)]
    if isinstance(model.mean_module, SolutionMean):
        state.append(model.mean_module.kernel.params.stacked())
    return [*state, model.train_targets.nan_to_num(math.inf)]


def moved(model: Any, number: int, step: Tensor) -> Any:
    """A copy with `step` added to the raw parameters, or None if the equations do not allow that."""
    twin = copy.deepcopy(model)
    kernel = solution_kernels(twin.covar_module)[0]
    for name, change in zip(kernel.params.learned, step, strict=True):
        kernel.params.raw(name).data += change
    kernel.follow_step(number)
    try:
        as_exact(twin.forward(twin.train_inputs[0][:1]).lazy_covariance_matrix).to_dense()
    except OutOfRangeError:
        return None
    return twin
