from itertools import pairwise

import numpy as np
import pytest

import cpbackend as cpb
from cpbackend.backend import to_numpy

ALGORITHMS = [
    ("least_squares", "chi2"),
    ("least_squares", "cusum"),
    ("adaptive_lasso", "chi2"),
    ("adaptive_lasso", "cusum"),
    ("scad", "cusum"),
    ("mcp", "cusum"),
]
each_algorithm = pytest.mark.parametrize(("method", "test"), ALGORITHMS)
each_method = pytest.mark.parametrize("method", ["least_squares", "adaptive_lasso", "scad", "mcp"])

N, TRUTH = 400, [130, 275]
TIME = np.arange(N)


def sample(points=TRUTH, sigma=0.05, n=N, rng=0):
    return cpb.simulate.regression(n, points, step=(3, -0.7, 0.4), sigma=sigma, rng=rng)[:2]


def found(X, y, **options):
    return cpb.regression_breaks(X, y, **options).changepoints.tolist()


def rss(X, y, points=()):
    parts = [slice(*ends) for ends in pairwise([0, *points, len(y)])]
    return sum(np.sum((y[s] - X[s] @ np.linalg.lstsq(X[s], y[s])[0]) ** 2) for s in parts)


def ols(X, y):
    """The textbook's coefficients and standard errors."""
    beta = np.linalg.solve(X.T @ X, X.T @ y)
    return beta, np.sqrt(np.diag(np.linalg.inv(X.T @ X)) * rss(X, y) / (len(y) - X.shape[1]))


def assert_is_the_textbook_fit(xp, result, X, y, points, tol=None):
    fits = [ols(X[a:b], y[a:b]) for a, b in pairwise([0, *points, len(y)])]
    xp.assert_equal(result.changepoints, points)
    xp.assert_close(result.coefficients, [beta for beta, _ in fits], tol)
    xp.assert_close(result.standard_errors, [errors for _, errors in fits], tol)
    xp.assert_close(result.rss, rss(X, y, points), tol)


@each_algorithm
def test_each_algorithm_gives_the_textbook_fit(xp, method, test):
    X, y = sample()
    result = cpb.regression_breaks(xp.asarray(X), xp.asarray(y), method=method, test=test)
    assert_is_the_textbook_fit(xp, result, X, y, TRUTH)
    xp.assert_equal(result.converged, True)
    assert result.coefficients.dtype == xp.asarray(X).dtype
    assert (to_numpy(result.pvalues) < 1e-10).all()
    assert result.notes == ()


@pytest.mark.backends("jax32")
def test_large_jax_data_is_worked_on_by_jax(xp, monkeypatch):
    monkeypatch.setattr("cpbackend.methods.regression.data.SMALL", 0)
    X, y = sample([45, 80], n=120)
    result = cpb.regression_breaks(xp.asarray(X), xp.asarray(y), noise="white")
    assert_is_the_textbook_fit(xp, result, X, y, [45, 80], tol=1e-3)


@each_algorithm
@pytest.mark.parametrize("layout", [(), "CPL1", "CPL2"])
def test_the_papers_settings(method, test, layout):
    right = 0
    for seed in range(4):
        X, y, truth = cpb.simulate.regression(5000, layout, rng=seed)
        points = found(X, y, method=method, test=test, n_blocks=101)
        right += len(points) == len(truth) and (abs(points - truth) < 40).all()
    assert right >= 3


@pytest.mark.parametrize("test", ["cusum", "chi2"])
def test_false_alarms_are_rarer_than_alpha(test):
    assert sum(bool(found(*sample([], 1, 100, seed), test=test)) for seed in range(150)) <= 7


@pytest.mark.parametrize("seed", range(25))
def test_each_change_is_the_best_split_between_its_neighbours(seed):
    rng = np.random.default_rng(seed)
    n, size = int(rng.integers(60, 160)), int(rng.integers(3, 12))
    X, y = sample(np.unique(rng.integers(1, n, 3)), 0.5, n, rng)
    method, test = ALGORITHMS[seed % 6]
    result = cpb.regression_breaks(X, y, method=method, test=test, min_size=size, noise="white")
    edges = [0, *result.changepoints, n]
    assert len(edges) > 2
    assert (result.pvalues <= 0.05).all()
    for i, (a, point, b) in enumerate(zip(edges, edges[1:], edges[2:], strict=False)):
        split = {a + k: rss(X[a:b], y[a:b], [k]) for k in range(size, b - a - size + 1)}
        assert point == min(split, key=split.get)
        if test == "cusum":
            expected = (b - a) * (1 - split[point] / rss(X[a:b], y[a:b]))
            assert result.statistics[i] == pytest.approx(expected)


