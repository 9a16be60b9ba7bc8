import json
import pickle

import numpy as np
import pytest

from gpytorch_epgp import EquationError, PDESystem
from gpytorch_epgp.regions import Ball, Box, Polygon, Region
from tests.regions.helpers import L_SHAPE, RING, laplace

L_CORNERS = [(-1, -1), (1, -1), (1, 0), (0, 0), (0, 1), (-1, 1)]


def test_a_notch_leaves_no_sliver_and_matches_its_polygon():
    grid = np.stack(np.meshgrid(*[np.linspace(-1.5, 1.5, 13)] * 2), -1)
    x, y = grid[..., 0], grid[..., 1]
    expected = (np.abs(grid) <= 1).all(-1) & ~((x > 0) & (y > 0))
    for region in (L_SHAPE, Polygon(L_CORNERS), Polygon(L_CORNERS[::-1])):
        assert (region.contains(grid, "x y") == expected).all() and not region.is_convex


def test_shapely_agrees_on_a_polygon_with_a_hole():
    shapely = pytest.importorskip("shapely")
    shape = shapely.Polygon(L_CORNERS).difference(shapely.Point(-0.5, -0.5).buffer(0.3, 3))
    points = np.random.default_rng(0).uniform(-1.2, 1.2, (2000, 2))
    assert (Polygon(shape).contains(points) == shapely.contains_xy(shape, *points.T)).all()
    with pytest.raises(ValueError, match="one polygon"):
        Polygon(shapely.Point(0, 0))


def test_unnamed_coordinates_are_unbounded_and_float32_stays_on_the_boundary():
    assert Box().contains([[1e9, -1e9]], "x y").all()
    assert Ball(x=0, y=0, radius=1).contains([[0, 0, 1e9]], "x y z").all()
    assert Box(x=(0, 0.6), t=(0, 1e9)).contains([[np.float32(0.6), 5], [0.601, 5]]).tolist() == [True, False]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Box(x=(1, 0)), "low < high"),
        (lambda: Box(x=3), "pair"),
        (lambda: Box(x=(0, np.nan)), "finite"),
        (lambda: Box(name="boundary"), "other than"),
        (lambda: Ball(x=0, radius=0), "positive radius"),
        (lambda: Polygon([(0, 0), (1, 1)]), "three or more"),
        (lambda: Polygon([(0, 0), (2, 1), (2, 0), (0, 2)]), "cross"),
        (lambda: Region.from_dict({"kind": "Torus"}), "not a stored region"),
        (lambda: laplace(Box(z=(0, 1))), "names z"),
        (lambda: laplace([(0, 1), (0, 1)]), "Box, Ball and Polygon"),
    ],
)
def test_bad_regions(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("u = 0 on pipe", "Its parts are .*rim, core"),
        ("u = 0 at x = 3", "outside the region"),
        ("u^2 = 1 on rim", "nonlinear"),
        ("u*u_n = 1 on rim", "nonlinear"),
        ("u = gamma(x) on rim", "Unknown function"),
        ("u = q on rim", "Unknown name"),
        ("x = 1 on rim", "no field"),
        ("u = abs(x)_n on rim", "cannot be differentiated"),
        ("u = ((((2*x)^60)^60)^60)^60 on rim", "too large"),
        ("u = 0 on rim for u > 0", "coordinates alone"),
        ("u = __import__(x) on rim", "Cannot read"),
    ],
)
def test_bad_conditions(condition, message):
    with pytest.raises(EquationError, match=message):
        laplace(RING, condition)


def test_systems_with_regions_round_trip_and_differ():
    system = laplace(RING - Polygon([(1, 0), (1.5, 0), (1, 0.5)], name="cut"), "u = x*ny on cut, core")
    for clone in (
        PDESystem.from_dict(json.loads(json.dumps(system.to_dict()))),
        pickle.loads(pickle.dumps(system)),
    ):
        assert clone == system and hash(clone) == hash(system)
    assert laplace(RING, "u = 1 on rim") != laplace(RING, "u = 2 on rim") != laplace(L_SHAPE)
    assert "Ball(x=0.0" in repr(system)
