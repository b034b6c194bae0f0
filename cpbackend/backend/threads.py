"""Python threads over NumPy calls, each with one BLAS thread.

BLAS's own threads are several times slower on cache-sized blocks than one block to a thread.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
R = TypeVar("R")

_worker = threading.local()


def is_worker() -> bool:
    """Whether this thread is one of many that share some work."""
    return getattr(_worker, "busy", False)


def thread_count() -> int:
    """Threads to use: ``OMP_NUM_THREADS`` if set, else the cores this process may run on."""
    if is_worker():
        return 1
    asked = os.environ.get("OMP_NUM_THREADS", "")
    if asked.isdecimal() and int(asked) > 0:
        return int(asked)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def map_runs(work: Callable[[Sequence[T]], R], items: Sequence[T]) -> list[R]:
    """Cut ``items`` into one run for each thread and return ``work(run)`` for each, in order."""
    count = min(thread_count(), len(items))
    if count <= 1:
        return [work(items)]

    runs = (items[i * len(items) // count : (i + 1) * len(items) // count] for i in range(count))
    return list(map_ahead(work, runs, count))


def map_ahead(work: Callable[[T], R], items: Iterable[T], threads: int) -> Generator[R, None, None]:
    """``map(work, items)`` on threads, in order. ``items`` is drawn only as threads come free."""

    def run(item: T) -> R:
        with single_threaded():
            return work(item)

    pending: deque[Future[R]] = deque()
    with _BLAS_LIMIT.held(), ThreadPoolExecutor(threads) as pool:
        for item in items:
            pending.append(pool.submit(run, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


@contextmanager
def single_threaded() -> Iterator[None]:
    """The context for one of many workers, which should start no threads of its own."""
    was_busy, _worker.busy = is_worker(), True
    try:
        with _BLAS_LIMIT.held(), np.errstate(all="ignore"):
            yield
    finally:
        _worker.busy = was_busy


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _BlasLimit:
    """The process-wide limit of one BLAS thread, lifted when its last holder leaves."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._limit: Any = None

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if self._holders == 0:
                self._limit = _blas().limit(limits=1)
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if self._holders == 0:
                    self._limit.restore_original_limits()


_BLAS_LIMIT = _BlasLimit()
