"""Regions and conditions: the peers' problems, finite elements, and fields around their sources."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from gpytorch_epgp import FieldGP, FitWarning, fit

from ..harness import Settings, Table, timed
from ..problems.peers import PEERS, Posed

_POINTS = 1000


class Outcome(NamedTuple):
    error: float
    covered: float
    seconds: float
    warned: list[str]


def shown_points(posed: Posed) -> np.ndarray:
    system = posed.system
    box = np.array(posed.shown or [system.region.bounds()[name] for name in system.coords]).T
    points = np.random.default_rng(0).uniform(*box, (10 * _POINTS, box.shape[1]))
    return points[system.region.contains(points, system.coords)][:_POINTS]


def judged(model: FieldGP, posed: Posed) -> tuple[float, float]:
    """The relative error, and the share of the truth inside the 95% interval."""
    if isinstance(posed.truth, dict):
        truth = np.array(list(posed.truth.values()))
        mean, std = (
            np.array([each[name] for name in posed.truth]) for each in (model.params, model.param_errors)
        )
        return float(np.abs(mean / truth - 1).max()), float(
            np.mean(np.abs(mean - truth) <= 1.96 * std + 1e-14)
        )
    x = shown_points(posed)
    with torch.no_grad():
        posterior, truth = model.predict(x, posed.output), posed.truth(*x.T)
    truth = np.stack([truth.real, truth.imag], -1) if np.iscomplexobj(truth) else truth
    slack = posed.accuracy * np.abs(truth).max()
    gaps = np.abs(posterior.mean.numpy() - truth)
    return float(np.linalg.norm(gaps) / np.linalg.norm(truth)), float(
        np.mean(gaps <= 1.96 * posterior.stddev.numpy() + slack)
    )


def solved(posed: Posed) -> Outcome:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        model, seconds = timed(lambda: fit(posed.system, *posed.data, progress=False, **posed.options))
        figures = judged(model, posed)
    names = (each.category.__name__ for each in caught if issubclass(each.category, FitWarning))
    return Outcome(*figures, seconds, list(dict.fromkeys(names)))


def peers(settings: Settings) -> Iterator[Table]:
    table = Table(
        "The peers' problems: relative error, share of the truth in the 95% interval, seconds, and warnings.",
        ["problem", "error", "covered", "seconds", "published", "warnings"],
    )
    for name in settings.some(list(PEERS)):
        posed = PEERS[name]()
        found = solved(posed)
        table.add(name, *found[:3], posed.published or "", ", ".join(found.warned).replace("Warning", ""))
    yield table
