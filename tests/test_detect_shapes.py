"""Events as real data has them: fading, gradual, held, under a shared signal, on a local clock."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import cpbackend as cpb
from tests.test_detect_backgrounds import is_near
from tests.test_detect_raw import successes


def rows(n):
    return np.arange(n)[:, None]


def test_a_jump_that_fades_noisily_is_one_change_with_its_full_size():
    def check(rng):
        Y = lfilter([0.04], [1, -0.9], rng.normal(size=(400, 30)), axis=0).cumsum(axis=0)
        age, sizes = rows(400) - 390, rng.uniform(5, 15, 30)
        Y += (age >= 0) * 0.8 ** np.maximum(age, 0) * sizes * (1 + 0.15 * rng.normal(size=Y.shape))
        result = cpb.detect(Y, alpha=0.01)
        late = result.changepoints[result.changepoints > 380].tolist()
        return late == [390] and 0.7 < np.median(result.jumps[-1] / sizes) < 1.3

    assert successes(check, 5) >= 4


def test_one_series_steps_under_a_signal_that_all_share():
    def check(rng):
        Y = rng.normal(0, 3, (500, 1)).cumsum(axis=0) + rng.normal(0, 3, (500, 8))
        Y[300:, 2] += 10
        result = cpb.detect(Y)
        return is_near(result, [300], 2) and result.movers(result.changepoints[0])[0].panel == 2

    assert successes(check) >= 7


def test_a_flat_series_steps_among_series_that_wander():
    def check(rng):
        Y = rng.normal(size=(600, 8))
        Y[:, :7] = Y[:, :7].cumsum(axis=0)
        Y[:, :4] = Y[:, :4].cumsum(axis=0)
        Y[300:, 7] += 1.5
        return is_near(cpb.detect(Y), [300], 8)

    assert successes(check) >= 8


@pytest.mark.parametrize(("d", "length"), [(1, 8), (20, 8), (1, 30)])
def test_a_gradual_step_is_one_change_with_its_duration(d, length):
    def check(rng):
        result = cpb.detect(
            rng.normal(size=(400, d)) + np.clip((rows(400) - 150) / length, 0, 1) * 8
        )
        return (
            is_near(result, [151], length // 2)
            and result.kinds == ["level"]
            and length / 2 <= result.durations[0] <= 2 * length
            and np.median(result.jumps) == pytest.approx(8, abs=1)
        )

    assert successes(check) >= 7


def test_an_abrupt_step_takes_one_row(rng):
    assert cpb.detect(rng.normal(size=(200, 5)) + 4 * (rows(200) >= 80)).durations.tolist() == [1]


def test_a_short_segment_is_found_though_neither_end_pays_alone(rng):
    y = rng.normal(size=2000)
    y[700:720] += 2.5
    assert is_near(cpb.detect(y), [700, 720], 3)


def test_held_values_are_no_staircase(rng):
    Y = rng.normal(size=(600, 20))
    Y[300:, :5] += 6
    phases = rng.integers(15, size=20)
    updates = np.maximum((rows(600) - phases) // 15 * 15 + phases, 0)
    result = cpb.detect(np.take_along_axis(Y, updates, axis=0))
    assert is_near(result, [305], 10)
    assert result.flags["held_values"]


def test_the_jumps_of_a_walk_with_heavy_tails_are_its_habit():
    assert (
        successes(lambda rng: not cpb.detect(rng.standard_t(3, 500).cumsum()).n_changes, 20) >= 14
    )


def test_office_hours_follow_the_local_clock(rng):
    hours = pd.date_range("2023-02-20", periods=1680, freq="h", tz="Europe/Berlin")
    is_open = (hours.hour >= 9) & (hours.hour < 17) & (hours.day_of_week < 5)
    assert cpb.detect(pd.Series(10 * is_open + rng.normal(size=1680), hours)).n_changes == 0


def test_a_step_under_a_year_with_most_values_missing():
    def check(rng):
        days, t = pd.date_range("2010-01-01", periods=456, freq="8D"), np.arange(456)
        y = 0.2 * np.sin(2 * np.pi * t * 8 / 365.25) + rng.normal(0, 0.03, 456) - 0.15 * (t >= 250)
        y[rng.random(456) < 0.6] = np.nan
        return is_near(cpb.detect(pd.Series(y, days), missing="skip"), [250], 10)

    assert successes(check) >= 8


def test_an_error_in_a_series_without_noise_hides_no_step():
    y = np.full(200, 5e6)
    y[120:] *= 1.03
    y[40] = 0
    result = cpb.detect(y)
    assert (result.changepoints.tolist(), result.outliers.tolist()) == ([120], [40])


def test_an_empty_problem_is_marked_and_the_others_are_answered(rng):
    Y = rng.normal(size=(4, 5, 60, 2)) + 6 * (rows(60) >= 30)
    Y[1, 2] = np.nan
    result = cpb.detect(Y, missing="skip", alpha=0.001)
    is_empty = np.isnan(Y).all(axis=(2, 3))
    np.testing.assert_array_equal(result.flags["empty"], is_empty)
    np.testing.assert_array_equal(result.changepoints[..., 0], np.where(is_empty, -1, 30))


def test_over_128_changes_on_a_walk_are_all_reported(rng):
    points = np.arange(100, 16_000, 100)
    steps = rng.normal(size=(16_000, 3))
    steps[points] += rng.choice([-50, 50], size=(len(points), 3))
    result = cpb.detect(rng.normal(size=steps.shape) + 0.4 * steps.cumsum(axis=0))
    assert is_near(result, points)
    assert not result.flags["capped"]


def test_a_boom_and_a_bust_are_described_by_turns(rng):
    t = rows(300)
    course = 30 * np.exp(-(((t - 100) / 45) ** 2)) + 0.05 * t
    result = cpb.detect(
        course * rng.uniform(0.5, 2, 20) + 0.05 * rng.normal(size=(300, 20)).cumsum(0)
    )
    assert result.background == "wandering"
    assert np.abs(np.r_[result.turns, result.changepoints] - 100).min() <= 15
    assert "No change" not in repr(result)


def test_a_faint_drift_that_all_share_is_no_change():
    def check(rng):
        course = lfilter([(1 - 0.99**2) ** 0.5], [1, -0.99], rng.normal(size=900))[500:]
        Y = rng.normal(size=(400, 200)) + np.outer(course, rng.normal(scale=0.2, size=200))
        return cpb.detect(Y).n_changes == 0

    assert successes(check) >= 7
