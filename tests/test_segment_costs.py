"""Each cost of `segment`, with a count and with a penalty, against its definition and ruptures."""

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import cpbackend as cpb
from bench.harness import peak_bytes
from cpbackend.backend import small, to_numpy
from cpbackend.methods.segment.models import COSTS
from cpbackend.methods.segment.models.rbf import gamma_of_series
from tests.partition_reference import (
    cost_table,
    least_by_enumeration,
    least_by_recursion,
    noise_variance,
    total,
)
from tests.segment_routes import points, route_fixture, use_kernels, use_tiles

route = route_fixture()
each_cost = pytest.mark.parametrize("cost", COSTS)


def draw(rng, cost, n, d, changes=3):
    """A panel with changes of the kind that ``cost`` looks for, of any strength."""
    part = np.searchsorted(np.sort(rng.integers(0, n, changes)), np.arange(n))
    level = rng.normal(size=(changes + 1, d))[part]
    if cost == "poisson":
        return rng.poisson(np.exp(1.5 * level)).astype(float)
    noise = rng.normal(size=(n, d))
    if cost == "trend":
        return noise + np.cumsum(level, axis=0)
    return noise * np.exp(level) if cost == "normal" else noise + 3 * level


def assert_optimal(Y, table, least, *, min_size, penalty, count, **options):
    close = {"rel": 1e-9, "abs": 1e-8}
    fit = cpb.segment(Y, penalty=penalty, min_size=min_size, **options)
    assert fit.rss == pytest.approx(total(table, points(fit), min_size), **close)
    best = (least + penalty * np.arange(len(least))).min()
    assert fit.rss + penalty * fit.n_changes == pytest.approx(best, **close)
    for k, fit in enumerate(cpb.segment(Y, count, min_size=min_size, **options).path):
        assert len(points(fit)) == k
        assert [fit.rss, total(table, points(fit), min_size)] == pytest.approx(
            [least[k]] * 2, **close
        )


