"""The names under which earlier releases kept what has moved since. Programs and pickles still use them."""

from __future__ import annotations

import importlib
import sys
from types import ModuleType

# Each old module, and those that hold its names now. Packages come before their modules.
_MODULES = {
    "boundary": ["geometry"],
    **{
        f"boundary.{name}": [f"geometry.{name}"]
        for name in ("corners", "layout", "mesh", "patches", "sampling", "window")
    },
    **{
        f"kernels.{name}": [f"bases.{name}"]
        for name in ("constants", "families", "feature_map", "poles", "sampler")
    },
    "kernels.data_scales": ["bases.scales", "observations.profile", "observations.noise"],
    "kernels.description": ["models.description"],
    "kernels.inputs": ["observations.columns", "observations.measurements", "kernels.options"],
    "kernels.readings": ["observations.reading_errors"],
    "kernels.tables": ["observations.tables", "observations.arrays"],
    "models.api": ["fitting.api"],
    "models.batch": ["fitting.batch"],
    "models.data": ["observations.reading", "observations.noise"],
    "models.checks": ["checks"],
    **{f"models.checks.{name}": [f"checks.{name}"] for name in ("extrapolation", "report")},
    **dict.fromkeys(("checks.categories", "models.checks.categories"), ["categories"]),
}
# Each old name in a module that remains, and its name now.
_NAMES = {
    "algebra.groebner.Basis": "algebra.groebner.GroebnerBasis",
    "models.UndeterminedParameterWarning": "categories.UndeterminedParameterWarning",
    "models.fit": "fitting.fit",
    "models.fit_batch": "fitting.fit_batch",
    "pde.walls.Boundary": "pde.walls.WallsAndPeriods",
    "spectral.features.Layout": "spectral.features.ModeLayout",
    "spectral.quadrics.Quadric": "spectral.quadrics.RadialForm",
    "spectral.sheet.Term": "spectral.sheet.SheetTerm",
}


def keep_old_names() -> None:
    """Make them importable."""
    for old, homes in _MODULES.items():
        module = sys.modules[f"{__package__}.{old}"] = ModuleType(f"{__package__}.{old}")
        for home in homes:
            names = vars(_module(home))
            vars(module).update({name: names[name] for name in names if not name.startswith("__")})
        _place(old, module)
    for old, new in _NAMES.items():
        home, _, name = new.rpartition(".")
        _place(old, getattr(_module(home), name))


def _module(path: str) -> ModuleType:
    return importlib.import_module(f"{__package__}.{path}".rstrip("."))


def _place(path: str, value: object) -> None:
    parent, _, name = path.rpartition(".")
    setattr(_module(parent), name, value)
