"""What `detect` reports: on every backend, on real data, and for bad arguments."""

import numpy as np
import pytest

import cpbackend as cpb
from cpbackend.backend import to_numpy

CHANGES = [15, 40]


def stepped(rng, d, size=2.0, n=60):
    """Unit noise and its jumps."""
    jumps = size * rng.choice([-1.0, 1.0], size=(len(CHANGES), d))
    return cpb.simulate.panel(n, d, CHANGES, jumps=jumps, rng=rng), jumps


@pytest.mark.parametrize("d", [6, 90])
def test_changes_are_found_whatever_the_units_and_levels(xp, rng, d):
    Y, _ = stepped(rng, d)
    Y = (Y + rng.normal(scale=50, size=d)) * 10 ** rng.uniform(-9, 9, d)
    result = cpb.detect(xp.asarray(Y))
    xp.assert_equal(result.changepoints, CHANGES)
    assert (to_numpy(result.pvalues) < 1e-6).all()
    low, high = to_numpy(result.intervals).T
    assert ((low <= CHANGES) & (high >= CHANGES) & (high - low < 5)).all()
    means = np.stack([part.mean(axis=0) for part in np.split(Y, CHANGES)])
    np.testing.assert_allclose(to_numpy(result.jumps), np.diff(means, axis=0), rtol=1e-3)
    xp.assert_close(xp.module.sum(result.contributions, axis=1), [1.0, 1.0])
    xp.assert_close(result.statistic, cpb.detect(Y).statistic, tol=0.02)
    assert result.notes == ()


@pytest.mark.backends("strict", "cupy")
def test_the_search_gives_the_same_answer_on_the_device(xp, rng, monkeypatch):
    Y, _ = stepped(rng, 8, size=1.5)
    Y[5, 3] = np.nan
    on_host = cpb.detect(Y, missing="skip")
    monkeypatch.setattr("cpbackend.backend.small.SMALL", 0)
    result = cpb.detect(xp.asarray(Y), missing="skip")
    xp.assert_equal(result.intervals, on_host.intervals)
    xp.assert_close(result.statistic, on_host.statistic, tol=1e-6)


@pytest.mark.backends("jax32")
@pytest.mark.slow
def test_traced_problems_keep_their_own_answers(xp, rng):
    import jax

    Y = np.stack([stepped(rng, 6, size)[0] for size in (3, 3, 0, 3)])
    Y[1, ::7, 2], Y[1, 15:, :] = np.nan, Y[1, 15:, :] + 4
    Y[3, 9, 1] = np.inf
    detect = jax.jit(jax.vmap(lambda one: cpb.detect(one, max_changes=3, missing="skip")))
    result = detect(xp.asarray(Y))
    xp.assert_equal(result.changepoints, [[15, 40, -1], [15, 40, -1], [-1] * 3, [-1] * 3])
    xp.assert_equal(result.valid, [True, True, True, False])
    xp.assert_close(result.statistic[1], cpb.detect(Y[1], missing="skip").statistic, tol=0.01)


def test_noise_free_steps_are_exact_and_a_constant_has_none(xp, rng):
    levels = rng.normal(size=(4, 6))
    Y = np.repeat(levels, [2, 30, 3, 25], axis=0)
    xp.assert_equal(cpb.detect(xp.asarray(Y)).changepoints, [2, 32, 35])
    flat = cpb.detect(xp.asarray(np.full((60, 6), 0.1)))
    assert flat.changepoints.shape == flat.pvalues.shape == (0,)
    assert flat.contributions.shape == (0, 6)
    assert flat.notes == ()
    assert np.isfinite(to_numpy(flat.statistic)).all()


@pytest.mark.parametrize("seed", range(12))
def test_any_noise_free_steps_are_exact(seed):
    rng = np.random.default_rng(seed)
    lengths = rng.integers(3, 40, size=rng.integers(2, 8))
    d = rng.choice([1, 3, 400])
    jumps = rng.choice([-1, 1], size=(len(lengths), d)) * 10 ** rng.uniform(
        -1, 1, (len(lengths), d)
    )
    Y = np.repeat(jumps.cumsum(axis=0), lengths, axis=0) + 1e6
    assert cpb.detect(Y).changepoints.tolist() == lengths.cumsum()[:-1].tolist()


