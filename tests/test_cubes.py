"""`detect_each` on a cube: its names, its maps and its figure, in memory and on Dask."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cpbackend as cpb
from bench.harness import peak_bytes
from cpbackend.backend.sources import dask_source
from cpbackend.inputs import by_series
from cpbackend.inputs.gate import as_panel
from tests.figures import chart, saved

DAYS = pd.date_range("2020-01-01", periods=60)
OPTIONS = {"missing": "skip", "trend": False, "season": False}


@pytest.fixture(scope="module")
def cube():
    """One cell is masked, one steps up, and one steps twice: a little, and then far down."""
    values = np.random.default_rng(3).normal(size=(60, 3, 4))
    values[:, 0, 0] = np.nan
    values[20:, 1, 2] += 9
    values[15:, 2, 1] += 6
    values[40:, 2, 1] -= 20
    coords = {"time": DAYS, "lat": [52.0, 51.5, 51.0], "lon": [4.0, 5.0, 6.0, 7.0]}
    cube = xr.DataArray(values, coords).assign_coords(crs=((), 0, {"epsg": 4326}))
    cube.lat.attrs["units"] = "degrees_north"
    return cube.assign_coords(height=cube.lat * cube.lon)


@pytest.fixture(scope="module")
def found(cube):
    return cpb.detect_each(cube, fdr=0.01, **OPTIONS)


def test_maps_lie_on_the_cubes_own_coordinates(cube, found):
    maps = found.to_xarray()
    xr.testing.assert_identical(
        maps.coords.to_dataset(), cube.isel(time=0, drop=True).coords.to_dataset()
    )
    np.testing.assert_array_equal(maps.n_changes, [[np.nan, 0, 0, 0], [0, 0, 1, 0], [0, 2, 0, 0]])
    twice = maps.sel(lat=51.0, lon=5.0)
    assert (twice.date, twice.changepoint) == (DAYS[40], 40)
    assert twice.jump == pytest.approx(-20, abs=1)
    assert twice.pvalue == found[51.0, 5.0].pvalues[1]
    for key in ("date", "changepoint", "jump", "pvalue"):
        np.testing.assert_array_equal(maps[key].notnull(), maps.n_changes > 0)


def test_the_order_of_the_dimensions_does_not_matter(cube, found):
    turned = cube.transpose("lon", "time", "lat")
    result = cpb.detect_each(turned, fdr=0.01, **OPTIONS)
    xr.testing.assert_allclose(result.to_xarray().transpose("lat", "lon"), found.to_xarray())
    assert result.fitted(turned).shape == (60, 12)


def test_maps_follow_a_selection_and_survive_storage(found, tmp_path):
    rises = found.select(direction="up").to_xarray()
    assert rises.date.sel(lat=51.0, lon=5.0) == DAYS[15]
    assert found.select(min_jump=99).to_xarray().date.isnull().all()
    cpb.save(tmp_path / "cube.npz", found)
    for copy in (cpb.load(tmp_path / "cube.npz"), pickle.loads(pickle.dumps(found))):
        xr.testing.assert_identical(copy.to_xarray(), found.to_xarray())


def test_datasets_of_a_frame_and_of_common_changes(cube):
    frame = pd.DataFrame(cube[:, 1].values, list(map(str, DAYS.date)), list("abcd"))
    dates = cpb.detect_each(frame, fdr=0.01, **OPTIONS).to_xarray().date
    assert dates.dropna("series").to_series().to_dict() == {"c": "2020-01-21"}
    common = cpb.detect(cube.fillna(0), **OPTIONS).to_xarray()
    assert common.jump.dims == ("change", "lat", "lon")
    assert common.swap_dims(change="date").jump.sel(date=DAYS[20], lat=51.5, lon=6) > 7
    assert cpb.segment([0, 0, 5, 5], 1).to_xarray().changepoint.values.tolist() == [2]


@pytest.mark.parametrize("chunks", [(60, 2, 3), (7, 3, 4)])
def test_a_dask_cube_gives_the_same_result_and_is_never_gathered(cube, found, chunks, monkeypatch):
    monkeypatch.setattr(dask_source, "_FEW_VALUES", 60 * 4)
    monkeypatch.setattr(dask_source.DaskSource, "sweep", None)
    result = cpb.detect_each(
        cube.chunk(dict(zip(cube.dims, chunks, strict=True))), fdr=0.01, **OPTIONS
    )
    xr.testing.assert_allclose(result.to_xarray(), found.to_xarray())
    np.testing.assert_allclose(result.statistic, found.statistic)
    assert (result.alpha, result.flagged) == (found.alpha, found.flagged)


def test_a_stricter_level_is_searched_again_on_the_workers(rng):
    Y = rng.normal(size=(60, 40)) + np.linspace(0, 1.6, 40) * (np.arange(60) >= 30)[:, None]
    here, there = (cpb.detect_each(x, fdr=0.3, **OPTIONS) for x in (Y, da.from_array(Y, (60, 15))))
    assert there.alpha == here.alpha < 0.3
    np.testing.assert_array_equal(there.changepoints, here.changepoints)


def test_a_large_dask_cube_keeps_nothing_for_each_value(cube, found, monkeypatch, tmp_path):
    monkeypatch.setattr(by_series, "_LEAN_VALUES", 0)
    lazy = cube.chunk(lon=2)
    result = cpb.detect_each(lazy, fdr=0.01, **OPTIONS)
    assert (result.statistic, result.outliers, result.periods.shape) == (None, None, (12, 0))
    xr.testing.assert_allclose(result.to_xarray(), found.to_xarray())
    assert "2020-01-21" in repr(result[51.5, 6.0])
    assert {axes.get_label() for axes in result.plot(lazy).axes} == {"51.0 & 5.0", "51.5 & 6.0"}
    cpb.save(tmp_path / "lean.npz", result)
    assert repr(cpb.load(tmp_path / "lean.npz")) == repr(found)


def test_a_bad_value_in_a_chunk_is_placed_in_the_whole_cube(cube):
    with pytest.raises(ValueError, match=r"60 missing.*of panel \(52.0, 4.0\)"):
        cpb.detect_each(cube[:, ::-1, ::-1].chunk(lon=1, lat=2))


def test_the_names_of_cells_are_made_when_asked_for():
    lazy = xr.DataArray(da.zeros((8, 1500, 1500), chunks=(8, 100, -1)), dims=("time", "y", "x"))
    assert peak_bytes(lambda: as_panel(lazy, needs="columns")) < 1500 * 1500
    names = as_panel(lazy, needs="columns").names
    assert (len(names), names[1501], names.places((2, 7))) == (1500**2, (1, 1), [3007])


def test_the_map_colours_each_cell_by_its_date(cube, found):
    figure = found.plot_map()
    blanks, dates = chart(figure, "map").collections
    assert np.argwhere(blanks.get_array()).tolist() == [[0, 0]]
    assert dates.get_array().filled(0).tolist() == [[0] * 4, [0, 0, 20, 0], [0, 40, 0, 0]]
    assert chart(figure, "map").get_ylim() == (50.75, 52.25)  # north is up
    assert saved(figure)
    with pytest.raises(ValueError, match="two dimensions"):
        cpb.detect_each(cube[:, 1], **OPTIONS).plot_map()
