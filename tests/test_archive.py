"""`save` and `load`, and that nothing a caller does can change a result."""

import datetime as dt
import json
import pickle
import uuid
import zipfile
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

import cpbackend as cpb
from bench.calls import CALLS
from cpbackend.backend import to_numpy, tree_leaves
from tests.released.record import contents, objects, panel

RESULTS = [name for name, call in CALLS.items() if call.fields]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result.npz"


def assert_same(loaded, saved):
    assert type(loaded) is type(saved)
    np.testing.assert_equal(contents(loaded), contents(saved))
    for ours, theirs in zip(tree_leaves(loaded), tree_leaves(saved), strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)
    assert repr(loaded) == repr(saved)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", RESULTS)
def test_every_kind_of_result_comes_back(path, rng, name, dtype):
    saved = CALLS[name].run(CALLS[name].data(rng, 30, 40).astype(dtype))
    cpb.save(path, saved)
    assert_same(cpb.load(path), saved)


def test_labelled_batched_and_several_results_come_back(path):
    made = objects()
    batch = np.stack([made.pop("panel").values] * 2)
    several = (*made.values(), cpb.summarize(batch), cpb.segment(batch, 2))
    for saved in (*several, several, cpb.group_fused_lasso_path(panel(), [50.0, 9.0])):
        cpb.save(path, saved)
        assert_same(cpb.load(path), saved)


def test_files_pass_between_backends(xp, path):
    data = panel()
    cpb.save(path, cpb.segment(xp.asarray(data.values), 1))
    assert cpb.load(path).changepoints.tolist() == [20]
    cpb.save(path, [cpb.summarize(data), cpb.detect(data)])
    backend = xp.library if xp.name != "strict" else "numpy"
    summary, result = cpb.load(path, backend=backend)
    assert cpb.locate(summary).labels == result.labels == [np.datetime64("2002-09")]
    if xp.name != "strict":
        xp.assert_close(result.jumps, cpb.detect(data).jumps)


@pytest.mark.backends("jax32")
def test_a_backend_that_cannot_hold_the_numbers_says_so(xp, path):
    cpb.save(path, cpb.summarize(1e30 * panel().values))
    with pytest.raises(ValueError, match="cannot be loaded on jax: float32 cannot hold"):
        cpb.load(path, backend="jax")


@pytest.mark.parametrize(
    "times",
    [
        ["a", "ü\0", None, 2.5],
        [1, 2**70, True, b"\xff"],
        [("Close", 1), ("Close", (2, dt.date(2020, 1, 1))), Decimal("1.10"), uuid.UUID(int=7)],
        [dt.time(9, 30), dt.timedelta(-1, 5, 7), np.datetime64("2020-01"), np.timedelta64(3, "ns")],
        [dt.datetime(2020, 11, 1, h, tzinfo=ZoneInfo("America/New_York")) for h in range(4)],
        list(pd.date_range("2020-10-25", periods=4, freq="3600000000001ns", tz="Europe/Berlin")),
        list(pd.date_range("2020-01-01", periods=4, tz="UTC")),
        list(pd.period_range("2020Q1", periods=4, freq="Q-MAR")),
        [pd.Interval(0, 1), pd.Interval(1.5, 2, "both"), pd.Timedelta(1), pd.NaT],
        np.arange(4).astype("M8[ns]"),
        np.array(["a", "b", "c", "long"]),
    ],
)
def test_labels_keep_their_types(path, times):
    saved = cpb.locate(cpb.LabelledPanel([0, 0, 1, 1], times))
    cpb.save(path, saved)
    assert list(map(repr, cpb.load(path).times)) == list(map(repr, saved.times))


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    cpb.save(path, result := cpb.locate([0, 0, 1]))
    before = path.read_bytes()
    with pytest.raises(TypeError, match="is a object, which cannot be saved"):
        cpb.save(path, cpb.locate(cpb.LabelledPanel([0, 1], [object(), 1])))

    def disk_full(file, **_):
        file.write(b"PK")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "savez", disk_full)
    with pytest.raises(OSError, match="No space"):
        cpb.save(path, result)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_wrong_arguments_are_named(path):
    with pytest.raises(TypeError, match="path first"):
        cpb.save(cpb.locate([0, 1]), path)
    with pytest.raises(TypeError, match="not a ndarray"):
        cpb.save(path, np.zeros(3))


def test_damage_is_refused_or_harmless(path, rng):
    cpb.save(path, saved := cpb.locate(panel()))
    whole = path.read_bytes()
    for length in range(0, len(whole), 37):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="cut short or damaged"):
            cpb.load(path)
    for place in rng.integers(len(whole), size=300):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            loaded = cpb.load(path)
        except ValueError:
            continue
        assert_same(loaded, saved)