@pytest.mark.parametrize("units", [1e-100, 1e-3, 1.0, 1e4, 1e100])
def test_the_real_interest_rate_in_any_units(shared_data, units):
    y = np.loadtxt(shared_data / "realint.csv", delimiter=",", skiprows=1, usecols=1)
    result = cpb.regression_breaks(np.ones(103), units * y)
    assert result.changepoints.tolist() == [47, 79]
    assert result.rss / units**2 == pytest.approx(455.95, abs=0.005)


@pytest.mark.parametrize("method", ["adaptive_lasso", "scad", "mcp"])
def test_the_short_form_gives_edges_of_blocks_and_no_test(method):
    X, y = sample([21], 0.1, n=39)
    result = cpb.regression_breaks(X, y, method=method, test="none", n_blocks=13)
    assert 21 in result.changepoints
    assert (result.changepoints % 3 == 0).all()
    assert result.pvalues is None
    assert result.rss == pytest.approx(rss(X, y, result.changepoints))
    assert found(X, y, method=method, test="none") == [21]


def test_variable_selection_is_least_squares_on_the_true_support(xp):
    X, y, _ = cpb.simulate.regression(N, 150, coefficients=(2, 0, 1), step=(0, 0, 3), sigma=0.1)
    result = cpb.regression_breaks(xp.asarray(X), xp.asarray(y), select_variables=True)
    design = np.column_stack([X[:, 0], X[:, 2] * (TIME < 150), X[:, 2] * (TIME >= 150)])
    xp.assert_equal(result.changepoints, [150])
    xp.assert_close(result.rss, rss(design, y))
    for actual, (a, b, c) in zip(
        (result.coefficients, result.standard_errors), ols(design, y), strict=True
    ):
        xp.assert_close(actual, [[a, 0, b], [a, 0, c]])


def test_variable_selection_with_a_predictor_that_vanishes():
    X, y = sample([150], sigma=0)
    early = TIME < 50
    result = cpb.regression_breaks(np.column_stack([X, early]), y + early, select_variables=True)
    np.testing.assert_allclose(result.coefficients[0], [1, 1.4, 0.7, 1])
    np.testing.assert_allclose(result.coefficients[1, :3], [4, 0.7, 1.1])


