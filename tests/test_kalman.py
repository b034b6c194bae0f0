"""The filter, the smoother and the scores of changes, against dense generalised least squares."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cpbackend.backend import compiled, namespace, pad, to_numpy, tree_leaves, tree_map
from cpbackend.backend.engines.numpy_engine import NumpyEngine
from cpbackend.backend.ragged import marked
from cpbackend.model import kalman, scores
from cpbackend.model.background import LOADINGS, RATES, Background, Kind, Model

KINDS = len(LOADINGS)


@pytest.fixture(autouse=True)
def portable(monkeypatch):
    monkeypatch.setenv("CPBACKEND_FAST", "0")


def problem(rng, n, m, changes, backgrounds=3, kinds=KINDS):
    """Channels of unequal lengths: with ``changes``, with none, with one, and with neighbours."""
    rows, shape = np.array([n, n - 3, n // 2, n - 1]), (4, backgrounds)
    seen, kind = np.arange(n) < rows[:, None], np.zeros((4, n), int)
    kind[0, rng.choice(n, changes, replace=False)] = 1 + np.arange(changes) % (kinds - 1)
    kind[2, 3] = kinds - 1
    kind[3, [0, 1, 2, n - 2]] = Kind.BEND, Kind.SHOCK, Kind.STEP, Kind.SHOCK
    walk, bend = (size * rng.random(shape) * (rng.random(shape) < 0.5) for size in (0.1, n**-2))
    background = Background(
        rng.uniform(0.5, 1, shape), *rng.uniform(-0.8, 0.8, (2, *shape)), walk, bend
    )
    spacing, precision, variance, sizes, discounts = rng.uniform(0.5, 2, (5, 4, n))
    sizes = sizes * (kind > 0) * np.where(kind == Kind.BEND, 10 / n**3, 1)
    penalties = rng.uniform(3, 6, (4, 2 * KINDS))
    penalties[:, KINDS + Kind.STEP] = np.inf
    margins, spikes = rng.integers(0, 4, (4, KINDS)), rng.random((4, n)) < 0.5
    terms = scores.Terms(*rng.uniform(0.5, 2, (2, 4)), penalties, margins, spikes, discounts)
    model = Model(background, seen, spacing, precision, variance, kind, sizes)
    wanted = np.arange(backgrounds) <= rng.integers(backgrounds, size=(4, 1))
    return rng.normal(3, 1, (4, n, m)), model, marked(kind > 0), wanted, terms


def everything(columns, model, points, wanted, terms):
    few = model._replace(background=Background(*(x[:, :8] for x in model.background)))
    found = scores.scores_of(columns, few, points, wanted[:, :8], terms)
    return *scores.likelihoods(columns, model), *tree_leaves(found)


def assert_same(found, expected, tolerance):
    for x, y in zip(found, expected, strict=True):
        assert_allclose(x, y, rtol=tolerance, atol=tolerance)


def signatures(spacing):
    """What a change adds to the rows, by kind: a column for each row at which it may start."""
    n, time = len(spacing), np.cumsum(spacing)
    lags = np.arange(n)[:, None] - np.arange(n)
    states = [1 + 0 * lags, time[:, None] - time, *(rate ** abs(lags) for rate in RATES)]
    table = np.tensordot(np.array(LOADINGS)[:, :4], states, 1) * (lags >= 0)
    table[Kind.SHOCK] = np.eye(n)
    return table


def covariance(model, c, g, without=None):
    """Of the rows of channel c under background g, ``without`` the change at one row."""
    h, ar, ma, walk, bend = (x[c, g] for x in model.background)
    spacing, precision, variance, kinds, sizes = (x[c, model.seen[c]] for x in model[2:])
    X, rows = signatures(spacing), np.arange(len(kinds))
    lags, time = rows[:, None] - rows, variance * np.maximum(spacing, 1)
    arma = np.where(lags > 0, (ar + ma) * ar ** abs(lags - 1), lags == 0)
    past = ar**rows * (ar + ma) * np.sqrt(h * variance[0] / (1 - ar**2))
    parts = [
        (arma, h * variance / precision),
        (X[Kind.STEP], walk * time),
        (X[Kind.BEND], bend * time),
    ]
    parts += [(X[kinds, :, rows].T, sizes * (rows != without))]
    return scores.VAGUE + np.outer(past, past) + sum(A * weights @ A.T for A, weights in parts)


def dense_scores(columns, model, c, g, without=None):
    """|q|² and s, by kind and row."""
    X = signatures(model.spacing[c, model.seen[c]])
    whitened = np.linalg.inv(covariance(model, c, g, without)) @ X
    return ((whitened.mT @ columns[c, model.seen[c]]) ** 2).sum(axis=2), (whitened * X).sum(axis=1)


#: The longer is cut into chunks. Without gradual kinds there are fewer states.
CASES = pytest.mark.parametrize(("n", "kinds"), [(24, KINDS), (150, KINDS), (150, Kind.BEND + 1)])


@CASES
def test_likelihoods_are_the_gaussian_density(rng, n, kinds):
    columns, model, *_ = problem(rng, n, 2, 7, kinds=kinds)
    squares, determinants = scores.likelihoods(columns, model)
    for c, g in np.ndindex(squares.shape):
        V, y = covariance(model, c, g), columns[c, model.seen[c]]
        assert_allclose(squares[c, g], np.sum(y * np.linalg.solve(V, y)), rtol=1e-8)
        assert_allclose(determinants[c, g], np.linalg.slogdet(V)[1], rtol=1e-8)


@CASES
def test_own_scores_are_those_of_least_squares(rng, n, kinds):
    columns, model, points, wanted, terms = problem(rng, n, 2, 7, kinds=kinds)
    expected = np.zeros((2, *wanted.shape, points.shape[1]))
    for c, g in np.argwhere(wanted):
        rows = points[c, points[c] < n]
        table = np.array(dense_scores(columns, model, c, g))
        expected[:, c, g, : len(rows)] = table[:, model.kinds[c, rows], rows]
    assert_same(scores.scores_of(columns, model, points, wanted, terms)[:2], expected, 1e-6)


@pytest.mark.parametrize("n", [24, 150])
def test_alternatives_are_the_best_of_all_kinds_refitted(rng, n):
    columns, model, points, wanted, terms = problem(rng, n, 2, 7)
    *_, added, moved, innovations = scores.scores_of(columns, model, points, wanted, terms)
    gains, kinds, sizes = np.stack([added, moved], axis=2)
    expected = np.zeros((3, *gains.shape))
    expected[0] = -np.inf
    for c, rows in enumerate(model.seen.sum(axis=1)):
        changes, margins = points[c, points[c] < n], terms.margins[c]
        tables = {p: np.array(dense_scores(columns, model, c, 0, p)) for p in (None, *changes)}
        for t, way in np.ndindex(rows, 2):
            if not len(changes) if way else model.kinds[c, t]:
                continue
            squares, s = tables[changes[np.argmin(abs(changes - t))] if way else None][:, 1:, t]
            cost = terms.penalties[c, :KINDS] - terms.discounts[c, t]
            cost[(t < margins) | (t >= rows - margins)] = np.inf
            cost = cost if t else terms.penalties[c, KINDS:].copy()
            cost[Kind.SHOCK] += 0 if terms.spikes[c, t] else np.inf
            ratio = np.maximum(squares / (s * terms.scale[c]), 1)
            worth = terms.dimension[c] / 2 * (ratio - 1 - np.log(ratio)) - cost[1:]
            if worth[k := np.argmax(worth)] > -np.inf:
                expected[:, c, way, t] = worth[k], k + 1, (ratio[k] - 1) / s[k]
        whitened = np.linalg.solve(np.linalg.cholesky(covariance(model, c, 0)), columns[c, :rows])
        assert_allclose(innovations[c], np.pad((whitened**2).sum(axis=1), (0, n - rows)), rtol=1e-6)
    assert_same((gains, kinds, sizes), expected, 1e-5)


def test_blocks_of_channels_and_of_rows_change_nothing(rng, monkeypatch):
    arguments = problem(rng, 24, 2, 7)
    whole = everything(*arguments)
    monkeypatch.setattr("cpbackend.backend.chunks._CACHED_VALUES", 1)
    monkeypatch.setattr(NumpyEngine, "block_size", 20_000)
    assert_same(everything(*arguments), whole, 1e-10)


# In the longest, gradual changes wear off between one change and the next, and threads are used.
@pytest.mark.parametrize(
    ("n", "m", "changes", "backgrounds"), [(8, 1, 8, 1), (60, 9, 20, 11), (3000, 6, 6, 8)]
)
def test_kernel_agrees_with_portable(rng, monkeypatch, n, m, changes, backgrounds):
    pytest.importorskip("numba")
    arguments = problem(rng, n, m, changes, backgrounds)
    expected = everything(*arguments)
    monkeypatch.delenv("CPBACKEND_FAST")
    monkeypatch.setattr(scores, "_filtered", None)
    assert_same(everything(*arguments), expected, 1e-7)


def test_kernel_takes_float32(rng, monkeypatch):
    pytest.importorskip("numba")
    monkeypatch.delenv("CPBACKEND_FAST")
    arguments = problem(rng, 60, 2, 7)
    narrow = tree_map(lambda x: x.astype("f4") if x.dtype == float else x, arguments)
    assert_same(everything(*narrow), everything(*arguments), 1e-4)


def test_numba_is_loaded_once_small_calls_add_up(monkeypatch):
    pytest.importorskip("numba")
    monkeypatch.delenv("CPBACKEND_FAST")
    script = """
