"""Learned parameters of the PDE: escaping local optima, and saying how well the data determines them."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from ..kernels import SolutionKernel
from ..kernels.initialisation import profile_kernel
from ..kernels.inputs import Observations
from .evidence import Evidence
from .optimise import Tick, assign, lbfgs

# The scan covers this factor either way, in steps fine enough for a wave that crosses the box several times.
_SCAN_RANGE, _SCAN_STEP = math.log(4.0), 0.05
_SCAN_NOISE = 3e-3  # Pretending this much noise widens the evidence's valleys.
# Below this relative noise variance, rounding spoils the curvature. Errors found at it are upper bounds.
_CURVATURE_NOISE = 1e-9


class UndeterminedParameterWarning(UserWarning):
    """The data says little about a learned parameter."""


def scan_parameters(evidence: Evidence, kernel: SolutionKernel, data: Observations, tick: Tick) -> None:
    """Move each learned parameter, in turn, to the best of many values around its present one."""
    for name in _trainable_names(kernel):
        raw = kernel.params.raw(name).data
        start = raw.clone()

        def loss_at(offset: float, raw: Tensor = raw, start: Tensor = start) -> float:
            raw.copy_(start + offset)
            tick()
            loss = profile_kernel(kernel, evidence.residual(data), evidence.sizes, _SCAN_NOISE).loss
            with torch.no_grad():
                priors = kernel.params.named_priors()
                return loss - sum(
                    float(prior.log_prob(get(module)).sum()) for _, module, prior, get, _ in priors
                )

        steps = round(_SCAN_RANGE / _SCAN_STEP)
        losses = {k * _SCAN_STEP: loss_at(k * _SCAN_STEP) for k in range(-steps, steps + 1)}
        best = min(losses, key=lambda offset: losses[offset])
        raw.copy_(start + (best if losses[best] < losses[0.0] - 1 else 0.0))


def standard_errors(
    evidence: Evidence, kernel: SolutionKernel, data: Observations, tick: Tick
) -> dict[str, float]:
    """Standard errors from the curvature of the evidence, with all other hyperparameters free to follow."""
    names = _trainable_names(kernel)
    if not names:
        return {}
    if float((evidence.used_noise / evidence.sizes.square()).min()) < _CURVATURE_NOISE:
        evidence, kernel = copy.deepcopy((evidence, kernel))
        evidence.floor = _CURVATURE_NOISE
        lbfgs(evidence, data, 40, 1e-2, tick)
    parameters = evidence.trainable()
    starts = dict(zip(map(id, parameters), _offsets(parameters), strict=False))
    places = [starts[id(kernel.params.raw(name))] for name in names]
    curvature = _curvature(evidence, data, places, tick)
    others = [k for k in range(len(curvature)) if k not in places]
    values, vectors = torch.linalg.eigh(curvature[others][:, others])
    # A hyperparameter that the data leaves open is still taken to lie within a few e-folds.
    coupling = curvature[places][:, others] @ vectors / (values.abs() + 0.1).sqrt()
    values, vectors = torch.linalg.eigh(curvature[places][:, places] - coupling @ coupling.T)
    variances = (vectors.square() / values.clamp_min(1e-12)).sum(1)
    errors = {}
    for name, variance in zip(names, variances.tolist(), strict=True):
        with torch.enable_grad():
            (slope,) = torch.autograd.grad(kernel.params[name], kernel.params.raw(name))
        errors[name] = abs(float(slope)) * math.sqrt(variance) if variance < 1e6 else math.inf
    return errors


def warn_if_undetermined(kernel: SolutionKernel, errors: dict[str, float]) -> None:
    for name, error in errors.items():
        value = float(kernel.params[name].detach())
        if not error < 0.5 * (abs(value) if name not in kernel.params.from_zero else max(abs(value), 1.0)):
            warnings.warn(
                f"The data does not determine {name}: it is {value:.3g} with standard error {error:.3g}. "
                "Measure where it acts (at several times, say), fix another parameter, or give a prior.",
                UndeterminedParameterWarning,
                stacklevel=3,
            )


def _trainable_names(kernel: SolutionKernel) -> list[str]:
    return [name for name in kernel.params.learned if kernel.params.raw(name).requires_grad]


def _offsets(parameters: list[torch.nn.Parameter]) -> Iterator[int]:
    offset = 0
    for parameter in parameters:
        yield offset
        offset += parameter.numel()


def _curvature(evidence: Evidence, data: Observations, places: list[int], tick: Tick) -> Tensor:
    """The Hessian by differences of gradients. Steps shrink to the standard error where it is smaller."""
    point = parameters_to_vector(evidence.trainable()).detach()
    centre = evidence.value_and_gradient(data)[1]
    rows = []
    for k in range(len(point)):
        row, step = torch.zeros_like(point), 1e-2
        for _ in range(4 if centre is not None and (centre[k] != 0 or k in places) else 0):
            gradients = []
            for sign in (1, -1):
                assign(
                    evidence,
                    point.index_add(0, torch.tensor([k]).to(point.device), point.new_tensor([sign * step])),
                )
                gradients.append(evidence.value_and_gradient(data)[1])
                tick()
            if gradients[0] is None or gradients[1] is None:
                step /= 10
                continue
            row = (gradients[0] - gradients[1]) / (2 * step)
            if abs(row[k]) * step**2 < 1:
                break
            step = min(step / 10, 0.5 / math.sqrt(abs(row[k])))
        rows.append(row)
    assign(evidence, point)
    curvature = torch.stack(rows)
    return (curvature + curvature.T) / 2
