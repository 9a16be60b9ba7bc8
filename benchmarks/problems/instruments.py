"""Public measurements of instruments that read more than one field at one point."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpytorch_epgp import PDESystem, Sensors, systems
from gpytorch_epgp.regions import Ball, Box

from .measured import quarter, read_columns

HEAD_CENTRE, _HEAD_RADIUS = (0.0015, 0.0182, -0.0101), 0.08
_BASELINE = 0.0168  # Between the two loops of a planar gradiometer, in metres.
MEG_RESPONSES = [f"{side}_{sense}_90ms" for sense in ("auditory", "visual") for side in ("left", "right")]
RADAR_HOURS = (0, 6, 12, 18)


class Survey(NamedTuple):
    """All the readings of some sensors, of which those with `is_test` are held out."""

    name: str
    system: PDESystem
    sensors: Sensors
    y: Tensor
    is_test: np.ndarray


def meg(folder: str | Path, split: int) -> Survey:
    """A brain's magnetic field: 102 magnetometers in fT, and 204 gradiometers in fT/m.

    Each split is another response. All three sensors of a random quarter of the sites are the test.

    Data: MNE-Python and the MGH/HMS/MIT Martinos Center, BSD-3-Clause.
    """
    response = MEG_RESPONSES[split % len(MEG_RESPONSES)]
    names = ["x_m", "y_m", "z_m", "nx", "ny", "nz", "ax", "ay", "az", "site", f"{response}_fT_or_fT_per_m"]
    coils, pairs = (
        read_columns(Path(folder) / "meg_curl_div_free.csv", names, kind=[k]) for k in ("mag", "grad")
    )
    middles, normals, steps = pairs[:, :3], pairs[:, 3:6], _BASELINE / 2 * pairs[:, 6:9]
    sensors = Sensors(coils[:, :3], coils[:, 3:6], kinds="magnetometer")
    sensors += Sensors.difference(middles + steps, middles - steps, normals / _BASELINE, kinds="gradiometer")
    head = Ball(radius=_HEAD_RADIUS, **dict(zip("xyz", HEAD_CENTRE, strict=True)))
    sites, y = torch.cat([coils, pairs])[:, -2:].T
    return Survey(
        f"MEG, {response}",
        systems.magnetostatic(3, region=Box() - head),
        sensors,
        y,
        quarter(sites, split).numpy(),
    )


def radar(folder: str | Path, split: int) -> Survey:
    """The sea's surface current in cm/s along one radar's lines of sight, in kilometres.

    Each split is another hour. A random quarter of the squares of 12 km is the test.

    Data: the hfradarpy authors, MIT.
    """
    hour, names = (
        RADAR_HOURS[split % len(RADAR_HOURS)],
        ["east_km", "north_km", "bearing_deg", "outward_cm_s"],
    )
    table = read_columns(Path(folder) / "radar_div_free.csv", names, hour_utc=[str(hour)])
    x, bearings, y = table[:, :2], table[:, 2].deg2rad(), table[:, 3]
    sensors = Sensors(x, torch.stack([bearings.sin(), bearings.cos()], 1))
    return Survey(
        f"radar, {hour} h", systems.divergence_free(2), sensors, y, quarter((x / 12).floor(), split).numpy()
    )
