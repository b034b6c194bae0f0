"""Exact least-squares segmentation, on each of its routes."""

import numpy as np
import pytest
from scipy.linalg import toeplitz

import cpbackend as cpb
from bench.harness import peak_bytes
from cpbackend.backend.kernels.choice import LEAST_WORK
from cpbackend.stats.noise import autocovariance
from tests.partition_reference import brute_force, rss
from tests.segment_routes import points, route_fixture, use_tiles

route = route_fixture()


@pytest.mark.backends("numpy-readonly", "jax64", "strict", "cupy")
@pytest.mark.parametrize("d", [3, 20])
def test_every_count_agrees_with_brute_force(xp, rng, monkeypatch, d):
    use_tiles(monkeypatch)
    Y = rng.normal(size=(14, d))
    fit = cpb.segment(xp.asarray(Y), 3, min_size=2)
    assert len(fit.path) == 4
    for count, best in enumerate(fit.path):
        expected = brute_force(Y, count, min_size=2)
        xp.assert_equal(best.changepoints, expected)
        xp.assert_close(best.rss, rss(Y, expected))
    assert points(fit) == expected


def test_random_problems_agree_with_brute_force(rng, route):
    for _ in range(60):
        n = int(rng.integers(2, 13))
        min_size = int(rng.integers(1, max(2, n // 2)))
        count = int(rng.integers(0, min(5, n // min_size)))
        Y = rng.normal(size=(n, rng.integers(1, 5)))
        for k, fit in enumerate(cpb.segment(Y, count, min_size=min_size).path):
            assert points(fit) == brute_force(Y, k, min_size=min_size)
            assert fit.rss == pytest.approx(rss(Y, points(fit)))


def test_tied_data_reach_the_least_sum_of_squares(rng, route):
    for _ in range(30):
        y = rng.integers(0, 3, size=10)
        fit = cpb.segment(y, 3)
        assert len(set(points(fit))) == 3
        assert rss(y, points(fit)) == pytest.approx(rss(y, brute_force(y, 3)))


@pytest.mark.parametrize(("n", "d", "min_size"), [(700, 4, 1), (1100, 3, 270), (60, 300, 3)])
@pytest.mark.parametrize("cells", [0, 2**60])
def test_agrees_with_ruptures(monkeypatch, n, d, min_size, cells):
    ruptures = pytest.importorskip("ruptures")
    monkeypatch.setitem(LEAST_WORK, "partition cells", cells)
    Y = cpb.simulate.panel(n, d, [n // 5, n // 2], jumps=0.3)
    peer = ruptures.KernelCPD("linear", min_size=min_size).fit(Y)
    path = cpb.segment(Y, 3, min_size=min_size).path
    assert [[*points(path[k]), n] for k in (3, 2, 1)] == [peer.predict(k) for k in (3, 2, 1)]


def test_the_real_interest_rate(shared_data):
    y = np.loadtxt(shared_data / "realint.csv", delimiter=",", skiprows=1, usecols=1)
    path = cpb.segment(y, 2).path
    assert [points(fit) for fit in path] == [[], [79], [47, 79]]
    assert [fit.rss for fit in path] == pytest.approx([1214.92, 645.0, 455.95], abs=0.01)


def test_county_unemployment(shared_data):
    panel = cpb.read_panel(shared_data / "us_county_unemployment_annual.csv")
    fit = cpb.segment(panel, 2)
    assert [str(label)[:4] for label in fit.labels] == ["2009", "2014"]
    assert fit.path[2].labels == fit.labels


@pytest.mark.parametrize("d", [1, 300])
def test_steps_without_noise_are_fitted_exactly(route, d):
    Y = 1e6 + cpb.simulate.panel(30, d, [1, 13, 29], jumps=[0.1, -0.7, 1 / 3], sigma=0)
    fit = cpb.segment(Y, 4)
    assert (points(fit.path[3]), fit.path[3].rss) == ([1, 13, 29], 0)
    assert {1, 13, 29} < set(points(fit))
    assert fit.flags["surplus"]
    assert not cpb.segment(Y, 3).notes


def test_constant_data_tie_at_the_earliest_places(route):
    fit = cpb.segment(np.full((20, 2), 0.1), 3, min_size=3)
    assert (points(fit), fit.rss) == ([3, 6, 9], 0)
    assert "arbitrary" in fit.notes[0]


def test_segments_of_exactly_min_size(rng, route):
    Y = rng.normal(size=(20, 2))
    assert points(cpb.segment(Y, 3, min_size=5)) == [5, 10, 15]
    assert points(cpb.segment(Y, 19)) == list(range(1, 20))
    assert points(cpb.segment(Y, 0, min_size=20)) == []


@pytest.mark.parametrize(("dtype", "jump"), [("f8", 1e11), ("f4", 1e5)])
@pytest.mark.parametrize("d", [2, 300])
def test_a_huge_jump_does_not_hide_a_small_one(route, d, dtype, jump):
    Y = cpb.simulate.panel(40, d, [10, 22, 31], jumps=[5, jump, -5]).astype(dtype)
    fit = cpb.segment(Y, 3)
    assert points(fit) == [10, 22, 31]
    assert fit.rss.dtype == dtype
    assert fit.rss == pytest.approx(rss(Y, [10, 22, 31]), rel=1e-5)


def test_a_summary_says_when_it_has_lost_the_noise():
    def fit(jump):
        Y = cpb.simulate.panel(40, 99, [10, 22], jumps=[5, jump])
        return cpb.segment(cpb.summarize(Y), 2)

    assert fit(1e9).flags["blurred"]
    assert (points(fit(1e4)), fit(1e4).notes) == ([10, 22], ())


@pytest.mark.backends("numpy", "strict", "cupy")
def test_a_covariance_takes_off_the_expected_cost(xp, rng):
    Y, root = rng.normal(size=(14, 3)), rng.normal(size=(14, 14))
    cov = root @ root.T
    expected = brute_force(Y, 2, cov=cov)
    assert expected != brute_force(Y, 2)
    for data in (xp.asarray(Y), cpb.summarize(xp.asarray(Y))):
        fit = cpb.segment(data, 2, noise=cov)
        xp.assert_equal(fit.changepoints, expected)
        xp.assert_close(fit.rss, rss(Y, expected))


def test_auto_is_the_covariance_that_it_estimates(route):
    Y = cpb.simulate.panel(90, 60, [30, 70], jumps=0.1, ma=0.9)
    lags = autocovariance(Y) / 60
    given = cpb.segment(Y, 4, noise=toeplitz(np.pad(lags, (0, 90 - len(lags)))), min_size=2)
    auto = cpb.segment(Y, 4, noise="auto", min_size=2)
    assert points(auto) == points(given) != points(cpb.segment(Y, 4, min_size=2))
    assert [fit.rss for fit in auto.path] == pytest.approx([fit.rss for fit in given.path])


@pytest.mark.backends("strict", "cupy")
@pytest.mark.parametrize("d", [30, 200])
def test_auto_on_a_device(xp, monkeypatch, d):
    use_tiles(monkeypatch)
    Y = cpb.simulate.panel(40, d, [10, 30], ma=-1)
    fit = cpb.segment(xp.asarray(Y), 2, noise="auto")
    xp.assert_equal(fit.changepoints, [10, 30])
    xp.assert_close(fit.rss, rss(Y, [10, 30]))


@pytest.mark.backends("jax32")
def test_the_noise_may_be_estimated_or_traced_under_jit(xp):
    import jax

    def both(Y, cov):
        return [cpb.segment(Y, 2, noise=noise).changepoints for noise in ("auto", cov)]

    Y, cov = cpb.simulate.panel(40, 200, [10, 30], ma=-1), toeplitz([2.0, -1] + [0] * 38)
    fit = jax.jit(both)
    assert np.array(fit(Y, cov)).tolist() == [[10, 30], [10, 30]]
    assert np.array(fit(Y, -cov)).tolist() == [[10, 30], [-1, -1]]


def test_auto_finds_an_epidemic_change_that_least_squares_misses():
    Y = np.stack(
        [cpb.simulate.panel(100, 2000, [55, 80], jumps=[1, -1], sigma=3, ma=-2, rng=seed)
         for seed in range(20)]
    )  # fmt: skip
    assert points(cpb.segment(Y, 2, noise="auto")).count([55, 80]) >= 17
    assert points(cpb.segment(Y, 2)).count([55, 80]) == 0
    stream = cpb.stream(iter(np.array_split(Y[0], 3, axis=1)))
    assert points(cpb.segment(stream, 2, noise="auto")) == points(
        cpb.segment(Y[0], 2, noise="auto")
    )


@pytest.mark.parametrize("noise", ["white", "auto", np.eye(50) + np.eye(50)[::-1] / 2])
def test_a_batch_is_its_problems(rng, route, noise):
    Y = rng.normal(size=(2, 21, 51, 3))
    Y = Y[..., 1:, :] + Y[..., :-1, :]
    fit = cpb.segment(Y, 3, noise=noise, min_size=2)
    for index in [(0, 0), (1, 7), (1, 20)]:
        alone = cpb.segment(Y[index], 3, noise=noise, min_size=2)
        for ours, theirs in zip(fit.path, alone.path, strict=True):
            assert ours.changepoints[index].tolist() == points(theirs)
            assert ours.rss[index] == pytest.approx(theirs.rss)


@pytest.mark.backends("jax32")
@pytest.mark.parametrize("d", [3, 20])
def test_under_jit_and_vmap_a_bad_problem_spoils_only_itself(xp, rng, monkeypatch, d):
    import jax

    use_tiles(monkeypatch)
    Y = rng.normal(size=(2, 14, d))
    Y[1, 5, 0] = np.nan
    fit = jax.jit(jax.vmap(lambda Y: cpb.segment(Y, 2)))(xp.asarray(Y))
    assert points(fit) == [brute_force(Y[0], 2), [-1, -1]]
    assert points(fit.path[1]) == [brute_force(Y[0], 1), [-1]]
    assert np.isnan(fit.rss).tolist() == [False, True]


def test_a_long_panel_forms_nothing_n_by_n(rng):
    Y = rng.normal(size=(4000, 3))
    assert peak_bytes(lambda: cpb.segment(Y, 3)) < 4000**2 * 8 / 15


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("row", [0, 7, 11])
def test_a_bad_value_is_named(route, value, row):
    Y = np.ones((12, 2))
    Y[row, 1] = value
    with pytest.raises(ValueError, match=f"row {row} of panel 1"):
        cpb.segment(Y, 2)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"n_changes": 10}, ValueError, "at most 9. Ask for fewer"),
        ({"n_changes": 3, "min_size": 3}, ValueError, "at most 2 with min_size=3"),
        ({"n_changes": -1}, ValueError, "n_changes must be at least 0"),
        ({"n_changes": 1.5}, TypeError, "n_changes must be an integer"),
        ({"n_changes": None}, TypeError, "Pass n_changes, or a penalty.*call detect"),
        ({"min_size": 0}, ValueError, "min_size must be from 1 to 10"),
        ({"penalty": 3}, TypeError, "not both"),
        ({"n_changes": None, "penalty": -1}, ValueError, r"penalty must be in \[0, inf\)"),
        ({"n_changes": None, "penalty": np.nan}, ValueError, "penalty must be in"),
        ({"n_changes": None, "penalty": "aic"}, ValueError, "a number or 'bic'"),
        ({"n_changes": None, "penalty": 1, "noise": "auto"}, ValueError, "noise is only for"),
        ({"cost": "trend", "noise": np.eye(10)}, ValueError, "noise is only for"),
        ({"cost": "l2"}, ValueError, "cost must be one of 'mean', 'trend'"),
        ({"cost": "normal", "min_size": 1}, ValueError, "at least 2 for cost='normal'"),
        ({"cost": "trend", "min_size": 1}, ValueError, "at least 2 for cost='trend'"),
        ({"cost": "trend", "n_changes": 5}, ValueError, "at most 4 with min_size=2"),
        ({"gamma": 1}, ValueError, "gamma is only for cost='rbf'"),
        ({"cost": "rbf", "gamma": 0}, ValueError, r"gamma must be in \(0, inf\)"),
        ({"noise": "pink"}, ValueError, "'white', 'auto' or an n x n covariance"),
        ({"noise": np.eye(9)}, ValueError, "between the 10 time points"),
        ({"noise": np.tri(10)}, ValueError, "not symmetric"),
        ({"noise": -np.eye(10)}, ValueError, "negative variance"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        cpb.segment(np.arange(10.0), **{"n_changes": 1, **options})


def test_sizes_that_cannot_be_held_are_refused_at_once():
    with pytest.raises(ValueError, match=r"GB of memory.*locate"):
        cpb.segment(np.broadcast_to(0.0, (10**6, 10**7)), 2)
    with pytest.raises(ValueError, match=r"GB of memory.*penalty"):
        cpb.segment(np.broadcast_to(0.0, 10**7), 10**6)
    with pytest.raises(RuntimeWarning, match="group_fused_lars"):  # warnings are errors here
        cpb.segment(np.zeros((10**6, 2)), 2)
