"""All measured sets, each split in several ways, with its field's standard method and a Matérn GP."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from gpytorch_epgp import PDESystem
from gpytorch_epgp.regions import Box, Polygon, Region

from ..baselines import instruments as for_sensors
from ..baselines import standards
from ..baselines.quick_rbf import QuickMatern
from . import instruments, measured
from .problem import Problem

Method = Callable[[], standards.Prediction]
_CRACK_WIDTH = 15  # Half of that of the notch which stands for the crack, in pixels.


@dataclass(frozen=True, eq=False)
class Split:
    """What `fit` gets, what it is asked, and the peers' answers to the same. Complex values count as two."""

    name: str
    system: PDESystem
    x: Any
    y: Tensor
    x_test: Any
    y_test: Tensor
    standard: Method
    matern: Method
    options: dict[str, Any] = field(default_factory=dict)


def _matern(problem: Problem) -> standards.Prediction:
    peer = QuickMatern(problem.x, problem.y)
    mean, variance = peer.predict(problem.x_test)
    return mean.view_as(problem.y_test), (variance + peer.logs[1].exp() * peer.size**2).view_as(
        problem.y_test
    )


def _of_points(
    problem: Problem, standard: Callable[..., Any], region: Region | None = None, **options: Any
) -> Split:
    system = PDESystem(
        problem.equations, problem.coords, problem.fields, problem.params, region=region, **options
    )
    data = (problem.x, problem.y, problem.x_test, problem.y_test)
    return Split(problem.name, system, *data, partial(standard, problem), partial(_matern, problem))


def _of_sensors(survey: instruments.Survey, standard: Callable[..., Any]) -> Split:
    name, system, sensors, y, is_test = survey
    data = (sensors[~is_test], y[~is_test], sensors[is_test], y[is_test])
    return Split(
        name, system, *data, partial(standard, survey), partial(for_sensors.matern_of_sensors, survey)
    )


def _glacier(borehole: int, folder: Path) -> Iterator[Split]:
    """Each inner sensor, and then each pair of neighbours."""
    inner = measured.glacier(folder, borehole=borehole, held_out=[]).x[:, 0].unique()[1:-1].tolist()
    for depths in (*zip(inner), *itertools.pairwise(inner)):
        problem = measured.glacier(folder, borehole=borehole, held_out=depths)
        name = f"borehole {borehole}, without {' and '.join(f'{each:g}' for each in depths)} m"
        yield _of_points(replace(problem, name=name), standards.heat_between_sensors)


def _horn(folder: Path) -> Iterator[Split]:
    for plane, megahertz in ((0, 8200), (3, 8200), (2, 10020), (5, 10020)):
        problem = measured.horn_plane(folder, plane, megahertz)
        split = _of_points(problem, standards.angular_spectrum, Box(z=(0, None)), outgoing="exp(-ikr)")
        yield replace(split, y=torch.view_as_complex(problem.y.contiguous()))


def _magnet(folder: Path) -> Iterator[Split]:
    whole = measured.magnet(folder)
    for fold in range(4):
        test = torch.randperm(len(whole.x), generator=torch.Generator().manual_seed(0)) % 4 == fold
        data = {"x": whole.x[~test], "y": whole.y[~test], "x_test": whole.x[test], "y_test": whole.y[test]}
        yield _of_points(replace(whole, name=f"magnet, fold {fold}", **data), standards.harmonic_polynomial)


def _room(folder: Path) -> Iterator[Split]:
    return (_of_points(measured.room(folder, hertz), standards.sinc_gp) for hertz in (750, 1125, 1500, 1875))


def _walks(folder: Path) -> Iterator[Split]:
    standard = partial(standards.vector_rbf, is_curl_free=True)
    return (_of_points(measured.indoor_walk(folder, walk), standard) for walk in measured.WALKS)


def _flight_lines(folder: Path) -> Iterator[Split]:
    for first in (50, 49, 51, 52):
        problem, lines = measured.flight_lines(folder, (first, first + 4, first + 8))
        yield _of_points(problem, partial(standards.equivalent_sources, lines=lines))


def _soap_film(folder: Path) -> Iterator[Split]:
    standard = partial(standards.vector_rbf, is_curl_free=False)
    return (_of_points(measured.soap_film(folder, frame), standard) for frame in range(1, 5))


def _gravity(folder: Path) -> Iterator[Split]:
    for seed in range(4):
        problem = measured.gravity(folder, seed)
        squares = (problem.x[:, :2] / 20e3).floor().unique(dim=0, return_inverse=True)[1]
        yield _of_points(problem, partial(standards.equivalent_sources, lines=squares, unit=10))


def _gps(folder: Path) -> Iterator[Split]:
    for seed in range(4):
        yield replace(
            _of_points(measured.gps(folder, seed), standards.elastic_spline), options={"outputs": ["u", "v"]}
        )


def _crack(folder: Path) -> Iterator[Split]:
    tip, *others = (*measured.CRACK, (2200, measured.CRACK[-1][1]))
    faces = [[(x, y + side * _CRACK_WIDTH) for x, y in others] for side in (1, -1)]
    for seed in range(4):
        problem = measured.crack(folder, seed)
        low, high = torch.cat([problem.x, problem.x_test]).aminmax(dim=0)
        plate = Box(
            **{name: (a - 30, b + 30) for name, a, b in zip("xy", low.tolist(), high.tolist(), strict=True)}
        )
        yield _of_points(
            problem, standards.williams_series, plate - Polygon([tip, *faces[0], *faces[1][::-1]])
        )


def _meg(folder: Path) -> Iterator[Split]:
    return (_of_sensors(instruments.meg(folder, k), for_sensors.spherical_harmonics) for k in range(4))


def _radar(folder: Path) -> Iterator[Split]:
    return (_of_sensors(instruments.radar(folder, k), for_sensors.optimal_interpolation) for k in range(4))


SETS: dict[str, Callable[[Path], Iterator[Split]]] = {
    "radar": _radar,
    "MEG": _meg,
    "borehole 247": partial(_glacier, 247),
    "borehole 248": partial(_glacier, 248),
    "magnet": _magnet,
    "room": _room,
    "soap film": _soap_film,
    "GPS": _gps,
    "walks": _walks,
    "gravity": _gravity,
    "flight lines": _flight_lines,
    "horn": _horn,
    "crack": _crack,
}


def half_of(name: str, folder: Path, half: str) -> list[Split]:
    """Every other split of a set: the "tuning" half, which may guide `fit`, or the "unseen" one."""
    return list(SETS[name](folder))[half == "unseen" :: 2]
