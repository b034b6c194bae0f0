"""`sbs` and `sbs_mvts` as a user calls them."""

import tracemalloc
from contextlib import contextmanager

import numpy as np
import pytest

import cpbackend as cpb
from cpbackend.backend import to_numpy
from tests.test_sbs_statistic import signed_cusums

N, P = 400, 6
METHODS = [cpb.sbs, cpb.sbs_mvts]


@pytest.fixture
def X(rng):
    """Series 0 to 2 are six times as volatile from row 150 to row 280."""
    X = rng.normal(size=(N, P))
    X[150:280, :3] *= 6
    return X


def fit(method, X, xp=np, **options):
    return method(xp.asarray(X**2 if method is cpb.sbs else X), **options)


def assert_near(result, truth, within=10):
    points = to_numpy(result.changepoints)
    assert points.shape == np.shape(truth)
    np.testing.assert_allclose(points, truth, atol=within)


@pytest.mark.parametrize("method", METHODS)
def test_finds_changes_of_variance_and_their_series(xp, X, method):
    result, on_numpy = fit(method, X, xp), fit(method, X)
    assert_near(result, [150, 280])
    xp.assert_equal(result.changepoints, on_numpy.changepoints)
    xp.assert_close(result.statistic, on_numpy.statistic)
    xp.assert_close(result.contributions, on_numpy.contributions)
    np.testing.assert_allclose(on_numpy.contributions.sum(1), 1)
    assert (to_numpy(result.drivers)[:, :3, 0] < 3).all()


@pytest.mark.backends("numpy", "jax32", "strict", "cupy")
@pytest.mark.parametrize("aggregate", ["average", "max"])
def test_the_other_aggregates(xp, X, aggregate):
    result = fit(cpb.sbs, X, xp, aggregate=aggregate)
    assert_near(result, [150, 280])
    cusums = abs(signed_cusums(X**2))
    xp.assert_close(result.statistic, cusums.max(1) if aggregate == "max" else cusums.mean(1))
    assert_near(cpb.sbs_mvts(X, aggregate=aggregate), [150, 280])


def bisected(Y, threshold, radius, start, stop):
    """Steps 1 to 3 of the paper's algorithm, word for word."""
    cusums = abs(signed_cusums(Y[start:stop]))
    curve = (cusums * (cusums > threshold)).sum(1)
    for t in np.argsort(-curve):
        if radius <= t < len(curve) - radius and curve[t - radius : t + radius + 1].all():
            u = start + t + 1
            before, after = (bisected(Y, threshold, radius, *s) for s in [(start, u), (u, stop)])
            return [*before, u, *after]
    return []


@pytest.mark.parametrize("seed", range(15))
def test_a_fixed_threshold_gives_the_papers_algorithm(seed):
    rng = np.random.default_rng(seed)
    Y = np.repeat(rng.lognormal(size=(4, 5)), 50, axis=0) * rng.normal(size=(200, 5)) ** 2

    def all_pass_equation_7(points):
        ends = [0, *points, 200]
        triples = zip(ends, ends[1:], ends[2:], strict=False)
        return all(abs(signed_cusums(Y[a:b])[u - a - 1]).max() > 4 for a, u, b in triples)

    candidates, points = bisected(Y, 4, 7, 0, 200), cpb.sbs(Y, threshold=4).changepoints.tolist()
    assert set(points) <= set(candidates)
    assert all_pass_equation_7(points)
    assert (points == candidates) == all_pass_equation_7(candidates)


def test_a_change_of_correlation_alone_names_its_pair(xp, rng):
    X = rng.normal(size=(N, P))
    X[200:, 4] = -0.98 * X[200:, 1] + 0.2 * X[200:, 4]
    result = cpb.sbs_mvts(xp.asarray(X))
    assert_near(result, [200])
    xp.assert_equal(result.scales, [1])
    xp.assert_equal(result.drivers[0, :2, :], [[1, 4], [-1, -1]])
    assert cpb.sbs(X**2).n_changes == 0


def test_a_change_hidden_from_the_finest_scale():
    X = cpb.simulate.second_order("M3", 20, sparsity=1)
    result = cpb.sbs_mvts(X)
    assert_near(result, [512], 16)
    assert result.scales[0] > 1
    assert cpb.sbs_mvts(X, n_scales=1).n_changes == 0


