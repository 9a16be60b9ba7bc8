import numpy as np
import pytest
import torch

from gpytorch_epgp.spectral.roots import polynomial_roots


@pytest.mark.parametrize("size", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("degree", [1, 2, 3, 4, 7])
def test_roots_against_numpy(degree, size):
    coefficients = torch.randn(20, degree + 1, dtype=torch.complex128)
    found = polynomial_roots(coefficients * size ** torch.arange(degree + 1.0)) / size
    expected = torch.from_numpy(np.stack([np.roots(row) for row in coefficients.numpy()]))
    assert (found[:, None] - expected[..., None]).abs().amin(-1).max() < 1e-11


@pytest.mark.parametrize(
    "roots", [[1e-8, 1e8], [1e-9, 1, 1e9], [1e-12j, -1e-12j, 1, 2], [1e-20, 2e-20, 3e-20, 1]]
)
def test_roots_of_very_different_sizes_keep_their_digits(roots):
    expected = torch.tensor(roots, dtype=torch.complex128)
    found = polynomial_roots(torch.tensor(np.poly(roots), dtype=torch.complex128))
    assert (found / expected[:, None] - 1).abs().amin(-1).max() < 1e-11


@pytest.mark.parametrize("degree", [2, 3, 5])
def test_gradients_against_finite_differences(degree):
    def in_order(coefficients):
        roots = polynomial_roots(coefficients)
        return roots[roots.real.argsort()]

    coefficients = torch.randn(degree + 1, dtype=torch.complex128, requires_grad=True)
    assert torch.autograd.gradcheck(in_order, coefficients, check_forward_ad=True)


@pytest.mark.parametrize("roots", [[0, 0], [1, 1], [0, 0, 0], [1, 1, -2], [1, 1, 1], [1j, 1j, -1j, -1j]])
def test_multiple_roots_solve_the_polynomial_with_finite_gradients(roots):
    coefficients = torch.tensor(np.poly(roots), dtype=torch.complex128, requires_grad=True)
    found = polynomial_roots(coefficients)
    assert np.abs(np.polyval(np.poly(roots), found.detach().numpy())).max() < 1e-13
    assert torch.autograd.grad(found.real.square().sum(), coefficients)[0].isfinite().all()
