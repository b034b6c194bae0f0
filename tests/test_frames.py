import subprocess
import sys
from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import cpbackend as cpb
from cpbackend.inputs.frames import from_frame

DAYS = pd.date_range("2020-01-01", periods=20)
NAMES = ["a", "b", "c"]


@pytest.fixture
def Y(rng):
    return rng.normal(size=(20, 3)) + 9 * (np.arange(20) >= 13)[:, None]


@pytest.fixture
def frame(Y):
    return pd.DataFrame(Y, columns=NAMES)


TIMES = {
    "dates": DAYS,
    "zoned": DAYS.tz_localize("Europe/Zurich"),
    "periods": pd.period_range("2001Q1", periods=20, freq="Q"),
    "durations": pd.to_timedelta(range(20), unit="s"),
    "nanoseconds": pd.to_timedelta(range(20), unit="s").as_unit("ns"),
    "objects": DAYS.date,
    "iso": DAYS.strftime("%Y-%m-%d"),
    "day first": DAYS.strftime("%d/%m/%Y"),
    "categories": pd.Categorical(DAYS.strftime("%b %d, %Y")),
    "words": [f"week {i}" for i in range(20)],
}


@pytest.mark.parametrize("kind", TIMES)
@pytest.mark.parametrize("place", ["index", "first", "last"])
def test_a_pandas_time_labels_the_changes_and_is_no_panel(frame, Y, kind, place):
    times = TIMES[kind]
    if place == "index":
        frame.index = times
    else:
        frame.insert(0 if place == "first" else 3, "when", times)
    np.testing.assert_array_equal(from_frame(frame, "Y").values, Y)
    result = cpb.locate(frame)
    assert result.labels == [times[13]]
    assert list(result.names) == NAMES


@pytest.mark.parametrize("make", [pl.DataFrame, pa.table])
@pytest.mark.parametrize("times", [list(DAYS.date), list(DAYS.strftime("%Y-%m-%d"))])
def test_polars_and_arrow_tables(Y, make, times):
    table = make({"a": Y[:, 0], "when": times, "b": Y[:, 1], "c": Y[:, 2]})
    np.testing.assert_array_equal(from_frame(table, "Y").values, Y)
    assert cpb.locate(table).labels == [times[13]]


def test_series_are_one_dimensional(Y):
    assert cpb.locate(pd.Series(Y[:, 0], index=DAYS)).labels == [DAYS[13]]
    panel = from_frame(pl.Series("time", Y[:, 0]), "Y")
    assert (panel.values.shape, panel.times, panel.names) == ((20,), None, ["time"])


