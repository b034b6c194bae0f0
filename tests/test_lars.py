"""Group fused LARS, LS-TV, and the pruning of their candidates."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

import cpbackend as cpb
from bench.harness import peak_bytes
from cpbackend.backend import to_numpy
from cpbackend.backend.kernels.choice import LEAST_WORK
from tests.partition_reference import brute_force, lars, rss


@pytest.fixture(params=["portable", "kernel"])
def route(request, monkeypatch):
    if request.param == "kernel":
        pytest.importorskip("numba")
        monkeypatch.setitem(LEAST_WORK, "lars steps", 0)
        monkeypatch.setitem(LEAST_WORK, "lars problems", 0)


def points(fit):
    return to_numpy(fit.changepoints).tolist()


def tv_jumps(y, lam):
    """Where total variation denoising jumps, from its dual as bounded least squares."""
    differences = np.diff(np.eye(len(y)), axis=0)
    dual = lsq_linear(differences.T, y, (-lam, lam), method="bvls", tol=1e-14).x
    return (np.flatnonzero(abs(np.diff(y - differences.T @ dual)) > 1e-9) + 1).tolist()


@pytest.mark.backends("numpy-readonly", "jax64", "strict", "cupy")
def test_agrees_with_the_algorithm_on_the_explicit_design(xp, rng):
    Y = rng.normal(size=(20, 3))
    order, penalties = lars(Y, 4, cpb.weights.standard(20))
    fit = cpb.group_fused_lars(xp.asarray(Y), 4)
    xp.assert_close(fit.statistics, penalties[np.argsort(order)])
    for k, partial in enumerate(fit.path):
        xp.assert_equal(partial.changepoints, np.sort(order[:k]))
        xp.assert_close(partial.rss, rss(Y, np.sort(order[:k])))


def test_any_weights_and_any_width(rng, route):
    for d in (1, 2, 7, 30, 100) * 4:
        Y, weights = rng.normal(size=(12, d)), rng.uniform(0.3, 3, 11)
        order, penalties = lars(Y, 8, weights)
        fit = cpb.group_fused_lars(Y, 8, weights=weights)
        assert points(fit) == sorted(order)
        assert fit.statistics == pytest.approx(penalties[np.argsort(order)])


@pytest.mark.parametrize("weights", ["standard", "simple", "auto"])
def test_the_first_change_is_the_cusum_maximiser(weights):
    Y = cpb.simulate.panel(60, 300, 41, jumps=0.3, ma=-1)
    fit = cpb.group_fused_lars(Y, 1, weights=weights)
    assert points(fit) == points(cpb.locate(Y, weights=weights))
    assert fit.statistics[0] == pytest.approx(cpb.lambda_max(Y, weights=weights))


@pytest.mark.parametrize("tied", [False, True])
def test_ls_tv_is_the_whole_path_of_the_lasso(rng, route, tied):
    for _ in range(40):
        y = 0.1 * rng.integers(0, 4, 16) if tied else rng.normal(size=16)
        fit = cpb.ls_tv(y, 15)
        assert points(fit) == (np.flatnonzero(np.diff(y)) + 1).tolist()
        knots = np.r_[0, np.unique(fit.statistics.round(9))]
        for lam in (knots[1:] + knots[:-1]) / 2:
            assert fit.changepoints[fit.statistics > lam].tolist() == tv_jumps(y, lam)


@pytest.mark.backends("numpy-readonly", "jax32", "strict", "cupy")
def test_pruning_is_the_best_subset_of_the_candidates(xp, rng):
    Y = rng.normal(size=(20, 3))
    among = sorted(lars(Y, 8, cpb.weights.standard(20))[0])
    for k, fit in enumerate(cpb.group_fused_lars(xp.asarray(Y), 4, candidates=8).path):
        expected = brute_force(Y, k, among=among)
        xp.assert_equal(fit.changepoints, expected)
        xp.assert_close(fit.rss, rss(Y, expected))


def test_the_kernel_breaks_ties_as_the_portable_code_does(rng, monkeypatch):
    pytest.importorskip("numba")
    y = 0.1 * rng.integers(0, 3, (100, 16, 1))
    portable = cpb.ls_tv(y, 6)
    monkeypatch.setitem(LEAST_WORK, "lars steps", 0)
    assert list(map(points, cpb.ls_tv(y, 6).path)) == list(map(points, portable.path))


def test_pruning_every_place_is_exact_segmentation(rng, route):
    y = rng.normal(size=40)
    pruned, exact = cpb.ls_tv(y, 6, candidates=1000), cpb.segment(y, 6)
    assert list(map(points, pruned.path)) == list(map(points, exact.path))
    assert pruned.rss == pytest.approx(exact.rss)


def test_the_path_is_pruned_even_if_every_candidate_is_kept():
    y = cpb.simulate.blocks(sigma=0.1)
    whole = cpb.ls_tv(y, 30, candidates=30)
    assert points(whole.path[11]) == points(cpb.ls_tv(y, 11, candidates=30))


def test_ls_tv_star_recovers_blocks():
    truth = np.flatnonzero(np.diff(cpb.simulate.blocks())) + 1
    y = cpb.simulate.blocks(sigma=0.05, rng=3)
    assert points(cpb.ls_tv(y, 11, candidates=30)) == truth.tolist() != points(cpb.ls_tv(y, 11))


@pytest.mark.parametrize("weights", ["standard", "simple"])
@pytest.mark.parametrize("candidates", [None, 9])
@pytest.mark.parametrize("d", [1, 3, 400])
def test_a_perfect_fit_ends_the_path(route, d, candidates, weights):
    Y = 1e3 + cpb.simulate.panel(60, d, [1, 20, 40, 59], jumps=[0.1, 0.1, 0.1, 0.1], sigma=0)
    fit = cpb.group_fused_lars(Y, 6, candidates=candidates, weights=weights)
    assert (points(fit), fit.rss) == ([1, 20, 40, 59], 0)
    assert fit.flags["perfect_fit"]
    assert not cpb.group_fused_lars(Y, 4, candidates=candidates, weights=weights).notes


@pytest.mark.backends("numpy", "jax32", "strict", "cupy")
def test_constant_data_have_no_change(xp):
    fit = cpb.group_fused_lars(xp.asarray(np.full((20, 3), 0.1)), 4, candidates=8)
    assert (points(fit), float(fit.rss)) == ([], 0)


@pytest.mark.backends("numpy", "strict", "cupy")
@pytest.mark.parametrize("candidates", [None, 1])
def test_zero_changes(xp, candidates):
    fit = cpb.ls_tv(xp.asarray([1.0, 3.0]), 0, candidates=candidates)
    assert (points(fit), float(fit.rss), len(fit.path)) == ([], 2, 1)


@pytest.mark.parametrize("d", [5, 300])
def test_a_huge_jump_does_not_hide_a_small_one(route, d):
    Y = 1e9 + cpb.simulate.panel(40, d, [10, 22, 31], jumps=[5, 1e9, -5])
    fit = cpb.group_fused_lars(Y, 3, candidates=10)
    assert points(fit) == [10, 22, 31]
    assert fit.rss == pytest.approx(rss(Y, [10, 22, 31]), rel=1e-5)


@pytest.mark.parametrize("scale", [1e-120, 1e120])
def test_units_do_not_matter(rng, route, scale):
    Y = rng.normal(size=(30, 2))
    assert points(cpb.group_fused_lars(scale * Y, 5)) == points(cpb.group_fused_lars(Y, 5))


def test_a_batch_may_hold_problems_that_end_early(rng, route):
    Y = rng.normal(size=(2, 3, 20, 2))
    Y[0, 1], Y[1, 2] = 7, np.arange(20)[:, None] >= 8
    fit = cpb.group_fused_lars(Y, 3, candidates=6)
    assert (points(fit)[0][1], points(fit)[1][2]) == ([-1, -1, -1], [8, -1, -1])
    alone = cpb.group_fused_lars(Y[1, 1], 3, candidates=6)
    assert points(fit)[1][1] == points(alone)
    assert fit.rss[1, 1] == pytest.approx(alone.rss)


@pytest.mark.backends("jax32")
def test_under_jit_and_vmap_a_bad_problem_spoils_only_itself(xp, rng):
    import jax

    y = rng.normal(size=(2, 20))
    y[1, 5] = np.inf
    fit = jax.jit(jax.vmap(lambda y: cpb.ls_tv(y, 2, candidates=5)))(xp.asarray(y))
    assert points(fit) == [points(cpb.ls_tv(y[0], 2, candidates=5)), [-1, -1]]


def test_memory_is_linear_in_a_long_panel():
    Y = cpb.simulate.panel(20_000, 10, [4000, 15_000])
    assert peak_bytes(lambda: cpb.group_fused_lars(Y, 2, candidates=10)) < 10 * Y.nbytes


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cpb.ls_tv(np.eye(5), 1), "call group_fused_lars"),
        (lambda: cpb.ls_tv(np.arange(5), 5), "at most 4"),
        (lambda: cpb.ls_tv(np.arange(5), 3, candidates=2), "at least n_changes, 3"),
        (lambda: cpb.ls_tv([1, np.nan, 2], 1), "y has 1 missing"),
        (lambda: cpb.ls_tv(np.broadcast_to(0.0, 10**7), 10**6), "GB of memory.*group_fused_lasso"),
        (lambda: cpb.group_fused_lars(np.broadcast_to(0.0, (10**6, 10**7)), 1), "GB.*locate"),
        (lambda: cpb.group_fused_lars(np.eye(3), 1, weights=[1, 0]), "finite and positive"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