def test_other_files_and_later_versions_are_refused(path):
    for write in (lambda: np.savez(path, Y=[1]), lambda: path.write_bytes(pickle.dumps(1))):
        write()
        with pytest.raises(ValueError, match=r"not written by cpbackend\.save"):
            cpb.load(path)
    np.savez(path, cpbackend=np.frombuffer(json.dumps({"format": 99}).encode(), np.uint8))
    with pytest.raises(ValueError, match=r"format version 99.*Upgrade"):
        cpb.load(path)


def index_of(path):
    with np.load(path) as members:
        return json.loads(members["cpbackend"].tobytes())


def test_a_file_gets_the_lowest_version_that_holds_it(path, rng):
    x, y = rng.normal(size=(2, 40))
    cube = pytest.importorskip("xarray").DataArray(
        rng.normal(size=(40, 2, 2)), dims=["time", *"yx"]
    )
    items = [
        (1, cpb.locate(y)),
        (3, cpb.detect(y)),
        (4, cpb.monitor(y)),
        (4, cpb.regression_breaks(x, y)),
        (4, cpb.panel_breaks(x, y[:, None])),
        (4, cpb.locate(cube)),
    ]
    for version, item in items:
        cpb.save(path, [items[0][1], item])
        assert index_of(path)["format"] == version


@pytest.mark.parametrize(
    ("field", "node", "words"),
    [("novelty", 1, "the field 'novelty' of a Segmentation"), ("rss", {"Novel": {}}, "a 'Novel'")],
)
def test_what_a_later_release_added_is_no_damage(path, field, node, words):
    cpb.save(path, cpb.locate(panel()))
    index = index_of(path)
    index["content"]["Segmentation"][field] = node
    with np.load(path) as members:
        arrays = dict(members, cpbackend=np.frombuffer(json.dumps(index).encode(), np.uint8))
    np.savez(path, **arrays)
    with pytest.raises(ValueError, match=f"later release: it holds {words}. Upgrade"):
        cpb.load(path)


def test_a_header_that_claims_too_much_is_damage(path):
    cpb.save(path, cpb.locate(panel()))
    with zipfile.ZipFile(path, "a") as archive, archive.open("more.npy", "w") as member:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**13,)}
        np.lib.format.write_array_header_1_0(member, header)
    with pytest.raises(ValueError, match="cut short or damaged"):
        cpb.load(path)


def test_a_file_too_large_for_memory_is_refused_unread(path, monkeypatch):
    np.savez_compressed(path, cpbackend=np.zeros(2**26, np.uint8))
    monkeypatch.setattr("cpbackend.inputs.arguments.usable_memory", lambda: (2**20, "here"))
    monkeypatch.delattr(zipfile.ZipFile, "testzip")
    with pytest.raises(MemoryError, match=r"Loading .* would need"):
        cpb.load(path)


@pytest.mark.backends("torch")
def test_loading_onto_a_device_without_float64(xp, path, monkeypatch):
    import torch

    from cpbackend.backend.engines.torch_engine import TorchEngine

    def as_tensor(*args, convert=torch.as_tensor, **options):
        if (tensor := convert(*args, **options)).dtype == torch.float64:
            raise TypeError("Cannot convert a MPS Tensor to float64 dtype")
        return tensor

    cpb.save(path, saved := cpb.locate(panel()))
    monkeypatch.setattr(torch, "as_tensor", as_tensor)
    monkeypatch.setattr(TorchEngine, "wide_float", lambda *_: torch.float32)
    statistic = cpb.load(path, backend="torch").statistic
    assert statistic.dtype == torch.float32
    xp.assert_close(statistic, saved.statistic)


@pytest.mark.backends("numpy", "strict", "cupy")
@pytest.mark.parametrize("name", sorted(set(RESULTS) - {"summarize"}))
def test_writing_to_an_attribute_leaves_the_result_alone(xp, rng, name):
    result = CALLS[name].run(xp.asarray(CALLS[name].data(rng, 30, 40)))
    before = [to_numpy(leaf).copy() for leaf in tree_leaves(result)]
    for fit in (result, *(result.path or ())):
        values = [getattr(fit, key) for key in dir(fit) if not key.startswith("_")]
        for value in (*values, *fit.flags.values()):
            if hasattr(value, "__setitem__") and hasattr(value, "__array_namespace__"):
                value[...] = xp.module.zeros_like(value)
    np.testing.assert_equal(list(map(to_numpy, tree_leaves(result))), before)


def test_a_result_shares_nothing_with_its_arguments():
    weights = np.ones(47)
    result = cpb.locate(panel(), weights=weights)
    weights += 1
    assert (result.weights == 1).all()
    with pytest.raises(ValueError, match="read-only"):
        pickle.loads(pickle.dumps(result, protocol=4)).names[0] = "west"
