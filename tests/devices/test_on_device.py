"""The package on a second device gives what it gives on the CPU."""

import copy
import math
import pickle

import numpy as np
import pytest
import torch
from gpytorch.kernels import ScaleKernel
from gpytorch.mlls import VariationalELBO

from gpytorch_epgp import (
    EPGPKernel,
    MeasureKernel,
    PDESystem,
    Sensors,
    SEPGPKernel,
    SolutionMean,
    SourceKernel,
    fit,
    fit_batch,
    load,
    pde_residual,
    plot,
    sample_prior,
    save,
    systems,
)
from gpytorch_epgp.bases import feature_map
from gpytorch_epgp.kernels import epgp
from gpytorch_epgp.linalg import chunks
from gpytorch_epgp.regions import Ball, Box

from ..compat import cases
from ..compat.cases import FLOW, HEAT, Exact, close, evidence, outputs_of, truth
from ..regions.helpers import RING, laplace
from .harness import AWAY, HOST

pytestmark = [
    pytest.mark.usefixtures("second_device"),
    pytest.mark.filterwarnings("ignore::gpytorch_epgp.FitWarning"),
]

HEATED = PDESystem("u_t = kappa*u_xx + sin(x)", "x t", params={"kappa": 0.3})
STRING = systems.wave(1, conditions="u = 0 at x = 0, 1")
OUTSIDE = Box() - Ball(x=-1, y=0, radius=0.5)
KERNELS = cases.KERNELS | {
    "learned": lambda: EPGPKernel(HEATED, learn="kappa", shift=True),
    "walls": lambda: EPGPKernel(STRING, 16, learn="c", learn_tails=True),
    "scattering wall": lambda: SEPGPKernel(systems.heat(1, conditions="u_x = 2*u at x = 0"), 6, True, seed=0),
    "sphere": lambda: EPGPKernel(systems.helmholtz(2)),
    "quartic": lambda: EPGPKernel(PDESystem("u_tt + u_xxxx + u_xt = 0", "x t"), 8, charts="t"),
    "sources": lambda: SourceKernel(systems.helmholtz(2, region=OUTSIDE), 20),
    "sum and product": lambda: SEPGPKernel(HEAT, 4) * EPGPKernel(HEAT) + ScaleKernel(EPGPKernel(HEAT, 4)),
}
every_kernel = pytest.mark.parametrize("make", KERNELS.values(), ids=KERNELS)


def results(model, new):
    """The evidence, its gradients, and the posterior."""
    loss = evidence(model)
    gradients = torch.autograd.grad(
        loss, [each for each in model.parameters() if each.requires_grad], materialize_grads=True
    )
    posterior = model.eval()(new)
    return [loss, torch.cat([each.flatten() for each in gradients]), posterior.mean, posterior.variance]


def check_same_results(kernel, points):
    x, new = torch.rand(points, 2), torch.rand(4, 2)
    model = Exact(x, truth(x, outputs_of(kernel)), kernel)
    moved = copy.deepcopy(model).to(AWAY)
    for found, expected in zip(results(moved, new.to(AWAY)), results(model, new), strict=True):
        assert found.device == AWAY
        close(found.cpu(), expected, 1e-6)


@every_kernel
def test_a_training_step_and_a_prediction(make):
    check_same_results(make(), 30)


@cases.every_kernel
def test_streaming(make, monkeypatch):
    for module in (feature_map, epgp):
        monkeypatch.setattr(module, "STREAMING_SIZE", 64)
    monkeypatch.setattr(chunks, "CHUNK_ENTRIES", 512)
    check_same_results(make(), 120)


@pytest.mark.parametrize("make", list(KERNELS.values())[:-1], ids=list(KERNELS)[:-1])
@pytest.mark.parametrize("way", ["default device", "kernel and data", "kernel alone", "data alone"])
def test_building_and_initialising(make, way):
    x, expected = torch.rand(20, 2), make()
    y = truth(x, outputs_of(expected))
    torch.manual_seed(0)
    expected = make().initialize_from_data(x, y)(x).to_dense()
    torch.manual_seed(0)
    if way == "default device":
        with AWAY:
            kernel = make().initialize_from_data(x.numpy(), y.numpy())
            assert SolutionMean(kernel)(x.to(AWAY)).device == kernel(x.to(AWAY)).to_dense().device == AWAY
    else:
        kernel = make().to("cpu" if way == "data alone" else AWAY)
        kernel.initialize_from_data(*((x, y) if way == "kernel alone" else (x.to(AWAY), y.to(AWAY))))
    assert {each.device for each in (*kernel.parameters(), *kernel.buffers())} == {kernel.device}
    assert (kernel.device == AWAY) == (way != "data alone")
    close(kernel(x.to(kernel.device)).to_dense().cpu(), expected, 1e-6)


def noisy(x, outputs=1):
    return truth(x, outputs) + 0.01 * torch.randn_like(truth(x, outputs))


def plane_wave(x):
    return (3 * (x[:, 0] - x[:, 1])).sin()


def harmonic(x):
    return (x + x.new_tensor([0.6, 0.0])).norm(dim=1).log()


