"""The problems on regions are what they say: checked from their text, by finite differences."""

import dataclasses
import itertools
import re
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special

from benchmarks.problems.regions import (
    KINDS,
    NOISES,
    TUNING,
    TUNING_PIECES,
    UNSEEN,
    Units,
    region_problem,
    region_problems,
)
from gpytorch_epgp.regions import Ball, Box, Ellipse, Slit

FAMILIES = TUNING + UNSEEN
OTHER_UNITS = Units(length=37.0, time=0.02, value=1e3, shift=5.0)
FUNCTIONS = {name: getattr(np, name) for name in ("exp", "log", "sqrt", "sin", "cos", "sinh", "cosh")}
FUNCTIONS |= {"atan2": np.arctan2, "besselj": special.jv, "bessely": special.yv, "max": np.maximum, "i": 1j}
FUNCTIONS |= {"erfc": special.erfc, "delta": lambda *_: 0.0, "step": lambda v: np.heaviside(v, 0.5)}
DIVERGENCE = r"div\(([^(]*)grad\((\w+)\)([^)]*)\)"
HAIR = 2e-8  # Of a shape's size: the step beside a surface across which the field is not smooth.
STENCIL = {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}


def derivative(problem, field, axes, x, steps):
    if not axes:
        return problem.truth(x)[field]
    axis = problem.system.coords.index(axes[0])
    moved = np.vstack([x + k * steps * np.eye(len(steps))[axis] for k in STENCIL])
    values = derivative(problem, field, axes[1:], moved, steps).reshape(len(STENCIL), -1)
    return list(STENCIL.values()) @ values / steps[axis]


def true_values(problem, x):
    """The parameters, at each point if a material changes them."""
    coords, values = problem.system.coords, dict(problem.system.params) | problem.true_params
    for material in problem.system.materials:
        depth = material.shape.depth(dict(zip(coords, x.T, strict=True)), dict.fromkeys(coords, 1.0))
        for name in material.changed:
            values[name] = np.where(depth > 0, values[f"{material.name}.{name}"], values[name])
    return values


def residual(problem, equation, x, steps, normals=None):
    """The difference of the two sides at each point, and the size of the terms that make it up."""
    coords, fields = problem.system.coords, problem.truth(x)
    space = [coord for coord in coords if coord != "t"]
    text = re.sub(DIVERGENCE, r"(\1Δ\2\3)", equation)
    text = re.sub(r"Δ(\w+)", lambda m: "(" + " + ".join(f"{m[1]}_{c}{c}" for c in space) + ")", text)
    text = re.sub(r"(\w+)_n\b", lambda m: "(" + " + ".join(f"{m[1]}_{c}*n{c}" for c in space) + ")", text)
    code = compile("({}) - ({})".format(*text.replace("^", "**").split(" = ")), "equation", "eval")
    names = FUNCTIONS | true_values(problem, x) | dict(zip(coords, x.T, strict=True))
    if normals is not None:
        names |= {f"n{coord}": column for coord, column in zip(coords, normals.T, strict=True)}
    unknowns = {name: name.partition("_")[::2] for name in code.co_names if name.split("_")[0] in fields}
    values = {name: derivative(problem, *parts, x, steps) for name, parts in unknowns.items()}
    difference = eval(code, names | values)
    # Where a lone term vanishes, its size elsewhere is the yardstick.
    usual = {
        name: derivative(problem, *parts, problem.x_test[:20], steps) for name, parts in unknowns.items()
    }
    sizes = {name: abs(values[name]) + np.median(abs(usual[name])) for name in unknowns}
    terms = [
        eval(code, names | values | {name: values[name] + sizes[name]}) - difference for name in unknowns
    ]
    return difference, sum(map(abs, terms))


def misfit(*arguments):
    difference, size = residual(*arguments)
    return abs(difference) / size


