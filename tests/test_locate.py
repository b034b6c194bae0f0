import numpy as np
import pytest

import cpbackend as cpb
from cpbackend.backend import to_numpy


def step(rng, n, d, u, noise=0.2):
    return noise * rng.normal(size=(n, d)) + (np.arange(n) >= u)[:, None]


@pytest.mark.parametrize("d", [3, 60])
@pytest.mark.parametrize("units", [1e-12, 1.0, 1e12])
def test_finds_the_change_in_any_units(xp, rng, units, d):
    result = cpb.locate(xp.asarray(units * step(rng, 30, d, 11)))
    xp.assert_equal(result.changepoints, [11])
    xp.assert_equal(result.is_change, np.arange(1, 30) == 11)


@pytest.mark.parametrize("n", [2, 3, 4, 11])
def test_noise_free_steps_are_found_at_every_place(xp, n):
    Y = np.stack([step(np.random.default_rng(0), n, 15, u, noise=0) for u in range(1, n)])
    xp.assert_equal(cpb.locate(xp.asarray(Y)).changepoints, np.arange(1, n)[:, None])


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int32])
def test_integers_and_booleans(xp, dtype):
    xp.assert_equal(cpb.locate(xp.asarray([1, 1, 1, 0, 0], dtype)).changepoints, [3])


def test_constant_data_has_no_change(xp):
    result = cpb.locate(xp.asarray(np.full((12, 20), 0.1)))
    xp.assert_equal(result.changepoints, np.empty(0))
    assert result.labels == []


def test_a_huge_jump_over_faint_noise(xp, rng):
    xp.assert_equal(cpb.locate(xp.asarray(step(rng, 60, 200, 7, 1e-9))).changepoints, [7])


def test_auto_weights_see_through_dependence_that_misleads_least_squares(xp, rng):
    shocks = 3 * rng.normal(size=(101, 8000))
    Y = shocks[1:] - 2 * shocks[:-1] + 10 * rng.normal(size=8000)
    Y[70:] += rng.choice([-1, 1], 8000)
    xp.assert_equal(cpb.locate(xp.asarray(Y)).changepoints, [70])
    assert to_numpy(cpb.locate(xp.asarray(Y), weights="standard").changepoints)[0] in (1, 99)


@pytest.mark.parametrize("shape", [(60, 20_000), (3000, 300)])
def test_estimated_weights_approach_the_closed_form(xp, rng, shape):
    (n, d), phi = shape, 0.5
    shocks = rng.normal(size=(n + 1, d))
    i = np.arange(1, n) / n
    variance = ((1 + phi) ** 2 + 2 * phi / n) * i * (1 - i) - 2 * phi / n  # equation 2.11
    estimated = to_numpy(cpb.weights.estimate(xp.asarray(shocks[1:] + phi * shocks[:-1])))
    np.testing.assert_allclose(estimated, (variance / (1 + phi**2)) ** -0.5, rtol=0.01)
