import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from gpytorch_epgp import EPGPKernel, SEPGPKernel, plot, systems


def dots(ax):
    areas = ax.collections[0].get_sizes()
    return np.asarray(ax.collections[0].get_offsets()), areas / areas.sum()


def stems(ax):
    return np.array([segment[1] for segment in ax.collections[0].get_segments()]).T


def test_learned_points_are_stems_at_both_signs():
    kernel = SEPGPKernel(systems.heat(1), 2)
    kernel.frequencies, kernel.variance = torch.tensor([[2.0], [5.0]]), torch.tensor([3.0, 1.0])
    ax = plot.frequencies(kernel)
    assert_allclose(stems(ax), [[-5, -2, 2, 5], [1 / 8, 3 / 8, 3 / 8, 1 / 8]])
    assert ax.get_xlabel() == "angular frequency in x"


def test_learned_points_lie_on_the_dispersion_relation():
    places, _ = dots(plot.frequencies(SEPGPKernel(systems.klein_gordon(1, c=2, m=3), 5)))
    assert len(places) >= 10
    assert_allclose(places[:, 1] ** 2, 4 * places[:, 0] ** 2 + 9)


@pytest.mark.parametrize("count", [None, 200])
def test_gaussian_measure_has_the_kernels_scale(count):
    places, shares = stems(plot.frequencies(EPGPKernel(systems.heat(1), count, scale=3.0)))
    assert_allclose((shares * places**2).sum(), 9, rtol=0.01)


def test_sphere_has_the_wavenumber_as_its_radius():
    places, _ = dots(plot.frequencies(EPGPKernel(systems.helmholtz(2, k=4))))
    assert_allclose(np.hypot(*places.T), 4)


def test_walls_give_a_lattice_with_the_variance_of_the_kernel():
    string = systems.wave(1, conditions=["u_x = 0 at x = 0, 1", "u_t = 0 at t = 0"])
    kernel = EPGPKernel(string, scale=5.0, domain=[(0, 1), (0, 2)])
    places, shares = stems(plot.frequencies(kernel, "x"))
    assert_allclose(places / np.pi, np.round(places / np.pi), atol=1e-9)
    # The constant's share is the variance of the field's average, over the average variance.
    grid = torch.cartesian_prod((torch.arange(20) + 0.5) / 20, (torch.arange(40) + 0.5) / 20)
    covariance = kernel(grid).to_dense().detach()
    assert_allclose(shares[np.abs(places) < 1], covariance.mean() / covariance.diagonal().mean(), rtol=0.03)


def test_bad_input():
    kernel = EPGPKernel(systems.wave(2), 4)
    for subject, coords, message in [
        (kernel, "q", "not a coordinate"),
        (kernel, "x y t", "one or two"),
        (kernel + EPGPKernel(systems.wave(2), 4), None, "several kernels"),
        (EPGPKernel(systems.wave(2), 4, batch_shape=[2]), None, "batch"),
    ]:
        with pytest.raises(ValueError, match=message):
            plot.frequencies(subject, coords)
