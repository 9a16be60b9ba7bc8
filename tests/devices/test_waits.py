"""How often the host waits for the device: a few times in a step, however much work the step has."""

import pytest
import torch

from gpytorch_epgp import EPGPKernel, MeasureKernel, SEPGPKernel, systems
from gpytorch_epgp.bases import feature_map
from gpytorch_epgp.guards import checks_together, require
from gpytorch_epgp.kernels import epgp
from gpytorch_epgp.linalg import chunks

from ..compat.cases import HEAT, every_kernel, evidence, exact_model
from .harness import AWAY


def waits_in_a_step(simulated, model):
    model.to(AWAY)
    simulated.waits.clear()
    evidence(model).backward()
    return simulated.waits.total()


@every_kernel
def test_a_training_step(make, simulated):
    assert 0 < waits_in_a_step(simulated, exact_model(make(), 60)) <= 6


@pytest.mark.parametrize(
    "make",
    [
        lambda: EPGPKernel(HEAT, learn="kappa"),
        lambda: SEPGPKernel(HEAT, 4, learn="kappa"),
        lambda: EPGPKernel(systems.helmholtz(2)),
    ],
)
def test_chunks_add_none(make, simulated, monkeypatch):
    for module in (feature_map, epgp):
        monkeypatch.setattr(module, "STREAMING_SIZE", 64)
    monkeypatch.setattr(chunks, "CHUNK_ENTRIES", 512)
    few, many = (waits_in_a_step(simulated, exact_model(make(), points, 0.1)) for points in (100, 300))
    assert few == many


def test_more_families_of_solutions_add_none(simulated):
    kernels = [MeasureKernel(HEAT, 8, charts=charts) for charts in ("x", "all")]
    assert len(kernels[0].sheets) < len(kernels[1].sheets)
    few, many = (waits_in_a_step(simulated, exact_model(kernel, 200, 0.1)) for kernel in kernels)
    assert few == many


def test_gathered_checks_raise_the_first_failure_and_not_its_consequence():
    with pytest.raises(KeyError, match="second"), checks_together():
        for name, value in (("first", True), ("second", False), ("third", False)):
            require(torch.tensor([True, value]), lambda name=name: KeyError(name))
        raise ZeroDivisionError
    with pytest.raises(ZeroDivisionError), checks_together():
        require(torch.tensor(True), KeyError)
        raise ZeroDivisionError
