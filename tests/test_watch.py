"""``cpbackend watch`` on files that grow, on pipes, and when it is killed."""

import io
import json
import os
import signal
import subprocess
import sys
import time
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import cpbackend as cpb
from cpbackend.cli import main
from docs.transcript import ROOT

LEARNT, STEPS = 100, (130, 170, 210, 250)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(scope="module")
def data():
    values = np.random.default_rng(0).normal(size=(280, 3)).round(2)
    for k, row in enumerate(STEPS):
        values[row:, k % 3] += 20
    days = pd.date_range("2024-01-01", periods=280, name="day")
    return pd.DataFrame(values.round(2), days, ["cpu", "disk", "net"])


@pytest.fixture
def watch(capsys):
    def run(file="m.csv", *flags):
        code = main(["watch", file, "--state", "s.npz", "--json", *flags])
        out, err = capsys.readouterr()
        alarms = list(map(json.loads, out.splitlines()))
        starts = [alarm["changepoint"] for alarm in alarms]
        return SimpleNamespace(code=code, err=err, alarms=alarms, starts=starts)

    return run


def long(data):
    return data.rename_axis(columns="metric").stack().rename("value")


WRITERS = {
    "plain.csv": lambda data, path: data.to_csv(path),
    "bare.csv": lambda data, path: data.to_csv(path, index=False, header=False),
    "counted.csv": lambda data, path: data.reset_index(drop=True).rename_axis("i").to_csv(path),
    "german.csv": lambda data, path: data.to_csv(
        path, sep=";", decimal=",", date_format="%d/%m/%Y"
    ),
    "wide.csv": lambda data, path: data.to_csv(path, encoding="utf-16"),
    "newest.csv": lambda data, path: data[::-1].to_csv(path),
    "across.csv": lambda data, path: data.T.to_csv(path),
    "long.csv": lambda data, path: long(data).to_csv(path),
    "rotated.csv": lambda data, path: data[-150:].to_csv(path),
    "packed.csv.gz": lambda data, path: data.to_csv(path),
    "table.parquet": lambda data, path: data.to_parquet(path),
    "table.pq": lambda data, path: data.to_parquet(path),
    "packed": lambda data, path: data.to_csv(path, compression="bz2"),
    "array.npy": lambda data, path: np.save(path, data.to_numpy()),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_run_takes_the_new_rows(watch, data, name):
    runs = []
    for rows in (LEARNT, LEARNT, 101, 131, 132, 280):
        WRITERS[name](data[:rows], name)
        runs.append(watch(name))
        assert cpb.load("s.npz").n == rows, runs[-1].err
    assert [run.code for run in runs] == [0, 0, 0, 0, 4, 4]
    assert [start for run in runs for start in run.starts] == list(STEPS)


def test_what_an_alarm_says(watch, data, capsys, folder):
    data[:140].to_csv("m.csv")
    (alarm,) = watch("m.csv", "--learn", "100").alarms
    assert (alarm["label"], alarm["changepoint_label"]) == ("2024-05-11", "2024-05-10")
    assert alarm["movers"][0]["name"] == "cpu"
    (folder / "s.npz").unlink()
    assert watch("m.csv", "--end", "2024-04-09").code == 0
    assert main(["watch", "m.csv", "--state", "s.npz"]) == 4
    jump = f"{alarm['movers'][0]['jump']:+.3g}"
    expected = f"Alarm at 2024-05-11: a change in level since 2024-05-10: cpu {jump}.\n"
    assert capsys.readouterr().out == expected


@pytest.mark.parametrize("layout", [lambda data: data, long])
def test_a_file_may_be_cut_anywhere(watch, data, rng, folder, layout):
    layout(data[:LEARNT]).to_csv("m.csv")
    text, starts = layout(data).to_csv().encode(), watch().starts
    for size in (*np.sort(rng.integers(len(text) // 2, len(text), 12)), len(text)):
        (folder / "m.csv").write_bytes(text[:size])
        run = watch()
        assert run.code in (0, 4), run.err
        starts += run.starts
    unbroken = cpb.monitor(data[:LEARNT])
    assert starts == [alarm.changepoint for alarm in unbroken.update(data[LEARNT:])]
    np.testing.assert_allclose(cpb.load("s.npz").evidence, unbroken.evidence, atol=1e-6)


def test_old_rows_are_not_read_again(watch, data, folder):
    data[:LEARNT].to_csv("m.csv")
    watch()
    text = data.to_csv()
    (folder / "m.csv").write_text(text.replace("2024-02-20", "no a date!"))
    assert watch().starts == list(STEPS)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("2024-03-01,1,2,3\n", "not later"),
        ("2024-04-10,1,inf,3\n", "infinite"),
        ("2024-04-10,1,oops,3\n", "'oops' at line 102"),
    ],
)
def test_a_bad_row_leaves_the_state(watch, data, folder, line, message):
    data[:LEARNT].to_csv("m.csv")
    watch()
    before = (folder / "s.npz").read_bytes()
    (folder / "m.csv").write_text(data[:LEARNT].to_csv() + line)
    run = watch()
    assert (run.code, (folder / "s.npz").read_bytes()) == (1, before)
    assert message in run.err


def test_a_rotated_file_may_hold_only_its_header(watch, data):
    runs = []
    for rows in (data[:LEARNT], data[:0], data[LEARNT:]):
        rows.to_csv("m.csv")
        runs.append(watch())
    assert [(run.code, run.starts) for run in runs] == [(0, []), (0, []), (4, list(STEPS))]


def test_a_state_that_does_not_fit_is_refused(watch, data):
    data[:LEARNT].to_csv("m.csv", index=False)
    watch()
    assert "patience of 10000" in watch("m.csv", "--patience", "50").err
    data[50:].to_csv("m.csv", index=False)
    assert "cut or replaced" in watch().err
    cpb.save("s.npz", cpb.locate([0, 1]))
    assert "holds no monitor" in watch().err


@pytest.mark.parametrize("index", [True, False])
def test_a_pipe_is_read_as_it_comes(watch, data, monkeypatch, index):
    def piped(rows, *flags):
        source = io.BytesIO(rows.to_csv(index=index).encode())
        buffer = SimpleNamespace(read1=lambda _: source.read(333))
        monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=buffer, isatty=lambda: False))
        return watch("-", *flags).starts

    assert piped(data[:180], "--learn", "100") == list(STEPS[:2])
    assert piped(data if index else data[180:]) == list(STEPS[2:])
    assert cpb.load("s.npz").n == 280


