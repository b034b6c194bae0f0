"""The figure on data with trends, seasons, shocks, wild values and gaps."""

from itertools import pairwise

import numpy as np
import pytest

import cpbackend as cpb
from cpbackend.cli import main
from tests.figures import chart, drawn, heat, saved, texts

Figure = pytest.importorskip("matplotlib.figure").Figure

T = np.arange(120)[:, None]
STEP, BEND = T >= 40, np.maximum(T - 79, 0)
SEASON = 9 * np.sin(T * np.pi / 6)


def noise(d, n=120):
    return np.random.default_rng(1).normal(size=(n, d))


def on_rows(line):
    """The heights of a curve at the rows, without the corners of its steps."""
    x, y = line.get_data()
    return y[x % 1 == 0]


def words(figure, gid):
    return drawn(figure, gid).get_text()


def scores(values):
    return (values - values.mean(axis=0)) / values.std(axis=0)


@pytest.fixture(scope="module")
def bent():
    """A trend with a step, a bend and a season, and a shock at row 100. Panel 0 moves most."""
    trend = T * [0.5, -0.8, 1, 0.3] + (12 * STEP + BEND) * [2, 1, -1, 0.8]
    Y = trend + SEASON + 0.5 * noise(4) + 15 * (T == 100)
    result = cpb.detect(Y, trend=True, season=12, max_changes=2)
    return trend, Y, result, result.plot(Y, top=4)


def test_the_fit_follows_trend_bend_and_season(bent):
    trend, _, _, figure = bent
    axes = chart(figure, "panel 0")
    np.testing.assert_allclose(on_rows(drawn(axes, "trend")), trend[:, 0], atol=1)
    np.testing.assert_allclose(on_rows(drawn(axes, "fit")), (trend + SEASON)[:, 0], atol=1.5)
    x, y = drawn(axes, "trend").get_data()
    assert np.diff(y[x == 39.5]) == pytest.approx(24.5, abs=1)
    assert "background: a trend" in words(figure, "byline")
    assert "a season of 12 rows" in words(figure, "byline")


def test_bends_steps_and_shocks_look_different(bent):
    _, Y, _, figure = bent
    top = figure.axes[0]
    assert [dashes is None for _, dashes in drawn(top, "changes").get_linestyle()] == [True, False]
    assert {"step", "bend", "shock"} <= {text.split(",")[0] for text in texts(top.texts)}
    assert drawn(top, "shocks").get_xdata().tolist() == [100]
    assert drawn(chart(figure, "panel 1"), "shock values").get_ydata() == Y[100, 1]


def test_the_heat_map_shows_a_bend_as_an_edge_and_a_step_as_a_stripe(bent):
    figure = bent[-1]
    row = heat(figure)[texts(figure.axes[0].get_yticklabels()).index("panel 0")]
    before, after = np.r_[row[:30], row[50:70]], row[90:]
    assert max(np.ptp(before), np.ptp(after)) < 0.4
    assert after.min() > before.max() + 1
    assert row[38:42].min() > before.max() + 1


def test_every_backend_and_a_stream_draw_the_same_background(xp, bent):
    _, Y, result, figure = bent
    for source in (xp.asarray(Y), cpb.stream(lambda: iter(np.array_split(Y, 3, axis=1)))):
        np.testing.assert_allclose(heat(result.plot(source, top=0)), heat(figure), atol=1e-3)


def test_a_step_shows_through_a_steep_trend_and_a_season():
    Y = T * [3, -2, 5] + SEASON + 8 * STEP + 0.3 * noise(3)
    image = heat(cpb.detect(Y, trend=True, season=12).plot(Y, top=0))
    np.testing.assert_allclose(image, np.tile(scores(STEP).T, (3, 1)), atol=0.35)


def test_a_season_too_fine_to_see_is_left_out_of_the_fit():
    rows = np.arange(400)
    y = 9 * np.cos(rows * np.pi / 2) + 6 * (rows >= 200) + 0.2 * noise(1, 400)[:, 0]
    figure = cpb.detect(y, trend=False, season=4).plot(y)
    np.testing.assert_allclose(drawn(figure.axes[0], "fit").get_ydata(), [0, 0, 6, 6], atol=0.2)
    assert "without its season." in words(figure, "key")


def test_lines_are_drawn_ranked_and_scored_as_lines():
    Y = T * [9, 0.1, 1] + BEND * [0, 0.6, 0.2] + noise(3)
    result = cpb.segment(Y, 1, cost="trend")
    figure, (u,), t = result.plot(Y), result.changepoints, T[:, 0]

    def lines(*edges):
        parts = [slice(*pair) for pair in pairwise([0, *edges, 120])]
        return np.concat([np.polyval(np.polyfit(t[s], Y[s], 1), T[s]) for s in parts])

    assert [axes.get_label() for axes in figure.axes[2:]] == ["panel 1", "panel 2", "panel 0"]
    np.testing.assert_allclose(on_rows(drawn(figure.axes[2], "fit")), lines(u)[:, 1])
    falls = [((Y - lines()) ** 2 - (Y - lines(k)) ** 2).sum() for k in (7, u)]
    np.testing.assert_allclose(drawn(figure.axes[1], "statistic").get_ydata()[[6, u - 1]], falls)
    assert "slope over 13 rows" in words(figure, "key")
    slopes = [np.polyfit(t[:13], Y[a : a + 13], 1)[0] for a in np.clip(t - 6, 0, 107)]
    np.testing.assert_allclose(heat(figure), scores(np.array(slopes)).T[[1, 2, 0]], atol=1e-8)


def test_a_change_of_variance_is_not_scored_by_the_means():
    y = noise(1) * (1 + 4 * STEP)
    assert len(cpb.segment(y, 1, cost="normal").plot(y).axes) == 1


