"""`select`, against a filter of the table, and its flags on the command line."""

import json

import numpy as np
import pandas as pd
import pytest

import cpbackend as cpb
from cpbackend.backend import to_numpy, tree_map
from cpbackend.cli import main

ROWS = np.arange(120)[:, None]


@pytest.fixture(scope="module")
def timings():
    """Slower by 2% at row 25, slower by 10% at 50 and faster by 20% at 75; and by 30% at 100."""
    steps = [[2, 0], [10, 0], [-22, 0], [0, 3]]
    levels = [100, 10] + (np.array([25, 50, 75, 100]) <= ROWS) @ np.array(steps)
    noise = np.random.default_rng(1).normal(0, 0.1, (120, 2))
    return pd.DataFrame(levels + noise, columns=["parse", "render"])


@pytest.fixture(scope="module", params=[cpb.detect, cpb.detect_each])
def result(request, timings):
    return request.param(timings, trend=False, season=False)


@pytest.mark.parametrize(
    ("terms", "kept"),
    [
        ({}, [25, 50, 75, 100]),
        ({"direction": "up"}, [25, 50, 100]),
        ({"direction": "down"}, [75]),
        ({"min_jump": 5}, [50, 75]),
        ({"direction": "up", "min_relative": 0.05}, [50, 100]),
        ({"top": 3}, [50, 75, 100]),
        ({"direction": "up", "top": 1}, [50]),
        ({"min_relative": 1}, []),
    ],
)
def test_the_rows_of_the_table_that_meet_the_terms_are_kept_as_they_are(result, terms, kept):
    table, chosen = result.to_frame().drop(columns="flags", errors="ignore"), result.select(**terms)
    expected = table[table.changepoint.isin(kept)]
    assert chosen.to_frame()[table.columns].values.tolist() == expected.values.tolist()
    assert (type(chosen), chosen.n_changes.sum()) == (type(result), len(kept))
    assert (
        chosen.select().flags["selected"].any() == (len(kept) < 4) == ("left out" in repr(chosen))
    )


def test_on_every_backend(xp, result):
    moved = tree_map(
        lambda x: xp.asarray(x) if x.dtype.kind == "f" else xp.asarray(x, x.dtype), result
    )
    points = to_numpy(moved.select(direction="up", min_relative=0.05, top=1).changepoints)
    assert points[points > 0].tolist() == [50]


def test_each_problem_of_a_batch_keeps_its_own_largest(timings):
    batch = cpb.detect(timings.values.T[..., None], trend=False, season=False)
    assert batch.select(top=1).changepoints.tolist() == [[75], [100]]


def test_a_bend_has_the_direction_of_its_slope(rng):
    result = cpb.detect(rng.normal(size=(120, 1)) - np.maximum(ROWS - 60, 0), season=False)
    assert [result.select(direction=way).kinds for way in ("up", "down")] == [[], ["slope"]]


@pytest.mark.parametrize("terms", [{"direction": "slower"}, {"min_jump": -1}, {"top": 0}])
def test_bad_terms_are_refused(result, terms):
    with pytest.raises(ValueError, match=next(iter(terms))):
        result.select(**terms)
    with pytest.raises(ValueError, match="Use detect"):
        cpb.locate([0, 0, 1, 1]).select(top=1)


@pytest.mark.parametrize(
    ("flags", "code", "points"),
    [
        ("--direction up --min-relative 5%", 0, [50, 100]),
        ("--each --direction up --min-relative 0.2 --fail-on-change", 3, [100]),
        ("--min-jump 50 --fail-on-change", 0, []),
        ("--largest 1", 0, [75]),
        ("--method locate --fail-on-change", 3, [75]),
        ("--method locate --direction up", 2, None),
        ("--transform log --min-relative 5%", 2, None),
        ("--largest 0", 2, None),
    ],
)
def test_the_command_fails_only_when_asked_to(timings, tmp_path, capsys, flags, code, points):
    timings.to_csv(path := tmp_path / "timings.csv")
    assert main(["detect", str(path), "--json", *flags.split()]) == code
    assert json.loads(capsys.readouterr().out or "{}").get("changepoints") == points
