"""`detect_each` against `detect` on one series at a time, and its table, files and figure."""

import csv
import io
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.stats import false_discovery_control

import cpbackend as cpb
from cpbackend.backend import to_numpy
from cpbackend.cli import main

N = 84
ROWS = np.arange(N)
SKIPPED = {"gone": "empty", "brief": "too_short", "stuck": "constant"}


@pytest.fixture(scope="module")
def metrics():
    noise = iter(np.random.default_rng(1).normal(size=(7, N)))
    columns = {
        "quiet": next(noise),
        "gone": np.full(N, np.nan),
        "twice": next(noise) + 5 * (ROWS >= 20) - 9 * (ROWS >= 60),
        "weekly": next(noise) + 6 * np.sin(ROWS * 2 * np.pi / 7) + 4 * (ROWS >= 45),
        "stuck": np.where(ROWS % 9, 3.0, np.nan),
        "bend": next(noise) + np.maximum(ROWS - 40, 0),
        "late": np.where(ROWS < 30, np.nan, next(noise) + 6 * (ROWS >= 55)),
        "brief": np.where(ROWS < 5, next(noise), np.nan),
        "spike": next(noise) + 30 * (ROWS == N - 1),
    }
    return pd.DataFrame(columns, pd.date_range("2024-01-01", periods=N))


@pytest.fixture(scope="module")
def result(metrics):
    return cpb.detect_each(metrics, missing="skip")


@pytest.fixture(scope="module")
def alone(metrics):
    return {x: cpb.detect(metrics[[x]], missing="skip") for x in metrics if x not in SKIPPED}


def test_each_series_gets_the_result_that_it_gets_alone(metrics, result, alone):
    assert result.changepoints.shape == (9, 2)
    assert list(result) == list(dict(result.items())) == list(result.names) == list(metrics)
    fit, segments = result.fitted(metrics), result.segments(metrics)
    for name, expected in alone.items():
        ours, y = result[name], metrics[[name]]
        assert type(ours) is cpb.Segmentation
        assert repr(ours) == repr(expected)
        pd.testing.assert_frame_equal(ours.to_frame(), expected.to_frame(), rtol=1e-4)
        for own in (ours.fitted(y)[:, 0], fit[:, list(metrics).index(name)]):
            np.testing.assert_allclose(own, expected.fitted(y)[:, 0], atol=1e-5)
        pd.testing.assert_frame_equal(
            segments[segments["series"] == name].drop(columns="series").reset_index(drop=True),
            expected.segments(y).drop(columns="panel"),
            atol=1e-5,
        )
    assert np.isnan(fit[:, 1]).all()


def test_the_table_holds_every_change_by_strength(result, alone):
    frame = result.to_frame()
    rows = pd.concat([one.to_frame().assign(series=name) for name, one in alone.items()])
    rows = rows.sort_values("pvalue").reset_index(drop=True)
    pd.testing.assert_frame_equal(frame[rows.columns], rows, rtol=1e-4, check_dtype=False)
    assert set(frame["series"]) == {"twice", "weekly", "bend", "late"}
    assert result.names[frame["column"]].tolist() == frame["series"].tolist()
    np.testing.assert_allclose(10 ** -frame["statistic"], frame["pvalue"])
    assert result.to_frame("polars")["series"].to_list() == frame["series"].tolist()
    assert [line.split()[0] for line in repr(result).splitlines()[2:7]] == list(frame["series"])


def test_the_order_holds_where_pvalues_underflow(rng):
    Y = rng.normal(size=(400, 1)) + np.outer(np.arange(400) >= 200, [5, 20, 10])
    frame = cpb.detect_each(Y.astype(np.float32), trend=False, season=False).to_frame()
    assert frame["pvalue"].tolist() == [0, 0, 0]
    assert frame["series"].tolist() == [1, 2, 0]


def test_series_that_cannot_be_tested_are_named(metrics, result):
    assert result.skipped == SKIPPED
    assert result.flagged["last_row"] == ["spike"]
    assert "3 not tested" in repr(result)
    for name, reason in SKIPPED.items():
        assert f"Series {name} ({reason}): Not tested" in repr(result)
        assert result[name].n_changes == 0
        assert result[name].notes[0].startswith("Not tested")
    for options in ({"season": 28}, {"min_size": 28}):
        short = cpb.detect_each(metrics[["quiet", "late"]], missing="skip", **options)
        assert short.skipped == {"late": "too_short"}


@pytest.mark.parametrize("fdr", [None, 0.1])
def test_no_series_can_be_tested(metrics, fdr):
    nothing = cpb.detect_each(metrics[list(SKIPPED)], missing="skip", fdr=fdr)
    assert nothing.skipped == SKIPPED
    assert nothing.to_frame().shape == nothing.to_frame("polars").shape == (0, 17)
    assert "No change in 3 series" in repr(nothing)


def test_the_false_discovery_rate_is_that_of_benjamini_and_hochberg(rng):
    Y = rng.normal(size=(N, 80))
    Y[40:, :20] += np.linspace(2, 0.5, 20)
    Y[65:, 9] += 1.2
    options = {"trend": False, "season": False}
    loose = cpb.detect_each(Y, alpha=0.2, **options)
    strict = cpb.detect_each(np.c_[Y, np.zeros((N, 60))], fdr=0.2, **options)  # these do not count
    pvalues = np.nan_to_num(loose.pvalues, nan=1).min(axis=1)
    (expected,) = np.nonzero(false_discovery_control(pvalues) <= 0.2)
    assert 0 < len(expected) < np.count_nonzero(loose.n_changes)
    assert np.flatnonzero(strict.n_changes).tolist() == expected.tolist()
    assert strict.alpha == pytest.approx(0.2 * len(expected) / 80)
    assert np.nanmax(strict.pvalues) <= strict.alpha
    for j in np.flatnonzero((loose.pvalues > strict.alpha).any(axis=1)).tolist():
        again = cpb.detect(Y[:, j], alpha=strict.alpha, **options)
        np.testing.assert_allclose(strict[j].fitted(Y[:, j]), again.fitted(Y[:, j]), atol=1e-8)


