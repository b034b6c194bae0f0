"""CuPy and PyTorch as a user meets them."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from operator import attrgetter

import cupy
import numpy as np
import pytest
import torch

import cpbackend as cpb
from bench.calls import CALLS, steps
from cpbackend.backend import to_numpy
from cpbackend.cli import main
from tests.backends import DEVICES
from tests.settings import unchanged_settings
from tests.table import call_of, having
from tests.test_capabilities import assert_same, problems

pytestmark = pytest.mark.backends(*DEVICES)


@pytest.fixture
def Y(rng):
    return steps(rng, 30, 130)


@pytest.mark.parametrize("name", sorted(CALLS))
def test_a_large_problem_is_solved_on_the_device(xp, nothing_is_small, name):
    inputs, expected = problems(name)
    answer = CALLS[name].answer(xp.asarray(inputs[0]))
    assert_same(answer, expected, 0)
    xp.assert_owns(answer[0])


@pytest.mark.skipif(cupy.cuda.runtime.getDeviceCount() < 2, reason="there is one GPU")
@pytest.mark.parametrize("name", sorted(CALLS))
@pytest.mark.backends("cupy")
def test_everything_stays_on_a_second_gpu(xp, name):
    inputs, expected = problems(name)
    result = CALLS[name].run(cpb.asarray(inputs[0], backend="cupy", device="gpu:1"))
    assert_same([attrgetter(f)(result) for f in CALLS[name].fields] or [result], expected, 0)
    public = (getattr(result, key) for key in dir(result) if not key.startswith("_"))
    arrays = [result] if isinstance(result, cupy.ndarray) else public
    assert {x.device.id for x in arrays if isinstance(x, cupy.ndarray)} == {1}
    assert repr(result)
    assert cupy.cuda.Device().id == 0


@pytest.mark.skipif(cupy.cuda.runtime.getDeviceCount() < 2, reason="there is one GPU")
@pytest.mark.backends("cupy")
def test_a_result_s_methods_work_on_a_second_gpu(xp, Y, tmp_path):
    counts = np.round(10 * Y).astype(int)
    there, expected = cpb.asarray(counts, backend="cupy", device=1), cpb.detect(counts)
    cpb.save(tmp_path / "found.npz", cpb.detect(there))
    found = cpb.load(tmp_path / "found.npz", backend="cupy", device=1)
    assert found.fitted(there).device.id == 1
    np.testing.assert_allclose(found.fitted(there).get(), expected.fitted(counts), atol=1e-9)
    np.testing.assert_allclose(found.segments(there).level, expected.segments(counts).level)
    assert found.to_frame().changepoint.tolist() == expected.changepoints.tolist()
    assert found.plot(there).axes


@pytest.mark.skipif(cupy.cuda.runtime.getDeviceCount() < 2, reason="there is one GPU")
@pytest.mark.parametrize("wrapper", ["xarray", "dask", "dask in xarray"])
@pytest.mark.backends("cupy")
def test_d3_the_device_follows_the_data_through_any_wrapper(xp, Y, wrapper):
    """Simulated, where the GPUs are emulated."""
    import dask.array
    import xarray

    with cupy.cuda.Device(1):
        data = cupy.asarray(Y)
        if "dask" in wrapper:
            data = dask.array.from_array(data, chunks=(30, 50), asarray=False, name=False)
    if "xarray" in wrapper:
        data = xarray.DataArray(data, dims=("time", "site"))
    statistic = cpb.locate(data).statistic
    assert (statistic.device.id, cupy.cuda.Device().id) == (1, 0)
    np.testing.assert_allclose(statistic.get(), cpb.locate(Y).statistic)


@pytest.mark.parametrize("cost", ["mean", "trend", "normal", "poisson", "rbf"])
def test_segment_at_a_penalty_with_each_cost(xp, rng, cost):
    for Y in (np.abs(steps(rng, 40, d)) for d in (2, 50)):
        found, expected = (cpb.segment(x, penalty="bic", cost=cost) for x in (xp.asarray(Y), Y))
        xp.assert_equal(found.changepoints, expected.changepoints)
        xp.assert_close(found.rss, expected.rss, 1e-8)


def test_a_result_s_own_values_serve_as_arguments(xp, Y):
    on_device = xp.asarray(Y)
    found = cpb.detect(on_device)
    first, points = found.changepoints[0], found.changepoints.tolist()
    assert found.movers(first, found.n_changes) == found.movers(points[0], len(points))
    xp.assert_equal(cpb.segment(on_device, found.n_changes).changepoints, points)
    xp.assert_equal(cpb.group_fused_lars(on_device, found.n_changes).changepoints, points)
    before = cpb.covariance(Y, training=(0, points[0]), bandwidth=1)
    xp.assert_close(cpb.covariance(on_device, training=(0, first), bandwidth=1), before)
    assert cpb.metrics.hausdorff(list(found.changepoints), found.changepoints) == 0
    with pytest.raises(TypeError, match="must be an integer"):
        cpb.segment(on_device, found.valid)
    with pytest.raises(TypeError, match="must be an integer"):
        cpb.segment(on_device, found.pvalues[0])


def test_lists_of_scalars_and_of_rows(xp, Y):
    on_device = xp.asarray(Y)
    top = cpb.lambda_max(on_device)
    path = cpb.group_fused_lasso_path(on_device, [2 * top, 0.99 * top])
    assert [int(fit.n_changes) for fit in path] == [0, 1]
    np.testing.assert_allclose(cpb.cusum(list(on_device)), cpb.cusum(Y))
    np.testing.assert_allclose(
        cpb.cusum([list(row) for row in on_device[:, :2]]), cpb.cusum(Y[:, :2])
    )


def test_asarray_moves_between_all_libraries(xp, Y):
    for backend in cpb.available_backends():
        there = cpb.asarray(xp.asarray(Y), backend=backend, dtype=torch.float32)
        back = cpb.asarray(there, backend=xp.library, device=xp.device)
        xp.assert_equal(back, Y.astype(np.float32))
    with pytest.raises(cpb.BackendUnavailableError, match="no device 'gpu:99'"):
        cpb.asarray(Y, backend=xp.library, device="gpu:99")
    with pytest.raises(TypeError, match="floating"):
        cpb.asarray(Y, backend=xp.library, dtype=torch.int32)


def test_bfloat16_is_kept_where_it_exists_and_computed_in_float32(xp, Y):
    short = cpb.asarray(Y, backend="torch", dtype="bfloat16")
    assert cpb.asarray(cpb.asarray(short, backend="jax"), backend="torch").dtype == torch.bfloat16
    moved = cpb.asarray(short, backend=xp.library, device=xp.device)
    xp.assert_close(cpb.cusum(moved), cpb.cusum(short.float().numpy()))


def test_streams_and_dask_chunks_go_to_the_device(xp, Y):
    import dask.array

    source = cpb.stream(lambda: np.split(Y[::-1], 5, axis=1), backend=xp.library, device=xp.device)
    xp.assert_close(cpb.cusum(source), cpb.cusum(Y[::-1]))
    xp.assert_equal(cpb.detect(source).changepoints, cpb.detect(Y[::-1]).changepoints)
    if xp.name == "cupy":
        lazy = dask.array.from_array(xp.asarray(Y), chunks=(30, 50), asarray=False, name=False)
        xp.assert_close(cpb.locate(lazy).statistic, cpb.locate(Y).statistic)


def test_bench_compares_them_with_numpy(xp, capsys):
    flags = f"bench --backend {xp.library} --n 40 --d 300 --repeats 1 --json"
    assert main(flags.split()) == 0
    report = json.loads(capsys.readouterr().out)
    assert {result["backend"] for result in report["results"]} == {"numpy", xp.library}


@pytest.mark.backends("cupy")
def test_integers_are_checked_on_the_device(xp, rng, meter):
    host = rng.integers(100, size=(50, 2000))
    counts = xp.asarray(host)
    with meter.metered() as used:
        statistic = cpb.cusum(counts)
    assert used.fetched < 100
    xp.assert_close(statistic, cpb.cusum(host))
    with pytest.raises(ValueError, match="would lose its signal"):
        cpb.cusum(xp.asarray(host + 2**60))


@pytest.mark.backends("cupy")
def test_memory_guards_look_at_the_device(xp, meter):
    """The emulated one has 43 GB, and the pool's limit counts too."""
    with pytest.raises(ValueError, match=r"would need .* is left on the GPU"):
        cpb.summarize(xp.asarray(np.zeros((40_000, 2))))
    pool = cupy.get_default_memory_pool()
    try:
        pool.set_limit(pool.used_bytes() + 10**7)
        with pytest.raises(ValueError, match="is left on the GPU"):
            cpb.summarize(xp.asarray(np.zeros((2000, 2))))
    finally:
        pool.set_limit(0)