def test_a_few_panels_among_thousands_are_found_and_named(rng):
    Y = rng.normal(size=(100, 3000))
    moved = [7, 1500, 2999]
    Y[60:, moved] += [2.5, -2.5, 3.0]
    Y[58, 11] = 80  # its raw mean moves as far as theirs
    result = cpb.detect(cpb.LabelledPanel(Y, names=[f"s{j}" for j in range(3000)]))
    assert result.changepoints.tolist() == [60]
    movers = result.movers(60, top=3)
    assert sorted(mover.name for mover in movers) == ["s1500", "s2999", "s7"]
    for mover in movers:
        series = Y[:, mover.panel]
        assert mover.jump == pytest.approx(series[60:].mean() - series[:60].mean())
    with pytest.raises(ValueError, match=r"one of the change points \[60\], not 0"):
        result.movers(0)


def test_reordering_or_reversing_the_data_moves_the_answer_with_it(rng):
    Y, _ = stepped(rng, 30, size=1.0)
    order = rng.permutation(30)
    result, shuffled = cpb.detect(Y), cpb.detect(-Y[:, order])
    np.testing.assert_allclose(shuffled.contributions, result.contributions[:, order], atol=1e-12)
    np.testing.assert_allclose(shuffled.statistic, result.statistic, rtol=1e-6, atol=1e-9)
    assert cpb.detect(Y[::-1]).changepoints.tolist() == [60 - u for u in CHANGES[::-1]]


def test_the_cap_keeps_the_strongest_and_is_reported(rng):
    Y = rng.normal(size=(90, 20)) + np.repeat([0, 1.5, 8], 30)[:, None]
    capped = cpb.detect(Y, max_changes=1)
    assert capped.changepoints.tolist() == [60]
    assert capped.flags["capped"]
    assert "max_changes" in capped.notes[0]
    assert not cpb.detect(Y, max_changes=2).flags["capped"]


def test_min_size_bounds_every_segment(rng):
    Y = rng.normal(size=(90, 20))
    Y[40:44] += 4
    assert cpb.detect(Y).changepoints.tolist() == [40, 44]
    assert np.diff([0, *cpb.detect(Y, min_size=10).changepoints, 90]).min() >= 10


def test_a_change_is_reported_exactly_when_its_pvalue_is_below_alpha(rng):
    y = rng.normal(size=100) + np.repeat([0, 1.1], 50)
    (pvalue,) = cpb.detect(y, alpha=0.5).pvalues
    assert cpb.detect(y, alpha=pvalue * 1.01).n_changes == 1
    assert cpb.detect(y, alpha=pvalue / 1.01).n_changes == 0


def test_many_changes_in_a_long_series(rng):
    y = rng.normal(size=20_000) + np.resize(np.repeat([0, 3], 50), 20_000)
    result = cpb.detect(y)
    errors = np.abs(result.changepoints - np.arange(50, 20_000, 50))
    assert (errors <= np.maximum(result.durations, 5)).all()  # a gradual step is dated by its onset
    assert np.mean(result.durations > 1) <= 0.02


