"""The mathematics of the group fused LASSO. JAX compiles for each shape, so most share one."""

import numpy as np
import pytest

import cpbackend as cpb
from cpbackend.backend import to_numpy
from tests.lasso_reference import (
    changes_of,
    cvxpy_fit,
    design,
    entry_penalties,
    hard_problem,
    kkt_violation,
    objective,
    staircase_panel,
    standard_weights,
)

N, D, POINTS = 40, 3, [9, 22, 31]
W = standard_weights(N)

# The path, the count and the gradients compile the same solver in JAX's 64-bit mode.
pytestmark = pytest.mark.backends("numpy", "numpy-readonly", "jax32", "strict", "cupy")
eager = pytest.mark.backends("numpy", "strict", "cupy")


@pytest.fixture
def Y(rng):
    return staircase_panel(rng, N, D, POINTS, noise=0.5)


@pytest.mark.parametrize("share", [0.5, 0.1, 0.01])
def test_agrees_with_cvxpy(xp, rng, Y, share):
    w = np.exp(rng.normal(size=N - 1))
    lam = share * entry_penalties(Y, w).max()
    expected = cvxpy_fit(Y, lam, w)
    fit = cpb.tv_denoise(xp.asarray(Y), lam, weights=xp.asarray(w))
    xp.assert_close(fit, expected, tol=3e-4)
    excess = objective(Y, to_numpy(fit), lam, w) / objective(Y, expected, lam, w) - 1
    assert excess < (1e-8 if xp.bits == 64 else 1e-5)


def test_the_result_describes_the_fit(xp, Y):
    result = cpb.group_fused_lasso(xp.asarray(Y), 3.0)
    fit = cpb.tv_denoise(Y, 3.0)
    assert kkt_violation(Y, fit, 3.0, W) < 1e-7
    xp.assert_equal(result.changepoints, changes_of(fit))
    xp.assert_close(result.statistic, np.linalg.norm(np.diff(fit, axis=0), axis=1), tol=1e-4)
    xp.assert_close(result.rss, np.sum((Y - fit) ** 2), tol=1e-4)
    xp.assert_close(result.weights, W)
    xp.assert_equal(result.lam, 3.0)
    xp.assert_equal(result.converged, True)
    assert 0 <= float(result.duality_gap) <= (1e-8 if xp.bits == 64 else 1.2e-5)
    assert result.notes == ()


@pytest.mark.parametrize("seed", range(4))
def test_meets_the_kkt_conditions_on_hard_problems(seed):
    rng = np.random.default_rng(seed)
    for _ in range(40):
        Y, lam, w = hard_problem(rng, rng.choice([2, 3, 12, 40, 150]), rng.choice([1, 2, 10, 200]))
        fit = cpb.tv_denoise(Y, lam, weights=w)
        assert kkt_violation(Y, fit, lam, w) < 1e-5
        result = cpb.group_fused_lasso(Y, lam, weights=w)
        np.testing.assert_array_equal(result.changepoints, changes_of(fit))


def test_every_backend_solves_hard_problems(xp, rng):
    for _ in range(12):
        Y, lam, w = hard_problem(rng, N, D)
        fit = cpb.tv_denoise(xp.asarray(Y), lam, weights=xp.asarray(w))
        xp.assert_close(fit, cpb.tv_denoise(Y, lam, weights=w), tol=1e-7 if xp.bits == 64 else 1e-4)


def test_many_changes_in_a_long_panel(rng):
    Y = rng.normal(size=(3000, 2)).cumsum(axis=0)
    fit = cpb.tv_denoise(Y, 30.0, weights="simple")
    assert len(changes_of(fit)) > 500
    assert kkt_violation(Y, fit, 30.0, np.ones(2999)) < 1e-7