@pytest.mark.backends("torch")
def test_tensors_whose_values_cannot_be_read_are_named(xp, Y):
    with pytest.raises(TypeError, match="to_dense"):
        cpb.cusum(xp.asarray(Y).to_sparse())
    with pytest.raises(TypeError, match=r"torch\.func"):
        torch.func.vmap(cpb.cusum)(xp.asarray(Y))


@pytest.mark.backends("torch")
def test_a_training_script_s_precision_does_not_reach_the_products(xp, Y):
    tensor, products = xp.asarray(Y, np.float32), torch.backends.mkldnn.matmul
    exact, before = to_numpy(cpb.covariance(tensor)), products.fp32_precision
    try:
        products.fp32_precision = "bf16"
        with torch.autocast(xp.device.type, torch.bfloat16):
            xp.assert_equal(cpb.covariance(tensor), exact)
            assert (tensor @ tensor.T).dtype == torch.bfloat16
        assert products.fp32_precision == "bf16"
    finally:
        products.fp32_precision = before


@pytest.fixture
def tf32():
    torch.backends.fp32_precision = "tf32"
    yield
    torch.backends.fp32_precision = "none"


@pytest.mark.parametrize("name", having())
def test_no_function_changes_a_setting(xp, tf32, rng, name):
    call = call_of(name)
    x = xp.asarray(call.data(rng, 30, 8))
    with unchanged_settings():
        call.run(x)


