"""Importing BoTorch turns off GPyTorch's approximations for the whole process, which would hide errors."""

from contextlib import ExitStack, contextmanager

import pytest
from gpytorch import settings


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
