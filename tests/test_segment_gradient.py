"""The derivatives of the `rss` of `segment`, against formulas and finite differences."""

import numpy as np
import pytest

import cpbackend as cpb
from tests.partition_reference import cost_table, total
from tests.segment_routes import points

pytestmark = pytest.mark.backends("jax64")


def residuals(Y, changes):
    return np.concatenate([part - part.mean(axis=0) for part in np.split(Y, changes)])


@pytest.mark.parametrize(
    ("cost", "d", "goal"),
    [
        ("trend", 9, {"n_changes": 1}),
        ("rbf", 2, {"n_changes": 1}),
        ("normal", 1, {"n_changes": 2}),
        ("poisson", 2, {"penalty": "bic"}),
    ],
)
def test_the_gradient_is_the_slope_of_the_definition(xp, rng, cost, d, goal):
    import jax

    Y = rng.uniform(1, 2, size=(8, d))
    Y[5:] *= 0 if cost == "poisson" else 9
    direction, found = rng.normal(size=Y.shape) * (Y > 0), points(cpb.segment(Y, cost=cost, **goal))
    up, down = (total(cost_table(Y + h * direction, cost), found) for h in (1e-6, -1e-6))
    gradient = jax.jit(jax.grad(lambda Y: cpb.segment(Y, cost=cost, **goal).rss))(xp.asarray(Y))
    assert np.vdot(gradient, direction) == pytest.approx((up - down) / 2e-6, rel=1e-6)


@pytest.mark.parametrize("prepare", [lambda Y: Y, cpb.summarize], ids=["array", "summary"])
def test_the_mean_has_twice_its_residuals_as_gradient_and_a_hessian(xp, rng, prepare):
    import jax

    def loss(Y):
        return cpb.segment(prepare(Y), 2).path[1].rss.sum()

    Y, V = rng.normal(size=(2, 2, 7, 2))
    found = points(cpb.segment(Y, 1))
    both = jax.jit(lambda Y, V: jax.jvp(jax.grad(loss), (Y,), (V,)))(xp.asarray(Y), xp.asarray(V))
    for actual, given in zip(both, (Y, V), strict=True):
        xp.assert_close(actual, 2 * np.stack(list(map(residuals, given, found))))
