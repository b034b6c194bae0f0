"""HDF5 and Zarr arrays with holes, markers of missing values, and links."""

import numpy as np
import pytest

import cpbackend as cpb

h5py = pytest.importorskip("h5py")
zarr = pytest.importorskip("zarr")


@pytest.fixture
def Y(rng):
    return rng.normal(size=(20, 60)) + 2 * (np.arange(20) >= 13)[:, None]


@pytest.fixture
def file(tmp_path):
    with h5py.File(tmp_path / "panel.h5", "w") as opened:
        yield opened


def test_hdf5_that_was_written_in_part(file, Y):
    chunked = file.create_dataset("chunked", Y.shape, Y.dtype, chunks=(10, 25))
    chunked[:, :50] = Y[:, :50]
    for read in (cpb.stream, cpb.cusum):
        with pytest.warns(RuntimeWarning, match="4 of its 6 chunks, and the others read as 0"):
            read(chunked)
    with pytest.warns(RuntimeWarning, match="0 of its 1"):
        cpb.stream(file.create_dataset("contiguous", Y.shape, Y.dtype))
    chunked[...] = Y
    np.testing.assert_allclose(cpb.cusum(cpb.stream(chunked)), cpb.cusum(Y))


def test_a_virtual_dataset_that_lost_a_file(file, tmp_path, Y):
    layout = h5py.VirtualLayout(Y.shape, Y.dtype)
    for start in (0, 30):
        with h5py.File(tmp_path / f"{start}.h5", "w") as part:
            part["Y"] = Y[:, start : start + 30]
        layout[:, start : start + 30] = h5py.VirtualSource(f"{start}.h5", "Y", (20, 30))
    virtual = file.create_virtual_dataset("Y", layout)
    np.testing.assert_allclose(cpb.cusum(cpb.stream(virtual)), cpb.cusum(Y))
    (tmp_path / "30.h5").unlink()
    with pytest.warns(RuntimeWarning, match="1 of its 2 virtual sources"):
        cpb.stream(virtual)


@pytest.mark.parametrize(
    ("attribute", "dtype", "marker"),
    [("_FillValue", "f4", 1e20), ("_FillValue", "i2", -9999), ("missing_value", "f8", [-1e3, -99])],
)
def test_marked_values_are_missing(file, Y, attribute, dtype, marker):
    values = np.round(10 * Y).astype(dtype)
    gapped = values.astype(float)
    values[:3, 7], gapped[:3, 7] = np.ravel(marker)[-1], np.nan
    file["Y"] = values
    file["Y"].attrs[attribute] = marker
    for data in (file["Y"], cpb.stream(file["Y"])):
        with pytest.raises(ValueError, match=r"3 missing .* row 0 of panel 7"):
            cpb.locate(data)
    found, expected = (cpb.detect(x, missing="skip") for x in (cpb.stream(file["Y"]), gapped))
    np.testing.assert_allclose(found.jumps, expected.jumps, rtol=1e-4)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_what_xarray_wrote_as_missing_is_missing(tmp_path, Y, zarr_format):
    Y[4, 7], path = np.nan, tmp_path / "panel.zarr"
    data = pytest.importorskip("xarray").Dataset({"Y": (("time", "panel"), Y)})
    encoding = {"Y": {"_FillValue": -999.0}}
    data.to_zarr(path, encoding=encoding, zarr_format=zarr_format, consolidated=False)
    with pytest.raises(ValueError, match=r"1 missing .* row 4 of panel 7"):
        cpb.locate(cpb.stream(path))


def test_a_lost_zarr_shard(tmp_path, Y):
    path = tmp_path / "panel.zarr"
    array = zarr.create_array(path, shape=Y.shape, dtype="f8", chunks=(10, 5), shards=(20, 25))
    array[...] = Y
    np.testing.assert_allclose(cpb.cusum(cpb.stream(path)), cpb.cusum(Y))
    (path / "c/0/1").unlink()
    with pytest.warns(RuntimeWarning, match="2 of its 3 shards"):
        cpb.stream(path)


def test_links_that_dangle_or_circle_are_passed(file, Y):
    file["group/Y"] = Y
    file["dangling"], file["itself"] = h5py.SoftLink("/gone"), h5py.SoftLink("/itself")
    file["elsewhere"] = h5py.ExternalLink("absent.h5", "/Y")
    file["group/up"], file["group/hard"] = h5py.SoftLink("/"), file["group"]
    for dataset in (None, "group/Y"):
        assert cpb.locate(cpb.stream(file, dataset=dataset)).changepoints == [13]
    with pytest.raises(ValueError, match=r"one of the arrays .* \['group/Y'\]"):
        cpb.stream(file, dataset="dangling")