def test_averaging_keeps_bends_of_both_signs_in_sight():
    Y = noise(800) + T * noise(800)[0] + 0.2 * BEND * (-1) ** np.arange(800)
    row = heat(cpb.segment(Y, 1, cost="trend").plot(Y, top=0))[-5]
    assert abs(row[90:].mean() - row[:70].mean()) > 1


def test_a_straight_line_has_no_colour():
    Y = np.column_stack([BEND, 0.1 * T + 1e6, 0 * T])
    assert (heat(cpb.segment(Y, 1, cost="trend").plot(Y, top=0))[1:] == 0).all()


@pytest.mark.parametrize(("added", "caveat"), [(30 * (T == 119), "last row"), (T, "fits badly")])
def test_a_caveat_is_as_large_as_the_title(added, caveat):
    Y = noise(8) + added
    figure = cpb.detect(Y, trend=False, season=False).plot(Y, top=0)
    title, doubt = drawn(figure, "title"), drawn(figure, "caveat")
    assert caveat in doubt.get_text()
    assert (doubt.get_size(), doubt.get_weight()) == (title.get_size(), title.get_weight())
    assert "not changes" not in words(figure, "key")
    figure.draw_without_rendering()
    boxes = [x.get_tightbbox() for x in (title, doubt, drawn(figure, "byline"), figure.axes[0])]
    assert all(upper.y0 >= lower.y1 for upper, lower in pairwise(boxes))


def test_with_no_change_the_series_nearest_to_one_are_drawn():
    Y = noise(50) * np.arange(50, 0, -1)
    Y[60:, 41] += 2 * 9
    Y[30:, 17] -= 1.2 * 33
    Y[0, 5] = 1e6
    figure = cpb.segment(Y, 0).plot(Y, top=2)
    assert [axes.get_label() for axes in figure.axes[2:]] == ["panel 41", "panel 17"]
    assert not [text for text in figure.texts if text.get_gid() == "caveat"]
    figure.draw_without_rendering()
    names = figure.axes[0].get_yticklabels()
    assert set(texts(names)) == {f"panel {j}" for j in range(50)}
    boxes = [name.get_window_extent() for name in names]
    assert all(upper.y0 >= lower.y1 for upper, lower in pairwise(boxes))


def test_wild_values_are_pointed_to_and_flatten_nothing():
    Y = noise(2) + STEP * [9, 5]
    Y[[20, 90], 0] = 5000, -700
    figure = cpb.detect(Y, trend=False, season=False).plot(Y)
    axes, rest = chart(figure, "panel 0"), np.delete(Y[:, 0], [20, 90])
    low, high = axes.get_ylim()
    assert low < rest.min() < rest.max() < high < low + 1.5 * np.ptp(rest)
    marks = {m.get_marker(): list(m.get_xdata()) for m in axes.lines if m.get_gid() == "off scale"}
    assert marks == {"^": [20], "v": [90]}
    assert texts(axes.texts) == ["5,000", "-700"]
    assert "off the scale" in words(figure, "key")
    assert (np.median(heat(figure)[:, 40:], 1) - np.median(heat(figure)[:, :40], 1) > 1.5).all()


def test_rare_events_are_not_wild():
    y = np.zeros(120)
    y[[30, 70]] = 1
    assert cpb.segment(y, 0).plot(y).axes[0].get_ylim()[1] >= 1


@pytest.mark.parametrize("cost", ["mean", "trend"])
@pytest.mark.parametrize("n", [120, 2400])
def test_no_fit_is_drawn_where_there_is_no_data(cost, n):
    k = n // 120
    y = noise(1, n)[:, 0] + 9 * (np.arange(n) >= 40 * k)
    result = cpb.segment(y, 1, cost=cost)
    y[: 10 * k] = y[60 * k : 75 * k] = y[110 * k :] = y[20 * k] = np.nan
    x, fit = drawn(result.plot(y).axes[0], "fit").get_data()
    ends = np.flatnonzero(np.diff(np.isnan(fit), prepend=True, append=True)).reshape(-1, 2)
    np.testing.assert_allclose(x[ends - [0, 1]] / k, [[10, 60], [75, 110]], atol=1)


def test_empty_and_nearly_empty_series_are_drawn(bent):
    _, Y, result, _ = bent
    Y = Y.copy()
    Y[:, 0] = Y[1:, 1] = Y[::2, 2] = np.nan
    figure = result.plot(Y, top=4)
    assert np.isnan(heat(figure)).sum() == np.isnan(Y).sum()
    assert np.isnan(drawn(chart(figure, "panel 0"), "fit").get_ydata()).all()
    assert np.isfinite(on_rows(drawn(chart(figure, "panel 2"), "fit"))[1:]).all()
    assert saved(figure)


def test_a_title_does_not_hide_the_answer_or_the_transform():
    Y = noise(2)
    figure = cpb.segment(Y, 0).plot(Y, top=0, title="Prices", transform="log returns")
    assert "No change in the log returns of 2 panels" in words(figure, "byline")


def test_the_command_line_names_its_transform_and_draws_no_filled_gap(tmp_path, monkeypatch):
    Y = np.exp(noise(2) + STEP * [9, 3])
    Y[60:70, 0] = np.nan
    np.save(tmp_path / "Y.npy", Y)
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    flags = ["--method", "locate", "--transform", "log", "--plot", str(tmp_path / "Y.png")]
    assert main(["detect", str(tmp_path / "Y.npy"), *flags]) == 0
    assert words(figures[0], "title") == "1 change in the logarithms of 2 panels"
    values = drawn(chart(figures[0], "panel 0"), "series").get_ydata()
    np.testing.assert_allclose(values, np.log(Y[:, 0]))
