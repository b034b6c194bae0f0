"""JAX under its strictest settings. Every function is compiled again, so `make test` is spared."""

from contextlib import contextmanager

import jax
import numpy as np
import pytest

from bench.calls import CALLS
from cpbackend.capabilities import SUPPORTED
from tests.test_capabilities import assert_same, problems

pytestmark = pytest.mark.backends("jax64")


@contextmanager
def strictest():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"), jax.debug_nans():
        yield


@pytest.mark.parametrize("name", sorted(CALLS))
def test_every_function_and_all_that_it_returns(xp, name):
    (inputs, expected), call = problems(name), CALLS[name]
    with strictest():
        result = (jax.jit(call.run) if "jit" in SUPPORTED[name] else call.run)(
            xp.asarray(inputs[0])
        )
        assert_same([getattr(result, field) for field in call.fields] or [result], expected, 0)


@pytest.mark.parametrize("name", ["cusum", "covariance", "tv_denoise", "segment"])
def test_rules_that_are_traced_after_the_call(xp, name):
    wide = jax.ShapeDtypeStruct((30, 30_000), np.float64)
    with strictest():
        loss = jax.jit(lambda Y: CALLS[name].answer(Y)[-1].sum())
        assert jax.eval_shape(jax.grad(loss), wide).shape == wide.shape
