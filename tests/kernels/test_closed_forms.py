"""Closed forms against formulas, against quadrature written out here, and against autograd."""

import math

import numpy as np
import pytest
import torch
from scipy.special import j0

from gpytorch_epgp import EPGPKernel, PDESystem, systems
from gpytorch_epgp.spectral.features import mode_features
from tests.contract import Derivatives


def dense(kernel, x1, x2):
    return kernel(x1, x2).to_dense().detach()


def assert_proportional(actual, expected, tolerance=1e-12):
    factor = (actual * expected).sum() / expected.square().sum()
    assert factor > 0
    assert (actual - factor * expected).abs().max() < tolerance * actual.abs().max()


def interleaved(blocks):
    return blocks.transpose(1, 2).flatten(0, 1).flatten(1)


def bell(s):
    return torch.exp(-(s**2) / 2)


def test_no_equation_gives_the_squared_exponential():
    a, b = torch.randn(2, 9, 3)
    assert_proportional(dense(EPGPKernel(systems.free(3)), a, b), bell((a[:, None] - b).norm(dim=-1)))


@pytest.mark.parametrize(("dim", "scale"), [(1, 1.0), (2, 1.0), (2, 4.5)])
def test_the_papers_heat_kernels(dim, scale):
    a, b = torch.rand(2, 9, dim + 1)
    width = scale**-2 + 2 * (a[:, -1:] + b[:, -1])
    expected = bell((a[:, None] - b)[..., :-1].norm(dim=-1) / width.sqrt()) / width ** (dim / 2)
    assert_proportional(dense(EPGPKernel(systems.heat(dim), scale=scale), a, b), expected)


@pytest.mark.parametrize("tied", [False, True])
def test_the_papers_wave_kernels(tied):
    a, b = torch.randn(2, 9, 2)
    signs = [(p, q) for p in (1, -1) for q in (1, -1) if tied or p == q]
    expected = sum(bell(a[:, :1] + p * a[:, 1:] - b[:, 0] - q * b[:, 1]) for p, q in signs)
    assert_proportional(dense(EPGPKernel(systems.wave(1), tie_branches=tied), a, b), expected)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_known_curl_free_and_divergence_free_kernels(dim):
    a, b = torch.randn(2, 7, dim)
    d = (a[:, None] - b) * 1.5
    r, outer = d.norm(dim=-1)[..., None, None], d[..., None] * d[..., None, :]
    curl_free = (torch.eye(dim) - outer) * bell(r)
    divergence_free = ((dim - 1 - r**2) * torch.eye(dim) + outer) * bell(r)
    for system, blocks in ((systems.curl_free, curl_free), (systems.divergence_free, divergence_free)):
        assert_proportional(dense(EPGPKernel(system(dim), scale=1.5), a, b), interleaved(blocks))


def test_radial_kernels_are_recognised_whatever_the_names_order_and_speeds():
    a, b = torch.randn(2, 9, 4)
    cone = PDESystem("w_ss = 4*w_pp + 9*w_qq + w_rr/36", "p s q r", "w")
    d = a[:, None] - b
    r, t = (d[..., [0, 2, 3]] / torch.tensor([2, 3, 1 / 6])).norm(dim=-1), d[..., 1]
    assert_proportional(dense(EPGPKernel(cone), a, b), ((r + t) * bell(r + t) + (r - t) * bell(r - t)) / r)
    disc = EPGPKernel(PDESystem("4*w_pp + w_qq + 9*w = 0", "q p", "w"))
    r = 3 * (d[..., :2] / torch.tensor([1, 2])).norm(dim=-1)
    assert_proportional(dense(disc, a[:, :2], b[:, :2]), torch.from_numpy(j0(r.numpy())))
    r = 2 * d[..., :3].norm(dim=-1)
    assert_proportional(dense(EPGPKernel(systems.helmholtz(3, k=2)), a[:, :3], b[:, :3]), r.sin() / r)


def line(equation, **params):
    return PDESystem(equation, "x t", params=params)


# A system, options, and the exponents z(w) of its branches. The fields are exp(<x, z>).
SCALAR = {
    "shifted": (systems.heat(1, kappa=0.3), {"shift": 1.2}, lambda w: [(1j * w, -0.3 * w**2)]),
    "advection": (line("u_t + 2*u_x = u_xx/4 - u"), {}, lambda w: [(1j * w, -2j * w - w**2 / 4 - 1)]),
    "tied": (
        systems.wave(1, c=2**0.5), {"tie_branches": True, "shift": 0.7},
        lambda w: [(1j * w, 2**0.5 * 1j * w), (1j * w, -(2**0.5) * 1j * w)],
    ),
    "tied beam": (
        line("u_tt + u_xxxx/4 = 0"), {"tie_branches": True},
        lambda w: [(1j * w, 0.5j * w**2), (1j * w, -0.5j * w**2)],
    ),
    "beam": (line("u_tt + u_xxxx/4 = 0"), {"shift": 0.5}, lambda w: [(1j * w, 0.5j * w**2)]),
}  # fmt: skip


