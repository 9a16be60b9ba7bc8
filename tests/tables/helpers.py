"""Six sensors by twelve times of a smooth solution."""

import numpy as np
import pandas as pd
import torch

from gpytorch_epgp import systems
from gpytorch_epgp.observations.reading import read_data

HEAT, DATED = systems.heat(1, kappa=0.1), systems.heat(1, kappa=0.1, time_unit="day")
XS, TS = np.linspace(0.1, 1.1, 6), np.arange(12) / 8
X, T = np.meshgrid(XS, TS)
U = np.sin(3 * X) * np.exp(-0.9 * T) + 0.01 * np.random.default_rng(0).normal(size=X.shape)
FRAME = pd.DataFrame({"x": X.ravel(), "t": T.ravel(), "u": U.ravel()})


def read(x, y=None, system=HEAT, **by_row):
    return read_data(system, x, y, None, False, may_set_zero=True, **by_row)


def rows_of(given):
    """The measured rows, with their noise and groups, in the order of their places."""
    data = given.measured
    columns = [data.x, data.y]
    if data.noise_scales is not None:
        columns.append(data.noise_scales * given.noise.sqrt())
    if given.groups is not None:
        columns.append(data.x.new_tensor(given.groups)[:, None])
    rows = torch.cat(columns, 1)[~data.y.isnan().all(1)].numpy()
    return rows[np.lexsort(rows[:, : data.x.shape[1]].round(9).T)]


def is_clean(given):
    rows = rows_of(given)
    return rows.shape == FRAME.shape and np.allclose(rows, FRAME, rtol=0, atol=1e-9)
