import gc
import os
from contextlib import ExitStack, contextmanager

import pytest
import torch
from gpytorch import settings

torch.set_num_threads(1)


def pytest_configure():
    """The workers of `-n auto` start after this, and inherit these settings."""
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    # Else glibc returns each large tensor to the system, and much of the time goes to page faults.
    os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", "2000000000")
    os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", "2000000000")


def pytest_collection_finish():
    """The collector would walk through all modules and tests again and again."""
    gc.freeze()
    gc.set_threshold(20_000, 10, 10)


@pytest.fixture(autouse=True)
def seeded_float64():
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@contextmanager
def solver_settings(fast, tries, cholesky_rows, eager_rows):
    with ExitStack() as stack:
        stack.enter_context(settings.fast_computations(fast, fast, fast))
        stack.enter_context(settings.cholesky_max_tries(tries))
        stack.enter_context(settings.max_cholesky_size(cholesky_rows))
        stack.enter_context(settings.max_eager_kernel_size(eager_rows))
        yield


@pytest.fixture(autouse=True)
def gpytorch_defaults():
    """Importing BoTorch turns off GPyTorch's approximations for good, which would hide errors."""
    with solver_settings(True, 3, 800, 512):
        yield


@pytest.fixture
def botorch(gpytorch_defaults, monkeypatch):
    """BoTorch with its own settings, which end with the test."""
    flags = settings.fast_computations
    for flag in (flags.covar_root_decomposition, flags.log_prob, flags.solves):
        monkeypatch.setattr(flag, "_default", flag._default)
    with solver_settings(False, 6, 4096, 4096):
        yield pytest.importorskip("botorch")
