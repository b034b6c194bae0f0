"""The first pass of `detect`: series cleaned and digested, and their periods."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import median_filter

import cpbackend as cpb
from cpbackend.backend import to_device, to_numpy
from cpbackend.backend.engines.numpy_engine import NumpyEngine
from cpbackend.backend.kernels.choice import LEAST_WORK
from cpbackend.inputs.clock import Clock, read_clock
from cpbackend.inputs.gate import as_panel
from cpbackend.methods.detect.digest import digest
from cpbackend.model.cleaning import cleaned
from cpbackend.model.periods import choose_cycles, cycles_of
from cpbackend.model.seasons import season_of
from cpbackend.model.units import running_median
from tests.awkward import awkward

YEAR = ((12.0, 6),)


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


def clean(Y, cycles=()):
    return cleaned(Y, season_of(np.arange(1.0 * len(Y)), cycles), gaps=True)


def digested(Y, cycles=(), *, gaps=True, changes=None):
    ticks = np.arange(1.0 * Y.shape[-2])
    return digest(Y, *to_device((season_of(ticks, cycles), ticks), Y), changes, gaps=gaps)


def mixed(rng, n, d):
    """With a pattern, gaps in some series, and one that is held."""
    Y = awkward(rng, n, d)[:, np.arange(d) % 10 != 9]
    Y[:, 0] += 4 * np.sin(np.arange(n) * np.pi / 6)
    Y[:, 1] = np.repeat(rng.normal(size=n), 3)[:n]
    Y[:, ::2][rng.random(Y[:, ::2].shape) < 0.1] = np.nan
    return Y


def gram(x):
    return to_numpy(x @ x.mT)


class TestCleaning:
    def test_the_running_median_is_scipys(self, rng):
        Y = rng.normal(size=(30, 4))
        assert_array_equal(running_median(Y, 30)[0][2:-2], median_filter(Y, (5, 1))[2:-2])

    def test_noise_gets_unit_variance_whatever_the_trend_and_the_outliers(self, rng):
        Y = 7 * rng.normal(size=(4000, 3))
        Y[:, 1] += 3 * np.arange(4000)
        Y[100::200, 2] = 1e9
        values, rows, *_ = clean(Y)
        assert_allclose(np.diff(values, axis=0).std(axis=0), 2**0.5, rtol=0.06)
        assert np.flatnonzero(rows[0]).tolist() == list(range(100, 4000, 200))

    def test_noise_that_grows_with_the_level_is_steadied(self, rng):
        level = np.geomspace(5, 5000, 2000)
        Y = np.c_[rng.poisson(level), level * rng.lognormal(0, 0.1, 2000)]
        steps = np.diff(clean(Y).values, axis=0)
        assert_allclose(steps[-500:].std(axis=0), steps[:500].std(axis=0), rtol=0.2)

    def test_a_gap_is_as_if_its_row_were_not_there(self, rng):
        Y, kept = awkward(rng, 120, 10), rng.random(120) < 0.7
        values = clean(np.where(kept[:, None], Y, np.nan)).values
        assert_allclose(values[kept], clean(Y[kept]).values, atol=1e-9)

    @pytest.mark.parametrize("missing", [0, 0.2])
    def test_a_season_goes_and_a_step_stays(self, rng, missing):
        t = np.arange(360)
        y = 20 * rng.normal(size=12)[t % 12] + 10 * (t >= 170) + rng.normal(size=360)
        values = clean(np.where(rng.random(360) < missing, np.nan, y)[:, None], YEAR).values
        before, after = values[:170], values[170:]
        assert max(np.nanstd(before), np.nanstd(after)) < 1.5
        assert np.nanmean(after) - np.nanmean(before) > (4 if missing else 8)

    def test_repeats_are_gaps_in_held_series_but_not_in_counts(self, rng):
        Y = np.c_[np.repeat(rng.normal(size=60), 5), rng.poisson(0.15, 300)]
        found = digested(Y, gaps=False)
        assert (found.active, found.held, found.sources) == (2, 1, 1)
        assert_array_equal(found.seen, 1 + (np.arange(300) % 5 == 0))
        assert not found.values[:, 0].any()
        assert sorted(np.isnan(found.suspects).sum(axis=0)) == [0, 240]
        assert digested(Y[:, :1], gaps=False).values.std() > 0.1


class TestDigest:
    @pytest.mark.backends("numpy-readonly", "jax32", "strict", "cupy")
    @pytest.mark.parametrize(("d", "cycles", "gaps"), [(9, YEAR, True), (70, (), False)])
    def test_a_batch_on_any_backend_is_its_problems_on_numpy(self, xp, rng, d, cycles, gaps):
        Y = np.stack([mixed(rng, 60, d) if gaps else awkward(rng, 60, d)[:, :-1] for _ in range(2)])
        Y = Y.astype(np.float32).astype(float)
        found = digested(xp.asarray(Y), cycles, gaps=gaps)
        for k, expected in enumerate(digested(y, cycles, gaps=gaps) for y in Y):
            xp.assert_close(
                found.values[k, ...] @ found.values[k, ...].mT, gram(expected.values), 2e-3
            )
            for field in ("gross", "seen", "active", "held", "sources", "panels", "witness"):
                xp.assert_close(getattr(found, field)[k, ...], getattr(expected, field))

    @pytest.mark.backends("jax64")
    def test_under_jit_and_vmap(self, xp, rng):
        import jax

        Y = np.stack([mixed(rng, 60, 5), rng.normal(size=(60, 5))])
        ticks = np.arange(60.0)
        placed = to_device((season_of(ticks, YEAR), ticks), xp.asarray(Y))
        found = jax.jit(jax.vmap(lambda y: digest(y, *placed, None, gaps=True)))(xp.asarray(Y))
        xp.assert_close(found.values, digested(Y, YEAR).values, 1e-6)

    @pytest.mark.parametrize("scale", [1e-25, 1e25])
    def test_float32_copes_with_any_units(self, rng, scale):
        Y = mixed(rng, 120, 4)[:, [0, 1, 3]]
        found = digested((scale * Y).astype(np.float32), YEAR)
        assert_allclose(found.values, digested(Y, YEAR).values, atol=0.01)

    @pytest.mark.parametrize("d", [40, 200])
    def test_neither_blocks_nor_the_rotation_change_the_gram_matrix(self, rng, monkeypatch, d):
        Y = mixed(rng, 60, d)
        parts = [digested(Y[:, k : k + 30], YEAR) for k in range(0, Y.shape[1], 30)]
        monkeypatch.setattr(NumpyEngine, "block_size", 1)
        monkeypatch.setattr(NumpyEngine, "block_width", lambda *_: 7)
        found, expected = digested(Y, YEAR), sum(gram(part.values) for part in parts)
        assert_allclose(gram(found.values), expected, atol=1e-8 * expected.max())
        assert_array_equal(found.seen, sum(part.seen for part in parts))

    def test_a_changed_series_is_the_first_suspect_and_constants_are_the_last(self, rng):
        Y = rng.normal(size=(200, 30))
        Y[:, :3], Y[50, 1], Y[120:, 17] = 5, np.nan, Y[120:, 17] + 2
        found = digested(Y)
        assert np.corrcoef(found.suspects[:, 0], Y[:, 17])[0, 1] > 0.99
        assert found.suspects.any(axis=0).tolist() == [True] * 27 + [False] * 3
        assert (found.active, found.panels, found.seen[50]) == (27, 30, 29)

    def test_a_gap_is_filled_on_either_side_of_a_known_change(self, rng):
        y = rng.normal(size=(100, 1)) + 30 * (np.arange(100) >= 50)[:, None]
        y[45:55] = np.nan
        values = digested(y, changes=((np.arange(100) == 50).astype(int), np.array(2))).values[:, 0]
        assert np.abs(np.diff(values[45:55])).argmax() == 4
        assert values[50] - values[49] > 20

    @pytest.mark.parametrize("least", [0, np.inf])
    @pytest.mark.parametrize("cycles", [(), YEAR])
    def test_only_a_permitted_nan_leaves_the_witness_finite(self, rng, monkeypatch, cycles, least):
        monkeypatch.setitem(LEAST_WORK, "cleaning values", least)
        Y = rng.normal(size=(6, 40, 3))
        Y[4:, :, 1] = np.nan
        Y[1, 0, 1], Y[2, 39, 1], Y[3, 20, 1], Y[5, 7, 1] = np.nan, np.inf, -np.inf, np.inf
        for gaps, sound in ((False, [0]), (True, [0, 1, 4])):
            witness = digested(Y, cycles, gaps=gaps).witness
            assert np.flatnonzero(np.isfinite(witness)).tolist() == sound

    @pytest.mark.parametrize("n", [816, 817, 839])
    def test_a_large_panel_keeps_the_gram_matrices_of_stretches_and_blocks(self, rng, n):
        Y = rng.normal(size=(n, 760))
        found, values, length = digested(Y, gaps=False), clean(Y).values, -(-n // 400)
        stretches = np.stack([values[row : row + 48] for row in (*range(0, n - 48, 24), n - 48)])
        stretches -= stretches.mean(axis=1, keepdims=True)
        assert_allclose(gram(found.stretches), gram(stretches), atol=1e-7)
        means = values[: n // length * length].reshape(-1, length, 760).mean(axis=1)
        assert_allclose(gram(found.blocks), length * gram(means - means.mean(0)), atol=1e-6)
        assert found.values.shape == (n, 16)
        assert (found.values**2).sum() == pytest.approx(Y.size, rel=0.1)


def periods_in(data):
    panel = as_panel(data, gaps=True)
    clock, found = read_clock(panel.times, panel.n), digested(panel.values)
    ((cycles, _),) = cycles_of(found.values[None], found.seen[None] > 0, clock, None)
    return [period for period, _ in cycles]


def office_hours(rng, start):
    hours = pd.date_range(start, periods=1680, freq="h", tz="Europe/Berlin")
    is_open = (hours.hour >= 9) & (hours.hour < 17) & (hours.day_of_week < 5)
    return pd.Series(10.0 * is_open + rng.normal(size=1680), hours)


class TestPeriods:
    @pytest.mark.parametrize("walks", [False, True])
    def test_noise_seldom_has_one(self, rng, walks):
        Y = rng.normal(size=(500, 200, 1))
        found = cycles_of(Y.cumsum(1) if walks else Y, Y[..., 0] < 9, Clock(np.arange(200.0)), None)
        assert sum(bool(cycles) for cycles, _ in found) <= 5

    @pytest.mark.parametrize("given", [None, (), (7.0,), (30.0,)])
    def test_a_stack_gets_what_each_span_would(self, rng, given):
        t, clock = np.arange(150), Clock(np.arange(150.0))
        waves = np.sin(2 * np.pi * t / np.array([7, 9, 12, 30])[:, None])
        Y = (rng.normal(size=(12, 150)) + np.r_[0 * waves, waves, 3 * waves])[..., None]
        starts = np.arange(12) % 3 * 10
        expected = [
            choose_cycles(y[start:], clock.at(t[start:]), given)
            for y, start in zip(Y, starts, strict=True)
        ]
        assert cycles_of(Y, t >= starts[:, None], clock, given) == expected
        assert len(set(expected)) > 1

    @pytest.mark.parametrize("count", range(12))
    def test_a_handful_of_rows_has_none(self, rng, count):
        Y, seen = rng.normal(size=(2, 30, 1)), np.tile(np.arange(30) < count, (2, 1))
        assert cycles_of(Y, seen, Clock(np.arange(30.0)), None) == [((), False)] * 2

    def test_a_year_is_found_with_most_values_missing(self, rng):
        t, dates = np.arange(456), pd.date_range("2010", periods=456, freq="8D")
        y = 0.2 * np.sin(2 * np.pi * t * 8 / 365.25) - 0.15 * (t > 250) + rng.normal(0, 0.03, 456)
        y[rng.random(456) < 0.6] = np.nan
        assert periods_in(pd.Series(y, dates)) == pytest.approx([365.25 / 8])

    @pytest.mark.parametrize("start", ["2023-02-20", "2023-09-25"])
    def test_seasons_follow_the_wall_clock(self, rng, start):
        y = office_hours(rng, start)
        clock = read_clock(as_panel(y).times, 1680)
        assert_array_equal(clock.ticks, np.arange(1680))
        assert_array_equal(clock.local % 24, y.index.hour)
        assert_array_equal(clock.at(np.arange(24, 1680)).local % 24, y.index.hour[24:])
        assert periods_in(y) == [24, 168]
        season = season_of(clock.local, ((24.0, 12), (168.0, 84)))
        assert cleaned(y.to_numpy()[:, None], season, gaps=False).values.std() < 1.3

    def test_the_zone_survives_polars_and_a_file(self, rng, tmp_path):
        pl, y = pytest.importorskip("polars"), office_hours(rng, "2023-02-20")
        frame = pl.DataFrame({"time": y.index.to_pydatetime().tolist(), "y": y.to_numpy()})
        for data in (y, frame):
            cpb.save(tmp_path / "result.npz", cpb.locate(data))
            times = cpb.load(tmp_path / "result.npz")._times
            assert_array_equal(read_clock(times, 1680).local % 24, y.index.hour)

    @pytest.mark.parametrize("frequency", ["D", "B"])
    def test_days_are_whole_across_a_change_of_the_clocks(self, frequency):
        days = pd.date_range("2023-03-01", periods=60, freq=frequency, tz="Europe/Berlin")
        clock = read_clock(as_panel(pd.Series(0.0, days)).times, 60)
        assert_array_equal(clock.local, np.arange(60))
