"""Interval bounds hold every value of a formula."""

import numpy as np
import pytest
import sympy

from gpytorch_epgp.pde.enclosures import enclose
from gpytorch_epgp.pde.formulas import evaluate

X, Y = sympy.symbols("x y", real=True)
STEP = sympy.Function("step")


@pytest.mark.parametrize(
    "formula",
    [
        sympy.exp(-(X**2 + (Y - 0.3) ** 2) / 0.01),
        STEP(0.1 - (X - 0.2) ** 2) * STEP(Y) - 3 * X * Y,
        sympy.tanh(5 * X) / sympy.cosh(X - Y) + sympy.sin(9 * Y),
        X**3 / (1 + Y**2),
    ],
    ids=str,
)
def test_bounds_hold_all_samples_and_are_finite(formula):
    rng = np.random.default_rng(0)
    low, high = np.sort(rng.uniform(-1, 1, (2, 2, 50)), 0)
    least, largest = enclose(formula, {X: (low[0], high[0]), Y: (low[1], high[1])})
    points = rng.uniform(low, high, (200, 2, 50))
    values = evaluate(formula, {X: points[:, 0], Y: points[:, 1]})
    assert (least - 1e-12 <= values).all() and (values <= largest + 1e-12).all()
    assert np.isfinite(largest - least).all()
