"""The group fused LASSO on wide, long, streamed and numerous panels."""

import tracemalloc

import numpy as np
import pytest

import cpbackend as cpb
from cpbackend.backend import to_numpy
from cpbackend.backend.engines.portable import Engine
from tests.lasso_reference import (
    changes_of,
    hard_problem,
    kkt_violation,
    staircase_panel,
    standard_weights,
)

N, D, POINTS = 20, 400, [5, 12]


@pytest.fixture
def wide(rng):
    return staircase_panel(rng, N, D, POINTS)


def in_blocks(Y, **options):
    return cpb.stream(lambda: iter(np.array_split(Y, 3, axis=1)), **options)


def once(Y):
    return cpb.stream(iter(np.array_split(Y, 3, axis=1)))


def on_dask(Y):
    return pytest.importorskip("dask.array").from_array(Y, chunks=(7, 150))


def in_two_summaries(Y):
    return cpb.summarize(Y[:, :2]) + cpb.summarize(Y[:, 2:])


@pytest.mark.backends("numpy", "jax32", "strict", "cupy")
@pytest.mark.parametrize("noise", [1.0, 1e-3, 0.0])
def test_a_wide_panel_has_the_fit_of_its_rotation(xp, rng, noise):
    thin = staircase_panel(rng, N, 4, POINTS, noise)
    rotation = np.linalg.qr(rng.normal(size=(D, 4)))[0].T
    lam = noise or 1.0
    fit, expected = cpb.tv_denoise(xp.asarray(thin @ rotation), lam), cpb.tv_denoise(thin, lam)
    xp.assert_close(fit, expected @ rotation, tol=1e-7 if xp.bits == 64 else 1e-4)
    np.testing.assert_array_equal(changes_of(to_numpy(fit)), changes_of(expected))


@pytest.mark.parametrize(("dtype", "jump"), [(np.float64, 1e9), (np.float32, 1e4)])
def test_a_jump_that_swamps_the_gram_matrix(wide, dtype, jump):
    late = (np.arange(N) >= 16)[:, None]
    Y = (wide + jump * late).astype(dtype)
    expected = cpb.group_fused_lasso(wide + 1e3 * late, 90.0).changepoints
    assert {*POINTS, 16} <= set(expected)
    np.testing.assert_array_equal(cpb.group_fused_lasso(Y, 90.0).changepoints, expected)

    with pytest.warns(RuntimeWarning, match="rounding in the summary"):
        assert cpb.group_fused_lasso(cpb.summarize(Y), 90.0).flags["blurred"]
    assert cpb.group_fused_lasso(cpb.summarize(Y), 10 * jump).notes == ()


@pytest.mark.parametrize("source", [in_blocks, once, on_dask, in_two_summaries])
@pytest.mark.parametrize("d", [6, D])
@pytest.mark.parametrize("weights", ["standard", "auto"])
def test_every_source_gives_the_answer_in_memory(wide, source, d, weights):
    Y = wide[:, :d]
    largest = cpb.lambda_max(Y, weights=weights)
    assert cpb.lambda_max(source(Y), weights=weights) == pytest.approx(largest)
    for run in (
        lambda Y: cpb.group_fused_lasso(Y, largest / 5, weights=weights),
        lambda Y: cpb.group_fused_lasso(Y, n_changes=2, weights=weights),
        lambda Y: cpb.group_fused_lasso_path(Y, [largest, largest / 5], weights=weights)[-1],
    ):
        result, expected = run(source(Y)), run(Y)
        np.testing.assert_array_equal(result.changepoints, expected.changepoints)
        np.testing.assert_allclose(result.rss, expected.rss, rtol=1e-6)


@pytest.mark.parametrize("source", [in_blocks, once, on_dask])
@pytest.mark.parametrize("d", [6, D])
def test_denoising_reads_a_source_into_memory(wide, source, d):
    Y = wide[:, :d]
    np.testing.assert_allclose(cpb.tv_denoise(source(Y), 9.0), cpb.tv_denoise(Y, 9.0))


@pytest.mark.parametrize("source", [in_blocks, cpb.summarize])
def test_noise_free_steps_survive_a_summary(rng, source):
    Y = staircase_panel(rng, N, D, POINTS, noise=0)
    assert cpb.group_fused_lasso(source(Y), 1.0).changepoints.tolist() == POINTS
    with pytest.warns(RuntimeWarning, match="rounding in the summary"):
        assert cpb.group_fused_lasso(source(Y), 0).changepoints.tolist() == POINTS


def test_what_cannot_be_denoised_is_refused(wide):
    with pytest.raises(TypeError, match="needs the data itself"):
        cpb.tv_denoise(cpb.summarize(wide), 1.0)
    with pytest.raises(ValueError, match=r"GB of memory.*Call group_fused_lasso"):
        cpb.tv_denoise(in_blocks(wide, n_panels=10**12), 1.0)
    wide[3, -1] = np.nan
    with pytest.raises(ValueError, match=f"row 3 of panel {D - 1}"):
        cpb.tv_denoise(once(wide), 1.0)


