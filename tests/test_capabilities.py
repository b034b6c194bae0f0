"""Every feature that a function declares, against its answer for one NumPy array."""

from functools import cache

import numpy as np
import pytest

import cpbackend as cpb
from bench.calls import CALLS
from cpbackend.backend import to_numpy
from cpbackend.backend.engines.numpy_engine import NumpyEngine
from cpbackend.capabilities import SUPPORTED

N, D = 30, 130
SOURCES = ("summary", "stream", "dask")


def declaring(*features):
    names = [name for name in sorted(SUPPORTED) if SUPPORTED[name] >= {*features}]
    marks = {"detect": [pytest.mark.slow]} if "jit" in features else {}
    return pytest.mark.parametrize("name", [pytest.param(x, marks=marks.get(x, ())) for x in names])


@cache
def problems(name, d=D):
    """Two inputs, stacked, and the answers to each alone, stacked likewise."""
    rng = np.random.default_rng(0)
    inputs = np.stack([CALLS[name].data(rng, N, d) for _ in range(2)])
    inputs.flags.writeable = False
    answers = [np.stack(parts) for parts in zip(*map(CALLS[name].answer, inputs), strict=True)]
    assert all(answer.any() for answer in answers), "the call should find something"
    return inputs, answers


def assert_same(actual, expected, index=..., tol=1e-6):
    for ours, theirs in zip(actual, expected, strict=True):
        ours, theirs = to_numpy(ours).astype(float), theirs[index].astype(float)
        np.testing.assert_allclose(ours, theirs, atol=tol * abs(theirs).max(), strict=True)


def test_every_function_has_a_call_and_every_feature_a_test():
    assert CALLS.keys() == SUPPORTED.keys()
    assert frozenset().union(*SUPPORTED.values()) <= {"batch", "jit", "vmap", "grad", *SOURCES}
    assert all("jit" in features for features in SUPPORTED.values() if "vmap" in features)


@declaring()
@pytest.mark.backends("strict", "cupy")
def test_on_a_device(xp, name):
    inputs, expected = problems(name)
    answer = CALLS[name].answer(xp.asarray(inputs[0]))
    assert_same(answer, expected, 0)
    for array in answer:
        xp.assert_owns(array)


@declaring("batch")
def test_batch(name):
    inputs, expected = problems(name)
    if name == "ls_tv":  # a batch of single series keeps its axis of panels
        inputs = inputs[..., None]
    assert_same(CALLS[name].answer(inputs), expected)


@declaring("jit")
@pytest.mark.backends("jax64")
def test_jit_and_vmap(xp, name):
    """Together, since each transformation apart would cost a compilation."""
    import jax

    (inputs, expected), function, index = problems(name), CALLS[name].answer, 0
    if "vmap" in SUPPORTED[name]:
        function, index = jax.vmap(function), ...
    assert_same(jax.jit(function)(xp.asarray(inputs[index])), expected, index)


@declaring("grad")
@pytest.mark.backends("jax64")
def test_grad(xp, rng, name):
    import jax

    (x, _), expected = problems(name)
    cotangent, direction = rng.normal(size=expected[0].shape[1:]), rng.normal(size=x.shape)

    def loss(x):
        return (cotangent * CALLS[name].answer(x)[0]).sum()

    slope = (loss(x + 1e-3 * direction) - loss(x - 1e-3 * direction)) / 2e-3
    gradient = jax.jit(jax.grad(loss))(xp.asarray(x))
    assert np.vdot(gradient, direction) == pytest.approx(slope, rel=1e-3)


def as_source(kind, Y):
    if kind == "summary":
        return cpb.summarize(Y[:, :2]) + cpb.summarize(Y[:, 2:])
    if kind == "stream":
        return cpb.stream(lambda: np.array_split(Y, 3, axis=1))
    return pytest.importorskip("dask.array").from_array(Y, chunks=(17, 50))


@pytest.mark.parametrize("d", [D, 20])
@pytest.mark.parametrize(
    ("name", "kind"),
    [(name, kind) for name in sorted(SUPPORTED) for kind in SOURCES if kind in SUPPORTED[name]],
)
def test_sources(monkeypatch, name, kind, d):
    monkeypatch.setattr(NumpyEngine, "transfer_size", lambda *_: 16 * N)
    inputs, expected = problems(name, d)
    assert_same(CALLS[name].answer(as_source(kind, inputs[0])), expected, 0)


@pytest.mark.parametrize(
    "name",
    [
        "cusum",
        "covariance",
        "summarize",
        "locate",
        "segment",
        "group_fused_lasso",
        "group_fused_lars",
        "detect",
    ],
)
def test_the_main_functions_take_panels_larger_than_memory(name):
    assert SUPPORTED[name] >= {"stream", "dask", "jit"}
