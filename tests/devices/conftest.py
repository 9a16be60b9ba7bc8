import pytest
import torch

from .harness import SecondDevice

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="There is no CUDA device.")


@pytest.fixture
def simulated():
    if not hasattr(torch.overrides, "redispatch_function"):
        pytest.skip("This torch cannot keep a function mode on in a backward pass.")
    with SecondDevice() as mode:
        yield mode


@pytest.fixture(params=["simulated", pytest.param("cuda", marks=needs_cuda)])
def second_device(request):
    """Runs a test with `AWAY` simulated, and then real."""
    if request.param == "simulated":
        request.getfixturevalue("simulated")
