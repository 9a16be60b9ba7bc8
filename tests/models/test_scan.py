"""The scan for a parameter's start tries few values in a wide valley, and all of them elsewhere."""

import math

import pytest

from gpytorch_epgp.fitting.parameters import lowest_step


def scanned(loss, steps=28):
    tried = []
    return lowest_step(lambda step: tried.append(step) or loss(step), steps), tried


@pytest.mark.parametrize("steps", [4, 5, 12, 28])
def test_the_floor_of_a_wide_valley_is_found_from_few_values(steps):
    for floor in range(-steps, steps + 1):
        found, tried = scanned(lambda step, floor=floor: 300 * abs(step - floor) / steps, steps)
        assert found == floor
        assert len(tried) == len(set(tried)) <= 13


@pytest.mark.parametrize(
    "plain",
    [
        lambda step: 0.0,
        lambda step: abs(step - 7) / 2,
        lambda step: -90.0 * (step == 14),
        lambda step: 3 * min(abs(step - 14), abs(step + 14)),
        lambda step: math.inf if step < -20 else 0.0,
    ],
    ids=["flat", "shallow valley", "alias", "two valleys", "undefined in part"],
)
def test_a_needle_is_found_wherever_it_is(plain):
    for needle in (-19, -3, 2, 25):
        assert scanned(lambda step, needle=needle: -200 if step == needle else plain(step))[0] == needle


def test_a_gain_of_less_than_a_nat_keeps_the_guess():
    assert scanned(lambda step: step / 30)[0] == 0
