"""`segment` with a penalty: functional pruning, ties, and Schwarz's criterion."""

import numpy as np
import pytest

import cpbackend as cpb
from cpbackend.methods.segment.models import Mean
from tests.partition_reference import cost_table, least_by_recursion
from tests.segment_routes import points, route_fixture, use_kernels, use_tiles

route = route_fixture()


def unpruned(y, penalty, min_size):
    """Optimal partitioning (Jackson and others 2005): the least cost with its penalties."""
    sums, squares = (np.r_[0, np.cumsum(x)] for x in (y, y**2))
    best = np.r_[-penalty, np.full(len(y), np.inf)]
    for stop in range(min_size, len(y) + 1):
        first = np.arange(stop - min_size + 1)
        costs = squares[stop] - squares[first] - (sums[stop] - sums[first]) ** 2 / (stop - first)
        best[stop] = (best[first] + costs).min() + penalty
    return best[-1]


def series(rng, n):
    yield rng.normal(size=n)
    yield rng.normal(size=n) + np.repeat(rng.normal(size=n // 20), 20)
    yield rng.integers(0, 2, n).astype(float)
    yield np.cumsum(rng.normal(size=n))
    yield rng.standard_cauchy(n)
    yield np.linspace(0, 1, n) ** 2  # every start is the best for some mean


@pytest.mark.parametrize("use", [use_tiles, use_kernels])
def test_functional_pruning_is_exact(rng, monkeypatch, use):
    use(monkeypatch)
    for y in series(rng, 120 if use is use_tiles else 700):
        for penalty, min_size in [(0, 1), (0.5, 2), (3, 1), (3, 11), (80, 1)]:
            fit = cpb.segment(y, penalty=penalty, min_size=min_size)
            parts = np.split(y, points(fit))
            assert min(map(len, parts)) >= min_size
            assert fit.rss == pytest.approx(sum(len(part) * part.var() for part in parts))
            best = unpruned(y, penalty, min_size)
            assert fit.rss + penalty * fit.n_changes == pytest.approx(best, abs=1e-7)


@pytest.mark.parametrize("goal", [{"penalty": "bic"}, {"n_changes": 2}])
@pytest.mark.parametrize("sigma", [0, 1])
def test_few_starts_are_left_when_nothing_changes(rng, monkeypatch, goal, sigma):
    monkeypatch.setenv("CPBACKEND_FAST", "0")
    sizes, across = [], Mean.across

    def counting(self, heads, tails):
        sizes.append(heads.length.shape[-1])
        return across(self, heads, tails)

    monkeypatch.setattr(Mean, "across", counting)
    cpb.segment(sigma * rng.normal(size=10_000), **goal)
    assert 0 < max(sizes) < 80


def test_a_long_series_agrees_with_ruptures_and_with_its_own_count(rng):
    ruptures = pytest.importorskip("ruptures")
    y = rng.normal(size=24_000) + np.repeat(np.arange(40) % 2, 600)
    fit = cpb.segment(y, penalty=20, min_size=2)
    assert [*points(fit), len(y)] == ruptures.KernelCPD("linear").fit(y).predict(pen=20)
    assert points(cpb.segment(y, int(fit.n_changes), min_size=2)) == points(fit)


def test_a_start_that_ties_at_a_joint_of_the_envelope_is_kept(monkeypatch):
    y = np.repeat([1, 2, 1, 1, 0, 1, 1, 0, 0, 0, 1], 5)
    least = least_by_recursion(cost_table(y, "mean"), 2)[:4]
    use_kernels(monkeypatch)
    assert [fit.rss for fit in cpb.segment(y, 3, min_size=2).path] == pytest.approx(least)


def test_ties_go_to_the_earliest_last_change(route):
    assert points(cpb.segment([0, 0, 2, 2], penalty=4)) == []
    assert points(cpb.segment([0, 0, 2, 2], penalty=3.9)) == [2]
    assert points(cpb.segment([0, 0, 0, 4, 8, 8, 8], penalty=20)) == [3]
    assert points(cpb.segment([1, 1, 5, 5, 5, 1, 2, 2], penalty=0)) == [2, 5, 6]


@pytest.mark.parametrize("d", [1, 2])
def test_a_huge_jump_does_not_hide_a_small_one(route, d):
    Y = cpb.simulate.panel(40, d, [10, 22, 31], jumps=[8, 1e11, -8])
    assert points(cpb.segment(Y, penalty="bic")) == [10, 22, 31]
    assert points(cpb.segment(Y, penalty=1e300)) == []


def test_a_batch_has_a_slot_for_the_most_changes(route):
    Y = np.array([[0, 0, 0, 0, 0, 0], [0, 0, 4, 4, 9, 9], [1, 1, 1, 7, 7, 7.0]])[..., None]
    fit = cpb.segment(np.stack([Y, Y[::-1]]), penalty=1)
    assert points(fit)[0] == points(fit)[1][::-1] == [[-1, -1], [2, 4], [3, -1]]
    assert (fit.lam.tolist(), fit.path) == ([[1] * 3] * 2, None)


@pytest.mark.parametrize(
    ("cost", "parameters", "unit"), [("mean", 4, 25), ("trend", 7, 25), ("normal", 7, 1)]
)
def test_bic_estimates_the_noise_despite_the_changes(cost, parameters, unit):
    Y = cpb.simulate.panel(1500, 3, [400, 900], jumps=[500, -30], sigma=5)
    fit = cpb.segment(Y, penalty="bic", cost=cost, min_size=5)
    assert points(fit) == [400, 900]
    assert fit.lam == pytest.approx(parameters * unit * np.log(1500), rel=0.1)


@pytest.mark.parametrize("cost", ["mean", "trend", "normal", "poisson", "rbf"])
def test_bic_seldom_finds_a_change_in_noise(rng, cost):
    Y = rng.poisson(3, (20, 200, 1)) if cost == "poisson" else rng.normal(size=(20, 200, 1))
    assert np.count_nonzero(cpb.segment(Y, penalty="bic", cost=cost, min_size=5).n_changes) <= 3


def test_bic_finds_the_dam_on_the_nile():
    fit = cpb.segment(cpb.datasets.nile(), penalty="bic")
    assert points(fit) == [28]
