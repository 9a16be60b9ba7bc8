"""Walls and periods hold exactly, and lose no solution that meets them."""

import pytest
import torch
from gpytorch.constraints import Interval

from gpytorch_epgp import EPGPKernel, PDESystem, SEPGPKernel, systems
from tests.contract import Derivatives, apply_operator, assert_sound, in_units, jet_dimension, random_column
from tests.kernels.wall_checks import assert_conditions, build, corner_jets, misfit, spanned_jets
from tests.kernels.walls import CORNERS, SLABS, beam, conductors

KERNELS = pytest.mark.parametrize("kind", [EPGPKernel, SEPGPKernel])


@KERNELS
@pytest.mark.parametrize("name", CORNERS)
def test_walls_hold_and_keep_every_solution(kind, name):
    system = CORNERS[name]
    kernel = build(kind, system, num_frequencies=24)
    assert_sound(kernel)
    assert_conditions(system, random_column(kernel, torch.rand(5, len(system.coords))))
    order = 3 if len(system.coords) < 3 else 2
    expected = corner_jets(system, order)
    assert spanned_jets(kernel, order, expected + 5) == expected


@KERNELS
@pytest.mark.parametrize("name", SLABS)
def test_slabs_and_periods_hold_and_keep_a_known_solution(kind, name):
    system, solution = SLABS[name]
    kernel = build(
        kind, system, num_frequencies={1: 12, 2: 100, 3: 32}[max(1, system.components[0].dimension)]
    )
    assert_sound(kernel)
    assert_conditions(system, random_column(kernel, torch.rand(5, len(system.coords))))
    assert misfit(kernel, solution) < 1e-6


@KERNELS
@pytest.mark.parametrize("name", ["robin", "rigid", "corner", "string", "robin end", "ring"])
def test_posterior_means_meet_the_conditions(kind, name):
    system = CORNERS.get(name) or SLABS[name][0]
    x = torch.rand(30, len(system.coords))
    y = torch.sin(3 * x.sum(1, keepdim=True)).expand(-1, len(system.fields))
    kernel = kind(system, 24).initialize_from_data(x, y.squeeze(-1))
    covariance = kernel(x).to_dense().detach()
    weights = torch.linalg.solve(covariance + 1e-4 * covariance.max() * torch.eye(y.numel()), y.flatten())
    assert_conditions(system, lambda points: kernel(points, x).to_dense() @ weights)


@KERNELS
@pytest.mark.parametrize("name", ["robin wave", "corner", "no-slip", "duct", "particle in a box"])
def test_derivative_outputs_and_indexed_inputs(kind, name):
    system = CORNERS.get(name) or SLABS[name][0]
    first, last = system.fields[0], system.fields[-1]
    fields = build(kind, system, num_frequencies=12)
    outputs = [f"({first})_x + 2*{last}", f"({last})_xx"]
    x = torch.rand(6, len(system.coords))
    count = fields.features(x).shape[1]
    picks = torch.eye(count).repeat(6, 1).unsqueeze(-1)
    each = Derivatives(
        lambda p: fields.features(p).unflatten(0, (len(p), -1)) @ picks, x.repeat_interleave(count, 0)
    )
    root = apply_operator(system.operator(outputs), system, each)[0].unflatten(1, (6, count)).transpose(0, 1)
    torch.testing.assert_close(
        fields.with_outputs(outputs)(x).to_dense(), root.flatten(0, 1) @ root.flatten(0, 1).T
    )
    index = torch.arange(6) % 2
    indexed = fields.with_outputs(outputs, indexed=True)(torch.cat([x, index.unsqueeze(-1)], 1))
    torch.testing.assert_close(indexed.to_dense(), root[range(6), index] @ root[range(6), index].T)


@KERNELS
@pytest.mark.parametrize(("start", "end"), [(2, 0.3), (0, 1.5), (1, 0)])
def test_a_learned_robin_coefficient(kind, start, end):
    system = systems.wave(1, params={"h": start}, conditions="u_x = h*u at x = 1")
    kernel = build(kind, system, learn=["c", "h"], param_constraints={"h": Interval(-4, 4)})
    kernel.params["h"], kernel.params["c"] = end, 1.5
    moved = system.with_params(h=end, c=1.5)
    assert_sound(kernel, moved)
    assert_conditions(moved, random_column(kernel, torch.rand(5, 2)))


@KERNELS
def test_a_learned_wavenumber_passes_the_cut_off(kind):
    system, solution = SLABS["waveguide"]
    kernel = build(kind, system.with_params(k=1), num_frequencies=12, learn=["k"])
    kernel.params["k"] = 5
    assert misfit(kernel, solution) < 1e-6


def test_a_wall_keeps_both_the_growing_and_the_decaying_solutions():
    kernel = EPGPKernel(systems.laplace(2, conditions="u = 0 at x = 0"), domain=[(0, 1), (-1, 1)])
    x = torch.rand(5, 2)
    torch.testing.assert_close(kernel(x * torch.tensor([1, -1])).to_dense(), kernel(x).to_dense())


RIGID = ["u = 0 at y = 0", "v = 0 at y = 0"]
FREE = ["mu*(u_y + v_x) = 0 at y = 0", "lam*u_x + (lam + 2*mu)*v_y = 0 at y = 0"]

