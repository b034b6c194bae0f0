"""What must hold of `detect` on any background: nothing that anyone can see is missed."""

import numpy as np
import pytest
from scipy.signal import lfilter

import cpbackend as cpb

N = 240
ROWS = np.arange(N)[:, None]
SERIES = {
    "white": lambda rng, d: rng.normal(size=(N, d)),
    "heavy tails": lambda rng, d: rng.standard_t(3, size=(N, d)),
    "persistent": lambda rng, d: lfilter([1], [1, -0.8], rng.normal(size=(N, d)), axis=0),
    "walk": lambda rng, d: rng.normal(size=(N, d)).cumsum(axis=0),
    "jumpy walk": lambda rng, d: rng.standard_t(3, size=(N, d)).cumsum(axis=0),
    "smooth": lambda rng, d: rng.normal(size=(N, d)).cumsum(axis=0).cumsum(axis=0),
    "season": lambda rng, d: rng.normal(size=(N, d)) + 4 * np.sin(ROWS * np.pi / 6 + rng.random(d)),
    "counts": lambda rng, d: rng.poisson(3, size=(N, d)).astype(float),
}


def mixed(rng, d):
    kinds = rng.choice(list(SERIES), size=d)
    return np.hstack([SERIES[kind](rng, 1) for kind in kinds])


def is_reported(Y, point, slack=2):
    return bool((np.abs(cpb.detect(Y).changepoints - point) <= slack).any())


@pytest.mark.parametrize("fading", [1.0, 0.85])
@pytest.mark.parametrize("d", [1, 12])
@pytest.mark.parametrize("background", SERIES)
def test_enlarging_a_reported_change_never_makes_it_vanish(rng, background, d, fading):
    Y, point = SERIES[background](rng, d), int(rng.integers(40, N - 20))
    age, unit = ROWS - point, np.diff(Y, axis=0).std(axis=0)
    shape = (age >= 0) * fading ** np.maximum(age, 0) * (1 + 0.1 * rng.normal(size=Y.shape))
    shape = shape if fading < 1 else age >= 0
    found = [is_reported(Y + size * unit * shape, point) for size in (4, 10, 30, 300, 3000)]
    assert found == sorted(found)
    assert found[2]


@pytest.mark.parametrize("seed", range(16))
def test_a_change_that_is_overwhelming_in_one_series_is_reported_for_its_panel(seed):
    rng = np.random.default_rng(seed)
    Y, point = mixed(rng, rng.choice([3, 20, 300])), int(rng.integers(20, N - 20))
    for size in 2.0 ** np.arange(1, 12):
        y = Y[:, 0] + size * np.diff(Y[:, 0]).std() * (ROWS[:, 0] >= point)
        alone = cpb.detect(y)
        if (alone.pvalues[np.abs(alone.changepoints - point) <= 1] < 1e-20).any():
            break
    Y[:, 0] = y
    assert is_reported(Y, point)
