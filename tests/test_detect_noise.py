"""What `detect` must not take for a change. `bench/study_detect.py` measures the rates."""

import numpy as np
import pytest
from scipy import stats

import cpbackend as cpb
from bench.detect_cases import NOISES, draw
from cpbackend.model.tails import f_surprise


def counts(make, runs):
    return np.array([cpb.detect(make()).n_changes for _ in range(runs)])


@pytest.mark.parametrize("noise", NOISES)
def test_noise_alone_seldom_raises_an_alarm(rng, noise):
    # At a true rate of 5%, more than 5 alarms in 30 runs has a chance of 0.3%.
    assert np.count_nonzero(counts(lambda: draw(rng, noise, 100, 50), 30)) <= 5


@pytest.mark.parametrize("noise", NOISES)
def test_three_changes_are_found_through_the_noise(rng, noise):
    changes, hits = [20, 45, 80], 0
    for _ in range(10):
        Y = draw(rng, noise, 100, 50, changes, rng.normal(scale=0.9, size=(3, 50)))
        found = cpb.detect(Y).changepoints
        hits += len(found) == 3 and np.abs(found - changes).max() <= 1
    assert hits >= 8


@pytest.mark.parametrize("d", [1, 30])
@pytest.mark.parametrize("size", [10, 1e4, 1e12])
def test_isolated_outliers_are_not_changes_and_hide_none(rng, d, size):
    Y = rng.normal(size=(100, d))
    Y[50:] += 6
    Y[[0, 23, 70, 99]] += size * rng.choice([-1, 1], size=(4, d))
    assert cpb.detect(Y).changepoints.tolist() == [50]


@pytest.mark.parametrize("d", [1, 5, 300])
@pytest.mark.parametrize("kind", ["walk", "smooth", "line", "noisy line"])
def test_wandering_series_do_not_dissolve_into_changes(rng, d, kind):
    noise, line = rng.normal(size=(200, d)), np.arange(200)[:, None] * rng.normal(size=d)
    Y = {
        "walk": noise.cumsum(axis=0),
        "smooth": noise.cumsum(axis=0).cumsum(axis=0),
        "line": line,
        "noisy line": line + noise,
    }[kind]
    result = cpb.detect(Y)
    assert result.n_changes <= (3 if kind == "smooth" else 1)
    assert result.background == ("trend" if "line" in kind else "wandering")
    assert not result.flags["poor_fit"]


def test_a_jump_in_random_walks_is_still_found(rng):
    Y = rng.normal(size=(100, 40)).cumsum(axis=0)
    Y[60:] += rng.normal(scale=3, size=40)
    assert cpb.detect(Y).changepoints.tolist() == [60]


def test_constant_and_mostly_zero_panels_do_no_harm(rng):
    Y = rng.normal(size=(100, 20))
    Y[30:] += 1
    idle = np.hstack([np.ones((100, 100)), rng.poisson(0.03, (100, 100)) * 1000.0])
    result = cpb.detect(np.hstack([Y, idle]))
    assert result.changepoints.tolist() == [30]
    assert all(mover.panel < 20 for mover in result.movers(30))
    assert np.count_nonzero(counts(lambda: rng.poisson(0.05, (100, 200)), 10)) <= 2


def test_skewed_tails_seldom_raise_an_alarm(rng):
    assert np.count_nonzero(counts(lambda: rng.lognormal(size=1000), 20)) <= 4


def test_the_saddlepoint_agrees_with_the_f_distribution():
    for top, bottom in [(1, 20), (1, 1000), (5, 100), (50, 2000), (2000, 50_000)]:
        tails = np.array([1e-2, 1e-4, 1e-8])
        surprise = f_surprise(
            stats.f.isf(tails, top, bottom) - 1, np.float64(top), np.float64(bottom)
        )
        np.testing.assert_allclose(surprise, -np.log(tails), rtol=0.08)
