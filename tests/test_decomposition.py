"""The last pass of `detect` and the filling of gaps, against dense generalised least squares."""

import numpy as np
import pytest

import cpbackend as cpb
from cpbackend.backend import map_columns, to_device, to_numpy, tree_map
from cpbackend.findings import BEND, STEP, Changes
from cpbackend.fits import placed
from cpbackend.fits.decomposition import Layout, effects_of, fit_of
from cpbackend.methods.detect.effects import with_effects
from cpbackend.model.seasons import season_of
from cpbackend.model.trends import LADDER, PENALTY, filled
from tests.awkward import awkward

N = 90
ROWS = np.arange(N)
FLAT, TREND, WANDERING = range(3)
BACKENDS = ("numpy", "jax32", "strict", "torch", "cupy")


@pytest.fixture(autouse=True)
def portable(monkeypatch):
    monkeypatch.setenv("CPBACKEND_FAST", "0")


def layout_of(changes, background, n=N, cycles=(), shocks=()):
    """``changes`` are triples of a point, a kind and a duration. One slot is left unused."""
    ticks, table = np.arange(1.0 * n), np.array([*changes, (n, 0, 1)]).T
    marks = np.isin(np.arange(n), shocks)
    return Layout(*table, marks, np.array(background), season_of(ticks, cycles), ticks)


def stacked(layouts):
    own = (np.stack(x) for x in zip(*(layout[:5] for layout in layouts), strict=True))
    return Layout(*own, *layouts[0][5:])


def effects(Y, layout, gaps=False):
    points = layout.points[..., :-1]
    slots = np.broadcast_to(np.arange(points.shape[-1]), points.shape)
    return with_effects(Changes(to_device(points, Y)), Y, layout, slots, gaps=gaps)


def fit(Y, layout, fused=False, seasonal=True):
    layout = tree_map(lambda x: placed(x, Y), layout)
    options = {"gaps": True, "smoother": True, "fused": fused}
    return map_columns(fit_of, Y, layout, seasonal=seasonal, **options)


def step(point):
    return 1.0 * (point <= ROWS)


def bend(point):
    return np.maximum(ROWS - point + 1.0, 0)


def likeliest(y, shapes, rungs=LADDER):
    """The sizes of the ``shapes``, their variances and the level, under the best of ``rungs``."""
    seen, X, fits = ~np.isnan(y), np.column_stack([np.ones(N), *shapes]), []
    steps, bends = np.tril(np.ones((N, N))), np.maximum(ROWS[:, None] - ROWS + 1.0, 0)
    for rung in rungs:
        h, w, v, slope = np.array(rung) / (rung[0] + rung[1] / 3 + rung[2] / 6)
        moving = w * steps @ steps.T + v * bends @ bends.T + slope * np.outer(ROWS, ROWS)
        precision = np.linalg.inv((moving + h * np.eye(N))[np.ix_(seen, seen)])
        covariance = np.linalg.inv(X[seen].T @ precision @ X[seen])
        sizes = covariance @ X[seen].T @ precision @ y[seen]
        rest = y[seen] - X[seen] @ sizes
        scale = rest @ precision @ rest / (seen.sum() - 1)
        deviance = (seen.sum() - 1) * np.log(scale) + PENALTY * (rung != LADDER[0])
        deviance -= np.linalg.slogdet(precision)[1] + np.linalg.slogdet(covariance)[1]
        level = X @ sizes + moving[:, seen] @ precision @ rest
        fits.append((deviance, sizes[1:], scale * np.diag(covariance)[1:], level))
    return min(fits, key=lambda x: x[0])[1:]


def of_every_kind(rng):
    """Noise, a walk under noise, a pure walk, a line and a wandering slope; a fifth is missing."""
    noise, walk = rng.uniform(-1.7, 1.7, size=(2, N, 5))
    Y = noise * [1, 1, 0, 1, 1] + walk.cumsum(axis=0) * [0, 0.5, 1, 0, 0]
    Y[:, 3] += ROWS / 2
    Y[:, 4] += walk[:, 4].cumsum().cumsum() / 30
    return np.where(rng.random(Y.shape) < 0.2, np.nan, Y)


