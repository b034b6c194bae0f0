import numpy as np
import pytest
from scipy import optimize, special, stats

import cpbackend as cpb
from bench.study_regression_noise import METHODS, alarms, ar, series
from cpbackend.methods.regression import inference
from cpbackend.methods.regression.noise import autoregression
from cpbackend.methods.regression.split_tests import search_tail


@pytest.mark.parametrize("chance", [0.05, 0.2, 0.5, 0.8, 0.97])
def test_the_reach_is_a_quantile_of_bais_law(chance):
    r = chance / (1 - chance)

    def tail(x):
        c, root = (1 + 2 * r) / (r * (1 + r)), np.sqrt(x)
        far = c * np.exp(r * (1 + r) / 2 * x + special.log_ndtr(-(0.5 + r) * root))
        near = (c * (1 + 2 * r) - 2 + x / 2) * special.ndtr(-root / 2)
        return near - far - np.sqrt(x / 2 / np.pi) * np.exp(-x / 8)

    expected = optimize.brentq(lambda x: tail(x) - 0.025, 1e-9, 50)
    assert np.polyval(inference._REACH[::-1], np.log(chance)) == pytest.approx(expected, abs=0.06)


@pytest.mark.parametrize(("level", "q"), [(8.58, 1), (16.0, 3), (40.0, 3), (150.0, 100)])
def test_the_tail_in_arrays_is_that_on_the_host(level, q):
    test = inference.Test(*map(np.float64, (level, level, q, 1)))
    assert test.pvalue(1000, 150) == pytest.approx(search_tail(level, 1000, q, 150), rel=0.1)


def test_bai_and_perrons_critical_value_is_at_about_five_percent():
    test = inference.Test(*map(np.float64, (8.58, 8.58, 1, 1)))
    assert test.pvalue(1000, 150) == pytest.approx(0.05, abs=0.01)


@pytest.mark.parametrize(
    ("f", "a", "b"), [(10, 1, 20), (100, 3, 4), (1.8, 100, 100), (1.1, 6e3, 2e3)]
)
def test_an_f_variable_becomes_a_chi2_as_rare(f, a, b):
    level = inference._as_chi2(*map(np.float64, (f, a, b)))
    assert stats.chi2.sf(level, a) == pytest.approx(stats.f.sf(f, a, b), rel=0.25)


def test_the_autoregression_is_found_and_its_weights_give_the_same_sum(rng):
    from scipy.signal import lfilter

    errors = lfilter([1], [1, -0.5, 0.3], rng.normal(size=5000))[None, :, None]
    model, h = autoregression(errors, np.ones_like(errors)), rng.normal(size=errors.shape)
    np.testing.assert_allclose(model.polynomial, [1, -0.5, 0.3, 0, 0], atol=0.04)
    assert np.vdot(model.weights(h), model.innovations) == pytest.approx(np.vdot(h, errors))


@pytest.mark.parametrize("noise", ["auto", "hac"])
@pytest.mark.parametrize("options", [{}, {"method": "exact"}, {"select_variables": True}])
def test_standard_errors_follow_the_long_run_variance(rng, noise, options):
    n, x = 4000, rng.normal(size=4000)
    X = np.column_stack([np.ones(n), x])
    serial = cpb.regression_breaks(X, 1 + x + ar(rng, 0.5, n), noise=noise, alpha=1e-3, **options)
    np.testing.assert_allclose(serial.standard_errors**2 * n, [[3, 1]], rtol=0.2)
    y = 1 + x + x * rng.normal(size=n)
    uneven = cpb.regression_breaks(X, y, noise=noise, alpha=1e-9, **options)
    np.testing.assert_allclose(uneven.standard_errors**2 * n, [[1, 3]], rtol=0.25)
    assert serial.noise == uneven.noise == {"auto": "robust"}.get(noise, noise)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "case", ["AR(0.5), predictor AR(0.95)", "Proportional to a normal predictor"]
)
def test_false_alarms_are_rare_where_white_noise_would_give_many(rng, method, case):
    samples = [series(rng, case, 200, 0) for _ in range(40)]
    assert alarms([METHODS[method](*data) for data in samples]) <= 15
    assert alarms([METHODS[method](*data, noise="white") for data in samples[:15]]) >= 20


def test_intervals_cover(rng):
    results = [cpb.regression_breaks(*series(rng, "AR(0.5)", 200, 1.2)) for _ in range(40)]
    assert sum(any(low <= 80 <= high for low, high in r.intervals) for r in results) >= 35
    assert np.median([np.ptp(r.intervals[0]) for r in results if r.n_changes]) < 25


def test_on_white_errors_auto_mostly_is_white():
    results = [
        cpb.regression_cusum_test(*cpb.simulate.regression(200, rng=k)[:2]) for k in range(50)
    ]
    assert sum(result.noise == "white" for result in results) >= 36


@pytest.mark.parametrize("noise", ["robust", "hac"])
def test_the_answer_is_free_of_units(rng, noise):
    X, y = series(rng, "AR(0.5)", 200, 1.5)
    plain = cpb.regression_cusum_test(X, y, noise=noise)
    scaled = cpb.regression_cusum_test(X @ [[1e-6, 3e4], [0, 1e5]], 1e-40 * y, noise=noise)
    np.testing.assert_allclose(scaled.statistics, plain.statistics)
    np.testing.assert_array_equal(scaled.intervals, plain.intervals)