@pytest.mark.parametrize("name", SCALAR)
def test_moments_against_the_trapezoid_rule(name):
    system, options, branches = SCALAR[name]
    w = torch.linspace(-12, 12, 3001)
    a, b = torch.rand(2, 6, 2)
    kernel = EPGPKernel(system, scale=0.9, **options)
    mirror_images = [False, True] if name == "beam" else [False]
    found = []
    for conjugated in mirror_images:  # Either of a conjugate pair of branches may stand for both.
        left, right = (
            sum((x[:, :1] * p + x[:, 1:] * (q.conj() if conjugated else q)).exp() for p, q in branches(w))
            for x in (a, b)
        )
        expected = ((left * bell((w - options.get("shift", 0)) / 0.9)) @ right.mH).real
        actual = dense(kernel, a, b)
        found.append((actual / actual[0, 0] - expected / expected[0, 0]).abs().max())
    assert min(found) < 1e-11


MOMENTS = {
    "anisotropic heat": (PDESystem("u_t + u_y = u_xx + u_xy + u_yy/2", "t x y"), {"shift": [0.4, -0.7]}),
    "decay": (line("u_t = u_xx - 2*u"), {"domain": [(0, 2), (0, 1)]}),
    "backward heat": (line("u_t + u_xx = 0"), {"domain": [(0, 2), (0, 1)]}),
    "schrodinger": (systems.schrodinger(2, m=3), {"shift": 0.5}),
    "repeated heat": (line("u_tt - 2*u_xxt + u_xxxx = 0"), {"shift": 0.3}),
    "repeated transport": (line("u_tt + 2*u_xt + u_xx = 0"), {}),
    "line and points": (PDESystem("u_xxy + u_xy + 2*u_y = 0; u_yy + u_y = 0", "x y"), {}),
    "source": (PDESystem("u_t - u_xx = f", "x t", "u f"), {"shift": [0.3, 0.2]}),
    "tied acoustics": (PDESystem("p_t + 2*v_x = 0; v_t + p_x = 0", "x t", "p v"), {"tie_branches": True}),
}
RADIAL = {
    "cone": (PDESystem("u_tt = u_xx + 2*u_yy + u_zz/3", "t z x y"), {}),
    "maxwell": (systems.maxwell(c=1.5), {}),
    "circle": (PDESystem("u_xx + 2*u_yy + 3*u = 0", "y x"), {}),
    "sphere": (systems.helmholtz(3, k=2), {}),
    "vector circle": (PDESystem("u_xx + u_yy + 3*u = 0; v = u_x + u", "x y", "u v"), {}),
}


def gram(kernel, x, modes_of):
    context = kernel.context()
    roots = [
        mode_features(x - context.origin, modes).flatten(-2).flatten(0, 1) for modes in modes_of(context)
    ]
    return sum(root @ root.T for root in roots).detach()


@pytest.mark.parametrize("name", MOMENTS)
def test_moments_against_gauss_hermite_sums_of_the_features(name):
    system, options = MOMENTS[name]
    kernel = EPGPKernel(system, **options)
    assert kernel.has_closed_form
    kernel.scale = 0.4 + 0.2 * torch.rand(kernel.scale.shape)
    kernel.variance = 0.5 + torch.rand(kernel.variance.shape)
    nodes, weights = map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(60))

    def modes_of(context):
        for k, sheet in enumerate(kernel.sheets):
            size = sheet.dimension
            grid = torch.tensor(list(np.ndindex(*[60] * size)), dtype=torch.long).reshape(60**size, size)
            w = nodes[grid] * kernel.scale[k, :size] + (kernel.shift[k, :size] if kernel.has_shift else 0)
            amplitudes = (weights[grid] / math.sqrt(2 * math.pi)).prod(-1).sqrt()
            deviations = kernel.variance[k, : sheet.table.num_generators].sqrt()
            yield sheet.modes(w, amplitudes, context, weights=deviations)

    x = torch.rand(5, len(system.coords))
    torch.testing.assert_close(dense(kernel, x, x), gram(kernel, x, modes_of), rtol=1e-10, atol=1e-11)


@pytest.mark.parametrize("name", RADIAL)
def test_radial_forms_against_sums_of_plane_waves(name):
    kernel = EPGPKernel(RADIAL[name][0])
    assert kernel.has_closed_form
    kernel.variance = 0.5 + torch.rand(kernel.variance.shape)
    x = torch.rand(5, len(kernel.system.coords))
    exact = dense(kernel, x, x)
    assert (gram(kernel, x, lambda c: kernel.modes(c, 8000)) - exact).abs().max() < 5e-3 * exact.max()


