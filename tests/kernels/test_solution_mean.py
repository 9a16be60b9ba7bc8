"""`SolutionMean` solves the system with its right-hand side."""

import pytest
import torch
from torch import cos, exp, sin

from gpytorch_epgp import EPGPKernel, PDESystem, SEPGPKernel
from gpytorch_epgp.kernels.mean import SolutionMean
from tests.contract import Derivatives, apply_operator


def heat(source, **options):
    return PDESystem(f"u_t - a*u_xx = {source}", "x t", params={"a": 0.5}, **options)


# A system, and its right-hand sides as a function of the coordinates.
FORCED = {
    "polynomial": (heat("x^2*t + 1"), lambda x, t: [x**2 * t + 1]),
    "mixed": (heat("x*exp(-t)*sin(3*x)"), lambda x, t: [x * exp(-t) * sin(3 * x)]),
    "resonant": (heat("exp(-a*t)*cos(x)"), lambda x, t: [exp(-0.8 * t) * cos(x)]),
    "slab": (heat("1", conditions="u = 0 at x = 1, 2"), lambda x, t: [1 + 0 * x]),
    "robin": (heat("x + t", conditions="u_x = 2*u at x = 0"), lambda x, t: [x + t]),
    "ring": (heat("1 + sin(x)", periodic={"x": "2*pi"}), lambda x, t: [1 + sin(x)]),
    "from rest": (
        PDESystem("u_tt + a^2*u = sin(t)", params={"a": 0.5}, conditions="u_t = 0 at t = 0"),
        lambda t: [sin(t)],
    ),
    "channel flow": (
        PDESystem(
            "a*(u_xx + u_yy) - p_x = -1; a*(v_xx + v_yy) - p_y = y; u_x + v_y = 0", "x y", "u v p",
            {"a": 0.5}, conditions=["u = 0 at y = 0", "v = 0 at y = 0"],
        ),
        lambda x, y: [-1 + 0 * x, y, 0 * x],
    ),
}  # fmt: skip


def moved_mean(system, **options):
    """A mean whose learned parameter and constant have both left their starting values."""
    mean = SolutionMean(SEPGPKernel(system, 2, learn=["a"], **options))
    mean.kernel.params["a"] = 0.8
    for parameter in mean.parameters():
        parameter.data.fill_(0.7)
    return mean


@pytest.mark.parametrize("name", FORCED)
def test_the_mean_solves_the_equations_and_conditions(name):
    system, sources = FORCED[name]
    mean, x = moved_mean(system), torch.rand(8, len(system.coords))
    applied = apply_operator(system.matrix, system, Derivatives(mean, x), {"a": 0.8})[0]
    torch.testing.assert_close(applied, torch.stack(sources(*x.T)), rtol=0, atol=1e-11)
    for wall in system.walls:
        x[:, wall.axis] = wall.position
        assert apply_operator(wall.operator, system, Derivatives(mean, x), {"a": 0.8})[0].abs().max() < 1e-11
    for period in system.periodic.values():
        torch.testing.assert_close(mean(x + torch.tensor([period, 0])), mean(x))


@pytest.mark.parametrize("indexed", [False, True])
def test_outputs_are_derivatives_of_the_mean(indexed):
    system, x = FORCED["mixed"][0], torch.rand(8, 2)
    field = Derivatives(moved_mean(system), x)
    expected = torch.stack([field(0, (0, 1)), 2 * field(0, (0, 0)) + 0.8 * field(0, (1, 0))], 1)
    if indexed:
        index = torch.arange(8).unsqueeze(-1) % 2
        x, expected = torch.cat([x, index], 1), expected.gather(1, index).squeeze(1)
    torch.testing.assert_close(
        moved_mean(system, outputs=["u_t", "2*u + a*u_x"], indexed=indexed)(x), expected
    )


def test_the_mean_has_gradients_for_learned_parameters():
    kernel, x = EPGPKernel(heat("sin(x)"), learn=["a"]), torch.rand(8, 2)
    values = SolutionMean(kernel)(x)
    torch.testing.assert_close(values, sin(x[:, 0]) / 0.5)
    torch.testing.assert_close(torch.autograd.grad(values.sum(), kernel.params.raw("a"))[0], -values.sum())


@pytest.mark.parametrize(
    "system",
    [PDESystem("u_xx + u = 0"), heat("0", conditions="u = 0 at x = 0")],
    ids=["helmholtz", "dirichlet"],
)
def test_no_constant_is_learned_where_none_is_a_solution(system):
    assert not list(SolutionMean(EPGPKernel(system)).parameters())
    assert list(SolutionMean(EPGPKernel(heat("0"))).parameters())


def test_a_mean_that_cannot_follow_a_parameter_says_so_and_works_with_it_fixed():
    system, x = heat("cos(t)", conditions="u_x = 2*u at x = 0"), torch.rand(8, 2)
    with pytest.raises(ValueError, match="Fix the parameters"):
        moved_mean(system)
    applied = apply_operator(system.matrix, system, Derivatives(SolutionMean(EPGPKernel(system)), x))[0]
    torch.testing.assert_close(applied[0], cos(x[:, 1]))