def test_looking_up(result):
    assert repr(result[2]) == repr(result[-7]) == repr(result["twice"])
    assert "late" in result
    with pytest.raises(KeyError, match=r"no series 'weakly'.*weekly"):
        result["weakly"]
    Y = np.c_[ROWS >= 30, ROWS >= 50, ROWS >= 70]
    numbered = cpb.detect_each(cpb.LabelledPanel(Y, names=[1, 7, 7]))
    assert numbered[1].labels == [30]
    with pytest.raises(KeyError, match="no series 0"):
        numbered[0]
    with pytest.raises(KeyError, match=r"columns \[1, 2\] are all named 7"):
        numbered[7]


def test_results_lie_beside_the_data(xp, rng):
    y = rng.normal(size=N) + 8 * (ROWS >= 30)
    found = cpb.detect_each(xp.asarray(y))
    xp.assert_equal(found.changepoints, [[30]])
    xp.assert_equal(found[0].changepoints, [30])
    xp.assert_close(found.fitted(xp.asarray(y)), cpb.detect(y).fitted(y))
    assert found.to_frame()["after"][0] == pytest.approx(y[30:].mean(), abs=0.05)
    assert "1 change in 1 of 1 series" in repr(found)
    assert to_numpy(found.statistics) > 10


def test_stored_results(result, metrics, tmp_path):
    def version(stored):
        cpb.save(tmp_path / "a.npz", stored)
        with np.load(tmp_path / "a.npz") as file:
            return json.loads(file["cpbackend"].tobytes())["format"]

    assert max(2, version(result["late"])) <= version(result)
    for copy in (cpb.load(tmp_path / "a.npz"), pickle.loads(pickle.dumps(result))):
        assert repr(copy) == repr(result)
        assert repr(copy["weekly"]) == repr(result["weekly"])
        np.testing.assert_array_equal(copy.fitted(metrics), result.fitted(metrics))


def test_the_figure_shows_the_strongest_series_with_their_own_changes(result, metrics):
    figure = result.plot(metrics, top=3)
    strongest = result.to_frame()["series"].unique()[:3].tolist()
    assert [axes.get_label() for axes in figure.axes] == strongest
    for name, axes in zip(strongest, figure.axes, strict=True):
        (lines,) = (x for x in axes.collections if x.get_gid() == "changes")
        assert [ends[0, 0] + 0.5 for ends in lines.get_segments()] == list(
            result[name].changepoints
        )
        (drawn,) = (x for x in axes.lines if x.get_gid() == "series")
        np.testing.assert_array_equal(drawn.get_ydata(), metrics[name])
    figure = result.plot(metrics, series=list(SKIPPED))
    assert [axes.texts[0].get_text() for axes in figure.axes][1] == "not tested: too short"
    assert result["late"].plot(metrics["late"]).axes


def test_bad_input(metrics, result):
    for call, message in [
        (lambda: cpb.detect_each(metrics), r"missing \(NaN\).* panel 'gone'"),
        (lambda: cpb.detect_each(metrics.fillna(np.inf), missing="skip"), "infinite.*'gone'"),
        (lambda: cpb.detect_each(np.ones((2, 9, 3))), "one panel"),
        (lambda: cpb.detect_each(np.ones((5, 3))), "too short"),
        (lambda: cpb.detect_each(metrics, alpha=0.1, fdr=0.1), "only one"),
        (lambda: cpb.detect_each(metrics, fdr=5), r"fdr must be in \(0, 1\)"),
        (lambda: result.fitted(metrics[["late"]]), r"shape \(84, 9\)"),
        (lambda: result.plot(metrics.iloc[:, ::-1]), "not in its order"),
        (lambda: result.plot(metrics, series=[]), "number of series"),
        (lambda: result.movers(20), "one series"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_the_command(metrics, result, tmp_path, capsys):
    def run(*flags, code=0):
        assert main(["detect", str(tmp_path / "m.csv"), *map(str, flags)]) == code
        return capsys.readouterr()[bool(code)]

    metrics.to_csv(tmp_path / "m.csv")
    frame = result.to_frame()
    dates = frame["label"].dt.strftime("%Y-%m-%d")
    expected = [[*pair] for pair in zip(frame["series"], dates, strict=True)]
    table = run("--each", "--plot", tmp_path / "m.png", "--top", 1)
    assert [line.split()[:2] for line in table.splitlines()[4:9]] == expected
    assert (tmp_path / "m.png").stat().st_size
    rows = list(csv.DictReader(io.StringIO(run("--each", "--csv"))))
    assert list(rows[0]) == list(frame)
    assert [[row["series"], row["label"]] for row in rows] == expected
    document = json.loads(run("--each", "--fdr", 0.06, "--json"))
    assert [[row["series"], row["label"]] for row in document["changes"]] == expected
    assert (document["fdr"], document["alpha"]) == (0.06, pytest.approx(0.06 * 4 / 6))
    assert document["flagged"] == result.flagged
    assert "which is for --each" in run("--fdr", 0.1, code=2)
    assert "not locate" in run("--each", "--method", "locate", code=2)
    assert "--each does not take --lam" in run("--each", "--lam", 1, code=2)
    assert "only one" in run("--each", "--fdr", 0.1, "--alpha", 0.1, code=2)