@pytest.mark.parametrize("model", ["M1.1", "M1.2", "M2.1", "M2.2", "M4"])
def test_the_papers_models(model):
    result = cpb.sbs_mvts(cpb.simulate.second_order(model, 30, sparsity=0.5))
    assert_near(result, [100] if model == "M4" else [341, 614, 838], 16)


@pytest.mark.backends("numpy", "jax32", "cupy")
def test_the_papers_threshold(xp, X):
    result = cpb.sbs_mvts(xp.asarray(X), threshold="paper")
    assert_near(result, [150, 280])
    xp.assert_close(result.statistic, cpb.sbs_mvts(X, threshold="paper").statistic)


@pytest.mark.parametrize("threshold", [None, 12])
@pytest.mark.parametrize("seed", range(8))
def test_a_huge_drop_is_one_change_in_its_place(seed, threshold):
    X = np.random.default_rng(seed).normal(size=(N, P))
    X[:250] *= 1e4
    assert_near(cpb.sbs_mvts(X, threshold=threshold), [250], 8)


def peak_rates(model, sparsity, truth):
    """How often the thresholded sum, the average and the maximum peak near the change."""
    hits = []
    for seed in range(20):
        X = cpb.simulate.second_order(model, 100, sparsity=sparsity, rng=seed)
        fits = [
            fit(cpb.sbs, np.diff(X, axis=0), aggregate=a) for a in ("threshold", "average", "max")
        ]
        hits.append([abs(np.argmax(result.statistic) - truth) <= 51 for result in fits])
    return np.mean(hits, axis=0)


def test_example_a_a_sparse_change_drowns_in_the_average():
    thresholded, average, _ = peak_rates("A", 0.01, 512)
    assert thresholded >= average + 0.2


def test_example_b_spurious_cusums_mislead_the_maximum():
    thresholded, average, largest = peak_rates("B", 0.5, 100)
    assert min(thresholded, average) >= 0.9
    assert largest <= 0.2


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("noise", ["normal", "t5", "mostly zero"])
def test_false_alarms_are_rare(rng, method, noise):
    shape = (40, N, 30)
    X = rng.standard_t(5, shape) if noise == "t5" else rng.normal(size=shape)
    X *= rng.random(shape) < (0.1 if noise == "mostly zero" else 1)
    assert np.count_nonzero(fit(method, X).n_changes) <= 5


def test_the_stocks(shared_data):
    pytest.importorskip("numba")  # several times slower without
    file = shared_data / "sp500_2007_2011_adjclose.csv.gz"
    prices = np.loadtxt(file, delimiter=",", skiprows=1, usecols=range(1, 423))
    points = cpb.sbs_mvts(np.log(prices)).changepoints
    assert 7 <= len(points) <= 16
    assert all(abs(points - day).min() <= 5 for day in (426, 1148))  # Table 5


@pytest.mark.backends("numpy", "jax32")
@pytest.mark.parametrize("method", METHODS)
def test_constant_and_repeated_series_do_no_harm(xp, X, rng, method):
    def padded(X):
        x = X[:, 0]
        return np.c_[x, x, -x, 3 * x, np.zeros(N), np.full(N, 1e6 + 0.1)]

    result = fit(method, padded(X), xp)
    assert_near(result, [150, 280])
    assert not to_numpy(result.contributions)[:, 4:].any()
    assert fit(method, padded(rng.normal(size=(N, 1))), xp).n_changes == 0
    for level in (0.0, 0.1):
        xp.assert_equal(fit(method, np.full((N, P), level), xp).changepoints, np.empty(0))


@pytest.mark.backends("numpy", "jax32")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("units", [1e-15, 1e15])
def test_units_do_not_matter(xp, X, method, units):
    result = fit(method, (units * X).astype(np.float32), xp)
    xp.assert_equal(result.changepoints, fit(method, X).changepoints)
    assert to_numpy(result.statistics).dtype == np.float32


@pytest.mark.parametrize("method", METHODS)
def test_order_of_series_does_not_matter(X, method):
    result, reverse = fit(method, X), fit(method, X[:, ::-1])
    np.testing.assert_array_equal(reverse.changepoints, result.changepoints)
    np.testing.assert_allclose(reverse.contributions[:, ::-1], result.contributions)


