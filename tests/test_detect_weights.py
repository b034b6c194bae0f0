"""`detect` and `detect_each` with a known precision for each row."""

import numpy as np
import pytest

import cpbackend as cpb
from cpbackend.backend import to_numpy


def uneven(rng, n=1000, d=1):
    sd = np.exp(rng.normal(-1.5, 0.9, n))
    return sd[:, None] * rng.normal(size=(n, d)), sd**-2


def test_weights_show_an_excursion_that_the_noisy_rows_hide(rng):
    Y, weights = uneven(rng, d=20)
    Y[400:440] += 0.3

    def successes(**options):
        found = (x[x > 0] for x in cpb.detect_each(Y, **options).changepoints)
        return sum(len(x) == 2 and np.abs(x - [400, 440]).max() <= 5 for x in found)

    assert successes(sample_weight=weights) >= 16
    assert successes() <= 12


def test_weights_raise_no_more_alarms(rng):
    Y, weights = uneven(rng, 200, 100)
    result = cpb.detect_each(Y, sample_weight=weights)
    assert np.count_nonzero(result.n_changes) <= 8
    assert sum(len(result[j].outliers) for j in range(100)) <= 10


@pytest.mark.parametrize("trend", [False, True])
def test_jumps_are_those_of_weighted_least_squares(rng, trend):
    weights, after = rng.uniform(0.5, 2, 120), np.arange(120) >= 50
    Y = rng.uniform(-1, 1, (120, 3)) / np.sqrt(weights)[:, None] + 5 * np.outer(after, [1, -1, 2])
    design = np.stack([after, np.ones(120), np.arange(120)][: 2 + trend], axis=1)
    roots = np.sqrt(weights)[:, None]
    expected = np.linalg.lstsq(design * roots, Y * roots)[0][0]
    result = cpb.detect(Y, sample_weight=weights, trend=trend, season=False, alpha=0.001)
    assert result.changepoints.tolist() == [50]
    np.testing.assert_allclose(result.jumps[0], expected, atol=2e-3)


def test_equal_weights_of_any_size_change_nothing(xp, rng):
    Y = xp.asarray(cpb.simulate.panel(60, 5, [25], jumps=1.5, rng=rng))
    plain, weighted = cpb.detect(Y), cpb.detect(Y, sample_weight=np.full(60, 1e6))
    xp.assert_close(weighted.statistic, to_numpy(plain.statistic))
    xp.assert_close(weighted.jumps, to_numpy(plain.jumps))


def test_a_weight_of_zero_is_refused():
    with pytest.raises(ValueError, match="at row 3 it is 0"):
        cpb.detect(np.arange(10.0), sample_weight=np.arange(10) != 3)
