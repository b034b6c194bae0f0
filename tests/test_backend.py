"""The primitives, and choosing a backend."""

import io
import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pytest

import cpbackend as cpb
from cpbackend import backend as B
from cpbackend.backend.choose import device_names


def direct_norms(Y):
    Y = Y.astype(np.longdouble)
    Y = Y - Y[..., :1, :]
    return (np.cumsum(Y - Y.mean(-2, keepdims=True), axis=-2) ** 2).sum(-1).astype(float)


def test_importing_the_package_loads_no_optional_library():
    code = "import sys, cpbackend; cpbackend.locate([0, 0, 1]); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    optional = "jax cupy dask distributed numba pandas polars xarray matplotlib pyarrow zarr h5py"
    assert "cpbackend.backend" in loaded
    assert not {*optional.split(), "openpyxl"} & {*loaded}


@pytest.mark.parametrize("backend", ["numpy", "jax", "cupy"])
def test_asarray_reaches_every_device_and_comes_back(backend):
    if backend not in cpb.available_backends():
        pytest.skip(f"{backend} is not usable here")
    for device in device_names(backend):
        Y = cpb.asarray([[0, 1], [0, 1], [4, 1]], backend=backend, device=device, dtype="float32")
        statistic = cpb.cusum(Y, weights="simple")
        assert (type(statistic), statistic.device, statistic.dtype) == (type(Y), Y.device, "f4")
        np.testing.assert_allclose(cpb.asarray(statistic), [16 / 9, 64 / 9], rtol=1e-6)


