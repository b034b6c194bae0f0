"""The two passes of `detect`, each in one read of the data; see ``cleaning.cu``."""

from math import prod
from typing import Any, NamedTuple

import cupy
import numpy as np

from cpbackend.backend.kernels.cuda.launch import THREADS, launch, pieces, power_of_two
from cpbackend.backend.types import Array

#: The shared memory for one copy of a block's columns, as in ``cleaning.cu``.
_SHARED_BYTES = 18432
#: The least that is read from memory at once.
_SECTOR_BYTES = 32
#: About a block for each multiprocessor; and as many as can run at once, each with its own spill.
_FEW_BLOCKS, _MOST_SPILLS = 128, 256
#: With few blocks and more rows than this to a thread, the portable code fills the device better.
_MOST_ROWS = 1024
#: A guard: places within a block's copy are 32-bit.
_LONGEST = 2**24


def suits(shape: tuple[int, ...]) -> bool:
    """Whether ``(..., n, d)`` has enough series, or short enough ones, for a block to take each."""
    n, series = shape[-2], prod(shape[:-2]) * shape[-1]
    return n <= (_LONGEST if series >= _FEW_BLOCKS else _MOST_ROWS * THREADS)


class Passes(NamedTuple):
    """The kernels, with the constants of the portable code."""

    limits: Any
    scoring: Any

    def standardized(self, Y: Array, windows: Any, *, differenced: bool) -> tuple[Array, ...]:
        """The values or their steps; each row's count of outliers; and by series, its suspicion
        over the ``(3, count)`` ``windows``, whether it varies, and whether it is held.

        All else is void if one is held.
        """
        (*batch, n, d), (shortest, calm, bend_variance, _) = Y.shape, self.scoring
        out = cupy.empty((*batch, n - differenced, d), Y.dtype)
        found = out, cupy.zeros((*batch, n), np.uint64), *cupy.empty((3, *batch, d), Y.dtype)
        constants = self.limits.updates, shortest, np.float64(calm), np.float64(bend_variance)
        windows = cupy.asarray(np.ascontiguousarray(windows, np.int32)), windows.shape[1]
        _run("standardize", Y, self.limits, *constants, *windows, int(differenced), *found)
        return found

    def mean_effects(self, Y: Array, windows: Any, shocks: Any, protected: Any) -> tuple[Any, ...]:
        """Levels, jumps and gains, from host arrays: ``(..., count, 3)`` and two masks of rows."""
        count, marks = windows.shape[-2], np.where(protected, -1, shocks).astype(np.int8)
        effects = tuple(cupy.empty((*Y.shape[:-2], count, Y.shape[-1]), Y.dtype) for _ in range(3))
        windows = cupy.asarray(np.ascontiguousarray(windows, np.int32))
        _run("mean_effects", Y, self.limits, windows, count, cupy.asarray(marks), *effects)
        return effects


def _run(name: str, panels: Array, limits: Any, *arguments: Any) -> None:
    n, d = panels.shape[-2:]
    Y, sector = panels.reshape(-1, n, d), _SECTOR_BYTES // panels.itemsize
    widths = (2**k for k in range(min(power_of_two(d), THREADS).bit_length()))
    width = max((w for w in widths if n * (w | 1) * Y.itemsize <= _SHARED_BYTES), default=0)
    fits = width >= min(sector, power_of_two(d))
    if not fits:  # as wide as a sector, unless that leaves multiprocessors idle
        width = min(sector, power_of_two(d), power_of_two(pieces(len(Y) * d, _FEW_BLOCKS)))
    tiles = len(Y) * pieces(d, width)
    blocks = tiles if fits else min(tiles, _MOST_SPILLS)
    spill = None if fits else cupy.empty((blocks, 2, n, width), Y.dtype)
    constants = map(np.float64, (limits.clip, limits.winsor, limits.longest, limits.slight))
    launch("cleaning.cu", name, blocks, Y, len(Y), width, spill, *constants, *arguments)
