"""Streams give the in-memory answer, or an error that names the cause."""

import os
import threading
import tracemalloc

import numpy as np
import pytest

import cpbackend as cpb
from cpbackend.backend import to_numpy
from cpbackend.backend.engines.numpy_engine import NumpyEngine


@pytest.fixture
def small_blocks(monkeypatch):
    """So that a small panel takes many blocks."""
    monkeypatch.setattr(NumpyEngine, "transfer_size", lambda *_: 20 * 400)


@pytest.fixture
def Y(rng, small_blocks):
    return rng.normal(size=(20, 2501)) + rng.normal(size=2501) + (np.arange(20) >= 13)[:, None]


def pieces(Y):
    return np.split(Y, [1, 1, 8, 1500], axis=1)


def saved(folder, Y):
    np.save(folder / "panel.npy", Y)
    return folder / "panel.npy"


def in_zarr(folder, Y):
    pytest.importorskip("zarr").create_array(folder / "panel.zarr", data=Y, chunks=(7, 300))
    return folder / "panel.zarr"


def in_hdf5(folder, Y, *others):
    with pytest.importorskip("h5py").File(folder / "panel.h5", "w") as file:
        for name in ("group/panel", *others):
            file.create_dataset(name, data=Y, chunks=(20, 90))
    return folder / "panel.h5"


def one_buffer(Y):
    buffer = np.empty(len(Y))
    for column in Y.T:
        buffer[:] = column
        yield buffer


SOURCES = {
    "path": lambda folder, Y: str(saved(folder, Y)),
    "fortran": lambda folder, Y: saved(folder, np.asfortranarray(Y)),
    "big-endian": lambda folder, Y: saved(folder, Y.astype(">f8")),
    "memory map": lambda folder, Y: np.load(saved(folder, Y), mmap_mode="r"),
    "zarr": in_zarr,
    "hdf5": in_hdf5,
    "array": lambda _, Y: Y,
    "list": lambda _, Y: pieces(Y),
    "function": lambda _, Y: lambda: iter(pieces(Y)),
    "refilled buffer": lambda _, Y: lambda: one_buffer(Y),
}


@pytest.mark.parametrize("kind", SOURCES)
def test_every_source_gives_the_answer_in_memory(tmp_path, Y, kind):
    source = cpb.stream(SOURCES[kind](tmp_path, Y))
    np.testing.assert_allclose(cpb.covariance(source), np.cov(Y), atol=1e-12)
    np.testing.assert_allclose(cpb.cusum(source), cpb.cusum(Y))
    assert cpb.locate(source).changepoints == [13]
    assert source.shape == Y.shape


@pytest.mark.parametrize("shape", [(3000,), (3000, 5), (3000, 40), (30, 30)])
@pytest.mark.parametrize("dtype", ["f4", "i2"])
def test_long_panels_and_other_dtypes(tmp_path, rng, small_blocks, shape, dtype):
    Y = (100 * rng.normal(size=shape)).astype(dtype)
    expected = cpb.cusum(Y, weights="auto")
    for source in (saved(tmp_path, Y), lambda: iter(Y.reshape(len(Y), -1).T)):
        actual = cpb.cusum(cpb.stream(source), weights="auto")
        assert actual.dtype == expected.dtype
        np.testing.assert_allclose(actual, expected, rtol=1e-4)


@pytest.mark.backends("jax32", "jax64", "cupy")
def test_blocks_are_moved_to_the_device(xp, Y, monkeypatch):
    from cpbackend.backend import engine

    monkeypatch.setattr(engine(xp.asarray(0.0)), "transfer_size", lambda _: 20 * 1000)
    backend = xp.name.rstrip("2346")
    for source in (Y, lambda: pieces(Y)):
        xp.assert_close(cpb.covariance(cpb.stream(source, backend=backend)), np.cov(Y))
        xp.assert_close(cpb.cusum(cpb.stream(source, backend=backend)), cpb.cusum(Y))
    Y[3, 2500] = np.inf
    with pytest.raises(ValueError, match="infinite value, at row 3 of panel 2500"):
        cpb.cusum(cpb.stream(Y, backend=backend))


