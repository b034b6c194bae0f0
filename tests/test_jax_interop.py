"""The library among the rest of JAX: export, bfloat16, settings and second derivatives."""

import numpy as np
import pytest

import cpbackend as cpb

jax = pytest.importorskip("jax")
pytestmark = pytest.mark.backends("jax32")


@pytest.fixture
def Y(rng):
    return (rng.normal(size=(12, 3)) + 9 * (np.arange(12) >= 5)[:, None]).astype(np.float32)


def test_an_exported_function_is_serialised_with_its_results(xp, Y):
    pytest.importorskip("flatbuffers")

    def both(Y):
        labelled = cpb.LabelledPanel(Y, times=list("abcdefghijkl"))
        return cpb.locate(labelled, weights="standard"), cpb.summarize(Y)

    stored = jax.export.export(jax.jit(both))(Y).serialize()
    found, summary = jax.export.deserialize(stored).call(xp.asarray(Y))
    assert (found.labels, found.flags) == (["f"], {"standard_weights": False})
    xp.assert_close(summary.gram, cpb.summarize(Y).gram)


def test_bfloat16(xp, Y):
    bfloat16 = jax.numpy.bfloat16
    short = cpb.asarray(Y, backend="jax", dtype="bfloat16")
    for data in (short, np.asarray(short)):
        assert cpb.asarray(data, backend="jax").dtype == bfloat16
        np.testing.assert_array_equal(
            cpb.asarray(data), Y.astype(bfloat16).astype("f4"), strict=True
        )
        assert cpb.cusum(data).dtype == np.float32
    xp.assert_equal(cpb.asarray(Y, backend="jax", dtype=bfloat16), short)
    with pytest.raises(ValueError, match="numpy backend has no bfloat16"):
        cpb.asarray(Y, dtype=bfloat16)


def test_the_caller_s_settings_neither_reach_the_library_nor_change(xp, Y):
    with jax.numpy_rank_promotion("raise"):
        assert jax.eval_shape(lambda Y: cpb.locate(Y).is_change, Y).shape == (11,)
        with pytest.raises(ValueError, match="rank_promotion"):
            xp.asarray(Y) + xp.asarray(Y[0])


def test_the_hessian_of_tv_denoise_is_refused(xp, Y):
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.eval_shape(jax.hessian(lambda Y: (cpb.tv_denoise(Y, 1.0) ** 2).sum()), Y)
