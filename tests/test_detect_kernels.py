"""Numba's passes of `detect`, against the portable code."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cpbackend as cpb
from cpbackend.backend.kernels.choice import LEAST_WORK
from cpbackend.methods.detect.screening import Screen, screen_for, screened
from cpbackend.stats.decomposition import Model, completed, effects_of, protected_rows
from cpbackend.stats.projection import Spectrum, projector_for
from cpbackend.stats.seasons import season_of
from tests.awkward import awkward

pytest.importorskip("numba")

SHAPES = [(6, 300), (7, 9), (40, 530), (131, 33), (2001, 1), (700, 10)]


@pytest.fixture(autouse=True)
def offered(monkeypatch):
    monkeypatch.delenv("CPBACKEND_FAST", raising=False)
    with np.errstate(all="ignore"):
        yield


def with_gaps(rng, Y):
    """From none to all of a series' values missing."""
    shares = np.resize([0.05, 0.0, 0.3, 0.05, 0.8, 1.0, 0.1], Y.shape[1])
    return np.where(rng.random(Y.shape) < shares, np.nan, Y).astype(Y.dtype)


def season_for(n, period):
    return season_of(np.arange(1.0 * n), ((period, 2),) if period and n > 2 * period else ())


def both_screens(Y, season, gaps):
    """Portable, in float64 as the kernel is; and by the kernel."""
    return (
        screened(x, None, season, None, Screen(gaps, Y.shape[1], fused))
        for x, fused in ((Y.astype(float), False), (Y, True))
    )


def assert_columns_close(found, expected, tol):
    scale = 1 + np.abs(np.nan_to_num(expected)).max(axis=0)
    assert_allclose(found / scale, expected / scale, rtol=0, atol=tol)


@pytest.mark.parametrize("period", [None, 12.0, 5.3])
@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(("dtype", "tol"), [("float64", 1e-8), ("float32", 1e-6)])
def test_the_first_pass_is_the_portable_one(rng, dtype, tol, gaps, period):
    for n, d in SHAPES:
        Y = awkward(rng, n, d).astype(dtype)
        Y = with_gaps(rng, Y) if gaps else Y
        (expected, values), (found, columns) = both_screens(Y, season_for(n, period), gaps)
        assert columns.dtype == found.suspects.dtype == found.scores.dtype == dtype
        assert_columns_close(columns, values, tol)
        assert_array_equal(found.rows, expected.rows)
        assert_array_equal(found.counts, expected.counts)
        # The portable scores are taken in float32.
        assert_allclose(found.scores, expected.scores, rtol=2e-3, atol=1e-3)


def test_the_layout_makes_no_difference(rng):
    Y, season = awkward(rng, 43, 600), season_for(43, None)
    views = np.asfortranarray(Y), np.repeat(Y, 2, axis=1)[:, ::2], Y[::-1].copy()[::-1]
    first, *others = (screened(x, None, season, None, Screen(False, 4, True)) for x in (Y, *views))
    for tally, values in others:
        assert_array_equal(values, first[1])
        assert_array_equal(tally.suspects, first[0].suspects)


def model_for(rng, n, period, *, drifts):
    points, season, ticks = np.array([2, n // 2 + 1, n]), season_for(n, period), np.arange(1.0 * n)
    projector, bends = None, (np.arange(3) == 1) & drifts
    if drifts or season.lag:
        walk = 1 / ticks[1:] ** 2
        spectrum = Spectrum(1 + walk, walk / (1 + walk), 0 * walk)
        projector = projector_for(points[:2], points[:2] > 0, bends[:2], ticks, spectrum, season)
    shocks, protected = rng.random(n) < 0.1, protected_rows(points, bends, n=n)
    return Model(points, shocks, protected, season, projector)


@pytest.mark.parametrize(("period", "drifts"), [(None, False), (None, True), (12.0, False)])
@pytest.mark.parametrize("gaps", [False, True])
def test_the_last_pass_is_the_portable_one(rng, gaps, period, drifts):
    for n, d in SHAPES[2 * drifts :]:
        Y, model = awkward(rng, n, d), model_for(rng, n, period, drifts=drifts)
        Y = np.where(rng.random((n, d)) < 0.1 * gaps, np.nan, Y)
        expected, found = (
            effects_of(Y, model, np.arange(2), gaps=gaps, fused=fused) for fused in (False, True)
        )
        for a, b in zip(found, expected, strict=True):
            assert_columns_close(a, b, 1e-5 if gaps else 1e-8)


@pytest.mark.parametrize("drifts", [False, True])
def test_gaps_are_filled_as_the_portable_code_fills_them(rng, drifts):
    """A block narrower than it is long takes transforms in place of the matrix and its kernel."""
    Y = rng.normal(size=(50, 60)) + 5 * (np.arange(50) > 25)[:, None]
    Y[rng.random(Y.shape) < np.linspace(0, 0.3, 60)] = np.nan
    Y[:2] = 0
    model = model_for(rng, 50, None, drifts=drifts)._replace(shocks=None)
    expected = np.hstack([completed(half, model, fused=False) for half in np.hsplit(Y, 2)])
    for fused in (False, True):
        assert_allclose(completed(Y, model, fused=fused), expected, atol=1e-4)


@pytest.fixture
def at_any_size(monkeypatch):
    monkeypatch.setitem(LEAST_WORK, "cleaning values", 0)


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
        assert screen_for(Y, gaps=True).fused
        found = cpb.detect(Y, missing="skip")
        with monkeypatch.context() as patch:
            patch.setenv("CPBACKEND_FAST", "0")
            expected = cpb.detect(Y, missing="skip")
        assert found.changepoints.tolist() == expected.changepoints.tolist() == [40]
        for field in ("jumps", "levels", "slope_changes", "contributions", "statistic"):
            assert_allclose(getattr(found, field), getattr(expected, field), rtol=1e-4, atol=1e-6)


def test_a_small_panel_does_not_load_the_kernels():
    assert not screen_for(np.zeros((100, 100)), gaps=True).fused
