"""Every system, in the corpus or the catalogue, inherits these checks of both kernels."""

import os

import gpytorch
import pytest
import torch

from gpytorch_epgp import EPGPKernel, PDESystem, SEPGPKernel, systems
from tests.algebra.systems import KINDS, random_system
from tests.contract import (
    CORPUS,
    assert_contract,
    assert_sound,
    corpus_system,
    exact_jets,
    in_units,
    jet_dimension,
    random_column,
    relative_residual,
)

KERNELS = pytest.mark.parametrize("kind", [EPGPKernel, SEPGPKernel])
RANDOM_SEEDS = int(os.environ.get("EPGP_RANDOM_SEEDS", 1))

CATALOGUE = {
    "free": systems.free(2),
    "heat": systems.heat(2, kappa=0.3),
    "wave": systems.wave(2, c=1.5),
    "string": systems.wave(1, c=0.7),
    "laplace": systems.laplace(3),
    "helmholtz": systems.helmholtz(2, k=2),
    "biharmonic": systems.biharmonic(2),
    "klein_gordon": systems.klein_gordon(1, c=0.8, m=2),
    "schrodinger": systems.schrodinger(1, m=2),
    "advection_diffusion": systems.advection_diffusion(1, velocity=0.5, kappa=0.2),
    "damped_oscillator": systems.damped_oscillator(0.5, 2),
    "curl_free": systems.curl_free(3),
    "divergence_free": systems.divergence_free(3),
    "magnetostatic": systems.magnetostatic(3),
    "stokes": systems.stokes(2, mu=2),
    "elastodynamics": systems.elastodynamics(2, lam=2, mu=0.5, rho=1.5),
    "maxwell": systems.maxwell(c=2),
}


def reversed_columns(system):
    return PDESystem.from_dict(system.to_dict() | {"coords": list(system.coords[::-1])})


@KERNELS
@pytest.mark.parametrize("case", [c for c in CORPUS if c["components"]], ids=lambda case: case["name"])
def test_corpus_kernels_are_sound_and_complete(kind, case):
    system = corpus_system(case)
    kernel = kind(system)
    assert_sound(kernel)
    assert jet_dimension(kernel, 3, case["jets"][3] + 20) == case["jets"][3]


@KERNELS
@pytest.mark.parametrize("name", CATALOGUE)
def test_catalogue_follows_learned_parameters_in_any_column_order(kind, name):
    system = reversed_columns(CATALOGUE[name])
    size = len(system.coords)
    kernel = kind(system, learn=list(system.params), domain=[(-1, 1)] * size)
    moved = {name: value * (1.3 + 0.2 * k) for k, (name, value) in enumerate(system.params.items())}
    for name, value in moved.items():
        kernel.params[name] = value
    assert_contract(kernel, system.with_params(**moved), order=2)


@pytest.mark.parametrize("name", CATALOGUE)
def test_catalogue_with_all_charts_and_complex_frequencies(name):
    system = CATALOGUE[name]
    kernel = SEPGPKernel(system, 16, complex_frequencies=True, charts="all")
    kernel.raw_rates.data.normal_(0, 0.5)
    assert_contract(kernel, order=2)
    assert_contract(EPGPKernel(system, 32, charts="all"), order=2)


@KERNELS
@pytest.mark.parametrize("charts", [["t"], ["x", "t"]])
def test_named_charts(kind, charts):
    assert_contract(kind(systems.heat(1), charts=charts))


