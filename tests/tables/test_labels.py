"""Labels travel with the data: indices, dimensions, and names as people type them."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

from gpytorch_epgp import LabelWarning, PDESystem, fit, systems
from gpytorch_epgp.regions import Box
from tests.tables.helpers import FRAME, HEAT, TS, XS, U, is_clean, read, rows_of

pytestmark = pytest.mark.filterwarnings("error::gpytorch_epgp.FitWarning")
RECORD = xr.DataArray(U, {"t": TS, "x": XS}, ("t", "x"), name="u")
GRID, WIDE = {"t": TS[:, None], "x": XS}, RECORD.to_pandas()
SORTED = FRAME.sort_values(["t", "x"], ascending=[True, False])
FLOW = systems.divergence_free(2)


@pytest.fixture(scope="module")
def model():
    return fit(HEAT, FRAME.rename(columns={"x": "x (m)", "t": "Time"}).assign(site="well"))


@pytest.mark.parametrize(
    "data",
    [
        (SORTED[["x", "t"]], FRAME),
        (SORTED[["x", "t"]], FRAME.set_index(["t", "x"]).u),
        (SORTED[["x", "t"]], RECORD),
        (GRID, RECORD.T),
        (GRID, RECORD.T.drop_vars(["x", "t"])),
        (GRID, RECORD[::-1]),
        (GRID, WIDE.T),
        ({"t": RECORD.t, "x": RECORD.x}, RECORD.T.rename("kelvin")),
        (RECORD.to_dataset().assign(x_bnds=(("x", "nv"), np.zeros((6, 2)))),),
        (RECORD.rename("kelvin").rename(t="Time"),),
        (RECORD.to_dataframe(),),
        (RECORD.to_series(),),
        (FRAME.set_index("t"),),
        (WIDE,),
        (WIDE.T,),
        (WIDE.rename_axis(index=None),),
        (pl.DataFrame({"t": TS} | {f"x = {x} m": u for x, u in zip(XS, U.T, strict=True)}),),
        (FRAME.reindex(np.insert(FRAME.index, [6, 6, 30], [-1, -2, -3])),),
        (FRAME.set_axis(["x_m", " t", "U [K]"], axis=1).iloc[:, ::-1],),
        (FRAME.set_axis(["X", "t [s]", "u_degC"], axis=1).assign(u_x=0, u_std=1),),
        (xr.DataArray(FRAME[["t", "x"]]), FRAME.u),
    ],
)
def test_every_form_is_the_same_data(data):
    assert is_clean(read(*data))


def test_different_indices_go_by_position_and_warn():
    with pytest.warns(LabelWarning, match=r"y.loc\[x.index\].*y.to_numpy"):
        given = read(SORTED[["x", "t"]], FRAME.u)
    assert np.array_equal(given.measured.values, FRAME.u)
    with pytest.warns(LabelWarning, match="groups have different"):
        read(FRAME, groups=SORTED.x)
    with pytest.warns(LabelWarning, match="its own x, t"):
        read(1000 * SORTED[["x", "t"]], FRAME)
    read(1000 * FRAME[["x", "t"]], FRAME)


def test_the_summary_shows_how_columns_were_read(model):
    summary = " ".join(model.summary().sections["Data"])
    assert "'x (m)' as x, 'Time' as t" in summary and "Not used: ['site']" in summary


@pytest.mark.parametrize(
    "point",
    [
        {"T": 0.8, "X": 0.2},
        {" t": 0.8, "x_m": 0.2},
        pd.Series({"u": 7, "t": 0.8, "x": 0.2}),
        {"a": 0.2, "t": 0.8},
    ],
)
def test_one_point_by_name(model, point):
    assert np.array_equal(model.mean_and_std(point), model.mean_and_std([[0.2, 0.8]]))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (({"Time": TS, "depth": TS}, TS), r"\['Time', 'depth'\].*\['x', 't'\]"),
        (
            (FRAME.rename(columns={"t": "time"}).assign(T=1),),
            r"not clear which column is t.*'time', 'u', 'T'\], and the system has",
        ),
        ((FRAME.rename(columns={"x": "depth"}),), r"\['depth', 't', 'u'\].*\['x', 't'\].*\['u'\]"),
        ((pd.DataFrame(U, pd.Index(TS, name="t")),), r"\[0, 1, 2, 3, 4, 5, 't'\]"),
        ((pl.DataFrame(FRAME.to_dict("list")).lazy(),), "collect"),
    ],
)
def test_refusals_list_both_sides(data, message):
    with pytest.raises((ValueError, TypeError), match=message):
        read(*data)


def test_no_field_is_dropped_in_silence():
    table = FRAME.rename(columns={"t": "y"})
    assert np.array_equal(read(table.assign(V=table.x), system=FLOW).measured.y[:, 1], table.x)
    with pytest.warns(LabelWarning, match=r"no column for v, and \['vv'\]"):
        read(table.assign(vv=table.x), system=FLOW)
    with pytest.warns(LabelWarning, match="different units"):
        read(table.rename(columns={"x": "x (m)", "y": "y (mm)"}), system=FLOW)


def test_a_field_and_time_that_differ_only_in_case():
    system = PDESystem("T_t = T_xx", "x t")
    assert is_clean(read(FRAME.set_axis(["X", "t (s)", "T (K)"], axis=1).iloc[:, ::-1], system=system))
    assert is_clean(read(FRAME.set_axis(["x", "Time", "T"], axis=1).iloc[:, ::-1], system=system))


def test_noise_by_name_by_sensor_and_by_dimension():
    by_output = fit(
        HEAT, FRAME, FRAME[["u"]], outputs=["u", "u_x"], noise_std=pd.Series({"u_x": 1, "u": 0.01})
    )
    assert by_output.noise.sqrt().tolist() == pytest.approx([0.01, 1])
    expected = FRAME.assign(noise=FRAME.x, groups=np.tile(np.arange(6), 12))
    for noise in (XS, XS[None], RECORD.x[::-1], (0 * RECORD + RECORD.x).T, pd.Series(XS, WIDE.columns)[::-1]):
        for x, y in ((GRID, U), (RECORD, None), (WIDE, None)):
            assert np.allclose(rows_of(read(x, y, noise_std=noise, groups=np.arange(6))), expected)
    assert np.allclose(rows_of(read(expected, noise_std="noise", groups="groups")), expected)
    with pytest.raises(ValueError, match="several axes"):
        read(RECORD[:6], groups=np.arange(6))


def test_empty_rows_need_no_group_and_no_noise():
    table = FRAME.assign(noise=0.01, sensor=FRAME.x)
    gappy = table.reindex(np.insert(FRAME.index, 6, -1))
    models = [fit(HEAT, each, noise_std="noise", groups="sensor") for each in (table, gappy)]
    assert np.allclose(*(each.mean_and_std(FRAME) for each in models))


def test_a_region_reads_tables_by_name():
    region = Box(x=(0, 0.6), t=(0, 9))
    assert np.array_equal(region.contains(FRAME[["t", "u", "x"]]), FRAME.x < 0.6)
    assert np.array_equal(region.contains(RECORD).ravel(), FRAME.x < 0.6)


def test_a_quantity_does_not_lose_its_unit_in_silence(model):
    class Quantity:
        magnitude, units = 0.2, "millimeter"

    with pytest.warns(LabelWarning, match="millimeter"):
        model.mean_and_std({"x": Quantity(), "t": 0.8})


def permuted_input(rng, whole):
    """Some labelled form of a `Dataset`, with the rows, columns and dimensions of each argument permuted."""

    def array(names):
        own = whole[[str(name) for name in rng.permutation(names)]]
        own = own.isel({dim: rng.permutation(size) for dim, size in own.sizes.items() if rng.random() < 0.5})
        return own.transpose(*rng.permutation(list(own.sizes)))

    def frame(names, coordinates):
        own = whole.to_dataframe().reset_index()[rng.permutation([*names, *coordinates])]
        own = own.sample(frac=1, random_state=rng) if rng.random() < 0.7 else own
        return own.set_index(coordinates) if names and coordinates and rng.random() < 0.5 else own

    def labelled(names, is_single):
        own = [array(names), frame(names, ["x", "y"]), frame(names, [])][rng.integers(2 + is_frame)]
        return (
            (own[names[0]] if "x" not in getattr(own, "columns", ()) else own.set_index(["x", "y"])[names[0]])
            if is_single
            else own
        )

    is_frame = rng.random() < 0.5
    grids = [array(["u"]), {"y": rng.permutation(whole.y)[:, None], "x": rng.permutation(whole.x)}]
    x = frame([], ["x", "y"]) if is_frame else grids[rng.integers(2)]
    return x, labelled(["u", "v"], False), labelled(["noise"], True), labelled(["sensor"], True)


def test_permuted_rows_columns_and_dimensions_give_the_same_data_or_a_warning():
    rng, dims = np.random.default_rng(0), ("x", "y")
    variables = {name: (dims, rng.uniform(1, 2, (5, 5))) for name in ("u", "v", "noise", "sensor")}
    whole = xr.Dataset(variables, {"x": np.arange(5.0), "y": np.arange(5.0)})
    expected, silent = rows_of(read(whole, system=FLOW, noise_std="noise", groups="sensor")), 0
    assert np.allclose(
        expected, whole.to_dataframe().reset_index().sort_values(["y", "x"]).iloc[:, [0, 1, 2, 3, 4, 4, 5]]
    )
    for _ in range(150):
        x, y, noise, groups = permuted_input(rng, whole)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            is_same = np.allclose(rows_of(read(x, y, FLOW, noise_std=noise, groups=groups)), expected)
        assert is_same != any(each.category is LabelWarning for each in caught)
        silent += is_same
    assert 90 < silent < 150


def test_permuted_input_gives_the_same_model(model):
    permuted = fit(HEAT, SORTED[["t", "x"]], RECORD.T[::-1])
    assert np.allclose(permuted.mean_and_std(FRAME), model.mean_and_std(FRAME), rtol=0, atol=1e-6)