def started(file, **streams):
    command = [sys.executable, "-m", "cpbackend", "watch", file, "--state", "s.npz", "--json", "-q"]
    environment = os.environ | {"PYTHONPATH": str(ROOT), "CPBACKEND_FAST": "0"}
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, **streams)


def test_runs_at_once_raise_each_alarm_once(watch, data):
    data[:LEARNT].to_csv("m.csv")
    watch()
    data.to_csv("m.csv")
    runs = [started("m.csv") for _ in range(2)]
    assert sorted(len(run.communicate()[0].splitlines()) for run in runs) == [0, len(STEPS)]
    assert sorted(run.returncode for run in runs) == [0, 4]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="forks, to be spared the start of each run")
def test_kills_at_random_moments_lose_nothing(watch, data, folder):
    data[:LEARNT].to_csv("m.csv")
    watch()
    (folder / "all.csv").write_text(data.to_csv())
    script = f"from tests.test_watch import kill_often; kill_often({LEARNT})"
    environment = os.environ | {"PYTHONPATH": str(ROOT), "CPBACKEND_FAST": "0"}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert int(done.stderr) >= 10, "too few runs were killed"
    unbroken = cpb.monitor(data[:LEARNT])
    expected = [(alarm.row, alarm.changepoint) for alarm in unbroken.update(data[LEARNT:])]
    found = map(json.loads, dict.fromkeys(done.stdout.splitlines()))
    assert [(alarm["row"], alarm["changepoint"]) for alarm in found] == expected
    np.testing.assert_allclose(cpb.load("s.npz").evidence, unbroken.evidence, atol=1e-6)
    assert not list(folder.glob(".cpbackend-*"))


def kill_often(start):
    """Grow m.csv to all.csv. Kill each run at a random moment, until one has had time to end."""
    from pathlib import Path

    from cpbackend.cli import program

    rng, lines, kills = np.random.default_rng(0), Path("all.csv").read_text().splitlines(True), 0
    for rows in range(start + 21, len(lines) + 1, 20):
        Path("m.csv").write_text("".join(lines[:rows]))
        patience, status = 0.01, signal.SIGKILL
        while status == signal.SIGKILL:
            if not (child := os.fork()):
                os._exit(program.main(["watch", "m.csv", "--state", "s.npz", "--json", "-q"]))
            time.sleep(patience := patience * rng.uniform(1, 1.6))
            os.kill(child, signal.SIGKILL)
            status = os.waitpid(child, 0)[1]
            kills += status == signal.SIGKILL
            assert cpb.load("s.npz").n in (rows - 21, rows - 1)
    print(kills, file=sys.stderr)


def test_a_failure_at_the_rename_repeats_the_alarm(watch, data, monkeypatch):
    data[:LEARNT].to_csv("m.csv")
    watch()
    data[:140].to_csv("m.csv")
    with monkeypatch.context() as patch:
        patch.setattr("pathlib.Path.replace", lambda *_: signal.raise_signal(signal.SIGINT))
        assert watch().starts == [130]
    assert watch().starts == [130]
    assert watch().starts == []
