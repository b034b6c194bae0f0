"""What can be checked of the GPU path with no GPU."""

import re
from collections import Counter

import numpy as np
import pytest

import cpbackend as cpb
from bench.calls import CALLS, steps
from cpbackend.backend import while_loop
from cpbackend.backend.engines.cupy_engine import CupyEngine
from cpbackend.capabilities import SUPPORTED

PRODUCTS = re.compile(r"stablehlo\.(?:dot_general|convolution).*")


def lowered_for_cuda(function, shape):
    import jax

    traced = jax.jit(function).trace(jax.ShapeDtypeStruct(shape, np.float32))
    return traced.lower(lowering_platforms=("cuda",)).as_text()


def faults(program):
    """Products that a GPU may round to TF32, and calls to the host."""
    inexact = [line for line in PRODUCTS.findall(program) if line.count("HIGHEST") < 2]
    return inexact + re.findall(r"custom_call @(\w*(?:callback|lapack)\w*)", program)


def shape_of(name):
    call = CALLS[name]
    return (100, 10**6) if call.data is steps else call.data(np.random.default_rng(0), 100, 1).shape


@pytest.mark.backends("jax32")
@pytest.mark.parametrize("name", sorted(name for name in SUPPORTED if "jit" in SUPPORTED[name]))
def test_lowers_for_cuda_with_exact_products_and_no_callback(xp, name):
    import jax

    function, shape = CALLS[name].answer, shape_of(name)
    if name == "functional.scores":  # its columns are the points of one curve
        shape = (100, 50)
    if "grad" in SUPPORTED[name]:
        function = jax.value_and_grad(lambda x: (CALLS[name].answer(x)[0] ** 2).sum())
    assert faults(lowered_for_cuda(function, shape)) == []


@pytest.mark.backends("jax32")
@pytest.mark.parametrize("wrapper", ["DataArray", "Dataset", "labelled DataArray"])
def test_d3_products_are_exact_through_any_wrapper(xp, wrapper):
    xarray = pytest.importorskip("xarray")

    def covariance(Y):
        array = xarray.DataArray(Y, dims=("time", "site"))
        if wrapper == "Dataset":
            return cpb.covariance(xarray.Dataset({"a": array[:, 0], "b": array[:, 1]}))
        return cpb.covariance(array if wrapper == "DataArray" else cpb.LabelledPanel(array))

    program = lowered_for_cuda(covariance, (5, 3))
    assert PRODUCTS.search(program)
    assert faults(program) == []


@pytest.mark.backends("jax32")
def test_the_faults_would_be_seen(xp):
    import jax

    assert faults(lowered_for_cuda(lambda x: x @ x, (3, 3)))
    assert PRODUCTS.search(lowered_for_cuda(cpb.covariance, (3, 3)))
    try:
        assert faults(lowered_for_cuda(lambda x: jax.pure_callback(np.sin, x, x), (3, 3)))
    except ValueError as refusal:  # as a JAX with no CUDA plugin does
        assert "lowering platform" in str(refusal)  # noqa: PT017


@pytest.fixture
def syncs(xp, monkeypatch):
    """Counts the reads of a value on the host, each of which would stall a GPU."""
    counts, array_type = Counter(), type(xp.asarray(0.0))

    def counted(read):
        return lambda *args, **options: counts.update(["reads"]) or read(*args, **options)

    for method in ("__bool__", "__int__", "__float__", "__index__", "__dlpack__"):
        monkeypatch.setattr(array_type, method, counted(getattr(array_type, method)))

    def during(function, *args):
        counts.clear()
        return function(*args), counts["reads"]

    return during


@pytest.mark.backends("strict")
def test_a_loop_reads_its_condition_as_seldom_as_asked(xp, syncs):
    def count(every):
        return while_loop(lambda k: k < 40, lambda k: k + 1, xp.asarray(0), check_every=every)

    assert [syncs(count, every)[1] for every in (1, 8)] == [41, 6]


@pytest.mark.backends("strict")
@pytest.mark.parametrize(
    ("name", "most"),
    [("cusum", 1), ("covariance", 3), ("locate", 3), ("segment", 5), ("group_fused_lars", 10)],
)
def test_direct_methods_wait_a_few_times_whatever_the_size(xp, rng, syncs, name, most):
    counts = [syncs(CALLS[name].run, xp.asarray(steps(rng, n, 5 * n)))[1] for n in (20, 60)]
    assert counts[0] == counts[1] <= most


@pytest.mark.backends("strict")
@pytest.mark.parametrize("n", [30, 300])
def test_the_lasso_waits_a_few_times_for_each_working_set(xp, rng, syncs, n):
    Y = xp.asarray(steps(rng, n, 8))
    fit, count = syncs(cpb.group_fused_lasso, Y, 0.02 * float(cpb.lambda_max(Y)))
    assert count <= 10 + 6 * int(fit.iterations)


@pytest.mark.backends("strict")
def test_convex_regression_waits_far_less_often_than_it_adds_a_knot(xp, rng, syncs):
    n = 60
    w = 2 + np.linspace(-1, 1, n) ** 2 + rng.normal(size=n) / 100
    assert syncs(cpb.weights.convex, xp.asarray(w))[1] <= n / 6


def test_cupy_has_no_code_of_its_own_but_for_devices_and_kernels():
    own = {name for name in vars(CupyEngine) if not name.startswith("_")}
    devices = {"scope", "wide_float", "free_memory", "to_numpy", "wait"}
    assert own <= devices | {"steps_are_costly", "block_width", "bridge_norms"}
