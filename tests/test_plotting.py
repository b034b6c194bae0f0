"""What the figure shows, read back from its artists."""

import subprocess
import sys
from datetime import UTC, date, datetime, timedelta

import numpy as np
import pytest

import cpbackend as cpb
from tests.figures import chart, drawn, heat, saved, texts

Figure = pytest.importorskip("matplotlib.figure").Figure


@pytest.fixture
def steps():
    """Panels 4, 1 and 2 change at row 25, by less and less."""
    return cpb.simulate.panel(40, 6, 25, jumps=[[0, -6, 3, 0, 12, 0]])


def test_the_figure_shows_the_result():
    values = cpb.simulate.panel(119, 5, [30, 80], jumps=[[4, 8, 2, 0, 6], [-3, -5, 0, 1, -4]])
    jobs = cpb.LabelledPanel(values, np.datetime64("2006-02") + np.arange(119), list("abcde"))
    result = cpb.detect(jobs, trend=False, season=False)
    figure = result.plot(jobs)
    order = np.argsort(-result.contributions.sum(axis=0))
    top = chart(figure, "heat map")
    assert texts(top.get_yticklabels()) == [jobs.names[j] for j in order]
    scores = (jobs.values - jobs.values.mean(axis=0)) / jobs.values.std(axis=0)
    np.testing.assert_allclose(heat(figure), scores.T[order], atol=1e-12)
    lines, bars = (np.array(drawn(top, gid).get_segments()) for gid in ("changes", "intervals"))
    np.testing.assert_array_equal(lines[:, 0, 0], result.changepoints - 0.5)
    np.testing.assert_array_equal(bars[:, :, 0], result.intervals - [1, 0])
    assert set(map(str, result.labels)) <= set(texts(top.texts))

    x, y = drawn(chart(figure, "statistic"), "statistic").get_data()
    np.testing.assert_array_equal([x, y], [np.arange(118) + 0.5, result.statistic])
    means = [part.mean() for part in np.split(jobs.values[:, order[0]], result.changepoints)]
    fit = drawn(chart(figure, f"panel {order[0]}"), "fit")
    np.testing.assert_allclose(fit.get_ydata()[::2], means)
    bottom = figure.axes[-1]
    assert bottom.get_xticks()[texts(bottom.get_xticklabels()).index("2009")] == 35
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_every_backend_draws_the_same(xp, steps):
    Y = xp.asarray(steps)
    figure = cpb.locate(Y, weights="standard").plot(Y)
    assert [axes.get_label() for axes in figure.axes[2:]] == ["panel 4", "panel 1", "panel 2"]
    np.testing.assert_allclose(heat(figure), heat(cpb.locate(steps).plot(steps)), atol=1e-5)


def test_streams_and_dask_draw_what_the_array_does():
    dask = pytest.importorskip("dask.array")
    Y = cpb.simulate.panel(50, 45_000, 20, movers=900, signs=True)
    result = cpb.locate(Y)
    expected = heat(result.plot(Y))
    blocks = cpb.stream(lambda: iter(np.array_split(Y, 9, axis=1)))
    for source in (cpb.stream(Y), blocks, dask.from_array(Y, chunks=(20, 30_000))):
        np.testing.assert_allclose(heat(result.plot(source)), expected, atol=1e-10)


@pytest.mark.parametrize(("movers", "jump", "row"), [(3, 8, 2), (20_000, 0.5, -20)])
def test_averaging_keeps_sparse_and_mixed_sign_changes_in_sight(movers, jump, row):
    Y = cpb.simulate.panel(60, 20_000, [20, 40], jumps=[jump, -jump], movers=movers, signs=True)
    image = heat(cpb.segment(Y, 2).plot(Y))
    assert len(image) < 400
    assert image[row, 20:40].mean() - np.delete(image[row], slice(20, 40)).mean() > min(jump, 1) / 2


