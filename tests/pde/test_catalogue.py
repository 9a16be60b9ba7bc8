import json
from pathlib import Path

import pytest
import sympy
from sympy import I, Matrix

from gpytorch_epgp import systems
from gpytorch_epgp.pde import EquationError, PDESystem

CORPUS = {e["name"]: e for e in json.loads((Path(__file__).parents[1] / "data/pde_corpus.json").read_text())}


def rows_up_to_sign(system):
    return {frozenset([row, -row]) for row in map(system.matrix.row, range(system.matrix.rows))}


@pytest.mark.parametrize(
    ("name", "system"),
    [
        ("no_pde", systems.free(2)),
        ("heat_1d", systems.heat()),
        ("heat_2d", systems.heat(2)),
        ("wave_3d", systems.wave(3)),
        ("laplace_2d", systems.laplace()),
        ("helmholtz_2d", systems.helmholtz(k=3)),
        ("biharmonic", systems.biharmonic()),
        ("klein_gordon", systems.klein_gordon()),
        ("ode_damped_oscillator", systems.damped_oscillator(gamma=0.5, omega=2)),
        ("curl_free_3d", systems.curl_free()),
        ("divergence_free_3d", systems.divergence_free()),
        ("magnetostatic", systems.magnetostatic()),
        ("stokes_2d", systems.stokes()),
        ("elastodynamics_2d", systems.elastodynamics()),
        ("maxwell", systems.maxwell()),
    ],
)
def test_equals_the_corpus(name, system):
    entry = CORPUS[name]
    expected = PDESystem(entry["equations"], entry["coords"], entry["fields"])
    assert (system.coords, system.fields) == (expected.coords, expected.fields)
    assert rows_up_to_sign(system.substitute()) == rows_up_to_sign(expected)


@pytest.mark.parametrize(
    ("system", "exponent", "amplitude"),
    [
        (systems.heat(4, kappa=2), [I, I, I, I, -8], [1]),
        (systems.wave(c=3), [1, 3], [1]),
        (systems.klein_gordon(c=3, m=4), [I, 5 * I], [1]),
        (systems.advection_diffusion(2, velocity=[2, 3], kappa=5), [I, 2 * I, -25 - 8 * I], [1]),
        (systems.schrodinger(hbar=3, m=2), [2 * I, -3 * I], [1, -I]),
        (systems.maxwell(c=3), [I, 0, 0, -3 * I], [0, 3, 0, 0, 0, 1]),
        (systems.elastodynamics(3, lam=2, mu=3, rho=2), [I, 0, 0, 2 * I], [1, 0, 0]),
    ],
)
def test_constants_give_the_textbook_plane_wave(system, exponent, amplitude):
    symbol = system.substitute().matrix.subs(dict(zip(system.frequencies, exponent, strict=True)))
    assert sympy.expand(symbol * Matrix(amplitude)).is_zero_matrix


def test_keywords_pass_through():
    system = systems.wave(2, conditions="u = 0 at x = L", periodic={"y": 1}, params={"L": 2})
    assert (system.walls[0].position, system.periodic, system.params) == (2, {"y": 1}, {"c": 1, "L": 2})


@pytest.mark.parametrize("dim", [0, -1, 1.5, "2", True])
def test_bad_dimension(dim):
    for build in (systems.heat, systems.curl_free, systems.stokes):
        with pytest.raises(EquationError, match="dim counts"):
            build(dim)
