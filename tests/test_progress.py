"""What a long call shows on a pseudo-terminal, and what it says about Numba."""

import logging
import os
import re
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from functools import partial
from importlib import import_module

import numpy as np
import pytest

import cpbackend as cpb
from cpbackend.backend import kernel_choice, progress, reduce_columns
from cpbackend.capabilities import SUPPORTED, supports

pty = pytest.importorskip("pty")
bars = import_module("cpbackend.backend.progress")


class Terminal:
    def __init__(self):
        self.reader, writer = pty.openpty()
        self.file, self.received = os.fdopen(writer, "w"), ""
        self._thread = threading.Thread(target=self._read)
        self._thread.start()

    def _read(self):
        with suppress(OSError):  # which is how Linux says that the other end has closed
            while chunk := os.read(self.reader, 4096):
                self.received += chunk.decode()

    def close(self):
        self.file.close()
        self._thread.join()
        os.close(self.reader)

    def wait_for(self, pattern):
        deadline = time.monotonic() + 30
        while time.monotonic() < deadline:
            if re.search(pattern, self.received.replace("\r", "\n")):
                return
            time.sleep(0.01)
        raise AssertionError(f"{pattern} is not in {self.received!r}")

    def left(self):
        """The lines that stay in view, once all that was written has arrived."""
        print("\0", end="", file=self.file, flush=True)
        self.wait_for("\0$")
        lines = []
        for line in self.received.replace("\0", "").split("\n"):
            shown = ""
            for part in line.split("\r"):
                shown = part + shown[len(part) :]
            lines.append(shown.rstrip())
        return list(filter(None, lines))


@pytest.fixture
def terminal(monkeypatch):
    """Opens a terminal as standard error, which pytest would take back after a fixture."""
    screen = Terminal()
    monkeypatch.setattr(bars, "DELAY", 0)
    monkeypatch.setattr(bars, "_TICK", 0.01)
    monkeypatch.delenv("CPBACKEND_PROGRESS", raising=False)

    def attach():
        monkeypatch.setattr(sys, "stderr", screen.file)
        return screen

    yield attach
    monkeypatch.undo()
    screen.close()


def public(work, Y=None, **options):
    """``work()`` inside the gate that every public function passes."""

    @supports()
    def estimate(Y, **options):
        return work()

    del SUPPORTED["estimate"]
    return estimate(Y, **options)


def counting():
    with progress("Searching", 4, "series") as advance:
        advance(1)
        time.sleep(0.05)


def test_the_clock_runs_during_one_long_step_and_is_erased(terminal):
    screen = terminal()
    public(partial(screen.wait_for, "(?s)estimate  0:00.*estimate  0:0[1-9]"))
    assert screen.left() == []


def test_the_outermost_count_is_shown(terminal):
    screen = terminal()

    def work():
        with progress("Searching", 2000, "series") as advance:
            advance(500)
            with progress("Inner", 2, "steps") as inner:
                inner(1)
                cpb.locate(np.eye(4))
                screen.wait_for(
                    r"estimate .* Searching  \[#{3}\.{9}\] 25%  500/2,000 series .* left"
                )

    public(work)
    assert screen.left() == []
    assert not re.search("Inner|locate", screen.received)


def test_a_pass_in_memory_counts_its_blocks(terminal):
    screen, Y, seen = terminal(), np.broadcast_to(1.0, (100, 50_000)), []

    def total(block):
        seen.append(block.size)
        if sum(seen) == Y.size:
            screen.wait_for(r"Pass 1  \[#+\.+\]")
        return block.sum()

    assert public(lambda: reduce_columns(total, Y)) == Y.size


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt, MemoryError])
def test_an_error_leaves_no_bar_and_no_thread(terminal, error):
    screen = terminal()

    def work():
        with progress("Searching", 4, "series"):
            screen.wait_for("Searching")
            raise error

    with pytest.raises(error):
        public(work)
    for thread in threading.enumerate():
        if thread.name == bars.__name__:
            thread.join(30)
            assert not thread.is_alive()
    assert screen.left() == []


def test_calls_from_threads_share_one_line(terminal):
    screen, done = terminal(), threading.Event()
    # Declared once, since the table of functions is not for threads.
    wait = supports()(lambda Y: done.wait(30))
    del SUPPORTED["<lambda>"]
    threads = [threading.Thread(target=wait, args=(None,)) for _ in range(3)]
    for thread in threads:
        thread.start()
    try:
        screen.wait_for("and 2 more")
    finally:
        done.set()
    for thread in threads:
        thread.join()
    assert screen.left() == []


