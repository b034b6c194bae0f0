"""Work that cannot fit is refused at once, by the limits that the process really has."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

import cpbackend as cpb
from cpbackend.cli import loading, main
from cpbackend.inputs import memory
from cpbackend.inputs.arguments import require_memory
from cpbackend.inputs.gate import as_panel

GB = 10**9


@pytest.fixture
def container(tmp_path, monkeypatch):
    """Writes the files by which Linux tells of a process that holds 1 GB, and of its groups."""
    monkeypatch.setattr("cpbackend.backend.container.PROC", tmp_path)
    monkeypatch.setattr("cpbackend.backend.container._CGROUPS", tmp_path / "groups")
    monkeypatch.setattr(memory, "_machine", lambda: 100 * GB)
    (tmp_path / "status").write_text(f"Name:\tpython\nRssAnon:\t{GB // 1024} kB\n")

    def write(membership, limits):
        (tmp_path / "cgroup").write_text(membership)
        for name, limit in limits.items():
            (tmp_path / "groups" / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / "groups" / name).write_text(f"{limit}\n")

    return write


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        ("0::/\n", {"memory.max": 4 * GB}),
        ("0::/pod/job\n", {"pod/memory.max": 4 * GB, "pod/job/memory.max": "max"}),
        ("5:cpu:/a\n4:memory:/job\n", {"memory/job/memory.limit_in_bytes": 4 * GB}),
        ("4:memory:/hidden/job\n", {"memory/memory.limit_in_bytes": 4 * GB}),
    ],
)
def test_the_limit_of_a_container_counts_less_what_is_held(container, membership, limits):
    container(membership, limits)
    require_memory(2.9 * GB, "This", "Do less.")
    message = (
        r"This would need 3.1 GB of memory, and 3.0 GB is left under the container's limit. Do"
    )
    with pytest.raises(ValueError, match=message):
        require_memory(3.1 * GB, "This", "Do less.")


def test_with_no_limit_the_machine_counts(container):
    container("0::/\n", {"memory.max": "max"})
    with pytest.raises(ValueError, match=r"99.0 GB is left on this machine"):
        require_memory(200 * GB, "This", "Do less.")


def test_a_panel_is_refused_by_its_shape(container):
    container("0::/\n", {"memory.max": 4 * GB})
    panel = as_panel(np.broadcast_to(0.0, (20_000, 10_000)))
    panel.require_room(8, "A copy", "Do less.")
    with pytest.raises(ValueError, match=r"20,000 x 10,000 values would need 3.2 GB"):
        panel.require_room(16, "Two copies", "Do less.")


def test_integers_that_are_too_many_to_convert_can_be_streamed(container):
    container("0::/\n", {"memory.max": GB + 10**7})
    Y = np.broadcast_to(np.arange(50, dtype=np.int8)[:, None] // 30, (50, 100_000))
    with pytest.raises(ValueError, match=r"40 MB of memory.*stream\(Y\)"):
        cpb.locate(Y)
    assert cpb.locate(cpb.stream(Y)).changepoints.tolist() == [30]


def test_a_flag_that_rules_out_a_stream_is_named(container, tmp_path, monkeypatch, capsys):
    container("0::/\n", {"memory.max": GB + 10**7})
    monkeypatch.setattr(loading, "STREAM_BYTES", 100)
    np.lib.format.open_memmap(tmp_path / "Y.npy", "w+", float, (50, 50_000))[30:] = 1
    command = ["detect", str(tmp_path / "Y.npy"), "--method", "locate", "--json"]
    assert main([*command, "--transform", "diff"]) == 1
    assert "With --transform the array is loaded whole" in capsys.readouterr().err
    assert main(command) == 0
    assert json.loads(capsys.readouterr().out)["changepoints"] == [30]


CAPPED = """
import io, json, resource, sys, time
import numpy as np
import cpbackend as cpb
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9))
square, wide = (np.broadcast_to(1.0, (30_000, d)) for d in (30_000, 60_000))
log = "step,user,x\\n" + "".join(f"{k // 2},u{k % 10_000},1.5\\n" for k in range(20_000))
found = {}
for job in json.loads(sys.argv[1]):
    start = time.process_time()
    try:
        eval(job)
    except ValueError as error:
        found[job] = str(error), isinstance(error, MemoryError), time.process_time() - start
print(json.dumps(found))
"""
JOBS = {
    "cpb.summarize(square)": "GB is left under ulimit -v. Rows are time",
    "cpb.group_fused_lasso(wide, n_changes=1)": "call locate",
    "cpb.group_fused_lars(wide, 1)": "call locate",
    "cpb.tv_denoise(cpb.stream(square), 1.0)": "Call group_fused_lasso",
    "cpb.detect(np.broadcast_to(1.0, (10**7, 30)))": "10,000,000 x 30 values would need 33.0 GB",
    "cpb.segment(cpb.stream(square), 2)": "30,000 x 30,000 values would need 14.4 GB",
    "cpb.group_fused_lasso(cpb.stream(square), n_changes=1)": "call locate",
    "cpb.group_fused_lars(square, 1)": "call locate",
    "cpb.tv_denoise(square, 1.0)": "Call group_fused_lasso",
    "cpb.sbs(square)": "would need 21.6 GB",
    "cpb.sbs_mvts(square)": "Use fewer series",
    "cpb.read_panel(io.StringIO(log))": "almost empty: its 20,000 rows spread over 10,000 times",
    "cpb.capabilities.supports()(lambda Y: np.ones(10**9))(square)": "ran out of memory, with",
}


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")
def test_refusals_under_a_cap_on_memory_and_time():
    command = [sys.executable, "-c", CAPPED, json.dumps(list(JOBS))]
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}  # each reserves address space
    ran = subprocess.run(command, capture_output=True, text=True, env=os.environ | threads)
    assert ran.returncode == 0, ran.stderr
    found = json.loads(ran.stdout)
    for job, words in JOBS.items():
        message, is_memory_error, seconds = found[job]
        assert words in message
        assert is_memory_error == ("memory" in message)
        assert seconds < 2, job
