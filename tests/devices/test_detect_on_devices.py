"""`detect` with its passes on the device, against NumPy."""

from contextlib import nullcontext
from functools import partial

import numpy as np
import pytest

import cpbackend as cpb
from cpbackend.backend import map_columns, to_device, tree_map
from cpbackend.findings import Changes
from cpbackend.methods.detect.effects import Plan, with_effects
from cpbackend.methods.detect.screening import Screen, screened
from cpbackend.stats.decomposition import Model, effects_of, protected_rows
from cpbackend.stats.seasons import season_of
from tests import emulation
from tests.backends import DEVICES
from tests.devices.test_cuda_kernels import LAYOUTS

pytestmark = pytest.mark.backends("cupy")

#: Short, in shared memory; and too long for it, with many series and with few.
SHAPES = [(6, 300), (7, 9), (100, 67), (131, 33), (700, 10), (600, 530), (5001, 1), (3000, 9)]


def awkward(rng, n, d):
    """Series that between them take every branch of the cleaning."""
    time, noise = np.arange(n)[:, None], rng.normal(size=(n, d))
    late, level = time >= n // 2, 1 + 40 * time / n
    kinds = [
        noise + 2 * late,
        1e3 + noise + 30 * (rng.random((n, d)) < 0.03),
        rng.poisson(3 * level**2, (n, d)),
        -(level**3) * (1 + noise / 10),
        noise + 1e3 * late,
        noise + 9.1 * np.abs(time - n // 3),
        rng.random((n, d)) < 0.1,
        7.0 + 0 * noise,
        noise.cumsum(axis=0),
        time * (1 + noise * 1e-5 / n),
    ]
    return np.choose(np.arange(d) % len(kinds), kinds)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("dtype", "tol"), [("float64", 1e-9), ("float32", 1e-3)])
def test_the_first_pass_is_the_portable_one(xp, rng, layout, dtype, tol):
    for n, d in SHAPES if layout == "rows" else SHAPES[1:5]:
        host, season = awkward(rng, n, d).astype(dtype), season_of(np.arange(1.0 * n), ())
        for wide in {False, d > n}:
            run = partial(screened, rows=None, season=season, model=None, differenced=wide)
            with np.errstate(all="ignore"):
                expected, values = run(host, screen=Screen(False, d, fused=False))
            found, columns = run(LAYOUTS[layout](host), screen=Screen(False, d, fused=True))
            xp.assert_close(columns, values, tol)
            xp.assert_equal(found.rows, expected.rows)
            xp.assert_equal(found.counts, expected.counts)
            # The portable scores are taken in float32.
            np.testing.assert_allclose(found.scores.get(), expected.scores, rtol=2e-3, atol=1e-3)
            xp.assert_close(found.suspects.sum(axis=1), expected.suspects.sum(axis=1), tol)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("dtype", "tol"), [("float64", 1e-9), ("float32", 1e-4)])
def test_the_last_pass_is_the_portable_one(xp, rng, layout, dtype, tol):
    for n, d in SHAPES if layout == "rows" else SHAPES[1:5]:
        host, points = awkward(rng, n, d).astype(dtype), np.array([2, n // 2 + 1, n])
        protected, slots = protected_rows(points, points < 0, n=n), np.array([0, 1])
        model = Model(
            points, rng.random(n) < 0.1, protected, season_of(np.arange(1.0 * n), ()), None
        )
        expected = map_columns(effects_of, host.astype(float), model, slots, gaps=False)
        Y = LAYOUTS[layout](host)
        found = with_effects(Changes(to_device(points[:2], Y)), Y, [Plan(model, slots, False)])
        xp.assert_close(found.levels, expected.levels, tol)
        xp.assert_close(found.jumps, expected.jumps, tol)
        xp.assert_close(found.contributions, expected.gains / expected.gains.sum(1)[:, None], tol)


@pytest.mark.parametrize("shape", [(60, 100), (700, 20)])
def test_both_passes_repeat_to_the_bit_in_any_order_of_threads(xp, rng, request, on_device, shape):
    Y = xp.asarray(awkward(rng, *shape) + 9 * (np.arange(shape[0]) >= 20)[:, None], np.float32)
    first = cpb.detect(Y, trend=False, season=False)
    with request.getfixturevalue("meter").backwards() if emulation.is_active() else nullcontext():
        again = cpb.detect(Y, trend=False, season=False)
    assert first.n_changes > 0
    tree_map(lambda a, b: np.testing.assert_array_equal(a.get(), b.get()), first, again)


@pytest.fixture
def on_device(monkeypatch):
    """The passes stay on the device however small the panel, and the search goes to the host."""
    monkeypatch.setattr("cpbackend.methods.detect.batches._HOST_SHARE", np.inf)


@pytest.mark.parametrize("missing", ["raise", "skip"])
@pytest.mark.parametrize("d", [5, 90])
@pytest.mark.backends(*DEVICES)
def test_a_batch_of_flat_trending_and_seasonal_panels(xp, rng, on_device, d, missing):
    time = np.arange(72)[:, None]
    Y = rng.normal(size=(4, 72, d))
    Y[1:] += 4 * (time >= 40)
    Y[1] -= 4 * (time >= 20)
    Y[2] += time * rng.normal(size=d)
    Y[3] += 5 * np.sin(time * np.pi / 6 + rng.normal(size=d))
    if missing == "skip":
        Y[1:, 5:9, 2] = np.nan
    for part in (Y, Y[:2]):
        found, expected = (cpb.detect(x, missing=missing) for x in (xp.asarray(part), part))
        xp.assert_equal(found.changepoints, expected.changepoints)
        for field in ("jumps", "levels", "slope_changes", "contributions", "statistic"):
            xp.assert_close(getattr(found, field), getattr(expected, field), 1e-4)
        xp.assert_equal(found.periods, expected.periods)
        assert found.background == expected.background


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_the_kernel_hides_no_bad_value(xp, rng, on_device, value):
    for row, d in [(0, 3), (17, 90), (29, 90)]:
        Y = rng.normal(size=(2, 30, d))
        Y[1, row, 2] = value
        with pytest.raises(ValueError, match=rf"at row {row} of panel 2 in problem \[1\]"):
            cpb.detect(xp.asarray(Y))
