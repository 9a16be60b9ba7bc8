"""Dates and durations as time, and a logger's files as they are usually saved."""

import datetime as dt
import io
import itertools
import pickle
import warnings
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from matplotlib import dates

from gpytorch_epgp import EPGPKernel, LabelWarning, PDESystem, Sensors, fit, load, plot, save, systems
from tests.tables.helpers import DATED, FRAME, HEAT, TS, XS, U, is_clean, read

pytestmark = pytest.mark.filterwarnings("error::gpytorch_epgp.FitWarning")
ELAPSED = pd.to_timedelta(FRAME.t, "D")
NAIVE = pd.Timestamp("2024-03-04") + ELAPSED
ZONED = pd.Timestamp("2024-10-26 20:30", tz="Europe/Berlin") + ELAPSED  # The clocks go back at 3.


@pytest.fixture(scope="module")
def model():
    return fit(DATED, FRAME.assign(t=ZONED))


@pytest.mark.parametrize(
    "table",
    [
        FRAME.assign(t=ELAPSED),
        FRAME.assign(t=NAIVE),
        FRAME.assign(t=ZONED),
        FRAME.assign(t=ZONED.astype(str)),
        FRAME[["x", "u"]].set_axis(pd.DatetimeIndex(ZONED.tolist())),
        FRAME.to_dict("list") | {"t": [each.to_pydatetime() for each in ZONED]},
        pl.DataFrame(
            {"x": FRAME.x.tolist(), "Time": [each.to_pydatetime() for each in ZONED], "u": U.ravel()}
        ),
        xr.DataArray(U, {"time": pd.DatetimeIndex(ZONED[::6], name="time"), "x": XS}, ("time", "x")),
        xr.DataArray(U, {"time": NAIVE[::6].to_numpy(), "x": XS}, ("time", "x")),
        pd.DataFrame(U, pd.DatetimeIndex(NAIVE[::6].tolist()), XS),
        pd.concat(
            [FRAME[:1].assign(t=NAIVE[0] - pd.Timedelta("3h"), u=np.nan), FRAME.assign(t=NAIVE)],
            ignore_index=True,
        ),
    ],
)
def test_zero_is_the_first_measured_date(table):
    assert is_clean(read(table, system=DATED))


