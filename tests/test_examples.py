"""The scripts in examples/, run as a user would. tests/distributed has the one for torchrun."""

import re
import runpy
from pathlib import Path

import torch

from examples import disc

EXAMPLES = Path(__file__).parents[1] / "examples"


def run(name, capsys):
    torch.set_default_dtype(torch.float32)
    runpy.run_path(str(EXAMPLES / name), run_name="__main__")
    return capsys.readouterr().out


def test_quickstart_prints_finite_results(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed = run("quickstart.py", capsys)
    assert re.search(r"\d", printed) and not re.search(r"\b(nan|inf)\b", printed)


def test_disc_matches_the_analytic_solution(capsys):
    assert float(re.search(r"largest error: (\S+)", run("disc.py", capsys))[1]) < 1e-5


def test_the_same_recipe_solves_an_ellipse():
    angles = (torch.arange(24) + 0.5) * 2 * torch.pi / 24
    circle, axes = torch.stack([angles.cos(), angles.sin()], -1), torch.tensor([1.0, 0.5])
    points, normals = circle * axes, torch.nn.functional.normalize(circle / axes)
    x, y = points.unbind(-1)
    slopes = (torch.stack([3 * x**2 - 3 * y**2, -6 * x * y], -1) * normals).sum(-1)
    model = disc.solve(points, normals, x > 0, torch.where(x > 0, slopes, x**3 - 3 * x * y**2))
    assert (model.predict(points / 2).mean - (x**3 - 3 * x * y**2) / 8).abs().max() < 1e-3
