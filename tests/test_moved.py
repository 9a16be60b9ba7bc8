"""The import paths of earlier releases."""

import importlib

import pytest

from gpytorch_epgp import fit
from gpytorch_epgp.bases.families import Family
from gpytorch_epgp.checks.report import Report
from gpytorch_epgp.fitting.batch import BatchModel
from gpytorch_epgp.geometry import Layout
from gpytorch_epgp.observations.columns import Columns
from gpytorch_epgp.observations.reading_errors import ReadingErrors
from gpytorch_epgp.pde.walls import WallsAndPeriods


@pytest.mark.parametrize(
    ("path", "today"),
    [
        ("kernels.families.Family", Family),
        ("kernels.inputs.Columns", Columns),
        ("kernels.readings.ReadingErrors", ReadingErrors),
        ("boundary.layout.Layout", Layout),
        ("models.fit", fit),
        ("models.api.fit", fit),
        ("models.batch.BatchModel", BatchModel),
        ("models.checks.report.Report", Report),
        ("pde.walls.Boundary", WallsAndPeriods),
    ],
)
def test_an_old_path_gives_todays_object(path, today):
    module, _, name = path.rpartition(".")
    assert getattr(importlib.import_module(f"gpytorch_epgp.{module}"), name) is today
