"""Whether measurements confirm the default sign of outgoing waves."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..categories import RadiationWarning
from ..kernels.composite import solution_kernels
from ..observations.measurements import Observations
from .report import Check, Finding

_ROWS = 800
_NOISE_RATIOS = tuple(10.0**-power for power in range(0, 13, 2))
# Data refutes a sign if that leaves so many times the other's held-out error, and this share of the data.
_WORSE, _MISSED = 2.0, 0.1


def radiates(model: Any) -> bool:
    """Whether its sources send out steady, complex waves."""
    layout = solution_kernels(model.covar_module)[0].reach_of_conditions()
    return (
        layout is not None
        and layout.is_steady_and_open
        and layout.oscillates
        and model.system.names.is_complex
    )


def radiation_findings(model: Any) -> Iterator[Finding]:
    """With the other sign the field is the conjugate, so the prior should not explain the conjugate data."""
    if model.system.outgoing is not None or not model.is_complex or not radiates(model):
        return
    data = model.measured.at_most(_ROWS)
    conjugate = data.with_values(data.values * (1 - 2 * (data.outputs % 2)))
    own, other = _held_out_errors(model, [data, conjugate]).tolist()
    if other > max(_WORSE * own, _MISSED):
        yield Check("outgoing waves", "The data refutes exp(-ikr)."), RadiationWarning
        return
    verdict = (
        "fits exp(-ikr) better" if own > max(_WORSE * other, _MISSED) else "fits exp(-ikr) about as well"
    )
    advice = (
        'With the wrong sign the field away from the data is wrong. Give the system outgoing="exp(-ikr)" if '
        "time goes as exp(+iwt), as after NumPy's FFT and in most instruments, and else "
        'outgoing="exp(+ikr)".'
    )
    finding = f"Waves are taken to run outwards as exp(+ikr), and the data {verdict}."
    yield Check("outgoing waves", finding, advice), RadiationWarning


def _held_out_errors(model: Any, sets: list[Observations]) -> Tensor:
    """That of each of `sets`, which share their inputs, at its best noise and as a share of its size."""
    data = sets[0]
    scales = 1 / (model.noise[data.outputs].sqrt() * data.scales)
    values = torch.stack([each.less(model.mean_module).values * scales for each in sets], 1)
    covariance = data.covariance(model.covar_module).to_dense() * scales * scales.unsqueeze(-1)
    eigenvalues, vectors = torch.linalg.eigh(covariance)
    errors = []
    for ratio in _NOISE_RATIOS:
        inverse = vectors / (eigenvalues.clamp_min(0) + ratio * eigenvalues[-1] + 1e-300)
        errors.append((inverse @ (vectors.T @ values) / (inverse * vectors).sum(1, keepdim=True)).norm(dim=0))
    return torch.stack(errors).amin(0) / (data.values * scales).norm()