AWKWARD = {
    "collinear": lambda X: np.column_stack([X, 2 * X[:, 1] - X[:, 2]]),
    "repeated": lambda X: np.column_stack([X, X[:, 0]]),
    "zero column": lambda X: np.column_stack([X, 0 * TIME]),
    "era dummy": lambda X: np.column_stack([X, TIME >= 200]),
    "slow dummy": lambda X: np.column_stack([X, TIME // 50 % 2]),
    "scales": lambda X: X * [1e-100, 1, 1e100],
    "timestamp": lambda X: np.column_stack([X, 1.7e9 + TIME]),
}


@each_method
@pytest.mark.parametrize("kind", AWKWARD)
@pytest.mark.parametrize("points", [[], TRUTH])
def test_awkward_predictors(method, kind, points):
    X, y = sample(points)
    assert found(AWKWARD[kind](X), y, method=method) == points


@pytest.mark.parametrize("select_variables", [False, True])
def test_collinear_predictors_still_fit_and_are_flagged(select_variables):
    X, y = sample()
    wide = AWKWARD["collinear"](X)
    result = cpb.regression_breaks(wide, y, select_variables=select_variables)
    fitted = np.vecdot(wide, np.repeat(result.coefficients, np.diff([0, *TRUTH, N]), axis=0))
    assert np.sum((y - fitted) ** 2) == pytest.approx(result.rss)
    assert result.rss == pytest.approx(rss(X, y, TRUTH), rel=0.03)
    if not select_variables:
        assert result.flags["unidentified"]
        assert np.isnan(result.standard_errors).tolist() == [[False, True, True, True]] * 3


def test_the_fit_follows_the_units_of_each_predictor():
    X, y = sample(sigma=1)
    units = np.array([1e-9, -3.0, 1e12])
    plain, scaled = cpb.regression_breaks(X, y), cpb.regression_breaks(X * units, y)
    np.testing.assert_allclose(scaled.coefficients * units, plain.coefficients)
    np.testing.assert_allclose(scaled.standard_errors * abs(units), plain.standard_errors)
    np.testing.assert_allclose(scaled.statistics, plain.statistics)


@each_algorithm
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("points", [[], TRUTH])
def test_an_exact_fit(method, test, dtype, points):
    X, y = (data.astype(dtype) for data in sample(points, sigma=0))
    assert found(X, y, method=method, test=test) == points


@pytest.mark.parametrize("level", [0.0, 0.1])
@pytest.mark.parametrize("select_variables", [False, True])
def test_a_constant_response_has_no_change(level, select_variables):
    y = np.full(N, level)
    result = cpb.regression_breaks(sample()[0], y, select_variables=select_variables)
    assert result.labels == []
    np.testing.assert_allclose(result.coefficients, [[level, 0, 0]], atol=1e-12)


def test_faint_noise_on_a_high_level():
    X, y = sample()
    assert found(X, y + 1e9) == TRUTH


@each_algorithm
@pytest.mark.parametrize("points", [[4], [N - 4], [9, N - 11]])
def test_changes_in_the_first_and_last_blocks(method, test, points):
    assert found(*sample(points), method=method, test=test, n_blocks=10) == points


@each_method
@pytest.mark.parametrize("points", [[200, 211], list(range(16, N, 16))])
def test_changes_closer_than_two_default_blocks(method, points):
    assert found(*sample(points), method=method) == points


@pytest.mark.parametrize("n_blocks", [2, 3, 60, 120])
def test_any_number_of_blocks(n_blocks):
    assert found(*sample([50], n=120), n_blocks=n_blocks) == [50]


def test_a_long_series():
    X, y, truth = cpb.simulate.regression(60_000, "CPL2")
    np.testing.assert_allclose(found(X, y), truth, atol=30)


def test_labels_come_from_either_argument():
    pd = pytest.importorskip("pandas")
    X, y = sample()
    years = 1600 + TIME
    assert cpb.regression_breaks(X, pd.Series(y, years)).labels == [1730, 1875]
    result = cpb.regression_breaks(pd.DataFrame(X, years, ["one", "a", "b"]), y)
    assert (result.labels, result.names.tolist()) == ([1730, 1875], ["one", "a", "b"])
    with pytest.raises(ValueError, match="different time labels: row 0"):
        cpb.regression_breaks(pd.DataFrame(X, years), pd.Series(y, years + 1))


@pytest.mark.parametrize("function", [cpb.regression_breaks, cpb.regression_cusum_test])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda X, y: (X, y[1:]), "X has 400 rows but y has 399"),
        (lambda X, y: (X.T, y), "Should X be transposed"),
        (lambda X, y: (y, X), "y must be one column"),
        (lambda X, y: (X[:6], y[:6]), "too short: they have 6 rows"),
        (lambda X, y: (X[None], y), "takes no batch"),
        (lambda X, y: (X, np.where(TIME == 7, np.nan, y)), "y has 1 missing .* row 7"),
        (lambda X, y: (X + np.where(TIME == 7, np.inf, 0)[:, None], y), "X has 3 infinite"),
        (lambda X, y: (X, 1e200 * y), "y is too large"),
        (lambda X, y: (X, 1e-200 * y), "y is too small"),
        (lambda X, y: (1e200 * X, 1e-140 * y), "X too large"),
    ],
)
def test_bad_data(function, spoil, message):
    with pytest.raises(ValueError, match=message):
        function(*spoil(*sample()))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "ridge"}, "method must be one of"),
        ({"test": "f"}, "test must be one of"),
        ({"alpha": 1}, "alpha must be in"),
        ({"n_blocks": 1}, "n_blocks must be from 2 to 400"),
        ({"n_blocks": 2.5}, "n_blocks must be an integer"),
        ({"n_blocks": 200, "method": "least_squares"}, "n_blocks must be at most 133"),
        ({"min_size": 2}, "min_size must be at least 3"),
        ({"min_size": 201}, "need at least 402"),
        ({"select_variables": "yes"}, "True or False"),
        ({"test": "none", "method": "least_squares"}, "needs a test"),
        ({"test": "none", "min_size": 5}, "min_size does not apply"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cpb.regression_breaks(*sample(), **options)


@pytest.mark.backends("jax32")
def test_traced_or_mixed_arrays_are_refused(xp):
    import jax

    X, y = sample()
    with pytest.raises(TypeError, match="different array libraries"):
        cpb.regression_breaks(xp.asarray(X), y)
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(cpb.regression_breaks)(xp.asarray(X), xp.asarray(y))


def test_the_simulation_follows_the_papers_model():
    X, y, truth = cpb.simulate.regression(5000, "CPL2", sigma=0)
    assert truth.tolist() == [503, 923, 1471, 2077, 2334, 2890, 3410, 3909, 4546]
    np.testing.assert_allclose(y[:503], X[:503] @ [1, 1.4, 0.7], atol=1e-12)
    np.testing.assert_allclose(y[503:923], X[503:923] @ [1.5, 0.7, 1.1], atol=1e-12)
    np.testing.assert_allclose(y[923:1471], X[923:1471] @ [1, 1.4, 0.7], atol=1e-12)
    np.testing.assert_allclose([X.mean(axis=0), X.var(axis=0)], [[1, 1, 1], [0, 2, 2]], atol=0.15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"changepoints": [9, 3]}, "must increase"),
        ({"changepoints": 5, "step": (1, 2)}, "step must have shape"),
        ({"coefficients": (1, np.nan)}, "must be finite"),
    ],
)
def test_bad_simulation_options(options, message):
    with pytest.raises(ValueError, match=message):
        cpb.simulate.regression(20, **options)