WALL = laplace(RING, "u = 1 on core", "u_n + h*u = 0 on rim", params={"h": 1})
FITS = {
    "measure": (lambda: HEAT, noisy, {"learn": "kappa"}),
    "plane waves": (lambda: systems.wave(1), plane_wave, {}),
    "vector": (lambda: FLOW, lambda x: noisy(x, 2), {"noise_std": 0.01}),
    "complex": (
        lambda: systems.helmholtz(2, k=2),
        lambda x: (2j * x[:, 0]).exp(),
        {"noise": np.full(24, 1e-4)},
    ),
    "readings": (lambda: HEAT, noisy, {"robust": True, "groups": np.arange(24) % 3, "discrepancy": True}),
    "source and walls": (
        lambda: PDESystem("u_t = u_xx + 1", "x t", conditions="u_x = 0 at x = 0"),
        noisy,
        {},
    ),
    "given kernel": (lambda: ScaleKernel(EPGPKernel(HEAT, learn="kappa")), noisy, {}),
    "given frequencies": (lambda: SEPGPKernel(HEAT, 4), noisy, {}),
    "region": (lambda: laplace(OUTSIDE), harmonic, {}),
    "conditions": (
        lambda: WALL,
        lambda x: 1 - 0.53 * (2 * x.norm(dim=1)).log(),
        {"learn": "h", "tolerance": 1e-3},
    ),
}


PLACEMENTS = [(name, HOST) for name in FITS] + [(name, AWAY) for name in ("vector", "readings", "region")]


@pytest.mark.parametrize(("name", "default"), PLACEMENTS, ids=str)
def test_fit_predict_and_save(name, default, tmp_path):
    """The data is on one device while the other is the default, so that no tensor is placed by luck."""
    (target, field, options), device = FITS[name], AWAY if default == HOST else HOST
    x = 0.4 + 0.6 * torch.rand(24, 2)
    x, y, new = (each.to(device) for each in (x, field(x), x[:5].roll(1, 0).lerp(x[:5], 0.5)))
    with default:
        model = fit(target(), x, y, **options)
        assert {each.device for each in (*model.parameters(), *model.buffers())} == {device}
        mean, deviation = model.mean_and_std(new.cpu().numpy())
        assert model.likelihood(model(new)).stddev.device == model.predict(new).mean.device == device
        assert "values of" in str(model.summary())
        assert pde_residual(model, new).relative.max() < 1e-6
        save(model, tmp_path / "model.pt")
        loaded = load(tmp_path / "model.pt")
    for twin in (loaded.to(device), model.to(default)):
        assert np.allclose(twin.mean_and_std(new), (mean, deviation), rtol=1e-3, atol=1e-6)


def test_sensors_and_integrals():
    x = (0.4 + 0.6 * torch.rand(24, 2)).to(AWAY)
    sensors, y = Sensors.mean_along(x, x + 0.05, num_points=2), harmonic(x + 0.025)
    known = ["u = constant on core", "integral(u_n) = -6 on core"]
    for system in (systems.laplace(2), laplace(RING, *known)):
        model = fit(system, sensors, y, noise_std=0.3).update(x[:2], harmonic(x[:2]), noise_std=0.3)
        assert model(sensors).mean.device == model.sample_functions(2)(sensors).device == AWAY
        assert model.integral("u at x = 0.7 for 0.6 < y < 0.8")[0] == pytest.approx(0.08, abs=0.05)
    assert fit_batch(systems.laplace(2), sensors, y[None]).predict(x, "u_x").mean.device == AWAY


def test_conditions_alone_and_arrays_go_to_the_default_device():
    x = torch.rand(20, 2)
    with AWAY:
        solved = fit(laplace(RING, "u = 1 on core", "u = 0 on rim"), tolerance=1e-4)
        fitted = fit(HEAT, x.numpy(), truth(x).numpy())
        assert solved([[1.0, 0.0]]).mean.device == fitted([[0.5, 0.5]]).mean.device == AWAY
    assert solved.mean_and_std([[1.0, 0.0]])[0] == pytest.approx(0.5, abs=1e-3)
    assert fitted.mean_and_std([[0.5, 0.5]])[0] == pytest.approx(math.sin(1) * math.exp(-0.6), abs=1e-3)


def test_what_else_a_model_does():
    x = torch.rand(30, 2).to(AWAY)
    model = fit(HEAT, x[:20], noisy(x[:20]), noise_std=0.01)
    before = model(x).mean
    close(pickle.loads(pickle.dumps(model)).to(AWAY)(x).mean, before)
    close(model.sample_functions(200, generator=0)(x).mean(0), before, 0.05)
    assert sample_prior(model.covar_module, generator=0)(x).device == AWAY
    fantasy = model.get_fantasy_model(x[20:], truth(x[20:]))
    close(model.update(x[20:].cpu().numpy(), truth(x[20:]).cpu().numpy())(x).mean, fantasy(x).mean, 1e-6)
    model.load_state_dict({name: value.cpu() for name, value in model.state_dict().items()})
    close(model(x).mean, fantasy(x).mean, 1e-6)
    for draw in (plot.mean, plot.frequencies, plot.diagnostics):
        assert draw(model) is not None


def test_a_spectrum():
    x, k = torch.rand(20, 2), torch.linspace(1, 4, 5)
    y = (1j * k[:, None] * x[:, 0]).exp()
    model = fit_batch(systems.helmholtz(2), x.to(AWAY), y.to(AWAY), params={"k": k.to(AWAY)})
    assert model.predict(x[:3]).mean.device == AWAY
    assert np.allclose(model.mean_and_std(x[:3])[0], y[:, :3].numpy(), atol=0.01)


def test_a_variational_step():
    x = torch.rand(20, 2)
    model = cases.Variational(x[:6], MeasureKernel(HEAT, 12, domain=[(0, 1)] * 2))
    elbo = VariationalELBO(cases.GaussianLikelihood(), model, 20).to(AWAY)
    elbo(model(x.to(AWAY)), truth(x).to(AWAY)).backward()
    gradient = model.variational_strategy.inducing_points.grad
    assert gradient.device == AWAY and gradient.abs().sum().isfinite()