@pytest.mark.backends("numpy", "jax32", "cupy")
@pytest.mark.parametrize("method", METHODS)
def test_a_batch_is_its_problems_side_by_side(xp, X, rng, method):
    result = fit(method, np.stack([rng.normal(size=(N, P)), X]), xp)
    xp.assert_equal(result.changepoints, [[-1, -1], fit(method, X).changepoints])


@pytest.mark.parametrize("method", METHODS)
def test_one_series_and_extreme_neighbourhoods(X, method):
    assert_near(fit(method, X[:, 0]), [150, 280])
    for radius in (0, 1, 5, 14):
        points = fit(method, X[134:166], threshold=0.1, neighbourhood=radius).changepoints
        assert len(points) > 0
        assert np.diff([0, *points, 32]).min() > radius
    steps = np.repeat([1.0, 1e3, 1.0, 1e6], [2, 28, 2, 32]) * (-1) ** np.arange(64)
    assert np.isfinite(fit(method, steps, neighbourhood=0, alpha=0.99).statistic).all()


@pytest.mark.backends("jax32")
@pytest.mark.parametrize("method", METHODS)
def test_new_segments_compile_nothing(xp, X, method, caplog):
    import jax

    fit(method, X, xp)
    with jax.log_compiles():
        result = fit(method, np.roll(X, 37, axis=0), xp)
    assert "Compiling" not in caplog.text
    assert_near(result, [187, 317])
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(method)(xp.asarray(X**2))


def test_memory_does_not_hold_the_pairs(rng, monkeypatch):
    monkeypatch.setenv("CPBACKEND_FAST", "0")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    n, p = 1000, 150
    X = rng.normal(size=(n, p))
    tracemalloc.start()
    cpb.sbs_mvts(X, n_scales=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * p * (p + 1) / 2 / 5


@pytest.mark.parametrize("method", METHODS)
def test_progress_reaches_its_total(X, monkeypatch, method):
    remaining = []

    @contextmanager
    def bar(description, total, unit):
        remaining.append(total)
        yield lambda count: remaining.append(remaining[-1] - count)

    monkeypatch.setattr("cpbackend.backend.progress", bar)
    fit(method, X, progress=False)
    assert not remaining
    fit(method, X)
    assert len(remaining) > 3
    assert remaining[-1] == 0


def test_negative_input_is_refused(xp, X):
    Y = X**2
    Y[17, 2] = -1
    with pytest.raises(ValueError, match=r"1 negative.*row 17 of panel 2.*sbs_mvts"):
        cpb.sbs(xp.asarray(Y))


@pytest.mark.parametrize("method", METHODS)
def test_short_or_missing_input_is_refused(X, method):
    with pytest.raises(ValueError, match="too short"):
        fit(method, X[:15])
    X[3, 1] = np.nan
    with pytest.raises(ValueError, match=r"missing.*row 3 of panel 1"):
        fit(method, X)
    X[3:5, 1] = np.inf, -np.inf
    with pytest.raises(ValueError, match="infinite"):
        fit(method, X)


def test_a_series_that_would_vanish_is_refused_by_the_papers_rule(X):
    X[:, 2] *= 1e-20
    with pytest.raises(ValueError, match=r"Series 2 of X is too small.*float32"):
        cpb.sbs_mvts(X.astype(np.float32), threshold="paper")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("threshold", 0),
        ("threshold", np.nan),
        ("threshold", "auto"),
        ("aggregate", "sum"),
        ("alpha", 1),
        ("neighbourhood", N // 2),
        ("n_drivers", 0),
        ("n_scales", 7),
    ],
)
def test_bad_arguments_are_named(X, method, name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        fit(method, X, **{name: value})


@pytest.mark.parametrize("threshold", [None, 9.0])
def test_a_change_of_correlation_is_found_in_any_units(rng, threshold):
    X = rng.normal(size=(600, 2))
    X[:, 1] = np.where(np.arange(600) < 300, 0.8, -0.8) * X[:, 0] + 0.6 * X[:, 1]
    alike = cpb.sbs_mvts(X, threshold=threshold)
    assert np.abs(alike.changepoints - 300).min() <= 20
    for units in ([1, 10], [1e-150, -3e150]):
        result = cpb.sbs_mvts(X * units, threshold=threshold)
        np.testing.assert_array_equal(result.changepoints, alike.changepoints)
        np.testing.assert_allclose(result.statistic, alike.statistic)