def test_a_million_rows_make_a_small_figure_that_keeps_its_peaks():
    Y = cpb.simulate.panel(1_000_000, 2, 300_000, jumps=0.1)
    Y[777_777] = 50
    result = cpb.locate(Y, weights="standard")
    figure = result.plot(Y)
    curve = drawn(chart(figure, "statistic"), "statistic")
    assert curve.get_ydata().max() == result.statistic.max()
    assert drawn(chart(figure, "panel 0"), "series").get_paths()[0].vertices[:, 1].max() == 50
    assert len(saved(figure)) < 500_000


def test_a_result_with_no_statistic_shows_the_fall_in_rss(steps):
    result = cpb.segment(steps, 2)
    curve = drawn(chart(result.plot(steps), "statistic"), "statistic").get_ydata()

    def rss(points):
        return sum(((part - part.mean(axis=0)) ** 2).sum() for part in np.split(steps, points))

    a, b = result.changepoints
    np.testing.assert_allclose(curve[[a - 1, b - 1]], np.array([rss([b]), rss([a])]) - rss([a, b]))


def test_gaps_stay_gaps(steps):
    steps[3:9, 4] = steps[10, 4] = steps[:, 0] = np.nan
    steps[:, 5] = 0.1
    result = cpb.detect(steps, trend=False, season=False, missing="skip")
    figure = result.plot(np.ma.masked_invalid(steps), top=6)
    assert np.isnan(heat(figure)).sum() == 47
    assert (heat(figure) == 0).all(axis=1).sum() == 1
    leader = chart(figure, "panel 4")
    assert np.flatnonzero(drawn(leader, "series").get_markevery()).tolist() == [9]
    assert drawn(leader, "fit").get_ydata()[0] == pytest.approx(np.nanmean(steps[:25, 4]))
    assert saved(figure)


def test_names_and_labels_are_never_formulas(steps):
    names = ["$\\frac{$", "$5 to $6", "a\nb\x1b", np.nan, "$\\oops$", "long " * 40]
    Y = cpb.LabelledPanel(steps, [f"$\\bad{{{i}$" for i in range(40)], names)
    figure = cpb.locate(Y).plot(Y, title="$\\nope$")
    assert b"$\\oops$" in saved(figure)
    assert "a\\nb\\x1b" in texts(chart(figure, "heat map").get_yticklabels())


@pytest.mark.parametrize(
    ("times", "tick", "row"),
    [
        (range(1990, 2030), "2000", 10),
        (1990 + np.arange(40) / 4, "1992", 8),
        (np.arange("1500", "1540", dtype="M8[Y]"), "1520", 20),
        ([date(2020, 1, 10) + timedelta(i) for i in range(40)], "Feb", 22),
        (np.datetime64("2020-01-01", "ns") + np.arange(40) * np.timedelta64(1, "m"), "00:10", 10),
        (np.datetime64("2020-01-01", "ns") + np.arange(40), None, 0),
        ([datetime(2020, 1, 1, tzinfo=UTC) + timedelta(i) for i in range(40)], "2020-01-01", 0),
        (np.arange(40).astype("m8[s]"), None, 0),
        (range(40, 0, -1), "40", 0),
    ],
)
def test_ticks_sit_at_their_rows(steps, times, tick, row):
    Y = cpb.LabelledPanel(steps[:, 4], times)
    axes = cpb.locate(Y).plot(Y).axes[-1]
    labels = texts(axes.get_xticklabels())
    assert len(set(labels)) > 1
    assert axes.get_xticks()[labels.index(tick) if tick else 0] == pytest.approx(row, abs=1e-3)


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_frames_give_their_names(steps, library):
    columns = {"day": [date(2020, 1, 1) + timedelta(i) for i in range(40)]}
    columns |= dict(zip("abcdef", steps.T, strict=True))
    frame = pytest.importorskip(library).DataFrame(columns)
    for result, Y in ((cpb.locate(frame), frame), (cpb.locate(frame), steps)):
        figure = result.plot(Y)
        assert chart(figure, "panel 4").get_ylabel() == "e"
        assert "2020-01-26" in texts(figure.axes[0].texts)


