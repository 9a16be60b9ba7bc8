"""Bad input names its cause, and odd input works."""

import math

import numpy as np
import pytest
import torch
from gpytorch.kernels import ScaleKernel

from gpytorch_epgp import EPGPKernel, FieldGP, fit
from tests.compat.cases import FLOW, HEAT, Exact, close, every_kernel, exact_model, outputs_of, truth


@every_kernel
@pytest.mark.parametrize("wrap", [lambda kernel: kernel, ScaleKernel])
def test_bad_inputs(make, wrap):
    kernel, good = wrap(make()), torch.rand(3, 2)
    with pytest.raises(ValueError, match="need 2 columns"):
        kernel(torch.rand(3, 3)).to_dense()
    for value in (math.nan, math.inf):
        with pytest.raises(ValueError, match="NaN or infinite"):
            kernel(good, torch.full((2, 2), value)).to_dense()
    with pytest.raises(ValueError, match="diag=True"):
        kernel(good, good[:2], diag=True)
    with pytest.raises(ValueError, match="real"):
        kernel(good + 1j).to_dense()
    for index in (-1, 0.5, 2):
        with pytest.raises(ValueError, match="output index"):
            wrap(make(indexed=True))(torch.tensor([[0.1, 0.2, index]])).to_dense()


def test_a_bad_input_leaves_active_dims_in_place():
    kernel = EPGPKernel(HEAT, active_dims=[0, 2])
    with pytest.raises(ValueError, match="NaN"):
        kernel(torch.full((2, 3), math.nan)).to_dense()
    assert kernel.active_dims.tolist() == [0, 2]


@pytest.mark.parametrize(("count", "cause"), [(None, "does not converge"), (12, "overflow")])
def test_a_time_outside_the_range(count, cause):
    model, new = exact_model(EPGPKernel(HEAT, count)).eval(), torch.rand(3, 2)
    before = model(new).mean
    with pytest.raises(ValueError, match=cause):
        model(torch.tensor([[0.0, -1e4]]))
    assert torch.equal(model(new).mean, before)


@pytest.mark.parametrize(
    "build", [lambda x, y: fit(HEAT, x, y), lambda x, y: FieldGP(x, y, EPGPKernel(HEAT))]
)
def test_bad_data(build):
    x = torch.rand(5, 2)
    for inputs, targets, cause in [
        (x[:0], x[:0, 0], "no data"),
        (x, torch.full((5,), math.nan), "no data"),
        (x, torch.full((5,), math.inf), "infinite"),
        (x, x, "one column per output"),
        (x[:, :1], x[:, 0], "2 columns"),
        (x / 0, x[:, 0], "NaN or infinite"),
        ((x * 1e3 + 1.7e9).float(), x[:, 0], "float64"),
    ]:
        with pytest.raises(ValueError, match=cause):
            build(inputs, targets)


def test_float32_cannot_reach_a_model_of_timestamps():
    x = torch.rand(9, 2) * 100 + torch.tensor([0, 1.7e9])
    model = FieldGP(x, x[:, 0], EPGPKernel(HEAT).initialize_from_data(x, x[:, 0])).eval()
    for function in (model, model.predict, model.covar_module, model.sample_functions()):
        with pytest.raises(ValueError, match="Use float64"):
            function(x.float())
    with pytest.raises(ValueError, match="Use float64"):
        model.float()(x)


@every_kernel
def test_whole_numbers_and_empty_inputs(make):
    torch.set_default_dtype(torch.float32)
    kernel, x = make(), torch.tensor([[0, 1], [2, 0], [1, 1]])
    y, new = truth(x, outputs_of(kernel)), torch.tensor([[1, 0]])
    for each in (kernel, ScaleKernel(kernel)):
        assert torch.equal(each(x).to_dense(), each(x.float()).to_dense())
        close(Exact(x, y, each).eval()(new).mean, Exact(x.float(), y, each).eval()(new.float()).mean, 1e-5)
    assert kernel(x[:0], x).to_dense().shape == (0, 3 * outputs_of(kernel))
    with pytest.raises(ValueError, match="double"):
        kernel(x + 1_700_000_001)


@pytest.mark.parametrize("system", [HEAT, FLOW], ids=["scalar", "vector"])
@pytest.mark.parametrize("case", ["duplicates", "constant", "zero", "single", "integers"])
def test_fit_takes_odd_data(system, case):
    count, x = len(system.fields), torch.rand(1 if case == "single" else 8, 2)
    x = x.repeat(3, 1) if case == "duplicates" else x
    y = truth(x, count)
    if case in ("constant", "zero"):
        y = torch.full_like(y, 3.0 * (case == "constant"))
    if case == "integers":
        x = np.array([[i, j] for i in range(4) for j in range(3)])
        y = x[:, 0] if count == 1 else x[:, ::-1]
    # One point cannot tell the signal from the noise.
    model = fit(system, x, y, progress=False, noise=1e-10 if case == "single" else None)
    assert np.allclose(model(x).mean.detach(), y, atol=1e-2) and model(x).variance.isfinite().all()
    if case == "single":
        model = fit(system, x, y, progress=False)
        noisy = model.likelihood(model(x))
        assert ((noisy.mean - y).abs() <= 3 * noisy.stddev).all() and noisy.stddev.max() < 10
