"""Every system, in the corpus or the catalogue, inherits these checks of both kernels."""


import pytest
import torch

from gpytorch_epgp import EPGPKernel, SEPGPKernel
from tests.contract import CORPUS, corpus_system, jet_dimension, random_column, relative_residual

KERNELS = pytest.mark.parametrize("kind", [EPGPKernel, SEPGPKernel])


@KERNELS
@pytest.mark.parametrize("case", [c for c in CORPUS if c["components"]], ids=lambda case: case["name"])
def test_corpus_kernels_are_sound_and_complete(kind, case):
    system = corpus_system(case)
    kernel = kind(system)
    x, centres = torch.rand(2, 6, len(system.coords))
    assert relative_residual(system, random_column(kernel, centres), x) < 1e-9
    assert jet_dimension(kernel, 3, case["jets"][3] + 20) == case["jets"][3]