@pytest.mark.backends("torch")
@pytest.mark.parametrize("own", ["none", "tf32"])
def test_d2_a_precision_that_was_inherited_still_is(xp, tf32, monkeypatch, Y, own):
    products = torch.backends.cuda.matmul
    try:
        products.fp32_precision = own
        cpb.cusum(xp.asarray(Y))
        torch.backends.fp32_precision = "ieee"
        assert products.fp32_precision == ("ieee" if own == "none" else own)
    finally:
        products.fp32_precision = "none"


@pytest.mark.backends("torch")
def test_d2_the_first_call_to_end_leaves_the_second_its_precision(xp, tf32, Y):
    began, may_end, seen = [threading.Event(), threading.Event()], threading.Event(), []

    def call(k, wait):
        def blocks():
            yield Y  # which is read as the stream is made
            began[k].set()
            assert wait(30)
            seen.append(torch.backends.cuda.matmul.fp32_precision)
            yield Y

        cpb.cusum(cpb.stream(blocks, backend="torch", device=xp.device))

    with unchanged_settings(), ThreadPoolExecutor(2) as pool:
        first = pool.submit(call, 0, began[1].wait)
        assert began[0].wait(30)
        second = pool.submit(call, 1, may_end.wait)
        first.result()
        may_end.set()
        second.result()
    assert seen == ["ieee", "ieee"]