@pytest.mark.backends("jax32")
def test_rounding_that_loses_the_signal_must_be_asked_for(xp, Y):
    Y[:, 2000] += 1e9
    with pytest.raises(ValueError, match="lose its signal: float32 cannot hold panel 2000"):
        cpb.locate(cpb.stream(Y, backend="jax"))
    assert cpb.cusum(cpb.stream(Y, dtype="float32")).dtype == np.float32


def test_labels_and_named_datasets(tmp_path, Y):
    path = in_hdf5(tmp_path, Y, "other")
    with pytest.raises(ValueError, match=r"dataset must name.*group/panel"):
        cpb.stream(path)
    source = cpb.stream(path, dataset="/group/panel", times=range(2000, 2020))
    assert cpb.locate(source).labels == [2013]


def test_the_next_block_is_read_while_one_is_computed(Y):
    from cpbackend.backend import reduce_columns

    last_is_read = threading.Event()

    def blocks():
        yield Y[:, :400]
        last_is_read.set()
        yield Y[:, 400:800]

    assert reduce_columns(lambda _: np.array(int(last_is_read.wait(10))), cpb.stream(blocks)) == 2


def test_memory_does_not_grow_with_the_file(tmp_path, rng, small_blocks, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    path = saved(tmp_path, rng.random((20, 100_000)))
    cpb.locate(cpb.stream(np.eye(20, 30)))  # imports are not the pass's memory
    tracemalloc.start()
    cpb.locate(cpb.stream(path))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < path.stat().st_size / 10


@pytest.mark.parametrize("kind", ["path", "memory map"])
def test_a_file_truncated_while_open(tmp_path, Y, kind):
    source = cpb.stream(SOURCES[kind](tmp_path, Y))
    os.truncate(tmp_path / "panel.npy", Y.nbytes - 10_000)
    with pytest.raises(ValueError, match="truncated"):
        cpb.locate(source)


@pytest.mark.parametrize("save", [saved, in_hdf5])
@pytest.mark.parametrize("size", [0, 40, 400_000])
def test_a_truncated_file(tmp_path, Y, save, size):
    os.truncate(path := save(tmp_path, Y), size)
    with pytest.raises(ValueError, match="truncated"):
        cpb.locate(cpb.stream(path))


def test_a_truncated_or_absent_zarr_chunk(tmp_path, Y):
    path = in_zarr(tmp_path, Y)
    os.truncate(path / "c/2/8", 100)
    with pytest.raises(ValueError, match=r"2400 to 2500 of panel.zarr .* truncated"):
        cpb.locate(cpb.stream(path))
    (path / "c/2/8").unlink()
    with pytest.warns(RuntimeWarning, match="26 of its 27 chunks"):
        cpb.stream(path)


def test_a_file_that_is_replaced(tmp_path, Y):
    source = cpb.stream(path := saved(tmp_path, Y))
    np.save(tmp_path / "new.npy", -Y)
    (tmp_path / "new.npy").replace(path)
    with pytest.raises(ValueError, match="has changed"):
        cpb.cusum(source)


def test_blocks_of_differing_length(Y):
    threads = threading.active_count()
    with pytest.raises(ValueError, match=r"Block 1 .* has 19 rows, but the first had 20"):
        cpb.locate(cpb.stream([Y, Y[1:]]))
    assert threading.active_count() <= threads


@pytest.mark.parametrize("function", [cpb.cusum, cpb.covariance, cpb.summarize, cpb.locate])
def test_a_nan_in_the_last_block(tmp_path, Y, function):
    Y[17, -1] = np.nan
    for source in (saved(tmp_path, Y), iter(pieces(Y))):
        with pytest.raises(ValueError, match=r"1 missing .* at row 17 of panel 2500"):
            function(cpb.stream(source))


def test_a_one_shot_iterator_serves_one_pass(Y):
    source = cpb.stream(iter(pieces(Y)))
    assert cpb.locate(source).changepoints == [13]
    with pytest.raises(ValueError, match="one-shot"):
        cpb.locate(source)
    with pytest.raises(ValueError, match="one-shot"):
        cpb.detect(cpb.stream(iter(pieces(Y))))
    hidden = iter(pieces(Y))
    with pytest.raises(ValueError, match="one-shot"):
        cpb.detect(cpb.stream(lambda: (block for block in hidden)))


def test_constant_data_from_a_one_shot_iterator_has_no_change(Y):
    assert cpb.locate(cpb.stream(iter(pieces(0 * Y + 0.1)))).changepoints.size == 0
    with pytest.raises(ValueError, match="too small"):
        cpb.locate(cpb.stream(iter(pieces(1e-200 * Y))))


def test_a_source_that_fails_leaves_no_remainder_to_be_taken_for_the_whole(Y):
    def blocks():
        yield Y
        raise OSError("the disk is gone")

    source = cpb.stream(blocks())
    with pytest.raises(OSError, match="disk is gone"):
        cpb.cusum(source)
    with pytest.raises(ValueError, match="one-shot"):
        cpb.cusum(source)


def test_passes_that_disagree(rng, small_blocks):
    source = cpb.stream(lambda: [rng.normal(size=(20, 900))])
    cpb.cusum(source)
    with pytest.raises(ValueError, match=r"disagree.*seed it"):
        cpb.cusum(source)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ("absent.npy", {}, "no file"),
        (__file__, {}, "not a .npy, Zarr or HDF5"),
        (3, {}, "must be a path"),
        ([[1, 2], [3, 4]], {}, "must hold blocks"),
        (list, {}, "empty"),
        (lambda: np.eye(3), {}, "must yield blocks"),
        (lambda: [np.eye(3) * 1j], {}, "Block 0 of the source is complex"),
        (np.zeros((2, 3, 4)), {}, r"shape \(n, d\)"),
        (np.zeros((3, 0)), {}, "empty"),
        (np.ma.masked_equal(np.eye(3), 0), {}, "masked"),
        (np.eye(3), {"dtype": "f2"}, "float32 or float64"),
        (np.eye(3), {"device": "gpu"}, "no device"),
        ([np.eye(3, 9)], {"n_panels": 10}, "yielded 9 panels"),
        ([np.eye(3, 9)], {"n_panels": 5}, "where n_panels or an earlier pass said 5"),
    ],
)
def test_bad_sources_are_named(source, options, message):
    with pytest.raises((ValueError, TypeError, FileNotFoundError), match=message):
        cpb.cusum(cpb.stream(source, **options))


def test_a_function_whose_result_is_as_large_as_the_data_refuses_a_stream(Y):
    with pytest.raises(TypeError, match="needs it in memory"):
        cpb.panel_cusums(cpb.stream(Y))


@pytest.mark.backends("numpy", "jax32")
def test_float32_over_ten_million_panels_agrees_with_float64(xp, rng):
    """The change is a twentieth of the noise, on a level of 100, and shows only in the sum."""
    pool = rng.standard_normal((12, 250_000), np.float32) + np.float32(100)
    step = (np.arange(12, dtype=np.float32) >= 8)[:, None] / 20

    def blocks():
        shuffle = np.random.default_rng(1)
        return (pool[shuffle.permutation(12)] + step for _ in range(40))

    exact = cpb.summarize(cpb.stream(blocks, dtype="float64"))
    single = cpb.summarize(cpb.stream(blocks, backend=xp.name.rstrip("32")))
    assert to_numpy(single.n_panels) == 10**7
    xp.assert_close(single.gram, exact.gram, tol=1e-5)
    assert to_numpy(cpb.locate(single).changepoints) == cpb.locate(exact).changepoints == [8]
