"""The simulated device refuses what CUDA refuses, also inside the package."""

import pytest
import torch

from gpytorch_epgp import fit
from gpytorch_epgp.linalg import blocks
from gpytorch_epgp.spectral import density

from ..compat.cases import HEAT, KERNELS, evidence, exact_model, truth
from .harness import AWAY, HOST, DeviceError

MISTAKES = {
    "sum": lambda away, home: away + home,
    "view": lambda away, home: away.view(torch.int64)[1:] * home[1:],
    "number from the device": lambda away, home: away.sum() * home,
    "stack of numbers": lambda away, home: torch.stack([away.sum(), home.sum()]),
    "index": lambda away, home: home[away > 0],
    "masked assignment": lambda away, home: away.__setitem__(away > -9, home),
    "gather": lambda away, home: away.index_select(0, torch.arange(2)),
    "in place": lambda away, home: home.sum().add_(away.sum()),
    "numpy": lambda away, home: away.numpy(),
    "generator": lambda away, home: torch.rand(2, device=away.device, generator=torch.Generator()),
}


@pytest.mark.usefixtures("second_device")
@pytest.mark.parametrize("mistake", MISTAKES.values(), ids=MISTAKES)
def test_mixing_fails(mistake):
    with pytest.raises((DeviceError, RuntimeError, TypeError)):
        mistake(torch.rand(3, device=AWAY), torch.rand(3))


def test_what_is_allowed_passes(second_device):
    away, home = torch.rand(3, device=AWAY), torch.rand(3)
    results = [away * home.sum(), away[home > 0], away.new_ones(2), home.to(away), away.clone().copy_(home)]
    with AWAY:
        results.append(torch.ones(2))
    assert {each.device for each in results} == {AWAY}
    assert {away.cpu().device, home.device, torch.ones(2).device} == {HOST}


def test_waits_are_counted(simulated):
    away = torch.rand(3, device=AWAY)
    (away * 2).sum().sqrt(), bool(torch.rand(3).sum())
    assert not simulated.waits
    float(away.sum()), away.cpu(), away[away > 0], away.tolist()
    assert simulated.waits.total() == 4


def test_a_fault_planted_in_fit_is_caught(simulated, monkeypatch):
    x, start = torch.rand(20, 2, device=AWAY), density.CoefficientPrior.coefficients
    monkeypatch.setattr(density.CoefficientPrior, "coefficients", lambda *a: start(*a) * torch.ones(1))
    with pytest.raises(DeviceError, match="both devices"):
        fit(HEAT, x, truth(x))


def test_a_fault_planted_in_a_backward_pass_is_caught(simulated, monkeypatch):
    gradients = blocks.DenseBlock.gradients
    monkeypatch.setattr(
        blocks.DenseBlock,
        "gradients",
        lambda self, factor, scale, residual, *rest: gradients(
            self, factor, scale, residual * torch.ones(1), *rest
        ),
    )
    loss = evidence(exact_model(KERNELS["finite scalar"](), 40).to(AWAY))
    with pytest.raises(DeviceError, match="both devices"):
        loss.backward()
