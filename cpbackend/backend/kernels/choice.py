"""Whether a kernel suits some work, and the kernel's module if so; else None.

Loading Numba takes most of a second, so its kernels are offered only for work that repays it, and
only on NumPy. ``CPBACKEND_FAST=0`` in the environment turns them all off, as does any failure of
Numba itself.
"""

import importlib
import importlib.util
import logging
import os
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from itertools import pairwise
from math import inf, prod
from types import ModuleType, SimpleNamespace

import numpy as np
from array_api_compat import is_cupy_array

from cpbackend.backend.progress import without_bar
from cpbackend.backend.types import Array

#: The least work that repays loading, in the unit that each function below counts.
LEAST_WORK = {
    "cleaning values": 1_000_000,
    "envelope rows": 20_000,
    "lars steps": 2**25,
    "lars problems": 1000,
    "lasso problems": 256,
    "lasso values": 2**21,
    "monitor values": 2**22,
    "partition cells": 2**27,
    "sbs values": 1_000_000,
    "smoother values": 24_000_000,
    "taut string rows": 20_000,
    "trend values": 300_000,
}
#: Gaps make the portable passes of `detect` at least this many times slower.
_GAP_EFFORT = 4
#: The calls of one LARS step, and each of its rows, cost as much as so many values do.
_LARS_CALLS, _LARS_ROW = 2**14, 3
#: The portable partition works in tiles of this side, and is this much slower on the diagonal ones.
_TILE, _DIAGONAL = 192, 8
#: The kernel reads the panel again every few rows. For the mean, matrix products are faster unless
#: the series are few or the panel stays in the cache.
_FEW_SERIES, _CACHED_VALUES = 48, 2**20
#: The costs that the kernel knows, and how many times slower than the mean each is without it.
_EFFORT = {"mean": 1, "rbf": 8, "normal": 8, "trend": 8, "poisson": 8}
#: The kernels that make a whole call at least three times faster, each up to so many series.
_WINS_UP_TO = {
    "envelope": inf,
    "fused_batch": inf,
    "lars_entries": 500,
    "partition": 16,
    "smoother": inf,
    "sparsified_cusums": inf,
    "taut_string": inf,
}
#: Seconds that a call must last before Numba is advised: thrice what loading it takes.
SLOW = 3.0
#: When such a kernel was last wanted and absent; and a lock that the one who says so keeps.
_advice = SimpleNamespace(missed=-inf, unsaid=threading.Lock())
#: Kept by whoever first finds that Numba is installed but does not work.
_failed = threading.Lock()
#: The work that `for_smoother` has been asked about in this process.
_smoother = SimpleNamespace(work=0)
#: Likewise for `for_monitor`.
_monitor = SimpleNamespace(work=0)


def for_bridge(Y: Array) -> ModuleType | None:
    """For `bridge_norms` of one block of a panel that is known to be large."""
    kernels = _offered("bridge", Y, True)
    return kernels if kernels and kernels.suits(Y) else None


def cleaning_repays(x: Array, values: int, *, gaps: bool) -> bool:
    """Whether `for_cleaning` suits a panel of this many ``values``, whose blocks are like ``x``."""
    work = values * (_GAP_EFFORT if gaps else 1)
    return for_cleaning("cleaning", x, work >= LEAST_WORK["cleaning values"]) is not None


def for_cleaning(name: str, block: Array, repays: bool) -> ModuleType | None:
    """One of the modules for the passes of `detect`, for one block of a panel."""
    return _offered(name, block, repays)


def for_trends(values: Array, fused: bool) -> ModuleType | None:
    """For the smoother of each series' own level, which wins at any size once Numba is loaded."""
    is_large = prod(values.shape) >= LEAST_WORK["trend values"]
    return _offered("decomposition", values, fused or is_large or "numba" in sys.modules)


def for_lars(Y: Array, steps: int) -> ModuleType | None:
    *batch, n, d = Y.shape
    work = prod(batch) * max(n * (d + _LARS_ROW), _LARS_CALLS) * steps
    return _offered("lars_entries", Y, work >= LEAST_WORK["lars steps"])


def for_pieces(Y: Array) -> ModuleType | None:
    return _offered("lars_entries", Y, prod(Y.shape[:-2]) >= LEAST_WORK["lars problems"])


def for_lasso(Y: Array) -> ModuleType | None:
    *batch, n, d = Y.shape
    is_long = 1 < d <= n and prod(Y.shape) >= LEAST_WORK["lasso values"]
    return _offered("fused_batch", Y, is_long or prod(batch) >= LEAST_WORK["lasso problems"])


def for_taut_string(Y: Array, problems: int) -> ModuleType | None:
    """For one of a number of ``problems``, which share the cost of loading."""
    n, d = Y.shape
    is_long = problems * n >= LEAST_WORK["taut string rows"]
    repays = is_long or problems >= LEAST_WORK["lasso problems"]
    return _offered("taut_string", Y, d == 1 and repays)


