"""Programs written against a release keep working, and what they stored opens whole."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import cpbackend as cpb
from tests.released import interface
from tests.released.record import contents, panel, wandering

RELEASES = sorted((Path(__file__).parent / "released").glob("v*"))
STORED = sorted(p for r in RELEASES for kind in ("*.pickle", "*.npz") for p in r.glob(kind))


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def promised(request):
    return json.loads((request.param / "interface.json").read_text())


def accepts_old_calls(old, new):
    """Whether every call that fits the ``old`` parameters means the same under the ``new``."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in now:
            return False
        new_place, new_kind, new_default = now.pop(name)
        if kind == "KEYWORD_ONLY":
            fits = new_kind in (kind, "POSITIONAL_OR_KEYWORD")
        else:
            fits = new_kind == kind and (new_place == place or kind == "VAR_KEYWORD")
        if not fits or default not in (None, new_default):
            return False
    return all(default is not None or "VAR" in kind for _, kind, default in now.values())


def is_part(old, new):
    """Whether ``new`` holds all that ``old`` does. Only its mappings may have grown."""
    if isinstance(old, dict):
        return all(key in new and is_part(value, new[key]) for key, value in old.items())
    if isinstance(old, list):
        return len(old) == len(new) and all(map(is_part, old, new))
    return old == new or (old != old and new != new)


Y, TOP = ["Y", "POSITIONAL_OR_KEYWORD", None], ["top", "POSITIONAL_OR_KEYWORD", "3"]


@pytest.mark.parametrize(
    ("new", "compatible"),
    [
        ([Y, TOP, ["more", "KEYWORD_ONLY", "None"]], True),
        ([[*Y[:2], "None"], TOP], True),
        ([Y, ["most", *TOP[1:]]], False),
        ([Y, [*TOP[:2], "4"]], False),
        ([Y, ["top", "KEYWORD_ONLY", "3"]], False),
        ([Y, ["first", *TOP[1:]], TOP], False),
        ([Y, TOP, ["more", "KEYWORD_ONLY", None]], False),
    ],
)
def test_breaks_are_told_from_additions(new, compatible):
    assert accepts_old_calls([Y, TOP], new) == compatible


def test_every_name_takes_the_calls_that_it_took(promised):
    now = interface.callables()
    broken = [
        name
        for name, old in promised["callables"].items()
        if name not in now or (old is not None and not accepts_old_calls(old, now[name] or []))
    ]
    assert broken == []
    assert is_part(promised["tuples"], interface.tuples())


def test_every_flag_takes_the_values_that_it_took(promised):
    now = interface.flags()
    for flag, old in promised["flags"].items():
        assert now[flag]["nargs"] == old["nargs"], flag
        if now[flag]["choices"]:
            assert old["choices"], flag
            assert set(old["choices"]) <= set(now[flag]["choices"]), flag


def test_json_keeps_its_keys_and_csv_its_first_columns(promised, tmp_path, monkeypatch):
    monkeypatch.setenv("CPBACKEND_PROGRESS", "0")  # which -q would leave set
    now = interface.outputs(tmp_path)
    for key, kind in promised["json"].items():
        assert kind in (None, now["json"][key]), key
    for method, columns in promised["csv"].items():
        assert now["csv"][method][: len(columns)] == columns


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_stored_objects_open_whole(path):
    stored = cpb.load(path) if path.suffix == ".npz" else pickle.loads(path.read_bytes())
    expected = json.loads((path.parent / "contents.json").read_text())[path.stem]
    assert is_part(expected, contents(stored))
    assert type(stored).__name__ in repr(stored)


@pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
def test_stored_objects_still_work(release):
    summary, data, result = (
        pickle.loads((release / f"{name}.pickle").read_bytes())
        for name in ("summary", "panel", "detect")
    )
    np.testing.assert_allclose((summary + cpb.summarize(panel())).gram, 2 * summary.gram)
    assert cpb.segment(summary, 1).labels == cpb.locate(data).labels == result.labels
    assert result.to_frame()["changepoint"].tolist() == [20]
    assert result.movers(20, top=1)[0].name == "north"
    assert result.plot(data).axes


@pytest.mark.parametrize(
    "path",
    [path for path in STORED if path.with_suffix(".npy").exists()],
    ids=lambda path: f"{path.parent.name}/{path.name}",
)
def test_stored_results_give_nearly_the_same_fit(path):
    stored = cpb.load(path) if path.suffix == ".npz" else pickle.loads(path.read_bytes())
    errors = stored.fitted(wandering()) - np.load(path.with_suffix(".npy"))
    assert errors.std(axis=0).max() < 0.35  # the noise has the standard deviation 1
    assert stored.plot(wandering()).axes


def test_pickles_from_elsewhere_open(shared_data):
    for path in (shared_data.parent / "released").rglob("*.pickle"):
        stored = pickle.loads(path.read_bytes())
        assert isinstance(stored, cpb.Summary | cpb.Segmentation | cpb.LabelledPanel)
        assert contents(stored)
