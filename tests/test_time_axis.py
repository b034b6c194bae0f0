"""One panel in every form gives one answer, or a refusal whose hint leads to it."""

import io
import re
from itertools import permutations

import h5py
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import cpbackend as cpb
from cpbackend.backend import gathered
from cpbackend.cli import main
from cpbackend.inputs.by_series import unbatched
from cpbackend.inputs.gate import as_panel

N, CHANGE = 24, 15
DAYS = pd.date_range("2021-03-01", periods=N)
TIMES = {
    "date": DAYS,
    "when": DAYS.strftime("%d %b %Y"),
    "quarter": pd.period_range("2001Q1", periods=N, freq="Q"),
    "year": np.arange(1990, 1990 + N),
    "t": np.arange(N),
    "time": np.arange(N) / 4,
    "wave": np.arange(1, N + 1),
}


@pytest.fixture
def Y(rng):
    return rng.normal(size=(N, 6)) + 9 * (np.arange(N) >= CHANGE)[:, None]


def read(Y):
    return gathered(as_panel(Y, needs="columns").values)


def hints(Y, name="Y"):
    """What each call in the refusal of ``Y`` gives, typed as it is printed."""
    with pytest.raises(ValueError, match=r"as in|pivot it with") as refusal:
        cpb.locate(Y) if name == "Y" else cpb.stream(Y)
    calls = re.findall(rf"(?:cpbackend|{name})\.\w+\([^)]*\)", str(refusal.value))
    return [eval(call, {"cpbackend": cpb, name: Y}) for call in calls]


def long_frame(Y, time="t", key="id", units=None):
    index = pd.MultiIndex.from_product(
        [units or range(101, 101 + Y.shape[1]), TIMES[time]], names=[key, time]
    )
    return pd.DataFrame({"sales": Y.T.ravel()}, index=index)


@pytest.mark.parametrize("time", TIMES)
@pytest.mark.parametrize("seed", range(4))
def test_no_form_of_a_panel_is_misread(time, seed, tmp_path):
    rng = np.random.default_rng([seed, list(TIMES).index(time)])
    Y = rng.normal(size=(N, 6)).round(3) + 9 * (np.arange(N) >= CHANGE)[:, None]
    key = str(rng.choice(["id", "firm", "site"]))
    units = [list("abcdef"), list(range(1, 7)), list(range(5001, 5007))][rng.integers(3)]
    stacked = long_frame(Y, time, key, units)
    wide = pd.DataFrame(Y, pd.Index(TIMES[time], name=time), list("abcdef"))
    long = stacked.reset_index()
    by_time = stacked.swaplevel().iloc[np.arange(Y.size).reshape(6, N).T.ravel()]
    square = xr.DataArray(Y, coords={time: np.asarray(TIMES[time]), key: units})
    cube = xr.DataArray(Y.reshape(N, 2, 3), {time: square[time]}, (time, "y", "x"))
    forms = [Y, wide, long, by_time.reset_index(), long[["sales", time, key]], long.set_index(time)]
    forms += [stacked, stacked.sales, by_time, stacked.rename_axis([None, None])]
    forms += [square, square.T, *(cube.transpose(*dims) for dims in permutations(cube.dims))]
    readers = [lambda form=form: unbatched(form) for form in forms]
    readers += [lambda x=x: cpb.stream(x) for x in (square, square.T)]
    readers += [lambda x=x: cpb.read_panel(x) for x in (long, wide, by_time)]
    readers += [lambda x=x: cpb.read_panel(io.StringIO(x.to_csv())) for x in (wide, stacked)]
    refused = 0
    for reader in readers:
        try:
            data = reader()
            values = read(data)
        except ValueError:
            refused += 1
            continue
        assert sorted(values.T.round(9).tolist()) == sorted(Y.T.round(9).tolist())
        assert cpb.locate(data).changepoints == [CHANGE]
    assert refused <= (13 if time == "wave" else 5)  # the long frames, and what has no names


