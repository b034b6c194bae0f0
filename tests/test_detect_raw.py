"""`detect` on raw data: counts, shocks, ragged ends, huge steps, and public files."""

import numpy as np
import pytest

import cpbackend as cpb
from tests.test_detect_backgrounds import is_near


def successes(check, runs=10):
    return sum(bool(check(np.random.default_rng(seed))) for seed in range(runs))


class TestRaggedData:
    def test_empty_rows_change_nothing(self, rng):
        y = rng.normal(size=80) + np.repeat([0, 3], 40)
        gap = np.full(200, np.nan)
        plain, padded = cpb.detect(y), cpb.detect(np.r_[gap, y, gap], missing="skip")
        assert padded.n_changes == 1
        np.testing.assert_array_equal(padded.intervals, plain.intervals + 200)
        np.testing.assert_allclose(padded.pvalues, plain.pvalues)
        np.testing.assert_allclose(padded.jumps, plain.jumps)

    def test_a_change_in_a_gap_may_be_anywhere_in_it(self, rng):
        y = rng.normal(size=100) + np.repeat([0, 9], 50)
        y[45:60] = np.nan
        result = cpb.detect(y, missing="skip")
        assert (result.changepoints.tolist(), result.intervals.tolist()) == ([60], [[45, 60]])

    def test_series_that_are_each_seen_for_a_while(self):
        def check(rng):
            rows, starts = np.arange(200)[:, None], rng.integers(0, 121, 30)
            Y = rng.normal(size=(200, 30)) + 3 * (rows >= 100)
            Y[(rows < starts) | (rows >= starts + 80)] = np.nan
            return is_near(cpb.detect(Y, missing="skip"), [100])

        assert successes(check, 5) >= 4

    def test_trends_that_start_and_stop_do_not_bend(self, rng):
        rows = np.arange(120)[:, None]
        Y = rng.normal(size=(120, 20)) + rows * rng.normal(scale=0.2, size=20)
        Y += (rows >= 60) * rng.normal(scale=3, size=20)
        Y[(rows < rng.integers(0, 40, 20)) | (rows >= rng.integers(95, 130, 20))] = np.nan
        assert cpb.detect(Y, missing="skip", alpha=0.01).changepoints.tolist() == [60]


class TestCounts:
    def test_events_that_start_to_happen(self):
        def check(rng):
            return is_near(cpb.detect(rng.poisson(np.repeat([0, 0.3], 200))), [200], 40)

        assert successes(check) >= 8

    @pytest.mark.xfail(reason="It holds in about 60% of seeds: a trend rivals so weak a step.")
    def test_rare_events_that_become_less_rare(self):
        def check(rng):
            events = rng.random(1000) < np.repeat([0.01, 0.1], 500)
            return is_near(cpb.detect(events.astype(int)), [500], 100)

        assert successes(check) >= 7

    def test_noise_that_grows_a_thousandfold(self, rng):
        rates = np.exp(0.15 * np.clip(np.arange(120) - 40, 0, None))[:, None] * rng.uniform(
            2, 9, 12
        )
        result = cpb.detect(rng.poisson(rates * rng.lognormal(0, 0.2, rates.shape)))
        assert is_near(result, [40], 4)


class TestShocks:
    def test_outliers_do_not_enter_a_jump(self, rng):
        y = rng.normal(scale=0.15, size=1500)
        y[700:750] += 0.58
        y[[720, 740]] -= 20
        result = cpb.detect(y)
        assert result.jumps[:, 0] == pytest.approx([0.58, -0.58], abs=0.1)
        assert {720, 740} <= set(result.outliers)

    @pytest.mark.parametrize(("rows", "size"), [([500, 501], 100), ([998, 999], 1e6)])
    def test_two_wild_rows_are_never_passed_over(self, rng, rows, size):
        y = rng.normal(size=1000)
        y[rows] += size
        result = cpb.detect(y)
        assert rows[0] in result.changepoints or set(rows) <= set(result.outliers)

    def test_a_dip_across_the_panel_is_named_and_is_no_change(self, rng):
        Y = rng.normal(size=(60, 200))
        Y[33] -= 2
        result = cpb.detect(cpb.LabelledPanel(Y, np.arange(1960, 2020)))
        assert (result.n_changes, result.outliers.tolist()) == (0, [33])
        assert "One-off shocks, which are not changes: 1993." in repr(result)


@pytest.mark.backends("numpy", "jax32")
def test_a_huge_step_hides_no_other_in_32_bits(xp, rng):
    Y = rng.normal(size=(100, 1000)) + np.repeat([0, 3000, 3001], [30, 40, 30])[:, None]
    xp.assert_equal(cpb.detect(xp.asarray(Y.astype(np.float32))).changepoints, [30, 70])


def test_a_huge_step_leaves_the_intervals_tight(rng):
    Y = rng.normal(size=(300, 5)) + np.repeat([0, 1e5, 1e5 + 5], 100)[:, None]
    assert cpb.detect(Y).intervals.tolist() == [[100, 100], [200, 200]]


def test_a_jump_in_level_hides_no_change_of_variance():
    def check(rng):
        y = rng.normal(np.repeat([0, 0, 10], 100), np.repeat([1, 0.1, 0.1], 100))
        return (np.abs(cpb.sbs_mvts(y).changepoints - 100) <= 15).any()

    assert successes(check) >= 9


def years_of(result):
    return {int(str(label)[:4]) for label in result.labels}


class TestPublicData:
    def test_jobs_show_both_recessions_and_the_recovery(self):
        result = cpb.detect(cpb.datasets.jobs())
        assert (result.background, result.periods.tolist()) == ("wandering", [12])
        assert {2001, 2008} <= years_of(result)
        assert {2009, 2010} & {int(str(result.times[row])[:4]) for row in result.turns}
        assert result.n_changes <= 15

    def test_a_clear_step_stays_as_rows_arrive(self, shared_data):
        y = cpb.read_panel(shared_data / "benchmark_history.csv").values
        for n in (70, 139, 170, 199):
            assert 61 in cpb.detect(y[:n]).changepoints
        assert {15, 71, 95} <= set(cpb.detect(y).changepoints)

    @pytest.mark.xfail(reason="The later rows wander, and a step of 3% is put down to that.")
    def test_a_small_step_stays_when_later_rows_wander(self, shared_data):
        y = cpb.read_panel(shared_data / "benchmark_history.csv").values
        assert 61 in cpb.detect(y).changepoints

    def test_the_plantation_was_harvested(self, shared_data):
        found = cpb.detect(cpb.read_panel(shared_data / "plantation_ndvi.csv")).changepoints
        assert 102 <= found[0] <= 106

    def test_growth_fell_for_a_year_in_2009_and_2020(self, shared_data):
        panel = cpb.read_panel(shared_data / "worldbank_gdp_growth_raw.csv")
        result = cpb.detect(panel, missing="skip")
        years = {str(result.times[row])[:4] for row in result.outliers}
        assert {"2009", "2020"} <= years
        assert len(years) <= 5

    def test_covid_took_off_in_march(self, shared_data):
        cases = cpb.read_panel(shared_data / "covid_confirmed_raw.csv.gz")
        result = cpb.detect(cpb.LabelledPanel(np.diff(cases.values, axis=0), cases.times[1:]))
        onsets, ends = result.changepoints, result.changepoints + result.durations - 1
        spans = zip(result.times[onsets].astype(str), result.times[ends].astype(str), strict=True)
        assert any(onset < "2020-04" and end > "2020-03" for onset, end in spans)
