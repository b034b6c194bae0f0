import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.optimize import lsq_linear

import cpbackend as cpb
from cpbackend.stats.schemes import stationary_weights

N = 24


def ma_covariance(n, phi):
    return toeplitz(np.pad([1 + phi**2, phi], (0, n - 2)))


def bounded_least_squares(y):
    """The convex fit as a line plus non-negative multiples of hinges."""
    i = np.arange(len(y))
    design = np.column_stack([np.ones(len(y)), i, np.maximum(i[:, None] - i[1:-1], 0)])
    lower = np.r_[-np.inf, -np.inf, np.zeros(len(y) - 2)]
    return design @ lsq_linear(design, y, (lower, np.inf), method="bvls", tol=1e-14).x


def test_exact_weights_match_the_closed_form(xp):
    phi, x = np.array([[0], [0.5], [-1], [-3]]), np.arange(1, N) / N
    variance = ((1 + phi) ** 2 + 2 * phi / N) * x * (1 - x) - 2 * phi / N  # equation 2.11
    cov = np.stack([7e-12 * ma_covariance(N, p) for p in phi[:, 0]])
    xp.assert_close(cpb.weights.exact(xp.asarray(cov)), (variance / (1 + phi**2)) ** -0.5)


def test_exact_weights_match_the_definition_for_any_covariance(xp, rng):
    cov = np.cov(rng.normal(size=(N, 50)) * rng.uniform(1, 3, (N, 1)))
    a = (np.tri(N - 1, N) - np.arange(1, N)[:, None] / N) / N**0.5  # equation 2.31
    expected = (np.diag(a @ cov @ a.T) / np.diag(cov).mean()) ** -0.5
    xp.assert_close(cpb.weights.exact(xp.asarray(cov)), expected)


NOT_POSITIVE = [toeplitz(np.pad([1, -0.9], (0, N - 2))), np.full((N, N), 0.1), -np.eye(N)]


@pytest.mark.parametrize("cov", [*NOT_POSITIVE, np.zeros((N, N))])
def test_falling_back_warns_at_the_callers_line(xp, cov):
    with pytest.warns(RuntimeWarning, match="standard weights") as caught:
        xp.assert_close(cpb.weights.exact(xp.asarray(cov)), cpb.weights.standard(N))
    assert caught[0].filename == __file__


@pytest.mark.backends("jax32")
def test_under_a_trace_what_would_warn_or_raise_is_nan(xp):
    import jax

    covs = xp.asarray([np.eye(N), NOT_POSITIVE[0], np.tri(N), np.full((N, N), np.nan)])
    weights = jax.jit(jax.vmap(cpb.weights.exact))(covs)
    xp.assert_close(weights[0], cpb.weights.standard(N))
    assert np.isnan(weights[1:]).all()
    smooth = jax.jit(jax.vmap(cpb.weights.convex))(weights.at[1].set(-1))
    xp.assert_close(smooth[0], cpb.weights.standard(N))
    assert np.isnan(smooth[1:]).all()


@pytest.mark.parametrize(
    ("cov", "message"),
    [
        (np.ones((3, 4)), "n x n"),
        ([1, 2], "n x n"),
        (np.tri(3), "symmetric"),
        (np.diag([1, np.inf]), "finite"),
    ],
)
def test_bad_covariances(cov, message):
    with pytest.raises(ValueError, match=message):
        cpb.weights.exact(cov)


def test_convex_picks_the_shape_that_fits(xp, rng):
    bowl = cpb.weights.standard(N) + 0.2 * rng.normal(size=N - 1)
    fit = bounded_least_squares(bowl)
    xp.assert_close(cpb.weights.convex(xp.asarray([bowl, 9 - bowl])), [fit, 9 - fit])


@pytest.mark.parametrize("m", [1, 2, 3, 4, 7, 40, 150])
@pytest.mark.parametrize("noise", [0, 1e-3, 0.1, 1])
def test_convex_matches_bounded_least_squares(rng, m, noise):
    w = 9 + cpb.weights.standard(m + 1) + noise * rng.normal(size=m)
    for shape, sign in (("convex", 1), ("concave", -1)):
        expected = sign * bounded_least_squares(sign * w) if m > 2 else w
        np.testing.assert_allclose(cpb.weights.convex(w, shape=shape), expected, rtol=1e-8)


@pytest.mark.backends("numpy", "jax32")
def test_a_long_convex_fit_meets_the_optimality_conditions(xp, rng):
    w = cpb.weights.standard(3000) + 0.1 * rng.normal(size=2999)
    fit = cpb.weights.convex(w, shape="convex")
    pull = np.cumsum(np.cumsum(w - fit))
    assert np.diff(fit, 2).min() > -1e-12
    assert max(pull.max(), abs(pull[-1]), abs((w - fit) @ fit)) < 1e-6
    xp.assert_close(cpb.weights.convex(xp.asarray(w), shape="convex"), fit)


def test_a_fit_that_is_not_positive_warns():
    with pytest.warns(RuntimeWarning, match="fit to w"):
        fit = cpb.weights.convex([1, 1, 1, 1, 100], shape="concave")
    np.testing.assert_allclose(fit, cpb.weights.standard(6))


@pytest.mark.parametrize("w", [[1, 0, 1], [1, np.nan, 1], [], 3.0])
def test_bad_weights_to_smooth(w):
    with pytest.raises(ValueError, match="w must"):
        cpb.weights.convex(w)


@pytest.mark.backends("jax32")
def test_estimate_under_jit_and_vmap(xp):
    import jax

    Y = np.stack([cpb.simulate.panel(N, 200, 9, ma=phi) for phi in (0, -0.8)])
    expected = [cpb.weights.estimate(one) for one in Y]
    xp.assert_close(jax.jit(jax.vmap(cpb.weights.estimate))(xp.asarray(Y)), expected)


@pytest.mark.parametrize("n", [4096, 40_001])
def test_the_weights_of_a_long_series_follow_from_the_variances_of_its_sums(xp, n):
    bands = np.array(
        [[2, 0, 0, 0], [3, 1.5, 0.7, 0.2], [2, -0.9, 0, 0], [0, 0, 0, 0], [1, -2, 0, 0]]
    )
    i = np.arange(1, n)
    x, expected = i / n, np.tile((i / n * (1 - i / n)) ** -0.5, (5, 1))

    def of_sum(band, length):
        return length * band[0] + 2 * np.maximum(np.subtract.outer(length, [1, 2, 3]), 0) @ band[1:]

    for k, band in enumerate(bands[:3]):
        bridge = (1 - x) * of_sum(band, i) + x * of_sum(band, n - i) - x * (1 - x) * of_sum(band, n)
        expected[k] = np.sqrt(n * band[0] / bridge)
    weights, fell_back = stationary_weights(xp.asarray(bands), n=n)
    xp.assert_close(weights / xp.asarray(expected), np.ones_like(expected))
    xp.assert_equal(fell_back, [False, False, False, False, True])
