import numpy as np
import pytest
from scipy.linalg import toeplitz

import cpbackend as cpb
from cpbackend.backend import to_numpy


def direct_banded(Y, start, stop, h, center):
    window = Y[start:stop] - center * Y[start:stop].mean(0)
    means = [np.diagonal(np.cov(window), r).mean() for r in range(h + 1)]
    return toeplitz(np.pad(means, (0, len(Y) - h - 1)))


def test_the_default_is_np_cov(xp, rng):
    Y = rng.normal(size=(2, 8, 30)) + 3 * rng.normal(size=30) + np.arange(8)[:, None]
    xp.assert_close(cpb.covariance(xp.asarray(Y)), [np.cov(y) for y in Y])
    xp.assert_close(cpb.covariance(xp.asarray(Y[0]), center=True), np.cov(Y[0] - Y[0].mean(0)))


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize(("start", "stop", "h"), [(0, 12, 0), (2, 9, 2), (4, 8, 3)])
def test_banded_matches_the_formula(xp, rng, start, stop, h, center):
    Y = rng.normal(size=(12, 40)) + rng.normal(size=40)
    actual = cpb.covariance(xp.asarray(Y), training=(start, stop), bandwidth=h, center=center)
    xp.assert_close(actual, direct_banded(Y, start, stop, h, center))


@pytest.mark.parametrize("order", [0, 1, 3])
def test_the_chosen_bandwidth_is_the_order_of_a_moving_average(xp, rng, order):
    shocks = rng.normal(size=(43, 2000))
    Y = sum(shocks[lag : lag + 40] for lag in range(order + 1))
    actual = cpb.covariance(xp.asarray(Y), bandwidth="auto")
    xp.assert_close(actual, direct_banded(Y, 0, 40, order, False))


@pytest.mark.backends("numpy", "jax64")
def test_blocks_with_an_offset_and_drifting_levels(xp, rng):
    Y = rng.normal(size=(20, 90_001)) + np.linspace(0, 5, 90_001) + 1e9
    xp.assert_close(cpb.covariance(xp.asarray(Y)), np.cov(Y - 1e9), tol=1e-7)


def test_summaries_add_like_their_panels(xp, rng):
    Y = rng.normal(size=(6, 30)) + np.arange(30)
    total = sum(cpb.summarize(xp.asarray(part)) for part in np.split(Y, [1, 12], axis=1))
    centred = Y - Y.mean(0)
    assert to_numpy(total.n_panels) == 30
    xp.assert_close(total.gram, centred @ centred.T)
    xp.assert_close(cpb.covariance(total), np.cov(Y))


def test_summaries_of_different_times_do_not_add():
    with pytest.raises(ValueError, match="same time points"):
        cpb.summarize([1, 2, 3]) + cpb.summarize([1, 2])
    early, late = (cpb.summarize(cpb.LabelledPanel([1, 2], times=[t, t + 1])) for t in (0, 5))
    with pytest.raises(ValueError, match="same time labels"):
        early + late
    assert cpb.locate(late + late).labels == [6]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"training": (0, 4)}, "needs a bandwidth"),
        ({"training": (0, 9), "bandwidth": 1}, "stop of training must be from 2 to 8"),
        ({"training": (0, 4), "bandwidth": 4}, "bandwidth must be from 0 to 3"),
        ({"training": 4}, "pair"),
        ({"bandwidth": "wide"}, "'auto'"),
        ({"bandwidth": 1.5}, "integer"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cpb.covariance(np.eye(8), **options)


def test_one_panel_and_a_million_rows_are_refused():
    with pytest.raises(ValueError, match="at least two"):
        cpb.covariance([1.0, 2.0, 3.0])
    with pytest.raises(ValueError, match="GB of memory"):
        cpb.covariance(np.zeros((10**6, 2)))
