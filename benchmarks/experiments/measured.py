"""The three sets of real measurements."""

from collections.abc import Iterator, Sequence

import torch

from .. import problems
from ..baselines import RBFGP
from ..harness import Settings, Table, fitted, rmse, system_of, text
from ..problems import Problem
from .beyond import calibration_cells, predictive


def measured(settings: Settings) -> Iterator[Table]:
    if settings.skips_measured_sets():
        return
    table = Table(
        "Measured data: error, 95% intervals and mean log density on held-out measurements.",
        [
            "data",
            "error",
            "covered",
            "log density",
            "RBF error",
            "RBF covered",
            "RBF log density",
            "seconds a fit",
            "learned",
        ],
    )

    def compare(
        label: str,
        splits: Sequence[Problem],
        is_relative: bool = False,
        discrepancy: bool = False,
        **starts: float,
    ) -> None:
        ours, theirs, seconds = [], [], 0.0
        for problem in splits:
            options = {"learn": list(starts), "discrepancy": discrepancy}
            model, taken = fitted(problem, system_of(problem, **starts), **options)
            seconds += taken / len(splits)
            ours.append(predictive(model, problem.x_test))
            theirs.append(predictive(RBFGP(problem).train(settings.steps(None)), problem.x_test))
        truth, cells = torch.cat([problem.y_test for problem in splits]), []
        for results in (ours, theirs):
            mean, variance = (torch.cat(parts) for parts in zip(*results, strict=True))
            error = rmse(mean, truth) / (rmse(0 * truth, truth) if is_relative else 1)
            cells += [error, *calibration_cells(mean, variance, truth)]
        learned = [
            f"{name} = {model.params[name]:.4g} ± {text(error)}" for name, error in model.param_errors.items()
        ]
        table.add(label, *cells, seconds, ", ".join(learned))

    folder = settings.data
    glacier = problems.glacier(folder)
    compare("glacier, days and metres (K)", [glacier], kappa=3 * glacier.params["kappa"])
    if not settings.quick:
        glacier = problems.glacier(folder, unix_seconds=True, millimetres=True)
        compare("glacier, Unix seconds and millimetres (K)", [glacier], kappa=3 * glacier.params["kappa"])
        compare(
            "horn, 600 points, 3 seeds (relative)",
            [problems.horn(folder, 600, seed) for seed in range(3)],
            True,
        )
        folds = [problems.magnet(folder, held_out=row) for row in range(36)]
        compare("magnet, leave one out (T)", folds)
        compare("magnet, with discrepancy=True (T)", folds, discrepancy=True)
    yield table