def test_a_summary_too_large_for_memory_is_refused_at_once():
    with pytest.raises(ValueError, match=r"GB of memory.*call locate"):
        cpb.group_fused_lasso(np.broadcast_to(0.0, (10**6, 10**7)), 1.0)


def test_a_long_panel_takes_memory_linear_in_its_size(rng):
    Y = staircase_panel(rng, 30_000, 10, [9000, 20_000])
    cpb.group_fused_lasso(Y[:50], 1.0)  # imports are not part of the cost
    lam = cpb.lambda_max(Y) / 10
    tracemalloc.start()
    result = cpb.group_fused_lasso(Y, lam)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert {9000, 20_000} <= set(result.changepoints)
    assert peak < 10 * Y.nbytes


@pytest.mark.parametrize("kind", ["steps", "ties", "trend"])
def test_the_taut_string_equals_the_portable_solver(rng, monkeypatch, kind):
    pytest.importorskip("numba")
    n = 20_000
    y = {
        "steps": staircase_panel(rng, n, 1, [5000, 12_000])[:, 0] + 1e6,
        "ties": rng.integers(0, 3, n).astype(float),
        "trend": np.linspace(0, 1, n),  # on which the string gives up
    }[kind]
    weights, lam = (np.ones(n - 1), 3.0) if kind == "ties" else (standard_weights(n), 2000.0)
    fit = cpb.tv_denoise(y, lam, weights=weights)
    result = cpb.group_fused_lasso(y, lam, weights=weights)
    assert kkt_violation(y, fit, lam, weights) < 1e-6
    np.testing.assert_array_equal(result.changepoints, changes_of(fit))
    monkeypatch.setenv("CPBACKEND_FAST", "0")
    np.testing.assert_allclose(fit, cpb.tv_denoise(y, lam, weights=weights), rtol=0, atol=1e-7)


@pytest.mark.parametrize("d", [1, 5])
def test_the_batch_kernel_equals_the_portable_solver(rng, d):
    pytest.importorskip("numba")
    problems = [hard_problem(rng, 30, d) for _ in range(38)]
    Y, _, w = problems[0]
    problems += [(Y, 0.0, w), (Y, 1e200, w)]  # which the kernel gives up
    Y, lam, w = (np.stack([np.stack(part)] * 7) for part in zip(*problems, strict=True))
    fits, results = cpb.tv_denoise(Y, lam, weights=w), cpb.group_fused_lasso(Y, lam, weights=w)
    warm = cpb.group_fused_lasso_path(Y, lam[..., None] * [2, 1], weights=w)[1]
    assert results.duality_gap.max() <= 1e-8
    for index, (Y, lam, w) in enumerate(problems):
        fit, alone = cpb.tv_denoise(Y, lam, weights=w), cpb.group_fused_lasso(Y, lam, weights=w)
        np.testing.assert_allclose(fits[-1, index], fit, rtol=0, atol=1e-7 * np.abs(Y).max())
        np.testing.assert_array_equal(changes_of(fits[-1, index]), alone.changepoints)
        for result in (results, warm):
            np.testing.assert_array_equal(result.is_change[-1, index], alone.is_change)
            assert result.rss[-1, index] == pytest.approx(alone.rss, rel=1e-6)


def test_a_long_panel_goes_through_the_kernel(rng):
    pytest.importorskip("numba")
    n = 110_000
    Y = staircase_panel(rng, n, 20, [30_000, 70_000]).astype(np.float32)
    result = cpb.group_fused_lasso(Y, n_changes=2)
    assert result.changepoints.tolist() == [30_000, 70_000]
    fit = cpb.tv_denoise(Y, result.lam)
    assert fit.dtype == np.float32
    assert kkt_violation(Y, fit, result.lam, standard_weights(n)) < 1e-5


@pytest.mark.backends("strict")
def test_an_accelerator_waits_a_few_times_in_each_round(xp, rng, monkeypatch):
    Y, syncs = xp.asarray(staircase_panel(rng, 200, 10, [50, 120])), []

    def counted(function):
        return lambda *args: syncs.append(function) or function(*args)

    for name in ("__bool__", "__int__", "__float__", "__index__"):
        monkeypatch.setattr(type(Y), name, counted(getattr(type(Y), name)))
    monkeypatch.setattr(Engine, "to_numpy", counted(Engine.to_numpy))
    result = cpb.group_fused_lasso(Y, 30.0)
    waits, rounds = len(syncs), int(result.iterations)
    assert 3 <= rounds < waits <= 6 + 7 * rounds
