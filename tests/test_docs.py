"""The code in the README, the manual and the docstrings runs, under torch's defaults as users have them."""

import doctest
import importlib
import pkgutil
import re
import sys
import textwrap
import types
from pathlib import Path

import matplotlib
import pytest
import torch
from matplotlib import pyplot

import gpytorch_epgp

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^( *)```python\b[^\n]*\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
PUBLIC = {name: getattr(gpytorch_epgp, name) for name in gpytorch_epgp.__all__}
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


@pytest.fixture(autouse=True)
def as_a_user(seeded_float64, tmp_path, monkeypatch):
    torch.set_default_dtype(torch.float32)
    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")
    yield
    pyplot.close("all")


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_page(page, monkeypatch):
    run_page(page, monkeypatch)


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
