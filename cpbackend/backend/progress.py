"""A progress bar for long work on a terminal. Anywhere else, and for short work, it is silent.

Every public call is `watched`, and `progress` counts work within it. One thread redraws the line,
so that its clock runs during a long step too. The thread ends as soon as it finds no call.
"""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from typing import TextIO

from cpbackend.backend.threads import is_worker

#: Work that ends within this many seconds shows no bar.
DELAY = 1.0
#: Seconds between drawings.
_TICK = 0.2
_CELLS = 12
_UNWATCHED = nullcontext()


@dataclass(eq=False)
class _Count:
    description: str
    total: int | None
    unit: str
    done: int = 0
    started: float = field(default_factory=time.monotonic)

    def text(self, now: float) -> str:
        if not self.total:
            return f"{self.description}  {self.done:,} {self.unit}"
        share = min(self.done / self.total, 1.0)
        parts = [self.description, f"[{'#' * int(share * _CELLS):.<{_CELLS}}] {int(100 * share)}%"]
        if self.unit:
            parts.append(f"{self.done:,}/{self.total:,} {self.unit}")
        if share:
            parts.append(f"{_clock((now - self.started) * (1 - share) / share)} left")
        return "  ".join(parts)


@dataclass(eq=False)
class _Call:
    name: str
    started: float
    is_shown: bool
    #: Only the outermost count is kept, since it alone says how much is left.
    count: _Count | None = None
    passes: int = 0


class _Screen:
    """The last line of the terminal, which shows the oldest call of any thread."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        #: The outermost call of each thread.
        self.calls: dict[int, _Call] = {}
        self._timer: threading.Thread | None = None
        self._written: tuple[TextIO, int] | None = None
        self._next = 0.0

    def open(self, thread: int, call: _Call) -> None:
        with self.lock:
            self.calls[thread] = call
            if call.is_shown and (self._timer is None or not self._timer.is_alive()):
                self._timer = threading.Thread(target=self._run, name=__name__, daemon=True)
                with suppress(RuntimeError):  # no thread to be had; counts still draw
                    self._timer.start()

    def close(self, thread: int) -> None:
        self.calls.pop(thread, None)  # before any wait, which Ctrl-C could cut short
        with self.lock:
            if not self.calls or not self._due(time.monotonic()):
                self.erase()

    def draw(self) -> None:
        now = time.monotonic()
        with self.lock:
            if now < self._next or not (calls := self._due(now)):
                return
            self._next, call = now + _TICK / 2, calls[0]
            others = f" and {len(calls) - 1} more" * (len(calls) > 1)
            parts = [call.name + others, _clock(now - call.started)]
            if (count := call.count) is not None:
                parts.append(count.text(now))
            self._write("  ".join(parts).strip())

    def erase(self) -> None:
        if self._written is not None:
            self._write("")
            self._written, self._next = None, 0.0

    def _due(self, now: float) -> list[_Call]:
        return [c for c in list(self.calls.values()) if c.is_shown and now - c.started >= DELAY]

    def _run(self) -> None:
        while True:
            time.sleep(_TICK)
            with self.lock:
                if not self.calls:
                    self._timer = None
                    return
                self.draw()

    def _write(self, text: str) -> None:
        """The cursor is left at the start, so that a warning overwrites the line."""
        stream, covered = self._written or (sys.stderr, 0)
        # A terminal that has gone away must not end the work.
        with suppress(OSError, ValueError, AttributeError):
            if not stream.isatty():
                return
            room = _columns(stream) - 1  # a line that wraps cannot be erased
            text = "".join(c if " " <= c <= "~" else "?" for c in text)[:room]
            self._written = stream, max(covered, len(text))
            stream.write(f"\r{text:<{min(covered, room)}}\r")
            stream.flush()


_SCREEN = _Screen()
if hasattr(os, "register_at_fork"):  # a child has neither its parent's calls nor its threads
    os.register_at_fork(after_in_child=lambda: _Screen.__init__(_SCREEN))


def watched(name: str, is_quiet: Callable[[], bool] = bool) -> AbstractContextManager[None]:
    """The context of a call whose time is shown if it lasts, unless it is part of another.

    ``is_quiet`` is asked only on a terminal, and silences all that the call does.
    """
    if not _is_terminal() or threading.get_ident() in _SCREEN.calls or is_worker():
        return _UNWATCHED
    return _watching(_Call(name, time.monotonic(), not is_quiet()))


@contextmanager
def _watching(call: _Call) -> Iterator[None]:
    thread = threading.get_ident()
    try:
        _SCREEN.open(thread, call)
        yield
    finally:
        _SCREEN.close(thread)


@contextmanager
def progress(description: str, total: int | None, unit: str) -> Iterator[Callable[[int], None]]:
    """Yield ``advance(count)``, to be called from any thread as ``total`` units of work get done.

    The bar goes to standard error and is erased at the end. ``CPBACKEND_PROGRESS=0`` hides it.
    Without a ``unit`` it gives only the share that is done.
    """
    with watched(""):
        if (call := _counting_call()) is None:
            yield lambda count: None
            return
        counted = _Count(description, total, unit)

        def advance(count: int) -> None:
            with _SCREEN.lock:
                counted.done += count
                _SCREEN.draw()

        try:
            call.count = counted
            yield advance
        finally:
            call.count = None


def next_pass() -> str | None:
    """A description for a pass over the data, or None if its `progress` would not be shown."""
    if (call := _counting_call()) is None:
        return None
    call.passes += 1
    return f"Pass {call.passes}"


@contextmanager
def without_bar() -> Iterator[None]:
    """The context in which to write a line to the terminal while a call may be shown."""
    with _SCREEN.lock:
        _SCREEN.erase()
        yield


def _counting_call() -> _Call | None:
    call = _SCREEN.calls.get(threading.get_ident())
    return call if call is not None and call.is_shown and call.count is None else None


def _is_terminal() -> bool:
    try:
        return sys.stderr.isatty() and os.environ.get("CPBACKEND_PROGRESS") != "0"
    except (AttributeError, ValueError):  # it is absent, or closed
        return False


def _columns(stream: TextIO) -> int:
    with suppress(OSError, ValueError):
        return os.get_terminal_size(stream.fileno()).columns or 80
    return 80


def _clock(seconds: float) -> str:
    minutes, rest = divmod(int(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours}:{minutes:02}:{rest:02}" if hours else f"{minutes}:{rest:02}"
