"""Diagonals, slices, batches, dtypes and devices, on every way in which a kernel is computed."""

import pytest
import torch
from gpytorch.kernels import ScaleKernel

from gpytorch_epgp import EPGPKernel, PDESystem, SEPGPKernel, SolutionMean, systems
from tests.compat.cases import FLOW, HEAT, KERNELS, close, every_kernel, outputs_of, shuffle, with_index

WALLS = systems.wave(1, conditions=["u = 0 at x = 0", "u_x = 0 at x = 1"])
ROBIN = systems.heat(1, conditions=["u_x = 2*u at x = 0"])
STRIP = systems.heat(2, periodic={"x": 2.0})
FORCED = PDESystem("u_t - k*u_xx = sin(x)", coords="x t", params={"k": 0.5})
ROUTES = KERNELS | {
    "learned heat": lambda **o: EPGPKernel(HEAT, learn="kappa", shift=0.3, outputs=["u", "u_t"], **o),
    "light cone": lambda **o: EPGPKernel(systems.wave(3), learn="c", outputs=["u", "u_t"], **o),
    "circle": lambda **o: EPGPKernel(systems.helmholtz(2), learn="k", **o),
    "sphere": lambda **o: EPGPKernel(systems.helmholtz(3), **o),
    "quadrature": lambda **o: EPGPKernel(systems.wave(2), 8, learn="c", **o),
    "walls": lambda **o: EPGPKernel(WALLS, 64, learn="c", **o),
    "robin": lambda **o: EPGPKernel(ROBIN, 8, learn="kappa", **o),
    "periodic": lambda **o: SEPGPKernel(STRIP, 6, **o),
    "ode": lambda **o: EPGPKernel(systems.damped_oscillator(), learn="gamma", **o),
    "cubic": lambda **o: SEPGPKernel(
        PDESystem("u_ttt + u_t = u_x + u_xxxx", coords="x t"), 4, charts="x", **o
    ),
    "complex": lambda **o: SEPGPKernel(systems.laplace(2), 5, complex_frequencies=True, **o),
    "stokes": lambda **o: SEPGPKernel(systems.stokes(2), 5, learn="mu", **o),
    "source": lambda **o: EPGPKernel(FORCED, learn="k", **o),
    "closed indexed": lambda **o: EPGPKernel(FLOW, indexed=True, **o),
    "finite indexed": lambda **o: SEPGPKernel(FLOW, 5, indexed=True, **o),
}
every_route = pytest.mark.parametrize("make", ROUTES.values(), ids=ROUTES)


def inputs(kernel, *shape):
    x = torch.rand(*shape, len(kernel.system.coords))
    return torch.cat([x, torch.randint(2, (*shape, 1))], -1) if kernel.columns.indexed else x


@every_route
def test_a_batch_is_its_members(make):
    kernel = shuffle(make(batch_shape=torch.Size([3])))
    mean = shuffle(SolutionMean(kernel))
    for first, second in [((), ()), ((3,), (3,)), ((2, 1), (2, 1)), ((), (2, 3))]:
        x1, x2 = inputs(kernel, *first, 3), inputs(kernel, *second, 3)
        full = kernel(x1, x2).to_dense()
        close(kernel(x1, x2, diag=True), full.diagonal(dim1=-2, dim2=-1))
        close(kernel(x1).diagonal(), kernel(x1).to_dense().diagonal(dim1=-2, dim2=-1))
        assert mean(x1).numel() == kernel(x1).shape[:-1].numel()
        a, b = (x.expand(2, 3, *x.shape[-2:])[1, 2] for x in (x1, x2))
        close(kernel[2](a, b).to_dense(), full.expand(2, 3, *full.shape[-2:])[1, 2])


