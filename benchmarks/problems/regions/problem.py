"""Turns a family's draw into a problem: what is stated, where it is measured, and with what noise."""

import itertools
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy
from numpy import ndarray
from numpy.random import Generator

from gpytorch_epgp import PDESystem

from .case import ALONE, KINDS, LEARNED, ZERO, Case, Condition, Family, Place
from .geometry import log_uniform
from .points import measurement_points, uniform_points
from .units import Frame, Units, condition_text, draw_frame, names_in

NOISES = (0.0, 0.01, 0.1)
_TEST_POINTS = 400
_MOST_VALUES = 300
_AS_DRAWN = Units()


@dataclass(frozen=True)
class RegionProblem:
    """Run `fit(system, x, y, **options)`, and compare `mean_and_std(x_test, outputs)` with `y_test`.

    Attributes:
        noise: A share of each output's deviation over the test points.
        true_params: The true value of what is to be learned. The system holds a wrong start.
        truth: Every field by name, at any points (N, n).
    """

    name: str
    family: str
    kind: str
    noise: float
    system: PDESystem
    options: dict[str, Any]
    x: ndarray | None
    y: ndarray | None
    outputs: list[str]
    x_test: ndarray
    y_test: ndarray
    true_params: dict[str, float]
    truth: Callable[[ndarray], dict[str, ndarray]]


def region_problem(
    family: Family, kind: str, noise: float, seed: int, units: Units = _AS_DRAWN
) -> RegionProblem:
    """A random problem. Conditions alone have no noise: there, each of `NOISES` selects another draw."""
    if kind not in KINDS:
        raise ValueError(f"kind must be one of {KINDS}, not {kind!r}.")
    label = f"draw {NOISES.index(noise) + 1}" if kind == ALONE else f"{noise:.0%}"
    name = f"{family.__name__}, {kind}, {label}"
    rng = np.random.default_rng([zlib.crc32(name.encode()), seed])
    case = family(rng, kind)
    frame = draw_frame(rng, case, units)

    conditions = _conditions(rng, case, kind)
    used = names_in(*case.equations, *(f"{each.operator} {each.value}" for each in conditions))
    params = {name: frame.number(param) for name, param in case.params.items() if name in used}
    inner = {m.shape.name: {name: frame.number(p) for name, p in m.params.items()} for m in case.materials}
    true_params = {}
    for learned in case.learn.split() if kind == LEARNED else ():
        material, _, own = learned.rpartition(".")
        values = inner[material] if material else params
        true_params[learned] = values[own]
        values[own] = _wrong_start(rng, case, frame, learned, values[own])
    materials = {frame.shape(each.shape): inner[each.shape.name] for each in case.materials if each.params}
    texts = [condition_text(each, case, frame) for each in conditions]
    coords, fields = list(case.bounds), list(case.solution)
    region = frame.region(case)
    system = PDESystem(
        list(case.equations), coords, fields, params, texts, region=region, materials=materials or None
    )

    outputs = list(case.outputs or fields)
    options: dict[str, Any] = {} if kind == ALONE else {"outputs": outputs}
    if true_params:
        options["learn"] = list(true_params)
    if case.window:
        options["domain"] = frame.ranges(case.bounds)

    solution = _solution(case)

    def fields_at(ours: ndarray) -> dict[str, ndarray]:
        return {field: frame.value * each for field, each in zip(fields, solution(ours), strict=True)}

    def outputs_at(ours: ndarray) -> ndarray:
        values = fields_at(ours)
        return np.column_stack([values[output] for output in outputs]) if outputs[1:] else values[outputs[0]]

    tests = uniform_points(rng, case, _TEST_POINTS)
    x, y, y_test = None, None, outputs_at(tests)
    if kind != ALONE:
        count = int(rng.integers(30, min(120, _MOST_VALUES // len(outputs)) + 1))
        points = measurement_points(rng, case, count)
        x, y = frame.points(points), outputs_at(points)
        y = y + noise * y_test.std(0) * _standard_noise(rng, y)
    return RegionProblem(
        name=name,
        family=family.__name__,
        kind=kind,
        noise=0.0 if kind == ALONE else noise,
        system=system,
        options=options,
        x=x,
        y=y,
        outputs=outputs,
        x_test=frame.points(tests),
        y_test=y_test,
        true_params=true_params,
        truth=lambda theirs: fields_at(frame.our_points(theirs)),
    )


def region_problems(
    families: Sequence[Family], seed: int = 0, units: Units = _AS_DRAWN
) -> Iterator[RegionProblem]:
    """Twelve independent problems a family, three of each kind."""
    for family, kind, noise in itertools.product(families, KINDS, NOISES):
        yield region_problem(family, kind, noise, seed, units)


def _conditions(rng: Generator, case: Case, kind: str) -> Sequence[Condition]:
    if kind == ALONE:
        return [*case.stated, *case.others]
    if kind == LEARNED:
        learned = {name.rpartition(".")[2] for name in case.learn.split()}
        is_needed = not learned <= names_in(*case.equations)
        return case.stated if is_needed or rng.random() < 0.5 else []
    return case.stated if kind == ZERO else []


def _wrong_start(rng: Generator, case: Case, frame: Frame, name: str, true: float) -> float:
    """A constant is off by a factor. A place is off by a step, toward the middle so that it stays inside."""
    place = case.params.get(name)
    if isinstance(place, Place):
        step = np.copysign(rng.uniform(0.1, 0.3), np.mean(case.bounds[place.coord]) - place.number)
        return frame.position(place.coord, place.number + step)
    return true * log_uniform(rng, 1.2, 2) ** float(rng.choice([-1, 1]))


def _solution(case: Case) -> Callable[[ndarray], list[ndarray]]:
    """Each field at points (N, n), by the formula of the material that holds them."""
    coords = list(case.bounds)

    def compiled(solution: Mapping[str, sympy.Expr]) -> Callable[..., list[ndarray]]:
        formulas, modules = [solution[field] for field in case.solution], [{"max": np.maximum}, "scipy"]
        return sympy.lambdify(sympy.symbols(coords), formulas, modules, docstring_limit=0)

    outer, pieces = compiled(case.solution), [(m.shape, compiled(m.solution)) for m in case.materials]

    def fields(points: ndarray) -> list[ndarray]:
        found, columns = outer(*points.T), dict(zip(coords, points.T, strict=True))
        for shape, inner in pieces:
            is_inside = shape.depth(columns, dict.fromkeys(coords, 1.0)) >= 0
            found = [np.where(is_inside, *pair) for pair in zip(inner(*points.T), found, strict=True)]
        return found

    return fields


def _standard_noise(rng: Generator, like: ndarray) -> ndarray:
    real, imaginary = rng.normal(size=(2, *like.shape))
    return (real + 1j * imaginary) / np.sqrt(2) if np.iscomplexobj(like) else real
