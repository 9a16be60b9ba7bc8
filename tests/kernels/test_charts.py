"""The choice of charts, their singular points, and parameter values at which the structure changes."""

from functools import partial

import pytest
import torch
from gpytorch.constraints import Interval

from gpytorch_epgp import EPGPKernel, PDESystem, SEPGPKernel, systems
from gpytorch_epgp.algebra import macaulay2
from gpytorch_epgp.spectral.features import mode_features
from tests.contract import assert_contract, assert_sound

KERNELS = pytest.mark.parametrize("kind", [EPGPKernel, SEPGPKernel])


def telegraph(**params):
    return PDESystem("u_tt + g*u_t = u_xx", "x t", params={"g": 2} | params)


def assert_finite_gradients(kernel):
    x = torch.rand(5, len(kernel.system.coords), requires_grad=True)
    total = kernel(x).to_dense().square().sum()
    inputs = [x, *(p for p in kernel.parameters() if p.requires_grad)]
    assert total.isfinite()
    assert all(g.isfinite().all() for g in torch.autograd.grad(total, inputs, materialize_grads=True))


@pytest.mark.parametrize(
    ("equations", "forward"),
    [
        ("u_aa = u_bb + u_tt", ""),
        ("u_a = u_bb + u_tt", "a"),
        ("u_aa + u_a = u_bb + u_tt", "a"),
        ("u_a + u_bbb + u_btt = 0", ""),
        ("u_ab = u", ""),
        ("u_ab + u_bt + u_ta = 0", ""),
        ("u_ab = u_tt", ""),
        ("u_ab = u; u_t = u_a + u_b", ""),
        ("u_a = u_bb; u_t = u_bbb", "a"),
    ],
)
@pytest.mark.parametrize("coords", ["a b t", "t b a", "b a t"])
def test_solutions_stay_bounded_where_they_can(equations, forward, coords):
    system = PDESystem(equations, coords)
    kernel = SEPGPKernel(system, 24)
    x = 100 * torch.randn(50, 3)
    if forward:
        x[:, system.coords.index(forward)].abs_()
    assert kernel(x, diag=True).max() < 1 + 1e-9
    assert_contract(kernel, order=2)


@KERNELS
@pytest.mark.parametrize(
    "equations",
    ["u_xy = u", "u_xy + u_yz + u_zx = 0", "u_xy = u; u_yz = u_x", "u_xxx + u_yyy = u_xy + u_zzzzz"],
)
def test_varieties_that_are_no_graph(kind, equations):
    assert_contract(kind(PDESystem(equations, "x y z"), domain=[(-1, 1)] * 3))


@pytest.mark.parametrize("complex_frequencies", [False, True])
@pytest.mark.parametrize(
    ("system", "options", "singular"),
    [
        (systems.helmholtz(2, k=2), {}, 2),
        (telegraph(), {}, 1),
        (PDESystem("u_yyy + 3*u_y + 2*u_x = 0", "x y"), {"charts": ["x"]}, 1),
        (PDESystem("u_yyy = u_xx", "x y"), {"charts": "all"}, 1),
        (PDESystem("u_xy = u", "x y"), {"charts": ["x"]}, 1),
        (systems.maxwell(), {}, 1),
        (systems.stokes(3), {}, 1),
        (systems.helmholtz(2, k=2, conditions="u_y = u at y = 0"), {}, 2),
        (systems.elastodynamics(2, conditions=["u = 0 at y = 0", "v = 0 at y = 0"]), {}, 1),
    ],
)
def test_zero_frequency_and_branch_points(system, options, singular, complex_frequencies):
    kernel = SEPGPKernel(system, 4, complex_frequencies, learn=list(system.params), **options)
    frequencies = torch.zeros_like(kernel.frequencies)
    frequencies[:, 0] = torch.tensor([0, singular, -singular, singular + 1e-13]).repeat(len(kernel.sheets))
    kernel.frequencies = frequencies
    assert_finite_gradients(kernel)
    assert_sound(kernel)


DEGENERATE = {
    "no diffusion": systems.heat(1, kappa=0),
    "no wavenumber": systems.helmholtz(2, k=0),
    "critical damping": systems.damped_oscillator(2, 1),
    "no damping": systems.damped_oscillator(0, 1),
    "no speed": systems.wave(2, c=0),
    "no speed on a line": systems.wave(1, c=0),
    "no mass": systems.klein_gordon(1, m=0),
    "no loss": telegraph(g=0),
    "no viscosity": systems.stokes(2, mu=0),
    "equal speeds": systems.elastodynamics(2, lam=-1),
    "no inertia": PDESystem("m*u_tt + u_t = u_xx", "x t", params={"m": 0}),
    "no leading term": PDESystem("a*u_t = u_xx", "x t", params={"a": 0}),
    "no coupling": PDESystem("u_t = a*v_x; v_t = v_xx", "x t", "u v", params={"a": 0}),
}


