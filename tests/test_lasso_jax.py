"""The group fused LASSO under jit, vmap and grad."""

from functools import cache

import numpy as np
import pytest

import cpbackend as cpb
from tests.lasso_reference import changes_of, staircase_panel, standard_weights

jax = pytest.importorskip("jax")

N, D = 24, 3

in_64_bits = pytest.mark.backends("jax64")


def loss(Y, lam, weights, cotangent):
    return (cpb.tv_denoise(Y, lam, weights=weights) * cotangent).sum()


@cache
def compiled_gradient():
    """One compilation serves all tests. The list gains an entry at each trace."""
    traces = []

    def traced(*args):
        traces.append(None)
        return jax.value_and_grad(loss, argnums=(0, 1, 2))(*args)

    return jax.jit(jax.vmap(traced)), traces


def gradients(xp, *args):
    return compiled_gradient()[0](*map(xp.asarray, args))


@pytest.fixture
def problems(rng):
    """The arguments of `loss`, for three problems."""
    Y = np.stack([staircase_panel(rng, N, D, [7, 16], noise=0.5) for _ in range(3)])
    weights = standard_weights(N) * rng.uniform(0.7, 1.3, (3, N - 1))
    return Y, np.array([0.3, 2.0, 8.0]), weights, rng.normal(size=Y.shape)


def central_difference(args, index, direction, step=1e-6):
    def at(shift):
        Y, lam, weights, cotangent = (x + shift * direction if i == index else x for i, x in args)
        return np.sum(cpb.tv_denoise(Y, lam, weights=weights, tol=1e-13) * cotangent)

    args = list(enumerate(args))
    return (at(step) - at(-step)) / (2 * step)


@in_64_bits
@pytest.mark.parametrize("index", [0, 1, 2], ids=["Y", "lam", "weights"])
def test_gradients_agree_with_finite_differences(xp, rng, problems, index):
    gradient = np.asarray(gradients(xp, *problems)[1][index])
    for _ in range(3):
        direction = rng.normal(size=gradient.shape)
        expected = central_difference(problems, index, direction)
        assert np.sum(gradient * direction) == pytest.approx(expected, rel=1e-6, abs=1e-6)


@in_64_bits
def test_gradients_at_the_ends_of_the_path(xp, problems):
    Y, _, weights, cotangent = problems
    Y[2] = 4.0
    _, (in_Y, in_lam, _) = gradients(xp, Y, [0.0, 1e4, 1.0], weights, cotangent)
    means = np.broadcast_to(cotangent.mean(axis=1, keepdims=True), Y.shape)
    xp.assert_close(in_Y, [cotangent[0], means[1], means[2]])
    first = [x[0] for x in problems]
    from_the_right = central_difference([first[0], 2e-6, *first[2:]], 1, 1.0)
    xp.assert_close(in_lam, [from_the_right, 0, 0], tol=1e-4)


@in_64_bits
def test_denoising_is_traced_once_for_all_penalties(xp, problems):
    Y, lam, weights, cotangent = problems
    for scale in (0.1, 1, 10):
        values, _ = gradients(xp, Y, scale * lam, weights, cotangent)
        fits = cpb.tv_denoise(Y, scale * lam, weights=weights)
        xp.assert_close(values, np.sum(fits * cotangent, axis=(1, 2)), tol=1e-4)
    assert len(compiled_gradient()[1]) == 1


@in_64_bits
@pytest.mark.parametrize(("index", "bad"), [(0, np.nan), (0, np.inf), (1, -1), (1, np.nan), (2, 0)])
def test_bad_input_spoils_its_own_fit_and_gradient_alone(xp, problems, index, bad):
    problems[index].flat[0] = bad
    values, (in_Y, _, _) = gradients(xp, *problems)
    assert np.isnan(values).tolist() == [True, False, False]
    assert np.isnan(in_Y[0]).all()
    assert np.isfinite(in_Y[1:]).all()


@pytest.mark.backends("jax32")
def test_a_long_panel_in_float32_with_few_changes_and_with_many(xp, rng):
    @jax.jit
    def fit_and_gradient(Y, lam, cotangent):
        fit, pull_back = jax.vjp(lambda Y: cpb.tv_denoise(Y, lam), Y)
        return fit, pull_back(cotangent)[0]

    Y = staircase_panel(rng, 5000, 2, [1000, 3500]) + 50
    cotangent = rng.normal(size=Y.shape)
    for lam in (3000.0, 3.0):
        fit, gradient = fit_and_gradient(xp.asarray(Y), lam, xp.asarray(cotangent))
        xp.assert_close(fit, cpb.tv_denoise(Y, lam), tol=1e-5)
        # The Jacobian is symmetric, so one difference gives the whole gradient.
        above, below = (cpb.tv_denoise(Y + h * cotangent, lam, tol=1e-13) for h in (1e-6, -1e-6))
        xp.assert_close(gradient, (above - below) / 2e-6, tol=1e-2)


@in_64_bits
def test_the_gradient_of_lambda_max(xp, rng, problems):
    Y, direction = problems[0], rng.normal(size=problems[0].shape)
    Y[2], direction[2] = 1.0, 0.0
    gradient = jax.jit(jax.grad(lambda Y: cpb.lambda_max(Y).sum()))(xp.asarray(Y))
    above, below = (cpb.lambda_max(Y + step * direction).sum() for step in (1e-6, -1e-6))
    assert np.sum(gradient * direction) == pytest.approx((above - below) / 2e-6, rel=1e-6)


@pytest.mark.backends("jax32")
def test_the_lasso_is_traced_once_and_marks_bad_input(xp, problems):
    Y, lams, traces = problems[0], problems[1], []

    @jax.jit
    @jax.vmap
    def lasso(Y, lam):
        traces.append(lam)
        return cpb.group_fused_lasso(Y, lam)

    for scale in (0.0, 1.0, 100.0):
        result = lasso(xp.asarray(Y), xp.asarray(scale * lams))
        xp.assert_equal(result.is_change, cpb.group_fused_lasso(Y, scale * lams).is_change)

    Y[0, 3, 1], lams[1] = np.nan, -1
    result = lasso(xp.asarray(Y), xp.asarray(lams))
    xp.assert_equal(result.valid, [False, False, True])
    xp.assert_equal(result.changepoints[:2], np.full((2, N - 1), -1))
    assert np.isnan(result.rss[:2]).all()
    assert np.flatnonzero(result.is_change[2]).tolist() == list(
        changes_of(cpb.tv_denoise(Y[2], lams[2])) - 1
    )
    assert len(traces) == 1


@pytest.mark.backends("jax32")
def test_what_cannot_be_traced_is_named(xp, problems):
    Y = problems[0][0]
    with pytest.raises(TypeError, match="Y must be a JAX array too"):
        jax.jit(lambda lam: cpb.tv_denoise(Y, lam))(1.0)
    with pytest.raises(TypeError, match=r"n_changes must be an integer \(static under jit\)"):
        jax.jit(lambda count: cpb.group_fused_lasso(xp.asarray(Y), n_changes=count))(2)