@pytest.mark.filterwarnings("ignore:The group fused|tv_denoise did not")
@pytest.mark.parametrize("options", [{"max_iter": 1}, {"max_iter": 2}, {"tol": 0.1}])
def test_the_gap_bounds_the_distance_to_the_optimum(rng, options):
    Y, w = rng.normal(size=(200, 4)).cumsum(axis=0), standard_weights(200)
    early = objective(Y, cpb.tv_denoise(Y, 40.0, **options), 40.0, w)
    best = objective(Y, cpb.tv_denoise(Y, 40.0), 40.0, w)
    assert 0 < 1 - best / early <= cpb.group_fused_lasso(Y, 40.0, **options).duality_gap


def test_not_converging_is_a_warning_and_a_flag(rng):
    Y = rng.normal(size=(200, 4)).cumsum(axis=0)
    with pytest.warns(RuntimeWarning, match="did not converge") as caught:
        result = cpb.group_fused_lasso(Y, 40.0, max_iter=1)
    assert caught[0].filename == __file__
    assert not result.converged
    assert result.flags["not_converged"]
    assert result.iterations == 1
    with pytest.warns(RuntimeWarning, match="did not converge") as caught:
        cpb.tv_denoise(Y, 40.0, max_iter=1)
    assert caught[0].filename == __file__


def test_proposition_5_1(xp, Y):
    """No change from the largest entry on, and just below it the one jump of equation 5.4."""
    t, columns = entry_penalties(Y, W), design(W)
    largest = cpb.lambda_max(xp.asarray(Y))
    xp.assert_close(largest, t.max())
    for lam in (largest, 2 * t.max(), 1e300):
        xp.assert_equal(cpb.group_fused_lasso(xp.asarray(Y), lam).changepoints, np.empty(0))
        xp.assert_close(cpb.tv_denoise(xp.asarray(Y), lam), np.tile(Y.mean(axis=0), (N, 1)))

    lam, column = (t.max() + np.sort(t)[-2]) / 2, columns[:, t.argmax()]
    beta = (t.max() - lam) / (column @ column * t.max()) * (column @ Y)
    xp.assert_close(cpb.tv_denoise(xp.asarray(Y), lam), Y.mean(axis=0) + np.outer(column, beta))


@pytest.mark.backends("numpy", "jax64", "strict", "cupy")
@pytest.mark.parametrize("weights", ["simple", "standard", "auto"])
def test_proposition_2_4(xp, rng, weights):
    """The first change of the LASSO is the maximiser of the CUSUM."""
    for _ in range(5):
        Y = xp.asarray(staircase_panel(rng, N, D, [rng.integers(1, N)], noise=2))
        expected = to_numpy(cpb.locate(Y, weights=weights).changepoints)
        lasso = cpb.group_fused_lasso(Y, n_changes=1, weights=weights)
        xp.assert_equal(lasso.changepoints, expected)


@eager
@pytest.mark.parametrize("count", [0, 2, 7, N - 1])
def test_a_number_of_changes_comes_with_a_penalty_that_gives_it(xp, Y, count):
    result = cpb.group_fused_lasso(xp.asarray(Y), n_changes=count)
    xp.assert_equal(result.n_changes, count)
    xp.assert_equal(result.changepoints, changes_of(cpb.tv_denoise(Y, float(result.lam))))


@pytest.mark.parametrize(
    ("y", "count", "found"),
    [([0, 0, 1, 1, 0, 0], 1, [2, 4]), ([0, 0, 0, 1, 1], 3, [3]), ([2, 2, 2], 1, [])],
    ids=["tie", "too-few", "constant"],
)
def test_a_number_of_changes_that_no_penalty_gives_is_announced(y, count, found):
    with pytest.warns(RuntimeWarning, match="exactly n_changes.*call segment"):
        result = cpb.group_fused_lasso(y, n_changes=count)
    assert result.changepoints.tolist() == found
    assert result.flags["count_missed"]
    assert result.converged


@pytest.mark.backends("numpy", "jax64", "strict", "cupy")
def test_a_path_in_any_order_equals_separate_fits(xp, Y):
    lams = [8.0, 1.0, 0.0, 1e4, 3.0]
    for lam, fit in zip(lams, cpb.group_fused_lasso_path(xp.asarray(Y), lams), strict=True):
        alone = cpb.group_fused_lasso(Y, lam)
        xp.assert_equal(fit.changepoints, alone.changepoints)
        xp.assert_close(fit.statistic, alone.statistic, tol=1e-6)


