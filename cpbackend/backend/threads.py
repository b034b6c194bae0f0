"""Python threads over NumPy calls, each with one BLAS thread.

BLAS's own threads are several times slower on cache-sized blocks than one block to a thread.
"""

import os
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from cpbackend.backend.container import cpu_quota

T = TypeVar("T")
R = TypeVar("R")

#: A slice that took fewer seconds than this may grow fourfold, and Ctrl-C still seem prompt.
_BRIEF = 0.05

_worker = threading.local()
#: Guards BLAS's setting, and `_taken`: what that was before each hold that is still on.
_lock = threading.Lock()
_taken: list[int] = []


def is_worker() -> bool:
    """Whether this thread is one of many that share some work."""
    return getattr(_worker, "busy", False)


def thread_count() -> int:
    """Threads to use: as many as the environment allows, or as the caller has left to BLAS."""
    if is_worker():
        return 1
    with _lock:
        limit = max([*_taken, *_blas_threads().values()], default=_AT_START)
    return min(_allowed(), limit) if limit < _AT_START else _allowed()


def _allowed() -> int:
    outermost = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    is_set = outermost.isdecimal() and int(outermost) > 0
    return int(outermost) if is_set else min(_cores(), cpu_quota())


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


#: BLAS has at least so many threads unless it has been limited.
_AT_START = min(_allowed(), _cores())


def map_runs(work: Callable[[Sequence[T]], R], items: Sequence[T]) -> list[R]:
    """Cut ``items`` into one run for each thread and return ``work(run)`` for each, in order."""
    count = min(thread_count(), len(items))
    if count <= 1:
        return [work(_Run(items))]

    runs = (items[i * len(items) // count : (i + 1) * len(items) // count] for i in range(count))
    return list(map_ahead(work, map(_Run, runs), count))


def each_slice(work: Callable[..., None], *arrays: Any) -> None:
    """Call a kernel, which cannot be stopped, on brief slices of the arrays' first axis."""

    def run(some: Sequence[int]) -> None:
        done, size = 0, 1
        while done < len(some):
            started, stop = time.monotonic(), min(done + size, len(some))
            work(*(x[some[done] : some[stop - 1] + 1] for x in arrays))
            done, size = stop, size * (4 if time.monotonic() - started < _BRIEF else 1)

    map_runs(run, range(len(arrays[0])))


def map_ahead(work: Callable[[T], R], items: Iterable[T], threads: int) -> Generator[R, None, None]:
    """``map(work, items)`` on threads, in order. ``items`` is drawn only as threads come free."""
    ended = threading.Event()

    def run(item: T) -> R:
        _worker.ended = ended
        _stop_if_ended()
        with single_threaded():
            return work(item)

    pending: deque[Future[R]] = deque()
    with _one_blas_thread(), ThreadPoolExecutor(threads) as pool:
        try:
            for item in items:
                pending.append(pool.submit(run, item))
                if len(pending) > threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            ended.set()


class _Run(Sequence[T]):
    """Items that a worker stops drawing once its caller has met an error or Ctrl-C."""

    def __init__(self, items: Sequence[T]) -> None:
        self._items = items

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, index: Any) -> Any:
        _stop_if_ended()
        return self._items[index]


def _stop_if_ended() -> None:
    if hasattr(_worker, "ended") and _worker.ended.is_set():
        raise CancelledError


@contextmanager
def single_threaded() -> Iterator[None]:
    """The context for one of many workers, which should start no threads of its own."""
    was_busy, _worker.busy = is_worker(), True
    try:
        with _one_blas_thread(), np.errstate(all="ignore"):
            yield
    finally:
        _worker.busy = was_busy


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """A thread undoes only what it did itself.

    Some libraries have a limit for each thread. Others have one for the process, and threadpoolctl
    then lets only the thread that set it lift it.
    """
    undo = ExitStack()
    try:
        with _lock:
            for path, threads in _blas_threads().items():
                if threads > 1:
                    undo.enter_context(_blas().select(filepath=path).limit(limits=1))
                    _taken.append(threads)
                    undo.callback(_taken.remove, threads)
        yield
    finally:
        with _lock:
            undo.close()


def _blas_threads() -> dict[str, int]:
    """The present limit of each BLAS that was built with threads."""
    return {
        each.filepath: each.num_threads or 1
        for each in _blas().lib_controllers
        if getattr(each, "threading_layer", "") not in ("disabled", "sequential")
    }


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")