def for_envelope(Y: Array, levels: int) -> ModuleType | None:
    *batch, n, d = Y.shape
    rows = prod(batch) * n * levels
    return _offered("envelope", Y, d == 1 and rows >= LEAST_WORK["envelope rows"])


def for_partition(Y: Array, cost: str) -> ModuleType | None:
    *batch, n, d = Y.shape
    cells = _EFFORT.get(cost, 0) * prod(batch) * n * (n + _DIAGONAL * min(n, _TILE))
    suits = cost in _EFFORT and d <= n
    if cost == "mean":
        suits = d <= _FEW_SERIES or (d <= max(n, _TILE) and n * d <= _CACHED_VALUES)
    return _offered("partition", Y, suits and cells >= LEAST_WORK["partition cells"])


def for_smoother(columns: Array, backgrounds: int) -> ModuleType | None:
    """For one of a search's many calls: once those so far have cost as much as loading would."""
    if isinstance(columns, np.ndarray):
        # Measured, in values of 30 ns. Past 200 rows the portable filter's steps are in chunks.
        count, n, m = columns.shape
        _smoother.work += count * n * (backgrounds + 8) * (m + 5) + 2500 * min(n, 200)
    repays = _smoother.work >= LEAST_WORK["smoother values"] or "numba" in sys.modules
    return _offered("smoother", columns, repays)


def for_monitor(rows: Array) -> ModuleType | None:
    """Once the rows so far have cost as much as loading would. A row's calls cost 2,000 values."""
    _monitor.work += rows.shape[0] * (rows.shape[1] + 2000)
    repays = _monitor.work >= LEAST_WORK["monitor values"] or "numba" in sys.modules
    return _offered("monitoring", rows, repays)


def for_sbs(x: Array, sequences: int) -> ModuleType | None:
    return _offered("sparsified_cusums", x, sequences * x.shape[0] >= LEAST_WORK["sbs values"])


def _offered(name: str, x: Array, repays: bool) -> ModuleType | None:
    usable = isinstance(x, np.ndarray) and os.environ.get("CPBACKEND_FAST") != "0"
    if not (repays and usable) or _failed.locked():
        return None
    if (kernels := _load(name)) is None and x.shape[-1] <= _WINS_UP_TO.get(name, 0):
        _advice.missed = time.monotonic()
    return kernels


def advise_if_slow(function: str, started: float) -> None:
    """Say, once in a process, that a call which has just ended was slow for want of Numba.

    It is logged: a warning would stop a program that takes warnings for errors. Python prints it
    on standard error unless the program has set up logging.
    """
    if _advice.missed < started or (seconds := time.monotonic() - started) < SLOW:
        return
    if not _failed.locked() and _advice.unsaid.acquire(blocking=False):
        with without_bar():
            logging.getLogger("cpbackend").warning(
                f"cpbackend: {function} ran for {seconds:.0f} s, and would be several times faster "
                'with the extra "fast". Run: pip install numba (CPBACKEND_FAST=0 hides this note)'
            )


@cache
def _load(name: str) -> ModuleType | None:
    if importlib.util.find_spec("numba") is None:
        return None
    try:
        if importlib.import_module("numba").config.DISABLE_JIT:
            raise RuntimeError("NUMBA_DISABLE_JIT is set")
        return importlib.import_module(f"cpbackend.backend.kernels.{name}")
    except Exception as error:
        _give_up(error)
        return None


@contextmanager
def unless_numba_fails() -> Iterator[None]:
    """Suppress a failure to compile or cache a kernel. A second try is then offered none."""
    try:
        yield
    except Exception as error:
        frames = traceback.walk_tb(error.__traceback__)
        calls = pairwise(frame.f_globals.get("__name__", "") for frame, _ in frames)
        # The caller's own code, which a stream or Dask runs, may use Numba too.
        if not any(a.startswith(__package__) and b.startswith("numba.") for a, b in calls):
            raise
        _give_up(error)


def _give_up(error: Exception) -> None:
    if _failed.acquire(blocking=False):
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        with without_bar():
            warnings.warn(
                f"cpbackend cannot use Numba ({cause}), and runs its slower portable code. If the "
                "cache is the cause, set NUMBA_CACHE_DIR to an empty folder that can be written. "
                "CPBACKEND_FAST=0 hides this warning.",
                RuntimeWarning,
                stacklevel=2,
            )


def for_cuda(name: str, x: Array) -> ModuleType | None:
    """A module of `cuda`, for a CuPy array of any size: even a small one is spared launches."""
    if not is_cupy_array(x) or os.environ.get("CPBACKEND_FAST") == "0":
        return None
    return importlib.import_module(f"cpbackend.backend.kernels.cuda.{name}")