@pytest.mark.parametrize(("backend", "extra"), [("jax", '"jax"'), ("cupy", '"cuda12"')])
def test_a_missing_backend_says_what_to_install(monkeypatch, backend, extra):
    monkeypatch.setitem(sys.modules, backend, None)
    assert backend not in cpb.available_backends()
    with pytest.raises(cpb.BackendUnavailableError, match=extra):
        cpb.asarray([1.0], backend=backend)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"backend": "tensorflow"}, "one of numpy, jax, cupy"),
        ({"device": "gpu"}, 'backend="cupy"'),
        ({"backend": "jax", "device": "cpu:99"}, "no device 'cpu:99'"),
        ({"backend": "jax", "device": "gpu:99"}, r"jax\[cuda13\]"),
        ({"dtype": int}, "floating"),
    ],
)
def test_there_is_no_silent_fall_back(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cpb.asarray([1.0], **options)


@pytest.mark.backends("jax32")
def test_d8_jax_without_its_cpu_platform(xp, monkeypatch):
    """Simulated: this is how JAX answers under ``JAX_PLATFORMS=cuda``."""
    import jax

    default = jax.local_devices()

    def local_devices(backend=None):
        if backend is not None:
            raise RuntimeError(f"Unknown backend {backend}")
        return default

    monkeypatch.setattr(jax, "local_devices", local_devices)
    assert cpb.asarray([1.0], backend="jax", device=0).device == default[0]


@pytest.mark.backends("jax32")
def test_jax_in_32_bits_does_not_round_the_signal_away(xp):
    for data in (1e8 + np.array([0.0, 0, 1, 1]), 2**40 + np.arange(4), 1e-60 * np.arange(4)):
        with pytest.raises(ValueError, match=r"lose the signal.*JAX_ENABLE_X64"):
            cpb.asarray(data, backend="jax")
    with pytest.raises(ValueError, match="JAX_ENABLE_X64"):
        cpb.asarray([1.0], backend="jax", dtype="float64")
    xp.assert_equal(cpb.asarray([1e8, 1e8 + 1], backend="jax", dtype="float32"), [1e8, 1e8])
    xp.assert_equal(cpb.asarray([2**20, 2**20 + 1], backend="jax"), [2**20, 2**20 + 1])


@pytest.mark.parametrize("shape", [(7, 3), (7, 4), (5, 300), (2, 5, 150)])
def test_prefix_sum_is_cumsum(xp, rng, shape):
    x = rng.normal(size=shape)
    for axis in (-2, -1):
        xp.assert_close(B.prefix_sum(xp.asarray(x), axis), np.cumsum(x, axis))


PLANS = [(9, 70_001), (70_003, 4), (90_001, 3), (700, 300), (1100, 1200), (330, 50, 50)]
PLANS += [(350_003, 3), (2, 1030, 401)]  # cut in time among threads; problems taken one by one


@pytest.mark.parametrize("shape", PLANS)
@pytest.mark.parametrize("fused", [False, True])
def test_every_plan_of_the_cusum_keeps_its_digits(monkeypatch, rng, shape, fused):
    if fused:
        pytest.importorskip("numba")
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    noise = rng.normal(size=shape)
    for dtype, levels, tol in [("f8", (0, 2e3, 1e9), 1e-10), ("f4", (4, 1e4), 2e-5)]:
        for level in levels:
            Y = (noise + level).astype(dtype)
            expected = direct_norms(Y)
            for view in (Y, np.asfortranarray(Y), Y[..., ::-1]):
                actual = B.bridge_norms(view, fused=fused)
                np.testing.assert_allclose(actual, expected, rtol=0, atol=tol * expected.max())


@pytest.mark.backends("jax64")
def test_the_wide_plan_of_jax_keeps_its_digits(xp, rng):
    noise = rng.normal(size=(60, 20_000))
    for level in (0, 0.9, 10, 1e9):
        Y = noise + level
        xp.assert_close(B.bridge_norms(xp.asarray(Y)), direct_norms(Y))
    assert not cpb.cusum(xp.asarray(np.full_like(noise, 0.1))).any()
    noise[5, 7] = np.inf
    with pytest.raises(ValueError, match="infinite"):
        cpb.cusum(xp.asarray(noise))


@pytest.mark.parametrize("shape", PLANS)
def test_every_plan_sees_constants_and_bad_values(shape):
    Y = np.full(shape, 0.1)
    assert not cpb.cusum(Y).any()
    for row in (0, 3, -1):
        for value, word in [(np.nan, "missing"), (np.inf, "infinite")]:
            spoilt = Y + np.arange(shape[-2])[:, None]
            spoilt[..., row, -1] = value
            with pytest.raises(ValueError, match=word):
                cpb.cusum(spoilt)


@pytest.mark.backends("jax64")
def test_jax_rows_in_several_runs_and_their_gradient(xp, rng):
    import jax

    Y, direction = rng.normal(size=(2, 13, 270_001))
    xp.assert_close(B.bridge_norms(xp.asarray(Y + 1e6)), direct_norms(Y + 1e6))
    gradient = jax.grad(lambda Y: B.bridge_norms(Y).sum())(xp.asarray(Y))
    slope = (direct_norms(Y + direction) - direct_norms(Y - direction)).sum() / 2  # a quadratic
    assert np.vdot(gradient, direction) == pytest.approx(slope, rel=1e-8)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(("dtype", "tol"), [("f8", 1e-13), ("f4", 1e-5)])
def test_blocks_with_and_without_a_level_make_one_summary(rng, order, dtype, tol):
    Y = (rng.normal(size=(20, 100_000)) + 0.3).astype(dtype, order=order)
    Y[:, 40_000:80_000] += 1000
    assert np.shares_memory(B.without_level(Y[:, :40_000]), Y)
    assert not B.without_level(Y[:, 40_000:80_000])[0].any()
    centred = Y - Y.mean(0, dtype=float)
    gram, covariance = centred @ centred.T, np.cov(Y)
    np.testing.assert_allclose(cpb.summarize(Y).gram, gram, atol=tol * gram.max())
    np.testing.assert_allclose(cpb.covariance(Y), covariance, rtol=10 * tol)


def test_a_batch_in_groups_is_its_problems_one_by_one(monkeypatch, rng):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    batch = rng.normal(size=(401, 2, 30, 40))
    found = cpb.locate(batch)
    for index in [(0, 0), (170, 1), (400, 1)]:
        alone = cpb.locate(batch[index])
        np.testing.assert_allclose(found.statistic[index], alone.statistic)
        assert found.changepoints[index] == alone.changepoints


def sums_and_firsts(block, scale, *, power):
    return B.widen(B.namespace(block).sum(scale * block**power, axis=-1)), block[..., 0, :]


def test_a_sweep_merges_totals_and_keeps_columns_in_order(xp, rng, monkeypatch):
    Y = rng.normal(size=(10, 170_003))
    placed = xp.asarray(Y)
    monkeypatch.setattr(B.engine(placed), "block_size", 400_000)
    total, firsts = B.sweep(sums_and_firsts, placed, xp.asarray(3.0), power=2)
    xp.assert_close(total, 3 * (Y**2).sum(-1))
    xp.assert_close(firsts, Y[0])


class Collatz(NamedTuple):
    value: object
    steps: object


@pytest.mark.parametrize("check_every", [1, 7])
def test_while_loop_stops_at_the_same_step_however_seldom_it_looks(xp, check_every):
    def step(s):
        odd = s.value % 2 == 1
        return Collatz(xp.module.where(odd, 3 * s.value + 1, s.value // 2), s.steps + 1)

    start = Collatz(xp.asarray(27), xp.asarray(0))
    end = B.while_loop(lambda s: s.value > 1, step, start, check_every=check_every)
    xp.assert_equal(end.steps, 111)


def test_loops_and_branches(xp):
    x, one = xp.asarray([1.0, 2.0, 3.0]), xp.asarray(1.0)
    last, seen = B.scan(lambda product, v: (product * v, {"before": product}), one, x)
    xp.assert_equal(last, 6)
    xp.assert_equal(seen["before"], [1, 1, 2])
    _, seen = B.scan(lambda product, v: (product * v, product), one, x, reverse=True)
    xp.assert_equal(seen, [6, 3, 1])
    xp.assert_equal(B.fori_loop(4, lambda i, total: total + i, one), 7)
    xp.assert_equal(B.cond(one > 2, lambda: x, lambda: -x), [-1, -2, -3])
    grid = np.arange(12.0).reshape(2, 3, 2)
    xp.assert_equal(B.each_problem(xp.module.sum, (2, 3), xp.asarray(grid)), grid.sum(-1))


@pytest.mark.backends("jax32")
def test_derivatives_can_be_stopped_or_replaced(xp):
    import jax

    def function(x):
        doubled = B.custom_gradient(lambda x: (2 * x, None), lambda _, g: (7 * g,), x)
        return doubled + B.stop_gradient(x**2)

    assert jax.value_and_grad(function)(xp.asarray(3.0)) == (15, 7)


@pytest.mark.parametrize(
    ("terminal", "setting", "shown"), [(True, "1", True), (True, "0", False), (False, "1", False)]
)
def test_a_long_pass_shows_its_progress_on_a_terminal_alone(monkeypatch, terminal, setting, shown):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(sys.modules["cpbackend.backend.progress"], "DELAY", 0)
    monkeypatch.setenv("CPBACKEND_PROGRESS", setting)
    cpb.cusum(cpb.stream(np.eye(5)))
    assert ("5/5" in screen.getvalue()) == shown
