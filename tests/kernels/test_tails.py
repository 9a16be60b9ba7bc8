"""The learned fall-off of an EPGP measure."""

import math

import torch

from gpytorch_epgp import EPGPKernel, systems


def test_tails_start_gaussian():
    x = torch.rand(6, 2)
    learned, plain = (EPGPKernel(systems.heat(1), 64, learn_tails=choice) for choice in (True, False))
    assert torch.allclose(learned(x).to_dense(), plain(x).to_dense(), atol=1e-13)
    assert not EPGPKernel(systems.heat(1), learn_tails=True).has_closed_form


def test_the_power_one_half_gives_the_matern_like_transform():
    """The density exp(-a sqrt(1 + w^2)) has the transform a K_1(s) / (s K_1(a)), with s^2 = a^2 + x^2."""
    a, x = 5.0, torch.linspace(0, 6, 13)
    kernel = EPGPKernel(systems.free(1), 2000, learn_tails=True)
    kernel.raw_tails.data[:] = torch.tensor([math.log(a), math.log(0.5)])
    s, bessel = (a**2 + x**2).sqrt(), torch.special.modified_bessel_k1
    assert torch.allclose(kernel(x, x[:1]).to_dense()[:, 0], a * bessel(s) / (s * bessel(s[0])), atol=1e-5)


def test_batches_have_their_own_tails():
    kernel, x = (
        EPGPKernel(systems.wave(2), 16, learn_tails=True, shift=True, batch_shape=[2]),
        torch.rand(5, 3),
    )
    kernel.raw_tails.data.normal_()
    assert torch.allclose(kernel(x).to_dense()[1], kernel[1](x).to_dense())
