"""Public measurements, read from CSV files in a folder that the caller names."""

import csv
import math
from collections.abc import Container, Sequence
from datetime import datetime, timezone
from pathlib import Path

import torch
from torch import Tensor

from . import equations
from .problem import Problem, choose_rows

WALKS = ("library", "eight", "mall", "square")
# From its tip, in pixels. It is model-labelled, from the map of displacements.
CRACK = (
    *((1350, 960), (1410, 945), (1500, 955), (1600, 940), (1680, 928)),
    *((1760, 965), (1810, 985), (1850, 1008), (1910, 1012)),
)

_SECONDS_PER_DAY = 86400.0
_GLACIER_START = datetime(2014, 11, 16, tzinfo=timezone.utc).timestamp()
_LIGHT_SPEED_MM_PER_S = 299_792_458e3
_SOUND_SPEED_M_PER_S = 343.0
_ROOM_SAMPLES_PER_S = 11_250


def read_columns(path: Path, names: list[str], **wanted: Container[str]) -> Tensor:
    """The columns `names`, of the rows whose text in each column of `wanted` is one of those given."""
    with path.open(newline="") as file:
        reader = csv.DictReader(file)
        missing = [name for name in [*names, *wanted] if name not in (reader.fieldnames or [])]
        if missing:
            raise ValueError(f"{path} lacks the columns {missing}; it needs {names}.")
        rows = (row for row in reader if all(row[name] in texts for name, texts in wanted.items()))
        return torch.tensor([[float(row[name]) for name in names] for row in rows], dtype=torch.float64)


