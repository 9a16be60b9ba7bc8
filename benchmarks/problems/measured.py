"""Public measurements, read from CSV files in a folder that the caller names."""

import csv
import math
from datetime import datetime, timezone
from pathlib import Path

import torch
from torch import Tensor

from . import equations
from .problem import Problem, choose_rows

_SECONDS_PER_DAY = 86400.0
_GLACIER_START = datetime(2014, 11, 16, tzinfo=timezone.utc).timestamp()
_LIGHT_SPEED_MM_PER_S = 299_792_458e3


def _read_columns(path: Path, names: list[str]) -> Tensor:
    with path.open(newline="") as file:
        reader = csv.DictReader(file)
        missing = [name for name in names if name not in (reader.fieldnames or [])]
        if missing:
            raise ValueError(f"{path} lacks the columns {missing}; it needs {names}.")
        return torch.tensor([[float(row[name]) for name in names] for row in reader], dtype=torch.float64)


def glacier(folder: str | Path, *, unix_seconds: bool = False, millimetres: bool = False) -> Problem:
    """Ice temperature in degrees Celsius in borehole 248 of Rikha Samba Glacier, Nepal.

    Uses every second day and depths from 0.5 m; the sensors at 1 m and 2 m are the test set. Depth x is
    in metres and time t in days unless the options say otherwise. ``kappa`` is 0.09 m^2/day, a finite
    difference estimate, converted to the chosen units.

    Data: Tika Ram Gurung (ICIMOD), in glenglat (doi:10.5281/zenodo.11516611), CC-BY-4.0.
    """
    columns = ["borehole", "depth_m", "t_days", "temperature_degC"]
    table = _read_columns(Path(folder) / "glacier_temperature_heat.csv", columns)
    borehole, depth, days, _ = table.T
    _, depth, days, y = table[(borehole == 248) & (days % 2 == 0) & (depth >= 0.5)].T
    test = (depth == 1) | (depth == 2)
    metre = 1000.0 if millimetres else 1.0
    day, start = (_SECONDS_PER_DAY, _GLACIER_START) if unix_seconds else (1.0, 0.0)
    x = torch.stack([depth * metre, start + days * day], -1)
    params = {"kappa": 0.09 * metre**2 / day}
    return Problem("glacier", ["u_t = kappa*u_xx"], "x t", "u", params, x[~test], y[~test], x[test], y[test])


def horn(folder: str | Path, num_points: int = 600, seed: int = 0) -> Problem:
    """The real part of a horn antenna's near field at 8.2 GHz, in millimetres; the other points are the test.

    Data: Alan Boss, github.com/afnboss/nf-color-maps, MIT licence.
    """
    columns = ["x_mm", "y_mm", "z_inferred_mm", "re_s12_8200MHz"]
    table = _read_columns(Path(folder) / "horn_nearfield_helmholtz.csv", columns)
    x, y = table[:, :3], table[:, 3]
    rows = choose_rows(len(x), num_points, torch.Generator().manual_seed(seed))
    test = ~torch.isin(torch.arange(len(x)), rows)
    params = {"k": 2 * math.pi * 8.2e9 / _LIGHT_SPEED_MM_PER_S}
    return Problem("horn", [equations.HELMHOLTZ_3D], "x y z", "u", params, x[rows], y[rows], x[test], y[test])


def magnet(folder: str | Path, *, held_out: int | None = None) -> Problem:
    """The static field in tesla of a magnetic particle imaging scanner, at 36 points in metres.

    Row ``held_out`` is the test set, for leave-one-out errors. Without it the test set is empty.

    Data: Boberg, Knopp and Möddel (2025), doi:10.1017/S0956792524000883, MIT licence.
    """
    columns = ["x_m", "y_m", "z_m", "Bx_T", "By_T", "Bz_T"]
    x, y = _read_columns(Path(folder) / "mpi_magnet_curl_div_free.csv", columns).split(3, -1)
    test = torch.zeros(len(x), dtype=torch.bool)
    if held_out is not None:
        test[held_out] = True
    system = ["Bz_y = By_z", "Bx_z = Bz_x", "By_x = Bx_y", "Bx_x + By_y + Bz_z = 0"]
    return Problem("magnet", system, "x y z", "Bx By Bz", {}, x[~test], y[~test], x[test], y[test])
