"""``sample_weight`` in `segment`, against the definition and against repeated rows."""

import numpy as np
import pandas as pd
import pytest

import cpbackend as cpb
from cpbackend.backend import to_numpy
from tests.partition_reference import least_by_recursion
from tests.segment_routes import points, route_fixture, use_tiles
from tests.test_segment_costs import assert_optimal, draw

route = route_fixture()


def weighted_table(Y, w):
    table = np.full((len(Y) + 1,) * 2, np.inf)
    for a, b in zip(*np.triu_indices(len(Y) + 1, 1), strict=True):
        table[a, b] = (w[a:b] @ (Y[a:b] - np.average(Y[a:b], 0, w[a:b])) ** 2).sum()
    return table


@pytest.mark.parametrize("d", [1, 3, 40])
def test_the_least_weighted_squares_are_found(rng, route, d):
    for count in (0, 1, 2, 4):
        n, size = int(rng.integers(12, 30)), int(rng.integers(1, 3))
        Y, w = draw(rng, "mean", n, d), np.exp(rng.normal(0, 2, n))
        w[rng.integers(n)] = 1e-20
        table = weighted_table(Y, w)
        least = least_by_recursion(table, size)
        assert_optimal(Y, table, least, min_size=size, penalty=3 * d, count=count, sample_weight=w)


@pytest.mark.parametrize("d", [1, 30])
def test_a_whole_weight_is_a_repeated_row(xp, rng, d):
    Y, w = draw(rng, "mean", 20, d), rng.integers(1, 4, 20)
    fit, repeated = cpb.segment(xp.asarray(Y), 2, sample_weight=w), cpb.segment(Y.repeat(w, 0), 2)
    assert w.cumsum()[np.array(points(fit)) - 1].tolist() == points(repeated)
    assert to_numpy(fit.rss) == pytest.approx(repeated.rss, rel=1e-4)


def test_streams_summaries_and_batches(rng):
    Y, w = draw(rng, "mean", 20, 50), rng.uniform(0.1, 9, 20)
    expected = cpb.segment(Y, 2, sample_weight=w).rss
    for data in (cpb.stream(Y), cpb.summarize(Y), np.stack([Y, -Y])):
        np.testing.assert_allclose(cpb.segment(data, 2, sample_weight=w).rss, expected)


def test_known_precisions_reveal_a_short_rise_in_any_units():
    right = []
    for rng in map(np.random.default_rng, range(20)):
        sd = np.exp(rng.normal(-1.5, 0.9, 1000))
        y = sd * rng.normal(size=1000) + 0.3 * (np.abs(np.arange(1000) - 419.5) < 20)
        found = points(cpb.segment(y, penalty="bic", sample_weight=7 / sd**2))
        right.append(len(found) == 2 and np.abs(np.subtract(found, [400, 440])).max() <= 5)
    assert sum(right) >= 17


@pytest.mark.backends("jax64")
def test_under_jit_and_grad(xp, rng, monkeypatch):
    import jax

    use_tiles(monkeypatch)
    y, w = rng.normal(size=11) + 9 * (np.arange(11) >= 6), rng.uniform(0.5, 2, 11)
    slope = jax.jit(jax.grad(lambda y, w: cpb.segment(y, penalty=30, sample_weight=w).rss))
    means = [np.average(y[part], weights=w[part]) for part in (slice(6), slice(6, None))]
    np.testing.assert_allclose(
        slope(xp.asarray(y), xp.asarray(w)), 2 * w * (y - np.repeat(means, [6, 5]))
    )
    valid = jax.jit(lambda y, w: cpb.segment(y, 1, sample_weight=w).valid)
    assert not valid(xp.asarray(y), xp.asarray(w - w[0]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sample_weight": [1, 1, 1]}, "each of the 4 rows"),
        ({"sample_weight": [1, 0, 1, np.nan]}, "at row 1 it is 0"),
        ({"sample_weight": pd.Series([1, 2, 3, 4], [2003, 2002, 2001, 2000])}, "index"),
        ({"sample_weight": [1, 1, 1, 1], "cost": "trend"}, "only for"),
        ({"sample_weight": [1, 1, 1, 1], "noise": "auto"}, "only for"),
    ],
)
def test_weights_that_would_mislead_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        cpb.segment(pd.Series([0, 0, 5, 5], range(2000, 2004)), 1, **options)
