"""Imports point one way."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import gpytorch_epgp

ROOT = Path(gpytorch_epgp.__file__).parent
TORCH, GPYTORCH = {"torch"}, {"gpytorch", "linear_operator"}
ORDER = [
    "tables",
    "algebra",
    "regions",
    "pde",
    "systems",
    "geometry",
    "spectral",
    "linalg",
    "observations",
    "bases",
    "kernels",
    "checks",
    "models",
    "fitting",
    "plot",
    "botorch",
]
ALSO_BANNED = {
    "tables": TORCH | GPYTORCH,
    "algebra": TORCH | GPYTORCH,
    "regions": TORCH | GPYTORCH,
    "pde": TORCH | GPYTORCH,
    "geometry": TORCH | GPYTORCH,
    "spectral": GPYTORCH,
    "linalg": {"algebra", "pde", "systems", "spectral", "sympy"},
}


def imported_by(path):
    """Outside packages, and this package's layers."""
    depth = len(path.relative_to(ROOT).parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level in (0, depth):
            names = [node.module] if node.module else [alias.name for alias in node.names]
            yield from (name.removeprefix("gpytorch_epgp.").split(".")[0] for name in names)


@pytest.mark.parametrize("layer", ORDER)
def test_a_layer_imports_only_those_above_it(layer):
    paths = [*ROOT.glob(f"{layer}/**/*.py"), *ROOT.glob(f"{layer}.py")]
    imported = {name for path in paths for name in imported_by(path)}
    assert imported
    assert not imported & {*ORDER[ORDER.index(layer) + 1 :], *ALSO_BANNED.get(layer, ())}


def test_the_package_imports_without_botorch():
    """No layer imports it either, since the last one shares its name."""
    assert "botorch" not in set(imported_by(ROOT / "__init__.py"))


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions and for type checking count too."""
    graph = {}
    for path in ROOT.rglob("*.py"):
        graph[path] = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
                names = [base.with_suffix(".py"), *(base / f"{alias.name}.py" for alias in node.names)]
                graph[path] |= {name for name in names if name.exists()}
    assert any(graph.values())
    TopologicalSorter(graph).prepare()
