"""`detect` on trends, seasons and walks. `bench/study_backgrounds.py` measures the rates."""

import numpy as np
import pandas as pd
import pytest

import cpbackend as cpb
from bench.detect_cases import BACKGROUNDS, drifting, planted
from cpbackend.backend import to_numpy

N = 144
ROWS = np.arange(N)


def is_near(result, truth, slack=1):
    found = to_numpy(result.changepoints)
    return len(found) == len(truth) and bool((np.abs(found - truth) <= slack).all())


def seasonal_panel(rng, d=8):
    """A step at 50 and a bend at 100 on trends and a season: the data, its truth, and the sizes."""
    jumps, bends = rng.choice([-1, 1], size=(2, d)) * np.array([[8], [0.6]])
    trend = np.outer(ROWS, rng.normal(scale=0.3, size=d)) + rng.normal(scale=20, size=d)
    trend += planted("step", N, 50, jumps) + planted("bend", N, 100, bends)
    pattern = rng.normal(scale=3, size=(12, d))
    truth = trend + (pattern - pattern.mean(axis=0))[ROWS % 12]
    return truth + rng.normal(size=(N, d)), trend, truth, jumps, bends


@pytest.mark.parametrize("background", BACKGROUNDS)
def test_a_step_and_a_bend_are_found_on_each_background(rng, background):
    Y = drifting(rng, background, N, 30) + planted("step", N, 45, rng.normal(scale=3, size=30))
    stepped = cpb.detect(Y, alpha=0.001)
    assert stepped.changepoints.tolist() == [45]
    assert stepped.periods.tolist() == [12] * bool(BACKGROUNDS[background][2])
    _, slope, _, walk = BACKGROUNDS[background]
    assert stepped.background == ("wandering" if walk else "trend" if slope else "flat")
    bent = cpb.detect(Y + planted("bend", N, 100, rng.normal(scale=0.6, size=30)), alpha=0.001)
    assert is_near(bent, [45, 100], 3)
    assert bent.kinds == ["level", "slope"]


@pytest.mark.backends("numpy", "jax32", "strict", "cupy")
def test_sizes_and_fit_are_net_of_trend_and_season(xp, rng):
    Y, trend, truth, jumps, bends = seasonal_panel(rng)
    Y[70, 0] += 500
    result = cpb.detect(xp.asarray(Y))
    assert is_near(result, [50, 100], 2)
    np.testing.assert_allclose(to_numpy(result.jumps), [jumps, 0 * jumps], atol=1.2)
    np.testing.assert_allclose(to_numpy(result.slope_changes), [0 * bends, bends], atol=0.08)
    np.testing.assert_allclose(to_numpy(result.levels)[0], trend[49], atol=1.2)
    fit = result.fitted(xp.asarray(Y))
    xp.assert_owns(fit)
    assert np.std(to_numpy(fit) - truth) < 0.5


@pytest.mark.backends("jax32")
@pytest.mark.slow
def test_a_traced_search_finds_steps_and_bends(xp, rng):
    import jax

    Y = seasonal_panel(rng, d=3)[0]
    options = {"trend": True, "season": 12, "max_changes": 2}
    result, eager = (
        jax.jit(lambda Y: cpb.detect(Y, **options))(xp.asarray(Y)),
        cpb.detect(Y, **options),
    )
    xp.assert_equal(result.changepoints, eager.changepoints)
    xp.assert_close(result.slope_changes, eager.slope_changes, tol=0.01)
    assert result.kinds == ["level", "slope"]


def test_a_stream_and_a_batch_give_the_answers_of_arrays(rng):
    seasonal, flat = seasonal_panel(rng)[0], rng.normal(size=(N, 8)) + 3 * (ROWS >= 30)[:, None]
    alone = [cpb.detect(seasonal), cpb.detect(flat)]
    stream = cpb.stream(lambda: iter(np.split(seasonal, 2, axis=1)))
    np.testing.assert_allclose(cpb.detect(stream).jumps, alone[0].jumps, atol=1e-6)
    np.testing.assert_allclose(alone[0].fitted(stream), alone[0].fitted(seasonal), atol=1e-6)
    both = np.stack([seasonal, flat])
    batch = cpb.detect(both)
    assert batch.changepoints.tolist() == [alone[0].changepoints.tolist(), [30, -1]]
    np.testing.assert_array_equal(batch.periods, [[12], [np.nan]])
    assert batch.background == ["trend", "flat"]
    for fit, one, Y in zip(batch.fitted(both), alone, both, strict=True):
        np.testing.assert_allclose(fit, one.fitted(Y), atol=1e-6)


def test_a_step_and_a_bend_at_one_place_are_one_change(rng):
    sizes = rng.choice([-1, 1], size=5)
    Y = rng.normal(size=(N, 5)) + planted("step", N, 70, 9 * sizes) + planted("bend", N, 70, sizes)
    result = cpb.detect(Y)
    assert (result.changepoints.tolist(), result.kinds) == ([70], ["both"])


