"""The metrics against their definitions, and the Blocks signal."""

from itertools import pairwise
from math import inf

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import cpbackend as cpb
from cpbackend import metrics

N = 40


@pytest.fixture
def pairs(rng):
    def draw():
        return rng.choice(np.arange(1, N), rng.integers(1, 9), replace=False)

    return [(draw(), draw()) for _ in range(100)]


def test_distances_follow_their_definition(pairs):
    for true, found in pairs:
        gaps = abs(true[:, None] - found)
        expected = gaps.min(axis=1).max(), gaps.min(axis=0).max()
        assert metrics.distances(true, found) == expected
        assert metrics.hausdorff(true, found) == max(expected)


@pytest.mark.parametrize("margin", [0, 2, 5.5])
def test_f1_counts_the_largest_matching(pairs, margin):
    for true, found in pairs:
        near = abs(true[:, None] - found) <= margin
        hits = near[linear_sum_assignment(near, maximize=True)].sum()
        shares = hits / len(found), hits / len(true)
        assert metrics.precision_recall(true, found, margin=margin) == shares
        expected = 2 * hits / (len(true) + len(found))
        assert metrics.f1(true, found, margin=margin) == pytest.approx(expected)


def test_covering_follows_its_definition(pairs):
    def segments(points):
        return [set(range(a, b)) for a, b in pairwise([0, *sorted(points), N])]

    for true, found in pairs:
        parts = (
            len(a) * max(len(a & b) / len(a | b) for b in segments(found)) for a in segments(true)
        )
        assert metrics.covering(true, found, N) == pytest.approx(sum(parts) / N)


def test_empty_sets():
    assert metrics.distances([], []) == (0, 0)
    assert metrics.distances([5], []) == (inf, 0)
    assert metrics.distances([], [5]) == (0, inf)
    assert [metrics.f1([], []), metrics.f1([5], []), metrics.f1([], [5])] == [1, 0, 0]
    assert metrics.covering([], [], 10) == 1


@pytest.mark.backends("numpy", "strict", "cupy")
def test_results_and_rows_of_a_batch_are_taken(xp):
    fit = cpb.locate(xp.asarray([0.0, 0, 0, 1]), weights="standard")
    assert metrics.covering([3], fit) == 1
    assert metrics.hausdorff({2}, xp.asarray([3, -1])) == 1
    with pytest.raises(ValueError, match="disagree"):
        metrics.covering([3], fit, 5)


@pytest.mark.parametrize(
    ("found", "n", "message"),
    [
        ([5, 10], 10, "Leave out the two ends"),
        ([0, 5], 10, "Leave out the two ends"),
        ([2.5], 10, "whole numbers"),
        ([np.nan], 10, "whole numbers"),
        ([[1], [2]], 10, "one row at a time"),
        ([True, False], 10, "is a mask"),
        ([5], None, "needs n"),
    ],
)
def test_bad_input(found, n, message):
    with pytest.raises((ValueError, TypeError), match=message):
        metrics.covering([5], found, n)


def test_blocks_is_the_published_signal():
    signal = cpb.simulate.blocks()
    (places,) = np.nonzero(steps := np.diff(signal))
    assert (places + 1).tolist() == [100, 130, 150, 230, 250, 400, 440, 650, 760, 780, 810]
    heights = [4, -5, 3, -4, 5, -4.2, 2.1, 4.3, -3.1, 2.1, -4.2]
    assert 4 * steps[places] / steps[99] == pytest.approx(heights)
    assert (signal.mean(), signal.var()) == pytest.approx((0, 1))
    assert np.std(cpb.simulate.blocks(sigma=0.5, rng=1) - signal) == pytest.approx(0.5, rel=0.1)
    assert all(np.count_nonzero(np.diff(cpb.simulate.blocks(n))) == 11 for n in range(50, 150))