def surface(shape, coords, x, rng):
    """`x` moved to the shape's boundary in space, with the shape's outward normals and its least width."""
    given, x, normals = shape.to_dict()["arguments"], x.copy(), np.zeros_like(x)
    if isinstance(shape, Ball):
        ways = rng.normal(size=(len(x), len(shape.coords)))
        normals[:, : len(shape.coords)] = ways / np.linalg.norm(ways, axis=1, keepdims=True)
        for axis, coord in enumerate(shape.coords):
            x[:, axis] = given[coord] + given["radius"] * normals[:, axis]
        return x, normals, given["radius"]
    if isinstance(shape, Ellipse):
        angles, radii = rng.uniform(0, 2 * np.pi, len(x)), np.array(given["radii"])
        ways = np.column_stack([np.cos(angles), np.sin(angles)])
        x, normals = [given["x"], given["y"]] + radii * ways, ways / radii
        return x, normals / np.linalg.norm(normals, axis=1, keepdims=True), radii.min()
    if isinstance(shape, Box):
        sides = [(c, sign, end) for c in shape.coords for sign, end in zip((-1, 1), given[c], strict=True)]
        sides = [(coords.index(c), sign, end) for c, sign, end in sides if c != "t" and end is not None]
        sides = [(axis, sign, end) for axis, sign, end in sides if (coords[axis], end) != ("r", 0)]
        for row, (axis, sign, end) in zip(range(len(x)), itertools.cycle(sides)):
            x[row, axis], normals[row, axis] = end, sign
        return x, normals, np.inf
    corners = np.array(given["corners"]) @ [1, 1j]
    edges, chosen = np.roll(corners, -1) - corners, rng.integers(len(corners), size=len(x))
    # The two faces of a straight slit are the edges of a polygon with two corners.
    is_slit = isinstance(shape, Slit)
    turn = 1 if is_slit else np.sign(((corners - corners[0]).conj() * edges).imag.sum())
    margin = 0.05 if is_slit else 0.01
    places = corners[chosen] + rng.uniform(margin, 1 - margin, len(x)) * edges[chosen]
    ways = -1j * turn * edges[chosen] / abs(edges[chosen])
    x[:, :2], normals[:, :2] = (np.column_stack([each.real, each.imag]) for each in (places, ways))
    return x, normals, abs(edges).min()


def boundary(problem):
    """For each shape: the names of its boundary, points on it, the region's normals, and safe steps."""
    system, rng = problem.system, np.random.default_rng(0)
    for number, shape in enumerate(system.region.shapes()):
        if shape.coords:
            x, normals, width = surface(shape, system.coords, problem.x_test[:60], rng)
            kept = system.region.contains(x, system.coords)
            steps = 1e-4 * np.ptp(problem.x_test, axis=0)
            steps = np.where(np.array(system.coords) == "t", steps, np.minimum(steps, 2e-3 * width))
            if isinstance(shape, Slit):  # The stencil must stay on one side.
                steps = np.full(len(steps), HAIR * width)
                x = x + 3 * steps * normals
            names = {"boundary", "holes" if number else "outside", shape.name}
            yield names, x[kept], (-1 if number else 1) * normals[kept], steps


def on_place(problem, place, part):
    """Which of the points of a part of the boundary a condition's place covers."""
    names, x, _, _ = part
    if place.startswith("on "):
        return np.full(len(x), place[3:] in names)
    coord, listed = place[3:].split(" = ")
    if coord not in problem.system.coords:
        return np.full(len(x), False)
    return np.isin(x[:, problem.system.coords.index(coord)], eval(listed))


def stated(system):
    """Without the conditions that the package derives on interfaces."""
    return system.conditions[: system.num_stated]


