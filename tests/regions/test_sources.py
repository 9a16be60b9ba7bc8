"""`SourceKernel` under the contract of the other kernels: sound and complete, by autograd."""

import numpy as np
import pytest
import torch
from scipy import special

from gpytorch_epgp import PDESystem, SourceKernel, fit, load, save, systems
from gpytorch_epgp.regions import Ball, Box
from gpytorch_epgp.spectral.macdonald import scaled_macdonald
from tests.contract import assert_contract, assert_sound, random_column
from tests.regions.helpers import ELASTIC, MAXWELL, RING, error_and_coverage, laplace, points_in


def holed(space, **others):
    return Box(**dict.fromkeys(space, (-3, 3)), **others) - Ball(radius=0.5, **dict.fromkeys(space, 2))


PLANE, SPACE, FILM = holed("xy"), holed("xyz"), holed("xy", t=(0, 1))
SYSTEMS = {
    "laplace": systems.laplace(2, region=PLANE),
    "laplace in space": systems.laplace(3, region=SPACE),
    "helmholtz": systems.helmholtz(2, k=2, region=PLANE),
    "helmholtz in space": systems.helmholtz(3, region=SPACE),
    "screened": PDESystem("Δu = a*u", "x y", "u", {"a": 0.5}, region=PLANE),
    "lossy": PDESystem("Δu + (4 + i)*u = 0", "x y", "u", region=PLANE),
    "oblique": PDESystem("u_xx + a*u_xy + 2*u_yy + u_x = 0", "x y", "u", {"a": 1}, region=PLANE),
    "biharmonic": systems.biharmonic(2, region=PLANE),
    "heat": systems.heat(1, region=holed("x", t=(0, 1))),
    "advection": systems.advection_diffusion(2, region=FILM),
    "magnetostatic": systems.magnetostatic(3, region=SPACE),
    "stokes": systems.stokes(2, mu=2, region=PLANE),
    "elastic": PDESystem(ELASTIC, "x y", "u v", region=PLANE),
    "wave": systems.wave(2, region=FILM),
    "maxwell": PDESystem(MAXWELL, "x y z", "Ex Ey Ez Bx By Bz", {"k": 2}, region=SPACE),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_sound_and_complete_and_follows_learned_parameters(name):
    system = SYSTEMS[name]
    kernel = SourceKernel(system, 150, learn=list(system.params))
    moved = {name: 1.3 * value for name, value in system.params.items()}
    for name, value in moved.items():
        kernel.params[name] = value
    assert_contract(kernel, system.with_params(**moved), order=1 if name == "maxwell" else 2)


def test_a_reflecting_wall_holds_exactly():
    kernel = SourceKernel(laplace(PLANE, "u = 0 at x = -3"))
    assert_sound(kernel)
    column, x = random_column(kernel, torch.rand(5, 2)), torch.tensor([[-3.0, 0.7], [-2.0, 0.7]])
    assert column(x)[0].abs() < 1e-13 * column(x)[1].abs()


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (systems.laplace(2), "region="),
        (systems.divergence_free(2, region=PLANE), "no sources"),
        (laplace(RING, "u = 0 on core"), "as_prior"),
        (laplace(PLANE, "u_n + u = 0 at x = -3"), "as_prior"),
    ],
)
def test_refusals(system, message):
    with pytest.raises(ValueError, match=message):
        SourceKernel(system)


@pytest.mark.parametrize("order", [0, 1])
@pytest.mark.parametrize("phase", [1, 1j, -1j, 1 + 1j])
def test_macdonald_functions_and_their_gradients(order, phase):
    z = (torch.tensor([0.1, 2.0, 30.0]) * (phase + 0j)).requires_grad_()
    assert np.allclose(
        scaled_macdonald(z, order).detach(), special.kve(order, z.detach().numpy()), rtol=1e-12
    )
    assert torch.autograd.gradcheck(lambda z: scaled_macdonald(z, order), z, check_forward_ad=True)


def test_fit_trains_it_and_it_is_saved(tmp_path):
    system, truth = laplace(RING), lambda x, y: np.log(np.hypot(x - 0.1, y)) + x
    x, new = np.split(points_in(system, [(-2, 2)] * 2), [60])
    model = fit(SourceKernel(system), x, truth(*x.T))
    save(model, tmp_path / "ring.pt")
    assert error_and_coverage(load(tmp_path / "ring.pt"), new, truth)[0] < 1e-3


@pytest.mark.parametrize("order", [0, 1])
def test_macdonald_functions_of_many_sources_on_a_few_rays(order):
    roots = torch.tensor([3j, -3j, 1 + 1j, 2 + 2j, 5 - 1j, 2, -1 + 1j])
    z = torch.logspace(-4, 2, 4000).unsqueeze(-1) * roots
    np.testing.assert_allclose(scaled_macdonald(z, order), special.kve(order, z.numpy()), rtol=1e-12)
