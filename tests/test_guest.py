"""The library in someone else's process: its settings, its limits on threads, and Ctrl-C."""

import doctest
import inspect
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from operator import attrgetter

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import cpbackend as cpb
from cpbackend.backend import container, reduce_columns, threads
from cpbackend.backend.engines import numpy_engine
from cpbackend.capabilities import SUPPORTED
from cpbackend.inputs.gate import as_panel
from tests.settings import blas_started_with, blas_threads, pool_threads, unchanged_settings
from tests.table import call_of


def public_functions():
    for name in cpb.__all__:
        member = getattr(cpb, name)
        if inspect.isfunction(member):
            yield name
        elif inspect.ismodule(member):
            yield from (
                f"{name}.{x}" for x in member.__all__ if inspect.isfunction(getattr(member, x))
            )


@pytest.fixture
def two_threads(monkeypatch):
    """A process with two threads, in which a small panel takes both."""
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    monkeypatch.setattr(threads, "_AT_START", 2, raising=False)
    monkeypatch.setattr(numpy_engine.NumpyEngine, "block_size", 1000)
    monkeypatch.setattr(numpy_engine, "_MIN_WIDTH", 16)
    with blas_started_with(2):
        yield


def run_example(function):
    names = dict(vars(inspect.getmodule(function)))
    example = doctest.DocTestParser().get_doctest(function.__doc__, names, "", None, None)
    assert example.examples, f"{function.__name__} needs an example in its docstring."
    for line in example.examples:
        if not line.options.get(doctest.SKIP):
            exec(line.source, example.globs)


@pytest.mark.parametrize("name", sorted({*SUPPORTED, *public_functions()}))
def test_no_public_function_changes_a_setting(two_threads, monkeypatch, tmp_path, rng, name):
    """On return, on an error, on Dask's threads, and with two calls at once."""
    monkeypatch.chdir(tmp_path)
    if name not in SUPPORTED:  # the example of `save` is that of `load` too
        with unchanged_settings():
            run_example(attrgetter("save" if name == "load" else name)(cpb))
        return
    run, x = call_of(name).run, call_of(name).data(rng, 30, 130)
    if "dask" in SUPPORTED[name]:
        with unchanged_settings():
            run(pytest.importorskip("dask.array").from_array(x, chunks=(-1, 10)))
    with unchanged_settings(), ThreadPoolExecutor(2) as pool:
        list(pool.map(run, [x, x]))
    with unchanged_settings():
        run(x)
    with unchanged_settings(), suppress(ValueError):
        run(x * np.nan)


def test_d1_blas_gets_its_threads_back_whichever_call_ends_first(two_threads):
    began, first_ended, seen = [threading.Event(), threading.Event()], threading.Event(), []

    def call(k, wait):
        def kernel(block):
            seen.append(blas_threads())
            began[k].set()
            assert wait(30)
            return block.sum()

        return reduce_columns(kernel, np.ones((40, 50)))

    with unchanged_settings(), ThreadPoolExecutor(2) as pool:
        first = pool.submit(call, 0, began[1].wait)
        assert began[0].wait(30)
        assert threads.thread_count() == 2  # the library's own hold is no limit of the caller's
        second = pool.submit(call, 1, first_ended.wait)
        assert first.result() == 2000
        first_ended.set()
        assert second.result() == 2000
    assert set(seen[0]) <= {1}


def test_d1_blas_gets_its_threads_back_from_dask(two_threads):
    """The task that begins first is the first to end."""
    dask = pytest.importorskip("dask")
    first, both = threading.Lock(), threading.Barrier(2, timeout=30)

    def kernel(block):
        is_first = first.acquire(blocking=False)
        both.wait()
        time.sleep(0 if is_first else 0.1)
        return np.asarray(block.sum())

    source = as_panel(dask.array.ones((4, 6), chunks=(4, 3)), needs="columns").values
    with unchanged_settings(), dask.config.set(scheduler="threads", num_workers=2):
        assert reduce_columns(kernel, source) == 24