@pytest.mark.backends(*BACKENDS)
def test_gaps_get_the_conditional_mean_under_each_series_likeliest_background(xp, rng):
    Y = of_every_kind(rng) + 20 * step(30)[:, None] + bend(60)[:, None]
    changes = STEP * (ROWS == 30) + BEND * (ROWS == 60)
    expected = np.column_stack([likeliest(y, [step(30), bend(60)])[2] for y in Y.T])
    values = xp.asarray(np.column_stack([Y, np.full(N, np.nan)]))
    ticks, *filling = (placed(x, values) for x in (1.0 * ROWS, changes, np.array(WANDERING)))
    found, seen = to_numpy(filled(values, ticks, filling, fused=False)), ~np.isnan(Y)
    np.testing.assert_array_equal(found[:, :-1][seen], to_numpy(values)[:, :-1][seen])
    np.testing.assert_allclose(found[:, :-1][~seen], expected[~seen], atol=0.1)
    assert (found[:, -1] == 0).all()


def test_a_gap_in_a_line_follows_the_ticks(rng):
    ticks = rng.integers(1, 6, N).cumsum() * 1.0
    values = np.where(ROWS % 7 == 3, np.nan, 2 * ticks)[:, None]
    np.testing.assert_allclose(filled(values, ticks, None, fused=False)[:, 0], 2 * ticks, atol=0.01)


@pytest.mark.parametrize("background", [TREND, WANDERING])
@pytest.mark.backends(*BACKENDS)
def test_effects_are_those_of_generalised_least_squares(xp, rng, background):
    """Each row of a gradual step has a step of its own, and its jump is their sum."""
    Y = of_every_kind(rng) + (9 * step(20) + np.minimum(bend(40), 6) + bend(65) / 2)[:, None]
    Y[40:45] = np.where(np.isnan(Y[40:45]), Y[39:40] + 3, Y[40:45])
    layout = layout_of([(20, STEP, 1), (40, STEP, 6), (65, BEND, 1)], background)
    found, level = effects(xp.asarray(Y), layout, gaps=True), to_numpy(fit(xp.asarray(Y), layout))
    is_settled = (ROWS < 40) | (ROWS >= 45)
    for j, y in enumerate(Y.T):
        rungs = LADDER if background == WANDERING else LADDER[1:2]
        shapes = step(20), step(45), bend(65)
        sizes, _, expected = likeliest(np.where(is_settled, y, np.nan), shapes, rungs)
        np.testing.assert_allclose(to_numpy(found.jumps)[:, j], sizes * [1, 1, 0], atol=0.02)
        slopes = to_numpy(found.slope_changes)[:, j]
        np.testing.assert_allclose(slopes, sizes * [0, 0, 1], atol=0.002)
        np.testing.assert_allclose(to_numpy(found.levels)[:, j], expected[[19, 39, 64]], atol=0.02)
        np.testing.assert_allclose(level[is_settled, j], expected[is_settled], atol=0.02)


def test_a_gain_is_the_square_of_a_change_in_its_standard_errors(rng):
    Y = of_every_kind(rng) * [1, 1e3, 1e-3, 1, 1]
    Y += np.outer(step(30) + bend(60) / 9, [9, 9e3, 9e-3, 9, 9])
    layout = layout_of([(30, STEP, 1), (60, BEND, 1)], WANDERING)
    gains = effects_of(Y, layout, np.arange(2), gaps=True, smoother=True, fused=False).gains
    for y, found in zip(Y.T, gains.T, strict=True):
        sizes, variances, _ = likeliest(y, [step(30), bend(60)])
        ratios = found / (sizes**2 / variances)  # below 1 where the floor on the noise holds
        assert ratios[0] == pytest.approx(ratios[1], rel=1e-3)
        assert 0.5 < ratios[0] < 1.001


@pytest.mark.backends(*BACKENDS)
def test_flat_effects_are_of_the_settled_means_without_outliers_and_shocks(xp, rng):
    Y = rng.uniform(size=(N, 3)) + (9 * step(20) + np.minimum(bend(50), 8))[:, None]
    Y[3, 0] = Y[:12, 2] = np.nan
    dirty, clean = Y.copy(), Y.copy()
    dirty[10, 1] += 1e4
    dirty[70] += 0.9
    clean[10, 1], clean[70] = np.median(dirty[8:13, 1]), np.median(dirty[68:73], axis=0)
    layout = layout_of([(20, STEP, 1), (50, STEP, 8)], FLAT, shocks=[70])
    means = np.array([np.nanmean(clean[rows], axis=0) for rows in np.s_[:20, 20:50, 57:]])
    found = effects(xp.asarray(dirty), layout, gaps=True)
    xp.assert_close(found.levels, means[:2])
    xp.assert_close(found.jumps, np.diff(means, axis=0))
    expected = np.repeat(means, [20, 30, 40], axis=0)
    expected[50:57] = Y[50:57]
    xp.assert_close(fit(xp.asarray(dirty), layout), expected)


