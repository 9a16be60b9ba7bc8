"""What cannot be meant, or may be meant in two ways, gets an error with the remedy."""

import pickle

import pytest

from gpytorch_epgp import EPGPKernel, EquationError, PDESystem
from gpytorch_epgp.regions import Ball, Box, Region, Slit

FOAM = {Box(x=(1, 2), name="foam"): {"k": 0.1}}


def test_an_ambiguous_equation_shows_both_forms():
    with pytest.raises(EquationError, match=r"\(k\*T_x\)_x.*/k = T_xx"):
        PDESystem("T_t = k*T_xx", "x t", "T", {"k": 1}, materials=FOAM)


@pytest.mark.parametrize(
    ("equation", "joined"), [("T_t = (k*T_x)_x", "jump(k*T_n) = 0"), ("T_t/k = T_xx", "jump(T_n) = 0")]
)
def test_the_equation_says_what_is_continuous(equation, joined):
    system = PDESystem(equation, "x t", "T", {"k": 1}, materials=FOAM)
    assert [each.text for each in system.conditions] == ["jump(T) = 0 on foam", f"{joined} on foam"]
    assert system.params == {"k": 1, "foam.k": 0.1}
    assert PDESystem.from_dict(system.to_dict()) == system


@pytest.mark.parametrize(
    ("materials", "message"),
    [
        ({Box(x=(1, 2)): {"c": 2}}, "no real parameter"),
        ({Box(x=(1, 2)): {"k": 0}}, "vanishes"),
        ({Box(t=(1, 2)): {"k": 2}}, "must be a shape in x"),
        ({"foam": {"k": 2}}, "must map shapes"),
    ],
)
def test_bad_materials(materials, message):
    with pytest.raises(EquationError, match=message):
        PDESystem("T_t = (k*T_x)_x", "x t", "T", {"k": 1}, materials=materials)


@pytest.mark.parametrize("source", ["x*delta(x, y)", "delta(x - y)", "delta(x)*step(y)", "step(x)"])
def test_what_is_no_point_source(source):
    with pytest.raises(EquationError, match=r"delta\(x - a, y - b\)"):
        PDESystem(f"Δu = {source}", "x y", "u")


def test_a_kernel_alone_holds_no_materials():
    with pytest.raises(ValueError, match="as_prior"):
        EPGPKernel(PDESystem("T_t = (k*T_x)_x", "x t", "T", {"k": 1}, materials=FOAM))


def test_a_slit_that_turns_back():
    with pytest.raises(ValueError, match="turns back"):
        Slit([(0, 0), (2, 0), (1, 0.1)])


def test_hundreds_of_holes_do_not_nest():
    region = Box(x=(0, 2000), y=(-1, 1))
    for k in range(2000):
        region -= Ball(x=k + 0.5, y=0, radius=0.2)
    for twin in (Region.from_dict(region.to_dict()), pickle.loads(pickle.dumps(region))):
        assert twin == region
        assert twin.contains([[1999.5, 0], [1999, 0]]).tolist() == [False, True]