def test_d1_another_thread_can_still_limit_blas_after_a_call(two_threads, rng):
    def limited():
        with threadpool_limits(1):
            return blas_threads()

    cpb.locate(rng.normal(size=(30, 130)))
    with ThreadPoolExecutor(1) as pool:
        assert set(pool.submit(limited).result()) <= {1}


def test_threads_keep_the_order_and_end_after_a_failure(two_threads, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    runs = threads.map_runs(lambda run: (list(run), threads.thread_count()), range(7))
    assert runs == [([0, 1], 1), ([2, 3], 1), ([4, 5, 6], 1)]
    before = pool_threads()
    with unchanged_settings(), pytest.raises(ZeroDivisionError):
        threads.map_runs(lambda run: 1 / run[0], range(7))
    assert pool_threads() <= before


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="Ctrl-C is sent as on POSIX")
@pytest.mark.parametrize("way", ["blocks", "slices of a batch"])
def test_d10_ctrl_c_stops_a_threaded_pass(two_threads, way):
    done, main, once = [], threading.get_ident(), threading.Lock()

    def work(count):
        done.extend([1] * count)
        time.sleep(0.01 * count)
        if len(done) > 4 and once.acquire(blocking=False):
            signal.pthread_kill(main, signal.SIGINT)
        return 0

    def run():
        if way == "blocks":
            return reduce_columns(lambda block: work(1), np.ones((50, 20 * 400)))
        return threads.each_slice(lambda some: work(len(some)), range(400))

    before, handler = pool_threads(), signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with unchanged_settings(), pytest.raises(KeyboardInterrupt):
            run()
    finally:
        signal.signal(signal.SIGINT, handler)
    assert len(done) < 200
    assert pool_threads() <= before


@pytest.mark.parametrize("count", [0, 1, 2, 7, 1000])
def test_slices_cover_a_batch_once(two_threads, count):
    covered = []
    threads.each_slice(covered.extend, range(count))
    assert sorted(covered) == list(range(count))


def threads_of_a_pass():
    used = set()
    reduce_columns(lambda block: used.add(threading.get_ident()) or 0, np.ones((40, 200)))
    return used


def test_d11_a_limit_by_threadpoolctl_holds(two_threads):
    assert threading.get_ident() not in threads_of_a_pass()
    if not blas_threads():
        pytest.skip("threadpoolctl knows no BLAS here")
    with threadpool_limits(1):
        assert threads_of_a_pass() == {threading.get_ident()}


@pytest.mark.parametrize(("value", "count"), [("1,1", 1), (" 5, 2", 5), ("1", 1), ("x", 64)])
def test_d11_the_first_level_of_omp_num_threads_holds(
    two_threads, many_cores, monkeypatch, value, count
):
    monkeypatch.setenv("OMP_NUM_THREADS", value)
    assert threads.thread_count() == count


@pytest.fixture
def many_cores(monkeypatch, tmp_path):
    """A machine of 64 cores, which tells of its control groups in ``tmp_path``."""
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(container, "PROC", tmp_path)
    monkeypatch.setattr(container, "_CGROUPS", tmp_path)
    monkeypatch.setattr(threads, "cpu_quota", container.cpu_quota.__wrapped__)


V1 = "cpu,cpuacct/cpu.cfs_{}_us"


@pytest.mark.parametrize(
    ("group", "files", "count"),
    [
        ("0::/", {"cpu.max": "50000 100000"}, 1),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/a/b", {"a/cpu.max": "250000 100000", "a/b/cpu.max": "800000 100000"}, 3),
        ("3:cpu,cpuacct:/docker/1f", {V1.format("quota"): 400000, V1.format("period"): 100000}, 4),
        ("3:cpu,cpuacct:/", {V1.format("quota"): -1, V1.format("period"): 100000}, 64),
    ],
)
def test_d11_a_container_s_quota_holds(
    two_threads, many_cores, monkeypatch, tmp_path, group, files, count
):
    """Simulated, by the files that Linux would show."""
    for name, text in {"cgroup": group, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.delenv("OMP_NUM_THREADS")
    assert threads.thread_count() == count
