"""`detect` with its passes on the device, against NumPy."""

from contextlib import nullcontext

import numpy as np
import pytest

import cpbackend as cpb
from cpbackend.backend import to_device, tree_map
from cpbackend.methods.detect.digest import digest
from cpbackend.methods.detect.screening import Screen, by_cuda, screened
from cpbackend.model.seasons import season_of
from tests import emulation
from tests.awkward import awkward
from tests.backends import DEVICES
from tests.devices.test_cuda_kernels import LAYOUTS

pytestmark = pytest.mark.backends("cupy")

#: Short, in shared memory; and too long for it, with many series and with few.
SHAPES = [(6, 300), (7, 9), (100, 67), (131, 33), (700, 10), (600, 530), (5001, 1), (3000, 9)]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("dtype", "tol"), [("float64", 1e-9), ("float32", 1e-3)])
def test_the_first_pass_is_the_portable_one(xp, rng, layout, dtype, tol):
    for n, d in SHAPES if layout == "rows" else SHAPES[1:5]:
        host, ticks = awkward(rng, n, d).astype(dtype), np.arange(1.0 * n)
        with np.errstate(all="ignore"):
            screen = Screen(False, max(d, 2), fused=False)
            expected, values = screened(host, season_of(ticks, ()), ticks, None, screen=screen)
        for wide in {False, d > n}:
            found, columns = by_cuda(LAYOUTS[layout](host), screen.followed, differenced=wide)
            xp.assert_close(columns, np.diff(values, axis=0) if wide else values, tol)
            xp.assert_equal(found.rows, expected.rows)
            xp.assert_equal(found.counts, expected.counts)
            # The portable scores are taken in float32. Those of noise alone are near 10.
            np.testing.assert_allclose(found.scores.get(), expected.scores, rtol=2e-3, atol=3)
            xp.assert_close(found.suspects.sum(axis=1), expected.suspects.sum(axis=1), tol)


@pytest.mark.parametrize(
    ("shape", "held"), [((2, 64, 5), False), ((800, 800), False), ((2, 64, 70), True)]
)
def test_the_first_pass_leaves_held_series_to_the_portable_code(xp, rng, shape, held):
    n, ticks = shape[-2], np.arange(1.0 * shape[-2])
    Y, season = rng.normal(size=shape), season_of(ticks, ())
    Y[..., 1] = np.repeat(rng.normal(size=n) if held else np.arange(n) % 2, 4)[:n]
    assert (by_cuda(xp.asarray(Y), 2, differenced=False) is None) == held
    expected = digest(Y, season, ticks, None, gaps=False)
    on_device = xp.asarray(Y)
    found = digest(on_device, *to_device((season, ticks), on_device), None, gaps=False)
    xp.assert_close(found.values @ found.values.mT, expected.values @ expected.values.mT, 1e-6)
    for field in ("seen", "gross", "active", "held", "witness"):
        xp.assert_equal(getattr(found, field), getattr(expected, field))


def test_the_first_pass_hides_no_bad_value(xp, rng):
    Y = rng.normal(size=(4, 30, 90))
    Y[1, 0, 3], Y[2, 17, 89], Y[3, 29, 0] = np.nan, np.inf, -np.inf
    tally, _ = by_cuda(xp.asarray(Y), 2, differenced=True)
    assert np.isfinite(tally.counts.get()[:, 0]).tolist() == [True, False, False, False]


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
