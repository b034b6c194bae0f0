from itertools import combinations, pairwise

import numpy as np
import pytest

import cpbackend as cpb
from cpbackend.backend import to_numpy
from cpbackend.backend.engines.numpy_engine import NumpyEngine
from tests.test_regression import AWKWARD, TRUTH, assert_is_the_textbook_fit, ols, rss, sample


def exact(X, y, **options):
    return cpb.regression_breaks(X, y, method="exact", **options)


def partitions(n, count, size):
    every = combinations(range(size, n - size + 1), count)
    return [points for points in every if all(b - a >= size for a, b in pairwise(points))]


def spread(X, points):
    rows = np.arange(len(X))[:, None]
    return np.hstack([X * ((a <= rows) & (rows < b)) for a, b in pairwise([0, *points, len(X)])])


def table(folder, name):
    return np.genfromtxt(folder / name, delimiter=",", names=True)


def lagged_differences(cases, deaths):
    new = np.diff(cases, axis=0)
    return np.stack([new[2:-1], new[1:-2], new[:-3]], axis=-1), np.diff(deaths, axis=0)[3:]


@pytest.mark.parametrize("seed", range(8))
def test_the_path_is_that_of_brute_force(seed, monkeypatch):
    monkeypatch.setattr(NumpyEngine, "block_size", 12 * (10, 100, 10_000)[seed % 3])
    rng = np.random.default_rng(seed)
    n, q, size = int(rng.integers(20, 27)), int(rng.integers(1, 4)), int(rng.integers(4, 6))
    X, y = rng.normal(size=(n, q)), rng.normal(size=n)
    for count, fit in enumerate(exact(X, y, n_changes=3, min_size=size).path):
        best = min(partitions(n, count, size), key=lambda points: rss(X, y, points))
        assert fit.changepoints.tolist() == list(best)
        assert fit.rss == pytest.approx(rss(X, y, best))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("count", [1, 2])
def test_fixed_predictors_against_brute_force(seed, count):
    rng = np.random.default_rng(seed)
    X, W = rng.normal(1, size=(40, 1)), np.column_stack([np.ones(40), rng.normal(size=40)])
    y = X[:, 0] * np.repeat([0, 1.5, 0], [12, 15, 13]) + W @ [2, -1] + rng.normal(size=40)
    result = exact(X, y, n_changes=count, fixed=W, min_size=5, noise="white")
    best = min(partitions(40, count, 5), key=lambda p: rss(np.hstack([spread(X, p), W]), y))
    assert result.changepoints.tolist() == list(best)
    beta = ols(np.hstack([spread(X, best), W]), y)[0]
    np.testing.assert_allclose(result.coefficients, [[b, *beta[-2:]] for b in beta[:-2]])


def test_fixed_may_pick_columns_by_name_or_number():
    X, y = sample()
    apart = exact(X[:, [0, 2]], y, fixed=X[:, 1], n_changes=2)
    for fixed in ("b", ["b"], 1):
        result = exact(cpb.LabelledPanel(X, names=["a", "b", "c"]), y, fixed=fixed, n_changes=2)
        np.testing.assert_allclose(result.coefficients, apart.coefficients[:, [0, 2, 1]])
        assert result.predictors.tolist() == ["a", "b", "c"]


def test_the_chosen_fit_is_the_textbooks(xp):
    X, y = sample()
    result = exact(xp.asarray(X), xp.asarray(y), noise="white")
    assert_is_the_textbook_fit(xp, result, X, y, TRUTH)
    chow = (rss(X, y) - rss(X, y, TRUTH)) / 2 / (rss(X, y, TRUTH) / (400 - 9))
    assert to_numpy(result.sup_f)[1] == pytest.approx(chow, rel=1e-4)
    xp.assert_owns(result.path[1].rss)


def test_the_count_may_pass_five():
    X, y, truth = cpb.simulate.regression(2000, "CPL2")
    np.testing.assert_allclose(exact(X, y, min_size=60).changepoints, truth, atol=25)


@pytest.mark.parametrize("kind", AWKWARD)
@pytest.mark.parametrize("noise", ["auto", "robust", "hac"])
def test_awkward_predictors(kind, noise):
    X, y = sample()
    result = exact(AWKWARD[kind](X), y, noise=noise, n_changes=2)
    assert result.changepoints.tolist() == TRUTH
    assert result.pvalues.max() < 1e-6
    assert exact(AWKWARD[kind](X), sample([])[1], noise=noise, alpha=1e-3).n_changes == 0