def test_numbers_are_time_only_under_a_name_for_time(frame):
    assert cpb.locate(frame.assign(Year=range(2000, 2020))).labels == [2013]
    monthly = frame.assign(year=2000 + np.arange(20) // 12, month=np.arange(20) % 12 + 1)
    assert cpb.locate(monthly).labels == [np.datetime64("2001-02")]
    assert from_frame(frame.assign(stock=range(2000, 2020)), "Y").values.shape == (20, 4)
    assert from_frame(frame.assign(time=frame.a**2), "Y").values.shape == (20, 4)


def test_a_date_column_outranks_a_leftover_index_and_other_dates_are_dropped(frame, Y):
    frame = frame.assign(fetched=DAYS[0], end=DAYS + pd.Timedelta(days=1), date=DAYS)
    panel = from_frame(frame.set_axis(range(40, 0, -2)), "Y")
    np.testing.assert_array_equal(panel.values, Y)
    np.testing.assert_array_equal(panel.times, DAYS)


def test_nullable_and_exotic_numbers_become_floats():
    expected = [[1, 1, 0.5, 1.5], [np.nan] * 4, [3, 0, 2, 2]]
    cells = {
        "i": [1, None, 3],
        "b": [True, None, False],
        "f": [0.5, None, 2.0],
        "d": [Decimal("1.5"), None, Decimal("2.0")],
    }
    for table in (pd.DataFrame(cells).convert_dtypes(), pd.DataFrame(cells), pl.DataFrame(cells)):
        np.testing.assert_array_equal(from_frame(table, "Y").values, expected)
    nullable = pd.DataFrame({"i": [1, None, 3], "j": [1, 2, 3]}, dtype="Int64")
    np.testing.assert_array_equal(from_frame(nullable, "Y").values, [[1, 1], [np.nan, 2], [3, 3]])


def test_half_floats_and_128_bit_integers_are_read():
    cells = {"i": [3, 1, 4], "j": [1, 5, 9]}
    halves, long = pd.DataFrame(cells, dtype="float16"), pl.DataFrame(cells).cast(pl.Int128)
    for table in (halves, long, long.cast({"j": pl.Float64})):
        np.testing.assert_array_equal(from_frame(table, "Y").values, [[3, 1], [1, 5], [4, 9]])


@pytest.mark.parametrize("dtype", ["bool", "int16", "int64", "float32"])
def test_a_stacked_frame_is_computed_in_the_float_of_its_wide_form(frame, dtype):
    wide = frame.set_axis(DAYS).astype(dtype)
    assert cpb.cusum(wide.stack()).dtype == cpb.cusum(wide).dtype


def test_float32_and_repeated_names_survive(frame):
    panel = from_frame(frame.astype("float32").set_axis(["a", "a", 7], axis=1), "Y")
    assert (panel.values.dtype, panel.names) == (np.float32, ["a", "a", 7])


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda f: f.set_axis(np.roll(DAYS, 3)), "not in time order.*Sort"),
        (lambda f: f.assign(d=np.roll(DAYS.strftime("%d %b %Y"), 3)), "not in time order"),
        (lambda f: f.assign(year=np.arange(20) // 2 + 2000), "repeats the time 2000.*pivot"),
        (lambda f: f.assign(d=DAYS[:10].repeat(2), id=["x", "y"] * 10), "repeats.*pivot"),
        (lambda f: f.set_axis(pd.MultiIndex.from_product([DAYS[:10], ["x", "x"]])), "pivot"),
        (lambda f: f.assign(d=DAYS.where(DAYS[4] != DAYS)), "row 4.*missing"),
        (lambda f: f.assign(d=[*DAYS.strftime("%F")[:19], "soon"]), "row 19 is soon"),
        (lambda f: f.assign(c=f.c.astype(str)), "Column 'c'.*convert"),
        (lambda f: f.assign(state="Ohio"), "Column 'state'.*'Ohio'"),
        (lambda f: f.set_axis(DAYS).T, "Transpose"),
        (lambda f: f.iloc[:0], "empty"),
        (lambda f: pl.from_pandas(f).lazy(), "lazy"),
        (lambda f: pl.Series([date(2020, 1, 1), date(2020, 1, 2)]), "only dates"),
        (lambda f: f.set_axis(DAYS).assign(b=f.b.where(f.index != 2).to_numpy()), "01-03.*'b'"),
    ],
)
def test_a_frame_that_would_be_misread_is_refused(frame, spoil, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cpb.locate(spoil(frame))


def test_xarray_time_is_found_wherever_it_stands(Y):
    array = xr.DataArray(Y, coords={"when": DAYS, "site": NAMES})
    for data in (array, array.T, array.to_dataset("site")):
        result = cpb.locate(data)
        assert (result.labels, list(result.names)) == ([DAYS[13]], NAMES)
    assert cpb.locate(xr.DataArray(Y.T, dims=["site", "time"])).labels == [13]
    assert cpb.locate(xr.DataArray(Y)).labels == [13]


def test_xarray_grids_are_panels_and_leading_dimensions_a_batch(Y):
    grid = xr.DataArray(np.stack([Y, -Y], -1), coords={"time": DAYS, "x": NAMES, "y": [5, 6]})
    panel = from_frame(grid, "Y")
    np.testing.assert_array_equal(panel.values[:, panel.names.index(("b", 6))], -Y[:, 1])
    assert cpb.locate(grid.transpose("y", "time", "x")).changepoints.tolist() == [[13], [13]]


def test_lists_import_no_frame_library():
    code = (
        "import sys, cpbackend; cpbackend.locate([0, 0, 1, 1]);"
        "assert not {'pandas', 'polars', 'narwhals', 'xarray'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_frame_with_its_newest_row_first_gives_its_values_changes_and_a_warning(frame):
    with pytest.warns(UserWarning, match="newest row first"):
        assert cpb.locate(frame.set_axis(DAYS[::-1])).changepoints.tolist() == [13]