@pytest.mark.parametrize("system", [systems.heat(1), systems.wave(3), systems.curl_free(2)], ids=str)
def test_finite_kernels_converge_to_the_closed_form(system):
    x = torch.rand(6, len(system.coords))
    exact = dense(EPGPKernel(system), x, x)
    coarse, fine = ((dense(EPGPKernel(system, n), x, x) - exact).abs().max() for n in (16, 4096))
    assert fine < min(coarse / 10, 2e-3 * exact.max())


@pytest.mark.parametrize("name", [*MOMENTS, *RADIAL])
def test_derivative_outputs_against_autograd_at_and_near_zero_distance(name):
    system, options = (MOMENTS | RADIAL)[name]
    field, (first, *_, last) = system.fields[0], system.coords
    outputs = [field, f"({field})_{first}{last} + 2*({field})_{last}"]
    plain = EPGPKernel(system, outputs=[field], **options)
    distances = torch.tensor([0, 1e-12, 1e-8, 1e-4, 1e-2, 0.3]).unsqueeze(-1)
    a = torch.rand(6, len(system.coords))
    b = a + distances * torch.rand_like(a)
    pairs = Derivatives(lambda x: plain(*x.unsqueeze(1).chunk(2, -1)).to_dense(), torch.cat([a, b], 1))
    size = len(system.coords)
    none, once, twice = (0,) * size, (0,) * (size - 1) + (1,), (1,) + (0,) * (size - 2) + (1,)
    rows = [[(none, 1)], [(twice, 1), (once, 2)]]
    expected = [
        sum(c * d * pairs(0, p + q) for p, c in left for q, d in right) for left in rows for right in rows
    ]
    actual = dense(EPGPKernel(system, outputs=outputs, **options), a.unsqueeze(1), b.unsqueeze(1))
    torch.testing.assert_close(actual.flatten(1), torch.stack(expected, 1).detach(), rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize(
    ("system", "options"),
    [
        (systems.advection_diffusion(1), {"shift": 0.4}),
        (systems.advection_diffusion(1, velocity=0), {"shift": True}),
        (systems.schrodinger(1), {"shift": 0.4}),
        (line("u_tt = a*u_xx + b*u_xt", a=2, b=0.5), {}),
        (systems.maxwell(c=2), {}),
        (systems.helmholtz(2, k=2), {}),
        (systems.klein_gordon(1), {"shift": 0.4}),
        (systems.damped_oscillator(), {}),
        (systems.heat(1, params={"h": 2}, conditions="u_x = h*u at x = 0"), {}),
        (systems.wave(1, conditions="u_x = 0 at x = 0, 1"), {}),
    ],
)
def test_gradients_of_hyperparameters_against_finite_differences(system, options):
    kernel = EPGPKernel(system, learn=list(system.params), **options)
    x = torch.rand(4, len(system.coords))
    weights = torch.randn(4 * kernel.num_outputs, 4 * kernel.num_outputs)
    parameters = [p for p in kernel.parameters() if p.requires_grad]
    gradients = torch.autograd.grad((kernel(x).to_dense() * weights).sum(), parameters)
    for parameter, gradient in zip(parameters, gradients, strict=True):
        step, values = 1e-6 * torch.randn_like(parameter), []
        for move in (1, -2):
            parameter.data += move * step
            values.append((dense(kernel, x, x) * weights).sum())
        parameter.data += step
        torch.testing.assert_close(
            (gradient * step).sum(), (values[0] - values[1]) / 2, rtol=1e-5, atol=1e-12
        )


def test_times_before_the_range_of_convergence_are_refused():
    early = torch.tensor([[0.0, -0.3]])
    with pytest.raises(ValueError, match="does not converge.*domain="):
        dense(EPGPKernel(systems.heat(1)), early, early)
    assert dense(EPGPKernel(systems.heat(1), domain=[(0, 1), (-0.3, 1)]), early, early) == pytest.approx(1)
    with pytest.raises(ValueError, match="overflow.*domain="):
        dense(EPGPKernel(systems.laplace(2)), 1e4 * early, early)


def test_growing_solutions_are_scaled_to_the_domain():
    kernel = EPGPKernel(line("u_t = u_xx + 5*u"), domain=[(0, 1), (0, 100)])
    variances = kernel(torch.tensor([[0.0, 0.0], [0.0, 50.0], [0.0, 100.0]]), diag=True)
    assert variances.argmax() == 2
    assert variances[2].item() == pytest.approx(401**-0.5)
