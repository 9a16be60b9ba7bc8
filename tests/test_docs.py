"""The code in the README, the manual and the docstrings runs, under torch's defaults as users have them.

The worked cases must also print what their pages say, and find their truth within the error bars.
"""

import doctest
import importlib
import pkgutil
import re
import runpy
import shutil
import subprocess
import sys
import textwrap
import types
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import torch
from matplotlib import pyplot

import gpytorch_epgp

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^( *)```python\b[^\n]*\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
OUTPUT = re.compile(r"^```text\n(.*?)^```", re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"(\d+\.?\d*)")
PICTURES = runpy.run_path(str(ROOT / "docs/pictures.py"))
PUBLIC = {name: getattr(gpytorch_epgp, name) for name in gpytorch_epgp.__all__}
RELEASES = ["60f21af", "0f629be"]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [
    gpytorch_epgp,
    *(
        importlib.import_module(m.name)
        for m in pkgutil.walk_packages(gpytorch_epgp.__path__, "gpytorch_epgp.")
    ),
]
DOCTESTS = [test for module in MODULES for test in doctest.DocTestFinder().find(module) if test.examples]


def blocks(page):
    """Each Python block, padded so that tracebacks give the page's line numbers."""
    text = page.read_text(encoding="utf-8")
    return ["\n" * text.count("\n", 0, m.start(2)) + textwrap.dedent(m[2]) for m in BLOCK.finditer(text)]


def run_page(page, monkeypatch):
    # A real module, so that classes defined in a page can be pickled.
    module = types.ModuleType("page")
    monkeypatch.setitem(sys.modules, "page", module)
    for source in blocks(page):
        exec(compile(source, str(page), "exec", dont_inherit=True), vars(module))
    return module


@pytest.fixture(autouse=True)
def as_a_user(seeded_float64, tmp_path, monkeypatch):
    torch.set_default_dtype(torch.float32)
    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")
    yield
    pyplot.close("all")


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page) and page.stem not in PICTURES["CASES"]],
    ids=lambda page: page.name,
)
def test_page(page, monkeypatch):
    run_page(page, monkeypatch)


def git(*arguments):
    """What git prints, or nothing where there is no git or no such history."""
    run = shutil.which("git") and subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True)
    return run.stdout.decode() if run else ""


def released_pages():
    """Those whose code no page of today starts with, since that runs anyway."""
    today = [BLOCK.findall(page.read_text("utf-8")) for page in PAGES]
    names = git("grep", "--name-only", "```python", *RELEASES, "--", "README.md", "docs/*.md").split()
    released = {name: BLOCK.findall(git("show", name)) for name in names}
    return [name for name, code in released.items() if code not in [each[: len(code)] for each in today]]


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive", "ignore::gpytorch_epgp.FitWarning")
@pytest.mark.parametrize("name", released_pages())
def test_page_of_an_earlier_release(name, monkeypatch, tmp_path):
    (page := tmp_path / "page.md").write_text(git("show", name), encoding="utf-8")
    assert blocks(page)
    run_page(page, monkeypatch)


def assert_found(mean, std, truth, within):
    """The error is a small share of the truth's spread, and the error bars hold it without being idle."""
    assert mean.shape == std.shape == truth.shape
    error = abs(mean - truth)
    assert error.mean() < within * truth.std()
    assert np.mean(error < 2 * std) >= 0.85
    assert std.mean() < 10 * error.mean()


def check_temperature(page):
    kappa, error = page.model.params["kappa"], page.model.param_errors["kappa"]
    assert abs(kappa - 6e-7) < 3 * error < 0.05 * 6e-7
    assert_found(page.T, page.T_std, page.true_T, within=0.02)
    assert_found(page.flux, page.flux_std, page.true_flux, within=0.02)


def check_sound(page):
    assert_found(page.p, page.p_std, page.true_p, within=0.12)
    assert_found(page.response, page.response_std, page.true_response, within=0.1)


def check_magnetic(page):
    for z in (100, 300):
        mean, std = page.model.mean_and_std({"x": page.x, "y": page.y, "z": z})
        assert_found(mean, std, page.truth(page.x, page.y, z), within=0.07)


def check_plate(page):
    truth = page.truth(*page.elsewhere.T)
    assert abs(page.solved.mean_and_std(page.elsewhere)[0] - truth).max() < 1e-6
    assert_found(page.T, page.T_std, truth, within=0.01)


def check_wall(page):
    k, error = page.model.params["foam.k"], page.model.param_errors["foam.k"]
    assert abs(k - 0.035) < 3 * error < 0.1 * 0.035
    assert np.mean(abs(page.flux - page.true_flux) < 2 * page.flux_std) >= 0.85
    assert page.flux_std.mean() < 0.1 * page.true_flux.mean()


def check_pumping(page):
    for name, value in {"T": 400, "S": 0.002}.items():
        assert abs(page.found[name] - value) < 3 * page.errors[name] < 0.05 * value
    assert_found(page.s, page.s_std, page.truth(page.across, page.along, 0.3), within=0.02)


def agrees(stated, printed):
    """The same words, and numbers within 5% or a unit of the last digit, since machines round differently."""
    ours, theirs = NUMBER.split(stated), NUMBER.split(printed)
    return ours[::2] == theirs[::2] and all(
        float(b) == pytest.approx(float(a), rel=0.05, abs=1.01 * 0.1 ** len(a.partition(".")[2]))
        for a, b in zip(ours[1::2], theirs[1::2], strict=True)
    )


@pytest.mark.filterwarnings("error::gpytorch_epgp.FitWarning")
@pytest.mark.parametrize("case", PICTURES["CASES"])
def test_worked_case(case, monkeypatch, capsys, tmp_path):
    path = ROOT / "docs" / f"{case}.md"
    globals()[f"check_{case}"](run_page(path, monkeypatch))
    printed = capsys.readouterr().out.splitlines()
    (stated,) = OUTPUT.findall(path.read_text("utf-8"))
    for line in stated.splitlines():
        assert any(agrees(line, each) for each in printed), f"The page no longer prints {line!r}."
    assert_stored(pyplot.gcf(), case, tmp_path)


@pytest.mark.filterwarnings("error::gpytorch_epgp.FitWarning")
def test_first_example(tmp_path):
    names = {}
    exec(PICTURES["blocks"]("index")[0], names)
    x, t = np.random.default_rng(1).uniform(size=(2, 500))
    truth = np.exp(-50 * (x - t) ** 2) - np.exp(-50 * (x + t - 1) ** 2)
    assert_found(*names["model"].mean_and_std({"x": x, "t": t}), truth, within=0.1)
    assert_stored(PICTURES["front"](names), "front", tmp_path)


def assert_stored(figure, name, folder):
    """The stored picture is small and has the figure's shape. Its pixels depend on matplotlib's version."""
    stored, fresh = ROOT / "docs/pictures" / f"{name}.png", folder / "fresh.png"
    PICTURES["save"](figure, fresh)
    assert pyplot.imread(stored).shape == pyplot.imread(fresh).shape
    assert stored.stat().st_size < 60_000


def test_blocks_share_names_and_a_failure_names_its_line(tmp_path, monkeypatch):
    page = tmp_path / "page.md"
    page.write_text("```python\na = 0\n```\n```sh\nls\n```\n- item\n\n  ```python\n  1 / a\n  ```\n")
    with pytest.raises(ZeroDivisionError) as failure:
        run_page(page, monkeypatch)
    assert failure.traceback[-1].lineno + 1 == 10


@pytest.mark.parametrize("test", DOCTESTS, ids=lambda test: test.name)
def test_docstring(test):
    subpackage = sys.modules[".".join(test.globs["__name__"].split(".")[:2])]
    exported = {name: getattr(subpackage, name) for name in getattr(subpackage, "__all__", ())}
    test.globs = {"torch": torch} | PUBLIC | exported | test.globs
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    if runner.run(test, out=report.append).failed:
        pytest.fail("".join(report), pytrace=False)


def test_the_reference_has_every_public_name():
    listed = set(
        re.findall(r"^::: gpytorch_epgp\.(\S+)", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE)
    )
    assert set(PUBLIC) <= listed