@each_cost
def test_small_problems_agree_with_brute_force(rng, route, cost):
    for _ in range(12):
        n, d = int(rng.integers(2, 10)), int(rng.choice([1, 1, 2, 3, 12]))
        min_size = int(rng.integers(COSTS[cost].least, min(n, 4) + 1))
        Y, count = draw(rng, cost, n, d), int(rng.integers(n // min_size))
        table = cost_table(Y, cost)
        least, penalty = least_by_enumeration(table, min_size), rng.choice([0, 0.3, 2, 9])
        assert_optimal(Y, table, least, min_size=min_size, penalty=penalty, count=count, cost=cost)


@each_cost
@pytest.mark.parametrize("d", [1, 3])
def test_pruning_loses_nothing(rng, monkeypatch, cost, d):
    Y = draw(rng, cost, 70, d, changes=6)
    table = cost_table(Y, cost)
    for use in (use_tiles, use_kernels):
        use(monkeypatch)
        for min_size, penalty in [(2, 0.7), (3, 5), (9, 0.1), (6, 20)]:
            least = least_by_recursion(table, min_size)
            assert_optimal(Y, table, least, min_size=min_size, penalty=penalty, count=6, cost=cost)


@each_cost
@pytest.mark.backends("numpy-readonly", "strict", "cupy")
def test_a_batch_on_each_backend_and_route(xp, rng, monkeypatch, cost):
    use_tiles(monkeypatch)
    monkeypatch.setattr(small, "SMALL", 0)  # or the host would do the pruned searches
    for n, d in [(4, 2), (7, 9), (10, 1)]:
        Y = np.stack([draw(rng, cost, n, d) for _ in range(2)])
        least = np.array([least_by_recursion(cost_table(one, cost), 2) for one in Y])
        fit = cpb.segment(xp.asarray(Y), penalty=1.5, cost=cost, min_size=2)
        count = (least + 1.5 * np.arange(n)).argmin(axis=1)
        xp.assert_equal(fit.n_changes, count)
        xp.assert_close(fit.rss, least[[0, 1], count], 1e-9)
        count = (n - 3) // 2
        xp.assert_close(
            cpb.segment(xp.asarray(Y), count, cost=cost, min_size=2).rss, least[:, count], 1e-9
        )


@pytest.mark.parametrize("cost", ["poisson", "rbf"])
@pytest.mark.backends("jax32")
def test_under_jit_and_vmap(xp, rng, monkeypatch, cost):
    """The tiles of a `Summed` cost and of another. The tests of gradients compile every cost."""
    import jax

    def fits(Y):  # each takes seconds to compile, and the costs share the search at a penalty
        goals = [{"n_changes": 2, "min_size": 3}] + [{"penalty": "bic"}] * (cost == "rbf")
        return [cpb.segment(Y, cost=cost, **goal) for goal in goals]

    Y = np.stack([draw(rng, cost, 30, 2) for _ in range(2)])
    expected = fits(Y[0])
    Y[1, 5, 0] = -1 if cost == "poisson" else np.nan
    use_tiles(monkeypatch)
    for ours, theirs in zip(jax.jit(jax.vmap(fits))(xp.asarray(Y)), expected, strict=True):
        assert [u for u in points(ours)[0] if u > 0] == points(theirs) != []
        assert float(ours.rss[0]) == pytest.approx(theirs.rss, rel=1e-3)
        assert to_numpy(ours.valid).tolist() == [True, False]


@pytest.mark.backends("jax64")
def test_a_jax_array_gives_jax_arrays(xp, rng, monkeypatch):
    Y = draw(rng, "mean", 40, 1)
    expected = cpb.segment(Y, penalty=6)
    use_tiles(monkeypatch)
    fit = cpb.segment(xp.asarray(Y), penalty=6)
    xp.assert_equal(fit.changepoints, expected.changepoints)
    xp.assert_close(fit.rss, expected.rss)


@each_cost
@pytest.mark.parametrize("goal", [{"n_changes": 3}, {"penalty": "bic"}])
@pytest.mark.parametrize("d", [4, 60])
def test_sources_give_what_the_array_gives(rng, cost, goal, d):
    Y = draw(rng, cost, 24, d)
    expected = cpb.segment(Y, cost=cost, **goal)
    sources = [
        cpb.stream(iter(np.array_split(Y, 3, axis=1))),  # which can be read only once
        pytest.importorskip("dask.array").from_array(Y, chunks=(9, 25)),
    ]
    if cost in ("normal", "poisson"):
        with pytest.raises(TypeError, match=f"summary, but cost='{cost}' needs the data"):
            cpb.segment(cpb.summarize(Y), cost=cost, **goal)
    else:
        sources.append(cpb.summarize(Y))
    for source in sources:
        fit = cpb.segment(source, cost=cost, **goal)
        assert (points(fit), fit.notes) == (points(expected), ())
        assert fit.rss == pytest.approx(expected.rss)
        assert fit.lam == pytest.approx(expected.lam)


@pytest.mark.parametrize(("cost", "model", "d"), [("mean", "l2", 2), ("normal", "normal", 1)])
@pytest.mark.filterwarnings("ignore:New behaviour in v1.1.5")
def test_agrees_with_ruptures_pelt(rng, cost, model, d):
    ruptures = pytest.importorskip("ruptures")
    Y = draw(rng, cost, 90, d)
    Y /= noise_variance(Y[:, 0]) ** 0.5  # which makes our floor on the variance theirs
    peer = ruptures.Pelt(model, jump=1).fit(Y)
    for penalty in (4, 12):
        fit, theirs = cpb.segment(Y, penalty=penalty, cost=cost, min_size=2), peer.predict(penalty)
        assert [*points(fit), 90] == theirs
        assert fit.rss == pytest.approx(peer.cost.sum_of_costs(theirs))


def test_trend_agrees_with_ruptures_regression_on_time(rng):
    ruptures = pytest.importorskip("ruptures")
    Y = draw(rng, "trend", 60, 1)
    peer = ruptures.Dynp("linear", min_size=3, jump=1).fit(np.c_[Y, np.vander(np.arange(60), 2)])
    assert [*points(cpb.segment(Y, 3, cost="trend", min_size=3)), 60] == peer.predict(3)


@pytest.mark.parametrize("d", [1, 8, 400])
def test_rbf_agrees_with_ruptures_but_for_its_clipping(rng, d):
    ruptures = pytest.importorskip("ruptures")
    Y = draw(rng, "rbf", 300, d)
    peer = ruptures.KernelCPD("rbf", min_size=1).fit(Y)
    fit, theirs = cpb.segment(Y, penalty=3, cost="rbf"), peer.predict(pen=3)
    assert [*points(fit), 300] == theirs
    assert [*points(cpb.segment(Y, 2, cost="rbf")), 300] == peer.predict(2)
    excess = peer.cost.sum_of_costs(theirs) - fit.rss
    if (peer.cost.gamma * pdist(Y, "sqeuclidean")).min() < 0.01:
        assert 0 < excess < 0.01 * 300
    else:
        assert excess == pytest.approx(0, abs=1e-9)


def test_a_given_gamma(rng, route):
    Y = draw(rng, "rbf", 20, 2)
    table = cost_table(Y, "rbf", gamma=4.0)
    least = least_by_recursion(table, 1)
    assert_optimal(Y, table, least, min_size=1, penalty=1, count=3, cost="rbf", gamma=4)


@pytest.mark.parametrize("d", [2, 30])
def test_the_median_of_a_long_panel_is_from_a_fair_sample(rng, d):
    Y = rng.normal(size=(3072, d)) + 9 * (np.arange(3072) % 3 == 0)[:, None]
    median = np.median(pdist(Y, "sqeuclidean"))
    assert gamma_of_series(Y.T) * median == pytest.approx(1, abs=0.15)


def test_rbf_sees_a_change_of_shape_alone(rng):
    y = np.r_[rng.normal(size=600), rng.choice([-1.0, 1.0], 600)]
    (found,) = points(cpb.segment(y, penalty=8, cost="rbf", gamma=2))
    assert abs(found - 600) <= 10
    assert points(cpb.segment(y, penalty="bic")) == []


def test_rbf_forms_nothing_n_by_n(rng, monkeypatch):
    monkeypatch.setenv("CPBACKEND_FAST", "0")
    Y = rng.normal(size=(3000, 2))
    assert peak_bytes(lambda: cpb.segment(Y, penalty=9, cost="rbf", gamma=1)) < 3000**2 * 8 / 10


@each_cost
@pytest.mark.parametrize("value", [0.0, 0.1])
@pytest.mark.parametrize("d", [1, 3, 40])
def test_constant_data_have_no_change_at_any_penalty(route, cost, value, d):
    Y = np.full((13, d), value)
    for penalty in (0, "bic"):
        fit = cpb.segment(Y, penalty=penalty, cost=cost)
        assert points(fit) == []
        assert fit.rss == pytest.approx(Y.size * np.log(1e-6) if cost == "normal" else 0, abs=0)
    fit = cpb.segment(Y, 2, cost=cost, min_size=3)
    assert (points(fit), fit.flags["surplus"]) == ([3, 6], True)


@each_cost
@pytest.mark.parametrize("d", [1, 2, 40])
def test_a_penalty_of_zero_finds_the_steps_of_clean_data(rng, route, cost, d):
    Y = np.repeat(rng.uniform(size=(3, d)) * [[1], [0], [7]], [19, 4, 3], axis=0)
    assert points(cpb.segment(Y, penalty=0, cost=cost)) == [19, 23]


@pytest.mark.parametrize("d", [1, 60])
def test_lines_without_noise(route, d):
    y = np.r_[0.1 * np.arange(17), 9 - np.arange(14) / 3, np.full(9, 0.7)]
    assert points(cpb.segment(np.outer(y, np.arange(1, d + 1)), penalty="bic", cost="trend")) == [
        17,
        31,
    ]


def test_a_constant_stretch_is_one_segment_under_normal(rng, route):
    y = rng.normal(size=90)
    y[30:55] = 0.3
    for scale in (1e-9, 1, 1e9):
        assert points(cpb.segment(scale * y, penalty="bic", cost="normal", min_size=4)) == [30, 55]


@pytest.mark.parametrize("d", [1, 20, 90])
def test_repeated_rows_under_rbf(rng, route, d):
    """Most pairs are equal, so the median distance is 0."""
    Y = rng.normal(size=(3, d))[[0] * 16 + [1, 2, 1, 2, 1] + [0] * 19]
    table = cost_table(Y, "rbf")
    assert_optimal(
        Y, table, least_by_recursion(table, 1), min_size=1, penalty=2, count=2, cost="rbf"
    )
    assert points(cpb.segment(1e-6 * Y, 2, cost="rbf")) == points(cpb.segment(Y, 2, cost="rbf"))


@pytest.mark.parametrize("cost", ["mean", "trend", "normal", "rbf"])
@pytest.mark.parametrize("d", [1, 3, 50])
def test_an_offset_changes_nothing(rng, route, cost, d):
    Y = draw(rng, cost, 40, d)
    for goal in ({"n_changes": 3}, {"penalty": "bic"}):
        low, high = (cpb.segment(Y + level, cost=cost, min_size=3, **goal) for level in (0, 1e9))
        assert points(high) == points(low)
        assert high.rss == pytest.approx(low.rss, rel=1e-5)


def test_a_steep_line_changes_nothing_under_trend(rng, route):
    y = draw(rng, "trend", 60, 1)[:, 0]
    flat, steep = (cpb.segment(y + b * np.arange(60), penalty=12, cost="trend") for b in (0, 1e8))
    assert points(steep) == points(flat) != []
    assert steep.rss == pytest.approx(flat.rss, rel=1e-5)


def test_huge_counts_are_normal_with_their_mean_as_variance(rng, route):
    y = rng.poisson(1e9 + 2e5 * (np.arange(50) >= 20))
    fit = cpb.segment(y, penalty="bic", cost="poisson")
    assert points(fit) == [20]
    assert fit.rss == pytest.approx(cpb.segment(y, 1).rss / 1e9, rel=1e-3)


def test_a_wild_row_does_not_blur_rbf_or_is_flagged(rng, route):
    Y = draw(rng, "rbf", 30, 40)
    Y[11] = 1e10
    table = cost_table(Y[:, :3], "rbf")
    least = least_by_recursion(table, 2)
    assert_optimal(Y[:, :3], table, least, min_size=2, penalty=1, count=3, cost="rbf")
    assert "Clip the wild values" in cpb.segment(Y, 2, cost="rbf").notes[0]


@pytest.mark.parametrize("d", [2, 30])
def test_negative_counts_are_refused(route, d):
    Y = np.ones((12, d))
    Y[7, 1] = -1
    for data in (Y, cpb.stream(iter([Y]))):
        with pytest.raises(ValueError, match="takes counts, which cannot be negative"):
            cpb.segment(data, penalty=1, cost="poisson")


@each_cost
@pytest.mark.parametrize("d", [1, 30])
def test_bad_values_and_units_are_named(rng, route, cost, d):
    Y = rng.uniform(1, 2, size=(12, d))
    for goal in ({"n_changes": 2}, {"penalty": "bic"}):
        for scale, word in [(1e200, "too large"), (1e-200, "too small")]:
            with pytest.raises(ValueError, match=word):
                cpb.segment(scale * Y, cost=cost, **goal)
        for value in (np.nan, np.inf):
            with pytest.raises(ValueError, match="row 7 of panel 0"):
                cpb.segment(np.where(np.arange(12)[:, None] == 7, value, Y), cost=cost, **goal)