def test_the_default_path_descends_from_lambda_max_with_warm_starts(rng):
    Y = rng.normal(size=(200, 4)).cumsum(axis=0)
    path = cpb.group_fused_lasso_path(Y)
    lams = entry_penalties(Y, standard_weights(200)).max() * np.geomspace(1, 0.01, 20)
    np.testing.assert_allclose([fit.lam for fit in path], lams)
    assert path[0].n_changes == 0
    cold = sum(cpb.group_fused_lasso(Y, lam).iterations for lam in lams)
    assert sum(fit.iterations for fit in path) < cold


def test_no_penalty_returns_the_data(xp, Y):
    Y[5] = Y[4]
    data = xp.asarray(Y)
    fit, result = cpb.tv_denoise(data, 0), cpb.group_fused_lasso(data, 0)
    xp.assert_equal(fit, to_numpy(data))
    assert fit is not data
    xp.assert_equal(result.changepoints, changes_of(Y))
    xp.assert_equal(result.rss, 0.0)


@pytest.mark.parametrize("lam", [0, 1e-30, 1])
def test_constant_data_has_no_change(xp, lam):
    Y = xp.asarray(np.full((N, D), 0.1))
    xp.assert_equal(cpb.lambda_max(Y), 0.0)
    xp.assert_equal(cpb.tv_denoise(Y, lam), to_numpy(Y))
    xp.assert_equal(cpb.group_fused_lasso(Y, lam).changepoints, np.empty(0))


@pytest.mark.parametrize("lam", [1e-6, 0.1, 2.0])
def test_a_monotone_staircase_is_one_long_tie_that_adds_no_change(xp, lam):
    """Between two steps that point the same way, every dual lies on its bound."""
    Y = np.searchsorted(POINTS, np.arange(N), "right")[:, None] * np.array([1.0, -2.0, 0.5])
    result = cpb.group_fused_lasso(xp.asarray(Y), lam, weights="simple")
    xp.assert_equal(result.changepoints, POINTS)


@pytest.mark.parametrize("units", [1e-12, 1e12])
def test_units_and_levels_do_not_matter(xp, Y, units):
    result = cpb.group_fused_lasso(xp.asarray(units * (Y + 100)), 3 * units)
    xp.assert_equal(result.changepoints, cpb.group_fused_lasso(Y, 3).changepoints)


@pytest.mark.parametrize("units", [1e-250, 1e250])
@pytest.mark.parametrize("d", [D, 200])
def test_denoising_works_where_squares_would_not(rng, units, d):
    Y = staircase_panel(rng, N, d, POINTS)
    fit = cpb.tv_denoise(units * Y, units * 20)
    np.testing.assert_allclose(fit / units, cpb.tv_denoise(Y, 20), atol=1e-7)


def test_a_huge_jump_does_not_hide_small_ones(xp, Y):
    jump, tol = (1e9, 1e-5) if xp.bits == 64 else (1e4, 1e-2)
    Y = to_numpy(xp.asarray(Y + jump * (np.arange(N) >= 15)[:, None]))
    # The jump's pull on its neighbours depends on its direction alone.
    lowered = Y - 0.9 * jump * (np.arange(N) >= 15)[:, None]
    expected = cpb.group_fused_lasso(lowered, 3.0).changepoints
    xp.assert_equal(cpb.group_fused_lasso(xp.asarray(Y), 3.0).changepoints, expected)
    assert kkt_violation(Y, to_numpy(cpb.tv_denoise(xp.asarray(Y), 3.0)), 3.0, W) < 100 * tol


@eager
def test_float32_stays_float32(xp, Y):
    narrow = xp.asarray(Y, np.float32)
    result, fit = cpb.group_fused_lasso(narrow, 3.0), cpb.tv_denoise(narrow, 3.0)
    outputs = (fit, result.rss, result.lam, result.statistic, cpb.lambda_max(narrow))
    assert {output.dtype for output in outputs} == {narrow.dtype}
    xp.assert_close(fit, cpb.tv_denoise(Y, 3.0), tol=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(2, 1), (500, 1), (30, 8), (30, 3000)])