@every_route
def test_the_meta_device_reaches_every_tensor(make):
    kernel = make()
    x, mean = inputs(kernel, 4).to("meta"), SolutionMean(kernel).to("meta")
    kernel.to("meta")
    assert not [v for module in kernel.modules() for v in vars(module).values() if torch.is_tensor(v)]
    rows = 4 * outputs_of(kernel)
    for result, shape in [
        (kernel(x).to_dense(), (rows, rows)),
        (kernel(x, x[:2]).to_dense(), (rows, rows // 2)),
        (kernel(x, diag=True), (rows,)),
        (mean(x).flatten(), (rows,)),
    ]:
        assert result.is_meta and result.shape == shape


@every_route
def test_no_tensor_is_made_on_the_default_device(make):
    kernel = make()
    x = inputs(kernel, 4)
    expected = kernel(x).to_dense()
    with torch.device("meta"):
        close(kernel(x).to_dense(), expected)


@every_route
def test_float32_is_float64_rounded(make):
    torch.set_default_dtype(torch.float32)
    kernel = make()
    x = inputs(kernel, 5)
    single = kernel(x).to_dense()
    assert single.dtype == kernel(x, diag=True).dtype == SolutionMean(kernel)(x).dtype == torch.float32
    close(single.double(), kernel.double()(x.double()).to_dense(), 1e-5)


@every_kernel
def test_slices_of_the_lazy_matrix(make):
    kernel, x1, x2 = make(), torch.rand(2, 6, 2), torch.rand(2, 5, 2)
    picked = torch.tensor([4, 0, 3])
    for other in (x1, x2):
        full = kernel(x1, other).to_dense()
        for index in [
            (..., slice(1, 4), slice(3, None)),
            (..., slice(None, None, 2), slice(1, None, 3)),
            (..., slice(2, 4), slice(0, 2)),
            (..., slice(-4, None), slice(None, -1)),
            (1, slice(1, 4)),
            (0, 3),
            (..., picked, slice(None)),
            (..., picked, picked),
        ]:
            part = kernel(x1, other)[index]
            close(part if torch.is_tensor(part) else part.to_dense(), full[index])


@every_kernel
def test_diagonals_of_batched_inputs(make):
    kernel = make()
    for first, second in [((3,), (3,)), ((), (3,)), ((3,), ()), ((3, 3), (3,))]:
        x1, x2 = torch.rand(*first, 3, 2), torch.rand(*second, 3, 2)
        close(kernel(x1, x2, diag=True), kernel(x1, x2).to_dense().diagonal(dim1=-2, dim2=-1))


@every_kernel
def test_active_dims(make):
    kernel, x = make(active_dims=[3, 1]), torch.rand(5, 4)
    torch.manual_seed(0)
    plain = make()
    expected = plain(x[:, [3, 1]]).to_dense()
    close(kernel(x).to_dense(), expected)
    close(kernel(x, diag=True), expected.diagonal())
    close(kernel.expand_batch(2)[1](x).to_dense(), expected)
    scaled = ScaleKernel(kernel)
    close((scaled + kernel)(x).to_dense(), (1 + scaled.outputscale) * expected)
    close(shuffle(SolutionMean(kernel))(x).std(0), torch.zeros_like(SolutionMean(plain)(x[:, :2])[0]))


@every_kernel
def test_expand_batch_and_a_batched_outputscale(make):
    kernel, x = shuffle(make()), torch.rand(4, 2)
    expected = kernel(x).to_dense()
    close(kernel.expand_batch(torch.Size([2, 3]))(x).to_dense(), expected.expand(2, 3, -1, -1))
    scaled = ScaleKernel(kernel, batch_shape=torch.Size([3]))
    scaled.outputscale = torch.tensor([0.5, 1.0, 2.0])
    expected = scaled.outputscale[:, None, None] * expected
    close(scaled(x).to_dense(), expected)
    close(scaled(x, diag=True), expected.diagonal(dim1=-2, dim2=-1))
    close(scaled(x)[1].to_dense(), expected[1])


@pytest.mark.parametrize("name", ["closed vector", "finite vector"])
def test_indexed_rows_are_the_interleaved_rows(name):
    plain, x = KERNELS[name](), torch.rand(4, 2)
    indexed = KERNELS[name](indexed=True)
    indexed.load_state_dict(plain.state_dict())
    close(indexed(with_index(x)).to_dense(), plain(x).to_dense())


@every_kernel
def test_building_on_a_device_without_values(make):
    with torch.device("meta"):
        kernel = make()
        assert kernel(torch.rand(3, 2)).to_dense().is_meta
    assert all(each.is_meta for each in (*kernel.parameters(), *kernel.buffers()))