def test_the_model_keeps_its_zero(model, tmp_path):
    save(model, tmp_path / "dated.pt")
    assert "1 day, and zero is 2024-10-26 20:30:00+02:00" in str(model.summary())
    expected = fit(HEAT, FRAME).mean_and_std([[0.5, 7 / 24]])
    second = dt.datetime(2024, 10, 27, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Berlin"))
    for own in (model, load(tmp_path / "dated.pt"), pickle.loads(pickle.dumps(model))):
        for time in (second, "2024-10-27T01:30Z", dt.timedelta(hours=7), 7 / 24):
            assert np.allclose(own.mean_and_std({"x": 0.5, "t": time}), expected)
    assert np.allclose(model.mean_and_std([[0.5, second]]), expected)
    assert model.sample_functions(2)({"x": 0.5, "t": second}).shape == (2, 1)
    assert model.integral("u inside for 0.2 < x < 1", second) == pytest.approx(
        model.integral("u at t = 7/24 for 0.2 < x < 1")
    )
    spans = ("2024-10-26 20:30+02:00 < t < 2024-10-27T01:30Z", "0 < t < 7/24")
    assert np.allclose(*(model.integral(f"u at x = 0.5 for {span}") for span in spans))
    exposure = Sensors.mean_along({"x": 0.5, "t": ZONED[0]}, [0.5, second])
    assert np.allclose(
        model.mean_and_std(exposure), model.mean_and_std(Sensors.mean_along([0.5, 0], [0.5, 7 / 24]))
    )
    with pytest.raises(ValueError, match="no time zone"):
        model.mean_and_std({"x": 0.5, "t": "2024-10-27"})


def test_a_kernel_an_update_and_a_stated_zero():
    table, kernel = FRAME.assign(t=NAIVE), EPGPKernel(DATED)
    model = fit(kernel, table[:60]).update(table[60:])
    assert np.allclose(model.train_inputs[0], FRAME[["x", "t"]]) and kernel.system.time_axis.zero is None
    earlier = systems.heat(1, time_unit="h", time_zero=dt.date(2024, 3, 3))
    assert np.allclose(read(table, system=earlier).measured.x[:, 1], 24 + 24 * FRAME.t)
    assert PDESystem.from_dict(earlier.to_dict()) == earlier != DATED


def test_plots_show_dates(model):
    ax = plot.mean(model, at={"x": 0.5}, limits={"t": (ZONED[0], ZONED[71])})
    assert ax.lines[0].get_xdata()[[0, -1]] == pytest.approx(dates.date2num([ZONED[0], ZONED[71]]), abs=1e-9)
    assert plot.mean(model, at={"t": ZONED[6]}).get_title() == "u at t = 2024-10-26 23:30:00+02:00"
    for figure in (ax.figure, plot.uncertainty(model).figure, plot.diagnostics(model)):
        figure.canvas.draw()
    assert "Oct" in " ".join(label.get_text() for label in ax.get_xticklabels())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: read(FRAME.assign(t=ZONED)), "time_unit="),
        (lambda: read(FRAME.assign(t=NAIVE.astype(str))), "time_unit="),
        (lambda: read(FRAME.assign(t=[*NAIVE[:9], *ZONED[9:]]), system=DATED), "with and without a zone"),
        (lambda: EPGPKernel(DATED)(FRAME.assign(t=NAIVE)), "time_zero="),
        (lambda: systems.heat(1, time_unit="s", conditions="u = 0 at t = 2024-10-26"), "holds a date"),
        (lambda: read(FRAME.assign(t=NAIVE)[:0], system=DATED), "no data"),
        (lambda: read(pd.DataFrame({"t": TS, "0.3 m": TS, "60 cm": TS})), "several units"),
        (lambda: systems.heat(1, time_unit="month"), "one of"),
        (lambda: systems.heat(1, time_zero="2024-01-01"), "needs time_unit"),
        (lambda: systems.laplace(2, time_unit="s"), "called t or time"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("start", ["2024-03-30 22:30", "2024-10-26 22:30"])
def test_a_local_clock_that_changes_warns(start):
    times = pd.date_range(start, periods=12, freq="h", tz="Europe/Berlin").tz_localize(None)
    with pytest.warns(LabelWarning, match="clocks change"):
        read({"t": times, "x": 0.5}, TS, DATED)


def test_hours_in_a_column_of_their_own_warn():
    with pytest.warns(LabelWarning, match="'Hour' is not used"):
        read(FRAME[["x", "u"]].assign(date=NAIVE.dt.floor("D"), Hour=NAIVE.dt.hour), system=DATED)


def logger_files():
    """The bytes of each way to save the table, by its settings."""
    headers = (["x", "t", "u"], ["X (m)", "Time", "U (°C)"])
    spellings = (
        "%Y-%m-%d %H:%M:%S",
        "%Y/%m/%d %H:%M",
        "%d.%m.%Y %H:%M",
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M %p",
        "%Y%m%d%H%M",
    )
    ways = itertools.product(
        ("utf-8", "utf-8-sig", "cp1252", "utf-16"),
        ",;\t",
        ".,",
        headers,
        spellings,
        ("", "title", "empty", "units"),
    )
    for encoding, separator, decimal, header, spelling, extra in ways:
        table = FRAME.assign(t=NAIVE.dt.strftime(spelling))
        rows = [
            [f"{x:.12f}".replace(".", decimal), t, f"{u:.12f}".replace(".", decimal)]
            for x, t, u in table.values
        ]
        rows = [
            header,
            *[["m", "", "K"]] * (extra == "units"),
            *rows[:30],
            *[["", "", ""]] * (extra == "empty"),
            *rows[30:],
        ]
        lines = ["Logger 7 in the well"] * (extra == "title") + [separator.join(row) for row in rows]
        yield (
            "\r\n".join(lines).encode(encoding),
            {"encoding": encoding, "separator": separator, "decimal": decimal},
        )


def frames_of(data, settings):
    """What pandas and Polars make of a file: with defaults, with dates parsed, and with its own settings."""
    own = {"encoding": settings["encoding"], "sep": settings["separator"]}
    yield lambda: pd.read_csv(io.BytesIO(data))
    yield lambda: pd.read_csv(io.BytesIO(data), encoding="latin-1", parse_dates=[1])
    yield lambda: pd.read_csv(io.BytesIO(data), **own)
    yield lambda: pd.read_csv(io.BytesIO(data), **own, decimal=settings["decimal"], parse_dates=[1])
    yield lambda: pl.read_csv(data, encoding="utf8-lossy")
    yield lambda: pl.read_csv(
        data, separator=own["sep"], decimal_comma=settings["decimal"] == ",", try_parse_dates=True
    )


CAUSES = "separator|title row|encoding|decimal comma|is text|no date of|like dates|month swapped"


def test_a_loggers_file_is_read_cleanly_or_its_fault_is_named():
    files, outcomes = list(logger_files()), []
    for number in np.random.default_rng(0).permutation(len(files))[:200]:
        for load_frame in frames_of(*files[number]):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                try:
                    frame = load_frame()
                except (ValueError, IndexError, pl.exceptions.PolarsError):
                    continue  # The library itself has refused it.
            try:
                assert is_clean(read(frame, system=DATED)), frame
                outcomes.append("clean")
            except (ValueError, TypeError, LabelWarning) as error:
                assert pd.Series([str(error)]).str.contains(CAUSES)[0], f"{error}\n{frame}"
                outcomes.append("named")
    assert min(outcomes.count("clean"), outcomes.count("named")) > 100