def test_lambda_max_is_sharp_in_spite_of_rounding(rng, dtype, shape):
    for _ in range(8):
        Y = rng.normal(5, size=shape).astype(dtype)
        lam = cpb.lambda_max(Y)
        assert cpb.group_fused_lasso(Y, lam).n_changes == 0
        assert changes_of(cpb.tv_denoise(Y, lam)).size == 0
        assert cpb.group_fused_lasso(Y, 0.9999 * lam).n_changes > 0


@eager
def test_a_batch_equals_a_loop(xp, rng):
    Y, lam = rng.normal(size=(2, 2, 12, D)), rng.uniform(1, 4, (2, 2))
    fits = cpb.tv_denoise(xp.asarray(Y), xp.asarray(lam))
    results = cpb.group_fused_lasso(xp.asarray(Y), xp.asarray(lam))
    by_count = cpb.group_fused_lasso(xp.asarray(Y), n_changes=2)
    xp.assert_equal(by_count.n_changes, np.full((2, 2), 2))
    for index in np.ndindex(2, 2):
        alone = cpb.tv_denoise(Y[index], lam[index])
        xp.assert_close(fits[(*index, ...)], alone, tol=1e-7)
        xp.assert_equal(results.is_change[(*index, ...)], np.diff(alone, axis=0).any(axis=1))


def test_a_data_frame_keeps_its_labels():
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame({"a": [0, 0, 5, 5], "b": [1, 1, 3, 3]}, index=[2001, 2002, 2003, 2004])
    assert cpb.group_fused_lasso(frame, 1.0).labels == [2003]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, ValueError, "exactly one of lam and n_changes"),
        ({"lam": 1, "n_changes": 1}, ValueError, "exactly one of lam and n_changes"),
        ({"n_changes": N}, ValueError, "at most 39 changes"),
        ({"n_changes": -1}, ValueError, "n_changes must be at least 0"),
        ({"n_changes": 1.5}, TypeError, "n_changes must be an integer"),
    ],
)
def test_the_penalty_or_the_count_must_be_given(Y, options, error, message):
    with pytest.raises(error, match=message):
        cpb.group_fused_lasso(Y, **options)


@pytest.mark.parametrize("function", [cpb.tv_denoise, cpb.group_fused_lasso])
@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"lam": -1}, ValueError, "lam must be finite and not negative"),
        ({"lam": np.nan}, ValueError, "lam must be finite"),
        ({"lam": np.inf}, ValueError, "lam must be finite"),
        ({"lam": True}, TypeError, "lam must hold real numbers"),
        ({"lam": "1"}, TypeError, "lam must hold real numbers"),
        ({"lam": [1, 2]}, ValueError, "call group_fused_lasso_path"),
        ({"lam": 1, "tol": 0}, ValueError, "tol must be in"),
        ({"lam": 1, "max_iter": 0}, ValueError, "max_iter must be"),
        ({"lam": 1, "weights": np.zeros(N - 1)}, ValueError, "weights must be finite and positive"),
    ],
)
def test_bad_arguments_are_named(Y, function, options, error, message):
    with pytest.raises(error, match=message):
        function(Y, **options)


@pytest.mark.parametrize("lams", [[], 1.0, [[1.0]], [1.0, -1.0]])
def test_bad_penalties_of_a_path_are_named(Y, lams):
    with pytest.raises(ValueError, match="lams must be"):
        cpb.group_fused_lasso_path(Y, lams)


@pytest.mark.parametrize("d", [D, 200])
@pytest.mark.parametrize("function", [cpb.tv_denoise, cpb.group_fused_lasso])
def test_a_missing_value_is_located(rng, function, d):
    Y = rng.normal(size=(N, d))
    Y[7, 2] = np.nan
    with pytest.raises(ValueError, match="row 7 of panel 2"):
        function(Y, 1.0)