@pytest.mark.parametrize("background", [FLAT, TREND, WANDERING])
def test_what_the_observed_values_cannot_tell_is_nan(rng, background):
    Y = rng.normal(size=(N, 5)) + 9 * (step(30) + step(50))[:, None]
    Y[:35, 0] = Y[50:, 1] = Y[28:52, 2] = Y[:, 3] = np.nan
    found = effects(Y, layout_of([(30, STEP, 1), (50, STEP, 1)], background), gaps=True)
    is_unknown = np.array([[1, 0, 1, 1, 0], [0, 1, 1, 1, 0]], bool)
    np.testing.assert_array_equal(np.isnan(found.jumps), is_unknown)
    np.testing.assert_array_equal(found.contributions == 0, is_unknown)


@pytest.mark.parametrize("background", [FLAT, WANDERING])
@pytest.mark.backends("numpy", "jax32")
def test_a_huge_step_changes_nothing_else(xp, rng, background):
    Y, layout = rng.normal(size=(N, 1)), layout_of([(k, STEP, 1) for k in (20, 40, 65)], background)
    usual, huge = (
        effects(xp.asarray(Y + size * (step(20) - step(40))[:, None]), layout) for size in (9, 1e5)
    )
    np.testing.assert_allclose(to_numpy(huge.jumps)[2], to_numpy(usual.jumps)[2], atol=0.01)
    np.testing.assert_allclose(
        to_numpy(huge.jumps)[0] - 1e5, to_numpy(usual.jumps)[0] - 9, atol=0.03
    )


@pytest.mark.backends("jax32")
def test_float32_ranks_the_movers_of_a_bend_in_a_long_series(xp, rng):
    n = 2000
    Y = rng.normal(size=(n, 3)) + rng.normal(size=(n, 3)).cumsum(axis=0) * [0, 0.1, 1]
    Y += 1e4 + np.maximum(np.arange(n) - 699, 0)[:, None] / 5
    layout = layout_of([(700, BEND, 1)], WANDERING, n)
    found, expected = effects(xp.asarray(Y), layout), effects(Y, layout)
    xp.assert_close(found.contributions, expected.contributions, 0.01)
    xp.assert_close(found.slope_changes, expected.slope_changes, 1e-3)


@pytest.mark.parametrize("gaps", [False, True])
def test_a_slow_season_is_as_well_fitted_as_by_least_squares(rng, gaps):
    n, rows = 400, np.arange(400)[:, None]
    waves = np.hstack([f(rows * 2 * np.pi * k / 130.5) for f in (np.sin, np.cos) for k in (1, 2)])
    pattern, level = waves @ rng.normal(scale=3, size=(4, 20)), rows / 9 + 8 * (rows >= 150)
    Y = level + pattern + rng.normal(size=(n, 20))
    Y[rng.random(Y.shape) < 0.1 * gaps] = np.nan
    layout = layout_of([(150, STEP, 1)], TREND, n, ((130.5, 2),))
    assert np.std(fit(Y, layout) - level - pattern) < 1.5 * np.sqrt(7 / n)
    assert np.std(fit(Y, layout, seasonal=False) - level) < 2 * np.sqrt(3 / n)


@pytest.mark.parametrize("background", [FLAT, WANDERING])
def test_movers_are_not_led_by_still_sparse_or_smooth_series(rng, background):
    mover = rng.normal(size=N) + 4 * step(45)
    still = 5 + 1e-3 * (ROWS == 45)
    rare = 1.0 * np.isin(ROWS, [45, 46, 47, 80])
    sparse = np.where(np.isin(ROWS, [3, 44, 45, 70]), step(45) + ROWS / 1e3, np.nan)
    smooth = np.tanh((ROWS - 45) / 30)
    Y = np.column_stack([mover, still, rare, sparse, smooth])
    shares = effects(Y, layout_of([(45, STEP, 1)], background), gaps=True).contributions
    assert shares[0, 0] > 0.7