def test_the_dates_of_close_changes_do_not_overlap():
    Y = cpb.LabelledPanel(
        cpb.simulate.panel(300, 9, [2, 5, 8, 150, 298], jumps=9),
        np.datetime64("2020-01-01") + np.arange(300),
    )
    figure = cpb.segment(Y, 5).plot(Y)
    figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in figure.axes[0].texts if text.get_text()]
    assert len(boxes) == 5
    assert (np.diff([x for box in boxes for x in box.intervalx]) > 0).all()


def test_changes_in_spread_are_drawn_on_the_steps(rng):
    returns = rng.normal(size=(256, 3))
    returns[128:, 1] *= 5
    prices = returns.cumsum(axis=0)
    figure = cpb.sbs_mvts(prices).plot(prices)
    np.testing.assert_allclose(drawn(figure.axes[2], "series").get_ydata()[1:], returns[1:, 1])
    assert heat(figure)[0, 128:].mean() > 0.4


def test_a_regression_shows_its_fit_and_coefficients(rng):
    X = np.column_stack([np.ones(300), rng.normal(size=300)])
    truth = 1 + X[:, 1] * np.where(np.arange(300) < 150, 1, 4)
    y = truth + 0.1 * rng.normal(size=300)
    result = cpb.regression_breaks(X, y)
    figure = result.plot(y, X=X)
    np.testing.assert_allclose(drawn(figure.axes[0], "fit").get_ydata(), truth, atol=0.2)
    slopes = drawn(chart(figure, "coefficient 1"), "coefficient").get_ydata()
    np.testing.assert_allclose(slopes, [1, 1, 4, 4], atol=0.05)
    with pytest.raises(ValueError, match="its response"):
        result.plot(X)
    with pytest.raises(ValueError, match=r"shape \(300, 2\)"):
        result.plot(y, X=X[:, :1])


@pytest.mark.parametrize(
    ("Y", "method", "title"),
    [
        (np.ones((9, 500)), cpb.locate, "No change in 500 panels"),
        ([0, 1], cpb.locate, "1 change"),
        (np.arange(3000) % 2, lambda Y: cpb.group_fused_lasso(Y, 0), "2,999 changes"),
        (1e9 + 1e-3 * np.eye(8), lambda Y: cpb.segment(Y, 2), "2 changes in 8 panels"),
    ],
)
def test_extremes(Y, method, title):
    figure = method(Y).plot(Y, top=1)
    assert drawn(figure, "title").get_text() == title
    assert saved(figure, "pdf").startswith(b"%PDF")


def test_a_given_figure_is_drawn_on(steps):
    figure, result = Figure(), cpb.locate(steps)
    assert result.plot(steps, top=0, figure=figure) is figure
    assert len(figure.axes) == 2
    with pytest.raises(ValueError, match="empty"):
        result.plot(steps, figure=figure)


def test_the_wrong_data_is_refused(steps):
    named = cpb.LabelledPanel(steps, names=list("abcdef"))
    result = cpb.locate(named)
    for Y, options, message in (
        (steps[1:], {}, "39 rows"),
        (steps[:, 1:], {}, "5 panels"),
        (steps[None], {}, "shape"),
        (cpb.LabelledPanel(steps, names=list("bacdef")), {}, "its order"),
        (cpb.summarize(steps), {}, "data itself"),
        (steps, {"top": 13}, "top must"),
        (steps, {"X": steps}, "for a regression"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            result.plot(Y, **options)
    with pytest.raises(ValueError, match="batch"):
        cpb.locate(steps[None]).plot(steps)


def test_no_screen_and_no_pyplot_are_needed():
    script = (
        "import io, sys, cpbackend as cpb; assert 'matplotlib' not in sys.modules;"
        "Y = cpb.datasets.nile(); cpb.locate(Y).plot(Y).savefig(io.BytesIO());"
        "assert 'matplotlib.pyplot' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
