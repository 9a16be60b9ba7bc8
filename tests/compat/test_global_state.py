"""Fitting, predicting and saving leave GPyTorch's settings and all random states alone."""

import random
import sys
from concurrent.futures import ThreadPoolExecutor

import gpytorch
import linear_operator
import numpy as np
import pytest
import torch
from gpytorch.kernels import ScaleKernel

from gpytorch_epgp import EPGPKernel, SEPGPKernel, fit, fit_batch, load, save, systems

from ..regions.helpers import RING, laplace
from .cases import HEAT, close, truth

pytestmark = pytest.mark.filterwarnings("ignore::gpytorch_epgp.FitWarning")

SETTINGS = {
    kind
    for module in (gpytorch.settings, linear_operator.settings)
    for kind in vars(module).values()
    if isinstance(kind, type) and "__enter__" in vars(kind)
}
FITS = {
    "measure": (lambda: HEAT, truth, {"learn": "kappa"}),
    "plane waves": (lambda: systems.wave(1), lambda x: (3 * (x[:, 0] - x[:, 1])).sin(), {}),
    "readings": (lambda: HEAT, truth, {"robust": True, "groups": np.arange(24) % 3, "discrepancy": True}),
    "sum": (lambda: EPGPKernel(HEAT) + ScaleKernel(SEPGPKernel(HEAT, 4, seed=0)), truth, {}),
    "region": (
        lambda: laplace(RING, "u = 0 on rim"),
        lambda x: (x.norm(dim=1) / 2).log(),
        {"tolerance": 1e-3},
    ),
}


@pytest.fixture
def untouched(monkeypatch):
    """Even a change that is undone would show in another thread. So none may be made."""
    x = 0.4 + 0.6 * torch.rand(24, 2)

    def states():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()

    before = states()
    with monkeypatch.context() as patch:
        for kind in SETTINGS:
            patch.setattr(kind, "__enter__", lambda self: pytest.fail(f"{type(self).__name__} was set."))
        for module in (torch, torch.random):
            for name in ("set_rng_state", "manual_seed"):
                patch.setattr(module, name, lambda *_: pytest.fail("torch's random state was set."))
        yield x
    assert states() == before


@pytest.mark.parametrize(("target", "field", "options"), FITS.values(), ids=FITS)
def test_no_global_state_is_touched(target, field, options, untouched, tmp_path):
    x = untouched
    model = fit(target(), x, field(x), **options)
    close(model.likelihood(model(x)).mean, field(x), 0.05)
    close(model.sample_functions(generator=0)(x), model.predict(x).mean, 0.5)
    save(model, tmp_path / "model.pt")
    assert np.allclose(
        load(tmp_path / "model.pt").mean_and_std(x, "u_x"), model.mean_and_std(x, "u_x"), atol=1e-6
    )


def test_nor_by_a_spectrum(untouched):
    x, k = untouched, torch.linspace(1, 4, 5)
    y = (k[:, None] * x[:, 0]).cos()
    close(fit_batch(systems.helmholtz(2), x, y, params={"k": k}).predict(x).mean, y, 0.01)


def test_threads_predict_what_one_does():
    x, points = torch.rand(30, 2), torch.rand(60, 5, 2)
    y, outputs = truth(x) + 0.01 * torch.randn(30), ["u", "u_x", "u_t", "u_xx", "u_xt", "u_tt"]

    def predict(model, number):
        return model(points[number]).variance + model.predict(points[number], outputs[number % 6]).mean

    first, second, interval = fit(HEAT, x, y), fit(HEAT, x, y), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(3) as pool:
            found = list(pool.map(predict, [first] * 18, range(18)))
    finally:
        sys.setswitchinterval(interval)
    close(torch.stack(found), torch.stack([predict(second, number) for number in range(18)]))
    assert gpytorch.settings.debug.on() and gpytorch.settings.lazily_evaluate_kernels.on()
