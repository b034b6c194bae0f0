"""Turns of known paths, and how results hold and show turns and durations."""

import csv
import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import cpbackend as cpb
from cpbackend.backend import replaced
from cpbackend.cli.output import as_csv, as_json, as_table
from cpbackend.findings import BACKGROUNDS, EMPTY, Flag
from cpbackend.io import archive
from cpbackend.methods.detect.turns import turns_of
from tests.figures import chart, drawn, texts

RELEASED = Path(__file__).parent / "released"
MONTHS = np.arange("2000-01", "2010-01", dtype="M8[M]")
HELD = Flag("held_values", "Most values repeat the one before.")


def lines(n, corners, heights):
    """One series whose slope changes in the row after each corner."""
    return np.interp(np.arange(n), [0, *corners, n - 1], heights)[:, None]


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


@pytest.mark.parametrize("n", [40, 200, 1001, 100_003])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_corners_are_found_to_the_row(n, dtype):
    corners = [n // 4, n // 2, 4 * n // 5]
    turns = turns_of(lines(n, corners, [0, 9, 1, 1, 8]).astype(dtype))
    assert turns.dtype.kind == "i"
    assert turns.tolist() == [corner + 1 for corner in corners]


def test_a_steep_move_has_a_turn_at_each_end():
    assert turns_of(lines(200, [90, 104], [0, 0, 10, 10])).tolist() == [91, 105]


@pytest.mark.parametrize(("n", "m", "height"), [(200, 1, 30), (200, 50, 4), (3000, 5, 4)])
def test_corners_are_found_in_noise(n, m, height):
    corners = np.array([n // 4, n // 2, 4 * n // 5])
    turns = turns_of(height * lines(n, corners, [0, 1, 0, 0, 0.8]) + noise(n, m))
    np.testing.assert_allclose(turns, corners, atol=0.05 * n)


def test_series_that_turn_apart_all_count():
    Y = np.hstack([lines(200, [50], [0, 5, 0]), lines(200, [140], [0, -5, 0])])
    assert turns_of(Y).tolist() == [51, 141]


def test_rotation_units_and_a_trend_change_nothing():
    Y = noise(700, 12).cumsum(axis=0)
    moved = 1e3 * Y @ np.linalg.qr(noise(12, 12))[0] + 50 * np.arange(700)[:, None] + 1e6
    assert turns_of(moved).tolist() == turns_of(Y).tolist() != []


@pytest.mark.parametrize("n", [1, 2, 3, 6, 50, 257, 5000])
def test_lines_and_noise_have_no_turns(n):
    for Y in (np.zeros((n, 2)), np.full((n, 1), 0.1), 0.3 * np.arange(n)[:, None] + 7, noise(n, 4)):
        assert turns_of(Y).shape == (0,)


def test_turns_are_few_ordered_and_inside():
    for seed, n in enumerate([*range(3, 30), 255, 256, 257, 513, 2000]):
        turns = turns_of(noise(n, 2, seed=seed).cumsum(axis=0), [n // 2] * (seed % 2))
        assert len(turns) <= 8
        assert (np.diff([0, *turns, n]) > 0).all()


def test_a_change_is_not_listed_again_and_uses_up_no_turn():
    corners = list(range(20, 180, 20))
    Y = lines(240, corners, [0, 9] * 4 + [0, 30])
    Y[200:] -= 12
    assert turns_of(Y, [200]).tolist() == [corner + 1 for corner in corners]


def having(result, durations=None, turns=None):
    """``result`` with these durations, or wandering with these turns."""
    if durations is not None:
        own = np.where(result._changes.points > 0, 1, 0)
        own[..., : np.shape(durations)[-1]] = durations
        result = replaced(result, _changes=replaced(result._changes, durations=own))
    if turns is not None:
        kind = np.full_like(result._background.kind, BACKGROUNDS.index("wandering"))
        background = replaced(result._background, kind=kind, turns=np.array(turns, int))
        result = replaced(result, _background=background)
    return result


@pytest.fixture(scope="module")
def steps():
    Y = noise(120, 3)
    Y[40:, :2] += 9
    Y[90:, 0] -= 14
    return cpb.LabelledPanel(Y, times=MONTHS, names=["a", "b", "c"])


@pytest.fixture(scope="module")
def abrupt(steps):
    return cpb.detect(steps)


@pytest.fixture(scope="module")
def gradual(abrupt):
    return having(abrupt, [12, 1])


@pytest.fixture(scope="module")
def each(steps):
    return having(cpb.detect_each(steps), [[12, 1], [5, 0], [0, 0]])


@pytest.fixture(scope="module")
def turning():
    Y = cpb.LabelledPanel(noise(120, 3).cumsum(axis=0), times=MONTHS)
    return having(cpb.detect(Y), turns=[30, 75]), Y


def test_durations_are_printed_only_if_some_change_is_gradual(abrupt, gradual, each):
    assert "duration" not in repr(abrupt) + as_table(abrupt, 3)
    for text in (repr(gradual), as_table(gradual, 3), repr(each), as_table(each, 3)):
        assert "duration" in text
        assert "12 rows" in text
        assert "1 row " in text


def test_duration_is_the_last_column(abrupt, gradual, each):
    assert abrupt.to_frame()["duration"].tolist() == [1, 1]
    assert gradual.to_frame()["duration"].tolist() == [12, 1]
    frame = each.to_frame().set_index(["series", "changepoint"])
    assert frame["duration"].to_dict() == {("a", 40): 12, ("a", 90): 1, ("b", 40): 5}
    for result in (gradual, each):
        expected = result.to_frame()["duration"].tolist()
        last = [row[-1] for row in csv.reader(as_csv(result, 3).splitlines())]
        assert last == ["duration", *map(str, expected)]
        changes = json.loads(as_json(result, 3, {}))["changes"]
        assert [change["duration"] for change in changes] == expected


def test_each_series_keeps_its_durations(each):
    assert [one.durations.tolist() for _, one in each.items()] == [[12, 1], [5], []]
    assert each["b"].turns is None


def test_other_methods_have_neither(steps):
    result = cpb.segment(steps, 2)
    assert result.durations is None
    assert result.turns is None
    assert "duration" not in result.to_frame()


def test_turns_are_printed_as_description(turning):
    result, _ = turning
    assert as_table(result, 3).startswith("2 turns but no sudden change found by detect.")
    for text in (repr(result), as_table(result, 3)):
        assert "no p-value: 2002-07, 2006-04." in text
    assert "Turns" not in repr(still := having(result, turns=[]))
    assert as_table(still, 3).startswith("No change")


def test_json_keeps_turns_apart_from_changes(turning, abrupt):
    document = json.loads(as_json(turning[0], 3, {}))
    assert (document["turns"], document["turn_labels"]) == ([30, 75], ["2002-07", "2006-04"])
    assert document["changes"] == []
    assert json.loads(as_json(abrupt, 3, {}))["turns"] == []


def test_turns_are_drawn_and_dated(turning):
    result, Y = turning
    figure = result.plot(Y)
    assert drawn(figure, "title").get_text() == "2 turns but no sudden change in 3 panels"
    assert "no p-value" in (key := drawn(figure, "key").get_text())
    assert "a turn is a change of colour" in key
    for axes in figure.axes:
        assert [line[0, 0] for line in drawn(axes, "turns").get_segments()] == [29.5, 74.5]
    labels = [text for text in figure.axes[0].texts if text.get_gid() == "turn label"]
    assert texts(labels) == ["2002-07", "2006-04"]


def test_a_band_covers_the_rows_of_a_gradual_step(steps, abrupt, gradual, each):
    for figure, label in ((gradual.plot(steps), "panel 0"), (each.plot(steps), "a")):
        (band,) = drawn(chart(figure, label), "durations").get_paths()
        assert (band.vertices[:, 0].min(), band.vertices[:, 0].max()) == (39.5, 51.5)
        assert "gradual" in drawn(figure, "key").get_text()
    assert "gradual" not in drawn(abrupt.plot(steps), "key").get_text()


def test_the_fit_of_a_gradual_step_is_not_drawn_as_stairs(steps, gradual):
    x, y = drawn(chart(gradual.plot(steps), "panel 0"), "fit").get_data()
    np.testing.assert_allclose(y[x % 1 == 0], gradual.fitted(steps)[:, 0])


def version_of(path):
    with np.load(path) as file:
        return json.loads(file["cpbackend"].tobytes())["format"]


def test_files_keep_both(gradual, each, turning, tmp_path):
    cpb.save(path := tmp_path / "all.npz", [gradual, each, turning[0]])
    one, many, wandering = cpb.load(path)
    assert one.durations.tolist() == [12, 1]
    assert many["b"].durations.tolist() == [5]
    assert wandering.turns.tolist() == [30, 75]


def test_an_earlier_release_is_told_to_upgrade(gradual, tmp_path, monkeypatch):
    cpb.save(path := tmp_path / "new.npz", gradual)
    monkeypatch.setattr(archive, "FORMAT_VERSION", 2)
    with pytest.raises(ValueError, match="Upgrade"):
        cpb.load(path)


@pytest.mark.parametrize(
    ("name", "version"), [("v0/detect", 1), ("v1/batch", 1), ("v2/wandering", 1), ("v2/each", 2)]
)
def test_stored_results_are_abrupt_and_keep_their_version(name, version, tmp_path):
    stored = pickle.loads((RELEASED / f"{name}.pickle").read_bytes())
    cpb.save(path := tmp_path / "again.npz", stored)
    assert version_of(path) == version
    for result in (stored, cpb.load(path)):
        np.testing.assert_array_equal(result.durations, result.changepoints > 0)
        assert result.turns is None
        assert "duration" not in repr(result)


def test_a_note_names_the_problems_of_a_batch():
    batch = cpb.detect(noise(3, 30, 2))
    flags = {EMPTY: np.array([False, True, False]), HELD: np.ones(3, bool)}
    printed = repr(replaced(batch, _flags=flags)).splitlines()
    assert printed[-2:] == [f"Note on problem 1: {EMPTY.note}", f"Note: {HELD.note}"]
    grid = replaced(cpb.detect(noise(2, 4, 30, 1)), _flags={EMPTY: np.arange(8).reshape(2, 4) > 0})
    assert "problems (0, 1), (0, 2), (0, 3), (1, 0), (1, 1), (1, 2) and 1 more: Not" in repr(grid)


def test_held_values_are_noted_everywhere(steps, abrupt, each):
    held = replaced(abrupt, _flags={HELD: np.array(True)})
    key = drawn(held.plot(steps), "key").get_text()
    assert all(HELD.note in x for x in (repr(held), as_table(held, 3), as_json(held, 3, {}), key))
    some = replaced(each, _flags={**each._flags, HELD: np.array([False, True, False])})
    assert f"Series b (held_values): {HELD.note}" in repr(some)