def test_a_line_fits_a_narrow_terminal_and_cannot_steer_it(terminal):
    screen = terminal()
    pytest.importorskip("termios").tcsetwinsize(screen.reader, (24, 30))
    with progress("Reading \x1b[2J\n数据" + "x" * 50, 4, "series"):
        screen.wait_for("Reading")
    assert screen.left() == []
    assert max(map(len, screen.received.split("\r"))) < 30
    assert "\x1b" not in screen.received


def test_the_report_of_a_read_is_not_mixed_with_the_bar(terminal, tmp_path):
    screen, said = terminal(), []
    (tmp_path / "a.csv").write_text("year,a\n2001,1\n2002,2\n")

    class Slow:
        def read(self, *size):
            screen.wait_for("read_panel")
            return file.read(*size)

    def report(sentence):
        said.append("!")
        print("!", file=sys.stderr)

    with (tmp_path / "a.csv").open("rb") as file:
        cpb.read_panel(Slow(), report=report)
    assert screen.left() == said


def test_silence(terminal, monkeypatch):
    screen = terminal()
    public(counting, progress=False)
    monkeypatch.setenv("CPBACKEND_PROGRESS", "0")
    public(counting)
    monkeypatch.delenv("CPBACKEND_PROGRESS")
    monkeypatch.setattr(bars, "DELAY", 60)
    public(counting)
    screen.left()
    assert screen.received == "\0"


@pytest.mark.backends("jax64")
def test_a_trace_is_silent(xp, terminal):
    import jax

    screen = terminal()
    jax.eval_shape(lambda lam: public(counting, np.eye(3), lam=lam), 1.0)
    screen.left()
    assert screen.received == "\0"


def test_off_a_terminal_nothing_is_written_or_started(capsys, monkeypatch):
    monkeypatch.setattr(bars, "DELAY", 0)
    monkeypatch.setattr(threading, "Thread", None)
    public(counting)
    assert capsys.readouterr() == ("", "")


def test_ctrl_c_ends_the_command_and_erases_its_bar(terminal):
    screen = terminal()
    command = [sys.executable, "-m", "cpbackend", "detect", "-"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=screen.file) as process:
        screen.wait_for("read_panel  0:0")
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == 130
    assert screen.left() == []


@pytest.fixture
def without_numba(monkeypatch):
    monkeypatch.setattr(kernel_choice, "_load", lambda name: None)
    monkeypatch.setattr(kernel_choice._advice, "unsaid", threading.Lock())
    monkeypatch.setitem(kernel_choice.LEAST_WORK, "taut string rows", 10)
    monkeypatch.setitem(kernel_choice.LEAST_WORK, "partition cells", 10)
    monkeypatch.delenv("CPBACKEND_FAST", raising=False)


def test_a_call_that_is_slow_without_numba_says_so_once(without_numba, monkeypatch, caplog, rng):
    y = rng.normal(size=50)
    monkeypatch.setattr(kernel_choice, "SLOW", 1000)
    cpb.tv_denoise(y, 1.0)  # not slow
    monkeypatch.setattr(kernel_choice, "SLOW", 0)
    cpb.locate(y)  # has no kernel
    cpb.segment(rng.normal(size=(60, 40)), 2)  # the kernel gains little
    monkeypatch.setenv("CPBACKEND_FAST", "0")
    cpb.tv_denoise(y, 1.0)
    assert not caplog.records
    monkeypatch.delenv("CPBACKEND_FAST")
    cpb.tv_denoise(y, 1.0)
    cpb.tv_denoise(y, 1.0)
    ((logger, level, message),) = caplog.record_tuples
    assert (logger, level) == ("cpbackend", logging.WARNING)
    assert re.search("tv_denoise ran for .* pip install numba", message)


def test_the_command_says_so_too_with_warnings_as_errors(tmp_path):
    np.save(tmp_path / "y.npy", np.arange(20_000) // 10_000)
    program = (
        "import sys; sys.modules['numba'] = None\n"
        "from cpbackend import backend, cli\n"
        "backend.kernel_choice.SLOW = 0\n"
        "sys.exit(cli.main(sys.argv[1:]))"
    )
    flags = ["detect", tmp_path / "y.npy", "--method", "tv_denoise", "--lam", "1", "--csv"]
    environment = os.environ | {"CPBACKEND_FAST": "1"}
    command = [sys.executable, "-W", "error", "-c", program, *flags]
    run = subprocess.run(command, capture_output=True, text=True, check=True, env=environment)
    assert run.stderr.count("pip install numba") == 1
    assert run.stdout.splitlines()[1].startswith("10000,")
