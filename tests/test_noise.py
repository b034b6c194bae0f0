"""The variogram estimate behind ``weights="auto"`` and ``noise="auto"``."""

import numpy as np
import pytest
from scipy.linalg import toeplitz

import cpbackend as cpb
from cpbackend.stats.noise import autocovariance, mean_square_gain
from cpbackend.stats.schemes import stationary_weights

panel = cpb.simulate.panel


def padded(values, like):
    return np.pad(values, (0, like.shape[-1] - len(values)))


@pytest.mark.parametrize("summarised", [False, True])
def test_recovers_a_moving_average_through_changes_and_levels(xp, summarised):
    Y = xp.asarray(panel(60, 3000, [10, 25, 50], jumps=5, signs=True, levels=50, ma=-0.6))
    estimate = autocovariance(cpb.summarize(Y) if summarised else Y) / 3000
    xp.assert_close(estimate, padded([1.36, -0.6], estimate), tol=0.02)


@pytest.mark.parametrize("shape", [(7, 20_000), (20, 5000), (300, 400), (50_000, 30)])
def test_short_and_long_series(shape):
    estimate = autocovariance(panel(*shape, shape[0] // 2, jumps=3, ma=0.5)) / shape[1]
    np.testing.assert_allclose(estimate, padded([1.25, 0.5], estimate), atol=0.03)


def test_one_long_series_is_unbiased():
    Y = np.stack([panel(4000, 1, ma=-0.4, rng=seed) for seed in range(30)])
    np.testing.assert_allclose(autocovariance(Y).mean(axis=0)[:3], [1.16, -0.4, 0], atol=0.04)


@pytest.mark.parametrize("noise", [{"ma": -1}, {"ar": -0.7}])
@pytest.mark.parametrize("d", [1, 5])
def test_a_few_dependent_panels_lose_little_to_least_squares(rng, noise, d):
    Y = np.stack([panel(100, d, 90, jumps=3 / d**0.5, **noise, rng=rng) for _ in range(300)])
    auto, standard = (cpb.locate(Y, weights=w).changepoints == 90 for w in ("auto", "standard"))
    assert auto.mean() > standard.mean() - 0.05


def test_the_bandwidth_follows_an_autoregression():
    estimate = autocovariance(panel(100, 10_000, ar=0.5)) / 10_000
    np.testing.assert_allclose(estimate, 0.5 ** np.arange(20) / 0.75, atol=0.015)


def test_a_seasonal_lag_is_found(rng):
    shocks = rng.normal(size=(132, 1000))
    estimate = autocovariance(shocks[12:] + shocks[:-12]) / 1000
    np.testing.assert_allclose(estimate, padded([2] + [0] * 11 + [1], estimate), atol=0.04)


def test_a_given_bandwidth_is_kept():
    assert np.flatnonzero(autocovariance(panel(50, 30), bandwidth=3)).tolist() == [0, 1, 2, 3]


def test_a_bandwidth_longer_than_every_segment_is_cut_to_them():
    estimate = autocovariance(panel(24, 4000, [8, 16], jumps=9, ma=0.5), bandwidth=22) / 4000
    np.testing.assert_allclose(estimate, padded([1.25, 0.5], estimate), atol=0.08)


@pytest.mark.parametrize("shape", [(50, 20), (333, 7)])
def test_a_summary_gives_what_the_data_gives(shape):
    Y = panel(*shape, 20, ar=0.6)
    np.testing.assert_allclose(autocovariance(cpb.summarize(Y)), autocovariance(Y), atol=1e-9)


WHITE = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "student": lambda rng, shape: rng.standard_t(3, shape),
    "cauchy": lambda rng, shape: rng.standard_cauchy(shape),
    "skewed": lambda rng, shape: rng.lognormal(size=shape),
    "coins": lambda rng, shape: 1.0 * (rng.random(shape) < 0.5),
    "rare": lambda rng, shape: 1.0 * (rng.random(shape) < 0.05),
    "counts": lambda rng, shape: 1.0 * rng.poisson(1, shape),
    "factor": lambda rng, shape: rng.normal(size=shape) + rng.normal(size=(*shape[:-1], 1)),
}


@pytest.mark.parametrize("kind", WHITE)
@pytest.mark.parametrize("shape", [(8, 1), (12, 40), (30, 3), (100, 1), (100, 20)])
def test_white_noise_is_rarely_taken_for_dependence(rng, kind, shape):
    assert autocovariance(WHITE[kind](rng, (200, *shape)))[:, 1:].any(axis=1).mean() <= 0.05


@pytest.mark.parametrize("jump", [0.3, 0.6, 1, 3, 100])
@pytest.mark.parametrize("count", [1, 4, 9])
def test_changes_are_not_taken_for_dependence(rng, count, jump):
    points = np.arange(1, count + 1) * (100 // (count + 1))
    draws = [
        panel(100, 200, points, jumps=jump * rng.choice([-1, 1], (count, 200)), rng=rng)
        for _ in range(10)
    ]
    assert autocovariance(np.stack(draws))[:, 1:].any(axis=1).sum() <= 1


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("d", [1, 13, 301])
def test_steps_without_noise_have_none(rng, dtype, d):
    Y = panel(67, d, [3, 20, 41], jumps=rng.normal(size=(3, d)), sigma=0, levels=9).astype(dtype)
    assert not autocovariance(Y).any()
    assert not autocovariance(cpb.summarize(Y)).any()


def test_every_estimate_is_a_covariance(rng):
    time = np.arange(80)[:, None]
    waves = np.sin(time * rng.uniform(0, np.pi, (100, 1, 1)) + rng.uniform(0, 7, (100, 1, 5)))
    odd = [waves, np.diff(rng.normal(size=(100, 82, 5)), 2, axis=1), waves.cumsum(axis=1)]
    estimates = autocovariance(np.concat(odd))
    assert not stationary_weights(estimates, n=80)[1].any()
    for estimate in estimates[::10]:
        assert np.linalg.eigvalsh(toeplitz(padded(estimate, time.T)))[0] > -0.1 * estimate[0]


@pytest.mark.parametrize("n", [2, 3, 9])
def test_mean_square_gain_matches_its_definition(xp, n):
    cov = toeplitz(np.pad([3.0, -1.0, 0.5], (0, 9)))
    expected = [cov[:length, :length].sum() / length for length in range(1, n + 1)]
    xp.assert_close(mean_square_gain(xp.asarray(cov[0, :4]), n), expected)