import sys, numpy as np
from cpbackend.backend import kernel_choice
import cpbackend.model.scores
offers = (kernel_choice.for_smoother(np.zeros((1, 200, 1)), 48) for _ in range(100))
assert not next(offers) and "numba" not in sys.modules and any(offers)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.backends("jax32")
def test_jit_in_float32_agrees_with_numpy(xp, rng):
    columns, model, points, wanted, terms = problem(rng, 300, 2, 7)
    points = np.pad(points, ((0, 0), (0, 300 - points.shape[1])), constant_values=300)
    arguments = columns, model, points, wanted, terms
    found = compiled(everything)(*tree_map(xp.asarray, arguments))
    assert_same(found, everything(*arguments), 1e-3)


@compiled
def smoothed_trend(values, seen, walk, bend, variances):
    rows = kalman.trend_rows(seen, 1 + 0 * walk, 1 + 0 * walk, walk, bend)
    start = kalman.first_state(variances, 1)
    _, (states, v, gains) = kalman.filtered(start, values, rows, lambda *step: step)
    record = kalman.record_of(v, gains, rows.spacing)
    r = kalman.smoothed(record, rows.rates[:, 0, 0], lambda r, _: r[..., 0, :])
    r = pad(namespace(r).permute_dims(r[1:, ...], (2, 1, 0)), 0, 1)
    P = states.covariance
    return states.mean[0, ...] + P[:, 0, ...] * r[0, ...] + P[:, 1, ...] * (r[0, ...] + r[1, ...])


def test_smoothed_trend_is_the_conditional_mean_despite_gaps_and_a_vague_level(xp, rng):
    n, vague = 150, 1e7
    values, seen = rng.normal(5, 1, (1, 2, n)), rng.random((2, n)) < 0.8
    walk, bend = 0.01 * rng.random((2, n)), 1e-5 * rng.random((2, n))
    seen[:, [0, 70]], walk[0, 70], bend[1] = True, vague, 0
    arguments = (
        np.where(seen, values, np.nan),
        seen,
        walk,
        bend,
        np.array([[[vague]] * 2, [[0]] * 2]),
    )
    level, slope = to_numpy(smoothed_trend(*map(xp.asarray, arguments)))
    steps, ramps = signatures(np.ones(n))[[Kind.STEP, Kind.BEND]]
    for j, rows in enumerate(seen):
        C = vague + steps * walk[j] @ steps.T + ramps * bend[j] @ ramps.T
        weights = np.linalg.solve(C[rows][:, rows] + np.eye(rows.sum()), values[0, j, rows])
        assert_allclose(level[j], C[:, rows] @ weights, atol=1e-4)
        assert_allclose(slope[j], steps * bend[j] @ ramps[rows].T @ weights, atol=1e-5)
