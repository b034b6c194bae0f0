"""Dask arrays, on the default scheduler and on a cluster of processes on 127.0.0.1."""

import os
import signal
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest

import cpbackend as cpb

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")


@pytest.fixture
def Y(rng):
    return rng.normal(size=(20, 600)) + rng.normal(size=600) + (np.arange(20) >= 13)[:, None]


@pytest.mark.parametrize("chunks", [-1, (20, 7), (3, 600), (6, 250), (20, (1, 0, 599))])
def test_any_chunking(Y, chunks):
    lazy = da.from_array(Y, chunks=chunks)
    np.testing.assert_allclose(cpb.covariance(lazy), np.cov(Y), atol=1e-12)
    np.testing.assert_allclose(cpb.cusum(lazy), cpb.cusum(Y))


def test_chunks_joined_in_time_are_narrowed(Y):
    with dask.config.set({"array.chunk-size": 20 * 8 * 70}):
        np.testing.assert_allclose(cpb.cusum(da.from_array(Y, chunks=(4, 400))), cpb.cusum(Y))


def test_one_series_batches_and_other_dtypes(Y):
    for data in (Y[:, 0], Y.reshape(20, 3, 200).swapaxes(0, 1), Y > 0, Y.astype("f4")):
        lazy = da.from_array(data, chunks=[(size + 1) // 2 for size in data.shape])
        actual, expected = cpb.locate(lazy).statistic, cpb.locate(data).statistic
        assert actual.dtype == expected.dtype
        np.testing.assert_allclose(actual, expected, rtol=1e-4)


def test_bad_arrays_are_named(Y):
    lazy = da.from_array(Y, chunks=(20, 100))
    noisy = lazy.map_blocks(lambda block: np.random.default_rng().normal(block))
    for function, data, message in [
        (cpb.cusum, lazy[:, lazy[0] > 0], "compute_chunk_sizes"),
        (cpb.cusum, lazy * 1j, "complex"),
        (cpb.cusum, lazy[:, :0], "empty"),
        (cpb.cusum, da.ma.masked_greater(lazy, 3), "masked"),
        (cpb.cusum, lazy.map_blocks(lambda block: block[1:], meta=Y[:0]), r"shape \(19, 100\)"),
        (cpb.cusum, da.where(lazy == Y[4, 599], np.nan, lazy), "row 4 of panel 599"),
        (cpb.detect, noisy, "Two passes over Y disagree"),
        (cpb.panel_cusums, lazy, r"Y.compute\(\)"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            function(data)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """Without work stealing, by which the scheduler may move a stored chunk to an idle worker."""
    with (
        dask.config.set({"distributed.scheduler.work-stealing": False}),
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            scheduler_port=0,
            # Even with no dashboard the scheduler serves HTTP, by default on the fixed port 8787.
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            worker_dashboard_address=None,
            local_directory=str(tmp_path_factory.mktemp("workers")),
            silence_logs=100,
        ) as started,
    ):
        yield started


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster) as connected:
        connected.wait_for_workers(2, timeout=120)
        yield connected


@pytest.fixture
def made_on_workers():
    noise = da.random.default_rng(0).standard_normal((20, 160_000), chunks=(20, 10_000))
    return noise + (np.arange(20) >= 13)[:, None] / 4


def test_the_cluster_listens_on_the_loopback_alone(client):
    import psutil

    processes = map(psutil.Process, [os.getpid(), *client.run(os.getpid).values()])
    sockets = [socket for process in processes for socket in process.net_connections()]
    assert {s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN} == {"127.0.0.1"}


def test_only_summaries_travel_between_workers(client, made_on_workers):
    Y = made_on_workers.compute()
    spread = made_on_workers.persist()
    distributed.wait(spread)
    assert all(client.has_what().values())

    def received():
        counts = client.run(lambda dask_worker: dask_worker.transfer_incoming_log)
        return sum(entry["total"] for log in counts.values() for entry in log)

    before = received()
    np.testing.assert_allclose(cpb.covariance(spread), np.cov(Y), atol=1e-12)
    assert 0 < received() - before < Y.nbytes / 100


def test_detect_on_a_cluster(client, Y):
    found, expected = cpb.detect(da.from_array(Y, chunks=(10, 200))), cpb.detect(Y)
    assert found.changepoints.tolist() == expected.changepoints.tolist() == [13]
    np.testing.assert_allclose(found.contributions, expected.contributions, atol=1e-12)


def test_a_worker_killed_in_the_middle_leaves_the_answer_unchanged(
    client, made_on_workers, tmp_path
):
    note, workers = tmp_path / "killed", set(client.run(os.getpid).values())

    def die_once(block, block_id=None):
        if block_id[1] == 8 and os.getpid() in workers:
            with suppress(FileExistsError):
                note.touch(exist_ok=False)
                os.kill(os.getpid(), signal.SIGKILL)
        return block

    found = cpb.locate(made_on_workers.map_blocks(die_once, meta=np.empty((0, 0))))
    assert note.exists()
    expected = cpb.locate(made_on_workers.compute())
    np.testing.assert_allclose(found.statistic, expected.statistic)
    assert found.changepoints == [13]


def test_with_query_planning():
    """In a process of its own, since Dask reads the setting as it is imported."""
    script = """
import dask.array as da, numpy as np, cpbackend as cpb
Y = np.random.default_rng(0).normal(size=(20, 600)) + (np.arange(20) >= 13)[:, None]
lazy = da.from_array(Y, chunks=(7, 50))
print(cpb.locate(lazy).changepoints, cpb.detect(lazy).changepoints)
"""
    environment = os.environ | {"DASK_ARRAY__QUERY_PLANNING": "True"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert printed == "[13] [13]\n"


def test_detect_on_a_batch_and_on_masked_values(Y):
    batch = np.stack([Y, Y[::-1]])
    found = cpb.detect(da.from_array(batch, chunks=(1, 20, 250)))
    assert found.changepoints.tolist() == [[13], [7]]
    np.testing.assert_allclose(found.jumps, cpb.detect(batch).jumps, atol=1e-12)
    np.testing.assert_allclose(found.fitted(da.from_array(batch)), found.fitted(batch))
    masked = da.ma.masked_greater(da.from_array(Y, chunks=(20, 250)), 4)
    found, expected = (cpb.detect(x, missing="skip") for x in (masked, np.where(Y > 4, np.nan, Y)))
    np.testing.assert_allclose(found.jumps, expected.jumps, atol=1e-12)
