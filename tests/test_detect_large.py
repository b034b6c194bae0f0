"""`detect` on panels that are both long and wide. `bench/study_long_wide.py` has the rates."""

import tracemalloc

import dask.array as da
import numpy as np
import pytest

import cpbackend as cpb
from bench.study_long_wide import BACKGROUNDS, plant, route
from cpbackend.backend import to_numpy
from cpbackend.backend.engines.numpy_engine import NumpyEngine
from cpbackend.methods.detect.digest import is_large

N, D = 1500, 420


def planted(rng, background="white", kind="strong", shape=(N, D)):
    Y = BACKGROUNDS[background](rng, *shape)
    assert is_large(Y)
    return Y, plant(rng, Y, kind)


def known(case, reason):
    return pytest.param(case, marks=pytest.mark.xfail(reason=reason))


@pytest.mark.parametrize("background", ["white", "t3", "AR(0.5)", "trend", "walk", "factors"])
def test_clear_steps_are_placed_to_the_row(rng, background):
    Y, points = planted(rng, background)
    result = cpb.detect(Y, alpha=0.001)
    assert result.changepoints.tolist() == points.tolist()
    assert result.background == {"trend": "trend", "walk": "wandering"}.get(background, "flat")


@pytest.mark.parametrize(
    "kind",
    [
        *("none", "weak", "sparse", "short", "bend"),
        known("many", "One of forty faint steps is missed."),
    ],
)
def test_each_kind_of_change_is_found(rng, kind):
    Y, points = planted(rng, kind=kind)
    result = cpb.detect(Y, alpha=0.01)
    assert result.n_changes == len(points)
    assert np.abs(result.changepoints - points).max(initial=0) <= N / 40
    assert set(result.kinds) <= {"slope" if kind == "bend" else "level"}


def test_the_exact_route_gives_the_same_changes_and_sizes(rng):
    Y, _ = planted(rng)
    large = cpb.detect(Y, alpha=0.001)
    with route(large=False):
        exact = cpb.detect(Y, alpha=0.001)
    for name in ("changepoints", "intervals", "jumps", "levels", "contributions"):
        np.testing.assert_allclose(getattr(large, name), getattr(exact, name), atol=1e-9)


@pytest.mark.parametrize("background", ["seasons", "meters"])
def test_seasons_are_found_and_allowed_for(rng, background):
    Y, points = planted(rng, background)
    result = cpb.detect(Y, alpha=0.001)
    assert result.changepoints.tolist() == points.tolist()
    assert 168 in result.periods


def test_a_slow_drift_that_all_share_is_no_change(rng):
    assert cpb.detect(planted(rng, "slow factor", "none")[0], alpha=0.01).n_changes == 0


def test_gaps_and_late_starts_are_no_changes(rng):
    Y, points = planted(rng, "gaps")
    Y[5] = np.nan
    assert cpb.detect(Y, missing="skip", alpha=0.001).changepoints.tolist() == points.tolist()


def test_the_order_and_the_units_of_the_series_do_not_matter(rng):
    Y, _ = planted(rng, kind="weak")
    other = (Y * 10 ** rng.uniform(-3, 3, D) + 50)[:, rng.permutation(D)]
    a, b = cpb.detect(Y), cpb.detect(other)
    assert a.changepoints.tolist() == b.changepoints.tolist()
    np.testing.assert_allclose(np.log(a.pvalues + 1e-300), np.log(b.pvalues + 1e-300), rtol=1e-3)


def test_a_stream_and_a_dask_array_give_the_answer_in_memory(rng):
    Y, _ = planted(rng, kind="weak")
    expected = cpb.detect(Y)
    streamed = cpb.stream(lambda: (Y[:, j : j + 97] for j in range(0, D, 97)), n_panels=D)
    for source in (streamed, da.from_array(Y, chunks=(N, 150))):
        result = cpb.detect(source)
        assert result.changepoints.tolist() == expected.changepoints.tolist()
        np.testing.assert_allclose(result.jumps, expected.jumps, atol=1e-9)


def test_a_stream_is_never_held_whole(monkeypatch):
    monkeypatch.setattr(NumpyEngine, "block_size", 40_000)
    n, d, width = 1500, 8000, 100

    def blocks():
        rng = np.random.default_rng(0)
        for _ in range(d // width):
            yield rng.normal(size=(n, width)) + 0.3 * (np.arange(n) >= 900)[:, None]

    cpb.detect(np.hstack([next(blocks())] * 7))  # loads the kernels
    tracemalloc.start()
    result = cpb.detect(cpb.stream(blocks, n_panels=d), alpha=0.001)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.changepoints.tolist() == [900]
    assert peak < 8 * n * d / 2


@pytest.mark.backends("jax32", "cupy", "torch")
def test_other_libraries_take_the_route_too(xp, rng):
    Y, points = planted(rng, kind="short")
    result = cpb.detect(xp.asarray(Y.astype(np.float32)), alpha=0.001)
    assert np.abs(to_numpy(result.changepoints) - points).max() <= 2


def test_a_panel_without_noise_has_its_steps_alone(rng):
    Y = np.zeros((N, D))
    assert cpb.detect(Y).n_changes == 0
    points = plant(rng, Y, "strong")
    assert cpb.detect(Y).changepoints.tolist() == points.tolist()