def check_conditions(problem):
    parts, steps = list(boundary(problem)), 1e-4 * np.ptp(problem.x_test, axis=0)
    covered = [np.zeros(len(x), dtype=bool) for _, x, _, _ in parts]
    for text in dict.fromkeys(condition.text for condition in stated(problem.system)):
        equation, place = re.fullmatch(r"(.+) ((?:at|on) .+)", text).groups()
        misfits = []
        if place.startswith("at ("):
            misfits.extend(misfit(problem, equation, np.array([eval(place.split(" = ")[1])]), steps))
        if place.startswith("at t"):
            start = np.column_stack([problem.x_test[:40, :-1], np.full(40, float(place.split(" = ")[1]))])
            misfits.extend(misfit(problem, equation, start, steps))
        for part, done in zip(parts, covered, strict=True):
            chosen, (_, x, normals, own_steps) = on_place(problem, place, part), part
            done |= chosen
            if chosen.any():
                misfits.extend(misfit(problem, equation, x[chosen], own_steps, normals[chosen]))
        assert np.max(misfits) < 1e-5, text
        assert problem.kind != "zero conditions" or equation.endswith(" = 0")
    assert problem.kind != "conditions alone" or all(done.all() for done in covered)


def check_interfaces(problem):
    """The field and its flux are the same on both sides of each material's border."""
    system, rng = problem.system, np.random.default_rng(0)
    steps = np.full(len(system.coords), HAIR * np.ptp(problem.x_test, axis=0).max())
    for material in system.materials:
        before, field, after = re.search(DIVERGENCE, system.to_dict()["equations"][0]).groups()
        x, normals, _ = surface(material.shape, system.coords, problem.x_test[:40], rng)
        for text in (f"{field} = 0", f"{before}{field}_n{after} = 0"):
            inner, outer = (residual(problem, text, x + k * steps * normals, steps, normals) for k in (-3, 3))
            assert (abs(inner[0] - outer[0]) < 1e-4 * (inner[1] + outer[1])).all(), text


def check_point_source(problem):
    """Summed over a small grid around the source, the differences telescope to the flux that leaves it."""
    (equation,), coords = problem.system.to_dict()["equations"], problem.system.coords
    values, steps = true_values(problem, problem.x_test), 1e-4 * np.ptp(problem.x_test, axis=0)
    names = re.findall(r"[xyz] - (\w+)", re.search(r"delta\((.*?)\)", equation)[1])
    place, size = [values[name] for name in names], len(names)
    cells = np.array(list(itertools.product(np.arange(-5.5, 6), repeat=size)))
    x = np.tile(np.median(problem.x_test, axis=0), (len(cells), 1))
    x[:, :size] = place + cells * steps[:size]
    assert problem.system.region.contains(x, coords).all()
    total = residual(problem, equation, x, steps)[0].sum() * steps[:size].prod()
    sign = -1 if re.search(r"-\s*Q\*delta", equation) else 1
    assert total == pytest.approx(sign * values["Q"], rel=0.01)


def check_start(problem, name, value):
    start, places = problem.system.params[name], " ".join(problem.system.to_dict()["equations"])
    if found := re.search(rf"\b([xyz]) - {name}[,)]", places):
        column = problem.x_test[:, problem.system.coords.index(found[1])]
        assert 0.04 < abs(start - value) / np.ptp(column) < 0.25 and column.min() < start < column.max()
    else:
        assert 1.2 <= max(start / value, value / start) <= 2


def check(problem):
    system, x = problem.system, problem.x_test
    assert system.region.contains(x, system.coords).all()
    assert bool(stated(system)) == (problem.kind != "measured") or problem.kind == "learned"
    truth = np.column_stack([problem.truth(x)[output] for output in problem.outputs]).squeeze()
    assert abs(truth - problem.y_test).max() < 1e-9 * abs(truth).max()
    assert (abs(truth).max(0) < 2000 * np.median(abs(truth), 0)).all()
    assert all(np.isfinite(v).all() for part in boundary(problem) for v in problem.truth(part[1]).values())
    for equation in system.to_dict()["equations"]:
        # Steps that suit fourth derivatives are too long for the few points next to a singularity.
        assert np.quantile(misfit(problem, equation, x[:40], 2e-3 * np.ptp(x, axis=0)), 0.7) < 1e-4
        if "delta" in equation:
            check_point_source(problem)
    check_conditions(problem)
    check_interfaces(problem)
    for name, value in problem.true_params.items():
        check_start(problem, name, value)
    if problem.kind != "conditions alone":
        assert system.region.contains(problem.x, system.coords).all()
        assert 30 <= len(problem.x) <= 120 and problem.y.size <= 300
        exact = np.column_stack([problem.truth(problem.x)[output] for output in problem.outputs]).squeeze()
        noise = ((problem.y - exact) / problem.y_test.std(0)).std()
        assert noise == pytest.approx(problem.noise, rel=0.5, abs=1e-7)


