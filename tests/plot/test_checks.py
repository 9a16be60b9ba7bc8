import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from gpytorch_epgp import EPGPKernel, FieldGP, OutlierWarning, fit, plot, systems


def test_the_picture_places_the_errors_and_rings_an_outlier():
    x = torch.rand(40, 2)
    y = x[:, 0].sin() * (-x[:, 1]).exp() + 0.01 * torch.randn(40)
    y[5] += 2
    with pytest.warns(OutlierWarning):
        model = fit(systems.heat(1), x, y, robust=False)
    left, right, *_ = plot.diagnostics(model, "t x").axes
    dots, rings = right.collections
    assert_allclose(left.lines[0].get_xdata().astype(float), y)
    assert_allclose(dots.get_offsets(), x.flip(1))
    assert_allclose(rings.get_offsets(), x[5:6].flip(1))
    assert np.argmax(dots.get_array()) == 5
    with pytest.warns(OutlierWarning):
        without = fit(systems.heat(1), x, y)
    assert_allclose(plot.diagnostics(without, "t x").axes[1].lines[0].get_xydata(), x[5:6].flip(1))


def test_a_model_without_checks_is_refused():
    with pytest.raises(ValueError, match="no checks"):
        plot.diagnostics(FieldGP(torch.rand(9, 2), torch.rand(9), EPGPKernel(systems.heat(1))))