@pytest.mark.parametrize("noise", ["auto", "robust", "hac"])
@pytest.mark.parametrize("points", [[], TRUTH])
def test_an_exact_fit(noise, points):
    X, y = sample(points, sigma=0)
    assert exact(X, y, noise=noise).changepoints.tolist() == points
    assert exact(X, 0 * y, noise=noise).n_changes == 0


def test_a_change_beyond_the_trimming_is_flagged():
    X, y = sample([20])
    assert exact(X, y, n_changes=1).flags["trimmed"]
    assert not exact(X, y, n_changes=1, min_size=10).flags["trimmed"]


def test_the_real_interest_rate_as_in_bai_and_perron(shared_data):
    X, y = np.ones(103), table(shared_data, "realint.csv")["real_rate"]
    result = exact(X, y, min_size=15, noise="hac")
    dates = [fit.changepoints.tolist() for fit in result.path[1:5]]
    assert dates == [[79], [47, 79], [24, 47, 79], [24, 47, 64, 79]]
    sums = [fit.rss for fit in result.path[:5]]
    np.testing.assert_allclose(sums, [1214.9, 645.0, 456.0, 445.2, 444.9], atol=0.05)
    np.testing.assert_allclose(result.sup_f[:3], [57.906, 43.014, 33.323], atol=1e-3)
    np.testing.assert_allclose(result.sequential_f[:3], [57.906, 33.927, 14.725], atol=1e-3)
    assert result.n_changes == 3
    intervals = exact(X, y, min_size=15, noise="hac", n_changes=2).intervals
    np.testing.assert_allclose(intervals, [[37, 50], [77, 82]], atol=2)


def test_the_nile_as_in_strucchange():
    result = exact(np.ones(100), cpb.datasets.nile(), noise="white")
    assert (result.changepoints.tolist(), result.intervals.tolist()) == ([28], [[25, 32]])
    assert result.statistics[0] == result.sup_f[0] == pytest.approx(75.93, abs=0.005)


def test_driver_deaths_as_in_strucchange(shared_data):
    y = np.log10(table(shared_data, "ukdriverdeaths.csv")["value"])
    X = np.column_stack([np.ones(180), y[11:-1], y[:-12]])
    result = exact(X, y[12:], min_size=18, noise="white")
    path = result.path[:4]
    assert [fit.changepoints.tolist() for fit in path[1:]] == [[46], [46, 157], [46, 70, 157]]
    np.testing.assert_allclose([f.rss for f in path], [0.3297, 0.2967, 0.2676, 0.2438], atol=5e-5)
    assert result.intervals.tolist() == [[33, 56], [144, 171]]


def test_the_phillips_curve_as_in_mbreaks(shared_data):
    data = table(shared_data, "nkpc.csv")
    X = np.column_stack([np.ones(151), data["inflag"], data["ygap"], data["inffut"]])
    result = exact(X, data["inf"], min_size=15, noise="hac", prewhiten=False)
    np.testing.assert_allclose(result.sequential_f[:2], [22.220, 12.559], rtol=1e-3)
    assert result.n_changes == 1


def test_covid_deaths_as_in_xtbreak(shared_data):
    data = table(shared_data, "covid_us_weekly.csv")
    X, y = lagged_differences(data["cases"], data["deaths"])
    result = exact(X, y, fixed=np.ones(79), n_changes=2)
    assert result.changepoints.tolist() == [15, 45]
    assert result.rss == pytest.approx(49.07, abs=0.005)


def test_a_result_prints_its_tests_and_is_saved_whole(tmp_path):
    result = exact(np.ones(100), cpb.datasets.nile(), noise="white")
    assert all(text in repr(result) for text in ("1899  850 (15)", "75.93", "Noise: white"))
    cpb.save(tmp_path / "nile.npz", result)
    assert repr(cpb.load(tmp_path / "nile.npz")) == repr(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_changes": 6}, "400 time points hold at most 5 with min_size=60"),
        ({"min_size": 201}, "need at least 402"),
        ({"n_blocks": 5}, "takes no test, n_blocks"),
        ({"noise": "pink"}, "noise must be one of"),
        ({"prewhiten": False}, 'only with noise="hac"'),
        ({"fixed": np.ones(399)}, "fixed has 399 rows but y has 400"),
        ({"fixed": np.full(400, np.nan)}, "fixed has 400 missing"),
        ({"fixed": ["price"]}, "holds 'price'"),
        ({"fixed": [False, False, True]}, "holds False"),
        ({"fixed": [0, 1, 2]}, "every predictor"),
        ({"method": "scad", "n_changes": 1}, 'need method="exact"'),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        cpb.regression_breaks(*sample(), **{"method": "exact", **options})