def check_same(problem, restated, units):
    coords = np.array(problem.system.coords)
    moved = restated.x_test / np.where(coords == "t", units.time, units.length) - problem.x_test
    widths, is_radius = np.ptp(problem.x_test, axis=0), coords == "r"
    assert (abs(moved - moved[0]) <= 1e-9 * np.where(is_radius, widths, abs(moved[0]))).all()
    assert np.where(is_radius, abs(moved[0]) < 1e-9 * widths, moved[0] > 0.99 * units.shift * widths).all()
    assert np.allclose(restated.y_test, units.value * problem.y_test, rtol=1e-9, atol=0)
    assert problem.y is None or np.allclose(restated.y, units.value * problem.y, rtol=1e-9, atol=0)
    for name, value in problem.true_params.items():
        start, other, true = (
            problem.system.params[name],
            restated.system.params[name],
            restated.true_params[name],
        )
        is_same_step = (other - true) / (start - value) == pytest.approx(units.length)
        assert is_same_step or other / true == pytest.approx(start / value)


def unparsed_system(equations, coords, fields, params, texts, region, materials):
    """What `check` reads of a system. Parsing the long formulas would double the time of these tests."""
    conditions, stored = [SimpleNamespace(text=text) for text in texts], {"equations": equations}
    own = (materials or {}).items()
    params = params | {f"{shape.name}.{name}": v for shape, values in own for name, v in values.items()}
    pieces = [SimpleNamespace(name=shape.name, shape=shape, changed=list(values)) for shape, values in own]
    return SimpleNamespace(
        coords=coords,
        materials=pieces,
        params=params,
        conditions=conditions,
        num_stated=len(conditions),
        region=region,
        to_dict=stored.copy,
    )


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)
def test_the_truth_meets_its_zero_conditions(family):
    check(region_problem(family, "zero conditions", 0.01, 0))


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)
def test_conditions_alone_hold_and_cover_the_boundary(family, monkeypatch):
    monkeypatch.setattr("benchmarks.problems.regions.problem.PDESystem", unparsed_system)
    check(region_problem(family, "conditions alone", 0.0, 0, OTHER_UNITS))


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)
def test_other_units_state_the_same_problem(family):
    problem, restated = (region_problem(family, "learned", 0.1, 0, units) for units in (Units(), OTHER_UNITS))
    check(restated)
    check_same(problem, restated, OTHER_UNITS)


def test_the_check_notices_a_wrong_parameter():
    with pytest.raises(AssertionError):
        check(dataclasses.replace(region_problem(TUNING[0], "learned", 0.0, 0), true_params={}))


@pytest.mark.parametrize("family", TUNING_PIECES[:2], ids=lambda family: family.__name__)
def test_the_check_notices_a_wrong_material_or_source(family):
    problem = region_problem(family, "measured", 0.0, 0)
    wrong = {name: 1.1 * value for name, value in problem.system.params.items() if name == "Q" or "." in name}
    with pytest.raises(AssertionError):
        (check_point_source if "Q" in wrong else check_interfaces)(
            dataclasses.replace(problem, true_params=wrong)
        )


def test_a_family_gives_twelve_seeded_problems():
    problems = list(region_problems(TUNING[2:3]))
    assert [problem.kind for problem in problems] == [kind for kind in KINDS for _ in NOISES]
    assert len({problem.name for problem in problems}) == 12
    assert len({problem.y_test.sum() for problem in problems}) == 12
    again, other = (region_problem(TUNING[2], "measured", 0.1, seed) for seed in (0, 1))
    assert np.array_equal(problems[2].y, again.y)
    assert not np.array_equal(again.y_test, other.y_test)