@pytest.mark.backends("numpy", "jax32")
def test_each_problem_of_a_batch_has_its_own_changes_and_background(xp, rng):
    layouts = [
        layout_of([(20, STEP, 1), (50, STEP, 4)], FLAT, shocks=[7]),
        layout_of([(33, BEND, 1), (60, STEP + BEND, 1)], TREND),
        layout_of([(10, STEP, 5), (70, STEP, 1)], WANDERING),
    ]
    Y = np.stack([of_every_kind(rng) for _ in layouts])
    found = effects(xp.asarray(Y), stacked(layouts), gaps=True)
    for k, layout in enumerate(layouts):
        alone = effects(Y[k], layout, gaps=True)
        for field in ("levels", "jumps", "slope_changes", "contributions"):
            xp.assert_close(getattr(found, field)[k], getattr(alone, field), 0.02)


def test_a_stream_gives_the_effects_of_an_array(rng):
    Y, layout = of_every_kind(rng), layout_of([(30, STEP, 1)], WANDERING, cycles=((6, 3),))
    stream = cpb.stream(lambda: iter(np.split(Y, [2], axis=1)))
    source = cpb.inputs.gate.as_panel(stream, needs="columns", gaps=True).values
    found = with_effects(Changes(np.array([30])), source, layout, np.array([0]), gaps=True)
    np.testing.assert_allclose(found.jumps, effects(Y, layout, gaps=True).jumps)


@pytest.mark.backends("jax32")
def test_a_traced_jump_follows_a_step_at_its_change_and_nothing_else(xp, rng):
    import jax

    Y = xp.asarray(of_every_kind(rng))
    layout = tree_map(lambda x: placed(x, Y), layout_of([(30, STEP, 3)], WANDERING))

    def jump(Y, layout, slots):
        return with_effects(Changes(layout.points[:1]), Y, layout, slots, gaps=True).jumps[0, 1]

    slope = to_numpy(jax.jit(jax.grad(jump))(Y, layout, placed(np.array([0]), Y)))
    sums = [slope[:30].sum(axis=0), slope[32:].sum(axis=0)]
    np.testing.assert_allclose(sums, [[0, -1, 0, 0, 0], [0, 1, 0, 0, 0]], atol=1e-3)


@pytest.mark.parametrize("background", [FLAT, WANDERING])
@pytest.mark.parametrize("cycles", [(), ((6, 2),)])
@pytest.mark.backends("torch")
def test_the_gradient_of_the_effects_is_their_finite_difference(xp, rng, background, cycles):
    Y, direction = of_every_kind(rng) + 9 * step(30)[:, None], rng.normal(size=(N, 5))
    layout = layout_of([(30, STEP, 3)], background, cycles=cycles, shocks=[50])

    def total(Y):
        found = effects(Y, layout, gaps=True)
        return (found.jumps + found.levels + found.slope_changes).sum()

    leaf = xp.asarray(Y).requires_grad_()
    total(leaf).backward()
    expected = (total(Y + 1e-6 * direction) - total(Y - 1e-6 * direction)) / 2e-6
    assert (to_numpy(leaf.grad) * direction).sum() == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("shape", [(6, 9), (131, 70), (3, 40, 9), (2500, 27)])
@pytest.mark.parametrize("cycles", [(), ((3, 1),)])
def test_the_kernels_are_the_portable_code(rng, monkeypatch, shape, cycles):
    pytest.importorskip("numba")
    *batch, n, d = shape
    changes = [(2, STEP, 1), (n // 2, STEP + BEND, 2)]
    layouts = [layout_of(changes, 2 - k, n, cycles, [n - 1]) for k in range(3)]
    layout = stacked(layouts) if batch else layouts[0]
    Y = np.stack([awkward(rng, n, d) for _ in layouts]) if batch else awkward(rng, n, d)
    Y[..., ::2][rng.random(Y[..., ::2].shape) < 0.3] = np.nan
    Y[..., 1] = np.nan
    slots, options = np.broadcast_to([0, 1], (*batch, 2)), {"gaps": True, "smoother": True}

    def run(fused):
        with np.errstate(all="ignore"):
            return *effects_of(Y, layout, slots, fused=fused, **options), fit(Y, layout, fused)

    expected = run(False)
    monkeypatch.delenv("CPBACKEND_FAST")
    # The variance of a bend in thousands of rows keeps few digits, and so does its gain.
    tolerances = 1e-5, 1e-5, 1e-5, 0.02, 1e-5
    for found, wanted, tolerance in zip(run(True), expected, tolerances, strict=True):
        scale = np.nan_to_num(np.abs(wanted)).max(axis=-2, keepdims=True) + 1
        np.testing.assert_allclose(found / scale, wanted / scale, atol=tolerance)