# A system in awkward units, the same in natural ones, and the origin, lengths and field sizes between them.
UNITS = {
    "diffusion": (systems.heat(1, kappa=1e-6), systems.heat(1, kappa=0.1), [5.0, 1.7e9], [1.0, 1e5], 1e-3),
    "millimetres": (systems.laplace(2), systems.laplace(2), [4e3, -2e4], [500.0, 500.0], 1e6),
    "microwaves": (systems.helmholtz(2, k=200), systems.helmholtz(2, k=2), [3.0, 0.0], [0.01, 0.01], 1.0),
    "light": (systems.wave(2, c=3e8), systems.wave(2), [0.0] * 3, [3e-3, 3e-3, 1e-11], 1.0),
    "radio": (
        systems.maxwell(c=3e8), systems.maxwell(), [0.0] * 4, [3.0, 3.0, 3.0, 1e-8], [3.0] * 3 + [1e-8] * 3,
    ),
    "mantle": (systems.stokes(2, mu=1e21), systems.stokes(2), [0.0, 6e6], [1e5, 1e5], [1e-9, 1e-9, 1e7]),
    "steel": (
        systems.elastodynamics(2, lam=16e10, mu=8e10, rho=8e3), systems.elastodynamics(2, lam=0.2, mu=0.1),
        [0.0] * 3, [0.1, 0.1, 1e-5], 1e-6,
    ),
    "electron": (
        systems.schrodinger(1, hbar=1e-34, m=1e-30), systems.schrodinger(1), [0.0, 0.0], [1e-9, 1e-14], 3e4,
    ),
    "circuit": (systems.damped_oscillator(1e9, 2e9), systems.damped_oscillator(1, 2), [0.0], [1e-9], 1.0),
}  # fmt: skip


@KERNELS
@pytest.mark.parametrize("name", UNITS)
def test_initialising_from_data_absorbs_the_units(kind, name):
    system, natural, origin, lengths, sizes = UNITS[name]
    x = torch.rand(40, len(origin)) * 2 - 1
    source = SEPGPKernel(natural, 4, domain=[(-1, 1)] * len(origin)).features(x).detach()
    y = (source @ torch.randn(source.shape[1])).reshape(len(x), -1) * torch.tensor(sizes)
    kernel = kind(system).initialize_from_data(
        torch.tensor(origin) + torch.tensor(lengths) * x, y.squeeze(-1)
    )
    assert_contract(in_units(kernel, origin, lengths, sizes), natural, order=2)


@KERNELS
@pytest.mark.parametrize("seed", range(RANDOM_SEEDS))
@pytest.mark.parametrize("family", KINDS)
def test_random_systems(kind, family, seed):
    matrix, frequencies = random_system(family, seed)
    params = {s.name: 0.6 + ord(s.name) % 3 / 4 for s in matrix.free_symbols - set(frequencies)}
    system = PDESystem.from_matrix(matrix, [z.name for z in frequencies], params=params)
    if exact_jets(system, 0):
        assert_contract(kind(system, domain=[(-1, 1)] * len(frequencies)), order=2)
    else:
        with pytest.raises(ValueError, match="only solution of this system is zero"):
            kind(system)


def test_learned_points_start_at_many_scales_unless_they_would_grow():
    waves, heat = (SEPGPKernel(system, seed=0) for system in (systems.wave(1), systems.heat(1)))
    sizes = waves.frequencies.abs().flatten()
    assert sizes.quantile(0.25) < 1 and sizes.max() > 10
    assert waves.variance.sum().item() == pytest.approx(1)
    before_the_start = torch.tensor([[0.0, -1.0]])
    assert heat(before_the_start, diag=True) < 1e8


def test_the_checks_can_fail():
    x, centres = torch.rand(2, 6, 2)
    weights, rbf = torch.randn(6), gpytorch.kernels.RBFKernel()
    assert relative_residual(systems.heat(1), lambda x: rbf(x, centres).to_dense() @ weights, x) > 0.1
    slower = random_column(EPGPKernel(systems.wave(1, c=1 - 1e-7)), centres)
    assert relative_residual(systems.wave(1), slower, x) > 1e-8
    tied = EPGPKernel(systems.wave(1), tie_branches=True)
    assert_sound(tied)
    assert jet_dimension(tied, 3, 30) == 4 < exact_jets(systems.wave(1), 3) == 7
