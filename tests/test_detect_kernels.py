"""Numba's first pass of `detect`, against the portable code."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cpbackend as cpb
from cpbackend.backend.kernels.choice import LEAST_WORK
from cpbackend.methods.detect.screening import Screen, repays_numba, screened
from cpbackend.model.cleaning import cleaned
from cpbackend.model.seasons import season_of
from tests.awkward import awkward

pytest.importorskip("numba")

SHAPES = [(6, 300), (7, 9), (40, 530), (131, 33), (2001, 1), (700, 10)]


@pytest.fixture(autouse=True)
def offered(monkeypatch):
    monkeypatch.delenv("CPBACKEND_FAST", raising=False)
    with np.errstate(all="ignore"):
        yield


@pytest.fixture
def at_any_size(monkeypatch):
    monkeypatch.setitem(LEAST_WORK, "cleaning values", 0)


def panel(rng, n, d, *, gaps):
    """Some series are held, and some have a pattern that moves. From none to all is missing."""
    Y, time = awkward(rng, n, d), np.arange(n)[:, None]
    Y[:, 8::20] *= np.sin(time * np.pi / 6)
    Y[:, 2::11] = np.repeat(Y[:, 2::11], rng.integers(2, 9, n), axis=0)[:n]
    shares = np.resize([0.05, 0.0, 0.02, 0.3, 0.8, 1.0, 0.1], d) * gaps
    return np.where(rng.random(Y.shape) < shares, np.nan, Y)


def screen(Y, *, gaps=False, fused=True):
    ticks, how = np.arange(1.0 * Y.shape[-2]), Screen(gaps, Y.shape[-1], fused)
    return screened(Y, season_of(ticks, ()), ticks, None, screen=how)


def assert_columns_close(found, expected, tol):
    scale = 1 + np.abs(np.nan_to_num(expected)).max(axis=-2, keepdims=True)
    assert_allclose(found / scale, expected / scale, rtol=0, atol=tol)


@pytest.mark.parametrize("cycles", [(), ((12.0, 6),), ((5.3, 2), (12.0, 2))])
@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(("dtype", "tol"), [("float64", 1e-7), ("float32", 1e-6)])
def test_cleaning_is_the_portable_one(rng, dtype, tol, gaps, cycles):
    for n, d in SHAPES[2 * bool(cycles) :]:
        Y, ticks = panel(rng, n, d, gaps=gaps).astype(dtype), np.arange(n) + np.arange(n) // 30
        season = season_of(ticks, cycles)
        expected = cleaned(Y.astype(float), season, gaps=gaps)  # as the kernel is in float64
        found = cleaned(Y, season, gaps=gaps, fused=True)
        assert found.values.dtype == found.varies.dtype == dtype
        assert found.is_held.any() or n < 700 or d == 1
        assert_columns_close(found.values, expected.values, tol)
        for ours, theirs in zip(found[1:], expected[1:], strict=True):
            assert_array_equal(ours, theirs)


@pytest.mark.parametrize("gaps", [False, True])
def test_the_screening_of_a_batch_is_the_portable_one(rng, gaps):
    for n, d in SHAPES:
        Y = np.stack([panel(rng, n, d, gaps=gaps) for _ in range(2)])
        (expected, values), (found, columns) = (
            screen(Y, gaps=gaps, fused=x) for x in (False, True)
        )
        assert_columns_close(columns, values, 1e-6)
        assert_array_equal(found.rows, expected.rows)
        assert_array_equal(found.counts, expected.counts)
        # The portable scores are taken in float32. Those of noise alone are near 10.
        assert_allclose(found.scores, expected.scores, rtol=2e-3, atol=3)


def test_the_layout_makes_no_difference(rng):
    Y = awkward(rng, 43, 600)
    views = np.asfortranarray(Y), np.repeat(Y, 2, axis=1)[:, ::2], Y[::-1].copy()[::-1]
    first, *others = map(screen, (Y, *views))
    for tally, values in others:
        assert_array_equal(values, first[1])
        assert_array_equal(tally.suspects, first[0].suspects)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_the_kernel_hides_no_bad_value(rng, at_any_size, value):
    for row, d in [(0, 3), (1, 3), (17, 90), (29, 90)]:
        Y = rng.normal(size=(30, d))
        Y[row, 2] = value
        for missing in ["raise"] if np.isnan(value) else ["raise", "skip"]:
            with pytest.raises(ValueError, match=f"at row {row} of panel 2"):
                cpb.detect(Y, missing=missing)


@pytest.mark.parametrize("d", [5, 90])
def test_detect_gives_the_same_answer(rng, monkeypatch, at_any_size, d):
    time = np.arange(72)[:, None]
    flat = rng.normal(size=(72, d)) + 4 * (time >= 40)
    raw = flat + time * rng.normal(size=d) + 5 * np.sin(time * np.pi / 6 + rng.normal(size=d))
    raw[5:9, 2] = raw[30] = np.nan
    for Y in (flat, raw):
        Y.flags.writeable = False
        assert repays_numba(Y, gaps=True)
        found = cpb.detect(Y, missing="skip")
        with monkeypatch.context() as patch:
            patch.setenv("CPBACKEND_FAST", "0")
            expected = cpb.detect(Y, missing="skip")
        assert found.changepoints.tolist() == expected.changepoints.tolist() == [40]
        for field in ("jumps", "levels", "slope_changes", "contributions", "statistic"):
            assert_allclose(getattr(found, field), getattr(expected, field), rtol=1e-4, atol=1e-6)


def test_a_small_panel_does_not_load_the_kernels():
    assert not repays_numba(np.zeros((100, 100)), gaps=True)
