"""The notebooks run top to bottom, install the package from the right place, and store little."""

import importlib.util
import json
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(path):
    return [cell for cell in json.loads(path.read_text("utf-8"))["cells"] if cell["cell_type"] == "code"]


@pytest.mark.notebooks
@each_notebook
def test_runs_in_quick_mode_without_its_install_cell(path, tmp_path, monkeypatch):
    nbclient = pytest.importorskip("nbclient")
    nbformat = pytest.importorskip("nbformat")
    pytest.importorskip("ipykernel")
    monkeypatch.setenv("EPGP_QUICK", "1")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.remove(next(cell for cell in notebook.cells if cell.cell_type == "code"))
    nbclient.NotebookClient(notebook, timeout=600, resources={"metadata": {"path": str(tmp_path)}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert "nan" not in "".join(output.get("text", "") for output in outputs).replace("%", " ").split()


@each_notebook
def test_stored_outputs_are_complete_small_and_clean(path):
    cells = code_cells(path)
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert path.stat().st_size < 320_000
    for output in (output for cell in cells for output in cell["outputs"]):
        assert output["output_type"] != "error" and output.get("name") != "stderr"


def test_all_seven_share_one_install_cell():
    assert len(NOTEBOOKS) == 7
    assert len({"".join(code_cells(path)[0]["source"]) for path in NOTEBOOKS}) == 1


def test_install_cell_leaves_an_installed_package_alone(monkeypatch):
    commands = []
    monkeypatch.setattr(subprocess, "check_call", commands.append)
    exec("".join(code_cells(NOTEBOOKS[0])[0]["source"]), {})
    assert not commands


def test_only_the_svgp_notebook_looks_for_a_gpu():
    sources = {path.stem: str([cell["source"] for cell in code_cells(path)]) for path in NOTEBOOKS}
    assert [name for name, source in sources.items() if "cuda" in source] == ["5_svgp"]


@pytest.fixture
def install(monkeypatch):
    """Runs the first cell in a folder, as if the package were missing, and gives what pip was asked for."""

    def run(source, folder):
        commands = []
        cell = "".join(code_cells(NOTEBOOKS[0])[0]["source"]).replace('SOURCE = ""', f"SOURCE = {source!r}")
        with monkeypatch.context() as patch:
            patch.chdir(folder)
            patch.setattr(importlib.util, "find_spec", lambda name: None)
            patch.setattr(subprocess, "check_call", commands.append)
            exec(cell, {})
        return commands[0][-2]

    return run


def test_install_cell_takes_the_checkout_a_path_or_a_git_url(install, tmp_path):
    assert install("", ROOT / "notebooks") == str(ROOT)
    assert install(str(ROOT), tmp_path) == str(ROOT)
    assert (
        install(ROOT.as_uri(), tmp_path)
        == install(f"git+{ROOT.as_uri()}", tmp_path)
        == f"git+{ROOT.as_uri()}"
    )


@pytest.mark.parametrize("source", ["", "gpytorch_epgp"])
def test_install_cell_never_asks_for_the_bare_name(install, source, tmp_path):
    with pytest.raises(RuntimeError, match="Set SOURCE"):
        install(source, tmp_path)