def test_a_frame_indexed_by_firm_and_year_is_a_panel_of_firms(Y, rng):
    frame = long_frame(Y, "year", "firm", list("fedcba"))
    result = cpb.locate(frame)
    assert (result.labels, list(result.names)) == ([2005], list("fedcba"))
    shuffled = as_panel(frame.assign(cost=-frame.sales).sample(frac=1, random_state=rng))
    np.testing.assert_array_equal(
        shuffled.values[:, shuffled.names.places(("e", "cost"))[0]], -Y[:, 1]
    )
    with pytest.raises(ValueError, match=r"missing.*row 3 \(1993\) of panel 'f'"):
        cpb.locate(frame.drop(("f", 1993)))


def test_levels_that_together_tell_the_time_or_a_place_stay_rows(Y):
    months = pd.MultiIndex.from_product([[2001, 2002], range(1, 13)], names=["year", "month"])
    genome = pd.MultiIndex.from_arrays([np.repeat(["chr1", "chr2"], 12), 7 * np.arange(N)])
    for index in (months, genome):
        assert cpb.locate(pd.DataFrame(Y, index)).labels == [index[CHANGE]]
    quarters = pd.MultiIndex.from_product([list("abcdef"), range(2001, 2007), range(1, 5)])
    frame = pd.Series(Y.T.ravel(), quarters.set_names(["firm", "year", "quarter"]))
    np.testing.assert_array_equal(read(frame), Y)
    assert cpb.locate(frame).labels == ["2004Q4"]


def test_an_unnamed_level_that_could_be_months_is_refused_with_both_readings(Y):
    frame = pd.DataFrame(Y, pd.MultiIndex.from_product([[2001, 2002], range(1, 13)]))
    assert [read(form).shape for form in hints(frame)] == [(24, 6), (2, 72)]
    quarters = pd.MultiIndex.from_product(
        [list("abcdef"), range(2001, 2007), ["Q1", "Q2", "Q3", "Q4"]]
    )
    np.testing.assert_array_equal(read(hints(pd.Series(Y.T.ravel(), quarters))[0]), Y)


def test_the_hint_for_a_date_beside_an_hour_keeps_one_series(Y):
    frame = pd.DataFrame(
        {"date": DAYS[:2].repeat(24), "hour": [*range(24)] * 2, "y": Y[:8].ravel()}
    )
    np.testing.assert_array_equal(hints(frame)[0].values, frame[["y"]])


@pytest.mark.parametrize("time", TIMES)
@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas])
def test_a_long_frame_is_refused_with_the_call_that_reads_it(Y, time, library):
    frame = long_frame(Y, time).reset_index()
    (panel,) = hints(library(frame.astype({time: str}) if time == "quarter" else frame))
    np.testing.assert_array_equal(panel.values, Y)
    assert panel.names == list(map(str, range(101, 107)))


def test_long_frames_with_two_keys_many_columns_or_no_names(Y):
    frame = long_frame(Y).reset_index()
    keyed = frame.assign(id=frame.id % 2, item=frame.id % 3)[["item", "id", "t", "sales"]]
    broad = frame.assign(**{f"x{k}": frame.sales * k for k in range(2, 20)})
    np.testing.assert_array_equal(hints(keyed)[0].values, Y)
    np.testing.assert_array_equal(hints(broad)[0].values[:, ::19], Y)
    np.testing.assert_array_equal(hints(long_frame(Y).rename_axis([None, None]))[0].values, Y)