# A system in awkward units, the same in natural ones, and the origin, lengths and field sizes between them.
UNITS = {
    "wall far away": (
        systems.heat(1, kappa=1e-6, conditions="u_x = 2000*u at x = 50"),
        systems.heat(1, conditions="u_x = 2*u at x = 0"), [50.0, 1.7e9], [1e-3, 1.0], 1.0,
    ),
    "steel": (
        systems.elastodynamics(2, lam=16e10, mu=8e10, rho=8e3, conditions=FREE),
        systems.elastodynamics(2, lam=0.2, mu=0.1, conditions=FREE), [0.0] * 3, [0.1, 0.1, 1e-5], 1e-6,
    ),
    "mantle": (
        systems.stokes(2, mu=1e21, conditions=RIGID), systems.stokes(2, conditions=RIGID),
        [0.0, 0.0], [1e5, 1e5], [1e-9, 1e-9, 1e7],
    ),
    "microchannel": (
        systems.stokes(2, mu=1e-3, conditions=RIGID), systems.stokes(2, conditions=RIGID),
        [0.0, 0.0], [1e-6, 1e-6], [1e-3, 1e-3, 1.0],
    ),
    "lossy mirror": (
        systems.maxwell(c=3e8, conditions=["Ex = 1e8*By at z = 0", "Ey = -1e8*Bx at z = 0"]),
        systems.maxwell(conditions=["3*Ex = By at z = 0", "3*Ey = -Bx at z = 0"]),
        [0.0] * 4, [3.0, 3.0, 3.0, 1e-8], [3.0] * 3 + [1e-8] * 3,
    ),
    "mirror": (
        systems.maxwell(c=3e8, conditions=[*conductors("z", "0"), "Bz = 0 at z = 0"]), CORNERS["conductor"],
        [0.0] * 4, [3.0, 3.0, 3.0, 1e-8], [3.0] * 3 + [1e-8] * 3,
    ),
    "quantum well": (
        systems.schrodinger(1, hbar=1e-34, m=1e-30, conditions="psi = 0 at x = 0, 1e-9"),
        SLABS["particle in a box"][0], [0.0, 0.0], [1e-9, 1e-14], 3e4,
    ),
    "cantilever": (
        PDESystem("u_tt + 1e-16*u_xxxx = 0", "x t", conditions=["u = 0 at x = 0", "u_x = 0 at x = 0"]),
        CORNERS["clamped beam"], [0.0, 0.0], [1e-6, 1e-4], 1e-9,
    ),
    "long waves": (
        systems.helmholtz(2, k=2e-5, conditions="u = 0 at y = 0"), CORNERS["helmholtz"],
        [0.0, 0.0], [1e5, 1e5], 1.0,
    ),
}  # fmt: skip


@KERNELS
@pytest.mark.parametrize("name", UNITS)
def test_conditions_in_awkward_units(kind, name):
    system, natural, origin, lengths, sizes = UNITS[name]
    x = torch.rand(30, len(origin))
    source = build(SEPGPKernel, natural, num_frequencies=4).features(x).detach()
    y = (source @ torch.randn(source.shape[1])).reshape(len(x), -1) * torch.tensor(sizes)
    kernel = kind(system, 24)
    kernel.initialize_from_data(torch.tensor(origin) + torch.tensor(lengths) * x, y.squeeze(-1))
    scaled = in_units(kernel, origin, lengths, sizes)
    assert_sound(scaled, natural)
    assert_conditions(natural, random_column(scaled, x[:5]))
    if len(natural.walls) == 1:
        expected = corner_jets(natural, 2)
        assert jet_dimension(scaled, 2, expected + 10) == expected


def test_the_cut_off_follows_the_scale():
    """Between Dirichlet walls the kernel is the free one summed over its mirror images, at any scale."""
    x = torch.rand(8, 2) * torch.tensor([1, 1e-4])
    counts = []
    for scale in (3.0, 60.0):
        walled, free = (EPGPKernel(s, scale=scale) for s in (SLABS["heat"][0], systems.heat(1, kappa=0.1)))
        images = sum(
            sign * free(x, x * torch.tensor([sign, 1]) + torch.tensor([2.0 * k, 0])).to_dense()
            for sign in (1, -1)
            for k in range(-3, 4)
        )
        actual = walled(x).to_dense()
        torch.testing.assert_close(actual / actual.max(), images / images.max(), rtol=0, atol=1e-12)
        counts.append(walled.features(x).shape[1])
    assert counts[1] > 10 * counts[0]


@KERNELS
@pytest.mark.parametrize(
    "system",
    [
        systems.heat(1, conditions="u_x = u at x = 0, 1"),
        systems.heat(2, conditions=["u_x = u at x = 0", "u_y = u at y = 0"]),
        systems.heat(1, conditions="u = 0 at x = 0, 1, 3"),
        systems.advection_diffusion(1, conditions="u = 0 at x = 0, 1"),
        beam("u = 0 at x = 0, 1", "u_x = 0 at x = 0, 1"),
        beam("u = 0 at x = 0, 1"),
        systems.biharmonic(2, conditions="u = 0 at x = 0, 1"),
        systems.stokes(2, conditions=["u = 0 at y = 0, 1", "v = 0 at y = 0, 1"]),
        systems.helmholtz(2, conditions=["u = 0 at x = 0, 1", "u = 0 at y = 0, 1"]),
        systems.heat(1, conditions="u = 0 at t = 0"),
        systems.wave(1, conditions=["u = 0 at t = 0", "u_t = 0 at t = 0"]),
    ],
)
def test_what_cannot_be_built_in_is_refused_with_the_way_round(kind, system):
    with pytest.raises(ValueError, match="give it as data"):
        kind(system)
