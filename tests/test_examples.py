"""The scripts in examples/, run as a user would. tests/distributed has the one for torchrun."""

import re
import runpy
from pathlib import Path

import torch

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


def test_next_sensors_beat_random_ones(capsys, botorch):
    torch.set_default_dtype(torch.float32)
    runpy.run_path(str(EXAMPLES / "next_sensors.py"))["main"](random_draws=3)
    printed = capsys.readouterr().out
    placed, random = (float(re.search(rf"{way}: (\S+)", printed)[1]) for way in ("BoTorch", "random"))
    assert placed < 0.8 * random