def test_the_series_that_stepped_moved_most_not_those_that_trend(rng):
    Y = rng.normal(scale=0.05, size=(120, 6)) + np.outer(ROWS[:120], [0, 0.1, -0.2, 0.15, 0, 0])
    Y[60:, 0] += 2
    result = cpb.detect(Y)
    assert result.intervals.tolist() == [[60, 60]]
    assert result.movers(60)[0][::2] == (0, pytest.approx(2, abs=0.1))


class TestSeasons:
    @pytest.mark.parametrize(
        ("n", "periods"), [(220, [12]), (150, [7]), (200, [9]), (420, [52.18]), (1200, [24, 168])]
    )
    def test_are_found_or_given(self, rng, n, periods):
        t = np.arange(n)
        waves = [np.sin(2 * np.pi * k * t / period + k) / k for period in periods for k in (1, 2)]
        y = 15 * sum(waves) + 12 * (t >= 85) + rng.normal(scale=3, size=n)
        for result in (cpb.detect(y, alpha=0.01), cpb.detect(y, season=periods, alpha=0.01)):
            assert result.periods == pytest.approx(periods, rel=0.005)
            assert is_near(result, [85])

    def test_may_grow_with_the_level_or_move(self, rng):
        wave = np.sin(2 * np.pi * ROWS / 12)
        grows = np.exp(0.02 * ROWS + 0.3 * wave + rng.normal(scale=0.03, size=N))
        moves = (8 + rng.normal(scale=0.2, size=N).cumsum()) * wave + rng.normal(size=N)
        for y, step in ((grows, 1.4 * grows), (moves, moves + 9)):
            assert cpb.detect(y, alpha=0.01).n_changes == 0
            assert is_near(cpb.detect(np.where(ROWS >= 80, step, y), alpha=0.01), [80])

    def test_follow_the_dates_across_missing_rows(self, rng):
        days = pd.date_range("2021-01-04", periods=280)
        y = pd.Series(-10.0 * (days.day_of_week >= 5) + rng.normal(size=280), days)
        y["2021-06-01":] += 6
        result = cpb.detect(y[rng.random(280) < 0.9], alpha=0.01)
        assert result.periods.tolist() == [7]
        (label,) = result.labels
        assert abs(pd.Timestamp(label) - pd.Timestamp("2021-06-01")).days <= 2

    @pytest.mark.parametrize(
        ("options", "message"),
        [
            ({"season": 1}, "season, a period in rows, must be in"),
            ({"season": 80}, "must be seen twice"),
            ({"season": "monthly"}, "season .* must be one of 'auto'"),
            ({"season": True}, "season"),
            ({"trend": "yes"}, "trend .* must be one of 'auto'"),
        ],
    )
    def test_bad_options_are_named(self, rng, options, message):
        with pytest.raises((ValueError, TypeError), match=message):
            cpb.detect(rng.normal(size=100), **options)


class TestAdvice:
    """Each note is raised, and then followed."""

    @pytest.mark.parametrize("option", ["trend", "season"])
    def test_poor_fit(self, rng, option):
        Y = seasonal_panel(rng)[0]
        assert cpb.detect(Y, **{option: False}).flags["poor_fit"]
        result = cpb.detect(Y)
        assert is_near(result, [50, 100], 2)
        assert result.notes == ()

    def test_last_row(self, rng):
        Y = rng.normal(size=(104, 50))
        Y[99:] += 10
        early = cpb.detect(Y[:100])
        assert (early.n_changes, early.outliers.tolist()) == (0, [99])
        assert "too early" in early.notes[0]
        assert cpb.detect(Y).changepoints.tolist() == [99]

    def test_uneven_noise(self, rng):
        y = rng.normal(size=400) * np.repeat([1, 3], 200)
        result = cpb.detect(y, alpha=0.01)
        assert result.n_changes == 0
        assert "sbs_mvts" in result.notes[0]
        assert is_near(cpb.sbs_mvts(y), [200], 15)

    def test_uneven_spacing(self, rng):
        years = np.r_[1800:1950:10, 1950:2020]
        level = pd.Series(2.0 * years + rng.normal(size=len(years)), years)
        assert cpb.detect(level.diff().iloc[1:]).flags["uneven_spacing"]
        assert cpb.detect(level, alpha=0.01).n_changes == 0


def test_no_bend_is_put_so_near_an_end_that_it_would_fit_anything():
    t = np.arange(60)[:, None]
    Y = np.random.default_rng(1).normal(size=(8, 60, 2))[2] + 0.1 * t + 0.4 * np.maximum(t - 30, 0)
    assert is_near(cpb.detect(Y, season=12), [31], 3)


@pytest.mark.parametrize(("rows", "averaged", "seed"), [(700, 1, 2), (375, 4, 2)])
def test_hundreds_of_walks_and_of_their_means_have_no_change(rows, averaged, seed):
    walks = np.random.default_rng(seed).normal(size=(rows * averaged, 420)).cumsum(axis=0)
    assert cpb.detect(walks.reshape(rows, averaged, -1).mean(axis=1)).n_changes == 0


def test_long_white_noise_seldom_has_a_shock(rng):
    found = [cpb.detect(rng.normal(size=(4000, 16)), season=False).outliers for _ in range(12)]
    assert sum(map(len, found)) <= 2
