import numpy as np
import pytest

import cpbackend as cpb
from cpbackend.backend import to_numpy


def direct_cusums(Y, w):
    n = Y.shape[-2]
    sums = [(Y[..., :i, :] - Y.mean(-2, keepdims=True)).sum(-2) for i in range(1, n)]
    return w[:, None] * np.stack(sums, axis=-2)


def standard(n):
    i = np.arange(1, n) / n
    return (i * (1 - i)) ** -0.5


@pytest.mark.parametrize("shape", [(2, 1), (9, 4), (6, 300), (2, 3, 7, 5)])
def test_cusums_match_the_formula(xp, rng, shape):
    Y = rng.normal(size=shape)
    expected = direct_cusums(Y, standard(shape[-2]))
    xp.assert_close(cpb.panel_cusums(xp.asarray(Y)), expected)
    xp.assert_close(cpb.cusum(xp.asarray(Y)), (expected**2).sum(-1))
    xp.assert_close(cpb.cusum(cpb.summarize(xp.asarray(Y))), (expected**2).sum(-1))


def test_given_and_simple_weights(xp, rng):
    Y, w = rng.normal(size=(9, 4)), rng.uniform(1, 2, 8)
    for given, meant in [(w, w), (list(w), w), (xp.asarray(w), w), ("simple", np.ones(8))]:
        expected = (direct_cusums(Y, meant) ** 2).sum(-1)
        xp.assert_close(cpb.cusum(xp.asarray(Y), weights=given), expected)


@pytest.mark.backends("numpy-readonly", "jax64")
@pytest.mark.parametrize("shape", [(20, 90_001), (300_000, 3), (700, 20, 60), (2, 10, 50_000)])
@pytest.mark.parametrize("order", "CF")
def test_blocks_and_threads_leave_the_answer_alone(xp, rng, shape, order):
    Y = np.asarray(rng.normal(size=shape), order=order)
    sums = np.cumsum(Y - Y.mean(-2, keepdims=True), axis=-2)[..., :-1, :]
    xp.assert_close(cpb.cusum(xp.asarray(Y), weights="simple"), (sums**2).sum(-1))
    xp.assert_close(cpb.panel_cusums(xp.asarray(Y), weights="simple"), sums)


def test_standard_cusum_is_n_times_the_gain_of_a_split(xp, rng):
    Y = rng.normal(size=(12, 3))
    gains = [12 * Y.var(0) - u * Y[:u].var(0) - (12 - u) * Y[u:].var(0) for u in range(1, 12)]
    xp.assert_close(cpb.cusum(xp.asarray(Y)), 12 * np.sum(gains, axis=1))


@pytest.mark.parametrize(("dtype", "offset"), [(np.float64, 1e9), (np.float32, 1e4)])
def test_an_offset_costs_no_accuracy(xp, rng, dtype, offset):
    if xp.bits < np.finfo(dtype).bits:
        pytest.skip("this backend has no float64")
    Y = (rng.normal(size=(100, 300)) + offset).astype(dtype)
    expected = (direct_cusums(Y.astype(float) - offset, standard(100)) ** 2).sum(-1)
    for data in (xp.asarray(Y), cpb.summarize(xp.asarray(Y))):
        assert to_numpy(cpb.cusum(data)).dtype == dtype
        xp.assert_close(cpb.cusum(data), expected)


@pytest.mark.backends("numpy", "jax32")
def test_a_million_float32_rows_keep_their_digits(xp, rng):
    y = (0.1 + (np.arange(10**6) >= 700_000) + 0.01 * rng.normal(size=10**6)).astype(np.float32)
    sums = np.cumsum(y - y.mean(dtype=float), dtype=float)[:-1]
    xp.assert_close(cpb.cusum(xp.asarray(y)), (standard(10**6) * sums) ** 2, tol=2e-4)


def test_constant_panels_add_exactly_nothing(xp):
    xp.assert_equal(cpb.cusum(xp.asarray(np.tile([0.1, 1e9 / 3], (7, 1)))), np.zeros(6))