def quarter(labels: Tensor, seed: int) -> Tensor:
    """Which rows have a random quarter of the `labels` (N, ...)."""
    numbers = labels.unique(dim=0, return_inverse=True)[1]
    count = int(numbers.max()) + 1
    return torch.isin(numbers, choose_rows(count, count // 4, torch.Generator().manual_seed(seed)))


def glacier(
    folder: str | Path,
    *,
    unix_seconds: bool = False,
    millimetres: bool = False,
    borehole: int = 248,
    days: tuple[float, float] = (0, math.inf),
    held_out: Sequence[float] = (1, 2),
) -> Problem:
    """Ice temperature in degrees Celsius in borehole 247 or 248 of Rikha Samba Glacier, Nepal.

    Uses every second of `days`, and depths from 0.5 m; the sensors at `held_out` metres are the test.
    Depth x is in metres and time t in days unless the options say otherwise. ``kappa`` is 0.09 m^2/day, a
    finite difference estimate, converted to the chosen units.

    Data: Tika Ram Gurung (ICIMOD), in glenglat (doi:10.5281/zenodo.11516611), CC-BY-4.0.
    """
    columns = ["borehole", "depth_m", "t_days", "temperature_degC"]
    table = read_columns(Path(folder) / "glacier_temperature_heat.csv", columns)
    number, depth, time, _ = table.T
    is_used = (number == borehole) & (time % 2 == 0) & (time >= days[0]) & (time < days[1]) & (depth >= 0.5)
    _, depth, time, y = table[is_used].T
    test = torch.isin(depth, depth.new_tensor(held_out))
    metre = 1000.0 if millimetres else 1.0
    day, start = (_SECONDS_PER_DAY, _GLACIER_START) if unix_seconds else (1.0, 0.0)
    x = torch.stack([depth * metre, start + time * day], -1)
    params = {"kappa": 0.09 * metre**2 / day}
    return Problem("glacier", ["u_t = kappa*u_xx"], "x t", "u", params, x[~test], y[~test], x[test], y[test])


def horn(folder: str | Path, num_points: int = 600, seed: int = 0) -> Problem:
    """The real part of a horn antenna's near field at 8.2 GHz, in millimetres; the other points are the test.

    Data: Alan Boss, github.com/afnboss/nf-color-maps, MIT licence.
    """
    columns = ["x_mm", "y_mm", "z_inferred_mm", "re_s12_8200MHz"]
    table = read_columns(Path(folder) / "horn_nearfield_helmholtz.csv", columns)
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
    x, y = read_columns(Path(folder) / "mpi_magnet_curl_div_free.csv", columns).split(3, -1)
    test = torch.zeros(len(x), dtype=torch.bool)
    if held_out is not None:
        test[held_out] = True
    system = list(equations.MAGNETOSTATIC)
    return Problem("magnet", system, "x y z", "Bx By Bz", {}, x[~test], y[~test], x[test], y[test])


def indoor_walk(folder: str | Path, walk: str) -> Problem:
    """The magnetic field in microtesla along a walk, in metres.

    At most 400 rows of the first half train. The test is the second half, where it is within 0.5 m of them.

    Data: Kok and Solin (2024), arXiv:2409.01091, MIT licence.
    """
    columns = ["x_m", "y_m", "z_m", "Bx_uT", "By_uT", "Bz_uT"]
    table = read_columns(Path(folder) / "indoor_magnetic_curl_div_free.csv", columns, walk=[walk])
    first, second = table.tensor_split(2)
    first = first[:: math.ceil(len(first) / 400)]
    second = second[torch.cdist(second[:, :3], first[:, :3]).amin(1) < 0.5]
    data = (*first.split(3, -1), *second.split(3, -1))
    return Problem(f"walk, {walk}", list(equations.MAGNETOSTATIC), "x y z", "Bx By Bz", {}, *data)


def flight_lines(folder: str | Path, held_out: Sequence[int]) -> tuple[Problem, Tensor]:
    """The magnetic anomaly in nanotesla on lines 47 to 61 of survey HG64, and each training row's line.

    Contains British Geological Survey materials © UKRI 2021, under the Open Government Licence v3.0.
    """
    path, columns = Path(folder) / "aeromagnetic_laplace.csv", ["east_m", "north_m", "height_m", "anomaly_nT"]
    with path.open(newline="") as file:
        names = {row["line"] for row in csv.DictReader(file)}
    parts = []
    for number in range(47, 62):
        segments = {name for name in names if name.split("-")[:2] == ["FL", str(number)]}
        rows = read_columns(path, columns, survey=["HG64"], line=segments).reshape(-1, 4)
        parts.append(torch.nn.functional.pad(rows[rows[:, 0].abs() < 12e3], (0, 1), value=number))
    table = torch.cat(parts)
    is_test = torch.isin(table[:, 4], torch.tensor(held_out))
    train, test = table[~is_test], table[is_test]
    name, system = f"flight lines, without {', '.join(map(str, held_out))}", [f"{equations.laplacian(3)} = 0"]
    data = (train[:, :3], train[:, 3], test[:, :3], test[:, 3])
    return Problem(name, system, "x y z", "u", {}, *data), train[:, 4]


def soap_film(folder: str | Path, frame: int) -> Problem:
    """Velocities in mm/s at 300 random valid vectors of a frame, in millimetres; the others are the test.

    Data: the pivpy authors (Liberzon, Shnapp and Shig), BSD licence.
    """
    columns = ["frame", "flag", "x_mm", "y_mm", "u_m_s", "v_m_s"]
    table = read_columns(Path(folder) / "soapfilm_piv_div_free.csv", columns)
    table = table[(table[:, 0] == frame) & (table[:, 1] == 1), 2:]
    table = table[choose_rows(len(table), len(table), torch.Generator().manual_seed(frame))]
    x, y = table[:, :2], 1e3 * table[:, 2:]
    data = (x[:300], y[:300], x[300:], y[300:])
    return Problem(f"soap film, frame {frame}", ["u_x + v_y = 0"], "x y", "u v", {}, *data)


def gps(folder: str | Path, seed: int) -> Problem:
    """Ground velocities in mm/yr, in kilometres, as an elastic sheet under free forces f and g.

    A random quarter of the squares of 25 km is the test.

    Data: EarthScope Plate Boundary Observatory, provided by UNAVCO through the GAGE Facility, CC BY 4.0.
    """
    columns = ["east_km", "north_km", "ve_mm_yr", "vn_mm_yr"]
    x, y = read_columns(Path(folder) / "gps_elastic_sheet.csv", columns).split(2, -1)
    test = quarter((x / 25).floor(), seed)
    system = ["u_xx + u_yy/4 + 3*v_xy/4 + f = 0", "v_yy + v_xx/4 + 3*u_xy/4 + g = 0"]
    return Problem(f"GPS, split {seed}", system, "x y", "u v f g", {}, x[~test], y[~test], x[test], y[test])


def gravity(folder: str | Path, seed: int) -> Problem:
    """The Bouguer anomaly of the Bushveld in mGal, over metres. The test is a quarter of the 20 km squares.

    Data: NOAA NCEI, prepared by Fatiando a Terra, public domain.
    """
    table = read_columns(
        Path(folder) / "gravity_laplace.csv", ["east_m", "north_m", "height_m", "bouguer_mGal"]
    )
    x, y, test = table[:, :3], table[:, 3], quarter((table[:, :2] / 20e3).floor(), seed)
    system = [f"{equations.laplacian(3)} = 0"]
    return Problem(f"gravity, split {seed}", system, "x y z", "u", {}, x[~test], y[~test], x[test], y[test])


def horn_plane(folder: str | Path, plane: int, megahertz: int) -> Problem:
    """The horn of `horn`, from one plane to every fourth beyond it. The two fields are the complex parts."""
    columns = [
        "plane",
        "x_mm",
        "y_mm",
        "z_inferred_mm",
        *(f"{part}_s12_{megahertz}MHz" for part in ("re", "im")),
    ]
    table = read_columns(Path(folder) / "horn_nearfield_helmholtz.csv", columns)
    steps = table[:, 0] - plane
    data = (*table[steps == 0, 1:].split(3, -1), *table[(steps > 0) & (steps % 4 == 0), 1:].split(3, -1))
    params = {"k": 2 * math.pi * megahertz * 1e6 / _LIGHT_SPEED_MM_PER_S}
    return Problem(
        f"horn, plane {plane}, {megahertz} MHz", [equations.HELMHOLTZ_3D], "x y z", "u", params, *data
    )


def crack(folder: str | Path, seed: int) -> Problem:
    """Displacements around the `CRACK` in an aluminium plate, in pixels, from 600 random points.

    The test is 2000 others, and a square ahead of the tip. Points within 30 pixels of the crack are left out.

    Data: Koko and Marrow (2025), doi:10.1016/j.softx.2025.102231, MIT licence.
    """
    table = read_columns(Path(folder) / "dic_crack_elasticity.csv", ["x_px", "y_px", "u_px", "v_px"])
    corners, shares = table.new_tensor(CRACK), torch.linspace(0, 1, 30).to(table)[:, None, None]
    table = table[
        torch.cdist(table[:, :2], corners[:-1].lerp(corners[1:], shares).flatten(0, 1)).amin(1) > 30
    ]
    is_ahead = (table[:, :2] - corners[0] + table.new_tensor([150, 0])).abs().amax(1) < 75
    others = table[~is_ahead]
    others = others[choose_rows(len(others), 2600, torch.Generator().manual_seed(seed))]
    data = (*others[:600].split(2, -1), *torch.cat([others[600:], table[is_ahead]]).split(2, -1))
    system = [
        f"{u}_{x}{x} + (1 - nu)/2*{u}_{y}{y} + (1 + nu)/2*{v}_xy = 0" for u, v, x, y in ("uvxy", "vuyx")
    ]
    return Problem(f"crack, split {seed}", system, "x y", "u v", {"nu": 0.321}, *data)


def room_spectrum(folder: str | Path) -> tuple[Tensor, Tensor]:
    """The wavenumbers (B,) and the complex pressures (B, 100) of the room of `room`."""
    responses = read_columns(Path(folder) / "room_rir_wave.csv", [f"p_{30 * k}mm" for k in range(100)])
    hertz = torch.fft.rfftfreq(len(responses), 1 / _ROOM_SAMPLES_PER_S, dtype=torch.float64)
    return 2 * math.pi * hertz / _SOUND_SPEED_M_PER_S, torch.fft.rfft(responses, dim=0)


def room(folder: str | Path, hertz: float) -> Problem:
    """A room's response at one frequency, from every third microphone of a line to the others.

    The two fields are the real and the imaginary part.

    Data: Zea (2019), Journal of Sound and Vibration 459, 114871, GPL version 3.
    """
    wavenumbers, spectrum = room_spectrum(folder)
    number = int((wavenumbers - 2 * math.pi * hertz / _SOUND_SPEED_M_PER_S).abs().argmin())
    k, y = float(wavenumbers[number]), torch.view_as_real(spectrum[number])
    x = torch.nn.functional.pad(0.03 * torch.arange(100, dtype=torch.float64).unsqueeze(-1), (0, 2))
    system = [equations.HELMHOLTZ_3D, equations.HELMHOLTZ_3D.replace("u", "v")]
    used = torch.arange(100) % 3 == 0
    data = (x[used], y[used], x[~used], y[~used])
    return Problem(f"room, {hertz:g} Hz", system, "x y z", "u v", {"k": k}, *data)
