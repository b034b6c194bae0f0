import math

import numpy as np
import pytest

import cpbackend as cpb
from cpbackend.methods.regression.split_tests import critical_level, search_tail
from tests.test_regression import rss


def by_refitting(X, y):
    """``T[k] / σ̂²`` by its definition, in quadratic time."""
    n, q = X.shape
    splits = [rss(X, y, [k]) if q <= k <= n - q else rss(X, y) for k in range(1, n)]
    return n * (1 - np.array(splits) / rss(X, y))


def test_the_statistic_is_that_of_refitting_at_every_place(xp):
    X, y, _ = cpb.simulate.regression(80, 30)
    result, expected = cpb.regression_cusum_test(xp.asarray(X), xp.asarray(y)), by_refitting(X, y)
    xp.assert_close(result.statistic, expected, 1e-4 if xp.bits == 32 else 1e-8)
    xp.assert_close(result.statistics, [expected.max()])
    xp.assert_equal(result.changepoints, [expected.argmax() + 1])
    xp.assert_equal(result.flags["not_significant"], False)


@pytest.mark.parametrize("seed", range(12))
def test_sides_of_deficient_rank(seed):
    rng, time = np.random.default_rng(seed), np.arange(50)
    X = np.column_stack([time * 0 + 1, time, time > rng.integers(5, 45), rng.random(50) < 0.1])
    y = rng.normal(size=50)
    actual = cpb.regression_cusum_test(X, y, noise="white").statistic
    np.testing.assert_allclose(actual, by_refitting(X, y), atol=1e-6)


def test_sums_carry_over_from_slab_to_slab():
    X, y, _ = cpb.simulate.regression(40_000, 25_000)
    statistic = cpb.regression_cusum_test(X, y).statistic
    for k in (5, 12_345, 25_000, 39_990):
        assert statistic[k - 1] == pytest.approx(40_000 * (1 - rss(X, y, [k]) / rss(X, y)), 1e-6)


def test_the_limit_is_the_papers_rule():
    X, y, _ = cpb.simulate.regression(200)
    result = cpb.regression_cusum_test(X, y, calibration="limit")
    loglog = math.log(math.log(200))
    a, b = math.sqrt(2 * loglog), 2 * loglog + 1.5 * math.log(loglog) - math.lgamma(1.5)
    critical = (b / a) ** 2 + 2 * b / a**2 * math.log(-2 / math.log(1 - result.pvalues[0]))
    assert result.statistics[0] == pytest.approx(critical)


@pytest.mark.parametrize("q", [1, 6])
def test_p_values_hold_their_level(q):
    samples = (cpb.simulate.regression(100, coefficients=[1] * q, rng=i) for i in range(400))
    pvalues = np.array([cpb.regression_cusum_test(X, y).pvalues[0] for X, y, _ in samples])
    assert 0.05 < np.mean(pvalues <= 0.1) < 0.14


def test_the_critical_level_inverts_the_tail():
    assert search_tail(critical_level(0.05, 500, 3, 4), 500, 3, 4) == pytest.approx(0.05, 1e-3)


def test_an_exact_fit_has_no_change():
    result = cpb.regression_cusum_test(*cpb.simulate.regression(50, sigma=0)[:2])
    assert result.labels == []
    assert result.flags["not_significant"]


def test_the_limit_is_refused_where_it_is_undefined():
    X, y, _ = cpb.simulate.regression(40, coefficients=[1] * 16)
    with pytest.raises(ValueError, match="undefined for 40 rows"):
        cpb.regression_cusum_test(X, y, calibration="limit")
