"""NGSolve's baseline solves the problems that it is timed on, and is skipped where it is absent."""

import sys
from functools import partial

import numpy as np
import pytest

from benchmarks.experiments import regions
from benchmarks.harness import Settings
from benchmarks.problems import series


@pytest.fixture
def fem():
    pytest.importorskip("ngsolve")
    return pytest.importorskip("benchmarks.baselines.elements")


X, Y = np.array([[-0.8, -0.4, 0.5, 0.1], [0.6, -0.3, -0.7, -0.45]])


def test_the_plate_follows_kirsch(fem):
    moved = partial(series.kirsch, lam=1, mu=0.5, radius=0.3)
    field = fem.high_order_plate((-1, 1, -1, 1), (0, 0, 0.3), (1, 0.5), moved, fem.Resolution(8, 1))
    assert np.allclose(field(X, Y) @ [1, 1j], moved(X + 1j * Y, X - 1j * Y), rtol=0, atol=2e-5)


def test_both_libraries_agree_on_the_l_shape(fem):
    reference = fem.dirichlet(fem.graded_l_shape(3), lambda x, y: 0, lambda x, y: 1, order=4)
    field = fem.high_order_l_shape(fem.Resolution(8, 0.5, layers=4))
    assert np.allclose(field(X, Y), reference(X, Y), rtol=0, atol=2e-5)


def test_both_libraries_agree_around_a_hole(fem):
    box, discs = (-1, 1, -1, 1), [(0.1, 0.2, 0.3)]
    reference = fem.dirichlet(fem.holed_plate(box, discs, 0.2, 1), lambda *x: fem.on_box(x, box), order=4)
    field = fem.high_order_holes(box, discs, fem.Resolution(8, 0.5))
    assert np.allclose(field(X, Y), reference(X, Y), rtol=0, atol=2e-5)


def test_the_experiment_is_skipped_without_ngsolve(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ngsolve", None)
    assert list(regions.elements(Settings(quick=True, data=None))) == []
    assert "skipped" in capsys.readouterr().out