def test_whole_degrees_named_t_and_a_dummy_named_step_are_series(Y, rng):
    frame = pd.DataFrame({"p": Y[:, 0], "t": rng.integers(-1, 2, N).cumsum(), "rh": Y[:, 1]})
    assert read(frame.assign(step=np.arange(N) // CHANGE)).shape == (N, 4)


def test_read_panel_takes_a_frame_and_the_options_of_a_file(Y):
    frame = long_frame(Y, "date").reset_index().assign(cost=1.5, note="x")[::-1]
    frame["date"] = frame.date.dt.tz_localize("Europe/Zurich")
    panel = cpb.read_panel(frame, time="date", panel="id", value="sales", end="2021-03-20")
    np.testing.assert_array_equal(panel.values, Y[:20, ::-1])
    np.testing.assert_array_equal(panel.times, DAYS[:20])


@pytest.mark.parametrize(
    "make",
    [
        pd.DataFrame,
        pl.DataFrame,
        lambda cells: pd.DataFrame(cells).convert_dtypes().shift(),
        lambda cells: xr.Dataset({key: ("time", x) for key, x in cells.items()}),
        lambda cells: cpb.read_panel(pd.DataFrame(cells)),
    ],
)
def test_large_integers_beside_floats_are_not_rounded_in_silence(Y, make):
    with pytest.raises(ValueError, match="would lose its signal"):
        cpb.locate(make({"a": Y[:, 0], "count": 2**60 + 8 * (np.arange(N) >= CHANGE)}))


def test_time_is_time_in_xarray(Y):
    leads, opened = pd.to_timedelta(range(6), unit="h"), DAYS[:6]
    arrays = [
        xr.DataArray(Y.T, coords={"step": leads, "time": DAYS}),
        xr.DataArray(Y.T, {"step": leads}, ("step", "time")),
        xr.DataArray(Y.T, {"time": ("obs", DAYS)}, ("node", "obs")),
        xr.DataArray(Y.T, {"acquired": ("scene", DAYS)}, ("node", "scene")),
        xr.DataArray(Y.T, {"opened": ("node", opened)}, ("node", "time")),
        xr.DataArray(Y.reshape(N, 2, 3), dims=("t", "y", "x")),
        xr.DataArray(
            Y[None].T, {"time": DAYS[:1], "step": DAYS - DAYS[0]}, ("n", "step", "time")
        ).transpose("step", ...),
    ]
    for array in arrays:
        np.testing.assert_array_equal(read(array), Y)
    for dated in (arrays[2], arrays[2].to_dataset(name="flow").reset_coords()):
        assert cpb.locate(dated).labels == [DAYS[CHANGE]]


def test_dimensions_that_leave_doubt_are_refused_with_a_call_that_works(Y):
    for array in (
        xr.DataArray(Y.reshape(N, 2, 3), dims=("frame", "y", "x")),
        xr.DataArray(Y.T, dims=("site", "obs")),
        xr.DataArray(Y, coords={"issued": DAYS, "valid": DAYS[:6]}),
    ):
        np.testing.assert_array_equal(read(*hints(array)), Y)
    (named,) = hints(xr.DataArray(Y.T, dims=("site", "obs")), "source")
    np.testing.assert_array_equal(read(cpb.stream(named)), Y)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("time", ["time", "when"])
def test_a_stream_finds_the_time_of_an_array_and_of_its_store(Y, tmp_path, version, time, capsys):
    array = xr.DataArray(Y.T, coords={"node": range(10, 16), time: DAYS}, name="flow")
    array.to_zarr(path := tmp_path / "flow.zarr", zarr_format=version, consolidated=False)
    for source in (array, path):
        np.testing.assert_array_equal(read(cpb.stream(source)), Y)
        result = cpb.locate(cpb.stream(source, n_panels=6))
        assert (result.labels, list(result.names)) == ([DAYS[CHANGE]], list(range(10, 16)))
    for flags in ([], ["--layout", "across"]):
        assert main(["detect", str(path), "--method", "locate", *flags]) == 0
        assert "2021-03-16" in capsys.readouterr().out


def test_a_stream_reads_the_dimension_scales_of_netcdf(Y, tmp_path):
    with h5py.File(tmp_path / "flow.h5", "w") as file:
        file["flow"], file["node"], file["when"] = Y.T, np.arange(6), np.arange(N)
        file["when"].attrs["units"] = np.bytes_("days since 2021-03-01")
        for dim, key in zip(file["flow"].dims, ("node", "when"), strict=True):
            file[key].make_scale()
            dim.attach_scale(file[key])
    assert cpb.locate(cpb.stream(tmp_path / "flow.h5")).labels == [DAYS[CHANGE]]
    with h5py.File(tmp_path / "flow.h5", "r+") as file:
        file["when"].attrs["units"] = "moons since the flood"
        file.move("when", "time")
    assert cpb.locate(cpb.stream(tmp_path / "flow.h5")).labels == [CHANGE]