@pytest.mark.parametrize("n", range(2, 11))
@pytest.mark.parametrize("d", [1, 3, 40])
def test_short_input_gets_an_answer_or_a_clear_message(rng, n, d):
    step = np.repeat([[0.0], [1.0]], [n // 2, n - n // 2], axis=0) * rng.normal(size=d)
    if n < 6:
        with pytest.raises(ValueError, match=f"too short: it has {n} time points.*locate"):
            cpb.detect(step)
    else:
        assert cpb.detect(step).changepoints.tolist() == [n // 2]
        assert cpb.detect(rng.normal(size=(n, d))).n_changes == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": 0}, "alpha must be in"),
        ({"alpha": 5}, "alpha must be in"),
        ({"max_changes": 0}, "max_changes must be at least 1"),
        ({"min_size": 1}, "min_size must be from 2 to 10"),
        ({"missing": "drop"}, "missing must be one of 'raise', 'skip'"),
    ],
)
def test_bad_arguments_are_named(rng, options, message):
    with pytest.raises(ValueError, match=message):
        cpb.detect(rng.normal(size=20), **options)


class TestMissingValues:
    def test_are_refused_by_place(self, rng):
        Y = rng.normal(size=(30, 4))
        Y[17, 2] = np.nan
        with pytest.raises(ValueError, match=r'row 17 of panel 2.*missing="skip"'):
            cpb.detect(Y)

    @pytest.mark.parametrize("missing", ["raise", "skip"])
    @pytest.mark.parametrize("row", [0, 17, 29])
    def test_infinity_is_never_skipped(self, rng, missing, row):
        Y = rng.normal(size=(30, 4))
        Y[row, 2] = np.inf
        with pytest.raises(ValueError, match=f"infinite value, at row {row} of panel 2"):
            cpb.detect(Y, missing=missing)

    def test_are_skipped_on_request(self, xp, rng):
        Y, _ = stepped(rng, 6, size=4.0)
        Y[rng.random(Y.shape) < 0.15] = np.nan
        Y[:20, 0] = Y[:, 1] = np.nan
        result = cpb.detect(xp.asarray(Y), missing="skip")
        xp.assert_equal(result.changepoints, CHANGES)
        jumps = to_numpy(result.jumps)
        means = np.stack([np.nanmean(part[:, 2:], axis=0) for part in np.split(Y, CHANGES)])
        np.testing.assert_allclose(jumps[:, 2:], np.diff(means, axis=0), rtol=1e-4)
        assert np.isnan(jumps[:, :2]).tolist() == [[True, True], [False, True]]

    def test_a_masked_entry_is_a_missing_one(self, rng):
        Y, _ = stepped(rng, 6)
        mask = rng.random(Y.shape) < 0.1
        masked = cpb.detect(np.ma.array(Y + 1e6 * mask, mask=mask), missing="skip")
        gapped = cpb.detect(np.where(mask, np.nan, Y), missing="skip")
        np.testing.assert_array_equal(masked.statistic, gapped.statistic)

    def test_panels_that_start_late_are_no_change(self, rng):
        Y = rng.normal(size=(100, 600)) + rng.normal(scale=10, size=600)
        Y[:35, :300] = Y[70:75] = np.nan
        assert cpb.detect(Y, missing="skip").n_changes == 0

    def test_nothing_observed_is_an_error(self):
        with pytest.raises(ValueError, match="no observed value"):
            cpb.detect(np.full((20, 3), np.nan), missing="skip")


class TestRealData:
    def test_the_nile_fell_in_1899(self):
        assert cpb.detect(cpb.datasets.nile()).changepoints.tolist() == [28]

    @pytest.mark.xfail(reason="The recovery of 2010 is put down to a slope that wanders.")
    def test_employment_shows_the_downturn_and_the_recovery(self):
        result = cpb.detect(cpb.datasets.employment())
        years = [str(label)[:4] for label in result.labels]
        assert {"2008", "2010"} <= set(years) <= {"2007", "2008", "2009", "2010"}
        assert np.median((result.jumps + result.slope_changes)[0]) < 0

    def test_the_real_interest_rate_has_bai_and_perrons_changes(self, shared_data):
        panel = cpb.read_panel(shared_data / "realint.csv")
        assert cpb.detect(panel).changepoints.tolist() == [47, 79]

    def test_county_unemployment_jumped_in_2009(self, shared_data):
        result = cpb.detect(cpb.read_panel(shared_data / "us_county_unemployment_annual.csv"))
        assert [str(label)[:4] for label in result.labels] == ["2009"]
        assert result.background == "wandering"