@KERNELS
@pytest.mark.parametrize("name", DEGENERATE)
def test_degenerate_values_give_the_right_kernel_or_refuse_to_be_learned(kind, name):
    system = DEGENERATE[name]
    assert_contract(kind(system), order=2)
    try:
        kernel = kind(system, learn=list(system.params))
    except ValueError as error:
        assert "learning cannot start there" in str(error)
    else:
        assert_contract(kernel, order=2)
        assert_finite_gradients(kernel)


@KERNELS
@pytest.mark.parametrize(
    ("system", "name", "critical", "beyond", "may_refuse"),
    [
        (systems.damped_oscillator(1, 1), "gamma", 2, 3, False),
        (systems.damped_oscillator(30, 1), "gamma", 2, 1, False),
        (systems.advection_diffusion(1), "vx", 0, -1, False),
        (systems.heat(1), "kappa", 0, -0.1, False),
        (systems.wave(1), "c", 0, -1, False),
        (telegraph(), "g", 0, -1, False),
        (PDESystem("u_tt = a*u_xx", "x t", params={"a": 1}), "a", 0, -1, False),
        (PDESystem("u_tt = (a - 100)*u_xx", "x t", params={"a": 1}), "a", 100, 101, False),
        (PDESystem("u_tt = a*u_xx", "x t", params={"a": -1}), "a", 0, 1, True),
        (systems.wave(3), "c", 0, -1, True),
        (systems.helmholtz(2), "k", 0, -1, True),
        (PDESystem("u_xx + u_yy + a*u = 0", "x y", params={"a": 1}), "a", 0, -1, True),
        (PDESystem("u_tt = u_xx + u_yy + a*u_zz", "x y z t", params={"a": 1}), "a", 0, -1, True),
        (PDESystem("a*u_t = u_xx", "x t", params={"a": 1}), "a", 0, 2, True),
    ],
)
def test_parameters_that_cross_a_degenerate_value(kind, system, name, critical, beyond, may_refuse):
    bounds = {name: Interval(critical - 128, critical + 128)}
    kernel = kind(system, learn=[name], param_constraints=bounds, domain=[(-1, 1)] * len(system.coords))
    for value, check in ((critical, assert_sound), (beyond, partial(assert_contract, order=2))):
        kernel.params[name] = value
        try:
            assert_finite_gradients(kernel)
        except ValueError as error:
            assert may_refuse and "learned parameter" in str(error)
        else:
            check(kernel, system.with_params(**{name: kernel.params[name].item()}))


@KERNELS
def test_a_system_with_only_zero_says_so(kind):
    with pytest.raises(ValueError, match="only solution of this system is zero"):
        kind(PDESystem("u_x = u; u_x = 2*u"))


def test_a_wrong_chart_lists_the_right_ones():
    with pytest.raises(ValueError, match=r"'x t' is not a chart.*\['t', 'x'\]"):
        EPGPKernel(systems.heat(1), charts=["x t"])


@pytest.mark.skipif(macaulay2.find_program() is None, reason="Macaulay2 is not installed")
def test_macaulay2_serves_kernels():
    system = systems.stokes(2, backend="macaulay2")
    for kind in (EPGPKernel, SEPGPKernel):
        assert_contract(kind(system), order=2)


@KERNELS
@pytest.mark.parametrize("periodic", [None, {"x": 2}])
def test_given_components_are_all_that_a_kernel_uses(kind, periodic):
    kernel = kind(systems.wave(1, c=2, components=[(["c*x + t"], [["1"]])], periodic=periodic))
    assert_contract(kernel, PDESystem("u_t + 2*u_x = 0", "x t"))
    assert_sound(kernel)
    x = torch.rand(5, 2)
    torch.testing.assert_close(kernel(x + torch.tensor([2.0, 1.0]), x).to_dense(), kernel(x).to_dense())


@pytest.mark.parametrize(
    "system",
    [systems.maxwell(), systems.helmholtz(2, conditions="u_y = u at y = 0"), PDESystem("u_ttt = u_x", "x t")],
)
def test_features_have_forward_mode_derivatives_by_frequency(system):
    kernel, x = SEPGPKernel(system, 2), torch.rand(4, len(system.coords))
    sheet, context = kernel.sheets[0], kernel.context()
    frequencies = torch.randn(2, sheet.dimension, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda w: mode_features(x, sheet.modes(w, torch.ones(2), context)),
        frequencies,
        check_forward_ad=True,
        fast_mode=True,
    )
